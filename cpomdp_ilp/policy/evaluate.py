"""What a plan, a mixture of plans or a team's plans earn and use."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp._util.text import prefixed
from cpomdp_ilp.model.constraints.base import FIT_TOLERANCE
from cpomdp_ilp.model.problem import Problem, within
from cpomdp_ilp.model.team import Team, members_of
from cpomdp_ilp.policy.forward import expectation
from cpomdp_ilp.policy.graph import PolicyGraph
from cpomdp_ilp.policy.mixture import Mixture, Plan, as_mixture, plans_for
from cpomdp_ilp.policy.policy import graph_for
from cpomdp_ilp.policy.worst_history import (
    BRIEF,
    QUICK,
    THOROUGH,
    UNLIKELY,
    WorstHistory,
    most_usage,
    worst_history,
)

_LIKELY = 1e-3


class PlanFigures:
    """Of one deterministic plan. Under a constraint for every history, its usage is its worst.

    That usage is only an upper bound where the `limits` cut the listing short. It is also one,
    on the right side of the constraint's own bound, until the figures are `refined`.
    """

    def __init__(
        self,
        problem: Problem,
        graph: PolicyGraph,
        limits: Limits | None = None,
        refine: bool = True,
        deadline: Limits | None = None,
    ) -> None:
        self._problem, self.graph, limits = problem._as_it_is(), graph, limits or Limits()
        found = expectation(problem, graph, deadline=deadline)
        self.value, self._expected, self.early_stop, self.size = found
        self._worst: dict[int, WorstHistory] = {}
        self._gigabytes, self._is_refined = limits.gigabytes, False
        self._per_history = [k for k, limit in enumerate(problem._monitors) if limit.every_history]
        self.usage = self._expected.copy()
        self.least_usage = self._expected.copy()  # It is less only where `usage` is a bound.
        for k in self._per_history:
            self.usage[k], bound = most_usage(problem, k), problem.bounds[k]
            if self.usage[k] > bound and (limits.seconds < math.inf or not refine):
                self._list(k, THOROUGH, limits, threshold=bound * (1 + FIT_TOLERANCE))
        if refine:
            self.refine(limits)

    @property
    def is_whole(self) -> bool:
        """Whether it acts wherever it must."""
        return self.early_stop is None

    def refine(self, limits: Limits) -> None:
        """Find the worst histories themselves, as far as the limits allow."""
        for k in () if self._is_refined else self._per_history:
            can_bind = most_usage(self._problem, k) > self._problem.bounds[k]
            found = self._list(k, THOROUGH if can_bind else BRIEF, limits)
            if found.is_exact or (can_bind and limits.seconds == math.inf):
                self._worst[k] = found
        self._is_refined = True

    def worst(self, k: int, effort: float, least_probability: float = 0.0) -> WorstHistory:
        """No clock decides it."""
        if k in self._worst and not least_probability:
            return self._worst[k]
        given = self._problem, self.graph, k, float(self._expected[k]), effort
        limits = Limits(gigabytes=self._gigabytes)
        found = worst_history(*given, limits, least_probability=least_probability)
        if k in self._per_history and not found.is_exact:
            return replace(
                found, upper_bound=max(min(found.upper_bound, self.usage[k]), found.usage)
            )
        return found

    def _list(
        self, k: int, effort: float, limits: Limits, threshold: float | None = None
    ) -> WorstHistory:
        given = self._problem, self.graph, k, float(self._expected[k]), effort, limits
        found = worst_history(*given, threshold=threshold)
        self.usage[k] = max(self._expected[k], min(self.usage[k], found.upper_bound))
        self.least_usage[k] = max(self.least_usage[k], found.usage)
        return found


@dataclass
class _Sources:
    """The plans behind an evaluation, each with its member and its place in a mixture."""

    num_constraints: int = 0
    plans: dict[PlanFigures, tuple[int | None, int | None]] = field(default_factory=dict)
    risks: tuple[int, ...] = ()  # the constraints whose usage is a probability
    reason: str = ""
    by_scenario: tuple["Evaluation", ...] = ()

    @cached_property
    def worst(self) -> tuple[WorstHistory, ...]:
        return tuple(map(self.worst_of, range(self.num_constraints)))

    def worst_of(self, k: int, least_probability: float = 0.0) -> WorstHistory:
        effort = QUICK / (self.num_constraints * len(self.plans))
        found = [
            replace(figures.worst(k, effort, least_probability), member=member, plan=plan)
            for figures, (member, plan) in self.plans.items()
        ]
        most = max(worst.upper_bound for worst in found)
        return replace(max(found, key=lambda worst: worst.usage), upper_bound=most)


class _Traceable:
    __slots__ = ("_sources",)  # This keeps it out of vars().


@dataclass(frozen=True)
class Evaluation(_Traceable):
    """What a policy earns and uses.

    `fits` says whether it keeps every bound and, where the problem asks for a full horizon,
    acts until the horizon or a terminal state. If not, `reason` says why. Under
    `scope="every_history"`, the usage is the worst history's, or a bound on that if histories are
    too many to list. With scenarios, the value is their weighted mean, and each usage is the
    worst scenario's.
    """

    value: float
    usage: tuple[float, ...]
    fits: bool

    @property
    def worst(self) -> tuple[WorstHistory, ...]:
        """For each constraint, the history at which the plan is hardest on it."""
        return getattr(self, "_sources", _Sources()).worst

    @property
    def by_scenario(self) -> tuple["Evaluation", ...]:
        """If the model has scenarios, what the policy earns and uses in each."""
        return getattr(self, "_sources", _Sources()).by_scenario

    @property
    def reason(self) -> str:
        """Why the policy does not fit, in words. It is empty if the policy fits."""
        return getattr(self, "_sources", _Sources()).reason

    def __repr__(self) -> str:
        reason = f", reason={self.reason!r}" if self.reason else ""
        return f"Evaluation(value={self.value!r}, usage={self.usage!r}, fits={self.fits}{reason})"

    def __reduce__(self) -> tuple[Any, ...]:
        return _traced, (self.value, self.usage, self.fits, getattr(self, "_sources", _Sources()))


def evaluate(problem: Problem | Team, policy: Plan | Sequence[Plan]) -> Evaluation:
    """Compute a policy's expected value and usages exactly, from the model.

    Args:
        problem: A `Problem` or a `Team`.
        policy: A `Policy` or a `Mixture`. A `Team` takes one for each member.

    Returns:
        The value, the usage of each constraint, and whether the policy fits.

    Raises:
        CpomdpError: If the policy is for other actions or observations, or may take an unavailable
            action.

    Example:
        >>> policy = ci.solve(ci.domains.tiger(4, 0.05)).policy
        >>> ci.evaluate(ci.domains.tiger(4, 0.05, accuracy=0.6), policy).fits
        False
    """
    return evaluate_with_size(problem, policy)[0]


def evaluate_with_size(
    problem: Problem | Team,
    policy: Any,
    known: Iterable[PlanFigures] = (),
    limits: Limits | None = None,
) -> tuple[Evaluation, float]:
    """Also the value that the rewards' sizes would give, which says how much may have cancelled.

    The figures in `known` are taken as they are, for any member that has their graph.
    """
    if isinstance(problem, Problem) and problem.scenarios:
        return _over_scenarios(problem, policy, limits)
    pairs, terms = plans_for(problem, policy), []
    given, sources = {id(own.graph): own for own in known}, _Sources(len(problem.bounds))
    found: dict[tuple[int, int], PlanFigures] = {}
    is_team = isinstance(problem, Team)
    alike: dict[tuple[int, int], list[int]] = {}
    for i, (member, mixture) in enumerate(pairs):
        alike.setdefault((id(member), id(mixture)), []).append(i)
    for i, *others in alike.values():
        member, mixture = pairs[i]
        for j, (weight, plan) in enumerate(mixture):
            graph = graph_for(member, plan)
            if weight > 0:
                key = id(member), id(graph)
                figures = found[key] = (
                    found.get(key) or given.get(id(graph)) or PlanFigures(member, graph, limits)
                )
                figures.refine(limits or Limits())
                is_drawn = len(mixture) > 1 or isinstance(policy, Mixture)
                sources.plans.setdefault(figures, (i if is_team else None, j if is_drawn else None))
                terms.append((weight * (1 + len(others)), figures))
    weights = np.array([weight for weight, _ in terms])[:, None]
    table = np.array([[own.value, own.size, *own.usage] for _, own in terms])
    value, size, *usage = map(math.fsum, (weights * table).T.tolist())
    for k, limit in enumerate(pairs[0][0]._monitors):
        if limit.every_history:  # The draw is part of the history.
            usage[k] = float(table[:, 2 + k].max())
    kinds = enumerate(pairs[0][0]._monitors)
    sources.risks = tuple(k for k, monitor in kinds if monitor.is_probability)
    sources.reason = "; ".join(_reasons(problem, usage, sources))
    return _traced(value, tuple(usage), not sources.reason, sources), size


def _over_scenarios(
    problem: Problem, policy: Any, limits: Limits | None
) -> tuple[Evaluation, float]:
    each, sources, terms = [], _Sources(len(problem.bounds)), []
    as_mixture(policy)
    for m, (weight, own) in enumerate(zip(problem.model.weights, problem.scenarios, strict=True)):
        with prefixed(f"scenario {m}"):
            found, size = evaluate_with_size(own, policy, (), limits)
        each.append(found)
        terms += [(weight * found.value, weight * size)] * (weight > 0)
        sources.plans |= (theirs := getattr(found, "_sources", _Sources())).plans
    sources.risks, sources.by_scenario = theirs.risks, tuple(each)
    if broken := [m for m, own in enumerate(each) if not own.fits]:
        others = f" ({len(broken)} of the {len(each)} scenarios do not fit)" * (len(broken) > 1)
        sources.reason = f"in scenario {broken[0]}, {each[broken[0]].reason}{others}"
    value, size = map(math.fsum, zip(*terms, strict=True))
    usage = tuple(map(max, zip(*(own.usage for own in each), strict=True)))
    return _traced(value, usage, not broken, sources), size


def worst_likely_history(evaluation: Evaluation, k: int) -> WorstHistory | None:
    """For a risk whose worst history is very unlikely, the worst of those that are not."""
    sources: _Sources = getattr(evaluation, "_sources", _Sources())
    if k in sources.risks and sources.worst[k].probability < UNLIKELY:
        return sources.worst_of(k, _LIKELY)
    return None


def _reasons(problem: Problem | Team, usage: list[float], sources: _Sources) -> Iterator[str]:
    limits = members_of(problem)[0]._monitors
    for k, (name, bound) in enumerate(zip(problem.constraint_names, problem.bounds, strict=True)):
        if not within([usage[k]], [bound]):
            verb = "may reach" if limits[k].every_history and not _is_listed(sources, k) else "is"
            where = " in the worst history" * limits[k].every_history
            over = f"{name} {verb} {usage[k]:.10g}{where}, which is over its bound of {bound:.10g}"
            is_rounded = limits[k].rounded(up=False) is not limits[k]
            yield f"{over} (it {limits[k].note})" if is_rounded else over
    for figures, (member, _) in sources.plans.items():
        if figures.early_stop:
            whose = "the policy" if member is None else f"member {member}"
            yield (
                f"{whose} stops at step {figures.early_stop[0]} in the state "
                f"{figures.early_stop[1]!r}, which is not terminal, and the problem has a full "
                "horizon; let it act there, or use full_horizon=False"
            )
            return


def _is_listed(sources: _Sources, k: int) -> bool:
    return all(k in own._worst and own._worst[k].is_exact for own in sources.plans)


def _traced(value: float, usage: tuple[float, ...], fits: bool, sources: _Sources) -> Evaluation:
    evaluation = Evaluation(value, usage, fits)
    object.__setattr__(evaluation, "_sources", sources)
    return evaluation

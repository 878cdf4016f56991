"""What a solve returns."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

from cpomdp_ilp._util.identity import stable_text
from cpomdp_ilp._util.text import block, finite, printable, tagged
from cpomdp_ilp.core.status import Limit, Progress, Stats, Status
from cpomdp_ilp.errors import CpomdpError, NoPlanError
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.model.revisions import Kept
from cpomdp_ilp.model.team import Team, members_of
from cpomdp_ilp.policy.evaluate import Evaluation
from cpomdp_ilp.policy.mixture import Mixture, Plan, as_mixture
from cpomdp_ilp.policy.policy import Policy
from cpomdp_ilp.policy.worst_history import WorstHistory
from cpomdp_ilp.results import summary
from cpomdp_ilp.results.simulation import Certificate

T = TypeVar("T")
_WIDE_GAP = 0.05


@dataclass(frozen=True)
class Infeasibility:
    """Why no plan fits. The tuples have a number for each constraint.

    Attributes:
        least_usage: The least that any plan uses of that constraint, ignoring the others.
            It is inf if the available actions or the added rows leave no plan at all, and NaN
            if a small, fixed effort does not settle it.
        sufficient_bounds: Bounds under which some plan fits, or None. With one constraint whose
            least usage is known, they are the lowest such.
        stopping_helps: Whether a plan would fit with `full_horizon=False`. None if added rows
            leave that open.
    """

    least_usage: tuple[float, ...]
    sufficient_bounds: tuple[float, ...] | None
    stopping_helps: bool | None


@dataclass(frozen=True, repr=False)
class Result:
    """The outcome of a solve. `value`, `gap`, `usage` and `policy` raise if there is no plan.

    Attributes:
        bound: No plan that fits is better than this. In the model's own sense and units.
        limit: What cut the solve short, if anything did.
        plan_stage, proof_stage: What found the plan, and what proved the bound: "fill" (greedy
            rounding), "presolve", "fptas", "tree" (the exact search), "graph" (the point-based
            method), "open loop", "pricing" (column generation), "warm start", "repair", "local
            search", "enumeration", or a MIP backend. "stop" is the plan that takes no action,
            "rewards" the bound that adds up the best reward of each step, and "" means that there
            is none.
        overruled: Whether a MIP solver claimed a bound that a plan beats.
        trace: The incumbent and the bound over time.
        notes: Anything unusual, in words.
        log: The solver's own log, if it was asked for.
        randomised: Whether value, usage, bound and status are those of a mixture.
        certificate: From `certify`: what the runs in the simulator showed.
    """

    problem: Problem | Team
    if not TYPE_CHECKING:  # To a type checker this would be a default.
        problem = Kept()
    status: Status
    bound: float
    backend: str
    limit: Limit | None = None
    plan_stage: str = ""
    proof_stage: str = ""
    overruled: bool = False
    infeasibility: Infeasibility | None = None
    stats: Stats = field(default_factory=Stats)
    trace: tuple[Progress, ...] = ()
    notes: tuple[str, ...] = ()
    log: str = ""
    _plan: tuple[tuple[Plan, ...], Evaluation] | None = None
    _rounding: float = 0.0
    _obstacle: str = ""  # what rules out every plan, whatever the bounds
    randomised: bool = False
    certificate: Certificate | None = field(default=None, kw_only=True)
    _max_nodes: int | None = field(default=None, kw_only=True)
    _mixed_bound: float | Callable[[], float] = field(default=math.inf, compare=False)

    @property
    def has_plan(self) -> bool:
        """Whether a plan that fits was found."""
        return self._plan is not None

    @property
    def policy(self) -> Policy:
        """The plan of one problem. A randomised solve has a `mixture` instead."""
        return self._alone(self.policies, "policies")

    @property
    def mixture(self) -> Mixture:
        """(weight, `Policy`) pairs: at most one more than constraints × scenarios."""
        return self._alone(self.mixtures, "mixtures")

    @property
    def policies(self) -> tuple[Policy, ...]:
        """A plan for each member of a team."""
        plans = self._checked()[0]
        if self.randomised:
            own = "mixtures" if isinstance(self.problem, Team) else "mixture"
            raise CpomdpError(
                f"a randomised result has no single plan that keeps the bounds; use result.{own}, "
                "and draw() from that for each run"
            )
        return tuple(plan for plan in plans if isinstance(plan, Policy))

    @property
    def mixtures(self) -> tuple[Mixture, ...]:
        """A mixture for each member of a team. A deterministic plan has the weight 1."""
        return tuple(map(as_mixture, self._checked()[0]))

    @property
    def worst(self) -> tuple[WorstHistory, ...]:
        """For each constraint, the history at which the plan is hardest on it."""
        return self._checked()[1].worst

    @property
    def by_scenario(self) -> tuple[Evaluation, ...]:
        """If the model has scenarios, what the plan earns and uses in each."""
        return self._checked()[1].by_scenario

    @cached_property
    def randomising_gain(self) -> float:
        """No mixture that fits is better than `value` by more.

        The first use may run a short search, whose effort does not depend on the clock.
        """
        sign = -1 if members_of(self.problem)[0].model.minimize else 1
        bound = self._mixed_bound() if callable(self._mixed_bound) else self._mixed_bound
        return max(bound - sign * self.value, 0.0)

    @property
    def value(self) -> float:
        """The plan's expected reward or, if the model minimises, its expected cost."""
        return self._checked()[1].value

    @property
    def usage(self) -> tuple[float, ...]:
        """For each constraint, the failure probability or the expected penalty."""
        return self._checked()[1].usage

    @property
    def gap(self) -> float:
        """|bound − value| / |value|."""
        distance = abs(self.bound - self.value)
        return distance and (distance / abs(self.value) if self.value else math.inf)

    def to_dict(self) -> dict[str, Any]:
        """Describe the result, without its policy.

        Returns:
            Data that is ready for JSON. What is unknown or infinite is None.
        """
        found = self._brief() | {
            "randomised": self.randomised,
            "randomising_gain": None,
            "worst": None,
        }
        if self.certificate:
            found["certificate"] = self.certificate.to_dict()
        if self.has_plan:
            found["randomising_gain"] = finite(self.randomising_gain)
            found["worst"] = [worst_as_dict(worst) for worst in self.worst]
            if self.by_scenario:
                found["by_scenario"] = summary.scenarios_as_dicts(self.problem, self._checked()[1])
        return found

    def _brief(self) -> dict[str, Any]:
        why = self.infeasibility
        return {
            "version": 1,
            "status": str(self.status),
            "value": self.value if self.has_plan else None,
            "bound": finite(self.bound),
            "gap": finite(self.gap) if self.has_plan else None,
            "usage": list(self.usage) if self.has_plan else None,
            "constraints": list(self.problem.constraint_names),
            "constraint_bounds": list(self.problem.bounds),
            "horizon": finite(self.problem.horizon) and self.problem.horizon,
            "full_horizon": self.problem.full_horizon,
            "minimize": members_of(self.problem)[0].model.minimize,
            "backend": self.backend,
            "limit": self.limit and str(self.limit),
            "plan_stage": self.plan_stage,
            "proof_stage": self.proof_stage,
            "infeasibility": why and asdict(why) | {"least_usage": [*map(finite, why.least_usage)]},
            "stats": asdict(self.stats),
            "notes": list(self.notes),
        }

    def __str__(self) -> str:
        return "\n".join(f"{label:<9} {text}" for label, text in self._summary())

    def _repr_html_(self) -> str:
        left = "text-align:left"
        rows = (
            f"<tr>{tagged('th', [label], left)}{tagged('td', [text], left)}</tr>"
            for label, text in self._summary()
        )
        return block("<table>", *rows, "</table>")

    def _summary(self) -> summary.Rows:
        problem, stats = self.problem, self.stats
        stopped = f" (stopped by: {self.limit})" if self.limit else ""
        rows = [("status", f"{self.status}{stopped}")]
        if self._plan:
            sense = "minimised" if members_of(problem)[0].model.minimize else "maximised"
            rows.append(("value", f"{self.value:.8g} ({sense})"))
            rows.append(("bound", f"{self.bound:.8g} (gap {self.gap:.2g})"))
            if self.status == Status.FEASIBLE and self.gap > _WIDE_GAP and self.limit:
                stages = self.plan_stage, self.proof_stage
                rows.append(("  gap", summary.gap_in_words(self.trace, stats.total_time, stages)))
            rows += summary.usage_rows(problem, self._plan[1])
            rows += summary.scenario_rows(problem, self._plan[1])
            if self.randomised:
                rows.append(("mixture", summary.mixtures_in_words(problem, self.mixtures)))
            elif problem.bounds and not callable(self._mixed_bound):
                gain = self.randomising_gain
                rows.append(("mixture", f"randomising could gain at most {gain:.3g}"))
        elif self.infeasibility:
            rows += summary.least_usage_rows(problem, self.infeasibility.least_usage)
            rows.append(("advice", self._advice()))
        else:
            rows.append(("bound", f"{self.bound:.8g}"))
        if self._max_nodes:
            nodes = [own.num_nodes for m in (self.mixtures if self._plan else ()) for _, own in m]
            rows.append(
                ("nodes", f"{f'{max(nodes):,} of ' if nodes else ''}at most {self._max_nodes:,}")
            )
        if isinstance(problem, Team):
            rows.append(("team", f"{len(problem):,} members, whose values and usages are summed"))
        reach = "full horizon" if problem.full_horizon else "the plan may stop"
        rows.append(
            ("horizon", f"{problem.horizon if finite(problem.horizon) else 'none'} ({reach})")
        )
        sources = ("plan", self.plan_stage), ("bound", self.proof_stage)
        by_whom = "".join(f", {what} by {by}" for what, by in sources if by)
        rows.append(("solved", f"{self.backend} in {stats.total_time:.3g} s{by_whom}"))
        if stats.num_variables:
            rows.append(("variables", summary.variables_in_words(stats)))
        if self.certificate:
            rows[:0] = [
                *summary.certificate_rows(self.certificate),
                ("model", "its figures follow"),
            ]
        rows += [("note", note) for note in self.notes]
        return [(printable(label), printable(text)) for label, text in rows]

    def __repr__(self) -> str:
        value = f", value={self.value:.8g}, usage={self.usage}" if self.has_plan else ""
        return f"Result({self.status}{value}, bound={self.bound:.8g})"

    def _advice(self) -> str:
        why, advice = self.infeasibility, []
        if why and why.sufficient_bounds:
            pairs = zip(self.problem.constraint_names, why.sufficient_bounds, strict=True)
            advice.append(" and ".join(f"{n} <= {b:.12g}" for n, b in pairs) + " would be enough")
        elif self._obstacle:
            advice.append(self._obstacle)
        if why and self.problem.full_horizon and why.stopping_helps is not None:
            helps = "help (full_horizon=False, --may-stop)" if why.stopping_helps else "not help"
            advice.append(f"letting the plan stop would {helps}")
        return "; ".join(advice) or "none was found quickly"

    def _alone(self, plans: tuple[T, ...], plural: str) -> T:
        if isinstance(self.problem, Team):
            raise CpomdpError(f"a team has a plan for each member; use result.{plural}")
        return plans[0]

    def _checked(self) -> tuple[tuple[Plan, ...], Evaluation]:
        if self._plan is None:
            cure = self._advice() if self.infeasibility else "allow more time or memory"
            cure = self.certificate.reason if self.certificate else cure
            raise NoPlanError(f"there is no plan, as the status is '{self.status}'; {cure}")
        return self._plan


def worst_as_dict(worst: WorstHistory) -> dict[str, Any]:
    history = [seen if type(seen) is int else stable_text(seen) for seen in worst.history]
    return vars(worst) | {"history": history, "is_exact": worst.is_exact}


def brief_of(result: Result) -> dict[str, Any]:
    """`to_dict`, less what takes work of its own."""
    return result._brief()  # noqa: SLF001


def plans_of(result: Result) -> tuple[Plan, ...]:
    """For each member, whatever kind of plan it has."""
    return result._checked()[0]  # noqa: SLF001


def plan_of(result: Result) -> Any:
    """As `evaluate` takes it: one plan, or a team's tuple of them."""
    return plans_of(result) if isinstance(result.problem, Team) else plans_of(result)[0]


def rounding_of(result: Result) -> float:
    """How far another value may differ from the result's by rounding alone."""
    return result._rounding  # noqa: SLF001


def uninterrupted(result: Result) -> Result:
    """For callers that solve many times: Ctrl-C must end them too, and not only one solve."""
    if result.limit == Limit.INTERRUPT:
        raise KeyboardInterrupt
    return result

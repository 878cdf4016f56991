"""The best mixture, for one problem or a team, by column generation.

The best mixture of the known policies gives Lagrange multipliers. *Pricing* then solves each member
by itself under the Lagrangian objective. The members' dual bounds add up to one for the team, which
holds for mixtures and so for deterministic policies.
"""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cpomdp_ilp._util.arrays import Bools, Floats
from cpomdp_ilp._util.executors import outcomes
from cpomdp_ilp.compile.bounds import rewards_bound
from cpomdp_ilp.compile.instance import Instance
from cpomdp_ilp.core.context import Context, Strategy
from cpomdp_ilp.core.settings import Settings
from cpomdp_ilp.errors import CpomdpError, SolverError
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.policy.evaluate import PlanFigures
from cpomdp_ilp.relaxation.columns import Columns
from cpomdp_ilp.relaxation.lagrangian import allowance, min_usage_weights, proved_bound
from cpomdp_ilp.solving.subsolve import attempt
from cpomdp_ilp.tree.build import TreeCache

STAGE = "pricing"
_FIRST_GAP = 0.05  # The first multipliers are far off, so their policies need not be good.
_SHARE_OF_OPEN_GAP = 0.2  # that pricing may leave. It is far quicker when coarse.
_SHARE_OF_WANTED_GAP = 0.7  # Likewise, in the last rounds.
_SHARE_OF_TIME = 0.25  # of what is left, for one round
_LEAST_SECONDS = 0.5  # With less, a member may come back with no policy.
_MOST_JOBS = 64  # of one round, on an executor. Each is sent and waited for.
_SECONDS_TO_VERIFY_A_MEMBER = 1e-4
# The least gain of a round that counts, as a share of the best Lagrangian objective and λ·C. It
# only decides when to give up, and then no proof is claimed.
_FINEST = 1e-14


def first_columns(instance: Instance, context: Context) -> Columns:
    """No policies yet, and a first dual bound."""
    columns = Columns(instance)
    bound = float(np.array([*map(rewards_bound, columns.problems)]) @ columns.sizes)
    context.incumbent.mixed_bound = bound
    context.incumbent.prove(bound, "rewards")
    context.limits.keep_back(columns.sizes.sum() * _SECONDS_TO_VERIFY_A_MEMBER)
    instance.cache(TreeCache).known_policies = lambda: (
        columns.tree() if columns.is_complete else None
    )
    return columns


def generate(context: Context, columns: Columns, after_round: Callable[[float], None]) -> None:
    """Go on until the best mixture is within the gap. `after_round` is told what that is worth."""
    incumbent, limits, capacity = context.incumbent, context.limits, columns.capacity
    free = np.append(1.0, np.zeros(len(capacity)))
    least = np.append(0.0, np.where(columns.is_hard, 0.0, min_usage_weights(capacity)[1:]))
    opening = [least, free] if least.any() else [free]
    weights, mixed, care = free, -math.inf, 1.0
    while True:
        gap, slack = _FIRST_GAP, 0.0
        if opening:
            weights = opening.pop(0)
        else:
            gap, slack = 0.0, _slack(context, capacity, weights, mixed) / care
        before = columns.best(weights)
        is_proved = _round(context, columns, weights, gap, slack)
        if incumbent.bound == -math.inf:
            return
        if not columns.is_complete:
            limits.check_time()
            if opening or limits.seconds < math.inf:
                continue
            return
        size = abs(columns.best(weights)) + allowance(weights, capacity)
        has_gained = columns.best(weights) > before + _FINEST * size
        relaxation = columns.relaxed(limits)
        weights = relaxation.weights
        mixed = relaxation.bound if weights[0] > 0 else -math.inf
        after_round(mixed)
        if incumbent.is_settled or incumbent.mixed_bound <= mixed + _tolerance(context, mixed):
            return
        if not (has_gained or gap):
            care *= 4
            if slack <= _FINEST * size if is_proved else limits.seconds == math.inf:
                return


def _tolerance(context: Context, mixed: float) -> float:
    """Half of the gap, where the other half is needed to make the mixture deterministic."""
    share = 1.0 if context.settings.randomised else 0.5
    return context.incumbent.tolerance_at(mixed, share) if mixed > -math.inf else 0.0


def _slack(context: Context, capacity: Floats, weights: Floats, mixed: float) -> float:
    """What all members together may fall short by."""
    if weights[0] == 0:
        return 1e-3 * allowance(weights, capacity)
    open_gap = min(context.incumbent.mixed_bound - mixed, abs(mixed)) if mixed > -math.inf else 0.0
    return max(_SHARE_OF_OPEN_GAP * open_gap, _SHARE_OF_WANTED_GAP * _tolerance(context, mixed))


class _Priced(NamedTuple):
    """No policy's Lagrangian objective passes `upper`."""

    group: int
    upper: float = math.inf
    policy: PlanFigures | None = None
    is_proved: bool = False
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class _Pricing:
    """What all members of a round are solved under. It can be sent to another process.

    Attributes:
        is_hard: The constraints that each policy must keep by itself.
        seconds, deadline: For each member, and for all, by `time.time`.
    """

    strategy: Strategy
    settings: Settings
    weights: Floats
    is_hard: Bools
    seconds: float
    deadline: float

    def __call__(self, members: list[tuple[int, Problem]]) -> list[_Priced]:
        return [self._price(*member) for member in members]

    def _price(self, group: int, problem: Problem) -> _Priced:
        seconds = min(self.seconds, self.deadline - time.time())
        if seconds <= 0:
            return _Priced(group)
        whole = Instance(problem)
        hard = np.flatnonzero(self.is_hard).tolist()
        bounds = {k: problem.bounds[k] if whole.per_history[k] else 0.0 for k in hard}
        instance, limits = whole.with_objective(self.weights, bounds), self.settings.limits(seconds)
        context = Context(instance, self.settings, limits, self.strategy)
        attempt(instance, context, self.strategy)
        incumbent, best = context.incumbent, context.incumbent.best
        policy = PlanFigures(problem, best.only_graph, limits.with_grace()) if best else None
        notes = tuple(context.notes)
        return _Priced(group, incumbent.final_bound, policy, incumbent.is_proved, notes)


def _round(context: Context, columns: Columns, weights: Floats, gap: float, slack: float) -> bool:
    """Price every kind of member. Says whether each came as near as was asked."""
    limits, incumbent, kinds = context.limits, context.incumbent, len(columns.groups)
    limits.check_time()
    each = slack / float(columns.sizes.sum())
    settings = replace(
        context.settings,
        gap=gap,
        absolute_gap=each,
        randomised=False,
        executor=None,
        warm_start=bool(context.settings.warm_start),
        progress=False,
    )
    seconds = max(_SHARE_OF_TIME * limits.remaining / kinds, _LEAST_SECONDS)
    assert context.strategy
    pricing = _Pricing(
        context.strategy,
        settings,
        weights,
        columns.is_hard,
        seconds,
        time.time() + limits.remaining,
    )
    uppers, is_proved = np.zeros(kinds), True
    with context.stage("solve", STAGE):
        for priced in _priced(context, pricing, list(enumerate(columns.problems))):
            uppers[priced.group], is_proved = priced.upper, is_proved and priced.is_proved
            for note in priced.notes:
                context.note(note)
            if priced.policy:
                columns.add(priced.group, priced.policy)
    bound = -math.inf
    if uppers.min() > -math.inf:
        bound = proved_bound(math.fsum(uppers * columns.sizes), weights, columns.capacity)
    incumbent.mixed_bound = min(incumbent.mixed_bound, bound)
    incumbent.prove(bound, STAGE)
    return is_proved


def _priced(
    context: Context, pricing: _Pricing, members: list[tuple[int, Problem]]
) -> Iterator[_Priced]:
    executor, check_time = context.settings.executor, context.limits.check_time
    if executor is None:
        for member in members:
            check_time()
            yield from pricing([member])
            context.record()
        return
    count = min(len(members), _MOST_JOBS)
    jobs = [members[first::count] for first in range(count)]
    with closing(outcomes(executor, pricing, jobs, check_time)) as finished:
        for _, found, error, cause in finished:
            if isinstance(error, CpomdpError):
                raise error
            if error:
                raise SolverError(f"the executor could not price a member: {cause}")
            yield from found

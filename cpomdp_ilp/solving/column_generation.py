"""The best mixture, for one problem or a team: each member is priced by itself, round by round.

The best mix of the known plans sets the prices. Under any prices, the members' own bounds add up
to one for the team, which holds for mixtures and so for deterministic plans.
"""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace

import numpy as np

from cpomdp_ilp._util.arrays import Floats
from cpomdp_ilp._util.executors import outcomes
from cpomdp_ilp.errors import CpomdpError, SolverError
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.relaxation.columns import Columns
from cpomdp_ilp.relaxation.lagrangian import allowance, proved_bound, units_of
from cpomdp_ilp.results.result import Limit
from cpomdp_ilp.solving import parameters
from cpomdp_ilp.solving.pricing import Priced, Prices
from cpomdp_ilp.solving.run import Run
from cpomdp_ilp.tree.sweeps import best_choice

STAGE = "pricing"
# The least gain of a round that counts, as a share of the best weighted payoff and λ·C. It only
# decides when to give up, and then no proof is claimed.
_FINEST = 1e-14
_Job = tuple[Prices, list[tuple[int, Problem]]]


def price_members(
    run: Run, columns: Columns, route: Callable[[Run], None], after_round: Callable[[float], None]
) -> None:
    """Go on until the best mix is within the gap. `after_round` is told what that mix is worth."""
    incumbent, capacity = run.incumbent, run.capacity
    free = np.append(1.0, np.zeros(len(capacity)))
    thrifty = np.append(0.0, np.where(columns.is_hard, 0.0, -1 / units_of(capacity)))
    opening = [thrifty, free] if thrifty.any() else [free]
    weights, mixed, care = free, -math.inf, 1.0
    while True:
        gap, slack = parameters.FIRST_PRICING_GAP, 0.0
        if opening:
            weights = opening.pop(0)
        else:
            gap, slack = 0.0, _slack(run, weights, mixed) / care
        before = _best(columns, weights)
        is_proved = _round(run, columns, route, weights, gap, slack)
        if incumbent.bound == -math.inf:
            return
        if not columns.is_complete:
            run.limits.check_time()
            if opening or run.limits.seconds < math.inf:
                continue
            run.limit = Limit.STALLED
            return
        size = abs(_best(columns, weights)) + allowance(weights, capacity)
        has_gained = _best(columns, weights) > before + _FINEST * size
        relaxation = columns.relaxed(run.limits)
        weights = relaxation.weights
        mixed = relaxation.bound if weights[0] > 0 else -math.inf
        after_round(mixed)
        if incumbent.is_settled or incumbent.mixed_bound <= mixed + _tolerance(run, mixed):
            return
        if not (has_gained or gap):
            care *= 4
            is_stuck = slack <= _FINEST * size if is_proved else run.limits.seconds == math.inf
            if is_stuck:
                run.limit = Limit.STALLED
                return


def _tolerance(run: Run, mixed: float) -> float:
    """Half of the gap, where the other half is needed to make the mix deterministic."""
    if mixed == -math.inf:
        return 0.0
    share = 1.0 if run.settings.randomised else 0.5
    return run.incumbent.tolerance_at(mixed, share)


def _slack(run: Run, weights: Floats, mixed: float) -> float:
    """What all members together may fall short by."""
    if weights[0] == 0:
        return 1e-3 * allowance(weights, run.capacity)
    open_gap = min(run.incumbent.mixed_bound - mixed, abs(mixed))
    last = parameters.LAST_PRICING_SHARE * _tolerance(run, mixed)
    return max(parameters.PRICING_SHARE * open_gap, last)


def _best(columns: Columns, weights: Floats) -> float:
    """The highest weighted payoff of the known plans."""
    if not columns.is_complete:
        return -math.inf
    return float(best_choice(columns.tree(), weights)[2] @ weights)


def _round(
    run: Run,
    columns: Columns,
    route: Callable[[Run], None],
    weights: Floats,
    gap: float,
    slack: float,
) -> bool:
    """Price every kind of member. Says whether each came as near as was asked."""
    limits, kinds = run.limits, len(columns.groups)
    limits.check_time()
    seconds = max(
        parameters.ROUND_SHARE * limits.remaining / kinds, parameters.LEAST_PRICING_SECONDS
    )
    each, deadline = slack / float(columns.sizes.sum()), time.time() + limits.remaining
    settings = replace(
        run.settings, gap=gap, absolute_gap=each, randomised=False, executor=None, progress=False
    )
    prices = Prices(route, settings, weights, columns.is_hard, seconds, deadline)
    uppers, is_proved = np.zeros(kinds), True
    with run.stage("solve", STAGE):
        for group, priced in _priced(run, prices, list(enumerate(columns.problems))):
            uppers[group], is_proved = priced.upper, is_proved and priced.is_settled
            for note in priced.notes:
                run.note(note)
            if priced.plan:
                columns.add(group, priced.plan)
    bound = -math.inf
    if uppers.min() > -math.inf:
        bound = proved_bound(math.fsum(uppers * columns.sizes), weights, run.capacity)
    run.incumbent.mixed_bound = min(run.incumbent.mixed_bound, bound)
    run.incumbent.prove(bound, STAGE)
    return is_proved


def _priced(
    run: Run, prices: Prices, members: list[tuple[int, Problem]]
) -> Iterator[tuple[int, Priced]]:
    if run.settings.executor is None:
        for member in members:
            run.limits.check_time()
            yield from _price((prices, [member]))
            run.record()
        return
    count = min(len(members), parameters.PRICING_JOBS)
    jobs = [(prices, members[first::count]) for first in range(count)]
    with closing(outcomes(run.settings.executor, _price, jobs, run.limits.check_time)) as finished:
        for _, found, error, cause in finished:
            if isinstance(error, CpomdpError):
                raise error
            if error:
                raise SolverError(f"the executor could not price a member: {cause}")
            yield from found


def _price(job: _Job) -> list[tuple[int, Priced]]:
    return [(group, job[0].best_plan(problem)) for group, problem in job[1]]

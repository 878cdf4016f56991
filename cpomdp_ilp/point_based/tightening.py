"""A round's work on the upper bound: choosing its multipliers, and running the trials."""

from contextlib import suppress
from functools import cache

import numpy as np

from cpomdp_ilp._util.arrays import Floats
from cpomdp_ilp._util.limits import OutOfTime
from cpomdp_ilp.errors import TooLargeError
from cpomdp_ilp.point_based import parameters
from cpomdp_ilp.point_based.fitting import Fit
from cpomdp_ilp.point_based.upper.upper_bound import UpperBound, informed_bound, informed_work
from cpomdp_ilp.point_based.work_balance import WorkBalance


def tighten(fit: Fit, balance: WorkBalance, bound: float, effort: float) -> tuple[float, float]:
    """A better `bound` on the plans that keep the prefix tree's bans, and the work done."""
    goal, values, work = fit.goal, fit.goal.values, 0.0
    capacity, limits, incumbent = goal.capacity, goal.limits, goal.incumbent
    with suppress(OutOfTime):  # The caller finds out next, once it has taken note of the bound.
        try:
            upper = values.upper = values.upper or values.new_upper_bound(limits)
        except TooLargeError:
            if values.dynamics.is_stationary:
                return bound, work
            looser = informed_bound(values.dynamics, fit.multipliers, capacity, limits)
            return min(bound, looser), 10 * informed_work(values.dynamics)
        if _needs_new_weights(fit, upper, balance, bound):
            work += _seek_lowest(fit, upper, balance, bound)
            work += upper.reweigh(_offset_multipliers(fit, balance.offset), capacity, limits)
            bound = min(bound, upper.informed)
        elif upper.is_due_a_pass:
            work += upper.solve_steps(limits)
        if bound <= incumbent.cutoff:
            return bound, work
        weights = goal.for_scoring(upper.weights_in_force)
        least_mass = parameters.LEAST_MASS_IN_TRIALS * values.negligible(
            weights, goal.typical_value
        )
        frame, done = upper.frame(fit.prefix_tree.prefix, least_mass, limits)
        work += done + values.score(weights)
        trials = upper.tightened(frame, values.alphas, capacity, effort, values.seed(), limits)
        for proved, done in trials:
            bound, work = min(bound, proved), work + done
            if bound <= incumbent.cutoff:
                break
    return bound, work


def _offset_multipliers(fit: Fit, steps: int) -> Floats:
    return np.append(fit.multipliers[0], fit.multipliers[1:] * parameters.MULTIPLIER_STEP**steps)


def _leaves_room(fit: Fit, weights: Floats, bound: float) -> bool:
    """Whether a bound under `weights` could still close most of the gap."""
    known = fit.mixed_value
    return known > -np.inf and fit.floor_under(weights) - known <= 0.3 * (bound - known)


def _needs_new_weights(fit: Fit, upper: UpperBound, balance: WorkBalance, bound: float) -> bool:
    if not upper.suits(fit.goal.capacity):
        return True
    old, new = upper.weights_in_force, _offset_multipliers(fit, balance.offset)
    if balance.offset and not _leaves_room(fit, old, bound):
        return True
    if (old == new).all() and not (balance.offset and upper.is_due_a_pass):
        return False
    if upper.is_due_a_pass or old[0] == 0 or new[0] == 0 or bound == np.inf:
        return True
    lost = fit.floor_under(old) - fit.floor_under(new)
    return bool(lost > parameters.STALE_MULTIPLIERS * (bound - fit.mixed_value))


def _seek_lowest(fit: Fit, upper: UpperBound, balance: WorkBalance, bound: float) -> float:
    """Move `balance.offset` to where the bound should be lowest. Returns the work done.

    A pass over the points is too slow to search with. But the bound lies between the informed
    bound and the lower bound's Lagrangian, and its curve is taken to be the same blend of
    theirs.
    """
    goal, known, dynamics = fit.goal, fit.mixed_value, fit.goal.values.dynamics
    is_loose = known > -np.inf and 30 * goal.incumbent.tolerance < bound - known < np.inf
    blend = 0.0
    if (
        is_loose
        and upper.suits(goal.capacity)
        and fit.multipliers[1:].any()
        and upper.informed > known
        and not dynamics.is_stationary
    ):
        blend = min((bound - known) / (upper.informed - known), 1.0)
    if blend < 0.1:
        balance.offset = 0
        return 0.0

    @cache
    def expected(steps: int) -> float:
        weights = _offset_multipliers(fit, steps)
        if not _leaves_room(fit, weights, bound):
            return np.inf
        informed = informed_bound(dynamics, weights, goal.capacity, goal.limits)
        return blend * informed + (1 - blend) * fit.floor_under(weights)

    while expected(balance.offset) == np.inf and balance.offset:
        balance.offset -= int(np.sign(balance.offset))
    for _ in range(3):
        balance.offset = min((balance.offset + k for k in (0, -1, 1)), key=expected)
    return expected.cache_info().currsize * informed_work(dynamics)

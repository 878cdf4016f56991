"""A round's work on the upper bound: choosing its multipliers, and running the trials."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from cpomdp_ilp._util.arrays import Floats
from cpomdp_ilp._util.limits import Limits, OutOfTime
from cpomdp_ilp.errors import TooLargeError
from cpomdp_ilp.point_based import parameters
from cpomdp_ilp.point_based.fitting import Fit
from cpomdp_ilp.point_based.upper.upper_bound import (
    UpperBound,
    informed_work,
    observed_bound,
)
from cpomdp_ilp.point_based.work_balance import WorkBalance
from cpomdp_ilp.relaxation.lagrangian import units_of

#: From an effort and the limits: a bound, and the work done.
Job = Callable[[float, Limits], tuple[float, float]]


def tightening(fit: Fit, balance: WorkBalance, bound: float) -> Job:
    """It lowers `bound` on the plans that keep the fit's bans. A sweep may run beside it."""
    goal, values = fit.goal, fit.goal.values
    capacity, cutoff, dynamics = goal.capacity, goal.incumbent.cutoff, values.dynamics
    first = 0.0 if values.upper else informed_work(dynamics) + 30 * dynamics.num_payoffs
    if balance.credit <= first * (first > parameters.FIRST_BOUND_WORK) or bound <= cutoff:
        return lambda *_: (bound, 0.0)
    try:
        upper = values.upper = values.upper or values.new_upper_bound(goal.limits)
    except TooLargeError:
        return partial(_without_points, fit, bound)
    if is_new := _needs_new_weights(fit, upper, balance, bound):
        _move_offset(fit, balance, bound)
    weights = _offset_multipliers(fit, balance.offset) if is_new else upper.weights_in_force
    scoring, seed = goal.for_scoring(weights), values.seed()
    least_mass = parameters.LEAST_MASS_IN_TRIALS * values.negligible(scoring, goal.typical_value)
    scores = values.scores(scoring)

    def job(effort: float, limits: Limits) -> tuple[float, float]:
        best, spent = bound, float(len(scores.table) * len(weights))
        with suppress(OutOfTime):  # The caller finds out next, once it has taken note of the bound.
            if is_new:
                spent += upper.reweigh(weights, capacity, limits)
                best = min(best, upper.informed)
            elif upper.is_due_a_pass:
                spent += upper.solve_steps(limits)
            if best <= cutoff:
                return best, spent
            frame, done = upper.frame(fit.prefix_tree.prefix, least_mass, limits)
            spent += done
            for proved, done in upper.tightened(frame, scores, capacity, effort, seed, limits):
                best, spent = min(best, proved), spent + done
                if best <= cutoff:
                    return best, spent
            if frame and weights[0] > 0 and weights[1:].any():
                balance.bound_usage, done = upper.usage(frame, capacity, min(spent / 30, 5e6), seed)
                spent += done
        return best, spent

    return job


def _without_points(fit: Fit, bound: float, _: float, limits: Limits) -> tuple[float, float]:
    dynamics, capacity = fit.goal.values.dynamics, fit.goal.capacity
    with suppress(OutOfTime):
        if not dynamics.is_stationary:
            bound = min(bound, observed_bound(dynamics, fit.multipliers, capacity, limits))
    return bound, 10 * informed_work(dynamics)


def _offset_multipliers(fit: Fit, steps: Floats | float) -> Floats:
    return np.append(fit.multipliers[0], fit.multipliers[1:] * parameters.MULTIPLIER_STEP**steps)


def _leaves_room(fit: Fit, weights: Floats, bound: float) -> bool:
    """Whether a bound under `weights` could still close some of the gap."""
    known = fit.mixed_value
    return known > -np.inf and fit.floor_under(weights) - known <= parameters.ROOM * (bound - known)


def _needs_new_weights(fit: Fit, upper: UpperBound, balance: WorkBalance, bound: float) -> bool:
    if not upper.suits(fit.goal.capacity):
        return True
    old, new = upper.weights_in_force, _offset_multipliers(fit, balance.offset)
    if np.any(balance.offset) and not _leaves_room(fit, old, bound):
        return True
    move = np.abs(_move(fit, balance, bound)).max(initial=0)
    if (old == new).all() and move == 0:
        return False
    if (
        upper.is_due_a_pass
        or move >= parameters.STRIDES[1] / 2
        or old[0] == 0
        or new[0] == 0
        or bound == np.inf
    ):
        return True
    lost = fit.floor_under(old) - fit.floor_under(new)
    return bool(lost > parameters.STALE_MULTIPLIERS * (bound - fit.mixed_value))


def _move(fit: Fit, balance: WorkBalance, bound: float) -> Floats:
    """A loose bound is lowest at the multipliers where its own policy just keeps the budgets."""
    goal, known, usage = fit.goal, fit.mixed_value, balance.bound_usage
    if not (known > -np.inf and 30 * goal.incumbent.tolerance < bound - known < np.inf):
        return 0 * goal.capacity - balance.offset
    if usage is None:
        return 0 * goal.capacity
    ratio = np.maximum(usage / units_of(goal.capacity), 1e-9)
    steps = parameters.OFFSET_GAIN * np.log(ratio) * (fit.multipliers[1:] != 0)
    return np.clip(steps, -balance.stride, balance.stride)


def _move_offset(fit: Fit, balance: WorkBalance, bound: float) -> None:
    """The stride grows while the moves keep their direction, and halves when they turn."""
    move = _move(fit, balance, bound)
    if turn := np.sum(move * balance.last_move):
        stride = balance.stride * (1.5 if turn > 0 else 0.5)
        balance.stride = float(np.clip(stride, *parameters.STRIDES))
        move = _move(fit, balance, bound)
    balance.offset, balance.bound_usage = np.clip(balance.offset + move, -20, 20), None
    balance.last_move = move if move.any() else balance.last_move
    for _ in range(30):
        if _leaves_room(fit, _offset_multipliers(fit, balance.offset), bound):
            return
        balance.offset = balance.offset * 0.85
    balance.offset = 0.0

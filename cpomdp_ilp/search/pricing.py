"""The best plan under fixed weights, by depth-first search of a tree that is never built.

Actions are tried in order of their informed bounds, and one is given up as soon as it cannot
beat the best so far. Whatever is given up leaves its bound behind, so the bound that comes
back is valid however much was skipped.
"""

from typing import NamedTuple

import numpy as np

from cpomdp_ilp._util.arrays import Bools2, Floats, Floats2, Floats3, Ints
from cpomdp_ilp._util.jit import helper, kernel
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp.compile.belief_update import expected_payoff, fan_out, successors
from cpomdp_ilp.compile.bounds import informed_bounds, weighted_payoff
from cpomdp_ilp.compile.dynamics import Dynamics
from cpomdp_ilp.search.column_store import Stack, Store, Stored, stack_for

_WORK_PER_CALL = 3_000_000
_WORK_TO_STORE = 200  # for each history
_ENTER, _TRY, _LEAVE, _FINISHED = range(4)


class Found(NamedTuple):
    """No plan's weighted payoff exceeds `upper`. `plan` is empty if none beat the floor.

    A plan is a list in preorder of `sibling * num_slots + slot`.
    """

    upper: float
    value: float
    plan: Ints
    work: int  # belief entries computed, or their equivalent in time


class _Goal(NamedTuple):
    gain: Floats3
    alpha: Floats3
    banned: Bools2  # [stored node, slot]
    room: Floats  # what one action may use of each constraint
    free_mass: float  # a belief with less mass cannot exceed `room`
    tolerance: float  # what may be given up at a node, per unit of mass
    is_truncated: bool  # whether a node settles for the first action that it has looked into


class _Beliefs(NamedTuple):
    """For each belief on the stack."""

    bound: Floats2  # for each slot not yet tried
    mass: Floats
    order: Ints  # siblings, heaviest first
    later: Floats  # along `order`: the bounds of the siblings still to come


class _Frames(NamedTuple):
    """For each step: the group of siblings, then the one node of it that is being solved."""

    need: Floats  # the group is of no use unless it earns more
    earned: Floats
    earned_upper: Floats
    best: Floats
    upper: Floats
    gain: Floats  # of the action being tried
    plan_start: Ints
    plan_end: Ints  # of the best plan; the one being tried follows it


def best_plan(
    store: Store,
    weights: Floats,
    capacity: Floats,
    banned: Ints,
    floor: float,
    tolerance: float,
    limits: Limits,
    max_work: float = np.inf,
    give_up: float = np.inf,
) -> Found:
    """The plan with the highest weighted payoff above `floor`, give or take `tolerance`.

    Args:
        capacity: An action that alone uses more than this is never taken.
        banned: Flat slots of the store that the plan must avoid.
        max_work: Past this, the search stops weighing alternatives, and its bound gets looser.
        give_up: Past this much work, or with a plan as dear to store, it returns nothing.
    """
    dynamics = store.dynamics
    horizon, num_slots = len(dynamics.reached), store.arrays.option.shape[1]
    gain = weighted_payoff(dynamics, weights, capacity)
    mask = np.zeros((store.arrays.used[0], num_slots), bool)
    mask.ravel()[banned] = True
    room = capacity - dynamics.start_payoff[1:]
    heaviest = np.array([dynamics.payoff[..., 1 + k].max() for k in range(len(room))])
    free_mass = float(np.min(room[heaviest > 0] / heaviest[heaviest > 0], initial=np.inf))
    alpha = informed_bounds(dynamics, gain, limits)
    goal = _Goal(gain, alpha, mask, room, free_mass, tolerance / horizon, max_work <= 0)

    stack = stack_for(dynamics, limits)
    size = len(stack.seen)
    beliefs = _Beliefs(
        np.empty((size, num_slots)), np.empty(size), np.empty(size, np.int64), np.empty(size)
    )
    frames = _Frames(*np.zeros((6, horizon)), *np.zeros((2, horizon), np.int64))
    constant = float(dynamics.start_payoff @ weights)
    frames.need[0] = floor - constant
    plan = np.empty(1024, np.int64)
    phase, step, top, work = -1, 0, 0, 0
    while phase != _FINISHED:
        limits.check_time()
        if max(work, top * _WORK_TO_STORE) > give_up:
            return Found(np.inf, -np.inf, plan[:0], max(work, top * _WORK_TO_STORE))
        if top + 1 >= len(plan):
            limits.check_memory(200.0 * len(plan), "one plan")
            plan = np.concatenate([plan, plan])
        if work > max_work:
            goal = goal._replace(is_truncated=True)
        phase, step, top, done = _search(
            dynamics, store.arrays, goal, stack, beliefs, frames, plan, phase, step, top
        )
        work += done
    value, upper = constant + frames.earned[0], constant + frames.earned_upper[0]
    return Found(upper, value, plan[:top], work)


@kernel
def _search(
    dynamics: Dynamics,
    stored: Stored,
    goal: _Goal,
    stack: Stack,
    beliefs: _Beliefs,
    frames: _Frames,
    plan: Ints,
    phase: int,
    step: int,
    top: int,
) -> tuple[int, int, int, int]:
    """Run for a while, and return the phase, step and top to resume from, and the work done."""
    stop = stored.option.shape[1] - 1
    work = 0
    if phase < 0:
        phase = _ENTER
        if _bound_siblings(dynamics, goal, stack, beliefs, step) == -np.inf:
            frames.earned[0] = frames.earned_upper[0] = -np.inf
            phase = _FINISHED
    while phase != _FINISHED and work < _WORK_PER_CALL and top + 1 < len(plan):
        position = stack.first[step] + stack.done[step]
        belief = beliefs.order[position]
        sibling = belief - stack.first[step]
        node = stack.stored[step] + sibling if stack.stored[step] >= 0 else -1
        work += 1

        if phase == _ENTER:
            frames.best[step] = frames.upper[step] = -np.inf
            frames.plan_start[step] = frames.plan_end[step] = top
            phase = _TRY

        if phase == _TRY:
            action = 0
            for slot in range(1, stop + 1):
                if beliefs.bound[belief, slot] > beliefs.bound[belief, action]:
                    action = slot
            bound = beliefs.bound[belief, action]
            beliefs.bound[belief, action] = -np.inf
            bar = max(
                frames.need[step] - frames.earned[step] - beliefs.later[position],
                frames.best[step] + goal.tolerance * beliefs.mass[belief],
            )
            if bound <= bar or (goal.is_truncated and frames.upper[step] > -np.inf):
                frames.upper[step] = max(frames.upper[step], bound)
                phase = _LEAVE
            elif action == stop or _affordable(
                dynamics, goal, stack, beliefs, belief, step, action
            ):
                top = frames.plan_end[step] + 1
                plan[top - 1] = sibling * (stop + 1) + action
                if action == stop or step + 1 == len(dynamics.reached):
                    _record(frames, plan, step, top, bound, bound)
                    continue
                gain = _expand(dynamics, stored, goal, stack, belief, node, step, action)
                starts, first, last = (
                    stack.beliefs.start,
                    stack.first[step + 1],
                    stack.first[step + 2],
                )
                work += starts[last] - starts[first] + (last - first) ** 2 // 32
                work += (starts[belief + 1] - starts[belief]) * (fan_out(dynamics) // 4)
                bound = gain + _bound_siblings(dynamics, goal, stack, beliefs, step + 1)
                if bound <= bar:
                    frames.upper[step] = max(frames.upper[step], bound)
                elif stack.first[step + 2] == stack.first[step + 1]:
                    _record(frames, plan, step, top, gain, gain)
                else:
                    frames.gain[step] = gain
                    step += 1
                    frames.need[step] = bar - gain
                    frames.earned[step] = frames.earned_upper[step] = 0.0
                    phase = _ENTER

        if phase == _LEAVE:
            frames.earned[step] += frames.best[step]
            frames.earned_upper[step] += frames.upper[step]
            top = frames.plan_end[step]
            stack.done[step] += 1
            failed = frames.best[step] == -np.inf
            if failed:
                frames.earned_upper[step] += beliefs.later[position]
            if not failed and position + 1 < stack.first[step + 1]:
                phase = _ENTER
            elif step == 0:
                phase, top = _FINISHED, 0 if failed else top
            else:
                step -= 1
                value = frames.gain[step] + frames.earned[step + 1]
                upper = frames.gain[step] + frames.earned_upper[step + 1]
                _record(frames, plan, step, top, value, upper)
                phase = _TRY
    return phase, step, top, work


@helper
def _record(frames: _Frames, plan: Ints, step: int, top: int, value: float, upper: float) -> None:
    """Take note of the action just tried, and keep its plan if it is the best so far."""
    frames.upper[step] = max(frames.upper[step], upper)
    if value > frames.best[step]:
        frames.best[step] = value
        shift = frames.plan_end[step] - frames.plan_start[step]
        for at in range(frames.plan_end[step], top if shift else 0):
            plan[at - shift] = plan[at]
        frames.plan_end[step] = top - shift


@helper
def _affordable(
    dynamics: Dynamics,
    goal: _Goal,
    stack: Stack,
    beliefs: _Beliefs,
    belief: int,
    step: int,
    action: int,
) -> bool:
    for k in range(len(goal.room) if beliefs.mass[belief] > goal.free_mass else 0):
        if expected_payoff(dynamics, stack.beliefs, belief, step, action, 1 + k) > goal.room[k]:
            return False
    return True


@helper
def _expand(
    dynamics: Dynamics,
    stored: Stored,
    goal: _Goal,
    stack: Stack,
    belief: int,
    node: int,
    step: int,
    action: int,
) -> float:
    """Push the beliefs that follow `action`, and return the action's own weighted payoff."""
    rows = stack.beliefs
    stack.first[step + 2] = successors(
        dynamics, rows, belief, action, stack.scratch, rows, stack.seen, stack.first[step + 1], step
    )
    option = stored.option[node, action] if node >= 0 else -1
    stack.stored[step + 1] = stored.child_start[option] if option >= 0 else -1
    stack.done[step + 1] = 0
    gain = 0.0
    for entry in range(rows.start[belief], rows.start[belief + 1]):
        gain += rows.value[entry] * goal.gain[step, rows.column[entry], action]
    return gain


@helper
def _bound_siblings(
    dynamics: Dynamics, goal: _Goal, stack: Stack, beliefs: _Beliefs, step: int
) -> float:
    """Bound every action of the siblings at `step`, order them, and return their total bound."""
    rows, first, last = stack.beliefs, stack.first[step], stack.first[step + 1]
    stop = beliefs.bound.shape[1] - 1
    for belief in range(first, last):
        for action in range(stop):
            total = 0.0
            for entry in range(rows.start[belief], rows.start[belief + 1]):
                total += rows.value[entry] * goal.alpha[step, rows.column[entry], action]
            beliefs.bound[belief, action] = total
        beliefs.bound[belief, stop] = 0.0 if dynamics.may_stop else -np.inf
        for slot in range(stop + 1 if stack.stored[step] >= 0 else 0):
            if goal.banned[stack.stored[step] + belief - first, slot]:
                beliefs.bound[belief, slot] = -np.inf
        mass = 0.0
        for entry in range(rows.start[belief], rows.start[belief + 1]):
            mass += rows.value[entry]
        beliefs.mass[belief] = mass
        at = belief
        while at > first and beliefs.mass[beliefs.order[at - 1]] < mass:
            beliefs.order[at] = beliefs.order[at - 1]
            at -= 1
        beliefs.order[at] = belief
    total = 0.0
    for position in range(last - 1, first - 1, -1):
        beliefs.later[position] = total
        best = -np.inf
        for slot in range(stop + 1):
            best = max(best, beliefs.bound[beliefs.order[position], slot])
        total += best
    return total

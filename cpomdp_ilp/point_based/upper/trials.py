"""Trials that lower the upper bound where it is furthest above the lower one, as in HSVI.

A trial takes the action with the highest bound, and draws an observation by its share of the gap.
Part of that gap is lost in the edge itself, and the rest lies with the points that it leads to. So
the trial makes the belief a new point, or goes on at one of those. It backs up on its return.
"""

from typing import NamedTuple

from cpomdp_ilp._util.arrays import Floats, Floats2, Ints, Ints2
from cpomdp_ilp._util.jit import helper, kernel
from cpomdp_ilp.compile.belief_update import successors
from cpomdp_ilp.compile.dynamics import Dynamics, Rows
from cpomdp_ilp.point_based.blocks import Blocks
from cpomdp_ilp.point_based.lower.alpha_vectors import AlphaVectors, Lookup, best_node
from cpomdp_ilp.point_based.lower.backup import successor_work
from cpomdp_ilp.point_based.lower.candidates import Workspace
from cpomdp_ilp.point_based.upper.belief_points import (
    COUNT,
    EDGES,
    EXACT,
    FIRST,
    POINTS,
    ROOM,
    TERMS,
    Points,
    add_point,
    back_up_action,
    cycle_of,
    edge_bound,
    new_edge,
    sum_up,
)
from cpomdp_ilp.point_based.upper.interpolation import Simplex, interpolate
from cpomdp_ilp.point_based.vectors import draw, uniform

_WINDOW = 64  # a backup covers so many cycles to either side of its own
_STALE = 1.15  # edges are written again once the points have grown by this factor
_EAGERNESS = 3.0  # a point is made for sure if the edge loses 1 / this of the gap
_LONGEST_VISIT = 10_000_000  # With many actions, one visit could take the whole solve.
_FEW_OBSERVATIONS = 2  # With more, a point is too dear to make without a look at what it saves.
_WIDE = 1e200  # stands for a gap without end
STEP, FIRST_STEP, RETURNING, VISITS = range(4)


class Starts(NamedTuple):
    """Where trials may begin."""

    point: Ints
    step: Ints
    mass: Floats
    lower: Floats  # the lower bound there, for a mass of 1
    least_mass: float  # lighter entries of a belief are ignored for the lower bound

    def only(self, chosen: Ints) -> "Starts":
        point, step, mass, lower, least_mass = self
        return Starts(point[chosen], step[chosen], mass[chosen], lower[chosen], least_mass)


class Trial(NamedTuple):
    """The trial under way, and work space."""

    numbers: Ints  # STEP, FIRST_STEP, RETURNING and VISITS
    path: Ints
    least_gap: Floats  # A trial turns back at a gap under the first. The second is its eagerness.
    visited: Ints2  # a ring of points and their steps
    done: Ints  # [a]: whether the action has been backed up in this visit
    bonus: Floats  # [a]: on the way down, each Q counts as up to the least gap more
    gaps: Floats
    spare: Floats2
    random: Ints
    lp: Simplex
    space: Workspace
    eager_share: float  # of the trials. They make points without that look.
    wanders: bool  # whether there is such a bonus. It leads out of loops that hold the bound up.


@helper
def has_room(dynamics: Dynamics, points: Points) -> bool:
    """Whether one visit to a point is sure to fit."""
    count, num_actions, rows = points.filled, points.q.shape[1], points.beliefs
    return bool(
        count[POINTS] < min(len(points.q), len(rows.start) - 1)
        and rows.start[count[POINTS]] + len(dynamics.in_belief) <= len(rows.value)
        and count[EDGES] + num_actions * dynamics.num_observations + 2 <= len(points.edges)
        and count[TERMS] + 2 * (num_actions * dynamics.max_entries + len(dynamics.in_belief))
        < len(points.term)
    )


@kernel
def locate(
    dynamics: Dynamics, points: Points, beliefs: Rows, step: Ints, at: int, lp: Simplex, out: Ints
) -> tuple[int, int]:
    """Find or make the point of each belief from `at`, while there is room."""
    work = 0
    while at < len(out) and has_room(dynamics, points):
        edge = new_edge(points)
        work += interpolate(points, beliefs, at, step[at], edge, 1.0, lp)
        if points.edges[edge, ROOM] == EXACT:
            out[at] = points.term[points.edges[edge, FIRST]]
            points.filled[EDGES] -= 1
            points.filled[TERMS] -= 1
        else:
            out[at], done = add_point(points, beliefs, at, edge, step[at])
            work += done
        at += 1
    return at, work


@kernel
def run_trials(
    dynamics: Dynamics,
    blocks: Blocks,
    alphas: AlphaVectors,
    points: Points,
    starts: Starts,
    trial: Trial,
    budget: float,
) -> int:
    """Go on until the budget of work is spent or room is short. Returns the work done."""
    numbers, work = trial.numbers, 0
    while work < budget and has_room(dynamics, points):
        if numbers[STEP] < numbers[FIRST_STEP]:
            work += 100 + 10 * len(starts.point)
            if not _begin(points, starts, trial):
                return int(max(work, budget))
        depth = numbers[STEP]
        point, step = trial.path[depth], 0 if dynamics.is_stationary else depth
        action, done = _visit(dynamics, points, point, step, trial)
        work += done
        following = -1
        if not numbers[RETURNING]:
            ring = trial.visited[numbers[VISITS] % len(trial.visited)]
            ring[0], ring[1], numbers[VISITS] = point, depth, numbers[VISITS] + 1
            if action >= 0 and depth + 1 < len(trial.path):
                following, done = _descend(
                    dynamics, blocks, alphas, points, point, step, action, starts.least_mass, trial
                )
                work += done
        if following >= 0:
            trial.path[depth + 1] = following
        numbers[RETURNING] = following < 0
        numbers[STEP] += 1 if following >= 0 else -1
    return work


@kernel
def best_scores(
    blocks: Blocks, alphas: AlphaVectors, points: Points, starts: Starts, lookup: Lookup
) -> int:
    """Fill in `starts.lower`. Returns the work done."""
    work = 0
    for start, point in enumerate(starts.point):
        _, score, done = best_node(
            blocks, alphas, starts.step[start], points.beliefs, point, starts.least_mass, lookup
        )
        starts.lower[start], work = max(score, points.floor), work + done
    return work


@helper
def _begin(points: Points, starts: Starts, trial: Trial) -> bool:
    """Draw a start by its share of the gap. Says whether any gap is left."""
    gaps = trial.gaps[: len(starts.point)]
    for start, point in enumerate(starts.point):
        gap = _gap(points.v[point, cycle_of(points, starts.step[start])], starts.lower[start])
        gaps[start] = starts.mass[start] * gap
    start = draw(gaps, trial.random)
    if start < 0:
        return False
    trial.numbers[STEP] = trial.numbers[FIRST_STEP] = starts.step[start]
    trial.path[starts.step[start]], trial.numbers[RETURNING] = starts.point[start], False
    gap = gaps[start] / starts.mass[start]
    trial.least_gap[0] = gap * (0.02 + 0.6 * uniform(trial.random)) if gap < _WIDE / 2 else 0.0
    trial.least_gap[1] = uniform(trial.random) < trial.eager_share
    return True


@helper
def _mass(beliefs: Rows, belief: int) -> float:
    total = 0.0
    for entry in range(beliefs.start[belief], beliefs.start[belief + 1]):
        total += beliefs.value[entry]
    return total


@helper
def _gap(upper: float, lower: float) -> float:
    return min(upper - lower, _WIDE) if upper > lower else 0.0


@helper
def _visit(
    dynamics: Dynamics, points: Points, point: int, step: int, trial: Trial
) -> tuple[int, int]:
    """Back up the best actions until one stays the best. Returns it, or -1, and the work done."""
    cycle = cycle_of(points, step)
    lo = max(cycle - _WINDOW, cycle_of(points, points.earliest[point]))
    hi = cycle + min(_WINDOW, 1 + cycle_of(points, len(dynamics.reached) - 1 - step))
    space, work = trial.space, 200
    for action in range(len(trial.done)):
        trial.done[action], trial.bonus[action] = 0, 0.0
        if trial.wanders and not trial.numbers[RETURNING]:
            trial.bonus[action] = trial.least_gap[0] * uniform(trial.random)
    while True:
        action, best = -1, points.floor
        for other in range(len(trial.done)):
            if points.q[point, other, cycle] + trial.bonus[other] > best:
                action, best = other, points.q[point, other, cycle] + trial.bonus[other]
        if action < 0 or trial.done[action] or step + 1 == len(dynamics.reached):
            return action, work + sum_up(points, point, lo, hi)
        is_new = points.first_edge[point, action] < 0
        made = points.filled[POINTS] - len(points.gain)
        if is_new or (not trial.numbers[RETURNING] and made > _STALE * points.stamp[point, action]):
            count, done = _successors(dynamics, points, point, step, action, space)
            if is_new:
                points.first_edge[point, action] = points.filled[EDGES]
                points.num_edges[point, action] = count
            points.stamp[point, action], work = made, work + done
            for child in range(count):
                edge = new_edge(points) if is_new else points.first_edge[point, action] + child
                care = count * _mass(space.after, child)  # Light edges get less, and less often.
                if points.edges[edge, ROOM] != EXACT and (is_new or uniform(trial.random) < care):
                    work += interpolate(points, space.after, child, step + 1, edge, care, trial.lp)
        work += back_up_action(points, point, action, lo, hi, trial.spare)
        trial.done[action] = 1
        if work > _LONGEST_VISIT:
            return action, work + sum_up(points, point, lo, hi)


@helper
def _successors(
    dynamics: Dynamics, points: Points, point: int, step: int, action: int, space: Workspace
) -> tuple[int, int]:
    rows = points.beliefs
    count = successors(
        dynamics, rows, point, action, space.scratch, space.after, space.seen, 0, step
    )
    entries = rows.start[point + 1] - rows.start[point]
    return count, successor_work(dynamics, entries, space.after.start[count])


@helper
def _descend(
    dynamics: Dynamics,
    blocks: Blocks,
    alphas: AlphaVectors,
    points: Points,
    point: int,
    step: int,
    action: int,
    least: float,
    trial: Trial,
) -> tuple[int, int]:
    """The point at which the trial goes on, or -1, and the work done."""
    space, after, gaps, upper = trial.space, trial.space.after, trial.gaps, trial.spare[1, :1]
    count, work = _successors(dynamics, points, point, step, action, space)
    first, lowers, whole = points.first_edge[point, action], trial.spare[3], trial.spare[4]
    if dynamics.is_stationary and count:  # What is left of the run counts for that much less.
        left = 0.0
        for mass in after.value[: after.start[count]]:
            left += mass
        trial.least_gap[0] = min(trial.least_gap[0] / left, _WIDE)
    for child in range(count):
        work += edge_bound(points, first + child, step + 1, upper, trial.spare)
        _, lower, done = best_node(blocks, alphas, step + 1, after, child, least, space.lookup)
        lowers[child] = max(lower, points.floor)
        whole[child] = _gap(upper[0], lowers[child])
        gaps[child], work = whole[child] - trial.least_gap[0] * _mass(after, child), work + done
    child = draw(gaps[:count], trial.random)
    if child < 0:
        return -1, work
    edge = first + child
    is_eager = trial.least_gap[1] > 0 and count <= _FEW_OBSERVATIONS
    start, count = points.edges[edge, FIRST], points.edges[edge, COUNT] * (not is_eager)
    if points.edges[edge, ROOM] == EXACT:
        return points.term[start], work
    # What the edge loses is judged on the lower bound, which is near the true value function.
    lost = -lowers[child]
    for at in range(count):
        term, share = points.term[start + at], points.share[start + at]
        _, lower, done = best_node(
            blocks, alphas, step + 1, points.beliefs, term, 10 * least, space.lookup
        )
        gaps[at] = share * _gap(
            points.v[term, cycle_of(points, step + 1)], max(lower, points.floor)
        )
        lost, work = lost + share * max(lower, points.floor), work + done
    at = draw(gaps[:count], trial.random)
    if at >= 0 and _EAGERNESS * lost < uniform(trial.random) * whole[child] < _WIDE / 1e50:
        return points.term[start + at], work
    work += interpolate(points, after, child, step + 1, edge, 1.0, trial.lp)
    if points.edges[edge, ROOM] == EXACT:
        return points.term[points.edges[edge, FIRST]], work
    point, done = add_point(points, after, child, edge, step + 1)
    return point, work + done

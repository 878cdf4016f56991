"""The upper bound: belief points, joined into a model of their own.

Write a belief as a non-negative sum of others, b = Σ c_j b_j. A planner who is told j can only do
better, so Q(b, a) ≤ Σ c_j Q(b_j, a). Each belief that follows a point is written so, in an *edge*,
over the points and the *corners*, which are the single states. The c_j hold for every step and
every multiplier, so those only change the values, and a point's values are one vector over time.
With no points but the corners, this is the fast informed bound.

An edge holds only for the tables that it was written under. So where those change, a point belongs
to one *phase*, the step modulo their period, and has a value for each *cycle*, the step divided by
the period. Tables that never repeat have one cycle, and one table for all steps has one phase.
"""

from typing import Any, NamedTuple

import numpy as np

from cpomdp_ilp._util.arrays import Floats, Floats2, Floats3, Ints, Ints2, SmallInts, with_room
from cpomdp_ilp._util.jit import helper, kernel
from cpomdp_ilp.compile.dynamics import Dynamics, Rows
from cpomdp_ilp.point_based.vectors import add, assign, lower_to, raise_to

#: An edge with more terms × actions than this is summed over V, which is cheaper, and not Q.
_MOST_PRODUCTS = 1100
_WORK_PER_CALL = 20_000_000
POINTS, EDGES, TERMS = range(3)
FIRST, COUNT, ROOM = range(3)
#: In place of an edge's room: its belief is a point.
EXACT = -1


class Points(NamedTuple):
    """The corners come first, by phase. Values are those of `gain`. Arrays have room to spare."""

    beliefs: Rows  # normalised, heaviest entry first
    q: Floats3  # [point, a, cycle]
    v: Floats2  # [point, cycle]
    saving: Floats2  # [point, cycle]: how far v was below its corners' when it was last backed up
    earliest: Ints  # the first step of its phase at which all of its states can occur
    origin: Ints  # the edge that writes the point itself over earlier ones
    next_alike: Ints  # lists the points with one heaviest state, starting from its corner
    first_edge: Ints2  # [point, a], or -1 where the action has not been expanded
    num_edges: Ints2
    stamp: Ints2  # [point, a]: how many points there were when its edges were written
    edges: Ints2  # [edge]: its FIRST term, their COUNT, and the ROOM for them
    term: SmallInts
    share: Floats
    filled: Ints  # how many POINTS, EDGES and TERMS
    gain: Floats3  # [corner, a, cycle]: the weighted payoff, and -inf for what is barred
    floor: float  # the value of stopping
    period: int
    padding: int  # the steps of the last cycle that lie past the horizon
    is_stationary: bool = False  # with no horizon: its one cycle leads to itself

    @property
    def num_bytes(self) -> int:
        arrays = (*self.beliefs, *(part for part in self if isinstance(part, np.ndarray)))
        return sum(array.nbytes for array in arrays)


def corners(dynamics: Dynamics) -> Points:
    """Points with no values yet."""
    period, num_states, A = _period(dynamics.table_start[:-1]), *dynamics.payoff.shape[1:3]
    cycles, S = -(-dynamics.horizon // period), period * num_states
    phase, state = np.divmod(np.arange(S), num_states)
    earliest = np.searchsorted(dynamics.reached, state, "right")
    origin, next_alike = np.full((2, S), -1)
    first_edge, num_edges, stamp = np.full((3, S, A), -1)
    return Points(
        Rows(np.arange(S + 1), state, np.ones(S)),
        np.empty((S, A, cycles)),
        np.empty((S, cycles)),
        np.zeros((S, cycles)),
        earliest + (phase - earliest) % period,
        origin,
        next_alike,
        first_edge,
        num_edges,
        stamp,
        np.empty((0, 3), np.int64),
        np.empty(0, np.int32),
        np.empty(0),
        np.array([S, 0, 0]),
        np.empty((S, A, cycles)),
        0.0 if dynamics.may_stop else -np.inf,
        period,
        cycles * period - dynamics.horizon,
    )


def _period(tables: Ints) -> int:
    """The least shift that leaves them as they are, if they repeat. Otherwise the horizon."""
    shifts = range(1, (len(tables) + 3) // 2)
    return next((by for by in shifts if (tables[by:] == tables[:-by]).all()), len(tables) + 1)


def by_cycle(points: Points, values: Floats3) -> Floats3:
    """`[corner, a, cycle]` from `[t, s, a]`."""
    if points.padding:
        values = np.pad(values, [(0, points.padding), (0, 0), (0, 0)])
    return values.reshape(-1, *points.gain.shape[:2]).transpose(1, 2, 0)


@helper
def first_corner(points: Points, step: int) -> int:
    """Of the phase of `step`."""
    return (
        int(step % points.period * (len(points.gain) // points.period)) if points.period > 1 else 0
    )


@helper
def cycle_of(points: Points, step: int) -> int:
    if points.is_stationary:
        return 0
    return step // points.period if points.period > 1 else step


@helper
def horizon_of(points: Points) -> int:
    return int(points.v.shape[1] * points.period - points.padding)


def enlarged(points: Points, more: int, entries: int, edges: int, terms: int) -> Points:
    """The same points, with room for so many more of each thing."""
    count, num_edges, num_terms = points.filled.tolist()
    start, column, value = points.beliefs
    end = int(start[count])
    per_point = ["q", "v", "saving", "earliest", "origin", "next_alike"]
    per_point += ["first_edge", "num_edges", "stamp"]
    longer: dict[str, Any] = {
        name: with_room(getattr(points, name), count, count + more) for name in per_point
    }
    return points._replace(
        beliefs=Rows(
            with_room(start, count + 1, count + more + 1),
            with_room(column, end, end + entries),
            with_room(value, end, end + entries),
        ),
        edges=with_room(points.edges, num_edges, num_edges + edges),
        term=with_room(points.term, num_terms, num_terms + terms),
        share=with_room(points.share, num_terms, num_terms + terms),
        **longer,
    )


@helper
def edge_bound(points: Points, edge: int, step: int, out: Floats, spare: Floats2) -> int:
    """Write the edge's bound at `step`, and in later cycles, to `out`. Returns the work done."""
    first, count, size = points.edges[edge, FIRST], points.edges[edge, COUNT], len(out)
    num_actions, total, cycle = points.q.shape[1], spare[0, :size], cycle_of(points, step)
    if count == 1 or count * num_actions > _MOST_PRODUCTS:
        assign(out, 0.0)
        for at in range(first, first + count):
            add(out, points.share[at], points.v[points.term[at], cycle:])
        return int(count * (8 + size // 3))
    assign(out, points.floor)
    for action in range(num_actions):
        assign(total, 0.0)
        for at in range(first, first + count):
            add(total, points.share[at], points.q[points.term[at], action, cycle:])
        raise_to(out, total)
    return int(count * num_actions * (6 + size // 3))


@helper
def back_up_action(
    points: Points, point: int, action: int, lo: int, hi: int, spare: Floats2
) -> int:
    """Lower Q in the cycles from `lo` to `hi` to what the action's edges give."""
    step = lo * points.period + points.earliest[point] % points.period
    corner, steps_left = first_corner(points, step), horizon_of(points) - 1 - step
    rows, total, work = points.beliefs, spare[1, : hi - lo], 0
    assign(total, 0.0)
    for entry in range(rows.start[point], rows.start[point + 1]):
        add(total, rows.value[entry], points.gain[corner + rows.column[entry], action, lo:])
        work += 6 + len(total) // 3
    later = cycle_of(points, steps_left + points.period - 1) + points.is_stationary
    future, first = spare[2, : min(hi - lo, later)], points.first_edge[point, action]
    for edge in range(first, first + points.num_edges[point, action]):
        work += edge_bound(points, edge, step + 1, future, spare)
        add(total[: len(future)], 1.0, future)
    lower_to(points.q[point, action, lo:hi], total)
    return work


@helper
def sum_up(points: Points, point: int, lo: int, hi: int) -> int:
    """Bring V and the saving up to date with Q, in the cycles from `lo` to `hi`."""
    rows, v, saving = points.beliefs, points.v[point, lo:hi], points.saving[point, lo:hi]
    assign(v, points.floor)
    for action in range(points.q.shape[1]):
        raise_to(v, points.q[point, action, lo:])
    assign(saving, 0.0)
    corner = first_corner(points, points.earliest[point])
    for entry in range(rows.start[point], rows.start[point + 1]):
        add(saving, rows.value[entry], points.v[corner + rows.column[entry], lo:])
    for at in range(len(v)):
        saving[at] = min(saving[at] - v[at], 1e200) if saving[at] > v[at] else 0.0
    return int((rows.start[point + 1] - rows.start[point] + points.q.shape[1]) * (6 + len(v) // 3))


@kernel
def solve_steps(
    points: Points,
    by_phase: tuple[Ints, Ints],
    is_fresh: bool,
    step: int,
    place: int,
    now_later: Floats3,
    total: Floats,
) -> tuple[int, int, int]:
    """Back up every point at each step, last step first, for a while.

    With `is_fresh`, only the corners have values so far. `now_later[t % 2]` holds Q and then V of
    step t, closely packed. `by_phase` lists the points, and where each phase begins among them.
    Returns the step and the place in its phase to go on from, and the work done.
    """
    num_actions, work, (order, start) = points.q.shape[1], 0, by_phase
    while step >= 0 and work < _WORK_PER_CALL:
        now, later = now_later[step % 2], now_later[1 - step % 2]
        cycle = cycle_of(points, step)
        phase = step - cycle * points.period
        point = order[start[phase] + place]
        row = now[point, :num_actions]
        if points.earliest[point] <= step:
            assign(row, np.inf)
            if points.origin[point] >= 0:
                work += sum_terms(points, points.origin[point], now, row)
            best = points.floor
            for action in range(num_actions):
                bound = row[action]
                if not is_fresh or points.origin[point] < 0:
                    bound = min(bound, points.q[point, action, cycle])
                if points.first_edge[point, action] >= 0:
                    backed, done = action_bound(points, point, action, step, later, total)
                    bound, work = min(bound, backed), work + done
                row[action] = points.q[point, action, cycle] = bound
                best = max(best, bound)
            now[point, num_actions] = best
            work += 20 + 6 * num_actions
        elif is_fresh:
            for action in range(num_actions):
                points.q[point, action, cycle] = 0.0
        place += 1
        work += 1
        if start[phase] + place == start[phase + 1]:
            step, place = step - 1, 0
    return step, place, work


@kernel
def sum_up_all(points: Points) -> int:
    work = 0
    for point in range(points.filled[POINTS]):
        work += sum_up(points, point, 0, points.v.shape[1])
    return work


@helper
def action_bound(
    points: Points, point: int, action: int, step: int, later: Floats2, total: Floats
) -> tuple[float, int]:
    rows, num_actions, bound = points.beliefs, points.q.shape[1], 0.0
    corner, cycle = first_corner(points, step), cycle_of(points, step)
    for entry in range(rows.start[point], rows.start[point + 1]):
        bound += rows.value[entry] * points.gain[corner + rows.column[entry], action, cycle]
    work, first = 2 * (rows.start[point + 1] - rows.start[point]), points.first_edge[point, action]
    goes_on = points.is_stationary or step + 1 < horizon_of(points)
    for edge in range(first, first + points.num_edges[point, action] * goes_on):
        start, count = points.edges[edge, FIRST], points.edges[edge, COUNT]
        if count == 1 or count * num_actions > _MOST_PRODUCTS:
            for at in range(start, start + count):
                bound += points.share[at] * later[points.term[at], num_actions]
            work += 4 + count
        else:
            work += sum_terms(points, edge, later, total)
            best = points.floor
            for value in total:
                best = max(best, value)
            bound += best
    return bound, work


@helper
def sum_terms(points: Points, edge: int, values: Floats2, total: Floats) -> int:
    start, count = points.edges[edge, FIRST], points.edges[edge, COUNT]
    term, share, whole = points.term[start:], points.share[start:], len(total) // 4 * 4
    for action in range(0, whole, 4):
        w = x = y = z = 0.0
        for at in range(count):
            row, c = values[term[at], action:], share[at]
            w, x, y, z = w + c * row[0], x + c * row[1], y + c * row[2], z + c * row[3]
        total[action], total[action + 1], total[action + 2], total[action + 3] = w, x, y, z
    for action in range(whole, len(total)):
        w = 0.0
        for at in range(count):
            w += share[at] * values[term[at], action]
        total[action] = w
    return int(10 + count * (2 + len(total)) // 2)


@helper
def new_edge(points: Points) -> int:
    edge = points.filled[EDGES]
    points.filled[EDGES] += 1
    points.edges[edge, FIRST] = points.edges[edge, COUNT] = points.edges[edge, ROOM] = 0
    return int(edge)


@helper
def lead_to(points: Points, edge: int, point: int, mass: float) -> None:
    """Make `edge` exact, for good."""
    at = points.filled[TERMS]
    points.filled[TERMS] += 1
    points.edges[edge, FIRST], points.edges[edge, COUNT], points.edges[edge, ROOM] = at, 1, EXACT
    points.term[at], points.share[at] = point, mass


@helper
def add_point(points: Points, beliefs: Rows, belief: int, edge: int, step: int) -> tuple[int, int]:
    """Make a point of the belief that `edge` stands for, and the edge lead to it alone.

    Returns the point, and the work done.
    """
    rows, point, origin = points.beliefs, points.filled[POINTS], new_edge(points)
    points.filled[POINTS] += 1
    first = end = rows.start[point]
    mass, earliest, corner = 0.0, 0, first_corner(points, step)
    for entry in range(beliefs.start[belief], beliefs.start[belief + 1]):
        mass += beliefs.value[entry]
    for entry in range(beliefs.start[belief], beliefs.start[belief + 1]):
        rows.column[end], rows.value[end] = beliefs.column[entry], beliefs.value[entry] / mass
        earliest, end = max(earliest, points.earliest[corner + beliefs.column[entry]]), end + 1
    _heaviest_first(rows.column[first:end], rows.value[first:end])
    rows.start[point + 1], points.earliest[point], points.origin[point] = end, earliest, origin
    corner += rows.column[first]
    points.next_alike[point], points.next_alike[corner] = points.next_alike[corner], point

    start, count, cycles = points.edges[edge, FIRST], points.edges[edge, COUNT], points.v.shape[1]
    points.edges[origin, FIRST], points.edges[origin, COUNT] = start, count
    lead_to(points, edge, point, mass)
    for at in range(start, start + count):
        points.share[at] /= mass
    for action in range(points.q.shape[1]):
        points.first_edge[point, action] = -1
        assign(points.q[point, action], 0.0)
        for at in range(start, start + count):
            add(points.q[point, action], points.share[at], points.q[points.term[at], action])
    work = count * points.q.shape[1] * (6 + cycles // 3) + 20 * (end - first)
    return point, work + sum_up(points, point, 0, cycles)


@helper
def _heaviest_first(column: Ints, value: Floats) -> None:
    """Shell's sort."""
    gap = len(value)
    while gap > 1:
        gap = max(1, gap * 4 // 11)
        for i in range(gap, len(value)):
            state, mass, at = column[i], value[i], i
            while at >= gap and value[at - gap] < mass:
                column[at], value[at] = column[at - gap], value[at - gap]
                at -= gap
            column[at], value[at] = state, mass

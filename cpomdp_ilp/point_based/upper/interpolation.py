"""Writing a belief over the points so that its bound is low: a packing LP, as in GapMin.

    maximise Σ c_j saving_j   subject to   Σ c_j b_j ≤ b,   c ≥ 0

What is left of b goes to the corners. The best single point gives the sawtooth bound. The simplex
method then works on a shortlist of such points. It runs millions of times, inside a kernel, which
is why no library does it. No bound rests on its accuracy: the result is scaled until it fits.
"""

from typing import NamedTuple

import numpy as np

from cpomdp_ilp._util.arrays import Floats, Floats2, Ints
from cpomdp_ilp._util.jit import helper
from cpomdp_ilp.compile.dynamics import Rows
from cpomdp_ilp.point_based.upper.belief_points import (
    COUNT,
    FIRST,
    ROOM,
    TERMS,
    Points,
    cycle_of,
    first_corner,
    lead_to,
)
from cpomdp_ilp.point_based.vectors import add, argmax, assign

#: The relative error that an edge may have in any entry of its belief, however small the entry. The
#: dual bound is raised by this for each step. The other tolerances here only steer the simplex
#: method, on rows that are scaled to 1, and its result is then scaled until it fits.
ROUNDING = 3e-14
_SHORTLIST = 47


class Simplex(NamedTuple):
    """Work space. `inverse` is inf between calls."""

    inverse: Floats  # [s]: 1 / b(s)
    row_of: Ints  # [s]
    candidate: Ints
    gain: Floats
    amount: Floats
    tableau: Floats2  # a row for each state and one of costs; the last column is the right side
    basic: Ints  # a candidate's place, or -1 for a slack
    free: Ints
    covered: Floats


def simplex_for(most_entries: int, num_states: int) -> Simplex:
    candidate, free = np.empty((2, _SHORTLIST), np.int64)
    gain, amount = np.empty((2, _SHORTLIST))
    row_of, basic = np.empty((2, num_states), np.int64)
    tableau = np.empty((most_entries + 1, _SHORTLIST + 1))
    inverse, covered = np.full(num_states, np.inf), np.empty(num_states)
    return Simplex(inverse, row_of, candidate, gain, amount, tableau, basic, free, covered)


@helper
def interpolate(
    points: Points, beliefs: Rows, belief: int, step: int, edge: int, care: float, lp: Simplex
) -> int:
    """Rewrite `edge` for `step`. It may need new room, for two terms a state. Returns the work.

    With a `care` under 1, the simplex method is cut that much shorter.
    """
    states = beliefs.column[beliefs.start[belief] : beliefs.start[belief + 1]]
    masses = beliefs.value[beliefs.start[belief] : beliefs.start[belief + 1]]
    mass = 0.0
    for row in range(len(states)):
        mass += masses[row]
    for row, state in enumerate(states):
        lp.inverse[state], lp.row_of[state] = mass / masses[row], row
    same, count, work = _shortlist(points, states, step, edge, lp)
    if same >= 0:
        lead_to(points, edge, same, mass)
    else:
        work += _pack(points, states, step, count, care, lp)
        _write(points, states, masses, mass, count, edge, lp, first_corner(points, step))
    for state in states:
        lp.inverse[state] = np.inf
    return work + 100 + 10 * len(states)


@helper
def _shortlist(
    points: Points, states: Ints, step: int, edge: int, lp: Simplex
) -> tuple[int, int, int]:
    """List the edge's present points, then those that save most by themselves.

    Returns the point that is the belief itself or else -1, the length of the list, and the work.
    """
    corner, cycle = first_corner(points, step), cycle_of(points, step)
    if len(states) == 1:
        return corner + states[0], 0, 0
    rows, count, work = points.beliefs, 0, 0
    for point in points.term[points.edges[edge, FIRST] :][: points.edges[edge, COUNT]]:
        if point >= len(lp.inverse) * points.period and count < _SHORTLIST // 2:
            lp.candidate[count], lp.gain[count] = point, np.inf
            count += 1
    held, weakest, bar = count, count, 0.0
    room = min(_SHORTLIST, held + 8 + 3 * len(states))
    for state in states:
        point = points.next_alike[corner + state]
        while point >= 0:
            entry, end, saving = (
                rows.start[point],
                rows.start[point + 1],
                points.saving[point, cycle],
            )
            most = max(saving / bar if bar > 0 else 1e300 * (saving > 0), 1 + ROUNDING)
            worst = 0.0
            while entry < end and worst <= most:
                worst = max(worst, rows.value[entry] * lp.inverse[rows.column[entry]])
                entry += 1
            work += 12 + 2 * (entry - rows.start[point])
            if worst <= 1 + ROUNDING and _is_same(points, point, len(states), lp):
                return point, 0, work
            is_new = worst <= most and saving > bar * worst
            for other in lp.candidate[: held * is_new]:
                is_new = is_new and other != point
            if is_new:
                lp.candidate[weakest], lp.gain[weakest] = point, saving / worst
                weakest = count = min(count + 1, room)
                if count == room:
                    weakest = held
                    for place in range(held, room):
                        if lp.gain[place] < lp.gain[weakest]:
                            weakest = place
                    bar, work = lp.gain[weakest], work + room
            point = points.next_alike[point]
    return -1, count, work


@helper
def _is_same(points: Points, point: int, size: int, lp: Simplex) -> bool:
    rows = points.beliefs
    same = rows.start[point + 1] - rows.start[point] == size
    for entry in range(rows.start[point], rows.start[point + 1]):
        same = same and rows.value[entry] * lp.inverse[rows.column[entry]] >= 1 - ROUNDING
    return bool(same)


@helper
def _pack(points: Points, states: Ints, step: int, count: int, care: float, lp: Simplex) -> int:
    """Solve for `lp.amount`, with each row scaled to a right side of 1. Returns the work done."""
    if count == 0:
        return 0
    rows, size, tableau, work = points.beliefs, len(states), lp.tableau, 0
    for row in range(size + 1):
        assign(tableau[row, :count], 0.0)
        tableau[row, count] = row < size
    costs, largest = tableau[size, : count + 1], 0.0
    corner, cycle = first_corner(points, step), cycle_of(points, step)
    for place, point in enumerate(lp.candidate[:count]):
        entries, worst, corners = range(rows.start[point], rows.start[point + 1]), 0.0, 0.0
        for entry in entries:
            worst = max(worst, rows.value[entry] * lp.inverse[rows.column[entry]])
            corners += rows.value[entry] * points.v[corner + rows.column[entry], cycle]
        lp.free[place], lp.gain[place], lp.amount[place] = place, 1 / worst, 0.0
        if corners > points.v[point, cycle] and worst < np.inf:
            for entry in entries:
                state = rows.column[entry]
                tableau[lp.row_of[state], place] = rows.value[entry] * lp.inverse[state] / worst
            costs[place] = min(corners - points.v[point, cycle], 1e200) / worst
        largest, work = max(largest, costs[place]), work + 5 * len(entries)
    for row in range(size):
        lp.basic[row] = -1
    for _ in range(3 + int(2 * min(size, count) * min(care, 1.0))):
        column, leaving, ratio = argmax(costs[:count]), -1, np.inf
        if costs[column] <= 1e-9 * largest:
            break
        for row in range(size):
            if tableau[row, column] > 1e-9 and tableau[row, count] < ratio * tableau[row, column]:
                leaving, ratio = row, tableau[row, count] / tableau[row, column]
        if leaving < 0:
            break
        _pivot(tableau, size + 1, count + 1, leaving, column)
        lp.basic[leaving], lp.free[column] = lp.free[column], lp.basic[leaving]
        work += 50 + size * (6 + count // 6)
    for row, place in enumerate(lp.basic[:size]):
        if place >= 0 and tableau[row, count] > 1e-12:
            lp.amount[place] = min(tableau[row, count], 1.0) * lp.gain[place]
    return work


@helper
def _pivot(tableau: Floats2, height: int, width: int, leaving: int, column: int) -> None:
    pivot, scale = tableau[leaving, :width], 1 / tableau[leaving, column]
    pivot[column] = 1.0
    for at in range(width):
        pivot[at] *= scale
    for row in range(height):
        factor = tableau[row, column]
        if row != leaving and factor != 0:
            tableau[row, column] = 0.0
            add(tableau[row, :width], -factor, pivot)


@helper
def _write(
    points: Points,
    states: Ints,
    masses: Floats,
    mass: float,
    count: int,
    edge: int,
    lp: Simplex,
    corner: int,
) -> None:
    """Store the amounts, scaled down to fit the belief, and what they leave to each corner."""
    rows, covered, needed, scale = points.beliefs, lp.covered[: len(states)], 0, 1.0
    assign(covered, 0.0)
    for place, point in enumerate(lp.candidate[:count]):
        amount = lp.amount[place]
        needed += amount > 0
        for entry in range(rows.start[point], rows.start[point + 1] * (amount > 0)):
            state = rows.column[entry]
            covered[lp.row_of[state]] += amount * rows.value[entry] * lp.inverse[state]
    for share in covered:
        scale = max(scale, share)
    for row in range(len(covered)):
        covered[row] /= scale
        needed += covered[row] < 1 - ROUNDING
    if needed > points.edges[edge, ROOM]:
        points.edges[edge, FIRST], points.edges[edge, ROOM] = points.filled[TERMS], needed
        points.filled[TERMS] += needed
    at = first = points.edges[edge, FIRST]
    for place, point in enumerate(lp.candidate[:count]):
        if mass * lp.amount[place] / scale > 0:
            points.term[at], points.share[at] = point, mass * lp.amount[place] / scale
            at += 1
    for row, state in enumerate(states):
        if covered[row] < 1 - ROUNDING and masses[row] * (1 - covered[row]) > 0:
            points.term[at], points.share[at] = corner + state, masses[row] * (1 - covered[row])
            at += 1
    points.edges[edge, COUNT] = at - first

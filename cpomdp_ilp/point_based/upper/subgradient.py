"""What the upper bound's own best policy uses, by simulation. It says how to move the multipliers.

That policy acts on the belief points, and is told which of an edge's points it has come to.
"""

import numpy as np

from cpomdp_ilp._util.arrays import Floats, Ints
from cpomdp_ilp._util.jit import helper, kernel
from cpomdp_ilp.compile.belief_update import expected_payoff, first_row
from cpomdp_ilp.compile.dynamics import Dynamics
from cpomdp_ilp.point_based.upper.belief_points import (
    COUNT,
    FIRST,
    Points,
    cycle_of,
    first_corner,
)
from cpomdp_ilp.point_based.upper.trials import Starts
from cpomdp_ilp.point_based.vectors import draw, uniform

_LEAST_WEIGHT = 0.01


@kernel
def simulate_usage(
    dynamics: Dynamics,
    points: Points,
    starts: Starts,
    depth: int,
    budget: float,
    random: Ints,
    usage: Floats,
) -> tuple[int, int]:
    """Add the usages of runs from the `starts`, for a mass of 1. Returns the runs and the work."""
    runs, work, (start, column, chance) = 0, 0, dynamics.transitions
    while work < budget:
        root, runs, work = draw(starts.mass, random), runs + 1, work + 50 + 2 * len(starts.mass)
        point, step, weight = starts.point[root], starts.step[root], 1.0
        action = _best_action(points, point, -1, step)
        for _ in range(depth - step):
            if action < 0 or weight < _LEAST_WEIGHT:
                break
            while points.first_edge[point, action] < 0 <= points.origin[point]:
                point = _drawn_term(points, points.origin[point], 1, random)[1]
            for k in range(len(usage)):
                usage[k] += weight * expected_payoff(
                    dynamics, points.beliefs, point, step, action, 1 + k
                )
            later, edge = (
                0 if dynamics.is_stationary else step + 1,
                points.first_edge[point, action],
            )
            if later == len(dynamics.reached):
                break
            if edge >= 0:
                edge, point, mass = _drawn_term(
                    points, edge, points.num_edges[point, action], random
                )
            else:
                row = first_row(dynamics, step, action)
                row += points.beliefs.column[point] * dynamics.allowed.shape[1]
                arc, mass = start[row] + draw(chance[start[row] : start[row + 1]], random), 0.0
                for own in chance[start[row] : start[row + 1]]:
                    mass += own
                point = first_corner(points, later) + column[arc] if mass > 0 else 0
            action = _best_action(points, point, edge, later) if mass > 0 else -1
            step, weight = later, weight * mass
            work += 150 + 10 * points.q.shape[1] * (points.edges[edge, COUNT] if edge >= 0 else 1)
    return runs, work


@helper
def _drawn_term(points: Points, first: int, count: int, random: Ints) -> tuple[int, int, float]:
    """From `count` edges, by its share. Returns its edge, its point, and the sum of all shares."""
    chosen, point, total = -1, 0, 0.0
    for edge in range(first, first + count):
        mass = 0.0
        for share in points.share[points.edges[edge, FIRST] :][: points.edges[edge, COUNT]]:
            mass += share
        total += mass
        chosen = edge if uniform(random) * total < mass else chosen
    if chosen >= 0:
        at = points.edges[chosen, FIRST]
        point = points.term[at + draw(points.share[at:][: points.edges[chosen, COUNT]], random)]
    return chosen, point, total


@helper
def _best_action(points: Points, point: int, edge: int, step: int) -> int:
    """For the `edge`, or else for the `point`. It is -1 for stopping."""
    best, highest, cycle = -1, points.floor, cycle_of(points, step)
    for action in range(points.q.shape[1]):
        total = points.q[point, action, cycle] if edge < 0 else 0.0
        for at in range(points.edges[edge, COUNT] if edge >= 0 else 0):
            term = points.edges[edge, FIRST] + at
            total += points.share[term] * points.q[points.term[term], action, cycle]
        if total > highest and total > -np.inf:
            best, highest = action, total
    return best

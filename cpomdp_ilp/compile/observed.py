"""Value iteration on the fully observed model. It guides the search, and gives the QMDP bound."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cpomdp_ilp._util.arrays import Floats, Floats2
from cpomdp_ilp._util.jit import kernel
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp.compile.dynamics import Dynamics

_WORK_PER_CALL = 20_000_000


class Objective(NamedTuple):
    weights: Floats  # -inf bars any use of a constraint
    factor: float = 1.0  # a further discount
    step_cost: float = 0.0


def observed_work(dynamics: Dynamics) -> float:
    """Of one step."""
    arcs = len(dynamics.transitions.column) * dynamics.num_states / len(dynamics.allowed)
    return 20_000 + 1.3 * arcs + 2.0 * dynamics.payoff[0].size + 3 * dynamics.payoff[0, ..., 0].size


def backwards(dynamics: Dynamics, weights: Floats, limits: Limits) -> Iterator[Floats2]:
    """Q `[s, a]` at each step, the last first. Each overwrites the one before."""
    q, values = np.empty(dynamics.payoff.shape[1:3]), np.zeros(dynamics.num_states)
    for step in reversed(range(dynamics.horizon)):
        back_up(dynamics, Objective(weights), step, values.copy(), values, q, limits)
        yield q


def back_up(
    dynamics: Dynamics,
    objective: Objective,
    step: int,
    later: Floats,
    values: Floats,
    q: Floats2,
    limits: Limits,
) -> None:
    """If `later` is `values`, this is a Gauss–Seidel sweep."""
    state = dynamics.num_states - 1
    while state >= 0:
        limits.check_time()
        state = _back_up(dynamics, objective, step, later, values, q, state)


@kernel
def _back_up(
    dynamics: Dynamics,
    objective: Objective,
    step: int,
    later: Floats,
    values: Floats,
    q: Floats2,
    state: int,
) -> int:
    (start, column, chance), (weights, factor, step_cost) = dynamics.transitions, objective
    payoff, discount = dynamics.payoff[dynamics.stage[step]], dynamics.discount[step]
    A, first, work = q.shape[1], dynamics.table_start[step], 0
    while state >= 0 and work < _WORK_PER_CALL:
        best, row = 0.0 if dynamics.may_stop else -np.inf, (first + state) * A
        for action in range(A):
            total = -np.inf
            if dynamics.allowed[first + state, action]:
                arc, end = np.uint64(start[row + action]), np.uint64(start[row + action + 1])
                total, odd = 0.0, 0.0  # Two sums, so that neither waits for the other.
                while arc < end:
                    term = chance[arc] * later[np.uint64(column[arc])]
                    total, odd = odd, total + (term if chance[arc] > 0 else 0.0)
                    arc += np.uint64(1)
                total = factor * (total + odd) - step_cost
                for k in range(len(weights)):
                    amount = discount[k] * payoff[state, action, k]
                    total += weights[k] * amount if amount != 0 else 0.0
            q[state, action], best = total, max(best, total)
        values[state], state, work = best, state - 1, work + 8 * A + start[row + A] - start[row]
    return state

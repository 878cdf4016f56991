"""The small LP over the plans found so far, which proposes the next multipliers.

    maximise Σ μ_j value_j   subject to   Σ μ_j excess_jk ≤ 0 for each k,   Σ μ_j = 1,   μ ≥ 0

With one constraint, solving it is the secant step. It runs thousands of times in a search,
inside a kernel, which is why no library solves it. No bound rests on its accuracy: any
non-negative multipliers give a valid one.
"""

import numpy as np

from cpomdp_ilp._util.arrays import Floats, Floats2, Ints
from cpomdp_ilp._util.jit import helper

# Relative to columns that are scaled to 1. No tolerance in this file affects what is proved.
_PIVOT = 1e-13
_MOST_WORK = 200_000_000  # No limit can cut a solve short, so a huge one stops early.


@helper
def solve_master(
    plans: Floats2, count: int, table: Floats2, basis: Ints, mix: Floats, duals: Floats
) -> bool:
    """Solve for `plans[:count]`, each a value and its excesses, by the two-phase simplex method.

    Writes μ to `mix` and the multipliers to `duals`, and says whether any mixture fits. If none
    does, both belong to the mixture whose worst excess is least.
    """
    K = len(duals)
    # Columns: right-hand side, worst excess, K slacks, plans. Rows: K, Σμ = 1, two objectives.
    first, width = K + 2, K + 2 + count
    for row in range(K + 3):
        for column in range(width):
            table[row, column] = 0.0
    for k in range(K):
        table[k, 1], table[k, 2 + k], basis[k] = -1.0, 1.0, 2 + k
    table[K, 0] = table[K + 1, 1] = 1.0
    start, spread = 0, 0.0
    for j in range(count):
        if _worst(plans, j) < _worst(plans, start):
            start = j
    for j in range(count):
        size = max(1.0, _worst(plans, j))
        for k in range(K):
            table[k, first + j] = plans[j, 1 + k] / size
        table[K, first + j] = 1 / size
        table[K + 2, first + j] = (plans[start, 0] - plans[j, 0]) / size
        spread = max(spread, abs(table[K + 2, first + j]))
    _pivot(table, basis, width, K, first + start)

    fits = True
    if _worst(plans, start) > 0:
        row = 0
        for k in range(K):
            if table[k, 0] < table[row, 0]:
                row = k
        _pivot(table, basis, width, row, 1)
        _optimise(table, basis, width, K + 1, 1e-15)
        for row in range(K + 1):
            if basis[row] == 1:
                fits = table[row, 0] <= 0
                if fits:
                    largest = 2
                    for column in range(2, width):
                        if abs(table[row, column]) > abs(table[row, largest]):
                            largest = column
                    _pivot(table, basis, width, row, largest)
    if fits:
        _optimise(table, basis, width, K + 2, 1e-15 * spread)

    for k in range(K):
        duals[k] = max(table[K + 2 if fits else K + 1, 2 + k], 0.0)
    for j in range(count):
        mix[j] = 0.0
    for row in range(K + 1):
        if basis[row] >= first:
            j = basis[row] - first
            mix[j] = max(table[row, 0] / max(1.0, _worst(plans, j)), 1e-300)
    return fits


@helper
def _worst(plans: Floats2, j: int) -> float:
    worst = -np.inf
    for column in range(1, plans.shape[1]):
        worst = max(worst, plans[j, column])
    return worst


@helper
def _optimise(table: Floats2, basis: Ints, width: int, objective: int, tolerance: float) -> None:
    for _ in range(min(20 * width, 2 + _MOST_WORK // (len(basis) * width))):
        column = 2
        for other in range(3, width):
            if table[objective, other] < table[objective, column]:
                column = other
        if table[objective, column] >= -tolerance:
            return
        leaving, ratio = -1, np.inf
        for row in range(len(basis)):
            if table[row, column] > _PIVOT:
                step = max(table[row, 0], 0.0) / table[row, column]
                if step < ratio or (step == ratio and basis[row] == 1):
                    leaving, ratio = row, step
        if leaving < 0:
            return
        _pivot(table, basis, width, leaving, column)


@helper
def _pivot(table: Floats2, basis: Ints, width: int, row: int, column: int) -> None:
    basis[row] = column
    divisor = table[row, column]
    for at in range(width):
        table[row, at] /= divisor
    for other in range(len(basis) + 2):
        factor = table[other, column]
        if other != row and factor != 0:
            for at in range(width):
                table[other, at] -= factor * table[row, at]

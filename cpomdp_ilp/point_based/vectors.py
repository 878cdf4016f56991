"""The inner loops, written so that they compile to vector instructions."""

import numpy as np

from cpomdp_ilp._util.arrays import Floats, Ints
from cpomdp_ilp._util.jit import helper, vectorised
from cpomdp_ilp.point_based.simd import LANES, sum_8_columns, sum_32_columns


@vectorised
def assign(out: Floats, value: float) -> None:
    for i in range(len(out)):
        out[i] = value


@vectorised
def add(out: Floats, factor: float, x: Floats) -> None:
    for i in range(len(out)):
        out[i] += factor * x[i]


@vectorised
def lower_to(out: Floats, x: Floats) -> None:
    for i in range(len(out)):
        out[i] = min(out[i], x[i])


@vectorised
def raise_to(out: Floats, x: Floats) -> None:
    for i in range(len(out)):
        out[i] = max(out[i], x[i])


@helper
def combine(out: Floats, table: Floats, first: Ints, factors: Floats) -> None:
    """Sum the rows of `table` that begin at `first`, times `factors`.

    It may read up to `LANES` numbers past the end of a row, and write as many past `out`.
    """
    done = 0
    while len(out) - done > 3 * LANES:
        sum_32_columns(out[done:], table[done:], first, factors)
        done += 4 * LANES
    while done < len(out):
        sum_8_columns(out[done:], table[done:], first, factors)
        done += LANES


@vectorised
def gathered_dot(factors: Floats, table: Floats, at: Ints) -> float:
    total = 0.0
    for i in range(len(at)):
        total += factors[i] * table[np.uint64(at[i])]
    return total


@vectorised
def argmax(x: Floats) -> int:
    w = y = z = best = -np.inf
    whole = len(x) // 4 * 4
    for i in range(0, whole, 4):
        at = np.uint64(i)
        w, y = max(w, x[at]), max(y, x[at + np.uint64(1)])
        z, best = max(z, x[at + np.uint64(2)]), max(best, x[at + np.uint64(3)])
    best = max(max(w, y), max(z, best))
    for value in x[whole:]:
        best = max(best, value)
    for i in range(len(x)):
        if x[i] == best:
            return i
    return 0


@helper
def uniform(state: Ints) -> float:
    """The next number in [0, 1) of Knuth's MMIX generator, whose state is `state[0]`."""
    state[0] = state[0] * 6364136223846793005 + 1442695040888963407
    return float((state[0] >> 11) & (2**53 - 1)) / 2.0**53


@helper
def draw(weights: Floats, state: Ints) -> int:
    """An index drawn in proportion to `weights`, or -1 if none is positive."""
    total, at = 0.0, -1
    for weight in weights:
        total += max(weight, 0.0)
    total *= uniform(state)
    for i in range(len(weights)):
        if weights[i] > 0:
            at, total = i, total - weights[i]
            if total < 0:
                break
    return at

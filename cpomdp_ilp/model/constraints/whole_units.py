"""A run's costs as whole numbers, so that a total does not depend on the order of its terms.

A run keeps its budget if its total is at most budget × (1 + 1e-12). That allowance is what lets ten
costs of 0.1 fit a budget of 1. Counting in whole units moves a total by less than a fifth of it:
each cost either moves by a share of itself, which does not add up over the steps, or by half of
2⁻⁵⁶ budgets, which adds up to 7e-14 budgets over the longest horizon.
"""

import math
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from cpomdp_ilp.errors import CpomdpError
from cpomdp_ilp.inputs.tables import Table

Counts = NDArray[np.int64]

_ALLOWANCE = 8e-13  # of the budget. With the two errors above, it stays under 1e-12.
_WHOLE = 1e-13  # A cost within this share of a whole number of units is that number.
_FINEST_BITS = 57
_MOST_PARTS, _MOST_DENOMINATOR, _MOST_TRIES = 10**10, 10**6, 40
_MOST_MULTIPLES = 1e12


def in_whole_units(table: Table, budget: float, horizon: int) -> tuple[Counts, int]:
    """The costs `[t, s, a]`, and the most that a run may spend, in one unit."""
    is_affordable = table <= budget * (1 + _ALLOWANCE)
    costs = np.where(is_affordable, table, 0.0)
    if math.fsum(np.broadcast_to(costs.max(axis=(1, 2)), horizon) / (budget or 1.0)) <= 1:
        return (~is_affordable).astype(np.int64), 0  # Only a single cost can break the budget.
    largest = float(costs.max())
    parts = _common_denominator(np.unique(costs[costs > 0]), largest)
    units, limit = costs / largest * parts, budget / largest * parts * (1 + _ALLOWANCE)
    is_whole = _is_whole(units)
    finer = 1.0 if is_whole.all() else 2.0 ** (_FINEST_BITS - math.frexp(limit)[1])
    counts = np.where(
        is_whole,
        np.round(units).astype(np.int64) * int(finer),
        np.round(units * finer).astype(np.int64),
    )
    most = int(limit * finer)
    return np.where(is_affordable, counts, most + 1), most


def in_multiples(table: Table, budget: float, resolution: float) -> tuple[Counts, Counts, int]:
    """The costs rounded up to multiples of `resolution`, the same rounded down, and the limit.

    A plan that keeps the limit under the first keeps the budget. One that keeps the budget keeps
    the limit under the second.
    """
    with np.errstate(over="ignore"):
        limit = np.floor(budget / resolution * (1 + _ALLOWANCE))
        if limit > _MOST_MULTIPLES:
            raise CpomdpError(
                "the resolution is too fine for this budget; leave it out, or raise it"
            )
        units = np.minimum(table / resolution, limit + 1)
    units = np.where(_is_whole(units), np.round(units), units)
    above = np.maximum(np.ceil(units), table > 0)
    below = np.where(table > budget * (1 + _ALLOWANCE), above, np.floor(units))
    return above.astype(np.int64), below.astype(np.int64), int(limit)


def as_in_checkpoints(
    table: Table, budget: float, resolution: float | None, horizon: int
) -> tuple[Counts, int]:
    """The units by which stored checkpoints know a run budget. They serve nothing else."""
    with np.errstate(over="ignore"):
        if resolution is not None:
            limit = np.floor(budget / resolution * (1 + 1e-12))
            units = np.maximum(np.ceil(table / resolution * (1 - 1e-12)), table > 0)
        elif budget < 1e-300:
            limit, units = 0.0, 1.0 * (table > budget / horizon)
        else:
            decade, scale = 10.0 ** math.floor(math.log10(budget)), 1e7 * math.lcm(*range(1, 17))
            limit = np.round(budget / decade * scale * (1 + 1e-12))
            units = np.round(table / decade * scale)
    cost = np.minimum(units, limit + 1).astype(np.int64)
    if np.broadcast_to(cost.max(axis=(1, 2)), horizon).sum() <= limit:
        return 0 * cost[:1], int(limit)
    return cost[:1] if (cost == cost[0]).all() else cost, int(limit)


def _common_denominator(costs: Table, largest: float) -> int:
    """A number of parts of the largest cost, of which many of the costs are whole numbers.

    Totals that are equal on paper then stay equal, which keeps them few. No answer depends on it.
    """
    decimal = largest * 10.0 ** min(9 - math.floor(math.log10(largest)), 300)
    if decimal >= 1 and _is_whole(costs / largest * round(decimal)).all():
        return round(decimal)
    parts, shares = 1, costs / largest
    for _ in range(_MOST_TRIES):
        shares = shares[~_is_whole(shares * parts)]
        if len(shares) == 0:
            break
        denominator = Fraction(shares[-1]).limit_denominator(_MOST_DENOMINATOR).denominator
        finer = math.lcm(parts, denominator)
        if finer <= _MOST_PARTS and _is_whole(shares[-1:] * finer).all():
            parts = finer
        shares = shares[:-1]
    return parts


def _is_whole(units: Table) -> NDArray[np.bool_]:
    return np.abs(units - np.round(units)) <= _WHOLE * units

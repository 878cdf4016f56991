"""The value of an RDDL expression in many rows at once: a few outcomes, each with its chance.

Each draw occurs once in a ground expression, so the parts of an expression are independent. A
chance of NaN marks what is undefined, such as a draw whose parameter is invalid. That matters only
if its branch is taken.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from itertools import product
from typing import Any

import numpy as np

from cpomdp_ilp.errors import TooLargeError

#: Pairs of a value and a chance, each a number or an array with one for each row.
Outcomes = list[tuple[Any, Any]]
_MOST_OUTCOMES = 10_000
# Both are absolute, on the probabilities of one draw. These are then clipped or scaled to a true
# distribution, so that no mass is lost or gained over a horizon.
_ROUNDING = 1e-9
_SUM_TOLERANCE = 1.001e-5  # as in pyRDDLGym's simulator


def certain(value: Any) -> Outcomes:
    return [(value, 1.0)]


def is_certain(outcomes: Outcomes) -> bool:
    return len(outcomes) == 1 and isinstance(outcomes[0][1], float) and outcomes[0][1] == 1


def applied(function: Callable[..., Any], parts: Sequence[Outcomes]) -> Outcomes:
    if all(map(is_certain, parts)):
        return certain(function(*(part[0][0] for part in parts)))
    if np.prod([*map(len, parts)], dtype=float) > _MOST_OUTCOMES:
        raise TooLargeError(f"an expression has over {_MOST_OUTCOMES:,} outcomes; simplify it")
    return _merged(
        [
            (function(*(value for value, _ in each)), reduce(np.multiply, (p for _, p in each)))
            for each in product(*parts)
        ]
    )


def short_circuited(
    function: Callable[..., Any], deciding: tuple[Any, Any], x: Outcomes, y: Outcomes
) -> Outcomes:
    """Where one operand is sure to have its `deciding` value, the other may be undefined."""

    def excused(own: Outcomes, other: Outcomes, value: Any) -> Outcomes:
        if is_certain(own) or not any(np.isnan(p).any() for _, p in own):
            return own
        is_decided = sum(p * (v != value) for v, p in other) == 0
        return [(v, np.where(is_decided, float(at == 0), p)) for at, (v, p) in enumerate(own)]

    return applied(function, (excused(x, y, deciding[1]), excused(y, x, deciding[0])))


def defined(outcomes: Outcomes) -> Outcomes:
    """Mark the values that are NaN as undefined, so that no comparison hides them."""
    if not any(np.isnan(value).any() for value, _ in outcomes):
        return outcomes
    return [
        (np.where(np.isnan(v), 0.0, v), np.where(np.isnan(v) & (p != 0), np.nan, p))
        for v, p in outcomes
    ]


def chosen(condition: Outcomes, then: Outcomes, otherwise: Outcomes) -> Outcomes:
    if all(map(is_certain, (condition, then, otherwise))):
        return certain(np.where(condition[0][0], then[0][0], otherwise[0][0]))
    return picked([(np.asarray(v, bool), p) for v, p in condition], {True: then, False: otherwise})


def picked(picker: Outcomes, branches: dict[Any, Outcomes]) -> Outcomes:
    """The branch whose key is the picker's value."""
    if all(map(is_certain, (picker, *branches.values()))):
        first, *_ = values = [branch[0][0] for branch in branches.values()]
        return certain(np.select([np.equal(picker[0][0], key) for key in branches], values, first))
    outcomes = []
    for key, branch in branches.items():
        share = sum(p * (value == key) for value, p in picker)
        outcomes += [(value, np.where(share == 0, 0.0, share * p)) for value, p in branch]
    return _merged(outcomes)


def bernoulli(chance: Outcomes) -> Outcomes:
    outcomes = []
    for p, weight in chance:
        p = np.where((p >= -_ROUNDING) & (p <= 1 + _ROUNDING), np.clip(1.0 * p, 0, 1), np.nan)
        outcomes += [
            (v, np.where(weight == 0, 0.0, weight * q)) for v, q in ((False, 1 - p), (True, p))
        ]
    return _merged(outcomes)


def discrete(values: Sequence[Any], weights: Sequence[Any], must_sum_to_one: bool) -> Outcomes:
    total = sum(1.0 * weight for weight in weights)
    is_valid = np.abs(total - 1) <= _SUM_TOLERANCE if must_sum_to_one else total > 0
    is_valid = reduce(np.logical_and, (weight >= -_ROUNDING for weight in weights), is_valid)
    total = np.where(is_valid, total, np.nan)
    return [(v, np.maximum(1.0 * w, 0) / total) for v, w in zip(values, weights, strict=True)]


def expectation(outcomes: Outcomes) -> Any:
    if is_certain(outcomes):
        return 1.0 * outcomes[0][0]
    return sum(np.where(p == 0, 0.0, p * (1.0 * value)) for value, p in outcomes)


def _merged(outcomes: Outcomes) -> Outcomes:
    """One outcome for each value, unless that makes more of them."""
    values = np.unique(np.concatenate([np.unique(value) for value, _ in outcomes]))
    if len(values) > len(outcomes) or np.isnan(1.0 * values).any():
        return outcomes
    return [(own, sum(np.where(v == own, p, 0.0) for v, p in outcomes)) for own in values]

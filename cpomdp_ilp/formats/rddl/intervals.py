"""Interval arithmetic on a ground expression, while some of its fluents have no value yet."""

from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import numpy as np

from cpomdp_ilp.formats.rddl.distributions import expectation
from cpomdp_ilp.formats.rddl.expressions import Lookup, Term

#: The least and the greatest value in each row, with true as 1. NaN stands for no bound.
Interval = tuple[Any, Any]


def interval(term: Term, lookup: Lookup, free: Mapping[str, Interval]) -> Interval:
    """Bounds on a term that is not random, for any values of the `free` fluents in their ranges."""
    if not any(name in free for name in term.reads):
        value = expectation(term.outcomes(lookup))
        return value, value
    if not term.parts:
        return free[next(iter(term.reads))]
    if term.operator not in _RULES:
        return np.nan, np.nan
    rule, parts = _RULES[term.operator], [interval(part, lookup, free) for part in term.parts]
    return reduce(rule, parts) if term.operator in _CHAINED else rule(*parts)


def _each(function: Callable[[Any, Any], Any]) -> Callable[[Interval, Interval], Interval]:
    """For a function that rises in both arguments. Rounding keeps that order."""
    return lambda x, y: (function(x[0], y[0]), function(x[1], y[1]))


def _hull(*values: Any) -> Interval:
    return reduce(np.minimum, values), reduce(np.maximum, values)


def _not(x: Interval) -> Interval:
    return 1 - x[1], 1 - x[0]


def _less(x: Interval, y: Interval) -> Interval:
    return 1.0 * (x[1] < y[0]), 1.0 - (x[0] >= y[1])


def _at_most(x: Interval, y: Interval) -> Interval:
    return 1.0 * (x[1] <= y[0]), 1.0 - (x[0] > y[1])


def _equal(x: Interval, y: Interval) -> Interval:
    return _and(_at_most(x, y), _at_most(y, x))


def _and(x: Interval, y: Interval) -> Interval:
    return np.minimum(x[0], y[0]), np.fmin(x[1], y[1])


def _or(x: Interval, y: Interval) -> Interval:
    return _not(_and(_not(x), _not(y)))


def _quotient(x: Interval, y: Interval) -> Interval:
    divisors = [np.where(y[0] * y[1] > 0, own, np.nan) for own in y]
    return _hull(*(a / b for a in x for b in divisors))


def _if(test: Interval, then: Interval, otherwise: Interval) -> Interval:
    low, high = (
        np.where(test[0] == 1, a, np.where(test[1] == 0, b, either))
        for a, b, either in zip(then, otherwise, _hull(*then, *otherwise), strict=True)
    )
    return low, high


_CHAINED = ("+", "*", "^", "&", "|", "min", "max")
_RULES: dict[str, Callable[..., Interval]] = {
    "+": _each(np.add),
    "min": _each(np.minimum),
    "max": _each(np.maximum),
    "-": lambda x, y=None: (-x[1], -x[0]) if y is None else (x[0] - y[1], x[1] - y[0]),
    "*": lambda x, y: _hull(*(a * b for a in x for b in y)),
    "/": _quotient,
    "<": _less,
    ">": lambda x, y: _less(y, x),
    "<=": _at_most,
    ">=": lambda x, y: _at_most(y, x),
    "==": _equal,
    "<=>": _equal,
    "~=": lambda x, y: _not(_equal(x, y)),
    "~": _not,
    "^": _and,
    "&": _and,
    "|": _or,
    "=>": lambda x, y: _or(_not(x), y),
    "if": _if,
}

"""Checks on scalar arguments."""

import math
from collections.abc import Collection, Iterable
from numbers import Integral, Real

import numpy as np

from cpomdp_ilp.errors import CpomdpError, unknown


def number(name: str, value: object, low: float = -math.inf, high: float = math.inf) -> float:
    """`value` as a finite float from `low` to `high`."""
    if isinstance(value, Real) and not isinstance(value, bool):
        try:
            converted = float(value)
        except OverflowError:
            converted = math.inf
        if math.isfinite(converted) and low <= converted <= high:
            return converted
    span = f" from {low:g} to {high:g}" if high < math.inf else f" of at least {low:g}"
    raise CpomdpError(
        f"{name} must be a finite number{span if low > -math.inf else ''}, not {value!r}"
    )


def fraction(name: str, value: object) -> float:
    """`value` as a float strictly between 0 and 1."""
    converted = number(name, value)
    if not 0 < converted < 1:
        raise CpomdpError(f"{name} must lie strictly between 0 and 1, not {value!r}")
    return converted


def whole(name: str, value: object, low: int, high: int = 2**31 - 1) -> int:
    """`value` as an int from `low` to `high`."""
    if isinstance(value, Integral) and not isinstance(value, bool) and low <= int(value) <= high:
        return int(value)
    raise CpomdpError(f"{name} must be a whole number from {low} to {high:,}, not {value!r}")


def flag(name: str, value: object) -> bool:
    """`value` as a bool. A string such as "false" is refused, since it would count as true."""
    if isinstance(value, Integral | np.bool_) and value in (0, 1):
        return bool(value)
    raise CpomdpError(f"{name} must be True or False, not {value!r}")


def instance(name: str, value: object, kind: type) -> None:
    """Refuse a `value` that is no `kind`."""
    if not isinstance(value, kind):
        raise CpomdpError(f"{name} must be a {kind.__name__}, not a {type(value).__name__}")


def known_names(kind: str, given: Iterable[str], known: Collection[str]) -> None:
    """Refuse any of the `given` names that is not `known`."""
    for name in given:
        if name not in known:
            raise CpomdpError(unknown(kind, name, known))

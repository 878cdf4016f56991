"""The numbers of a plan's chain: exact fractions, but for late rewards under a discount."""

import math
from collections.abc import Sequence
from decimal import MIN_EMIN, Context, Decimal
from fractions import Fraction

# A power of the discount is exact up to this many digits. Otherwise each step would add digits,
# and the file would grow with the square of the horizon.
_EXACT_DIGITS = 100
# A later reward is rounded once, relative to itself, and not from the step before. So a sum is off
# by 1e-29 of the sum of its terms' sizes at most, at any horizon.
_DIGITS = 30
# One below this is written as 0. That is absolute, but 10,000 of them are below every float too.
_NEGLIGIBLE = Decimal("1e-400")
_WORKING = Context(prec=_DIGITS + 20, Emin=MIN_EMIN, traps=[])


def exact(number: float) -> Fraction:
    """The fraction that was most likely meant: a third for 0.333..., and a tenth for 0.1.

    It rounds to `number`, so it is within a relative 2 ** -53 of it, whatever the other entries.
    """
    simple = Fraction(number).limit_denominator(10**6)
    return simple if float(simple) == number else Fraction(repr(number))


def distribution(chances: Sequence[float]) -> list[Fraction]:
    """The largest takes up the rounding, so that they sum to exactly 1 and a tiny one is kept."""
    fractions = [*map(exact, chances)]
    fractions[fractions.index(max(fractions))] += 1 - sum(fractions)
    return fractions


def as_text(number: Fraction) -> str:
    """Through `Decimal`, as Python refuses to print an `int` of over 4,300 digits."""
    top, bottom = Decimal(number.numerator), Decimal(number.denominator)
    return f"{top}" if bottom == 1 else f"{top}/{bottom}"


def discounted(reward: Fraction, discount: Fraction, step: int) -> str:
    """The text of `reward * discount ** step`."""
    if step * math.log10(discount.denominator) <= _EXACT_DIGITS:
        return as_text(reward * discount**step)
    product = _WORKING.multiply(_decimal(reward), _WORKING.power(_decimal(discount), step))
    return f"{product:.{_DIGITS - 1}e}" if product.copy_abs() >= _NEGLIGIBLE else "0"


def _decimal(number: Fraction) -> Decimal:
    return _WORKING.divide(number.numerator, number.denominator)

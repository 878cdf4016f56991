"""The small languages of option values: lists, and lists of name=value."""

import json
import math
import re
from contextlib import suppress
from typing import Any

from typer import BadParameter

from cpomdp_ilp.errors import CpomdpError
from cpomdp_ilp.formats.text import as_number


def items(text: str) -> list[str]:
    found = [item.strip() for item in text.split(",") if item.strip()]
    if not found:
        raise CpomdpError(f"{text!r} is an empty list; give values separated by commas")
    return found


def selections(text: str) -> list[str]:
    """Like `items`, but a comma in brackets or quotes, as in min(x,y)>2, ends no item."""
    found: list[str] = []
    for item in items(text):
        if found and (found[-1].count("(") > found[-1].count(")") or found[-1].count('"') % 2):
            found[-1] += f",{item}"
        else:
            found.append(item)
    return found


def pairs(texts: list[str]) -> dict[str, Any]:
    """Each of `texts` is name=value. A value is a number, true, false or a list where it can be."""
    found = {}
    for text in texts:
        parts = text.partition("=") if re.match(r"[^=]*=\s*\[", text) else text.rpartition("=")
        name, equals, value = (part.strip() for part in parts)
        if not (name and equals) or name in found:
            raise CpomdpError(f"cannot read {text!r}; write name=value, with each name once")
        found[name] = _value(value)
    return found


def numbers(option: str, text: str) -> list[float]:
    found = [_number(item) for item in items(text)]
    if None in found:
        raise CpomdpError(f"{option} takes numbers separated by commas, not {text!r}")
    return [number for number in found if number is not None]


def number_pairs(text: str) -> dict[str, Any]:
    """A list of name=number, where a number may be a fraction such as 1/3."""
    found = pairs(items(text))
    for name, value in found.items():
        if isinstance(value, str):
            found[name] = _number(value)
            if found[name] is None:
                raise CpomdpError(
                    f"in {text!r}, {value!r} is no number; give real numbers, such as 0.25 or 1/4"
                )
    return found


def steps(text: str) -> Any:
    """A horizon."""
    with suppress(ValueError):
        return math.inf if text.lower() in ("inf", "infinity") else int(text)
    raise BadParameter(f"give a whole number of steps, or inf, and not {text!r}")


def _number(text: str) -> float | None:
    above, slash, below = text.partition("/")
    numerator, denominator = as_number(above.strip()), as_number(below.strip()) if slash else 1.0
    return numerator / denominator if numerator is not None and denominator else None


def _value(text: str) -> Any:
    if text.lower() in ("true", "false"):
        return json.loads(text.lower())
    if text.startswith("["):
        with suppress(ValueError):
            return json.loads(text)
    number = as_number(text)
    if number is None:
        return text
    return int(text) if text.lstrip("+-").isdigit() and len(text) < 20 else number

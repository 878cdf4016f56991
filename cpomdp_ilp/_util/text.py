"""Users' names and our numbers as harmless text."""

import math


def printable(name: object) -> str:
    """`name` on one line, with control characters spelt out."""
    text = str(name)
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def finite(value: float | None) -> float | None:
    """`value`, or None where JSON has no way to write it."""
    return float(value) if value is not None and math.isfinite(value) else None

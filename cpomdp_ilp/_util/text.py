"""Showing users' text as text: on a terminal, in HTML and in a spreadsheet."""

import csv
import html
import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import IO

from cpomdp_ilp.errors import CpomdpError


def printable(name: object) -> str:
    """`name` on one line, with control characters spelt out."""
    text = str(name)
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def history_in_words(observations: Iterable[object], most: int = 8) -> str:
    """With the middle left out of a long one."""
    seen = [*map(printable, observations)]
    if len(seen) > most:
        seen[most - 2 : -1] = [f"({len(seen) - most + 1} more)"]
    return ", ".join(seen)


def finite(value: float | None) -> float | None:
    """`value`, or None where JSON has no way to write it."""
    return float(value) if value is not None and math.isfinite(value) else None


def tagged(tag: str, texts: Iterable[str], style: str = "") -> str:
    """Each of `texts`, escaped, in an HTML element."""
    attribute = f' style="{style}"' if style else ""
    return "".join(f"<{tag}{attribute}>{html.escape(text)}</{tag}>" for text in texts)


def block(*parts: str) -> str:
    """HTML that a notebook's typesetter of mathematics leaves alone."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def write_csv(stream: IO[str], rows: Iterable[Iterable[object]]) -> None:
    """Write `rows`. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    csv.writer(stream, lineterminator="\n").writerows(map(_inert, row) for row in rows)


def _inert(cell: object) -> object:
    if not isinstance(cell, str):
        return cell
    text = printable(cell)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


@contextmanager
def prefixed(place: str) -> Iterator[None]:
    """Put `place` before the message of any of our errors."""
    try:
        yield
    except CpomdpError as error:
        raise type(error)(f"{place}: {error}") from None

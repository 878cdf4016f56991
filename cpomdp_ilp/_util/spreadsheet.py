"""Writing CSV that a spreadsheet shows as it is."""

import csv
from collections.abc import Iterable
from typing import IO

from cpomdp_ilp._util.text import printable


def write_csv(stream: IO[str], rows: Iterable[Iterable[object]]) -> None:
    """Write `rows`. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    csv.writer(stream, lineterminator="\n").writerows(map(_inert, row) for row in rows)


def _inert(cell: object) -> object:
    if not isinstance(cell, str):
        return cell
    text = printable(cell)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text

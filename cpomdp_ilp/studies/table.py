"""Rows that show in a terminal or a notebook, and go to CSV, JSON and pandas."""

import io
import json
from collections.abc import Iterator, Sequence
from typing import Any, Generic, TypeVar

from cpomdp_ilp._util.files import PathLike, replacing
from cpomdp_ilp._util.text import block, printable, tagged, write_csv
from cpomdp_ilp.errors import missing_extra

T = TypeVar("T")
# Hyphens under the header, which any encoding can print.
_RULE = "    \n    \n -- \n" + "    \n" * 5


class Table(Generic[T]):
    """`rows` in the order in which they were asked for. `is_complete` is False after Ctrl-C."""

    _FORMAT: str

    def __init__(self, rows: Sequence[T], is_complete: bool = True) -> None:
        self.rows = tuple(rows)
        self.is_complete = is_complete

    def __len__(self) -> int:
        return len(self.rows)

    def __iter__(self) -> Iterator[T]:
        return iter(self.rows)

    def __getitem__(self, index: int) -> T:
        return self.rows[index]

    def to_dict(self) -> dict[str, Any]:
        """Describe the table as data.

        Returns:
            The rows and any warnings, ready for JSON.
        """
        header = {"format": self._FORMAT, "version": 1, "complete": self.is_complete}
        return header | {"alarms": self._alarms(), "rows": self._records()}

    def to_json(self, path: PathLike) -> None:
        """Write `to_dict` as JSON.

        Args:
            path: The file.

        Raises:
            CpomdpError: If the file cannot be written. An older file then stays as it was.
        """
        with replacing(path) as stream:
            stream.write(json.dumps(self.to_dict(), indent=1, allow_nan=False) + "\n")

    def to_csv(self, path: PathLike) -> None:
        """Write the rows as CSV, with a column for each usage.

        Args:
            path: The file.

        Raises:
            CpomdpError: If the file cannot be written. An older file then stays as it was.
        """
        records = self._flat_records()
        header = list(dict.fromkeys(name for record in records for name in record))
        with replacing(path) as stream:
            write_csv(stream, [header, *([row.get(name) for name in header] for row in records)])

    def to_dataframe(self) -> Any:
        """Convert the rows for pandas.

        Returns:
            A `DataFrame` with the columns of `to_csv`.

        Raises:
            CpomdpError: If pandas is not installed.
        """
        try:
            import pandas
        except ImportError:
            raise missing_extra("a DataFrame", "plot") from None
        return pandas.DataFrame(self._flat_records())

    def __str__(self) -> str:
        from rich import box, console, table, text

        header, cells = self._cells()
        grid = table.Table(*header, box=box.Box(_RULE), show_edge=False, pad_edge=False, padding=0)
        for row in cells:
            grid.add_row(*map(text.Text, row))
        screen = io.StringIO()
        console.Console(file=screen, width=10_000, force_terminal=False, force_jupyter=False).print(
            grid
        )
        lines = [line.rstrip() for line in screen.getvalue().splitlines()]
        return "\n".join([*lines, *map(printable, self._footnotes() + self._alarms())])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        header, cells = self._cells()
        body = "".join(f"<tr>{tagged('td', row)}</tr>" for row in cells)
        alarms = tagged("p", self._alarms(), "color:#c00;font-weight:bold")
        grid = f"<table><tr>{tagged('th', header)}</tr>{body}</table>"
        notes = tagged("p", self._footnotes())
        return block(alarms, grid, notes)

    def _records(self) -> list[dict[str, Any]]:
        raise NotImplementedError

    def _shown(self) -> list[dict[str, object]]:
        raise NotImplementedError

    def _footnotes(self) -> list[str]:
        return [] if self.is_complete else ["Interrupted: some rows are missing."]

    def _alarms(self) -> list[str]:
        return []

    def _flat_records(self) -> list[dict[str, Any]]:
        """The records with a column for each constraint's usage, and without traces."""
        flat = []
        for record in self._records():
            usage = {f"usage_{k}": used for k, used in enumerate(record["usage"] or ())}
            flat.append({k: v for k, v in record.items() if k not in ("usage", "trace")} | usage)
        return flat

    def _cells(self) -> tuple[list[str], list[list[str]]]:
        shown = self._shown()
        return [*shown[0]] if shown else [], [[*map(_text, row.values())] for row in shown]


def _text(cell: object) -> str:
    if isinstance(cell, tuple):
        return " ".join(f"{number:.4g}" for number in cell)
    if isinstance(cell, float):
        return f"{cell:.7g}"
    return "-" if cell is None else printable(cell)

"""Penalties from a file: a CSV table with a row for each state, or a second model's rewards."""

import csv
import io
import re
from collections.abc import Iterator
from difflib import get_close_matches

import numpy as np

from cpomdp_ilp._util import checks
from cpomdp_ilp._util.files import PathLike
from cpomdp_ilp.errors import CpomdpError
from cpomdp_ilp.formats.models import is_model_text, parse_model
from cpomdp_ilp.formats.text import LineError, as_number, reading
from cpomdp_ilp.inputs.names import Names
from cpomdp_ilp.inputs.split_states import original
from cpomdp_ilp.inputs.tables import LARGEST_NUMBER, Averaged, Table
from cpomdp_ilp.model.coverage import is_reward_averaged
from cpomdp_ilp.model.internals import tables_of
from cpomdp_ilp.model.pomdp import POMDP

_DELIMITERS = ",;\t|"
_GROUPED = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")
Row = tuple[int, list[str]]
_Layout = tuple[str, Row, list[Row]]


def read_penalty(path: PathLike, model: POMDP) -> Table:
    """The penalties `[s, a]` that a CSV file, or another model's rewards, give for `model`.

    Args:
        path: A CSV file has a row for each state, and a column for each action or one for all.
        model: Whose states and actions the file names.

    Returns:
        A table for a `PenaltyConstraint` or a `RunBudget`.

    Raises:
        CpomdpError: If a row, a column or a cell is missing, or a number is negative or unclear.
    """
    checks.instance("model", model, POMDP)
    states, actions = original(tables_of(model).states), tables_of(model).actions
    with reading(path) as text:
        if not is_model_text(text):
            return _from_table(text, states, actions)
        other = parse_model(text, str(path), normalise=model.normalise)
        theirs = tables_of(other)
        table = other.reward[
            np.ix_(_matched(states, theirs.states), _matched(actions, theirs.actions))
        ]
        if table.min() < 0:
            raise CpomdpError("a reward here is negative; as penalties they must be at least 0")
        return table.view(Averaged) if is_reward_averaged(other) else table


def _matched(ours: Names, theirs: Names) -> list[int]:
    if len(ours) != len(theirs):
        raise CpomdpError(f"it has {len(theirs)} {ours.kind}s, and the model has {len(ours)}")
    if isinstance(ours.labels, range) or isinstance(theirs.labels, range):
        return list(range(len(ours)))
    return [theirs.index(label) for label in ours.labels]


def _from_table(text: str, states: Names, actions: Names) -> Table:
    layout = _layout(text, states, actions)
    named = [cell for cell in layout[1][1] if _find(actions, cell) is not None] if layout else []
    # A number that happens to be an action's index does not make a header.
    by_state = len(named) < len(actions) and all(map(str.isdigit, named))
    layout = _layout_by_state(text, states, actions) if by_state else layout
    if not layout:
        cause = "no row names the model's actions" if text.strip() else "the file is empty"
        wanted = ",".join(["state", *map(str, actions.labels[:6])])
        raise CpomdpError(
            f"{cause}; start with a header such as {wanted}, or for penalties by state alone, "
            "give a column of states and then only one column of numbers"
        )
    delimiter, (line, header), rows = layout
    width = max([len(header), *(len(row) for _, row in rows)])
    rows = [(number, row + [""] * (width - len(row))) for number, row in rows]
    if by_state:
        label, columns = header.index("state"), [header.index("penalty")]
    else:
        label, columns = _columns(header, rows, states, actions)
    _check_columns(header, rows, label, columns)
    columns = [j for j in columns if header[j]]
    taken = list(range(len(actions)))
    if not by_state:
        taken = [_look_up(actions, header[j], line) for j in columns]
        _check_once(actions, taken, [line] * len(taken), "column")
    mark = _decimal_mark([(number, row[j]) for number, row in rows for j in columns], delimiter)
    table, found = np.zeros((len(states), len(actions))), []
    for number, row in rows:
        found.append(_look_up(states, row[label], number))
        cells = [_penalty(row[j], mark, number) for j in columns]
        table[found[-1], taken] = cells
    _check_once(states, found, [number for number, _ in rows], "row")
    return table


def _check_columns(header: list[str], rows: list[Row], label: int, columns: list[int]) -> None:
    """Refuse an empty column where one is needed, and cells that stand under no name."""
    filled = [any(cells) for cells in zip(*(row for _, row in rows), strict=True)]
    last = max((j for j, is_filled in enumerate(filled) if is_filled), default=-1)
    for j in (j for j in (label, *columns) if rows and not filled[j]):
        if j == label or header[j]:
            cure = "name a state in each row" if j == label else "fill it, with 0 where it is free"
            if any(filled[k] for k in range(last + 1) if k >= len(header) or not header[k]):
                cure = "the cells after it seem shifted, so delete it from the rows"
            raise CpomdpError(f"column {j + 1}, {header[j]!r}, is empty; {cure}")
    for number, row in rows:
        for j in (j for j in columns if row[j] and not header[j] and any(header[j:])):
            raise LineError(number, f"column {j + 1} has no name in the header; name its action")
        if any(row[len(header) :]) or any(row[j] for j in columns if not header[j]):
            raise LineError(
                number,
                "this row is longer than the header; name each column, and quote any decimal comma",
            )


def _columns(
    header: list[str], rows: list[Row], states: Names, actions: Names
) -> tuple[int, list[int]]:
    """The column of the states, and those that must hold penalties.

    Remarks, and a row number before the states, are passed over. Other numbers never are.
    """
    others = [j for j, name in enumerate(header) if _find(actions, name) is None] or [0]
    first = rows[0][1] if rows else header
    listing = [j for j in others if _find(states, first[j]) is not None]
    label = next(iter([j for j in listing if not first[j].isdigit()] + listing + others))

    def counts(j: int) -> bool:
        return j not in others or (j > label and any(_is_numeric(row[j]) for _, row in rows))

    return label, [j for j in range(len(header)) if j != label and counts(j)]


def _is_numeric(cell: str) -> bool:
    return as_number(cell.replace(",", ".")) is not None


def _readings(text: str) -> Iterator[tuple[str, list[Row]]]:
    """Each delimiter, with the rows that it gives, but for empty ones and comments."""
    for delimiter in _DELIMITERS:
        reader = csv.reader(
            io.StringIO(text), delimiter=delimiter, skipinitialspace=delimiter != "\t"
        )
        try:
            rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error as error:
            raise LineError(
                reader.line_num, f"this is no CSV ({error}); check the quotes"
            ) from None
        yield delimiter, [(at, row) for at, row in rows if any(row) and not row[0].startswith("#")]


def _layout(text: str, states: Names, actions: Names) -> _Layout | None:
    """The delimiter, the header (the row that names the actions), and the rows below it."""
    best: tuple[int, str, int, list[Row]] = (0, ",", 0, [])
    for delimiter, rows in _readings(text):
        for at, (_, row) in enumerate(rows[:20]):
            if _find(states, row[0]) is not None and row[1:] and _is_numeric(row[1]):
                break  # A state's row: the table has begun.
            score = len({_find(actions, cell) for cell in row} - {None})
            if score > best[0]:
                best = score, delimiter, at, rows
    score, delimiter, at, rows = best
    if score == 0:
        return None
    for number, row in rows[:at]:
        if sum(map(_is_numeric, row[1:])) >= len(actions):
            raise LineError(number, "this row of numbers stands above the header; move it below")
    return delimiter, rows[at], rows[at + 1 :]


def _layout_by_state(text: str, states: Names, actions: Names) -> _Layout | None:
    """`_layout` for a table with one column of numbers, whose header may be left out."""
    spelt = [str(label) for label in actions.labels]
    for delimiter, rows in _readings(text):
        found = [
            (not cell.isdigit(), j)
            for _, row in rows[:20]
            for j, cell in enumerate(row[:-1])
            if _find(states, cell) is not None
        ]
        if not found:
            continue
        label = min(j for is_name, j in found if is_name == max(found)[0])
        at = next(
            at
            for at, (_, row) in enumerate(rows)
            if row[label + 1 :]
            and (_find(states, row[label]) is not None or any(map(_is_numeric, row[label + 1 :])))
        )
        above = rows[at - 1][1] if at else []
        header = ["remark"] * max(len(above), len(rows[at][1]))
        numeric = {
            j
            for _, row in rows[at:]
            for j, cell in enumerate(row[: len(header)])
            if j > label and _is_numeric(cell)
        }
        # Several columns of numbers, or a misspelt action, were meant to go by action.
        if len(numeric) == 1 and not any(
            get_close_matches(name, spelt, 1, 0.75) for name in above[min(numeric) :][:1]
        ):
            header[label], header[min(numeric)] = "state", "penalty"
            return delimiter, (rows[at][0], header), rows[at:]
    return None


def _find(names: Names, cell: str) -> int | None:
    """A spreadsheet's leading apostrophe, and a change of case that fits one name, are let pass."""
    for spelling in (cell, cell.removeprefix("'")):
        if (found := names.find(spelling)) is not None:
            return found
    return names.find_in_any_case(cell)


def _look_up(names: Names, cell: str, line: int) -> int:
    if not cell and names.find(cell) is None:
        raise LineError(line, f"the cell for the {names.kind} is empty; name one")
    try:
        return found if (found := _find(names, cell)) is not None else names.index(cell)
    except CpomdpError as error:
        raise LineError(line, str(error)) from None


def _check_once(names: Names, found: list[int], lines: list[int], place: str) -> None:
    seen: set[int] = set()
    for index, line in zip(found, lines, strict=True):
        if index in seen:
            raise LineError(line, f"the {names.kind} {names.labels[index]!r} has a second {place}")
        seen.add(index)
    if len(seen) < len(names):
        missing = next(label for index, label in enumerate(names.labels) if index not in seen)
        raise CpomdpError(
            f"the {names.kind} {missing!r} has no {place}; add one, with 0 if it is free"
        )


def _decimal_mark(cells: list[tuple[int, str]], delimiter: str) -> str:
    """Point or comma. 1,500 proves neither, and is refused unless another number does."""
    plain = [cell for _, cell in cells if not _GROUPED.fullmatch(cell)]
    proved = [mark for mark in ".," if any(mark in cell for cell in plain)]
    if proved:
        return proved[0]
    for line, cell in cells:
        if "," in cell or ("." in cell and delimiter == ";"):
            raise LineError(
                line,
                f"{cell} may be a decimal or a thousand; write {cell}0 or {cell[:-4]}{cell[-3:]}",
            )
    return "."


def _penalty(cell: str, mark: str, line: int) -> float:
    if not cell:
        raise LineError(line, "'' is no penalty; fill the empty cell, with 0 if it is free")
    foreign = "," if mark == "." else "."
    value = None if foreign in cell else as_number(cell.replace(mark, "."))
    if value is None or not 0 <= value <= LARGEST_NUMBER:
        raise LineError(
            line,
            f"{cell[:40]!r} is no penalty; write a number of at least 0, such as 0{mark}5, "
            "with one kind of decimal mark in the file and no unit or grouping",
        )
    return value

"""Writing a programme as .lp or .mps, in the dialects that all common readers take.

Names are x0, x1, ... and r0, r1, ..., since readers disagree on any other. Numbers have every
digit. A constant is a variable fixed to 1, and MPS always minimises.
"""

from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path

import numpy as np

from cpomdp_ilp._util.files import PathLike
from cpomdp_ilp._util.text import printable
from cpomdp_ilp.ilp.program import Program

_TERMS_PER_LINE = 6
_COMMENT_WIDTH = 200


def lp_lines(program: Program, maximise: bool, comments: Iterable[str]) -> Iterator[str]:
    """CPLEX LP format. With `maximise`, the objective is minus the programme's cost."""
    yield from _commented("\\", comments)
    yield "Maximize\n" if maximise else "Minimize\n"
    # Every variable is named here, zeros too, since readers number them by first appearance.
    objective = 0.0 - program.cost if maximise else program.cost
    yield from _sum(" obj:", range(program.num_variables), objective.tolist(), "")
    yield "Subject To\n"
    start = program.matrix.indptr.tolist()
    for row, (sense, side) in enumerate(
        zip(_senses(program), program.right_side.tolist(), strict=True)
    ):
        entries = slice(start[row], start[row + 1])
        columns = program.matrix.indices[entries].tolist() or [0]
        values = program.matrix.data[entries].tolist() or [0.0]
        relation = {"L": "<=", "G": ">=", "E": "="}[sense]
        yield from _sum(f" r{row}:", columns, values, f" {relation} {side!r}")
    binary = (program.lower == 0) & (program.upper == 1)
    general = np.flatnonzero(~binary).tolist()
    if general:
        yield "Bounds\n"
        for j in general:
            low, high = program.lower[j], program.upper[j]
            yield f" x{j} = {low:.0f}\n" if low == high else f" {low:.0f} <= x{j} <= {high:.0f}\n"
    for section, members in (("Binary", np.flatnonzero(binary).tolist()), ("General", general)):
        if members:
            yield f"{section}\n"
            yield from (f" x{j}\n" for j in members)
    yield "End\n"


def mps_lines(program: Program, maximise: bool, comments: Iterable[str]) -> Iterator[str]:
    """Free MPS format. With `maximise`, a comment says that the objective was negated."""
    if maximise:
        yield "* objective negated: the original problem is a maximisation\n"
    yield from _commented("*", comments)
    yield "NAME model FREE\nROWS\n N  obj\n"
    yield from (f" {sense}  r{row}\n" for row, sense in enumerate(_senses(program)))
    yield "COLUMNS\n    MARKER    'MARKER'                 'INTORG'\n"
    matrix = program.matrix.tocsc()
    entries = zip(matrix.indices.tolist(), matrix.data.tolist(), strict=True)
    sizes = np.diff(matrix.indptr).tolist()
    for j, (cost, size) in enumerate(zip(program.cost.tolist(), sizes, strict=True)):
        head = f"    x{j:<8} "
        rest = "".join(f"{head}r{row:<8} {value!r}\n" for row, value in islice(entries, size))
        yield f"{head}obj       {cost!r}\n{rest}"
    yield "    MARKER    'MARKER'                 'INTEND'\nRHS\n"
    for row, side in enumerate(program.right_side.tolist()):
        if side != 0:
            yield f"    RHS       r{row:<8} {side!r}\n"
    yield "BOUNDS\n"
    for j, (low, high) in enumerate(
        zip(program.lower.tolist(), program.upper.tolist(), strict=True)
    ):
        if low == high:
            yield f" FX BND       x{j:<8} {low:.0f}\n"
        elif high == 1:
            yield f" BV BND       x{j}\n"
        else:
            yield f" UP BND       x{j:<8} {high:.0f}\n"
    yield "ENDATA\n"


def _senses(program: Program) -> list[str]:
    inequality = np.where(np.isfinite(program.row_upper), "L", "G")
    return np.where(program.row_lower == program.row_upper, "E", inequality).tolist()


def _sum(head: str, columns: Iterable[int], values: list[float], tail: str) -> Iterator[str]:
    terms = (
        f" {'-' if value < 0 else '+'} {abs(value)!r} x{column}"
        for column, value in zip(columns, values, strict=True)
    )
    line = head + "".join(islice(terms, _TERMS_PER_LINE))
    while more := "".join(islice(terms, _TERMS_PER_LINE)):
        yield line + "\n"
        line = "  " + more
    yield line + tail + "\n"


def write_mps(program: Program, path: PathLike) -> None:
    """Write a programme for a solver that wants a file. Its variables are x0, x1, and so on.

    Args:
        program: The programme.
        path: The file.
    """
    with Path(path).open("w", encoding="ascii") as stream:
        stream.writelines(mps_lines(program, False, ()))


def _commented(mark: str, comments: Iterable[str]) -> Iterator[str]:
    """Comments are one short line of ASCII each, whatever names they quote."""
    for comment in comments:
        text = printable(comment).encode("ascii", "backslashreplace").decode()
        yield f"{mark} {text[:_COMMENT_WIDTH]}\n"

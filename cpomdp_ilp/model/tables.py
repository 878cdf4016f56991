"""Turning the arrays that users pass into checked tables."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from cpomdp_ilp._util.arrays import Bools, owners
from cpomdp_ilp.errors import CpomdpError

ROW_TOLERANCE = 1e-6
# Sums of larger numbers, times a multiplier, could overflow.
LARGEST_NUMBER = 1e100

Table = NDArray[np.float64]


def dense(name: str, given: Any) -> Table:
    """A read-only copy of `given` as an array of finite floats."""
    try:
        array = np.asarray(given.toarray() if sparse.issparse(given) else given)
        if array.dtype.kind == "c" or given is None:
            raise TypeError
        table = np.array(array, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError):
        raise CpomdpError(
            f"{name} must be an array of real numbers whose rows have equal lengths"
        ) from None
    usable = np.abs(table) <= LARGEST_NUMBER
    if not usable.all():
        at = np.argwhere(np.atleast_1d(~usable))[0].tolist()
        raise CpomdpError(
            f"{name}{at} is {table[~usable][0]}; use a finite number, at most {LARGEST_NUMBER:g}"
        )
    table.flags.writeable = False
    return table


def shaped(name: str, given: Any, layouts: dict[str, tuple[int, ...]]) -> Table:
    """`dense`, with one of the shapes in `layouts`, whose keys describe the axes."""
    table = dense(name, given)
    if table.shape not in layouts.values():
        wanted = " or ".join(f"{axes} = {shape}" for axes, shape in layouts.items())
        raise CpomdpError(f"{name} has shape {table.shape}; it must be {wanted}")
    return table


def stacked(name: str, given: Any, axes: str, repeat: int | None = None) -> tuple[Any, int]:
    """One matrix per action, stacked into a sparse matrix, and the number of actions.

    With `repeat`, a single matrix is accepted and serves that many actions.
    """
    if sparse.issparse(given):
        given = [given] * repeat if given.ndim == 2 and repeat else given.toarray()
    if isinstance(given, Sequence) and any(sparse.issparse(block) for block in given):
        blocks = [block if sparse.issparse(block) else dense(name, block) for block in given]
        if any(block.ndim != 2 or block.shape != blocks[0].shape for block in blocks):
            raise CpomdpError(f"{name} must be {axes}, with matrices of one shape")
        rows = sparse.vstack([sparse.csr_array(block) for block in blocks], format="csr")
        matrix, count = sparse.csr_array(rows, dtype=np.float64, copy=True), len(blocks)
    else:
        table = dense(name, given)
        if table.ndim == 2 and repeat:
            table = np.broadcast_to(table, (repeat, *table.shape))
        if table.ndim != 3 or table.size == 0:
            raise CpomdpError(f"{name} has shape {table.shape}; it must be {axes}, none empty")
        matrix, count = sparse.csr_array(table.reshape(-1, table.shape[2])), len(table)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix, count


def normalise_rows(
    matrix: Any,
    describe: Callable[[int], str],
    may_be_empty: Bools | None = None,
    tolerance: float = ROW_TOLERANCE,
) -> tuple[int, float]:
    """Scale the rows of a CSR `matrix` to sum to 1, in place, or refuse the first bad one.

    Returns the row that was furthest from 1, and its sum.
    """
    row_of = owners(matrix.indptr)
    bad = np.flatnonzero(~(np.isfinite(matrix.data) & (matrix.data >= 0)))
    if len(bad):
        raise CpomdpError(
            f"{describe(int(row_of[bad[0]]))} holds {matrix.data[bad[0]]}; "
            "a probability lies between 0 and 1"
        )
    sums = np.bincount(row_of, matrix.data, matrix.shape[0]).astype(np.float64)
    if may_be_empty is not None:
        sums[may_be_empty & (sums == 0)] = 1.0
    error = np.abs(sums - 1)
    bad = np.flatnonzero(error > tolerance + 1e-12)
    if len(bad):
        raise CpomdpError(
            f"{describe(int(bad[0]))} sums to {sums[bad[0]]:.9g}; "
            f"it must sum to 1, give or take {tolerance:g}"
        )
    # Rows that are right up to rounding stay as they are, so normalising twice changes nothing.
    matrix.data /= np.where(error > 1e-13, sums, 1.0)[row_of]
    worst = int(error.argmax())
    return worst, float(sums[worst])

"""Turning the arrays that users pass into checked tables."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from cpomdp_ilp._util.arrays import Bools, Bools2, owners
from cpomdp_ilp._util.frozen import read_only
from cpomdp_ilp.errors import CpomdpError, CpomdpWarning
from cpomdp_ilp.inputs.labelled import (
    Frame,
    cells,
    is_labelled,
    multi_index_hint,
    numbers,
    owned,
    real_sparse,
    shape_of,
    spelling,
)
from cpomdp_ilp.inputs.names import Names
from cpomdp_ilp.inputs.split_states import SplitStates, original

# Both are relative to 1, a row's right sum. A row that passes is scaled, so no error is left to
# grow with the horizon. The second is what rounding ten entries to two decimals can add up to.
ROW_TOLERANCE, ROUNDED_ROW = 1e-6, 0.05
# Sums of larger numbers, times a multiplier, could overflow.
LARGEST_NUMBER = 1e100
#: What may leave out labels in a table of probabilities, whose sums show if that was a slip.
ANY_LABELS = (Mapping, Frame)

Table = NDArray[np.float64]
Layouts = Mapping[str, tuple[Names, ...]]


def shaped(
    name: str, given: Any, layouts: Layouts, may_omit: tuple[type, ...] = (Mapping,)
) -> Table:
    """A read-only copy of `given` as finite floats, in one of the `layouts`."""
    return finite(name, laid_out(name, given, layouts, may_omit))


class Averaged(np.ndarray[Any, Any]):
    """A table `[s, a]` of expectations over what follows a step, which only a penalty may be."""

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar or not array.ndim else array.view(Averaged)


def check_not_averaged(name: str, given: Any, cure: str) -> None:
    if isinstance(given, Averaged):
        raise CpomdpError(
            f"the {name} depends on the next state or the observation, and only its average is "
            f"kept, which would not keep the bound; {cure}"
        )


def laid_out(
    name: str, given: Any, layouts: Layouts, may_omit: tuple[type, ...] = (Mapping,)
) -> Table:
    """`shaped`, with any floats. Each of the `layouts` has its own number of axes."""
    if any(isinstance(axis, SplitStates) for axes in layouts.values() for axis in axes):
        return _with_copies(name, given, layouts, may_omit)
    shapes = {text: tuple(map(len, axes)) for text, axes in layouts.items()}
    wanted = " or ".join(f"{text} = {shape}" for text, shape in shapes.items())
    if is_labelled(given):
        given = owned(name, given)
        rank = len(shape_of(given))
        axes = next((axes for axes in layouts.values() if len(axes) == rank), None)
        if axes is None:
            hint = multi_index_hint(given)
            raise CpomdpError(f"{name} has labels on {rank} axes; it must be {wanted}{hint}")
        flat, values = cells(name, given, axes, may_omit)
        shape = tuple(map(len, axes))
        return read_only(np.bincount(flat, values, math.prod(shape)).astype(float).reshape(shape))
    if has_sparse_blocks(given):
        raise CpomdpError(f"{name} is a list of sparse matrices; it must be one array, {wanted}")
    is_sparse = sparse.issparse(given)
    given = given if is_sparse or isinstance(given, np.ndarray) else numbers(name, given)
    if given.shape not in shapes.values():
        raise CpomdpError(f"{name} has shape {given.shape}; it must be {wanted}")
    return read_only(np.array(numbers(name, given.toarray() if is_sparse else given), order="C"))


def _with_copies(name: str, given: Any, layouts: Layouts, may_omit: tuple[type, ...]) -> Table:
    """`laid_out` for a table over the original states, or for an array over all of them."""
    by_rank = {len(axes): axes for axes in reversed([*layouts.values()])}
    axes = by_rank.get(given.ndim, ()) if isinstance(given, np.ndarray) else ()
    for at, axis in enumerate(axes):
        if isinstance(axis, SplitStates) and given.shape[at] == len(axis):
            given = axis.without_copies(name, numbers(name, given), at)
    originals = {text: tuple(map(original, axes)) for text, axes in layouts.items()}
    table = laid_out(name, given, originals, may_omit)
    for at, axis in enumerate(by_rank[table.ndim]):
        table = table.take(axis.origin, at) if isinstance(axis, SplitStates) else table
    return read_only(table)


def item_tables(values: Any, weights: Any) -> tuple[Table, Table, Names]:
    """A knapsack's values and weights. If both have labels, those of `values` give the order."""
    table = owned("values", values)
    shape = shape_of(table)
    if len(shape) != 1 or shape[0] is None:
        raise CpomdpError("values must be a list of numbers, one for each item")
    labels = spelling(table, 0)
    is_named = labels and len(set(labels)) == len(labels)
    items = Names("item", shape[0], labels if is_named else None)
    weights = shaped("weights", weights, {"[item]": (items,)}, ())
    return finite("values", np.asarray(table)), weights, items


def finite(name: str, table: Table, cure: str = "") -> Table:
    """`table`, unless it holds a number that is too large, or none."""
    if table.size and not max(table.max(), -table.min()) <= LARGEST_NUMBER:
        unusable = np.atleast_1d(~(np.abs(table) <= LARGEST_NUMBER))
        at, number = np.argwhere(unusable)[0].tolist(), np.atleast_1d(table)[unusable][0]
        cure = "" if np.isnan(number) else cure
        raise CpomdpError(
            f"{name}{at} is {number}; {cure}use a finite number, at most {LARGEST_NUMBER:g}"
        )
    return table


def finite_where(name: str, table: Table, counts: Bools2, state_axis: int) -> Table:
    """`finite` for what actions earn or cost. An infinity is 0 where `counts[s, a]` is False."""
    if table.ndim > 1 and np.isinf(table).any():
        spread = counts.reshape(counts.shape + (1,) * (table.ndim - 2 - state_axis))
        table = read_only(np.where(np.isinf(table) & ~spread, 0.0, table))
    return finite(name, table, "to forbid an action, give the model available=, and otherwise ")


def labelled_rows(name: str, table: Any, axes: Sequence[Names]) -> Any:
    """An `owned` table of probabilities as a sparse matrix, whose columns are its last axis."""
    flat, values = cells(name, table, axes, ANY_LABELS)
    shape = math.prod(map(len, axes[:-1])), len(axes[-1])
    return _canonical(sparse.csr_array((values, np.divmod(flat, shape[1])), shape))


def blocks_shape(name: str, given: Any, axes: str) -> tuple[Any, tuple[int, ...]]:
    """A table without labels as an array, or a list of matrices, and its shape."""
    if has_sparse_blocks(given):
        blocks = [block if sparse.issparse(block) else numbers(name, block) for block in given]
        if any(block.ndim != 2 or block.shape != blocks[0].shape for block in blocks):
            raise CpomdpError(f"{name} must be {axes}, with matrices of one shape")
        return blocks, (len(blocks), *blocks[0].shape)
    table = given if sparse.issparse(given) else numbers(name, given)
    return table, table.shape


def plain_rows(name: str, blocks: Any) -> Any:
    """What `blocks_shape` returns, as a sparse matrix whose columns are its last axis."""
    if not isinstance(blocks, list):
        blocks = [blocks.reshape(-1, blocks.shape[-1]) if blocks.ndim > 2 else blocks]
    matrices = [sparse.csr_array(real_sparse(name, block), dtype=np.float64) for block in blocks]
    return _canonical(sparse.csr_array(sparse.vstack(matrices, format="csr"), copy=True))


def _canonical(matrix: Any) -> Any:
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def has_sparse_blocks(given: Any) -> bool:
    is_boxed = isinstance(given, np.ndarray) and given.dtype == object and given.ndim == 1
    is_list = is_boxed or isinstance(given, list | tuple)
    return is_list and any(sparse.issparse(block) for block in given)


def normalise_rows(
    matrix: Any,
    describe: Callable[[int], str],
    may_be_empty: Bools | None = None,
    tolerance: float = ROW_TOLERANCE,
    normalise: bool | None = None,
) -> tuple[int, float]:
    """Scale the rows of a CSR `matrix` to sum to 1, in place, or refuse the first bad one.

    `normalise` is the user's option, or None where there is none.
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
    # 1e-12, relative to 1, lets a decimal sum such as 0.999 lie on the tolerance's edge.
    bad = np.flatnonzero((sums == 0) | np.isinf(sums) if normalise else error > tolerance + 1e-12)
    if len(bad):
        raise wrong_sum(describe(int(bad[0])), sums[bad[0]], tolerance, normalise)
    # Rows that are right up to rounding stay as they are, so normalising twice changes nothing.
    # That adds a relative 1e-13 a step, so at most 1e-9 at the longest horizon.
    matrix.data /= np.where(error > 1e-13, sums, 1.0)[row_of]
    worst = int(error.argmax())
    if error[worst] > ROUNDED_ROW:
        warn_of_sum(describe(worst), sums[worst])
    return worst, float(sums[worst])


def wrong_sum(row: str, total: float, tolerance: float, normalise: bool | None) -> CpomdpError:
    """The refusal of a row. It names the option only where that would help."""
    can_scale = normalise is not None and 0 < total < math.inf
    cure = "; correct it, or scale the rows with normalise=True (--normalise)" if can_scale else ""
    return CpomdpError(
        f"{row} sums to {total:.9g}; it must sum to 1, give or take {tolerance:g}{cure}"
    )


def warn_of_sum(row: str, total: float) -> None:
    """For a row that was scaled on request, and was further from 1 than `ROUNDED_ROW`."""
    warnings.warn(
        f"{row} sums to {total:.9g}, which rounding does not explain; it was scaled to sum to 1, "
        "so check that its table is not transposed or mistyped",
        CpomdpWarning,
        stacklevel=3,
    )

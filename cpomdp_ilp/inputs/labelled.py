"""Data that carries labels: mappings, and the tables of pandas and similar libraries."""

import math
import warnings
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Number
from typing import Any

import numpy as np
from scipy import sparse

from cpomdp_ilp._util.arrays import Floats, Ints
from cpomdp_ilp._util.frozen import FrozenDict, FrozenList, Refreezing, read_only
from cpomdp_ilp.errors import CpomdpError, CpomdpWarning, TooLargeError
from cpomdp_ilp.inputs.by_step import ByStep
from cpomdp_ilp.inputs.names import Names

_MAX_DEPTH = 5
_MOST_ENTRIES = 10**9


@dataclass(frozen=True, eq=False)
class Frame(Refreezing):
    """An array with labels along each axis. A range stands for the labels that nobody gave."""

    values: np.ndarray
    labels: tuple[Sequence[Hashable], ...]
    name: Hashable = None  # A row of a DataFrame bears its label.

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype, copy=copy)


class Defaulted(FrozenDict):
    """A `defaultdict` whose default is not 0."""

    def __init__(self, given: Mapping[Any, Any], default: Any) -> None:
        super().__init__(given)
        self.default = default

    def __reduce__(self) -> tuple[Any, ...]:
        return Defaulted, (dict(self), self.default)

    def filled(self, axis: Names) -> FrozenDict:
        given = set(axis.find_all(self))
        rest = (label for at, label in enumerate(axis.labels) if at not in given)
        return FrozenDict({**self, **dict.fromkeys(rest, self.default)})


def as_frame(given: Any) -> Frame | None:
    """A copy of a Series, a DataFrame or a DataArray. None for anything else."""
    if isinstance(given, Frame):
        return given
    if not _is_frame(given):
        return None
    values = read_only(np.array(given.to_numpy()))
    if hasattr(given, "dims") and hasattr(given, "indexes"):
        indexes = [given.indexes.get(dim) for dim in given.dims]
    else:
        indexes = [getattr(given, axis, None) for axis in ("index", "columns")[: values.ndim]]

    def labels(index: Any, size: int) -> Sequence[Hashable]:
        is_default = hasattr(index, "step") and list(index) == list(range(size))
        return range(size) if index is None or is_default else tuple(index)

    name = getattr(given, "name", None) if values.ndim == 1 else None
    return Frame(values, tuple(map(labels, indexes, values.shape)), name)


def _is_frame(given: Any) -> bool:
    return hasattr(given, "to_numpy") and any(
        hasattr(given, labels) for labels in ("index", "columns", "dims")
    )


def is_labelled(given: Any, depth: int = _MAX_DEPTH) -> bool:
    """Whether labels occur anywhere in a table."""
    if isinstance(given, Mapping | Frame) or _is_frame(given):
        return not sparse.issparse(given)  # One kind of sparse matrix is a dict.
    is_boxed = isinstance(given, np.ndarray) and given.dtype == object and given.ndim > 0
    if not (is_boxed or isinstance(given, list | tuple)) or len(given) == 0 or depth == 0:
        return False
    return not isinstance(given[0], Number) and any(is_labelled(x, depth - 1) for x in given)


def numbers(name: str, given: Any) -> np.ndarray:
    """`given` as floats, which may be its own memory and need not be finite."""
    if isinstance(given, ByStep):
        raise CpomdpError(f"this {name} changes with the step; give one step's, by its index [t]")
    if np.ma.is_masked(given):
        raise CpomdpError(f"{name} has masked entries; give them a value, as with filled(0)")
    try:
        array = np.asarray(given)
        if array.dtype.kind in "cmMV" or given is None:
            raise TypeError
        return array.astype(np.float64, copy=False)
    except (TypeError, ValueError, OverflowError):
        cure = "; a function goes to from_functions" * callable(given)
        if isinstance(given, str):
            cure = "; give the table itself, such as model.hazard or model.penalties[name]"
        raise CpomdpError(
            f"{name} must be an array of real numbers whose rows have equal lengths{cure}"
        ) from None


def real_sparse(name: str, given: Any) -> Any:
    if given.dtype.kind == "c":
        raise CpomdpError(f"{name} must hold real numbers, not complex ones")
    return given


def owned(name: str, given: Any, depth: int = _MAX_DEPTH) -> Any:
    """A read-only copy of a table of numbers, which keeps its labels and its sparsity."""
    if frame := as_frame(given):
        return replace(frame, values=read_only(_frames_numbers(name, frame)))
    if sparse.issparse(given):
        return read_only(sparse.coo_array(real_sparse(name, given), dtype=np.float64, copy=True))
    if isinstance(given, Mapping) and depth:
        parts = {key: owned(name, part, depth - 1) for key, part in given.items()}
        default = _default_of(name, given, depth)
        return FrozenDict(parts) if default is None else Defaulted(parts, default)
    if is_labelled(given) and depth:
        return FrozenList(owned(name, part, depth - 1) for part in given)
    if isinstance(given, np.ndarray) and given.size > _MOST_ENTRIES:
        raise TooLargeError(f"{name} has {given.size:,} entries; give at most {_MOST_ENTRIES:,}")
    table = np.array(numbers(name, given), order="C")
    return read_only(table) if table.ndim else float(table)


def _frames_numbers(name: str, frame: Frame) -> np.ndarray:
    for at, cell in np.ndenumerate(frame.values) if frame.values.dtype == object else ():
        if cell is None or type(cell).__name__ == "NAType":
            place = ", ".join(repr(labels[i]) for labels, i in zip(frame.labels, at, strict=True))
            raise CpomdpError(f"{name} has no value at {place}; give it one, as with fillna(0)")
    return numbers(name, frame.values)


def _default_of(name: str, given: Any, depth: int) -> Any:
    """What a mapping gives for the labels that it lacks, unless that is nothing but 0."""
    if isinstance(given, Defaulted):
        return given.default
    with suppress(CpomdpError):  # A factory of empty factories never comes to a number.
        if factory := getattr(given, "default_factory", None):
            default = owned(name, factory(), depth - 1)
            return default if entries(default).any() else None
    return None


def multi_index_hint(table: Any) -> str:
    """What to add where a table has too few axes."""
    if isinstance(table, Frame) and any(
        isinstance(x, tuple) for own in table.labels for x in own[:1]
    ):
        return "; a MultiIndex is one axis, so unstack() it, or give a mapping of DataFrames"
    return ""


def _parts(table: FrozenDict | FrozenList) -> list[Any]:
    if isinstance(table, Defaulted):
        return [*table.values(), table.default]
    return list(table.values()) if isinstance(table, FrozenDict) else table


def _labels_of(table: FrozenDict | FrozenList, axis: Names) -> Any:
    """A list goes by position, unless it holds Series that are named after all of the `axis`."""
    if isinstance(table, FrozenDict):
        return table
    names = [part.name for part in table if isinstance(part, Frame) and part.name is not None]
    is_named = len(set(axis.find_all(names)) - {None}) == len(table) == len(axis)
    return names if is_named else range(len(table))


def shape_of(table: Any) -> tuple[int | None, ...]:
    """Of an `owned` table. A mapping does not tell how long its axis is."""
    if isinstance(table, FrozenDict | FrozenList):
        inner = max(map(shape_of, _parts(table)), key=len, default=())
        return len(table) if isinstance(table, FrozenList) else None, *inner
    return np.shape(table.values if isinstance(table, Frame) else table)


def entries(table: Any) -> np.ndarray:
    """The numbers that an `owned` table holds, with its own shape if it is a plain array."""
    if isinstance(table, FrozenDict | FrozenList):
        return np.concatenate([[], *(entries(part).ravel() for part in _parts(table))])
    return np.asarray(table.data if sparse.issparse(table) else table)


def spelling(table: Any, axis: int) -> Sequence[Hashable] | None:
    """The labels that the first frame of an `owned` table has along an axis."""
    if isinstance(table, Frame):
        return None if isinstance(table.labels[axis], range) else table.labels[axis]
    if isinstance(table, FrozenDict | FrozenList) and axis > 0:
        fitting = (part for part in _parts(table) if len(shape_of(part)) >= axis)
        return next(filter(None, (spelling(part, axis - 1) for part in fitting)), None)
    return None


def cells(
    name: str, table: Any, axes: Sequence[Names], may_omit: tuple[type, ...]
) -> tuple[Ints, Floats]:
    """The flat index and the value of each entry of an `owned` table that is not 0.

    The kinds of container in `may_omit` may leave labels out.
    """
    shape = tuple(map(len, axes))
    if isinstance(table, FrozenDict | FrozenList) and axes:
        table = table.filled(axes[0]) if isinstance(table, Defaulted) else table
        parts = _parts(table)
        places = positions(name, table, _labels_of(table, axes[0]), axes[0], may_omit)
        if len(axes) == 1 and all(isinstance(part, float) for part in parts):
            return places, np.array(parts, np.float64)
        found = [cells(name, part, axes[1:], may_omit) for part in parts]
        flat = [at * math.prod(shape[1:]) + f for at, (f, _) in zip(places, found, strict=True)]
        return np.concatenate([places[:0], *flat]), np.concatenate([[], *(v for _, v in found)])
    if len(shape_of(table)) != len(axes) or not axes:
        raise CpomdpError(f"the parts of {name} differ in their number of axes; make them alike")
    if sparse.issparse(table):
        coordinates, values = table.coords, table.data
    else:
        coordinates = np.nonzero(np.asarray(table))
        values = np.asarray(table)[coordinates]
    labels = table.labels if isinstance(table, Frame) else map(range, table.shape)
    if isinstance(table, Frame) and len(axes) == 2 and _is_transposed(table, axes):
        raise CpomdpError(
            f"{name} must have a row for each {axes[0].kind}, and a column for each "
            f"{axes[1].kind}; pass its .T"
        )
    moved = [
        positions(name, table, own, axis, may_omit)[at]
        for own, axis, at in zip(labels, axes, coordinates, strict=True)
    ]
    return np.ravel_multi_index(moved, shape), values


def _is_transposed(frame: Frame, axes: Sequence[Names]) -> bool:
    def fit(order: Sequence[Names]) -> bool:
        pairs = zip(order, frame.labels, strict=True)
        return all(None not in axis.find_all(labels) for axis, labels in pairs)

    has_labels = not any(isinstance(labels, range) for labels in frame.labels)
    return has_labels and not fit(axes) and fit(axes[::-1])


def by_position(name: str, given: Any, axis: Names) -> list[Any] | None:
    """The values of a mapping or a Series, in the order of `axis`. None for anything else."""
    frame = as_frame(given)
    if isinstance(given, Mapping):
        labels, values = given, list(given.values())
    elif frame and frame.values.ndim == 1:
        labels, values = frame.labels[0], frame.values.tolist()  # type: ignore[assignment]
    else:
        return None
    return [values[at] for at in np.argsort(positions(name, given, labels, axis, ())).tolist()]


def positions(name: str, table: Any, labels: Any, axis: Names, may_omit: tuple[type, ...]) -> Ints:
    """Where on `axis` each of the `labels` of `table` belongs."""
    kind = axis.kind
    if isinstance(labels, range):
        if len(labels) != len(axis):
            raise CpomdpError(f"{name} has {len(labels)} entries for {len(axis)} {kind}s")
        if isinstance(table, Frame) and axis.are_shuffled_indices:
            raise CpomdpError(
                f"the labels 0, 1, ... of {name} could be the {kind}s' names or their order; "
                "label it with a list of the names, or pass its to_numpy()"
            )
        return np.arange(len(axis))
    found = axis.find_all(labels)
    if None in found:
        if axis.is_anonymous and not isinstance(table, Mapping) and len(labels) == len(axis):
            warnings.warn(
                f"the labels of {name} cannot be checked, as the {kind}s have no names, so it is "
                f"read in the order given; name the {kind}s, or pass its to_numpy()",
                CpomdpWarning,
                stacklevel=2,
            )
            return np.arange(len(axis))
        stray = list(labels)[found.index(None)]
        raise CpomdpError(f"the labels of {name} must be {kind}s: {axis.unknown(stray)}")
    places = np.array(found, np.int64)
    if len(set(found)) < len(found):
        twice = axis.labels[int(np.bincount(places).argmax())]
        raise CpomdpError(f"two labels of {name} mean the {kind} {twice!r}; keep one")
    if len(places) < len(axis) and not isinstance(table, may_omit):
        missing = axis.labels[int(np.bincount(places, minlength=len(axis)).argmin())]
        raise CpomdpError(f"the labels of {name} lack the {kind} {missing!r}; add it")
    return places

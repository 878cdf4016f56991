"""Array types, and index arithmetic on compressed rows."""

from collections import defaultdict
from itertools import count
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

# The annotation is the dtype and rank that `jit.kernel` compiles for.
Floats = Annotated[NDArray[np.float64], "float64", 1]
Floats2 = Annotated[NDArray[np.float64], "float64", 2]
Floats3 = Annotated[NDArray[np.float64], "float64", 3]
Floats4 = Annotated[NDArray[np.float64], "float64", 4]
Ints = Annotated[NDArray[np.int64], "int64", 1]
Ints2 = Annotated[NDArray[np.int64], "int64", 2]
Ints3 = Annotated[NDArray[np.int64], "int64", 3]
SmallInts = Annotated[NDArray[np.int32], "int32", 1]
Bools = Annotated[NDArray[np.bool_], "boolean", 1]
Bools2 = Annotated[NDArray[np.bool_], "boolean", 2]
Bytes2 = Annotated[NDArray[np.uint8], "uint8", 2]


def offsets(counts: Ints) -> Ints:
    """Where each run starts, and where the last one ends, given the runs' lengths."""
    starts = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=starts[1:])
    return starts


def owners(starts: Ints) -> Ints:
    """The run that each element belongs to."""
    return np.repeat(np.arange(len(starts) - 1), starts[1:] - starts[:-1])


def gather(starts: Ints, runs: Ints) -> tuple[Ints, Ints]:
    """The elements of the chosen `runs`: each one's position in `runs`, and its index."""
    counts = starts[runs + 1] - starts[runs]
    source = np.repeat(np.arange(len(runs)), counts)
    return source, np.arange(len(source)) + (starts[runs] - offsets(counts)[:-1])[source]


def find(keys: Ints, wanted: Ints) -> Ints:
    """The position of each of `wanted` in the sorted `keys`, or -1."""
    if len(keys) == 0:
        return np.full(len(wanted), -1)
    at = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    return np.where(keys[at] == wanted, at, -1)


def distinct(*parts: Ints) -> Ints:
    """The sorted values in `parts`. On nearly sorted input this far outruns `np.unique`."""
    values = np.sort(np.concatenate(parts).astype(np.int64, copy=False), kind="stable")
    keep = np.ones(len(values), bool)
    np.not_equal(values[1:], values[:-1], out=keep[1:])
    return values[keep]


def factorised(values: Any) -> tuple[list[Any], Ints]:
    """The distinct items, or rows as tuples, and each one's place among them. It avoids sorting."""
    if values.ndim == 2:
        kinds, codes = factorised(values[:, 0])
        for labels, own in map(factorised, values.T[1:]):
            kinds, codes = factorised(codes * len(labels) + own)
        example = np.empty(len(kinds), np.int64)
        example[codes] = np.arange(len(codes))
        return [*map(tuple, values[example].tolist())], codes
    if values.dtype == object:
        places = defaultdict[Any, int](count().__next__)
        codes = np.fromiter(map(places.__getitem__, values), np.int64, len(values))
        return [own.item() if isinstance(own, np.generic) else own for own in places], codes
    if np.can_cast(values.dtype, np.int64):
        low, high = int(values.min()), int(values.max())
        if high - low < 4 * len(values):
            codes = np.subtract(values, low, dtype=np.int64)
            present = np.bincount(codes) > 0 if high - low > 1 else np.ones(high - low + 1, bool)
            labels = (low + np.flatnonzero(present)).astype(values.dtype).tolist()
            return labels, codes if present.all() else (np.cumsum(present) - 1)[codes]
    labels, codes, is_left = [], np.zeros(len(values), np.int64), np.ones(len(values), bool)
    while len(labels) < 8:  # A few comparisons are quicker than a sort.
        labels.append((label := values[is_left.argmax()]).item())
        is_left &= values != label
        if not is_left.any():
            return labels, codes
        codes += is_left
    ordered, codes = np.unique(values, return_inverse=True)
    return ordered.tolist(), codes


def with_room(array: np.ndarray, used: int, size: int) -> np.ndarray:
    """`array` if it has `size` rows, and otherwise a longer one with its first `used` rows."""
    if size <= len(array):
        return array
    longer = np.empty((size + size // 2, *array.shape[1:]), array.dtype)
    longer[:used] = array[:used]
    return longer

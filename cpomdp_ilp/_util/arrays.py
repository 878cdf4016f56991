"""Array types, and index arithmetic on compressed rows."""

from typing import Annotated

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


def with_room(array: np.ndarray, used: int, size: int) -> np.ndarray:
    """`array` if it has `size` rows, and otherwise a longer one with its first `used` rows."""
    if size <= len(array):
        return array
    longer = np.empty((size + size // 2, *array.shape[1:]), array.dtype)
    longer[:used] = array[:used]
    return longer

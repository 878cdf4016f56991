"""A sparse table in which the last entry to cover a cell wins, as both model formats have it.

Wildcards are never spelt out while a file is read. Entries are grouped by the axes that they
fix, and a cell's value is found with one look-up in each group. So time follows the length
of the file and the number of non-zero cells, and not the table's size.
"""

import math
from array import array
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cpomdp_ilp._util.arrays import Floats, Ints, find, offsets
from cpomdp_ilp.errors import TooLargeError
from cpomdp_ilp.formats.limits import ENTRIES, check_size

ANY = -1
_CHUNK = 1 << 18


class _Group(NamedTuple):
    axes: tuple[int, ...]
    key: Ints  # sorted: the flat index, with 0 on the other axes
    position: Ints
    value: Floats
    last: int


class Cells:
    """Each entry has a `position` in its file, which decides who wins and where to point at."""

    def __init__(self, shape: Sequence[int]) -> None:
        self.shape = tuple(shape)
        if math.prod(shape) >= 2**62 or len(shape) > 60:
            raise TooLargeError("a table has over 2^62 cells or 60 axes; use a smaller model")
        self.strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        self._single: dict[tuple[bool, ...], tuple[array[int], array[int], array[float]]] = {}
        self._blocks: dict[tuple[bool, ...], list[tuple[int, Ints, int, Floats]]] = defaultdict(
            list
        )
        self._size = 0

    def set(self, index: Sequence[int], value: float, position: int) -> None:
        """Give one value to every cell that matches `index`, in which `ANY` is a wildcard."""
        fixed = tuple([at != ANY for at in index])
        if fixed not in self._single:
            self._single[fixed] = array("q"), array("q"), array("d")
        keys, positions, values = self._single[fixed]
        keys.append(self._key(index))
        positions.append(2 * position)
        values.append(value)

    def set_block(
        self, index: Sequence[int], axes: Sequence[int], within: Ints, values: Floats, position: int
    ) -> None:
        """Fill the block that spans `axes`, where `index` has wildcards, with zeros and `values`.

        `within` says where the values go, as flat offsets from `block_offsets`.
        """
        self.set(index, 0.0, position)
        self._size += len(values)
        check_size(ENTRIES, self._size)
        fixed = tuple(at != ANY or axis in axes for axis, at in enumerate(index))
        self._blocks[fixed].append((self._key(index), within, 2 * position + 1, values))

    def set_dense(
        self, index: Sequence[int], axes: Sequence[int], numbers: Floats, position: int
    ) -> None:
        """`set_block` for all numbers of the block, the last axis changing fastest."""
        at = np.flatnonzero(numbers)
        coordinates = np.unravel_index(at, [self.shape[axis] for axis in axes])
        self.set_block(index, axes, self.block_offsets(axes, coordinates), numbers[at], position)

    def block_offsets(self, axes: Sequence[int], coordinates: Sequence[Any]) -> Ints:
        terms = (self.strides[axis] * at for axis, at in zip(axes, coordinates, strict=True))
        return np.asarray(sum(terms), np.int64)

    def depends_on(self, axis: int) -> bool:
        return any(axis in group.axes for group in self._groups)

    def values_at(self, coordinates: Sequence[Any]) -> Floats:
        """The values of the cells with these coordinates, which are arrays or single indices."""
        return self._winners(coordinates)[1]

    def position_of_row(self, row: int) -> int | None:
        """Where the last entry that touches a row stands. A row runs along the last axis."""
        flat = row * self.shape[-1] + np.arange(self.shape[-1])
        latest = int(self._winners(np.unravel_index(flat, self.shape))[0].max())
        return latest // 2 if latest >= 0 else None

    def to_rows(self) -> Any:
        """The non-zero cells as a CSR array whose columns are the last axis."""
        filled = [(group, group.key[group.value != 0]) for group in self._groups]
        spans = [[a for a in range(len(self.shape)) if a not in group.axes] for group, _ in filled]
        sizes = (math.prod(self.shape[axis] for axis in free) for free in spans)
        check_size(ENTRIES, sum(len(k) * n for (_, k), n in zip(filled, sizes, strict=True)))
        cells, values = [np.zeros(0, np.int64)], [np.zeros(0)]
        for (group, keys), free in zip(filled, spans, strict=True):
            own = group.position[group.value != 0]
            for axis in free if len(keys) else ():
                keys = (keys[:, None] + np.arange(self.shape[axis]) * self.strides[axis]).ravel()
            repeats, since = len(keys) // max(len(own), 1), int(own.min(initial=group.last))
            for first in range(0, len(keys), _CHUNK):
                part = keys[first : first + _CHUNK]
                coordinates = np.array(np.unravel_index(part, self.shape))
                latest, value = self._winners(coordinates, since)
                stands = latest == own[np.arange(first, first + len(part)) // repeats]
                cells.append(part[stands])
                values.append(value[stands])
        flat = np.concatenate(cells)
        order = np.argsort(flat, kind="stable")
        rows, columns = np.divmod(flat[order], self.shape[-1])
        shape = math.prod(self.shape[:-1]), self.shape[-1]
        starts = offsets(np.bincount(rows, minlength=shape[0]))
        return sparse.csr_array((np.concatenate(values)[order], columns, starts), shape)

    def _key(self, index: Sequence[int]) -> int:
        return sum([at * stride for at, stride in zip(index, self.strides, strict=True) if at > 0])

    @cached_property
    def _groups(self) -> list[_Group]:
        groups = []
        for fixed in sorted({*self._single, *self._blocks}):
            parts = [tuple(map(np.asarray, self._single[fixed]))] if fixed in self._single else []
            parts += [
                (base + within, np.full(len(within), position), values)
                for base, within, position, values in self._blocks.get(fixed, ())
            ]
            key, position, value = map(np.concatenate, zip(*parts, strict=True))
            order = np.lexsort((position, key))
            last = order[np.diff(key[order], append=-1) != 0]
            if len(last):
                axes = tuple(np.flatnonzero(fixed).tolist())
                groups.append(_Group(axes, key[last], position[last], value[last], position.max()))
        return groups

    def _winners(self, coordinates: Any, since: int = 0) -> tuple[Ints, Floats]:
        """The position and value of each cell's last entry. Those before `since` may be missed."""
        size = np.broadcast_shapes((1,), *(np.shape(at) for at in coordinates))
        latest, value = np.full(size, -1), np.zeros(size)
        for group in self._groups:
            if group.last < since:
                continue
            keys = self.block_offsets(group.axes, [coordinates[axis] for axis in group.axes])
            at = find(group.key, np.broadcast_to(keys, size))
            wins = np.flatnonzero((at >= 0) & (group.position[at] > latest))
            latest[wins], value[wins] = group.position[at[wins]], group.value[at[wins]]
        return latest, value

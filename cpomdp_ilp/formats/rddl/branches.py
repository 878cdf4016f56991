"""Rows that branch as fluents are drawn. A value is stored once, where it was found."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from cpomdp_ilp._util.arrays import Floats, Ints
from cpomdp_ilp.errors import CpomdpError
from cpomdp_ilp.formats.limits import ENTRIES, check_size
from cpomdp_ilp.formats.rddl.distributions import is_certain
from cpomdp_ilp.formats.rddl.expressions import Lookup, Term


class Branches:
    """Each row has its `chance`, the first row that it stems from, and a `code`.

    The code is a 64-bit hash of the values of the fluents in `salts`.
    """

    def __init__(self, size: int, first: Lookup, salts: Mapping[str, int]) -> None:
        self.chance: Floats = np.ones(size)
        self.code, self._salts = np.zeros(size, np.uint64), salts
        # After each split: the row that each row came from, and the values that are stored there.
        self._parents: list[Ints] = []
        self._values: list[dict[str, Any]] = [{}]
        self._first, self.origin = first, np.arange(size)

    def lookup(self, rows: Ints | None = None) -> Lookup:
        """For some rows, or all. It holds until the next `draw`."""
        places: list[Any] = [slice(None) if rows is None else rows]
        found: dict[str, Any] = {}

        def value_of(name: str) -> Any:
            if name not in found:
                back = next((n for n, own in enumerate(self._values[::-1]) if name in own), None)
                while back is not None and len(places) <= back:
                    places.append(self._parents[-len(places)][places[-1]])
                own = self._first(name) if back is None else self._values[-1 - back][name]
                at = self.origin[places[0]] if back is None else places[back]
                is_aligned = back is None and rows is None and not self._parents
                found[name] = own[at] if np.ndim(own) and not is_aligned else own
            return found[name]

        return value_of

    def draw(self, fluents: Mapping[str, Term], what: str) -> None:
        """Branch on fluents that do not read each other. A code stands for one of `what`."""
        size, lookup = len(self.chance), self.lookup()
        tables = {name: _tables(name, own, lookup, size) for name, own in fluents.items()}
        random = {name: own for name, own in tables.items() if own[1] is not None}
        for name, (values, _) in tables.items():
            if name not in random:
                self._values[-1][name] = values
                self.code += self._hash(name, values)
        counts = math.prod(1.0 * np.count_nonzero(own[1], axis=1) for own in random.values())
        widest, row = np.argmax(counts), np.arange(size)
        coded = (own for name, own in random.items() if name in self._salts)
        check_size(what, math.prod(len(set(v[widest][p[widest] > 0])) for v, p in coded))
        check_size(ENTRIES, float(np.sum(counts)))
        for name, (values, chances) in random.items():
            parent, choice = np.nonzero(chances[row])
            row = row[parent]
            cell = row * chances.shape[1] + choice
            self.chance = self.chance[parent] * chances.ravel()[cell]
            self.code = self.code[parent] + self._hash(name, values).ravel()[cell]
            self._parents.append(parent)
            self._values.append({name: values.ravel()[cell]})
        self.origin = self.origin[row]

    def include(self, name: str) -> None:
        """Count a fluent that is not drawn towards the code."""
        self.code += self._hash(name, np.broadcast_to(self.lookup()(name), self.code.shape))

    def _hash(self, name: str, values: Any) -> Any:
        if name not in self._salts:
            return np.zeros(np.shape(values), np.uint64)
        return _hashed(values, self._salts[name])


def _hashed(values: Any, salt: int) -> Any:
    code = (np.asarray(values, np.float64) + 0.0).view(np.uint64)
    for multiplier in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        code = (code ^ (code >> np.uint64(31)) ^ np.uint64(salt)) * np.uint64(multiplier)
    return code ^ (code >> np.uint64(29))


def _tables(name: str, term: Term, lookup: Lookup, size: int) -> tuple[Any, Any]:
    """[row, outcome]: the values and their chances. If no row has two, its one value, and None."""
    if is_certain(outcomes := term.outcomes(lookup)):
        values, chances = np.broadcast_to(outcomes[0][0], size), None
    else:
        values, chances = (
            np.column_stack([np.broadcast_to(own, size) for own in part])
            for part in zip(*outcomes, strict=True)
        )
    if chances is not None and np.isnan(chances).any():
        raise term.undefined(name)
    if not np.isfinite(values if chances is None else values[chances > 0]).all():
        raise CpomdpError(f"in a state that can be reached, {name} is no finite number")
    if chances is not None and np.count_nonzero(chances) == size:
        return values[chances > 0], None
    return values, chances

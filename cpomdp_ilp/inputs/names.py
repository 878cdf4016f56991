"""States, actions and observations, by name or by index."""

import unicodedata
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence, Sized
from functools import cached_property
from itertools import islice
from numbers import Integral
from typing import Any

import numpy as np

from cpomdp_ilp._util import checks
from cpomdp_ilp._util.identity import stable_text
from cpomdp_ilp.errors import CpomdpError, unknown


class ReaderNames(tuple[str, ...]):
    """Names to which a file's reader has attached more. That goes wherever the names go."""


class Renamed(ReaderNames):
    """Names that an earlier release spelt as `former`. Its files and programs still use those."""

    former: tuple[str, ...]


def former_names(names: Sequence[Hashable]) -> Sequence[Hashable]:
    return names.former if isinstance(names, Renamed) else names


class Names:
    """The items of one kind. `labels` is a range where they have no names.

    Then `spelling` may say how the user's tables label them, which serves to align those.
    """

    def __init__(
        self,
        kind: str,
        count: int,
        names: Iterable[Hashable] | None = None,
        spelling: Sequence[Hashable] | None = None,
    ) -> None:
        self.kind, self._spelling = kind, spelling
        self.labels: Sequence[Hashable] = range(count)
        if names is None or (isinstance(names, range) and names == self.labels):
            return
        self.labels, self._spelling = tuple(islice(in_order(f"{kind}s", names), count + 1)), None
        if len(self.labels) != count:
            number = len(names) if isinstance(names, Sized) else len(self.labels)
            raise CpomdpError(
                f"{number} names were given for {count} {kind}s; give one name for each"
            )
        if isinstance(names, ReaderNames):
            self.labels = names
        try:
            distinct = len(set(self.labels)) == count
        except TypeError:
            raise CpomdpError(f"{kind} names must be hashable, such as strings") from None
        if not distinct:
            repeated = Counter(self.labels).most_common(1)[0][0]
            raise CpomdpError(f"the {kind} name {repeated!r} is used twice; rename one")
        if kind == "action" and None in self.labels:
            raise CpomdpError("None stands for stopping, so it cannot name an action; rename it")

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def is_anonymous(self) -> bool:
        """Whether there are no names against which a table's labels can be checked."""
        return isinstance(self.labels, range) and self._spelling is None

    @cached_property
    def are_shuffled_indices(self) -> bool:
        """Whether the names are 0, 1, ... in another order."""
        own = range(len(self))
        return self._by_name.keys() == set(own) and list(self.labels) != list(own)

    def index(self, item: object) -> int:
        """The index of `item`. Where the names are themselves integers, integers are names."""
        found = self.find(item)
        if found is None:
            raise CpomdpError(self.unknown(item))
        return found

    def unknown(self, item: object) -> str:
        if isinstance(self.labels, range) or (_is_integer(item) and not self._has_integer_names):
            return f"unknown {self.kind} {item!r}; indices run from 0 to {len(self) - 1}"
        return unknown(self.kind, item, self.labels)

    def find_all(self, labels: Iterable[Hashable]) -> list[int | None]:
        """`find` for the labels of a table, which may follow the spelling."""
        found = [*map(self.find, labels)]
        if self._spelling and None in [*map(self.find, self._spelling)]:
            places = {label: index for index, label in enumerate(self._spelling)}
            if None in found or set(labels) <= set(places):
                return [*map(places.get, labels)]
        return found

    def find(self, item: object) -> int | None:
        """Like `index`, with None for an unknown item."""
        item = item.item() if isinstance(item, np.ndarray) and item.ndim == 0 else item
        item = frozenset(item) if isinstance(item, set) else item
        if isinstance(item, Mapping) and hasattr(self.labels[0], "from_valuation"):
            item = self.labels[0].from_valuation(item)  # such as pyRDDLGym's observations
        try:
            if item in self._by_name:
                return self._by_name[item]
        except TypeError:
            return None
        if isinstance(item, str):
            found = self._by_text.get(_composed(item))
            if found is None and " " in item:  # The words of a set come in any order.
                found = self._by_name.get(frozenset(item.split()))
            if found is not None or not (item.isascii() and item.isdigit() and len(item) < 19):
                return found
            item = int(item)
        if isinstance(item, Integral) and _is_integer(item) and not self._has_integer_names:
            return int(item) if 0 <= int(item) < len(self) else None
        return None

    def is_blank(self, item: object) -> bool:
        """Whether `item` is the dict of None that pyRDDLGym gives before the first step."""
        if not (isinstance(item, Mapping) and item and hasattr(self.labels[0], "from_valuation")):
            return False
        return all(own is None for value in item.values() for own in np.asarray(value, object).flat)

    def find_in_any_case(self, text: str) -> int | None:
        """The index of the only name that equals `text` but for its case."""
        return self._by_folded_text.get(text.casefold())

    @cached_property
    def _by_folded_text(self) -> dict[str, int | None]:
        folded: dict[str, int | None] = {}
        for text, index in self._by_text.items():
            folded[text.casefold()] = None if text.casefold() in folded else index
        return folded

    @cached_property
    def _by_name(self) -> dict[object, int]:
        if isinstance(self.labels, range):
            return {}
        return {label: index for index, label in enumerate(self.labels)}

    @cached_property
    def _by_text(self) -> dict[str, int]:
        named = self._by_name.items()
        former = self.labels.former if isinstance(self.labels, Renamed) else ()
        texts = {_composed(say(name)): at for say in (stable_text, str) for name, at in named}
        return {name: at for at, name in enumerate(former)} | texts

    @cached_property
    def _has_integer_names(self) -> bool:
        return any(_is_integer(label) for label in self._by_name)


def in_order(name: str, given: Any) -> Iterable[Any]:
    """The items of a collection whose order matters, with NumPy's scalars as Python's."""
    is_array = isinstance(given, np.ndarray)
    if (
        isinstance(given, str | bytes)
        or not checks.is_collection(given)
        or (is_array and given.ndim > 1)
    ):
        raise CpomdpError(f"{name} must be a flat list, not {given!r:.80}")
    unordered = list(given) if isinstance(given, set | frozenset) and len(given) > 1 else []
    if not (all(map(_is_integer, unordered)) and unordered == sorted(unordered)):
        raise CpomdpError(f"{name} is a set, which has no order; give a list")
    places = list(given.values()) if isinstance(given, Mapping) else []
    if all(map(_is_integer, places)) and places != sorted(places):
        raise CpomdpError(f"the numbers in {name} are not in order; give a list of the names")
    return map(plain_scalar, given.tolist() if is_array else given)


def plain_scalar(item: Any) -> Any:
    """Python's own scalar for a NumPy one that equals it and prints alike."""
    return item.item() if isinstance(item, np.integer | np.str_ | np.bool_ | np.float64) else item


def _is_integer(item: object) -> bool:
    return isinstance(item, Integral) and not isinstance(item, bool)


def _composed(text: str) -> str:
    """One spelling for an accented name, whether the accent is a character of its own or not."""
    return unicodedata.normalize("NFC", text)

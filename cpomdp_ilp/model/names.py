"""States, actions and observations, by name or by index."""

import unicodedata
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property
from numbers import Integral

import numpy as np

from cpomdp_ilp.errors import CpomdpError, unknown


class Names:
    """The items of one kind. `labels` is a range where they have no names."""

    def __init__(self, kind: str, count: int, names: Iterable[Hashable] | None = None) -> None:
        self.kind = kind
        self.labels: Sequence[Hashable] = range(count)
        if names is None or (isinstance(names, range) and names == self.labels):
            return
        if isinstance(names, str) or not isinstance(names, Iterable):
            raise CpomdpError(f"{kind}s must be a list of names, not {names!r}")
        self.labels = tuple(names.tolist() if isinstance(names, np.ndarray) else names)
        if len(self.labels) != count:
            raise CpomdpError(
                f"{len(self.labels)} names were given for {count} {kind}s; give one name for each"
            )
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

    def index(self, item: object) -> int:
        """The index of `item`. Where the names are themselves integers, integers are names."""
        found = self.find(item)
        if found is not None:
            return found
        if isinstance(self.labels, range) or (_is_integer(item) and not self._has_integer_names):
            raise CpomdpError(
                f"unknown {self.kind} {item!r}; indices run from 0 to {len(self) - 1}"
            )
        raise CpomdpError(unknown(self.kind, item, self.labels))

    def find(self, item: object) -> int | None:
        """Like `index`, with None for an unknown item."""
        try:
            if item in self._by_name:
                return self._by_name[item]
        except TypeError:
            return None
        if isinstance(item, str):
            found = self._by_text.get(_composed(item))
            if found is not None or not (item.isascii() and item.isdigit() and len(item) < 19):
                return found
            item = int(item)
        if isinstance(item, Integral) and _is_integer(item) and not self._has_integer_names:
            return int(item) if 0 <= int(item) < len(self) else None
        return None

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
        return {_composed(str(label)): index for label, index in self._by_name.items()}

    @cached_property
    def _has_integer_names(self) -> bool:
        return any(_is_integer(label) for label in self._by_name)


def _is_integer(item: object) -> bool:
    return isinstance(item, Integral) and not isinstance(item, bool)


def _composed(text: str) -> str:
    """One spelling for an accented name, whether the accent is a character of its own or not."""
    return unicodedata.normalize("NFC", text)

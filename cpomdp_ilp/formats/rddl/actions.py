"""The joint actions that states allow, found without listing those that preconditions forbid."""

from collections.abc import Callable, Iterable, Iterator
from itertools import combinations, product
from typing import Any

import numpy as np

from cpomdp_ilp._util.arrays import Ints
from cpomdp_ilp.errors import TooLargeError
from cpomdp_ilp.formats.limits import LIMITS
from cpomdp_ilp.formats.rddl.expressions import Lookup, Term
from cpomdp_ilp.formats.rddl.ground import Ground
from cpomdp_ilp.formats.rddl.intervals import interval

_FEW = 256
_PAIRS = 1 << 18  # of a state and an action, or a part of one, that are checked at a time
#: How many fluents leave their defaults, which ones, and for which of their values.
_Key = tuple[int, tuple[int, ...], tuple[int, ...]]
_TOO_MANY = (
    f"the joint actions that the preconditions leave pass the limit of {LIMITS['actions']:,}; "
    "set a lower max-nondef-actions in the instance"
)


class JointActions:
    """Joint actions, numbered as they are met.

    Attributes:
        keys: By number. A model lists its actions in the order of these.
    """

    def __init__(self, ground: Ground) -> None:
        self._values = {name: np.array(ground.values_of(name)) for name in ground.idle}
        self._column = {name: at for at, name in enumerate(self._values)}
        self._most = min(ground.max_nondef_actions, len(self._values))
        self._conditions = [*_conjuncts(ground.allowed)]
        self.keys: list[_Key] = []
        self._numbers: dict[_Key, int] = {}
        self._choices = np.zeros((len(self._values), 0), np.uint8)  # [fluent, action]
        others = [range(1, len(own)) for own in self._values.values()]
        self._dtype = np.min_scalar_type(max(map(len, others), default=0))
        counts = np.array([1.0] + [0.0] * self._most)  # of the actions of each size
        for own in others:
            counts[1:] = np.minimum(counts[1:] + len(own) * counts[:-1], 1e30)
        # A search takes a pass for each fluent, so a few actions are quicker to list and check.
        few = max(_FEW, len(others) ** 2) if self._conditions else np.inf
        self._are_listed = counts.sum() <= min(few, LIMITS["actions"])
        if self._are_listed:
            self._numbered(
                (size, chosen, values)
                for size in range(self._most + 1)
                for chosen in combinations(range(len(others)), size)
                for values in product(*(others[at] for at in chosen))
            )

    def value(self, name: str, action: Any) -> Any:
        """What an action fluent is in the actions with these numbers."""
        return self._values[name][self._choices[self._column[name], action]]

    def changes(self, action: int) -> dict[str, Any]:
        """The fluents that an action sets away from their defaults."""
        names = list(self._values)
        return {names[at]: self.value(names[at], action) for at in self.keys[action][1]}

    def candidates(
        self, states: Ints, lookup_in: Callable[[Ints], Lookup]
    ) -> Iterator[tuple[Ints, Ints]]:
        """Pairs of state and action that include all allowed ones, by state and then by key."""
        if self._are_listed:
            total = len(states) * len(self.keys)
            for first in range(0, total, _PAIRS):
                pairs = np.arange(first, min(first + _PAIRS, total))
                yield states[pairs // len(self.keys)], pairs % len(self.keys)
            return
        stride = 16
        while len(states):
            run = states[:stride]
            if (found := self._search(len(run), lookup_in(run))) is None:
                if len(run) == 1:
                    raise TooLargeError(_TOO_MANY)
                stride = max(1, len(run) // 4)
                continue
            place, choices = found
            states, stride = states[stride:], stride * (2 if 4 * len(place) < _PAIRS else 1)
            if len(place):
                rows = np.ascontiguousarray(choices.T)
                texts = rows.view(f"V{rows[0].nbytes}").ravel()
                _, firsts, which = np.unique(texts, return_index=True, return_inverse=True)
                keys = [_key(rows[at]) for at in firsts]
                rank = np.argsort(sorted(range(len(keys)), key=keys.__getitem__))
                order = np.lexsort((rank[which], place))
                yield run[place[order]], self._numbered(keys)[which[order]]

    def _search(self, size: int, state: Lookup) -> tuple[Ints, Any] | None:
        """Set one fluent after another, and drop a row once a precondition is sure to fail.

        Returns each row's state and its choices, or None if the rows become too many.
        """
        free = {name: (1.0 * own.min(), 1.0 * own.max()) for name, own in self._values.items()}
        place, changed = np.arange(size), np.zeros(size, np.int64)
        choices = np.zeros((0, size), self._dtype)
        for name, values in self._values.items():
            del free[name]
            may_take = (changed < self._most)[:, None] | (np.arange(len(values)) == 0)
            parent, choice = np.nonzero(may_take)
            for condition in (own for own in self._conditions if name in own.reads):
                lookup = self._partial(state, place, choices, parent, choice)
                fails = np.broadcast_to(interval(condition, lookup, free)[1] == 0, len(parent))
                parent, choice = parent[~fails], choice[~fails]
            if len(parent) > _PAIRS:
                return None
            place, changed = place[parent], changed[parent] + (choice > 0)
            choices = np.vstack([choices.take(parent, axis=1), choice.astype(self._dtype)])
        return place, choices

    def _partial(
        self, state: Lookup, place: Ints, choices: Any, parent: Ints, choice: Ints
    ) -> Lookup:
        """For rows that each add a `choice` for the next fluent to the row `parent`."""

        def value_of(name: str) -> Any:
            if (at := self._column.get(name)) is None:
                return state(name)[place[parent]]
            return self._values[name][choices[at, parent] if at < len(choices) else choice]

        return value_of

    def _numbered(self, keys: Iterable[_Key]) -> Ints:
        numbers = np.array([self._numbers.setdefault(key, len(self._numbers)) for key in keys])
        if len(self._numbers) > LIMITS["actions"]:
            raise TooLargeError(_TOO_MANY)
        known, self.keys = len(self.keys), list(self._numbers)
        new = np.zeros((len(self._values), len(self.keys) - known), self._dtype)
        for at, (_, chosen, values) in enumerate(self.keys[known:]):
            new[list(chosen), at] = values
        self._choices = np.hstack([self._choices, new])
        return numbers


def _key(choices: Any) -> _Key:
    chosen = np.flatnonzero(choices)
    return len(chosen), tuple(chosen.tolist()), tuple(choices[chosen].tolist())


def _conjuncts(conditions: Iterable[Term]) -> Iterator[Term]:
    for condition in conditions:
        if condition.operator in ("^", "&"):
            yield from _conjuncts(condition.parts)
        elif condition.reads:
            yield condition

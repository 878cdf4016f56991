"""The states of a model in which some have copies. `previous_state.py` says why they do.

The user's states come first, in their order, and the copies follow. A copy has the rewards, costs,
risks and transitions of its original.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cpomdp_ilp._util.arrays import Floats, Ints, offsets, owners
from cpomdp_ilp._util.identity import stable_text
from cpomdp_ilp.errors import CpomdpError
from cpomdp_ilp.inputs.names import Names


@dataclass(frozen=True, repr=False)
class Copy:
    """The name of a state that was added. The first copy has the number 1."""

    state: Hashable
    number: int

    def __repr__(self) -> str:
        return f"{stable_text(self.state)} (copy {self.number})"


class SplitStates(Names):
    """The `original` states, and then so many copies of each. `origin` maps all to the first."""

    def __init__(self, original: Names, copies: Ints) -> None:
        starts = offsets(copies)
        copied = owners(starts)
        numbers = np.arange(len(copied)) - starts[copied] + 1
        added = map(Copy, [original.labels[s] for s in copied.tolist()], numbers.tolist())
        super().__init__("state", len(original) + len(copied), [*original.labels, *added])
        self.original, self.origin = original, np.append(np.arange(len(original)), copied)

    def without_copies(self, name: str, table: Any, axis: int = 0) -> Any:
        """The originals' part of an array over all states."""
        if not np.array_equal(table, table.take(self.origin, axis), equal_nan=True):
            raise CpomdpError(
                f"{name} differs between a state and its copy; give it for the "
                f"{len(self.original)} original_states only"
            )
        return table.take(np.arange(len(self.original)), axis)


def original(states: Names) -> Names:
    """The states as the user gave them."""
    return states.original if isinstance(states, SplitStates) else states


def origin(states: Names) -> Ints:
    """For each state, the index of its original."""
    return states.origin if isinstance(states, SplitStates) else np.arange(len(states))


def merged(states: Names, mass: Floats) -> Floats:
    """The probability of each original state, with that of its copies."""
    return np.bincount(origin(states), mass).astype(np.float64)

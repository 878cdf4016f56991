"""A value for each step, of which each distinct one is kept once."""

import operator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cpomdp_ilp._util.arrays import Ints
from cpomdp_ilp._util.frozen import Refreezing
from cpomdp_ilp.errors import CpomdpError


@dataclass(frozen=True, eq=False, repr=False)
class ByStep(Refreezing):
    """`self[t]` is `items[order[t]]`. With `repeat`, the order starts again after its end."""

    items: tuple[Any, ...]
    order: Ints
    repeat: bool

    def index(self, steps: Any) -> Any:
        """The place among `items` for a step, or for each of an array of steps."""
        if not self.repeat and np.any((steps >= len(self)) | (steps < -len(self))):
            raise CpomdpError(
                f"the tables end after {len(self):,} steps; lower the horizon, list more models, "
                "or cycle through them with repeat=True"
            )
        return self.order[steps % len(self)]

    def dense(self, count: int) -> Any:
        """One array for the first `count` steps."""
        return np.array(self.items)[self.index(np.arange(count))]

    def rolled(self, step: int) -> "ByStep":
        """It begins at `step`, and the steps before that come last."""
        return replace(self, order=np.roll(self.order, -step))

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return np.asarray(self.dense(len(self)), dtype)

    def __getitem__(self, step: Any) -> Any:
        if isinstance(step, slice):
            return [self.items[k] for k in self.order[step]]
        at = self.index(step if isinstance(step, np.ndarray) else operator.index(step))
        return np.array([self.items[k] for k in at]) if np.ndim(at) else self.items[at]

    def __iter__(self) -> Any:
        return map(self.items.__getitem__, self.order.tolist())

    def __len__(self) -> int:
        return len(self.order)

    def __repr__(self) -> str:
        return f"ByStep({len(self)} steps, repeat={self.repeat})"

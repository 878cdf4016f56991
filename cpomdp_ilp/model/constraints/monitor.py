"""What the solver knows of a constraint: a monitor that follows a run, step by step."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from cpomdp_ilp._util.arrays import Ints
from cpomdp_ilp.inputs.tables import Table

#: In place of a monitor's memory: the run has failed.
FAILED = 2**62


@dataclass(frozen=True, eq=False, kw_only=True)
class Monitor:
    """A constraint on one model and horizon. This base class charges nothing and never fails.

    The constraint's usage is the expected, discounted sum of `usage`, or else the probability that
    a run fails. It can fail at its `start`, in a `step` of the monitor's memory, or on a
    transition (`failure`). A monitor with memory fails only in its steps.

    The evaluator, the simulator and the DRN writer check what the solver finds, so they work from
    the data of the built-in monitors with arithmetic of their own.

    Attributes:
        is_probability: Whether the usage is the probability of failing.
        fails_on_transitions: Whether `start` and `failure` can be more than 0.
        every_history: Whether the bound must also hold after each history.
        steps: Only the transitions of so many first steps can fail.
        qualifier: What a summary says after the bound.
        note: What a result should point out.
        part_of: A monitor that fails wherever this one does, and otherwise only in runs in which
            this one cannot. All parts of one monitor can share its record of what has failed.
    """

    is_probability: ClassVar[bool] = True
    fails_on_transitions: ClassVar[bool] = False
    every_history: bool = False
    steps: int = 0
    qualifier: str = ""
    note: str = ""
    part_of: "Monitor | None" = None

    @property
    def has_memory(self) -> bool:
        """Whether `step` does anything. The memory is a whole number, and starts at 0."""
        return False

    @property
    def has_hazard(self) -> bool:
        """Whether `failure` can lie strictly between 0 and 1."""
        return False

    @property
    def action_table(self) -> Any:
        """`[t, s, a]`: not 0 where an action changes the usage or the memory, with one t or all."""
        return np.full((1, 1, 1), float(self.has_memory))

    def for_table(self, k: int) -> "Monitor":
        """The monitor on table `k` of a model by step. Only its `failure` depends on that."""
        return self

    def start(self, states: Ints) -> Table:
        """The probability that a run has failed before its first action, in each of `states`."""
        return np.zeros(len(states))

    def step(self, t: Any, memory: Ints, states: Any, actions: Any) -> Ints:
        """The memory after each action, or `FAILED`. The arguments are broadcast."""
        return memory

    def failure(self, t: int, entries: Ints) -> Table:
        """The probability that a safe run fails on each entry of the transition matrix."""
        return np.zeros(len(entries))

    def failure_rates(self) -> Table:
        """`[s, a]`: the expectation of `failure`, in the steps that count."""
        raise NotImplementedError

    def usage(self, t: int, states: Ints, actions: Any) -> Table:
        """What each action adds to the usage at step `t`, before the discount."""
        return np.zeros(len(states))

    def most_usage(self, horizon: int, discount: float) -> float:
        """No history of any policy has a higher usage."""
        return 1.0

    def is_stationary(self, horizon: int) -> bool:
        """Whether it treats all steps alike."""
        table = self.action_table
        is_cut = self.fails_on_transitions and self.steps < horizon
        return not is_cut and bool((table == table[0]).all())

    def rounded(self, up: bool) -> "Monitor":
        """If it has rounded the user's numbers: an exact restriction (`up`) or relaxation."""
        return self

    def digest_parts(self) -> list[Any]:
        """Its numbers, in the model's own order. Stored checkpoints hold their digest."""
        raise NotImplementedError

    def identity_parts(self, states: Ints, actions: Ints, entries: Ints) -> list[Any]:
        """The same, with the states, the actions and the transitions in the given orders."""
        raise NotImplementedError


def at_step(table: Any, step: int) -> Any:
    """The slice `[s, a]` of a table `[t, s, a]` that repeats, as one with a single t does."""
    return table[step % len(table)]

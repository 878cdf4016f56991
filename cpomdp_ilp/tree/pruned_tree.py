"""The plans that are still in question, as a tree in memory."""

from dataclasses import dataclass, replace

import numpy as np

from cpomdp_ilp._util.arrays import Bools, Floats
from cpomdp_ilp.policy.graph import STOP, PolicyGraph
from cpomdp_ilp.tree.history_rows import HistoryRows
from cpomdp_ilp.tree.plans import to_counts
from cpomdp_ilp.tree.restrict import Mapping, restrict
from cpomdp_ilp.tree.task import Task
from cpomdp_ilp.tree.tree import Histories, Tree


@dataclass(frozen=True)
class PrunedTree:
    """`tree` is what is left of `histories`. No plan that was cut off is worth over `rest`."""

    histories: Histories
    tree: Tree
    task: Task
    mapping: Mapping | None = None
    rest: float = -np.inf
    rows: HistoryRows | None = None  # on `histories`

    @property
    def kept(self) -> Bools:
        """The options of `histories` that are left."""
        everything = np.ones(self.tree.num_options)
        return (everything if self.mapping is None else self.mapping.lift(everything)) > 0

    @property
    def stops(self) -> Bools:
        return self._here(self.histories.action) == STOP

    @property
    def num_variables(self) -> int:
        return int(np.count_nonzero(self._here(self.histories.action) >= 0))

    def narrowed(self, alive: Bools, rest: float = -np.inf) -> "PrunedTree | None":
        """The plans that use only `alive` options, or None if there are none."""
        restricted = restrict(self.tree, alive, self.mapping)
        if restricted is None:
            return None
        return replace(self, tree=restricted[0], mapping=restricted[1], rest=max(self.rest, rest))

    def incumbent_counts(self) -> Floats | None:
        """The best plan so far on this tree. It is no plan of it if it has been cut off."""
        candidates = self.task.incumbent.candidates
        plan = candidates[-1].build() if candidates else None
        counts = to_counts(self.histories, plan) if isinstance(plan, PolicyGraph) else None
        return None if counts is None else self._here(counts)

    def _here(self, values: np.ndarray) -> np.ndarray:
        return values if self.mapping is None else values[self.mapping.originals()]

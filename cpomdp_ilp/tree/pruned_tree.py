"""The task of finding the best policy on a tree in memory, and what is left of that tree."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cpomdp_ilp._util.arrays import Bools, Floats
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp.compile.instance import Instance
from cpomdp_ilp.core.context import Context
from cpomdp_ilp.core.incumbent import Incumbent
from cpomdp_ilp.core.solution import Solution
from cpomdp_ilp.policy.graph import STOP
from cpomdp_ilp.tree.forest import member_graphs
from cpomdp_ilp.tree.history_rows import HistoryRows
from cpomdp_ilp.tree.plans import to_counts, to_graph
from cpomdp_ilp.tree.restrict import Mapping, restrict
from cpomdp_ilp.tree.tree import Histories, Tree


@dataclass(frozen=True)
class Task:
    """What a method is given: the budgets, the incumbent and the limits.

    `to_plan` and `admits` take counts on the whole tree. A plan that is not admitted breaks a
    constraint that is no budget, and is passed over.
    """

    capacity: Floats
    incumbent: Incumbent[Any]
    limits: Limits
    to_plan: Callable[[Floats], Any]
    admits: Callable[[Floats], bool] | None = None

    @classmethod
    def on(cls, histories: Histories, instance: Instance, context: Context) -> "Task":
        """The task on the tree of `instance`, which for a team is its forest."""
        widths, is_team = [own.model.num_observations for own in instance.members], instance.team

        def to_solution(counts: Floats) -> Solution:
            graph = to_graph(histories, counts, max(widths) * len(widths))
            graphs = member_graphs(graph, max(widths), widths) if is_team else [graph]
            return Solution([[(1.0, own)] for own in graphs], graph)

        return cls(instance.capacity, context.incumbent, context.limits, to_solution)

    def offer(self, value: float, counts: Floats, mapping: Mapping | None, stage: str) -> None:
        to_plan = self.to_plan  # Holding on to `self` would tie the incumbent to itself.

        def build() -> Any:
            return to_plan(counts if mapping is None else mapping.lift(counts))

        if value > self.incumbent.value and (
            self.admits is None or self.admits(counts if mapping is None else mapping.lift(counts))
        ):
            self.incumbent.offer(value, build, stage)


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

    def without_bans(self) -> "PrunedTree | None":
        """Without what a per-history constraint rules out. None, with a proof, if that is all."""
        allowed = self.narrowed(self.rows.allowed) if self.rows and not self.mapping else self
        if allowed is None:
            self.task.incumbent.prove(-np.inf, "presolve")
        return allowed

    def incumbent_counts(self) -> Floats | None:
        """The best plan so far on this tree. It is no plan of it if it has been cut off."""
        best = self.task.incumbent.best
        graph = best.graph if isinstance(best, Solution) else None
        counts = to_counts(self.histories, graph) if graph else None
        return None if counts is None else self._here(counts)

    def _here(self, values: np.ndarray) -> np.ndarray:
        return values if self.mapping is None else values[self.mapping.originals()]

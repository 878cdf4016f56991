"""The paper's FPTAS as a method."""

import math

from cpomdp_ilp.compile.instance import Instance
from cpomdp_ilp.core.context import Context
from cpomdp_ilp.core.method import Method
from cpomdp_ilp.knapsack.fptas import approximate
from cpomdp_ilp.relaxation.presolve import bound_and_round, presolve_for
from cpomdp_ilp.tree.build import Trees
from cpomdp_ilp.tree.pruned_tree import PrunedTree


class Fptas(Method):
    """It does all its work in one turn. All options must be affordable."""

    stage = "fptas"

    def __init__(self, pruned: PrunedTree, epsilon: float, max_cells: float) -> None:
        self._pruned, self._epsilon, self._max_cells = pruned, epsilon, max_cells

    @classmethod
    def refusal(cls, instance: Instance, context: Context) -> str:
        cure = "use backend='auto' or a MIP backend"
        if (count := len(instance.capacity)) > 1:
            return f"the FPTAS handles one constraint, and this problem has {count}; {cure}"
        if any(monitor.every_history and monitor.is_probability for monitor in instance.monitors):
            return (
                f"the FPTAS handles one budget, and a risk for every history is one at each; {cure}"
            )
        return ""

    @classmethod
    def start(cls, instance: Instance, context: Context) -> "Fptas | None":
        return cls.on(Trees(instance, context).whole(merge=False), context)

    @classmethod
    def on(cls, whole: PrunedTree, context: Context) -> "Fptas | None":
        # ε may be finer than the gap, so presolve must keep the optimum.
        pruned = presolve_for(context, whole, True) if context.settings.presolve else whole
        with context.stage("solve", cls.stage):
            return cls.after_rounding(pruned, context) if pruned else None

    @classmethod
    def after_rounding(
        cls, pruned: PrunedTree, context: Context, cells_per_option: float = math.inf
    ) -> "Fptas | None":
        """None if the dual bound and greedy rounding, which come first, leave nothing to do."""
        bounded = bound_and_round(pruned)
        has_rows = len(pruned.task.capacity) > 1 or (pruned.rows and len(pruned.rows.risks))
        if bounded is None or has_rows or pruned.tree.is_merged:
            return None
        narrowed = bounded[0]
        return cls(narrowed, context.settings.epsilon, cells_per_option * narrowed.tree.num_options)

    def advance(self, work: float) -> None:
        pruned, task, self.is_exhausted = self._pruned, self._pruned.task, True
        known = task.incumbent.value, task.incumbent.bound
        found = approximate(
            pruned.tree, task.capacity, self._epsilon, *known, task.limits, self._max_cells
        )
        if found is not None:
            self.bound = max(found.bound, pruned.rest)
            task.offer(found.value, found.counts, pruned.mapping, self.stage)
            task.incumbent.prove(self.bound, self.stage)

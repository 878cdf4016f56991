"""The exact search as a method, on each form of the tree."""

import numpy as np

from cpomdp_ilp.core.branch_and_bound import BranchAndBound, Subproblem
from cpomdp_ilp.relaxation.lagrangian import Relaxation
from cpomdp_ilp.search.column_store import Store
from cpomdp_ilp.search.lazy_tree import Pricing
from cpomdp_ilp.search.merged_tree import MergedTree
from cpomdp_ilp.search.pareto_lists import ParetoLists
from cpomdp_ilp.search.whole_tree import WholeTree
from cpomdp_ilp.tree.pruned_tree import PrunedTree


class TreeSearch(BranchAndBound):
    stage = "tree"
    store: Store | None = None  # of a lazy search

    @classmethod
    def on(cls, pruned: PrunedTree) -> "TreeSearch":
        """Branch and bound on a tree in memory, merged or whole."""
        task, tree, alive = pruned.task, pruned.tree, np.ones(pruned.tree.num_options, bool)
        root: Subproblem = (
            MergedTree(task, tree, alive, {}, pruned.mapping)
            if tree.is_merged
            else WholeTree(task, tree, alive, pruned.mapping)
        )
        return cls(root, task.incumbent, task.limits, pruned.rest)

    @classmethod
    def lazily(cls, pricing: Pricing) -> "TreeSearch":
        """Branch and price, on a tree that is never built."""
        search = cls(pricing.root(), pricing.incumbent, pricing.limits)
        search.store = pricing.store
        return search

    @classmethod
    def by_pareto_lists(cls, pruned: PrunedTree, relaxation: Relaxation) -> "TreeSearch":
        """The exact dynamic programme, on a whole tree with one constraint."""
        task = pruned.task
        return cls(
            ParetoLists(task, relaxation, pruned.mapping), task.incumbent, task.limits, pruned.rest
        )

    @property
    def num_variables(self) -> int | None:
        return self.store.num_options - 1 if self.store else None

    def advance(self, work: float) -> None:
        self.run(self.stage, work)

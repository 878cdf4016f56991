"""The exact search as a method, on each form of the tree."""

from dataclasses import dataclass

import numpy as np

from cpomdp_ilp._util.arrays import Floats
from cpomdp_ilp.compile.instance import Instance
from cpomdp_ilp.core.branch_and_bound import BranchAndBound, Subproblem
from cpomdp_ilp.core.context import Context
from cpomdp_ilp.core.method import Method
from cpomdp_ilp.relaxation.lagrangian import Relaxation
from cpomdp_ilp.relaxation.presolve import bound_and_round, presolve_for
from cpomdp_ilp.search.column_store import Store
from cpomdp_ilp.search.lazy_tree import LazyTree, Pricing
from cpomdp_ilp.search.merged_tree import MergedTree
from cpomdp_ilp.search.pareto_lists import ParetoLists
from cpomdp_ilp.search.proof_cache import ProofCache
from cpomdp_ilp.search.row_generation import RowGeneration
from cpomdp_ilp.search.whole_tree import WholeTree
from cpomdp_ilp.tree.build import Trees
from cpomdp_ilp.tree.pruned_tree import PrunedTree


def exact_search(pruned: PrunedTree, context: Context) -> Method:
    """The search that suits a tree in memory."""
    if pruned.rows:
        return RowGeneration(pruned, pruned.rows, context.tuning)
    return TreeSearch.on(pruned)


class TreeSearch(BranchAndBound):
    """Branch and bound on a tree in memory, merged or whole."""

    is_exact = True

    @classmethod
    def on(cls, pruned: PrunedTree) -> "TreeSearch":
        task, tree, alive = pruned.task, pruned.tree, np.ones(pruned.tree.num_options, bool)
        root: Subproblem = (
            MergedTree(task, tree, alive, {}, pruned.mapping)
            if tree.is_merged
            else WholeTree(task, tree, alive, pruned.mapping)
        )
        return cls(root, task.incumbent, task.limits, pruned.rest)


class ParetoSearch(BranchAndBound):
    """The exact dynamic programme, on a tree that is not merged."""

    is_exact = True

    def __init__(self, pruned: PrunedTree, relaxation: Relaxation) -> None:
        root = ParetoLists(pruned.task, relaxation, pruned.mapping)
        super().__init__(root, pruned.task.incumbent, pruned.task.limits, pruned.rest)

    @classmethod
    def refusal(cls, instance: Instance, context: Context) -> str:
        has_one = len(instance.capacity) == 1 and not instance.per_history.any()
        return "" if has_one else "Pareto lists take one overall constraint"

    @classmethod
    def after_presolve(cls, pruned: PrunedTree, context: Context) -> "ParetoSearch | None":
        """None if presolve leaves nothing."""
        reduced = presolve_for(context, pruned)
        bounded = reduced and bound_and_round(reduced)
        return cls(*bounded) if bounded else None


@dataclass
class LazyCache:
    store: Store | None = None
    proofs: dict[bytes, ProofCache] | None = None  # by subproblem, if other solves will follow


def store_of(instance: Instance) -> Store:
    cache = instance.cache(LazyCache)
    cache.store = cache.store or Store(instance.dynamics)
    return cache.store


class LazySearch(BranchAndBound):
    """Branch and price, on a tree that is never built."""

    is_exact = True
    _store: Store

    @classmethod
    def refusal(cls, instance: Instance, context: Context) -> str:
        is_narrow = Trees(instance, context).policy_size <= context.tuning.widest_policy
        return "" if is_narrow else "one policy has too many histories to list"

    @classmethod
    def start(
        cls, instance: Instance, context: Context, guess: Floats | None = None
    ) -> "LazySearch":
        """`guess` holds the weights to start from."""
        store, proofs = store_of(instance), instance.cache(LazyCache).proofs
        is_huge = not Trees(instance, context).is_proof_in_reach
        pricing = Pricing(store, instance, context, proofs, is_huge)
        guess = np.append(1.0, 0 * instance.capacity) if guess is None else guess
        root = LazyTree(pricing, np.zeros(0, np.int64), guess, context.tuning.patience)
        search = cls(root, context.incumbent, context.limits)
        search._store = store
        return search

    @property
    def num_variables(self) -> int | None:
        return self._store.num_options - 1

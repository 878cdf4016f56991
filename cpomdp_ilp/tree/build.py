"""The forms of an instance's tree, whole or merged, each built if it is worth it and fits."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from cpomdp_ilp._util.arrays import Floats, Floats2
from cpomdp_ilp.compile.belief_update import successor_cost
from cpomdp_ilp.compile.instance import Instance
from cpomdp_ilp.core.context import Context
from cpomdp_ilp.errors import TooLargeError
from cpomdp_ilp.tree.expand import expand
from cpomdp_ilp.tree.history_rows import HistoryRows, split_masses
from cpomdp_ilp.tree.pruned_tree import PrunedTree, Task
from cpomdp_ilp.tree.size import Size, estimate_size
from cpomdp_ilp.tree.tree import Histories, Tree


@dataclass
class TreeCache:
    size: Size | None = None
    unreduced_size: Size | None = None
    trees: dict[bool, Histories] = field(default_factory=dict)  # by whether it is merged
    masses: Floats2 | None = None  # of the unmerged tree's nodes, for constraints on each
    #: With a user's added rows: the tree that has them as further constraints, and its capacities.
    with_rows: tuple[Tree, Floats] | None = None
    #: After column generation: the tree of the policies that are known, if each member has one.
    known_policies: Callable[[], Tree | None] | None = None


class Trees:
    """The trees of a compiled instance, for the solve of `context`."""

    def __init__(self, instance: Instance, context: Context) -> None:
        self._instance, self._context, self._cache = instance, context, instance.cache(TreeCache)

    @property
    def size(self) -> Size:
        instance, cache, stats = self._instance, self._cache, self._context.stats
        if cache.size is None:
            with self._context.stage("build"):
                size = estimate_size(instance.dynamics, self._context.limits)
                if instance.unreduced:
                    cache.unreduced_size = estimate_size(instance.unreduced, self._context.limits)
                cache.size = size
        if not stats.num_variables:
            whole = cache.unreduced_size or cache.size
            stats.num_variables = round(whole.num_variables)
            stats.is_estimate = whole.exact_steps < instance.problem.horizon
        return cache.size

    @property
    def policy_size(self) -> float:
        """The histories in a typical policy. One that soon waits for good is not typical."""
        size = self.size
        return (self._cache.unreduced_size or size).plan_size

    @property
    def is_long(self) -> bool:
        """Whether the tree may be so large that a first policy should come before measuring it."""
        dynamics, tuning = self._instance.dynamics, self._context.tuning
        width, variables = dynamics.most_histories()
        is_deep = dynamics.horizon > tuning.deep_tree
        return is_deep or width > tuning.wide_policy or variables > tuning.huge_tree

    @property
    def is_proof_in_reach(self) -> bool:
        tuning = self._context.tuning
        is_small = self.size.num_variables <= tuning.proof_in_reach
        return is_small and self.policy_size <= tuning.widest_policy

    @property
    def needs_point_based(self) -> bool:
        """Whether even one policy under fixed weights is more than a lazy search can find."""
        if not self._context.settings.builds_trees:
            return True
        is_deep = self._instance.problem.horizon > self._context.tuning.deep_tree
        return self.is_long and (is_deep or not self.is_proof_in_reach)

    def unmerged(self, most: float = np.inf) -> PrunedTree | None:
        """The whole tree, if it has at most `most` variables and fits in memory with ease."""
        is_small = self.size.num_variables <= min(most, self._context.tuning.large_tree)
        if is_small and self._context.limits.fits(2 * self.size.num_bytes):
            with suppress(TooLargeError):  # The size was only an estimate.
                return self.whole(merge=False)
        return None

    def merged(self, most: float = np.inf) -> PrunedTree | None:
        """The merged tree, if merging shrinks it severalfold and leaves at most `most` options."""
        context, tuning = self._context, self._context.tuning
        if self.size.repetition < tuning.repetitive:
            return None
        shrunk = self.size.num_variables / tuning.worth_merging
        most = min(most, tuning.large_merged, shrunk, context.limits.gigabytes * 1e6)
        if not self.is_proof_in_reach:
            most = min(most, tuning.merge_entries / successor_cost(self._instance.dynamics))
        try:
            histories = self._expanded(True, most)
        except TooLargeError:
            return None
        context.stats.num_variables_left = histories.num_variables
        return self.over(histories)

    def whole(self, merge: bool, bytes_per_variable: float = 0.0) -> PrunedTree:
        """All of the tree, unless it and the work to be done on it would not fit in memory."""
        instance, context, cache, size = self._instance, self._context, self._cache, self.size
        has_rows = bool(instance.per_history.any())
        if merge and has_rows:
            context.note("equal histories were not merged, as each must keep a bound of its own")
            merge = False
        if not merge:
            context.limits.check_memory(
                size.num_bytes + size.num_variables * bytes_per_variable,
                f"a tree of {size.num_variables:.3g} variables",
                "lower the horizon, use backend='auto' or presolve=True"
                + ("" if has_rows else ", try formulation='compact'"),
            )
        if has_rows and cache.masses is None:
            cache.trees[False], cache.masses = self.with_masses(instance.problem.horizon)
        histories = self._expanded(merge)
        left = context.stats.num_variables_left = histories.num_variables
        context.limits.check_memory(left * bytes_per_variable, f"an ILP of {left:,} variables")
        if not (merge or instance.unreduced):
            context.stats.num_variables, context.stats.is_estimate = left, False
        return self.over(histories, cache.masses)

    def with_masses(self, steps: int) -> tuple[Histories, Floats2]:
        """The first `steps` of the tree, and the masses of its nodes."""
        instance, limits = self._instance, self._context.limits
        with self._context.stage("build"):
            histories = expand(instance.with_masses(limits).first_steps(steps), limits)
            return split_masses(histories, 1 + len(instance.capacity))

    def over(self, histories: Histories, masses: Floats2 | None = None) -> PrunedTree:
        """All the policies of `histories`. Its `masses` serve the constraints for every history."""
        instance = self._instance
        task = Task.on(histories, instance, self._context)
        if masses is None:
            return PrunedTree(histories, histories.tree, task)
        is_risk = np.array([monitor.is_probability for monitor in instance.monitors])
        columns = (1 + np.flatnonzero(instance.per_history & kind) for kind in (is_risk, ~is_risk))
        rows = HistoryRows.on(histories.tree, masses, instance.capacity, *columns)
        return PrunedTree(histories, histories.tree, replace(task, admits=rows.admits), rows=rows)

    def _expanded(self, merge: bool, most: float = np.inf) -> Histories:
        trees = self._cache.trees
        if merge not in trees:
            with self._context.stage("build"):
                trees[merge] = expand(self._instance.dynamics, self._context.limits, merge, most)
        return trees[merge]

"""Subproblems of a tree that is never built: branch and price.

The multipliers, greedy rounding and the branching work on the store, which holds only plans that
have been useful. Then a search of the whole model under those multipliers, the *pricing*,
either confirms the bound or finds a plan to add.
"""

from dataclasses import dataclass, replace

import numpy as np

from cpomdp_ilp._util.arrays import Floats, Ints, distinct, find
from cpomdp_ilp.compile.instance import Instance
from cpomdp_ilp.core.branch_and_bound import Outcome
from cpomdp_ilp.core.context import Context
from cpomdp_ilp.relaxation.lagrangian import Relaxation, allowance, proved_bound, relax
from cpomdp_ilp.relaxation.rounding import offer_roundings
from cpomdp_ilp.search import parameters
from cpomdp_ilp.search.branching import branching_option
from cpomdp_ilp.search.column_store import Store
from cpomdp_ilp.search.pricing import best_plan
from cpomdp_ilp.search.proof_cache import Proof, ProofCache
from cpomdp_ilp.tree.pruned_tree import Task
from cpomdp_ilp.tree.restrict import Mapping, restrict
from cpomdp_ilp.tree.tree import Histories


@dataclass(frozen=True)
class Pricing:
    """What all subproblems of one lazy search share."""

    store: Store
    instance: Instance
    context: Context
    caches: dict[bytes, ProofCache] | None  # by banned slots, if other searches will follow
    is_huge: bool  # whether the tree is far too large for a proof


@dataclass(frozen=True)
class LazyTree:
    """The plans that avoid the `banned` slots of the store.

    Each examination prices once. If that leaves the matter open, the subproblem returns to
    the queue with what it has learnt, so that the search stays anytime.
    """

    pricing: Pricing
    banned: Ints
    guess: Floats
    patience: float  # the work after which pricing stops being careful
    bound: float = np.inf
    care: float = 1.0  # pricing gives up this many times less than usual

    @property
    def num_bytes(self) -> int:
        return self.banned.nbytes + 1000

    def examine(self) -> Outcome:
        """Take what searches under other capacities have learnt, and work out the rest."""
        if self.pricing.caches is None:
            return self.work_out(ProofCache())
        capacity = self.pricing.instance.capacity
        cache = self.pricing.caches.setdefault(self.banned.tobytes(), ProofCache())
        informed = replace(self, bound=min(self.bound, cache.bound(capacity)))
        if informed.bound <= self.pricing.context.incumbent.cutoff:
            return Outcome(informed.bound)
        if informed.should_branch(cache.mixed_value(capacity)):
            return informed.children(cache.bans)
        return informed.work_out(cache)

    def should_branch(self, known: float) -> bool:
        """Branching pays once the plans in hand show that pricing cannot close the gap."""
        cutoff = self.pricing.context.incumbent.cutoff
        return known > cutoff and self.bound - known <= (known - cutoff) / 2

    def work_out(self, cache: ProofCache) -> Outcome:
        store, capacity = self.pricing.store, self.pricing.instance.capacity
        incumbent, limits = self.pricing.context.incumbent, self.pricing.context.limits
        histories, slot = store.snapshot()
        limits.keep_back(len(slot) * parameters.SECONDS_TO_VERIFY)
        alive, at = np.ones(len(slot), bool), find(slot, self.banned)
        alive[at[at >= 0]] = False
        restricted = restrict(histories.tree, alive)
        weights, known = self.guess, -np.inf  # `known`: the relaxation on the store alone
        if restricted is not None:
            relaxation = relax(restricted[0], capacity, limits, self.guess)
            weights = relaxation.weights
            if weights[0] > 0:
                known = relaxation.bound
                task = Task.on(histories, self.pricing.instance, self.pricing.context)
                offer_roundings(task, relaxation, restricted[1], "tree")
        if self.bound <= incumbent.cutoff:
            return Outcome(self.bound)
        if restricted is not None and cache.proofs and self.should_branch(known):
            return self.split(histories, slot, relaxation, restricted[1], cache)

        floor, accuracy, finest = self._demands(weights, known)
        give_up = 2 * self.patience + parameters.LEAST_PATIENCE  # Others must get their turns.
        found = best_plan(
            store, weights, capacity, self.banned, floor, accuracy, limits, self.patience, give_up
        )
        cache.add(Proof(weights, found.upper, capacity))
        again = replace(self, bound=min(self.bound, proved_bound(found.upper, weights, capacity)))
        if weights[0] > 0:
            again = replace(again, guess=weights)
        work = found.work * parameters.PRICING_WORK + len(slot) * len(weights) / 2
        work *= parameters.HUGE_TREE_WORK if self.pricing.is_huge else 1
        if again.bound <= incumbent.cutoff:
            return Outcome(again.bound, work=work)

        grew = len(found.plan) > 0 and store.add(found.plan, limits)
        was_truncated = found.work > self.patience
        if was_truncated:
            again = replace(again, patience=(self.patience + 1) * (2 if grew else 4))
        branches = again.should_branch(known)
        if not branches and (grew or was_truncated):
            return Outcome(-np.inf, (again,), work)
        if not branches and accuracy > finest:
            return Outcome(-np.inf, (replace(again, care=self.care * 16),), work)
        if restricted is None:
            return Outcome(again.bound, work=work)
        return again.split(histories, slot, relaxation, restricted[1], cache)._replace(work=work)

    def _demands(self, weights: Floats, known: float) -> tuple[float, float, float]:
        """What pricing must beat, what it may give up, and the least that is worth asking for.

        These steer the effort only: whatever pricing gives up stays in the bound that it returns.
        """
        incumbent = self.pricing.context.incumbent
        slack = allowance(weights, self.pricing.instance.capacity)
        if weights[0] == 0:
            return -slack * (1 + 1e-14) - 1e-300, 1e-3 * slack / self.care, 1e-14 * slack
        accuracy = 1e-3 * incumbent.largest_reward
        if incumbent.value > -np.inf:
            # Coarse while the gap is wide, since a coarse search is far quicker.
            gap = self.bound - max(known, incumbent.value) if self.bound < np.inf else 0.0
            accuracy = max(0.1 * incumbent.tolerance, 0.05 * gap)
        finest = 1e-5 * incumbent.tolerance_at(max(known, incumbent.value)) or 1e-14 * accuracy
        return max(known, incumbent.cutoff) - slack, accuracy / self.care, finest

    def split(
        self,
        histories: Histories,
        slot: Ints,
        relaxation: Relaxation,
        mapping: Mapping,
        cache: ProofCache,
    ) -> Outcome:
        num_slots = self.pricing.store.arrays.option.shape[1]
        chosen = branching_option(relaxation)
        if chosen is None:
            # One stored plan, which rounding keeps from settling: split where it is still free.
            closed = np.bincount(self.banned // num_slots, minlength=histories.tree.num_nodes)
            free = (mapping.owner >= 0) & (closed[histories.node_of] < num_slots - 1)
            if not free[1:].any():
                return Outcome(min(relaxation.bound, self.pricing.context.incumbent.cutoff))
            option = 1 + int(free[1:].argmax())
        else:
            option = int(mapping.origin[chosen])
        path = slot[histories.path(option)[1:]]
        around = (path - path % num_slots)[:, None] + np.arange(num_slots)
        cache.mixed, cache.bans = (
            relaxation.totals,
            (path[-1:], around[around != path[:, None]]),
        )
        return self.children(cache.bans)

    def children(self, bans: tuple[Ints, ...]) -> Outcome:
        return Outcome(-np.inf, tuple(replace(self, banned=distinct(self.banned, b)) for b in bans))

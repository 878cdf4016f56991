"""Subproblems of a tree that is never built: branch and price.

The multipliers, the fill and the branching work on the store, which holds only plans that
have been useful. Then a search of the whole model under those multipliers, the *pricing*,
either confirms the bound or finds a plan to add.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cpomdp_ilp._util.arrays import Floats, Ints
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp.knapsack.branching import branching_option
from cpomdp_ilp.knapsack.explicit import Task
from cpomdp_ilp.knapsack.incumbent import Incumbent
from cpomdp_ilp.knapsack.lagrangian import Relaxation, allowance, relax
from cpomdp_ilp.knapsack.restrict import Mapping, restrict
from cpomdp_ilp.knapsack.search import Outcome
from cpomdp_ilp.tree.lazy import best_plan
from cpomdp_ilp.tree.plans import to_graph
from cpomdp_ilp.tree.store import Store
from cpomdp_ilp.tree.tree import Histories

# Pricing a belief entry takes about this share of the time of sweeping an option.
_ENTRY_WORK = 0.05
_FIRST_PATIENCE = 1e7


@dataclass(frozen=True)
class Priced:
    """The plans that avoid the `banned` slots of the store.

    Each examination prices once. If that leaves the matter open, the subproblem returns to
    the queue with what it has learnt, so that the search stays anytime.
    """

    store: Store
    capacity: Floats
    incumbent: Incumbent[Any]
    limits: Limits
    banned: Ints
    guess: Floats
    bound: float = np.inf
    accuracy: float = np.inf  # the most that pricing may give up
    patience: float = _FIRST_PATIENCE  # the work after which pricing stops being careful

    @classmethod
    def root(
        cls, store: Store, capacity: Floats, incumbent: Incumbent[Any], limits: Limits
    ) -> "Priced":
        guess = np.append(1.0, np.zeros(len(capacity)))
        return cls(store, capacity, incumbent, limits, np.zeros(0, np.int64), guess)

    @property
    def num_bytes(self) -> int:
        return self.banned.nbytes + 1000

    def examine(self) -> Outcome:
        incumbent = self.incumbent
        histories, slot = self.store.snapshot()
        alive = np.ones(len(slot), bool)
        at = np.minimum(np.searchsorted(slot, self.banned), len(slot) - 1)
        alive[at[slot[at] == self.banned]] = False
        restricted = restrict(histories.tree, alive)
        weights, known = self.guess, -np.inf
        if restricted is not None:
            relaxation = relax(restricted[0], self.capacity, self.limits, self.guess)
            weights = relaxation.weights
            if weights[0] > 0:
                known = relaxation.bound
                self._task(histories).fill_from(relaxation, restricted[1], "tree")
        if self.bound <= incumbent.cutoff:
            return Outcome(self.bound)

        slack = allowance(weights, self.capacity)
        if weights[0] > 0:
            floor, accuracy = max(known, incumbent.cutoff) - slack, self._accuracy(known)
        else:
            floor, accuracy = -slack * (1 + 1e-14) - 1e-300, min(self.accuracy, 1e-3) * slack
        found = best_plan(
            self.store,
            weights,
            self.capacity,
            self.banned,
            floor,
            accuracy,
            self.limits,
            self.patience,
        )
        bound = min(self.bound, found.upper + slack) if weights[0] > 0 else self.bound
        if weights[0] == 0 and found.upper + slack < 0:
            bound = -np.inf
        work = found.work * _ENTRY_WORK + len(slot) * len(weights) / 2
        if bound <= incumbent.cutoff:
            return Outcome(bound, work=work)

        again = replace(self, bound=bound, guess=weights if weights[0] > 0 else self.guess)
        grew = len(found.plan) > 0 and self.store.add(found.plan)
        hurried = found.work > self.patience
        if hurried:
            again = replace(again, patience=self.patience * (1.5 if grew else 4))
        # Branching pays once the store alone shows that pricing cannot close the gap.
        ripe = known > incumbent.cutoff and bound - known <= 0.5 * (known - incumbent.cutoff)
        if not ripe and (grew or hurried):
            return Outcome(-np.inf, (again,), work)
        finest = 1e-14 * (incumbent.scale if weights[0] > 0 else slack)
        if not ripe and accuracy > finest:
            unit = 1.0 if weights[0] > 0 else slack
            return Outcome(-np.inf, (replace(again, accuracy=accuracy / unit / 16),), work)
        if restricted is None:
            return Outcome(bound, work=work)
        return again._split(histories, slot, relaxation, restricted[1], work)

    def _accuracy(self, known: float) -> float:
        """Coarse while the gap is wide, since a coarse search is far quicker."""
        incumbent = self.incumbent
        wanted = 1e-3 * incumbent.scale
        if incumbent.candidates:
            wanted = 0.1 * incumbent.tolerance
            if np.isfinite(self.bound):
                wanted = max(wanted, 0.05 * (self.bound - max(known, incumbent.value)))
        return min(self.accuracy, wanted)

    def _task(self, histories: Histories) -> Task:
        width = self.store.dynamics.num_observations
        return Task(
            self.capacity, self.incumbent, self.limits, lambda c: to_graph(histories, c, width)
        )

    def _split(
        self,
        histories: Histories,
        slot: Ints,
        relaxation: Relaxation,
        mapping: Mapping,
        work: float,
    ) -> Outcome:
        num_slots = self.store.arrays.option.shape[1]
        chosen = branching_option(relaxation)
        if chosen is None:
            # One stored plan, which rounding keeps from settling: split where it is still free.
            forced = np.bincount(
                np.unique(self.banned) // num_slots, minlength=histories.tree.num_nodes
            )
            free = (mapping.owner >= 0) & (forced[histories.node_of] < num_slots - 1)
            if not free[1:].any():
                return Outcome(min(relaxation.bound, self.incumbent.cutoff), work=work)
            option = 1 + int(free[1:].argmax())
        else:
            option = int(mapping.origin[chosen])
        path = slot[histories.path(option)[1:]]
        around = (path - path % num_slots)[:, None] + np.arange(num_slots)
        bans = path[-1:], around[around != path[:, None]]
        children = (replace(self, banned=np.union1d(self.banned, ban)) for ban in bans)
        return Outcome(-np.inf, tuple(children), work)

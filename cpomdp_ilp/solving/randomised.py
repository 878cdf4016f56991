"""The value of the best randomised policy, which no deterministic plan can beat."""

import numpy as np

from cpomdp_ilp.knapsack.lagrangian import relax
from cpomdp_ilp.knapsack.lessons import Proof
from cpomdp_ilp.knapsack.restrict import restrict
from cpomdp_ilp.solving.run import Run
from cpomdp_ilp.tree.lazy import best_plan


def randomised_value(run: Run) -> float:
    """The Lagrangian bound, maximised, and within a tenth of the run's gap. -inf if nothing fits.

    It uses a tree that an earlier solve has built, or else generates plans lazily.
    """
    capacity, limits = run.capacity, run.limits
    built = next(iter(run.shared.trees.values()), None)
    store = run.store
    weights = np.append(1.0, np.zeros(len(capacity)))
    # A randomised policy may take, now and then, an action that no plan could afford.
    unlimited, none = np.where(capacity > 0, np.inf, 0.0), np.zeros(0, np.int64)
    lessons = run.shared.randomised
    known = lessons.mixed_value(capacity)
    while True:
        size = abs(known) if np.isfinite(known) else 0.0
        tolerance = 0.05 * run.settings.gap * size + run.rounding / 10
        if lessons.bound(capacity) <= known + 2 * tolerance:
            return lessons.bound(capacity)
        tree = (built or store.snapshot()[0]).tree
        if whole := restrict(tree, np.ones(tree.num_options, bool)):
            relaxation = relax(whole[0], capacity, limits)
            weights, lessons.mixed = relaxation.weights, relaxation.totals
            known = relaxation.bound if weights[0] > 0 else -np.inf
        if built:
            return known
        accuracy = tolerance if weights[0] > 0 else 1e-14
        found = best_plan(store, weights, unlimited, none, -np.inf, accuracy, limits)
        lessons.add(Proof(weights, found.upper, unlimited))
        if not store.add(found.plan, limits):
            return lessons.bound(capacity) if known > -np.inf else known

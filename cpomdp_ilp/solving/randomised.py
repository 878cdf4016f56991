"""The value of the best randomised policy, which no deterministic plan can beat."""

import numpy as np

from cpomdp_ilp.knapsack.lagrangian import proved_bound, relax
from cpomdp_ilp.knapsack.restrict import restrict
from cpomdp_ilp.solving.run import Run
from cpomdp_ilp.tree.lazy import best_plan
from cpomdp_ilp.tree.store import Store


def randomised_value(run: Run) -> float:
    """The Lagrangian bound, maximised, and within a tenth of the run's gap. -inf if nothing fits.

    It uses a tree that an earlier solve has built, or else generates plans lazily.
    """
    capacity, limits = run.capacity, run.limits
    built = next(iter(run.shared.trees.values()), None)
    store = run.shared.store = run.shared.store or Store(run.dynamics)
    weights = np.append(1.0, np.zeros(len(capacity)))
    # A randomised policy may take, now and then, an action that no plan could afford.
    unlimited, none = np.where(capacity > 0, np.inf, 0.0), np.zeros(0, np.int64)
    while True:
        tree = (built or store.snapshot()[0]).tree
        known = -np.inf
        if whole := restrict(tree, np.ones(tree.num_options, bool)):
            relaxation = relax(whole[0], capacity, limits)
            weights, known = relaxation.weights, relaxation.bound
        if built:
            return known
        size = abs(known) if np.isfinite(known) else 0.0
        tolerance = (0.05 * run.settings.gap * size + run.rounding / 10) * weights[0] + 1e-14
        found = best_plan(store, weights, unlimited, none, -np.inf, tolerance, limits)
        bound = proved_bound(found.upper, weights, capacity)
        if bound <= known + 2 * tolerance or not store.add(found.plan, limits):
            return bound if bound < np.inf else known

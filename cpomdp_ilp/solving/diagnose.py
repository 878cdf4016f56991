"""Explaining why no plan fits."""

import math
from contextlib import suppress

import numpy as np

from cpomdp_ilp._util.arrays import Floats
from cpomdp_ilp._util.limits import OutOfTime
from cpomdp_ilp.errors import TooLargeError
from cpomdp_ilp.knapsack.lagrangian import units_of
from cpomdp_ilp.knapsack.passes import best_choice, usage_weights
from cpomdp_ilp.solving.result import Infeasibility
from cpomdp_ilp.solving.run import Run
from cpomdp_ilp.solving.space import merged_space
from cpomdp_ilp.tree.lazy import best_plan
from cpomdp_ilp.tree.store import Store
from cpomdp_ilp.tree.tree import Tree


def diagnose(run: Run) -> Infeasibility:
    """Each constraint's least usage, and the bounds nearest the given ones that some plan keeps."""
    K = len(run.capacity)
    least, usages = [math.nan] * K, []
    scale = units_of(run.capacity)
    directions = [*usage_weights(K), *([np.append(0.0, -1 / scale)] if K > 1 else [])]
    with run.stage("check", "diagnosis"), suppress(OutOfTime, TooLargeError, KeyboardInterrupt):
        merged = merged_space(run)
        for k, weights in enumerate(directions):
            usages.append(_usage_of_best(run, merged.tree if merged else None, weights))
            if k < K:
                least[k] = float(usages[-1][k])
    sufficient = None
    if usages and np.isfinite(usages[0]).all():
        nearest = min(usages, key=lambda usage: float(np.max(usage / scale)))
        sufficient = tuple(np.maximum(nearest, run.problem.bounds).tolist())
    may_stop = bool((run.dynamics.start_payoff[1:] <= run.capacity).all())
    return Infeasibility(tuple(least), sufficient, run.problem.full_horizon and may_stop)


def _usage_of_best(run: Run, tree: Tree | None, weights: Floats) -> Floats:
    """The usages of the best plan under `weights`, searched for lazily if there is no tree."""
    unlimited, none = np.full(len(run.capacity), np.inf), np.zeros(0, np.int64)
    if tree is None:
        store = Store(run.dynamics)
        # A first, greedy plan gives the scale of what counts as a tie.
        greedy = best_plan(store, weights, unlimited, none, -np.inf, 0.0, run.limits, max_work=0)
        tie = 1e-13 * abs(greedy.value) if greedy.value > -np.inf else 0.0
        best = best_plan(store, weights, unlimited, none, -np.inf, tie, run.limits)
        store.add(best.plan, run.limits)
        tree = store.snapshot()[0].tree
    return best_choice(tree, weights)[2][1:]

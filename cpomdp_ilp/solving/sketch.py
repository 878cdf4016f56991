"""A plan and a bound within moments, before a search whose first plan is far off."""

import numpy as np

from cpomdp_ilp._util.arrays import Floats
from cpomdp_ilp.knapsack.lagrangian import proved_bound, units_of
from cpomdp_ilp.solving.run import Run
from cpomdp_ilp.tree.pooled import pooled_plan

_ROUNDS = 14


def sketch(run: Run) -> None:
    """Offer pooled plans, raising the multipliers of broken budgets and lowering the others."""
    scale = units_of(run.capacity)
    prices = (run.incumbent.scale or 1.0) / scale
    factor, broken = np.full(len(prices), 8.0), None
    with run.stage("warm_start", "sketch"):
        if not _try(run, np.append(1.0, 0 * prices)).any():
            return
        _try(run, np.append(0.0, -1 / scale))
        for _ in range(_ROUNDS):
            before, broken = broken, _try(run, np.append(1.0, -prices))
            if before is not None:
                factor = np.where(broken == before, factor, np.sqrt(factor))
            prices = np.where(broken, prices * factor, prices / factor)


def _try(run: Run, weights: Floats) -> np.ndarray:
    """Offer the plan and the bound under `weights`, and say which budgets the plan breaks."""
    upper, total, graph = pooled_plan(run.dynamics, weights, run.capacity, run.limits)
    run.incumbent.prove(proved_bound(upper, weights, run.capacity), "sketch")
    if total is None or graph is None:
        return np.ones(len(run.capacity), bool)
    broken = total[1:] > run.capacity
    if not broken.any():
        run.incumbent.offer(float(total[0]), lambda: graph, "sketch")
    return broken

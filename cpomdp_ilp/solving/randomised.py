"""The value of the best randomised policy, which no deterministic plan can beat."""

import numpy as np

from cpomdp_ilp.relaxation.lagrangian import relax
from cpomdp_ilp.search.parameters import OVERHEAD, PRICING_WORK
from cpomdp_ilp.search.pricing import best_plan
from cpomdp_ilp.search.proof_cache import Proof
from cpomdp_ilp.solving import methods, parameters
from cpomdp_ilp.solving.portfolio import needs_graphs
from cpomdp_ilp.solving.run import Run
from cpomdp_ilp.tree.restrict import restrict


def randomised_value(run: Run) -> float:
    """The Lagrangian bound, maximised, and within a tenth of the run's gap. -inf if nothing fits.

    It uses a tree that an earlier solve has built, or else generates plans lazily. Where plans are
    too wide for that, plan graphs prove it to the gap itself, or it is NaN.
    """
    if run.cache.trees or not needs_graphs(run):
        return _by_pricing(run, np.inf)
    bound_mixtures(run, parameters.RANDOMISED_WORK)
    return run.incumbent.bound if run.is_settled else np.nan


def bound_mixtures(run: Run, work: float) -> None:
    """Prove the best dual bound on all mixtures that so much `work` gives."""
    if needs_graphs(run):
        methods.plan_graphs(run, mixes=True).advance(work)
    else:
        run.incumbent.prove(_by_pricing(run, work / PRICING_WORK), "pricing")


def _by_pricing(run: Run, work: float) -> float:
    """Its tolerances are relative to the mixture's value, and only decide when it stops."""
    capacity, limits, store = run.capacity, run.limits, run.store
    built = next(iter(run.cache.trees.values()), None)
    weights = np.append(1.0, np.zeros(len(capacity)))
    # A randomised policy may take, now and then, an action that no plan could afford.
    unlimited, none = np.where(capacity > 0, np.inf, 0.0), np.zeros(0, np.int64)
    proofs = run.cache.randomised
    known = proofs.mixed_value(capacity)
    while True:
        size = abs(known) if np.isfinite(known) else 0.0
        tolerance = 0.05 * run.settings.gap * size + 1e-10 * size
        if proofs.bound(capacity) <= known + 2 * tolerance or work <= 0:
            return proofs.bound(capacity)
        tree = (built or store.snapshot()[0]).tree
        if whole := restrict(tree, np.ones(tree.num_options, bool)):
            relaxation = relax(whole[0], capacity, limits)
            weights, proofs.mixed = relaxation.weights, relaxation.totals
            known = relaxation.bound if weights[0] > 0 else -np.inf
        if built:
            return known
        accuracy = tolerance if weights[0] > 0 else 1e-14
        found = best_plan(
            store, weights, unlimited, none, -np.inf, accuracy, limits, work / 4, work
        )
        work -= found.work + (tree.num_options + OVERHEAD) / PRICING_WORK
        proofs.add(Proof(weights, found.upper, unlimited))
        if not store.add(found.plan, limits):
            return proofs.bound(capacity) if known > -np.inf or work < np.inf else known

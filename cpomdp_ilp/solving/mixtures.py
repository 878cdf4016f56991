"""Randomised policies: the best mixture, and a dual bound on all mixtures."""

from contextlib import suppress

import numpy as np

from cpomdp_ilp.compile.bounds import rewards_bound
from cpomdp_ilp.compile.instance import Instance
from cpomdp_ilp.core.branch_and_bound import OVERHEAD
from cpomdp_ilp.core.context import Context, Strategy
from cpomdp_ilp.core.settings import Settings
from cpomdp_ilp.errors import TooLargeError
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.model.team import Team
from cpomdp_ilp.point_based.method import PointBased
from cpomdp_ilp.relaxation.lagrangian import relax
from cpomdp_ilp.search.parameters import PRICING_WORK
from cpomdp_ilp.search.pricing import best_plan
from cpomdp_ilp.search.proof_cache import Proof, ProofCache
from cpomdp_ilp.search.tree_search import store_of
from cpomdp_ilp.solving import portfolio
from cpomdp_ilp.solving.column_generation import STAGE, first_columns, generate
from cpomdp_ilp.solving.per_history import with_overall_bounds
from cpomdp_ilp.solving.scenarios import with_rows
from cpomdp_ilp.tree.build import TreeCache, Trees
from cpomdp_ilp.tree.restrict import restrict

_WORK = 3e6  # for a dual bound, which must not hold up an answer that is already known
_SMALL_TREE = 2500  # Up to this, the bound takes account of constraints for every history.


def applies(instance: Instance, settings: Settings) -> bool:
    return settings.randomised


def solve(instance: Instance, context: Context) -> None:
    if not instance.team:
        if not portfolio.prepare(instance, context):
            return
        is_plain = context.settings.is_own_search and not instance.per_history.any()
        if (
            is_plain
            and not context.settings.max_nodes
            and (instance.is_endless or Trees(instance, context).needs_point_based)
        ):
            portfolio.run_alone(PointBased, instance, context)
            return
    columns = first_columns(instance, context)
    generate(context, columns, lambda value: context.incumbent.offer(value, columns.mixture, STAGE))


def mixture_value(instance: Instance, context: Context, work: float = np.inf) -> float:
    """A dual bound on all mixtures, for overall constraints and randomised settings.

    With no limit on the `work`, it is the best mixture's value, within a tenth of the gap. That is
    -inf if none fits. If the point-based method is needed, it is within the gap itself, or NaN.
    """
    if not portfolio.prepare(instance, context):
        return -np.inf
    if not instance.is_endless and (
        instance.cache(TreeCache).trees or not Trees(instance, context).needs_point_based
    ):
        return _by_pricing(instance, context, work / PRICING_WORK)
    PointBased.start(instance, context).advance(_WORK)
    return context.incumbent.bound if context.incumbent.is_proved or work < np.inf else np.nan


def bound_on_mixtures(
    subject: Problem | Team, strategy: Strategy, gigabytes: float, known: float, least: float
) -> float:
    """Maximised, from `least` to `known`. Its effort is counted in work, so it repeats exactly."""
    instance = with_rows(Instance(subject)).with_rounded_costs(up=False)
    known = min(known, sum(map(rewards_bound, instance.members)))
    settings = Settings("tree", gap=1e-6, memory_limit=gigabytes, randomised=True)
    context = Context(instance, settings, settings.limits(), strategy)
    with suppress(TooLargeError, MemoryError):
        has_rows = instance.per_history.any() and portfolio.prepare(instance, context)
        if has_rows and Trees(instance, context).size.num_variables <= _SMALL_TREE:
            solve(instance, context)
            known = min(known, context.incumbent.bound)
        elif not instance.team:
            overall = Instance(with_overall_bounds(instance.problem, 1.0))
            context = Context(overall, settings, context.limits)
            known = min(known, mixture_value(overall, context, _WORK))
    return max(known, least)


def _by_pricing(instance: Instance, context: Context, work: float) -> float:
    """On a tree that an earlier solve has built, or else with policies that are generated lazily.

    Its tolerances are relative to the mixture's value, and only decide when it stops.
    """
    capacity, limits, store = instance.capacity, context.limits, store_of(instance)
    built = next(iter(instance.cache(TreeCache).trees.values()), None)
    weights = np.append(1.0, np.zeros(len(capacity)))
    # A mixture may take, now and then, an action that no deterministic policy could afford.
    unlimited, none = np.where(capacity > 0, np.inf, 0.0), np.zeros(0, np.int64)
    proofs = instance.cache(ProofCache)
    known = proofs.mixed_value(capacity)
    while True:
        size = abs(known) if np.isfinite(known) else 0.0
        tolerance = 0.05 * context.settings.gap * size + 1e-10 * size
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

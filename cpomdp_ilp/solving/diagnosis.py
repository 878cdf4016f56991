"""Explaining why no plan fits, as far as a small, fixed effort can."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from cpomdp_ilp._util.arrays import Floats
from cpomdp_ilp._util.limits import Limits, OutOfTime
from cpomdp_ilp.compile.instance import Instance
from cpomdp_ilp.core.branch_and_bound import OVERHEAD, BranchAndBound
from cpomdp_ilp.core.context import Context
from cpomdp_ilp.core.incumbent import Incumbent
from cpomdp_ilp.errors import TooLargeError
from cpomdp_ilp.model.internals import monitors_of
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.point_based.method import PointBased
from cpomdp_ilp.policy.evaluate import PlanFigures
from cpomdp_ilp.policy.forward import expectation
from cpomdp_ilp.relaxation.lagrangian import units_of
from cpomdp_ilp.results.result import Infeasibility
from cpomdp_ilp.search.column_store import Store
from cpomdp_ilp.search.pricing import best_plan
from cpomdp_ilp.search.whole_tree import WholeTree
from cpomdp_ilp.tree.build import TreeCache, Trees
from cpomdp_ilp.tree.plans import to_graph
from cpomdp_ilp.tree.pruned_tree import Task
from cpomdp_ilp.tree.sweeps import best_choice, counts_of, total_payoff, usage_weights
from cpomdp_ilp.tree.tree import Tree

_WORK = 6e6  # It must not hold up an answer that is already known.
_MOST_SHARES = 4  # The effort is split among so many constraints. Others get what those leave.
_ENTRIES_A_UNIT = 5  # of the lazy search
_NARROW_PLAN = 30_000  # histories
# A usage counts as the least within this share of itself. Usages have no negative terms, so the
# smaller tolerances below are also relative to a sum that nothing cancels.
_GAP = 1e-9


class _Found(NamedTuple):
    """The usages of a good plan, inf if none was found, and whether none is better."""

    usage: Floats
    is_least: bool
    work: float


class Diagnosis:
    """What it has found stands if it is cut short."""

    def __init__(self, instance: Instance, context: Context) -> None:
        self._instance, self._context = instance, context
        self._least = [math.nan] * len(instance.capacity)
        self._usages: list[Floats] = []
        #: What rules out every plan whatever the bounds, if anything is known to.
        self.obstacle = ""

    def work_out(self) -> None:
        instance, context = self._instance, self._context
        with context.stage("check", "diagnosis"), suppress(OutOfTime, TooLargeError, MemoryError):
            if not instance.has_rounded_costs:
                self._search(instance, self._least, self._usages)
                return
            # Only the restriction's advice is safe, and a least usage must hold in both.
            high, low = list(self._least), list(self._least)
            self._search(instance.with_rounded_costs(up=True), high, self._usages)
            self._search(instance.with_rounded_costs(up=False), low, [])
            pairs = zip(high, low, strict=True)
            self._least = [one if math.isclose(one, other) else math.nan for one, other in pairs]

    def findings(self) -> Infeasibility:
        """Each constraint's least usage, and the nearest bounds that some plan is known to keep."""
        instance, capacity, sufficient = self._instance, self._instance.capacity, None
        if usages := [usage for usage in self._usages if len(usage) and np.isfinite(usage).all()]:
            nearest = min(usages, key=lambda usage: float(np.max(usage / units_of(capacity))))
            most = [
                1 if m.is_probability and not instance.team else np.inf for m in instance.monitors
            ]
            sufficient = tuple(np.clip(nearest, instance.subject.bounds, most).tolist())
        at_start = sum(map(_used_at_start, instance.members))
        helps = instance.subject.full_horizon and bool((at_start <= capacity).all())
        return Infeasibility(
            tuple(self._least), sufficient, helps and (instance.may_be_empty or None)
        )

    def _search(self, instance: Instance, least: list[float], usages: list[Floats]) -> None:
        """Minimise all usages at once, and then each alone. This fills the last two arguments."""
        K, left, method = len(least), _WORK, _method(instance, self._context)
        share = _WORK / min(K + (K != 1), _MOST_SHARES)
        together = [(None, np.append(0.0, -1 / units_of(instance.capacity)))] * (K != 1)
        for k, weights in chain(together, enumerate(usage_weights(K))):
            usage, is_least, work = method(weights, min(share, left))
            if is_least and not np.isfinite(usage).all():
                least[:] = [math.inf] * K
                self.obstacle = (
                    "the added rows leave no plan, whatever the bounds"
                    if instance.cache(TreeCache).with_rows
                    else "every plan comes to a history where no action is available"
                    + ", or has an infinite cost" * instance.is_endless
                )
                return
            usages.append(usage[1:])
            if k is not None and is_least:
                least[k] = float(usage[1 + k])
            if (left := left - work - OVERHEAD) <= 0:
                return


def _used_at_start(problem: Problem) -> Floats:
    belief = problem.model.initial_belief
    return np.array([belief @ own.start(np.arange(len(belief))) for own in monitors_of(problem)])


def _method(instance: Instance, context: Context) -> Callable[[Floats, float], _Found]:
    cache, trees = instance.cache(TreeCache), Trees(instance, context)
    if not instance.team:
        instance.compile(context.limits)
    if instance.per_history.any():
        return partial(_for_every_history, instance, context)
    if instance.team and not cache.trees:
        return partial(_among_known, cache.known_policies and cache.known_policies())
    if instance.is_endless:
        return partial(_point_based, instance, context)
    if cache.with_rows:
        return partial(_under_rows, context.limits, *cache.with_rows)
    if built := next(iter(cache.trees.values()), None):
        return partial(_on_tree, built.tree)
    if not trees.needs_point_based and (merged := trees.merged(context.tuning.quick_merge)):
        return partial(_on_tree, merged.tree)
    if trees.needs_point_based or (trees.is_long and trees.policy_size > _NARROW_PLAN):
        return partial(_point_based, instance, context)
    return partial(_lazily, instance, context.limits)


def _on_tree(tree: Tree, weights: Floats, _: float) -> _Found:
    return _Found(best_choice(tree, weights)[2], True, tree.payoff.size / 20)


def _among_known(tree: Tree | None, weights: Floats, _: float) -> _Found:
    usage = best_choice(tree, weights)[2] if tree else np.full(len(weights), np.inf)
    return _Found(usage, False, 0.0)


def _for_every_history(
    instance: Instance, context: Context, weights: Floats, effort: float
) -> _Found:
    """The plan that uses least overall, which need not be the one whose worst history is best."""
    cache, problem = instance.cache(TreeCache), instance.problem
    if cache.masses is None and not Trees(instance, context).unmerged(context.tuning.quick_merge):
        return _among_known(None, weights, effort)
    histories = cache.trees[False]
    choice, copies, total = best_choice(histories.tree, weights)
    if not np.isfinite(total).all():
        return _Found(total, True, 0.0)
    counts = counts_of(histories.tree, choice, copies)
    graph = to_graph(histories, counts, problem.model.num_observations)
    usage = np.append(0.0, PlanFigures(problem, graph, context.limits).usage)
    is_least = bool(usage @ weights >= (total @ weights) * (1 + 1e-12))
    return _Found(usage, is_least, histories.tree.payoff.size / 20)


def _under_rows(
    limits: Limits, tree: Tree, capacity: Floats, weights: Floats, effort: float
) -> _Found:
    """The added rows stay as constraints, so this takes a search."""
    own, rows = np.split(tree.payoff, [len(weights)], axis=1)
    weighted = tree._replace(payoff=np.column_stack([own @ weights, rows]))
    incumbent: Incumbent[Floats] = Incumbent(_GAP, 0.0)
    task = Task(capacity[len(weights) - 1 :], incumbent, limits, lambda counts: counts)
    search = BranchAndBound(
        WholeTree(task, weighted, np.ones(tree.num_options, bool)), incumbent, limits
    )
    search.advance(effort)
    usage = np.full(len(weights), np.inf)
    if incumbent.candidates:
        usage = total_payoff(tree, incumbent.candidates[-1].build())[: len(weights)]
    return _Found(usage, incumbent.is_settled, search.work)


def _lazily(instance: Instance, limits: Limits, weights: Floats, effort: float) -> _Found:
    unlimited, none = np.full(len(instance.capacity), np.inf), np.zeros(0, np.int64)
    store, entries = Store(instance.dynamics), effort * _ENTRIES_A_UNIT
    search = partial(best_plan, store, weights, unlimited, none, -np.inf)
    # A first, greedy plan gives the scale of what counts as a tie.
    greedy = search(0.0, limits, 0, entries)
    tie = 1e-13 * abs(greedy.value) if greedy.value > -np.inf else 0.0
    careful = search(tie, limits, entries / 2, entries)
    best, work = max(greedy, careful, key=lambda found: found.value), greedy.work + careful.work
    usage = np.full(len(weights), np.inf)
    if len(best.plan):
        store.add(best.plan, limits)
        usage = best_choice(store.snapshot()[0].tree, weights)[2]
    value = best.value if len(best.plan) else -np.inf
    is_least = careful.upper <= value + (_GAP * abs(value) if value > -np.inf else 0.0)
    return _Found(usage, is_least, work / _ENTRIES_A_UNIT + instance.dynamics.num_payoffs / 5)


def _point_based(instance: Instance, context: Context, weights: Floats, effort: float) -> _Found:
    least = instance.with_objective(weights, {})
    settings = replace(context.settings, gap=_GAP, absolute_gap=0.0, randomised=False)
    inner = Context(least, settings, context.limits)
    inner.incumbent.largest_reward = 0.0
    search = PointBased.start(least, inner)
    search.advance(effort / 2)
    usage = np.full(len(weights), np.inf)
    if best := inner.incumbent.best:
        usage = np.append(0.0, expectation(instance.problem, best.only_graph).usage)
    return _Found(
        usage, inner.incumbent.is_settled, 2 * search.work + instance.dynamics.num_payoffs
    )

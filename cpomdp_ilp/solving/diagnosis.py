"""Explaining why no plan fits, as far as a small, fixed effort can."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from cpomdp_ilp._util.arrays import Floats
from cpomdp_ilp._util.limits import OutOfTime
from cpomdp_ilp.core.branch_and_bound import BranchAndBound
from cpomdp_ilp.core.incumbent import Incumbent
from cpomdp_ilp.errors import TooLargeError
from cpomdp_ilp.model.internals import has_every_history, monitors_of
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.model.resolved import Penalty, Risk
from cpomdp_ilp.model.team import members_of
from cpomdp_ilp.point_based.goal import Goal
from cpomdp_ilp.point_based.plan_graphs import PlanGraphs
from cpomdp_ilp.point_based.value_function import ValueFunction
from cpomdp_ilp.policy.evaluate import PlanFigures, evaluate
from cpomdp_ilp.policy.graph import PolicyGraph
from cpomdp_ilp.policy.policy import Policy
from cpomdp_ilp.relaxation.lagrangian import units_of
from cpomdp_ilp.results.result import Infeasibility
from cpomdp_ilp.search.column_store import Store
from cpomdp_ilp.search.parameters import OVERHEAD
from cpomdp_ilp.search.pricing import best_plan
from cpomdp_ilp.search.whole_tree import WholeTree
from cpomdp_ilp.solving import parameters
from cpomdp_ilp.solving.build import merged_tree, unmerged_tree
from cpomdp_ilp.solving.portfolio import is_long, needs_graphs
from cpomdp_ilp.solving.run import Run
from cpomdp_ilp.tree.plans import to_graph
from cpomdp_ilp.tree.sweeps import best_choice, counts_of, total_payoff
from cpomdp_ilp.tree.task import Task
from cpomdp_ilp.tree.tree import Tree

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

    def __init__(self, run: Run) -> None:
        self._run = run
        self._least = [math.nan] * len(run.capacity)
        self._usages: list[Floats] = []
        #: What rules out every plan whatever the bounds, if anything is known to.
        self.obstacle = ""

    def work_out(self) -> None:
        run, left = self._run, parameters.DIAGNOSIS_WORK
        share = parameters.DIAGNOSIS_WORK / min(
            len(self._least) + (len(self._least) != 1), _MOST_SHARES
        )
        with run.stage("check", "diagnosis"), suppress(OutOfTime, TooLargeError, MemoryError):
            method = _method(run)
            for k, weights in self._directions():
                usage, is_least, work = method(weights, min(share, left))
                if is_least and not np.isfinite(usage).all():
                    self._least = [math.inf] * len(self._least)
                    self.obstacle = (
                        "the added rows leave no plan, whatever the bounds"
                        if run.with_rows
                        else "every plan comes to a history where no action is available"
                    )
                    return
                self._usages.append(usage[1:])
                if k is not None and is_least:
                    self._least[k] = float(usage[1 + k])
                if (left := left - work - OVERHEAD) <= 0:
                    return

    def findings(self) -> Infeasibility:
        """Each constraint's least usage, and the nearest bounds that some plan is known to keep."""
        run, sufficient = self._run, None
        if usages := [usage for usage in self._usages if len(usage) and np.isfinite(usage).all()]:
            nearest = min(usages, key=lambda usage: float(np.max(usage / units_of(run.capacity))))
            limits = monitors_of(run.problem)
            most = [np.inf if isinstance(c, Penalty) or run.team else 1.0 for c in limits]
            sufficient = tuple(np.clip(nearest, run.subject.bounds, most).tolist())
        at_start = sum(map(_used_at_start, members_of(run.subject)))
        helps = run.subject.full_horizon and bool((at_start <= run.capacity).all())
        return Infeasibility(
            tuple(self._least), sufficient, helps and (run.rows_allow_nothing or None)
        )

    def _directions(self) -> Iterator[tuple[int | None, Floats]]:
        """Weights for all usages at once, and then for each alone."""
        K = len(self._least)
        if K != 1:
            yield None, np.append(0.0, -1 / units_of(self._run.capacity))
        for k in range(K):
            yield k, -1.0 * (np.arange(1 + K) == 1 + k)


def _used_at_start(problem: Problem) -> Floats:
    belief, limits = problem.model.initial_belief, monitors_of(problem)
    return np.array([belief @ c.failed if isinstance(c, Risk) else 0.0 for c in limits])


def _method(run: Run) -> Callable[[Floats, float], _Found]:
    if has_every_history(run.problem):
        return partial(_for_every_history, run)
    if run.team and not run.cache.trees:
        return partial(_among_known, run.columns_tree())
    if run.with_rows:
        return partial(_under_rows, run, *run.with_rows)
    if built := next(iter(run.cache.trees.values()), None):
        return partial(_on_tree, built.tree)
    if not needs_graphs(run) and (merged := merged_tree(run, parameters.QUICK_MERGE)):
        return partial(_on_tree, merged.tree)
    if needs_graphs(run) or (is_long(run) and run.plan_size > _NARROW_PLAN):
        return partial(_by_graphs, run)
    return partial(_lazily, run)


def _on_tree(tree: Tree, weights: Floats, _: float) -> _Found:
    return _Found(best_choice(tree, weights)[2], True, tree.payoff.size / 20)


def _among_known(tree: Tree | None, weights: Floats, _: float) -> _Found:
    usage = best_choice(tree, weights)[2] if tree else np.full(len(weights), np.inf)
    return _Found(usage, False, 0.0)


def _for_every_history(run: Run, weights: Floats, effort: float) -> _Found:
    """The plan that uses least overall, which need not be the one whose worst history is best."""
    if run.cache.masses is None and unmerged_tree(run, parameters.QUICK_MERGE) is None:
        return _among_known(None, weights, effort)
    histories = run.cache.trees[False]
    choice, copies, total = best_choice(histories.tree, weights)
    if not np.isfinite(total).all():
        return _Found(total, True, 0.0)
    counts = counts_of(histories.tree, choice, copies)
    graph = to_graph(histories, counts, run.problem.model.num_observations)
    usage = np.append(0.0, PlanFigures(run.problem, graph, run.limits).usage)
    is_least = bool(usage @ weights >= (total @ weights) * (1 + 1e-12))
    return _Found(usage, is_least, histories.tree.payoff.size / 20)


def _under_rows(run: Run, tree: Tree, capacity: Floats, weights: Floats, effort: float) -> _Found:
    """The added rows stay as constraints, so this takes a search."""
    own, rows = np.split(tree.payoff, [len(weights)], axis=1)
    tilted = tree._replace(payoff=np.column_stack([own @ weights, rows]))
    incumbent: Incumbent[Floats] = Incumbent(_GAP, 0.0)
    task = Task(capacity[len(weights) - 1 :], incumbent, run.limits, lambda counts: counts)
    search = BranchAndBound(
        WholeTree(task, tilted, np.ones(tree.num_options, bool)), incumbent, run.limits
    )
    search.run("tree", effort)
    usage = np.full(len(weights), np.inf)
    if incumbent.candidates:
        usage = total_payoff(tree, incumbent.candidates[-1].build())[: len(weights)]
    return _Found(usage, incumbent.is_settled, search.work)


def _lazily(run: Run, weights: Floats, effort: float) -> _Found:
    unlimited, none = np.full(len(run.capacity), np.inf), np.zeros(0, np.int64)
    store, entries = Store(run.dynamics), effort * _ENTRIES_A_UNIT
    search = partial(best_plan, store, weights, unlimited, none, -np.inf)
    # A first, greedy plan gives the scale of what counts as a tie.
    greedy = search(0.0, run.limits, 0, entries)
    tie = 1e-13 * abs(greedy.value) if greedy.value > -np.inf else 0.0
    careful = search(tie, run.limits, entries / 2, entries)
    best, work = max(greedy, careful, key=lambda found: found.value), greedy.work + careful.work
    usage = np.full(len(weights), np.inf)
    if len(best.plan):
        store.add(best.plan, run.limits)
        usage = best_choice(store.snapshot()[0].tree, weights)[2]
    value = best.value if len(best.plan) else -np.inf
    is_least = careful.upper <= value + (_GAP * abs(value) if value > -np.inf else 0.0)
    return _Found(usage, is_least, work / _ENTRIES_A_UNIT + run.dynamics.payoff.size / 5)


def _by_graphs(run: Run, weights: Floats, effort: float) -> _Found:
    dynamics, limits = run.dynamics, run.limits
    payoff, start = (table @ weights[:, None] for table in (dynamics.payoff, dynamics.start_payoff))
    tilted = dynamics._replace(payoff=payoff, start_payoff=start)
    values = ValueFunction(tilted, run.settings.seed, run.settings.threads, limits)
    incumbent: Incumbent[PolicyGraph] = Incumbent(_GAP, 0.0)
    search = PlanGraphs(Goal(values, np.zeros(0), incumbent, limits))
    search.advance(effort / 2)
    usage = np.full(len(weights), np.inf)
    if incumbent.candidates:
        plan = Policy(run.problem, incumbent.candidates[-1].build())
        usage = np.append(0.0, evaluate(run.problem, plan).usage)
    return _Found(usage, incumbent.is_settled, 2 * search.work + dynamics.payoff.size)

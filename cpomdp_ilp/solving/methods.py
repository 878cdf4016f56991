"""The interface of a method, and what each is given of a solve."""

import math
from typing import Protocol

import numpy as np

from cpomdp_ilp.heuristics import open_loop
from cpomdp_ilp.ilp.formulations import Encoding, encode
from cpomdp_ilp.ilp.history_rows import with_history_rows
from cpomdp_ilp.knapsack.fptas import Fptas
from cpomdp_ilp.mip.backend import Options
from cpomdp_ilp.mip.solver import Solver
from cpomdp_ilp.point_based.goal import Goal, min_usage_weights
from cpomdp_ilp.point_based.plan_graphs import PlanGraphs
from cpomdp_ilp.point_based.upper_bound import observed_bound
from cpomdp_ilp.point_based.value_function import ValueFunction
from cpomdp_ilp.relaxation import presolve as reducing
from cpomdp_ilp.relaxation.presolve import bound_and_round
from cpomdp_ilp.search.lazy_tree import Pricing
from cpomdp_ilp.search.row_generation import RowGeneration
from cpomdp_ilp.search.tree_search import TreeSearch
from cpomdp_ilp.solving import parameters
from cpomdp_ilp.solving.run import Run
from cpomdp_ilp.tree.pruned_tree import PrunedTree
from cpomdp_ilp.tree.sweeps import best_choice
from cpomdp_ilp.tree.tree import Tree


class Method(Protocol):
    """The FPTAS, a MIP solver, the exact search or plan graphs, at work on one incumbent."""

    @property
    def stage(self) -> str:
        """Its name in results."""

    @property
    def work(self) -> float:
        """How much it has done, by a count that no clock decides."""

    @property
    def bound(self) -> float:
        """Its own bound on all plans."""

    @property
    def is_exhausted(self) -> bool:
        """Whether it has nothing left to do."""

    @property
    def num_subproblems(self) -> int: ...

    @property
    def num_variables(self) -> int | None:
        """How many it holds, if it makes them itself."""

    def advance(self, work: float) -> None:
        """Go on for about `work`, offering plans and bounds to the incumbent."""


def advance(run: Run, method: Method, work: float = math.inf) -> bool:
    """Give `method` a turn, and say whether the solve is then done."""
    before = method.num_subproblems
    try:
        with run.stage("solve", method.stage):
            method.advance(work)
    finally:
        run.stats.num_subproblems += method.num_subproblems - before
        if method.num_variables is not None:
            run.stats.num_variables_left = method.num_variables
    return run.is_settled if method.is_exhausted else run.incumbent.is_settled


def presolve(run: Run, pruned: PrunedTree, keep_optimum: bool = False) -> PrunedTree | None:
    with run.stage("presolve"):
        reduced = reducing.presolve(pruned, keep_optimum)
    run.stats.num_variables_left = reduced.num_variables if reduced else 0
    return reduced


def fptas(run: Run, pruned: PrunedTree, cells_per_option: float = math.inf) -> Fptas | None:
    """None if the bound and the fill, which come first, leave it nothing that it can take."""
    bounded = bound_and_round(pruned)
    if bounded is None or len(pruned.task.capacity) > 1 or pruned.tree.is_merged:
        return None
    if pruned.rows and len(pruned.rows.risks):
        return None
    return Fptas(bounded[0], run.settings.epsilon, cells_per_option * bounded[0].tree.num_options)


def exact_search(pruned: PrunedTree) -> Method:
    return RowGeneration(pruned, pruned.rows) if pruned.rows else TreeSearch.on(pruned)


def tree_search(run: Run, pruned: PrunedTree | None, is_long_shot: bool = False) -> TreeSearch:
    """On a tree in memory or, given none, lazily, from any price that plan graphs have found."""
    if pruned:
        return TreeSearch.on(pruned)
    cache = run.cache
    price = cache.values.price if cache.values else None
    return TreeSearch.lazily(
        Pricing(
            run.store, run.capacity, run.incumbent, run.limits, cache.proofs, price, is_long_shot
        )
    )


def pareto_search(run: Run, pruned: PrunedTree) -> TreeSearch | None:
    """The exact dynamic programme on what presolve leaves, if it leaves anything."""
    reduced = presolve(run, pruned)
    bounded = reduced and bound_and_round(reduced)
    return TreeSearch.by_pareto_lists(*bounded) if bounded else None


def plan_graphs(run: Run, mixes: bool = False) -> PlanGraphs:
    """With `mixes`, they look for the value of the best randomised plan."""
    cache, settings = run.cache, run.settings
    with run.stage("warm_start", "graph"):
        if run.dynamics.num_bytes > parameters.LARGE_SYSTEM:
            _prove_as_if_observed(run)
        cache.values = cache.values or ValueFunction(
            run.dynamics, settings.seed, settings.threads, run.limits
        )
        goal = Goal(cache.values, run.capacity, run.incumbent, run.limits, mixes)
        graphs, cache.earlier = PlanGraphs(goal, cache.earlier), None
    return graphs


def _prove_as_if_observed(run: Run) -> None:
    """Where a sweep takes seconds, the graphs' own first bound is long in coming."""
    capacity = run.capacity
    free, thrifty = np.append(1.0, 0 * capacity), min_usage_weights(capacity)
    for weights in (free, thrifty) if len(capacity) else (free,):
        run.incumbent.prove(observed_bound(run.dynamics, weights, capacity, run.limits), "graph")


def offer_open_loop(run: Run) -> None:
    """As a last resort, if there is no plan yet."""
    if not (run.incumbent.candidates or run.is_tilted):
        with run.stage("warm_start", "open loop"):
            open_loop.offer_open_loop(run.problem, run.capacity, run.incumbent, run.limits)


def solver(run: Run, name: str, tree: Tree | None = None) -> Solver:
    """Given the `tree`, the absolute gap becomes a relative one that implies it there."""
    settings, incumbent, gap = run.settings, run.incumbent, run.settings.gap
    if tree and settings.absolute_gap:
        weights = np.eye(1, tree.payoff.shape[1])[0]
        best, worst = (best_choice(tree, sign * weights)[2][0] for sign in (1, -1))
        largest = max(abs(min(best, incumbent.bound)), abs(max(worst, incumbent.value)))
        gap = max(gap, settings.absolute_gap / max(largest, settings.absolute_gap))
    options = Options(
        # Solvers divide by the plan's cost, or by the bound, whichever is larger.
        gap=0.99 * gap / (1 + gap),
        threads=settings.threads,
        seed=settings.seed,
        log=settings.log,
        native=dict(settings.options or {}),
    )
    return Solver(name, options, settings.formulation, settings.warm_start, run.limits, run)


def encoded(run: Run, pruned: PrunedTree) -> Encoding:
    run.limits.check_time(ahead=pruned.tree.num_options * parameters.SECONDS_PER_VARIABLE)
    with run.stage("build"):
        formulation = "compact" if pruned.tree.is_merged else run.settings.formulation
        encoding = encode(pruned.tree, pruned.stops, run.capacity, formulation)
        return with_history_rows(encoding, pruned, run.limits)

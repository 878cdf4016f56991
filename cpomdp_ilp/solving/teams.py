"""Teams, and mixtures.

A mixture comes from pricing alone. For one plan a member, small trees are searched together. Large
ones are priced, a knapsack picks among the plans found, and a few members get what budget is left.
"""

import math
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from cpomdp_ilp.compile.bounds import rewards_bound
from cpomdp_ilp.compile.memory_product import dynamics_of
from cpomdp_ilp.core.incumbent import Incumbent
from cpomdp_ilp.errors import TooLargeError
from cpomdp_ilp.model.internals import monitors_of
from cpomdp_ilp.model.resolved import Penalty
from cpomdp_ilp.model.team import members_of
from cpomdp_ilp.policy.policy import graph_of
from cpomdp_ilp.relaxation.columns import Columns, Weighted
from cpomdp_ilp.relaxation.lagrangian import relax
from cpomdp_ilp.results.result import Limit
from cpomdp_ilp.search.tree_search import TreeSearch
from cpomdp_ilp.solving import parameters
from cpomdp_ilp.solving.built_route import solve_tree
from cpomdp_ilp.solving.column_generation import STAGE, price_members
from cpomdp_ilp.solving.run import Run
from cpomdp_ilp.solving.subsolves import Route, Subsolver
from cpomdp_ilp.tree.expand import expand
from cpomdp_ilp.tree.forest import forest
from cpomdp_ilp.tree.pruned_tree import PrunedTree
from cpomdp_ilp.tree.size import estimate_size
from cpomdp_ilp.tree.task import Task
from cpomdp_ilp.tree.tree import Histories


def by_mixing(run: Run, route: Route) -> None:
    columns = _opened(run)

    def offer(mixed: float) -> None:
        run.incumbent.offer(mixed, lambda: columns, STAGE)

    price_members(run, columns, route, offer)


def by_members(run: Run, solve: Subsolver) -> None:
    """One plan for each member of a team."""
    settings, columns = run.settings, _opened(run)
    insists = settings.backend == "fptas" or (settings.solver and not settings.presolve)
    most: float = parameters.SMALL_FOREST if settings.is_own_search else parameters.LARGE_TREE
    most = 0 if settings.backend == "graph" else math.inf if insists else most
    if whole := _forest(run, columns, most):
        solve_tree(run, whole)
        return
    if settings.solver:
        run.note(
            f"the members' trees are too large to build, so {settings.solver} only prices them"
        )
    price_members(run, columns, solve.route, lambda _: _pick(run, columns))
    before = -math.inf
    while run.incumbent.value > before:  # With time to spend, for as long as that gains.
        before = run.incumbent.value if run.limits.seconds < math.inf else math.inf
        for turn in range(parameters.TOP_UPS):
            if not run.incumbent.is_settled:
                _top_up(run, columns, solve, turn)
    if run.incumbent.is_settled:
        return
    if settings.backend != "graph" and (whole := _forest(run, columns, parameters.LARGE_TREE)):
        run.limit = None
        solve_tree(run, whole)
    else:
        run.limit = run.limit or Limit.STALLED


def _opened(run: Run) -> Columns:
    columns = Columns(run)
    bound = float(np.array([*map(rewards_bound, columns.problems)]) @ columns.sizes)
    run.incumbent.mixed_bound = bound
    run.incumbent.prove(bound, "rewards")
    run.limits.keep_back(columns.sizes.sum() * parameters.SECONDS_TO_VERIFY_A_MEMBER)
    run.columns_tree = lambda: columns.tree() if columns.is_complete else None
    return columns


def _forest(run: Run, columns: Columns, most: float) -> PrunedTree | None:
    """All members' trees, unless they have over `most` variables."""
    limits, settings = run.limits, run.settings
    merge = settings.formulation == "compact" and settings.backend != "fptas"
    # A solver, unless it is to count equal histories, gets each member by itself.
    shares = merge or settings.is_own_search
    trees, groups, variables, size = list[Histories](), list[list[int]](), 0.0, 0.0
    with run.stage("build"):
        systems = []
        for problem, group in zip(columns.problems, columns.groups, strict=True):
            if variables >= most:
                return None
            systems.append(dynamics_of(problem, limits))
            own, copies = estimate_size(systems[-1], limits), 1 if shares else len(group)
            variables += copies * own.num_variables
            size += copies * (
                2 * own.num_bytes
                + own.num_variables * parameters.BYTES_PER_VARIABLE * bool(settings.solver)
            )
            if most < math.inf and (variables > most or not limits.fits(size)):
                return None
            limits.check_memory(size, "the members' trees", "use backend='auto'")
        for system, group in zip(systems, columns.groups, strict=True):
            parts = [group] if shares else [[i] for i in group]
            trees, groups = trees + [expand(system, limits, merge)] * len(parts), groups + parts
        width = max(problem.model.num_observations for problem in columns.problems)
        histories = run.cache.trees[False] = forest(trees, groups, width)
    run.stats.num_variables = run.stats.num_variables_left = histories.num_variables
    task = Task.on(
        histories, width * len(members_of(run.subject)), run.capacity, run.incumbent, limits
    )
    whole = PrunedTree(histories, histories.tree, task)
    if plans := whole.narrowed(np.ones(histories.tree.num_options, bool)):
        run.incumbent.mixed_bound = relax(plans.tree, run.capacity, limits).bound
    return whole


def _pick(run: Run, columns: Columns) -> None:
    """Offer the best of the known plans for each member."""
    incumbent, tree = run.incumbent, columns.tree(by_member=True)
    # Its bounds hold for these plans alone, so the search has an incumbent of its own.
    own: Incumbent[Weighted] = incumbent.challenger(1 / 4)
    task = Task(run.capacity, own, run.limits, columns.picked)
    none = np.zeros(0, np.int64)
    try:
        with run.stage("solve", STAGE):
            TreeSearch.on(PrunedTree(Histories(tree, none, none), tree, task)).advance(
                parameters.CHOICE_WORK
            )
    finally:
        if own.value > incumbent.value:
            incumbent.offer(own.value, partial(list, own.candidates[-1].build()), STAGE)


def _top_up(run: Run, columns: Columns, solve: Subsolver, turn: int) -> None:
    """Solve one member again, with what it uses and all that the others leave."""
    chosen: Any = run.incumbent.candidates[-1].build()
    if not isinstance(chosen, list):
        return
    usages = np.array([plans[0][1].usage for plans in chosen])
    left = np.maximum(np.array(run.subject.bounds) - usages.sum(axis=0), 0)
    group = (int(np.argmax([*map(len, columns.plans)])) + turn) % len(columns.groups)
    problem, members = columns.problems[group], columns.groups[group]
    member = members[turn * (len(members) - 1) // max(parameters.TOP_UPS - 1, 1)]
    most = [math.inf if isinstance(limit, Penalty) else 1.0 for limit in monitors_of(problem)]
    with suppress(TooLargeError):
        bounds = np.minimum(usages[member] + left, most).tolist()
        share = abs(run.incumbent.value) / (abs(chosen[member][0][1].value) or math.inf)
        result = solve(problem.with_bounds(bounds), run.settings.gap * max(share / 4, 0.25), 0.3)
        if result.has_plan:
            columns.add_graph(group, graph_of(result.policy))
            _pick(run, columns)

"""One deterministic policy for each member of a team.

Small trees are searched together, under one root. Otherwise column generation finds policies, a
knapsack picks one for each member, and a few members are solved again with the budget that is left.
"""

import math
from contextlib import suppress

import numpy as np

from cpomdp_ilp.compile.instance import Instance
from cpomdp_ilp.compile.memory_product import dynamics_of
from cpomdp_ilp.core.context import Context
from cpomdp_ilp.core.settings import Settings
from cpomdp_ilp.errors import TooLargeError
from cpomdp_ilp.relaxation.columns import Columns
from cpomdp_ilp.relaxation.lagrangian import relax
from cpomdp_ilp.search.tree_search import TreeSearch
from cpomdp_ilp.solving.column_generation import STAGE, first_columns, generate
from cpomdp_ilp.solving.on_tree import BYTES_PER_VARIABLE, solve_tree
from cpomdp_ilp.solving.subsolve import subsolve
from cpomdp_ilp.tree.build import TreeCache, Trees
from cpomdp_ilp.tree.expand import expand
from cpomdp_ilp.tree.forest import forest
from cpomdp_ilp.tree.pruned_tree import PrunedTree, Task
from cpomdp_ilp.tree.size import estimate_size
from cpomdp_ilp.tree.tree import Histories

_KNAPSACK_WORK = 1e6
_FEW = 3
_RESOLVES = 4  # So many members in turn get the budget that the knapsack leaves.


def applies(instance: Instance, settings: Settings) -> bool:
    return bool(instance.team) and not settings.randomised


def solve(instance: Instance, context: Context) -> None:
    settings, incumbent, tuning = context.settings, context.incumbent, context.tuning
    columns = first_columns(instance, context)
    most = tuning.small_forest if settings.is_own_search else tuning.large_tree
    most = math.inf if settings.needs_whole_tree else most * settings.builds_trees
    if whole := _forest(instance, context, columns, most):
        solve_tree(instance, context, whole)
        return
    if name := settings.solver:
        context.note(f"the members' trees are too large to build, so {name} only prices them")
    if settings.max_nodes or len(instance.members) <= _FEW:
        _solve_alone(instance, context, columns)
    generate(context, columns, lambda _: _pick(context, columns))
    before = -math.inf
    while incumbent.value > before:  # With time to spend, for as long as that gains.
        before = incumbent.value if context.limits.seconds < math.inf else math.inf
        for turn in range(_RESOLVES):
            if not incumbent.is_settled:
                _spend_the_rest(instance, context, columns, turn)
    most = tuning.large_tree * settings.builds_trees
    if not incumbent.is_settled and (whole := _forest(instance, context, columns, most)):
        solve_tree(instance, context, whole)


def _forest(
    instance: Instance, context: Context, columns: Columns, most: float
) -> PrunedTree | None:
    """All members' trees, unless they have over `most` variables."""
    limits, settings = context.limits, context.settings
    if instance.is_endless:
        return None
    merge = settings.formulation == "compact" and settings.backend != "fptas"
    # A solver, unless it is to count equal histories, gets each member by itself.
    shares = merge or settings.is_own_search
    trees, groups, variables, size = list[Histories](), list[list[int]](), 0.0, 0.0
    with context.stage("build"):
        systems = []
        for problem, group in zip(columns.problems, columns.groups, strict=True):
            if variables >= most:
                return None
            systems.append(dynamics_of(problem, limits))
            own, copies = estimate_size(systems[-1], limits), 1 if shares else len(group)
            variables += copies * own.num_variables
            ilp_bytes = own.num_variables * BYTES_PER_VARIABLE * bool(settings.solver)
            size += copies * (2 * own.num_bytes + ilp_bytes)
            if most < math.inf and (variables > most or not limits.fits(size)):
                return None
            limits.check_memory(size, "the members' trees", "use backend='auto'")
        for system, group in zip(systems, columns.groups, strict=True):
            parts = [group] if shares else [[i] for i in group]
            trees, groups = trees + [expand(system, limits, merge)] * len(parts), groups + parts
        width = max(problem.model.num_observations for problem in columns.problems)
        histories = instance.cache(TreeCache).trees[False] = forest(trees, groups, width)
    context.stats.num_variables = context.stats.num_variables_left = histories.num_variables
    whole = Trees(instance, context).over(histories)
    if policies := whole.narrowed(np.ones(histories.tree.num_options, bool)):
        context.incumbent.mixed_bound = relax(policies.tree, instance.capacity, limits).bound
    return whole


def _pick(context: Context, columns: Columns) -> None:
    """Offer the best choice among the known policies."""
    tree, none = columns.tree(by_member=True), np.zeros(0, np.int64)
    with context.stage("solve", STAGE), context.incumbent.challenged(1 / 4, STAGE) as challenger:
        task = Task(columns.capacity, challenger, context.limits, columns.picked)
        TreeSearch.on(PrunedTree(Histories(tree, none, none), tree, task)).advance(_KNAPSACK_WORK)


def _solve_alone(instance: Instance, context: Context, columns: Columns) -> None:
    """Each kind of member, with a share of the budgets that follows its own bounds.

    Pricing often passes over the policies that use a budget well, which matters where members or
    small controllers are few.
    """
    own = np.array([problem.bounds for problem in columns.problems]).clip(1e-300, 1e100)
    shares = own / (columns.sizes @ own) * np.minimum(instance.subject.bounds, 1e100)
    most = [1.0 if monitor.is_probability else math.inf for monitor in instance.monitors]
    for group, problem in enumerate(columns.problems):
        alone = Instance(problem.with_bounds(np.minimum(shares[group], most).tolist()))
        with suppress(TooLargeError):
            inner = subsolve(alone, context, context.settings.gap, 0.4 / len(own), warm_start=True)
            if found := inner.incumbent.best:
                columns.add_graph(group, found.only_graph)
    if columns.is_complete:
        _pick(context, columns)


def _spend_the_rest(instance: Instance, context: Context, columns: Columns, turn: int) -> None:
    """Solve one member again, with what it uses and all that the others leave."""
    best = context.incumbent.best
    if best is None or len(best.figures) != len(best.members):  # The knapsack did not pick it.
        return
    usages = np.array([figures.usage for figures in best.figures])
    left = np.maximum(np.array(instance.subject.bounds) - usages.sum(axis=0), 0)
    group = (int(np.argmax([*map(len, columns.plans)])) + turn) % len(columns.groups)
    problem, members = columns.problems[group], columns.groups[group]
    member = members[turn * (len(members) - 1) // (_RESOLVES - 1)]
    most = [1.0 if monitor.is_probability else math.inf for monitor in instance.monitors]
    alone = Instance(problem.with_bounds(np.minimum(usages[member] + left, most).tolist()))
    share = abs(context.incumbent.value) / (abs(best.figures[member].value) or math.inf)
    with suppress(TooLargeError):
        gap = context.settings.gap * max(share / 4, 0.25)
        if found := subsolve(
            alone, context, gap, 0.3, warm_start=bool(context.settings.warm_start)
        ).incumbent.best:
            columns.add_graph(group, found.only_graph)
            _pick(context, columns)

"""What runs when.

Every solve takes a first bound from the rewards, and builds the linear system of the model
(`beliefs`). A model too large for that gets the open loop's plan. Then comes its route:

    fptas       build the tree; presolve, which includes the fill; FPTAS
    a solver    build the tree; presolve; warm start; solver, with repair; audit (`mip_route`).
                If the tree is too large: as `auto`, and the solver gets the top of the tree.
    graph       plan graphs
    auto, tree  (`portfolio`) 1. If the tree may be huge, plan graphs find a plan.
                2. The cheapest exact search has a try: on the merged tree if merging makes it
                   small, on the whole tree if that is small, and otherwise lazily.
                3. If that does not settle it, the other searches and plan graphs join, and all
                   take turns. Under `auto`, HiGHS has one if the presolved ILP is small.
                `auto` with `presolve=False` is the route of the solver HiGHS.

These come first, whatever the backend:

    a resolution  (`rounded_costs`) Two solves, with the costs rounded up and rounded down.
    a team      (`teams`) The members' trees under one root, if they are small. Otherwise each
                member is priced by a route above (`column_generation`), and a knapsack picks.
    randomised  Pricing, or plan graphs where the tree is out of reach.
    every history  (`every_history`) The whole tree, with its rows. Past that, stricter
                constraints, until a plan is found that keeps the real ones.

It ends in the `check` of the best plan or, if none fits, in the `diagnosis`.
"""

import math
from contextlib import suppress

from cpomdp_ilp.errors import CpomdpError, TooLargeError
from cpomdp_ilp.model.internals import has_every_history, tables_of
from cpomdp_ilp.solving import methods, parameters, portfolio, teams
from cpomdp_ilp.solving.build import merged_tree, unmerged_tree, whole_tree
from cpomdp_ilp.solving.built_route import by_fptas
from cpomdp_ilp.solving.every_history import for_every_history
from cpomdp_ilp.solving.mip_route import solve_with
from cpomdp_ilp.solving.rounded_costs import between_roundings, has_rounded_costs
from cpomdp_ilp.solving.run import Run
from cpomdp_ilp.solving.subsolves import Subsolver
from cpomdp_ilp.solving.supervise import execute
from cpomdp_ilp.tree.pruned_tree import PrunedTree


def fails_at_once(run: Run) -> bool:
    """Whether the start alone breaks a bound, which proves that no plan fits."""
    if fails := bool((run.dynamics.start_payoff[1:] > run.capacity).any()):
        run.incumbent.prove(-math.inf, "presolve")
    return fails


def follow_route(run: Run) -> None:
    settings, is_guarded = run.settings, has_every_history(run.problem)
    if settings.backend == "fptas" and len(run.capacity) > 1:
        raise CpomdpError(
            f"the FPTAS handles one constraint, and this problem has {len(run.capacity)}; "
            "use backend='auto' or a MIP backend"
        )
    if has_rounded_costs(run.subject):
        between_roundings(run, Subsolver(run, follow_route, execute))
        return
    if run.team:
        if settings.randomised:
            teams.by_mixing(run, follow_route)
        else:
            teams.by_members(run, Subsolver(run, follow_route, execute))
        return
    if not is_guarded and (settings.is_own_search or (settings.solver and settings.presolve)):
        _open_with_a_plan(run)
    if fails_at_once(run):
        return
    if settings.randomised:
        if settings.is_own_search and not is_guarded and portfolio.needs_graphs(run):
            portfolio.by_graphs(run)
        else:
            teams.by_mixing(run, follow_route)
    elif is_guarded:
        for_every_history(run, Subsolver(run, follow_route, execute))
    elif settings.backend == "fptas":
        by_fptas(run, whole_tree(run, merge=False))
    elif settings.backend == "graph":
        portfolio.by_graphs(run)
    elif settings.solver:
        _by_solver(run, settings.solver)
    else:
        portfolio.search(run)


def _open_with_a_plan(run: Run) -> None:
    """A large model gets a plan before it is layered, which may take all the time or memory."""
    problem, model = run.problem, run.problem.model
    tables = tables_of(model)
    entries = tables.transition.nnz + tables.observation.nnz + problem.horizon * model.reward.size
    is_large = entries * (1 + len(problem.constraints)) > parameters.LARGE_MODEL
    if is_large:
        methods.offer_open_loop(run)
    try:
        _ = run.dynamics
    except TooLargeError:
        if not is_large:
            methods.offer_open_loop(run)
        raise


def _by_solver(run: Run, name: str) -> None:
    merge = run.settings.formulation == "compact"
    if not run.settings.presolve:
        solve_with(run, whole_tree(run, merge, parameters.BYTES_PER_VARIABLE), name)
        return
    graphs = methods.plan_graphs(run) if portfolio.is_long(run) else None
    whole = _buildable(run, merge, graphs is not None)
    if whole is None:
        run.notes.append(
            f"the tree is too large to build, so {name} gets its top, with plan graphs as leaves; "
            f"the bound is not {name}'s"
        )
        portfolio.search(run, graphs, name)
        return
    if whole.tree.is_merged and not merge:
        run.notes.append("the tree is too large to build, so equal histories were merged")
    pruned = methods.presolve(run, whole)
    if pruned and not run.incumbent.is_settled:
        solve_with(run, pruned, name)


def _buildable(run: Run, merge: bool, is_long: bool) -> PrunedTree | None:
    """The whole tree, merged if that was asked for or is the only way."""
    if merge and not is_long:
        return whole_tree(run, merge=True)
    if merge:
        with suppress(TooLargeError):
            return whole_tree(run, merge=True)
        return None
    return unmerged_tree(run) or merged_tree(run)

"""Any backend on a tree that is already built: a team's, or one with rows for every history."""

import math

from cpomdp_ilp.results.result import Limit
from cpomdp_ilp.solving import methods, parameters
from cpomdp_ilp.solving.build import without_bans
from cpomdp_ilp.solving.mip_route import solve_with
from cpomdp_ilp.solving.run import Run
from cpomdp_ilp.solving.stall import Stall
from cpomdp_ilp.solving.turns import Turns
from cpomdp_ilp.tree.pruned_tree import PrunedTree


def solve_tree(run: Run, whole: PrunedTree) -> None:
    settings, pruned = run.settings, without_bans(whole)
    if pruned is None:
        return
    if settings.backend == "fptas":
        by_fptas(run, pruned)
    elif not settings.solver:
        search_tree(run, pruned)
    elif not settings.presolve:
        solve_with(run, pruned, settings.solver)
    else:
        if pruned.rows:  # The fill knows nothing of the rows, and presolve needs a plan.
            methods.advance(run, methods.exact_search(pruned), 1.0)
        reduced = None if run.incumbent.is_settled else methods.presolve(run, pruned)
        if reduced and not run.incumbent.is_settled:
            solve_with(run, reduced, settings.solver)


def by_fptas(run: Run, whole: PrunedTree) -> None:
    # ε may be finer than the gap.
    pruned = methods.presolve(run, whole, keep_optimum=True) if run.settings.presolve else whole
    with run.stage("solve", "fptas"):
        if pruned and (fptas := methods.fptas(run, pruned)):
            methods.advance(run, fptas)


def search_tree(run: Run, pruned: PrunedTree) -> None:
    turns, stall = Turns(run, methods.exact_search(pruned)), Stall()
    if turns.settle(parameters.FIRST_TRY):
        return
    if len(run.capacity) == 1 and not (pruned.rows or pruned.tree.is_merged):
        turns.enter(methods.pareto_search(run, pruned))
    while not (run.is_settled or turns.settle(parameters.TURN)):
        has_stalled = stall.has_come(turns.work, run.bound - run.incumbent.value)
        if turns.is_over and turns.failure:
            raise turns.failure
        if turns.is_over or (has_stalled and run.limits.seconds == math.inf):
            run.limit = Limit.STALLED
            return

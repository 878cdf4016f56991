"""Any backend on a tree that is built: the exact search, the FPTAS, or a MIP solver.

A MIP solver's dual bound is only a claim. It is audited by a short search of our own.
"""

import math
from dataclasses import replace

from cpomdp_ilp.compile.instance import Instance
from cpomdp_ilp.core.context import Context
from cpomdp_ilp.core.status import Limit
from cpomdp_ilp.errors import TooLargeError
from cpomdp_ilp.ilp.formulations import Encoding
from cpomdp_ilp.mip.mip_solve import MipSolve, encoded
from cpomdp_ilp.relaxation.presolve import bound_and_round, presolve_for
from cpomdp_ilp.search.fptas import Fptas
from cpomdp_ilp.search.tree_search import ParetoSearch, exact_search
from cpomdp_ilp.solving.scheduler import Scheduler, advance
from cpomdp_ilp.tree.build import Trees
from cpomdp_ilp.tree.pruned_tree import PrunedTree

#: What the sparse ILP takes beside the tree, while it is handed over.
BYTES_PER_VARIABLE = 300
_WARM_START_CELLS = 4000  # of the FPTAS's table, for each option: a small part of a solver's time
_AUDIT_WORK = 1.5e6  # Enough to settle a small problem outright, and quick on a large one.
_NO_GAP = 1e-12  # of the largest reward. It only decides whether there is a note.


def solve_tree(instance: Instance, context: Context, whole: PrunedTree) -> None:
    """For a team's forest, or a tree with rows for every history."""
    settings, incumbent, pruned = context.settings, context.incumbent, whole.without_bans()
    if pruned is None:
        return
    if settings.backend == "fptas":
        if fptas := Fptas.on(pruned, context):
            advance(context, fptas)
    elif not settings.solver:
        _search(instance, context, pruned, may_stall=True)
    elif not settings.presolve:
        run_solver(instance, context, pruned, settings.solver)
    else:
        if pruned.rows:  # Greedy rounding knows nothing of the rows, and presolve needs a policy.
            advance(context, exact_search(pruned, context), 1.0)
        reduced = None if incumbent.is_settled else presolve_for(context, pruned)
        if reduced and not incumbent.is_settled:
            run_solver(instance, context, reduced, settings.solver)


def run_solver(
    instance: Instance,
    context: Context,
    pruned: PrunedTree,
    name: str,
    encoding: Encoding | None = None,
    seconds: float = math.inf,
) -> None:
    """Give `pruned` to a MIP solver, with a start if one is wanted, and audit the answer.

    With a limit of its own, in `seconds`, the solver need not finish, and nothing finishes for it.
    """
    settings, incumbent = context.settings, context.incumbent
    if settings.warm_start:
        before = incumbent.value
        _warm_start(context, pruned)
        if settings.presolve and incumbent.value > before:
            pruned = presolve_for(context, pruned) or pruned
    if settings.presolve and incumbent.is_settled:
        return
    mip = MipSolve(name, context, pruned, encoding or encoded(context, pruned), seconds)
    advance(context, mip)
    if mip.stopped and seconds == math.inf:
        is_late = mip.stopped.timed_out or context.limits.remaining < 0.5
        context.limit = Limit.TIME if is_late else Limit.SOLVER
    _audit(instance, context, pruned)
    if seconds == math.inf and not (incumbent.is_proved or context.limit):
        # A solver's absolute tolerance leaves a trace of a gap where the optimum is 0.
        is_short = incumbent.dual_bound - incumbent.value > _NO_GAP * incumbent.largest_reward
        if is_short and not incumbent.is_overruled:
            cause = "under its native options" if settings.options else "with plans that fit"
            context.note(f"{name} ended short of the gap {cause}; the tree search went on")
        _search(instance, context, pruned, may_stall=False)


def _search(instance: Instance, context: Context, pruned: PrunedTree, may_stall: bool) -> None:
    scheduler = Scheduler(context, exact_search(pruned, context))
    if scheduler.round(context.tuning.first_try):
        return
    if whole := _for_pareto_lists(instance, context, pruned):
        scheduler.add(ParetoSearch.after_presolve(whole, context))
    scheduler.run(lambda: may_stall)


def _warm_start(context: Context, pruned: PrunedTree) -> None:
    """The better of greedy rounding and a cheap FPTAS."""
    with context.stage("warm_start", "warm start"):
        if fptas := Fptas.after_rounding(pruned, context, _WARM_START_CELLS):
            try:
                fptas.advance(math.inf)
            except TooLargeError:
                context.note(
                    "the FPTAS's table passes the memory limit, so greedy rounding gave the start"
                )


def _audit(instance: Instance, context: Context, pruned: PrunedTree) -> None:
    """Look for a policy that beats the solver's dual bound. If there is one, throw that out.

    Solvers slip most on subset sums, where branching is slow and the Pareto lists are not.
    """
    incumbent = context.incumbent
    if incumbent.value - incumbent.rounding <= incumbent.claimed < incumbent.bound:
        with context.stage("check", "audit"), incumbent.challenged(0.0) as challenger:
            challenger.floor = incumbent.claimed + incumbent.rounding / 2

            def own(tree: PrunedTree) -> PrunedTree:
                return replace(tree, task=replace(tree.task, incumbent=challenger))

            exact_search(own(pruned), context).advance(_AUDIT_WORK)
            whole = None if challenger.is_settled else _for_pareto_lists(instance, context, pruned)
            if whole and (bounded := bound_and_round(own(whole))):
                ParetoSearch(*bounded).advance(_AUDIT_WORK)
        if challenger.candidates:
            incumbent.claimed = -math.inf
    if incumbent.value > incumbent.claimed + incumbent.rounding:
        incumbent.claimed, incumbent.is_overruled = math.inf, True
        name = incumbent.claimant
        context.warn(f"{name} claimed a bound that a plan beats, so its proof was thrown out")


def _for_pareto_lists(
    instance: Instance, context: Context, pruned: PrunedTree
) -> PrunedTree | None:
    """They need a tree that is not merged, and has no rows but one budget."""
    has_one_row = len(pruned.task.capacity) == 1 and not pruned.rows
    if not (has_one_row and ParetoSearch.accepts(instance, context)):
        return None
    if not pruned.tree.is_merged:
        return pruned
    searched = context.stats.num_variables_left
    whole = None if instance.team else Trees(instance, context).unmerged(context.tuning.small_tree)
    context.stats.num_variables_left = searched
    return whole

"""Testing a MIP solver's proof with our own search, and finishing what it left open."""

import math
from dataclasses import replace

from cpomdp_ilp.core.incumbent import Incumbent
from cpomdp_ilp.policy.graph import PolicyGraph
from cpomdp_ilp.relaxation.presolve import bound_and_round
from cpomdp_ilp.search.tree_search import TreeSearch
from cpomdp_ilp.solving import methods, parameters
from cpomdp_ilp.solving.build import unmerged_tree
from cpomdp_ilp.solving.run import Run
from cpomdp_ilp.solving.turns import Turns
from cpomdp_ilp.tree.pruned_tree import PrunedTree


def audit(run: Run, pruned: PrunedTree, must_finish: bool = True) -> None:
    """Look for a plan that beats the solver's bound. If there is one, solve the problem anew."""
    incumbent, name = run.incumbent, run.claimant
    if run.claimed < incumbent.bound and run.claimed >= incumbent.value - run.rounding:
        challenger = incumbent.challenger(0.0)
        challenger.floor = run.claimed + run.rounding / 2
        with run.stage("check", "audit"):
            try:
                _challenge(run, pruned, challenger)
            finally:
                for candidate in challenger.candidates:
                    incumbent.offer(*candidate)
                    run.claimed = -math.inf
    if incumbent.value > run.claimed + run.rounding:
        run.claimed, run.overruled = math.inf, True
        run.warn(f"{name} claimed a bound that a plan beats, so its proof was thrown out")
    elif must_finish and not run.is_settled and run.limit is None:
        cause = "under its native options" if run.settings.options else "with plans that fit"
        run.notes.append(f"{name} ended short of the gap {cause}; the tree search went on")
    if must_finish and not run.is_settled and run.limit is None:
        _finish(run, pruned)


def _challenge(run: Run, pruned: PrunedTree, challenger: Incumbent[PolicyGraph]) -> None:
    """Solvers slip most on subset sums, where branching is slow and the Pareto lists are not."""

    def own(tree: PrunedTree) -> PrunedTree:
        return replace(tree, task=replace(tree.task, incumbent=challenger))

    methods.exact_search(own(pruned)).advance(parameters.AUDIT_WORK)
    whole = None if challenger.is_settled else _for_pareto_lists(run, pruned)
    if whole and (bounded := bound_and_round(own(whole))):
        TreeSearch.by_pareto_lists(*bounded).advance(parameters.AUDIT_WORK)


def _finish(run: Run, pruned: PrunedTree) -> None:
    turns = Turns(run, methods.exact_search(pruned))
    if turns.settle(parameters.FIRST_TRY):
        return
    if whole := _for_pareto_lists(run, pruned):
        turns.enter(methods.pareto_search(run, whole))
    while not (run.is_settled or turns.is_over):
        turns.settle(parameters.TURN)
    if turns.failure and not run.is_settled:
        raise turns.failure


def _for_pareto_lists(run: Run, pruned: PrunedTree) -> PrunedTree | None:
    """They need one constraint, and a tree that is not merged."""
    if len(pruned.task.capacity) != 1 or pruned.rows or (pruned.tree.is_merged and run.team):
        return None
    searched = run.stats.num_variables_left
    whole = unmerged_tree(run, parameters.SMALL_TREE) if pruned.tree.is_merged else pruned
    run.stats.num_variables_left = searched
    return whole

"""Constraints for every history: on the whole tree, or past that between stricter and looser ones.

A plan that keeps such a constraint also keeps it overall, so the overall problem gives a bound.
For a penalty, so does a run budget that charges each action its least.
"""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from cpomdp_ilp._util.limits import OutOfTime
from cpomdp_ilp.core.incumbent import Incumbent
from cpomdp_ilp.errors import CpomdpError, TooLargeError
from cpomdp_ilp.heuristics.truncation import truncated
from cpomdp_ilp.model.internals import monitors_of
from cpomdp_ilp.model.resolved import Penalty, Risk
from cpomdp_ilp.policy.evaluate import PlanFigures
from cpomdp_ilp.policy.graph import PolicyGraph
from cpomdp_ilp.policy.policy import graph_of
from cpomdp_ilp.policy.worst_history import most_usage
from cpomdp_ilp.relaxation.lagrangian import units_of
from cpomdp_ilp.results.result import Limit, Result, Status, plans_of
from cpomdp_ilp.solving import methods, parameters
from cpomdp_ilp.solving.build import measured_tree, pruned_tree, whole_tree, without_bans
from cpomdp_ilp.solving.built_route import solve_tree
from cpomdp_ilp.solving.run import Run
from cpomdp_ilp.solving.stand_ins import with_overall_bounds, with_run_budgets
from cpomdp_ilp.solving.subsolves import Subsolver, with_tie_breaks
from cpomdp_ilp.tree.minimal_graph import without_duplicates


def for_every_history(run: Run, solve: Subsolver) -> None:
    settings, limits = run.settings, monitors_of(run.problem)
    idle = [
        k
        for k, (limit, bound) in enumerate(zip(limits, run.problem.bounds, strict=True))
        if limit.every_history and most_usage(run.problem, k) <= bound
    ]
    if idle and not run.is_tilted:
        _without_idle_scopes(run, solve, idle)
        return
    size = run.size
    if settings.backend == "fptas" and any(isinstance(c, Risk) for c in monitors_of(run.problem)):
        raise CpomdpError(
            "the FPTAS handles one budget, and a risk for every history is one at each; "
            "use backend='auto' or a MIP backend"
        )
    is_buildable = size.num_variables <= parameters.LARGE_GUARDED_TREE and not _lacks_memory(run)
    if settings.backend == "fptas" or (settings.solver and not settings.presolve):
        solve_tree(
            run, whole_tree(run, settings.formulation == "compact", parameters.BYTES_PER_VARIABLE)
        )
    elif is_buildable and (settings.backend != "graph" or run.is_tilted):
        is_small = size.num_variables <= parameters.SMALL_GUARDED_TREE
        if not (is_small or run.is_tilted):
            if _holds_by_itself(run, solve):
                return
            if not run.incumbent.candidates:  # The tree may take all the time that there is.
                _by_stricter_bounds(run, solve, is_any_enough=True)
        solve_tree(run, whole_tree(run, settings.formulation == "compact"))
    elif run.is_tilted:
        raise TooLargeError(
            "randomising under a constraint for every history needs the whole tree, which has "
            f"about {size.num_variables:.2g} variables; lower the horizon, or do not randomise"
        )
    else:
        _by_stand_ins(run, solve)


def _without_idle_scopes(run: Run, solve: Subsolver, idle: list[int]) -> None:
    """No plan can break these constraints, so the problem is the same if they hold overall."""
    same = replace(solve, is_restriction=True)
    result = same(with_overall_bounds(run.problem, 1.0, idle), run.settings.gap, 1.0)
    run.adopt(result)
    if result.has_plan:
        run.incumbent.offer(run.sign * result.value, partial(plans_of, result), result.plan_stage)
    run.incumbent.prove(run.sign * result.bound, result.proof_stage)
    run.limit = result.limit


def _lacks_memory(run: Run) -> bool:
    """Whether that alone keeps the tree from being built."""
    return run.size.num_variables <= parameters.LARGE_GUARDED_TREE and not run.limits.fits(
        parameters.GUARDED_COPIES * run.size.num_bytes
    )


def _cure(run: Run) -> str:
    if run.settings.backend == "graph":
        return "backend='graph' builds none, so try 'auto'"
    if _lacks_memory(run):
        needed = (parameters.GUARDED_COPIES * run.size.num_bytes + run.limits.held) / 1e9
        return f"that needs a memory_limit (--memory-limit) of {1.1 * needed:.2g} GB"
    return "that needs a lower horizon"


def _holds_by_itself(run: Run, solve: Subsolver, share: float = 0.3) -> bool:
    """Whether the best plan under overall bounds, or the safest of its ties, settles the solve."""
    problem, incumbent, gap = with_overall_bounds(run.problem, 1.0), run.incumbent, run.settings.gap
    overall = solve(problem, gap, share)
    incumbent.prove(run.sign * overall.bound, overall.proof_stage)
    if overall.status == Status.OPTIMAL and not _offer(run, overall):
        guarded = np.array([limit.every_history for limit in monitors_of(run.problem)])
        room = max(gap, parameters.LEAST_TIE_BREAK) * abs(overall.value) / guarded.sum()
        prices = guarded * room / units_of(np.array(overall.usage))
        _offer(run, solve(problem, gap, 0.2, with_tie_breaks(run.dynamics, prices, run.cache)))
    elif overall.status != Status.OPTIMAL:
        _offer(run, overall)
    return incumbent.is_settled


def _by_stand_ins(run: Run, solve: Subsolver) -> None:
    problem, incumbent = run.problem, run.incumbent
    is_done = _by_run_budgets(run, solve) or _holds_by_itself(run, solve)
    if not is_done and not _is_near(incumbent):
        _by_stricter_bounds(run, solve)
    if not (problem.full_horizon or incumbent.is_settled):
        _offer_short_plan(run)
    if run.was_short_of_time and not incumbent.is_settled:  # The rest of the time is of use.
        _holds_by_itself(run, solve, 0.8)
    if incumbent.is_settled:
        return
    if run.was_short_of_time and not incumbent.candidates:
        raise OutOfTime
    if not incumbent.candidates:
        raise TooLargeError(
            f"no plan was found that is sure to keep the bound for every history, and the tree, of "
            f"about {run.size.num_variables:.2g} variables, was not built ({_cure(run)}); "
            "let the plan stop (full_horizon=False), or use scope='overall'"
        )
    is_memory = _lacks_memory(run) and run.settings.backend != "graph"
    run.limit = Limit.MEMORY if is_memory else Limit.STALLED
    run.note(
        f"the whole tree was not built ({_cure(run)}), so the plan is the best found under other "
        "constraints, and the bound is that of looser ones"
    )


def _is_near(incumbent: Incumbent[object]) -> bool:
    """Whether the gap is less than a stricter bound would lose."""
    room = parameters.STAND_IN_GAP * abs(incumbent.value)
    return bool(incumbent.candidates) and incumbent.bound <= incumbent.value + room


def _by_run_budgets(run: Run, solve: Subsolver) -> bool:
    """Enclose the penalties between two run budgets. Says whether that leaves nothing to try."""
    problem, incumbent = run.problem, run.incumbent
    guarded = [limit for limit in monitors_of(problem) if limit.every_history]
    tables = [limit.table for limit in guarded if isinstance(limit, Penalty)]
    if not tables:
        return False
    has_floor = any(table.min(axis=1).any() for table in tables)
    is_tight = len(tables) == len(guarded) and all((t == t[:, :1]).all() for t in tables)
    gap = run.settings.gap if is_tight else max(run.settings.gap, parameters.STAND_IN_GAP)
    is_enclosed = False
    for totals in parameters.STAND_IN_TOTALS[: None if is_tight else 1]:
        with suppress(TooLargeError):
            _offer(run, solve(with_run_budgets(problem, totals, is_safe=True), gap / 2, 0.3))
            if has_floor:
                loose = solve(with_run_budgets(problem, totals, is_safe=False), gap / 2, 0.3)
                _offer(run, loose)
                incumbent.prove(run.sign * loose.bound, loose.proof_stage)
                is_enclosed = is_tight and bool(incumbent.candidates)
        if incumbent.is_settled:
            return True
    return is_enclosed


def _by_stricter_bounds(run: Run, solve: Subsolver, is_any_enough: bool = False) -> None:
    problem, incumbent = run.problem, run.incumbent
    rough = max(
        run.settings.gap, parameters.FIRST_PLAN_GAP if is_any_enough else parameters.STAND_IN_GAP
    )
    fitting, failing = 0.0, 1.0  # shares of the bounds
    for _ in range(parameters.STAND_INS):
        share = math.sqrt(max(fitting, failing**3 / 64) * failing)
        result = solve(with_overall_bounds(problem, share), rough, 0.2)
        is_too_strict = run.sign * result.bound <= incumbent.value or not result.has_plan
        fitting, failing = (
            (share, failing) if _offer(run, result) or is_too_strict else (fitting, share)
        )
        if is_any_enough and incumbent.candidates:
            return
    if not incumbent.candidates:
        _offer(run, solve(with_overall_bounds(problem, 0.0), rough, 0.5))


def _offer(run: Run, result: Result) -> bool:
    """Offer the plan of another problem, and say whether it keeps this one's constraints.

    If it does not, and may stop, it is offered with a stop wherever it would break one.
    """
    if not result.has_plan:
        return False
    problem, graph = run.problem, graph_of(result.policy)
    with run.stage("check"):
        if _offer_graph(run, graph, result.plan_stage):
            return True
        if problem.full_horizon or run.sign * result.value <= run.incumbent.value:
            return False
        for k, limit in enumerate(monitors_of(problem)):
            if limit.every_history and (cut := truncated(problem, graph, k, run.limits)):
                graph = without_duplicates(cut)
        if graph is not graph_of(result.policy):
            _offer_graph(run, graph, result.plan_stage)
    return False


def _offer_graph(run: Run, graph: PolicyGraph, stage: str) -> bool:
    """The plan goes with its figures, so that the final check need not list it again."""
    figures = PlanFigures(run.problem, graph, run.limits.with_grace(), refine=False)
    if fits := figures.is_whole and run.problem.fits(figures.usage.tolist()):
        run.incumbent.offer(run.sign * figures.value, lambda: graph, stage)
        run.figures = [*run.figures[-3:], figures]
    return fits


def _offer_short_plan(run: Run) -> None:
    """The best plan that stops within the steps whose tree is quick to build."""
    steps = int(np.searchsorted(np.cumsum(run.size.variables), parameters.SHORT_GUARDED_TREE))
    whole = pruned_tree(run, *measured_tree(run, max(steps, 1)))
    own: Incumbent[object] = Incumbent(parameters.STAND_IN_GAP, run.incumbent.largest_reward)
    try:
        if pruned := without_bans(replace(whole, task=replace(whole.task, incumbent=own))):
            with run.stage("solve", "tree"):
                methods.exact_search(pruned).advance(parameters.TURN)
    finally:
        for candidate in own.candidates:
            run.incumbent.offer(*candidate)

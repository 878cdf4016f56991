"""The backends `auto`, `tree` and `graph`: which searches to run, and when."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from cpomdp_ilp.errors import SolverError, TooLargeError
from cpomdp_ilp.point_based.parameters import SOLVERS_TOP
from cpomdp_ilp.point_based.plan_graphs import PlanGraphs
from cpomdp_ilp.point_based.top_ilp import solve_top
from cpomdp_ilp.results.result import Limit
from cpomdp_ilp.search.tree_search import TreeSearch
from cpomdp_ilp.solving import methods, parameters
from cpomdp_ilp.solving.build import merged_tree, unmerged_tree, whole_tree
from cpomdp_ilp.solving.mip_route import solve_with
from cpomdp_ilp.solving.run import Run
from cpomdp_ilp.solving.stall import Stall
from cpomdp_ilp.solving.turns import Turns
from cpomdp_ilp.tree.pruned_tree import PrunedTree
from cpomdp_ilp.tree.size import most_histories


def is_long(run: Run) -> bool:
    """Whether the tree may be so large that plan graphs should go first. It takes no time."""
    width, variables = most_histories(run.dynamics)
    return (
        width > parameters.WIDE_PLAN
        or variables > parameters.HUGE_TREE
        or run.problem.horizon > parameters.DEEP_TREE
    )


def needs_graphs(run: Run) -> bool:
    """Whether even one plan under fixed weights is more than a lazy search can be asked for."""
    if run.settings.backend == "graph":
        return True
    return is_long(run) and (run.problem.horizon > parameters.DEEP_TREE or not _is_in_reach(run))


def by_graphs(run: Run) -> None:
    """The long-horizon method alone."""
    with _some_plan(run):
        _Portfolio(run, methods.plan_graphs(run, run.settings.randomised)).finish()


def search(run: Run, graphs: PlanGraphs | None = None, solver: str | None = None) -> None:
    """Try what is cheapest first. If that stalls, several searches take turns on one incumbent.

    A MIP `solver` gets the top of the tree, now and then.
    """
    with _some_plan(run):
        portfolio = _Portfolio(
            run, graphs or (methods.plan_graphs(run) if is_long(run) or solver else None), solver
        )
        try:
            if not (portfolio.opens() or portfolio.tries_exactly()):
                portfolio.finish()
        except TooLargeError:  # Plan graphs fit themselves to the memory that there is.
            if not (portfolio.has_graphs_failed or run.limit == Limit.STALLED):
                portfolio.finish_by_graphs()
            if not run.is_settled:
                raise


@contextmanager
def _some_plan(run: Run) -> Iterator[None]:
    try:
        yield
    except TooLargeError:
        methods.offer_open_loop(run)
        raise


class _Portfolio:
    def __init__(self, run: Run, graphs: PlanGraphs | None, solver: str | None = None) -> None:
        self._run, self.graphs, self._solver = run, graphs, solver
        self._turns = Turns(run, graphs)
        self._solver_due = 0.0
        self._merged: PrunedTree | None = None
        self._unmerged: PrunedTree | None = None
        self._lazy: TreeSearch | None = None

    def opens(self) -> bool:
        """What comes before the tree is measured. Says whether that settles the solve."""
        horizon = self._run.problem.horizon
        if (
            self.graphs
            and self._solver
            and self._graphs_settle(self.graphs.work + parameters.FIRST_TRY)
        ):
            return True
        if self._run.dynamics.num_bytes > parameters.LARGE_SYSTEM and self._graphs_settle(
            parameters.HEAD_START
        ):
            return True
        if horizon > parameters.DEEP_TREE and self._graphs_settle(
            horizon * parameters.HEAD_START_A_STEP
        ):
            return True
        return self._run.incumbent.is_settled

    def tries_exactly(self) -> bool:
        """Search the cheapest form of the tree, and enter the others. Says if that settles it."""
        run, size = self._run, self._run.size
        pruned, first = _first_form(run), None
        if not pruned and self._graphs_settle(
            parameters.OPENING
        ):  # A lazy search may be slow to answer.
            return True
        if pruned or _is_in_reach(run):
            first = methods.tree_search(run, pruned)
            self._lazy = None if pruned else first
            # A lazy search gets about as long as building the tree would take.
            work = (
                parameters.FIRST_TRY
                if pruned
                else min(parameters.FIRST_TRY + size.num_variables, parameters.LONGEST_TRY)
            )
            if self._turns.settles_with(first, work):
                return True
        if not _is_in_reach(run) and self._graphs_settle(parameters.HEAD_START):
            return True
        self._enter_forms(pruned, first)
        return False

    def finish(self) -> None:
        run, turns, stall = self._run, self._turns, Stall()
        turn = 0
        while not (turns.settle(parameters.TURN) or self._solver_settles()):
            if turn == 0 and self._unmerged and len(run.capacity) == 1:
                turns.enter(methods.pareto_search(run, self._unmerged))
            if turn == 0:
                methods.offer_open_loop(run)
            if (turns.failure and not turns.exact) or (
                turn == parameters.TURNS_BEFORE_GRAPHS and not self._unmerged
            ):
                self._enter_graphs()
            can_finish = bool(turns.exact) and _is_in_reach(run)
            has_stalled = not can_finish and stall.has_come(
                turns.work, run.bound - run.incumbent.value
            )
            if turn == parameters.TURNS_BEFORE_HIGHS and self._highs_settles(can_finish):
                return
            if turns.is_over or (has_stalled and run.limits.seconds == math.inf):
                if has_stalled or not turns.failure:
                    run.limit = run.limit or Limit.STALLED
                if turns.failure:
                    raise turns.failure
                return
            turn += 1

    @property
    def has_graphs_failed(self) -> bool:
        return self.graphs is not None and self._turns.failure is not None and self._turns.is_over

    def finish_by_graphs(self) -> None:
        self._turns = Turns(self._run, self.graphs)
        self._merged = self._unmerged = None
        self._enter_graphs()
        self.finish()

    def _enter_forms(self, first: PrunedTree | None, search: TreeSearch | None) -> None:
        """Which search will finish is anyone's guess. `search` is under way on `first`."""
        run, turns = self._run, self._turns
        if first and first.tree.is_merged:
            self._merged, self._unmerged = first, unmerged_tree(run, parameters.SMALL_TREE)
        else:
            self._merged, self._unmerged = merged_tree(run), first or unmerged_tree(run)
        if self._unmerged:  # Nothing else knows more about the plans than their whole tree does.
            turns.withdraw(self._lazy, None if self._solver else self.graphs)
        elif not self._lazy and run.plan_size <= parameters.WIDEST_PLAN:
            turns.enter(methods.tree_search(run, None, is_long_shot=not _is_in_reach(run)))
        for form in filter(None, (self._unmerged, self._merged)):
            turns.enter(search if search and form is first else methods.tree_search(run, form))
        if not (self._unmerged or self._merged):
            self._enter_graphs()
            self._graphs_settle(parameters.TURN)

    def _enter_graphs(self) -> None:
        if self.graphs is None:
            self.graphs = methods.plan_graphs(self._run)
            self._turns.enter(self.graphs)

    def _graphs_settle(self, total_work: float) -> bool:
        graphs = self.graphs
        if graphs is None or graphs.work >= total_work:
            return False
        return self._turns.settles_with(graphs, total_work - graphs.work) or self._solver_settles()

    def _solver_settles(self) -> bool:
        graphs = self.graphs
        if self._solver and graphs and graphs.work >= self._solver_due:
            self._solver_due = 4 * graphs.work + parameters.HEAD_START
            with suppress(TooLargeError):
                solve_top(graphs.top(SOLVERS_TOP), methods.solver(self._run, self._solver))
        return self._run.incumbent.is_settled

    def _highs_settles(self, can_finish: bool) -> bool:
        """Cutting planes often close what branching alone does not, if the ILP is small."""
        run, pruned = self._run, self._merged or self._unmerged
        reduced = (
            methods.presolve(run, pruned) if pruned and run.settings.backend == "auto" else None
        )
        if (
            reduced
            and not run.incumbent.is_settled
            and reduced.num_variables <= parameters.SMALL_ILP
        ):
            seconds = min(
                parameters.SECONDS_FOR_HIGHS, parameters.SHARE_FOR_HIGHS * run.limits.remaining
            )
            try:
                solve_with(run, reduced, "highs", seconds=math.inf if can_finish else seconds)
            except (SolverError, TooLargeError) as error:
                run.notes.append(f"the tree search went on alone, as {error}")
        return run.is_settled


def _is_in_reach(run: Run) -> bool:
    return (
        run.size.num_variables <= parameters.PROOF_IN_REACH
        and run.plan_size <= parameters.WIDEST_PLAN
    )


def _first_form(run: Run) -> PrunedTree | None:
    """The tree to search first, if one is quick to build."""
    size, is_in_reach = run.size, _is_in_reach(run)
    if run.settings.formulation == "compact":
        with suppress(*([] if is_in_reach else [TooLargeError])):
            return whole_tree(run, merge=True)
    most = (
        max(parameters.SMALL_TREE, 20 * size.plan_size) if is_in_reach else parameters.QUICK_MERGE
    )
    if size.num_variables > parameters.TINY_TREE and (merged := merged_tree(run, most)):
        return merged
    return unmerged_tree(run, parameters.SMALL_TREE)

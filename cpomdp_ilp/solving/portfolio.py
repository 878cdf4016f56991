"""One problem with overall constraints: which methods join the scheduler, and when.

1. If the tree may be huge, the point-based method finds a first policy.
2. The cheapest exact search has a try: on the merged tree if merging makes it small, on the whole
   tree if that is small, and otherwise lazily.
3. If that does not settle it, the other searches and the point-based method join, and all take
   turns. Under `auto`, HiGHS has one turn if the presolved ILP is small.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from cpomdp_ilp.compile.bounds import rewards_bound
from cpomdp_ilp.compile.instance import Instance
from cpomdp_ilp.core.context import Context
from cpomdp_ilp.core.method import Method
from cpomdp_ilp.errors import SolverError, TooLargeError
from cpomdp_ilp.heuristics.open_loop import OpenLoop
from cpomdp_ilp.model.internals import reward_at, step_models, tables_of
from cpomdp_ilp.point_based.method import PointBased, PointBasedCache
from cpomdp_ilp.relaxation.presolve import presolve_for
from cpomdp_ilp.search.tree_search import LazySearch, ParetoSearch, TreeSearch
from cpomdp_ilp.solving.on_tree import BYTES_PER_VARIABLE, run_solver
from cpomdp_ilp.solving.scheduler import Scheduler
from cpomdp_ilp.tree.build import Trees
from cpomdp_ilp.tree.pruned_tree import PrunedTree

_SECONDS_FOR_HIGHS, _SHARE_FOR_HIGHS = 10.0, 0.4  # of the time left, where no proof is in reach


def prepare(instance: Instance, context: Context) -> bool:
    """Compile the instance. Returns False, with a proof, if the start alone breaks a bound.

    A large model gets the open-loop policy first, as compiling may take all the time or memory.
    """
    problem, incumbent, tuning = instance.problem, context.incumbent, context.tuning
    nonzeros = sum(table.nnz for own in step_models(problem.model) for table in tables_of(own)[:2])
    entries = (nonzeros + problem.horizon * reward_at(problem, 0).size) * (1 + len(problem.bounds))
    has_memory = any(monitor.has_memory for monitor in instance.monitors)
    if entries > tuning.large_model or (has_memory and problem.horizon > tuning.deep_tree):
        _offer_open_loop(instance, context)
    incumbent.prove(rewards_bound(problem), "rewards")
    # A solver or the FPTAS gets the paper's own tree.
    symmetric_from = tuning.symmetric_from if context.settings.is_own_search else math.inf
    with _some_policy(instance, context), context.stage("build"):
        instance.compile(context.limits, symmetric_from)
    if instance.objective is not None and instance.objective[0] == 0:
        incumbent.largest_reward = float(instance.dynamics.largest(0).max())
    if (instance.dynamics.start_payoff[1:] > instance.capacity).any():
        incumbent.prove(-math.inf, "presolve")
    return incumbent.bound > -math.inf


def run_alone(method: type[Method], instance: Instance, context: Context) -> None:
    def after_round(number: int) -> bool:
        if number == 0:
            _offer_open_loop(instance, context)
        return False

    with _some_policy(instance, context):
        Scheduler(context, method.start(instance, context)).run(after_round=after_round)


def by_solver(instance: Instance, context: Context, name: str) -> None:
    """A MIP solver gets the whole tree. If that is too large, it gets prefix trees."""
    trees, merge = Trees(instance, context), context.settings.formulation == "compact"
    if not context.settings.presolve:
        run_solver(instance, context, trees.whole(merge, BYTES_PER_VARIABLE), name)
        return
    point_based, whole = _point_based(instance, context) if trees.is_long else None, None
    with suppress(*[TooLargeError] * bool(point_based)):
        whole = trees.whole(merge=True) if merge else trees.unmerged() or trees.merged()
    if whole is None:
        context.note(
            f"the tree is too large to build, so {name} gets its first steps, with policy graphs "
            f"as leaves; the bound is not {name}'s"
        )
        search(instance, context, point_based or _point_based(instance, context), name)
        return
    if whole.tree.is_merged and not merge:
        context.note("the tree is too large to build, so equal histories were merged")
    pruned = presolve_for(context, whole)
    if pruned and not context.incumbent.is_settled:
        run_solver(instance, context, pruned, name)


def search(
    instance: Instance,
    context: Context,
    point_based: PointBased | None = None,
    solver: str | None = None,
) -> None:
    """The three steps above. A MIP `solver` gets a prefix tree now and then."""
    with _some_policy(instance, context):
        if point_based is None and Trees(instance, context).is_long:
            point_based = _point_based(instance, context)
        portfolio = _Portfolio(instance, context, point_based, solver)
        try:
            if not (portfolio.opens() or portfolio.tries_exactly()):
                portfolio.finish()
        except TooLargeError:
            portfolio.finish_within_memory()
            if not context.incumbent.is_proved:
                raise


def _point_based(instance: Instance, context: Context) -> PointBased | None:
    return PointBased.start(instance, context) if PointBased.accepts(instance, context) else None


def _offer_open_loop(instance: Instance, context: Context) -> None:
    """As a last resort, if there is no policy yet."""
    if not context.incumbent.candidates and OpenLoop.accepts(instance, context):
        with context.stage("warm_start", OpenLoop.stage):
            OpenLoop.start(instance, context).advance(math.inf)


@contextmanager
def _some_policy(instance: Instance, context: Context) -> Iterator[None]:
    try:
        yield
    except TooLargeError:
        _offer_open_loop(instance, context)
        raise


class _Portfolio:
    def __init__(
        self,
        instance: Instance,
        context: Context,
        point_based: PointBased | None,
        solver: str | None,
    ) -> None:
        self._instance, self._context, self._tuning = instance, context, context.tuning
        self._trees, self._scheduler = Trees(instance, context), Scheduler(context, point_based)
        self._point_based, self._solver, self._solver_due = point_based, solver, 0.0
        self._merged: PrunedTree | None = None
        self._unmerged: PrunedTree | None = None
        self._lazy: Method | None = None

    def opens(self) -> bool:
        """What comes before the tree is measured. Says whether that settles the solve."""
        dynamics, tuning, point_based = self._instance.dynamics, self._tuning, self._point_based
        head_starts = (
            (self._solver, (point_based.work if point_based else 0) + tuning.first_try),
            (self._context.settings.formulation == "compact", tuning.opening),
            (dynamics.sweep_bytes > tuning.large_system, tuning.head_start),
            (dynamics.horizon > tuning.deep_tree, dynamics.horizon * tuning.head_start_a_step),
        )
        is_done = any(self._point_based_settles(work) for is_due, work in head_starts if is_due)
        return is_done or self._context.incumbent.is_settled

    def tries_exactly(self) -> bool:
        """Search the cheapest form of the tree, and add the others. Says if that settles it."""
        trees, tuning = self._trees, self._tuning
        pruned, work = self._first_form(), tuning.first_try
        first: Method | None = None
        if not pruned and self._point_based_settles(tuning.opening):  # A lazy search may be slow.
            return True
        if pruned:
            first = TreeSearch.on(pruned)
        elif trees.is_proof_in_reach:  # It gets about as long as building the tree would take.
            first = self._lazy = self._lazy_search()
            work = min(work + trees.size.num_variables, tuning.longest_try)
        if first and self._scheduler.turn(first, work):
            return True
        if not trees.is_proof_in_reach and self._point_based_settles(tuning.head_start):
            return True
        self._add_forms(pruned, first)
        return False

    def finish(self) -> None:
        self._scheduler.run(lambda: not self._can_finish, self._after_round)

    def finish_within_memory(self) -> None:
        """Go on with the point-based method alone, which adapts to the memory that is left."""
        scheduler = self._scheduler
        has_failed = self._point_based and scheduler.failure and len(scheduler) == 0
        if not (has_failed or scheduler.has_stalled):
            self._scheduler = Scheduler(self._context, self._point_based)
            self._merged = self._unmerged = None
            self._add_point_based()
            self.finish()

    @property
    def _can_finish(self) -> bool:
        return bool(self._scheduler.exact) and self._trees.is_proof_in_reach

    def _after_round(self, number: int) -> bool:
        instance, context, scheduler = self._instance, self._context, self._scheduler
        if self._solver_settles():
            return True
        if number == 0:
            if self._unmerged and ParetoSearch.accepts(instance, context):
                scheduler.add(ParetoSearch.after_presolve(self._unmerged, context))
            _offer_open_loop(instance, context)
        is_due = number == self._tuning.rounds_before_point_based and not self._unmerged
        if is_due or (scheduler.failure and not scheduler.exact):
            self._add_point_based()
        return number == self._tuning.rounds_before_highs and self._highs_settles()

    def _first_form(self) -> PrunedTree | None:
        """The tree to search first, if one is quick to build."""
        trees, tuning = self._trees, self._tuning
        if self._context.settings.formulation == "compact":
            with suppress(*[TooLargeError] * (not trees.is_proof_in_reach)):
                return trees.whole(merge=True)
        most = max(tuning.small_tree, 20 * trees.size.plan_size)
        most = most if trees.is_proof_in_reach else tuning.quick_merge
        merged = trees.merged(most) if trees.size.num_variables > tuning.tiny_tree else None
        return merged or trees.unmerged(tuning.small_tree)

    def _add_forms(self, first: PrunedTree | None, search: Method | None) -> None:
        """No one can tell which search will finish. `search` is under way on `first`."""
        trees, scheduler = self._trees, self._scheduler
        if first and first.tree.is_merged:
            self._merged, self._unmerged = first, trees.unmerged(self._tuning.small_tree)
        else:
            self._merged, self._unmerged = trees.merged(), first or trees.unmerged()
        if self._unmerged:  # Nothing else knows more about the policies than their whole tree does.
            scheduler.remove(self._lazy, None if self._solver else self._point_based)
        elif not self._lazy and LazySearch.accepts(self._instance, self._context):
            scheduler.add(self._lazy_search())
        for form in filter(None, (self._unmerged, self._merged)):
            scheduler.add(search if search and form is first else TreeSearch.on(form))
        if not (self._unmerged or self._merged):
            self._add_point_based()
            self._point_based_settles(self._tuning.turn)

    def _lazy_search(self) -> LazySearch:
        """It starts from any multipliers that the point-based method has found."""
        guess = self._instance.cache(PointBasedCache).multipliers
        return LazySearch.start(self._instance, self._context, guess)

    def _add_point_based(self) -> None:
        if self._point_based is None:
            self._point_based = _point_based(self._instance, self._context)
            self._scheduler.add(self._point_based)

    def _point_based_settles(self, total_work: float) -> bool:
        method = self._point_based
        if method is None or method.work >= total_work:
            return False
        return self._scheduler.turn(method, total_work - method.work) or self._solver_settles()

    def _solver_settles(self) -> bool:
        method = self._point_based
        if self._solver and method and method.work >= self._solver_due:
            self._solver_due = 4 * method.work + self._tuning.head_start
            with suppress(TooLargeError):
                method.solve_prefix_with(self._solver, self._context)
        return self._context.incumbent.is_settled

    def _highs_settles(self) -> bool:
        """Cutting planes often close what branching alone does not, if the ILP is small."""
        context, pruned = self._context, self._merged or self._unmerged
        if pruned and context.settings.backend == "auto":
            reduced = presolve_for(context, pruned)
            is_small = reduced and reduced.num_variables <= self._tuning.small_ilp
            if reduced and is_small and not context.incumbent.is_settled:
                seconds = min(_SECONDS_FOR_HIGHS, _SHARE_FOR_HIGHS * context.limits.remaining)
                seconds = math.inf if self._can_finish else seconds
                try:
                    run_solver(self._instance, context, reduced, "highs", seconds=seconds)
                except (SolverError, TooLargeError) as error:
                    context.note(f"the tree search went on alone, as {error}")
        return context.incumbent.is_proved

"""The way from a problem to a proof, for each kind of backend."""

import math
from dataclasses import replace

from cpomdp_ilp.errors import CpomdpError, SolverError, TooLargeError
from cpomdp_ilp.ilp.formulations import Encoding
from cpomdp_ilp.knapsack.priced import Priced
from cpomdp_ilp.knapsack.search import Search
from cpomdp_ilp.solving.audit import audit
from cpomdp_ilp.solving.mip import BYTES_PER_VARIABLE, encode_space, solve_mip
from cpomdp_ilp.solving.reduce import bound_and_fill, presolve, run_fptas, warm_start
from cpomdp_ilp.solving.run import Run
from cpomdp_ilp.solving.space import Space, whole_space
from cpomdp_ilp.tree.size import merged_size
from cpomdp_ilp.tree.store import Store

# Sizes are in variables, and work in the units of `Outcome.work`: about 1e7 a second.
_SMALL_TREE = 25_000  # below this, building the tree beats searching it lazily
_LARGE_TREE = 4_000_000  # above this, it is never built unless the user insists
_LARGE_MERGED = 3_000_000
_SMALL_ILP = 30_000  # above this, HiGHS seldom beats the tree search
_FIRST_TRY = 2e5
_SECOND_TRY = 3e6
_WORTH_MERGING = 3  # the least factor by which merging must shrink a tree


def follow_route(run: Run) -> None:
    if run.settings.backend == "fptas":
        _by_fptas(run)
    elif run.settings.solver:
        _by_solver(run, run.settings.solver)
    else:
        _by_search(run)


def hand_over(run: Run, space: Space, name: str, encoding: Encoding | None = None) -> None:
    """Give `space` to a MIP solver, with a start if one is wanted, and audit the answer."""
    if run.settings.warm_start:
        warm_start(run, space)
        if run.settings.presolve and run.incumbent.candidates[-1:] and not run.incumbent.is_settled:
            space = presolve(run, space) or space
    if run.settings.presolve and run.incumbent.is_settled:
        return
    solve_mip(run, space, encoding or encode_space(run, space), name)
    audit(
        run,
        lambda best: replace(space, task=replace(space.task, incumbent=best)).root(),
        space.rest,
    )


def _by_fptas(run: Run) -> None:
    if len(run.capacity) > 1:
        raise CpomdpError(
            f"the FPTAS handles one constraint, and this problem has {len(run.capacity)}; "
            "use backend='auto' or a MIP backend"
        )
    space: Space | None = whole_space(run, merge=False)
    if space and run.settings.presolve:
        space = presolve(run, space)
    with run.stage("solve", "fptas"):
        if space and (bounded := bound_and_fill(run, space, "presolve")):
            run_fptas(run, bounded[0])


def _by_solver(run: Run, name: str) -> None:
    merge = run.settings.formulation == "compact"
    if not run.settings.presolve:
        hand_over(run, whole_space(run, merge, BYTES_PER_VARIABLE), name)
        return
    if not merge and not _can_build(run):
        merge = merging_pays(run)
        if not merge:
            run.notes.append(
                f"the tree is too large to build for {name}, so it was searched lazily"
            )
            _by_search(run)
            return
        run.notes.append("the tree is too large to build, so equal histories were merged")
    space = presolve(run, whole_space(run, merge))
    if space and not run.incumbent.is_settled:
        hand_over(run, space, name)


def _by_search(run: Run) -> None:
    """Try the cheapest form of the tree first, and move on to the next when it stalls."""
    space, search = None, None
    if run.settings.formulation != "compact":
        if run.size.num_variables <= _SMALL_TREE and _can_build(run):
            space = whole_space(run, merge=False)
        search = _Searching(run, space)
        if search.settles(_FIRST_TRY if space or _is_repetitive(run) else _SECOND_TRY):
            return
    if search is None or merging_pays(run):
        space = whole_space(run, merge=True)
        search = _Searching(run, space)
    elif space is None and _can_build(run):
        if search.settles(run.size.num_variables):
            return
        space = whole_space(run, merge=False)
        search = _Searching(run, space)
    if search.settles(_SECOND_TRY):
        return
    if run.settings.backend == "auto" and space and _highs_settles(run, space):
        return
    search.settles(math.inf)


def _highs_settles(run: Run, space: Space) -> bool:
    """Cutting planes often close what branching alone does not, if the ILP is small."""
    reduced = presolve(run, space)
    if reduced and not run.incumbent.is_settled and reduced.num_variables <= _SMALL_ILP:
        try:
            hand_over(run, reduced, "highs")
        except (SolverError, TooLargeError) as error:
            run.notes.append(f"the tree search went on alone, as {error}")
    return run.is_settled


class _Searching:
    """A search of a tree in memory or, given none, a lazy one."""

    def __init__(self, run: Run, space: Space | None) -> None:
        self._run = run
        self._store = None if space else Store(run.dynamics, run.limits)
        if space:
            root = space.root()
        elif self._store:
            root = Priced.root(self._store, run.capacity, run.incumbent, run.limits)
        self._search = Search(root, run.incumbent, run.limits)

    def settles(self, max_work: float) -> bool:
        run, before = self._run, self._search.num_examined
        try:
            with run.stage("solve", "tree"):
                self._search.run("tree", max_work)
        finally:
            run.stats.num_subproblems += self._search.num_examined - before
            if self._store:
                run.stats.num_variables_left = self._store.num_options - 1
        return run.incumbent.is_settled or (self._search.is_exhausted and run.is_settled)


def _can_build(run: Run) -> bool:
    return run.size.num_variables <= _LARGE_TREE and run.limits.fits(2 * run.size.num_bytes)


def _is_repetitive(run: Run) -> bool:
    return run.size.repetition >= 1.5


def merging_pays(run: Run) -> bool:
    most = min(run.size.num_variables / _WORTH_MERGING, _LARGE_MERGED, run.limits.gigabytes * 1e6)
    with run.stage("build"):
        try:
            return (
                _is_repetitive(run) and merged_size(run.dynamics, run.limits, int(most)) is not None
            )
        except TooLargeError:
            return False

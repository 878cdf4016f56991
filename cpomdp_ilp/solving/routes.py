"""The way from a problem to a proof, for each kind of backend."""

from itertools import count

from cpomdp_ilp.errors import CpomdpError, SolverError, TooLargeError
from cpomdp_ilp.ilp.formulations import Encoding
from cpomdp_ilp.solving.audit import audit
from cpomdp_ilp.solving.mip import BYTES_PER_VARIABLE, encode_space, solve_mip
from cpomdp_ilp.solving.reduce import bound_and_fill, presolve, run_fptas, warm_start
from cpomdp_ilp.solving.run import Run
from cpomdp_ilp.solving.searching import Searching
from cpomdp_ilp.solving.sketch import sketch
from cpomdp_ilp.solving.space import Space, merged_space, whole_space

# Sizes are in variables, and work in the units of `Outcome.work`: about 1e7 a second.
_TINY_TREE = 200  # below this, nothing is gained by merging
_SMALL_TREE = 25_000  # below this, building the tree beats searching it lazily
_LARGE_TREE = 4_000_000  # above this, it is never built unless the user insists
_HUGE_TREE = 1e10  # above this, a lazy search may be slow to find a good plan
_SMALL_ILP = 30_000  # above this, HiGHS seldom beats the tree search
_WIDE_PLAN = 10_000  # above this many histories in a plan, a lazy search is slow to start
_FIRST_TRY, _TURN, _LONG_TRY = 2e5, 1e6, 5e6
_TURNS_BEFORE_HIGHS = 2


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
        before = run.incumbent.value
        warm_start(run, space)
        if run.settings.presolve and run.incumbent.value > before:
            space = presolve(run, space) or space
    if run.settings.presolve and run.incumbent.is_settled:
        return
    solve_mip(run, space, encoding or encode_space(run, space), name)
    audit(run, space)


def _by_fptas(run: Run) -> None:
    if len(run.capacity) > 1:
        raise CpomdpError(
            f"the FPTAS handles one constraint, and this problem has {len(run.capacity)}; "
            "use backend='auto' or a MIP backend"
        )
    space: Space | None = whole_space(run, merge=False)
    if space and run.settings.presolve:  # ε may be finer than the gap.
        space = presolve(run, space, keep_optimum=True)
    with run.stage("solve", "fptas"):
        if space and (bounded := bound_and_fill(run, space, "presolve")):
            run_fptas(run, bounded[0])


def _by_solver(run: Run, name: str) -> None:
    merge = run.settings.formulation == "compact"
    if not run.settings.presolve:
        hand_over(run, whole_space(run, merge, BYTES_PER_VARIABLE), name)
        return
    whole = whole_space(run, merge) if merge else _unmerged(run, _LARGE_TREE) or merged_space(run)
    if whole is None:
        run.notes.append(f"the tree is too large to build for {name}, so it was searched lazily")
        _by_search(run)
        return
    if whole.tree.is_merged and not merge:
        run.notes.append("the tree is too large to build, so equal histories were merged")
    space = presolve(run, whole)
    if space and not run.incumbent.is_settled:
        hand_over(run, space, name)


def _by_search(run: Run) -> None:
    """Try the cheapest form of the tree first, and move on to the next when it stalls."""
    if run.size.plan_size > _WIDE_PLAN or run.size.num_variables > _HUGE_TREE:
        sketch(run)
        if run.incumbent.is_settled:
            return
    space = _first_form(run)
    search = Searching.of(run, space)
    if search.settles(_FIRST_TRY if space else min(run.size.num_variables + _FIRST_TRY, _LONG_TRY)):
        return
    # Which kind of search will finish is anyone's guess, so they take turns.
    if space and space.tree.is_merged:
        unmerged = _unmerged(run, _SMALL_TREE)
        searches = [search, Searching.of(run, unmerged)]
    else:
        unmerged = space or _unmerged(run, _LARGE_TREE)
        searches = [search if unmerged is space else Searching.of(run, unmerged)]
        space = merged_space(run) or unmerged
        if space is not unmerged:
            searches.insert(0, Searching.of(run, space))
    for turn in count():
        for search in searches:
            if search.settles(_TURN):
                return
        searches = [search for search in searches if not search.is_exhausted]
        if turn == 0 and unmerged and len(run.capacity) == 1:
            searches[:0] = Searching.by_listing(run, unmerged)
        asks_highs = turn == _TURNS_BEFORE_HIGHS and run.settings.backend == "auto"
        if not searches or (asks_highs and space and _highs_settles(run, space)):
            return


def _unmerged(run: Run, most: float) -> Space | None:
    """The whole tree, if it has at most `most` variables and fits in memory with ease."""
    fits = run.size.num_variables <= most and run.limits.fits(2 * run.size.num_bytes)
    return whole_space(run, merge=False) if fits else None


def _first_form(run: Run) -> Space | None:
    """The tree to search first, or None to search lazily."""
    size = run.size
    if run.settings.formulation == "compact":
        return whole_space(run, merge=True)
    most = max(_SMALL_TREE, 20 * size.plan_size)
    if size.num_variables > _TINY_TREE and (merged := merged_space(run, most)):
        return merged
    if small := _unmerged(run, _SMALL_TREE):
        return small
    if run.problem.full_horizon:
        # The best plan may be far narrower than the average, so only a hopeless case is refused.
        what = f"a search among plans of {size.plan_size:.2g} histories"
        if not run.limits.fits(size.plan_size):
            run.limits.check_memory(200 * size.plan_size, what)
    return None


def _highs_settles(run: Run, space: Space) -> bool:
    """Cutting planes often close what branching alone does not, if the ILP is small."""
    reduced = presolve(run, space)
    if reduced and not run.incumbent.is_settled and reduced.num_variables <= _SMALL_ILP:
        try:
            hand_over(run, reduced, "highs")
        except (SolverError, TooLargeError) as error:
            run.notes.append(f"the tree search went on alone, as {error}")
    return run.is_settled

"""The backends `auto` and `tree`: which searches to run, on which form of the tree."""

from itertools import count

from cpomdp_ilp.errors import SolverError, TooLargeError
from cpomdp_ilp.solving.handover import hand_over
from cpomdp_ilp.solving.reduce import presolve
from cpomdp_ilp.solving.run import Run
from cpomdp_ilp.solving.searching import Searching
from cpomdp_ilp.solving.sketch import sketch
from cpomdp_ilp.solving.space import Space, merged_space, unmerged_space, whole_space

# In variables.
_TINY_TREE = 200  # below this, nothing is gained by merging
_SMALL_TREE = 25_000  # below this, building the tree beats searching it lazily
_HUGE_TREE = 1e10  # above this, a lazy search may be slow to find a good plan
_SMALL_ILP = 30_000  # above this, HiGHS seldom beats the tree search
# In histories of one plan.
_WIDE_PLAN = 10_000  # above this, a lazy search is slow to start
_BYTES_PER_HISTORY = 200
# In the units of `Outcome.work`, of which about 1e7 take a second.
_FIRST_TRY, _TURN, _LONGEST_TRY = 2e5, 1e6, 5e6
_TURNS_BEFORE_HIGHS = 2


def search(run: Run) -> None:
    """Try the cheapest form of the tree first. If that stalls, several searches take turns."""
    size = run.size
    if size.plan_size > _WIDE_PLAN or size.num_variables > _HUGE_TREE:
        sketch(run)
    if run.incumbent.is_settled:
        return
    try:
        space = _first_form(run)
        first = Searching.of(run, space)
        # A lazy search gets about as long as building the tree would take.
        work = _FIRST_TRY if space else min(_FIRST_TRY + size.num_variables, _LONGEST_TRY)
        if not first.settles(work):
            _take_turns(run, first, space)
    except TooLargeError:
        if not run.incumbent.candidates:  # A sketch needs next to no memory.
            sketch(run)
        raise


def _first_form(run: Run) -> Space | None:
    """The tree to search first, or None to search lazily."""
    size = run.size
    if run.settings.formulation == "compact":
        return whole_space(run, merge=True)
    most = max(_SMALL_TREE, 20 * size.plan_size)
    if size.num_variables > _TINY_TREE and (merged := merged_space(run, most)):
        return merged
    if small := unmerged_space(run, _SMALL_TREE):
        return small
    # The best plan may be far narrower than the average, so only a hopeless case is refused:
    # one in which not even a byte is left for each history.
    if run.problem.full_horizon and not run.limits.fits(size.plan_size):
        what = f"a search among plans of {size.plan_size:.2g} histories"
        run.limits.check_memory(_BYTES_PER_HISTORY * size.plan_size, what)
    return None


def _take_turns(run: Run, first: Searching, space: Space | None) -> None:
    """Which search will finish is anyone's guess, and all of them share the incumbent."""
    merged: Space | None
    if space and space.tree.is_merged:
        merged, unmerged = space, unmerged_space(run, _SMALL_TREE)
        searches = [first, Searching.of(run, unmerged)]
    else:
        unmerged = space or unmerged_space(run)
        searches = [first if unmerged is space else Searching.of(run, unmerged)]
        if merged := merged_space(run):
            searches.insert(0, Searching.of(run, merged))
    for turn in count():
        if any(searching.settles(_TURN) for searching in searches):
            return
        if turn == 0 and unmerged and len(run.capacity) == 1:
            searches[:0] = Searching.by_listing(run, unmerged)
        searches = [searching for searching in searches if not searching.is_exhausted]
        if not searches or (
            turn == _TURNS_BEFORE_HIGHS and _highs_settles(run, merged or unmerged)
        ):
            return


def _highs_settles(run: Run, space: Space | None) -> bool:
    """Cutting planes often close what branching alone does not, if the ILP is small."""
    reduced = presolve(run, space) if space and run.settings.backend == "auto" else None
    if reduced and not run.incumbent.is_settled and reduced.num_variables <= _SMALL_ILP:
        try:
            hand_over(run, reduced, "highs")
        except (SolverError, TooLargeError) as error:
            run.notes.append(f"the tree search went on alone, as {error}")
    return run.is_settled

"""The numbers that decide what runs when. None of them affects what is proved."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """Tests pass other numbers, to send small problems down the routes of large ones.

    Work is counted in options swept, about 1e7 a second.
    """

    disabled: frozenset[str] = frozenset()  # the classes of methods to do without

    # Sizes of the tree, in variables.
    tiny_tree: float = 200  # Below this, nothing is gained by merging.
    small_tree: float = 25_000  # Below this, building the tree beats searching it lazily.
    small_ilp: float = 30_000  # Above this, HiGHS seldom beats the tree search.
    quick_merge: float = 100_000  # Worth merging before the point-based method or a diagnosis.
    symmetric_from: float = 100_000  # A smaller tree is searched as the paper has it.
    large_tree: float = 4e6  # A larger one is built only if the user insists,
    large_merged: float = 3e6  # and likewise a merged one.
    merge_entries: float = 5e8  # that merging may compute, where no proof is in reach
    huge_tree: float = 1e10  # Above this, an exact search may be slow to find a good policy.
    proof_in_reach: float = 1e13  # Up to this, an exact search is left to run to its end.
    repetitive: float = 1.5  # Merging is tried from so many histories for each distinct belief,
    worth_merging: float = 3  # and is given up unless it shrinks the tree by this factor.

    # Sizes of one policy, in histories.
    wide_policy: float = 10_000  # Above this, a lazy search is slow to start.
    widest_policy: float = 1e6  # Above this, it is of no use.

    # Past any of these, even measuring the tree waits for a first policy.
    deep_tree: int = 64  # steps
    large_system: float = 3e7  # bytes that a sweep reads
    rule_from: float = 5e5  # entries. A rule of thumb then comes first.
    large_model: float = 2e6  # entries. Compiling may then take all the time.

    # Turns, in work.
    turn: float = 1e6  # A tenth of a second: long enough to pay for switching.
    first_try: float = 2e5  # of the cheapest search, alone. Most small solves end in it.
    longest_try: float = 5e6
    opening: float = 3e5  # of the point-based method, for a lazy search to start from
    head_start: float = 5e6  # of that method, where no exact search is at hand
    head_start_a_step: float = 2e4
    rounds_before_point_based: int = 1  # It is slow to load, and often not needed.
    rounds_before_highs: int = 2  # Likewise.
    # The exact searches and the other methods each get this share of a turn while the other side
    # has the better dual bound. The side that leads is the likelier to finish, but not sure to.
    trailing_share: float = 0.15
    # From each amount of work on, doubling it must leave at most this share of the gap, or the
    # solve has stalled. The demand rises, so that a gap that only creeps shut ends it in time.
    demands: tuple[tuple[float, float], ...] = ((4e7, 0.85), (1.6e8, 0.7), (6.4e8, 0.5))

    # Within the exact search.
    patience: float = 1e7  # in belief entries. Past it, pricing is truncated, to stay anytime.
    list_lengths: tuple[int, ...] = (32, 1024, 4096)  # Merging Pareto lists takes their square.
    branching_per_point: float = 2e3  # Longer lists are made after so much work for each point.

    # Constraints for every history, in variables.
    large_per_history_tree: float = 2e7  # Only the whole tree is exact, so it goes further.
    small_per_history_tree: float = 50_000  # Above this, the overall problem is tried first.
    short_per_history_tree: float = 5e5  # The first steps, where the whole is out of reach.

    small_forest: float = 200_000  # Above this, a team is priced before its trees are built.

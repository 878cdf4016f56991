"""The tuning numbers that decide what runs when. Work is counted as in `search.parameters`."""

# Sizes of the tree, in variables.
TINY_TREE = 200  # Below this, nothing is gained by merging.
SMALL_TREE = 25_000  # Below this, building the tree beats searching it lazily.
SMALL_ILP = 30_000  # Above this, HiGHS seldom beats the tree search.
QUICK_MERGE = 100_000  # What is worth merging before plan graphs, or a diagnosis, have had a turn.
WORTH_WAITING_LAST = 100_000  # A smaller tree is searched as the paper has it.
LARGE_TREE, LARGE_MERGED = 4_000_000, 3_000_000  # Larger ones are built only if the user insists.
HUGE_TREE = 1e10  # Above this, an exact search may be slow to find a good plan.
PROOF_IN_REACH = 1e13  # Up to this, an exact search is left to run to its end.
REPETITIVE = 1.5  # Merging is tried from so many histories for each distinct belief, near the root,
WORTH_MERGING = 3  # and is given up unless it shrinks the tree by this factor.

# Sizes of one plan, in histories.
WIDE_PLAN = 10_000  # Above this, a lazy search is slow to start.
WIDEST_PLAN = 1e6  # Above this, it is of no use.

# Past any of these, even measuring the tree waits for a first plan.
DEEP_TREE = 64  # in steps
LARGE_SYSTEM = 3e7  # in bytes, once the model is layered
LARGE_MODEL = 2e6  # in entries. Layering may then take all the time, so the open loop goes first.

# Turns, in work.
TURN = 1e6  # A tenth of a second: long enough to pay for switching.
FIRST_TRY, LONGEST_TRY = 2e5, 5e6  # of the cheapest search, alone. Most small solves end in it.
OPENING = 3e5  # of plan graphs, before a lazy search, which starts from their plan and price
HEAD_START, HEAD_START_A_STEP = 5e6, 2e4  # of plan graphs, where no exact search is at hand
TURNS_BEFORE_GRAPHS, TURNS_BEFORE_HIGHS = 1, 2  # Each is slow to load, and often not needed.
# Plan graphs and the exact searches each get this share of the other side's turns while that
# side has the better bound. The side that leads is the likelier to finish, but not sure to.
TRAILING_SHARE = 0.15
SECONDS_FOR_HIGHS, SHARE_FOR_HIGHS = 10.0, 0.4  # of the time left, where no proof is in reach

# Stalling. From each amount of work on, doubling it must leave at most this share of the gap.
# The demand rises, so that a gap that only creeps shut ends the solve in time.
DEMANDS = ((4e7, 0.85), (1.6e8, 0.7), (6.4e8, 0.5))

# Around a MIP solver.
WARM_START_CELLS = 4000  # of the FPTAS's table, for each option: a small part of a solver's time
BYTES_PER_VARIABLE = 300  # What the sparse ILP takes beside the tree, while it is handed over.
SECONDS_PER_VARIABLE = 1e-6  # That cannot be cut short, so it is not begun with less time.
AUDIT_WORK = 1.5e6  # Enough to settle a small problem outright, and quick on a large one.

# Fixed efforts, which must not hold up an answer that is already known.
DIAGNOSIS_WORK = 6e6
RANDOMISED_WORK = 3e6  # The solve at the same bound has done most of what can be done.
SECONDS_TO_VERIFY_A_STEP = 3e-4  # What the final check needs of the time limit.

# Constraints for every history.
LARGE_GUARDED_TREE = 2e7  # in variables. Only the whole tree is exact, so it goes further.
SMALL_GUARDED_TREE = 50_000  # Above this, the overall problem is quicker, and often settles it.
LEAST_TIE_BREAK = 1e-6  # of the value, that the safest of that problem's best plans may cost
GUARDED_COPIES = 2.0  # of the tree, for the lists beside it
SHORT_GUARDED_TREE = 5e5  # The first steps, where the whole is out of reach and a plan may stop.
STAND_INS = 5  # Stricter overall bounds that are tried there, by bisection.
STAND_IN_GAP = 5e-3  # They lose more than that anyway.
FIRST_PLAN_GAP = 0.05  # where one only guards against a time limit, before the tree is built
# The totals of a run budget that stands in for a penalty. The second is tried only where the
# penalty ignores the state, so that rounding is all that is lost.
STAND_IN_TOTALS = (240, 2400)

# Teams and mixtures.
SMALL_FOREST = 200_000  # variables. Above this, pricing the members comes before building them.
FIRST_PRICING_GAP = 0.05  # The first prices are far off, so their plans need not be good.
PRICING_SHARE = 0.2  # of the open gap, that pricing may leave. It is far quicker when coarse.
LAST_PRICING_SHARE = 0.7  # of the wanted gap
ROUND_SHARE = 0.25  # of the time left, for one round of pricing
LEAST_PRICING_SECONDS = 0.5  # With less, a member may come back with no plan.
PRICING_JOBS = 64  # of one round, at most, on an executor. Each is sent and waited for.
CHOICE_WORK = 1e6  # to choose one plan for each member
TOP_UPS = 4  # Members that are solved again, with the budget that the choice leaves.
SECONDS_TO_VERIFY_A_MEMBER = 1e-4

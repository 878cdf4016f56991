"""The method's tuning numbers. Work is counted, never timed, in units of about a nanosecond.

Numbers that only a kernel reads stand in its own file, as they are compiled in. None of these, and
no threshold in sampling or in a backup, affects what is proved: they choose which nodes and points
are made, and the payoffs of those are exact.
"""

# Rounds. They start small, so that good plans come early, and grow, as large sweeps find more.
FIRST_EFFORT = 3e6
EFFORT_GROWTH = 1.3
USUAL_EFFORT = 2.5e8  # A time limit loses the sweep that it cuts, so past this they grow slowly:
LATE_EFFORT_SHARE = 0.03  # to this share of all the work so far.
EFFORT_AFTER_BRANCHING = 0.7  # Each branch has less left to find out.

# The sweeps' share of a round follows what they have lately gained, against what the trials have.
PLAN_BIAS = 6.0  # Users want a better plan more than a better dual bound.
FIRST_BOUND_WORK = 2e8  # A dearer first dual bound waits until the sweeps have earned it.
QUICK_BOUND_WORK = 1e9  # Meanwhile there is the QMDP bound, if it takes no more than this.
SWEEP_SHARE = (0.1, 0.75)  # Both always get some work, as each guides the other.
MEMORY_OF_GAINS = 0.7

# Sweeps.
FEWEST_RUNS = 4
NOVELTY = 0.15  # More runs are of no use once fewer of their beliefs than this are distinct.
MULTIPLIER_JITTER = 0.05  # of every other sweep, so that the prefix tree has nodes to choose from
LEAST_MASS = 1e-5  # Lighter entries cost time, and hardly ever change which node is best.
RARE_REWARD = 1e3  # A reward of this many times the value makes lighter entries count.
LEAST_GAIN = 0.3  # of the tolerance, over all steps. Smaller gains only add α-vectors.
GAIN_SHARE = 0.0  # of what the last round gained. It takes the place of a smaller tolerance.
NODES_PER_RUN = 2  # What a bucket keeps. A backup's time is in proportion to it.
FEWEST_NODES = 16
REACH_POWER = 0.35  # A step whose rewards are discounted to w is reached by w ** this of the runs.
TRIAL_BELIEFS = 0.5  # for each simulated one. They lie where the upper bound is still high.
BACKUP_WORK, FEWEST_TRIED = 1e5, 6  # A backup tries the actions that so much work pays for.
# Where transitions are dense, a run's belief drops entries under this share of its heaviest.
DENSE, LEAST_SHARE = 20, 2e-3
LANDED_SHARE = 0.1  # of that: a backup leads a lighter prediction to its bucket's first node
UPKEEP = 0.2  # of the sampled entries goes to the buckets that no sample reaches.

# The prefix tree.
FIRST_PREFIX, PREFIX_PER_STEP = 50, 3  # In histories. A plan may have to change course at any step.
FIRST_DEPTH, DEPTH_GROWTH = 128, 6  # Only a narrow tree gets deep, so room is made as it does.
PREFIX_SHARE, SEARCH_SHARE = 0.3, 0.15  # of a round, at most, to grow it and to search it
# Multiples of λ. The plans of the best mixture lie on either side of it, as the guides do.
GUIDES = (0.99, 1.01)
# A plan that is this share short of the mixture may do best to follow a bolder one for a while.
FAR, FAR_GUIDES = 0.2, (0.0, 0.5)
GRID = (0.0, 0.2, 0.5, 0.8, 0.95, 1.05, 1.25, 2.0, 5.0)  # for λ to move, and for greedy rounding
PAST_MULTIPLIERS = 4  # They are grid points too. Without them, λ oscillates.
SKEWS = (0.03, 0.1, 0.3, 1.0)  # Several multipliers must also move against each other.
TIE_BREAK = 1e-13  # What the largest reward counts for, in budgets, where usage alone matters.
BRANCHING_RATIO = 3.0  # Branch once the duality gap is 1 part of the gap in 1 + this.
SOLVERS_PREFIX = 400  # The histories that a MIP solver gets. It is slow on more.
SOLVERS_TIME = 0.2  # of what is left. The lower and the upper bound need the rest.

# The upper bound.
LEAST_MASS_IN_TRIALS = 1e-4  # There the α-vectors only guide the search.
TRIALS_PER_PASS = 4.0  # A pass over all points waits for this many times its work in trials,
STALE_MULTIPLIERS = 0.1  # unless old multipliers cause this share of the gap.
EAGER_TRIALS = 0.5  # This share of the trials makes a point of each belief with few siblings.
MULTIPLIER_STEP = 1.2  # A loose bound is lowest at multipliers of its own, sought in such steps.
OFFSET_GAIN, STRIDES = 5.0, (0.15, 4.0)  # in steps, for the logarithm of usage / budget
ROOM = 0.65  # of the gap. Multipliers at which a known plan is worth more than that are of no use.

# No horizon.
FIRST_RUN_LENGTH = 64  # With no discount. It doubles when the deeper half of the runs has made
DEEP_GAINS = 0.15  # this share of the new nodes.
LEAST_REACH = 0.03  # With a discount, runs end where so few of them would be left.
UNIFORM_COUNT = 0.01  # A block's uniform belief counts as met so often.
OLDEST = 4  # A node leaves once its block has been swept so often without it.
CYCLE_SHARE = 1.0  # The work of closing cycles, for each unit of work on backups.
GOOD_COPIES = 0.8  # If fewer of the copies are as good as their nodes, fewer nodes are copied.

# Shares of the memory limit. A sweep holds two α-vector sets, and arrays grow by copying.
VECTOR_MEMORY, POINT_MEMORY, PREFIX_MEMORY, CYCLE_MEMORY = 0.12, 0.3, 0.05, 0.2

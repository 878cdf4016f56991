"""Algorithm 1: round the values down to multiples of K, and run the dynamic programme.

Values are measured from W, the worst plan's, which makes them non-negative whatever their
signs and whether or not a plan may stop. The guarantee is value − W ≥ (1 − ε)(OPT − W).
Under the paper's assumptions W is 0.

The paper's K = εP/n needs P ≤ OPT, which fails when the largest value is unaffordable. Here
K = ε·LB/m, where LB is the value of a plan that fits and m is the most options with a value
that one plan holds. As in the paper's Remark, values are capped at the relaxation's bound.
"""

import math
from dataclasses import dataclass

import numpy as np

from cpomdp_ilp._util.arrays import Floats
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp.knapsack.dynamic_programme import best_selection
from cpomdp_ilp.tree.sweeps import most_taken, regrets, total_payoff
from cpomdp_ilp.tree.tree import Tree


@dataclass(frozen=True)
class Approximation:
    value: float  # -inf if no plan fits
    counts: Floats
    bound: float


def approximate(
    tree: Tree,
    capacity: Floats,
    epsilon: float,
    lower: float,
    upper: float,
    limits: Limits,
    max_cells: float = math.inf,
) -> Approximation | None:
    """A (1 − ε)-optimal plan of a tree with at most one constraint and only affordable options.

    Args:
        lower, upper: The value of some plan that fits, and a bound on them all.
        max_cells: ε is raised to keep the table this small. None comes back if it reaches 1.
    """
    # With the value negated, the best plan is the worst, and a regret is a gain over it.
    negated, gain = regrets(tree, -np.eye(1, tree.payoff.shape[1])[0])
    worst = -negated
    most = max(1.0, most_taken(tree, gain > 0))
    reference = max(lower - worst, float(gain.max()))
    span = max(reference, min(upper - worst, most * float(gain.max())))
    if reference > 0:
        epsilon = max(epsilon, most * span / reference * tree.num_options / max_cells)
    if epsilon >= 1:
        return None
    unit = epsilon * reference / most if reference > 0 else 1.0
    limits.check_memory(span / unit, "the dynamic programme's table", "raise epsilon")
    weight = np.ascontiguousarray(tree.payoff[:, 1:].sum(axis=1))
    rounded = (gain / unit).astype(np.int64)
    best, counts = best_selection(
        tree, rounded, weight, float(capacity.sum()), int(span / unit) + 1, limits
    )
    if best < 0:
        return Approximation(-math.inf, counts, -math.inf)
    value = float(total_payoff(tree, counts)[0])
    # The margin is relative to the distance from the worst plan, which is what cancels here. A huge
    # cost thus widens the bound, and cannot make it invalid.
    return Approximation(value, counts, worst + (best + most) * unit * (1 + 1e-12))

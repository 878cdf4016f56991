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
from cpomdp_ilp._util.jit import kernel
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp.knapsack.dynamic import best_selection
from cpomdp_ilp.knapsack.passes import most_taken, total_payoff
from cpomdp_ilp.tree.tree import Tree


@dataclass(frozen=True)
class Approximation:
    value: float  # -inf if no plan fits
    counts: Floats
    bound: float


def non_negative_gains(tree: Tree) -> tuple[float, Floats]:
    """W, and a gain ≥ 0 for each option such that a plan's value is W plus its gains."""
    worst, gain = np.empty(tree.num_nodes), np.empty(tree.num_options)
    _shift(tree, worst, gain)
    return float(worst[0]), gain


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
    worst, gain = non_negative_gains(tree)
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
    return Approximation(value, counts, worst + (best + most) * unit * (1 + 1e-12))


@kernel
def _shift(tree: Tree, worst: Floats, gain: Floats) -> None:
    for node in range(len(worst) - 1, -1, -1):
        worst[node] = np.inf
        for option in range(tree.option_start[node], tree.option_start[node + 1]):
            gain[option] = tree.payoff[option, 0]
            for edge in range(tree.child_start[option], tree.child_start[option + 1]):
                gain[option] += worst[tree.child[edge]]
            worst[node] = min(worst[node], gain[option])
        for option in range(tree.option_start[node], tree.option_start[node + 1]):
            gain[option] -= worst[node]

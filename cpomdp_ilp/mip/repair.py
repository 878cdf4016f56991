"""What is done with a solver's plan that is over a budget: it is repaired, and cut off."""

import numpy as np

from cpomdp_ilp._util.arrays import Floats, owners
from cpomdp_ilp.ilp.formulations import Encoding
from cpomdp_ilp.relaxation.lagrangian import relax
from cpomdp_ilp.relaxation.rounding import round_greedily
from cpomdp_ilp.tree.pruned_tree import PrunedTree
from cpomdp_ilp.tree.sweeps import best_choice, total_payoff


def repair(pruned: PrunedTree, counts: Floats) -> None:
    """Swap subtrees of an overspent plan until it fits."""
    taken = counts if pruned.tree.is_merged else counts > 0
    whole = pruned.narrowed(np.ones(pruned.tree.num_options, bool))
    if whole is None or whole.mapping is None:
        return
    tree, capacity = whole.tree, pruned.task.capacity
    weights = relax(tree, capacity, pruned.task.limits).weights
    choice = best_choice(tree, weights)[0]
    used = np.flatnonzero(taken[whole.mapping.origin])
    choice[owners(tree.option_start)[used]] = used
    pruned.task.offer(*round_greedily(tree, capacity, weights, choice), whole.mapping, "fill")


def cover_cut(pruned: PrunedTree, encoding: Encoding, counts: Floats) -> Floats | None:
    """Marks options of the plan that together break a budget, so that not all can be taken."""
    tree, capacity = pruned.tree, pruned.task.capacity
    k = int((total_payoff(tree, counts)[1:] > capacity).argmax())
    usage = tree.payoff[encoding.options, 1 + k] * (encoding.options > 0)
    if tree.is_merged or usage.min() < 0:
        return None
    spent = usage * counts[encoding.options]
    order = np.argsort(-spent, kind="stable")[: np.count_nonzero(spent)]
    within = np.count_nonzero(tree.payoff[0, 1 + k] + np.cumsum(spent[order]) <= capacity[k])
    cut = np.zeros(len(usage))
    cut[order[: within + 1]] = 1
    return cut

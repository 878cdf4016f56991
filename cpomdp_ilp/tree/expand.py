"""Building the whole tree, level by level, with or without merging equal histories."""

import numpy as np

from cpomdp_ilp._util.arrays import offsets
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp.errors import TooLargeError
from cpomdp_ilp.model.graph import START
from cpomdp_ilp.tree.dynamics import Dynamics
from cpomdp_ilp.tree.levels import children_of, options_at, take
from cpomdp_ilp.tree.merge import equal_beliefs
from cpomdp_ilp.tree.size import bytes_per_option
from cpomdp_ilp.tree.tree import Histories, Tree

# Counts are held as floats, which must stay exact, halves included.
_MAX_COUNT = 2.0**50


def expand(
    dynamics: Dynamics, limits: Limits, merge: bool = False, most: float = np.inf
) -> Histories:
    """The tree of all histories of positive probability.

    With `merge`, histories of one depth whose unnormalised beliefs and safe masses are equal
    share a node, and the unmerged tree is never built. A tree that is heading for over `most`
    options is given up as too large.
    """
    horizon, num_actions = len(dynamics.reached), dynamics.allowed.shape[1]
    beliefs = dynamics.roots
    num_roots = len(dynamics.root_seen)
    option_counts, child_counts = [np.ones(1, np.int64)], [np.array([num_roots])]
    action, payoff = [np.array([START])], [dynamics.start_payoff[None]]
    child, seen = [1 + np.arange(num_roots)], [dynamics.root_seen]
    num_nodes, num_options, most_histories = 1, 1, float(num_roots)

    for step in range(horizon):
        width = len(beliefs.start) - 1
        num_nodes += width
        num_options += width * num_actions
        # Levels seldom shrink, so the present one stands in for those to come.
        if num_options + width * num_actions * (horizon - 1 - step) > most:
            raise TooLargeError(f"the tree has over {most:,.0f} options; lower the horizon")
        used = num_options * bytes_per_option(dynamics) + 16 * len(beliefs.column)
        limits.check_memory(used, f"the first {step + 1} steps of the tree")
        options = options_at(dynamics, beliefs, step, limits)
        option_counts.append(np.bincount(options.node, minlength=width))
        action.append(options.action)
        payoff.append(options.payoff)
        if step == horizon - 1:
            child_counts.append(np.zeros(len(options.action), np.int64))
            break
        children = children_of(dynamics, beliefs, options, limits, used)
        beliefs, position = children.beliefs, np.arange(len(children.seen))
        if merge:
            leaders, position = equal_beliefs(beliefs, len(dynamics.allowed))
            beliefs = take(beliefs, leaders)
            most_histories *= children.per_option.max(initial=0)
            if most_histories > _MAX_COUNT:
                raise TooLargeError(
                    "a plan could have over 2^50 histories, too many to count; lower the horizon"
                )
        child_counts.append(children.per_option)
        child.append(num_nodes + position)
        seen.append(children.seen)

    tree = Tree(
        offsets(np.concatenate(option_counts)),
        offsets(np.concatenate(child_counts)),
        np.concatenate(child),
        np.concatenate(payoff),
    )
    return Histories(tree, np.concatenate(action), np.concatenate(seen))

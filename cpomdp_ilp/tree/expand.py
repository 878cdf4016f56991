"""Building the whole tree, level by level, with or without merging equal histories."""

import numpy as np

from cpomdp_ilp._util.arrays import Ints, offsets
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp.compile.dynamics import Dynamics, Rows
from cpomdp_ilp.errors import TooLargeError
from cpomdp_ilp.policy.graph import START
from cpomdp_ilp.tree.levels import (
    Children,
    Options,
    children_of,
    chunks_of_children,
    options_at,
    take,
)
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
    parts = _Parts(dynamics)
    beliefs, most_histories = dynamics.roots, float(len(dynamics.root_seen))
    size = 0
    for step in range(horizon):
        before, size = size, (len(beliefs.start) - 1) * num_actions
        # A guess on the low side: one more level at the present growth, and none larger after it.
        following = size * size / max(before, 1) if step > 2 else size
        expected = parts.num_options + size + following * (horizon - 1 - step)
        if merge:  # Its size cannot be estimated in advance.
            limits.check_memory(expected * bytes_per_option(dynamics), "the merged tree")
        if expected > most:
            raise TooLargeError(f"the tree has over {most:,.0f} options; lower the horizon")
        options = parts.add_nodes(beliefs, step, limits)
        if step == horizon - 1:
            break
        if step == horizon - 2 and not merge:
            # The last beliefs outweigh all the rest of the tree, so they are never held at once.
            for children in chunks_of_children(dynamics, beliefs, options, limits):
                parts.add_edges(children, np.arange(len(children.seen)))
                parts.add_nodes(children.beliefs, step + 1, limits)
            break
        children = children_of(dynamics, beliefs, options, limits, parts.num_bytes)
        beliefs, position = children.beliefs, np.arange(len(children.seen))
        if merge:
            leaders, position = equal_beliefs(beliefs, dynamics.num_states)
            beliefs = take(beliefs, leaders)
            most_histories *= children.per_option.max(initial=0)
            if most_histories > _MAX_COUNT:
                raise TooLargeError(
                    "a plan could have over 2^50 histories, too many to count; lower the horizon"
                )
        parts.add_edges(children, position)
    return parts.joined()


class _Parts:
    """A tree's arrays, in pieces that arrive in the order of their nodes and edges."""

    def __init__(self, dynamics: Dynamics) -> None:
        self._dynamics = dynamics
        self._num_nodes = self.num_options = 1
        num_roots = len(dynamics.root_seen)
        self._options_per_node, self._edges_per_option = (
            [np.ones(1, np.int64)],
            [np.array([num_roots])],
        )
        self._action, self._payoff = [np.array([START])], [dynamics.start_payoff[None]]
        self._child, self._seen = [1 + np.arange(num_roots)], [dynamics.root_seen]

    @property
    def num_bytes(self) -> int:
        return self.num_options * bytes_per_option(self._dynamics)

    def add_nodes(self, beliefs: Rows, step: int, limits: Limits) -> Options:
        width = len(beliefs.start) - 1
        more = width * self._dynamics.allowed.shape[1] * bytes_per_option(self._dynamics)
        limits.check_memory(self.num_bytes + more, f"the first {step + 1} steps of the tree")
        options = options_at(self._dynamics, beliefs, step, limits)
        self._options_per_node.append(np.bincount(options.node, minlength=width))
        self._action.append(options.action)
        self._payoff.append(options.payoff)
        self._num_nodes += width
        self.num_options += len(options.action)
        return options

    def add_edges(self, children: Children, position: Ints) -> None:
        """`position` is the place of each edge's end among the nodes that are added next."""
        self._edges_per_option.append(children.per_option)
        self._child.append(self._num_nodes + position)
        self._seen.append(children.seen)

    def joined(self) -> Histories:
        edges = np.concatenate(self._edges_per_option)
        tree = Tree(
            offsets(np.concatenate(self._options_per_node)),
            offsets(np.append(edges, np.zeros(self.num_options - len(edges), np.int64))),
            np.concatenate(self._child),
            np.concatenate(self._payoff),
        )
        return Histories(tree, np.concatenate(self._action), np.concatenate(self._seen))

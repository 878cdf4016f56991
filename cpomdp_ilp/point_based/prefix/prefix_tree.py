"""The prefix tree as an And-Or tree, on which the tree search and the MIP solvers work."""

from dataclasses import dataclass

import numpy as np

from cpomdp_ilp._util.arrays import Bools2, Floats, Floats2, Ints, offsets
from cpomdp_ilp.point_based.lower.alpha_vectors import Nodes
from cpomdp_ilp.point_based.prefix.bans import Path
from cpomdp_ilp.point_based.prefix.growth import Prefix
from cpomdp_ilp.tree.tree import Tree

# A leaf ties with its own action, unrolled. It must lose, or no swap below could be made. This
# share of its own value only lowers what is offered, and the plan is evaluated again at the end.
_LEAF_PENALTY = 1e-13


@dataclass(frozen=True)
class PrefixTree:
    """Node 1 + j of `tree` is history j of `prefix`. The arrays describe all options but option 0.

    An option's `kind` is its slot or, from the number of slots on, its grid point.
    """

    prefix: Prefix
    tree: Tree
    history: Ints
    kind: Ints

    @classmethod
    def of(cls, prefix: Prefix, nodes: Nodes, start_payoff: Floats) -> "PrefixTree":
        num_actions = prefix.child.shape[1]
        present = np.hstack([prefix.child >= 0, ~prefix.banned[:, -1:], prefix.leaf >= 0])
        history, kind = np.nonzero(present)
        payoff = np.zeros((len(kind), len(start_payoff)))
        acts, leaves = kind < num_actions, kind > num_actions
        payoff[acts] = prefix.payoff[history[acts], kind[acts]]
        at = history[leaves], kind[leaves] - num_actions - 1
        payoff[leaves] = prefix.totals[at]
        is_unrolled = prefix.child[at[0], nodes.action[prefix.leaf[at]]] >= 0
        payoff[leaves, 0] -= _LEAF_PENALTY * np.abs(payoff[leaves, 0]) * is_unrolled
        everyone = np.arange(len(prefix.step))
        tree = tree_over(
            prefix, everyone, present, prefix.child >= 0, np.vstack([start_payoff, payoff])
        )
        return cls(prefix, tree, history, kind)

    @property
    def num_actions(self) -> int:
        return self.prefix.child.shape[1]

    def actions(self, counts: Floats) -> Ints:
        """The action that a plan takes at each history, or -1 where it takes no unrolled one."""
        taken = np.flatnonzero((counts[1:] > 0) & (self.kind < self.num_actions))
        action = np.full(len(self.prefix.step), -1)
        action[self.history[taken]] = self.kind[taken]
        return action

    def path(self, history: int) -> Path:
        prefix, backwards = self.prefix, []
        while history >= 0:
            backwards += [int(prefix.seen[history]), int(prefix.via[history])]
            history = prefix.parent[history]
        return tuple(backwards[-2::-1])


def tree_over(
    prefix: Prefix, histories: Ints, present: Bools2, opened: Bools2, payoff: Floats2
) -> Tree:
    """A tree of some `histories`, with the options that are `present` at each.

    Where an action is `opened`, its children follow, and they must be among the histories.
    """
    num_roots, num_actions = int(np.count_nonzero(prefix.parent < 0)), prefix.child.shape[1]
    node, kind = np.nonzero(present)
    action = np.minimum(kind, num_actions - 1)
    widths = prefix.num_children[histories[node], action] * (
        opened[node, action] & (kind == action)
    )
    widths = np.append(num_roots, widths)
    firsts = np.append(0, np.searchsorted(histories, prefix.child[histories[node], action]))
    child_start = offsets(widths)
    child = 1 + np.arange(child_start[-1]) + np.repeat(firsts - child_start[:-1], widths)
    return Tree(offsets(np.append(1, present.sum(axis=1))), child_start, child, payoff)

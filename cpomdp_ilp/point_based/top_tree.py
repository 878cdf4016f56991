"""The top as an And-Or tree, on which the tree search and the MIP solvers work."""

from dataclasses import dataclass

import numpy as np

from cpomdp_ilp._util.arrays import Bools2, Floats, Floats2, Ints, offsets
from cpomdp_ilp.point_based.bans import Path
from cpomdp_ilp.point_based.pool import Nodes
from cpomdp_ilp.point_based.top import Top
from cpomdp_ilp.tree.tree import Tree

# A leaf ties with its own action, unrolled. It must lose, or no swap below could be made. This
# share of its own value only lowers what is offered, and the plan is evaluated again at the end.
_HANDICAP = 1e-13


@dataclass(frozen=True)
class TopTree:
    """Node 1 + j of `tree` is history j of `top`. The arrays describe the options after option 0.

    An option's `kind` is its slot or, from the number of slots on, its rung.
    """

    top: Top
    tree: Tree
    history: Ints
    kind: Ints

    @classmethod
    def of(cls, top: Top, nodes: Nodes, start_payoff: Floats) -> "TopTree":
        num_actions = top.child.shape[1]
        present = np.hstack([top.child >= 0, ~top.banned[:, -1:], top.leaf >= 0])
        history, kind = np.nonzero(present)
        payoff = np.zeros((len(kind), len(start_payoff)))
        acts, leaves = kind < num_actions, kind > num_actions
        payoff[acts] = top.payoff[history[acts], kind[acts]]
        at = history[leaves], kind[leaves] - num_actions - 1
        payoff[leaves] = top.totals[at]
        is_unrolled = top.child[at[0], nodes.action[top.leaf[at]]] >= 0
        payoff[leaves, 0] -= _HANDICAP * np.abs(payoff[leaves, 0]) * is_unrolled
        everyone = np.arange(len(top.step))
        tree = tree_over(top, everyone, present, top.child >= 0, np.vstack([start_payoff, payoff]))
        return cls(top, tree, history, kind)

    @property
    def num_actions(self) -> int:
        return self.top.child.shape[1]

    def actions(self, counts: Floats) -> Ints:
        """The action that a plan takes at each history, or -1 where it takes no unrolled one."""
        taken = np.flatnonzero((counts[1:] > 0) & (self.kind < self.num_actions))
        action = np.full(len(self.top.step), -1)
        action[self.history[taken]] = self.kind[taken]
        return action

    def path(self, history: int) -> Path:
        top, backwards = self.top, []
        while history >= 0:
            backwards += [int(top.seen[history]), int(top.via[history])]
            history = top.parent[history]
        return tuple(backwards[-2::-1])


def tree_over(top: Top, histories: Ints, present: Bools2, opened: Bools2, payoff: Floats2) -> Tree:
    """A tree of some `histories`, with the options that are `present` at each.

    Where an action is `opened`, its children follow, and they must be among the histories.
    """
    num_roots, num_actions = int(np.count_nonzero(top.parent < 0)), top.child.shape[1]
    node, kind = np.nonzero(present)
    action = np.minimum(kind, num_actions - 1)
    widths = top.num_children[histories[node], action] * (opened[node, action] & (kind == action))
    widths = np.append(num_roots, widths)
    firsts = np.append(0, np.searchsorted(histories, top.child[histories[node], action]))
    child_start = offsets(widths)
    child = 1 + np.arange(child_start[-1]) + np.repeat(firsts - child_start[:-1], widths)
    return Tree(offsets(np.append(1, present.sum(axis=1))), child_start, child, payoff)

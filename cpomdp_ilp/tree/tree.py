"""The And-Or tree of Definition 5.2, and the histories that its nodes stand for."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cpomdp_ilp._util.arrays import Floats2, Ints, owners


class Tree(NamedTuple):
    """An And-Or tree. Here a *node* is an Or node, and an *option* is an And node.

    A plan takes exactly one option at every node that it reaches, and reaches all children of
    that option. Where a plan may stop, stopping is an option with no payoff and no children.
    Node 0 is the root. Its only option, option 0, holds whatever every plan pays and earns.
    Children have higher indices than their parents.

    A plan is written as `counts`: how many times it takes each option. Counts pass 1 only in
    a merged tree, where a node stands for several equal histories and has several parents.
    """

    option_start: Ints  # node n has options option_start[n] to option_start[n + 1]
    child_start: Ints  # option q has the edges child_start[q] to child_start[q + 1]
    child: Ints  # the node at the end of each edge
    payoff: Floats2  # for each option: u_q, to be maximised, then r_q for each constraint

    @property
    def num_nodes(self) -> int:
        return len(self.option_start) - 1

    @property
    def num_options(self) -> int:
        return len(self.payoff)

    @property
    def is_merged(self) -> bool:
        return len(self.child) >= self.num_nodes

    @property
    def num_bytes(self) -> int:
        return sum(array.nbytes for array in self)


@dataclass(frozen=True)
class Histories:
    """A tree whose options are actions and whose edges are observations."""

    tree: Tree
    action: Ints  # for each option; START for option 0, and STOP for stopping
    seen: Ints  # for each edge

    @property
    def num_variables(self) -> int:
        return int(np.count_nonzero(self.action >= 0))

    @cached_property
    def node_of(self) -> Ints:
        """The node of each option."""
        return owners(self.tree.option_start)

    @cached_property
    def option_of(self) -> Ints:
        """The option that each edge leaves."""
        return owners(self.tree.child_start)

    @cached_property
    def edge_into(self) -> Ints:
        """The first edge into each node; -1 for the root."""
        edges = np.full(self.tree.num_nodes, -1)
        edges[self.tree.child[::-1]] = np.arange(len(self.tree.child))[::-1]
        return edges

    def path(self, option: int) -> list[int]:
        """The options that lead to `option`, from option 0 to itself."""
        path = [option]
        while path[-1] != 0:
            path.append(int(self.option_of[self.edge_into[self.node_of[path[-1]]]]))
        return path[::-1]

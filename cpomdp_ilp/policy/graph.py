"""A plan as flat arrays."""

from typing import NamedTuple

import numpy as np

from cpomdp_ilp._util.arrays import Ints, find

#: The action of node 0, from which every plan sets out, and the absence of an observation.
START = -2
UNSEEN = 0
#: Where a plan stops.
STOP = -1


class PolicyGraph(NamedTuple):
    """Nodes that act, joined by edges that observe. There may be cycles.

    Node 0 stands before the first action. Its edges carry the model's initial observation,
    or `UNSEEN` where there is none. A missing edge means that the plan stops.
    """

    action: Ints
    key: Ints  # sorted: source * width + observation
    target: Ints
    width: int

    @classmethod
    def of(cls, action: Ints, source: Ints, seen: Ints, target: Ints, width: int) -> "PolicyGraph":
        key = source * width + seen
        order = np.argsort(key, kind="stable")
        return cls(action, key[order], target[order], width)

    def follow(self, nodes: Ints, seen: Ints) -> Ints:
        """The node after each of `nodes` on the matching observation, or `STOP`."""
        edge = find(self.key, nodes * self.width + seen)
        following = np.full(len(edge), STOP)
        following[edge >= 0] = self.target[edge[edge >= 0]]
        return following

    def step(self, node: int, seen: int) -> int:
        """`follow` for one node. `STOP` leads to `STOP`."""
        return int(self.follow(np.array([node]), np.array([seen]))[0])

    def from_node(self, node: int) -> "PolicyGraph":
        """The plan that begins at `node`, with no initial observation."""
        later = self.key >= self.width
        key, target = self.key[later], self.target[later]
        if node != STOP:
            key, target = np.append(UNSEEN, key), np.append(node, target)
        return self._replace(key=key, target=target)

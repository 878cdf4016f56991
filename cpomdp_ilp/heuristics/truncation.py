"""Making a plan keep a constraint for every history, by stopping where it would break it.

Histories that may lead to such a place get nodes of their own, so that no others stop with them.
"""

import numpy as np

from cpomdp_ilp._util.arrays import Ints, find, gather, offsets
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp.model.internals import monitors_of
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.policy.chain import chain_of
from cpomdp_ilp.policy.graph import STOP, PolicyGraph
from cpomdp_ilp.policy.histories import Listing

_EFFORT = 8e6  # in entries. The final check has more, so that it covers what is listed here.
_SHARED = -2


def truncated(problem: Problem, graph: PolicyGraph, k: int, limits: Limits) -> PolicyGraph | None:
    """For constraint `k`. None if the plan is too large. Children precede their parents."""
    monitor, bound = monitors_of(problem)[k], problem.bounds[k]
    if (links := chain_of(problem, graph, monitor, _EFFORT, limits)) is None:
        return None
    listing, copies = Listing(links, not monitor.is_probability, _EFFORT, limits), _Copies(graph)
    for usage, _, ceiling in listing.steps():
        limits.check_time()
        now = listing.now
        doubtful = np.flatnonzero((usage <= bound) & (ceiling > bound))
        doubtful = doubtful[np.argsort(-now.reach[doubtful], kind="stable")]
        keys = now.kinds(doubtful, by_spending=True)
        _, first, kind = np.unique(keys, return_index=True, return_inverse=True)
        chosen = doubtful[np.sort(first)]
        chosen = chosen[: listing.affordable(chosen)]
        rank = np.argsort(np.argsort(first))[kind]
        target = np.where(np.maximum(usage, ceiling) <= bound, _SHARED, STOP)
        target[doubtful] = np.where(rank < len(chosen), rank, STOP)
        copies.add_step(now.parent * graph.width + now.seen, target, listing.nodes()[chosen])
        listing.keep(chosen)
    return copies.finished(problem.horizon)


class _Copies:
    """A plan's nodes, step by step. Those of listed histories come first, in their order."""

    def __init__(self, graph: PolicyGraph) -> None:
        self._graph, self._origins = graph, [np.zeros(1, np.int64)]
        self._start = offsets(np.bincount(graph.key // graph.width, minlength=len(graph.action)))
        self._edges: list[tuple[Ints, Ints, Ints]] = []
        self._first = 0  # the number of the last step's first node

    def add_step(self, keys: Ints, targets: Ints, origins: Ints) -> None:
        """The edges with the sorted `keys` stop, or lead to one of the new copies of `origins`."""
        graph, last = self._graph, self._origins[-1]
        source, edge = gather(self._start, last)
        seen = graph.key[edge] % graph.width
        target = np.append(targets, _SHARED)[find(keys, source * graph.width + seen)]
        is_shared = target == _SHARED
        shared, place = np.unique(graph.target[edge[is_shared]], return_inverse=True)
        target[is_shared] = len(origins) + place
        acts, after = target != STOP, self._first + len(last)
        self._edges.append((self._first + source[acts], seen[acts], after + target[acts]))
        self._origins.append(np.append(origins, shared))
        self._first = after

    def finished(self, horizon: int) -> PolicyGraph:
        none = np.zeros(0, np.int64)
        while len(self._origins) <= horizon:
            self.add_step(none, none, none)
        origins = np.concatenate(self._origins)
        source, seen, target = map(np.concatenate, zip(*self._edges, strict=True))
        number = -np.arange(len(origins)) % len(origins)
        action = self._graph.action[origins[number]]
        return PolicyGraph.of(action, number[source], seen, number[target], self._graph.width)

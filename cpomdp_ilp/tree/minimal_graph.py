"""Making one node of those that have the same future."""

import numpy as np

from cpomdp_ilp._util.arrays import Ints, offsets
from cpomdp_ilp._util.jit import helper, kernel
from cpomdp_ilp.policy.graph import PolicyGraph


def without_duplicates(graph: PolicyGraph) -> PolicyGraph:
    """The smallest graph of the same plan. Apart from node 0, children must precede parents.

    In the result they follow them.
    """
    size = len(graph.action)
    source, seen = np.divmod(graph.key, graph.width)
    leader, known = np.zeros(size, np.int64), np.zeros(2 * size, np.int64)
    start = offsets(np.bincount(source, minlength=size))
    _find_leaders(graph.action, start, seen, graph.target, known, leader)
    leads = leader == np.arange(size)
    kept = np.append(0, np.flatnonzero(leads)[:0:-1])
    number = np.zeros(size, np.int64)
    number[kept] = np.arange(len(kept))
    edges = leads[source]
    target = number[leader[graph.target[edges]]]
    return PolicyGraph.of(
        graph.action[kept], number[source[edges]], seen[edges], target, graph.width
    )


def minimised(graph: PolicyGraph) -> PolicyGraph:
    """The same for a graph with cycles, by refining 64-bit hashes of the nodes' futures."""
    source, seen = np.divmod(graph.key, graph.width)
    start, count = offsets(np.bincount(source, minlength=len(graph.action))), 0
    kind, salt = _mixed(graph.action.astype(np.uint64)), _mixed(seen.astype(np.uint64))
    while count < (count := len(np.unique(kind))):
        for _ in range(8):
            sums = np.append(np.uint64(0), _mixed(kind[graph.target] ^ salt).cumsum())
            kind = _mixed(kind + np.diff(sums[start]))
    order = np.append(0, np.arange(len(kind) - 1, 0, -1))
    _, first, leader = np.unique(kind[order], return_index=True, return_inverse=True)
    number, kept = np.empty(len(kind), np.int64), order[np.sort(first)]
    number[order] = np.argsort(np.argsort(first))[leader]
    edges = np.isin(source, kept)
    ends = number[source[edges]], seen[edges], number[graph.target[edges]]
    return PolicyGraph.of(graph.action[kept], *ends, graph.width)


def _mixed(keys: np.ndarray) -> np.ndarray:
    """The finaliser of SplitMix64."""
    keys = keys + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        keys = (keys ^ (keys >> np.uint64(shift))) * np.uint64(factor)
    return keys ^ (keys >> np.uint64(31))


@kernel
def _find_leaders(
    action: Ints, start: Ints, seen: Ints, target: Ints, known: Ints, leader: Ints
) -> None:
    for node in range(1, len(action)):
        key = action[node] + 1
        for edge in range(start[node], start[node + 1]):
            key = (key * 2654435761 + seen[edge]) * 1442695040888963407 + leader[target[edge]]
        at = ((key * 6364136223846793005) >> 20) % len(known)
        while known[at] and not _same(action, start, seen, target, leader, node, known[at]):
            at = (at + 1) % len(known)
        leader[node] = known[at] = known[at] or node


@helper
def _same(
    action: Ints, start: Ints, seen: Ints, target: Ints, leader: Ints, one: int, other: int
) -> bool:
    shift = start[other] - start[one]
    same = action[one] == action[other] and start[one + 1] + shift == start[other + 1]
    for edge in range(start[one], start[one + 1] if same else 0):
        same = same and seen[edge] == seen[edge + shift]
        same = same and leader[target[edge]] == leader[target[edge + shift]]
    return bool(same)

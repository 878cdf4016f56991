"""From a selection on the prefix tree, and the policy nodes below it, to a compact plan."""

import numpy as np

from cpomdp_ilp._util.arrays import Bools, Floats, Ints, gather, offsets, owners
from cpomdp_ilp._util.jit import kernel
from cpomdp_ilp.compile.belief_update import first_row
from cpomdp_ilp.compile.dynamics import Dynamics
from cpomdp_ilp.point_based.blocks import Blocks
from cpomdp_ilp.point_based.lower.alpha_vectors import AlphaVectors, Nodes
from cpomdp_ilp.point_based.prefix.prefix_tree import PrefixTree
from cpomdp_ilp.policy.graph import START, PolicyGraph
from cpomdp_ilp.tree.minimal_graph import minimised, without_duplicates


def leaves_of(prefix_tree: PrefixTree, counts: Floats) -> tuple[Ints, Ints]:
    """The histories at which a plan leaves the prefix tree, and the node that each takes."""
    taken = np.flatnonzero((counts[1:] > 0) & (prefix_tree.kind > prefix_tree.num_actions))
    history = prefix_tree.history[taken]
    return history, prefix_tree.prefix.leaf[
        history, prefix_tree.kind[taken] - prefix_tree.num_actions - 1
    ]


def descendants(nodes: Nodes, first: Ints) -> Ints:
    """The nodes that some path of edges leads to from the nodes `first`, these included."""
    marked = np.zeros(nodes.total[0], bool)
    marked[first] = True
    _mark(nodes, marked, np.empty(len(marked), np.int64))
    return np.flatnonzero(marked)


def without_unused(alphas: AlphaVectors, nodes: Nodes) -> tuple[AlphaVectors, Nodes]:
    """The same α-vector set, without the nodes that none of its plans passes through."""
    slots = alphas.node[: alphas.filled[0]]
    kept = descendants(nodes, slots)
    number = np.zeros(nodes.total[0], np.int32)
    number[kept] = np.arange(len(kept))
    _, edges = gather(nodes.edge_start, kept)
    return alphas._replace(node=number[slots].astype(np.int64)), Nodes(
        nodes.action[kept],
        nodes.block[kept],
        nodes.step[kept],
        offsets(nodes.edge_start[kept + 1] - nodes.edge_start[kept]),
        nodes.seen[edges],
        number[nodes.child[edges]],
        np.array([len(kept)]),
    )


def plan_of(
    dynamics: Dynamics, blocks: Blocks, nodes: Nodes, prefix_tree: PrefixTree, counts: Floats
) -> tuple[PolicyGraph, int]:
    """The plan that takes the options in `counts`, with no node or edge that cannot occur.

    Also returns how many pairs of a node and a state can occur below the prefix tree.
    """
    prefix = prefix_tree.prefix
    leaves, entered = leaves_of(prefix_tree, counts)
    below = descendants(nodes, entered)
    place = np.zeros(nodes.total[0], np.int64)
    place[below] = np.arange(len(below))
    start = offsets(blocks.size[nodes.step[below], nodes.block[below]])
    possible = np.zeros(start[-1], bool)  # for each node below, the states that can occur there
    leaf, entry = gather(prefix.beliefs.start, leaves)
    possible[start[place[entered]][leaf] + blocks.rank[prefix.beliefs.column[entry]]] = True
    occurs = np.zeros(nodes.edge_start[nodes.total[0]], bool)
    edge_of, landed = np.full(dynamics.num_observations, -1), np.full(len(blocks.of), -1)
    fresh, waits = possible.copy(), np.bincount(entered, minlength=len(place)) > 0
    marks = possible, fresh, waits, occurs
    while len(waiting := np.flatnonzero(waits)):  # With no cycle, once is enough.
        due = below[below <= waiting[-1]]
        _trace(dynamics, blocks, nodes, due, start[place], marks, edge_of, landed)
        landed[:] = -1
    edges = np.flatnonzero(occurs)
    sources = np.searchsorted(nodes.edge_start[: nodes.total[0] + 1], edges, "right") - 1
    below = below[np.bincount(owners(start), possible, len(below)) > 0]
    place[below] = 1 + np.arange(len(below))

    action = prefix_tree.actions(counts)
    acting = np.flatnonzero(action >= 0)[::-1]
    number = np.zeros(len(action) + 1, np.int64)  # The last stands for the parent of the roots.
    number[leaves], number[acting] = place[entered], 1 + len(below) + np.arange(len(acting))
    going = np.flatnonzero(number)
    graph = PolicyGraph.of(
        np.concatenate([[START], nodes.action[below], action[acting]]),
        np.append(place[sources], number[prefix.parent[going]]),
        np.append(nodes.seen[edges], prefix.seen[going]),
        np.append(place[nodes.child[edges]], number[going]),
        dynamics.num_observations,
    )
    smallest = minimised(graph) if dynamics.is_stationary else without_duplicates(graph)
    return smallest, int(np.count_nonzero(possible))


@kernel
def _mark(nodes: Nodes, marked: Bools, stack: Ints) -> None:
    size = 0
    for node in range(len(marked)):
        if marked[node]:
            stack[size], size = node, size + 1
    while size:
        node, size = stack[size - 1], size - 1
        for child in nodes.child[nodes.edge_start[node] : nodes.edge_start[node + 1]]:
            if not marked[child]:
                marked[child], stack[size], size = True, child, size + 1


@kernel
def _trace(
    dynamics: Dynamics,
    blocks: Blocks,
    nodes: Nodes,
    below: Ints,
    start: Ints,
    marks: tuple[Bools, Bools, Bools, Bools],
    edge_of: Ints,
    landed_from: Ints,
) -> None:
    """Pass the possible states down the edges, and mark each edge that some state takes.

    A state is `fresh` until it has been passed on, and a node `waits` while it has such a state.
    """
    possible, fresh, waits, occurs = marks
    transitions, observations, num_actions = (
        dynamics.transitions,
        dynamics.observation_probs,
        dynamics.allowed.shape[1],
    )
    for node in below[::-1]:
        if not waits[node]:
            continue
        waits[node] = False
        first, last = nodes.edge_start[node], nodes.edge_start[node + 1]
        block, rows = nodes.block[node], first_row(dynamics, nodes.step[node], nodes.action[node])
        for edge in range(first, last):
            edge_of[nodes.seen[edge]] = edge
        for rank in range(blocks.size[nodes.step[node], block] if last > first else 0):
            if not fresh[start[node] + rank]:
                continue
            fresh[start[node] + rank] = False
            row = rows + blocks.member[blocks.start[block] + rank] * num_actions
            for landed in transitions.column[transitions.start[row] : transitions.start[row + 1]]:
                if landed_from[landed] == node:
                    continue
                landed_from[landed], view = node, rows + landed * num_actions
                for seen in observations.column[
                    observations.start[view] : observations.start[view + 1]
                ]:
                    if first <= edge_of[seen] < last:
                        occurs[edge_of[seen]], child = True, nodes.child[edge_of[seen]]
                        at = start[child] + blocks.rank[landed]
                        if not possible[at]:
                            possible[at] = fresh[at] = waits[child] = True

"""From a selection on the top, and the pool nodes below it, to a compact plan."""

import numpy as np

from cpomdp_ilp._util.arrays import Bools, Floats, Ints, gather, offsets, owners
from cpomdp_ilp._util.jit import kernel
from cpomdp_ilp.compile.dynamics import Dynamics
from cpomdp_ilp.point_based.blocks import Blocks
from cpomdp_ilp.point_based.pool import Nodes, Pool
from cpomdp_ilp.point_based.top_tree import TopTree
from cpomdp_ilp.policy.graph import START, PolicyGraph
from cpomdp_ilp.tree.minimal_graph import without_duplicates


def leaves_of(top_tree: TopTree, counts: Floats) -> tuple[Ints, Ints]:
    """The histories at which a plan hands over to the pool, and the node that each takes."""
    taken = np.flatnonzero((counts[1:] > 0) & (top_tree.kind > top_tree.num_actions))
    history = top_tree.history[taken]
    return history, top_tree.top.leaf[history, top_tree.kind[taken] - top_tree.num_actions - 1]


def descendants(nodes: Nodes, first: Ints) -> Ints:
    """The nodes that some path of edges leads to from the nodes `first`, these included."""
    marked = np.zeros(nodes.total[0], bool)
    marked[first] = True
    _mark(nodes, marked)
    return np.flatnonzero(marked)


def tidied(pool: Pool, nodes: Nodes) -> tuple[Pool, Nodes]:
    """The same pool, without the nodes that it has lost all use for."""
    slots = pool.node[: pool.filled[0]]
    kept = descendants(nodes, slots)
    number = np.zeros(nodes.total[0], np.int32)
    number[kept] = np.arange(len(kept))
    _, edges = gather(nodes.edge_start, kept)
    return pool._replace(node=number[slots].astype(np.int64)), Nodes(
        nodes.action[kept],
        nodes.block[kept],
        nodes.step[kept],
        offsets(nodes.edge_start[kept + 1] - nodes.edge_start[kept]),
        nodes.seen[edges],
        number[nodes.child[edges]],
        np.array([len(kept)]),
    )


def plan_of(
    dynamics: Dynamics, blocks: Blocks, nodes: Nodes, top_tree: TopTree, counts: Floats
) -> PolicyGraph:
    """The plan that takes the options in `counts`, with no node or edge that cannot occur."""
    top = top_tree.top
    leaves, entered = leaves_of(top_tree, counts)
    below = descendants(nodes, entered)
    place = np.zeros(nodes.total[0], np.int64)
    place[below] = np.arange(len(below))
    start = offsets(blocks.size[nodes.step[below], nodes.block[below]])
    possible = np.zeros(start[-1], bool)  # for each node below, the states that can occur there
    leaf, entry = gather(top.beliefs.start, leaves)
    possible[start[place[entered]][leaf] + blocks.rank[top.beliefs.column[entry]]] = True
    occurs = np.zeros(nodes.edge_start[nodes.total[0]], bool)
    edge_of, landed = np.full(dynamics.num_observations, -1), np.full(len(blocks.of), -1)
    _trace(dynamics, blocks, nodes, below, start[place], possible, occurs, edge_of, landed)
    edges = np.flatnonzero(occurs)
    sources = np.searchsorted(nodes.edge_start[: nodes.total[0] + 1], edges, "right") - 1
    below = below[np.bincount(owners(start), possible, len(below)) > 0]
    place[below] = 1 + np.arange(len(below))

    action = top_tree.actions(counts)
    acting = np.flatnonzero(action >= 0)[::-1]
    number = np.zeros(len(action) + 1, np.int64)  # The last stands for the parent of the roots.
    number[leaves], number[acting] = place[entered], 1 + len(below) + np.arange(len(acting))
    going = np.flatnonzero(number)
    graph = PolicyGraph.of(
        np.concatenate([[START], nodes.action[below], action[acting]]),
        np.append(place[sources], number[top.parent[going]]),
        np.append(nodes.seen[edges], top.seen[going]),
        np.append(place[nodes.child[edges]], number[going]),
        dynamics.num_observations,
    )
    return without_duplicates(graph)


@kernel
def _mark(nodes: Nodes, marked: Bools) -> None:
    for node in range(len(marked) - 1, -1, -1):
        if marked[node]:
            for child in nodes.child[nodes.edge_start[node] : nodes.edge_start[node + 1]]:
                marked[child] = True


@kernel
def _trace(
    dynamics: Dynamics,
    blocks: Blocks,
    nodes: Nodes,
    below: Ints,
    start: Ints,
    possible: Bools,
    occurs: Bools,
    edge_of: Ints,
    landed_from: Ints,
) -> None:
    """Pass the possible states down the edges, and mark each edge that some state takes."""
    transitions, observation_probs, num_actions = (
        dynamics.transitions,
        dynamics.observation_probs,
        dynamics.allowed.shape[1],
    )
    for node in below[::-1]:
        first, last = nodes.edge_start[node], nodes.edge_start[node + 1]
        block, action = nodes.block[node], nodes.action[node]
        for edge in range(first, last):
            edge_of[nodes.seen[edge]] = edge
        for rank in range(blocks.size[nodes.step[node], block] if last > first else 0):
            if not possible[start[node] + rank]:
                continue
            row = blocks.member[blocks.start[block] + rank] * num_actions + action
            for landed in transitions.column[transitions.start[row] : transitions.start[row + 1]]:
                if landed_from[landed] == node:
                    continue
                landed_from[landed], view = node, landed * num_actions + action
                for seen in observation_probs.column[
                    observation_probs.start[view] : observation_probs.start[view + 1]
                ]:
                    if first <= edge_of[seen] < last:
                        occurs[edge_of[seen]] = True
                        possible[start[nodes.child[edge_of[seen]]] + blocks.rank[landed]] = True

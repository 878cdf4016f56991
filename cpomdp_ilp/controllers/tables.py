"""A controller as one table, and the changes that a search makes to its shape.

Row n holds the action of node n, and then the next node for each observation. Row 0 is the start,
which has no action. No edge leads back to it, so a next node of 0 means that the controller stops.
"""

import numpy as np

from cpomdp_ilp._util.arrays import Bools, Ints, Ints2
from cpomdp_ilp.policy.graph import START, PolicyGraph

#: In place of a next node: it has not been chosen yet.
OPEN = -1


def loop(action: int, width: int) -> Ints2:
    """It always takes `action`."""
    table = np.ones((2, 1 + width), np.int64)
    table[:, 0] = action
    return table


def table_of(graph: PolicyGraph, may_stop: bool) -> Ints2:
    """Where it must not stop, a missing edge becomes a loop."""
    size = len(graph.action)
    links = np.repeat(np.maximum(np.arange(size), 1) * (not may_stop), graph.width)
    links[graph.key] = graph.target
    return np.column_stack([np.maximum(graph.action, 0), links.reshape(size, graph.width)])


def graph_of_table(table: Ints2, first_seen: Ints) -> PolicyGraph:
    """Its nodes are numbered breadth first. Only the observations `first_seen` leave the start."""
    links = np.maximum(table[:, 1:], 0)
    links[0, np.setdiff1d(np.arange(links.shape[1]), first_seen)] = 0
    order, met = [0], {0}
    for node in order:
        order += [own for own in dict.fromkeys(links[node].tolist()) if own not in met]
        met.update(links[node].tolist())
    number = np.zeros(len(table), np.int64)
    number[order] = np.arange(len(order))
    links = number[links[order]].ravel()
    key = np.flatnonzero(links)
    return PolicyGraph(np.append(START, table[order[1:], 0]), key, links[key], table.shape[1] - 1)


def only(table: Ints2, kept: Bools) -> Ints2:
    """With the `kept` nodes alone. An edge that led to another now leads to its own source."""
    table, number = table[kept], np.cumsum(kept) - 1
    links, own = table[:, 1:], np.minimum(np.maximum(np.arange(len(table)), 1), len(table) - 1)
    table[:, 1:] = np.where(kept[links] & (links != OPEN), number[links], own[:, None])
    return table


def with_nodes(table: Ints2, rows: Ints2, edges: Ints) -> Ints2:
    """With new `rows`, each reached by one of the `edges`, as flat indices of the links."""
    source, seen = np.divmod(edges, table.shape[1] - 1)
    larger = np.vstack([table, rows])
    larger[source, 1 + seen] = len(table) + np.arange(len(edges))
    return larger


def joined(table: Ints2, other: Ints2) -> Ints2:
    """With the nodes of `other` too. No edge leads to them yet."""
    rows = other[1:].copy()
    rows[:, 1:] += (len(table) - 1) * (rows[:, 1:] > 0)
    return np.vstack([table, rows])

"""From counts on a tree to a plan's graph, and back."""

from typing import NamedTuple

import numpy as np

from cpomdp_ilp._util.arrays import Floats, Ints, distinct, find, gather, offsets
from cpomdp_ilp.policy.graph import STOP, PolicyGraph
from cpomdp_ilp.tree.minimal_graph import without_duplicates
from cpomdp_ilp.tree.tree import Histories


class _Level(NamedTuple):
    """The histories that a plan has at one depth, numbered so that each option takes a run."""

    options: Ints
    start: Ints  # where each option's run begins
    edge_start: Ints  # the edges of each option, in the arrays below
    edges: Ints
    source: Ints  # the position in `options` that each edge leaves
    landing: Ints  # where, in the next level, the histories that follow each edge begin


def to_graph(histories: Histories, counts: Floats, width: int) -> PolicyGraph:
    """The plan that takes each option `counts` times, without unfolding it.

    Equal histories are handed their options in runs. A run is cut only where its histories
    part ways later on, and pieces with the same future become one node of the graph.
    """
    levels = _levels(histories, counts)
    cuts = [levels[-1].start[:-1]]
    for level in reversed(levels[:-1]):
        by_landing = np.argsort(level.landing)
        edge = by_landing[np.searchsorted(level.landing[by_landing], cuts[-1], "right") - 1]
        inherited = level.start[level.source[edge]] + cuts[-1] - level.landing[edge]
        cuts.append(distinct(level.start[:-1], inherited))
    cuts = [*reversed(cuts), np.zeros(0, np.int64)]

    actions, edges = [], []
    node_below = np.zeros(0, np.int64)  # the graph's node for each piece of the next level
    num_nodes = 1
    for depth in reversed(range(len(levels))):
        level = levels[depth]
        run = np.searchsorted(level.start, cuts[depth], "right") - 1
        action = histories.action[level.options[run]]
        piece, edge = gather(level.edge_start, run)
        position = level.landing[edge] + (cuts[depth] - level.start[run])[piece]
        target = node_below[np.searchsorted(cuts[depth + 1], position, "right") - 1]
        acts = target != STOP
        piece, seen, target = piece[acts], histories.seen[level.edges[edge[acts]]], target[acts]

        leaders, kind = _same_futures(action, piece, target * width + seen)
        first = num_nodes if depth else 0
        node_below = np.where(kind < 0, STOP, first + kind)
        leads = np.zeros(len(action), bool)
        leads[leaders] = True
        kept = leads[piece]
        edges.append((node_below[piece[kept]], seen[kept], target[kept]))
        actions.append(action[leaders])
        num_nodes += len(leaders)
    source, seen, target = map(np.concatenate, zip(*edges, strict=True))
    action = np.concatenate([actions[-1], *actions[:-1]])
    return without_duplicates(PolicyGraph.of(action, source, seen, target, width))


def _same_futures(action: Ints, piece: Ints, edge_code: Ints) -> tuple[Ints, Ints]:
    """One piece of each kind that acts, and every piece's kind, or -1 where it stops.

    Pieces are told apart by a 64-bit hash. A collision would change the plan, not escape its
    final check.
    """
    code = edge_code.astype(np.uint64) + np.uint64(1)
    for multiplier in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        code *= np.uint64(multiplier)
        code ^= code >> np.uint64(29)
    key = action.astype(np.uint64)
    np.add.at(key, piece, code)
    acting = np.flatnonzero(action != STOP)
    _, leaders, inverse = np.unique(key[acting], return_index=True, return_inverse=True)
    kind = np.full(len(action), -1)
    kind[acting] = inverse
    return acting[leaders], kind


def _levels(histories: Histories, counts: Floats) -> list[_Level]:
    tree = histories.tree
    levels = []
    options = np.zeros(1, np.int64)
    while len(options):
        taken = counts[options].astype(np.int64)
        source, edges = gather(tree.child_start, options)
        order = np.argsort(tree.child[edges], kind="stable")
        landing = np.empty_like(edges)
        landing[order] = offsets(taken[source[order]])[:-1]
        edge_start = offsets(tree.child_start[options + 1] - tree.child_start[options])
        levels.append(_Level(options, offsets(taken), edge_start, edges, source, landing))
        _, following = gather(tree.option_start, distinct(tree.child[edges]))
        options = following[counts[following] > 0]
    return levels


def to_counts(histories: Histories, graph: PolicyGraph) -> Floats | None:
    """How often the plan takes each option, or None if the tree lacks one that it needs."""
    tree = histories.tree
    counts = np.zeros(tree.num_options)
    counts[0] = 1
    options, places, copies = np.zeros(1, np.int64), np.zeros(1, np.int64), np.ones(1)
    while True:
        source, edges = gather(tree.child_start, options)
        if len(edges) == 0:
            return counts
        places = graph.follow(places[source], histories.seen[edges])
        wanted = np.where(places == STOP, STOP, graph.action[places])
        pair, candidates = gather(tree.option_start, tree.child[edges])
        matching = histories.action[candidates] == wanted[pair]
        at = find(pair[matching], np.arange(len(edges)))
        if (at < 0).any():
            return None
        span = len(graph.action) + 1
        keys, slot = np.unique(candidates[matching][at] * span + places + 1, return_inverse=True)
        copies = np.bincount(slot, copies[source]).astype(np.float64)
        options, places = keys // span, keys % span - 1
        np.add.at(counts, options, copies)

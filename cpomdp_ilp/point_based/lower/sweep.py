"""A sweep: backups at a set of beliefs, last step first, which give the next α-vector set."""

from typing import NamedTuple

import numpy as np

from cpomdp_ilp._util.arrays import Bools, Floats, Ints, Ints2, offsets, with_room
from cpomdp_ilp._util.jit import helper, kernel
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp._util.threads import Helpers
from cpomdp_ilp.compile.dynamics import Dynamics, Rows
from cpomdp_ilp.point_based.blocks import Blocks
from cpomdp_ilp.point_based.lower.alpha_vectors import (
    AlphaVectors,
    Nodes,
    column_at,
    no_vectors,
    score_bucket,
)
from cpomdp_ilp.point_based.lower.backup import Backups, SweepSettings
from cpomdp_ilp.point_based.lower.candidates import KEPT, Candidates
from cpomdp_ilp.policy.graph import STOP

_OLDEST = 12  # a node that no belief has chosen for so many sweeps leaves the α-vector set


class Samples(NamedTuple):
    """Beliefs by step, and then by block. The first of each bucket is its uniform belief."""

    beliefs: Rows
    order: Ints
    step_start: Ints  # into `order`
    block: Ints  # along `order`
    num_uniform: int  # They come first in `beliefs`.


class Rebuild:
    """The next α-vector set, put together a step at a time from the old one and from candidates."""

    def __init__(
        self,
        dynamics: Dynamics,
        blocks: Blocks,
        old: AlphaVectors,
        nodes: Nodes,
        block: Ints,
        step_start: Ints,
        room: int,
    ) -> None:
        """`block` is that of each candidate, by step. A bucket keeps at most `room` old nodes."""
        self._blocks, self._old, self._room = blocks, old, room
        self._block, self._step_start = block, step_start
        counts, width = np.diff(step_start), len(dynamics.start_payoff)
        step = np.repeat(np.arange(len(counts)), counts)
        sizes, kept = blocks.size[step, block], np.minimum(old.num_nodes, room)
        entries = int((kept * blocks.size).sum() + sizes.sum()) * (1 + width)
        self.alphas = no_vectors(blocks, int(kept.sum()) + len(block), entries)
        self.most_nodes = int(old.num_nodes.max(initial=0) + counts.max())

        self._edge_start, self._payoff_start = offsets(blocks.degree[block]), offsets(sizes)
        self._edges = np.empty((np.diff(self._edge_start[step_start]).max(), 2), np.int64)
        self._payoff = np.empty((np.diff(self._payoff_start[step_start]).max(), width))
        self._action, self._kept, self._num_edges = np.empty((3, counts.max()), np.int64)
        self._order = np.empty(self.most_nodes, np.int64)
        self._known = np.empty((4 * counts.max() + 4, 2), np.int64)
        self._keeps = np.empty(self.most_nodes, bool)
        self.nodes = nodes_with_room(nodes, len(block), int(self._edge_start[-1]))

    def candidates(self, step: int) -> Candidates:
        span = slice(self._step_start[step], self._step_start[step + 1] + 1)
        edges, payoffs = self._edge_start[span], self._payoff_start[span]
        return Candidates(
            self._action,
            self._kept,
            self._num_edges,
            edges - edges[0],
            self._edges,
            payoffs - payoffs[0],
            self._payoff,
        )

    def admit(self, step: int, candidates: Candidates, weights: Floats, sweep: int) -> int:
        """Write the buckets of `step`. Then `candidates.kept` holds their new slots."""
        block = self._block[self._step_start[step] : self._step_start[step + 1]]
        return _admit(
            self._blocks,
            self._old,
            self.alphas,
            self.nodes,
            candidates,
            block,
            weights,
            (step, sweep, self._room),
            (self._order, self._known, self._keeps),
        )


def sweep(
    dynamics: Dynamics,
    blocks: Blocks,
    old: AlphaVectors,
    nodes: Nodes,
    settings: SweepSettings,
    samples: Samples,
    room: int,
    helpers: Helpers,
    limits: Limits,
) -> tuple[AlphaVectors, Nodes, float]:
    """The α-vector set after a backup at each sample, and the work done.

    `old` must be scored under the weights of the `settings`.
    """
    rebuild, work = (
        Rebuild(dynamics, blocks, old, nodes, samples.block, samples.step_start, room),
        0,
    )
    backups = Backups(dynamics, blocks, rebuild.most_nodes, helpers, limits)
    for step in range(len(dynamics.reached) - 1, 0, -1):
        chosen = samples.order[samples.step_start[step] : samples.step_start[step + 1]]
        given = settings, samples.beliefs, chosen, step, (candidates := rebuild.candidates(step))
        work += backups.run(old, rebuild.alphas, nodes, *given)
        work += rebuild.admit(step, candidates, settings.weights, settings.sweep)
    return rebuild.alphas, rebuild.nodes, work


def nodes_with_room(nodes: Nodes, more: int, more_edges: int) -> Nodes:
    count = int(nodes.total[0])
    edges = int(nodes.edge_start[count])
    return Nodes(
        with_room(nodes.action, count, count + more),
        with_room(nodes.block, count, count + more),
        with_room(nodes.step, count, count + more),
        with_room(nodes.edge_start, count + 1, count + more + 1),
        with_room(nodes.seen, edges, edges + more_edges),
        with_room(nodes.child, edges, edges + more_edges),
        nodes.total.copy(),
    )


@kernel
def _admit(
    blocks: Blocks,
    old: AlphaVectors,
    new: AlphaVectors,
    nodes: Nodes,
    candidates: Candidates,
    block_of: Ints,
    weights: Floats,
    numbers: tuple[int, int, int],
    scratch: tuple[Ints, Ints2, Bools],
) -> int:
    (step, sweep, room), (order, known, keeps) = numbers, scratch
    first, before = 0, new.filled[1]
    while first < len(block_of):
        block, last = block_of[first], first + 1
        while last < len(block_of) and block_of[last] == block:
            last += 1
        # `order` lists the bucket's nodes: a candidate as its place, and an old slot as -1 - slot.
        _choose_survivors(old, step, block, sweep, room, keeps)
        count = 0
        if candidates.action[first] == KEPT:
            order[0], count = -1 - candidates.kept[first], 1
            keeps[candidates.kept[first] - old.first[step, block]] = False
        count = _list_distinct(candidates, first, last, new.filled[0], known, order, count)
        for place in range(old.num_nodes[step, block]):
            order[count] = -1 - old.first[step, block] - place
            count += keeps[place]
        _write_bucket(blocks, old, new, nodes, candidates, step, block, sweep, order[:count])
        score_bucket(blocks, new, step, block, weights, new.table[new.offset[step, block] :])
        first = last
    return int(2 * (new.filled[1] - before) + 100 * len(block_of))


@helper
def _choose_survivors(
    old: AlphaVectors, step: int, block: int, sweep: int, room: int, keeps: Bools
) -> None:
    """Mark the `room` nodes that were used last, less those that have long been of no use."""
    used = old.used[old.first[step, block] :][: old.num_nodes[step, block]]
    for place in range(len(used)):
        keeps[place] = False
    for age in range(_OLDEST):
        for place in range(len(used)):
            if used[place] == sweep - age and room > 0:
                keeps[place], room = True, room - 1


@helper
def _list_distinct(
    candidates: Candidates, first: int, last: int, slot: int, known: Ints2, order: Ints, count: int
) -> int:
    """Append the distinct candidates to `order`. Two with one 64-bit hash count as the same."""
    size = 4 * (last - first)
    for at in range(size):
        known[at, 1] = -1
    for place in range(first, last):
        if candidates.action[place] == KEPT:
            continue
        key = candidates.action[place]
        for edge in candidates.edges[candidates.edge_start[place] :][: candidates.num_edges[place]]:
            code = ((edge[0] + 1) * 2654435761 + edge[1]) * 6364136223846793005
            key += (code ^ (code >> 29)) * 1442695040888963407
        at = (key >> 16) % size
        while known[at, 1] >= 0 and known[at, 0] != key:
            at = (at + 1) % size
        if known[at, 1] < 0:
            known[at, 0], known[at, 1], order[count] = key, count, place
            count += 1
        candidates.kept[place] = slot + known[at, 1]
    return count


@helper
def _write_bucket(
    blocks: Blocks,
    old: AlphaVectors,
    new: AlphaVectors,
    nodes: Nodes,
    candidates: Candidates,
    step: int,
    block: int,
    sweep: int,
    order: Ints,
) -> None:
    count, size, width = len(order), blocks.size[step, block], candidates.payoff.shape[1]
    first, old_first, old_count = new.filled[0], old.first[step, block], old.num_nodes[step, block]
    new.first[step, block], new.num_nodes[step, block] = first, count
    new.offset[step, block] = new.filled[1]
    new.filled[0] += count
    new.filled[1] += count * size * (1 + width)
    for at, source in enumerate(order):
        if source < 0:
            new.node[first + at], new.used[first + at] = (
                old.node[-1 - source],
                old.used[-1 - source],
            )
            continue
        node = new.node[first + at] = nodes.total[0]
        new.used[first + at], end = sweep, nodes.edge_start[node]
        nodes.action[node], nodes.block[node], nodes.step[node] = (
            candidates.action[source],
            block,
            step,
        )
        for edge in candidates.edges[candidates.edge_start[source] :][
            : candidates.num_edges[source]
        ]:
            if edge[1] != STOP:
                nodes.seen[end], nodes.child[end] = edge[0], new.node[edge[1]]
                end += 1
        nodes.edge_start[node + 1], nodes.total[0] = end, node + 1
    for column in range(width):
        for rank in range(size):
            row = new.table[column_at(blocks, new, step, block, 1 + column) + rank * count :]
            old_row = column_at(blocks, old, step, block, 1 + column) + rank * old_count - old_first
            for at, source in enumerate(order):
                if source < 0:
                    row[at] = old.table[old_row - 1 - source]
                else:
                    row[at] = candidates.payoff[candidates.payoff_start[source] + rank, column]

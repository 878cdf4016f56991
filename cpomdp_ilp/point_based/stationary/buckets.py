"""The α-vector set with no horizon: a bucket for each block, with room to add nodes in place.

It has the layout of two steps that share their buckets, so that a backup leads to the very set that
it adds to. Nodes never change. One that leaves the set stays in the graph while others lead to it.

Where a node can be *invalid* from a state, because it may take an action that is not viable or may
loop at an infinite cost, two more columns follow the usages. One is the value until that happens,
and the other is 0 only if it cannot happen. The value itself is then -inf. The score stays finite,
so that backups can work their way from invalid nodes to valid ones.
"""

import numpy as np

from cpomdp_ilp._util.arrays import Floats, Floats2, Ints, offsets
from cpomdp_ilp._util.jit import helper, kernel
from cpomdp_ilp.compile.dynamics import Rows
from cpomdp_ilp.point_based.blocks import Blocks
from cpomdp_ilp.point_based.lower.alpha_vectors import (
    INVALID,
    AlphaVectors,
    Lookup,
    Nodes,
    best_node,
)
from cpomdp_ilp.point_based.lower.backup import SweepSettings
from cpomdp_ilp.point_based.lower.candidates import KEPT, Candidates
from cpomdp_ilp.point_based.simd import LANES
from cpomdp_ilp.policy.graph import STOP

_LEAST_INVALID = 1e-12  # so that it never underflows to 0


def buckets_for(blocks: Blocks, counts: Ints, room: Ints, width: int) -> AlphaVectors:
    """With `counts` slots in use, which are still to be written, and `room` for more."""
    stride = counts + room
    first, offset = offsets(stride), offsets(stride * blocks.size[0] * (1 + width))
    first_slot, num_nodes, start, strides = (
        np.tile(own, (2, 1)) for own in (first[:-1], counts, offset[:-1], stride)
    )
    node, used = np.zeros((2, first[-1]), np.int64)
    table, filled = np.zeros(offset[-1] + LANES), np.array([first[-1], offset[-1]])
    return AlphaVectors(first_slot, num_nodes, start, table, node, used, filled, strides)


def slots_of(alphas: AlphaVectors) -> tuple[Ints, Ints]:
    """The slots in use, and the block of each."""
    counts = alphas.num_nodes[0]
    block = np.repeat(np.arange(len(counts)), counts)
    return np.arange(len(block)) + (alphas.first[0] - offsets(counts)[:-1])[block], block


def rebuilt(
    blocks: Blocks, old: AlphaVectors, slots: Ints, block: Ints, room: Ints, width: int
) -> AlphaVectors:
    """With only the `slots`, which are sorted by their `block`."""
    new = buckets_for(blocks, np.bincount(block, minlength=len(room)), room, width)
    places = slots_of(new)[0]
    new.node[places], new.used[places] = old.node[slots], old.used[slots]
    _copy(blocks, old, new, slots - old.first[0, block], width)
    return new


@kernel
def _copy(blocks: Blocks, old: AlphaVectors, new: AlphaVectors, places: Ints, width: int) -> None:
    done = 0
    for block, count in enumerate(new.num_nodes[0]):
        own, done = places[done : done + count], done + count
        for row in range(blocks.size[0, block] * (1 + width)):
            source = old.table[old.offset[0, block] + row * old.stride[0, block] :]
            target = new.table[new.offset[0, block] + row * new.stride[0, block] :]
            for at in range(count):
                target[at] = source[np.uint64(own[at])]


@helper
def _score(weights: Floats, payoff: Floats) -> float:
    total = INVALID * (weights[-1] == INVALID and payoff[-1] > 0)
    for column, weight in enumerate(weights):
        if weight != 0:
            total += weight * payoff[column]
    return total


@kernel
def gains_at(
    blocks: Blocks,
    alphas: AlphaVectors,
    weights: Floats,
    beliefs: Rows,
    slots: Ints,
    payoff: Floats2,
    gains: Floats,
) -> None:
    """How much more than each slot's node a new one scores at its belief. `payoff` is theirs."""
    first = 0
    for belief, slot in enumerate(slots):
        block = blocks.of[beliefs.column[beliefs.start[belief]]]
        scores = alphas.table[alphas.offset[0, block] + slot - alphas.first[0, block] :]
        for entry in range(beliefs.start[belief], beliefs.start[belief + 1]):
            rank = blocks.rank[beliefs.column[entry]]
            change = _score(weights, payoff[first + rank]) - scores[rank * alphas.stride[0, block]]
            gains[belief] += beliefs.value[entry] * change
        first += blocks.size[0, block]


@kernel
def best_slots(
    blocks: Blocks,
    alphas: AlphaVectors,
    beliefs: Rows,
    first: int,
    least: float,
    lookup: Lookup,
    slots: Ints,
) -> tuple[int, int]:
    """For the beliefs from `first` on, for a while. Returns the next, and the work done."""
    work = 0
    while first < len(slots) and work < 20_000_000:
        slots[first], _, done = best_node(blocks, alphas, 0, beliefs, first, least, lookup)
        first, work = first + 1, work + done
    return first, work


@kernel
def admit(
    blocks: Blocks,
    alphas: AlphaVectors,
    nodes: Nodes,
    settings: SweepSettings,
    beliefs: Rows,
    chosen: Ints,
    candidates: Candidates,
    lookup: Lookup,
) -> int:
    """Make a node of each candidate that still gains at its belief. Returns the work done."""
    work = 0
    for place, belief in enumerate(chosen):
        if candidates.action[place] == KEPT:
            continue
        block = blocks.of[beliefs.column[beliefs.start[belief]]]
        payoff, score = candidates.payoff[candidates.payoff_start[place] :], 0.0
        for entry in range(beliefs.start[belief], beliefs.start[belief + 1]):
            row = payoff[blocks.rank[beliefs.column[entry]]]
            score += beliefs.value[entry] * _score(settings.weights, row)
        _, rival, done = best_node(blocks, alphas, 0, beliefs, belief, settings.least_mass, lookup)
        if score <= rival + settings.least_gain + 1e-13 * abs(score):
            candidates.action[place], work = KEPT, work + done
            continue
        node, end = nodes.total[0], nodes.edge_start[nodes.total[0]]
        nodes.action[node], nodes.block[node], nodes.step[node] = candidates.action[place], block, 0
        for edge in candidates.edges[candidates.edge_start[place] :][: candidates.num_edges[place]]:
            if edge[1] != STOP:
                nodes.seen[end], nodes.child[end] = edge[0], alphas.node[edge[1]]
                end += 1
        nodes.edge_start[node + 1], nodes.total[0] = end, node + 1
        work += done + _append(blocks, alphas, settings, block, node, payoff)
    return work


@kernel
def append_all(
    blocks: Blocks,
    alphas: AlphaVectors,
    nodes: Nodes,
    settings: SweepSettings,
    new: Ints,
    starts: Ints,
    payoff: Floats2,
) -> int:
    """Give slots to the `new` nodes, whose payoffs begin at `starts`. Returns the work done."""
    work = 0
    for at, node in enumerate(new):
        work += _append(blocks, alphas, settings, nodes.block[node], node, payoff[starts[at] :])
    return work


@helper
def _append(
    blocks: Blocks,
    alphas: AlphaVectors,
    settings: SweepSettings,
    block: int,
    node: int,
    payoff: Floats2,
) -> int:
    place, size, stride = alphas.num_nodes[0, block], blocks.size[0, block], alphas.stride[0, block]
    alphas.num_nodes[0, block] = alphas.num_nodes[1, block] = place + 1
    slot, table = alphas.first[0, block] + place, alphas.table[alphas.offset[0, block] + place :]
    alphas.node[slot], alphas.used[slot] = node, settings.sweep
    for rank in range(size):
        row = payoff[rank]
        if settings.weights[-1] == INVALID:
            row[0] = -np.inf if row[-1] > 0 else row[-2]
            row[-1] = max(row[-1], _LEAST_INVALID) * (row[-1] > 0)
        table[rank * stride] = _score(settings.weights, row)
        for column in range(len(row)):
            table[((1 + column) * size + rank) * stride] = row[column]
    return int(size * (10 + 8 * payoff.shape[1]))

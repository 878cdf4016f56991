"""The α-vector set: for each step and block, policy nodes with their exact payoffs by state.

A node holds its value and each of its usages, so one set serves every multiplier and every budget.
Its *score* is the Lagrangian objective, under weights of which the first must be positive. A weight
of -inf forbids any use of that constraint. The value is -inf from a state in which the node's plan
may come to an action that is unavailable.
"""

from typing import NamedTuple

import numpy as np

from cpomdp_ilp._util.arrays import Floats, Ints, Ints2, SmallInts
from cpomdp_ilp._util.jit import helper, kernel
from cpomdp_ilp.compile.dynamics import Rows
from cpomdp_ilp.point_based.blocks import Blocks
from cpomdp_ilp.point_based.simd import LANES
from cpomdp_ilp.point_based.vectors import add, argmax, assign, combine, gathered_dot

SCORE = 0  # The table's first column. The value and the usages follow.
#: With no horizon, a weight that outweighs any value, even on the least likely states.
INVALID = -1e60


class Nodes(NamedTuple):
    """Every node that a plan may pass through, with or without a vector.

    Children come first, except in cycles.
    """

    action: SmallInts
    block: SmallInts
    step: SmallInts
    edge_start: Ints
    seen: SmallInts
    child: SmallInts
    total: Ints  # one number: how many there are


class AlphaVectors(NamedTuple):
    """A *bucket* is the nodes of one step and block. Its first node suits the uniform belief."""

    first: Ints2  # [t, block]: the bucket's first slot
    num_nodes: Ints2
    offset: Ints2  # where the bucket's [column, state, node] begins in `table`
    table: Floats
    node: Ints  # for each slot
    used: Ints  # for each slot: the sweep in which it was last the best at some belief
    filled: Ints  # how much of the slots, and of the table
    stride: Ints2  # the length of a bucket's rows: its nodes, and any room for more


class Lookup(NamedTuple):
    """Work space for a search of one bucket."""

    scores: Floats
    rows: Ints
    first: Ints
    factors: Floats


def no_nodes() -> Nodes:
    action, block, step, seen, child = np.zeros((5, 0), np.int32)
    return Nodes(action, block, step, np.zeros(1, np.int64), seen, child, np.zeros(1, np.int64))


def no_vectors(blocks: Blocks, num_slots: int = 0, num_entries: int = 0) -> AlphaVectors:
    first, count, offset = np.zeros((3, *blocks.size.shape), np.int64)
    node, used = np.zeros((2, num_slots), np.int64)
    table, filled = np.empty(num_entries + LANES), np.zeros(2, np.int64)
    return AlphaVectors(first, count, offset, table, node, used, filled, count)


def lookup_for(blocks: Blocks, most_nodes: int) -> Lookup:
    size = len(blocks.of)
    rows, first = np.empty((2, size), np.int64)
    return Lookup(np.empty(most_nodes + LANES), rows, first, np.empty(size))


@helper
def weigh(weights: Floats, payoff: Floats) -> float:
    total = 0.0
    for column in range(len(weights)):
        if payoff[column] != 0:
            total += weights[column] * payoff[column]
    return total


@helper
def column_at(blocks: Blocks, alphas: AlphaVectors, step: int, block: int, column: int) -> int:
    """Where a column of a bucket begins in the table."""
    return int(
        alphas.offset[step, block] + column * blocks.size[step, block] * alphas.stride[step, block]
    )


@helper
def rows_of(
    blocks: Blocks, alphas: AlphaVectors, step: int, states: Ints, column: int, lookup: Lookup
) -> tuple[Ints, int]:
    """Where each of a belief's states has its row of a column, and how long those rows are."""
    block, rows = blocks.of[states[0]], lookup.rows[: len(states)]
    stride, start = alphas.stride[step, block], column_at(blocks, alphas, step, block, column)
    for entry, state in enumerate(states):
        rows[entry] = start + blocks.rank[state] * stride
    return rows, alphas.num_nodes[step, block]


@helper
def best_place(
    table: Floats, rows: Ints, masses: Floats, count: int, least: float, lookup: Lookup
) -> tuple[int, float, int]:
    """The best of `count` nodes for the `masses` in some `rows`, its score, and the work done.

    The choice overlooks masses under `least`. The score is exact.
    """
    place, work = 0, 30 + 2 * len(rows)
    if count > 1:
        size = np.uint64(0)
        for entry in range(len(rows)):
            lookup.first[size], lookup.factors[size] = rows[entry], masses[entry]
            size += np.uint64(masses[entry] >= least)
        combine(lookup.scores[:count], table, lookup.first[:size], lookup.factors[:size])
        place = argmax(lookup.scores[:count])
        work += (int(size) + 10) * (count + 16) // 10
    return place, gathered_dot(masses, table[place:], rows), work


@helper
def best_node(
    blocks: Blocks,
    alphas: AlphaVectors,
    step: int,
    beliefs: Rows,
    belief: int,
    least: float,
    lookup: Lookup,
) -> tuple[int, float, int]:
    """`best_place` for a belief, with a slot in place of the place."""
    first, last, heaviest = beliefs.start[belief], beliefs.start[belief + 1], 0.0
    states, masses = beliefs.column[first:last], beliefs.value[first:last]
    for mass in masses:
        heaviest = max(heaviest, mass)
    rows, count = rows_of(blocks, alphas, step, states, SCORE, lookup)
    least = min(least, heaviest / 20)
    place, score, work = best_place(alphas.table, rows, masses, count, least, lookup)
    return alphas.first[step, blocks.of[states[0]]] + place, score, work + 2 * len(rows)


@helper
def score_bucket(
    blocks: Blocks, alphas: AlphaVectors, step: int, block: int, weights: Floats, out: Floats
) -> None:
    scores = out[: blocks.size[step, block] * alphas.stride[step, block]]
    assign(scores, 0.0)
    for column, weight in enumerate(weights):
        payoffs = alphas.table[column_at(blocks, alphas, step, block, 1 + column) :]
        if weight > -np.inf and weight != 0:
            add(scores, weight, payoffs)
        for i in range(len(scores) if weight == -np.inf or weight == INVALID else 0):
            if payoffs[i] > 0:
                scores[i] += weight


@kernel
def rescore(
    blocks: Blocks, alphas: AlphaVectors, weights: Floats, steps: int, offset: Ints2, out: Floats
) -> None:
    """Write the scores of each bucket of the first `steps` to its `offset` in `out`."""
    for step in range(steps):
        for block in range(alphas.num_nodes.shape[1]):
            score_bucket(blocks, alphas, step, block, weights, out[offset[step, block] :])


def scored_copy(blocks: Blocks, alphas: AlphaVectors, weights: Floats, steps: int) -> AlphaVectors:
    """It holds only the scores, and stays as it is while the set changes."""
    offset = alphas.offset // (1 + len(weights))
    table = np.zeros(alphas.filled[1] // (1 + len(weights)) + LANES)
    rescore(blocks, alphas, weights, steps, offset, table)
    return alphas._replace(offset=offset, table=table, num_nodes=alphas.num_nodes.copy())

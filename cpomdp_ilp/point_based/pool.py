"""The pool: for each step and block, plan nodes with their exact payoffs from every state.

A node holds its value and each of its usages, so one pool serves every multiplier and every
budget. Its *score* is those under the weights in force, whose first must be positive. A weight
of -inf bars any use of that constraint. The value is -inf from a state in which the node's plan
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


class Nodes(NamedTuple):
    """Every node that a plan may pass through, in the pool or no longer. Children come first."""

    action: SmallInts
    block: SmallInts
    step: SmallInts
    edge_start: Ints
    seen: SmallInts
    child: SmallInts
    total: Ints  # one number: how many there are


class Pool(NamedTuple):
    """A *cell* is the nodes of one step and block. Its first node suits the uniform belief."""

    first: Ints2  # [t, block]: the cell's first slot
    num_nodes: Ints2
    offset: Ints2  # where the cell's [column, state, node] begins in `table`
    table: Floats
    node: Ints  # for each slot
    used: Ints  # for each slot: the sweep in which it was last the best at some belief
    filled: Ints  # how much of the slots, and of the table


class Lookup(NamedTuple):
    """Work space for a search of one cell."""

    scores: Floats
    rows: Ints
    first: Ints
    factors: Floats


def no_nodes() -> Nodes:
    action, block, step, seen, child = np.zeros((5, 0), np.int32)
    return Nodes(action, block, step, np.zeros(1, np.int64), seen, child, np.zeros(1, np.int64))


def empty_pool(blocks: Blocks, num_slots: int = 0, num_entries: int = 0) -> Pool:
    first, count, offset = np.zeros((3, *blocks.size.shape), np.int64)
    node, used = np.zeros((2, num_slots), np.int64)
    return Pool(
        first, count, offset, np.empty(num_entries + LANES), node, used, np.zeros(2, np.int64)
    )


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
def column_at(blocks: Blocks, pool: Pool, step: int, block: int, column: int) -> int:
    """Where a column of a cell begins in the table."""
    return int(
        pool.offset[step, block] + column * blocks.size[step, block] * pool.num_nodes[step, block]
    )


@helper
def rows_of(
    blocks: Blocks, pool: Pool, step: int, states: Ints, column: int, lookup: Lookup
) -> tuple[Ints, int]:
    """Where each of a belief's states has its row of a column, and how long those rows are."""
    block, rows = blocks.of[states[0]], lookup.rows[: len(states)]
    count, start = pool.num_nodes[step, block], column_at(blocks, pool, step, block, column)
    for entry, state in enumerate(states):
        rows[entry] = start + blocks.rank[state] * count
    return rows, count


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
    blocks: Blocks, pool: Pool, step: int, beliefs: Rows, belief: int, least: float, lookup: Lookup
) -> tuple[int, float, int]:
    """`best_place` for a belief, with a slot in place of the place."""
    first, last, heaviest = beliefs.start[belief], beliefs.start[belief + 1], 0.0
    states, masses = beliefs.column[first:last], beliefs.value[first:last]
    for mass in masses:
        heaviest = max(heaviest, mass)
    rows, count = rows_of(blocks, pool, step, states, SCORE, lookup)
    least = min(least, heaviest / 20)
    place, score, work = best_place(pool.table, rows, masses, count, least, lookup)
    return pool.first[step, blocks.of[states[0]]] + place, score, work + 2 * len(rows)


@helper
def score_cell(blocks: Blocks, pool: Pool, step: int, block: int, weights: Floats) -> None:
    size = blocks.size[step, block] * pool.num_nodes[step, block]
    scores = pool.table[pool.offset[step, block] :][:size]
    assign(scores, 0.0)
    for column in range(len(weights)):
        payoffs = pool.table[column_at(blocks, pool, step, block, 1 + column) :]
        if weights[column] > -np.inf:
            add(scores, weights[column], payoffs)
        else:
            for i in range(size):
                if payoffs[i] > 0:
                    scores[i] = -np.inf


@kernel
def rescore(blocks: Blocks, pool: Pool, weights: Floats) -> None:
    for step in range(len(pool.num_nodes)):
        for block in range(pool.num_nodes.shape[1]):
            score_cell(blocks, pool, step, block, weights)

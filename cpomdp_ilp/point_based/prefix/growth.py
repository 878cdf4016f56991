"""Growing the prefix tree: the likeliest histories, each of which may go on with a policy node.

That is the paper's MPKP again. A history's options are the actions that were unrolled there, and
the best α-vectors under a grid of multipliers. Observations then take the place of randomisation:
some histories get a node with a high reward, and others one with a low usage.
"""

from typing import Any, NamedTuple

import numpy as np

from cpomdp_ilp._util.arrays import Bools, Bools2, Floats, Floats2, Floats3, Ints, Ints2
from cpomdp_ilp._util.jit import helper, kernel
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp.compile.belief_update import (
    Scratch,
    empty_beliefs,
    expected_payoff,
    is_allowed,
    scratch_for,
    successors,
)
from cpomdp_ilp.compile.dynamics import Dynamics, Rows
from cpomdp_ilp.point_based.blocks import Blocks
from cpomdp_ilp.point_based.lower.alpha_vectors import (
    AlphaVectors,
    Lookup,
    Nodes,
    lookup_for,
    rows_of,
    weigh,
)
from cpomdp_ilp.point_based.lower.backup import successor_work
from cpomdp_ilp.point_based.prefix.bans import Branched
from cpomdp_ilp.point_based.simd import LANES
from cpomdp_ilp.point_based.vectors import add, argmax, assign, combine

_WORK_PER_CALL = 20_000_000
_DETOUR = 0.2  # how much less is unrolled below an action that no guide takes
_GROWING, _GROWN, _NO_ROOM = range(3)


class Prefix(NamedTuple):
    """Histories, parents first. A *slot* is an action, or last of all stopping."""

    beliefs: Rows  # unnormalised
    step: Ints
    seen: Ints
    parent: Ints  # -1 before the first action
    via: Ints  # the parent's action
    branched: Ints  # its number in the branched prefix, or -1
    banned: Bools2  # [history, slot]
    child: Ints2  # [history, a]: the first child, or -1 if that action is not unrolled
    num_children: Ints2
    payoff: Floats3  # [history, a]
    leaf: Ints2  # [history, grid point]: the best node, or -1 if none or a repeat
    totals: Floats3  # [history, grid point]

    def head(self, count: int) -> "Prefix":
        parts: list[Any] = [part[:count] for part in self[1:]]
        return Prefix(self.beliefs.head(count), *parts)


class Growth(NamedTuple):
    """What to unroll."""

    grid: Floats2  # weights: the multipliers, then the guides, then the rest
    num_guides: int  # the plans that are best under the guides are unrolled first
    units: Floats  # of each usage
    barred: Bools  # the constraints of which nothing may be used
    slack: float  # a history that has lost more than this under the multipliers is of no use
    size: int  # in histories, unless the branched prefix needs more
    sweep: int
    first: Bools2  # [root, a]: what to unroll there, unless it has been branched on


class _Work(NamedTuple):
    follows: Ints2  # [history, a]: the guides that take it, as bits
    stake: Floats
    score: Floats2  # [history, a], and last the best of all
    trail: Floats2  # [history]: its share of attention, and what has been lost on the way
    guides: Ints  # [history]: the guides that lead there
    key: Floats  # a heap of actions to unroll
    item: Ints
    columns: Floats2
    scratch: Scratch
    lookup: Lookup
    counters: Ints  # histories, heap size, roots done, work


def bytes_per_history(dynamics: Dynamics, num_points: int) -> int:
    """Without its belief, but with its share of the tree and of the search on that."""
    options, width = dynamics.allowed.shape[1] + num_points, len(dynamics.start_payoff)
    return options * (60 + 24 * width)


def grow(
    dynamics: Dynamics,
    blocks: Blocks,
    alphas: AlphaVectors,
    nodes: Nodes,
    branched: Branched,
    growth: Growth,
    limits: Limits,
) -> tuple[Prefix, float]:
    """Unroll the branched prefix, then the histories that matter most. Also returns the work."""
    roots, A, Z = dynamics.roots, dynamics.allowed.shape[1], dynamics.num_observations
    num_points, width = growth.grid.shape
    size, most_nodes = (
        growth.size + len(dynamics.root_seen) + Z,
        int(alphas.num_nodes.max(initial=0)),
    )
    entries = (
        len(roots.column) + dynamics.max_entries + growth.size * int(blocks.size.max(initial=0))
    )
    while True:
        limits.check_memory(
            size * bytes_per_history(dynamics, num_points) + 16.0 * entries,
            "the first steps of a plan",
        )
        step, seen, parent, via, place, guides = np.empty((6, size), np.int64)
        child, num_children, follows = np.empty((3, size, A), np.int64)
        prefix = Prefix(
            empty_beliefs(size, entries),
            *(step, seen, parent, via, place),
            np.empty((size, A + 1), bool),
            *(child, num_children),
            np.empty((size, A, width)),
            np.empty((size, num_points), np.int64),
            np.empty((size, num_points, width)),
        )
        for part, given in zip(prefix.beliefs, roots, strict=True):
            part[: len(given)] = given
        work = _Work(
            follows,
            np.empty(size),
            np.empty((size, A + 1)),
            np.empty((size, 2)),
            guides,
            np.empty(size * A),
            np.empty(size * A, np.int64),
            np.empty((width, most_nodes + LANES)),
            scratch_for(dynamics),
            lookup_for(blocks, most_nodes),
            np.array([len(dynamics.root_seen), 0, 0, 0]),
        )
        status = _GROWING
        while status == _GROWING:
            limits.check_time()
            status = _grow(dynamics, blocks, alphas, nodes, branched, growth, prefix, work)
        if status == _GROWN:
            return prefix.head(int(work.counters[0])), float(work.counters[3])
        size, entries = 2 * size, 2 * entries


@kernel
def _grow(
    dynamics: Dynamics,
    blocks: Blocks,
    alphas: AlphaVectors,
    nodes: Nodes,
    branched: Branched,
    growth: Growth,
    prefix: Prefix,
    work: _Work,
) -> int:
    counters, A = work.counters, dynamics.allowed.shape[1]
    until = counters[3] + _WORK_PER_CALL
    while counters[3] < until:
        if counters[2] < len(dynamics.root_seen):
            history, action = counters[2], A
            prefix.seen[history] = dynamics.root_seen[history]
            _begin(dynamics, branched, growth, prefix, history, -1, 0)
            work.trail[history, 0], work.trail[history, 1], work.guides[history] = 1.0, 0.0, -1
            counters[2] += 1
        elif counters[1] == 0 or (work.key[0] < np.inf and counters[0] >= growth.size):
            return _GROWN
        else:
            history, action = divmod(_pop(work), A + 1)
        # The action A stands for all actions, which a history with no leaves must have.
        actions = range(action, action + 1) if action < A else range(A)
        if action == A:
            work.score[history, A] = -np.inf
        for one in actions:
            full = prefix.beliefs.start[counters[0]] + dynamics.max_entries > len(
                prefix.beliefs.value
            )
            if full or counters[0] + dynamics.num_observations > len(prefix.step):
                return _NO_ROOM if action == A else _GROWN
            is_root = prefix.parent[history] < 0 and prefix.branched[history] < 0
            if not prefix.banned[history, one] and (not is_root or growth.first[history, one]):
                _unroll(
                    dynamics, blocks, alphas, nodes, branched, growth, prefix, work, history, one
                )
        for one in actions:
            _queue_children(growth, prefix, work, history, one, action == A)
    return _GROWING


@helper
def _begin(
    dynamics: Dynamics,
    branched: Branched,
    growth: Growth,
    prefix: Prefix,
    history: int,
    parent: int,
    via: int,
) -> None:
    step = prefix.step[parent] + 1 if parent >= 0 and not dynamics.is_stationary else 0
    A = dynamics.allowed.shape[1]
    prefix.step[history], prefix.parent[history], prefix.via[history] = step, parent, via
    above, place = prefix.branched[parent] if parent >= 0 else -1, -1
    for other in range(len(branched.parent) if parent < 0 or above >= 0 else 0):
        if (branched.parent[other], branched.via[other], branched.seen[other]) == (
            above,
            via,
            prefix.seen[history],
        ):
            place = other
    prefix.branched[history] = place
    for slot in range(A + 1):
        prefix.banned[history, slot] = place >= 0 and branched.banned[place, slot]
    prefix.banned[history, A] |= not dynamics.may_stop
    for action in range(A):
        prefix.child[history, action], prefix.num_children[history, action] = -1, 0
        prefix.banned[history, action] |= not is_allowed(
            dynamics, prefix.beliefs, history, action, step
        )
        for k in range(len(growth.barred)):
            if growth.barred[k]:
                used = expected_payoff(dynamics, prefix.beliefs, history, step, action, 1 + k)
                prefix.banned[history, action] |= used > 0
    for point in range(prefix.leaf.shape[1]):
        prefix.leaf[history, point] = -1


@helper
def _unroll(
    dynamics: Dynamics,
    blocks: Blocks,
    alphas: AlphaVectors,
    nodes: Nodes,
    branched: Branched,
    growth: Growth,
    prefix: Prefix,
    work: _Work,
    history: int,
    action: int,
) -> None:
    rows, step, payoff = prefix.beliefs, prefix.step[history], prefix.payoff[history, action]
    first = last = work.counters[0]
    for column in range(len(payoff)):
        payoff[column] = expected_payoff(dynamics, rows, history, step, action, column)
    if step + 1 < len(dynamics.reached):
        last = successors(
            dynamics, rows, history, action, work.scratch, rows, prefix.seen, first, step
        )
    prefix.child[history, action], prefix.num_children[history, action] = first, last - first
    work.counters[0] = last
    work.counters[3] += 200 + successor_work(
        dynamics,
        rows.start[history + 1] - rows.start[history],
        rows.start[last] - rows.start[first],
    )
    score = weigh(growth.grid[0], payoff)
    for child in range(first, last):
        _begin(dynamics, branched, growth, prefix, child, history, action)
        _find_leaves(blocks, alphas, nodes, growth, prefix, work, child)
        score += work.score[child, -1]
    work.score[history, action] = score
    work.score[history, -1] = max(work.score[history, -1], score)


@helper
def _find_leaves(
    blocks: Blocks,
    alphas: AlphaVectors,
    nodes: Nodes,
    growth: Growth,
    prefix: Prefix,
    work: _Work,
    history: int,
) -> None:
    """List the best node at each grid point, and estimate how much the choice matters."""
    rows, step, columns = prefix.beliefs, prefix.step[history], work.columns
    first, last = rows.start[history], rows.start[history + 1]
    block = blocks.of[rows.column[first]]
    scores, floor = work.lookup.scores[: alphas.num_nodes[step, block]], -np.inf
    for column in range(len(columns)):
        starts, count = rows_of(
            blocks, alphas, step, rows.column[first:last], 1 + column, work.lookup
        )
        combine(columns[column, :count], alphas.table, starts, rows.value[first:last])
        work.counters[3] += (last - first + 4) * (count + 30) // 8
    for k in range(len(growth.barred)):
        for place in range(len(scores) if growth.barred[k] else 0):
            if columns[1 + k, place] > 0:
                columns[0, place] = -np.inf
    if not prefix.banned[history, -1]:
        floor = 0.0
    for action in range(work.follows.shape[1]):
        work.follows[history, action] = 0
    stake, work.score[history, -1] = 0.0, floor
    for point, weights in enumerate(growth.grid):
        assign(scores, 0.0)
        for column in range(len(columns)):
            add(scores, weights[column], columns[column])
        place = argmax(scores)
        if scores[place] == -np.inf:
            break
        slot = alphas.first[step, block] + place
        node, is_new = alphas.node[slot], prefix.branched[history] < 0
        for column in range(len(columns)):
            prefix.totals[history, point, column] = columns[column, place]
        for other in prefix.leaf[history, :point]:
            is_new = is_new and other != node
        if is_new:
            prefix.leaf[history, point], alphas.used[slot] = node, growth.sweep
        if point == 0:
            work.score[history, -1] = max(floor, scores[place])
        if point <= growth.num_guides and scores[place] > floor:
            work.follows[history, nodes.action[node]] |= 1 << point
        for k in range(len(growth.units)):
            base = prefix.totals[history, 0, 1 + k] if floor < 0 else 0.0
            stake = max(stake, abs(columns[1 + k, place] - base) / growth.units[k])
    mass = 0.0
    for entry in range(first, last):
        mass += rows.value[entry]
    work.stake[history] = mass * (min(1.0, 30 * stake / mass) + 1e-3)
    work.counters[3] += 400 + len(growth.grid) * (60 + len(scores) * (3 + len(columns)) // 4)


@helper
def _queue_children(
    growth: Growth, prefix: Prefix, work: _Work, history: int, action: int, is_forced: bool
) -> None:
    first, A = prefix.child[history, action], prefix.child.shape[1]
    if first < 0:
        return
    guides = -1 if is_forced else work.guides[history] & work.follows[history, action]
    share, lost = work.trail[history, 0] * (1.0 if guides else _DETOUR), work.trail[history, 1]
    if work.score[history, A] > work.score[history, action]:
        lost += work.score[history, A] - work.score[history, action]
    promise = 1.0 if lost <= growth.slack else max((growth.slack / lost) ** 2, 1e-6)
    for child in range(first, first + prefix.num_children[history, action]):
        work.trail[child, 0], work.trail[child, 1], work.guides[child] = share, lost, guides or -1
        if prefix.branched[child] >= 0:
            _push(work, np.inf, child * (A + 1) + A)
            continue
        for then in range(A):
            if not prefix.banned[child, then]:
                detour = 1.0 if work.guides[child] & work.follows[child, then] else _DETOUR
                _push(work, work.stake[child] * share * promise * detour, child * (A + 1) + then)


@helper
def _push(work: _Work, key: float, item: int) -> None:
    at = work.counters[1]
    work.counters[1] += 1
    while at > 0 and work.key[(at - 1) // 2] < key:
        work.key[at], work.item[at] = work.key[(at - 1) // 2], work.item[(at - 1) // 2]
        at = (at - 1) // 2
    work.key[at], work.item[at] = key, item


@helper
def _pop(work: _Work) -> int:
    work.counters[1] -= 1
    size, at, first = work.counters[1], 0, work.item[0]
    while 2 * at + 1 < size:
        child = 2 * at + 1
        child += child + 1 < size and work.key[child + 1] > work.key[child]
        if work.key[child] <= work.key[size]:
            break
        work.key[at], work.item[at] = work.key[child], work.item[child]
        at = child
    work.key[at], work.item[at] = work.key[size], work.item[size]
    return int(first)

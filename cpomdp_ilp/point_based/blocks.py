"""Blocks of states such that every belief after the first action lies within one.

They are what the visible part of the state amounts to: a robot's own position, say. A plan node
needs values only for the states of one block, which is how sparse models stay sparse.
"""

from typing import NamedTuple

import numpy as np

from cpomdp_ilp._util.arrays import Bools, Ints, Ints2, distinct, offsets, owners
from cpomdp_ilp._util.jit import helper, kernel
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp.compile.dynamics import Dynamics

_WORK_PER_CALL = 5_000_000


class Blocks(NamedTuple):
    of: Ints  # the block of each state, or -1 if it cannot follow an action
    rank: Ints  # each state's place in its block
    start: Ints  # where each block begins in `member`
    member: Ints
    size: Ints2  # [t, block]: only its first so many states can occur at step t
    degree: Ints  # the most observations that can follow one action
    observed_before: (
        Ints2  # [a, o]: the number of pairs (s', o') with o' < o that are possible after a
    )


class _Closure(NamedTuple):
    """A union-find structure, and the sets whose successors have still to be joined."""

    parent: Ints
    ring: Ints  # the next state of the same set
    live: Bools
    waiting: Bools
    queue: Ints  # circular
    degree: Ints
    states: Ints
    landed: Ints  # [s]: the turn in which it was last landed in
    observed: Ints2  # [o]: the turn in which it was last seen, and in which state
    counters: Ints  # head, tail, turn


def blocks_of(dynamics: Dynamics, limits: Limits) -> Blocks:
    """The finest partition in which the states that can follow (block, a, o) share a block."""
    S = dynamics.num_states
    live, waiting = np.zeros((2, S), bool)
    queue, degree, states, landed = np.zeros((4, S + 1), np.int64)
    observed, counters = np.zeros((dynamics.num_observations, 2), np.int64), np.zeros(3, np.int64)
    closure = _Closure(
        np.arange(S), np.arange(S), live, waiting, queue, degree, states, landed, observed, counters
    )
    root, tables = 0, distinct(dynamics.table_start[min(1, dynamics.horizon - 1) :])
    while root < len(dynamics.root_seen) or counters[0] != counters[1]:
        limits.check_time()
        root = _close(dynamics, closure, tables, root)

    leader = closure.parent
    while (leader[leader] != leader).any():
        leader = leader[leader]
    member = np.flatnonzero(live[leader])
    leaders, block = np.unique(leader[member], return_inverse=True)
    order = np.argsort(block, kind="stable")
    member, block = member[order], block[order]
    start = offsets(np.bincount(block, minlength=len(leaders)))
    of, rank = np.full((2, S), -1)
    of[member], rank[member] = block, np.arange(len(member)) - start[block]
    horizon = len(dynamics.reached)
    limits.check_memory(64.0 * horizon * len(leaders), "a plan node for each step")
    first_step = np.searchsorted(dynamics.reached, member, "right")
    size = np.bincount(first_step * len(leaders) + block, minlength=horizon * len(leaders))
    size = size.reshape(horizon, -1).cumsum(axis=0)
    size[0] = 0
    A, Z = dynamics.allowed.shape[1], dynamics.num_observations
    pairs, (rows, seen, _) = np.zeros(A * Z, np.int64), dynamics.observation_probs
    for first in range(0, len(rows) - 1, S * A):  # the most of any table
        own = rows[first : first + S * A + 1]
        keys = owners(own) % A * Z + seen[own[0] : own[-1]]
        np.maximum(pairs, np.bincount(keys, minlength=A * Z), out=pairs)
    observed_before = pairs.reshape(A, Z).cumsum(axis=1) - pairs.reshape(A, Z)
    return Blocks(of, rank, start, member, size, degree[leaders], observed_before)


@kernel
def _close(dynamics: Dynamics, closure: _Closure, tables: Ints, root: int) -> int:
    """Join what follows the roots from `root` on, then the waiting sets. Returns the next root."""
    roots, counters, work = dynamics.roots, closure.counters, 0
    while work < _WORK_PER_CALL and (root < len(dynamics.root_seen) or counters[0] != counters[1]):
        leader = -1
        if root < len(dynamics.root_seen):
            states = roots.column[roots.start[root] : roots.start[root + 1]]
            root += 1
        else:
            leader = closure.queue[counters[0]]
            counters[0] = (counters[0] + 1) % len(closure.queue)
            closure.waiting[leader] = False
            if closure.parent[leader] != leader:
                continue
            count, state = 0, leader
            while count == 0 or state != leader:
                closure.states[count], state = state, closure.ring[state]
                count += 1
            states = closure.states[:count]
        for first in tables if leader >= 0 else dynamics.table_start[:1]:
            for action in range(dynamics.allowed.shape[1]):
                degree, done = _join_successors(dynamics, closure, states, first, action)
                work += done
                if leader >= 0:
                    closure.degree[leader] = max(closure.degree[leader], degree)
    return root


@helper
def _join_successors(
    dynamics: Dynamics, closure: _Closure, states: Ints, first: int, action: int
) -> tuple[int, int]:
    """Returns how many observations can follow in the table from `first`, and the work done."""
    transitions, observations, num_actions = (
        dynamics.transitions,
        dynamics.observation_probs,
        dynamics.allowed.shape[1],
    )
    closure.counters[2] += 1
    turn, degree, work = closure.counters[2], 0, len(states)
    for state in states:
        row = (first + state) * num_actions + action
        if not dynamics.allowed[first + state, action]:
            continue
        work += transitions.start[row + 1] - transitions.start[row]
        for landed in transitions.column[transitions.start[row] : transitions.start[row + 1]]:
            if closure.landed[landed] == turn:
                continue
            closure.landed[landed] = turn
            view = (first + landed) * num_actions + action
            for seen in observations.column[
                observations.start[view] : observations.start[view + 1]
            ]:
                if closure.observed[seen, 0] != turn:
                    closure.observed[seen, 0], closure.observed[seen, 1] = turn, landed
                    degree += 1
                one, other = _leader(closure, closure.observed[seen, 1]), _leader(closure, landed)
                one, other = min(one, other), max(one, other)
                if (one != other or not closure.live[one]) and not closure.waiting[one]:
                    closure.live[one] = closure.waiting[one] = True
                    closure.queue[closure.counters[1]] = one
                    closure.counters[1] = (closure.counters[1] + 1) % len(closure.queue)
                closure.parent[other] = one
                closure.ring[one], closure.ring[other] = closure.ring[other], closure.ring[one]
                work += 3
    return degree, work


@helper
def _leader(closure: _Closure, state: int) -> int:
    parent = closure.parent
    while parent[state] != state:
        parent[state] = parent[parent[state]]
        state = parent[state]
    return state

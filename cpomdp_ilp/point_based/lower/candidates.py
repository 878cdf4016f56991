"""Proposed nodes, their exact α-vectors, and the work space in which they are made."""

from typing import NamedTuple

import numpy as np

from cpomdp_ilp._util.arrays import Floats, Floats2, Ints, Ints2
from cpomdp_ilp._util.jit import helper
from cpomdp_ilp.compile.belief_update import (
    Scratch,
    empty_beliefs,
    first_row,
    scratch_for,
)
from cpomdp_ilp.compile.dynamics import Dynamics, Rows
from cpomdp_ilp.point_based.blocks import Blocks
from cpomdp_ilp.point_based.lower.alpha_vectors import (
    AlphaVectors,
    Lookup,
    column_at,
    lookup_for,
)
from cpomdp_ilp.policy.graph import STOP

#: In place of an action: a node of the α-vector set is already as good.
KEPT = -1
#: In place of a slot: the first node of whichever bucket the observation leads to.
ANY = -2


class Candidates(NamedTuple):
    """The nodes proposed at one step, one for each belief."""

    action: Ints
    kept: Ints  # the best slot of the old α-vector set, or -1
    num_edges: Ints
    edge_start: Ints
    edges: Ints2  # the observation, and the slot that it leads to
    payoff_start: Ints
    payoff: Floats2  # a row for each state of the block


class _Bins(NamedTuple):
    """A prediction, sorted by observation: each entry's row of the table, and its mass."""

    begin: Ints2  # [a, o]
    end: Ints
    heaviest: Floats  # 0 between backups
    row: Ints
    mass: Floats


class Workspace(NamedTuple):
    """One thread's work space."""

    scratch: Scratch
    after: Rows
    seen: Ints
    slots: Ints
    lookup: Lookup
    bins: _Bins
    slot_of: Ints  # for each observation, ANY between backups
    future: Floats2  # [column, s']
    listed: Ints  # [o]: the turn in which it got an edge
    landed: Ints  # [s']: the turn in which its future was summed
    turn: Ints
    actions: Ints
    ranking: Floats
    random: Ints


def workspace_for(dynamics: Dynamics, blocks: Blocks, most_nodes: int) -> Workspace:
    S, Z = dynamics.num_states, dynamics.num_observations
    seen, slots, listed, end = np.zeros((4, Z), np.int64)
    entries = int(blocks.observed_before[:, -1].max()) + S
    return Workspace(
        scratch_for(dynamics),
        empty_beliefs(Z, dynamics.max_entries),
        seen,
        slots,
        lookup_for(blocks, most_nodes),
        _Bins(
            blocks.observed_before, end, np.zeros(Z), np.empty(entries, np.int64), np.empty(entries)
        ),
        np.full(Z, ANY),
        np.empty((len(dynamics.start_payoff), S)),
        listed,
        np.zeros(S, np.int64),
        np.zeros(1, np.int64),
        np.empty(dynamics.allowed.shape[1], np.int64),
        np.empty(dynamics.allowed.shape[1]),
        np.zeros(1, np.int64),
    )


@helper
def evaluate_candidate(
    dynamics: Dynamics,
    blocks: Blocks,
    alphas: AlphaVectors,
    step: int,
    block: int,
    candidates: Candidates,
    place: int,
    space: Workspace,
) -> int:
    """Give a candidate an edge for all that its block can observe, and its payoff by state."""
    transitions, action = dynamics.transitions, candidates.action[place]
    edges = candidates.edges[candidates.edge_start[place] :]
    space.turn[0] += 1
    for edge in range(candidates.num_edges[place]):
        space.slot_of[edges[edge, 0]] = edges[edge, 1]
        space.listed[edges[edge, 0]] = space.turn[0]
    work, table, discount = 0, dynamics.payoff[dynamics.stage[step]], dynamics.discount[step]
    first, turn = dynamics.table_start[step], space.turn[0]
    for rank in range(blocks.size[step, block]):
        state = blocks.member[blocks.start[block] + rank]
        payoff = candidates.payoff[candidates.payoff_start[place] + rank]
        for column in range(len(payoff)):
            payoff[column] = discount[column] * table[state, action, column]
        row = (first + state) * dynamics.allowed.shape[1] + action
        if not dynamics.allowed[first + state, action]:
            payoff[0] = -np.inf
        elif step + 1 < len(dynamics.reached):
            targets = transitions.column[transitions.start[row] : transitions.start[row + 1]]
            for landed in targets:
                if space.landed[np.uint64(landed)] != turn:
                    space.landed[landed] = turn
                    work += _sum_future(
                        dynamics, blocks, alphas, step, landed, candidates, place, space
                    )
            chances = transitions.value[transitions.start[row] :]
            for column in range(len(payoff)):
                payoff[column] += _expected(chances, space.future[column], targets)
        work += (4 + transitions.start[row + 1] - transitions.start[row]) * (1 + len(payoff))
    for edge in range(candidates.num_edges[place]):
        space.slot_of[edges[edge, 0]] = ANY
    return work


@helper
def _expected(chances: Floats, values: Floats, targets: Ints) -> float:
    total, odd = 0.0, 0.0  # Two sums, so that neither waits for the other.
    for at in range(len(targets)):
        term = chances[at] * values[np.uint64(targets[at])]
        total, odd = odd, total + (term if chances[at] > 0 else 0.0)
    return total + odd


@helper
def _sum_future(
    dynamics: Dynamics,
    blocks: Blocks,
    alphas: AlphaVectors,
    step: int,
    landed: int,
    candidates: Candidates,
    place: int,
    space: Workspace,
) -> int:
    observations, future, block = (
        dynamics.observation_probs,
        space.future,
        blocks.of[landed],
    )
    view = first_row(dynamics, step, candidates.action[place]) + landed * dynamics.allowed.shape[1]
    first, count = alphas.first[step + 1, block], alphas.stride[step + 1, block]
    stride = blocks.size[step + 1, block] * count
    start = column_at(blocks, alphas, step + 1, block, 1) + blocks.rank[landed] * count - first
    for column in range(len(future)):
        future[column, landed] = 0.0
    for outcome in range(observations.start[view], observations.start[view + 1]):
        seen = observations.column[outcome]
        if space.listed[seen] != space.turn[0]:
            space.listed[seen], space.slot_of[seen] = space.turn[0], first
            edge = candidates.edge_start[place] + candidates.num_edges[place]
            candidates.edges[edge, 0], candidates.edges[edge, 1] = seen, first
            candidates.num_edges[place] += 1
        slot = space.slot_of[seen]
        for column in range(len(future) if slot != STOP and observations.value[outcome] > 0 else 0):
            future[column, landed] += (
                observations.value[outcome] * alphas.table[start + column * stride + slot]
            )
    return int(20 + 3 * len(future) * (observations.start[view + 1] - observations.start[view]))

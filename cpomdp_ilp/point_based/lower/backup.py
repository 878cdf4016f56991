"""The point-based backup: the best new node for a belief, from the next step's α-vectors."""

from typing import NamedTuple

import numpy as np

from cpomdp_ilp._util.arrays import Floats, Floats2, Ints, Ints2
from cpomdp_ilp._util.jit import helper, kernel
from cpomdp_ilp.compile.belief_update import (
    Scratch,
    empty_beliefs,
    first_row,
    is_allowed,
    predict,
    scratch_for,
)
from cpomdp_ilp.compile.dynamics import Dynamics, Rows
from cpomdp_ilp.point_based.blocks import Blocks
from cpomdp_ilp.point_based.lower.alpha_vectors import (
    AlphaVectors,
    Lookup,
    best_node,
    best_place,
    column_at,
    lookup_for,
)
from cpomdp_ilp.point_based.vectors import assign
from cpomdp_ilp.policy.graph import STOP

#: In place of an action: a node of the α-vector set is already as good.
KEPT = -1
#: In place of a slot: the first node of whichever bucket the observation leads to.
ANY = -2
_WORK_PER_CALL = 20_000_000


class SweepSettings(NamedTuple):
    """The settings of one sweep."""

    weights: Floats
    least_mass: float  # lighter entries of a belief have no say in the choice of a node
    least_gain: float  # what a new node must gain over the α-vector set
    sweep: int
    keeps_actions: bool = False  # whether the candidates' actions are given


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
    future: Floats2  # [s']
    listed: Ints  # [o]: the turn in which it got an edge
    landed: Ints  # [s']: the turn in which its future was summed
    turn: Ints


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
        np.empty((S, len(dynamics.start_payoff))),
        listed,
        np.zeros(S, np.int64),
        np.zeros(1, np.int64),
    )


@kernel
def back_up(
    dynamics: Dynamics,
    blocks: Blocks,
    old: AlphaVectors,
    new: AlphaVectors,
    settings: SweepSettings,
    beliefs: Rows,
    chosen: Ints,
    step: int,
    place: int,
    stride: int,
    candidates: Candidates,
    space: Workspace,
) -> tuple[int, int]:
    """Propose a node for every `stride`th of the `chosen` beliefs from `place`, for a while.

    In place of a belief, -1 - block keeps that block's first node. `old` is the α-vector set so
    far, and `new` holds the later steps of its successor. Returns the place to go on from, and the
    work.
    """
    work = 0
    while place < len(chosen) and work < _WORK_PER_CALL:
        belief = chosen[place]
        if belief < 0:
            candidates.kept[place], candidates.action[place] = old.first[step, -1 - belief], KEPT
            place += stride
            continue
        block = blocks.of[beliefs.column[beliefs.start[belief]]]
        edges = candidates.edges[candidates.edge_start[place] :]
        only = candidates.action[place] if settings.keeps_actions else -1
        action, score, count, done = _best_action(
            dynamics, blocks, new, settings, beliefs, belief, step, only, edges, space
        )
        candidates.kept[place], candidates.action[place] = -1, action
        if old.num_nodes[step, block]:
            slot, rival, more = best_node(
                blocks, old, step, beliefs, belief, settings.least_mass, space.lookup
            )
            done += more
            if score == -np.inf or score <= rival + settings.least_gain + 1e-13 * abs(score):
                candidates.kept[place], candidates.action[place], old.used[slot] = (
                    slot,
                    KEPT,
                    settings.sweep,
                )
        for edge in range(count):
            if edges[edge, 1] != STOP:
                new.used[edges[edge, 1]] = settings.sweep
        if candidates.action[place] != KEPT:
            candidates.num_edges[place] = count
            done += evaluate_candidate(dynamics, blocks, new, step, block, candidates, place, space)
        work += done
        place += stride
    return place, work


@helper
def _best_action(
    dynamics: Dynamics,
    blocks: Blocks,
    alphas: AlphaVectors,
    settings: SweepSettings,
    beliefs: Rows,
    belief: int,
    step: int,
    only: int,
    edges: Ints2,
    space: Workspace,
) -> tuple[int, float, int, int]:
    """Write the best node's edges. Returns its action, its score, their number, and the work."""
    best, best_score, num_edges, work = max(only, 0), -np.inf, 0, 0
    states = beliefs.column[beliefs.start[belief] : beliefs.start[belief + 1]]
    masses, payoff = beliefs.value[beliefs.start[belief] :], dynamics.payoff[dynamics.stage[step]]
    for action in range(best, only + 1 if only >= 0 else dynamics.allowed.shape[1]):
        if not is_allowed(dynamics, beliefs, belief, action, step):
            continue
        score, count = 0.0, 0
        for entry, state in enumerate(states):
            score += masses[entry] * _weigh(
                settings.weights, dynamics.discount[step], payoff[state, action]
            )
        work += 60 + 4 * len(states)
        if step + 1 < len(dynamics.reached) and score > -np.inf:
            landed = predict(dynamics, beliefs, belief, action, space.scratch, step)
            future, count, done = _best_edges(
                dynamics, blocks, alphas, settings, step + 1, action, landed, space
            )
            score, work = score + future, work + done + successor_work(dynamics, len(states), 0)
        if score > best_score:
            best, best_score, num_edges = action, score, count
            for child in range(count):
                edges[child, 0], edges[child, 1] = space.seen[child], space.slots[child]
    return best, best_score, num_edges, work


@helper
def _weigh(weights: Floats, discount: Floats, payoff: Floats) -> float:
    total = 0.0
    for column in range(len(weights)):
        amount = discount[column] * payoff[column]
        if amount != 0:
            total += weights[column] * amount
    return total


@helper
def _best_edges(
    dynamics: Dynamics,
    blocks: Blocks,
    alphas: AlphaVectors,
    settings: SweepSettings,
    step: int,
    action: int,
    num_landed: int,
    space: Workspace,
) -> tuple[float, int, int]:
    """Choose a slot for each observation that can follow. Returns the score, count and work."""
    observations, prior, bins = dynamics.observation_probs, space.scratch.prior, space.bins
    num_actions, landed = dynamics.allowed.shape[1], space.scratch.touched[:num_landed]
    begin, end, heaviest, count, work = bins.begin[action], bins.end, bins.heaviest, 0, 0
    views = first_row(dynamics, step - 1, action)
    for state in landed:
        view, block, predicted = views + state * num_actions, blocks.of[state], prior[state]
        row = alphas.offset[step, block] + blocks.rank[state] * alphas.stride[step, block]
        chances = observations.value[observations.start[view] :]
        for k, observation in enumerate(
            observations.column[observations.start[view] : observations.start[view + 1]]
        ):
            seen, mass = np.uint64(observation), predicted * chances[k]
            if heaviest[seen] == 0 and mass > 0:
                space.seen[count], space.slots[count], end[seen] = observation, block, begin[seen]
                count += 1
            heaviest[seen] = max(heaviest[seen], mass)
            if mass > 0:
                at = np.uint64(end[seen])
                bins.row[at], bins.mass[at] = row, mass
                end[seen] += 1
    total = 0.0
    for child, seen in enumerate(space.seen[:count]):
        block, least = space.slots[child], min(settings.least_mass, heaviest[seen] / 20)
        rows, masses = bins.row[begin[seen] : end[seen]], bins.mass[begin[seen] : end[seen]]
        place, score, done = best_place(
            alphas.table, rows, masses, alphas.num_nodes[step, block], least, space.lookup
        )
        stops = dynamics.may_stop and score <= 0
        space.slots[child] = STOP if stops else alphas.first[step, block] + place
        total, heaviest[seen], work = (
            total + (0.0 if stops else score),
            0.0,
            work + done + 2 * len(rows),
        )
    for state in landed:
        prior[state] = 0.0
    return total, count, work + 6 * num_landed


@helper
def successor_work(dynamics: Dynamics, entries: int, entries_after: int) -> int:
    transitions = len(dynamics.transitions.column) // (len(dynamics.transitions.start) - 1) + 1
    return entries * (6 + 2 * transitions) + 4 * entries_after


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
    first = dynamics.table_start[step]
    for rank in range(blocks.size[step, block]):
        state = blocks.member[blocks.start[block] + rank]
        payoff = candidates.payoff[candidates.payoff_start[place] + rank]
        for column in range(len(payoff)):
            payoff[column] = discount[column] * table[state, action, column]
        row = (first + state) * dynamics.allowed.shape[1] + action
        if not dynamics.allowed[first + state, action]:
            payoff[0] = -np.inf
        elif step + 1 < len(dynamics.reached):
            for arc in range(transitions.start[row], transitions.start[row + 1]):
                landed = transitions.column[arc]
                if space.landed[landed] != space.turn[0]:
                    space.landed[landed] = space.turn[0]
                    work += _sum_future(
                        dynamics, blocks, alphas, step, landed, candidates, place, space
                    )
                for column in range(len(payoff) if transitions.value[arc] > 0 else 0):
                    payoff[column] += transitions.value[arc] * space.future[landed, column]
        work += (4 + transitions.start[row + 1] - transitions.start[row]) * len(payoff)
    for edge in range(candidates.num_edges[place]):
        space.slot_of[edges[edge, 0]] = ANY
    return work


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
        space.future[landed],
        blocks.of[landed],
    )
    view = first_row(dynamics, step, candidates.action[place]) + landed * dynamics.allowed.shape[1]
    first, count = alphas.first[step + 1, block], alphas.stride[step + 1, block]
    stride = blocks.size[step + 1, block] * count
    start = column_at(blocks, alphas, step + 1, block, 1) + blocks.rank[landed] * count - first
    assign(future, 0.0)
    for outcome in range(observations.start[view], observations.start[view + 1]):
        seen = observations.column[outcome]
        if space.listed[seen] != space.turn[0]:
            space.listed[seen], space.slot_of[seen] = space.turn[0], first
            edge = candidates.edge_start[place] + candidates.num_edges[place]
            candidates.edges[edge, 0], candidates.edges[edge, 1] = seen, first
            candidates.num_edges[place] += 1
        slot = space.slot_of[seen]
        for column in range(len(future) if slot != STOP and observations.value[outcome] > 0 else 0):
            future[column] += (
                observations.value[outcome] * alphas.table[start + column * stride + slot]
            )
    return int(20 + 3 * len(future) * (observations.start[view + 1] - observations.start[view]))

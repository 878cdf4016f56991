"""The point-based backup: the best new node for a belief, from the next step's α-vectors."""

from typing import NamedTuple

import numpy as np

from cpomdp_ilp._util.arrays import Floats, Floats2, Floats3, Ints, Ints2, SmallInts
from cpomdp_ilp._util.jit import helper, kernel
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp._util.threads import Helpers
from cpomdp_ilp.compile.belief_update import (
    Scratch,
    empty_beliefs,
    first_row,
    predict,
    scratch_for,
)
from cpomdp_ilp.compile.dynamics import Dynamics, Rows
from cpomdp_ilp.point_based.blocks import Blocks
from cpomdp_ilp.point_based.lower.alpha_vectors import (
    AlphaVectors,
    Lookup,
    Nodes,
    best_node,
    best_place,
    column_at,
    lookup_for,
)
from cpomdp_ilp.point_based.lower.shortlist import shortlist
from cpomdp_ilp.policy.graph import STOP

#: In place of an action: a node of the α-vector set is already as good.
KEPT = -1
#: In place of a slot: the first node of whichever bucket the observation leads to.
ANY = -2
_WORK_PER_CALL, _WORK_OF_PYTHON = 20_000_000, 60_000
_WORTH_SHARING = 400_000  # Less work than this stays on one thread.


class SweepSettings(NamedTuple):
    """The settings of one sweep."""

    weights: Floats
    least_mass: float  # lighter entries of a belief have no say in the choice of a node
    least_landed: float  # a lighter entry of a prediction counts as in its bucket's first node
    least_gain: float  # what a new node must gain over the α-vector set
    sweep: int
    num_tried: int  # the actions that a backup tries. With 0, each candidate's action is given.
    num_uniform: int  # At so many first beliefs it tries only two.
    guide: Floats3  # with `level`, what ranks them
    level: Ints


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


class Backups:
    """Runs `back_up`, on helper threads too where that pays. They change only the time."""

    def __init__(
        self, dynamics: Dynamics, blocks: Blocks, most_nodes: int, helpers: Helpers, limits: Limits
    ) -> None:
        self._fixed, self._helpers, self._limits = (dynamics, blocks), helpers, limits
        self.spaces = [workspace_for(dynamics, blocks, most_nodes) for _ in range(helpers.threads)]
        self._each = 0.0

    def run(
        self,
        old: AlphaVectors,
        new: AlphaVectors,
        nodes: Nodes,
        settings: SweepSettings,
        beliefs: Rows,
        chosen: Ints,
        step: int,
        candidates: Candidates,
    ) -> int:
        """Returns the work done."""
        parts = len(self.spaces) if self._each * len(chosen) > _WORTH_SHARING else 1
        given = *self._fixed, old, new, nodes.action, settings, beliefs, chosen, step

        def share(place: int) -> int:
            total, space = 0, self.spaces[place]
            while place < len(chosen) and not self._helpers.is_cut_short:
                self._limits.check_time()
                place, done = back_up(*given, place, parts, candidates, space)
                total += done
            return total

        work = sum(self._helpers.map(share, parts))
        self._each = work / max(len(chosen), 1)
        return work + _WORK_OF_PYTHON


@kernel
def back_up(
    dynamics: Dynamics,
    blocks: Blocks,
    old: AlphaVectors,
    new: AlphaVectors,
    action_of: SmallInts,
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
    far, and `new` holds the later steps of its successor. `action_of` is by node. Returns the place
    to go on from, and the work.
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
        slot, rival, listed = -1, -np.inf, len(space.actions)
        if old.num_nodes[step, block]:
            slot, rival, done = best_node(
                blocks, old, step, beliefs, belief, settings.least_mass, space.lookup
            )
            work += done
        for action in range(listed):
            space.actions[action] = action
        if settings.num_tried == 0:
            space.actions[0], listed = candidates.action[place], 1
        elif settings.num_tried < listed:
            first, last = beliefs.start[belief], beliefs.start[belief + 1]
            space.random[0] = (settings.sweep * 1_000_003 + belief) * 2862933555777941757
            listed, done = shortlist(
                settings.guide[settings.level[step]],
                beliefs.column[first:last],
                beliefs.value[first:last],
                action_of[old.node[slot]] if slot >= 0 else -1,
                old.node[old.first[step, block] :][: old.num_nodes[step, block]],
                action_of,
                space.ranking,
                space.random,
                space.actions[
                    : min(settings.num_tried, 2 if belief < settings.num_uniform else listed)
                ],
            )
            work += done
        action, score, count, done = _best_action(
            dynamics, blocks, new, settings, beliefs, belief, step, listed, edges, space
        )
        candidates.kept[place], candidates.action[place] = -1, action
        margin = settings.least_gain + 1e-13 * abs(score)
        if slot >= 0 and (score == -np.inf or score <= rival + margin):
            candidates.kept[place], candidates.action[place] = slot, KEPT
            old.used[slot] = settings.sweep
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
    listed: int,
    edges: Ints2,
    space: Workspace,
) -> tuple[int, float, int, int]:
    """Write the best node's edges. Returns its action, its score, their number, and the work."""
    best, best_score, num_edges, work = space.actions[0], -np.inf, 0, 0
    size = beliefs.start[belief + 1] - beliefs.start[belief]
    for action in space.actions[:listed]:
        score, count = _gain(dynamics, settings.weights, beliefs, belief, action, step), 0
        if np.isnan(score):
            continue
        work += 60 + 8 * size
        if step + 1 < len(dynamics.reached) and score > -np.inf:
            landed = predict(dynamics, beliefs, belief, action, space.scratch, step)
            future, count, done = _best_edges(
                dynamics, blocks, alphas, settings, step + 1, action, landed, space
            )
            score, work = score + future, work + done + successor_work(dynamics, size, 0)
        if score > best_score:
            best, best_score, num_edges = action, score, count
            for child in range(count):
                edges[child, 0], edges[child, 1] = space.seen[child], space.slots[child]
    return best, best_score, num_edges, work


@helper
def _gain(
    dynamics: Dynamics, weights: Floats, beliefs: Rows, belief: int, action: int, step: int
) -> float:
    """The weighted payoff of the action alone, or NaN if it is unavailable."""
    entries = range(np.uint64(beliefs.start[belief]), np.uint64(beliefs.start[belief + 1]))
    payoff, allowed = (
        dynamics.payoff[dynamics.stage[step]],
        dynamics.allowed[dynamics.table_start[step] :],
    )
    gain, taken, is_available = 0.0, np.uint64(action), True
    for column in range(np.uint64(len(weights))):
        total = 0.0
        for entry in entries:
            state = np.uint64(beliefs.column[entry])
            total += beliefs.value[entry] * payoff[state, taken, column]
            is_available &= allowed[state, taken]
        total *= dynamics.discount[step, column]
        gain += weights[column] * total if total != 0 else 0.0
    return gain if is_available else np.nan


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
    views, total = first_row(dynamics, step - 1, action), 0.0
    offset, stride = alphas.offset[step], alphas.stride[step]
    for at in range(num_landed):
        state = np.uint64(landed[at])
        block, predicted, prior[state] = np.uint64(blocks.of[state]), prior[state], 0.0
        row = offset[block] + blocks.rank[state] * stride[block]
        if predicted < settings.least_landed:
            total += predicted * alphas.table[row]
            continue
        view = np.uint64(views + landed[at] * num_actions)
        first, last = observations.start[view], observations.start[view + np.uint64(1)]
        for outcome in range(np.uint64(first), np.uint64(last)):
            seen = np.uint64(observations.column[outcome])
            mass = predicted * observations.value[outcome]
            if mass > 0:
                if heaviest[seen] == 0:
                    space.seen[count], space.slots[count], end[seen] = seen, block, begin[seen]
                    count += 1
                heaviest[seen], place = max(heaviest[seen], mass), end[seen]
                bins.row[np.uint64(place)], bins.mass[np.uint64(place)] = row, mass
                end[seen] = place + 1
    for child, seen in enumerate(space.seen[:count]):
        block, least = space.slots[child], min(settings.least_mass, heaviest[seen] / 20)
        rows, masses = bins.row[begin[seen] : end[seen]], bins.mass[begin[seen] : end[seen]]
        best, score, done = best_place(
            alphas.table, rows, masses, alphas.num_nodes[step, block], least, space.lookup
        )
        stops = dynamics.may_stop and score <= 0
        space.slots[child] = STOP if stops else alphas.first[step, block] + best
        total, heaviest[seen], work = (
            total + (0.0 if stops else score),
            0.0,
            work + done + 40 + 2 * len(rows),
        )
    return total, count, work + 12 * num_landed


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

"""The point-based backup: the best new node for a belief, from the next step's α-vectors."""

from typing import NamedTuple

import numpy as np

from cpomdp_ilp._util.arrays import Floats, Floats3, Ints, Ints2, SmallInts
from cpomdp_ilp._util.jit import helper, kernel
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp._util.threads import Helpers
from cpomdp_ilp.compile.belief_update import (
    first_row,
    predict,
)
from cpomdp_ilp.compile.dynamics import Dynamics, Rows
from cpomdp_ilp.point_based.blocks import Blocks
from cpomdp_ilp.point_based.lower.alpha_vectors import (
    AlphaVectors,
    Nodes,
    best_node,
    best_place,
)
from cpomdp_ilp.point_based.lower.candidates import (
    KEPT,
    Candidates,
    Workspace,
    evaluate_candidate,
    workspace_for,
)
from cpomdp_ilp.point_based.lower.shortlist import shortlist
from cpomdp_ilp.policy.graph import STOP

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

"""Reusing α-vectors for the problem that is left some steps later, as a `Controller` meets it.

That problem has other states, layers and budgets, so only the nodes' plans carry over. Their
payoffs are worked out anew, which takes a fraction of the time that finding them took.
"""

from typing import NamedTuple

import numpy as np

from cpomdp_ilp._util.arrays import Floats, Ints, gather, offsets
from cpomdp_ilp._util.jit import helper, kernel
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp.compile.dynamics import Dynamics
from cpomdp_ilp.point_based import parameters
from cpomdp_ilp.point_based.blocks import Blocks
from cpomdp_ilp.point_based.lower.alpha_vectors import AlphaVectors, Nodes
from cpomdp_ilp.point_based.lower.candidates import (
    KEPT,
    Candidates,
    Workspace,
    evaluate_candidate,
    workspace_for,
)
from cpomdp_ilp.point_based.lower.sweep import Rebuild
from cpomdp_ilp.point_based.prefix.policies import descendants
from cpomdp_ilp.point_based.value_function import ValueFunction
from cpomdp_ilp.policy.graph import STOP

_CANDIDATES_PER_CALL = 200


class _Step(NamedTuple):
    """The candidates of one step, by block and then by old node, and those of the step after."""

    block: Ints
    node: Ints  # -1 stands for the bucket's present first node
    later_key: Ints  # block × (number of old nodes + 1) + node + 1
    later_slot: Ints
    is_last: bool  # whether the old horizon ended here
    child_of: Ints  # [o]: work space, -1 between candidates


def inherit(
    target: ValueFunction, earlier: ValueFunction, elapsed: int, weights: Floats, limits: Limits
) -> None:
    """Add the nodes of `earlier`, from step `elapsed` on, to `target`, which has had a sweep."""
    dynamics, blocks, old = target.dynamics, target.blocks, earlier.nodes
    step, block, node = _candidates(target, earlier, elapsed)
    entries = blocks.size[step, block].sum() * (1.0 + len(weights))
    if not limits.fits(8 * entries / (3 * parameters.VECTOR_MEMORY)):
        return
    step_start = offsets(np.bincount(step, minlength=len(blocks.size)))
    rebuild = Rebuild(dynamics, blocks, target.alphas, target.nodes, block, step_start, target.room)
    space, child_of = workspace_for(dynamics, blocks, 0), np.full(dynamics.num_observations, -1)
    keys = slots = np.zeros(0, np.int64)
    for t in range(len(blocks.size) - 1, 0, -1):
        span, candidates = slice(step_start[t], step_start[t + 1]), rebuild.candidates(t)
        is_last = t + elapsed + 1 == len(earlier.blocks.size)
        given = _Step(block[span], node[span], keys, slots, is_last, child_of)
        for first in range(0, len(given.node), _CANDIDATES_PER_CALL):
            limits.check_time()
            _evaluate_anew(
                dynamics,
                blocks,
                target.alphas,
                rebuild.alphas,
                old,
                given,
                t,
                first,
                candidates,
                space,
            )
        rebuild.admit(t, candidates, weights, target.num_sweeps)
        keys = given.block * (old.total[0] + 1) + given.node + 1
        slots = candidates.kept[: len(keys)].copy()
    target.alphas, target.nodes, target.room = (
        rebuild.alphas,
        rebuild.nodes,
        max(target.room, earlier.room),
    )


def _candidates(
    target: ValueFunction, earlier: ValueFunction, elapsed: int
) -> tuple[Ints, Ints, Ints]:
    """For each new bucket, the old nodes of a bucket that holds its first state, after a -1."""
    nodes, (horizon, num_blocks) = earlier.nodes, earlier.blocks.size.shape
    ours, theirs = target.dynamics.model_state, earlier.dynamics.model_state
    old_block = np.full(max(ours.max(), theirs.max()) + 1, -1)
    members = earlier.blocks.member[::-1]  # so that a state's first layer has the last word
    old_block[theirs[members]] = earlier.blocks.of[members]
    step, block = np.nonzero(target.blocks.size)
    match = old_block[ours[target.blocks.member[target.blocks.start[block]]]]
    nowhere = horizon * num_blocks
    bucket = np.where(
        (match >= 0) & (step + elapsed < horizon), (step + elapsed) * num_blocks + match, nowhere
    )

    kept = descendants(nodes, earlier.alphas.node[: earlier.alphas.filled[0]])
    home = nodes.step[kept].astype(np.int64) * num_blocks + nodes.block[kept]
    source, at = gather(offsets(np.bincount(home, minlength=nowhere + 1)), bucket)
    source = np.append(np.arange(len(bucket)), source)
    node = np.append(np.full(len(bucket), -1), kept[np.argsort(home, kind="stable")][at])
    order = np.argsort(source, kind="stable")
    return step[source[order]], block[source[order]], node[order]


@kernel
def _evaluate_anew(
    dynamics: Dynamics,
    blocks: Blocks,
    present: AlphaVectors,
    new: AlphaVectors,
    old: Nodes,
    given: _Step,
    step: int,
    first: int,
    candidates: Candidates,
    space: Workspace,
) -> None:
    for place in range(first, min(first + _CANDIDATES_PER_CALL, len(given.node))):
        block, node = given.block[place], given.node[place]
        candidates.action[place], candidates.kept[place] = KEPT, present.first[step, block]
        if node < 0:
            continue
        candidates.action[place], candidates.num_edges[place] = old.action[node], 0
        edges = range(old.edge_start[node], old.edge_start[node + 1])
        for edge in edges:
            given.child_of[old.seen[edge]] = old.child[edge]
        if step + 1 < len(dynamics.reached) and not given.is_last:
            _link(dynamics, blocks, old.total[0] + 1, given, step, place, candidates, space)
        for edge in edges:
            given.child_of[old.seen[edge]] = -1
        evaluate_candidate(dynamics, blocks, new, step, block, candidates, place, space)


@helper
def _link(
    dynamics: Dynamics,
    blocks: Blocks,
    span: int,
    given: _Step,
    step: int,
    place: int,
    candidates: Candidates,
    space: Workspace,
) -> None:
    """Lead each observation that a candidate can meet to its old child's new slot, if any."""
    transitions, observations, num_actions = (
        dynamics.transitions,
        dynamics.observation_probs,
        dynamics.allowed.shape[1],
    )
    block, action, first = given.block[place], candidates.action[place], dynamics.table_start[step]
    space.turn[0] += 1
    for state in blocks.member[blocks.start[block] :][: blocks.size[step, block]]:
        if not dynamics.allowed[first + state, action]:
            continue
        row = (first + state) * num_actions + action
        for landed in transitions.column[transitions.start[row] : transitions.start[row + 1]]:
            if space.landed[landed] == space.turn[0]:
                continue
            space.landed[landed], view = space.turn[0], (first + landed) * num_actions + action
            for seen in observations.column[
                observations.start[view] : observations.start[view + 1]
            ]:
                if space.listed[seen] == space.turn[0]:
                    continue
                space.listed[seen], child = space.turn[0], given.child_of[seen]
                at = _find(given.later_key, blocks.of[landed] * span + child + 1)
                if at >= 0:
                    edge = candidates.edges[
                        candidates.edge_start[place] + candidates.num_edges[place]
                    ]
                    edge[0], edge[1] = (
                        seen,
                        STOP if child < 0 and dynamics.may_stop else given.later_slot[at],
                    )
                    candidates.num_edges[place] += 1


@helper
def _find(keys: Ints, key: int) -> int:
    low, high = 0, len(keys)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if keys[middle] < key else (low, middle)
    return low if low < len(keys) and keys[low] == key else -1

"""Carrying a pool over to the problem that is left some steps later, as a controller meets it.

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
from cpomdp_ilp.point_based.backup import KEPT, Drafts, Workspace, evaluate_draft, workspace_for
from cpomdp_ilp.point_based.blocks import Blocks
from cpomdp_ilp.point_based.plans import descendants
from cpomdp_ilp.point_based.pool import Nodes, Pool
from cpomdp_ilp.point_based.sweep import Rebuild
from cpomdp_ilp.point_based.value_function import ValueFunction
from cpomdp_ilp.policy.graph import STOP

_DRAFTS_PER_CALL = 200


class _Step(NamedTuple):
    """The drafts of one step, by block and then by old node, and those of the step after."""

    block: Ints
    node: Ints  # -1 stands for the cell's present first node
    later_key: Ints  # block × (number of old nodes + 1) + node + 1
    later_slot: Ints
    is_last: bool  # whether the old horizon ended here
    child_of: Ints  # [o]: work space, -1 between drafts


def inherit(
    heir: ValueFunction, earlier: ValueFunction, elapsed: int, weights: Floats, limits: Limits
) -> None:
    """Add the nodes that `earlier` has from step `elapsed` on to `heir`, which has had a sweep."""
    dynamics, blocks, old = heir.dynamics, heir.blocks, earlier.nodes
    step, block, node = _drafts(heir, earlier, elapsed)
    entries = blocks.size[step, block].sum() * (1.0 + len(weights))
    if not limits.fits(8 * entries / (3 * parameters.POOL_MEMORY)):
        return
    step_start = offsets(np.bincount(step, minlength=len(blocks.size)))
    rebuild = Rebuild(dynamics, blocks, heir.pool, heir.nodes, block, step_start, heir.room)
    space, child_of = workspace_for(dynamics, blocks, 0), np.full(dynamics.num_observations, -1)
    keys = slots = np.zeros(0, np.int64)
    for t in range(len(blocks.size) - 1, 0, -1):
        span, drafts = slice(step_start[t], step_start[t + 1]), rebuild.drafts(t)
        is_last = t + elapsed + 1 == len(earlier.blocks.size)
        given = _Step(block[span], node[span], keys, slots, is_last, child_of)
        for first in range(0, len(given.node), _DRAFTS_PER_CALL):
            limits.check_time()
            _redraft(dynamics, blocks, heir.pool, rebuild.pool, old, given, t, first, drafts, space)
        rebuild.admit(t, drafts, weights, heir.num_sweeps)
        keys = given.block * (old.total[0] + 1) + given.node + 1
        slots = drafts.kept[: len(keys)].copy()
    heir.pool, heir.nodes, heir.room = rebuild.pool, rebuild.nodes, max(heir.room, earlier.room)


def _drafts(heir: ValueFunction, earlier: ValueFunction, elapsed: int) -> tuple[Ints, Ints, Ints]:
    """For each new cell, the old nodes of a cell that holds its first state, after a -1."""
    nodes, (horizon, num_blocks) = earlier.nodes, earlier.blocks.size.shape
    ours, theirs = heir.dynamics.model_state, earlier.dynamics.model_state
    old_block = np.full(max(ours.max(), theirs.max()) + 1, -1)
    members = earlier.blocks.member[::-1]  # so that a state's first layer has the last word
    old_block[theirs[members]] = earlier.blocks.of[members]
    step, block = np.nonzero(heir.blocks.size)
    match = old_block[ours[heir.blocks.member[heir.blocks.start[block]]]]
    nowhere = horizon * num_blocks
    cell = np.where(
        (match >= 0) & (step + elapsed < horizon), (step + elapsed) * num_blocks + match, nowhere
    )

    kept = descendants(nodes, earlier.pool.node[: earlier.pool.filled[0]])
    home = nodes.step[kept].astype(np.int64) * num_blocks + nodes.block[kept]
    source, at = gather(offsets(np.bincount(home, minlength=nowhere + 1)), cell)
    source = np.append(np.arange(len(cell)), source)
    node = np.append(np.full(len(cell), -1), kept[np.argsort(home, kind="stable")][at])
    order = np.argsort(source, kind="stable")
    return step[source[order]], block[source[order]], node[order]


@kernel
def _redraft(
    dynamics: Dynamics,
    blocks: Blocks,
    present: Pool,
    new: Pool,
    old: Nodes,
    given: _Step,
    step: int,
    first: int,
    drafts: Drafts,
    space: Workspace,
) -> None:
    for place in range(first, min(first + _DRAFTS_PER_CALL, len(given.node))):
        block, node = given.block[place], given.node[place]
        drafts.action[place], drafts.kept[place] = KEPT, present.first[step, block]
        if node < 0:
            continue
        drafts.action[place], drafts.num_edges[place] = old.action[node], 0
        edges = range(old.edge_start[node], old.edge_start[node + 1])
        for edge in edges:
            given.child_of[old.seen[edge]] = old.child[edge]
        if step + 1 < len(dynamics.reached) and not given.is_last:
            _link(dynamics, blocks, old.total[0] + 1, given, step, place, drafts, space)
        for edge in edges:
            given.child_of[old.seen[edge]] = -1
        evaluate_draft(dynamics, blocks, new, step, block, drafts, place, space)


@helper
def _link(
    dynamics: Dynamics,
    blocks: Blocks,
    span: int,
    given: _Step,
    step: int,
    place: int,
    drafts: Drafts,
    space: Workspace,
) -> None:
    """Lead each observation that a draft can meet to its old child's new slot, if there is one."""
    transitions, observation_probs, num_actions = (
        dynamics.transitions,
        dynamics.observation_probs,
        dynamics.allowed.shape[1],
    )
    block, action = given.block[place], drafts.action[place]
    space.turn[0] += 1
    for state in blocks.member[blocks.start[block] :][: blocks.size[step, block]]:
        row = state * num_actions + action
        for landed in transitions.column[
            transitions.start[row] : transitions.start[row + 1] * dynamics.allowed[state, action]
        ]:
            if space.landed[landed] == space.turn[0]:
                continue
            space.landed[landed], view = space.turn[0], landed * num_actions + action
            for seen in observation_probs.column[
                observation_probs.start[view] : observation_probs.start[view + 1]
            ]:
                if space.listed[seen] == space.turn[0]:
                    continue
                space.listed[seen], child = space.turn[0], given.child_of[seen]
                at = _find(given.later_key, blocks.of[landed] * span + child + 1)
                if at >= 0:
                    edge = drafts.edges[drafts.edge_start[place] + drafts.num_edges[place]]
                    edge[0], edge[1] = (
                        seen,
                        STOP if child < 0 and dynamics.may_stop else given.later_slot[at],
                    )
                    drafts.num_edges[place] += 1


@helper
def _find(keys: Ints, key: int) -> int:
    low, high = 0, len(keys)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if keys[middle] < key else (low, middle)
    return low if low < len(keys) and keys[low] == key else -1

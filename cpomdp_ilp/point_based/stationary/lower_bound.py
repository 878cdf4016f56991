"""Point-based policy iteration. New nodes lead to older ones, so their vectors are exact.

Cycles come from Hansen's improvement step. The nodes that are best at some belief are copied, each
edge of a copy leads to the copy of the node that is now best there, and the copies are evaluated.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cpomdp_ilp._util.arrays import Floats, Floats2, Ints, offsets, owners
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp._util.threads import Helpers
from cpomdp_ilp.compile.dynamics import Dynamics, Rows
from cpomdp_ilp.compile.total_reward import Ending
from cpomdp_ilp.point_based import parameters
from cpomdp_ilp.point_based.blocks import Blocks
from cpomdp_ilp.point_based.lower.alpha_vectors import (
    INVALID,
    AlphaVectors,
    lookup_for,
    no_nodes,
    rescore,
)
from cpomdp_ilp.point_based.lower.backup import Backups, SweepSettings
from cpomdp_ilp.point_based.lower.candidates import KEPT, Candidates
from cpomdp_ilp.point_based.lower.sweep import nodes_with_room
from cpomdp_ilp.point_based.prefix.policies import without_unused
from cpomdp_ilp.point_based.stationary import buckets, cycles
from cpomdp_ilp.policy.graph import STOP
from cpomdp_ilp.tree.levels import take

_WORK_OF_A_CALL = 60_000  # what Python spends
_UNAVAILABLE = 1e3  # An action that is not viable counts as this many runs that never end.
_BYTES_PER_ARC, _BYTES_PER_ITEM = 60, 250  # while cycles are evaluated


class Beliefs(NamedTuple):
    """Distinct beliefs, the deepest first. The last of all are uniform, one for each block met."""

    rows: Rows
    depth: Ints
    block: Ints
    visits: Floats  # how often each was met
    num_uniform: int


class LowerBound:
    """
    Attributes:
        work: All that it has done.
    """

    def __init__(
        self, dynamics: Dynamics, ending: Ending, blocks: Blocks, is_checked: Floats, may_loop: bool
    ) -> None:
        """`is_checked` is 1 for the columns that must be finite. `may_loop` if a loop is not."""
        self._ending, self._blocks, self.work, self._used_size = ending, blocks, 0.0, 0
        allowed, payoff, members = dynamics.allowed.copy(), dynamics.payoff, blocks.member
        if len(members):
            somewhere = np.logical_or.reduceat(allowed[members], blocks.start[:-1])
            somewhere[~somewhere.any(axis=1)] = True
            allowed[members] = somewhere[blocks.of[members]]
        self.can_be_invalid = may_loop or bool((allowed != dynamics.allowed).any())
        self._is_checked = np.append(is_checked, [1.0, 1.0]) if self.can_be_invalid else None
        if self.can_be_invalid:
            more = payoff[..., :1], _UNAVAILABLE * ~dynamics.allowed[None, ..., None]
            payoff = np.concatenate([payoff, *more], axis=3)
        self.width = payoff.shape[-1]
        self._dynamics = dynamics._replace(
            allowed=allowed,
            payoff=np.ascontiguousarray(payoff),
            discount=np.ones((2, self.width)),
            start_payoff=np.zeros(self.width),
        )
        none = np.zeros(blocks.size.shape[1], np.int64)
        self.alphas, self.nodes = buckets.buckets_for(blocks, none, none, self.width), no_nodes()
        self._weights, self.helpers = np.zeros(self.width), Helpers(1)
        arcs = len(dynamics.transitions.column) + len(dynamics.observation_probs.column)
        self._cycle_bytes = _BYTES_PER_ITEM + _BYTES_PER_ARC * arcs / max(dynamics.allowed.sum(), 1)

    def on_columns(self, weights: Floats) -> Floats:
        """The weights on all columns of the α-vectors."""
        weights = np.where(np.isfinite(weights), weights, 0.0)  # Such actions are not viable.
        if self.can_be_invalid:
            return np.concatenate([[0.0], weights[1:], [weights[0], INVALID]])
        return weights

    def score(self, weights: Floats) -> Floats:
        """Score the α-vectors. Returns `on_columns`."""
        if ((weights := self.on_columns(weights)) != self._weights).any():
            self._weights, alphas = np.full(self.width, np.nan), self.alphas
            rescore(self._blocks, alphas, weights, 1, alphas.offset, alphas.table)
            self._weights, self.work = weights, self.work + alphas.filled[1]
        return weights

    def add_memoryless(
        self, settings: SweepSettings, uniform: Rows, actions: Ints, limits: Limits
    ) -> None:
        """Add the controller whose node in each block takes that block's action."""
        blocks, block = self._blocks, np.arange(len(actions))
        blank = buckets.buckets_for(blocks, 0 * block + 1, 0 * block, self.width)
        dynamics = self._dynamics._replace(may_stop=False)
        candidates = self._with_actions(dynamics, blank, settings, uniform, block, actions, limits)
        payoff = self._evaluated(blank, candidates, block, block, limits)
        if payoff is not None:
            new = self._add_nodes(candidates, block, self.nodes.total[0] + block)
            self._keep(*buckets.slots_of(self.alphas), room=0 * block + 1)
            self._append(settings, new, candidates.payoff_start, payoff)

    def back_up(self, settings: SweepSettings, beliefs: Beliefs, limits: Limits) -> Ints:
        """At each belief, with what the deeper ones have added. Returns the depths that gained."""
        blocks, dynamics, block = self._blocks, self._dynamics, beliefs.block
        self._keep(*buckets.slots_of(self.alphas), np.bincount(block, minlength=len(blocks.degree)))
        self.nodes = nodes_with_room(self.nodes, len(block), int(blocks.degree[block].sum()))
        alphas, stamps = self.alphas, self.alphas.used.copy()
        backups = Backups(dynamics, blocks, int(alphas.stride.max(initial=0)), self.helpers, limits)
        space, gained = backups.spaces[0], []
        ends = np.append(0, 1 + np.flatnonzero(np.diff(beliefs.depth, append=-1)))
        try:
            for first, last in pairwise(ends.tolist()):
                own = self._candidates(block[first:last])
                given = settings, beliefs.rows, np.arange(first, last)
                self.work += backups.run(alphas, alphas, self.nodes, *given, 0, own)
                if (own.action != KEPT).any():
                    self.work += buckets.admit(
                        blocks, alphas, self.nodes, *given, own, space.lookup
                    )
                    gained += [beliefs.depth[first]] * np.count_nonzero(own.action != KEPT)
        finally:
            alphas.used[:] = stamps  # Most of the nodes that backups chose were soon outdone.
        return np.array(gained, np.int64)

    def improve(
        self, settings: SweepSettings, beliefs: Beliefs, effort: float, limits: Limits
    ) -> None:
        """Close cycles among the nodes that matter most, and drop those of no recent use."""
        blocks, alphas = self._blocks, self.alphas
        best, done = np.empty(len(beliefs.block), np.int64), 0
        lookup = lookup_for(blocks, int(alphas.stride.max(initial=0)))
        while done < len(best):
            limits.check_time()
            given = beliefs.rows, done, settings.least_mass, lookup, best
            done, work = buckets.best_slots(blocks, alphas, *given)
            self.work += work
        is_fitted = alphas.used == settings.sweep - 1
        alphas.used[best] = settings.sweep
        slots, which = np.unique(best, return_inverse=True)
        weight, block = np.bincount(which, beliefs.visits), self.nodes.block[alphas.node[slots]]
        order = np.argsort(-weight, kind="stable")
        most = min(effort, limits.free_bytes * parameters.CYCLE_MEMORY) / self._cycle_bytes
        chosen = order[np.cumsum(blocks.size[0, block[order]]) <= most]
        pooling = sparse.csr_array((beliefs.visits / weight[which], (which, np.arange(len(best)))))
        start, column, value = beliefs.rows
        means = pooling[chosen] @ sparse.csr_array(
            (value, column, start), (len(best), len(blocks.of))
        )
        rows = Rows(means.indptr.astype(np.int64), means.indices.astype(np.int64), means.data)
        self.work += 20 * len(value)
        copies = self._copies(settings, rows, slots[chosen], limits)
        leaders = best[len(best) - beliefs.num_uniform :]
        room, gone = np.zeros(len(blocks.degree), np.int64), np.zeros(0, np.int64)
        if copies:
            replaced, new, starts, payoff = copies
            room += np.bincount(self.nodes.block[new], minlength=len(room))
            # A mixture may need the old node's own balance of value and usages.
            gone = (
                replaced[~is_fitted[replaced]]
                if self.width > 1 + 2 * self.can_be_invalid
                else replaced
            )
        self._prune(gone, leaders, room, limits)
        if copies:
            self._append(settings, new, starts, payoff)
        if self.nodes.total[0] > 2 * max(self._used_size, self.alphas.filled[0]):
            self.alphas, self.nodes = without_unused(self.alphas, self.nodes)
            self._used_size = int(self.nodes.total[0])
            limits.check_memory(8.0 * sum(part.nbytes for part in self.nodes), "the plan's graph")

    def _copies(
        self, settings: SweepSettings, beliefs: Rows, slots: Ints, limits: Limits
    ) -> tuple[Ints, Ints, Ints, Floats2] | None:
        """The slots whose copies are as good, those copies, and their rows among the payoffs."""
        alphas, old = self.alphas, self.alphas.node[slots]
        block, actions = (
            own[old].astype(np.int64) for own in (self.nodes.block, self.nodes.action)
        )
        candidates = self._with_actions(
            self._dynamics, alphas, settings, beliefs, block, actions, limits
        )
        payoff: Any
        for is_last in (False, True):
            if len(slots) == 0:
                return None
            copy_of, gains = np.full(len(alphas.node), -1), np.zeros(len(slots))
            copy_of[slots] = np.arange(len(slots))
            if (payoff := self._evaluated(alphas, candidates, block, copy_of, limits)) is None:
                return None
            buckets.gains_at(self._blocks, alphas, settings.weights, beliefs, slots, payoff, gains)
            is_good = gains >= -settings.least_gain
            if is_last or np.mean(is_good) >= parameters.GOOD_COPIES:
                break
            # The nodes that lose most make the others lose too, so those stay as they are.
            kept = np.flatnonzero(gains > np.median(gains[~is_good]))
            slots, block, beliefs = slots[kept], block[kept], take(beliefs, kept)
            candidates = candidates._replace(
                action=candidates.action[kept],
                num_edges=candidates.num_edges[kept],
                edge_start=candidates.edge_start[kept],
                payoff_start=offsets(self._blocks.size[0, block]),
            )
        node_of = np.where(copy_of >= 0, self.nodes.total[0] + copy_of, alphas.node)
        new = self._add_nodes(candidates, block, node_of)
        return slots[is_good], new[is_good], candidates.payoff_start[:-1][is_good], payoff

    def _prune(self, gone: Ints, leaders: Ints, room: Ints, limits: Limits) -> None:
        """A bucket's first node is its best for the uniform belief, as other edges lead to it."""
        alphas, (slots, block) = self.alphas, buckets.slots_of(self.alphas)
        used, sizes = alphas.used[slots], self._blocks.size[0, block]
        age = np.maximum.reduceat(used, offsets(alphas.num_nodes[0])[:-1])[block] - used
        rank = 2 - (slots == alphas.first[0, block]) - 2 * np.isin(slots, leaders)
        is_first = rank == np.minimum.reduceat(rank, offsets(alphas.num_nodes[0])[:-1])[block]
        kept = np.flatnonzero((age < parameters.OLDEST) & ~np.isin(slots, gone) & ~is_first)
        kept = kept[np.argsort(age[kept], kind="stable")]
        most = limits.free_bytes * parameters.VECTOR_MEMORY / (8 * (1 + self.width))
        kept = np.append(np.flatnonzero(is_first), kept[np.cumsum(sizes[kept]) <= most])
        kept = kept[np.lexsort((kept, ~is_first[kept], block[kept]))]
        self._keep(slots[kept], block[kept], room)

    def _keep(self, slots: Ints, block: Ints, room: Ints) -> None:
        self.alphas = buckets.rebuilt(self._blocks, self.alphas, slots, block, room, self.width)
        self.work += 3 * self.alphas.filled[1] + 3 * _WORK_OF_A_CALL

    def _append(self, settings: SweepSettings, new: Ints, starts: Ints, payoff: Floats2) -> None:
        given = self._blocks, self.alphas, self.nodes, settings
        self.work += buckets.append_all(*given, new, starts, payoff)

    def _candidates(self, block: Ints) -> Candidates:
        edges, rows = offsets(self._blocks.degree[block]), offsets(self._blocks.size[0, block])
        action, kept, num_edges = np.empty((3, len(block)), np.int64)
        links, payoff = np.empty((edges[-1], 2), np.int64), np.empty((rows[-1], self.width))
        return Candidates(action, kept, num_edges, edges, links, rows, payoff)

    def _with_actions(
        self,
        dynamics: Dynamics,
        alphas: AlphaVectors,
        settings: SweepSettings,
        beliefs: Rows,
        block: Ints,
        actions: Ints,
        limits: Limits,
    ) -> Candidates:
        """For each belief, the node that takes its action, with the best edges."""
        own, most = self._candidates(block), int(alphas.stride.max(initial=0))
        own.action[:], none = actions, alphas._replace(num_nodes=0 * alphas.num_nodes)
        backups = Backups(dynamics, self._blocks, most, self.helpers, limits)
        given = settings._replace(num_tried=0), beliefs, np.arange(len(block)), 0, own
        self.work += backups.run(none, alphas, self.nodes, *given)
        return own

    def _evaluated(
        self,
        alphas: AlphaVectors,
        candidates: Candidates,
        block: Ints,
        copy_of: Ints,
        limits: Limits,
    ) -> Floats2 | None:
        given = self._dynamics, self._ending.leak, self._blocks, alphas, candidates, block, copy_of
        payoff, work = cycles.evaluate(
            *given, limits, must_end=self._ending.is_required, is_checked=self._is_checked
        )
        self.work += work + 10 * _WORK_OF_A_CALL
        return payoff

    def _add_nodes(self, candidates: Candidates, block: Ints, node_of: Ints) -> Ints:
        """To the graph. An edge to a slot leads to its `node_of`."""
        starts = offsets(candidates.num_edges)
        source = owners(starts)
        edges = candidates.edges[
            np.arange(starts[-1]) + (candidates.edge_start[: len(block)] - starts[:-1])[source]
        ]
        source, (seen, slot) = source[edges[:, 1] != STOP], edges[edges[:, 1] != STOP].T
        nodes = nodes_with_room(self.nodes, len(block), len(slot))
        new, first = nodes.total[0] + np.arange(len(block)), nodes.edge_start[nodes.total[0]]
        nodes.action[new], nodes.block[new], nodes.step[new] = candidates.action, block, 0
        nodes.edge_start[new + 1] = first + np.bincount(source, minlength=len(block)).cumsum()
        nodes.seen[first:][: len(slot)], nodes.child[first:][: len(slot)] = seen, node_of[slot]
        nodes.total[0] += len(block)
        self.nodes = nodes
        return new

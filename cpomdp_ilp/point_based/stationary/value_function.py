"""The two bounds with no horizon, and the beliefs at which the lower one is improved."""

import numpy as np

from cpomdp_ilp._util.arrays import Floats
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp._util.threads import Helpers
from cpomdp_ilp.compile.dynamics import Dynamics, Rows
from cpomdp_ilp.compile.total_reward import NO_LIMIT, Ending, viable
from cpomdp_ilp.model.problem import MAX_HORIZON
from cpomdp_ilp.point_based import parameters
from cpomdp_ilp.point_based.guide import StationaryGuide
from cpomdp_ilp.point_based.lower.alpha_vectors import AlphaVectors, scored_copy
from cpomdp_ilp.point_based.lower.backup import SweepSettings
from cpomdp_ilp.point_based.lower.sampling import (
    TimedBeliefs,
    signatures,
    uniform_beliefs,
)
from cpomdp_ilp.point_based.stationary.lower_bound import Beliefs, LowerBound
from cpomdp_ilp.point_based.stationary.upper_bound import StationaryUpperBound
from cpomdp_ilp.point_based.value_function import ValueFunction
from cpomdp_ilp.tree.levels import take

# So many actions get a controller that always takes them, as far as so much work allows.
_MOST_BLIND, _BLIND_WORK = 8, 2e8


class StationaryValues(ValueFunction):
    """It holds for all budgets that are 0, or unlimited, in the same places."""

    def __init__(
        self, dynamics: Dynamics, ending: Ending, capacity: Floats, seed: int, limits: Limits
    ) -> None:
        self._capacity = capacity
        dynamics, self._ending, may_loop = viable(dynamics, ending, capacity)
        super().__init__(dynamics, seed, limits)
        self.blocks.size[0] = self.blocks.size[1]
        is_checked = np.append(1.0, capacity < NO_LIMIT)
        self._lower = LowerBound(dynamics, self._ending, self.blocks, is_checked, may_loop)
        self._is_free = not self._lower.can_be_invalid
        self._entry_bytes = 16 * (1 + self._lower.width)
        self.guide: StationaryGuide = StationaryGuide(dynamics, self._ending)
        self._credit, self._survival = 0.0, self._ending.discount
        self._set_depth(parameters.FIRST_RUN_LENGTH)

    def suits(self, capacity: Floats) -> bool:
        kinds = [
            np.searchsorted([1e-320, NO_LIMIT], own, "right") for own in (capacity, self._capacity)
        ]
        return bool((kinds[0] == kinds[1]).all())

    @property
    def num_steps(self) -> int:
        return len(self._reach)

    def new_upper_bound(self, limits: Limits) -> StationaryUpperBound:
        return StationaryUpperBound(
            self.dynamics, self._ending, self.blocks, self.guide.values, limits
        )

    def score(self, weights: Floats) -> float:
        before = self._lower.work
        self._lower.score(weights)
        return self._lower.work - before

    def scores(self, weights: Floats) -> AlphaVectors:
        if self.upper is not None:
            self.upper.depth = self.num_steps
        return scored_copy(self.blocks, self.alphas, self._lower.on_columns(weights), 1)

    def most_runs(self, limits: Limits) -> int:
        entries = self._reach.sum() * (self.blocks.size.max(initial=0) + 4)
        share = limits.free_bytes * parameters.VECTOR_MEMORY
        return max(int(share / (entries * (self._entry_bytes + 48))), 2)

    def sweep(
        self,
        weights: Floats,
        beliefs: list[TimedBeliefs],
        least_gain: float,
        value: float,
        helpers: Helpers,
        limits: Limits,
    ) -> float:
        lower, before, work = self._lower, self._lower.work, 0.0
        settings = self._settings(weights, least_gain, value)._replace(weights=lower.score(weights))
        lower.helpers = helpers
        try:
            if len(self.blocks.member):
                if self.num_sweeps < 2:
                    self._add_memoryless(settings, limits)
                if beliefs:
                    work += self._iterate(settings, self._distinct(beliefs), limits)
        finally:
            self.alphas, self.nodes = lower.alphas, lower.nodes
        self.num_sweeps += 1
        return work + lower.work - before

    def _iterate(self, settings: SweepSettings, beliefs: Beliefs, limits: Limits) -> float:
        lower, before = self._lower, self._lower.work
        gained = lower.back_up(settings, beliefs, limits)
        self.num_backups += len(beliefs.depth)
        if np.count_nonzero(gained > self.num_steps / 2) > parameters.DEEP_GAINS * len(gained):
            self._set_depth(2 * self.num_steps)
        # Cycles are closed in each round that the backups have earned it.
        self._credit += parameters.CYCLE_SHARE * (lower.work - before)
        before = lower.work
        lower.improve(settings, beliefs, np.inf if self._credit > 0 else 0.0, limits)
        self._credit -= lower.work - before
        return 30 * len(beliefs.rows.value)

    def _set_depth(self, steps: int) -> None:
        """Runs get so far. With a discount, they get further at first, and never past its reach."""
        decay = self._ending.discount**parameters.REACH_POWER
        if decay < 1:
            reach = 2 + int(np.log(parameters.LEAST_REACH) / np.log(decay))
            steps = min(max(steps, 4 * parameters.FIRST_RUN_LENGTH), reach)
        self._reach = decay ** np.arange(min(steps, MAX_HORIZON))

    def _distinct(self, parts: list[TimedBeliefs]) -> Beliefs:
        """Each at the least depth at which it was met."""
        rows, blocks = Rows.joined([part.beliefs for part in parts]), self.blocks
        depth = np.concatenate([part.step for part in parts]).clip(1)
        block, key = blocks.of[rows.column[rows.start[:-1]]], signatures(blocks, rows)
        order = np.lexsort((key, block))
        firsts = np.flatnonzero(
            (np.diff(key[order], prepend=-1) > 1e-9) | (np.diff(block[order], prepend=-1) != 0)
        )
        depth = np.minimum.reduceat(depth[order], firsts) if len(order) else depth
        deepest = np.argsort(-depth, kind="stable")
        chosen, count = order[firsts][deepest], np.diff(firsts, append=len(order))[deepest]
        self._upkeep += parameters.UPKEEP * len(rows.value) + 5000
        met = np.unique(block)
        if self._upkeep >= len(blocks.member):
            met, self._upkeep = np.arange(len(blocks.degree)), 0.0
        uniform = uniform_beliefs(blocks, 0 * met, met).beliefs
        return Beliefs(
            Rows.joined([take(rows, chosen), uniform]),
            np.append(depth[deepest], 0 * met),
            np.append(block[chosen], met),
            np.append(count, np.full(len(met), parameters.UNIFORM_COUNT)),
            len(met),
        )

    def _add_memoryless(self, settings: SweepSettings, limits: Limits) -> None:
        """QMDP on each block's uniform belief and, the first time, the best blind policies."""
        blocks = self.blocks
        block, guide = np.arange(len(blocks.degree)), self.guide.q[0, blocks.member]
        is_barred = ~np.isfinite(guide)
        barred = np.add.reduceat(1 * is_barred, blocks.start[:-1])
        scores = np.add.reduceat(np.where(is_barred, 0.0, guide), blocks.start[:-1])
        scores[barred > barred.min(axis=1, keepdims=True)] = -np.inf
        usual, uniform = scores.argmax(axis=1), uniform_beliefs(blocks, 0 * block, block).beliefs
        losses = np.where(barred == 0, scores.max(axis=1, keepdims=True) - scores, 0.0)
        blind = np.argsort(losses.sum(axis=0), kind="stable")[
            : _MOST_BLIND * (self.num_sweeps == 0)
        ]
        tables = [usual, *(np.where(barred[:, action] == 0, action, usual) for action in blind)]
        for actions in {own.tobytes(): own for own in tables}.values():
            self._lower.add_memoryless(settings, uniform, actions, limits)
            if self._lower.work > _BLIND_WORK:
                break

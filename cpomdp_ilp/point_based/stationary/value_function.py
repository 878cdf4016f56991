"""The two bounds with no horizon, and the beliefs at which the lower one is improved."""

import numpy as np

from cpomdp_ilp._util.arrays import Floats, Floats2, Ints2
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp.compile.dynamics import Dynamics, Rows
from cpomdp_ilp.compile.total_reward import NO_LIMIT, Ending, matrix_of, viable
from cpomdp_ilp.model.problem import MAX_HORIZON
from cpomdp_ilp.point_based import parameters
from cpomdp_ilp.point_based.lower.backup import SweepSettings
from cpomdp_ilp.point_based.lower.sampling import (
    Guides,
    TimedBeliefs,
    signatures,
    simulated,
    uniform_beliefs,
)
from cpomdp_ilp.point_based.prefix.growth import Prefix
from cpomdp_ilp.point_based.stationary.lower_bound import Beliefs, LowerBound
from cpomdp_ilp.point_based.stationary.upper_bound import StationaryUpperBound
from cpomdp_ilp.point_based.value_function import ValueFunction
from cpomdp_ilp.tree.levels import take

# The MDP that guides runs is discounted, or pays for each step, so that it does not wait for ever.
_GUIDE_DISCOUNT, _GUIDE_STEP_COST = 0.998, 1e-4
_GUIDE_ACCURACY, _FIRST_GUIDE_WORK, _FEWEST_ITERATIONS = 1e-3, 1e8, 30
_MOST_BLIND = 8  # so many actions get a controller that always takes them, where it can


class StationaryValues(ValueFunction):
    """It holds for all budgets that are 0, or unlimited, in the same places."""

    def __init__(
        self, dynamics: Dynamics, ending: Ending, capacity: Floats, seed: int, limits: Limits
    ) -> None:
        self._capacity = capacity
        dynamics, self._ending, may_loop = viable(dynamics, ending, capacity)
        super().__init__(dynamics, seed, 1, limits)
        self.blocks.size[0] = self.blocks.size[1]
        is_checked = np.append(1.0, capacity < NO_LIMIT)
        self._lower = LowerBound(dynamics, self._ending, self.blocks, is_checked, may_loop)
        self._is_free = not self._lower.can_be_invalid
        self._entry_bytes = 16 * (1 + self._lower.width)
        self._moves, self._guide = matrix_of(dynamics), np.zeros(dynamics.allowed.shape)
        self._guide_weights, self._credit = np.zeros(0), 0.0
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
        return StationaryUpperBound(self.dynamics, self._ending, self.blocks, limits)

    def score(self, weights: Floats) -> float:
        before = self._lower.work
        self._lower.score(weights)
        return self._lower.work - before

    def most_runs(self, limits: Limits) -> int:
        entries = self._reach.sum() * (self.blocks.size.max(initial=0) + 4)
        share = limits.free_bytes * parameters.VECTOR_MEMORY
        return max(int(share / (entries * (self._entry_bytes + 48))), 2)

    def sample(
        self, weights: Floats, prefix: Prefix, plans: Ints2, runs: int, limits: Limits
    ) -> tuple[list[TimedBeliefs], float]:
        work = self.score(weights) + self._solve_guide(weights, limits)
        informed, survival = self._guide[..., None], self._ending.discount
        guides = Guides(prefix.child, prefix.num_children, plans, informed, self._reach, survival)
        made, done = simulated(
            self.dynamics, self.blocks, self.alphas, self.nodes, guides, runs, self.seed(), limits
        )
        if self.upper is not None:
            self.upper.depth = self.num_steps
        most = int(parameters.TRIAL_BELIEFS * len(made.step))
        return [made, *([self.upper.visited(most)] if self.upper else [])], work + done

    def sweep(
        self,
        weights: Floats,
        beliefs: list[TimedBeliefs],
        least_gain: float,
        value: float,
        limits: Limits,
    ) -> float:
        lower, before, work = self._lower, self._lower.work, 0.0
        least_mass = parameters.LEAST_MASS * self.negligible(weights, value)
        settings = SweepSettings(lower.score(weights), least_mass, least_gain, self.num_sweeps + 1)
        try:
            if len(self.blocks.member):
                if self.num_sweeps < 2:
                    work += self._add_memoryless(weights, settings, limits)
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
        """Runs get so far. With a discount, that follows from it."""
        decay = self._ending.discount**parameters.REACH_POWER
        if decay < 1:
            steps = 2 + int(np.log(parameters.LEAST_REACH) / np.log(decay))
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

    def _add_memoryless(self, weights: Floats, settings: SweepSettings, limits: Limits) -> float:
        """QMDP on each block's uniform belief and, the first time, the best blind policies."""
        work, blocks = self._solve_guide(weights, limits), self.blocks
        block, guide = np.arange(len(blocks.degree)), self._guide[blocks.member]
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
        return work

    def _solve_guide(self, weights: Floats, limits: Limits) -> float:
        """Go on with value iteration on the MDP, from its last values. Returns the work done."""
        dynamics, moves, ending = self.dynamics, self._moves, self._ending
        weights = np.where(np.isfinite(weights), weights, 0.0)
        if np.shape(weights) == self._guide_weights.shape and np.allclose(
            weights, self._guide_weights, 0.1, 0
        ):
            return 0.0
        gain: Floats2 = dynamics.payoff[0] @ weights
        factor = _GUIDE_DISCOUNT if ending.discount == 1 and gain.max() > 0 else 1.0
        gain -= _GUIDE_STEP_COST * ending.is_required * (np.abs(gain).max() or 1.0)
        gain[~dynamics.allowed], floor = -np.inf, 0.0 if dynamics.may_stop else -1e100
        each, count = 30_000 + 2 * moves.nnz + 8 * gain.size, 0
        values = self._guide.max(axis=1, initial=floor)
        for count in range(1, max(int(_FIRST_GUIDE_WORK / each), _FEWEST_ITERATIONS) + 1):  # noqa: B007
            limits.check_time()
            self._guide = gain + factor * (moves @ values).reshape(gain.shape)
            before, values = values, self._guide.max(axis=1, initial=floor)
            if (np.abs(values - before) <= _GUIDE_ACCURACY * np.abs(values)).all():
                self._guide_weights = weights
                break
        return each * count

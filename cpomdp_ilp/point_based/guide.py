"""Q-values of the fully observed model. They rank actions, and lead runs to far-off rewards."""

import numpy as np

from cpomdp_ilp._util.arrays import Floats, Ints
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp.compile.dynamics import Dynamics
from cpomdp_ilp.compile.observed import Objective, back_up, backwards, observed_work
from cpomdp_ilp.compile.total_reward import Ending

_WORK, _FEWEST_STEPS = 2e8, 8  # of one update
_STALE = 0.15  # It is updated once a weight has moved by this share,
_SHARE = 0.15  # and that takes at most this share of all work.
# With no horizon and no discount, it has a discount or pays for each step, so as not to wait.
_DISCOUNT, _STEP_COST = 0.998, 1e-4
_ACCURACY, _FEWEST_SWEEPS = 1e-3, 40


class Guide:
    """
    Attributes:
        q: `[level, s, a]`. The levels look 1, 2, 4, … steps ahead.
        level: For each step.
    """

    def __init__(self, dynamics: Dynamics) -> None:
        self._dynamics, self._weights, self._work = dynamics, np.zeros(0), 0.0
        self.q = np.zeros((0, *dynamics.payoff.shape[1:3]))
        self.level: Ints = np.zeros(dynamics.horizon, np.int64)

    def update(self, weights: Floats, all_work: float, limits: Limits) -> float:
        """Returns the work done."""
        if len(self._weights) and (
            np.allclose(weights, self._weights, _STALE, 0)
            or (self._work > _SHARE * all_work + _WORK and self._is_alike(weights))
        ):
            return 0.0
        work = observed_work(self._dynamics) * self._solve(weights, limits)
        self._weights, self._work = weights, self._work + work
        return work

    def _is_alike(self, weights: Floats) -> bool:
        """A guide that ignores the value is of no use once the value counts."""
        return bool(weights[0] < 1e3 * self._weights[0])

    def _solve(self, weights: Floats, limits: Limits) -> int:
        """Returns the number of steps."""
        horizon, tables = self._dynamics.horizon, []
        depth = min(max(int(_WORK / observed_work(self._dynamics)), _FEWEST_STEPS), horizon)
        ahead = np.unique(np.minimum(2 ** np.arange(depth.bit_length() + 1), depth))
        for count, q in zip(range(depth), backwards(self._dynamics, weights, limits), strict=False):
            tables += [q.copy()] if count + 1 in ahead else []
        self.q = np.array(tables)
        self.level = np.searchsorted(ahead[:-1], horizon - np.arange(horizon))
        return depth


class StationaryGuide(Guide):
    """Value iteration goes on from the last values."""

    def __init__(self, dynamics: Dynamics, ending: Ending) -> None:
        super().__init__(dynamics)
        self._ending, self.values = ending, np.zeros(dynamics.num_states)
        self.q = np.zeros((1, *dynamics.allowed.shape))

    def _solve(self, weights: Floats, limits: Limits) -> int:
        dynamics, ending, values = self._dynamics, self._ending, self.values
        objective = Objective(np.where(np.isfinite(weights), weights, 0.0))
        if not ending.is_sure:
            gain = dynamics.payoff[0] @ objective.weights
            factor = _DISCOUNT if ending.discount == 1 and gain.max() > 0 else 1.0
            cost = _STEP_COST * ending.is_required * float(np.abs(gain).max() or 1.0)
            objective = Objective(objective.weights, factor, cost)
        count, change = 0, np.inf
        while count < max(_WORK / 2 / observed_work(dynamics), _FEWEST_SWEEPS) and change > 0:
            before = np.maximum(values, -1e100)
            back_up(dynamics, objective, 0, values, values, self.q[0], limits)
            after = np.maximum(values, -1e100)
            count, change = count + 1, np.max(np.abs(after - before) - _ACCURACY * np.abs(after))
        return count

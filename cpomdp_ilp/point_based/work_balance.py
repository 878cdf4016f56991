"""Dividing the work between the plan and the bound, by what each has lately gained from it."""

from dataclasses import dataclass, field

import numpy as np

from cpomdp_ilp._util.arrays import Floats
from cpomdp_ilp.point_based import parameters


@dataclass
class WorkBalance:
    """What all rounds of one solve share."""

    work: float = 0.0
    prefix_work: float = 0.0  # the part of it that went into growing and searching prefix trees
    credit: float = 0.0  # the work that the upper bound is owed
    history_work: float = 1e4  # what the prefix tree last took for each history
    offset: Floats | float = 0.0  # of the upper bound's multipliers, in steps
    stride: float = 1.5  # the most that it moves at once
    last_move: Floats | float = 0.0
    bound_usage: Floats | None = None  # of the upper bound's policy, until the offset follows it
    multipliers: Floats | None = None  # the latest for all plans, once some mixture fits
    last_gain: float = 0.0  # of the best mixture, in a round
    _recent: Floats = field(default_factory=lambda: np.zeros(4))

    def note(self, value_gain: float, sweeps: float, bound_gain: float, trials: float) -> None:
        figures = (value_gain, sweeps, bound_gain, trials)
        self.last_gain = value_gain if 0 < value_gain < np.inf else 0.0
        self._recent *= parameters.MEMORY_OF_GAINS
        self._recent += [figure if 0 < figure < np.inf else 0.0 for figure in figures]

    @property
    def sweep_share(self) -> float:
        value_gain, sweeps, bound_gain, trials = self._recent
        ours, theirs = parameters.PLAN_BIAS * value_gain * trials, bound_gain * sweeps
        return (
            float(np.clip(ours / (ours + theirs), *parameters.SWEEP_SHARE))
            if ours + theirs
            else 0.5
        )

    def next_effort(self, effort: float) -> float:
        most = max(parameters.USUAL_EFFORT, parameters.LATE_EFFORT_SHARE * self.work)
        return min(effort * parameters.EFFORT_GROWTH, most)

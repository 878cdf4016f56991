"""How many runs a test needs. These figures plan the tests, and no certificate rests on them."""

import math
from dataclasses import dataclass

import numpy as np

from cpomdp_ilp._util.arrays import Floats
from cpomdp_ilp.execution.intervals import Tally, bernstein_margin, highest_rate

_FAILURES = 1100  # So many give a relative standard error of 3%.
_RUNS = np.ceil(1.1 ** np.arange(48, 400)).tolist()  # from about 100
_CAUTION = 1.5  # standard errors, by which a test may come out above the estimate


@dataclass(frozen=True)
class SampleSize:
    bounds: Floats
    ranges: list[float]  # the most that one run can use
    is_rate: list[bool]
    tail: float  # the chance of error of one constraint in one test

    @property
    def for_tuning(self) -> int:
        return math.ceil(_FAILURES * max(1, *self.ranges / np.maximum(self.bounds, 1e-15)))

    def needed(self, tally: Tally, is_exact: bool = False) -> float:
        """For a test that is likely to pass, or inf. `is_exact` ignores the tally's own error."""
        means, known = tally.sums[1:] / tally.runs, math.inf if is_exact else tally.runs
        for runs in () if (means > self.bounds).any() else _RUNS:
            if all(self._passes(k, x, tally, known, runs) for k, x in enumerate(means)):
                return runs
        return math.inf

    def highest_means(self, tally: Tally, known: float, runs: float) -> Floats:
        """The highest means of `known` runs with which a test of `runs` is likely to pass."""
        grid = np.outer(self.bounds, np.arange(100, 0, -1) / 100)
        passing = (
            next((x for x in own if self._passes(k, x, tally, known, runs)), own[-1])
            for k, own in enumerate(grid)
        )
        return np.fromiter(passing, float)

    def _passes(self, k: int, mean: float, tally: Tally, known: float, runs: float) -> bool:
        most, is_rate = self.ranges[k], self.is_rate[k]
        deviation = (
            math.sqrt(max(mean * (1 - mean / most), 0)) if is_rate else tally.deviations[1 + k]
        )
        high = mean + _CAUTION * deviation * math.sqrt(1 / known + 1 / runs)
        if is_rate:
            high = most * highest_rate(high * runs, most * runs, self.tail)
        else:
            high += bernstein_margin(deviation, most, runs, self.tail)
        return bool(min(high, most) <= self.bounds[k])

"""Sums over runs, and the confidence intervals that follow from them."""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from cpomdp_ilp._util.arrays import Floats, Floats2
from cpomdp_ilp.core.status import Limit
from cpomdp_ilp.model.internals import monitors_of
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.model.team import Team, members_of
from cpomdp_ilp.results.simulation import Estimate, Simulation


class Tally(NamedTuple):
    """Its columns are the value, and then each constraint's usage."""

    runs: int
    sums: Floats
    squares: Floats  # of the deviations from the mean
    missing: Floats2  # the least and the most that unfinished runs could have added to the sums
    cut_short: int = 0
    missing_edges: int = 0

    @classmethod
    def of(cls, totals: Floats2, missing: Floats2, cut_short: int, no_edge: int = 0) -> "Tally":
        runs = totals.shape[1]
        with np.errstate(invalid="ignore"):  # A total may be infinite.
            squares = runs * totals.var(axis=1)
        return cls(runs, totals.sum(axis=1), squares, missing, cut_short, no_edge)

    @classmethod
    def merged(cls, parts: Sequence["Tally"]) -> "Tally":
        added: list[Any] = [sum(own) for own in zip(*parts, strict=True)]
        runs, sums, squares, *others = added
        between = sum(own.runs * (own.sums / own.runs - sums / runs) ** 2 for own in parts)
        return cls(runs, sums, squares + between, *others)

    @property
    def deviations(self) -> Floats:
        return np.sqrt(self.squares / (self.runs - 1)) if self.runs > 1 else self.squares + np.inf

    def simulation(
        self,
        problem: Problem | Team,
        confidence: float,
        limit: Limit | None = None,
        ranges: Sequence[float] | None = None,
    ) -> Simulation:
        """With the most that a run can use of each constraint, all usages get valid intervals."""
        members, tail, n = members_of(problem), (1 - confidence) / 2, self.runs
        is_rate = [False, *(monitor.is_probability for monitor in monitors_of(members[0]))]
        # The share of unfinished runs is itself an estimate.
        estimates, unfinished = [], min(self.cut_short + self.missing_edges, n)
        share = highest_rate(unfinished, n, tail) / unfinished if unfinished else 1 / n
        for k, (total, deviation) in enumerate(
            zip(self.sums.tolist(), self.deviations, strict=True)
        ):
            mean, (least, most) = total / n, self.missing[:, k].tolist()
            if is_rate[k]:
                # The members' runs are pooled. That their chances differ only makes it safer.
                pooled = len(members) * n
                low = len(members) * lowest_rate(total, pooled, tail)
                high = len(members) * highest_rate(total + most, pooled, tail)
            elif mean == math.inf:
                low = high = mean
            elif k and ranges:
                half = bernstein_margin(deviation, ranges[k - 1], n, tail)
                low, high = max(mean - half, 0.0), min(mean + half, ranges[k - 1])
            else:
                half = NormalDist().inv_cdf(1 - tail) * deviation / n**0.5
                low, high = mean - half + least * share, mean + half + most * share
            estimates.append(Estimate(mean, float(low), float(high)))
        counts = self.cut_short, self.missing_edges
        names, usage = problem.constraint_names, tuple(estimates[1:])
        return Simulation(estimates[0], usage, names, n, confidence, *counts, limit)


def lowest_rate(failures: float, runs: float, tail: float) -> float:
    """Clopper and Pearson's one-sided limit, as is `highest_rate`."""
    from scipy.special import betaincinv

    return float(betaincinv(failures, runs - failures + 1, tail)) if failures else 0.0


def highest_rate(failures: float, runs: float, tail: float) -> float:
    from scipy.special import betaincinv

    return float(betaincinv(failures + 1, runs - failures, 1 - tail)) if failures < runs else 1.0


def bernstein_margin(deviation: float, most: float, runs: float, tail: float) -> float:
    """The one-sided empirical Bernstein bound (Maurer and Pontil), for totals from 0 to `most`."""
    if runs < 2:
        return math.inf
    log = math.log(2 / tail)
    return deviation * math.sqrt(2 * log / runs) + 7 * most * log / (3 * (runs - 1))

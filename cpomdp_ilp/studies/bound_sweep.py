"""Solving one problem at many bounds of one constraint."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cpomdp_ilp._util.limits import Limits, OutOfTime
from cpomdp_ilp._util.text import finite
from cpomdp_ilp.core.settings import Settings
from cpomdp_ilp.errors import CpomdpError, TooLargeError
from cpomdp_ilp.model.internals import has_every_history, monitors_of, snapshot_of
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.model.resolved import Penalty
from cpomdp_ilp.model.team import Team, members_of
from cpomdp_ilp.policy.policy import graph_of
from cpomdp_ilp.results.result import Result, Status, plans_of, uninterrupted
from cpomdp_ilp.solving.cache import Cache
from cpomdp_ilp.solving.randomised import randomised_value
from cpomdp_ilp.solving.rounded_costs import has_rounded_costs
from cpomdp_ilp.solving.routes import follow_route
from cpomdp_ilp.solving.run import Run
from cpomdp_ilp.solving.subsolves import with_tie_breaks
from cpomdp_ilp.solving.supervise import execute

# The share of the value that the whole range of usage is charged, to break ties. It only
# chooses where a frontier ends.
_TIE_BREAK = 1e-3
_MOMENT = 0.2


class BoundSweep:
    """Each solve starts from the expansion, the plans and the bounds of those before it."""

    def __init__(self, problem: Problem | Team, constraint: int, settings: Settings) -> None:
        self.settings = settings
        self._problem = problem if isinstance(problem, Team) else snapshot_of(problem)
        self._k, self._members = constraint, members_of(self._problem)
        self._is_plain = not (
            isinstance(problem, Team)
            or has_every_history(problem)
            or has_rounded_costs(problem)
            or settings.randomised
        )
        self._cache = Cache(proofs={})
        self._results: list[Result] = []

    def at(self, budget: float) -> Problem | Team:
        bounds = self._problem.bounds
        return self._problem.with_bounds([*bounds[: self._k], budget, *bounds[self._k + 1 :]])

    def solve(self, budget: float) -> Result:
        result = uninterrupted(execute(self.at(budget), self.settings, self._route, self._cache))
        self._results.append(result)
        return result

    def randomised(self, result: Result) -> float | None:
        """The best randomised policy's value; None if none fits, or a limit comes first.

        It gets the time that the solve has left, or a moment if that is none.
        """
        seconds = self.settings.seconds
        left = max(seconds - result.stats.total_time, min(seconds, _MOMENT) + seconds / 50)
        if result.randomised:
            return result.value if result.status == Status.OPTIMAL else None
        if not self._is_plain:
            return self._best_mixture(result, left)
        limits = Limits(left, self.settings.memory_limit)
        run = Run(result.problem, self.settings, limits, cache=self._cache)
        try:
            return finite(run.sign * randomised_value(run))
        except (OutOfTime, TooLargeError, MemoryError):
            return None

    def _best_mixture(self, result: Result, seconds: float) -> float | None:
        settings = replace(
            self.settings, time_limit=seconds, backend="auto", options=None, presolve=True
        )
        with suppress(TooLargeError):
            mixed = uninterrupted(
                execute(result.problem, replace(settings, randomised=True), follow_route)
            )
            return mixed.bound if mixed.status == Status.OPTIMAL else None
        return None

    def useful_range(self) -> tuple[float, float]:
        """From the least possible usage to the usage beyond which nothing is gained."""
        limits = ((monitors_of(own)[self._k], own.horizon) for own in self._members)
        most = sum(
            float(c.table.max()) * steps if isinstance(c, Penalty) else 1 for c, steps in limits
        )
        loosest = self.solve(most)
        if not loosest.has_plan:
            cure = "loosen the other constraints" if loosest.infeasibility else "allow more time"
            raise CpomdpError(
                f"even with this constraint lifted the status is '{loosest.status}'; "
                f"{cure}, or give the bounds yourself"
            )
        why = self.solve(0.0).infeasibility
        least = why.least_usage[self._k] if why else 0.0
        if why and why.sufficient_bounds and math.isnan(least):
            least = why.sufficient_bounds[self._k]
        return least if math.isfinite(least) else 0.0, min(self._thrifty_usage(loosest), most)

    def _thrifty_usage(self, loosest: Result) -> float:
        """The usage of a plan as good as `loosest`, which may waste the budget where it is tied."""
        used, dynamics = loosest.usage[self._k], self._cache.dynamics
        if used == 0 or dynamics is None or not self._is_plain:
            return used
        prices = np.zeros(len(loosest.usage))
        prices[self._k] = _TIE_BREAK * (abs(loosest.value) or 1.0) / used
        tilted = with_tie_breaks(dynamics, prices, self._cache)
        thrifty = uninterrupted(execute(loosest.problem, self.settings, follow_route, tilted))
        return min(used, thrifty.usage[self._k]) if thrifty.has_plan else used

    def _route(self, run: Run) -> None:
        for earlier in self._results:
            if earlier.has_plan and run.subject.fits(earlier.usage):
                build: Callable[[], Any] = partial(plans_of, earlier)
                if not (run.team or earlier.randomised):
                    build = partial(graph_of, earlier.policy)
                run.incumbent.offer(run.sign * earlier.value, build, earlier.plan_stage)
        for earlier in self._results:
            if earlier.problem.bounds[self._k] >= run.subject.bounds[self._k]:
                run.incumbent.prove(run.sign * earlier.bound, earlier.proof_stage)
        if not run.incumbent.is_settled:
            follow_route(run)

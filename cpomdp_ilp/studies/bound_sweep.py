"""Solving one problem at many bounds of one constraint."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from cpomdp_ilp._util.limits import OutOfTime
from cpomdp_ilp._util.text import finite
from cpomdp_ilp.compile.instance import Instance
from cpomdp_ilp.compile.total_reward import NO_LIMIT
from cpomdp_ilp.core.context import Context
from cpomdp_ilp.core.settings import Settings
from cpomdp_ilp.core.solution import Solution
from cpomdp_ilp.core.status import Status
from cpomdp_ilp.errors import CpomdpError, TooLargeError
from cpomdp_ilp.model.internals import monitors_of, snapshot_of
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.model.team import Team
from cpomdp_ilp.results.result import Result, plans_of, uninterrupted
from cpomdp_ilp.search.proof_cache import ProofCache
from cpomdp_ilp.search.tree_search import LazyCache
from cpomdp_ilp.solving.execute import execute
from cpomdp_ilp.solving.mixtures import mixture_value
from cpomdp_ilp.solving.strategy import schedule

# The share of the value that the whole range of usage is charged, to break ties. It only
# chooses where a frontier ends.
_TIE_BREAK = 1e-3
_MOMENT = 0.2


class BoundSweep:
    """Each solve starts from the expansion, the plans and the bounds of those before it."""

    def __init__(self, problem: Problem | Team, constraint: int, settings: Settings) -> None:
        self.settings, self._k = settings, constraint
        self._instance = instance = Instance(
            problem if isinstance(problem, Team) else snapshot_of(problem)
        )
        is_reduced = instance.team or instance.per_history.any() or instance.has_rounded_costs
        is_reduced = is_reduced or bool(instance.problem.scenarios)
        self._is_plain = not (is_reduced or settings.randomised or settings.max_nodes)
        if ProofCache.__name__ not in settings.tuning.disabled:
            instance.cache(LazyCache).proofs = {}
        self._results: list[Result] = []

    def at(self, budget: float) -> Problem | Team:
        return self._at(budget).subject

    def solve(self, budget: float) -> Result:
        result = uninterrupted(execute(self._at(budget), self.settings, self._strategy))
        self._results.append(result)
        return result

    def randomised(self, result: Result) -> float | None:
        """The best mixture's value; None if none fits, or a limit comes first.

        It gets the time that the solve has left, or a moment if that is none.
        """
        if result.randomised:
            return result.value if result.status == Status.OPTIMAL else None
        seconds, is_direct = (
            self.settings.seconds,
            self._is_plain and not self.settings.builds_trees,
        )
        settings = replace(
            self.settings,
            backend=self.settings.backend if is_direct else "auto",
            time_limit=max(seconds - result.stats.total_time, min(seconds, _MOMENT) + seconds / 50),
            options=None,
            warm_start=True,
            presolve=True,
            randomised=True,
        )
        with suppress(OutOfTime, TooLargeError, MemoryError):
            if self._is_plain:
                instance = self._at(result.problem.bounds[self._k])
                value = mixture_value(instance, Context(instance, settings, settings.limits()))
                return finite(instance.sign * value)
            mixed = uninterrupted(execute(Instance(result.problem), settings))
            return mixed.bound if mixed.status == Status.OPTIMAL else None
        return None

    def useful_range(self) -> tuple[float, float]:
        """From the least possible usage to the usage beyond which nothing is gained."""
        members = self._instance.members
        most = sum(
            max(monitors_of(own)[self._k].most_usage(own.horizon, 1.0) for own in each)
            for each in (member.scenarios or [member] for member in members)
        )
        most = min(most, NO_LIMIT)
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
        return least if math.isfinite(least) else 0.0, min(self._needed_by(loosest), most)

    def _at(self, budget: float) -> Instance:
        bounds = self._instance.subject.bounds
        return self._instance.with_bounds([*bounds[: self._k], budget, *bounds[self._k + 1 :]])

    def _needed_by(self, loosest: Result) -> float:
        """The usage of a policy as good as `loosest`, which may waste budget where it is tied."""
        used = loosest.usage[self._k]
        if used == 0 or not self._is_plain:
            return used
        weights = np.eye(1, 1 + len(loosest.usage))[0]
        weights[1 + self._k] = -_TIE_BREAK * (abs(loosest.value) or 1.0) / used
        instance = self._at(loosest.problem.bounds[self._k]).with_objective(weights)
        least = uninterrupted(execute(instance, replace(self.settings, warm_start=True)))
        return min(used, least.usage[self._k]) if least.has_plan else used

    def _strategy(self, instance: Instance, context: Context) -> None:
        incumbent, subject = context.incumbent, instance.subject
        for earlier in self._results:
            if earlier.has_plan and subject.fits(earlier.usage):
                build = partial(Solution.of_plans, plans_of(earlier))
                incumbent.offer(instance.sign * earlier.value, build, earlier.plan_stage)
        for earlier in self._results:
            if earlier.problem.bounds[self._k] >= subject.bounds[self._k]:
                incumbent.prove(instance.sign * earlier.bound, earlier.proof_stage)
        if not incumbent.is_settled:
            schedule(instance, context)

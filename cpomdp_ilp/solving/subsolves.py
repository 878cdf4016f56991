"""Solving other problems on the way to an answer."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from cpomdp_ilp._util.arrays import Floats
from cpomdp_ilp.compile.layers import Dynamics
from cpomdp_ilp.core.settings import Settings
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.model.team import Team
from cpomdp_ilp.results.result import Limit, Result, plans_of, uninterrupted
from cpomdp_ilp.solving.cache import Cache
from cpomdp_ilp.solving.run import Run

Route = Callable[[Run], None]


@dataclass(frozen=True)
class Subsolver:
    """It solves under the settings of `run`, by the ordinary routes."""

    run: Run
    route: Route
    execute: Callable[[Problem | Team, Settings, Route, Cache | None], Result]
    is_restriction: bool = False  # Then its plans fit the problem of `run`, and Ctrl-C keeps them.

    def __call__(
        self, problem: Problem | Team, gap: float, share: float, cache: Cache | None = None
    ) -> Result:
        """`share` is of the time that is left. The absolute gap narrows with the relative one."""
        run, given = self.run, self.run.settings
        run.limits.check_time()
        settings = replace(
            given,
            gap=gap,
            absolute_gap=given.absolute_gap * (min(gap / given.gap, 1.0) if given.gap else 0.5),
            time_limit=max(share * run.limits.remaining, 0.0),
            executor=given.executor if isinstance(problem, Team) else None,
            progress=lambda _: run.record(),
        )
        with run.stage("solve", "tree" if settings.backend == "auto" else settings.backend):
            result = self.execute(problem, settings, self.route, cache)
        run.was_short_of_time |= result.limit == Limit.TIME
        if result.limit == Limit.INTERRUPT and result.has_plan and self.is_restriction:
            run.incumbent.offer(
                run.sign * result.value, partial(plans_of, result), result.plan_stage
            )
        return uninterrupted(result)


def with_tie_breaks(dynamics: Dynamics, prices: Floats, cache: Cache) -> Cache:
    """A cache under which a solve charges small `prices` for usage. Only its plan is of use."""
    payoff = dynamics.payoff.copy()
    payoff[..., 0] -= payoff[..., 1:] @ prices
    return Cache(dynamics._replace(payoff=payoff), cache.size, whole_size=cache.whole_size)

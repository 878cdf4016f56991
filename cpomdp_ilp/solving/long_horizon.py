"""Controllers for the same problem with no horizon, as first plans for a long one.

Their cost does not grow with the horizon, so more steps do not give a worse plan. Each is evaluated
on the problem itself before it is offered, and nothing is proved here.
"""

import math
import warnings
from contextlib import suppress
from dataclasses import replace
from functools import partial

from cpomdp_ilp._util.limits import Limits, OutOfTime
from cpomdp_ilp.compile.instance import Instance
from cpomdp_ilp.core.context import Context
from cpomdp_ilp.core.solution import Solution
from cpomdp_ilp.errors import CpomdpError, CpomdpWarning
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.point_based.method import PointBased
from cpomdp_ilp.policy.evaluate import PlanFigures

STAGE = "no horizon"
_SHARE_OF_TIME = 0.6
_NEGLIGIBLE = 1e-3  # as a discount's weight at the horizon, and as a gain
_ALIKE = 0.02  # If a plan's two values differ by more than this share, the horizon matters.
_RUNS = 5  # Where no horizon has no meaning, a discount ends so many runs within the horizon.


def offer_controllers(instance: Instance, context: Context) -> None:
    problem, tuning, limits = instance.problem, context.tuning, context.limits
    is_long = tuning.deep_tree < problem.horizon < math.inf
    if not is_long or instance.objective is not None or STAGE in tuning.disabled:
        return
    own = Limits(_SHARE_OF_TIME * limits.remaining, limits.gigabytes)
    with suppress(CpomdpError, OutOfTime, MemoryError), context.stage("warm_start", STAGE):
        with warnings.catch_warnings(action="ignore", category=CpomdpWarning):
            endless = _without_horizon(problem, problem.horizon > 4 * tuning.deep_tree)
        if endless:
            _search(instance, Instance(endless), context, own)


def _without_horizon(problem: Problem, is_very_long: bool) -> Problem | None:
    discount, horizon = problem.model.discount, problem.horizon
    if discount < 1 and discount**horizon > _NEGLIGIBLE and not is_very_long:
        return None
    with suppress(CpomdpError):
        return problem.replace(horizon=math.inf, full_horizon=problem.full_horizon)
    if not is_very_long or discount < 1:
        return None
    model = problem.model.replace(discount=1 - _RUNS / horizon, terminal_reward=None)
    endless = Problem(model, math.inf, problem.constraints, problem.full_horizon)
    is_risk = [own.is_probability for own in Instance(endless).monitors]
    pairs = zip(problem.bounds, is_risk, strict=True)
    return endless.with_bounds([bound / (1 if risk else _RUNS) for bound, risk in pairs])


def _search(instance: Instance, endless: Instance, context: Context, limits: Limits) -> None:
    """The work doubles for as long as that gains, and the horizon hardly matters."""
    settings = replace(context.settings, warm_start=True)
    inner, tuning, incumbent = Context(endless, settings, limits), context.tuning, context.incumbent
    endless.compile(limits)
    method, work, idle = PointBased.start(endless, inner), tuning.opening, 0
    best, before, is_alike = None, -math.inf, False
    while True:
        with suppress(OutOfTime):
            method.advance(work)
        if inner.incumbent.best is not best and (best := inner.incumbent.best):
            began = limits.elapsed
            figures = PlanFigures(instance.problem, best.only_graph, deadline=limits.with_grace())
            limits.keep_back(2 * (limits.elapsed - began))
            value = instance.sign * figures.value
            is_alike = abs(value - inner.incumbent.value) <= _ALIKE * abs(value)
            if figures.is_whole and (figures.usage <= instance.capacity).all():
                incumbent.offer(value, partial(Solution.of, figures.graph, figures), STAGE)
        has_gained = incumbent.value - _NEGLIGIBLE * abs(incumbent.value) > before
        before, idle, work = incumbent.value, 0 if has_gained else idle + 1, 2 * work
        is_spent = work > tuning.head_start and (idle >= 3 or not is_alike)
        if is_spent or limits.remaining <= 0 or inner.incumbent.is_settled or method.is_exhausted:
            return

"""Controllers for the same problem with no horizon, as first plans for a long one.

Their cost does not grow with the horizon, so more steps do not give a worse plan. Each is evaluated
on the problem itself before it is offered. The dual bound carries over where every
plan could go on for ever at a known loss.
"""

import math
import warnings
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from cpomdp_ilp._util.limits import Limits, OutOfTime
from cpomdp_ilp.compile.instance import Instance
from cpomdp_ilp.core.context import Context
from cpomdp_ilp.core.solution import Solution
from cpomdp_ilp.errors import CpomdpError, CpomdpWarning
from cpomdp_ilp.model.internals import monitors_of, tables_of
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.point_based.method import PointBased
from cpomdp_ilp.policy.evaluate import PlanFigures

STAGE = "no horizon"
_SHARE_OF_TIME, _WITH_BOUND = 0.6, 1.55  # It gets so much more if its dual bound carries over.
_NEGLIGIBLE = 1e-3  # as a discount's weight at the horizon, and as a gain
_ALIKE = 0.02  # If a plan's two values differ by more than this share, the horizon matters.
_SPARSE = 15  # A large model is sparse if all its steps have so many entries for each transition.
_RUNS = 5  # Where no horizon has no meaning, a discount ends so many runs within the horizon.


def offer_controllers(instance: Instance, context: Context, is_last_resort: bool = False) -> None:
    """As a last resort it takes all the time, where the steps themselves do not fit in memory."""
    problem, tuning, limits = instance.problem, context.tuning, context.limits
    if instance.is_endless or instance.objective is not None or STAGE in tuning.disabled:
        return
    entries = problem.horizon * problem.model.num_states * problem.model.num_actions
    is_large = entries > max(tuning.large_model, _SPARSE * tables_of(problem.model).transition.nnz)
    if not (is_large or problem.horizon > tuning.deep_tree):
        return
    own = Limits((1 if is_last_resort else _SHARE_OF_TIME) * limits.remaining, limits.gigabytes)
    with suppress(CpomdpError, OutOfTime, MemoryError), context.stage("warm_start", STAGE):
        with warnings.catch_warnings(action="ignore", category=CpomdpWarning):
            endless = _without_horizon(problem, is_large or problem.horizon > 4 * tuning.deep_tree)
        if endless:
            _search(instance, Instance(endless), context, own, is_last_resort)


def _without_horizon(problem: Problem, is_dear: bool) -> Problem | None:
    """One whose value is far off is made only if the problem itself `is_dear` to solve."""
    discount, horizon = problem.model.discount, problem.horizon
    if discount < 1 and discount**horizon > _NEGLIGIBLE and not is_dear:
        return None
    with suppress(CpomdpError):
        return problem.replace(horizon=math.inf, full_horizon=problem.full_horizon)
    if not is_dear or discount < 1:
        return None
    model = problem.model.replace(discount=1 - _RUNS / horizon, terminal_reward=None)
    endless = Problem(model, math.inf, problem.constraints, problem.full_horizon)
    pairs = zip(problem.bounds, monitors_of(endless), strict=True)
    return endless.with_bounds([x / (1 if own.is_probability else _RUNS) for x, own in pairs])


def _tail_loss(instance: Instance, endless: Instance) -> float:
    """The most that a plan loses after the horizon, if it stops or repeats a free action."""
    problem, dynamics, discount = instance.problem, endless.dynamics, endless.ending.discount
    if endless.problem.model is not problem.model or problem.terminal_reward is not None:
        return math.inf
    is_free = dynamics.allowed.all(axis=0) & ~dynamics.payoff[0, ..., 1:].any(axis=(0, 2))
    loss = np.min(-dynamics.payoff[0, ..., 0].min(axis=0), where=is_free, initial=math.inf)
    if dynamics.may_stop or (loss <= 0 and not endless.ending.is_required):
        return 0.0
    return float(loss * discount**problem.horizon / (1 - discount)) if discount < 1 else math.inf


def _search(
    instance: Instance, endless: Instance, context: Context, limits: Limits, is_alone: bool
) -> None:
    """The work doubles for as long as that gains, and the horizon hardly matters."""
    settings = replace(context.settings, warm_start=True)
    inner, tuning, incumbent = Context(endless, settings, limits), context.tuning, context.incumbent
    endless.compile(limits)
    method, work, idle = PointBased.start(endless, inner), tuning.opening, 0
    best, is_alike, tail = None, False, _tail_loss(instance, endless)
    before = np.full(2, -math.inf)
    limits.seconds *= _WITH_BOUND if tail == 0 and not is_alone else 1
    while True:
        with suppress(OutOfTime):
            method.advance(work)
        if tail < math.inf:
            incumbent.prove(inner.incumbent.bound + tail, STAGE)
        if inner.incumbent.best is not best and (best := inner.incumbent.best):
            began = limits.elapsed
            figures = PlanFigures(instance.problem, best.only_graph, deadline=limits.with_grace())
            limits.keep_back(2 * (limits.elapsed - began))
            value = instance.sign * figures.value
            is_alike = abs(value - inner.incumbent.value) <= _ALIKE * abs(value)
            if figures.is_whole and (figures.usage <= instance.capacity).all():
                incumbent.offer(value, partial(Solution.of, figures.graph, figures), STAGE)
        now = np.array([incumbent.value, -incumbent.bound])
        has_gained = (now - _NEGLIGIBLE * np.abs(now) > before).any()
        before, idle, work = now, 0 if has_gained else idle + 1, 2 * work
        is_spent = work > tuning.head_start and (idle >= 3 or not (is_alike or is_alone))
        is_done = inner.incumbent.is_settled or incumbent.is_settled or method.is_exhausted
        if is_spent or is_done or limits.remaining <= 0:
            return

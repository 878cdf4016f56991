"""Run budgets with a resolution: a restriction gives the plan, and a relaxation the dual bound."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

from cpomdp_ilp.errors import TooLargeError
from cpomdp_ilp.model.constraints import RunBudget
from cpomdp_ilp.model.internals import monitors_of
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.model.resolved import Spending
from cpomdp_ilp.model.team import Team, members_of
from cpomdp_ilp.results.result import Infeasibility, Limit, Result, Status, plans_of
from cpomdp_ilp.solving.run import Run
from cpomdp_ilp.solving.subsolves import Route, Subsolver

_RESTRICTIONS_SHARE = 0.6  # of the time


def has_rounded_costs(subject: Problem | Team) -> bool:
    return any(
        isinstance(limit, Spending) and limit.rounded_down is not None
        for member in set(members_of(subject))
        for limit in monitors_of(member)
    )


def with_rounded_costs(subject: Problem | Team, up: bool) -> Problem | Team:
    """The restriction, in which costs are rounded `up`, or else the relaxation."""

    @cache
    def rounded(problem: Problem) -> Problem:
        constraints = list(problem.constraints)
        for k, (given, limit) in enumerate(zip(constraints, monitors_of(problem), strict=True)):
            if isinstance(limit, Spending) and limit.rounded_down is not None:
                cost = 1.0 * (limit.cost if up else limit.rounded_down)
                cost = cost[0] if len(cost) == 1 else cost
                constraints[k] = RunBudget(cost, limit.limit, given.bound, name=given.name)
        return problem.replace(constraints=constraints)

    if isinstance(subject, Team):
        return Team(map(rounded, subject.problems), subject.bounds)
    return rounded(subject)


def between_roundings(run: Run, solve: Subsolver, route: Route | None = None) -> None:
    """Solve both. `route` is for the restriction, if that takes another than the usual one."""
    incumbent, gap = run.incumbent, run.settings.gap / 2
    restricting = replace(solve, route=route or solve.route, is_restriction=True)
    strict = restricting(with_rounded_costs(run.subject, True), gap, _RESTRICTIONS_SHARE, run.cache)
    run.adopt(strict)
    if strict.has_plan:
        plans: Callable[[], object] = partial(plans_of, strict)
        incumbent.offer(run.sign * strict.value, plans, strict.plan_stage)
    try:
        loose = solve(with_rounded_costs(run.subject, False), gap, 1.0)
    except TooLargeError as error:
        run.limit = Limit.MEMORY
        run.note(f"there is no dual bound for the unrounded costs, as {error}")
        return
    incumbent.prove(run.sign * loose.bound, loose.proof_stage)
    run.limit = strict.limit or loose.limit
    if loose.status == Status.INFEASIBLE:
        run.infeasibility = _agreed(strict, loose)
    elif not (run.is_settled or run.limit):
        run.note(
            "rounding the costs up and rounding them down give different answers; a finer "
            "resolution (--resolution), or none, brings them together"
        )


def _agreed(strict: Result, loose: Result) -> Infeasibility | None:
    """A least usage is known where both agree on it. Only the restriction's advice is safe."""
    ours, theirs = strict.infeasibility, loose.infeasibility
    if ours is None or theirs is None:
        return theirs and replace(
            theirs, least_usage=(math.nan,) * len(theirs.least_usage), sufficient_bounds=None
        )
    pairs = zip(ours.least_usage, theirs.least_usage, strict=True)
    least = tuple(high if math.isclose(high, low) else math.nan for high, low in pairs)
    return replace(ours, least_usage=least)

"""Ordinary problems that stand in for one with constraints for every history."""

import math
from dataclasses import replace

import numpy as np

from cpomdp_ilp.model.constraints import FIT_TOLERANCE, OVERALL, Constraint, RunBudget
from cpomdp_ilp.model.internals import monitors_of
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.model.resolved import Penalty
from cpomdp_ilp.solving import parameters

# In the restriction this is relative to each cost, and its plan is evaluated again. In the
# relaxation it is in units, and 10,000 steps of it stay far below the one unit that would matter.
_ROUNDING = 1e-12


def with_overall_bounds(problem: Problem, share: float, only: list[int] | None = None) -> Problem:
    """With a `share` of each bound for every history, or of `only` some, as an overall bound."""
    pairs = enumerate(zip(problem.constraints, monitors_of(problem), strict=True))
    return problem.replace(
        constraints=[
            replace(given, scope=OVERALL, bound=share * given.bound)
            if limit.every_history and not isinstance(given, RunBudget) and (not only or k in only)
            else given
            for k, (given, limit) in pairs
        ]
    )


def with_run_budgets(problem: Problem, totals: int, is_safe: bool) -> Problem:
    """With run budgets for the penalties on every history, and overall bounds for the risks.

    If it `is_safe`, each action costs as in its worst state, rounded up, so that a plan keeps the
    real penalties. Otherwise it costs as in its best state, rounded down, so that no plan is lost.
    """
    constraints: list[Constraint] = list(with_overall_bounds(problem, 1.0).constraints)
    discounts = problem.model.discount ** np.arange(problem.horizon)[:, None, None]
    for k, (limit, bound) in enumerate(zip(monitors_of(problem), problem.bounds, strict=True)):
        if not (isinstance(limit, Penalty) and limit.every_history):
            continue
        cost = discounts * (np.max if is_safe else np.min)(limit.table, axis=1, keepdims=True)
        if bound == 0:
            cost, budget = 1.0 * (cost > 0), 0.0
        elif (cost == np.round(cost)).all() and bound <= max(parameters.STAND_IN_TOTALS):
            budget = math.floor(bound * (1 + (0 if is_safe else 2 * FIT_TOLERANCE)))
        else:
            units, budget = np.minimum(cost, 2 * bound) / bound * totals, totals
            cost = np.ceil(units * (1 - _ROUNDING)) if is_safe else np.floor(units + _ROUNDING)
        stand_in = RunBudget(np.broadcast_to(cost, (len(cost), *limit.table.shape[1:])), budget)
        if is_safe or (limit.table == limit.table[:, :1]).all():
            constraints[k] = stand_in
        else:
            constraints.append(stand_in)
    return problem.replace(constraints=constraints)

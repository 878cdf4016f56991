"""Which of a simulator's functions measures each constraint of a problem."""

import math
import warnings
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

import numpy as np

from cpomdp_ilp._util import checks
from cpomdp_ilp.bridges.simulator import Simulator, check_independent, risks_of
from cpomdp_ilp.errors import CpomdpError, CpomdpWarning
from cpomdp_ilp.model.constraints.chance import RiskMonitor
from cpomdp_ilp.model.constraints.monitor import at_step
from cpomdp_ilp.model.constraints.penalty import PenaltyMonitor
from cpomdp_ilp.model.constraints.run_budget import BudgetMonitor
from cpomdp_ilp.model.costs import cost_table
from cpomdp_ilp.model.internals import monitors_of, tables_of
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.model.team import Team, members_of


@dataclass(frozen=True)
class Risk:
    name: str | None  # in `is_risky`
    steps: float
    has_hazard: bool


@dataclass(frozen=True)
class Cost:
    name: str | None  # in `penalties`, or None for a cost that depends only on the action
    by_action: Any  # [t, a]
    most: float  # of one step
    budget: float | None  # of a run


class Meters:
    """A simulator, and what a run there needs to know of one problem."""

    def __init__(self, problem: Problem, simulator: Simulator) -> None:
        checks.instance("simulator", simulator, Simulator)
        each = problem.scenarios or (problem,)
        model, tables = each[0].model, tables_of(each[0].model)
        self.simulator, self.horizon, self.discount = simulator, problem.horizon, model.discount
        self.actions, self.observations = model.actions, tables.observations
        self.observes_first = tables.initial_observation is not None
        known = set(simulator.actions)
        for action in (action for action in model.actions if action not in known):
            raise CpomdpError(f"the simulator lacks the model's action {action!r}")
        if self.observes_first and simulator.initial_observation is None:
            raise CpomdpError("the model has an initial observation; give the simulator one too")
        self.risks: dict[int, Risk] = {}  # by column, from 1, as are the costs
        self.costs: dict[int, Cost] = {}
        for k, monitor in enumerate(monitors_of(problem)):
            try:
                if isinstance(monitor, RiskMonitor):
                    risks = [_risk(own, k, monitors_of(own)[k], simulator) for own in each]
                    self.risks[1 + k] = max(risks, key=lambda own: own.has_hazard)
                else:
                    costs = [_cost(own, k, monitors_of(own)[k], simulator) for own in each]
                    self.costs[1 + k] = _shared_by(costs)
            except CpomdpError as error:
                name = problem.constraint_names[k]
                raise CpomdpError(f"the simulator cannot measure {name!r}: {error}") from None
        self._check_none_is_missed(problem)
        if (simulator.discount, simulator.minimize) != (model.discount, model.minimize):
            message = (
                "the simulator and the model differ in discount or sense; the model's are used"
            )
            warnings.warn(message, CpomdpWarning, stacklevel=4)
        if any(own.terminal_reward is not None or own.step_reward is not None for own in each):
            message = (
                "the value counts the simulator's rewards, and no terminal_reward or step_reward"
            )
            warnings.warn(message, CpomdpWarning, stacklevel=4)

    def _check_none_is_missed(self, problem: Problem) -> None:
        """A constraint may use its own costs, unless it looks meant for a function that is left."""
        used = {cost.name for cost in self.costs.values()}
        left = {
            name.casefold(): name for name in self.simulator.penalties or () if name not in used
        }
        for k in (column - 1 for column, cost in self.costs.items() if cost.name is None):
            given, name = problem.constraints[k].name, problem.constraint_names[k]
            for near in get_close_matches(name.casefold(), left, 1, 0.75 if given else 0.0):
                raise CpomdpError(
                    f"no constraint uses the simulator's penalty {left[near]!r}; give {name!r} "
                    "that name, or a clearly different one to count its own costs"
                )

    def most_from(self, column: int, step: int) -> float:
        """The most that a run can add to a usage from `step` on."""
        cost, discount, left = self.costs.get(column), self.discount, self.horizon - step
        if cost is None or cost.budget is not None:
            return 1.0
        weight = left if discount == 1 else discount**step * (1 - discount**left) / (1 - discount)
        return cost.most * weight if cost.most and weight else 0.0


def meters_of(problem: Problem | Team, given: Any) -> list[Meters]:
    """For each member."""
    members = members_of(problem)
    is_listed = isinstance(problem, Team) and isinstance(given, list | tuple)
    if is_listed and len(given) != len(members):
        raise CpomdpError(f"give one simulator for all {len(members)} members, or one for each")
    found = [*map(Meters, members, given if is_listed else [given] * len(members))]
    for simulator in dict.fromkeys(own.simulator for own in found):
        check_independent(simulator)
    return found


def _shared_by(costs: list[Cost]) -> Cost:
    """The one of all scenarios."""
    first = costs[0]
    if any(c.name != first.name or not np.array_equal(c.by_action, first.by_action) for c in costs):
        raise CpomdpError(
            "its costs differ between the scenarios; give the simulator a penalty with the "
            "constraint's name"
        )
    return first


def _risk(problem: Problem, k: int, monitor: Any, simulator: Simulator) -> Risk:
    given, risks = vars(problem.constraints[k]), risks_of(simulator)
    if given["already_failed"] is not None:
        raise CpomdpError("already_failed is about the model's states; leave it out")
    if monitor.has_hazard and simulator.hazard is None:
        raise CpomdpError("it has a hazard, so give the simulator a hazard= too")
    if risks and None not in risks:
        if (name := problem.constraint_names[k]) not in risks:
            raise CpomdpError(f"is_risky has no such name; name the constraint one of {[*risks]}")
        return Risk(name, monitor.steps, given["hazard"] is not None and bool(simulator.hazard))
    if not risks and (monitor.risky.any() or simulator.hazard is None):
        raise CpomdpError("give the simulator an is_risky=")
    meant = tables_of(problem.model).risky
    if not meant.any():
        meant = next(own.risky for own in monitors_of(problem) if isinstance(own, RiskMonitor))
    if risks and (monitor.risky != meant).any():
        raise CpomdpError(
            "its risky states differ from the model's or from another constraint's; say which "
            "function is whose, as is_risky={constraint's name: function}"
        )
    return Risk(None, monitor.steps, simulator.hazard is not None)


def _cost(problem: Problem, k: int, monitor: Any, simulator: Simulator) -> Cost:
    if not isinstance(monitor, PenaltyMonitor | BudgetMonitor):
        raise CpomdpError("it is no ChanceConstraint, PenaltyConstraint or RunBudget")
    model, known = problem.model, simulator.penalties or {}
    table, budget = (
        monitor.given[:2] if isinstance(monitor, BudgetMonitor) else (monitor.table, None)
    )

    def is_same(name: str) -> bool:
        own = cost_table(name, model.penalties[name], model, problem.horizon)
        steps = range(max(len(own), len(table)))
        return all(np.array_equal(at_step(own, t), at_step(table, t)) for t in steps)

    names = [name for name in known if name == problem.constraint_names[k]]
    names = names or [name for name in model.penalties if name in known and is_same(name)]
    if len(names) == 1:
        return Cost(names[0], None, (simulator.max_penalties or {}).get(names[0], math.inf), budget)
    by_action = []
    for t in range(len(table)):
        costs = at_step(table, t)[~tables_of(model).terminal]
        by_action.append(costs.max(axis=0, initial=0.0))
        if names or (costs != by_action[-1]).any():
            raise CpomdpError(
                f"give the constraint the name of one of the simulator's penalties, {[*known]}"
            )
    return Cost(None, np.array(by_action), float(np.max(by_action)), budget)

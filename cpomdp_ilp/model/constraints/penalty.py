"""The penalty constraint: a bound on an expected, discounted cost."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar

import numpy as np

from cpomdp_ilp._util import checks
from cpomdp_ilp._util.arrays import Ints
from cpomdp_ilp.inputs.tables import Table
from cpomdp_ilp.model.constraints.base import (
    EVERY_HISTORY,
    OVERALL,
    Constraint,
    checked_scope,
    constraint,
    owned_costs,
)
from cpomdp_ilp.model.constraints.monitor import Monitor, at_step
from cpomdp_ilp.model.costs import cost_table
from cpomdp_ilp.model.pomdp import POMDP


@constraint
class PenaltyConstraint(Constraint):
    """The expected discounted penalty is at most `bound` (C').

    Args:
        penalty: Non-negative numbers: `[s, a]`, `[t, s, a]`, `[a]` or `[s]`. What a mapping leaves
            out is free. A vector that could be both is `[a]`, and a column `[s, 1]` is by state. Or
            a function of `(state)`, `(action)` or `(state, action)`, which may also take a `step`.
            Of one that takes the next state, and then the observation, the expectation is taken.
        bound: The budget, at least 0.
        name: A label for summaries.
        scope: "overall", or "every_history": the bound holds along each history, for the sum of the
            discounted penalties that each step's belief expects.

    Raises:
        CpomdpError: If a penalty or the budget is negative.
    """

    _KIND: ClassVar[str] = "penalty"
    _TABLE: ClassVar[str] = "penalty"
    penalty: Any
    bound: float
    _: KW_ONLY
    name: str | None = None
    scope: str = OVERALL

    def __post_init__(self) -> None:
        own = vars(self)
        super().__post_init__()
        own["bound"] = checks.number("a penalty bound", self.bound, 0)
        own["penalty"] = owned_costs("penalty", "penalties", self.penalty)
        own["scope"] = checked_scope(self.scope)

    def _monitor(self, model: POMDP, horizon: int) -> "PenaltyMonitor":
        table = cost_table("penalty", self.penalty, model, horizon)
        return PenaltyMonitor(table=table, every_history=self.scope == EVERY_HISTORY)

    def _remainder(
        self, monitor: "PenaltyMonitor", bound: float, steps: range, counted: int, failed: Table
    ) -> Constraint:
        table = np.array([at_step(monitor.table, step) for step in steps])
        return PenaltyConstraint(table * (np.arange(len(steps)) < counted)[:, None, None], bound)

    def _on_phases(self, monitor: "PenaltyMonitor", model: POMDP) -> Constraint:
        table = np.vstack([at_step(monitor.table, t) for t in range(model._period)])
        return replace(self, penalty=table)


@dataclass(frozen=True, eq=False, kw_only=True)
class PenaltyMonitor(Monitor):
    """Each action is charged."""

    table: Table  # [t, s, a], with one t where it does not vary, or with no horizon, each phase
    is_probability = False

    @property
    def action_table(self) -> Any:
        return self.table

    def usage(self, t: int, states: Ints, actions: Any) -> Table:
        return at_step(self.table, t)[states, actions]

    def most_usage(self, horizon: int, discount: float) -> float:
        if horizon == math.inf:
            most = float(self.table.max())
            return most / (1 - discount) if discount < 1 else math.inf if most else 0.0
        steps = np.broadcast_to(self.table.max(axis=(1, 2)), horizon)
        return float(steps @ discount ** np.arange(horizon))

    def digest_parts(self) -> list[Any]:
        return [self.table]

    def identity_parts(self, states: Ints, actions: Ints, entries: Ints) -> list[Any]:
        return [self.table[:, states][..., actions]]

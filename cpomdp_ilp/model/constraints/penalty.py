"""The penalty constraint: a bound on an expected, discounted cost."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar

import numpy as np

from cpomdp_ilp._util import checks
from cpomdp_ilp._util.arrays import Ints
from cpomdp_ilp.inputs.by_step import ByStep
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
        if self.scope == EVERY_HISTORY or len(table) == 1:
            table = np.asarray(table)
        return PenaltyMonitor(table=table, every_history=self.scope == EVERY_HISTORY)

    def _remainder(
        self, monitor: "PenaltyMonitor", bound: float, steps: range, counted: int, failed: Table
    ) -> Constraint:
        if isinstance(monitor.table, ByStep):  # It does not recede, so all steps count.
            return PenaltyConstraint(monitor.table.rolled(steps.start), bound)
        table = np.array([at_step(monitor.table, step) for step in steps])
        return PenaltyConstraint(table * (np.arange(len(steps)) < counted)[:, None, None], bound)

    def _on_blocks(self, monitors: dict[int, "PenaltyMonitor"], blocks: Any) -> Constraint:
        return replace(self, penalty=blocks.costs({m: own.table for m, own in monitors.items()}))

    def _on_phases(self, monitor: "PenaltyMonitor", model: POMDP) -> Constraint:
        table = np.vstack([at_step(monitor.table, t) for t in range(model._period)])
        return replace(self, penalty=table)


@dataclass(frozen=True, eq=False, kw_only=True)
class PenaltyMonitor(Monitor):
    """Each action is charged."""

    table: Any  # [t, s, a], as `cost_table` gives it
    is_probability = False

    @property
    def action_table(self) -> Any:
        return self.table

    def usage(self, t: int, states: Ints, actions: Any) -> Table:
        return at_step(self.table, t)[states, actions]

    def most_usage(self, horizon: int, discount: float) -> float:
        tables, order = self._distinct
        steps = tables.max(axis=(1, 2))[order]
        if horizon == math.inf:
            most = float(steps.max())
            return most / (1 - discount) if discount < 1 else math.inf if most else 0.0
        return float(np.broadcast_to(steps, horizon) @ discount ** np.arange(horizon))

    def is_stationary(self, horizon: int) -> bool:
        return not isinstance(self.table, ByStep) and super().is_stationary(horizon)

    def digest_parts(self) -> list[Any]:
        return [*self._distinct] if isinstance(self.table, ByStep) else [self.table]

    def identity_parts(self, states: Ints, actions: Ints, entries: Ints) -> list[Any]:
        tables, *order = self.digest_parts()
        return [tables[:, states][..., actions], *order]

    @property
    def _distinct(self) -> tuple[Table, Any]:
        """The tables, and which of them each t has."""
        if isinstance(self.table, ByStep):
            return np.array(self.table.items), self.table.order
        return self.table, slice(None)

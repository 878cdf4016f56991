"""The chance constraint: a bound on the probability of ever failing."""

import dataclasses
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from functools import reduce
from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse

from cpomdp_ilp._util import checks
from cpomdp_ilp._util.arrays import Bools, Ints
from cpomdp_ilp.errors import CpomdpError
from cpomdp_ilp.inputs.by_step import ByStep
from cpomdp_ilp.inputs.labelled import owned
from cpomdp_ilp.inputs.matrices import per_action
from cpomdp_ilp.inputs.selection import owned_selector
from cpomdp_ilp.inputs.tables import Table, shaped
from cpomdp_ilp.model.constraints.base import (
    EVERY_HISTORY,
    OVERALL,
    Constraint,
    checked_scope,
    constraint,
)
from cpomdp_ilp.model.constraints.monitor import Monitor
from cpomdp_ilp.model.hazards import by_table, owned_hazard, weighted
from cpomdp_ilp.model.pomdp import POMDP

_BY_TABLE: Any = object()  # In place of a hazard: any use of it raises.


@constraint
class ChanceConstraint(Constraint):
    """The probability of meeting a risky state or a hazard at least once is at most `bound` (Δ).

    Args:
        risky: Names, indices, patterns such as `"crash-*"`, `"variable=value"`, a mask, or a
            predicate on states.
        bound: The risk bound, from 0 to 1.
        name: A label for summaries.
        steps: Count only the start and the states reached by this many actions.
        already_failed: For a run under way, the probability `[s]` that it has failed, given s.
        hazard: The probability that a step fails, unseen and whatever else happens: `[s, a]`, `[s,
            a, s']`, `[a]`, or a sparse matrix `[s, s']` for each action.
        scope: "overall", or "every_history": wherever the plan acts, the bound also holds for
            P(fail later | history, not failed yet).

    Raises:
        CpomdpError: If an argument is of the wrong kind or out of range.

    Example:
        >>> ci.ChanceConstraint(["crashed", "stuck-*"], 0.01).bound
        0.01
    """

    _KIND: ClassVar[str] = "risk"
    _TABLE: ClassVar[str] = "hazard"
    risky: Any
    bound: float
    _: KW_ONLY
    name: str | None = None
    steps: int | None = None
    already_failed: Any = None
    hazard: Any = None
    scope: str = OVERALL

    def __post_init__(self) -> None:
        own = vars(self)
        super().__post_init__()
        own["bound"] = checks.number("a risk bound", self.bound, 0, 1)
        own["risky"] = owned_selector(self.risky)
        if self.steps is not None:
            own["steps"] = checks.whole("steps", self.steps, 0)
        if self.already_failed is not None:
            own["already_failed"] = owned("already_failed", self.already_failed)
        if self.hazard is not None:
            own["hazard"] = owned_hazard(self.hazard)
        own["scope"] = checked_scope(self.scope)

    def _monitor(self, model: POMDP, horizon: int) -> "RiskMonitor":
        risky, failed = model._select(self.risky), np.zeros(model.num_states)
        if self.already_failed is not None:
            failed = shaped("already_failed", self.already_failed, {"[s]": (model._states,)})
            if failed.min() < 0 or failed.max() > 1:
                raise CpomdpError("already_failed must hold probabilities from 0 to 1")
        is_empty = not (risky.any() or failed.any()) and self.hazard is None
        first = RiskMonitor(
            transitions=None,
            risky=risky,
            failed=np.where(risky, 1.0, failed),
            hazard=None,
            steps=horizon if self.steps is None else self.steps,
            every_history=self.scope == EVERY_HISTORY,
            note="has no risky state and no hazard, so no plan can break it" * is_empty,
        )
        each = tuple(
            dataclasses.replace(first, transitions=own._transitions, hazard=hazard)
            for own, hazard in zip(
                model._models, by_table(self.hazard, model, horizon), strict=True
            )
        )
        if len(each) == 1:
            return each[0]
        tables = dataclasses.replace(vars(model)["steps"], items=each)
        return SteppedRiskMonitor(**vars(first) | {"hazard": _BY_TABLE}, tables=tables)

    def _portable(self, model: POMDP, monitor: "RiskMonitor") -> Self:
        """A predicate on states may not pickle, so the states that it chose go in its place."""
        if not callable(self.risky):
            return self
        return dataclasses.replace(self, risky=model._as_data(monitor.risky))

    def _remainder(
        self, monitor: "RiskMonitor", bound: float, steps: range, counted: int, failed: Table
    ) -> Constraint:
        left = counted if self.steps is None else max(min(self.steps - steps.start, counted), 0)
        hazard = self.hazard.rolled(steps.start) if isinstance(self.hazard, ByStep) else self.hazard
        return ChanceConstraint(
            monitor.risky, min(bound, 1.0), steps=left, already_failed=failed, hazard=hazard
        )

    def _on_blocks(self, monitors: dict[int, "RiskMonitor"], blocks: Any) -> Constraint:
        risky = blocks.joined({m: own.risky for m, own in monitors.items()})
        failed = blocks.joined({m: own.failed for m, own in monitors.items()})
        hazard = blocks.hazard(monitors) if any(m.has_hazard for m in monitors.values()) else None
        return dataclasses.replace(self, risky=risky, already_failed=failed, hazard=hazard)

    def _on_phases(self, monitor: "RiskMonitor", model: POMDP) -> Constraint:
        P, S, hazard = model._period, model.num_states, None
        if monitor.has_hazard:
            each = [monitor.for_table(k) for k in model._table_at(np.arange(P))]
            blocks = [per_action(own.hazard_matrix(), S) for own in each]
            later = np.roll(np.arange(P * S), S)
            hazard = [sparse.block_diag(own, "csr")[:, later] for own in zip(*blocks, strict=True)]
        failed = None if self.already_failed is None else np.tile(monitor.failed, P)
        risky = np.tile(monitor.risky, P)
        return dataclasses.replace(self, risky=risky, already_failed=failed, hazard=hazard)


@dataclass(frozen=True, eq=False, kw_only=True)
class RiskMonitor(Monitor):
    """A run fails in a risky state, or by a hazard."""

    transitions: Any  # the model's matrix
    risky: Bools
    failed: Table  # P(failed at or before the start | s)
    hazard: Table | None  # for each entry of `transitions`
    fails_on_transitions = True

    @property
    def has_hazard(self) -> bool:
        return self.hazard is not None

    @property
    def action_table(self) -> Any:
        if self.hazard is None:
            return super().action_table
        return self._by_state(weighted(self.transitions, self.hazard).sum(axis=1))[None]

    def for_table(self, k: int) -> "RiskMonitor":
        return self

    def hazard_matrix(self) -> Any:
        """The hazard, in the shape of the transition matrix."""
        matrix = self.transitions.copy()
        matrix.data[:] = 0.0 if self.hazard is None else self.hazard
        return matrix

    def start(self, states: Ints) -> Table:
        return self.failed[states]

    def failure(self, t: int, entries: Any) -> Table:
        hazard = 0.0 if self.hazard is None else self.hazard[entries]
        chance = np.where(self.risky[self.transitions.indices[entries]], 1.0, hazard)
        return chance if t < self.steps else 0 * chance

    def failure_rates(self) -> Table:
        if self.hazard is None:
            return self._by_state(self.transitions @ self.risky.astype(float))
        return self._by_state(weighted(self.transitions, self.failure(-1, slice(None))).sum(axis=1))

    def digest_parts(self) -> list[Any]:
        return [self.risky, self.failed, self.steps, *[self.hazard] * self.has_hazard]

    def identity_parts(self, states: Ints, actions: Ints, entries: Ints) -> list[Any]:
        hazard = [] if self.hazard is None else [self.hazard[entries]]
        return [self.risky[states], self.failed[states], [self.steps], *hazard]

    def _by_state(self, by_row: Table) -> Table:
        return by_row.reshape(-1, len(self.risky)).T


@dataclass(frozen=True, eq=False, kw_only=True)
class SteppedRiskMonitor(RiskMonitor):
    """On a model by step. Only `for_table` has `transitions`, `hazard` and `failure_rates`."""

    tables: ByStep

    @property
    def has_hazard(self) -> bool:
        return any(own.has_hazard for own in self.tables.items)

    @property
    def action_table(self) -> Any:
        """The highest of any step."""
        return reduce(np.maximum, (own.action_table for own in self.tables.items))

    def for_table(self, k: int) -> RiskMonitor:
        monitor: RiskMonitor = self.tables.items[k]
        return monitor

    def failure(self, t: int, entries: Any) -> Table:
        return self.for_table(self.tables.index(t)).failure(t, entries)

    def is_stationary(self, horizon: int) -> bool:
        return False


def risks_among(monitors: Iterable[Monitor]) -> list[RiskMonitor]:
    return [monitor for monitor in monitors if isinstance(monitor, RiskMonitor)]

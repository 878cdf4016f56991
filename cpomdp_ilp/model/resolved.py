"""Constraints as checked against a model, and spelt out as arrays."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpomdp_ilp._util.arrays import Bools
from cpomdp_ilp.errors import CpomdpError, CpomdpWarning, TooLargeError
from cpomdp_ilp.inputs.tables import Table, shaped
from cpomdp_ilp.model.constraints import (
    BY_STATE,
    EVERY_HISTORY,
    ChanceConstraint,
    Constraint,
    PenaltyConstraint,
    RunBudget,
)
from cpomdp_ilp.model.costs import cost_table
from cpomdp_ilp.model.coverage import is_reward_averaged
from cpomdp_ilp.model.hazards import by_transition
from cpomdp_ilp.model.pomdp import POMDP
from cpomdp_ilp.model.whole_units import in_multiples, in_whole_units

#: The most totals of a run budget that are told apart.
MAX_TOTALS = 20_000


class Risk(NamedTuple):
    """A chance constraint on a model's states and transitions."""

    risky: Bools
    failed: Table  # P(failed at or before the start | s)
    steps: int
    hazard: Table | None = None  # for each entry of the transition matrix
    every_history: bool = False

    def on_landing(self, moves: Any) -> Table:
        """For each entry of the transition matrix, the chance that a safe run fails by it."""
        return np.where(self.risky[moves.indices], 1.0, 0.0 if self.hazard is None else self.hazard)


class Penalty(NamedTuple):
    """A penalty constraint on a model's states and actions."""

    table: Table  # [t, s, a], with one t where it does not vary
    every_history: bool = False


class Spending(NamedTuple):
    """A run budget in whole units. A run fails once its total is over `limit`."""

    cost: NDArray[np.int64]  # [t, s, a], with one t where it does not vary
    limit: int
    rounded_down: NDArray[np.int64] | None = None  # where a resolution has rounded `cost` up

    @property
    def every_history(self) -> bool:
        return False


Resolved = Risk | Penalty | Spending


def resolve(constraint: Constraint, model: POMDP, horizon: int) -> Resolved:
    """Check `constraint` against `model`, and spell it out as arrays."""
    if isinstance(constraint, ChanceConstraint):
        return _risk(constraint, model, horizon)
    if isinstance(constraint, PenaltyConstraint):
        table = cost_table("penalty", constraint.penalty, model, horizon)
        return Penalty(table, constraint.scope == EVERY_HISTORY)
    if isinstance(constraint, RunBudget):
        table = cost_table("cost", constraint.cost, model, horizon)
        if table.any() and (table == abs(model.reward)).all() and is_reward_averaged(model):
            message = f"the cost is the model's reward, an average that a run may pass; {BY_STATE}"
            warnings.warn(message, CpomdpWarning, stacklevel=2)
        return _spending(constraint, table, horizon)
    raise CpomdpError(
        "a constraint must be a ChanceConstraint, a PenaltyConstraint or a RunBudget, "
        f"not {constraint!r}"
    )


def check_totals(count: int) -> None:
    if count > MAX_TOTALS:
        raise TooLargeError(
            f"a run budget's costs add up to over {MAX_TOTALS:,} different totals; give it a "
            "resolution= (--resolution), say a hundredth of the budget, and costs round up to it"
        )


def _risk(given: ChanceConstraint, model: POMDP, horizon: int) -> Risk:
    risky, failed = model._select(given.risky), np.zeros(model.num_states)
    if given.already_failed is not None:
        failed = shaped("already_failed", given.already_failed, {"[s]": (model._states,)})
        if failed.min() < 0 or failed.max() > 1:
            raise CpomdpError("already_failed must hold probabilities from 0 to 1")
    return Risk(
        risky,
        np.where(risky, 1.0, failed),
        horizon if given.steps is None else given.steps,
        None if given.hazard is None else by_transition(given.hazard, model),
        given.scope == EVERY_HISTORY,
    )


def _spending(given: RunBudget, table: Table, horizon: int) -> Spending:
    if given.resolution is None:
        cost, limit = in_whole_units(table, given.budget, horizon)
        below = cost
    else:
        cost, below, limit = in_multiples(table, given.budget, given.resolution)
    if sum(np.broadcast_to(cost.max(axis=(1, 2)), horizon).tolist()) <= limit:
        return Spending(0 * cost[:1], limit)
    rounded_down = None if (below == cost).all() else below
    return Spending(cost[:1] if (cost == cost[0]).all() else cost, limit, rounded_down)

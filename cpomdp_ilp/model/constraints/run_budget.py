"""The run budget: a bound on the probability that a run's own total cost is too high."""

import dataclasses
import math
import warnings
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np

from cpomdp_ilp._util import checks
from cpomdp_ilp._util.arrays import Ints
from cpomdp_ilp.errors import CpomdpError, CpomdpWarning, TooLargeError
from cpomdp_ilp.inputs.tables import Table, check_not_averaged
from cpomdp_ilp.model.constraints.base import BY_STATE, Constraint, constraint, owned_costs
from cpomdp_ilp.model.constraints.monitor import FAILED, Monitor, at_step
from cpomdp_ilp.model.constraints.whole_units import (
    Counts,
    as_in_checkpoints,
    in_multiples,
    in_whole_units,
)
from cpomdp_ilp.model.cost_functions import is_averaged
from cpomdp_ilp.model.costs import cost_table
from cpomdp_ilp.model.coverage import is_reward_averaged
from cpomdp_ilp.model.pomdp import POMDP

#: The most totals of a run budget that are told apart.
MAX_TOTALS = 20_000


@constraint
class RunBudget(Constraint):
    """The probability that a run's own total cost exceeds `budget` is at most `bound`.

    The total is not discounted. With durations as costs, this is a deadline.

    Args:
        cost: Non-negative numbers, in the forms of a penalty, but for a function of the next state.
        budget: What one run may spend.
        bound: The chance of spending more. With 0, no run overspends.
        resolution: Round each cost up to a multiple of this. Costs that add up to over 20,000
            different totals need one.
        name: A label for summaries.

    Raises:
        CpomdpError: If a cost is negative, or is an average over what may follow.
    """

    _KIND: ClassVar[str] = "overrun"
    _TABLE: ClassVar[str] = "cost"
    cost: Any
    budget: float
    bound: float = 0.0
    _: KW_ONLY
    resolution: float | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        own = vars(self)
        super().__post_init__()
        own["budget"] = checks.number("a run's budget", self.budget, 0)
        own["bound"] = checks.number("a run budget's bound, a probability,", self.bound, 0, 1)
        for table in self.cost if isinstance(self.cost, list | tuple) else [self.cost]:
            check_not_averaged("cost", table, BY_STATE)
        if is_averaged("cost", self.cost):
            raise CpomdpError(
                "the cost takes the next state, and its average would not keep the budget; "
                f"{BY_STATE}. If the time step was meant, name that parameter step"
            )
        own["cost"] = owned_costs("cost", "costs", self.cost)
        if self.resolution is not None:
            own["resolution"] = checks.number("resolution", self.resolution, 1e-300)

    def _monitor(self, model: POMDP, horizon: int) -> "BudgetMonitor":
        if horizon == math.inf:
            raise CpomdpError(
                "a RunBudget needs a finite horizon; give one, or bound the expected cost with a "
                "PenaltyConstraint"
            )
        table = np.asarray(cost_table("cost", self.cost, model, horizon))
        steps = range(horizon if len(model._models) > 1 else len(table))
        is_reward = all((at_step(table, t) == abs(model._at(t).reward)).all() for t in steps)
        if table.any() and is_reward and is_reward_averaged(model):
            message = f"the cost is the model's reward, an average that a run may pass; {BY_STATE}"
            warnings.warn(message, CpomdpWarning, stacklevel=2)
        return BudgetMonitor.of(table, self.budget, self.resolution, horizon)

    def _on_blocks(self, monitors: dict[int, "BudgetMonitor"], blocks: Any) -> Constraint:
        cost = blocks.costs({m: own.given[0] for m, own in monitors.items()})
        return dataclasses.replace(self, cost=cost)


@dataclass(frozen=True, eq=False, kw_only=True)
class BudgetMonitor(Monitor):
    """Its memory is the total so far, in whole units. A run fails once that is over `limit`."""

    cost: Counts  # [t, s, a], with one t where it does not vary
    limit: int
    rounded_down: Counts | None  # where a resolution has rounded `cost` up
    given: tuple[Table, float, float | None, int]  # the costs, budget, resolution and horizon

    @classmethod
    def of(
        cls, table: Table, budget: float, resolution: float | None, horizon: int
    ) -> "BudgetMonitor":
        """From the costs `[t, s, a]`, as `cost_table` gives them."""
        if resolution is None:
            cost, limit = in_whole_units(table, budget, horizon)
            below, note = cost, ""
        else:
            cost, below, limit = in_multiples(table, budget, resolution)
            note = f"counts each cost as rounded up to a multiple of {resolution:g}"
        cost, below = (_simplest(own, limit, horizon) for own in (cost, below))
        return cls(
            cost=cost,
            limit=limit,
            rounded_down=None if np.array_equal(cost, below) else below,
            given=(table, budget, resolution, horizon),
            qualifier=f", for the chance of spending over {budget:.8g}",
            note=note,
        )

    @property
    def has_memory(self) -> bool:
        return bool(self.cost.any())

    @property
    def action_table(self) -> Any:
        return self.cost

    def step(self, t: Any, memory: Ints, states: Any, actions: Any) -> Ints:
        total = memory + self.cost[np.minimum(t, len(self.cost) - 1), states, actions]
        return np.where(total > self.limit, FAILED, total)

    def rounded(self, up: bool) -> Monitor:
        if self.rounded_down is None:
            return self
        cost = self.cost if up else self.rounded_down
        given = cost.astype(np.float64), float(self.limit), 1.0, self.given[3]
        return dataclasses.replace(self, cost=cost, rounded_down=None, given=given)

    def digest_parts(self) -> list[Any]:
        below = [] if self.rounded_down is None else [self.rounded_down]
        return [*as_in_checkpoints(*self.given), *below]

    def identity_parts(self, states: Ints, actions: Ints, entries: Ints) -> list[Any]:
        cost, limit, *below = self.digest_parts()
        cost, *below = (table[:, states][..., actions] for table in (cost, *below))
        return [*np.divmod(cost, 2**24), divmod(limit, 2**24), *below]


def check_totals(count: int) -> None:
    if count > MAX_TOTALS:
        raise TooLargeError(
            f"a run budget's costs add up to over {MAX_TOTALS:,} different totals; give it a "
            "resolution= (--resolution), say a hundredth of the budget, and costs round up to it"
        )


def _simplest(cost: Counts, limit: int, horizon: int) -> Counts:
    """All 0 if no run can pass the limit, and with one step if they do not vary."""
    if sum(np.broadcast_to(cost.max(axis=(1, 2)), horizon).tolist()) <= limit:
        return 0 * cost[:1]
    return cost[:1] if (cost == cost[0]).all() else cost

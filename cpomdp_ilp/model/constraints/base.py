"""What every kind of constraint has in common."""

import dataclasses
from collections.abc import Hashable
from typing import Any, ClassVar, Self, TypeVar, dataclass_transform

import numpy as np

from cpomdp_ilp._util.frozen import ReadOnlyError, Refreezing
from cpomdp_ilp.errors import CpomdpError, unknown
from cpomdp_ilp.inputs.by_scenario import ByScenario, in_scenario
from cpomdp_ilp.inputs.by_step import ByStep
from cpomdp_ilp.inputs.callbacks import cost_arguments
from cpomdp_ilp.inputs.labelled import entries, owned
from cpomdp_ilp.inputs.tables import Table, finite
from cpomdp_ilp.model.constraints.monitor import Monitor
from cpomdp_ilp.model.cost_functions import is_function, tabulated
from cpomdp_ilp.model.pomdp import POMDP

#: A plan fits when each usage is at most bound × (1 + FIT_TOLERANCE). It is relative to the bound,
#: and applied once to a whole plan's usage, so neither the horizon nor a large entry widens it.
FIT_TOLERANCE = 1e-9
OVERALL, EVERY_HISTORY = "overall", "every_history"
BY_STATE = "keep the outcome in the state, and charge for it at the next step"


class Constraint(Refreezing):
    """What a user states. For a model and a horizon it gives a `Monitor`, which the rest uses.

    Attributes:
        _KIND: What its usage is called, if the constraint has no name.
        _TABLE: The field that holds a table, if any does.
    """

    _KIND: ClassVar[str]
    _TABLE: ClassVar[str] = ""
    __dataclass_fields__: ClassVar[dict[str, Any]]
    bound: float
    name: str | None

    def __post_init__(self) -> None:
        if not isinstance(self.name, Hashable):
            raise CpomdpError(f"a constraint's name must be text, not a {type(self.name).__name__}")

    def _monitor(self, model: POMDP, horizon: int) -> Monitor:
        """Check it against `model`, and spell it out as arrays."""
        raise NotImplementedError

    def _tabulated(self, model: POMDP, horizon: int) -> Self:
        """A function is called now, and not again for this model: what it reads may change."""
        if not is_function(given := vars(self).get(self._TABLE)):
            return self
        table: Any = tabulated(self._TABLE, given, model, horizon)
        return self if table is given else dataclasses.replace(self, **{self._TABLE: table})

    def _portable(self, model: POMDP, monitor: Any) -> Self:
        """The same constraint, in a form that pickles."""
        return self

    def _remainder(
        self, monitor: Any, bound: float, steps: range, counted: int, failed: Table
    ) -> "Constraint":
        """For a `Controller`: the constraint on later `steps`, of which the first `counted` count.

        `failed` is the probability, in each state, that the run has failed it by then.
        """
        raise CpomdpError(f"a Controller cannot take a {type(self).__name__}; use a Runner")

    def _in_scenario(self, m: int, count: int) -> Self:
        """With scenario `m`'s own tables, where they differ between scenarios."""
        own = {
            k: in_scenario(v, m, count) for k, v in vars(self).items() if isinstance(v, ByScenario)
        }
        return dataclasses.replace(self, **own) if own else self

    def _on_blocks(self, monitors: dict[int, Any], blocks: Any) -> "Constraint":
        """On the block-diagonal model of scenarios, from the monitors of those where it counts."""
        raise CpomdpError(f"a {type(self).__name__} cannot take a model with scenarios")

    def _on_phases(self, monitor: Any, model: POMDP) -> "Constraint":
        """With no horizon: the constraint on `on_phases(model)`."""
        raise CpomdpError(f"a {type(self).__name__} needs a finite horizon")


Kind = TypeVar("Kind", bound=type[Constraint])


@dataclass_transform(frozen_default=True, eq_default=False)
def constraint(kind: Kind) -> Kind:
    """Make a kind of constraint a frozen dataclass."""
    made: Any = dataclasses.dataclass(frozen=True, eq=False)(kind)
    made.__setattr__ = made.__delattr__ = _refuse_change
    return kind


def owned_costs(name: str, plural: str, given: Any) -> Any:
    if isinstance(given, ByStep | ByScenario):
        return given
    if callable(given):
        cost_arguments(name, given)
        return given
    table = owned(name, given)
    values = entries(table)
    finite(name, np.where(values == np.inf, 0.0, values))  # The model may excuse an inf.
    if (values < 0).any():
        raise CpomdpError(
            f"a {name} is negative ({values.min():g}); {plural} must be at least 0, "
            "so put gains in the reward"
        )
    return table


def checked_scope(scope: object) -> str:
    if not isinstance(scope, str) or scope not in (OVERALL, EVERY_HISTORY):
        raise CpomdpError(unknown("scope", scope, (OVERALL, EVERY_HISTORY)))
    return str(scope)


def _refuse_change(constraint: object, name: str, *_: object) -> None:
    raise ReadOnlyError(
        f"a constraint's {name} cannot be changed; make a new one, or use problem.with_bounds(...)"
    )

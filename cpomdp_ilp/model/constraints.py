"""The kinds of constraint, as users state them."""

from collections.abc import Hashable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from cpomdp_ilp._util import checks
from cpomdp_ilp._util.frozen import ReadOnlyError, Refreezing
from cpomdp_ilp.errors import CpomdpError, unknown
from cpomdp_ilp.inputs.callbacks import cost_arguments
from cpomdp_ilp.inputs.labelled import entries, owned
from cpomdp_ilp.inputs.selection import owned_selector
from cpomdp_ilp.inputs.tables import check_not_averaged, finite
from cpomdp_ilp.model.cost_functions import is_averaged
from cpomdp_ilp.model.hazards import owned_hazard

#: A plan fits when each usage is at most bound × (1 + FIT_TOLERANCE). It is relative to the bound,
#: and applied once to a whole plan's usage, so neither the horizon nor a large entry widens it.
FIT_TOLERANCE = 1e-9
OVERALL, EVERY_HISTORY = "overall", "every_history"
BY_STATE = "keep the outcome in the state, and charge for it at the next step"


@dataclass(frozen=True, eq=False)
class ChanceConstraint(Refreezing):
    """The probability of meeting a risky state or a hazard at least once is at most `bound` (Δ).

    Args:
        risky: Names, indices, patterns such as `"crash-*"`, `"variable=value"`, a mask, or a
            predicate on states.
        name: A label for summaries.
        steps: Count only the start and the states reached by this many actions.
        already_failed: For a run under way, the probability `[s]` that it has failed, given s.
        hazard: The probability that a step fails, unseen and whatever else happens: `[s, a]`,
            `[s, a, s']`, `[a]`, or a sparse matrix `[s, s']` for each action.
        scope: "overall", or "every_history": wherever the plan acts, the bound also holds for
            P(fail later | history, not failed yet).
    """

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
        _check_name(self.name)
        own["bound"] = checks.number("a risk bound", self.bound, 0, 1)
        own["risky"] = owned_selector(self.risky)
        if self.steps is not None:
            own["steps"] = checks.whole("steps", self.steps, 0)
        if self.already_failed is not None:
            own["already_failed"] = owned("already_failed", self.already_failed)
        if self.hazard is not None:
            own["hazard"] = owned_hazard(self.hazard)
        own["scope"] = _checked_scope(self.scope)


@dataclass(frozen=True, eq=False)
class PenaltyConstraint(Refreezing):
    """The expected discounted penalty is at most `bound` (C').

    Args:
        penalty: Non-negative numbers: `[s, a]`, `[t, s, a]`, `[a]` or `[s]`. What a mapping leaves
            out is free. A vector that could be both is `[a]`, and a column `[s, 1]` is by state.
            Or a function of `(state)`, `(action)` or `(state, action)`, which may also take a
            `step`. Of one that takes the next state, and then the observation, the expectation
            is taken.
        name: A label for summaries.
        scope: "overall", or "every_history": the bound holds along each history, for the sum of
            the discounted penalties that each step's belief expects.
    """

    penalty: Any
    bound: float
    _: KW_ONLY
    name: str | None = None
    scope: str = OVERALL

    def __post_init__(self) -> None:
        own = vars(self)
        _check_name(self.name)
        own["bound"] = checks.number("a penalty bound", self.bound, 0)
        own["penalty"] = _owned_costs("penalty", "penalties", self.penalty)
        own["scope"] = _checked_scope(self.scope)


@dataclass(frozen=True, eq=False)
class RunBudget(Refreezing):
    """The probability that a run's own total cost exceeds `budget` is at most `bound`.

    The total is not discounted. With durations as costs, this is a deadline.

    Args:
        cost: Non-negative numbers, in the forms of a penalty, but for a function of the next state.
        bound: With 0, no run overspends.
        resolution: Round each cost up to a multiple of this. Costs that add up to over 20,000
            different totals need one.
        name: A label for summaries.
    """

    cost: Any
    budget: float
    bound: float = 0.0
    _: KW_ONLY
    resolution: float | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        own = vars(self)
        _check_name(self.name)
        own["budget"] = checks.number("a run's budget", self.budget, 0)
        own["bound"] = checks.number("a run budget's bound, a probability,", self.bound, 0, 1)
        for table in self.cost if isinstance(self.cost, list | tuple) else [self.cost]:
            check_not_averaged("cost", table, BY_STATE)
        if is_averaged("cost", self.cost):
            raise CpomdpError(
                "the cost takes the next state, and its average would not keep the budget; "
                f"{BY_STATE}. If the time step was meant, name that parameter step"
            )
        own["cost"] = _owned_costs("cost", "costs", self.cost)
        if self.resolution is not None:
            own["resolution"] = checks.number("resolution", self.resolution, 1e-300)


def _owned_costs(name: str, plural: str, given: Any) -> Any:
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


def _checked_scope(scope: object) -> str:
    if not isinstance(scope, str) or scope not in (OVERALL, EVERY_HISTORY):
        raise CpomdpError(unknown("scope", scope, (OVERALL, EVERY_HISTORY)))
    return str(scope)


def _check_name(name: object) -> None:
    if not isinstance(name, Hashable):
        raise CpomdpError(f"a constraint's name must be text, not a {type(name).__name__}")


def _refuse_change(constraint: object, name: str, *_: object) -> None:
    raise ReadOnlyError(
        f"a constraint's {name} cannot be changed; make a new one, or use problem.with_bounds(...)"
    )


Constraint = ChanceConstraint | PenaltyConstraint | RunBudget
#: What each kind's usage is called, if the constraint has no name.
KINDS = {ChanceConstraint: "risk", PenaltyConstraint: "penalty", RunBudget: "overrun"}
for _kind in KINDS:  # A frozen dataclass takes none in its body.
    _kind.__setattr__ = _kind.__delattr__ = _refuse_change  # type: ignore[method-assign, assignment]


def kind_of(constraint: Constraint) -> str:
    return next(word for kind, word in KINDS.items() if isinstance(constraint, kind))

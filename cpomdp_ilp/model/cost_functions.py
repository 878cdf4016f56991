"""Penalties and run costs that are given as functions, and the tables that they come to."""

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cpomdp_ilp._util.frozen import read_only
from cpomdp_ilp.errors import CpomdpError, CpomdpWarning
from cpomdp_ilp.inputs.by_step import ByStep
from cpomdp_ilp.inputs.callbacks import (
    Aliases,
    cost_arguments,
    cost_function,
    returned_number,
    starts_with_observation,
    warn_of_names,
)
from cpomdp_ilp.inputs.labelled import Frame
from cpomdp_ilp.inputs.split_states import original
from cpomdp_ilp.inputs.tables import LARGEST_NUMBER
from cpomdp_ilp.inputs.watched import Watched
from cpomdp_ilp.model.coverage import acting

#: Why a model's own penalty, which may serve as a run cost, takes no other argument.
ONLY_STATE_AND_ACTION = (
    "must take the state, the action or both alone, as a run budget could not keep a cost that "
    "was averaged over what follows; give this function to a PenaltyConstraint instead"
)


@dataclass(frozen=True, eq=False)
class Tabulated(Frame):
    """A function's values `[s, a]` or `[t, s, a]`, with their labels.

    Attributes:
        function: Kept for another model or horizon. It may not pickle, so a pickle leaves it out.
        asked: `[k, s, a]`, where it was called, as `_asked` gives it.
        averaged_over: If it takes the next state, the transition and observation matrices.
        steps: The values, in place of `values`, if it takes no step and those matrices change.
        order: On a model by step, the steps' order of tables.
    """

    function: Callable[..., Any] | None = None
    asked: Any = None
    averaged_over: tuple[Any, ...] = ()
    steps: ByStep | None = None
    order: tuple[Any, ...] = ()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"function": None}

    def __deepcopy__(self, _: object) -> "Tabulated":
        return self

    def covers(self, model: Any, horizon: int) -> bool:
        """Whether these are the function's values for `model` too."""
        pairs = zip(self.averaged_over, _matrices(model), strict=False)
        by_table = self.averaged_over or self.values.ndim == 3
        return (
            self.labels[-2:] == (original(model._states).labels, model.actions)
            and self.values.shape[:-2] in ((), (horizon,))
            and not (by_table and self.order != _order(model))
            and not (_asked(model, bool(by_table)) & ~self.asked).any()
            and all(old.shape == new.shape and not (old != new).nnz for old, new in pairs)
        )


def is_function(given: Any) -> bool:
    return callable(given) or isinstance(given, Tabulated)


def is_averaged(name: str, given: Any) -> bool:
    """Whether `given` is a function of what follows the action, or the table of one."""
    if isinstance(given, Tabulated):
        return bool(given.averaged_over)
    return callable(given) and "next_state" in cost_arguments(name, given)


def check_state_is_observed(
    name: str, function: Any, model: Any, aliases: Aliases | None = None
) -> None:
    """Refuse a function that calls the state an observation, unless the two are the same."""
    if not starts_with_observation(function, aliases):
        return
    outcomes = (
        later
        for own, asked in zip(model._models, _asked(model, True), strict=True)
        for s, a in np.argwhere(asked).tolist()
        for _, later in _outcomes(own, s, a, True)
        if not model._terminal[model._states.index(later["next_state"])]
    )
    is_split = any(own._by_transition for own in model._models)
    if is_split or any(own["next_state"] != own["observation"] for own in outcomes):
        raise CpomdpError(
            f"{name} asks for an observation in the place of the state; rename that parameter "
            "state, or for the observation after the action, take (state, action, observation)"
        )


def tabulated(name: str, given: Any, model: Any, horizon: int) -> Tabulated:
    """The table of a function, or of an earlier table's function if that table will not do."""
    if isinstance(given, Tabulated):
        if given.covers(model, horizon):
            return given
        if (given := given.function) is None:
            raise CpomdpError(
                f"{name} was a function, of which a pickle keeps only the values for the old "
                "model and horizon; give the function again"
            )
    function, arguments = cost_function(name, given)
    by_step, by_outcome = "step" in arguments, "next_state" in arguments
    if by_step and horizon == math.inf:
        raise CpomdpError(f"{name} takes the step, which needs a finite horizon")
    check_state_is_observed(name, given, model)
    warn_of_names(name, function, arguments)
    watched = Watched(name, function, "draw it in the transitions, and keep it in the state")
    states, actions = original(model._states).labels, model.actions

    def cost(**known: Any) -> float:
        taken = tuple(known[argument] for argument in arguments)
        number = watched(*taken)
        if type(number) in (int, float) and 0 <= number <= LARGEST_NUMBER:
            return float(number)
        return returned_number(
            f"{name}({repr(taken)[1:-1].rstrip(',')})", number, 0, LARGEST_NUMBER
        )

    # An axis on which the function does not depend has one entry, until the table is broadcast.
    asked = _asked(model, by_step or by_outcome)
    tables = model._table_at(np.arange(horizon)) if by_step else np.arange(len(asked))
    unused = tuple(at for at, word in enumerate(("state", "action"), 1) if word not in arguments)
    cells = asked.any(axis=unused, keepdims=True)[tables]
    table, each = np.zeros(cells.shape), [model._models[k] for k in tables]
    for t, s, a in np.argwhere(cells).tolist():
        now = {"step": t, "state": states[s], "action": actions[a]}
        outcomes = (
            _outcomes(each[t], s, a, "observation" in arguments) if by_outcome else [(1.0, {})]
        )
        table[t, s, a] = sum(chance * cost(**now, **later) for chance, later in outcomes)
    watched.check()
    table = read_only(np.where(asked[tables], table, 0.0))
    _warn_if_free(name, table, arguments, model)
    labels: tuple[Any, ...] = states, actions
    steps = None
    if len(table) > 1 and not by_step:
        steps = replace(model.steps, items=tuple(Frame(own, labels) for own in table))
    table, labels = (table, (range(horizon), *labels)) if by_step else (table[0], labels)
    averaged_over = _matrices(model) * by_outcome
    return Tabulated(table, labels, None, given, asked, averaged_over, steps, _order(model))


def _asked(model: Any, by_table: bool) -> Any:
    """`[k, s, a]`: where a cost can count, in each of the model's tables or else in any."""
    return np.array([*map(acting, model.steps.items if by_table and _order(model) else [model])])


def _matrices(model: Any) -> tuple[Any, ...]:
    return tuple(m for own in model._models for m in (own._transitions, own._observation_probs))


def _order(model: Any) -> tuple[Any, ...]:
    return (model.repeat, *model.steps.order.tolist()) if len(model._models) > 1 else ()


def _outcomes(model: Any, s: int, a: int, observed: bool) -> Iterator[tuple[float, dict[str, Any]]]:
    def entries(matrix: Any, state: int) -> Iterator[tuple[int, float]]:
        row = a * model.num_states + state
        span = slice(matrix.indptr[row], matrix.indptr[row + 1])
        return zip(matrix.indices[span].tolist(), matrix.data[span].tolist(), strict=True)

    for landed, chance in entries(model._transitions, s):
        state = model.states[landed]
        state = state if landed < len(original(model._states)) else state.state
        for seen, p in entries(model._observation_probs, landed) if observed else [(0, 1.0)]:
            yield chance * p, {"next_state": state, "observation": model.observations[seen]}


def _warn_if_free(name: str, table: Any, arguments: list[str], model: Any) -> None:
    """A test such as `x == "dig"` is false for what it was not written for, and raises nothing."""
    if arguments == ["state"] and not table.any():
        warnings.warn(
            f"{name} is given the state, and is 0 in every state that is not terminal; if it "
            "takes the action, name its parameter action",
            CpomdpWarning,
            stacklevel=2,
        )
    for action, parts in model._coverage.parts.items():
        is_free = (table[..., action] == 0) & model._acts[:, action]
        if (is_free & table[..., parts].any(axis=-1)).any():
            warnings.warn(
                f"{name} is 0 for the action {model.actions[action]!r}, but not for one that it "
                "is made of; charge for both, or give a mapping from actions",
                CpomdpWarning,
                stacklevel=2,
            )
            return

"""Penalties and run costs that are given as functions, and the tables that they come to."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from cpomdp_ilp._util.frozen import read_only
from cpomdp_ilp.errors import CpomdpError, CpomdpWarning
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
        asked: `[s, a]`, where it was called.
        averaged_over: If it takes the next state, the transition and observation matrices.
    """

    function: Callable[..., Any] | None = None
    asked: Any = None
    averaged_over: tuple[Any, ...] = ()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"function": None}

    def __deepcopy__(self, _: object) -> "Tabulated":
        return self

    def covers(self, model: Any, horizon: int) -> bool:
        """Whether these are the function's values for `model` too."""
        pairs = zip(
            self.averaged_over, (model._transitions, model._observation_probs), strict=False
        )
        return (
            self.labels[-2:] == (original(model._states).labels, model.actions)
            and self.values.shape[:-2] in ((), (horizon,))
            and not (acting(model) & ~self.asked).any()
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
        for s, a in np.argwhere(acting(model)).tolist()
        for _, later in _outcomes(model, s, a, True)
        if not model._terminal[model._states.index(later["next_state"])]
    )
    if model._by_transition or any(own["next_state"] != own["observation"] for own in outcomes):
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
    (function, arguments), asked = cost_function(name, given), acting(model)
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
    by_outcome = "next_state" in arguments
    unused = tuple(at for at, word in enumerate(("state", "action")) if word not in arguments)
    cells = asked.any(axis=unused, keepdims=True)
    table = np.zeros((horizon if "step" in arguments else 1, *cells.shape))
    for t, s, a in np.argwhere(np.broadcast_to(cells, table.shape)).tolist():
        now = {"step": t, "state": states[s], "action": actions[a]}
        outcomes = _outcomes(model, s, a, "observation" in arguments) if by_outcome else [(1.0, {})]
        table[t, s, a] = sum(chance * cost(**now, **later) for chance, later in outcomes)
    watched.check()
    table = read_only(np.where(asked, table, 0.0))
    _warn_if_free(name, table, arguments, model)
    if "step" in arguments:
        labels: tuple[Any, ...] = range(horizon), states, actions
    else:
        table, labels = table[0], (states, actions)
    averaged_over = (model._transitions, model._observation_probs) * by_outcome
    return Tabulated(table, labels, None, given, asked, averaged_over)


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

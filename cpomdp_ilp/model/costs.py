"""Penalties and run costs, from any form that a user gives to a table."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from cpomdp_ilp.errors import CpomdpError, CpomdpWarning
from cpomdp_ilp.inputs.action_parts import left_out
from cpomdp_ilp.inputs.by_step import ByStep
from cpomdp_ilp.inputs.labelled import Frame, is_labelled, numbers, owned, shape_of, spelling
from cpomdp_ilp.inputs.names import Names
from cpomdp_ilp.inputs.split_states import original
from cpomdp_ilp.inputs.tables import Table, finite_where, laid_out
from cpomdp_ilp.model.cost_functions import Tabulated, is_function, tabulated


def cost_table(name: str, given: Any, model: Any, horizon: int) -> Any:
    """`[t, s, a]` from any form of a penalty, with one t where it does not vary.

    If it follows the model's tables, it is a `ByStep`. With no horizon, that has each phase.
    """
    given = tabulated(name, given, model, horizon) if is_function(given) else given
    if isinstance(steps := given.steps if isinstance(given, Tabulated) else given, ByStep):
        follows = steps.repeat and len(model._models) > 1 and model._period % len(steps) == 0
        if horizon == math.inf and not follows:
            raise CpomdpError(f"the {name} changes with the step, which needs a finite horizon")
        order = steps.index(np.arange(model._period if horizon == math.inf else horizon))
        each = {id(own): own for own in steps.items}
        each = {key: cost_table(name, own, model, 1)[0] for key, own in each.items()}
        return ByStep(tuple(each[id(own)] for own in steps.items), order, horizon == math.inf)
    table = laid_out_costs(name, given, model, horizon)
    return np.where(model._terminal[:, None], 0.0, table).reshape(-1, *table.shape[-2:])


def laid_out_costs(name: str, given: Any, model: Any, horizon: int | None) -> Table:
    """`[s, a]` for a `POMDP`, or with a `horizon`, perhaps `[t, s, a]`."""
    S, A = model._states, model._actions
    if horizon == math.inf:
        given, horizon = owned(name, given) if not is_function(given) else given, None
        if len(shape_of(given)) == 3:
            raise CpomdpError(f"the {name} changes with the step, which needs a finite horizon")
    given = tabulated(name, given, model, horizon or 1) if is_function(given) else given
    given = owned(name, given) if is_labelled(given) else given
    if (column := _by_state(name, given, S, A)) is not None:
        table = np.broadcast_to(laid_out(name, column, {"[s]": (S,)})[:, None], (len(S), len(A)))
        if table.any() and not table[~model._terminal].any():
            message = f"{name} is 0 but in terminal states, where nothing is charged; to bound "
            message += "the probability of reaching them, use a ChanceConstraint"
            warnings.warn(message, CpomdpWarning, stacklevel=2)
        return finite_where(name, table, model._acts, 0)
    layouts = {"[s, a]": (S, A), "[t, s, a]": (Names("step", horizon or 1), S, A), "[a]": (A,)}
    if horizon is None:
        del layouts["[t, s, a]"]
    # Only the first layout of a rank is read. The last is there for a refusal to list.
    table = laid_out(name, given, layouts | {"[s]": (S,)})
    table = np.broadcast_to(table, (len(S), len(A))) if table.ndim == 1 else table
    if joint := left_out(model._coverage.parts, A, given):
        table = np.array(table)
        for action, parts in joint.items():
            table[..., action] = table[..., parts].sum(axis=-1)
    return finite_where(name, table, model._acts, table.ndim - 2)


def _by_state(name: str, given: Any, states: Names, actions: Names) -> Any:
    """`given` as a vector, if it goes by state alone. What can be read by action is read so."""
    sizes, states = (len(states), len(original(states))), original(states)
    if not is_labelled(given):
        table: Any = given if sparse.issparse(given) else numbers(name, given)
        is_column = table.shape[1:] == (1,) and len(actions) > 1
        is_vector = table.ndim == 1 and table.shape[0] != len(actions)
        if not ((is_column or is_vector) and table.shape[0] in sizes):
            return None
        return np.asarray(table.toarray() if sparse.issparse(table) else table).ravel()
    if len(shape_of(given)) != 1:
        return None
    labels = list(given) if isinstance(given, Mapping) else spelling(given, 0)
    if labels is None:
        return given if len(states) == shape_of(given)[0] != len(actions) else None
    as_states, as_actions = (
        sum(at is not None for at in names.find_all(labels)) for names in (states, actions)
    )
    if isinstance(given, Frame) and len(labels) in (len(states), len(actions)):
        if len(labels) != len(actions):
            return given
        as_actions = len(labels) if actions.is_anonymous else as_actions
    is_named = labels and not isinstance(states.labels, range) and as_actions == len(labels)
    if is_named and set(labels) <= set(states.labels) and not set(labels) <= set(actions.labels):
        warnings.warn(
            f"the labels of {name} are names of states, but are read as indices of actions; "
            "use the actions' names, or for states, give a function of the state",
            CpomdpWarning,
            stacklevel=2,
        )
    return given if as_states > as_actions else None

"""The chance that a step fails by itself, from the forms in which users give it."""

from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from cpomdp_ilp._util.arrays import find, owners
from cpomdp_ilp._util.frozen import read_only
from cpomdp_ilp.errors import CpomdpError
from cpomdp_ilp.inputs.action_parts import Parts, left_out
from cpomdp_ilp.inputs.by_scenario import ByScenario
from cpomdp_ilp.inputs.by_step import ByStep
from cpomdp_ilp.inputs.labelled import cells, entries, is_labelled, owned, shape_of
from cpomdp_ilp.inputs.matrices import per_action
from cpomdp_ilp.inputs.names import Names
from cpomdp_ilp.inputs.split_states import origin, original
from cpomdp_ilp.inputs.tables import Table, check_not_averaged, has_sparse_blocks, laid_out


def owned_hazard(given: Any) -> Any:
    """A read-only copy. A matrix for each action stays a tuple of them."""
    if isinstance(given, ByStep | ByScenario):
        return given
    check_not_averaged("hazard", given, "give it as a table [s, a, s'], and not in a model file")
    is_blocks = has_sparse_blocks(given)
    parts = [owned("hazard", part) for part in (given if is_blocks else [given])]
    for values in map(entries, parts):
        if len(wrong := values[~((values >= 0) & (values <= 1))]):
            raise CpomdpError(f"a hazard is {wrong[0]:g}; it must be a probability from 0 to 1")
    return tuple(parts) if is_blocks else parts[0]


def by_position(hazard: Any, states: Names, actions: Names) -> Any:
    """An owned hazard as an array `[s, a]`, or as a sparse matrix `[s, s']` for each action."""
    if isinstance(hazard, ByStep):
        raise CpomdpError("this hazard changes with the step; give one step's, as hazard[t]")
    S, A = len(states), len(actions)
    axes = states, actions, states
    if isinstance(hazard, tuple):
        if len(hazard) != A or any(shape_of(block) != (S, S) for block in hazard):
            raise CpomdpError(f"hazard, as sparse matrices, must be {A} of the shape {(S, S)}")
        return read_only(tuple(sparse.csr_array(block, copy=True) for block in hazard))
    if len(shape_of(hazard)) != 3 or not (is_labelled(hazard) or hazard.shape == (S, A, S)):
        layouts = {"[s, a]": axes[:2], "[s, a, s']": axes, "[a]": (actions,)}
        return np.broadcast_to(laid_out("hazard", hazard, layouts), (S, A))
    flat, values = cells("hazard", hazard, axes, (dict,))
    state, action, landed = np.unravel_index(flat, (S, A, S))
    return per_action(sparse.csr_array((values, (action * S + state, landed)), (A * S, S)), S)


def by_table(hazard: Any, model: Any, horizon: int) -> list[Table | None]:
    """`by_transition` for each of the model's distinct tables."""
    given = dict.fromkeys(range(len(model._models)), hazard)
    if isinstance(hazard, ByStep):
        steps = np.arange(min(horizon, len(hazard) * model._period + 1))
        pairs = set(zip(model._table_at(steps).tolist(), hazard.index(steps).tolist(), strict=True))
        if len({(k, id(hazard.items[at])) for k, at in pairs}) > len(dict(pairs)):
            raise CpomdpError(
                "the hazard changes at steps where this model does not; give each step's model "
                "its hazard, and pass the hazard of what from_steps returns"
            )
        given = {k: hazard.items[at] for k, at in pairs}
    return [
        None if given.get(k) is None else by_transition(given[k], own)
        for k, own in enumerate(model._models)
    ]


def by_transition(hazard: Any, model: Any) -> Table | None:
    """For each entry of the model's transition matrix, or None if all are 0."""
    transitions, S = model._transitions, model.num_states
    states, row = original(model._states), owners(transitions.indptr)
    table, source = by_position(hazard, states, model._actions), origin(model._states)[row % S]
    if joint := left_out(model._coverage.parts, model._actions, hazard):
        table = _with_joint(table, joint)
    if isinstance(table, tuple):
        stacked = sparse.csr_array(sparse.vstack(table, format="csr"), copy=True)
        stacked.sum_duplicates()
        wanted = (row // S * len(states) + source) * S + origin(model._states)[transitions.indices]
        at = find(owners(stacked.indptr) * S + stacked.indices, wanted)
        chance = np.append(stacked.data, 0.0)[at]
    else:
        chance = table[source, row // S]
    chance = np.where(model._terminal[row % S], 0.0, np.minimum(chance, 1.0))
    return chance if chance.any() else None


def _with_joint(table: Any, joint: Parts) -> Any:
    """Each part of a joint action fails independently."""
    each = list(table if isinstance(table, tuple) else table.T)
    for action, parts in joint.items():
        each[action] = reduce(lambda p, q: p + q - p * q, (each[part] for part in parts))
    return tuple(each) if isinstance(table, tuple) else np.column_stack(each)


def weighted(transitions: Any, factor: Table) -> Any:
    """A transition matrix with each entry times its `factor`."""
    return sparse.csr_array(
        (transitions.data * factor, transitions.indices, transitions.indptr), transitions.shape
    )

"""Penalties and run costs, from any form that a user gives to a table."""

from typing import Any

import numpy as np

from cpomdp_ilp.model.action_parts import left_out
from cpomdp_ilp.model.names import Names
from cpomdp_ilp.model.pomdp import POMDP
from cpomdp_ilp.model.tables import Table, finite_where, laid_out


def cost_table(name: str, given: Any, model: POMDP, horizon: int) -> Table:
    """`[t, s, a]` from any form of a penalty, with one t where it does not vary."""
    S, A = model._states, model._actions
    layouts = {"[s, a]": (S, A), "[t, s, a]": (Names("step", horizon), S, A), "[a]": (A,)}
    table = laid_out(name, given, layouts)
    table = np.broadcast_to(table, (len(S), len(A))) if table.ndim == 1 else table
    if joint := left_out(model._coverage.parts, A, given):
        table = np.array(table)
        for action, parts in joint.items():
            table[..., action] = table[..., parts].sum(axis=-1)
    table = finite_where(name, table, model._acts, table.ndim - 2)
    return np.where(model._terminal[:, None], 0.0, table).reshape(-1, len(S), len(A))

"""Reducing observations `[a, s, s', o]` to `[a, s', o]`, by splitting the states s'.

The transitions by which an action enters a state may show several distributions of observations.
The state then needs a version for each distribution, or else one for each observation, whichever
are fewer. Actions share these versions, since each action has its own observation matrix.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from cpomdp_ilp._util.arrays import Bools, Ints, find, offsets, owners
from cpomdp_ilp._util.identity import identity
from cpomdp_ilp.errors import CpomdpError
from cpomdp_ilp.inputs.labelled import numbers
from cpomdp_ilp.inputs.names import Names
from cpomdp_ilp.inputs.split_states import SplitStates, merged, origin
from cpomdp_ilp.inputs.tables import normalise_rows, shaped


@dataclass(frozen=True, eq=False)
class ByTransition:
    """A sparse table `[a, s, s', o]`."""

    shape: tuple[int, ...]
    keys: Ints  # sorted, and (a * num_states + s) * num_states + s' for each of the rows
    rows: Any  # CSR, with a column for each observation
    placeholders: Bools | None = None  # the states in which from_functions did not act

    @classmethod
    def of(cls, shape: tuple[int, ...], flat: Ints, values: Any) -> "ByTransition":
        """From the flat indices of its entries."""
        keys, row = np.unique(flat // shape[-1], return_inverse=True)
        rows = sparse.csr_array((values, (row, flat % shape[-1])), (len(keys), shape[-1]))
        rows.eliminate_zeros()
        return cls(shape, keys, rows)

    def scaled(self) -> "ByTransition":
        """With each row that can be a distribution scaled to sum to 1."""
        rows, sums = self.rows.copy(), self.rows.sum(axis=1)
        rows.data /= np.where(np.isfinite(sums) & (sums > 0), sums, 1.0)[owners(rows.indptr)]
        return replace(self, rows=rows)

    def along(self, transitions: Any) -> Any:
        """A copy with a row for each entry of the transition matrix. It is empty if not given."""
        at = find(self.keys, owners(transitions.indptr) * self.shape[1] + transitions.indices)
        padded = sparse.vstack([self.rows, sparse.csr_array((1, self.shape[-1]))], format="csr")
        return sparse.csr_array(padded)[at]


def checked_rows(table: ByTransition, model: Any) -> tuple[Any, Bools]:
    """The observations' row for each entry of the transition matrix, and whether it can count."""
    transitions = model._transitions
    action, state = np.divmod(owners(transitions.indptr), model.num_states)
    shown, counts = table.along(transitions), model._available[state, action]
    if table.placeholders is not None:
        is_unasked = np.diff(shown.indptr) == 0
        counts &= ~(is_unasked & (table.placeholders | model._terminal)[state])

    def describe(entry: int) -> str:
        return (
            f"the observation row of action {model.actions[action[entry]]!r}, state "
            f"{model.states[state[entry]]!r}, next state "
            f"{model.states[transitions.indices[entry]]!r}"
        )

    if len(counts):
        normalise_rows(shown, describe, ~counts, normalise=model.normalise)
    return shown, counts


def without_copies(states: SplitStates, name: str, given: Any, is_choice: bool = False) -> Any:
    """An argument of `replace`, or a choice of states, that may be an array over all `states`."""
    if not (isinstance(given, np.ndarray) and given.shape[:1] == (len(states),)):
        return given
    if is_choice or name in ("terminal", "risky"):
        return states.without_copies(name, given) if given.dtype == bool else given
    if name == "initial_belief":
        return merged(states, shaped(name, given, {"[s]": (Names("state", len(states)),)}))
    is_by_state = name in ("reward", "available", "terminal_reward")
    return states.without_copies(name, numbers(name, given)) if is_by_state else given


def check_no_copies(states: Names, changes: dict[str, Any]) -> None:
    """Refuse a matrix for each action, as an argument of `replace`, that covers the copies too."""
    for name in ("transition", "observation") if "states" not in changes else ():
        blocks = changes.get(name)
        first = blocks[0] if isinstance(blocks, list | tuple) and blocks else None
        shape = blocks.shape[1:] if isinstance(blocks, np.ndarray) else getattr(first, "shape", ())
        if isinstance(states, SplitStates) and shape[:-1] == (len(states),):
            raise CpomdpError(
                f"{name} covers {len(states)} states, as model.{name} does, and some of those are "
                "copies that were added because the observations depend on the previous state; "
                f"give it for the {len(states.original)} original_states, or build the model again"
            )


def split(
    transitions: Any, shown: Any, counts: Bools, states: Names, observations: Names
) -> tuple[Any, Any, Names]:
    """The transition matrix, the observation matrix and the states of the equivalent model.

    `shown` has a row for each entry of `transitions`, which matters only where `counts` holds.
    Versions are numbered by the observations' names, so a model's identity is free of their order.
    """
    S, Z = len(states), len(observations)
    A, row = transitions.shape[0] // S, owners(transitions.indptr)
    by_name = np.argsort([*map(identity, observations.labels)], kind="stable")
    used, others = np.flatnonzero(counts), np.flatnonzero(~counts)
    shown = shown[used][:, by_name].sorted_indices()
    landed = transitions.indices.astype(np.int64)
    entered, owner = (row - row % S + landed)[used], owners(shown.indptr)

    # Each entry of `shown` gets a version in both ways, and then in the one that needs fewer.
    width = int(np.diff(shown.indptr).max(initial=0))
    padded, place = np.zeros((len(used), 2 * width)), np.arange(shown.nnz) - shown.indptr[owner]
    padded[owner, place], padded[owner, width + place] = shown.indices, shown.data
    by_row, num_rows = _numbered(entered, padded, A * S)
    by_observation, num_observations = _numbered(entered[owner], shown.indices, A * S)
    is_sure = (num_observations < num_rows)[entered[owner]]
    version = np.where(is_sure, by_observation, by_row[owner])

    copies = np.minimum(num_rows, num_observations).reshape(A, S).max(axis=0, initial=1) - 1
    names = SplitStates(states, copies) if copies.any() else states
    N, entry = len(names), used[owner]
    target = np.where(version == 0, landed[entry], S + offsets(copies)[landed[entry]] + version - 1)

    moved = is_sure | (place == 0)
    chances = (transitions.data[entry] * np.where(is_sure, shown.data, 1.0))[moved]
    cells = np.append(row[entry][moved], row[others]), np.append(target[moved], landed[others])
    matrix = sparse.csr_array((np.append(chances, transitions.data[others]), cells), (A * S, N))
    matrix.eliminate_zeros()

    flat = (row[entry] // S * N + target) * Z + by_name[shown.indices]
    flat, first = np.unique(flat, return_index=True)
    unused = np.setdiff1d(np.arange(A * N), flat // Z)  # Any observation will do in these rows.
    likelihoods = np.append(np.where(is_sure, 1.0, shown.data)[first], np.ones(len(unused)))
    cells = np.divmod(np.append(flat, unused * Z + by_name[0]), Z)
    rows = (np.arange(A)[:, None] * S + origin(names)).ravel()
    return matrix[rows], sparse.csr_array((likelihoods, cells), (A * N, Z)), names


def _numbered(groups: Ints, items: Any, num_groups: int) -> tuple[Ints, Ints]:
    """Each item's rank among the distinct ones of its group, and how many each group has."""
    distinct, rank = np.unique(np.column_stack([groups, items]), axis=0, return_inverse=True)
    sizes = np.bincount(distinct[:, 0].astype(np.int64), minlength=num_groups)
    return rank.ravel() - offsets(sizes)[groups], sizes

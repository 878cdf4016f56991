"""A model's two tables of probabilities, and the names that their axes fix."""

from collections.abc import Sized
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cpomdp_ilp._util import checks
from cpomdp_ilp._util.arrays import Bools, owners
from cpomdp_ilp._util.frozen import read_only
from cpomdp_ilp.errors import CpomdpError
from cpomdp_ilp.inputs.labelled import (
    cells,
    is_labelled,
    multi_index_hint,
    owned,
    shape_of,
    spelling,
)
from cpomdp_ilp.inputs.names import Names
from cpomdp_ilp.inputs.previous_state import ByTransition
from cpomdp_ilp.inputs.tables import ANY_LABELS, blocks_shape, labelled_rows, plain_rows

_TRANSITION, _OBSERVATION = "[a, s, s']", "[a, s', o] or [s', o] or [a, s, s', o]"


class Matrices(NamedTuple):
    """Both have one row for each action and state, at a * num_states + s.

    Observations that depend on the previous state are a `ByTransition` instead.
    """

    transitions: Any
    observation_probs: Any
    states: Names
    actions: Names
    observations: Names


def matrices_of(
    transition: Any, observation: Any, states: Any, actions: Any, observations: Any
) -> Matrices:
    """Every shape is checked before any table is copied."""
    transitions, shape = _with_shape("transition", transition, _TRANSITION)
    has_labels = is_labelled(transitions)
    if len(shape) != 3 or 0 in shape or (shape[1] != shape[2] and not has_labels):
        cure = ", none empty" if 0 in shape else ", with a matrix for each action"
        cure += multi_index_hint(transitions)
        raise CpomdpError(f"transition has shape {shape}; it must be {_TRANSITION}{cure}")
    S, A = (
        _names("state", transitions, shape, 1, states),
        _names("action", transitions, shape, 0, actions),
    )
    observation_probs, shape = _with_shape("observation", observation, _OBSERVATION)
    rows = {2: (S,), 3: (A, S), 4: (A, S, S)}.get(len(shape), ())
    if (
        not rows
        or 0 in shape
        or not (is_labelled(observation_probs) or shape[:-1] == tuple(map(len, rows)))
    ):
        raise CpomdpError(
            f"observation has shape {shape}; it must be {_OBSERVATION}, "
            f"with {len(A)} actions and {len(S)} states"
        )
    Z = _names("observation", observation_probs, shape, len(shape) - 1, observations)
    if len(shape) < 4:
        observation_probs = _rows("observation", observation_probs, (*rows, Z))
    elif not isinstance(observation_probs, ByTransition):
        found = cells("observation", observation_probs, (*rows, Z), ANY_LABELS)
        observation_probs = ByTransition.of((*map(len, rows), len(Z)), *found)
    if len(shape) == 2:
        observation_probs = sparse.csr_array(
            sparse.vstack([observation_probs] * len(A), format="csr")
        )
    return Matrices(_rows("transition", transitions, (A, S, S)), observation_probs, S, A, Z)


def per_action(matrix: Any, num_states: int) -> tuple[Any, ...]:
    """Read-only copies of the blocks of a matrix."""
    blocks = [matrix[row : row + num_states] for row in range(0, matrix.shape[0], num_states)]
    for block in blocks:
        block.sum_duplicates()  # SciPy would otherwise try that later, in place.
    return read_only(tuple(blocks))


def absorbing(transitions: Any, terminal: Bools) -> Any:
    """A copy of `transitions` in which every action leaves the `terminal` states where they are."""
    ends = np.tile(terminal, transitions.shape[0] // len(terminal))
    rows, others = np.flatnonzero(ends), transitions.copy()
    loops = sparse.csr_array((np.ones(len(rows)), (rows, rows % len(terminal))), transitions.shape)
    others.data[ends[owners(transitions.indptr)]] = 0
    return others + loops


def copy_rows(source: Any, target: Any, rows: Bools) -> None:
    """Copy the numbers of some `rows`, in which both matrices have the same entries."""
    target.data[rows[owners(target.indptr)]] = source.data[rows[owners(source.indptr)]]


def _with_shape(name: str, given: Any, axes: str) -> tuple[Any, tuple[int | None, ...]]:
    if isinstance(given, ByTransition):
        return given, given.shape
    if is_labelled(given):
        table = owned(name, given)
        return table, shape_of(table)
    return blocks_shape(name, given, axes)


def _rows(name: str, table: Any, axes: tuple[Names, ...]) -> Any:
    return labelled_rows(name, table, axes) if is_labelled(table) else plain_rows(name, table)


def _names(kind: str, table: Any, shape: tuple[int | None, ...], axis: int, given: Any) -> Names:
    count, labels = shape[axis], spelling(table, axis) if is_labelled(table) else None
    if isinstance(given, Names):
        if len(given) == count and not labels:
            return given
        given = None if isinstance(given.labels, range) else given.labels
    if (labels or count is None) and checks.is_collection(given) and isinstance(given, Sized):
        count = len(given)  # A table with labels may leave some out.
    if count is None:
        raise CpomdpError(
            f"a mapping does not tell the {kind}s' order; list them, as {kind}s=[...]"
        )
    return Names(kind, count, given, labels)

"""Giving several models the same states, actions and observations, in the same order."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from cpomdp_ilp._util.arrays import Ints, offsets, owners
from cpomdp_ilp.errors import CpomdpError
from cpomdp_ilp.inputs.by_step import ByStep
from cpomdp_ilp.inputs.names import Names
from cpomdp_ilp.inputs.previous_state import ByTransition
from cpomdp_ilp.inputs.split_states import origin, original
from cpomdp_ilp.model.pomdp import POMDP


def aligned(model: POMDP, first: POMDP, whose: str) -> POMDP:
    """`model` with the names of `first`, in their order. `whose` is what a refusal calls it."""
    ours, theirs = ((original(m._states), m._actions, m._observations) for m in (first, model))
    S, A, Z = places = [_places(*pair, whose) for pair in zip(ours, theirs, strict=True)]
    if all((np.diff(own) > 0).all() for own in places):
        return model
    given, coverage = model._by_position(), model._coverage

    def matrices(blocks: Any, columns: Ints) -> Any:
        return tuple(blocks[a][S][:, columns] for a in A)

    def table(own: Any) -> Any:
        return None if own is None else own[np.ix_(*(S, A, S, Z)[: own.ndim])]

    seen, hazard, initial = given["observation"], given["hazard"], given["initial_observation"]
    given |= {name: table(given[name]) for name in ("reward", "initial_belief", "available")}
    given |= {name: table(given[name]) for name in ("terminal", "risky", "terminal_reward")}
    given |= dict(zip(("states", "actions", "observations"), ours, strict=True))
    given |= {
        "transition": matrices(given["transition"], S),
        "observation": _moved(seen, S, A, Z) if model._by_transition else matrices(seen, Z),
        "hazard": matrices(hazard, S) if isinstance(hazard, tuple) else table(hazard),
        "initial_observation": initial and [initial[s] for s in S],
        "penalties": {name: table(own) for name, own in model.penalties.items()},
        "labels": {name: mask[S] for name, mask in given["labels"].items()},
        "variables": first.variables,
    }
    result, action = POMDP(**given), np.argsort(A).tolist()
    unseen = coverage.unseen
    result._coverage = replace(
        coverage,
        **{name: table(getattr(coverage, name)) for name in ("complete", "ended", "varied")},
        unseen=None if unseen is None else unseen.reshape(len(A), -1)[np.ix_(A, S)].ravel(),
        parts={action[a]: tuple(action[p] for p in own) for a, own in coverage.parts.items()},
    )
    return result


def copies_of(states: Names) -> Ints:
    """How many copies each original state has."""
    return np.bincount(origin(states)) - 1


def with_more_copies(model: POMDP, states: Names) -> dict[str, Any]:
    """The model's tables on `states`. Nothing leads to a copy that it did not have."""
    old, S, N = origin(model._states), len(original(states)), len(states)
    shift = offsets(copies_of(states)) - offsets(copies_of(model._states))
    place = np.arange(len(old)) + np.append(np.zeros(S, np.int64), shift[old[S:]])
    source = origin(states).copy()
    source[place] = np.arange(len(old))
    rows = (np.arange(model.num_actions)[:, None] * len(old) + source).ravel()
    moves = model._transitions[rows]
    columns = place[moves.indices].astype(moves.indices.dtype)
    return {name: vars(model)[name][source] for name in ("_available", "reward")} | {
        "_transitions": sparse.csr_array((moves.data, columns, moves.indptr), (len(rows), N)),
        "_observation_probs": model._observation_probs[rows],
    }


def table_digest(table: Any) -> bytes:
    """Equal for equal arrays, sparse matrices, or lists or steps of them."""
    if isinstance(table, ByStep):
        table = (*table.items, table.order, np.array(table.repeat))
    if sparse.issparse(table):
        table = (
            np.array(table.shape),
            table.indptr.astype(int),
            table.indices.astype(int),
            table.data,
        )
    if isinstance(table, Sequence):
        return hashlib.sha256(b"".join(map(table_digest, table))).digest()
    if not isinstance(table, np.ndarray):
        return repr(table).encode()
    return hashlib.sha256(repr((table.shape, table.dtype)).encode() + table.tobytes()).digest()


def _places(ours: Names, theirs: Names, whose: str) -> Ints:
    """Where `theirs` lists each of our names."""
    if ours.labels == theirs.labels:
        return np.arange(len(ours))
    places, known = {name: at for at, name in enumerate(theirs.labels)}, set(ours.labels)
    faults = [f"lacks the {ours.kind} {name!r}" for name in ours.labels if name not in places]
    faults += [f"has the {ours.kind} {name!r}" for name in places if name not in known]
    if faults:
        raise CpomdpError(
            f"{whose} {faults[0]}, unlike the first model; give all the same {ours.kind}s, "
            "in any order"
        )
    return np.array([places[name] for name in ours.labels])


def _moved(table: ByTransition, S: Ints, A: Ints, Z: Ints) -> ByTransition:
    cells = (
        *np.unravel_index(table.keys[owners(table.rows.indptr)], table.shape[:3]),
        table.rows.indices,
    )
    moved = [np.argsort(axis)[own] for axis, own in zip((A, S, S, Z), cells, strict=True)]
    result = ByTransition.of(table.shape, np.ravel_multi_index(moved, table.shape), table.rows.data)
    return replace(
        result, placeholders=None if table.placeholders is None else table.placeholders[S]
    )

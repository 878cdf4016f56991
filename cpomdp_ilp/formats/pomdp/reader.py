"""From the statements of a .pomdp or MDP file to a model."""

import json
import re
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from cpomdp_ilp._util import checks
from cpomdp_ilp._util.arrays import Bools2, Floats2, gather, owners
from cpomdp_ilp.errors import CpomdpError
from cpomdp_ilp.formats.limits import check_size
from cpomdp_ilp.formats.pomdp.parser import Statements
from cpomdp_ilp.formats.rows import renormalise
from cpomdp_ilp.inputs.matrices import per_action
from cpomdp_ilp.model.coverage import Coverage
from cpomdp_ilp.model.internals import with_coverage
from cpomdp_ilp.model.pomdp import POMDP

#: Starts the comment in which `write_model` keeps what the format cannot say.
EXTRAS = "# cpomdp-ilp model, version "
EXTRAS_VERSION = 1
_EXTRAS_LINE = re.compile(re.escape(EXTRAS) + r"(\d{1,9}): (.*)")
_EXTRA_KEYS = {"states", "actions", "observations", "terminal", "risky", "max_horizon", "variables"}
_TERMS_PER_CHUNK = 1 << 20


def parse_pomdp(text: str, source: str, *, normalise: bool = False) -> POMDP:
    """The model in `text`. An MDP is fully observed, from its start on."""
    said, normalise = Statements(text), checks.flag("normalise", normalise)
    states, actions = said.names["states"].labels, said.names["actions"].labels
    size = len(states)
    start = sparse.csr_array(said.belief()[None])
    renormalise(
        start, lambda _: f"the start{_where(said, said.positions['start'])}", source, normalise
    )
    transitions = _rows(said, "T", source, normalise)
    observation_probs = None if said.is_mdp else _rows(said, "O", source, normalise)

    reward, varied = _expected_rewards(said, transitions, observation_probs)
    model = POMDP(
        per_action(transitions, size),
        sparse.eye_array(size)
        if observation_probs is None
        else per_action(observation_probs, size),
        reward,
        start.toarray()[0],
        said.discount,
        said.minimize,
        states,
        actions,
        said.names.get("observations", said.names["states"]).labels,
        initial_observation=states if said.is_mdp and start.nnz > 1 else None,
        normalise=normalise,
    )
    model = _with_extras(model, text)
    depends = said.table("R").depends_on
    by_observation = observation_probs is not None and depends(3)
    over = {"transition": by_observation or depends(2), "observation": by_observation}
    averaged_over = frozenset(name for name in over if over[name])
    return with_coverage(model, Coverage(averaged_over, varied=varied))


def _where(said: Statements, position: int | None) -> str:
    if position is None:
        return ", which no entry sets,"
    return f", last set on line {said.tokens.locate(position)[0]},"


def _rows(said: Statements, letter: str, source: str, normalise: bool) -> Any:
    table = said.table(letter)
    states, actions = said.names["states"].labels, said.names["actions"].labels

    def describe(row: int) -> str:
        action, state = divmod(row, len(states))
        where = _where(said, table.position_of_row(row))
        return f"the {letter} row ({actions[action]}, {states[state]}){where}"

    matrix = table.to_rows()
    renormalise(matrix, describe, source, normalise)
    return matrix


def _expected_rewards(
    said: Statements, transitions: Any, observation_probs: Any
) -> tuple[Floats2, Bools2 | None]:
    """Σ T·O·R over s' and o, and where its R differ. It skips axes that R does not depend on."""
    table = said.table("R")
    num_actions, num_states = table.shape[:2]
    by_observation = observation_probs is not None and table.depends_on(3)
    rest = [0] * (len(table.shape) - 3)
    if not (by_observation or table.depends_on(2)):
        action, state = np.divmod(np.arange(transitions.shape[0]), num_states)
        return table.values_at([action, state, 0, *rest]).reshape(num_actions, -1).T, None

    row = owners(transitions.indptr)
    landing = row - row % num_states + transitions.indices
    terms = np.cumsum(
        np.diff(observation_probs.indptr)[landing] if by_observation else np.ones(len(row))
    )
    check_size("reward terms", terms[-1])
    cuts = np.searchsorted(terms, np.arange(_TERMS_PER_CHUNK, terms[-1], _TERMS_PER_CHUNK))
    total = np.zeros(transitions.shape[0])
    least, most = total + np.inf, total - np.inf
    for first, last in pairwise([0, *cuts, len(row)]):
        taken, seen = np.arange(first, last), rest
        chance = transitions.data[taken]
        if by_observation:
            source, entry = gather(observation_probs.indptr, landing[taken])
            taken, seen = taken[source], [observation_probs.indices[entry].astype(np.int64)]
            chance = chance[source] * observation_probs.data[entry]
        if len(taken):
            landed = transitions.indices[taken].astype(np.int64)
            reward = table.values_at([*np.divmod(row[taken], num_states), landed, *seen])
            np.add.at(total, row[taken], chance * reward)
            np.minimum.at(least, row[taken], reward)
            np.maximum.at(most, row[taken], reward)
    return total.reshape(num_actions, -1).T, (least < most).reshape(num_actions, -1).T


def _with_extras(model: POMDP, text: str) -> POMDP:
    found = _EXTRAS_LINE.match(text)
    if not found:
        return model
    if int(found[1]) != EXTRAS_VERSION:
        raise CpomdpError(
            f"line 1 has version {found[1]}, from a later release; upgrade cpomdp-ilp"
        )
    try:
        extras = json.loads(found[2])
        if not set(extras) <= _EXTRA_KEYS:
            raise ValueError("it has an unknown key")
        if "observations" in extras and model.initial_observation:  # Each state sees itself.
            extras["initial_observation"] = extras["observations"]
        return model.replace(**extras) if extras else model
    except (ValueError, TypeError, AttributeError, RecursionError, CpomdpError) as error:
        raise CpomdpError(
            f"line 1 does not fit the model ({error}); correct or delete it"
        ) from None

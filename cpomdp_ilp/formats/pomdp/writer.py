"""Writing a model as a .pomdp file."""

import gzip
import json
import re
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from cpomdp_ilp._util import checks
from cpomdp_ilp._util.arrays import owners
from cpomdp_ilp._util.files import PathLike, as_path, replacing
from cpomdp_ilp._util.identity import stable_text, told_apart
from cpomdp_ilp.errors import CpomdpError
from cpomdp_ilp.formats.pomdp.parser import HEADERS
from cpomdp_ilp.formats.pomdp.reader import EXTRAS, EXTRAS_VERSION
from cpomdp_ilp.model.internals import tables_of
from cpomdp_ilp.model.pomdp import POMDP
from cpomdp_ilp.model.steps import SteppedPOMDP

_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_-]*")
_RESERVED = {
    *HEADERS,
    *["t", "o", "r", "uniform", "identity", "reward", "cost", "include", "exclude", "reset"],
}


def write_model(model: POMDP, path: PathLike) -> None:
    """Write `model` in the strict .pomdp grammar, gzipped if `path` ends in .gz.

    Names that the grammar cannot hold are written as a count, and kept in the first comment,
    from which `read_model` restores them as strings.

    Args:
        model: The model to write.
        path: The file, which is replaced if it exists.

    Raises:
        CpomdpError: If the file cannot be written, or the model has what the format lacks, such as
            unavailable actions, a hazard, penalties or tables by step.
    """
    checks.instance("model", model, POMDP)
    suffix = as_path(path).suffix.lower()
    if suffix == ".pomdpx":
        raise CpomdpError("only the .pomdp format can be written; end the name in .pomdp")
    if model.scenarios:
        raise CpomdpError(
            "a .pomdp file holds one model; write each of model.scenarios to a file of its own, "
            "and list those in a problem file"
        )
    if isinstance(model, SteppedPOMDP):
        raise CpomdpError(
            "a .pomdp file has one table for all steps; write each of model.steps to a file of "
            "its own, and list those in a problem file"
        )
    tables = tables_of(model)
    if not tables.available.all() or not (tables.initial_observation is None or _is_mdp(model)):
        raise CpomdpError(
            "the .pomdp format has no unavailable actions, and no observation before the first "
            "action; if the problem without them will do, write "
            "model.replace(available=None, initial_observation=None), with transition= too if "
            "the unavailable actions have no transitions"
        )
    if model.hazard is not None or model.penalties or model.terminal_reward is not None:
        raise CpomdpError(
            "the .pomdp format has no hazard, penalties or terminal reward; to write the rest, "
            "write model.replace(hazard=None, penalties=None, terminal_reward=None)"
        )
    if len(model.original_states) < model.num_states:
        raise CpomdpError(
            "the .pomdp format has no observations that depend on the previous state; to write "
            "the states' copies as states, write POMDP(model.transition, model.observation, "
            "model.reward, model.initial_belief, model.discount, model.minimize)"
        )
    with replacing(path, binary=True) as file:
        lines = (line.encode() for line in _lines(model))
        if suffix == ".gz":
            with gzip.GzipFile("", "wb", fileobj=file, mtime=0) as packed:
                packed.writelines(lines)
        else:
            file.writelines(lines)


def _is_mdp(model: POMDP) -> bool:
    """Whether the model sees its state, an uncertain start included, as an MDP file does."""
    own = np.arange(model.num_states)
    tables = tables_of(model)
    return bool(
        np.array_equal(np.asarray(tables.initial_observation), own)
        and np.count_nonzero(model.initial_belief) > 1
        and list(model.observations) == list(model.states)
        and np.array_equal(tables.observation.indices, np.tile(own, model.num_actions))
    )


def _lines(model: POMDP) -> Iterator[str]:
    mdp = tables_of(model).initial_observation is not None
    extras: dict[str, Any] = {
        "terminal": tables_of(model).terminal.any() and tables_of(model).terminal.tolist(),
        "risky": tables_of(model).risky.any() and tables_of(model).risky.tolist(),
        "max_horizon": model.max_horizon,
        "variables": model.variables,
    }
    words: dict[str, Sequence[Hashable]] = {}
    for kind in ("states", "actions", "observations"):
        words[kind] = labels = getattr(model, kind)
        if not isinstance(labels, range) and not all(map(_is_writable, labels)):
            words[kind] = range(len(labels))
            extras[kind] = [label if type(label) is int else stable_text(label) for label in labels]
            if len(set(extras[kind])) < len(labels):
                extras[kind] = told_apart(labels, [*map(stable_text, labels)])
    yield f"{EXTRAS}{EXTRAS_VERSION}: {json.dumps({k: v for k, v in extras.items() if v})}\n"
    yield f"discount: {model.discount!r}\nvalues: {'cost' if model.minimize else 'reward'}\n"
    for kind, names in list(words.items())[: 2 if mdp else 3]:
        yield f"{kind}: {len(names) if isinstance(names, range) else ' '.join(map(str, names))}\n"
    yield f"start: {' '.join(map(repr, model.initial_belief.tolist()))}\n"

    states, actions = words["states"], words["actions"]
    tables = [
        ("T", tables_of(model).transition, states),
        ("O", tables_of(model).observation, words["observations"]),
    ]
    for letter, matrix, columns in tables[: 1 if mdp else 2]:
        cells = owners(matrix.indptr).tolist(), matrix.indices.tolist(), matrix.data.tolist()
        for row, column, chance in zip(*cells, strict=True):
            action, state = divmod(row, len(states))
            yield f"{letter}: {actions[action]} : {states[state]} : {columns[column]} {chance!r}\n"
    for state, action in np.argwhere(model.reward).tolist():
        reward = float(model.reward[state, action])
        yield f"R: {actions[action]} : {states[state]} : *{'' if mdp else ' : *'} {reward!r}\n"


def _is_writable(label: Hashable) -> bool:
    return (
        isinstance(label, str) and bool(_NAME.fullmatch(label)) and label.lower() not in _RESERVED
    )

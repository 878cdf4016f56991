"""From states with lists of choices, as PRISM and DRN have them, to a POMDP with named actions."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cpomdp_ilp._util.arrays import Bools, Floats, Ints, owners
from cpomdp_ilp.errors import CpomdpWarning
from cpomdp_ilp.formats.limits import check_size
from cpomdp_ilp.formats.prism.transitions import Choices
from cpomdp_ilp.formats.rows import renormalise
from cpomdp_ilp.inputs.matrices import per_action
from cpomdp_ilp.model.coverage import Coverage
from cpomdp_ilp.model.internals import with_coverage
from cpomdp_ilp.model.pomdp import POMDP

UNLABELLED, UNNAMED = "[]", "reward"
_MOST_ROUNDS = 50


class Explicit(NamedTuple):
    """`rewards` are by choice, and `seen` is each state's observation."""

    choices: Choices
    rewards: dict[str, Floats]
    labels: dict[str, Bools]
    initial: int
    states: Sequence[str] | None
    seen: Ints
    observations: Sequence[Any] | None


def as_pomdp(given: Explicit, normalise: bool | None = None) -> POMDP:
    """`normalise` is the user's option, or None where the reader has none."""
    choices, states = given.choices, given.states
    state, matrix, S = choices.state, choices.matrix, len(given.seen)
    actions, action = _actions(choices)
    check_size("actions", A := len(actions))
    check_size("state-action pairs", S * A)

    def describe(row: int) -> str:
        return f"the choice {actions[action[row]]!r} of the state {_name(given, state[row])!r}"

    matrix.eliminate_zeros()
    renormalise(matrix, describe, "the model", normalise)
    choice = owners(matrix.indptr)
    cells = (action * S + state)[choice], matrix.indices
    transitions = sparse.csr_array((matrix.data, cells), (A * S, S))
    available = np.zeros((S, A), bool)
    available[state, action] = True
    penalties = {}
    is_idle = np.bincount(state[choice], matrix.indices != state[choice], S) == 0
    for name, rewards in sorted(given.rewards.items()):
        table = np.zeros((S, A))
        table[state, action] = rewards
        penalties[name or (UNNAMED if UNNAMED not in given.rewards else "")] = table
        is_idle &= ~table.any(axis=1)
    # A deadlock that earns nothing takes any action, so it bars none where it is not observed.
    terminal = is_idle & given.labels.get("deadlock", False)
    # An absorbing state with a label is as a rule a goal or a failure, where a problem ends runs.
    has_label = np.any([own for name, own in given.labels.items() if name != "init"], axis=0)
    _warn_of_hidden_choices(given, actions, action, available, ~(is_idle & has_label))
    model = POMDP(
        per_action(transitions, S),
        sparse.csr_array((np.ones(S), (np.arange(S), given.seen))),
        np.zeros((S, A)),
        np.arange(S) == given.initial,
        states=states,
        actions=actions,
        observations=given.observations,
        available=available,
        penalties=penalties,
        labels=dict(sorted(given.labels.items())),
        terminal=terminal,
    )
    firsts = {at: name.partition("#")[0] for at, name in enumerate(actions) if "#" in name}
    parts = {at: (actions.index(name),) for at, name in firsts.items() if name in actions}
    return with_coverage(model, Coverage(parts=parts))


def _name(given: Explicit, state: Any) -> str | int:
    return given.states[state] if given.states else int(state)


def _actions(choices: Choices) -> tuple[list[str], Ints]:
    """Choices go by their labels. A state's second choice with one label is `label#2`."""
    count = len(choices.labels)
    key = choices.state * count + choices.label
    order, rank = np.argsort(key, kind="stable"), np.empty_like(key)
    rank[order] = np.arange(len(key)) - np.searchsorted(key[order], key[order])
    pairs, pair = np.unique(rank * count + choices.label, return_inverse=True)
    names = [
        (choices.labels[own % count] or UNLABELLED) + f"#{own // count + 1}" * (own >= count)
        for own in pairs.tolist()
    ]
    actions, action = np.unique(names, return_inverse=True)
    return actions.tolist(), action[pair]


def _warn_of_hidden_choices(
    given: Explicit, actions: list[str], action: Ints, available: Bools, goes_on: Bools
) -> None:
    """PRISM wants the same actions, each with a label of its own, in states that look alike."""
    choices = given.choices
    key = choices.state * len(choices.labels) + choices.label
    _, index, counts = np.unique(key, return_inverse=True, return_counts=True)
    commands = np.zeros(available.shape, np.int64)
    commands[choices.state, action] = (choices.commands + 1) * (counts[index] > 1)

    def difference(table: Any, group: Ints) -> tuple[str, str] | None:
        states = np.flatnonzero(goes_on)
        _, first, index = np.unique(group[states], return_index=True, return_inverse=True)
        others = states[first[index]]
        for at, a in np.argwhere(table[states] != table[others])[:1]:
            pair = _name(given, others[at]), _name(given, states[at])
            return "the states {!r} and {!r} give the same observation".format(*pair), actions[a]
        return None

    if not (difference(available, given.seen) or difference(commands, given.seen)):
        return
    group = _indistinguishable(given, action, goes_on)
    if found := difference(available, group):
        message = (
            "{}, and only one has the action {!r}. PRISM refuses that. Here a plan takes an action "
            "only if it is available in every state that is possible; give both the same actions"
        )
    elif found := difference(commands, group):
        message = (
            "{}, and the action {!r} is a different command in each, since choices with the same "
            "label, or none, are matched by their order; give each command a label of its own"
        )
    else:
        return
    warnings.warn(message.format(*found), CpomdpWarning, stacklevel=1)


def _indistinguishable(given: Explicit, action: Ints, goes_on: Bools) -> Ints:
    """Groups of states, such that the states which one history leaves possible lie in one group."""
    matrix, S = given.choices.matrix, len(given.seen)
    choice = owners(matrix.indptr)
    kept = goes_on[given.choices.state[choice]]
    choice, target = choice[kept], matrix.indices[kept]
    step = np.unique(action[choice] * S + given.seen[target], return_inverse=True)[1]
    count, group = S, np.arange(S)
    for _ in range(_MOST_ROUNDS):
        key = step * S + group[given.choices.state[choice]]
        _, first, index = np.unique(key, return_index=True, return_inverse=True)
        links = sparse.csr_array((np.ones(len(key)), (target, target[first[index]])), (S, S))
        before, (count, group) = count, sparse.csgraph.connected_components(links, directed=False)
        if count == before:
            return group
    return given.seen

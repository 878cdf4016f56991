"""The explicit model that a PRISM program stands for.

Storm only proposes the states. Every transition, reward, label and observation is evaluated here.
"""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from cpomdp_ilp._util.arrays import Bools, Floats, Ints, owners
from cpomdp_ilp.errors import CpomdpWarning
from cpomdp_ilp.formats.prism.explicit import Explicit
from cpomdp_ilp.formats.prism.program import Program
from cpomdp_ilp.formats.prism.storm import reachable_states
from cpomdp_ilp.formats.prism.transitions import Choices, Valuations, choices_of, refuse_where
from cpomdp_ilp.inputs.expressions.states import StateNames, Vocabulary
from cpomdp_ilp.inputs.expressions.syntax import BOOL, INT, ExpressionError
from cpomdp_ilp.inputs.names import Renamed
from cpomdp_ilp.inputs.reachability import fewest_steps


def explicit_model(program: Program) -> Explicit:
    values, numbers = reachable_states(program)
    valuations = Valuations(values, count := len(numbers))
    try:
        choices, is_deadlock = _checked_choices(program, valuations)
        if len(kept := _reachable(choices)) < count:
            valuations = Valuations({name: own[kept] for name, own in values.items()}, len(kept))
            numbers = numbers[kept]
            choices, is_deadlock = _checked_choices(program, valuations)
        return _explicit(program, valuations, choices, is_deadlock, numbers)
    except ExpressionError as error:
        if error.row is None:
            raise
        columns = _columns(program, valuations)
        state = _texts({name: own[[error.row]] for name, own in columns.items()}, 1)[0]
        cause = f"{error.cause}, in the state {state!r}; change it, or guard against that state"
        raise ExpressionError(error.line, cause) from None


def _checked_choices(program: Program, valuations: Valuations) -> tuple[Choices, Bools]:
    """Report the fault of the earliest state, as Storm's later states may result from it."""
    expanded, fault = valuations.count, None
    while True:
        try:
            found = choices_of(program, valuations, expanded)
        except ExpressionError as error:
            expanded, fault = error.row or 0, error
            continue
        if fault:
            raise fault
        return found


def _reachable(choices: Choices) -> Ints:
    matrix = choices.matrix
    edges = choices.state[owners(matrix.indptr)], matrix.indices
    return np.flatnonzero(np.isfinite(fewest_steps(np.arange(matrix.shape[1]) == 0, *edges)))


def _explicit(
    program: Program, valuations: Valuations, choices: Choices, is_deadlock: Bools, numbers: Ints
) -> Explicit:
    S, columns = valuations.count, _columns(program, valuations)
    observables = {
        name: valuations.of(own).astype({BOOL: bool, INT: np.int64}.get(own.type, float))
        for name, own in program.observables.items()
    }
    formulas = {name: own.text for name, own in program.source.definitions.items() if not own.type}
    states = StateNames(_texts(columns, S))
    ranges = {name: (own.low, own.high) for name, own in program.variables.items()}
    states.vocabulary = Vocabulary(columns, observables, program.constants, formulas, ranges)
    labels = {name: own for name, own in observables.items() if own.dtype == bool}
    labels |= {name: np.array(valuations.of(own)) for name, own in program.labels.items()}
    labels |= {"init": np.arange(S) == 0, "deadlock": is_deadlock}
    rewards = {name: _rewards(program, name, valuations, choices) for name in program.rewards}
    for name, reward in rewards.items():
        _drop_deadlock_rewards(name, reward, choices.state, is_deadlock, states)
    if program.type == "dtmc":
        choices, rewards = _uniform_choice(choices, rewards)
    seen, observations = np.arange(S), tuple(states)
    if program.type == "pomdp":
        seen, observations = _observations(program, columns, observables, numbers)
    return Explicit(choices, rewards, labels, 0, states, seen, observations)


def _columns(program: Program, valuations: Valuations) -> dict[str, Any]:
    def smallest(values: Ints) -> Any:
        return np.min_scalar_type(-int(np.abs(values).max()) - 1)

    return {
        name: own.astype(bool if program.variables[name].type == BOOL else smallest(own))
        for name, own in valuations.values.items()
    }


def _texts(columns: Mapping[str, Any], count: int) -> list[str]:
    """For each row, such as "done=false x=3"."""
    words = []
    for name in sorted(columns):
        values, index = np.unique(columns[name], return_inverse=True)
        texts = [f"{name}={str(value).lower()}" for value in values.tolist()]
        words.append(np.array(texts, object)[index].tolist())
    return [*map(" ".join, zip(*words, strict=True))] or [""] * count


def _rewards(program: Program, name: str, valuations: Valuations, choices: Choices) -> Floats:
    """For each choice, its state's reward and its own. A deadlock's loop has none of its own."""
    total, labels = np.zeros(len(choices.state)), np.array(choices.labels)
    for line, action, guard, value in program.rewards[name]:
        rows = np.arange(len(total))
        if action is not None:
            rows = rows[(labels == action)[choices.label] & (choices.commands >= 0)]
        rows = rows[valuations.of(guard, choices.state[rows])]
        earned = valuations.of(value, states := choices.state[rows])
        refuse_where(~np.isfinite(earned), states, earned, line, "a reward is {}")
        total[rows] += earned
    return total


def _drop_deadlock_rewards(
    name: str, reward: Floats, state: Ints, is_deadlock: Bools, states: StateNames
) -> None:
    if (earning := is_deadlock[state] & (reward != 0)).any():
        warnings.warn(
            f"the deadlock {states[state[earning.argmax()]]!r} ends a run and earns nothing, where "
            f"PRISM pays its state reward in {name or 'reward'!r} at every later step; to earn "
            "that, give the state a command with the update true",
            CpomdpWarning,
            stacklevel=1,
        )
        reward[earning] = 0


def _uniform_choice(choices: Choices, rewards: dict[str, Floats]) -> tuple[Choices, dict[str, Any]]:
    """A DTMC takes each enabled command with the same probability. The name joins their labels."""
    state, S = choices.state, choices.matrix.shape[1]
    mean = sparse.csr_array((1 / np.bincount(state)[state], (state, np.arange(len(state)))))
    present = np.zeros((S, len(choices.labels)), bool)
    present[state, choices.label] = True
    sets, label = np.unique(present, axis=0, return_inverse=True)
    labels = ["+".join(sorted(filter(None, np.array(choices.labels)[own]))) for own in sets]
    merged = Choices(np.arange(S), label.ravel(), labels, np.arange(S), mean @ choices.matrix)
    return merged, {name: mean @ own for name, own in rewards.items()}


def _observations(
    program: Program, columns: dict[str, Any], observables: dict[str, Any], numbers: Ints
) -> tuple[Ints, tuple[str, ...]]:
    """Each state's observation, and their names, in the order of Storm's `numbers`."""
    variables = {name: columns[name] for name in program.source.observed}
    for name in variables.keys() & observables.keys():
        if not np.array_equal(variables[name], observables[name]):
            line = program.source.observables[name].line
            raise ExpressionError(line, f"two observables are called {name}; rename one")
    shown, seen = variables | observables, np.zeros(len(numbers), np.int64)
    for column in shown.values():
        values, index = np.unique(column, return_inverse=True)
        seen = np.unique(seen * len(values) + index, return_inverse=True)[1]
    first = np.unique(seen, return_index=True)[1]
    order = np.argsort(numbers[first], kind="stable")
    first, seen = first[order], np.argsort(order)[seen]
    names, former = (
        _texts({name: own[first] for name, own in named.items()}, len(first))
        for named in (shown, variables)
    )
    if len(set(former)) < len(former) or not all(former):
        former = [f"{own} #{n}".strip() for own, n in zip(former, numbers[first], strict=True)]
    if not shown or names == former:
        return seen, tuple(former)
    if len(set(former)) < len(former):
        return seen, tuple(names)
    renamed = Renamed(names)
    renamed.former = tuple(former)
    return seen, renamed

"""The choices and transitions of a PRISM program, evaluated in all of its states at once."""

from collections.abc import Iterator
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cpomdp_ilp._util.arrays import Bools, Floats, Ints, find, gather, offsets
from cpomdp_ilp.formats.limits import ENTRIES, check_size
from cpomdp_ilp.formats.prism.program import Program
from cpomdp_ilp.formats.prism.syntax import Command
from cpomdp_ilp.formats.rows import ACCEPTED
from cpomdp_ilp.inputs.expressions.evaluation import evaluate
from cpomdp_ilp.inputs.expressions.syntax import Expression, ExpressionError


class Choices(NamedTuple):
    """The choices, sorted by state.

    Attributes:
        label: An index into `labels`, where "" stands for none.
        commands: Equal for two choices if the same commands make them. A deadlock's loop has -1.
        matrix: The probabilities `[choice, next state]`.
    """

    state: Ints
    label: Ints
    labels: list[str]
    commands: Ints
    matrix: Any


class _Branches(NamedTuple):
    """Updates with a positive probability. `shift` is what each adds to the state's hash."""

    state: Ints
    commands: Ints
    probability: Floats
    shift: Ints
    line: Ints


class Valuations:
    """The variables' values in each state."""

    def __init__(self, values: dict[str, Ints], count: int) -> None:
        self.values, self.count = values, count
        # The hash is linear modulo 2^64, so the shifts of modules that synchronise add up.
        factors = np.random.default_rng(0).integers(0, 2**63, len(values)) | 1
        self.factors = dict(zip(values, factors, strict=True))
        self.hashes = np.zeros(count, np.int64)
        for name, column in values.items():
            self.hashes += self.factors[name] * column

    def of(self, node: Expression, states: Ints | None = None) -> Any:
        """The value of `node` in the `states`, or in all."""
        rows = slice(None) if states is None else states
        count = self.count if states is None else len(states)
        try:
            value = evaluate(node, lambda name: self.values[name][rows], count > 0)
        except ExpressionError as error:
            row = int(np.arange(self.count)[rows][error.row or 0])
            raise ExpressionError(error.line, error.cause, row) from None
        return np.broadcast_to(value, count)


def refuse_where(bad: Bools, states: Ints, values: Any, line: int, cause: str) -> None:
    """`cause` has a place for the first bad one of the `values`."""
    if bad.any():
        at = bad.argmax()
        raise ExpressionError(line, cause.format(values[at]), int(states[at]))


def choices_of(program: Program, valuations: Valuations, expanded: int) -> tuple[Choices, Bools]:
    """The choices of the first `expanded` states, and the deadlocks, which get a self-loop."""
    S, labels = valuations.count, [""]
    found, num_commands = list[_Branches](), 0
    is_deadlock = np.arange(S) < expanded
    label_of: list[int] = []
    for action, branches in _synchronised(program, valuations, np.arange(expanded)):
        labels += [action] * (action not in labels)
        found.append(branches._replace(commands=branches.commands + num_commands))
        label_of += [labels.index(action)] * (int(branches.commands.max()) + 1)
        num_commands, is_deadlock[branches.state] = len(label_of), False
    stuck = np.flatnonzero(is_deadlock)
    zeros = np.zeros_like(stuck)
    found.append(_Branches(stuck, zeros + num_commands, np.ones(len(stuck)), zeros, zeros))
    state, commands, probability, shift, line = map(np.concatenate, zip(*found, strict=True))
    check_size(ENTRIES, len(state))

    hashes, first = np.unique(valuations.hashes, return_index=True)
    target = find(hashes, valuations.hashes[state] + shift)
    if (lost := np.flatnonzero(target < 0)).size:
        at = lost[state[lost].argmin()]
        cause = "Storm rounds this command differently from PRISM (write it with ints only)"
        raise ExpressionError(int(line[at]), cause, int(state[at]))
    keys, choice = np.unique(state * (num_commands + 1) + commands, return_inverse=True)
    matrix = sparse.csr_array((probability, (choice, first[target])), (len(keys), S))
    state, commands = np.divmod(keys, num_commands + 1)
    label = np.array([*label_of, 0])[commands]
    commands[is_deadlock[state]] = -1
    return Choices(state, label, labels, commands, matrix), is_deadlock


def _synchronised(
    program: Program, valuations: Valuations, states: Ints
) -> Iterator[tuple[str, _Branches]]:
    for action, parts in program.synchronisations:
        modules = [
            [(own, valuations.of(own.guard, states)) for own in commands if own.action == label]
            for commands, label in ((program.commands[module], label) for module, label in parts)
        ]
        enabled = np.all([np.any([guard for _, guard in own], axis=0) for own in modules], axis=0)
        if not enabled.any():
            continue
        each = []
        for module in modules:
            updates = [
                branches
                for number, (command, guard) in enumerate(module)
                for branches in _updates(
                    program, valuations, command, number, states[enabled & guard]
                )
            ]
            each.append(_Branches(*map(np.concatenate, zip(*updates, strict=True))))
        yield action, reduce(_product, each)


def _updates(
    program: Program, valuations: Valuations, command: Command, number: int, states: Ints
) -> Iterator[_Branches]:
    if not len(states):
        return
    probabilities = [valuations.of(update.probability, states) for update in command.updates]
    for own in probabilities:
        refuse_where(~(own >= 0), states, own, command.line, "a probability is {:.9g}")
    total = np.sum(probabilities, axis=0)
    cause = "the command's distribution sums to {:.9g} and not to 1"
    refuse_where(np.abs(total - 1) > ACCEPTED + 1e-12, states, total, command.line, cause)
    for update, probability in zip(command.updates, probabilities, strict=True):
        taking = states[probability > 0]
        shift = np.zeros(len(taking), np.int64)
        for name, expression in update.assignments:
            value, domain = valuations.of(expression, taking), program.variables[name]
            cause = f"an update takes {name} to {{:.0f}}, out of its range"
            outside = (value < domain.low) | (value > domain.high)
            refuse_where(outside, taking, value, expression.line, cause)
            change = value.astype(np.int64) - valuations.values[name][taking]
            shift += valuations.factors[name] * change
        numbers, lines = np.full(len(taking), number), np.full(len(taking), command.line)
        yield _Branches(taking, numbers, probability[probability > 0], shift, lines)


def _product(left: _Branches, right: _Branches) -> _Branches:
    """Each update of `left` with each of `right` in the same state."""
    counts = np.bincount(right.state)
    check_size(ENTRIES, counts[left.state].sum())
    first = np.repeat(np.arange(len(left.state)), counts[left.state])
    second = np.argsort(right.state, kind="stable")[gather(offsets(counts), left.state)[1]]
    pairs = left.commands[first] * (right.commands.max() + 1) + right.commands[second]
    return _Branches(
        left.state[first],
        np.unique(pairs, return_inverse=True)[1],
        left.probability[first] * right.probability[second],
        left.shift[first] + right.shift[second],
        left.line[first],
    )

"""The states in which an expression over labels, observables and variables holds."""

import re
import warnings
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from cpomdp_ilp._util.arrays import Bools, Ints
from cpomdp_ilp.errors import CpomdpError, CpomdpWarning, unknown
from cpomdp_ilp.inputs.expressions.evaluation import LOGICAL, checked, evaluate, of_type
from cpomdp_ilp.inputs.expressions.syntax import (
    BOOL,
    DOUBLE,
    INT,
    NUMBER,
    Expression,
    ExpressionError,
    Parser,
)
from cpomdp_ilp.inputs.names import ReaderNames

Masks = Mapping[str, Bools]
Variables = Mapping[str, Sequence[str]]
_SYNONYMS = {"~": "!", "==": "=", "~=": "!="}
# A name such as robot-at or @low, which would otherwise be several tokens.
_ODD_NAME = re.compile(r"(?=.*[^\W\d_])[\w@][\w@.:-]*")


class Enumerated(NamedTuple):
    """A variable with named values. `code` indexes them, and is -1 where a state has none."""

    values: Sequence[str]
    code: Ints


@dataclass(frozen=True)
class Vocabulary:
    """The names that an expression may use, besides labels.

    Attributes:
        variables, observables: For each, an array by state or an `Enumerated`.
        formulas: Their texts.
        ranges: The variables' declared bounds.
    """

    variables: Mapping[str, Any]
    observables: Mapping[str, Any] = field(default_factory=dict)
    constants: Mapping[str, Expression] = field(default_factory=dict)
    formulas: Mapping[str, str] = field(default_factory=dict)
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)


class StateNames(ReaderNames):
    """The states' names, with the vocabulary of the file that they come from."""

    vocabulary: Vocabulary


class Scope:
    """The names of one model, in which expressions are evaluated."""

    def __init__(self, states: Sequence[Hashable], variables: Variables, labels: Masks) -> None:
        self._count, self._labels = len(states), labels
        known = states.vocabulary if isinstance(states, StateNames) else None
        self._own = known or Vocabulary({} if variables else _from_names(states))
        self._variables = {**self._own.variables, **_from_factors(variables, len(states))}
        self._columns: list[Any] = []

    @property
    def names(self) -> list[str]:
        own = self._own
        return [*self._labels, *self._variables, *own.observables, *own.formulas, *own.constants]

    def satisfying(self, text: str) -> Bools:
        """The states in which the expression `text` holds."""
        values = (own.values for own in self._variables.values() if isinstance(own, Enumerated))
        words = {*self.names, *(value for own in values for value in own)}
        odd = [
            word
            for word in words
            if word in text and _ODD_NAME.fullmatch(word) and not re.fullmatch(NUMBER, word)
        ]
        try:
            tree = self._bound(Parser(text, odd, _SYNONYMS).whole_expression(), True)
            condition = of_type(checked(tree, self._resolve), BOOL, "a selection")
            holds = evaluate(condition, self._columns.__getitem__)
            if not holds.any():
                self._check_ranges(tree)
        except ExpressionError as error:
            raise CpomdpError(f"in {text[:200]!r}: {error.cause}") from None
        except RecursionError:
            raise CpomdpError(f"{text[:40]!r}... is nested too deeply; simplify it") from None
        return np.array(np.broadcast_to(holds, self._count))

    def _check_ranges(self, node: Expression) -> None:
        """Refuse a value that its variable cannot have, as the likely cause of an empty set."""
        if node.op == "=" and (node.args[0].op, node.args[1].op) == ("name", "literal"):
            name, value = (arg.value for arg in node.args)
            low, high = self._own.ranges.get(name, (value, value))
            if not low <= value <= high:
                cause = f"{name} lies in [{low:.0f}..{high:.0f}], so it is never {value:g}"
                raise ExpressionError(1, cause)
        for arg in node.args:
            self._check_ranges(arg)

    def _column(self, values: Any) -> Expression:
        self._columns.append(values)
        kind = {"b": BOOL, "f": DOUBLE}.get(values.dtype.kind, INT)
        return Expression("variable", 1, (), len(self._columns) - 1, kind)

    def _bound(self, node: Expression, is_condition: bool) -> Expression:
        """With the labels that stand as conditions, and comparisons of named values, evaluated."""
        if node.op in ("name", "quoted") and is_condition and node.value in self._labels:
            if node.op == "name":
                self._warn_if_ambiguous(node)
            return self._column(self._labels[node.value])
        if node.op in ("=", "!="):
            for left, right in (node.args, node.args[::-1]):
                if (equal := self._equal(left, right)) is not None:
                    return self._column(equal == (node.op == "="))
        args = [
            self._bound(arg, node.op in LOGICAL or (node.op == "?" and (at == 0 or is_condition)))
            for at, arg in enumerate(node.args)
        ]
        return node._replace(args=tuple(args))

    def _warn_if_ambiguous(self, node: Expression) -> None:
        name = node.value
        if name in self._own.formulas or isinstance(self._variables.get(name), np.ndarray):
            other = self._resolve(node)
            values = evaluate(other, self._columns.__getitem__) if other.type == BOOL else None
            if values is not None and (values != self._labels[name]).any():
                message = (
                    f"{name} is read as the label, which differs from the variable or formula of "
                    f'that name; write "{name}" for the label, or {name}=true for the other'
                )
                warnings.warn(message, CpomdpWarning, stacklevel=2)

    def _equal(self, left: Expression, right: Expression) -> Bools | None:
        """None unless `left` is a variable with named values, and `right` a value or another."""
        own = self._variables.get(left.value) if left.op in ("name", "quoted") else None
        if not isinstance(own, Enumerated) or right.args:
            return None
        if right.op == "literal":
            plain = [_plain(value) for value in own.values]
            matches = [
                isinstance(value, bool) == (right.type == BOOL) and value == right.value
                for value in plain
            ]
        else:
            matches = [value.lstrip("@") == right.value.lstrip("@") for value in own.values]
        if any(matches):
            return np.asarray(np.array([*matches, False])[own.code])
        if isinstance(other := self._variables.get(right.value), Enumerated):
            if _as_array(own) is not None and _as_array(other) is not None:
                return None
            places = {value: at for at, value in enumerate(own.values)}
            same = np.array([places.get(value, -2) for value in other.values] + [-2])
            return np.asarray(same[other.code] == own.code)
        if right.value in self.names and _as_array(own) is not None:
            return None
        value = f"{right.value:g}" if right.type in (INT, DOUBLE) else right.value
        raise ExpressionError(1, unknown(f"value of {left.value}", value, own.values))

    def _resolve(self, node: Expression) -> Expression:
        name, own = node.value, self._own
        # As in PRISM, quotes mean a label or an observable, and a bare name means the others.
        if node.op == "name" and name in own.constants:
            return own.constants[name]
        if node.op == "name" and name in own.formulas:
            return checked(Parser(own.formulas[name]).whole_expression(), self._resolve)
        tables: list[Mapping[str, Any]] = [self._variables, own.observables, self._labels]
        for table in tables if node.op == "name" else tables[::-1]:
            if name in table:
                found = table[name]
                values = _as_array(found) if isinstance(found, Enumerated) else found
                if values is None:
                    example = f"{name}={found.values[0]}"
                    raise ExpressionError(
                        1, f"{name} has named values; use = or !=, as in {example}"
                    )
                return self._column(values)
        if not self.names:
            raise ExpressionError(1, f"this model has no labels or variables, so none {name!r}")
        kind = "label or variable" if self._variables else "label"
        raise ExpressionError(1, unknown(kind, name, self.names))


def _plain(value: str) -> bool | float | str:
    if value.lower() in ("true", "false"):
        return value.lower() == "true"
    return float(value) if re.fullmatch(f"[-+]?{NUMBER}", value) else value


def _as_array(variable: Enumerated) -> Any:
    """The variable by state, if all its values are numbers or all are truth values."""
    plain = [*map(_plain, variable.values)]
    if {*map(type, plain)} not in ({bool}, {float}) or variable.code.min() < 0:
        return None
    values = np.array(plain)
    is_whole = values.dtype != bool and (np.abs(values) < 2**53).all() and not (values % 1).any()
    return (values.astype(np.int64) if is_whole else values)[variable.code]


def _from_factors(variables: Variables, count: int) -> dict[str, Enumerated]:
    """The last variable changes fastest along the states."""
    found, stride = {}, count
    for name, values in variables.items():
        stride //= len(values)
        found[str(name)] = Enumerated([*map(str, values)], np.arange(count) // stride % len(values))
    return found


def _from_names(states: Sequence[Hashable]) -> dict[str, Any]:
    """The variables of states named like "done=false x=3", or by sets of words as in RDDL."""
    holders: dict[str, list[int]] = defaultdict(list)
    for at, state in enumerate(states):
        words = state.split() if isinstance(state, str) else state
        is_valuation = isinstance(words, list) and all("=" in word for word in words)
        if not (is_valuation or isinstance(words, frozenset)):
            return {}
        for word in words:  # type: ignore[union-attr]
            holders[str(word)].append(at)
    found: dict[str, Any] = {}
    for word, rows in sorted(holders.items()):
        name, equals, value = word.partition("=")
        if not equals:
            found[name] = np.bincount(rows, minlength=len(states)) > 0
        elif isinstance(
            found.setdefault(name, Enumerated([], np.full(len(states), -1))), Enumerated
        ):
            found[name].code[rows] = len(found[name].values)
            found[name].values.append(value)
    arrays = {name: _as_array(own) for name, own in found.items() if isinstance(own, Enumerated)}
    return found | {name: own for name, own in arrays.items() if own is not None}

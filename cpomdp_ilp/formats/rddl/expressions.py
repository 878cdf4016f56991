"""Grounding an RDDL expression into a function of many rows, with the non-fluents folded in."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from cpomdp_ilp.errors import CpomdpError, unknown
from cpomdp_ilp.formats.rddl import distributions
from cpomdp_ilp.formats.rddl.distributions import Outcomes, applied, certain, expectation

#: Gives a ground fluent's value in each row.
Lookup = Callable[[str], Any]
Binding = dict[str, str]


def _counting(function: Callable[..., Any]) -> Callable[..., Any]:
    """In arithmetic, true is 1. Integers become floats, which do not wrap around."""
    return lambda *values: function(*(np.multiply(1.0, value) for value in values))


def _integer_division(function: Callable[..., Any]) -> Callable[..., Any]:
    """NaN where rounding down and rounding towards 0 differ, or a float may have lost digits."""
    return lambda x, y: np.where(
        (np.mod(x, y) == np.fmod(x, y)) & (np.abs(x) < 2**53), function(x, y), np.nan
    )


_NUMERIC: dict[str, Callable[..., Any]] = {
    "+": lambda x, y=0: x + y,
    "-": lambda x, y=None: 0 - x if y is None else x - y,
    "*": lambda x, y: np.where((x == 0) | (y == 0), 0, x * y),
    "/": np.true_divide,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "~=": np.not_equal,
    "min": np.minimum,
    "max": np.maximum,
    "sgn": np.sign,
    "ln": np.log,
    "pow": np.float_power,
    "div": _integer_division(np.floor_divide),
    "mod": _integer_division(np.mod),
    "round": lambda x: np.where((x % 2 == 0.5), np.nan, np.round(x)),
    "fmod": np.mod,
    "acos": np.arccos,
    "asin": np.arcsin,
    "atan": np.arctan,
    "log": lambda x, base: np.log(x) / np.log(base),
    **{name: getattr(np, name) for name in ("abs", "floor", "ceil", "exp", "sqrt", "hypot")},
    **{name: getattr(np, name) for name in ("cos", "sin", "tan", "cosh", "sinh", "tanh")},
}
_BINARY = ("min", "max", "pow", "div", "mod", "fmod", "log", "hypot")
#: How many arguments each function takes.
ARITIES = {name: 1 + (name in _BINARY) for name in _NUMERIC if name.isalpha()}
_OPERATORS: dict[str, Any] = {name: _counting(function) for name, function in _NUMERIC.items()} | {
    "^": np.logical_and,
    "&": np.logical_and,
    "|": np.logical_or,
    "~": np.logical_not,
    "=>": lambda x, y: np.logical_or(np.logical_not(x), y),
    "<=>": lambda x, y: np.logical_not(np.logical_xor(x, y)),
}
# Each aggregation's operator, and its value over nothing.
_AGGREGATIONS = {
    "sum": ("+", 0),
    "avg": ("+", 0),
    "prod": ("*", 1),
    "forall": ("^", True),
    "exists": ("|", False),
    "minimum": ("min", np.inf),
    "maximum": ("max", -np.inf),
}
_ABSORBING = {"^": False, "&": False, "|": True, "*": 0}
_DIVISION = (
    "has a divisor of 0, a dividend over 2^53, or operands of opposite signs, where rddlsim and "
    "pyRDDLGym disagree; write"
)
# Why the value of each of these may be undefined, and the cure.
_CAUSES = {
    "div": f"div[x, y] {_DIVISION} floor[x / y] or ceil[x / y]",
    "mod": f"mod[x, y] {_DIVISION} x - y * floor[x / y], or the same with ceil",
    "round": "round[x] meets a half, where rddlsim and pyRDDLGym disagree; write floor[x + 0.5]",
    "Bernoulli": "it is drawn with probabilities that are not from 0 to 1; correct them",
    "Discrete": "it is drawn with probabilities that are negative or do not sum to 1; correct them",
}


class Term(NamedTuple):
    """A ground expression. Objects are their numbers among all objects.

    Attributes:
        operator, parts: What it is made of. A constant or a fluent has no parts.
    """

    outcomes: Callable[[Lookup], Outcomes]
    reads: frozenset[str] = frozenset()
    is_random: bool = False
    operator: str = ""
    parts: Sequence["Term"] = ()

    @property
    def constant(self) -> Any:
        """Its value if it has only one, and otherwise None."""
        if self.reads or self.is_random:
            return None
        outcomes = self.outcomes(str)
        return outcomes[0][0] if distributions.is_certain(outcomes) else None

    def undefined(self, what: str) -> CpomdpError:
        """The error for a chance of NaN among its outcomes."""
        operators, left = set(), [self]
        while left:
            operators.add((term := left.pop()).operator)
            left += term.parts
        causes = ". Or ".join(cause for name, cause in _CAUSES.items() if name in operators)
        return CpomdpError(f"in a state that can be reached, {what} is undefined: {causes}")


def _constant(value: Any) -> Term:
    return Term(lambda _: certain(value))


def _joined(operator: str, combine: Callable[..., Outcomes], parts: Sequence[Term]) -> Term:
    term = Term(
        lambda lookup: combine(*(part.outcomes(lookup) for part in parts)),
        frozenset().union(*(part.reads for part in parts)),
        operator in ("Bernoulli", "Discrete") or any(part.is_random for part in parts),
        operator,
        parts,
    )
    return term if (value := term.constant) is None else _constant(value)


def _combination(operator: str) -> Callable[..., Outcomes]:
    """The operator as a function of its operands' outcomes."""
    function = _OPERATORS[operator]
    if operator in _ABSORBING or operator == "=>":
        deciding = _ABSORBING.get(operator, False), _ABSORBING.get(operator, True)
        return partial(distributions.short_circuited, function, deciding)
    if operator in _CAUSES:
        return lambda *outcomes: distributions.defined(applied(function, outcomes))
    return lambda *outcomes: applied(function, outcomes)


def _operation(operator: str, parts: Sequence[Term]) -> Term:
    return _joined(operator, _combination(operator), parts)


def _folded(operator: str, empty: Any, parts: Iterator[Term]) -> Term:
    """One operator over many parts. A constant that decides it spares grounding the rest."""
    function, kept = _OPERATORS[operator], []
    for part in parts:
        if (value := part.constant) is None:
            kept.append(part)
            continue
        empty = function(empty, value)
        if operator in _ABSORBING and empty == _ABSORBING[operator]:
            return _constant(empty)
    combine = _combination(operator)
    return _joined(operator, lambda *own: reduce(combine, own), [_constant(empty), *kept])


def _branch(condition: Term, then: Callable[[], Term], otherwise: Callable[[], Term]) -> Term:
    if (value := condition.constant) is not None:
        return then() if value else otherwise()
    return _joined("if", distributions.chosen, (condition, then(), otherwise()))


class Grounder:
    """For expressions that have passed the type checks."""

    def __init__(self, lifted: Any) -> None:
        self._lifted = lifted
        self.objects: list[str] = list(lifted.object_to_type)
        self._number = {name: at for at, name in enumerate(self.objects)}
        self.non_fluents = self.ground_values(lifted.non_fluents)

    def ground_values(self, values: dict[str, Any]) -> dict[str, Any]:
        """By ground name, from a list for each fluent, or one value."""
        return {
            name: self.number(value) if isinstance(value, str) else value
            for fluent, own in values.items()
            for name, value in zip(
                self._lifted.variable_groundings[fluent],
                own if isinstance(own, list) else [own],
                strict=True,
            )
        }

    def number(self, name: str) -> int:
        if (name := name.removeprefix("@")) not in self._number:
            raise CpomdpError(unknown("object", name, self.objects))
        return self._number[name]

    def bindings(self, variables: Sequence[tuple[str, str]], outer: Binding) -> Iterator[Binding]:
        types = self._lifted.type_to_objects
        for objects in product(*(types[kind] for _, kind in variables)):
            yield outer | {name: own for (name, _), own in zip(variables, objects, strict=True)}

    def term(self, expression: Any, binding: Binding) -> Term:
        if isinstance(expression, str):
            return self._fluent(expression, None, binding)
        (kind, name), arguments = expression.etype, expression.args
        ground = partial(self.term, binding=binding)
        if kind == "constant":
            return _constant(arguments)
        if kind == "pvar":
            return self._fluent(name, arguments[1], binding)
        if name in _ABSORBING and kind != "func":
            return _folded(name, 1 if name == "*" else not _ABSORBING[name], map(ground, arguments))
        if kind in ("arithmetic", "boolean", "relational", "func") and name in _OPERATORS:
            return _operation(name, [*map(ground, arguments)])
        if kind == "aggregation":
            return self._aggregation(name, arguments, binding)
        if (kind, name) == ("control", "if"):
            return _branch(ground(arguments[0]), *(partial(ground, own) for own in arguments[1:]))
        if (kind, name) == ("control", "switch"):
            return self._switch(ground(arguments[0]), arguments[1:], binding)
        return self._draw(name, arguments, binding)

    def _fluent(self, name: str, arguments: Sequence[Any] | None, binding: Binding) -> Term:
        types = self._lifted.variable_params.get(name)
        if types is None or (types and not arguments):
            return _constant(self.number(binding.get(name, name)))
        return self._indexed(name, types, [self.term(own, binding) for own in arguments or ()], [])

    def _indexed(self, name: str, types: list[str], given: list[Term], objects: list[str]) -> Term:
        """An argument that is itself a fluent picks among the objects of its type."""
        if len(objects) == len(types):
            key = self._lifted.ground_var(name, objects)
            if key in self.non_fluents:
                return _constant(self.non_fluents[key])
            return Term(lambda lookup: certain(lookup(key)), frozenset([key]))
        argument, kind = given[len(objects)], types[len(objects)]
        choices = self._lifted.type_to_objects[kind]
        if (value := argument.constant) is not None:
            return self._indexed(name, types, given, [*objects, self.objects[int(value)]])
        cases = {own: self._indexed(name, types, given, [*objects, own]) for own in choices}
        return self._cases(argument, cases)

    def _switch(self, subject: Term, cases: Sequence[Any], binding: Binding) -> Term:
        listed = {
            self.objects[self.term(case[0], binding).constant]: self.term(case[1], binding)
            for kind, case in reversed(cases)  # Of two variables that are equal, the first counts.
            if kind == "case"
        }
        listed = dict(reversed(listed.items()))
        default = [self.term(case, binding) for kind, case in cases if kind == "default"]
        if not listed:
            return default[0]
        for name in self._lifted.type_to_objects[self._lifted.object_to_type[next(iter(listed))]]:
            if name not in listed and not default:
                raise CpomdpError(f"a switch has no case @{name}, and no default; add one")
            listed[name] = listed.get(name) or default[0]
        return self._cases(subject, listed)

    def _cases(self, subject: Term, cases: dict[str, Term]) -> Term:
        if (value := subject.constant) is not None:
            return cases[self.objects[int(value)]]
        numbers = [*map(self.number, cases)]

        def picked(picker: Outcomes, *branches: Outcomes) -> Outcomes:
            return distributions.picked(picker, dict(zip(numbers, branches, strict=True)))

        return _joined("switch", picked, [subject, *cases.values()])

    def _aggregation(self, name: str, arguments: Sequence[Any], binding: Binding) -> Term:
        variables = [own for _, own in arguments[:-1]]
        bindings = list(self.bindings(variables, binding))
        parts = (self.term(arguments[-1], own) for own in bindings)
        if name in ("argmin", "argmax"):
            numbers = np.array([self.number(own[variables[0][0]]) for own in bindings])
            best = partial(getattr(np, name), axis=0)
            return _joined(
                name,
                lambda *own: applied(lambda *x: numbers[best(np.broadcast_arrays(*x))], own),
                list(parts),
            )
        total = _folded(*_AGGREGATIONS[name], parts)
        return _operation("/", [total, _constant(len(bindings))]) if name == "avg" else total

    def _draw(self, name: str, arguments: Sequence[Any], binding: Binding) -> Term:
        if name in ("KronDelta", "DiracDelta"):
            return self.term(arguments[0], binding)
        if name == "Bernoulli":
            return _joined(name, distributions.bernoulli, [self.term(arguments[0], binding)])
        if name in ("Discrete", "UnnormDiscrete"):
            cases = [own for _, own in arguments[1:]]
            values = [own for own, _ in cases]
            weights = [self.term(own, binding) for _, own in cases]
        else:
            bindings = list(self.bindings([variable := arguments[0][1]], binding))
            values = [own[variable[0]] for own in bindings]
            weights = [self.term(arguments[1][0], own) for own in bindings]
        if any(weight.is_random for weight in weights):
            raise CpomdpError(
                f"{name} with random weights is not supported; draw them in an interm-fluent"
            )
        numbers = [*map(self.number, values)]

        def drawn(*own: Outcomes) -> Outcomes:
            return distributions.discrete(numbers, [*map(expectation, own)], name.startswith("D"))

        return _joined("Discrete", drawn, weights)

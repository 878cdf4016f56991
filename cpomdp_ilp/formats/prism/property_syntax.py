"""The parts of a PRISM property. Its state formulas stay text, for the model to read."""

import math
import re
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from cpomdp_ilp.errors import CpomdpError, unknown
from cpomdp_ilp.inputs.expressions.evaluation import checked, evaluate, of_type
from cpomdp_ilp.inputs.expressions.syntax import INT, Expression, ExpressionError, Parser

_QUERY = re.compile(
    r"""(?:"[^"]*"\s*:\s*)? (?P<kind>[PR]) \s* (?P<early>min|max)? \s*
    (?:\{ \s* (?P<name>[^{}]*?) \s* \})? \s* (?P<late>min|max)? \s*
    (?P<asked>=\s*\?|[<>][^[]*) \s* \[ (?P<path>.*) \] [\s;]*""",
    re.VERBOSE | re.DOTALL,
)
_TERM = r"(?:(?:min|max|floor|ceil|round|pow|mod)\s*)?\((?:[^()]|\([^()]*\))*\)|[\w.]+"
_SUM = rf"-?(?:{_TERM})(?:\s*[-+*/]\s*(?:{_TERM}))*"
_BOUND = re.compile(
    rf"\s*(?:(?P<sign><=?)\s*(?P<below>{_SUM})|\[\s*0\s*,(?P<to>[^]]*)\]|(?=(?P<other>[>=[{{^])))?"
)
_OTHER_OPERATORS = {
    "G": "G (always); Pmax of G a is 1 minus Pmin of F !a, and the other way round",
    "X": "X (next)",
    "W": "W (weak until)",
    "I": "I (the reward at one instant); use a terminal_reward",
    "S": "S (the long run)",
    "LRA": "LRA (the long run)",
}
_FORMS = 'write it like Pmax=? [ "safe" U "goal" ] or R{"cost"}min=? [ F "goal" ]'


class Property(NamedTuple):
    """
    Attributes:
        structure: The name of the reward structure, if one is given.
        safe, goal: The formulas left and right of U. F has no left one, and C has neither.
        bound: The most steps, as an expression.
    """

    is_reward: bool
    minimize: bool
    structure: str | None
    safe: str | None
    goal: str | None
    bound: str | None

    def horizon(self, constants: Mapping[str, Expression]) -> Any:
        if self.bound is None:
            return math.inf

        def resolve(node: Expression) -> Expression:
            if node.value not in constants:
                raise ExpressionError(1, unknown("constant", node.value, constants))
            return constants[node.value]

        try:
            tree = of_type(checked(Parser(self.bound).whole_expression(), resolve), INT, "it")
            steps = int(evaluate(tree, lambda _: None))
        except ExpressionError as error:
            raise CpomdpError(f"in the step bound: {error.cause}") from None
        except RecursionError:
            raise CpomdpError("the step bound is nested too deeply; simplify it") from None
        if steps < 1:
            raise CpomdpError("the step bound leaves no step, so there is no plan to find")
        return steps


def parse_property(text: str, names: Collection[str] = ()) -> Property:
    """`names` are the model's own. One such as X or S is then no operator."""
    text = re.sub(r'("[^"]*")|(?:\s|//.*)+', lambda found: found[1] or " ", text).strip()
    query = _QUERY.fullmatch(text)
    if not query or (query["early"] and query["late"]) or (query["name"] and query["kind"] == "P"):
        raise CpomdpError(f"only one P or R operator can be the objective; {_FORMS}")
    kind, sense, name = query["kind"], query["early"] or query["late"], query["name"]
    if query["asked"][0] != "=":
        raise CpomdpError(f"a threshold is no objective; ask for {kind}max=? or {kind}min=?")
    if not sense:
        raise CpomdpError(f"{kind}=? does not say what is best; write {kind}max=? or {kind}min=?")
    if name is not None and not re.fullmatch(r'"[^"]*"', name):
        raise CpomdpError('give the reward structure by its name, in quotes, as in R{"cost"}')
    safe, operator, rest = _split(query["path"].strip(), names)
    bound = _BOUND.match(rest)
    assert bound  # Every part of it is optional.
    if bound["other"]:
        cause = "a bound on a reward; use a RunBudget" if bound["other"] in "{^" else "a lower one"
        raise CpomdpError(f"only an upper bound on the steps is supported, and this is {cause}")
    goal, steps = rest[bound.end() :].strip(), bound["below"] or bound["to"]
    if "[" in _unquoted(safe + goal):
        raise CpomdpError("nested operators, and several properties, are not supported; give one")
    is_whole = {"F": goal and not safe, "U": goal and safe, "C": not (goal or safe)}
    if not is_whole[operator]:
        raise CpomdpError(f"the operator {operator} has the wrong operands; {_FORMS}")
    if operator == {"P": "C", "R": "U"}[kind]:
        raise CpomdpError(f"P goes with F or U, and R with F or C, so not {kind} with {operator}")
    steps = f"({steps})-1" if bound["sign"] == "<" else steps
    return Property(
        kind == "R", sense == "min", name and name[1:-1], safe or None, goal or None, steps
    )


def _split(path: str, names: Collection[str]) -> tuple[str, str, str]:
    """Around its one temporal operator."""
    while re.fullmatch(r"\((?:[^()]|\([^()]*\))*\)", path):
        path = path[1:-1].strip()
    found = [*re.finditer(r"(?<![\w.])([FUCGXWIS]|LRA)\b", _unquoted(path))]
    found = [own for own in found if own[0] not in names] or [
        own for own in found if own[0] == "U" or own.start() == 0
    ]
    for word in (own[0] for own in found if own[0] in _OTHER_OPERATORS):
        raise CpomdpError(f"only F, U and C are supported, and not {_OTHER_OPERATORS[word]}")
    if not found:
        raise CpomdpError(f"the brackets hold no F, U or C; {_FORMS}")
    before = _unquoted(path[: found[0].start()])
    if len(found) > 1 or before.count("(") > before.count(")"):
        raise CpomdpError("nested operators, and several properties, are not supported; give one")
    return path[: len(before)].strip(), found[0][0], path[found[0].end() :]


def _unquoted(text: str) -> str:
    """Of the same length, with what is in quotes blanked out."""
    return re.sub(r'"[^"]*"', lambda found: " " * len(found[0]), text)

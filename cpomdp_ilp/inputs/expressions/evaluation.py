"""The types of expressions, and their values in many states at once.

As in PRISM, arithmetic is in floating point. An int is held as a float, which is exact below 2^53.
"""

import operator
from collections.abc import Callable
from contextlib import suppress
from functools import reduce
from typing import Any

import numpy as np

from cpomdp_ilp.errors import unknown
from cpomdp_ilp.inputs.expressions.syntax import (
    BOOL,
    DOUBLE,
    INT,
    QUOTIENT,
    Expression,
    ExpressionError,
    literal,
)

#: Gives the typed expression for a name.
Resolver = Callable[[Expression], Expression]
#: Gives a variable's value in each state.
Lookup = Callable[[Any], Any]
LOGICAL = ("!", "&", "|", "=>", "<=>")
FUNCTIONS = {"min": 2, "max": 2, "floor": 1, "ceil": 1, "round": 1, "pow": 2, "mod": 2, "log": 2}
_RATIONAL: dict[str, Any] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "negate": operator.neg,
}
_ORDER = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}
_OPERATIONS: dict[str, Any] = {
    **_RATIONAL,
    **_ORDER,
    "=": np.equal,
    "!=": np.not_equal,
    "<=>": np.equal,
    "!": np.logical_not,
    "min": lambda *values: reduce(np.minimum, values),
    "max": lambda *values: reduce(np.maximum, values),
    "floor": np.floor,
    "ceil": np.ceil,
    "round": lambda x: np.floor(x) + (x - np.floor(x) >= 0.5),
    "whole": np.floor,
    "pow": np.power,
    "mod": np.mod,
    "log": lambda x, base: np.log(x) / np.log(base),
}


def checked(node: Expression, resolve: Resolver) -> Expression:
    """`node` with its names resolved, its types checked and its constant parts folded."""
    if node.type:
        return node
    if node.op in ("name", "quoted"):
        return resolve(node)
    args = tuple([checked(arg, resolve) for arg in node.args])
    node = node._replace(op=_function(node) if node.op == "call" else node.op, args=args)
    node = node._replace(type=_type(node))
    if node.op == "mod":
        args = tuple(
            of_type(arg._replace(line=node.line), INT, "an operand of mod") for arg in args
        )
        node = node._replace(args=args)
    if any(arg.op != "literal" for arg in args):
        with suppress(LookupError, ExpressionError):  # A conditional may skip what is not constant.
            if node.op == "?" and args[0].op == "literal":
                return literal(evaluate(node, {}.__getitem__), node.type, node.line)
        return node
    exact, parts = None, [arg.exact for arg in args]
    if node.op in _RATIONAL and None not in parts:
        with suppress(ZeroDivisionError):
            exact = _RATIONAL[node.op](*parts)
    with suppress(ExpressionError):  # It is a fault only if some state evaluates it.
        return literal(evaluate(node, {}.__getitem__), node.type, node.line, exact)
    return node


def of_type(node: Expression, wanted: str, what: str) -> Expression:
    """Refuse a checked `node` that cannot stand for the type `wanted`."""
    if (node.type, wanted) == (QUOTIENT, INT):
        if node.op == "literal" and node.value.is_integer():
            return literal(node.value, INT, node.line)
        return Expression("whole", node.line, (node,), what, INT)
    if node.type != wanted and (wanted != DOUBLE or node.type == BOOL):
        raise ExpressionError(
            node.line,
            f"{what} must be of the type {wanted}, not {node.type}"
            + "; round it with floor() or ceil()" * ((node.type, wanted) == (DOUBLE, INT))
            + "; compare it, as in x>0" * (wanted == BOOL),
        )
    return node


def rounded_once(node: Expression) -> Expression:
    """With its constant terms rounded only once, so that the probability 1-0.9-0.1 is 0."""
    if node.exact is not None and np.isfinite(node.value):
        return node._replace(value=float(node.exact))
    if node.op in _RATIONAL or node.op == "?":
        return node._replace(args=tuple([rounded_once(arg) for arg in node.args]))
    return node


def evaluate(node: Expression, lookup: Lookup, where: Any = True) -> Any:
    """The value in each state, or one for all. Only the states `where` can raise an error."""
    with np.errstate(all="ignore"):
        return _value(node, lookup, np.asarray(where))


def _value(node: Expression, lookup: Lookup, where: Any) -> Any:
    op = node.op
    if op in ("literal", "variable"):
        found = node.value if op == "literal" else lookup(node.value)
        return np.asarray(found, bool if node.type == BOOL else np.float64)
    first = _value(node.args[0], lookup, where)
    if op == "?":
        if first.ndim == 0:
            return _value(node.args[1 if first else 2], lookup, where)
        then = _value(node.args[1], lookup, where & first)
        return np.where(first, then, _value(node.args[2], lookup, where & ~first))
    if op in ("&", "|", "=>"):  # A later operand counts only where the earlier ones leave it open.
        first = ~first if op == "=>" else first
        for arg in node.args[1:]:
            later = _value(arg, lookup, where & (first if op == "&" else ~first))
            first = first & later if op == "&" else first | later
        return first
    values = [first, *[_value(arg, lookup, where) for arg in node.args[1:]]]
    result = _OPERATIONS[op](*values)
    if node.type != INT:
        return result
    faults = [(~(np.abs(result) < 2**53), "an int is infinite, undefined or too large")]
    if op == "mod":
        faults.insert(0, (values[1] <= 0, "mod(i, n) needs a positive n"))
    if op == "whole":
        cause = f"{node.value} must be an int, and / gives a fraction (round it with floor or ceil)"
        faults.append((result != first, cause))
    if op == "pow":
        faults.insert(0, (values[1] < 0, "an int has a negative power (write 2.0 for the base 2)"))
    for bad, cause in faults:
        if (bad := bad & where).any():
            raise ExpressionError(node.line, cause, int(bad.argmax()))
    return result + 0.0  # An int has no negative zero.


def _function(call: Expression) -> str:
    name: str = call.value
    if name not in FUNCTIONS:
        raise ExpressionError(call.line, unknown("function", name, FUNCTIONS))
    count, takes_more = FUNCTIONS[name], name in ("min", "max")
    if len(call.args) < count or (len(call.args) > count and not takes_more):
        wanted = f"{count}{' or more' * takes_more} argument{'s' * (count > 1)}"
        raise ExpressionError(call.line, f"{name} takes {wanted}, not {len(call.args)}")
    return name


def _type(node: Expression) -> str:
    op, args = node.op, [arg._replace(line=node.line) for arg in node.args]
    if op == "?":
        of_type(args.pop(0), BOOL, "the condition before ?")
    is_logical = op in LOGICAL or (op in ("?", "=", "!=") and args[0].type == BOOL)
    for arg in args:
        if op in ("?", "=", "!=") and (arg.type == BOOL) != is_logical:
            cause = f"{op} joins a bool and a number; use two of a kind"
            raise ExpressionError(node.line, cause)
        of_type(
            arg, BOOL if is_logical else DOUBLE, f"an operand of {'-' if op == 'negate' else op}"
        )
    if is_logical or op in _ORDER or op in ("=", "!="):
        return BOOL
    if op in ("floor", "ceil", "round", "mod"):
        return INT
    kinds = {arg.type for arg in args}
    if op == "log" or DOUBLE in kinds:
        return DOUBLE
    return QUOTIENT if op == "/" or QUOTIENT in kinds else INT

"""pyRDDLGym's type checks, run on every branch of an expression before it is ground.

Its tracer checks objects and enumerated values. Its simulator checks bool, int and real, but only
in the branches that a run takes, so those rules are applied here along with the tracer's.
"""

from copy import copy
from typing import Any

from pyRDDLGym.core.compiler.tracer import RDDLObjectsTracer, RDDLTracedObjects

from cpomdp_ilp.errors import CpomdpError, unknown
from cpomdp_ilp.formats.rddl.blocks import as_refusals
from cpomdp_ilp.formats.rddl.expressions import ARITIES

_NUMBERS = ("bool", "int", "real")  # Each may stand where a later one is needed.
_CONSTANTS = {bool: "bool", int: "int", float: "real"}
_TO_INT = ("sgn", "round", "floor", "ceil", "div", "mod")
_KEEP_INT = ("+", "-", "*", "abs", "min", "max", "pow", "fmod", "sum", "prod", "minimum", "maximum")
_LOGICAL = ("^", "&", "|", "~", "=>", "<=>", "forall", "exists")
_OPERANDS = dict.fromkeys(_LOGICAL, "bool") | dict.fromkeys(("div", "mod", "KronDelta"), "int")


def _check_type(what: str, found: str, needed: str) -> None:
    if found == needed or (needed in _NUMBERS and found in _NUMBERS[: _NUMBERS.index(needed)]):
        return
    cures = {"bool": "compare it, or write true or false", "int": "use a whole number, or floor[]"}
    cure = cures.get(needed) if found in _NUMBERS else None
    raise CpomdpError(
        f"{what} must be of type {needed}, and is of type {found}; "
        f"{cure or 'give it a value of that type'}"
    )


class TypeChecker(RDDLObjectsTracer):  # type: ignore[misc]
    def __init__(self, lifted: Any) -> None:
        super().__init__(copy(lifted))
        self.rddl.enum_types = set(lifted.type_to_objects)  # So an expression may name any object.
        self._types: dict[int, str] = {}  # by the number that the tracer gives an expression

    def check(self, expression: Any, variables: list[tuple[str, str]], needed: str) -> None:
        """Refuse an expression that has an ill-typed part, or is not of the type `needed`."""
        with as_refusals():
            self._check_iteration_variables([], variables, expression, out := RDDLTracedObjects())
            self._trace(expression, variables, out)
        _check_type("its value", self._types[expression.id], needed)

    def check_value(self, name: str, value: Any) -> None:
        """Refuse a number of the wrong type in an instance. pyRDDLGym has checked the objects."""
        if not isinstance(value, str):
            what = f"the value {value} of {name}"
            _check_type(what, _CONSTANTS[type(value)], self.rddl.variable_ranges[name])

    def _trace(self, expr: Any, objects: Any, out: Any) -> None:
        (kind, name), fluents = expr.etype, self.rddl.variable_params
        if kind in ("pyfunc", "randomvector", "matrix") or (kind == "func" and name not in ARITIES):
            raise CpomdpError(f"{name} is not supported")
        if kind == "func" and len(expr.args) != ARITIES[name]:
            raise CpomdpError(f"{name} takes {ARITIES[name]} arguments, not {len(expr.args)}")
        if kind == "pvar" and name.startswith("?") and name not in dict(objects):
            raise CpomdpError(f"the variable {name} is not bound; put it under exists_ or sum_")
        is_object = kind == "pvar" and name in self.rddl.object_to_type and not expr.args[1]
        if kind == "pvar" and name[0] not in "?@" and name not in fluents and not is_object:
            raise CpomdpError(
                unknown("fluent or object", name, [*fluents, *self.rddl.object_to_type])
            )
        # The tracer would fill an array with a constant, once for each binding of the variables.
        super()._trace(expr, [] if kind == "constant" or name[0] == "@" else objects, out)
        self._types[expr.id] = out.cached_object_type(expr) or self._number_type(expr)
        if name == "if":
            _check_type("the condition of an if", self._types[expr.args[0].id], "bool")

    def _number_type(self, expr: Any) -> str:
        (kind, name), parts = expr.etype, expr.args
        if kind == "constant":
            return _CONSTANTS[type(parts)]
        if kind == "pvar":
            return str(self.rddl.variable_ranges[name])
        if kind == "relational" or name == "Bernoulli":
            return "bool"
        if name == "switch":
            parts = [case[1] if word == "case" else case for word, case in parts[1:]]
        parts = parts[-1:] if kind == "aggregation" else parts[1:] if name == "if" else parts
        widest = max((self._types[part.id] for part in parts), key=_NUMBERS.index)
        _check_type(f"an operand of {name}", widest, _OPERANDS.get(name, "real"))
        if name in _TO_INT or (name in _KEEP_INT and widest != "real"):
            return "int"
        if kind == "control" or name in (*_LOGICAL, "KronDelta", "DiracDelta"):
            return widest
        return "real"

    def _trace_random_other(self, expr: Any, objects: Any, out: Any) -> None:
        """KronDelta may give an object, which the tracer does not allow."""
        if (name := expr.etype[1]) not in ("Bernoulli", "KronDelta", "DiracDelta"):
            raise CpomdpError(
                f"the distribution {name} is not supported; those that are, are Bernoulli, "
                "Discrete, UnnormDiscrete, KronDelta and DiracDelta"
            )
        self._trace(expr.args[0], objects, out)
        if name == "Bernoulli":
            _check_type("the operand of Bernoulli", self._types[expr.args[0].id], "real")
        out._append(expr, objects, out.cached_object_type(expr.args[0]), True, None)  # noqa: SLF001

    def _trace_switch(self, expr: Any, objects: Any, out: Any) -> None:
        """The subject and the cases may be variables, which the tracer does not allow."""
        subject, *cases = expr.args
        self._trace(subject, objects, out)
        if (kind := self._types[subject.id]) in _NUMBERS:
            raise CpomdpError(f"a switch needs an enumerated type, not {kind}; use if")
        keys = [case[0] if word == "case" else "default" for word, case in cases]
        keys = [key if isinstance(key, str) else f"@{key.etype[1]}" for key in keys]
        known = {f"@{name}" for name in self.rddl.type_to_objects[kind]}
        known |= {"default", *(name for name, own in objects if own == kind)}
        for key in (key for key in keys if key not in known or keys.count(key) > 1):
            fault = "twice; keep one" if key in known else f"and that is no {kind}; correct it"
            raise CpomdpError(f"a switch on a {kind} has the case {key} {fault}")
        branches = [case[1] if word == "case" else case for word, case in cases]
        for branch in branches:
            self._trace(branch, objects, out)
        if len(kinds := set(map(out.cached_object_type, branches))) > 1:
            raise CpomdpError("the cases of a switch give different types; make them alike")
        out._append(expr, objects, kinds.pop(), True, None)  # noqa: SLF001

    def _order_cases(self, enum_type: str, case_dict: Any, expr: Any, out: Any) -> Any:
        """Discrete may leave out the values that have probability 0."""
        return super()._order_cases(enum_type, {"default": expr} | case_dict, expr, out)

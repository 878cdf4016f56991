"""A PRISM program with its constants, formulas and renamings expanded, and its types checked."""

import warnings
from collections.abc import Iterator, Mapping
from fractions import Fraction
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cpomdp_ilp.errors import CpomdpError, CpomdpWarning, unknown
from cpomdp_ilp.formats.prism.composition import composed
from cpomdp_ilp.formats.prism.syntax import (
    Command,
    Module,
    Renaming,
    Reward,
    Source,
    Update,
    Variable,
)
from cpomdp_ilp.inputs.expressions.evaluation import checked, evaluate, of_type, rounded_once
from cpomdp_ilp.inputs.expressions.syntax import (
    BOOL,
    DOUBLE,
    INT,
    Expression,
    ExpressionError,
    literal,
)

Constants = Mapping[str, bool | Fraction]
#: The renamings that lead from a module's text to a copy of it, in order.
Renamings = tuple[dict[str, str], ...]
_MOST_CANDIDATES = 5_000_000  # valuations that are tried against init ... endinit


class Domain(NamedTuple):
    """`module` is None for a global variable. An unbounded int has infinite bounds."""

    module: str | None
    type: str
    low: float
    high: float
    start: float


class Program:
    def __init__(self, source: Source, given: Constants) -> None:
        self.source, self._given = source, given
        if source.type == "dtmc" and source.declares_observables:
            raise CpomdpError("a DTMC has no observables; remove them, or make it a pomdp")
        self.type = "pomdp" if source.declares_observables else source.type or "mdp"
        if not source.modules:
            raise CpomdpError("it has no module; check that the whole file was saved")
        _check_constants(source, given)
        self.constants: dict[str, Expression] = {}
        self._open: list[str] = []  # the definitions that are being expanded
        modules = {name: self._origin(name) for name in source.modules}
        self._declared = self._declarations(modules)
        for name, definition in source.definitions.items():  # The unused ones are checked too.
            self._checked(Expression("name", definition.line, value=name))
        self.variables = {name: self._domain(name, *own) for name, own in self._declared.items()}
        if "init" in source.blocks:
            self._start_where(self._typed(source.blocks["init"], BOOL, "init ... endinit"))
        self.commands = {
            name: [self._command(command, name, renamings) for command in module.commands]
            for name, (module, renamings) in modules.items()
        }
        self.synchronisations = composed(self.commands, source.blocks.get("system"))
        self._check_global_writes()
        self.labels = dict(self._labels())
        self.observables = {
            name: self._checked(own.body) for name, own in source.observables.items() if own.body
        }
        for name, line in source.observed.items():
            if name not in self.variables:
                raise ExpressionError(line, unknown("variable", name, self.variables))
        self.rewards = {name: [*map(self._reward, own)] for name, own in source.rewards.items()}

    def _origin(self, name: str) -> tuple[Module, Renamings]:
        module, renamings = self.source.modules[name], list[dict[str, str]]()
        while isinstance(module, Renaming):
            if module.base not in self.source.modules:
                cause = unknown("module", module.base, self.source.modules)
                raise ExpressionError(module.line, cause)
            if len(renamings) > len(self.source.modules):
                raise ExpressionError(module.line, f"the module {name} is a renaming of itself")
            renamings.insert(0, module.names)
            module = self.source.modules[module.base]
        return module, tuple(renamings)

    def _declarations(
        self, modules: dict[str, tuple[Module, Renamings]]
    ) -> dict[str, tuple[Variable, str | None, Renamings]]:
        found: list[tuple[Variable, str | None, Renamings]]
        found = [(variable, None, ()) for variable in self.source.globals]
        for owner, (module, renamings) in modules.items():
            found += [(variable, owner, renamings) for variable in module.variables]
        declared = {}
        for variable, within, renamings in found:
            name = _renamed(variable.name, renamings)
            if name in declared or name in self.source.definitions:
                line = self.source.modules[within].line if within and renamings else variable.line
                raise ExpressionError(line, f"the name {name} is declared twice; rename one")
            declared[name] = variable, within, renamings
        return declared

    def _checked(self, node: Expression, renamings: Renamings = ()) -> Expression:
        return checked(node, partial(self._resolve, renamings=renamings))

    def _typed(self, node: Expression, kind: str, what: str, by: Renamings = ()) -> Expression:
        return of_type(self._checked(node, by)._replace(line=node.line), kind, what)

    def _resolve(self, node: Expression, renamings: Renamings) -> Expression:
        """A formula is expanded before a module is renamed, so the names in it are renamed."""
        name, definitions = node.value, self.source.definitions
        if node.op == "quoted":
            cause = f'the label "{name}" cannot be used within the model; make it a formula'
            raise ExpressionError(node.line, cause)
        if name not in definitions or definitions[name].type:
            name, renamings = _renamed(name, renamings), ()
        if name in self._declared:
            return Expression("variable", node.line, (), name, self._declared[name][0].type)
        if name in self.constants:
            return self.constants[name]
        if name not in definitions:
            raise ExpressionError(node.line, unknown("name", name, [*self._declared, *definitions]))
        line, body, _, kind = definitions[name]
        if name in self._open:
            raise ExpressionError(line, f"{name} is defined by itself; break the cycle")
        self._open.append(name)
        if body is None:
            found = literal(self._given[name], kind, line, Fraction(self._given[name]))
        elif kind:
            found = self._constant(body, kind, f"the constant {name}")
        else:
            found = self._checked(body, renamings)
        if kind:
            self.constants[name] = found
        self._open.pop()
        return found

    def _constant(self, node: Expression, kind: str, what: str, by: Renamings = ()) -> Expression:
        typed = self._typed(node, kind, what, by)
        for name in variables_in(typed):
            raise ExpressionError(node.line, f"{what} uses the variable {name}; use constants only")
        return literal(evaluate(typed, {}.__getitem__), kind, node.line, typed.exact)

    def _domain(self, name: str, variable: Variable, module: str | None, by: Renamings) -> Domain:
        bounds = [self._constant(own, INT, f"a bound of {name}", by) for own in variable.bounds]
        unbounded = (0, 1) if variable.type == BOOL else (-np.inf, np.inf)
        low, high = [bound.value for bound in bounds] or unbounded
        start = low if bounds else 0
        if variable.start is not None:
            if "init" in self.source.blocks:
                cause = f"{name} has an init, and so has the model (init ... endinit); keep one"
                raise ExpressionError(variable.line, cause)
            start = self._constant(variable.start, variable.type, f"the init of {name}", by).value
        if not low <= start <= high:
            cause = f"{name} starts at {start:.0f}, outside its range [{low:.0f}..{high:.0f}]"
            raise ExpressionError(variable.line, f"{cause}; change one of them")
        return Domain(module, variable.type, low, high, start)

    def _start_where(self, condition: Expression) -> None:
        """Add one variable at a time, and apply each conjunct as soon as it can be evaluated."""
        waiting = [(own, set(variables_in(own))) for own in _conjuncts(condition)]
        columns: dict[str, Any] = {}
        count = 1
        for name, own in self.variables.items():
            if max(count, 1) * (size := own.high - own.low + 1) > _MOST_CANDIDATES:
                cause = "init ... endinit leaves too many states to try; give each variable an init"
                raise ExpressionError(condition.line, cause)
            columns = {key: np.repeat(values, int(size)) for key, values in columns.items()}
            columns[name] = np.tile(np.arange(own.low, own.high + 1), count)
            kept = np.ones(count * int(size), bool)
            for conjunct in (own for own, needs in waiting if needs <= columns.keys()):
                kept &= evaluate(conjunct, columns.__getitem__, kept)
            columns, count = {key: values[kept] for key, values in columns.items()}, kept.sum()
        check_one_initial_state(count)
        for name, values in columns.items():
            self.variables[name] = self.variables[name]._replace(start=values[0])

    def _command(self, command: Command, module: str, by: Renamings) -> Command:
        def assignment(name: str, value: Expression) -> tuple[str, Expression]:
            if (name := _renamed(name, by)) not in self.variables:
                raise ExpressionError(value.line, unknown("variable", name, self.variables))
            if (owner := self.variables[name].module) not in (None, module):
                cause = f"the module {module} sets {name}, which only {owner} may; make it global"
                raise ExpressionError(value.line, cause)
            return name, self._typed(value, self.variables[name].type, f"the new {name}", by)

        guard = self._typed(command.guard, BOOL, "a guard", by)
        updates = [
            Update(
                rounded_once(self._typed(probability, DOUBLE, "a probability", by)),
                [assignment(*own) for own in assignments],
            )
            for probability, assignments in command.updates
        ]
        return Command(command.line, _renamed(command.action, by), guard, updates)

    def _check_global_writes(self) -> None:
        message = None
        for action, parts in self.synchronisations:
            writers: dict[str, str] = {}
            for module, label in parts:
                for command in (own for own in self.commands[module] if own.action == label != ""):
                    names = [name for own in command.updates for name, _ in own.assignments]
                    for name in (name for name in names if self.variables[name].module is None):
                        if writers.setdefault(name, module) != module:
                            cause = f"two modules set the global {name} in [{action}]; keep one"
                            raise ExpressionError(command.line, cause)
                        message = message or (
                            f"line {command.line}: PRISM lets no labelled command set a global "
                            f"variable; only one module sets {name} in [{label}], so it is read"
                        )
        if message:
            warnings.warn(message, CpomdpWarning, stacklevel=1)

    def _labels(self) -> Iterator[tuple[str, Expression]]:
        for name, own in self.source.labels.items():
            if name in ("init", "deadlock"):
                raise ExpressionError(own.line, f'the label "{name}" is built in; rename yours')
            if own.body:
                yield name, self._typed(own.body, BOOL, f'the label "{name}"')

    def _reward(self, item: Reward) -> Reward:
        actions = {own.action for own in self.synchronisations}
        actions |= {command.action for own in self.commands.values() for command in own}
        if item.action and item.action not in actions:
            raise ExpressionError(item.line, unknown("action", item.action, sorted(actions)))
        return item._replace(
            guard=self._typed(item.guard, BOOL, "a reward's guard"),
            value=rounded_once(self._typed(item.value, DOUBLE, "a reward")),
        )


def variables_in(node: Expression) -> Iterator[str]:
    waiting = [node]
    while waiting:
        waiting += (node := waiting.pop()).args
        if node.op == "variable":
            yield node.value


def check_one_initial_state(count: int) -> None:
    if count != 1:
        raise CpomdpError(
            f"it has {count} initial states, and no distribution over them; "
            "start in one state, with a first command that draws the others"
        )


def _conjuncts(node: Expression) -> list[Expression]:
    return [own for arg in node.args for own in _conjuncts(arg)] if node.op == "&" else [node]


def _renamed(name: str, renamings: Renamings) -> str:
    for names in renamings:
        name = names.get(name, name)
    return name


def _check_constants(source: Source, given: Constants) -> None:
    undefined = [name for name, own in source.definitions.items() if own.body is None]
    for name, value in given.items():
        if name not in source.definitions:
            raise CpomdpError(
                unknown("constant", name, undefined)
                if undefined
                else f"it has no open constant, so none {name!r}"
            )
        if name not in undefined:
            raise CpomdpError(f"the constant {name} is defined in the file; leave it out")
        kind = source.definitions[name].type
        if (kind == BOOL) != isinstance(value, bool) or (kind == INT and value.denominator > 1):
            raise CpomdpError(f"the constant {name} is of the type {kind}, and {value} is not")
    if missing := [name for name in undefined if name not in given]:
        raise CpomdpError(
            f"it leaves {', '.join(missing)} undefined; give each a value, as in "
            f"constants={{{missing[0]!r}: 4}} (--const {missing[0]}=4)"
        )

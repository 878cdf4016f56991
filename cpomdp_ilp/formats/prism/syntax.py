"""The declarations of a PRISM program, as they are written."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

from cpomdp_ilp.errors import CpomdpError
from cpomdp_ilp.inputs.expressions.syntax import (
    BOOL,
    DOUBLE,
    INT,
    Expression,
    ExpressionError,
    Parser,
    literal,
)

T = TypeVar("T")
_OLDER_TYPES = {"nondeterministic": "mdp", "probabilistic": "dtmc", "stochastic": "ctmc"}
MODEL_TYPES = (
    *("mdp", "pomdp", "dtmc", "ctmc", "ctmdp", "pta", "popta", "ma", "lts"),
    *("smg", "csg", "tptg", "idtmc", "imdp", "ipomdp", *_OLDER_TYPES),
)


class Definition(NamedTuple):
    """Of a constant, a formula, a label or an observable. Only a constant has a `type`."""

    line: int
    body: Expression | None
    text: str = ""
    type: str = ""


class Variable(NamedTuple):
    line: int
    name: str
    type: str
    bounds: tuple[Expression, ...]
    start: Expression | None


class Update(NamedTuple):
    probability: Expression
    assignments: list[tuple[str, Expression]]


class Command(NamedTuple):
    line: int
    action: str
    guard: Expression
    updates: list[Update]


class Module(NamedTuple):
    line: int
    variables: list[Variable]
    commands: list[Command]


class Renaming(NamedTuple):
    line: int
    base: str
    names: dict[str, str]


class Reward(NamedTuple):
    """`action` is None for a state reward."""

    line: int
    action: str | None
    guard: Expression
    value: Expression


def check_type(kind: str) -> None:
    if kind.upper() not in ("POMDP", "MDP", "DTMC"):
        raise CpomdpError(f"it is a {kind.upper()}, and only a POMDP, an MDP or a DTMC can be read")


class Source(Parser):
    """The declarations of `text`, which may come in any order."""

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self.type = ""
        self.definitions: dict[str, Definition] = {}  # constants and formulas
        self.labels: dict[str, Definition] = {}
        self.observables: dict[str, Definition] = {}
        self.observed: dict[str, int] = {}  # the line of each observable variable
        self.globals: list[Variable] = []
        self.modules: dict[str, Module | Renaming] = {}
        self.rewards: dict[str, list[Reward]] = {}
        self.blocks: dict[str, Expression] = {}  # init and system
        self.declares_observables = False
        while self.peek().kind != "end":
            self._declaration()

    def _declaration(self) -> None:
        _, word, line, _ = self.peek()
        if word in MODEL_TYPES:
            if self.type:
                raise ExpressionError(line, "the model's type is given twice; keep one")
            self.type = _OLDER_TYPES.get(self.take().text, word)
            check_type(self.type)
        elif self.accept("const"):
            kind = self.take().text if self.peek().text in (INT, BOOL, DOUBLE) else INT
            self._define(self.definitions, "name", kind)
        elif self.accept("rate") or self.accept("prob"):
            self._define(self.definitions, "name", DOUBLE)
        elif self.accept("formula"):
            self._define(self.definitions, "name")
        elif self.accept("label"):
            self._define(self.labels, "quoted")
        elif self.accept("observable"):
            self._define(self.observables, "quoted")
            self.declares_observables = True
        elif self.accept("observables"):
            self.observed |= dict.fromkeys(self._list(self.name, "endobservables"), line)
            self.declares_observables = True
        elif self.accept("global"):
            self.globals.append(self._variable())
        elif self.accept("module"):
            _add(self.modules, self.name(), self._module(line), line)
        elif self.accept("rewards"):
            self._rewards(line)
        elif self.accept("init") or self.accept("system"):
            _add(self.blocks, word, self.expression() if word == "init" else self._system(), line)
            self.expect(f"end{word}")
        else:
            raise self.unexpected("a declaration, such as const, module or label,")

    def _define(self, table: dict[str, Definition], token: str, kind: str = "") -> None:
        line, name = self.peek().line, self.name(token)
        body, text = None, ""
        if not kind or self.peek().text != ";":
            self.expect("=")
            start, body = self.peek().start, self.expression()
            text = self.text[start : self.peek().start]
        self.expect(";")
        _add(table, name, Definition(line, body, text, kind), line)

    def _list(self, item: Callable[[], T], end: str) -> list[T]:
        items = [] if self.peek().text == end else [item()]
        while self.accept(","):
            items.append(item())
        self.expect(end)
        return items

    def _pairs(self, between: tuple[str, ...], end: str) -> dict[str, str]:
        def pair() -> tuple[int, str, str]:
            line, old = self.peek().line, self.name()
            self.expect(*between)
            return line, old, self.name()

        pairs: dict[str, str] = {}
        for line, old, new in self._list(pair, end):
            _add(pairs, old, new, line)
        return pairs

    def _variable(self) -> Variable:
        line, name = self.peek().line, self.name()
        self.expect(":")
        bounds: tuple[Expression, ...] = ()
        if self.peek().text == "clock":
            raise _timed(line, f"the clock {name}")
        kind = BOOL if self.accept(BOOL) else INT
        if kind == INT and not self.accept(INT):
            self.expect("[")
            low = self.expression()
            self.expect("..")
            bounds = low, self.expression()
            self.expect("]")
        start = self.expression() if self.accept("init") else None
        self.expect(";")
        return Variable(line, name, kind, bounds, start)

    def _module(self, line: int) -> Module | Renaming:
        if self.accept("="):
            base = self.name()
            self.expect("[")
            renaming = Renaming(line, base, self._pairs(("=",), "]"))
            self.expect("endmodule")
            return renaming
        module = Module(line, [], [])
        while not self.accept("endmodule"):
            if self.peek().text == "[":
                module.commands.append(self._command())
            elif self.peek(1).text == ":":
                module.variables.append(self._variable())
            elif self.peek().text == "invariant":
                raise _timed(self.peek().line, "an invariant")
            else:
                raise self.unexpected("a variable, a command or endmodule")
        return module

    def _action(self) -> str:
        self.expect("[")
        action = "" if self.peek().text == "]" else self.name()
        self.expect("]")
        return action

    def _command(self) -> Command:
        line, action, guard = self.peek().line, self._action(), self.expression()
        self.expect("->")
        if self.peek(2).text == "'" or (self.peek().text, self.peek(1).text) == ("true", ";"):
            updates = [Update(literal(1, INT, line), self._assignments())]
        else:
            updates = [self._update()]
            while self.accept("+"):
                updates.append(self._update())
        self.expect(";")
        return Command(line, action, guard, updates)

    def _update(self) -> Update:
        if self.peek().text == "[":
            cause = "its probabilities are intervals; give plain numbers"
            raise ExpressionError(self.peek().line, cause)
        probability = self.expression()
        self.expect(":")
        return Update(probability, self._assignments())

    def _assignments(self) -> list[tuple[str, Expression]]:
        if self.accept("true"):
            return []
        assignments: dict[str, Expression] = {}
        while not assignments or self.accept("&"):
            self.expect("(")
            line, name = self.peek().line, self.name()
            self.expect("'", "=")
            _add(assignments, name, self.expression(), line)
            self.expect(")")
        return list(assignments.items())

    def _rewards(self, line: int) -> None:
        name = self.name("quoted") if self.peek().kind == "quoted" else ""
        if not name and name in self.rewards:
            cause = 'it has several reward structures with no name; write rewards "name"'
            raise ExpressionError(line, cause)
        _add(self.rewards, name, [], line)
        while not self.accept("endrewards"):
            line = self.peek().line
            action, guard = self._action() if self.peek().text == "[" else None, self.expression()
            self.expect(":")
            self.rewards[name].append(Reward(line, action, guard, self.expression()))
            self.expect(";")

    def _system(self) -> Expression:
        """A "parallel" holds the actions to synchronise on, or None for all that are shared."""
        left, first = self._process(), None
        while self.accept("|"):
            actions: list[str] | None
            if self.accept("["):
                op, actions = "|[]|", self._list(self.name, "]")
            else:
                op, actions = ("|||", []) if self.peek(1).text == "|" else ("||", None)
            self.expect(*"|" * (1 + (op == "|||")))
            if first and (op != first or actions):
                cause = "the parallel operators have no order among them; add brackets"
                raise ExpressionError(self.peek().line, cause)
            left, first = Expression("parallel", left.line, (left, self._process()), actions), op
        return left

    def _process(self) -> Expression:
        line = self.peek().line
        if self.accept("("):
            process = self._system()
            self.expect(")")
        else:
            process = Expression("name", line, value=self.name())
        while True:
            if self.accept("/", "{"):  # To hide an action is to take its label away.
                names = dict.fromkeys(self._list(self.name, "}"), "")
            elif self.accept("{"):
                names = self._pairs(("<", "-"), "}")
            else:
                return process
            process = Expression("rename", line, (process,), names)


def _add(table: dict[str, T], name: str, item: T, line: int) -> None:
    if name in table:
        raise ExpressionError(line, f"{name!r} is given twice; keep one")
    table[name] = item


def _timed(line: int, what: str) -> ExpressionError:
    return ExpressionError(
        line, f"{what} makes it a PTA, and only a POMDP, an MDP or a DTMC can be read"
    )

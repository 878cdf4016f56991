"""An RDDL instance, ground: its fluents, its conditions, and its functions in their order."""

from collections import Counter
from collections.abc import Iterable, Iterator
from graphlib import CycleError, TopologicalSorter
from typing import Any

from cpomdp_ilp._util.text import prefixed
from cpomdp_ilp.errors import CpomdpError, unknown
from cpomdp_ilp.formats.rddl.expressions import Grounder, Term
from cpomdp_ilp.formats.rddl.fluents import Vocabulary

_STATE, _ACTION = "state-fluent", "action-fluent"
_NEXT, _SEEN = "next-state-fluent", "observ-fluent"
_BETWEEN = ("interm-fluent", "derived-fluent")
_STEP = (_STATE, _ACTION, _NEXT, *_BETWEEN)
# The kinds of fluent that have a function, and the kinds that it may read.
_READS = {
    "derived-fluent": (_STATE, "derived-fluent"),
    "interm-fluent": (_STATE, _ACTION, *_BETWEEN),
    _NEXT: _STEP,
    _SEEN: _STEP,
}
_UNLISTABLE = {(_STATE, "real"), (_SEEN, "real"), (_ACTION, "real"), (_ACTION, "int")}


class Ground:
    """
    Attributes:
        start, idle: The value of each state fluent at the start, and of each action's by default.
        following: For each state fluent, the fluent that is its next value.
        levels: The intermediate and next-state functions, in groups that need only earlier ones.
        remembered: What an observation reads that is gone after the step, so that states keep it.
    """

    def __init__(self, lifted: Any) -> None:
        from cpomdp_ilp.formats.rddl.type_checks import TypeChecker  # It imports pyRDDLGym.

        self._lifted, self._types = lifted, TypeChecker(lifted)
        self._check_declarations()
        self._grounder = Grounder(lifted)
        owner = {g: name for name, own in lifted.variable_groundings.items() for g in own}
        self.kind = {g: lifted.variable_types[name] for g, name in owner.items()}
        self._range = {g: lifted.variable_ranges[name] for g, name in owner.items()}
        self.start = self._grounder.ground_values(lifted.state_fluents)
        self.max_nondef_actions = int(lifted.max_allowed_actions)
        self.idle = self._grounder.ground_values(lifted.action_fluents)
        names = lifted.variable_groundings
        self.following = {
            g: h
            for now, then in lifted.next_state.items()
            for g, h in zip(names[now], names[then], strict=True)
        }
        self.functions = dict(self._functions())
        self.observed = {g: term for g, term in self.functions.items() if self.kind[g] == _SEEN}
        self.levels = self._levels()
        read = frozenset().union(*(term.reads for term in self.observed.values()))
        self.remembered = sorted(g for g in read if self.kind[g] in (_STATE, *_BETWEEN))
        self.reward = self._checked("the reward", lifted.reward, "real", _STEP)
        self.allowed = [
            self.condition("a precondition or state-action constraint", own, (_STATE, _ACTION))
            for own in (*lifted.preconditions, *lifted.ast.domain.constraints)
        ]
        self.ends = [self.condition("a termination", own) for own in lifted.terminations]
        self.invariants = [self.condition("a state invariant", own) for own in lifted.invariants]

    def condition(self, what: str, expression: Any, kinds: Iterable[str] = (_STATE,)) -> Term:
        term = self._checked(what, expression, "bool", kinds)
        if term.is_random:
            raise CpomdpError(f"in {what}: a random draw is not supported")
        return term

    def values_of(self, name: str) -> list[Any]:
        """The values of an action fluent, with its default first."""
        default, objects = self.idle[name], self._lifted.type_to_objects.get(self._range[name])
        values = [False, True] if objects is None else map(self._grounder.number, objects)
        return [default, *(value for value in values if value != default)]

    def vocabulary(self, kind: str) -> Vocabulary:
        kinds = self._lifted.variable_types
        return Vocabulary(self._lifted, (name for name in kinds if kinds[name] == kind))

    def word(self, name: str, value: Any) -> str | None:
        """What stands for a fluent's value in a name. False is left out."""
        if (kind := self._range[name]) == "bool":
            return name if value else None
        if kind not in ("int", "real"):
            return f"{name}={self._grounder.objects[int(value)]}"
        return f"{name}={int(value) if float(value).is_integer() else value}"

    def range_of(self, name: str) -> str:
        return self._range[name]

    def _check_declarations(self) -> None:
        lifted = self._lifted
        types = ["bool", "int", "real", *lifted.type_to_objects]
        for name, kind in lifted.variable_types.items():
            if (own := lifted.variable_ranges[name]) not in types:
                raise CpomdpError(f"in the {kind} {name}: {unknown('type', own, types)}")
            if (kind, own) in _UNLISTABLE:
                raise CpomdpError(
                    f"the {kind} {name} is {own}, which is not supported, as its values cannot be "
                    "listed; make it bool or enumerated"
                )
            if name in lifted.cpfs and kind not in _READS:
                cure = f"write {name}' for its next value" if kind == _STATE else "remove that"
                raise CpomdpError(f"the {kind} {name} cannot have a function in cpfs; {cure}")
            for same in (g for g, n in Counter(lifted.variable_groundings[name]).items() if n > 1):
                raise CpomdpError(f"two fluents are spelt {same}; rename the objects that hold __")
        given = getattr(lifted.ast.instance, "init_state", [])
        for (name, _), value in (*given, *lifted.ast.non_fluents.init_non_fluent):
            self._types.check_value(name, value)

    def _checked(self, what: str, expression: Any, needed: str, kinds: Iterable[str]) -> Term:
        with prefixed(f"in {what}"):
            self._types.check(expression, [], needed)
            return self._term(expression, {}, kinds)

    def _term(self, expression: Any, binding: dict[str, str], kinds: Iterable[str]) -> Term:
        term = self._grounder.term(expression, binding)
        for name in sorted(name for name in term.reads if self.kind[name] not in kinds):
            raise CpomdpError(f"it cannot read the {self.kind[name]} {name}")
        return term

    def _functions(self) -> Iterator[tuple[str, Term]]:
        lifted = self._lifted
        for name, (variables, expression) in lifted.cpfs.items():
            with prefixed(f"in the function of {name}"):
                self._types.check(expression, variables, lifted.variable_ranges[name])
                for binding in self._grounder.bindings(variables, {}):
                    ground = lifted.ground_var(name, [binding[own] for own, _ in variables])
                    yield ground, self._term(expression, binding, _READS[self.kind[ground]])

    def _levels(self) -> list[list[str]]:
        own = {g: term for g, term in self.functions.items() if g not in self.observed}
        sorter = TopologicalSorter({g: term.reads & own.keys() for g, term in own.items()})
        levels = []
        try:
            sorter.prepare()
        except CycleError as error:
            raise CpomdpError(
                f"the functions of {', '.join(error.args[1][1:])} need each other"
            ) from None
        while ready := sorted(sorter.get_ready()):
            levels.append(ready)
            sorter.done(*ready)
        return levels

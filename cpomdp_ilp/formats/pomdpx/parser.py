"""The variables and tables of a POMDPX file."""

import math
from dataclasses import dataclass
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from itertools import takewhile

import numpy as np

from cpomdp_ilp.errors import CpomdpError, unknown
from cpomdp_ilp.formats.cells import ANY, Cells
from cpomdp_ilp.formats.limits import ENTRIES, check_size
from cpomdp_ilp.formats.pomdpx.xml import Element
from cpomdp_ilp.formats.text import as_number
from cpomdp_ilp.inputs.names import Names
from cpomdp_ilp.inputs.tables import LARGEST_NUMBER

_SECTIONS = ("InitialStateBelief", "StateTransitionFunction", "ObsFunction", "RewardFunction")
_COUNTED_AS = {"StateVar": "states", "ObsVar": "observations", "ActionVar": "actions"}


@dataclass(frozen=True)
class StateVariable:
    before: str
    after: str
    observed: bool

    @property
    def stem(self) -> str:
        """What the two names share: robot, for robot_0 and robot_1."""
        shared = takewhile(
            lambda pair: pair[0] == pair[1], zip(self.before, self.after, strict=False)
        )
        return "".join(char for char, _ in shared).rstrip("_") or self.before


@dataclass(frozen=True)
class Factor:
    """A table over `parents` and, unless it holds rewards, its own variables."""

    own: list[str]
    parents: list[str]
    cells: Cells
    line: int

    @property
    def name(self) -> str:
        return " ".join(self.own)


class Factored:
    """A POMDPX document. Each list of factors is ordered so that parents come first."""

    def __init__(self, root: Element) -> None:
        if root.tag.lower() != "pomdpx":
            root.fail(f"the root element is <{root.tag}>; a model's is <pomdpx>")
        root.allow("Description", "Discount", "Variable", *_SECTIONS)
        self.discount = 1.0
        if given := root.optional("Discount"):
            number = as_number(" ".join(given.words))
            if number is None or not 0 <= number <= 1:
                given.fail("the discount must be one number between 0 and 1")
            self.discount = number
        self.values: dict[str, Names] = {}
        self.states: list[StateVariable] = []
        self.observations: list[str] = []
        self.actions: list[str] = []
        self._declare(root.one("Variable"))
        self._root = root

    @cached_property
    def before(self) -> list[str]:
        return [variable.before for variable in self.states]

    @cached_property
    def after(self) -> list[str]:
        return [variable.after for variable in self.states]

    def size(self, names: list[str]) -> int:
        return math.prod(len(self.values[name]) for name in names)

    def start(self) -> list[Factor]:
        """A file in which all is observed may leave the start out, and it is then uniform."""
        if self._root.optional(_SECTIONS[0]) or not all(v.observed for v in self.states):
            return self._conditionals(_SECTIONS[0], self.before, [])
        cells = Cells([len(self.values[name]) for name in self.before])
        cells.set([ANY] * len(self.before), 1 / self.size(self.before), 0)
        return [Factor(self.before, [], cells, self._root.line)]

    def transition(self) -> list[Factor]:
        return self._conditionals(_SECTIONS[1], self.after, self.actions + self.before)

    def observation(self) -> list[Factor]:
        return self._conditionals(_SECTIONS[2], self.observations, self.actions + self.after)

    def rewards(self) -> list[Factor]:
        section = self._root.optional(_SECTIONS[3])
        functions = section.allow("Func").children if section else []
        return [self._factor(function, None, list(self.values)) for function in functions]

    def _declare(self, section: Element) -> None:
        section.allow(*_COUNTED_AS, "RewardVar")
        for tag, counted_as in _COUNTED_AS.items():
            total = 1
            for element in section.all(tag):
                if tag == "StateVar":
                    names = [element.attribute("vnamePrev"), element.attribute("vnameCurr")]
                    self.states.append(StateVariable(names[0], names[1], _is_observed(element)))
                else:
                    names = [element.attribute("vname")]
                    (self.actions if tag == "ActionVar" else self.observations).extend(names)
                words = _listed_values(element, counted_as, total)
                total *= len(words)
                for name in names:
                    if name in self.values:
                        element.fail(f"the variable name {name!r} is used twice; rename one")
                    try:
                        self.values[name] = Names(f"value of {name}", len(words), words)
                    except CpomdpError as error:
                        element.fail(str(error))
        if not (self.states and self.actions):
            section.fail("declare at least one <StateVar> and one <ActionVar>")
        check_size("state-action pairs", self.size(self.before) * self.size(self.actions))
        seen = [variable.after for variable in self.states if variable.observed]
        check_size("observations", self.size(seen + self.observations))

    def _conditionals(self, tag: str, wanted: list[str], given: list[str]) -> list[Factor]:
        section = self._root.one(tag) if wanted else self._root.optional(tag)
        if section is None:
            return []
        factors: dict[str, Factor] = {}
        for element in section.allow("CondProb").children:
            factor = self._factor(element, wanted, given + wanted)
            for name in factor.own:
                if factors.setdefault(name, factor) is not factor:
                    element.fail(f"{name} has two tables in <{tag}>; keep one")
        for name in wanted:
            if name not in factors:
                section.fail(f"<{tag}> has no table for {name}; add a <CondProb>")
        try:
            order = TopologicalSorter({n: f.parents for n, f in factors.items()}).static_order()
            return list({id(factors[n]): factors[n] for n in order if n in factors}.values())
        except CycleError as error:
            section.fail(f"{' and '.join(error.args[1][1:])} depend on each other; break the cycle")

    def _factor(self, element: Element, wanted: list[str] | None, allowed: list[str]) -> Factor:
        element.allow("Var", "Parent", "Parameter")
        own = element.one("Var").words or [""]
        for name in own:
            if wanted is not None and name not in wanted:
                element.one("Var").fail(unknown("variable for this section", name, wanted))
        listing = element.optional("Parent")
        parents = listing.words if listing else []
        if len(parents) == 1 and parents[0].lower() == "null":
            parents = []
        for parent in parents:
            if parent not in allowed:
                (listing or element).fail(unknown("parent for this section", parent, allowed))
        axes = parents if wanted is None else [*parents, *own]
        if len(set(axes)) < len(axes):
            element.fail(f"a variable is listed twice in the table of {own[0]}; keep one")
        parameter = element.one("Parameter")
        if parameter.attributes.get("type", "TBL").strip().upper() != "TBL":
            parameter.fail("only table parameters are read; rewrite this one with type='TBL'")
        if wanted is not None:
            check_size(ENTRIES, self.size(parents))
        cells = Cells([len(self.values[axis]) for axis in axes])
        for position, entry in enumerate(parameter.allow("Entry").children):
            self._enter(cells, axes, entry, position, 0 if wanted is None else self.size(own))
        return Factor(own, parents, cells, element.line)

    def _enter(
        self, cells: Cells, axes: list[str], entry: Element, position: int, outcomes: int
    ) -> None:
        """`outcomes` counts the values of the table's own variables, and is 0 for rewards."""
        probability = outcomes > 0
        entry.allow("Instance", "ProbTable", "ValueTable")
        instance = entry.one("Instance")
        words = instance.words
        if len(words) != len(axes) or len(entry.children) != 2:
            instance.fail(f"an entry needs one table, and a value for each of: {' '.join(axes)}")
        try:
            pairs = zip(axes, words, strict=True)
            index = [ANY if w in ("*", "-") else self.values[axis].index(w) for axis, w in pairs]
        except CpomdpError as error:
            instance.fail(f"{error}{self._miscounted(axes)}")
        spanned = [axis for axis, word in enumerate(words) if word == "-"]
        sizes = [cells.shape[axis] for axis in spanned]
        table = next(child for child in entry.children if child is not instance)
        content = table.words
        shorthand = content[0].lower() if probability and len(content) == 1 else ""
        if shorthand == "uniform":
            cells.set(index, 1 / outcomes, position)
        elif shorthand == "identity":
            if len(sizes) != 2 or sizes[0] != sizes[1]:
                table.fail("'identity' needs two '-' over variables of one size")
            diagonal = cells.block_offsets(spanned, [np.arange(sizes[0])] * 2)
            cells.set_block(index, spanned, diagonal, np.ones(sizes[0]), position)
        elif len(content) != math.prod(sizes):
            needs = f"this table needs {math.prod(sizes):,} numbers, and has {len(content):,}"
            table.fail(needs + self._miscounted(axes))
        else:
            numbers = [_number(table, word, probability) for word in content]
            if spanned:
                cells.set_dense(index, spanned, np.array(numbers), position)
            else:
                cells.set(index, numbers[0], position)

    def _miscounted(self, axes: list[str]) -> str:
        """A hint, if a variable's only value looks like a count of its values."""
        for name in axes:
            first, *others = map(str, self.values[name].labels[:2])
            if first.isdigit() and not others:
                return (
                    f"; {name} has one value, called {first!r}, so if it should have that many, "
                    f"write <NumValues>{first}</NumValues> in place of <ValueEnum>"
                )
        return ""


def _number(table: Element, word: str, probability: bool) -> float:
    value = as_number(word)
    if value is None or abs(value) > LARGEST_NUMBER or (probability and value < 0):
        kind = "probability" if probability else "reward"
        table.fail(f"{word[:40]!r} is no {kind}; write a number such as 0.25")
    return value


def _is_observed(element: Element) -> bool:
    for name in element.attributes:
        if name not in ("vnameprev", "vnamecurr", "fullyobs"):
            element.fail(unknown("attribute", name, ["vnamePrev", "vnameCurr", "fullyObs"]))
    flag = element.attributes.get("fullyobs", "false").strip().lower()
    if flag not in ("true", "false", "1", "0"):
        element.fail(f"fullyObs must be true or false, not {flag!r}")
    return flag in ("true", "1")


def _listed_values(element: Element, counted_as: str, total: int) -> list[str]:
    """A variable's values, once it is clear that the `total` so far can bear them."""
    if len(element.allow("ValueEnum", "NumValues").children) != 1:
        element.fail("a variable needs either <ValueEnum> or <NumValues>")
    words, counted = element.children[0].words, bool(element.all("NumValues"))
    count = len(words)
    if counted:
        count = (
            int(words[0][:30]) if count == 1 and words[0].isascii() and words[0].isdigit() else 0
        )
    if count == 0:
        element.fail("a variable needs at least one value, listed or counted by a whole number")
    check_size(counted_as, total * count)
    return [f"{counted_as[0]}{i}" for i in range(count)] if counted else words

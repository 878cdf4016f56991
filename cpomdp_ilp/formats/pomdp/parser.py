"""The grammar of Cassandra's .pomdp and MDP files, and of their plain-meaning dialects."""

from functools import cached_property
from typing import Any

import numpy as np

from cpomdp_ilp._util.arrays import Floats, Ints
from cpomdp_ilp.errors import CpomdpError, TooLargeError, unknown
from cpomdp_ilp.formats.cells import ANY, Cells
from cpomdp_ilp.formats.limits import LIMITS, check_size
from cpomdp_ilp.formats.pomdp.tokens import END, Tokens
from cpomdp_ilp.formats.text import as_number
from cpomdp_ilp.inputs.names import Names

HEADERS = ("discount", "values", "states", "actions", "observations", "start")
_AXES = {
    "T": ("actions", "states", "states"),
    "O": ("actions", "states", "observations"),
    "R": ("actions", "states", "states", "observations"),
}
_SHORTHANDS = ("uniform", "identity", "reset")
_COSTS = "the costs as a PenaltyConstraint (--penalty FILE --budget X)"
_GOALS = "those states as terminal (--terminal A,B)"
_EXTENSIONS = {"cost": _COSTS, "c": _COSTS, "goal": _GOALS, "terminal": _GOALS}


class Statements:
    """What a file says, before any of it is checked as a whole."""

    def __init__(self, text: str) -> None:
        self.tokens = Tokens(text)
        self.discount, self.minimize = 1.0, False
        self.names: dict[str, Names] = {}
        self.start: Floats | None = None
        self.positions: dict[str, int] = {}  # of each header
        self.tables: dict[str, Cells] = {}
        self._indices: dict[str, dict[str, int]] = {}
        while self.tokens.peek() != END:
            self._statement()
        for kind in ("states", "actions"):
            if kind not in self.names:
                raise CpomdpError(f"there is no '{kind}:' line; a .pomdp file must declare them")

    @property
    def is_mdp(self) -> bool:
        return "observations" not in self.names

    def table(self, letter: str) -> Cells:
        if letter not in self.tables:
            self.tables[letter] = Cells([len(self.names[kind]) for kind in self._axes(letter)])
        return self.tables[letter]

    def _axes(self, letter: str) -> tuple[str, ...]:
        return _AXES[letter][:3] if self.is_mdp else _AXES[letter]

    def _statement(self) -> None:
        tokens = self.tokens
        position, word = tokens.position, tokens.take()
        keyword = word.lower()
        if word.upper() in _AXES and tokens.skip(":"):
            self._entry(word.upper(), position)
            return
        if as_number(word) is not None and tokens.peek() != ":":
            tokens.fail(
                f"the number {word[:40]} belongs to no entry; the one before is too long", position
            )
        if keyword.removesuffix("s") in _EXTENSIONS:
            tokens.fail(
                f"the extension '{word}:' is not read, and to skip it would change the problem; "
                f"remove it, and give {_EXTENSIONS[keyword.removesuffix('s')]}",
                position,
            )
        if keyword not in HEADERS and word.upper() not in _AXES:
            tokens.fail(
                f"{unknown('keyword', tokens.phrase(position)[:40], [*HEADERS, *_AXES])} "
                "(an extension is not read, and to skip it could change the problem)",
                position,
            )
        mode = tokens.peek().lower() if keyword == "start" else ""
        if mode in ("include", "exclude"):
            tokens.take()
        if not tokens.skip(":"):
            tokens.fail(f"put a colon after {word!r}", position)
        if keyword in self.positions:
            tokens.fail(f"'{keyword}' is given twice; keep one", position)
        self.positions[keyword] = position
        if keyword == "discount":
            self.discount = tokens.number("the discount")
            if not 0 <= self.discount <= 1:
                tokens.fail("the discount must lie between 0 and 1", position)
        elif keyword == "values":
            sense = tokens.take()
            if sense.lower().removesuffix("s") not in ("reward", "cost"):
                tokens.fail(unknown("kind of value", sense[:40], ["reward", "cost"]), position)
            self.minimize = sense.lower().startswith("cost")
        elif keyword == "start":
            self._start(mode, position)
        else:
            self._declare(keyword, position)

    def _words(self, position: int, most: int) -> list[str]:
        words: list[str] = []
        while not self.tokens.at_statement() and len(words) <= most:
            words.append(self.tokens.take())
        if not words:
            self.tokens.fail("nothing follows the colon", position)
        return words

    def _declare(self, kind: str, position: int) -> None:
        tokens, first = self.tokens, self.tokens.position
        if self.tables:
            tokens.fail(f"declare the {kind} before the first T, O or R entry", position)
        words = self._words(position, LIMITS[kind])
        counted = len(words) == 1 and words[0].isascii() and words[0].isdigit()
        count = int(words[0].lstrip("0")[:30] or 0) if counted else len(words)
        suspects = set(HEADERS)
        for offset, word in enumerate(() if counted else words):
            if word in ("*", ":") or as_number(word) is not None:
                tokens.fail(
                    f"{word[:40]!r} is no name; give one count, or a list of names", first + offset
                )
            opens_line = word.lower() in suspects and tokens.locate(first + offset)[1] == 0
            suspects.discard(word.lower())
            # Alone on its line it is a name, as a header would have its value beside it.
            if offset and opens_line and tokens.shares_line(first + offset):
                tokens.fail(
                    f"put a colon after {word!r}, or if it is a name, not first on its line",
                    first + offset,
                )
        if count == 0:
            tokens.fail(f"a model needs at least one of its {kind}", position)
        try:
            check_size(kind, count)
            self.names[kind] = Names(kind[:-1], count, None if counted else words)
            if {"states", "actions"} <= set(self.names):
                pairs = len(self.names["states"]) * len(self.names["actions"])
                check_size("state-action pairs", pairs)
        except TooLargeError as error:
            raise TooLargeError(f"line {tokens.locate(position)[0]}: {error}") from None
        except CpomdpError as error:
            tokens.fail(str(error), position)
        self._indices[kind] = {"*": ANY}

    def _start(self, mode: str, position: int) -> None:
        tokens, first = self.tokens, self.tokens.position
        if "states" not in self.names or "_reset" in vars(self):
            tokens.fail("give the start after the states, and before any 'reset'", position)
        states = self.names["states"]
        listed = mode in ("include", "exclude")
        if not listed and as_number(tokens.peek()) is not None:
            alone = as_number(tokens.peek(1)) is None
            if not (alone and states.find(tokens.peek()) is not None):
                self.start = tokens.numbers(len(states), "a start probability", position, True)
                return
        words = self._words(position, LIMITS["bytes"])
        chosen = np.zeros(len(states), bool)
        for offset, word in enumerate(words):
            if word == "*" or (word.lower() == "uniform" and states.find(word) is None):
                chosen[:] = True
            else:
                chosen[self._index("states", word, first + offset)] = True
        chosen ^= mode == "exclude"
        if not chosen.any():
            tokens.fail("the start excludes every state; leave at least one", position)
        self.start = chosen / chosen.sum()

    def _index(self, kind: str, word: str, position: int) -> int:
        known = self._indices[kind]
        if word not in known:
            try:
                known[word] = self.names[kind].index(word)
            except CpomdpError as error:
                self.tokens.fail(str(error)[:300] if word else "the entry is cut short", position)
        return known[word]

    def _entry(self, letter: str, position: int) -> None:
        tokens = self.tokens
        if letter not in self.tables:
            for kind in _AXES[letter] if letter == "O" else ("states", "actions"):
                if kind not in self.names:
                    tokens.fail(f"declare the {kind} before this entry", position)
        table, axes = self.table(letter), self._axes(letter)
        index: list[int] = []
        for kind in axes:
            if index and not tokens.skip(":"):
                break
            word = tokens.peek()
            if index and word.lower() in _SHORTHANDS and self.names[kind].find(word) is None:
                break
            index.append(self._index(kind, word, tokens.position))
            tokens.take()
        what = "a reward" if letter == "R" else "a probability"
        if len(index) == len(axes):
            # POMDPFiles.jl puts a colon before the value, and some MDP files keep a fourth "*".
            if tokens.skip(":") and self.is_mdp and letter == "R" and tokens.skip("*"):
                tokens.skip(":")
            table.set(index, tokens.number(what, letter != "R"), position)
            return
        spanned = range(len(index), len(axes))
        if len(spanned) > 2:
            tokens.fail("an R entry needs a state after its action", position)
        index += [ANY] * len(spanned)
        if letter != "R" and tokens.peek().lower() in _SHORTHANDS:
            self._shorthand(letter, index, spanned, position)
        else:
            count = int(np.prod([table.shape[axis] for axis in spanned]))
            table.set_dense(
                index, spanned, tokens.numbers(count, what, position, letter != "R"), position
            )

    def _shorthand(self, letter: str, index: list[int], spanned: range, position: int) -> None:
        table, word = self.table(letter), self.tokens.take().lower()
        if word == "uniform":
            table.set(index, 1 / table.shape[2], position)
        elif word == "reset" and letter == "T":
            table.set_block(index, [2], *self._reset, position)
        elif word == "identity" and len(spanned) == 2 and table.shape[1] == table.shape[2]:
            table.set_block(index, spanned, *self._identity, position)
        else:
            self.tokens.fail(
                "'identity' stands for a square matrix, and 'reset' for a row of T", position
            )

    @cached_property
    def _identity(self) -> tuple[Ints, Floats]:
        size = len(self.names["states"])
        return np.arange(size) * (size + 1), np.ones(size)

    @cached_property
    def _reset(self) -> tuple[Any, Floats]:
        start = self.belief()
        return np.flatnonzero(start), start[start != 0]

    def belief(self) -> Floats:
        size = len(self.names["states"])
        return np.full(size, 1 / size) if self.start is None else self.start

"""The tokens of a .pomdp file, as a stream."""

import re
from collections.abc import Iterator
from typing import NoReturn

import numpy as np

from cpomdp_ilp._util.arrays import Floats
from cpomdp_ilp.formats.text import LineError, as_number
from cpomdp_ilp.inputs.tables import LARGEST_NUMBER

END = ""
_COMMENT = re.compile(r"#.*")
_BLANK = re.compile(r"[\s:*]")
_CHUNK = 1 << 16


def _split(text: str) -> list[str]:
    return text.replace(":", " : ").replace("*", " * ").split()


class Tokens:
    """Line ends mean nothing to the grammar, so a token's line is worked out only for a message."""

    def __init__(self, text: str) -> None:
        self._text = _COMMENT.sub("", text)
        self._chunks = self._cut()
        self._buffer: list[str] = []
        self._at = self._dropped = 0

    @property
    def position(self) -> int:
        """How many tokens have been taken."""
        return self._dropped + self._at

    def peek(self, ahead: int = 0) -> str:
        while self._at + ahead >= len(self._buffer):
            chunk = next(self._chunks, None)
            if chunk is None:
                return END
            self._dropped += self._at
            self._buffer, self._at = self._buffer[self._at :] + _split(chunk), 0
        return self._buffer[self._at + ahead]

    def take(self) -> str:
        word = self.peek()
        self._at += word != END
        return word

    def skip(self, word: str) -> bool:
        """Take the next token if it is `word`."""
        found = self.peek() == word
        self._at += found
        return found

    def at_statement(self) -> bool:
        """Whether a list ends here: at a word with a colon, or at the end of the file."""
        word, after = self.peek(), self.peek(1)
        if word.lower() == "start" and after.lower() in ("include", "exclude"):
            return True
        return word == END or after == ":"

    def number(self, what: str, probability: bool = False) -> float:
        position, word = self.position, self.take()
        if word in ("+", "-"):
            word += self.take()
        value = as_number(word)
        if value is None:
            hint = "; write decimals with a point" if "," in word else ""
            found = repr(word[:40]) if word else "the end of the file"
            self.fail(f"expected {what}, and found {found}{hint}", position)
        if abs(value) > LARGEST_NUMBER or (probability and value < 0):
            span = "a probability lies between 0 and 1" if probability else "it is too large"
            self.fail(f"{word[:40]} cannot be {what}: {span}", position)
        return value

    def numbers(self, count: int, what: str, entry: int, probability: bool = False) -> Floats:
        """`count` numbers that belong to the entry at position `entry`."""
        values: list[float] = []
        while len(values) < count:
            if self.at_statement():
                self.fail(f"this entry needs {count:,} numbers, and has {len(values):,}", entry)
            values.append(self.number(what, probability))
        return np.array(values)

    def locate(self, position: int) -> tuple[int, int]:
        """The line of the token at `position`, and how many tokens precede it on that line."""
        line, offset = 1, 0
        for chunk in self._cut():
            count = len(_split(chunk))
            if position < count:
                for piece in chunk.split("\n"):
                    if position < (count := len(_split(piece))):
                        return line, offset + position
                    line, offset, position = line + 1, 0, position - count
            position -= count
            line += chunk.count("\n")
            offset = len(_split(chunk.rpartition("\n")[2])) + offset * ("\n" not in chunk)
        return self._text.rstrip().count("\n") + 1, 0

    def shares_line(self, position: int) -> bool:
        """Whether another token follows the one at `position` on its line."""
        line, offset = self.locate(position)
        return len(_split(self._text.split("\n", line)[line - 1])) > offset + 1

    def phrase(self, position: int) -> str:
        """The token at `position`, and the words before it on its line, back to any colon."""
        line, offset = self.locate(position)
        words = _split(self._text.split("\n", line)[line - 1])[: offset + 1]
        return " ".join(words).rpartition(" : ")[2]

    def fail(self, cause: str, position: int | None = None) -> NoReturn:
        raise LineError(self.locate(self.position if position is None else position)[0], cause)

    def _cut(self) -> Iterator[str]:
        start = 0
        while start < len(self._text):
            blank = _BLANK.search(self._text, start + _CHUNK)
            end = blank.end() if blank else len(self._text)
            yield self._text[start:end]
            start = end

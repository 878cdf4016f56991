"""Tokens and syntax trees of expressions, with the precedence that the PRISM manual gives."""

import re
from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import Any, NamedTuple

from cpomdp_ilp.errors import CpomdpError

BOOL, INT, DOUBLE = "bool", "int", "double"
# Ints divided give a double. Many files for Storm use that as an int, so it has a type of its own.
QUOTIENT = "quotient"
NUMBER = r"(?:[0-9]+\.(?!\.)[0-9]*|\.?[0-9]+)(?:[eE][-+]?[0-9]+)?"
# From the loosest to the tightest. The conditional `?` is looser still.
_LEVELS = ("=>", "<=>", "|", "&", "!", "= !=", "< <= >= >", "+ -", "* /", "^")
_PRECEDENCE = {op: level for level, ops in enumerate(_LEVELS, 1) for op in ops.split()}
_CURES = {"%": "; write mod(a, b)", "==": "; write =", "~=": "; write !=", "~": "; write !"}


class ExpressionError(CpomdpError):
    """A fault at a known line. `row` is the state in which an evaluation failed."""

    def __init__(self, line: int, cause: str, row: int | None = None) -> None:
        super().__init__(f"line {line}: {cause}")
        self.line, self.cause, self.row = line, cause, row


class Expression(NamedTuple):
    """
    Attributes:
        op: An operator, a function's name, "negate", "literal", "name", "quoted" or "variable".
        value: Of a literal, or else the name.
        type: Known once the types are checked.
        exact: A constant's value without rounding, where only + - * / made it.
    """

    op: str
    line: int
    args: tuple["Expression", ...] = ()
    value: Any = None
    type: str = ""
    exact: Fraction | None = None


def literal(value: Any, kind: str, line: int, exact: Fraction | None = None) -> Expression:
    plain = bool(value) if kind == BOOL else float(value)
    return Expression("literal", line, (), plain, kind, Fraction(plain) if kind == INT else exact)


class Token(NamedTuple):
    kind: str
    text: str
    line: int
    start: int


class Parser:
    """Reads expressions from `text`.

    `names` count as one token whatever their characters. `synonyms` respell operators.
    """

    def __init__(
        self, text: str, names: Iterable[str] = (), synonyms: Mapping[str, str] | None = None
    ) -> None:
        listed = "|".join(map(re.escape, sorted(names, key=len, reverse=True))) or "(?!)"
        pattern = (
            rf"(?P<space>\s+|//.*)|(?P<listed>(?:{listed})(?!\w))|(?P<number>{NUMBER})"
            r'|(?P<name>[^\W\d]\w*)|(?P<quoted>"[^"\n]*")|(?P<symbol><=>|[=-]>|[<>!=~]=|\.\.|.)'
        )
        self.text, self._tokens, self._at, line = text, list[Token](), 0, 1
        for found in re.finditer(pattern, text):
            kind = "name" if found.lastgroup == "listed" else str(found.lastgroup)
            if kind != "space":
                word = (synonyms or {}).get(found[0], found[0])
                self._tokens.append(Token(kind, word, line, found.start()))
            line += found[0].count("\n")
        self._tokens.append(Token("end", "", line, len(text)))

    def peek(self, ahead: int = 0) -> Token:
        return self._tokens[min(self._at + ahead, len(self._tokens) - 1)]

    def take(self) -> Token:
        token = self.peek()
        self._at += 1
        return token

    def accept(self, *texts: str) -> bool:
        """Take the next tokens if they are `texts`."""
        found = all(self.peek(ahead).text == text for ahead, text in enumerate(texts))
        self._at += len(texts) * found
        return found

    def expect(self, *texts: str) -> None:
        for text in texts:
            if not self.accept(text):
                raise self.unexpected(f'"{text}"' if text else "an operator or the end")

    def name(self, kind: str = "name") -> str:
        if self.peek().kind != kind:
            raise self.unexpected("a name" + " in double quotes" * (kind == "quoted"))
        return self.take().text.strip('"')

    def unexpected(self, wanted: str) -> ExpressionError:
        token = self.peek()
        found = repr(token.text) if token.text else "the end"
        column = token.start - self.text.rfind("\n", 0, token.start)
        cure = _CURES.get(token.text, "")
        if self.text.startswith("/*", token.start) or self.text.startswith("/*", token.start - 1):
            cure = "; for comments, use //"
        return ExpressionError(
            token.line, f"expecting {wanted} at column {column}, and found {found}{cure}"
        )

    def whole_expression(self) -> Expression:
        expression = self.expression()
        self.expect("")
        return expression

    def expression(self) -> Expression:
        condition = self._binary(1)
        if not self.accept("?"):
            return condition
        then = self.expression()
        self.expect(":")
        return Expression("?", condition.line, (condition, then, self.expression()))

    def _binary(self, lowest: int) -> Expression:
        left = self._operand()
        while (op := self.peek().text) != "!" and (level := _PRECEDENCE.get(op, 0)) >= lowest:
            line = self.take().line
            args = [left, self._binary(level + (op != "=>"))]  # Only => groups to the right.
            while op in ("&", "|") and self.accept(op):
                args.append(self._binary(level + 1))
            if op == "^" == self.peek().text:
                raise ExpressionError(line, "a^b^c is ambiguous; write (a^b)^c or a^(b^c)")
            left = Expression("pow" if op == "^" else op, line, tuple(args))
        return left

    def _operand(self) -> Expression:
        kind, text, line, _ = self.peek()
        if self.accept("!"):
            return Expression("!", line, (self._binary(_PRECEDENCE["!"]),))
        if self.accept("-"):
            return Expression("negate", line, (self._operand(),))
        if self.accept("("):
            inner = self.expression()
            self.expect(")")
            return inner
        if kind not in ("number", "name", "quoted"):
            raise self.unexpected("an expression")
        self.take()
        if kind == "number":
            return _number(text, line)
        if text in ("true", "false"):
            return literal(text == "true", BOOL, line)
        if kind == "quoted" or not self.accept("("):
            return Expression(kind, line, value=text.strip('"'))
        if text == "func":
            text = self.name()
            self.expect(",")
        args = [self.expression()]
        while self.accept(","):
            args.append(self.expression())
        self.expect(")")
        return Expression("call", line, tuple(args), text)


def _number(text: str, line: int) -> Expression:
    if (value := float(text)) == float("inf") or (text.isdigit() and value >= 2**53):
        raise ExpressionError(line, f"the number {text[:30]} is too large; use a smaller one")
    exact = Fraction(text) if value and len(text) < 100 else Fraction(value)
    return literal(value, INT if text.isdigit() else DOUBLE, line, exact)

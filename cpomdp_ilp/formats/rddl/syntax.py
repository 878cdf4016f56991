"""pyRDDLGym's parser, made to keep or refuse what it would skip, and to name the file and line."""

import math
import re
from collections.abc import Callable
from functools import cache
from typing import Any

from cpomdp_ilp.errors import CpomdpError, unknown
from cpomdp_ilp.formats.rddl.blocks import Block

#: The name and the text of a file.
File = tuple[str, str]
_AGGREGATIONS = ("sum", "prod", "avg", "min", "max")
# Valid RDDL that the grammar lacks. The mark ¦ stands before the token at which parsing fails.
_UNSUPPORTED = {
    r"@-?\d+\s*\.?¦\.": "a range such as {@1..@3} is not supported; list each value",
    r"\btypes\s*\{(?:[^{}]|\{[^{}]*\})*:\s*¦(?!(?:int|real|bool)\b)[\w-]+\s*;": (
        "a subtype is not supported; declare the type as object, and list its objects"
    ),
    r"\btypes\s*\{(?:[^{}]|\{[^{}]*\})*:\s*¦[\[<(]": (
        "a vector, struct or union type is not supported; use a fluent for each part"
    ),
    r"terminate-when\s*\([^;]*¦|¦terminate-when": (
        "terminate-when is not supported; give the horizon as a number, and put the condition in "
        "the domain's termination section"
    ),
}


class Syntax:
    def __init__(self) -> None:
        from ply.yacc import NullLogger
        from pyRDDLGym.core.parser.parser import RDDLlex, RDDLParser

        refuse, around = self._refuse, self._around

        class Lexer(RDDLlex):  # type: ignore[misc]
            t_ignore = " \t\r\b"

            def t_error(self, token: Any) -> None:
                refuse(token.lineno, f"the character {token.value[0]!r} has no meaning")

        class Parser(RDDLParser):  # type: ignore[misc]
            def p_error(self, token: Any) -> None:
                if token is None:
                    refuse(10**9, "it ends too early; check the brackets")
                for pattern, cause in _UNSUPPORTED.items():
                    if re.search(pattern, around(token.lexpos)):
                        refuse(token.lineno, cause)
                refuse(token.lineno, f"a syntax error at {str(token.value)!r}{_hint(token)}")

        for name, (action, more) in _RULES.items():
            setattr(Parser, name, _rule(action, getattr(RDDLParser, name).__doc__ + more))
        self._lexer, self._parser = Lexer, Parser()
        self._parser.build(start="rddl", debug=False, write_tables=False, errorlog=NullLogger())
        self._files: list[File] = []

    def blocks(self, files: list[File]) -> list[Block]:
        """Every block of the files, with every section."""
        self._files, self._parser.lexer = files, self._lexer()
        self._parser.lexer.build()
        return list(self._parser.parse("\n".join(text for _, text in files)))

    def expression(self, text: str) -> Any:
        if ";" in text:
            raise CpomdpError(f"{text!r} must be one RDDL expression, with no semicolon")
        file = f"the expression {text!r}", f"domain d {{ reward = {text}\n; }}"
        try:
            return self.blocks([file])[0].sections[0][1]
        except CpomdpError as error:
            cause = str(error).replace("at ';'", "at its end")
            raise CpomdpError(f"{cause}; write RDDL, such as a(x) | b, with no pattern") from None

    def _around(self, at: int) -> str:
        """The text near a position, without comments, and with a mark at that position."""
        text = "\n".join(text for _, text in self._files)
        return re.sub(r"//.*", "", f"{text[max(at - 20_000, 0) : at]}¦{text[at : at + 200]}")

    def _refuse(self, line: int, cause: str) -> None:
        for name, text in self._files:
            count = text.count("\n") + 1
            if line <= count or name == self._files[-1][0]:
                where = "" if name.startswith("the expression ") else f", line {min(line, count)}"
                raise CpomdpError(f"{name}{where}: {cause}")
            line -= count


@cache
def shared_syntax() -> Syntax:
    """Its tables take half a second to make."""
    return Syntax()


def _hint(token: Any) -> str:
    if re.fullmatch(r"[eE](-?\d+)?|\.", str(token.value)):
        return "; write a number as 5, 5.0 or 0.005, with no exponent"
    return "; write an object with no $" if token.value == "$" else ""


def _rule(action: Callable[[list[Any]], Any], grammar: str) -> Callable[[Any, Any], None]:
    """A rule for PLY, which reads the grammar from its docstring."""

    def rule(_: Any, parts: Any) -> None:
        parts[0] = action(parts[1:])

    rule.__doc__ = grammar
    return rule


def _listed(parts: list[Any]) -> list[Any]:
    return [] if parts[0] is None else [*parts[0], parts[1]]


def _block(parts: list[Any]) -> Block:
    return Block(parts[0], parts[1], parts[-2])


def _policy(_: list[Any]) -> None:
    raise CpomdpError("a policy block is not supported; remove it")


def _real(parts: list[Any]) -> float:
    value = {"pos-inf": math.inf, "neg-inf": -math.inf}.get(parts[-1], parts[-1])
    return float(value if len(parts) == 1 else -value)


def _aggregation(parts: list[Any]) -> tuple[str, Any]:
    if parts[0] not in _AGGREGATIONS:
        raise CpomdpError(unknown("aggregation", parts[0], _AGGREGATIONS))
    return parts[0], (*parts[3], parts[5])


def _probabilities(parts: list[Any]) -> list[Any]:
    """The cases of a Discrete draw. `otherwise` is what the earlier ones leave."""
    from pyRDDLGym.core.parser.expr import Expression

    earlier, (value, _, weight) = parts[0] if len(parts) > 3 else [], parts[-3:]
    if isinstance(weight, str):
        weight = Expression(("number", 1))
        for _, (_, other) in earlier:
            weight = Expression(("-", (weight, other)))
    return [*earlier, ("lconst", (value, weight))]


# The rules that replace pyRDDLGym's, and what the language adds to the grammar of each.
_RULES: dict[str, tuple[Callable[[list[Any]], Any], str]] = {
    "p_rddl": (lambda parts: parts[0], ""),
    "p_rddl_block": (_listed, ""),
    "p_domain_list": (_listed, "\n| domain_list objects_section"),
    "p_instance_list": (_listed, ""),
    "p_nonfluent_list": (_listed, ""),
    "p_domain_block": (_block, ""),
    "p_instance_block": (_block, ""),
    "p_nonfluent_block": (_block, ""),
    "p_policy_block": (_policy, ""),
    "p_cpf_section": (lambda parts: ("cpfs", parts[2]), ""),
    "p_discount_section": (
        lambda parts: ("discount", float(parts[2])),
        "\n| DISCOUNT ASSIGN_EQUAL INTEGER SEMI",
    ),
    "p_double_type": (_real, ""),
    "p_aggregation_expr": (_aggregation, ""),
    "p_lconst_case_list": (_probabilities, "\n| lconst_case_list COMMA lconst COLON OTHERWISE"),
}

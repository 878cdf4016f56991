"""Which commands of which modules run together: the parallel composition of a PRISM program."""

from collections.abc import Mapping
from functools import reduce
from typing import NamedTuple

from cpomdp_ilp.errors import unknown
from cpomdp_ilp.formats.prism.syntax import Command
from cpomdp_ilp.inputs.expressions.syntax import Expression, ExpressionError

#: Modules that move together, each with the label of the command that it takes.
Parts = tuple[tuple[str, str], ...]
#: A process's alphabet, with the ways to take each action. The empty label never synchronises.
_Process = dict[str, list[Parts]]


class Synchronisation(NamedTuple):
    action: str
    parts: Parts


def composed(
    commands: Mapping[str, list[Command]], system: Expression | None
) -> list[Synchronisation]:
    """Without a `system` block, all modules synchronise on the actions that they share."""
    unused: dict[str, _Process] = {
        module: {command.action: [((module, command.action),)] for command in own}
        for module, own in commands.items()
    }

    def process(node: Expression) -> _Process:
        if node.op == "parallel":
            return _parallel(process(node.args[0]), process(node.args[1]), node.value)
        if node.op == "rename":
            renamed: _Process = {}
            for action, ways in process(node.args[0]).items():
                renamed.setdefault(node.value.get(action, action), []).extend(ways)
            return renamed
        if node.value not in commands:
            raise ExpressionError(node.line, unknown("module", node.value, commands))
        if node.value not in unused:
            raise ExpressionError(node.line, f"the system has {node.value} twice; keep one")
        return unused.pop(node.value)

    whole = reduce(_parallel, unused.values()) if system is None else process(system)
    if system is not None and unused:
        raise ExpressionError(system.line, f"the system lacks the module {min(unused)}; add it")
    return [Synchronisation(action, parts) for action, ways in whole.items() for parts in ways]


def _parallel(left: _Process, right: _Process, actions: list[str] | None = None) -> _Process:
    shared = (left.keys() & right.keys()) - {""} if actions is None else set(actions)
    return {
        action: [
            first + second for first in left.get(action, []) for second in right.get(action, [])
        ]
        if action in shared
        else left.get(action, []) + right.get(action, [])
        for action in left | right
    }

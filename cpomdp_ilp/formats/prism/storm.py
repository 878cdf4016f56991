"""Storm's search for the reachable states of a program, and what Storm prints.

Storm's parser and evaluator differ from the PRISM language. So it gets a program with no constant,
formula or renaming, in brackets throughout, and with other forms for the operators that differ.
"""

import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from cpomdp_ilp._util.arrays import Ints
from cpomdp_ilp.errors import CpomdpError, CpomdpWarning
from cpomdp_ilp.formats.limits import check_size
from cpomdp_ilp.formats.prism.program import Domain, Program, variables_in
from cpomdp_ilp.formats.prism.syntax import Command
from cpomdp_ilp.inputs.expressions.syntax import BOOL, INT, Expression, literal

_FORMS = {
    "negate": "(0-{0})",
    "!": "(!{0})",
    "=>": "((!{0})|{1})",
    "<=>": "({0}={1})",
    "?": "({0}?{1}:{2})",
    "/": "(({0}+0.0)/{1})",
    "floor": "floor({0})",
    "ceil": "ceil({0})",
    "round": "floor({0}+0.5)",
    "whole": "floor({0}+0.5)",
    "mod": "mod(mod({0},{1})+{1},{1})",
    "pow": "(pow(max({0},0-{0}),{1})*((({0}<0)&(mod(floor({1}),2)!=0))?(0-1):1))",
    "log": "log({0},{1})",
}


@contextmanager
def reporting() -> Iterator[None]:
    """Turn Storm's errors and printed warnings into ours. It is for the confined process only."""
    with Path("printed").open("w+", errors="replace") as printed:
        for descriptor in (1, 2):
            os.dup2(printed.fileno(), descriptor)
        try:
            yield
        except RuntimeError as error:
            cause = " ".join(re.sub(r"^\w+Exception: ", "", str(error)).split())
            raise CpomdpError(f"Storm refuses it: {cause[:600]}") from None
        finally:
            printed.seek(0)
            said = re.findall(r"WARN\w*\s*(?:\([^)]*\))?:?\s*(.+)", printed.read())
            for message in dict.fromkeys(said):
                warnings.warn(f"Storm warns: {message}", CpomdpWarning, stacklevel=1)


def reachable_states(program: Program) -> tuple[dict[str, Ints], Ints]:
    """Each variable's values by state, from the initial one on, and Storm's observation numbers."""
    import stormpy

    writer = _Writer(program)
    Path("model").write_text("\n".join(writer.lines()) + "\n", "utf-8")
    options = stormpy.BuilderOptions(build_full=True)
    options.set_build_state_valuations()
    options.set_add_out_of_bounds_state()
    with reporting():
        built = stormpy.build_model(
            stormpy.parse_prism_program("model", simplify=False), options=options
        )
    check_size("states", count := built.nr_states)
    valuations = built.state_valuations
    theirs = {variable.name: variable for variable in valuations.get_all_variables()}
    values = {
        name: np.array(valuations.get_values_states(theirs[own]), np.int64)
        for name, own in writer.names.items()
    }
    seen = np.array(built.observations) if built.is_partially_observable else np.arange(count)
    return values, seen


class _Writer:
    def __init__(self, program: Program) -> None:
        self._program = program
        self.names = {name: f"v{at}" for at, name in enumerate(program.variables)}

    def lines(self) -> Iterator[str]:
        program = self._program
        yield "pomdp" if program.type == "pomdp" else "mdp"
        if observed := [self.names[name] for name in program.source.observed]:
            yield f"observables {', '.join(observed)} endobservables"
        yield from (f"global {own}" for own in self._declarations(None))
        labels: dict[tuple[str, str], list[str]] = {}
        for at, (_, parts) in enumerate(program.synchronisations):
            for part in parts:
                labels.setdefault(part, []).append(f"a{at}" if part[1] else "")
        for at, (module, commands) in enumerate(program.commands.items()):
            yield f"module m{at}"
            yield from self._declarations(module)
            for command in commands:
                for label in labels.get((module, command.action), ()):
                    yield f"[{label}] {self._command(command)};"
            yield "endmodule"
        for at, observable in enumerate(program.observables.values()):
            if observable.type in (BOOL, INT):
                yield f'observable "o{at}" = {self._text(observable)};'

    def _declarations(self, module: str | None) -> Iterator[str]:
        def kind(own: Domain) -> str:
            is_range = own.type == INT and np.isfinite(own.low)
            return f"[{own.low:.0f}..{own.high:.0f}]" if is_range else own.type

        for name, own in self._program.variables.items():
            if own.module == module:
                start = self._text(literal(own.start, own.type, 0))
                yield f"{self.names[name]} : {kind(own)} init {start};"

    def _command(self, command: Command) -> str:
        """Only whether a probability is positive matters for the search."""
        updates = []
        for probability, assignments in command.updates:
            weight = f"(({self._text(probability)}>0)?1:0)"
            if probability.op == "literal":
                weight = str(int(probability.value > 0))
            changes = (f"({self.names[name]}'={self._text(own)})" for name, own in assignments)
            updates.append(f"{weight}:{'&'.join(changes) or 'true'}")
        return f"{self._text(command.guard)} -> {' + '.join(updates)}"

    def _text(self, node: Expression) -> str:
        if node.op == "variable":
            return self.names[node.value]
        if node.op == "literal":
            return _literal(node.value, node.type)
        if node.op in ("mod", "/") and node.args[1].op == "literal" and node.args[1].value == 0:
            return _literal(1e300 if node.op == "/" else 1, node.type)
        if node.type == INT and not any(variables_in(node)) and node.op != "?":
            return "1"  # It is constant and has no value. A state that evaluates it is refused.
        args = [self._text(arg) for arg in node.args]
        if node.op in ("min", "max"):
            return f"{node.op}({','.join(args)})"
        return _FORMS[node.op].format(*args) if node.op in _FORMS else f"({node.op.join(args)})"


def _literal(value: Any, kind: str) -> str:
    if kind == BOOL:
        return str(bool(value)).lower()
    size = abs(np.nan_to_num(value, posinf=1e300, neginf=1e300))
    text = f"{size:.0f}" if kind == INT else np.format_float_positional(size, trim="0")
    return f"(0-{text})" if value < 0 else text

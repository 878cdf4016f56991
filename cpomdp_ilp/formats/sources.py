"""A model as a problem file or a command names it: a file of any kind, or an environment."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

from cpomdp_ilp._util.confined import Caps
from cpomdp_ilp._util.files import as_path
from cpomdp_ilp._util.text import prefixed
from cpomdp_ilp.bridges.gymnasium import from_gymnasium_id
from cpomdp_ilp.errors import CpomdpError, unknown
from cpomdp_ilp.formats.models import (
    check_not_normalised,
    foreign_kind,
    is_problem_text,
    parse_model,
)
from cpomdp_ilp.formats.penalty_csv import read_penalty
from cpomdp_ilp.formats.prism.property_syntax import parse_property
from cpomdp_ilp.formats.rddl.reader import parse_rddl
from cpomdp_ilp.formats.text import reading
from cpomdp_ilp.inputs.expressions.evaluation import FUNCTIONS
from cpomdp_ilp.model.internals import tables_of
from cpomdp_ilp.model.pomdp import POMDP
from cpomdp_ilp.model.problem import MAX_HORIZON, Problem
from cpomdp_ilp.model.scenarios import from_scenarios
from cpomdp_ilp.model.steps import from_steps

GYMNASIUM = "gym:"
OWN_HAZARD = "model"
_FLUENT = re.compile(r"[\w-]+(___[\w-]+|=[\w@.-]+)")


@dataclass(frozen=True)
class Reader:
    """
    Attributes:
        constants: Of a PRISM program, or the settings of an environment.
        instance, horizon, property: For RDDL, whose states are enumerated up to the horizon.
        selectors: The texts that will choose states. In RDDL they may be expressions of its own.
        repeat: Whether a list of models starts again after its last.
        scenarios, weights: Whether a command's list of models is one of scenarios, and theirs.
    """

    constants: Mapping[str, Any] = field(default_factory=dict)
    instance: str | None = None
    horizon: int | None = None
    selectors: Sequence[str] = ()
    caps: Caps = field(default_factory=Caps)
    normalise: bool = False
    property: str | None = None
    repeat: bool = False
    scenarios: bool = False
    weights: Sequence[float] | None = None

    def read_scenarios(self, names: Sequence[str | Sequence[str]], folder: Path) -> POMDP:
        """Each scenario is one model, or a list of one for each step."""
        plain = replace(self, scenarios=False, weights=None)
        single = replace(plain, repeat=self.repeat and all(isinstance(n, str) for n in names))
        each = (
            single.read_model(n, folder) if isinstance(n, str) else plain.read_steps(n, folder)
            for n in names
        )
        return from_scenarios(each, self.weights)

    def read_steps(self, names: Sequence[str], folder: Path) -> POMDP:
        """A model for each step. A file that is named several times is read once."""
        read = cache(lambda name: replace(self, repeat=False).read_model(name, folder))
        return from_steps(map(read, names), self.repeat)

    def read(self, name: str, folder: Path, text: str | None = None) -> POMDP | Problem:
        """`text` is the file's, if it has been read: a pipe can be read only once."""
        self.check_is_single()
        if name.startswith(GYMNASIUM):
            self._check_no_instance()
            return from_gymnasium_id(name.removeprefix(GYMNASIUM), self.constants, self.normalise)
        with reading(path := beside(folder, name), text) as text:
            if is_problem_text(text):
                raise CpomdpError("this is a problem file, not a model; name the model's own file")
            if foreign_kind(text) != "rddl":
                self._check_no_instance()
                return parse_model(text, str(path), self.constants, self.caps, self.normalise)
            if self.constants:
                raise CpomdpError("RDDL takes no constants; set its non-fluents in the instance")
            check_not_normalised(self.normalise, "RDDL")
            files = [(str(path), text)]
        if self.instance is not None:
            with reading(path := beside(folder, self.instance)) as text:
                files.append((str(path), text))
        theirs = {own: own for own in self.selectors if _is_rddl(own, files[0][1])}
        problem = parse_rddl(files, self._steps(), theirs, self.caps)
        # A fluent alone means that it is true, though a state may have the same name.
        items = (item.strip() for own in self.selectors for item in own.split(","))
        fluents = {item: f"({item})" for item in items if _FLUENT.fullmatch(item)}
        if not fluents:
            return problem
        labels = tables_of(problem.model).labels | fluents
        return problem.replace(model=problem.model.replace(labels=labels))

    def read_model(self, name: str, folder: Path) -> POMDP:
        if isinstance(model := self.read(name, folder), Problem):
            raise CpomdpError(f"{name} is RDDL, which gives a problem, and not a model for a list")
        return model

    def _steps(self) -> int | None:
        """How far to enumerate. Only the whole problem can tell whether inf is allowed."""
        horizon = self.horizon
        if self.property is not None:
            with prefixed("the property"):
                horizon = parse_property(self.property).horizon({})
        return MAX_HORIZON if horizon == math.inf else horizon

    def check_is_single(self) -> None:
        if self.scenarios or self.weights is not None:
            raise CpomdpError(
                "there are no scenarios here; list their model files under the key 'scenarios', "
                "or with commas between them and --scenarios"
            )
        if self.repeat:
            raise CpomdpError("repeat (--repeat) cycles through a list of models, and this is one")

    def _check_no_instance(self) -> None:
        if self.instance is not None:
            raise CpomdpError("only an RDDL domain has an instance, and this is none; leave it out")


def _is_rddl(selector: str, domain: str) -> bool:
    """Whether it has nothing that only our own grammar has, such as x___a, !, = or mod(...)."""
    calls = re.findall(rf"(?<![\w-])({'|'.join(FUNCTIONS)})\s*\(", selector)
    are_fluents = (re.search(rf"(?<![\w-]){name}\s*\([^()]*\)\s*:\s*\{{", domain) for name in calls)
    is_ours = re.search(r"""___|[!"]|(?<![=<>~])=(?![=>])|\?\s|previous:""", selector)
    return not is_ours and all(are_fluents)


def beside(folder: Path, name: str) -> Path:
    """A problem file may have been written on Windows."""
    path = folder / as_path(name)
    return path if "\\" not in name or path.exists() else folder / as_path(name.replace("\\", "/"))


def named_table(model: POMDP, name: str, folder: Path) -> Any:
    """One of the model's reward structures, or else the table in a file."""
    if name in model.penalties:
        return model.penalties[name]
    if model.penalties and name.isidentifier() and not beside(folder, name).exists():
        raise CpomdpError(unknown("reward structure", name, model.penalties))
    return read_penalty(beside(folder, name), model)


def named_hazard(model: POMDP, name: str, folder: Path) -> Any:
    if name != OWN_HAZARD:
        return named_table(model, name, folder)
    if model.hazard is None:
        raise CpomdpError("this model has no hazard of its own; give a table")
    return model.hazard

"""What a command is run on: a file, an environment or a ready-made problem."""

import inspect
import math
from os.path import exists
from pathlib import Path
from typing import Annotated, Any

from typer import Argument

from cpomdp_ilp import domains
from cpomdp_ilp._util import checks
from cpomdp_ilp._util.files import as_path
from cpomdp_ilp.cli.words import items, numbers, pairs
from cpomdp_ilp.errors import CpomdpError, unknown
from cpomdp_ilp.formats.models import check_not_normalised, is_problem_text
from cpomdp_ilp.formats.problem_toml import parse_problem
from cpomdp_ilp.formats.sources import GYMNASIUM, Reader
from cpomdp_ilp.formats.text import reading
from cpomdp_ilp.model.pomdp import POMDP
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.model.team import Team

SOURCE_HELP = (
    "A model file, one for each step or scenario with commas between, a problem file, "
    "an environment such as gym:FrozenLake-v1, or a ready-made problem: "
    f"{', '.join(domains.__all__)}, with any parameters, as in grid:size=10,bound=0.2."
)
Source = Annotated[str, Argument(help=SOURCE_HELP, show_default=False)]


def read_source(source: str, reader: Reader) -> Problem | POMDP | Team:
    """A file wins over a ready-made problem of the same name."""
    name, _, parameters = source.partition(":")
    if not as_path(source).is_file() and name in domains.__all__:
        if reader.constants or reader.instance:
            raise CpomdpError(f"{name} takes no --const or --instance; write {name}:key=value,...")
        check_not_normalised(reader.normalise, "a ready-made problem")
        reader.check_is_single()
        return _ready_made(name, pairs(items(parameters)) if parameters else {}, reader.horizon)
    if source.startswith(GYMNASIUM):
        return reader.read(source, Path())
    is_missing = not exists(source)  # noqa: PTH110 (it never raises)
    if is_missing and exists(source.partition(",")[0]):  # noqa: PTH110
        read = reader.read_scenarios if reader.scenarios else reader.read_steps
        return read(source.split(","), Path())
    if is_missing and name.isalpha() and len(name) > 1:
        cause = unknown("ready-made problem", name, [*domains.__all__, "gym"])
        raise CpomdpError(f"there is no such file, and {cause}")
    with reading(source) as text:
        if is_problem_text(text):
            return parse_problem(text, as_path(source).parent, reader)
    return reader.read(source, Path(), text)


def _ready_made(name: str, parameters: dict[str, Any], horizon: int | None) -> Problem:
    make = getattr(domains, name)
    known = inspect.signature(make).parameters
    checks.known_names(f"parameter of {name}", parameters, known)
    for key, value in parameters.items():
        if isinstance(known[key].default, tuple):
            parameters[key] = numbers(key, str(value).replace("/", ","))
    if horizon not in (None, math.inf) and "horizon" in known:
        parameters["horizon"] = horizon
    return make(**parameters)

"""The problem file, in TOML: a model's name, a horizon and named constraints, or a team."""

import math
import re
import tomllib
import unicodedata
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cpomdp_ilp._util import checks
from cpomdp_ilp._util.confined import DEFAULT_GB, DEFAULT_SECONDS, Caps
from cpomdp_ilp._util.files import PathLike, as_path
from cpomdp_ilp._util.text import prefixed
from cpomdp_ilp.errors import CpomdpError
from cpomdp_ilp.formats.models import foreign_kind
from cpomdp_ilp.formats.problem_settings import SETTINGS, ProblemSettings, build_problem
from cpomdp_ilp.formats.sources import Reader, beside, named_hazard, named_table
from cpomdp_ilp.formats.text import check_version, reading
from cpomdp_ilp.inputs.by_step import ByStep
from cpomdp_ilp.inputs.tables import check_not_averaged
from cpomdp_ilp.model.constraints.base import BY_STATE, Constraint
from cpomdp_ilp.model.constraints.chance import ChanceConstraint
from cpomdp_ilp.model.constraints.penalty import PenaltyConstraint
from cpomdp_ilp.model.constraints.run_budget import RunBudget
from cpomdp_ilp.model.costs import cost_table
from cpomdp_ilp.model.internals import check_constraint, over_scenarios
from cpomdp_ilp.model.pomdp import POMDP
from cpomdp_ilp.model.problem import MAX_HORIZON, Problem
from cpomdp_ilp.model.team import MAX_MEMBERS, Team

VERSION = 3  # Each version only adds keys and values, so files of all are read alike.
_MODEL = ("model", "scenarios", "weights")
_OPTIONAL = (*SETTINGS, "constraints", "constants", "instance", "normalise", "repeat")
_QUESTION = ("horizon", "full_horizon", "discount", "reach", "maximize", "minimize")
# For each kind of constraint: the keys that tell it, those that it needs, and those that it takes.
_KINDS = {
    ("risky", "hazard"): (("bound",), ("scope",)),
    ("penalty", "penalty_by_step"): (("bound",), ("scope",)),
    ("cost", "cost_by_step"): (("budget",), ("bound", "resolution")),
}


def read_problem(
    path: PathLike, *, time_limit: float | None = DEFAULT_SECONDS, memory_limit: float = DEFAULT_GB
) -> Any:
    """Read the `Problem` of a problem file, or its `Team` if it lists members.

    The files that it names are looked for beside it.

    Args:
        path: The TOML file.
        time_limit: The most seconds for reading a PRISM, DRN or RDDL model. None means no limit.
        memory_limit: The most gigabytes for the same.

    Returns:
        A `Problem`, or a `Team`.

    Raises:
        CpomdpError: If this file, or one that it names, cannot be read or is not valid.
        TooLargeError: If reading passes a limit.

    Example:
        >>> problem = ci.read_problem("examples/rover.toml")
        >>> problem.horizon, problem.constraint_names, problem.bounds
        (6, ('loss', 'energy'), (0.05, 11.0))
    """
    asked = Reader(caps=Caps.of(time_limit, memory_limit))
    with reading(path) as text:
        return parse_problem(text, as_path(path).parent, asked)


def parse_problem(text: str, folder: Path, asked: Reader) -> Problem | Team:
    """`asked` holds what a command adds to the file."""
    if asked.instance is not None:
        raise CpomdpError("a problem file names its own instance; leave out --instance")
    document = _document(text)
    return (_team if _is_team(document) else _problem)(document, folder, asked)


def _document(text: str) -> dict[str, Any]:
    if kind := foreign_kind(text):
        reader = "read_rddl" if kind == "rddl" else "read_model"
        raise CpomdpError(f"this is {kind.upper()}, and no problem file; read it with {reader}")
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise CpomdpError(f"this is not valid TOML: {error}{_odd_character(text, error)}") from None
    version = next((value for key, value in document.items() if key.lower() == "version"), None)
    check_version(version, VERSION, f"version = {VERSION}")
    return document


def _is_team(document: dict[str, Any]) -> bool:
    return "members" in map(str.lower, document)


def _team(document: dict[str, Any], folder: Path, asked: Reader) -> Team:
    keys, members = _keywords(document, ("version", "members"), ("bounds",)), list[Problem]()
    entries = keys["members"]
    if not (isinstance(entries, list) and all(isinstance(entry, dict) for entry in entries)):
        raise CpomdpError('list each member under [[members]], with problem = "its-file.toml"')
    for entry in entries:
        member = _keywords(entry, ("problem",), ("count",))
        count = checks.whole("count", member.get("count", 1), 1, MAX_MEMBERS)
        with reading(path := beside(folder, _file_name("problem", member["problem"]))) as text:
            if _is_team(own := _document(text)):
                raise CpomdpError("a member cannot be a team itself; list its members instead")
            room = MAX_MEMBERS + 1 - len(members)
            members += [_problem(own, path.parent, asked)] * min(count, room)
    team, bounds = Team(members), _table("bounds", keys.get("bounds", {}))
    checks.known_names("constraint", bounds, team.constraint_names)
    return team.with_bounds(dict(zip(team.constraint_names, team.bounds, strict=True)) | bounds)


def _problem(document: dict[str, Any], folder: Path, asked: Reader) -> Problem:
    keys = _keywords(document, ("version",), _MODEL + _OPTIONAL)
    if "model" in keys and "scenarios" in keys:
        raise CpomdpError("give the key 'model' or the key 'scenarios', and not both")
    _keywords(keys, () if "scenarios" in keys else ("model",), (*keys,))
    if asked.property is not None:  # The command's question replaces the file's.
        keys = {k: own for k, own in keys.items() if k not in _QUESTION}
        keys["property"] = asked.property
    if "horizon" not in keys and "property" not in keys and asked.horizon is not None:
        keys["horizon"] = asked.horizon
    if (horizon := keys.get("horizon")) not in (None, math.inf):
        checks.whole("horizon, if it is not inf,", horizon, 1, MAX_HORIZON)
    instance = _file_name("instance", keys["instance"]) if "instance" in keys else None
    selectors = [*_selectors(keys), *asked.selectors]
    constants = _table("constants", keys.get("constants", {})) | dict(asked.constants)
    furthest = max(horizon or 0, asked.horizon or 0) or None
    normalise = checks.flag("normalise", keys.get("normalise", False)) or asked.normalise
    text = keys.get("property")
    checks.instance("property", "" if text is None else text, str)
    repeat = checks.flag("repeat", keys.get("repeat", False)) or asked.repeat
    reader = Reader(constants, instance, furthest, selectors, asked.caps, normalise, text, repeat)
    weights = keys.get("weights") if asked.weights is None else asked.weights
    source = _source(keys, replace(reader, scenarios=asked.scenarios, weights=weights), folder)

    def constraints_for(model: POMDP, horizon: int) -> list[Constraint]:
        constraints = []
        for name, table in keys.get("constraints", {}).items():
            with prefixed(f"constraint {name!r}"):
                each = []
                for own in model.scenarios or [model]:
                    each.append(_constraint(name, table, own, horizon, folder))
                    check_constraint(each[-1], own, horizon)
                constraints.append(over_scenarios(each))
        return constraints

    return build_problem(source, ProblemSettings.among(keys), constraints_for)


def _source(keys: dict[str, Any], reader: Reader, folder: Path) -> POMDP | Problem:
    def names(key: str, given: Any) -> Any:
        is_list = isinstance(given, list) and given
        return (
            [_file_name("each model", own) for own in given] if is_list else _file_name(key, given)
        )

    if "scenarios" in keys:
        if not isinstance(listed := keys["scenarios"], list):
            raise CpomdpError('scenarios must list model files, as in ["dry.pomdp", "wet.pomdp"]')
        return reader.read_scenarios([names("each scenario", own) for own in listed], folder)
    named = names("model", keys["model"])
    return (
        reader.read(named, folder) if isinstance(named, str) else reader.read_steps(named, folder)
    )


def _selectors(keys: dict[str, Any]) -> list[str]:
    """The texts that choose states."""
    found = [keys.get("terminal"), keys.get("reach")]
    found += _table("unavailable", keys.get("unavailable", {})).values()
    for table in _table("constraints", keys.get("constraints", {})).values():
        found += [
            own for key, own in _table("a constraint", table).items() if key.lower() == "risky"
        ]
    listed = [item for own in found for item in (own if isinstance(own, list) else [own])]
    return [item for item in listed if isinstance(item, str)]


def _odd_character(text: str, error: Exception) -> str:
    """Names the character at fault, if it is one that a word processor puts in unasked."""
    place = re.search(r"line (\d+), column (\d+)", str(error))
    found = place and text.split("\n")[int(place[1]) - 1][int(place[2]) - 1 :][:1]
    if not found or found.isascii():
        return ""
    plain = {"Z": "a plain space", "P": "a plain quote or hyphen"}.get(
        unicodedata.category(found)[0]
    )
    name = unicodedata.name(found, ascii(found)).lower()
    return f"; that is a {name}, so {f'type {plain}' if plain else 'remove it, or quote the word'}"


def _constraint(name: str, table: Any, model: POMDP, horizon: int, folder: Path) -> Constraint:
    telling = [key for kind in _KINDS for key in kind]
    others = ("bound", "scope", "budget", "resolution")
    keys = _keywords(_table("a constraint", table), (), (*telling, *others))
    given = tuple(key for key in telling if key in keys)
    if len(given) != 1 and given != ("risky", "hazard"):
        raise CpomdpError(f"give exactly one of {', '.join(telling)}, or both risky and hazard")
    needed, optional = next(own for kind, own in _KINDS.items() if given[0] in kind)
    for key in set(keys) & set(others) - {*needed, *optional}:
        raise CpomdpError(
            f"{key} does not go with {given[0]}, which takes {', '.join(needed + optional)}"
        )
    _keywords(keys, needed, given + optional)

    def read(key: str, value: Any) -> Any:
        by_name = named_hazard if key == "hazard" else named_table
        return by_name(model, value, folder) if isinstance(value, str) else value

    if given[0] in ("risky", "hazard"):
        risky, hazard = keys.pop("risky", ()), read("hazard", keys.pop("hazard", None))
        return ChanceConstraint(risky, hazard=hazard, name=name, **keys)
    word, _, by_step = given[0].partition("_")
    value = keys.pop(given[0])
    if by_step and horizon == math.inf:
        raise CpomdpError(f"{given[0]} needs a finite horizon; give one, or use {word}")
    if by_step and not (isinstance(value, list) and len(value) == horizon):
        plural = "penalties" if word == "penalty" else "costs"
        raise CpomdpError(f"{given[0]} must list {horizon} {plural}, one for each step")
    listed = [read(word, own) for own in (value if by_step else [value])]
    for own in listed if word == "cost" else ():
        check_not_averaged(word, own, BY_STATE)
    kind = PenaltyConstraint if word == "penalty" else RunBudget
    if isinstance(listed[0], ByStep) and not by_step:
        return kind(listed[0], name=name, **keys)
    listed = [own[t] if isinstance(own, ByStep) else own for t, own in enumerate(listed)]
    tables = [cost_table(word, own, model, 1)[0] for own in listed]
    return kind(np.array(tables) if by_step else tables[0], name=name, **keys)


def _table(name: str, given: Any) -> dict[str, Any]:
    if not isinstance(given, dict):
        raise CpomdpError(f"{name} must be a table, as in [constraints.crash] or [unavailable]")
    return given


def _keywords(
    table: dict[str, Any], required: tuple[str, ...], optional: tuple[str, ...]
) -> dict[str, Any]:
    """The table with its keys in lower case, once all are known and none is missing."""
    keys = {key.lower().replace("-", "_"): value for key, value in table.items()}
    if len(keys) < len(table):
        raise CpomdpError("a key is given twice, in two spellings; keep one")
    checks.known_names("key", keys, required + optional)
    for key in required:
        if key not in keys:
            raise CpomdpError(f"the key {key!r} is missing; add it")
    return keys


def _file_name(key: str, given: Any) -> str:
    if not isinstance(given, str):
        raise CpomdpError(f"{key} must be the name of a file, in quotes")
    return given

"""Reading a model file of any kind, told apart by its content."""

import re
from collections.abc import Mapping
from typing import Any

from cpomdp_ilp._util import checks
from cpomdp_ilp._util.confined import DEFAULT_GB, DEFAULT_SECONDS, Caps
from cpomdp_ilp._util.files import PathLike
from cpomdp_ilp.errors import CpomdpError
from cpomdp_ilp.formats.pomdp.reader import parse_pomdp
from cpomdp_ilp.formats.pomdpx.reader import parse_pomdpx
from cpomdp_ilp.formats.prism.reader import parse_drn, parse_prism
from cpomdp_ilp.formats.prism.syntax import MODEL_TYPES
from cpomdp_ilp.formats.text import reading
from cpomdp_ilp.model.pomdp import POMDP

_COMMENTS = re.compile(r"(?:\s+|#[^\n]*)*+")
_TOML = re.compile(r"""\[|["']?\w+["']?[ \t]*=""")
_C_COMMENTS = re.compile(r"(?:\s+|//[^\n]*)*+")
_NO_CONTENT = re.compile(r"(?:\s+|(?:#|//)[^\n]*)*+")
_OPENINGS = {
    "drn": r"@(type|value_type|parameters|reward_models|nr_states)\b",
    "rddl": r"(domain|instance|non-fluents)\s+[\w-]+\s*(//[^\n]*\s*)*\{",
    "prism": rf"({'|'.join(MODEL_TYPES)}|const|formula|global|label|module|observables?)\b"
    r"(?!\s*[:=,;])|(?s:(rewards|init|system|rate|prob)\b(?!\s*[:=,;]).*\bendmodule\b)",
}


def read_model(
    path: PathLike,
    *,
    constants: Mapping[str, Any] | None = None,
    time_limit: float | None = DEFAULT_SECONDS,
    memory_limit: float = DEFAULT_GB,
    normalise: bool = False,
) -> POMDP:
    """Read a .pomdp, MDP, POMDPX, PRISM or DRN file, plain or gzipped.

    Args:
        path: The file. Its format is found from its content.
        constants: Values for those that a PRISM program leaves undefined.
        time_limit: The most seconds for reading a PRISM or DRN file. None means no limit.
        memory_limit: The most gigabytes for the same.
        normalise: Whether to scale each row of probabilities to sum to 1. Not for PRISM programs.

    Returns:
        The model, which has no horizon and no constraint.

    Raises:
        CpomdpError: If the file cannot be read, or is not valid in its language.
        TooLargeError: If reading passes a limit.

    Example:
        >>> ci.read_model("examples/rover.pomdp").actions
        ('scan', 'dash', 'crawl', 'drill')
    """
    caps = Caps.of(time_limit, memory_limit)
    with reading(path) as text:
        if is_problem_text(text):
            raise CpomdpError("this is a problem file, not a model; read it with read_problem")
        return parse_model(text, str(path), constants, caps, normalise)


def foreign_kind(text: str) -> str | None:
    """ "prism", "drn" or "rddl", if `text` opens as one of those does."""
    skipped = _C_COMMENTS.match(text)
    start = skipped.end() if skipped else 0
    return next((k for k, own in _OPENINGS.items() if re.compile(own).match(text, start)), None)


def parse_model(
    text: str,
    source: str,
    constants: Mapping[str, Any] | None = None,
    caps: Caps | None = None,
    normalise: bool = False,
) -> POMDP:
    kind, constants = foreign_kind(text), {} if constants is None else constants
    checks.instance("constants", constants, Mapping)
    if kind == "rddl":
        raise CpomdpError("this is RDDL, whose instance makes it a problem; read it with read_rddl")
    if _NO_CONTENT.fullmatch(text):
        raise CpomdpError("the file is empty, or holds only comments; check that it was saved")
    start = _first_content(text)
    if text.startswith("/*", start):
        raise CpomdpError("no format that can be read has /* comments */; use //")
    if constants and kind != "prism":
        raise CpomdpError("only a PRISM program has constants, and this is none; leave them out")
    normalise = checks.flag("normalise", normalise)
    if kind == "drn":
        return parse_drn(text, caps or Caps(), normalise)
    if kind == "prism":
        check_not_normalised(normalise, "a PRISM program")
        return parse_prism(text, constants, caps or Caps())
    if text.startswith("{", start):
        raise CpomdpError(
            "this is JSON, such as JANI or a policy, and no model that can be read; have Storm "
            "export JANI as DRN"
        )
    parse = parse_pomdpx if text.startswith("<", start) else parse_pomdp
    return parse(text, source, normalise=normalise)


def check_not_normalised(normalise: bool, kind: str) -> None:
    if normalise:
        raise CpomdpError(
            f"normalise is for .pomdp, POMDPX and DRN files and for environments, and this is "
            f"{kind}; leave it out"
        )


def is_problem_text(text: str) -> bool:
    return _TOML.match(text, _first_content(text)) is not None


def is_model_text(text: str) -> bool:
    """Whether `text` opens as a model does, and not as a table."""
    opening = r"<|(discount|values|states|actions|observations)\s*:"
    return re.compile(opening, re.IGNORECASE).match(text, _first_content(text)) is not None


def _first_content(text: str) -> int:
    skipped = _COMMENTS.match(text)
    return skipped.end() if skipped else 0

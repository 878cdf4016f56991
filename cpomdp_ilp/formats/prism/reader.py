"""Reading a PRISM program or a DRN file, in a process of its own."""

import re
import sys
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import numpy as np

from cpomdp_ilp._util import checks
from cpomdp_ilp._util.confined import Caps
from cpomdp_ilp.errors import require
from cpomdp_ilp.formats.prism.drn import drn_model
from cpomdp_ilp.formats.prism.explicit import as_pomdp
from cpomdp_ilp.formats.prism.program import Constants, Program
from cpomdp_ilp.formats.prism.semantics import explicit_model
from cpomdp_ilp.formats.prism.syntax import Source
from cpomdp_ilp.model.pomdp import POMDP


def parse_prism(text: str, constants: Mapping[str, Any], caps: Caps) -> POMDP:
    require("stormpy", "a PRISM model", "prism")
    values = {str(name): _plain(name, value) for name, value in constants.items()}
    return caps.run("Storm", _from_program, text, values)


def parse_drn(text: str, caps: Caps, normalise: bool) -> POMDP:
    require("stormpy", "a DRN file", "prism")
    return caps.run("Storm", _from_drn, text, normalise)


def _plain(name: object, value: Any) -> bool | Fraction:
    """A number as it was written, so that 0.1 is a tenth."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, str) and re.fullmatch(r"-?\d{1,30}/0*[1-9]\d{0,30}", value):
        return Fraction(value)
    number = checks.number(f"the constant {name}", value)
    return Fraction(value) if isinstance(value, int | Fraction) else Fraction(repr(number))


def _from_program(text: str, constants: Constants) -> POMDP:
    sys.setrecursionlimit(max(sys.getrecursionlimit(), 10_000))  # A chain of ? : is as deep.
    return as_pomdp(explicit_model(Program(Source(text), constants)))


def _from_drn(text: str, normalise: bool) -> POMDP:
    return as_pomdp(drn_model(text), normalise)

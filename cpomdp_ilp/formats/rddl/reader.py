"""Reading an RDDL domain and instance as a problem."""

import math
import sys
import time
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import cast

import numpy as np

from cpomdp_ilp._util import checks
from cpomdp_ilp._util.confined import DEFAULT_GB, DEFAULT_SECONDS, Caps
from cpomdp_ilp._util.files import PathLike
from cpomdp_ilp.errors import CpomdpWarning, TooLargeError, require
from cpomdp_ilp.formats.limits import CURE
from cpomdp_ilp.formats.rddl.blocks import lifted_model
from cpomdp_ilp.formats.rddl.enumeration import Enumeration
from cpomdp_ilp.formats.rddl.ground import Ground
from cpomdp_ilp.formats.rddl.syntax import File, shared_syntax
from cpomdp_ilp.formats.text import reading
from cpomdp_ilp.model.pomdp import POMDP
from cpomdp_ilp.model.problem import MAX_HORIZON, Problem


def read_rddl(
    domain: PathLike,
    instance: PathLike | None = None,
    *,
    horizon: int | None = None,
    labels: Mapping[str, str] | None = None,
    time_limit: float | None = DEFAULT_SECONDS,
    memory_limit: float = DEFAULT_GB,
) -> Problem:
    """Read a discrete RDDL problem, with the instance's horizon and discount and no constraint.

    A state, an action or an observation is a frozenset of the names of its true fluents, as
    pyRDDLGym spells them. A fluent that is not bool is there as `name=value`.

    Args:
        domain: The domain's file.
        instance: The instance's file, unless the domain's file holds it too.
        horizon: In place of the instance's. Only the states that it reaches are enumerated, which
            with `math.inf` are all.
        labels: By name, RDDL expressions on the state. They become `model.labels`.
        time_limit: The most seconds for reading. None means no limit.
        memory_limit: The most gigabytes for the same.

    Returns:
        The problem, with a full horizon.

    Raises:
        CpomdpError: If the files are not valid RDDL, or use what is not supported.
        TooLargeError: If the model passes a limit. It names a horizon that fits, if one does.
    """
    caps, files = Caps.of(time_limit, memory_limit), []
    for path in (domain,) if instance is None else (domain, instance):
        with reading(path) as text:
            files.append((str(path), text))
    return parse_rddl(files, horizon, {} if labels is None else labels, caps)


def parse_rddl(
    files: list[File], horizon: int | None, labels: Mapping[str, str], caps: Caps
) -> Problem:
    checks.instance("labels", labels, Mapping)
    for name, expression in labels.items():
        checks.instance("the name of a label", name, str)
        checks.instance(f"the label {name!r}, an RDDL expression,", expression, str)
    is_endless = horizon is not None and checks.is_infinite(horizon)
    if horizon is not None:
        horizon = MAX_HORIZON if is_endless else checks.whole("horizon", horizon, 1, MAX_HORIZON)
    require("pyRDDLGym", "an RDDL model", "rddl")
    plain = {str(name): str(expression) for name, expression in labels.items()}
    deadline = time.time() + 0.85 * caps.seconds  # The rest is for the tables, or for a refusal.
    model, steps = caps.run("pyRDDLGym", _converted, files, horizon, plain, deadline)
    return Problem(model, cast(int, math.inf) if is_endless else steps, full_horizon=True)


def _converted(
    files: list[File], horizon: int | None, labels: dict[str, str], deadline: float = np.inf
) -> tuple[POMDP, int]:
    sys.setrecursionlimit(max(sys.getrecursionlimit(), 12_000))  # for long chains of else-ifs
    syntax = shared_syntax()
    lifted = lifted_model(syntax.blocks(files))
    steps = horizon or checks.whole("the instance's horizon", lifted.horizon, 1, MAX_HORIZON)
    with np.errstate(all="ignore"):  # A branch that is not taken may divide by zero.
        ground = Ground(lifted)
        conditions = {
            name: ground.condition(f"the expression {text!r}", syntax.expression(text))
            for name, text in labels.items()
        }
        enumeration = Enumeration(ground, steps, deadline)
        try:
            return enumeration.model(lifted.discount, conditions), steps
        except TooLargeError as error:
            cause, _, cure = str(error).removesuffix(CURE).partition("; ")
        lower = min(enumeration.quick_horizon, steps - 1)
        del enumeration  # Its memory is needed to try the lower horizon.
        while lower and ground.observed and not _fits(ground, lower):
            lower //= 2
    if lower:
        raise TooLargeError(f"{cause}; set horizon={lower} (--horizon), which fits")
    cure = cure or "use an instance with fewer objects"
    raise TooLargeError(f"{cause}, and no lower horizon helps; {cure}")


def _fits(ground: Ground, horizon: int) -> bool:
    """Observations are counted last, so only the whole model shows whether they are too many."""
    with suppress(TooLargeError), warnings.catch_warnings(action="ignore", category=CpomdpWarning):
        Enumeration(ground, horizon).model(1.0, {})
        return True
    return False

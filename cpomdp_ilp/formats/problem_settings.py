"""The one way from the keys of a problem file, or the flags of a command, to a problem.

To add a setting, add a field to `ProblemSettings` and use it in `build_problem`. Problem files then
take it as a key. The command line takes it once `ProblemOptions` has a field of the same name.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from functools import cache
from typing import Any

import numpy as np

from cpomdp_ilp._util import checks
from cpomdp_ilp.errors import CpomdpError, unknown
from cpomdp_ilp.formats.prism.properties import from_property, read_property
from cpomdp_ilp.model.constraints.base import Constraint
from cpomdp_ilp.model.internals import coverage_of, mask_of, tables_of
from cpomdp_ilp.model.pomdp import POMDP
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.model.reach_avoid import reach_avoid
from cpomdp_ilp.model.steps import SteppedPOMDP


@dataclass(frozen=True)
class ProblemSettings:
    """What to change in a model or a problem. None leaves a setting as it is.

    Attributes:
        terminal, reach: Selections of states.
        unavailable: For each action's name, a selection of states.
        maximize, minimize: The name of a reward structure.
        property: A PRISM property, which gives the objective and the horizon.
    """

    horizon: int | None = None
    full_horizon: bool | None = None
    discount: float | None = None
    terminal: Any = None
    unavailable: Mapping[str, Any] = field(default_factory=dict)
    maximize: str | None = None
    minimize: str | None = None
    reach: Any = None
    property: str | None = None

    @classmethod
    def among(cls, values: Mapping[str, Any]) -> "ProblemSettings":
        """From the `values` that are settings. The others are passed over."""
        return cls(**{name: values[name] for name in SETTINGS if name in values})


SETTINGS = tuple(own.name for own in fields(ProblemSettings))


def model_and_goal(source: POMDP | Problem) -> tuple[POMDP, Any]:
    """The model that settings apply to, and the goal of a reach-avoid problem, or else None."""
    model = source if isinstance(source, POMDP) else source.model
    asked = coverage_of(model).before_property
    return coverage_of(model).before_reaching or (asked[0] if asked else model, None)


def build_problem(
    source: POMDP | Problem,
    settings: ProblemSettings,
    constraints_for: Callable[[POMDP, int], list[Constraint]],
) -> Problem:
    """`source` under `settings`. `constraints_for` gets the changed model and the horizon."""
    given = source if isinstance(source, Problem) else None
    model, goal = model_and_goal(source)
    earlier = coverage_of(given.model).before_property if given else None
    text = earlier[1] if earlier and settings.property is None else settings.property
    if text is not None:
        return _of_property(model, text, settings, constraints_for)
    # A reach-avoid problem acts to the end, unless its own file says otherwise.
    is_full = goal is None or given is None or given.full_horizon
    model = _changed_model(model, settings)
    horizon = given.horizon if given and settings.horizon is None else settings.horizon
    if horizon is None:
        horizon = _own_horizon(model, settings)
    arguments: dict[str, Any] = {"horizon": horizon, "constraints": constraints_for(model, horizon)}
    if settings.full_horizon is not None:
        arguments["full_horizon"] = is_full = settings.full_horizon
    if settings.reach is not None:
        goal = settings.reach
    if goal is None or settings.maximize is not None or settings.minimize is not None:
        return (given.replace if given else Problem)(model=model, **arguments)
    if settings.discount is not None:
        raise CpomdpError(
            "the probability of reaching a goal is not discounted; remove discount (--discount)"
        )
    problem = reach_avoid(model, horizon, goal, arguments["constraints"])
    return problem.replace(full_horizon=is_full)


def _own_horizon(model: POMDP, settings: ProblemSettings) -> Any:
    if model.scenarios:
        return min(_own_horizon(own, settings) for own in model.scenarios)
    if isinstance(model, SteppedPOMDP) and not model.repeat:
        return len(model.steps)
    if model.discount < 1 and settings.reach is None:
        return math.inf
    raise CpomdpError(
        "the objective has no discount, so it needs a horizon; give the number of steps, or inf "
        "for no limit (--horizon, or the key 'horizon'), or ask a PRISM property (--property)"
    )


def _of_property(
    model: POMDP,
    text: str,
    settings: ProblemSettings,
    constraints_for: Callable[[POMDP, int], list[Constraint]],
) -> Problem:
    for name in ("reach", "maximize", "minimize", "discount"):
        if getattr(settings, name) is not None:
            raise CpomdpError(f"the property states the whole objective; remove {name} (--{name})")
    if settings.full_horizon is not None and not checks.flag("full_horizon", settings.full_horizon):
        raise CpomdpError("under a property a plan never stops; remove full_horizon (--may-stop)")
    model = _changed_model(model, settings)
    horizon = read_property(model, text)[1]
    if settings.horizon not in (None, horizon):
        raise CpomdpError(
            f"the property's step bound is the horizon, so that is {horizon}, and not "
            f"{settings.horizon}; leave the horizon out, and write any bound as in F<=20"
        )
    return from_property(model, text, constraints_for(model, horizon))


def _changed_model(model: POMDP, settings: ProblemSettings) -> POMDP:
    if model.scenarios:
        return model.replace(scenarios=[_changed_model(own, settings) for own in model.scenarios])
    if isinstance(model, SteppedPOMDP) and settings.unavailable:  # Each step has its own.
        changed = cache(lambda own: _changed_model(own, settings))
        return model.replace(steps=map(changed, model.steps))
    changes = _objective(model, settings)
    if settings.discount is not None:
        changes["discount"] = settings.discount
    if settings.terminal is not None:
        changes["terminal"] = settings.terminal
        if coverage_of(model).is_enumerated:  # Nothing is known of what follows its own ones.
            chosen = mask_of(model, settings.terminal, "terminal")
            changes["terminal"] = chosen | tables_of(model).terminal
    for name, states in settings.unavailable.items():
        action = tables_of(model).actions.index(name)
        joint = [own for own, parts in coverage_of(model).parts.items() if action in parts]
        cells = np.flatnonzero(mask_of(model, states, "unavailable"))[:, None], [action, *joint]
        changes.setdefault("available", model.available)[cells] = False
    return model.replace(**changes) if changes else model


def _objective(model: POMDP, settings: ProblemSettings) -> dict[str, Any]:
    """The arguments of `replace` that make a reward structure the objective, if one is named."""
    maximize, minimize = settings.maximize, settings.minimize
    if sum(own is not None for own in (maximize, minimize, settings.reach)) > 1:
        raise CpomdpError("there is one objective; give only one of maximize, minimize and reach")
    if (name := minimize if maximize is None else maximize) is None:
        return {}
    if not model.penalties:
        raise CpomdpError(f"the model has no reward structures, so none {name!r}")
    if not isinstance(name, str) or name not in model.penalties:
        raise CpomdpError(unknown("reward structure", name, model.penalties))
    return {"reward": model.penalties[name], "minimize": maximize is None}

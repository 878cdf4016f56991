"""Reach-avoid problems: maximise the probability of reaching a goal before a risky state."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from cpomdp_ilp._util import checks
from cpomdp_ilp.errors import CpomdpError
from cpomdp_ilp.model.constraints.base import Constraint
from cpomdp_ilp.model.constraints.chance import risks_among
from cpomdp_ilp.model.pomdp import POMDP
from cpomdp_ilp.model.problem import Problem, checked_horizon, listed


def reach_avoid(
    model: POMDP,
    horizon: int | float,
    goal: Any,
    constraints: Iterable[Constraint] | Constraint | None = (),
) -> Problem:
    """The problem of reaching `goal` within the horizon as surely as possible.

    Its value is that probability. A run ends at the goal, and at any risky state of `constraints`.
    The model's rewards and discount play no part, and the plan acts to the end.

    Args:
        model: The model.
        horizon: The number of actions, or `math.inf` for no horizon.
        goal: States, in any form that `ChanceConstraint` takes.
        constraints: Any constraints that the plan must also satisfy.

    Returns:
        A problem that earns 1 if the run ends at the goal.

    Raises:
        CpomdpError: If the goal holds no state, or the model came from `reach_avoid` itself.
    """
    checks.instance("model", model, POMDP)
    if model._coverage.before_reaching:
        raise CpomdpError("reach_avoid made this model, whose runs end early; give the first one")
    if count := len(model.scenarios):
        asked = listed(constraints)
        each = (
            reach_avoid(own, horizon, goal, [c._in_scenario(m, count) for c in asked]).model
            for m, own in enumerate(model.scenarios)
        )
        whole = model.replace(scenarios=each)
        whole._coverage = replace(whole._coverage, before_reaching=(model._as_it_is(), goal))
        return Problem(whole, horizon, asked, full_horizon=True)
    horizon = checked_horizon(horizon, model)
    given = [own._tabulated(model, horizon) for own in listed(constraints)]
    reached = model._select(goal, "goal")
    if not reached.any():
        raise CpomdpError("the goal holds no state, so every plan would earn 0; check its spelling")
    risky = [risk.risky for risk in risks_among(own._monitor(model, horizon) for own in given)]
    ended = model.replace(
        terminal=np.any([model._terminal, reached, *risky], axis=0),
        reward=np.zeros((model.num_states, model.num_actions)),
        terminal_reward=1.0 * reached,
        discount=1.0,
        minimize=False,
    )
    ended._coverage = replace(ended._coverage, before_reaching=(model._as_it_is(), reached))
    return Problem(ended, horizon, given, full_horizon=True)

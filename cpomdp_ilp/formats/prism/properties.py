"""The problem that a PRISM property asks, on any model."""

import math
import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from cpomdp_ilp._util import checks
from cpomdp_ilp._util.arrays import Bools, owners
from cpomdp_ilp._util.text import prefixed
from cpomdp_ilp.errors import CpomdpError, CpomdpWarning, unknown
from cpomdp_ilp.formats.prism.property_syntax import Property, parse_property
from cpomdp_ilp.inputs.expressions.states import Scope, StateNames
from cpomdp_ilp.inputs.matrices import per_action
from cpomdp_ilp.inputs.reachability import fewest_steps
from cpomdp_ilp.model.constraints.base import Constraint
from cpomdp_ilp.model.constraints.chance import RiskMonitor
from cpomdp_ilp.model.constraints.penalty import PenaltyMonitor
from cpomdp_ilp.model.internals import (
    coverage_of,
    mask_of,
    monitors_of,
    step_models,
    tables_of,
    with_coverage,
)
from cpomdp_ilp.model.pomdp import POMDP
from cpomdp_ilp.model.problem import Problem


def from_property(
    model: POMDP, text: str, constraints: Iterable[Constraint] | Constraint | None = ()
) -> Problem:
    """The problem that a PRISM property asks. Its value is the property's.

    The step bound is the horizon, and without one there is no horizon. The model's own rewards and
    discount play no part. A run ends once its path formula is decided, and the constraints count
    until then. Unlike in `reach_avoid`, a risky state does not end a run.

    Args:
        model: The model. Its `penalties` are the reward structures.
        text: `Pmax=?` or `Pmin=?` over `F` or `U`, or `R{"name"}min=?` or `max=?` over `F` or `C`.
        constraints: Any constraints that the plan must also satisfy.

    Returns:
        The problem, with a full horizon.

    Raises:
        CpomdpError: If the property is not valid, or cannot be given PRISM's meaning.

    Example:
        >>> model = ci.read_model("examples/bridge.prism", constants={"hearing": 0.8})
        >>> ci.from_property(model, 'Pmax=? [ !"bad" U<=6 "goal" ]').horizon
        6
    """
    checks.instance("model", model, POMDP)
    if coverage_of(model).before_reaching or coverage_of(model).before_property:
        raise CpomdpError(
            "this model was made for another goal, where its runs end; give the first model"
        )
    asked, horizon = read_property(model, text)
    if model.scenarios and horizon == math.inf and (asked.minimize or asked.is_reward):
        raise CpomdpError("the property: this one needs a step bound where there are scenarios")
    with prefixed("the property"):
        goal = _states(model, asked.goal) if asked.goal else _nowhere(model)
        if asked.goal and not goal.any():
            warnings.warn("the property's goal holds in no state", CpomdpWarning, stacklevel=2)
        unsafe = ~_states(model, asked.safe) if asked.safe else _nowhere(model)
        nothing = np.zeros((model.num_states, model.num_actions))
        reward = _structure(model, asked.structure) if asked.is_reward else nothing
    ended = model.replace(
        terminal=tables_of(model).terminal | goal | unsafe,
        reward=reward,
        terminal_reward=None if asked.is_reward else 1.0 * goal,
        discount=1.0,
        minimize=asked.minimize,
    )
    ended = with_coverage(ended, replace(coverage_of(ended), before_property=(model, text)))
    if horizon == math.inf and asked.is_reward and asked.goal and not asked.minimize:
        _check_is_sure(ended, goal)
    if horizon == math.inf and asked.minimize:
        ended, constraints = _least(ended, asked, goal, constraints)
    return Problem(ended, horizon, constraints, full_horizon=True)


def read_property(model: POMDP, text: str) -> tuple[Property, int]:
    """Its parts, and its horizon."""
    checks.instance("the property", text, str)
    states = model.original_states
    with prefixed("the property"):
        asked = parse_property(text, Scope(states, model.variables, tables_of(model).labels).names)
        constants = states.vocabulary.constants if isinstance(states, StateNames) else {}
        return asked, asked.horizon(constants)


def _nowhere(model: POMDP) -> Bools:
    return np.zeros(model.num_states, bool)


def _states(model: POMDP, formula: str) -> Bools:
    """Where states are valuations, x*y=4 is never a pattern. Elsewhere a name may be in quotes."""
    tables, states = tables_of(model), model.original_states
    if isinstance(states, StateNames) or isinstance(states[0], frozenset):
        return mask_of(model, f"({formula})", "the property")
    name = formula.removeprefix('"').removesuffix('"')
    is_state = name not in tables.labels and tables.states.find(name) is not None
    return mask_of(model, name if is_state else formula, "the property")


def _structure(model: POMDP, name: str | None) -> Any:
    names = list(model.penalties)
    if not names:
        raise CpomdpError("R needs a reward structure (model.penalties), and the model has none")
    if name is None and len(names) > 1:
        raise CpomdpError(f'the model has several reward structures; name one: R{{"{names[0]}"}}')
    if name is not None and name not in names:
        raise CpomdpError(unknown("reward structure", name, names))
    return model.penalties[names[0] if name is None else name]


def _least(model: POMDP, asked: Property, goal: Bools, constraints: Any) -> tuple[POMDP, Any]:
    """With no horizon, a policy that minimises must reach a terminal state, or a risky dead end.

    PRISM asks that only of R over F, and only the goal will do. So other terminal states go on.
    """
    tables, starts = tables_of(model), model.initial_belief > 0
    terminal = goal if asked.is_reward else _nowhere(model)
    is_kept = asked.is_reward and (terminal == tables.terminal).all()
    if goal[starts].all() or (is_kept and len(step_models(model)) > 1):
        return model, constraints
    _check_is_plain(model)
    reward = model.reward.copy()
    if not asked.is_reward:
        if goal[starts].any():
            raise CpomdpError(
                "the property: its goal may hold at the start; give Pmin a step bound, or start "
                "outside the goal"
            )
        reward = (tables.transition @ (1.0 * goal)).reshape(-1, len(goal)).T
        reward[tables.terminal] = 0.0
    elif asked.goal:  # A dead end costs inf in any case. One that is not free ends no run.
        _, sources, targets = _edges(model)
        reward[~np.isin(np.arange(len(goal)), sources[sources != targets]) & ~goal] = 1.0
    if is_kept:
        return model.replace(reward=reward), constraints
    return _with_terminal(model, constraints, terminal, reward)


def _check_is_plain(model: POMDP) -> None:
    if len(step_models(model)) > 1:
        raise CpomdpError("the property: this one needs a step bound where tables change by step")


def _with_terminal(model: POMDP, given: Any, terminal: Bools, reward: Any) -> tuple[POMDP, Any]:
    """The states that are no longer terminal still absorb, and no constraint counts in them."""
    tables = tables_of(model)
    if model.num_states > len(model.original_states):
        raise CpomdpError(
            "the property: this one needs a step bound where observations depend on the previous "
            "state"
        )
    # This only lays out the constraints. With a discount, no total is refused.
    problem = Problem(model.replace(discount=0.5, terminal_reward=None), math.inf, given)
    constraints: list[Any] = list(problem.constraints)
    for k, monitor in enumerate(monitors_of(problem)):
        if isinstance(monitor, PenaltyMonitor):
            constraints[k] = replace(constraints[k], penalty=monitor.table[0])
        elif isinstance(monitor, RiskMonitor) and constraints[k].hazard is not None:
            matrix = tables.transition
            chances = 0 * matrix.data if monitor.hazard is None else monitor.hazard
            hazard = sparse.csr_array((chances, matrix.indices, matrix.indptr), matrix.shape)
            constraints[k] = replace(constraints[k], hazard=per_action(hazard, model.num_states))
    going_on = model.replace(
        terminal=terminal,
        reward=reward,
        terminal_reward=None,
        transition=model.transition,
        observation=model.observation,
        available=tables.available,
        hazard=None,
        penalties={k: own * ~tables.terminal[:, None] for k, own in model.penalties.items()},
    )
    return going_on, constraints


def _check_is_sure(model: POMDP, goal: Bools) -> None:
    """PRISM's Rmax is infinite if any policy may miss the goal."""
    _check_is_plain(model)
    rows, sources, targets = _edges(model)
    avoids = np.isfinite(fewest_steps(model.initial_belief > 0, sources, targets)) & ~goal
    stays = tables_of(model).available.T.flatten()
    while avoids.any():
        stays[rows[~avoids[targets]]] = False
        before, avoids = avoids, avoids & stays.reshape(-1, len(goal)).any(axis=0)
        if (avoids == before).all():
            raise CpomdpError(
                "the property: Rmax over F is infinite if a policy may miss the goal, and from the "
                f"state {model.states[int(avoids.argmax())]!r} some actions never reach it; give a "
                "step bound, or make the goal terminal and use C"
            )


def _edges(model: POMDP) -> tuple[Any, Any, Any]:
    """The row, the source and the target of each transition that can occur."""
    tables = tables_of(model)
    rows = owners(tables.transition.indptr)
    used = tables.available.T.ravel()[rows] & (tables.transition.data > 0)
    return rows[used], rows[used] % model.num_states, tables.transition.indices[used]

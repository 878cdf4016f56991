"""What a problem with no horizon means, and which ones have no meaning."""

import math
from collections.abc import Sequence

import numpy as np

from cpomdp_ilp._util.arrays import Bools, owners
from cpomdp_ilp.errors import CpomdpError
from cpomdp_ilp.inputs.tables import Table
from cpomdp_ilp.markov.end_components import Graph
from cpomdp_ilp.model.constraints.chance import risks_among
from cpomdp_ilp.model.constraints.monitor import Monitor
from cpomdp_ilp.model.pomdp import POMDP

_CURE = "give a horizon, or a discount below 1"


def must_end(model: POMDP, full_horizon: bool) -> bool:
    """Whether a policy costs infinitely much unless its runs end with probability 1."""
    return bool(model.minimize and model.discount == 1 and full_horizon and model._terminal.any())


def ended_states(model: POMDP, monitors: Sequence[Monitor], full_horizon: bool) -> Bools:
    """The terminal states. Where runs must end, a crash also ends one.

    That is a risky state that a run never leaves, and in which nothing more is spent or risked.
    """
    risks = risks_among(monitors)
    if not (risks and must_end(model, full_horizon)):
        return model._terminal
    S, rows = model.num_states, owners(model._transitions.indptr)
    moves = np.bincount(rows, rows % S != model._transitions.indices, model._transitions.shape[0])
    matters = (moves.reshape(-1, S).T > 0) | (model.reward != 0)
    for monitor in monitors:
        matters = matters | (monitor.action_table[0] != 0)
    is_risky = np.any([risk.risky for risk in risks], axis=0)
    return model._terminal | (is_risky & ~(matters & model._available).any(axis=1))


def check_infinite(
    model: POMDP, monitors: Sequence[Monitor], full_horizon: bool, final: Table | None
) -> None:
    """Refuse what needs a last step, and a total that may be infinite or undefined."""
    if any(monitor.every_history for monitor in monitors):
        raise CpomdpError("scope='every_history' needs a finite horizon; give one")
    if any(risk.steps < math.inf for risk in risks_among(monitors)):
        raise CpomdpError("a chance constraint with steps= needs a finite horizon; give one")
    final = np.zeros(model.num_states) if final is None else final
    if final.any() and (model.discount < 1 or final[~model._terminal].any()):
        raise CpomdpError(
            "with no horizon there is no last step, so a terminal reward is paid only on arrival "
            "in a terminal state, and needs a discount of 1; give a horizon, or add it to the "
            "rewards"
        )
    if model.discount == 1:
        _check_total(model, final, ended_states(model, monitors, full_horizon), full_horizon)


def check_weighted(model: POMDP, full_horizon: bool) -> None:
    """Refuse scenarios whose weighted mean is not defined where a run never ends."""
    ends = {must_end(own, full_horizon) for own in model.scenarios}
    if len(ends) > 1 or (True in ends and 0 in model.weights):
        raise CpomdpError(
            "with no horizon and no discount, a run that never ends costs infinitely much, so "
            f"every scenario needs terminal states and a weight above 0; {_CURE}"
        )


def _check_total(model: POMDP, final: Table, ended: Bools, full_horizon: bool) -> None:
    S, word = model.num_states, "cost" if model.minimize else "reward"
    graph = Graph(np.tile(np.arange(S), model.num_actions), model._transitions)
    start = model.initial_belief > 0
    reached = graph.forward(model._available.T.ravel(), start)
    choices, reward = model._available.T.ravel() & reached[graph.owner], model.reward.T.ravel()

    def where(choice: int) -> str:
        action, state = model.actions[choice // S], model.states[choice % S]
        return f"{action!r} has the {word} {reward[choice]:g} in the state {state!r}"

    negative = [where(choice) for choice in np.flatnonzero(choices & (reward < 0))[:1]]
    negative += [f"a terminal {word} is {own:g}" for own in final[reached & (final < 0)][:1]]
    if negative:
        is_costs = not (model.minimize or (reward[choices] > 0).any())
        cure = f"{_CURE}, or state the rewards as costs with minimize=True" if is_costs else _CURE
        raise CpomdpError(
            f"with no horizon and no discount, no {word} may be negative, but {negative[0]}; {cure}"
        )
    if not model.minimize:
        looping = graph.end_components(choices)[0] if (reward > 0).any() else choices
        for choice in np.flatnonzero(looping & (reward > 0))[:1]:
            raise CpomdpError(
                "with no horizon and no discount the total reward may be unbounded: "
                f"{where(choice)}, and a run can come back to that for ever; {_CURE}, or make the "
                "goal terminal"
            )
    elif full_horizon:
        is_bound = must_end(model, full_horizon)
        good = ended[graph.owner] if is_bound else graph.end_components(choices & (reward == 0))[0]
        for state in np.flatnonzero(start & ~graph.states_of(graph.almost_sure(choices, good)))[:1]:
            aim = "a terminal state" if is_bound else "states where it can stay at no cost"
            raise CpomdpError(
                "with no horizon and no discount the expected cost is unbounded: from the state "
                f"{model.states[state]!r}, no policy reaches {aim} with probability 1; {_CURE}, or "
                "make the dead ends terminal"
            )

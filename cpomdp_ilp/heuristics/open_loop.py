"""A plan that ignores what it observes, for when nothing better is at hand.

It works on the model itself, with no layers and next to no memory. Each step takes the action that
leaves the fullest budget least full, and of those the one that earns most.
"""

from typing import Any

import numpy as np

from cpomdp_ilp._util.arrays import Floats, Ints, distinct, gather, offsets, owners
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp.core.incumbent import Incumbent
from cpomdp_ilp.model.hazards import weighted
from cpomdp_ilp.model.internals import (
    monitors_of,
    rewards_of,
    tables_of,
)
from cpomdp_ilp.model.problem import Problem, at_step
from cpomdp_ilp.model.resolved import Penalty, Risk
from cpomdp_ilp.policy.graph import START, UNSEEN, PolicyGraph
from cpomdp_ilp.relaxation.lagrangian import units_of

_MOST_ENTRIES = 5_000_000  # of its table of chances, or of its edges


def offer_open_loop(
    problem: Problem, capacity: Floats, incumbent: Incumbent[PolicyGraph], limits: Limits
) -> None:
    """Offer that plan, if it fits. It keeps no totals, so it is of no use under a run budget."""
    model, sign = problem.model, -1.0 if problem.model.minimize else 1.0
    S, A = model.num_states, model.num_actions
    risks = {k: r for k, r in enumerate(monitors_of(problem)) if isinstance(r, Risk)}
    penalties = {k: p.table for k, p in enumerate(monitors_of(problem)) if isinstance(p, Penalty)}
    if len(risks) * S * A > _MOST_ENTRIES or len(risks) + len(penalties) < len(capacity):
        return
    tables = tables_of(model)
    hazards = {k: _failing(tables.transition, risk).reshape(A, S) for k, risk in risks.items()}
    states = np.flatnonzero(model.initial_belief)
    # All of the mass, and then for each chance constraint the mass that is still safe.
    shares = np.array([np.ones(len(states)), *(1 - r.failed[states] for r in risks.values())])
    mass = model.initial_belief[states] * shares
    used, value = np.zeros(len(capacity)), 0.0
    used[list(risks)] = [model.initial_belief @ risk.failed for risk in risks.values()]
    sight = tables.initial_observation
    actions, seen = [START], [np.array([UNSEEN]) if sight is None else distinct(sight[states])]
    for step in range(problem.horizon):
        limits.check_time()
        weights, after = model.discount**step * mass[0], np.tile(used, (A, 1))
        for k, table in penalties.items():
            after[:, k] += weights @ at_step(table, step)[states]
        for safe, k in zip(mass[1:], risks, strict=True):
            after[:, k] += hazards[k][:, states] @ safe * (step < risks[k].steps)
        gains = sign * (weights @ at_step(rewards_of(problem), step)[states])
        fitting = np.flatnonzero(
            tables.available[states].all(axis=0) & (after <= capacity).all(axis=1)
        )
        if len(fitting) == 0 or len(seen[-1]) * step > _MOST_ENTRIES:
            return
        shares = after[fitting] / units_of(capacity)
        keys = -gains[fitting], shares.sum(axis=1), shares.max(axis=1, initial=0)
        action = int(fitting[np.lexsort(keys)[0]])
        actions.append(action)
        used, value = after[action], value + gains[action]
        transitions = tables.transition[action * S + states]
        entry = gather(tables.transition.indptr, action * S + states)[1]
        before, mass = mass, mass @ transitions
        for row, risk in enumerate(risks.values(), start=1):
            if risk.hazard is not None:
                mass[row] = before[row] @ weighted(transitions, 1 - risk.hazard[entry])
        states = np.flatnonzero(np.bincount(transitions.indices, minlength=S))
        mass = mass[:, states]
        for safe, risk in zip(mass[1:], risks.values(), strict=True):
            safe[risk.risky[states]] = 0.0
        _, entry = gather(tables.observation.indptr, action * S + states)
        seen.append(np.flatnonzero(np.bincount(tables.observation.indices[entry])))
    if problem.terminal_reward is not None:
        final = mass[0] @ problem.terminal_reward[states]
        value += sign * model.discount**problem.horizon * final
    graph = _chain(np.array(actions), seen[:-1], model.num_observations)
    incumbent.offer(float(value), lambda: graph, "open loop")


def _failing(transitions: Any, risk: Risk) -> Floats:
    if risk.hazard is None:
        return transitions @ risk.risky.astype(float)
    return weighted(transitions, risk.on_landing(transitions)).sum(axis=1)


def _chain(actions: Ints, seen: list[Ints], width: int) -> PolicyGraph:
    source = owners(offsets(np.array([*map(len, seen)])))
    return PolicyGraph.of(actions, source, np.concatenate(seen), source + 1, width)

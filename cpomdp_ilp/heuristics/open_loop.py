"""A plan that ignores what it observes, for when nothing better is at hand.

It works on the model itself, with no layers and next to no memory. Each step takes the action that
keeps the largest share of any budget lowest, and of those the one that earns most.
"""

import numpy as np

from cpomdp_ilp._util.arrays import Ints, distinct, gather, offsets, owners
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp.compile.instance import Instance
from cpomdp_ilp.core.context import Context
from cpomdp_ilp.core.method import Method
from cpomdp_ilp.core.solution import Solution
from cpomdp_ilp.model.constraints.monitor import FAILED, at_step
from cpomdp_ilp.model.hazards import weighted
from cpomdp_ilp.model.internals import (
    reward_at,
    table_at,
    tables_of,
)
from cpomdp_ilp.policy.graph import START, UNSEEN, PolicyGraph
from cpomdp_ilp.relaxation.lagrangian import units_of

_MOST_ENTRIES = 5_000_000  # of its table of chances, or of its edges


class OpenLoop(Method):
    """It offers that policy if it fits, in one turn. The instance need not be compiled."""

    stage = "open loop"

    def __init__(self, instance: Instance, context: Context) -> None:
        self._instance, self._context = instance, context

    @classmethod
    def refusal(cls, instance: Instance, context: Context) -> str:
        monitors, size = instance.monitors, reward_at(instance.problem, 0).size
        if instance.objective is not None or context.settings.needs_whole_tree:
            return "an open-loop policy is not what was asked for"
        if instance.is_endless or (context.settings.max_nodes or np.inf) < instance.problem.horizon:
            return "an open-loop policy has a node for each step"
        if instance.per_history.any():
            return "an open-loop policy does not follow histories"
        is_large = sum(own.fails_on_transitions for own in monitors) * size > _MOST_ENTRIES
        return "the tables of the risks are too large" * is_large

    @classmethod
    def start(cls, instance: Instance, context: Context) -> "OpenLoop":
        return cls(instance, context)

    def advance(self, work: float) -> None:
        self.is_exhausted = True
        if found := _open_loop(self._instance, self._context.limits):
            self._context.incumbent.offer(found[0], lambda: Solution.of(found[1]), self.stage)


def _open_loop(instance: Instance, limits: Limits) -> tuple[float, PolicyGraph] | None:
    problem, capacity, monitors = instance.problem, instance.capacity, instance.monitors
    model, tables = problem.model, tables_of(problem.model)
    S, A = model.num_states, model.num_actions
    risks = {k: own for k, own in enumerate(monitors) if own.fails_on_transitions}
    charged = {k: own.action_table for k, own in enumerate(monitors) if not own.is_probability}
    states = np.flatnonzero(model.initial_belief)
    # All of the mass, and then for each chance constraint the mass that is still safe.
    shares = np.array([np.ones(len(states)), *(1 - r.start(states) for r in risks.values())])
    mass = model.initial_belief[states] * shares
    used, value = np.array([mass[0] @ own.start(states) for own in monitors]), 0.0
    first = tables.initial_observation
    actions, seen = [START], [np.array([UNSEEN]) if first is None else distinct(first[states])]
    # Each memory that a run may have, in any of its states. None may fail.
    memories = {own: np.zeros(1, np.int64) for own in monitors if own.has_memory}
    table = -1
    for step in range(problem.horizon):
        limits.check_time()
        if table != (table := table_at(model, step)):
            tables, risks = tables_of(model, step), {k: monitors[k].for_table(table) for k in risks}
            rates = {k: risk.failure_rates() for k, risk in risks.items()}
        weights, after = model.discount**step * mass[0], np.tile(used, (A, 1))
        for k, costs in charged.items():
            after[:, k] += weights @ at_step(costs, step)[states]
        for safe, k in zip(mass[1:], risks, strict=True):
            after[:, k] += safe @ rates[k][states] * (step < risks[k].steps)
        gains = instance.sign * (weights @ reward_at(problem, step)[states])
        is_available = tables.available[states].all(axis=0)
        if sum(map(len, memories.values())) * len(states) * A > _MOST_ENTRIES:
            return None
        later = {
            own: own.step(step, memory[:, None, None], states[:, None], np.arange(A)).reshape(-1, A)
            for own, memory in memories.items()
        }
        highest = np.max([np.zeros(A, np.int64), *(own.max(axis=0) for own in later.values())], 0)
        fitting = np.flatnonzero(
            is_available & (after <= capacity).all(axis=1) & (highest < FAILED)
        )
        if len(fitting) == 0 or len(seen[-1]) * step > _MOST_ENTRIES:
            return None
        shares = after[fitting] / units_of(capacity)
        keys = -gains[fitting], highest[fitting], shares.sum(axis=1), shares.max(axis=1, initial=0)
        action = int(fitting[np.lexsort(keys)[0]])
        actions.append(action)
        memories = {own: distinct(memory[:, action]) for own, memory in later.items()}
        used, value = after[action], value + gains[action]
        transitions = tables.transition[action * S + states]
        entry = gather(tables.transition.indptr, action * S + states)[1]
        surviving = (weighted(transitions, 1 - r.failure(step, entry)) for r in risks.values())
        mass = np.array([m @ t for m, t in zip(mass, (transitions, *surviving), strict=True)])
        states = np.flatnonzero(np.bincount(transitions.indices, minlength=S))
        mass = mass[:, states]
        _, entry = gather(tables.observation.indptr, action * S + states)
        seen.append(np.flatnonzero(np.bincount(tables.observation.indices[entry])))
    if problem.terminal_reward is not None:
        final = mass[0] @ problem.terminal_reward[states]
        value += instance.sign * model.discount**problem.horizon * final
    return float(value), _chain(np.array(actions), seen[:-1], model.num_observations)


def _chain(actions: Ints, seen: list[Ints], width: int) -> PolicyGraph:
    source = owners(offsets(np.array([*map(len, seen)])))
    return PolicyGraph.of(actions, source, np.concatenate(seen), source + 1, width)

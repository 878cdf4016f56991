"""A plan's exact value and expected usages, from the model alone.

Every result is checked here, so this shares no arithmetic with the builder. It pushes the
joint distribution of plan node and state forward, and counts failure as it lands.
"""

from collections.abc import Callable, Hashable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cpomdp_ilp._util.arrays import Ints, gather, offsets, owners
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp.inputs.tables import Table
from cpomdp_ilp.model.constraints.chance import RiskMonitor
from cpomdp_ilp.model.constraints.monitor import FAILED, Monitor, at_step
from cpomdp_ilp.model.constraints.penalty import PenaltyMonitor
from cpomdp_ilp.model.constraints.run_budget import BudgetMonitor, check_totals
from cpomdp_ilp.model.hazards import weighted
from cpomdp_ilp.model.pomdp import POMDP
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.policy.graph import STOP, UNSEEN, PolicyGraph
from cpomdp_ilp.policy.reachable import check_available
from cpomdp_ilp.policy.total_payoff import total_payoff

_FEW_PAIRS, _TOO_FEW_FOR_SCIPY = 30_000, 3000
_POOLING_GAIN = 6  # An entry of a sparse product takes this many times less than a listed pair.
_ALL = -1
_KEPT_TABLES = 64
_CHECKED = (RiskMonitor, PenaltyMonitor, BudgetMonitor)


class Expectation(NamedTuple):
    value: float
    usage: Table
    early_stop: tuple[int, Hashable] | None  # a step and a state at which it stops, and must not
    size: float  # the value that the rewards' sizes would give, which says how much may cancel


class Moment(NamedTuple):
    """After the action of a step."""

    step: int
    actions: Table  # the probability of each
    totals: Table  # the value and the usages so far
    node: Ints  # with `state` and `mass`: the runs that took the action, as they were before it
    state: Ints
    mass: Table


class _Layers:
    """Layer 0 is all of the mass. Each other is the mass that has not failed one constraint.

    A run budget has one for each total that runs have spent.
    """

    def __init__(self, problem: Problem) -> None:
        monitors = problem._monitors
        failing = [
            k for k, monitor in enumerate(monitors) if not isinstance(monitor, PenaltyMonitor)
        ]
        self.owner, self.total = np.array([_ALL, *failing]), np.zeros(1 + len(failing), np.int64)

    def with_totals(self, layer: Ints, k: int, totals: Ints) -> Ints:
        """Each entry's new layer, once those of constraint `k` have spent `totals`."""
        kinds, kind = np.unique(totals, return_inverse=True)
        check_totals(len(kinds))
        others = self.owner != k
        moved = (np.cumsum(others) - 1)[layer]
        moved[~others[layer]] = np.count_nonzero(others) + kind
        self.owner = np.append(self.owner[others], np.full(len(kinds), k))
        self.total = np.append(self.total[others], kinds)
        return moved


class _Transitions:
    """How the layers move under one of the model's tables."""

    def __init__(self, problem: Problem, table: int) -> None:
        monitors = [monitor.for_table(table) for monitor in problem._monitors]
        transitions = problem.model._models[table]._transitions
        hazards = {
            k: monitor.hazard
            for k, monitor in enumerate(monitors)
            if isinstance(monitor, RiskMonitor) and monitor.hazard is not None
        }
        #: For each constraint with a hazard, its chance in each row of the transition matrix.
        self.hazards = {
            k: weighted(transitions, chance).sum(axis=1) for k, chance in hazards.items()
        }
        # The mass that escapes a hazard moves by a matrix of its own, below the model's.
        escaping = [weighted(transitions, 1 - chance) for chance in hazards.values()]
        self.matrix = (
            sparse.vstack([transitions, *escaping], format="csr") if hazards else transitions
        )
        self.first_row = np.zeros(len(monitors) + 1, np.int64)
        self.first_row[list(hazards)] = transitions.shape[0] * np.arange(1, len(hazards) + 1)


def expectation(
    problem: Problem,
    graph: PolicyGraph,
    watch: Callable[[Moment], None] | None = None,
    deadline: Limits | None = None,
) -> Expectation:
    deadline = deadline or Limits()
    model, monitors, layers = problem.model, problem._monitors, _Layers(problem)
    if unknown := [own for own in monitors if not (isinstance(own, _CHECKED) or own.has_memory)]:
        raise NotImplementedError(f"the evaluator cannot check a {type(unknown[0]).__name__}")
    if not watch and (found := total_payoff(problem, graph, deadline)):
        return Expectation(*found)
    risks = {k: monitor for k, monitor in enumerate(monitors) if isinstance(monitor, RiskMonitor)}
    earned, usage = np.zeros(2), np.zeros(len(monitors))  # The value, and its magnitude.

    start = np.flatnonzero(model.initial_belief)
    shares = [
        1 - risks[k].failed[start] if k in risks else np.ones(len(start))
        for k in layers.owner.tolist()
    ]
    for k, risk in risks.items():
        usage[k] = model.initial_belief @ risk.failed
    layer = np.repeat(np.arange(len(shares)), len(start))
    state = np.tile(start, len(shares))
    mass = np.concatenate(shares) * model.initial_belief[state]
    seen = (
        np.full(len(state), UNSEEN)
        if model._initial_observation is None
        else model._initial_observation[state]
    )
    node = graph.follow(np.zeros_like(state), seen)

    early_stop, transitions_of = None, lru_cache(_KEPT_TABLES)(partial(_Transitions, problem))
    for step in range(problem.horizon):
        deadline.check_time()
        going = (node != STOP) & (mass > 0)
        if problem.full_horizon and (stopped := (node == STOP) & (mass > 0) & (layer == 0)).any():
            # A run that has ended needs no more actions, and is paid as if it had taken them.
            has_ended = stopped & model._terminal[state]
            if early_stop is None and len(others := state[stopped & ~has_ended]):
                early_stop = step, model.states[others[0]]
            earned += _final(problem, mass[has_ended], state[has_ended])
        node, layer, state, mass = node[going], layer[going], state[going], mass[going]
        if len(node) == 0:
            break
        action, last = graph.action[node], step == problem.horizon - 1
        row = action * model.num_states + state
        check_available(problem, state, action, step)
        moves = transitions_of(int(model._table_at(step)))
        acting = [part[layer == 0] for part in (action, node, state, mass)] if watch else []
        weights = model.discount**step * np.where(layer == 0, mass, 0.0)
        earned += _sums(weights * at_step(problem._rewards, step)[state, action])
        for k, monitor in enumerate(monitors):
            if isinstance(monitor, PenaltyMonitor):
                usage[k] += np.sum(weights * at_step(monitor.table, step)[state, action])
            elif not isinstance(monitor, RiskMonitor):
                own = np.flatnonzero(layers.owner[layer] == k)
                before = layers.total[layer[own]]
                totals = memory_after(monitor, step, before, state[own], action[own])
                over = totals == FAILED
                usage[k] += mass[own[over]].sum()
                mass[own[over]] = 0.0
                layer = layers.with_totals(layer, k, np.where(over | last, 0, totals))
            elif k in moves.hazards and step < monitor.steps:
                own = np.flatnonzero(layers.owner[layer] == k)
                usage[k] += mass[own] @ moves.hazards[k][row[own]]

        if moves.hazards:
            row = row + moves.first_row[layers.owner[layer]]
        # After the last action only the state matters, so all nodes can be pooled.
        node, layer, state, mass = _move(moves.matrix, 0 * node if last else node, layer, row, mass)
        owner = layers.owner[layer]
        for k, risk in risks.items():
            if step < risk.steps:
                fails = (owner == k) & risk.risky[state]
                usage[k] += mass[fails].sum()
                mass[fails] = 0.0
        if watch:
            chances = np.bincount(acting[0], acting[3], model.num_actions).astype(np.float64)
            watch(Moment(step, chances, np.append(earned[0], usage), *acting[1:]))
        if not last:
            node, layer, state, mass = _observe(model._at(step), graph, node, layer, state, mass)

    value, size = (earned + _final(problem, mass[layer == 0], state[layer == 0])).tolist()
    return Expectation(value, usage, early_stop, size)


def memory_after(monitor: Monitor, step: int, memory: Ints, state: Ints, action: Ints) -> Ints:
    """A run budget is counted here, as a check. Any other monitor with memory is trusted."""
    if not isinstance(monitor, BudgetMonitor):
        return monitor.step(step, memory, state, action)
    total = memory + at_step(monitor.cost, step)[state, action]
    return np.where(total > monitor.limit, FAILED, total)


def _final(problem: Problem, mass: Table, state: Ints) -> tuple[float, float]:
    if problem.terminal_reward is None:
        return 0.0, 0.0
    return _sums(problem.model.discount**problem.horizon * (mass * problem.terminal_reward[state]))


def _sums(terms: Table) -> tuple[float, float]:
    return float(terms.sum()), float(np.abs(terms).sum())


def _move(
    transitions: Any, node: Ints, layer: Ints, row: Ints, mass: Table
) -> tuple[Ints, Ints, Ints, Table]:
    """Apply the transition, adding up the mass that meets in one node, layer and state."""
    num_layers = int(layer.max(initial=0)) + 1
    group = node * num_layers + layer
    if len(row) * transitions.shape[1] <= _TOO_FEW_FOR_SCIPY:
        source, entry = gather(transitions.indptr, row)
        keys = group[source] * transitions.shape[1] + transitions.indices[entry]
        keys, at = np.unique(keys, return_inverse=True)
        group, state = np.divmod(keys, transitions.shape[1])
        arrived = np.bincount(at, mass[source] * transitions.data[entry], len(keys))
        return group // num_layers, group % num_layers, state, arrived.astype(np.float64)
    order = np.argsort(group * transitions.shape[0] + row, kind="stable")
    group, row = group[order], row[order]
    fresh = np.ones(len(row), bool)
    fresh[1:] = (group[1:] != group[:-1]) | (row[1:] != row[:-1])
    first = np.flatnonzero(fresh)
    groups, counts = np.unique(group[first], return_counts=True)
    index = transitions.indices.dtype
    before = sparse.csr_array(
        (
            np.add.reduceat(mass[order], first),
            row[first].astype(index),
            offsets(counts).astype(index),
        ),
        (len(groups), transitions.shape[0]),
    )
    after = before @ transitions
    node, layer = np.divmod(groups[owners(after.indptr)], num_layers)
    return node, layer, after.indices.astype(np.int64), after.data


def _observe(
    model: POMDP, graph: PolicyGraph, node: Ints, layer: Ints, state: Ints, mass: Table
) -> tuple[Ints, Ints, Ints, Table]:
    likelihoods = model._observation_probs
    row = graph.action[node] * model.num_states + state
    pairs = int(np.sum(likelihoods.indptr[row + 1] - likelihoods.indptr[row]))
    if pairs > _FEW_PAIRS and (
        pooled := _observe_pooled(model, graph, node, layer, row, mass, pairs)
    ):
        return pooled
    source, entry = gather(likelihoods.indptr, row)
    following = graph.follow(node[source], likelihoods.indices[entry])
    return following, layer[source], state[source], mass[source] * likelihoods.data[entry]


def _observe_pooled(
    model: POMDP, graph: PolicyGraph, node: Ints, layer: Ints, row: Ints, mass: Table, pairs: int
) -> tuple[Ints, Ints, Ints, Table] | None:
    """The same, without listing all `pairs` of state and observation. None if that is no quicker.

    The nodes that share an action, an observation and a next node are added up first.
    """
    num_layers = int(layer.max(initial=0)) + 1
    S, Z, likelihoods = model.num_states, model.num_observations, model._observation_probs
    first = np.flatnonzero(np.diff(node * num_layers + layer, prepend=-1))
    before = sparse.csr_array(
        (mass, row, np.append(first, len(row))), (len(first), likelihoods.shape[0])
    )
    chances = before @ likelihoods
    source, seen = owners(chances.indptr), chances.indices
    if np.diff(before.indptr)[source].sum() > _POOLING_GAIN * pairs:
        return None
    following = graph.follow(node[first][source], seen)
    group = (following + 1) * num_layers + layer[first][source]
    views = model.num_actions * Z
    kinds, kind = np.unique(
        group * views + graph.action[node[first][source]] * Z + seen, return_inverse=True
    )
    pooling = sparse.csr_array((np.ones(len(kind)), (kind, source)), (len(kinds), len(first)))
    pooled = (pooling @ before).multiply(_by_observation(likelihoods, S, kinds % views)).tocsr()
    groups, starts = np.unique(kinds // views, return_index=True)
    after = sparse.csr_array(
        (pooled.data, pooled.indices % S, pooled.indptr[np.append(starts, len(kinds))]),
        (len(groups), S),
    )
    after = after.tocsc().tocsr()  # which sorts each row, in linear time
    after.sum_duplicates()
    following, layer = np.divmod(groups[owners(after.indptr)], num_layers)
    return following - 1, layer, after.indices.astype(np.int64), after.data


def _by_observation(likelihoods: Any, num_states: int, views: Ints) -> Any:
    """For each of `views`, a × Z + o, the chance of o in the rows (a, s') of the table."""
    row = owners(likelihoods.indptr)
    view = row // num_states * likelihoods.shape[1] + likelihoods.indices
    shape = (
        likelihoods.shape[0] // num_states * likelihoods.shape[1],
        likelihoods.shape[0],
    )
    return sparse.csr_array((likelihoods.data, (view, row)), shape)[views]

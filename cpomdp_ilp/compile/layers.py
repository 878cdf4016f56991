"""The product of a model with the monitors that fail on transitions, over the reachable states.

Chance constraints become penalties on a larger state space, as in Section 3.3. Each state is
copied into *layers*. The first layers record which of the first two chance constraints a run
has failed, and together hold the belief. Each later chance constraint adds one layer, which
holds only its safe mass σ, so that the number of layers stays linear.

Then r_q = Σ σ(s) T(s, a, s') over safe s and risky s'. That equals Equation 8 and, having no
division, survives when all of the mass has failed. A hazard fails a share of a transition's mass.
"""

from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np

from cpomdp_ilp._util.arrays import (
    Floats,
    Floats2,
    Floats4,
    Ints,
    Ints2,
    distinct,
    gather,
    offsets,
)
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp.compile.dynamics import Dynamics, Rows
from cpomdp_ilp.model.internals import (
    monitors_of,
    rewards_of,
    tables_of,
)
from cpomdp_ilp.model.pomdp import POMDP
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.policy.graph import UNSEEN

_MAX_JOINT = 2
_CHUNK = 1 << 18  # entries


def layered_dynamics(problem: Problem, limits: Limits, masses: bool) -> Dynamics:
    """Restrict `problem` to what it can reach, and layer it. Monitors with memory come later."""
    model = problem.model
    A = model.num_actions
    states, reached = _reachable(model, problem.horizon, limits)
    local = np.full(model.num_states, -1)
    local[states] = np.arange(len(states))
    layers = _Layers(problem)
    L = layers.count
    rows = (states[:, None] + np.arange(A) * model.num_states).ravel()
    num_transitions, num_outcomes = (
        L * int(np.sum(table.indptr[rows + 1] - table.indptr[rows], dtype=np.int64))
        for table in (tables_of(model).transition, tables_of(model).observation)
    )
    num_transitions *= layers.most_outcomes
    stage = _stages(problem)
    # Every search needs two more numbers for each step, state and action.
    payoffs = (
        len(rows) * L * (2 * problem.horizon + (stage[-1] + 1) * (1 + len(problem.bounds)) + 6)
    )
    limits.check_memory(8.0 * payoffs, "the rewards of the reachable states")
    limits.check_memory(
        8.0 * payoffs + 16.0 * (num_transitions + num_outcomes),
        f"the reachable states, in {L} copies for the risks" if L > 1 else "the reachable states",
        "use a sparser model or fewer chance constraints",
    )

    transition, observation = tables_of(model)[:2]

    def layered(layer: Ints, entry: Ints) -> tuple[Ints2, Floats2]:
        target = transition.indices[entry]
        after, chance = layers.after(layer, entry, transition.data[entry])
        place = local[target][:, None]
        return np.where((place >= 0) & (after >= 0), place * L + after, -1), chance

    def shown(_: Ints, entry: Ints) -> tuple[Ints2, Floats2]:
        return observation.indices[entry, None], observation.data[entry, None]

    transitions = _copied(transition, rows, A, L, num_transitions, layered, limits)
    observations = _copied(observation, rows, A, L, num_outcomes, shown, limits)
    roots, root_seen, start_payoff = _start(problem, states[: reached[0]], layers)
    payoff, discount = _payoffs(problem, stage, states, layers, limits)
    if masses:
        counted = np.tile(layers.masses(), (len(states), 1))[:, None]
        more = np.broadcast_to(counted, (*payoff.shape[:3], counted.shape[-1]))
        payoff = np.concatenate([payoff, more], axis=3)
        discount = np.hstack([discount, np.ones((len(discount), counted.shape[-1]))])
        start_payoff = np.append(start_payoff, np.zeros(counted.shape[-1]))
    return Dynamics(
        transitions,
        observations,
        np.ascontiguousarray(payoff),
        stage,
        discount,
        np.repeat(tables_of(model).available[states], L, axis=0),
        np.tile(np.arange(L) < layers.in_belief, len(states)),
        reached * L,
        roots,
        root_seen,
        start_payoff,
        model.num_observations,
        int(np.diff(observations.start).reshape(-1, A).sum(axis=0).max()),
        not problem.full_horizon,
        np.repeat(states, L),
    )


def _copied(
    table: Any,
    rows: Ints,
    num_actions: int,
    num_layers: int,
    most: int,
    outcomes: Callable[[Ints, Ints], tuple[Ints2, Floats2]],
    limits: Limits,
) -> Rows:
    """The `rows` of a table, by state and action, with each state once in each layer.

    `outcomes` takes entries and their layers, and gives each one's new columns, or -1, and values.
    """
    counts = np.empty(len(rows) * num_layers, np.int64)
    column, value, end = np.empty(most, np.int64), np.empty(most), 0
    widest = int(np.max(table.indptr[rows + 1] - table.indptr[rows]))
    stride = max(1, _CHUNK // max(1, min(widest, 8 * most // len(counts))))
    for first in range(0, len(counts), stride):
        limits.check_time()
        copy, action = np.divmod(np.arange(first, min(first + stride, len(counts))), num_actions)
        state, layer = np.divmod(copy, num_layers)
        source, entry = gather(table.indptr, rows[state * num_actions + action])
        landed, chance = outcomes(layer[source], entry)
        kept = landed >= 0
        source = np.broadcast_to(source[:, None], kept.shape)[kept]
        counts[first : first + stride] = np.bincount(source, minlength=len(copy))
        start, end = end, end + int(np.count_nonzero(kept))
        column[start:end], value[start:end] = landed[kept], chance[kept]
    return Rows(offsets(counts), column[:end], value[:end])


class _Layers:
    def __init__(self, problem: Problem) -> None:
        self.risks = {k: m for k, m in enumerate(monitors_of(problem)) if m.fails_on_transitions}
        self._monitors = list(self.risks.values())
        self.num_joint = min(len(self.risks), _MAX_JOINT)
        self.in_belief = 2**self.num_joint
        self.count = self.in_belief + len(self.risks) - self.num_joint
        self.most_outcomes = 2 ** sum(risk.has_hazard for risk in self._monitors[:_MAX_JOINT])

    def after(self, layer: Ints, entry: Ints, chance: Floats) -> tuple[Ints2, Floats2]:
        """The layers that transitions from each `layer` land in, or -1, and their chances."""
        layers, chances, in_belief = layer[:, None], chance[:, None], layer < self.in_belief
        for j, risk in enumerate(self._monitors[:_MAX_JOINT]):
            fails = (risk.failure(0, entry) * in_belief)[:, None]
            if risk.has_hazard:
                fails = fails * (layers >> j & 1 == 0)
                layers = np.hstack([layers, layers | 1 << j])
                chances = np.hstack([chances * (1 - fails), chances * fails])
            else:
                layers = layers | (fails > 0).astype(np.int64) << j
        if len(others := np.flatnonzero(~in_belief)):
            chances, others = chances.copy(), others[np.argsort(layer[others], kind="stable")]
            for own in np.split(others, np.flatnonzero(np.diff(layer[others])) + 1):
                risk = self._monitors[layer[own[0]] - self.in_belief + self.num_joint]
                chances[own] *= 1 - risk.failure(0, entry[own])[:, None]
        return np.where(chances > 0, layers, -1), chances

    def safe(self, j: int) -> Ints:
        """The layers that hold the safe mass of the j-th chance constraint."""
        if j < self.num_joint:
            return np.flatnonzero(np.arange(self.in_belief) >> j & 1 == 0)
        return np.array([self.in_belief + j - self.num_joint])

    def masses(self) -> Floats2:
        """[layer, column]: whether it counts towards ρ, and then towards each σ."""
        own = [self.safe(j) for j, risk in enumerate(self.risks.values()) if risk.every_history]
        counted = [np.arange(self.in_belief), *own]
        return np.column_stack(
            [np.bincount(layers, None, self.count) for layers in counted]
        ).astype(float)

    def initial_shares(self, states: Ints) -> Floats2:
        shares = np.ones((len(states), self.count))
        for j, risk in enumerate(self.risks.values()):
            failed = risk.start(states)[:, None]
            shares[:, self.safe(j)] *= 1 - failed
            if j < self.num_joint:
                shares[:, self.safe(j) | 1 << j] *= failed
        return shares


def _reachable(model: POMDP, horizon: int, limits: Limits) -> tuple[Ints, Ints]:
    """The states in which an action may be taken, and how many of them each step can reach."""
    known, transitions = model.initial_belief > 0, tables_of(model).transition
    fronts = [np.flatnonzero(known)]
    count, action_rows = len(fronts[0]), np.arange(model.num_actions)[:, None] * model.num_states
    stride = max(1, _CHUNK * model.num_states // max(transitions.nnz, 1))
    while len(fronts) < horizon and len(fronts[-1]) and count < len(known):
        parts = []
        for first in range(0, len(fronts[-1]), stride):
            limits.check_time()
            rows = (action_rows + fronts[-1][first : first + stride]).ravel()
            found = transitions.indices[gather(transitions.indptr, rows)[1]]
            parts.append(found[~known[found]])
            known[parts[-1]] = True
        fronts.append(distinct(*parts))
        count += len(fronts[-1])
    sizes = [len(front) for front in fronts] + [0] * (horizon - len(fronts))
    return np.concatenate(fronts), np.cumsum(sizes)


def _stages(problem: Problem) -> Ints:
    """For each step, which table of payoffs it has. The terminal reward is part of the last."""
    tables = [own.action_table for own in monitors_of(problem) if not own.is_probability]
    steps = np.arange(problem.horizon)
    if any(len(table) > 1 for table in (rewards_of(problem), *tables)):
        return steps
    return 1 * (steps == max(problem.horizon - 1, 1)) * (problem.terminal_reward is not None)


def _payoffs(
    problem: Problem, stage: Ints, states: Ints, layers: _Layers, limits: Limits
) -> tuple[Floats4, Floats2]:
    """The payoffs of each stage, and the discount of each column at each step."""
    model, horizon, monitors = problem.model, problem.horizon, monitors_of(problem)
    A, sign = model.num_actions, -1.0 if model.minimize else 1.0
    payoff = np.zeros((stage[-1] + 1, len(states), layers.count, A, 1 + len(monitors)))
    belief, discount = payoff[:, :, : layers.in_belief], np.ones((horizon, 1 + len(monitors)))
    charged = {1 + k: m.action_table for k, m in enumerate(monitors) if not m.is_probability}
    discount[:, [0, *charged]] = np.array([[model.discount**step] for step in range(horizon)])
    stride = max(1, _CHUNK // payoff[0, ..., 0].size)
    spans = [slice(first, first + stride) for first in range(0, len(payoff), stride)]
    for (column, table), span in product({0: rewards_of(problem), **charged}.items(), spans):
        limits.check_time()
        rows = (table[span] if len(table) > 1 else table)[:, states, None]
        belief[span, ..., column] = rows if column else sign * rows
    if problem.terminal_reward is not None:
        final = (tables_of(model).transition @ problem.terminal_reward).reshape(A, -1).T
        belief[-1, ..., 0] *= discount[-1, 0]
        belief[-1, ..., 0] += sign * model.discount**horizon * final[states, None]
        discount[-1, 0] = 1.0
    for j, (k, risk) in enumerate(layers.risks.items()):
        limits.check_time()
        payoff[..., 1 + k][:, :, layers.safe(j)] = risk.failure_rates()[states, None]
        discount[risk.steps :, 1 + k] = 0.0
    return payoff.reshape(len(payoff), -1, A, payoff.shape[-1]), discount


def _start(problem: Problem, states: Ints, layers: _Layers) -> tuple[Rows, Ints, Floats]:
    model = problem.model
    belief = model.initial_belief[states]
    used = np.zeros(1 + len(problem.constraints))
    for k, risk in layers.risks.items():
        used[1 + k] = np.sum(belief * risk.start(states))
    mass = (belief[:, None] * layers.initial_shares(states)).ravel()
    initial = tables_of(model).initial_observation
    seen = np.repeat(
        np.full(len(states), UNSEEN) if initial is None else initial[states], layers.count
    )
    entries = np.argsort(seen, kind="stable")
    entries = entries[mass[entries] > 0]
    root_seen, counts = np.unique(seen[entries], return_counts=True)
    return Rows(offsets(counts), entries, mass[entries]), root_seen, used

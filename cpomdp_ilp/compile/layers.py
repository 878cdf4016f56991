"""A problem as one linear system over the states that its horizon can reach.

Chance constraints become penalties on a larger state space, as in Section 3.3. Each state is
copied into *layers*. The first layers record which of the first two chance constraints a run
has failed, and together hold the belief. Each later chance constraint adds one layer, which
holds only its safe mass σ, so that the number of layers stays linear.

Then r_q = Σ σ(s) T(s, a, s') over safe s and risky s'. That equals Equation 8 and, having no
division, survives when all of the mass has failed. A hazard fails a share of a transition's mass.
"""

from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from cpomdp_ilp._util.arrays import (
    Bools,
    Bools2,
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
from cpomdp_ilp.model.hazards import weighted
from cpomdp_ilp.model.internals import (
    monitors_of,
    rewards_of,
    tables_of,
)
from cpomdp_ilp.model.pomdp import POMDP
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.model.resolved import Penalty, Risk
from cpomdp_ilp.policy.graph import UNSEEN

_MAX_JOINT = 2
_CHUNK = 1 << 18  # entries


class Rows(NamedTuple):
    """Compressed sparse rows."""

    start: Ints
    column: Ints
    value: Floats

    def head(self, count: int) -> "Rows":
        end = self.start[count]
        return Rows(self.start[: count + 1], self.column[:end], self.value[:end])


class Dynamics(NamedTuple):
    """What the kernels know of a problem. States are layered, and sorted by first step reached."""

    transitions: Rows  # row s * A + a holds s'
    observation_probs: Rows  # row s' * A + a holds o
    payoff: Floats4  # [t, s, a]: the discounted reward, to be maximised, then each usage
    allowed: Bools2  # [s, a]
    in_belief: Bools  # [s]: whether its layer is part of the belief
    reached: Ints  # [t]: only the first reached[t] states can occur at step t
    roots: Rows  # the unnormalised beliefs before the first action
    root_seen: Ints  # the initial observation of each
    start_payoff: Floats  # what has been used before the first action
    num_observations: int
    max_entries: int  # the most entries in the beliefs that follow one action
    may_stop: bool
    model_state: Ints  # [s]: the state of the model that it is a copy of

    @property
    def num_bytes(self) -> int:
        return sum(
            part.nbytes
            for part in (*self.transitions, *self.observation_probs, self.payoff, self.allowed)
        )


def layered_dynamics(problem: Problem, limits: Limits, masses: bool) -> Dynamics:
    """Restrict `problem` to what it can reach, and layer it. Run budgets are left unused."""
    model = problem.model
    A = model.num_actions
    states, reached = _reachable(model, problem.horizon, limits)
    local = np.full(model.num_states, -1)
    local[states] = np.arange(len(states))
    layers = _Layers(problem)
    L = layers.count
    rows = (states[:, None] + np.arange(A) * model.num_states).ravel()
    num_moves, num_sights = (
        L * int(np.sum(table.indptr[rows + 1] - table.indptr[rows], dtype=np.int64))
        for table in (tables_of(model).transition, tables_of(model).observation)
    )
    num_moves *= layers.most_outcomes
    # Every search needs some more tables of the size of the rewards'.
    payoffs = len(rows) * L * (problem.horizon * (3 + len(problem.constraints)) + 6)
    limits.check_memory(8.0 * payoffs, "the rewards of the reachable states")
    limits.check_memory(
        8.0 * payoffs + 16.0 * (num_moves + num_sights),
        f"the reachable states, in {L} copies for the risks" if L > 1 else "the reachable states",
        "use a sparser model or fewer chance constraints",
    )

    transition, observation = tables_of(model)[:2]

    def layered(layer: Ints, entry: Ints) -> tuple[Ints2, Floats2]:
        target = transition.indices[entry]
        after, chance = layers.after(layer, entry, target, transition.data[entry])
        place = local[target][:, None]
        return np.where((place >= 0) & (after >= 0), place * L + after, -1), chance

    def shown(_: Ints, entry: Ints) -> tuple[Ints2, Floats2]:
        return observation.indices[entry, None], observation.data[entry, None]

    transitions = _copied(transition, rows, A, L, num_moves, layered, limits)
    observation_probs = _copied(observation, rows, A, L, num_sights, shown, limits)
    roots, root_seen, start_payoff = _start(problem, states[: reached[0]], layers)
    payoff = _payoffs(problem, states, layers, limits)
    if masses:
        counted = np.tile(layers.masses(), (len(states), 1))[:, None]
        more = np.broadcast_to(counted, (*payoff.shape[:3], counted.shape[-1]))
        payoff = np.concatenate([payoff, more], axis=3)
        start_payoff = np.append(start_payoff, np.zeros(counted.shape[-1]))
    return Dynamics(
        transitions,
        observation_probs,
        np.ascontiguousarray(payoff),
        np.repeat(tables_of(model).available[states], L, axis=0),
        np.tile(np.arange(L) < layers.in_belief, len(states)),
        reached * L,
        roots,
        root_seen,
        start_payoff,
        model.num_observations,
        int(np.diff(observation_probs.start).reshape(-1, A).sum(axis=0).max()),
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
        self.risks = {k: r for k, r in enumerate(monitors_of(problem)) if isinstance(r, Risk)}
        self.num_joint = min(len(self.risks), _MAX_JOINT)
        self.in_belief = 2**self.num_joint
        self.count = self.in_belief + len(self.risks) - self.num_joint
        # [j, s]: whether the state is risky, for the constraints that have layers of their own.
        self._risky = np.array([risk.risky for risk in self.risks.values()][self.num_joint :])
        self._bits = np.zeros(problem.model.num_states, np.int64)
        for j, risk in zip(range(self.num_joint), self.risks.values(), strict=False):
            self._bits |= risk.risky.astype(np.int64) << j
        hazards = enumerate(risk.hazard for risk in self.risks.values())
        self._hazards = {j: hazard for j, hazard in hazards if hazard is not None}
        self.most_outcomes = 2 ** sum(j < self.num_joint for j in self._hazards)

    def after(
        self, layer: Ints, entry: Ints, target: Ints, chance: Floats
    ) -> tuple[Ints2, Floats2]:
        """The layers that transitions from each `layer` land in, or -1, and their chances."""
        after = layer | self._bits[target]
        if len(self._risky):
            own = np.flatnonzero(layer >= self.in_belief)
            fails = self._risky[layer[own] - self.in_belief, target[own]]
            after[own] = np.where(fails, -1, layer[own])
        layers, chances = after[:, None], chance[:, None]
        for j, hazard in self._hazards.items():
            if j < self.num_joint:
                fails = hazard[entry, None] * (
                    (layer < self.in_belief)[:, None] & (layers >> j & 1 == 0)
                )
                layers = np.hstack([layers, layers | 1 << j])
                chances = np.hstack([chances * (1 - fails), chances * fails])
            else:
                chances = chances * (1 - hazard[entry] * (layer == self.safe(j)[0]))[:, None]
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
            failed = risk.failed[states, None]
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


def _payoffs(problem: Problem, states: Ints, layers: _Layers, limits: Limits) -> Floats4:
    model, horizon = problem.model, problem.horizon
    A = model.num_actions

    transitions, rows = (
        tables_of(model).transition,
        states[:, None, None] + np.arange(A) * model.num_states,
    )
    if 20 * len(states) < model.num_states:
        transitions, rows = transitions[rows.ravel()], np.arange(rows.size).reshape(rows.shape)

    def expected(of_next_state: np.ndarray) -> Floats2:
        return np.asarray(transitions @ of_next_state.astype(float))[rows]

    payoff = np.zeros((horizon, len(states), layers.count, A, 1 + len(problem.constraints)))
    belief = payoff[:, :, : layers.in_belief]
    sign = -1.0 if model.minimize else 1.0
    weights = np.array([model.discount**step for step in range(horizon)])[:, None, None, None]
    tables = [(0, sign, rewards_of(problem))]
    tables += [
        (1 + k, 1.0, p.table) for k, p in enumerate(monitors_of(problem)) if isinstance(p, Penalty)
    ]
    stride = max(1, _CHUNK // payoff[0, ..., 0].size)
    spans = [slice(step, step + stride) for step in range(0, horizon, stride)]
    for (column, factor, table), span in product(tables, spans):
        limits.check_time()
        steps = table[span] if len(table) > 1 else table
        belief[span, ..., column] = factor * weights[span] * steps[:, states, None]
    if problem.terminal_reward is not None:
        belief[-1, ..., 0] += sign * model.discount**horizon * expected(problem.terminal_reward)
    for j, (k, risk) in enumerate(layers.risks.items()):
        if risk.hazard is None:
            chance = expected(risk.risky)[:, 0]
        else:
            whole = tables_of(model).transition
            by_row = weighted(whole, risk.on_landing(whole)).sum(axis=1)
            chance = by_row.reshape(A, -1).T[states]
        for layer, span in product(layers.safe(j), spans):
            limits.check_time()
            payoff[: risk.steps][span, :, layer, :, 1 + k] = chance
    return payoff.reshape(horizon, -1, A, payoff.shape[-1])


def _start(problem: Problem, states: Ints, layers: _Layers) -> tuple[Rows, Ints, Floats]:
    model = problem.model
    belief = model.initial_belief[states]
    used = np.zeros(1 + len(problem.constraints))
    for k, risk in layers.risks.items():
        used[1 + k] = np.sum(belief * risk.failed[states])
    mass = (belief[:, None] * layers.initial_shares(states)).ravel()
    sight = tables_of(model).initial_observation
    seen = np.repeat(np.full(len(states), UNSEEN) if sight is None else sight[states], layers.count)
    entries = np.argsort(seen, kind="stable")
    entries = entries[mass[entries] > 0]
    root_seen, counts = np.unique(seen[entries], return_counts=True)
    return Rows(offsets(counts), entries, mass[entries]), root_seen, used

"""The product of a model with the monitors that fail on transitions, over the reachable states.

Chance constraints become penalties on a larger state space, as in Section 3.3. Each state is
copied into *layers*. The first layers record which of the first two chance constraints a run
has failed, and together hold the belief. Each later chance constraint adds one layer, which
holds only its safe mass σ, so that the number of layers stays linear.

Then r_q = Σ σ(s) T(s, a, s') over safe s and risky s'. That equals Equation 8 and, having no
division, survives when all of the mass has failed. A hazard fails a share of a transition's mass.
"""

import math
from collections.abc import Callable
from hashlib import sha256
from itertools import product, repeat
from typing import Any

import numpy as np

from cpomdp_ilp._util.arrays import (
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
from cpomdp_ilp.compile.dynamics import Dynamics, Rows, most_entries, runs_of
from cpomdp_ilp.model.internals import (
    Tables,
    monitors_of,
    reward_at,
    stationary,
    table_at,
    tables_of,
)
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.policy.graph import UNSEEN

_MAX_JOINT = 2
_CHUNK = 1 << 18  # entries
_FEW_ROWS = 1000  # SciPy is slow to start.


def layered_dynamics(problem: Problem, limits: Limits, masses: bool) -> Dynamics:
    """Restrict `problem` to what it can reach, and layer it. Monitors with memory come later."""
    problem = stationary(problem)
    model, A, table = problem.model, problem.model.num_actions, table_by_step(problem)
    used, firsts = (part.tolist() for part in np.unique(table, return_index=True))
    tables = {k: tables_of(model, step) for k, step in zip(used, firsts, strict=True)}
    states, reached = _reachable(problem, tables, table, limits)
    local = np.full(model.num_states, -1)
    local[states] = np.arange(len(states))
    by_table = {k: _Layers(problem, k) for k in used}
    layers = by_table[table[0]]
    L = layers.count
    rows = (states[:, None] + np.arange(A) * model.num_states).ravel()
    entries = sum(sum(by_table[k].most_entries(tables[k], rows)) for k in used)
    stage = _stages(problem, table)
    # Every search needs two more numbers for each step, state and action.
    payoffs = len(rows) * L * (2 * len(table) + (stage.max() + 1) * (1 + len(problem.bounds)) + 6)
    limits.check_memory(8.0 * payoffs, "the rewards of the reachable states")
    limits.check_memory(
        8.0 * payoffs
        + 16.0 * entries * min(len(used), 2),  # Several tables are copied as they are joined.
        f"the reachable states, in {L} copies for the risks" if L > 1 else "the reachable states",
        "use a sparser model or fewer chance constraints",
    )

    parts: dict[object, tuple[int, Rows, Rows, Bools2]] = {}
    starts = np.zeros(used[-1] + 1, np.int64)
    for k in used:  # Models that differ only in their rewards share their rows.
        allowed = np.repeat(tables[k].available[states], L, axis=0)
        made = _layered(tables[k], rows, local, by_table[k], limits)
        key = len(used) > 1 and _digest(*made[0], *made[1], allowed)
        starts[k] = parts.setdefault(key, (len(parts) * len(allowed), *made, allowed))[0]
    _, transitions, observations, available = map(list, zip(*parts.values(), strict=True))
    roots, root_seen, start_payoff = _start(problem, states[: reached[0]], layers)
    payoff, discount = _payoffs(problem, stage, states, table, by_table, limits)
    if masses:
        counted = np.tile(layers.masses(), (len(states), 1))[:, None]
        more = np.broadcast_to(counted, (*payoff.shape[:3], counted.shape[-1]))
        payoff = np.concatenate([payoff, more], axis=3)
        discount = np.hstack([discount, np.ones((len(discount), counted.shape[-1]))])
        start_payoff = np.append(start_payoff, np.zeros(counted.shape[-1]))
    return Dynamics(
        Rows.joined(transitions),
        Rows.joined(observations),
        np.ascontiguousarray(payoff),
        stage,
        discount,
        np.concatenate(available),
        np.tile(np.arange(L) < layers.in_belief, len(states)),
        reached * L,
        roots,
        root_seen,
        start_payoff,
        model.num_observations,
        most_entries(observations, A),
        not problem.full_horizon,
        np.repeat(states, L),
        starts[table],
    )


def table_by_step(problem: Problem) -> Ints:
    """The model's table at each step. With no horizon, two steps stand for all."""
    table: Ints = table_at(
        problem.model, np.arange(2 if problem.horizon == math.inf else problem.horizon)
    )
    return table


def _layered(
    tables: Tables, rows: Ints, local: Ints, layers: "_Layers", limits: Limits
) -> tuple[Rows, Rows]:
    """The transitions and the observation probabilities of one step."""
    (transition, observation), A, L = tables[:2], len(tables.actions), layers.count

    def layered(layer: Ints, entry: Ints) -> tuple[Ints2, Floats2]:
        target = transition.indices[entry]
        after, chance = layers.after(layer, entry, transition.data[entry])
        place = local[target][:, None]
        return np.where((place >= 0) & (after >= 0), place * L + after, -1), chance

    def shown(_: Ints, entry: Ints) -> tuple[Ints2, Floats2]:
        return observation.indices[entry, None], observation.data[entry, None]

    if L == 1 and len(rows) > _FEW_ROWS:
        return _taken(transition, rows, local, limits), _taken(observation, rows, None, limits)
    num_transitions, num_outcomes = layers.most_entries(tables, rows)
    return (
        _copied(transition, rows, A, L, num_transitions, layered, limits),
        _copied(observation, rows, A, L, num_outcomes, shown, limits),
    )


def _taken(table: Any, rows: Ints, local: Ints | None, limits: Limits) -> Rows:
    """`_copied` for one layer, which is far quicker. Columns get their `local` numbers, if any."""
    counts = (table.indptr[rows + 1] - table.indptr[rows]).astype(np.int64)
    column, value, end = np.empty(counts.sum(), np.int64), np.empty(counts.sum()), 0
    stride = max(1, _CHUNK * len(rows) // max(len(column), 1))
    for first in range(0, len(rows), stride):
        limits.check_time()
        part = table[rows[first : first + stride]]
        found, chance = part.indices if local is None else local.take(part.indices), part.data
        if len(found) and found.min() < 0:
            counts[first : first + stride] = np.diff(offsets(found >= 0)[part.indptr])
            found, chance = found[found >= 0], chance[found >= 0]
        start, end = end, end + len(found)
        column[start:end], value[start:end] = found, chance
    return Rows(offsets(counts), column[:end], value[:end])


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
    def __init__(self, problem: Problem, table: int) -> None:
        monitors = enumerate(monitors_of(problem))
        self.risks = {k: m.for_table(table) for k, m in monitors if m.fails_on_transitions}
        # The parts of one monitor share its layers.
        wholes = [m.part_of or m for m in monitors_of(problem) if m.fails_on_transitions]
        places = {whole: j for j, whole in enumerate(dict.fromkeys(wholes))}
        self.place = [places[whole] for whole in wholes]  # for each of `risks`
        self._monitors = [whole.for_table(table) for whole in places]
        self.num_joint = min(len(places), _MAX_JOINT)
        self.in_belief = 2**self.num_joint
        self.count = self.in_belief + len(places) - self.num_joint

    def most_entries(self, tables: Tables, rows: Ints) -> tuple[int, int]:
        """In the layers' copies of some rows of the transitions, and of the observations."""
        transitions, observations = (
            self.count * int(np.sum(own.indptr[rows + 1] - own.indptr[rows], dtype=np.int64))
            for own in tables[:2]
        )
        hazards = sum(risk.has_hazard for risk in self._monitors[:_MAX_JOINT])
        return transitions * 2**hazards, observations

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
        own = [self.safe(j) for j, risk in enumerate(self._monitors) if risk.every_history]
        counted = [np.arange(self.in_belief), *own]
        return np.column_stack(
            [np.bincount(layers, None, self.count) for layers in counted]
        ).astype(float)

    def initial_shares(self, states: Ints) -> Floats2:
        shares = np.ones((len(states), self.count))
        for j, risk in enumerate(self._monitors):
            failed = risk.start(states)[:, None]
            shares[:, self.safe(j)] *= 1 - failed
            if j < self.num_joint:
                shares[:, self.safe(j) | 1 << j] *= failed
        return shares


def _reachable(
    problem: Problem, tables: dict[int, Tables], table: Ints, limits: Limits
) -> tuple[Ints, Ints]:
    """The states in which an action may be taken, and how many of them each step can reach.

    A step counts the states of all earlier steps too, and what its own table leads to from them.
    """
    model, is_endless = problem.model, problem.horizon == math.inf
    known, S = model.initial_belief > 0, model.num_states
    states, counts = np.empty(S, np.int64), [int(np.count_nonzero(known))]
    states[: counts[0]] = np.flatnonzero(known)
    expanded, action_rows = dict.fromkeys(tables, 0), np.arange(model.num_actions)[:, None] * S
    for k in repeat(0) if is_endless else table[:-1].tolist():
        count, transitions, parts = counts[-1], tables[k].transition, [states[:0]]
        front, expanded[k] = states[expanded[k] : count], count
        if count == S or (len(front) == 0 and len(tables) == 1):
            break
        stride = max(1, _CHUNK * S // max(transitions.nnz, 1))
        for first in range(0, len(front), stride):
            limits.check_time()
            if known.all():
                break
            rows = (action_rows + front[first : first + stride]).ravel()
            found = transitions.indices[gather(transitions.indptr, rows)[1]]
            parts.append(found[~known[found]])
            known[parts[-1]] = True
        new = distinct(*parts)
        states[count : count + len(new)] = new
        counts.append(count + len(new))
    counts = counts[-1:] if is_endless else counts
    return states[: counts[-1]], np.pad(counts, (0, len(table) - len(counts)), "edge")


def _stages(problem: Problem, table: Ints) -> Ints:
    """For each step, which table of payoffs it has. The terminal reward is part of the last."""
    steps, is_stepped = np.arange(len(table)), bool((table != table[0]).any())
    is_final = (steps == max(problem.horizon - 1, 1)) * (problem.terminal_reward is not None)
    charging = (
        m for m in monitors_of(problem) if not m.is_probability or (is_stepped and m.has_memory)
    )
    given = problem.step_reward, *(monitor.action_table for monitor in charging)
    varying = [own for own in given if own is not None and len(own) > 1]
    if not is_stepped:
        return steps if varying else 1 * is_final
    stages: dict[object, int] = {}
    keys = ((table[t], is_final[t], _digest(*(own[t] for own in varying))) for t in steps)
    return np.array([stages.setdefault(key, len(stages)) for key in keys])


def _digest(*arrays: Any) -> tuple[bytes, ...]:
    return tuple(sha256(np.ascontiguousarray(own).data).digest() for own in arrays)


def _payoffs(
    problem: Problem,
    stage: Ints,
    states: Ints,
    table: Ints,
    by_table: dict[int, _Layers],
    limits: Limits,
) -> tuple[Floats4, Floats2]:
    """The payoffs of each stage, and the discount of each column at each step."""
    layers, firsts = by_table[table[0]], np.unique(stage, return_index=True)[1]
    model, horizon, monitors = problem.model, len(stage), monitors_of(problem)
    A, sign = model.num_actions, -1.0 if model.minimize else 1.0
    payoff = np.zeros((len(firsts), len(states), layers.count, A, 1 + len(monitors)))
    belief, discount = payoff[:, :, : layers.in_belief], np.ones((horizon, 1 + len(monitors)))
    charged = {1 + k: m.action_table for k, m in enumerate(monitors) if not m.is_probability}
    discount[:, [0, *charged]] = np.array([[model.discount**step] for step in range(horizon)])
    stride = max(1, _CHUNK // payoff[0, ..., 0].size)
    spans = [slice(first, first + stride) for first in range(0, len(payoff), stride)]
    for span in spans:
        limits.check_time()
        rewards = np.array([reward_at(problem, step)[states] for step in firsts[span]])
        belief[span, ..., 0] = sign * rewards[:, :, None]
    for (column, given), span in product(charged.items(), spans):
        limits.check_time()
        belief[span, ..., column] = (given[firsts[span]] if len(given) > 1 else given)[
            :, states, None
        ]
    last = tables_of(model, horizon - 1)
    if problem.terminal_reward is not None and problem.horizon == math.inf:
        final = (last.transition @ (problem.terminal_reward * last.terminal)).reshape(A, -1).T
        belief[0, ..., 0] += sign * np.where(last.terminal[:, None], 0.0, final)[states, None]
    elif problem.terminal_reward is not None:
        final = (last.transition @ problem.terminal_reward).reshape(A, -1).T
        belief[-1, ..., 0] *= discount[-1, 0]
        belief[-1, ..., 0] += sign * model.discount**horizon * final[states, None]
        discount[-1, 0] = 1.0
    for j, (k, risk) in zip(layers.place, layers.risks.items(), strict=True):
        for span in runs_of(table[firsts]):
            limits.check_time()
            rates = by_table[table[firsts[span.start]]].risks[k].failure_rates()
            payoff[span, ..., 1 + k][:, :, layers.safe(j)] = rates[states, None]
        discount[min(risk.steps, horizon) :, 1 + k] = 0.0
    return payoff.reshape(len(payoff), -1, A, payoff.shape[-1]), discount


def _start(problem: Problem, states: Ints, layers: _Layers) -> tuple[Rows, Ints, Floats]:
    model = problem.model
    belief = model.initial_belief[states]
    used = np.zeros(1 + len(problem.constraints))
    if problem.terminal_reward is not None and problem.horizon == math.inf:
        final = (problem.terminal_reward * tables_of(model).terminal)[states]
        used[0] = (-1.0 if model.minimize else 1.0) * belief @ final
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

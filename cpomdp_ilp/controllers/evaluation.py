"""The exact payoffs of controllers, and the first-order gain of each change to one.

A forward pass gives the occupancy of each node, step and state, and a backward pass the values.
The gain of a change is its advantage under those values, weighted by the present occupancy. That is
exact for a node that no run meets twice, and an estimate otherwise.
"""

from typing import NamedTuple

import numpy as np

from cpomdp_ilp._util.arrays import Floats, Floats2, Floats3, Floats4, Ints, Ints2, Ints3
from cpomdp_ilp._util.jit import helper, kernel, vectorised
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp.compile.belief_update import first_row
from cpomdp_ilp.compile.dynamics import Dynamics
from cpomdp_ilp.controllers.tables import OPEN

_WORK_PER_CALL = 20_000_000  # in about nanoseconds
_WORK_UNIT, _WORK_OF_PYTHON = 100, 1000  # so many of those make one of `Method.work`
_NEGLIGIBLE = 1e-4  # of a node's occupancy. It affects only the estimates.
_SAMPLED_STEPS = 6


class Gains(NamedTuple):
    """For each edge [n, o], and for each node and action [n, i] that was tried."""

    flow: Floats2  # the expected number of times that the edge is taken
    other: Ints2  # the best next node but the present one
    edge_gain: Floats2  # of leading there
    tried: Ints2  # the actions. The first is the node's own.
    links: Ints3  # [n, i, o]: the best next nodes after each
    node_gain: Floats2


class Space(NamedTuple):
    mass: Floats3  # [t % 2, n, s]: 0 between calls
    visits: Floats2  # [n, t]
    prior: Floats  # [s']: 0 between calls
    touched: Ints
    total: Floats  # 0 between calls
    occupancy: Floats3  # [n, t, s], if it is to be kept


class Evaluator:
    """Totals are the payoff's columns, and then how often an unavailable action is taken."""

    def __init__(self, dynamics: Dynamics, limits: Limits) -> None:
        self.dynamics, self.limits, self.work = dynamics, limits, 0.0
        self._buffers = np.zeros((2, 0))

    @property
    def bytes_per_node(self) -> float:
        dynamics = self.dynamics
        return 16.0 * (dynamics.horizon + 1) * dynamics.num_states + 800 * dynamics.num_observations

    def totals(self, tables: Ints3) -> Floats2:
        return self.with_outlook(tables, np.zeros((0, 0, 0)))[0]

    def with_outlook(self, tables: Ints3, outlook: Floats3) -> tuple[Floats2, Floats4]:
        """Also, for each open edge, the sum of `outlook[t, s]` over the runs that get there."""
        return self._forward(tables, outlook, self._space(tables.shape[1]))

    def visited(self, table: Ints2) -> np.ndarray:
        space = self._space(len(table))
        self._forward(table[None], np.zeros((0, 0, 0)), space)
        return np.append(True, space.visits[1:].any(axis=1))

    def gains(
        self, table: Ints2, weights: Floats, tried: Ints2, draw: float | None = None
    ) -> Gains:
        """With a `draw` from 0 to 1, only a sample of each node's steps is looked at."""
        dynamics, (size, width), count = self.dynamics, table[:, 1:].shape, tried.shape[1]
        space, values = self._both_passes(table, weights)
        scale = 1 + 0 * space.visits if draw is None else _sample(space.visits, dynamics, draw)
        flow, edge_gain = np.zeros((2, size, width))
        links = np.repeat(table[:, None, 1:], count, axis=1)
        found = Gains(flow, table[:, 1:].copy(), edge_gain, tried, links, np.zeros((size, count)))
        sums, node = np.zeros((width, size + 1)), 0
        while node < size:
            node = self._spent(
                *_gains(dynamics, table, weights, values, space, scale, sums, found, node)
            )
        return found

    def _both_passes(self, table: Ints2, weights: Floats) -> tuple[Space, Floats3]:
        """The occupancy, and the weighted values `[t, s, n]`."""
        shape = len(table), self.dynamics.horizon, self.dynamics.num_states
        if self._buffers.shape[1] < (entries := shape[0] * shape[1] * shape[2]):
            self._buffers = np.empty((2, entries))
        space = self._space(shape[0])._replace(occupancy=self._buffers[0, :entries].reshape(shape))
        values = self._buffers[1, :entries].reshape(*shape[1:], shape[0])
        self._forward(table[None], np.zeros((0, 0, 0)), space)
        future, step = np.empty(shape[2]), shape[1] - 1
        while step >= 0:
            step = self._spent(*_backward(self.dynamics, table, weights, values, future, step))
        return space, values

    def _forward(self, tables: Ints3, outlook: Floats3, space: Space) -> tuple[Floats2, Floats4]:
        dynamics, (count, size, width), done = self.dynamics, tables.shape, 0
        totals = np.tile(np.append(dynamics.start_payoff, 0.0), (count, 1))
        beyond = np.zeros((count, size, width - 1, outlook.shape[2]))
        while done < count:
            done = self._spent(*_forward(dynamics, tables, outlook, space, totals, beyond, done))
        return totals, beyond

    def _space(self, size: int) -> Space:
        S, horizon, none = self.dynamics.num_states, self.dynamics.horizon, np.zeros((0, 0, 0))
        mass, visits = np.zeros((2, size, S)), np.zeros((size, horizon))
        total = np.zeros(1 + len(self.dynamics.start_payoff))
        return Space(mass, visits, np.zeros(S), np.empty(S + 1, np.int64), total, none)

    def _spent(self, place: int, work: int) -> int:
        self.work += work / _WORK_UNIT + _WORK_OF_PYTHON
        self.limits.check_time()
        return place


def _sample(visits: Floats2, dynamics: Dynamics, draw: float) -> Floats2:
    """Systematic sampling of each node's steps: 1 / the probability of those drawn, else 0."""
    stakes = visits * np.maximum(dynamics.discount[:, 0], 0.05)
    shares = _SAMPLED_STEPS * stakes / np.maximum(stakes.sum(axis=1, keepdims=True), 1e-300)
    shares = np.minimum(shares, 1)
    is_drawn = np.diff(np.floor(shares.cumsum(axis=1) + draw), axis=1, prepend=0) > 0
    return is_drawn / np.maximum(shares, 1e-9)


@kernel
def _forward(
    dynamics: Dynamics,
    tables: Ints3,
    outlook: Floats3,
    space: Space,
    totals: Floats2,
    beyond: Floats4,
    first: int,
) -> tuple[int, int]:
    """Evaluate the tables from `first` on, for a while. Returns the next, and the work done."""
    roots, observations, work = dynamics.roots, dynamics.observation_probs, 0
    horizon, num_actions = len(dynamics.reached), dynamics.allowed.shape[1]
    while first < len(tables) and work < _WORK_PER_CALL:
        table, total, ahead = tables[first], totals[first], beyond[first]
        for node in range(len(table)):
            for step in range(horizon):
                space.visits[node, step] = 0.0
        for root, seen in enumerate(dynamics.root_seen):
            for entry in range(roots.start[root], roots.start[root + 1]):
                state, mass, target = roots.column[entry], roots.value[entry], table[0, 1 + seen]
                if target > 0:
                    space.mass[0, target, state] += mass
                    space.visits[target, 0] += mass
                elif target == OPEN:
                    _add(ahead[0, seen], mass, outlook[0, state])
        for step in range(horizon):
            later, work = space.mass[1 - step % 2], work + len(table)
            for node in range(1, len(table)):
                if space.visits[node, step] == 0:
                    continue
                masses, action = (
                    space.mass[step % 2, node, : dynamics.reached[step]],
                    table[node, 0],
                )
                for state in range(len(masses) if len(space.occupancy) else 0):
                    space.occupancy[node, step, state] = masses[state]
                count, done = _act(dynamics, masses, step, action, 0.0, space, total)
                for state in range(len(masses)):
                    masses[state] = 0.0
                links, work, rows = table[node, 1:], work + done, first_row(dynamics, step, action)
                for state in space.touched[:count]:
                    row, predicted = rows + state * num_actions, space.prior[state]
                    space.prior[state] = 0.0
                    for outcome in range(observations.start[row], observations.start[row + 1]):
                        at = np.uint64(outcome)
                        target = links[np.uint64(observations.column[at])]
                        mass = predicted * observations.value[at]
                        if target > 0:
                            later[np.uint64(target), np.uint64(state)] += mass
                            space.visits[np.uint64(target), np.uint64(step + 1)] += mass
                        elif target == OPEN and mass > 0:
                            _add(
                                ahead[node, observations.column[at]], mass, outlook[step + 1, state]
                            )
                    work += 4 + 3 * (observations.start[row + 1] - observations.start[row])
        first += 1
    return first, work


@helper
def _act(
    dynamics: Dynamics,
    masses: Floats,
    step: int,
    action: int,
    least: float,
    space: Space,
    total: Floats,
) -> tuple[int, int]:
    """Add the payoff of the `masses` over `least` to `total`, and their successors to `prior`.

    Returns how many states those are, and the work done.
    """
    transitions, prior, count, work = dynamics.transitions, space.prior, 0, 20 + len(masses)
    payoff, discount = dynamics.payoff[dynamics.stage[step]], dynamics.discount[step]
    first = dynamics.table_start[step]
    for state in range(len(masses)):
        mass = masses[state]
        if mass <= least:
            continue
        if not dynamics.allowed[first + state, action]:
            total[len(discount)] += mass
            continue
        for column in range(len(discount)):
            total[column] += mass * (discount[column] * payoff[state, action, column])
        row = (first + state) * dynamics.allowed.shape[1] + action
        end = transitions.start[row + 1] if step + 1 < len(dynamics.reached) else 0
        for arc in range(transitions.start[row], end):
            landed = np.uint64(transitions.column[np.uint64(arc)])
            moved = mass * transitions.value[np.uint64(arc)]
            space.touched[np.uint64(count)] = landed
            count += (prior[landed] == 0) & (moved > 0)
            prior[landed] += moved
        work += 8 + 3 * (transitions.start[row + 1] - transitions.start[row])
    return count, work


@vectorised
def _add(out: Floats, factor: float, x: Floats) -> None:
    for i in range(len(x)):
        out[i] += factor * x[i]


@kernel
def _backward(
    dynamics: Dynamics, table: Ints2, weights: Floats, values: Floats3, future: Floats, step: int
) -> tuple[int, int]:
    """Write the weighted `values[t, s, n]` from `step` back, for a while. Node 0 stops."""
    transitions, observations, work = dynamics.transitions, dynamics.observation_probs, 0
    num_actions, horizon = dynamics.allowed.shape[1], len(dynamics.reached)
    while step >= 0 and work < _WORK_PER_CALL:
        payoff, discount = dynamics.payoff[dynamics.stage[step]], dynamics.discount[step]
        now, later = values[step], values[min(step + 1, horizon - 1)]
        first = dynamics.table_start[step]
        for state in range(dynamics.reached[step]):
            now[state, 0] = 0.0
        for node in range(1, len(table)):
            action, links = table[node, 0], table[node, 1:]
            for state in range(dynamics.reached[step + 1] if step + 1 < horizon else 0):
                row, total, own = (first + state) * num_actions + action, 0.0, later[state]
                for outcome in range(observations.start[row], observations.start[row + 1]):
                    target = links[np.uint64(observations.column[np.uint64(outcome)])]
                    total += observations.value[np.uint64(outcome)] * own[np.uint64(target)]
                future[state] = total
                work += 4 + 2 * (observations.start[row + 1] - observations.start[row])
            for state in range(dynamics.reached[step]):
                row, total = (first + state) * num_actions + action, 0.0
                for column in range(len(discount)):
                    total += weights[column] * discount[column] * payoff[state, action, column]
                end = transitions.start[row + 1] if step + 1 < horizon else 0
                for arc in range(transitions.start[row], end):
                    landed = np.uint64(transitions.column[np.uint64(arc)])
                    total += transitions.value[np.uint64(arc)] * future[landed]
                now[state, node] = total if dynamics.allowed[first + state, action] else weights[-1]
                work += 8 + 2 * (transitions.start[row + 1] - transitions.start[row])
        step -= 1
    return step, work


@kernel
def _gains(
    dynamics: Dynamics,
    table: Ints2,
    weights: Floats,
    values: Floats3,
    space: Space,
    scale: Floats2,
    sums: Floats2,
    found: Gains,
    node: int,
) -> tuple[int, int]:
    """Fill in `found` from `node` on, for a while.

    `sums[o]` gathers the value of each next node, and last the mass. It is 0 between actions.
    """
    roots, observations, work = dynamics.roots, dynamics.observation_probs, 0
    num_actions, size = dynamics.allowed.shape[1], len(table)
    while node < size and work < _WORK_PER_CALL:
        least, present = 0.0, 0.0
        for visits in space.visits[node]:
            least += _NEGLIGIBLE * visits / len(dynamics.reached)
        for root in range(len(dynamics.root_seen) * (node == 0)):
            own = sums[dynamics.root_seen[root]]
            for entry in range(roots.start[root], roots.start[root + 1]):
                _add(own, roots.value[entry], values[0, roots.column[entry]])
                own[size] += roots.value[entry]
        for i in range(found.tried.shape[1] if node else 1):
            action, score = found.tried[node, i], 0.0
            total = space.total
            for step in range(len(dynamics.reached) * (node > 0)):
                if space.visits[node, step] <= least or scale[node, step] == 0:
                    continue
                masses = space.occupancy[node, step, : dynamics.reached[step]]
                count, done = _act(dynamics, masses, step, action, least / 100, space, total)
                work, rows = work + done, first_row(dynamics, step, action)
                for column in range(len(weights)):
                    score += scale[node, step] * weights[column] * total[column]
                    total[column] = 0.0
                for state in space.touched[:count]:
                    row, predicted = rows + state * num_actions, space.prior[state]
                    predicted *= scale[node, step]
                    space.prior[state] = 0.0
                    for outcome in range(observations.start[row], observations.start[row + 1]):
                        own, mass = sums[observations.column[outcome]], predicted
                        mass *= observations.value[outcome]
                        if mass > least / 10:
                            _add(own, mass, values[step + 1, state])
                            own[size] += mass
                            work += 6 + size // 4
            now = score
            for seen in range(len(sums)):
                own, link = sums[seen], table[node, 1 + seen]
                if own[size] == 0:
                    continue
                other = -1
                for target in range(0 if dynamics.may_stop else 1, size):
                    if target != link and (other < 0 or own[target] > own[other]):
                        other = target
                best = other if other >= 0 and own[other] > own[link] else link
                found.links[node, i, seen], score, now = best, score + own[best], now + own[link]
                if i == 0:
                    found.flow[node, seen] = own[size]
                    if other >= 0:
                        found.other[node, seen] = other
                        found.edge_gain[node, seen] = own[other] - own[link]
                for target in range(size + 1):
                    own[target] = 0.0
                work += 3 * size
            present = now if i == 0 else present
            found.node_gain[node, i], work = score - present, work + len(sums)
        node += 1
    return node, work

"""A controller's exact value and usages from the model alone, with no horizon or a long one.

The controller and the model make a Markov chain. Its states are the *items* that can occur: a node
and a state before the node's action, or the node and the next state before the observation.
"""

import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cpomdp_ilp._util.arrays import Bools, Floats, Floats2, Ints, SmallInts, owners, with_room
from cpomdp_ilp._util.jit import helper, kernel
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp.errors import CpomdpError, TooLargeError
from cpomdp_ilp.markov.chain import Chain, components_of, totals
from cpomdp_ilp.model.constraints.chance import RiskMonitor
from cpomdp_ilp.model.constraints.penalty import PenaltyMonitor
from cpomdp_ilp.model.infinite_horizon import ended_states, must_end
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.policy.graph import STOP, UNSEEN, PolicyGraph
from cpomdp_ilp.policy.rules import has_cycles

#: The relative error that a value or a usage may have.
ACCURACY = 1e-9
_LONG = 20  # steps
_MOST_ARCS = 150_000_000
_ARCS_PER_CALL = 4_000_000
_ITEMS, _DONE, _HASHED, _EARLY_STEP, _EARLY_STATE = range(5)


class _Model(NamedTuple):
    """Both tables end to end: the transitions, and then the observation probabilities."""

    start: Ints
    column: Ints
    value: Floats
    has_ended: Bools


class _Items(NamedTuple):
    """Item 0 is the start. The others follow, breadth first."""

    chain: Chain
    entry: SmallInts  # of each arc: its place in the model's tables
    key: Ints  # (node × 2 + whether it has acted) × S + state
    step: Ints
    slots: SmallInts  # a hash table of the items
    counters: Ints


def total_payoff(
    problem: Problem, graph: PolicyGraph, limits: Limits
) -> tuple[float, Floats, tuple[int, Hashable] | None, float] | None:
    """The value, the usages, a step and a state where it stops too early, and the magnitude.

    With a horizon it is None, unless the steps are all alike and the chain is the quicker way.
    """
    problem, is_endless = problem._stationary(), problem.horizon == math.inf
    model, monitors, full_horizon = problem.model, problem._monitors, problem.full_horizon
    if not (is_endless or (_has_many_equal_steps(problem) and has_cycles(graph))):
        return None
    ended = ended_states(model, monitors, full_horizon) if is_endless else model._terminal
    items, S = _items_of(problem, graph, ended, limits), model.num_states
    if items is None:
        return None
    chain, (node, state) = items.chain, np.divmod(items.key, S)
    acts = np.flatnonzero((node % 2 == 0) & (node > 0))
    state, action = state[acts], graph.action[node[acts] // 2]
    for at in np.flatnonzero(~model._available[state, action])[:1]:
        raise CpomdpError(
            f"the policy may take {model.actions[action[at]]!r} in state "
            f"{model.states[state[at]]!r}, where it is unavailable; solve this problem anew"
        )
    charged = [k for k, monitor in enumerate(monitors) if not monitor.is_probability]
    rewards, first = np.zeros((len(node), 2 + len(charged))), np.zeros(1 + len(monitors))
    reward = model.reward[state, action]
    if problem.terminal_reward is not None:
        reward = reward + (model._transitions @ problem.terminal_reward)[action * S + state]
        first[0] = model.initial_belief @ problem.terminal_reward
    costs = (monitors[k].action_table[0][state, action] for k in charged)
    rewards[acts] = np.column_stack([np.maximum(reward, 0), np.maximum(-reward, 0), *costs])

    survival = np.zeros(len(node))
    survival[acts] = 1 - model.discount
    discounted = _thinned(chain, survival[owners(chain.start)])
    (gain, loss, *spent), may_loop = _from_start(discounted, rewards, acts, problem.horizon, limits)
    if may_loop and must_end(model, full_horizon):
        gain = math.inf
    usage = first[1:]
    usage[charged] = spent
    for k, risk in enumerate(monitors):
        if isinstance(risk, RiskMonitor):
            safe, fails = _safe_runs(problem, risk, items)
            fails[acts, 0] = risk.failure_rates()[state, action]
            usage[k] = min(_from_start(safe, fails, acts, problem.horizon, limits)[0][0], 1.0)
    step, stopped = items.counters[_EARLY_STEP:].tolist()
    early_stop = (step, model.states[stopped]) if full_horizon and step >= 0 else None
    return float(first[0] + gain - loss), usage, early_stop, float(first[0] + gain + loss)


def _has_many_equal_steps(problem: Problem) -> bool:
    """And nothing happens in a terminal state, but that the terminal reward is paid there."""
    model, final, horizon = problem.model, problem.terminal_reward, problem.horizon
    if horizon < _LONG or len(model._models) > 1 or problem.step_reward is not None:
        return False
    is_paid_on_arrival = final is None or (
        problem.full_horizon and model.discount == 1 and not final[~model._terminal].any()
    )
    return is_paid_on_arrival and all(
        isinstance(own, RiskMonitor | PenaltyMonitor)
        and own.is_stationary(horizon)
        and not (own.action_table[0] * model._terminal[:, None]).any()
        for own in problem._monitors
    )


def _safe_runs(problem: Problem, risk: RiskMonitor, items: _Items) -> tuple[Chain, Floats2]:
    """The chain in which failing ends a run, and rewards that hold the risk at the start."""
    model, chain = problem.model, items.chain
    failure = np.append(risk.failure(0, slice(None)), 0.0)
    fails = failure[np.minimum(items.entry, len(failure) - 1)]
    fails[: chain.start[1]] = risk.failed[
        items.key[chain.target[: chain.start[1]]] % len(risk.risky)
    ]
    rewards = np.zeros((len(chain.leak), 1))
    rewards[0] = model.initial_belief @ risk.failed
    return _thinned(chain, fails), rewards


def _thinned(chain: Chain, lost: Floats) -> Chain:
    """A share of each arc ends the run."""
    leak = chain.leak + np.bincount(owners(chain.start), chain.chance * lost, len(chain.leak))
    return chain._replace(chance=chain.chance * (1 - lost), leak=leak)


def _from_start(
    chain: Chain, rewards: Floats2, acts: Ints, horizon: int, limits: Limits
) -> tuple[list[float], bool]:
    """The totals, and whether a run may never end. One that a recurrent item earns is infinite."""
    if horizon < math.inf:
        return list(_within(chain, rewards, acts, horizon, limits)), False
    parts = components_of(chain)
    found = totals(chain, parts, rewards, limits)
    if found.error > ACCURACY:
        raise TooLargeError(
            f"the policy's runs are too long for its value to be computed to {ACCURACY:g}; give a "
            "horizon, or a lower discount"
        )
    is_infinite = rewards[parts.is_recurrent].any(axis=0)
    return list(np.where(is_infinite, np.inf, found.values[0])), bool(parts.is_recurrent.any())


def _within(chain: Chain, rewards: Floats2, acts: Ints, horizon: int, limits: Limits) -> Floats:
    """It ends early once the other steps could not change a last digit."""
    n, others = len(chain.leak), np.delete(np.arange(len(chain.leak)), acts)
    matrix = sparse.csr_array((chain.chance, chain.target, chain.start), (n, n))
    acting, observing = matrix[acts][:, others].T, matrix[others][:, acts].T
    mass, total, rewards = 1.0 * (others == 0), rewards[0].copy(), rewards[acts]
    most = rewards.max(axis=0, initial=0)
    for left in range(horizon, 0, -1):
        limits.check_time()
        mass = observing @ mass
        if (left * mass.sum() * most <= 1e-17 * total).all():
            break
        mass, total = acting @ mass, total + mass @ rewards
    return total


def _items_of(problem: Problem, graph: PolicyGraph, ended: Bools, limits: Limits) -> _Items | None:
    """None if runs keep meeting new items for much of the horizon."""
    model, S = problem.model, problem.model.num_states
    moves, shown = model._transitions, model._observation_probs
    tables = _Model(
        np.append(moves.indptr[:-1], moves.nnz + shown.indptr.astype(np.int64)),
        np.append(moves.indices, shown.indices).astype(np.int64),
        np.append(moves.data, shown.data),
        ended.copy(),
    )
    state, first = np.flatnonzero(model.initial_belief * ~ended), model._initial_observation
    node = graph.follow(0 * state, np.full(len(state), UNSEEN) if first is None else first[state])
    going, stopped = state[node != STOP], state[node == STOP]
    n, leak = len(going), model.initial_belief[stopped].sum() + model.initial_belief @ ended
    targets = np.arange(1, n + 1, dtype=np.int32)
    items = _Items(
        Chain(np.array([0, n]), targets, model.initial_belief[going], np.array([leak])),
        np.zeros(n, np.int32),
        np.append(0, 2 * node[node != STOP] * S + going),
        np.zeros(1 + n, np.int64),
        np.zeros(0, np.int32),
        np.array([1 + n, 1, 1, *([0, stopped[0]] if len(stopped) else [-1, -1])]),
    )
    edge_start = np.searchsorted(graph.key, np.arange(len(graph.action) + 1) * graph.width)
    edges = tuple(np.array(own, np.int64) for own in (graph.key % graph.width, graph.target))
    widest, actions = int(np.diff(tables.start).max()), np.array(graph.action, np.int64)
    while items.counters[_DONE] < items.counters[_ITEMS]:
        limits.check_time()
        items = _with_room(items, widest)
        _explore(tables, actions, edge_start, (edges[0], edges[1]), items, widest)
        is_large = problem.horizon < math.inf and len(items.entry) > _MOST_ARCS / 2
        if is_large or items.step[items.counters[_ITEMS] - 1] > problem.horizon / 2:
            return None
    n, (start, target, chance, leak) = items.counters[_ITEMS], items.chain
    chain = Chain(start[: n + 1], target[: start[n]], chance[: start[n]], leak[:n])
    return items._replace(chain=chain, entry=items.entry[: start[n]], key=items.key[:n])


def _with_room(items: _Items, widest: int) -> _Items:
    (n, done), (start, target, chance, leak) = items.counters[:2].tolist(), items.chain
    arcs = int(start[done])
    if arcs > _MOST_ARCS:
        raise TooLargeError(
            f"the policy and the model make a chain of over {_MOST_ARCS:,} transitions; give the "
            "policy fewer nodes"
        )
    size, room = n + n // 4 + widest + 1000, arcs + arcs // 4 + widest + 4000
    if len(items.slots) < 2 * size:
        items = items._replace(slots=np.zeros(1 << (4 * size).bit_length(), np.int32))
        items.counters[_HASHED] = 1
    by_arc = (with_room(own, arcs, room) for own in (target, chance, items.entry))
    target, chance, entry = by_arc
    chain = Chain(with_room(start, done + 1, size + 1), target, chance, with_room(leak, done, size))
    key, step = with_room(items.key, n, size), with_room(items.step, n, size)
    return items._replace(chain=chain, entry=entry, key=key, step=step)


@kernel
def _explore(
    model: _Model,
    action: Ints,
    edge_start: Ints,
    edges: tuple[Ints, Ints],
    items: _Items,
    widest: int,
) -> None:
    """Write the arcs of the waiting items, for a while, or until room is short."""
    chain, counters, S = items.chain, items.counters, len(model.has_ended)
    for item in range(counters[_HASHED], counters[_ITEMS]):
        items.slots[_slot(items, items.key[item], S)] = item
    item, end = counters[_DONE], chain.start[counters[_DONE]]
    most = min(len(items.key), len(chain.leak), len(chain.start) - 1, len(items.slots) // 2)
    last = min(end + _ARCS_PER_CALL, len(chain.target) - widest)
    while item < counters[_ITEMS] < most - widest and end < last:
        phase, state = divmod(items.key[item], S)
        node, has_acted, leak, before = phase // 2, phase % 2, 0.0, -1
        row = has_acted * (len(model.start) // 2) + action[node] * S + state
        for entry in range(model.start[row], model.start[row + 1]):
            found, key = model.column[entry], -1
            if has_acted:
                following = _follow(edges[0], edges[1], edge_start, node, found)
                key = 2 * following * S + state
                if following == STOP and counters[_EARLY_STEP] < 0:
                    counters[_EARLY_STEP], counters[_EARLY_STATE] = items.step[item], state
            elif not model.has_ended[found]:
                key = (phase + 1) * S + found
            if key < 0:
                leak += model.value[entry]
                continue
            if has_acted and key == before:  # Neighbouring observations often lead to one node.
                chain.chance[end - 1] += model.value[entry]
                continue
            slot, before = _slot(items, key, S), key
            if items.slots[slot] == 0:
                new = items.slots[slot] = counters[_ITEMS]
                items.key[new], items.step[new] = key, items.step[item] + 1 - has_acted
                counters[_ITEMS] += 1
            chain.target[end], chain.chance[end] = items.slots[slot], model.value[entry]
            items.entry[end], end = entry, end + 1
        chain.leak[item], chain.start[item + 1], item = leak, end, item + 1
    counters[_DONE], counters[_HASHED] = item, counters[_ITEMS]


@helper
def _follow(seen: Ints, target: Ints, start: Ints, node: int, observation: int) -> int:
    low, high = start[node], start[node + 1]
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if seen[middle] <= observation else (low, middle)
    return int(target[low]) if low < high and seen[low] == observation else STOP


@helper
def _slot(items: _Items, key: int, num_states: int) -> int:
    """Where the item is, or would go. The states of one node lie together."""
    mask, (phase, state) = len(items.slots) - 1, divmod(key, num_states)
    at = ((phase * 6364136223846793005 >> 24) + state) & mask
    while items.slots[at] and items.key[items.slots[at]] != key:
        at = (at + 2 * (phase * 2654435761 & mask) + 1) & mask
    return int(at)

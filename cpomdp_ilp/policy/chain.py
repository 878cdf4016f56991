"""A plan and a model as one Markov chain, step by step, for the runs that keep one constraint.

An *item* is a node of the plan, a state and, the memory of the monitor. An *arrival* is the same
after the action and before the observation.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cpomdp_ilp._util.arrays import Ints, gather, offsets, owners
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp.inputs.tables import Table
from cpomdp_ilp.model.constraints.monitor import FAILED, Monitor
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.policy.graph import STOP, UNSEEN, PolicyGraph

#: What a step costs besides its entries, in entries.
STEP_EFFORT = 4000
BYTES_PER_ENTRY = 60


class Link(NamedTuple):
    """What leads to the items of one step, from those of the step before or from the start."""

    transitions: Any  # [item before, arrival]
    observation_probs: Any  # [arrival, item], with an entry for each observation
    seen: Ints  # for each entry of `observation_probs`
    node: Ints  # for each item
    spent: Table  # for each item: its discounted penalty, or its chance of failing in this step


def chain_of(
    problem: Problem, graph: PolicyGraph, monitor: Monitor, effort: float, limits: Limits
) -> list[Link] | None:
    """None if it has over `effort` entries, or would pass the limits."""
    model, links, effort = problem.model, [], min(effort, limits.free_bytes / BYTES_PER_ENTRY)
    mass = model.initial_belief * (1 - monitor.start(np.arange(model.num_states)))
    state = np.flatnonzero(mass)
    transitions = sparse.csr_array(mass[None, state])
    seen = (
        np.full(len(state), UNSEEN)
        if model._initial_observation is None
        else model._initial_observation[state]
    )
    node, total = np.zeros((2, len(state)), np.int64)
    source, chance = np.arange(len(state)), np.ones(len(state))
    for step in range(problem.horizon):
        model, following = problem.model._at(step), graph.follow(node[source], seen)
        acts = following != STOP
        source, seen = source[acts], seen[acts]
        if len(source) == 0:
            break
        observation_probs, node, state, total = _merged(
            len(state), source, chance[acts], following[acts], state[source], total[source]
        )
        action = graph.action[node]
        row = action * model.num_states + state
        if (
            effort := effort - STEP_EFFORT - _count(model._transitions, row)
        ) < 0 or limits.remaining <= 0:
            return None
        source, entry = gather(model._transitions.indptr, row)
        chance, landed = (
            model._transitions.data[entry],
            model._transitions.indices[entry].astype(np.int64),
        )
        total = monitor.step(step, total, state, action)
        fails = np.maximum(monitor.failure(step, entry), (total == FAILED)[source])
        spent = np.where(total == FAILED, 1.0, np.bincount(source, chance * fails, len(row)))
        spent += model.discount**step * monitor.usage(step, state, action)
        chance = chance * (1 - fails)
        links.append(Link(transitions, observation_probs, seen, node, spent))
        source, landed, chance = source[chance > 0], landed[chance > 0], chance[chance > 0]
        if len(source) == 0 or step == problem.horizon - 1:
            break
        transitions, node, state, total = _merged(
            len(row), source, chance, node[source], landed, total[source]
        )
        row = graph.action[node] * model.num_states + state
        if (effort := effort - _count(model._observation_probs, row)) < 0:
            return None
        source, entry = gather(model._observation_probs.indptr, row)
        seen, chance = (
            model._observation_probs.indices[entry].astype(np.int64),
            model._observation_probs.data[entry],
        )
    return links


def most_in_rows(matrix: Any, values: Table) -> Table:
    """For each row, the highest of the `values` of its columns, or 0."""
    most = np.zeros(matrix.shape[0])
    np.maximum.at(most, owners(matrix.indptr), values[matrix.indices])
    return most


def _count(matrix: Any, rows: Ints) -> int:
    return int(np.sum(matrix.indptr[rows + 1] - matrix.indptr[rows], dtype=np.int64))


def _merged(
    num_rows: int, source: Ints, chance: Table, node: Ints, state: Ints, total: Ints
) -> tuple[Any, Ints, Ints, Ints]:
    """The matrix of some entries, whose columns are their distinct nodes, states and totals."""
    column = _ranks(node)
    for part in (state, total) if total.any() else (state,):
        rank = _ranks(part)
        column = _ranks(column * (rank.max() + 1) + rank)
    one = np.empty(column.max() + 1, np.int64)
    one[column] = np.arange(len(column))
    starts = offsets(np.bincount(source, minlength=num_rows))
    matrix = sparse.csr_array((chance, column, starts), (num_rows, len(one)))
    return matrix, node[one], state[one], total[one]


def _ranks(keys: Ints) -> Ints:
    """Each key's place among the distinct ones."""
    if keys.max() > 8 * len(keys):
        return np.unique(keys, return_inverse=True)[1]
    return (np.cumsum(np.bincount(keys) > 0) - 1)[keys]

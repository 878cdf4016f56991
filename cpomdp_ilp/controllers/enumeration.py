"""The best tiny controller, with a proof: branch and bound over partial controllers.

A branch decides the open edge that most runs get to. It leads to a node that exists, to a new node
with some action, or to a stop. Nodes are numbered as they are made, so no controller comes twice.
The runs at open edges count at the fast informed bound of the Lagrangian objective.
"""

import math
from typing import Any

import numpy as np

from cpomdp_ilp._util.arrays import Floats, Floats2, Ints, Ints3
from cpomdp_ilp.compile.bounds import informed_bounds, weighted_payoff
from cpomdp_ilp.compile.instance import Instance
from cpomdp_ilp.controllers.evaluation import Evaluator
from cpomdp_ilp.controllers.offers import Offers
from cpomdp_ilp.controllers.tables import OPEN
from cpomdp_ilp.core.context import Context
from cpomdp_ilp.core.method import Method
from cpomdp_ilp.relaxation.lagrangian import allowance, min_usage_weights

_BATCH, _BATCH_ENTRIES = 2000, 2e6  # The most partial controllers at a time, and their outlooks.
_WORK_FOR_A_TABLE = 10


def log_count(instance: Instance, size: int) -> float:
    """About how many different controllers have `size` nodes, as a power of ten."""
    dynamics = instance.dynamics
    edges = size * dynamics.num_observations + len(dynamics.root_seen) - 1
    choices = size * math.log(dynamics.allowed.shape[1]) + edges * math.log(
        size + dynamics.may_stop
    )
    return (choices - math.lgamma(size)) / math.log(10)


def log_work(instance: Instance, size: int) -> float:
    """About how much work it takes to evaluate them all, as a power of ten."""
    dynamics = instance.dynamics
    entries = len(dynamics.transitions.column) + len(dynamics.observation_probs.column)
    rows = dynamics.allowed_by_table[:, 0].size  # for each state
    each = dynamics.horizon * size * (30 + 3 * entries / rows) / 100
    checking = 300 * dynamics.horizon * instance.per_history.any()
    return log_count(instance, size) + math.log10(_WORK_FOR_A_TABLE + each + checking)


class Enumeration(Method):
    """`weights` are those of a Lagrangian objective. Any give a valid dual bound."""

    stage = "enumeration"

    def __init__(self, instance: Instance, context: Context, size: int, weights: Floats) -> None:
        self._offers, self._incumbent = Offers(instance, context, self.stage), context.incumbent
        dynamics, capacity, limits = self._offers.dynamics, instance.capacity, context.limits
        self._evaluator, self._closed = Evaluator(dynamics, limits), -math.inf
        tried = [weights, np.append(1.0, 0 * capacity), min_usage_weights(capacity)]
        self._weights: Floats2 = np.unique(tried, axis=0)
        self._allowances = np.array([allowance(own, capacity) for own in self._weights])
        limits.check_memory(
            8 * 8.0 * dynamics.horizon * dynamics.payoff[0, ..., 0].size, "the dual bound"
        )
        gains = (weighted_payoff(dynamics, own, capacity) for own in self._weights)
        alphas = [informed_bounds(dynamics, gain, limits) for gain in gains]
        self._outlook = np.concatenate([*alphas, np.ones((*alphas[0].shape[:2], 1))], axis=2)
        root = np.full((1, size + 1, 1 + dynamics.num_observations), OPEN)
        root[..., 0] = 0
        self._batch = int(np.clip(_BATCH_ENTRIES / root.size / self._outlook.shape[2], 1, _BATCH))
        if instance.per_history.any():  # Checking those takes far longer.
            self._batch = min(self._batch, 50)
        # Batches of tables, each with its number of nodes and a dual bound. The last is next.
        self._stack: list[tuple[Any, Any, Any]] = [(root, np.zeros(1, int), np.full(1, np.inf))]

    def advance(self, work: float) -> None:
        until, incumbent = self.work + work, self._incumbent
        while self._stack and self.work < until and not incumbent.is_settled:
            tables, sizes, bounds = (part[-self._batch :] for part in self._stack[-1])
            is_open = bounds > incumbent.cutoff
            before = self._evaluator.work + self._offers.work
            children = self._examine(tables[is_open], sizes[is_open], bounds[is_open])
            self._closed = max(self._closed, bounds.max(where=~is_open, initial=-np.inf))
            tables, sizes, bounds = (part[: -self._batch] for part in self._stack.pop())
            self._stack += [own for own in ((tables, sizes, bounds), children) if len(own[0])]
            self.num_subproblems += int(is_open.sum())
            self.work += self._evaluator.work + self._offers.work - before
            self.work += _WORK_FOR_A_TABLE * len(children[0]) + 3000
            self.bound = max(
                self._closed, self._offers.undecided, *(float(own[2].max()) for own in self._stack)
            )
            self.is_exhausted = not self._stack
            incumbent.prove(self.bound, self.stage)

    def _examine(self, tables: Ints3, sizes: Ints, bounds: Floats) -> tuple[Ints3, Ints, Floats]:
        """Offer the complete ones. Returns the children of the others, the most promising last."""
        dynamics, (_, rows, width) = self._offers.dynamics, tables.shape
        totals, beyond = self._evaluator.with_outlook(tables, self._outlook)
        edges, A = rows * (width - 1), dynamics.allowed.shape[1]
        mass = beyond[..., -1].reshape(len(tables), edges)
        by_action = beyond[..., :-1].reshape(len(tables), edges, len(self._weights), A)
        best = by_action.max(axis=3, initial=0.0 if dynamics.may_stop else -np.inf).sum(axis=1)
        own = totals[:, :-1] @ self._weights.T + best + self._allowances
        own = np.where(self._weights[:, 0] > 0, own, np.where(own < 0, -np.inf, np.inf))
        bounds = np.minimum(bounds, own.min(axis=1))
        bounds[(totals[:, 1:] > self._offers.capacity).any(axis=1)] = -np.inf
        is_complete = ~mass.any(axis=1)
        self._offers.offer(tables[is_complete], totals[is_complete], len(tables))
        is_open = ~is_complete & (bounds > self._incumbent.cutoff)
        self._closed = max(self._closed, bounds.max(where=~is_open & ~is_complete, initial=-np.inf))

        # The choices: a stop, each node, and then a new node for each action.
        order, choices = np.flatnonzero(is_open), np.arange(rows + A)
        order = order[np.argsort(bounds[order], kind="stable")]
        held = sizes[order, None]
        is_legal = np.where(choices < rows, choices <= held, held < rows - 1)
        is_legal[:, 0] = dynamics.may_stop
        at, choice = np.nonzero(is_legal)
        parent, is_new, each = order[at], choice >= rows, np.arange(len(at))
        children, sizes = tables[parent], sizes[parent] + is_new
        source, seen = np.divmod(mass.argmax(axis=1)[parent], width - 1)
        children[each, source, 1 + seen] = np.where(is_new, sizes, choice)
        children[each[is_new], sizes[is_new], 0] = choice[is_new] - rows
        if rows == 2 and not dynamics.may_stop:  # No choice is left.
            children[..., 1:] = 1
        return children, sizes, bounds[parent]

"""Improving one controller: changes are ranked by first-order gain, and confirmed exactly."""

from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from cpomdp_ilp._util.arrays import Floats, Floats2, Ints2, Ints3
from cpomdp_ilp.controllers.evaluation import Evaluator, Gains
from cpomdp_ilp.controllers.offers import Offers
from cpomdp_ilp.controllers.tables import only

_MOST_ACTIONS = 6  # that a node tries in one round
_WORK_OF_SINGLES = 6000  # At least so much work goes into trying changes one at a time.
_WORTH_SAMPLING = 1000  # Where an evaluation takes more work, gains come from a sample of steps.
_SECONDS_TO_VERIFY = 1e-6  # The final check, for each unit of work of one evaluation here.
_TIGHTENING = 0.9  # of an overall capacity, when a controller within it breaks it in some history


class Controller(NamedTuple):
    table: Ints2
    totals: Floats

    @property
    def size(self) -> int:
        return len(self.table) - 1


class Merit(NamedTuple):
    """The value, less each usage times a multiplier: `low` up to its capacity, and `high` past it.

    With `low == high` this is the Lagrangian objective. With `low == 0` it is an exact penalty.
    """

    low: Floats
    high: Floats
    capacity: Floats

    def __call__(self, totals: Floats2) -> Floats:
        excess = np.maximum(totals[..., 1:] - self.capacity, 0)
        return totals[..., 0] - totals[..., 1:] @ self.low - excess @ (self.high - self.low)


#: It pauses after each round, so that the caller can count the work.
Steps = Generator[None, None, Controller]


class Improver:
    """Every controller of at most `size` nodes that it evaluates is offered.

    Attributes:
        capacity: What it aims to keep. That shrinks under constraints for every history.
    """

    def __init__(
        self, evaluator: Evaluator, offers: Offers, size: int, random: np.random.Generator
    ) -> None:
        self._evaluator, self._offers, self._size, self._random = evaluator, offers, size, random
        self.capacity = offers.capacity.copy()
        self._work_each = 1.0

    def evaluated(self, table: Ints2) -> Controller:
        return Controller(table, self.totals(table[None])[0])

    def totals(self, tables: Ints3) -> Floats2:
        before = self._evaluator.work
        totals = self._evaluator.totals(tables)
        self._work_each = (self._evaluator.work - before) / max(len(tables), 1)
        if tables.shape[1] <= self._size + 1:
            self._evaluator.limits.keep_back(self._work_each * _SECONDS_TO_VERIFY)
            fits = (totals[:, 1:] <= self.capacity).all(axis=1)
            self.capacity[self._offers.offer(tables[fits], totals[fits], 1)] *= _TIGHTENING
        return totals

    def gains(self, own: Controller, merit: Merit, with_actions: bool = False) -> Gains:
        """Under multipliers that are drawn between those on the two sides of the capacity."""
        random, table, A = self._random, own.table, self._offers.dynamics.allowed.shape[1]
        share = np.where(own.totals[1:] > merit.capacity, 1, random.random() ** 4)
        share[merit.capacity == 0] = 1
        weights = np.append(1.0, -(merit.low + share * (merit.high - merit.low)))
        count = min(A, _MOST_ACTIONS) if with_actions else 1
        shifts = np.append(0, 1 + random.permutation(A - 1)[: count - 1])
        draw = random.random() if with_actions and self._work_each > _WORTH_SAMPLING else None
        return self._evaluator.gains(table, weights, (table[:, :1] + shifts) % A, draw)

    def improve(self, own: Controller, merit: Merit, rounds: int, patience: int = 1) -> Steps:
        """Change edges and actions, until `patience` rounds in a row have gained nothing."""
        failures = 0
        for _ in range(rounds):
            better = self._round(own, merit)
            gain = merit(better.totals) - merit(own.totals)
            own = better if gain > 0 else own
            failures = 0 if gain > 1e-6 * abs(own.totals[0]) else failures + 1
            yield
            if failures == patience:
                break
        return own

    def shrink(self, own: Controller, merit: Merit, size: int) -> Steps:
        """Remove nodes, the least useful first, and then any more that cost nothing."""
        while True:
            visited = self._evaluator.visited(own.table)
            own = own if visited.all() else self.evaluated(only(own.table, visited))
            if own.size <= 1:
                return own
            gains, links, extra = self.gains(own, merit), own.table[:, 1:], own.size - size
            is_entry = links != np.arange(len(links))[:, None]
            loss = np.bincount(links[is_entry], -gains.edge_gain[is_entry], len(links))
            order = 1 + np.argsort(loss[1:], kind="stable")
            free = int(np.count_nonzero(loss[1:] <= 1e-9 * abs(own.totals[0])))
            if extra <= 0 and not free:
                return own
            count = max(-(-extra // 3), free // 2, 1)
            tries = min(self._singles, len(order)) if count == 1 else 1
            tables = [_bypassing(own.table, gains, order[j:], count) for j in range(tries)]
            before, self._size = self._size, -1  # These still hold the nodes that they bypass.
            totals, self._size = self.totals(np.array([table for table, _ in tables])), before
            best = int(merit(totals).argmax())
            yield
            if extra <= 0 and merit(totals[best]) < merit(own.totals) - 1e-12 * abs(own.totals[0]):
                return own
            own = self.evaluated(only(*tables[best]))

    @property
    def _singles(self) -> int:
        return int(np.clip(_WORK_OF_SINGLES / self._work_each, 4, 60))

    def _round(self, own: Controller, merit: Merit) -> Controller:
        """The best of some changes alone, and of the most promising ones together."""
        table, random, gains = own.table, self._random, self.gains(own, merit, with_actions=True)
        nodes, edges = np.arange(len(table)), gains.flow.size
        gains.node_gain[0] = gains.node_gain[:, 0] = -np.inf
        best = gains.node_gain.argmax(axis=1)
        rows = np.column_stack([gains.tried[nodes, best], gains.links[nodes, best]])
        rerouted = np.column_stack([table[:, 0], gains.other])
        is_used = gains.flow.any(axis=1) | (gains.node_gain[nodes, best] != 0)
        gain = np.append(
            np.where(gains.flow > 0, gains.edge_gain, -np.inf),
            np.where(is_used, gains.node_gain[nodes, best], -np.inf),
        )
        order = np.argsort(-gain, kind="stable")[: np.count_nonzero(gain > -np.inf)]
        if len(order) == 0:
            return own

        def changed(chosen: np.ndarray) -> Ints3:
            """A table for each row of `chosen`, which says which changes of `order` to make."""
            made = np.zeros((len(chosen), len(gain)), bool)
            made[:, order] = chosen
            by_edge = np.zeros((len(chosen), *table.shape), bool)
            by_edge[..., 1:] = made[:, :edges].reshape(len(chosen), len(table), -1)
            return np.where(made[:, edges:, None], rows, np.where(by_edge, rerouted, table))

        rank, positive = np.arange(len(order)), int(np.count_nonzero(gain > 0))
        singles = min(self._singles, len(order))
        counts = positive // 3 ** np.arange(8)
        together = rank < counts[counts > 1, None]
        halves = together[:2] & (random.random(together[:2].shape) < 0.5)
        tables = changed(np.vstack([rank == rank[:singles, None], together, halves]))
        totals = self.totals(tables)
        merits = merit(totals)
        # The single changes are now known exactly. If they add up, some of them gain together.
        chosen = _combined(totals[:singles] - own.totals, own.totals, merit)
        if len(chosen):
            more = changed(np.pad(chosen, ((0, 0), (0, len(order) - singles))))
            tables, totals = np.vstack([tables, more]), np.vstack([totals, self.totals(more)])
            merits = merit(totals)
        best = merits.argmax()
        return Controller(tables[best].copy(), totals[best])


def _combined(changes: Floats2, totals: Floats, merit: Merit) -> np.ndarray:
    """Sets of `changes`, as rows of booleans: the best pairs, and all that gain by themselves."""
    each, now = np.eye(len(changes), dtype=bool), merit(totals)
    alone = merit(totals + changes)
    pairs = np.triu(merit(totals + changes + changes[:, None]) - max(alone.max(), now), 1)
    best = np.argsort(-pairs, axis=None, kind="stable")[: min(len(changes) // 4, (pairs > 0).sum())]
    one, other = np.unravel_index(best, pairs.shape)
    return np.vstack([each[one] | each[other], *[alone > now] * int((alone > now).sum() > 2)])


def _bypassing(
    table: Ints2, gains: Gains, order: np.ndarray, count: int
) -> tuple[Ints2, np.ndarray]:
    """The table in which no edge leads to up to `count` of the nodes in `order`, and the others."""
    links, kept, needed = table[:, 1:], np.ones(len(table), bool), np.zeros(len(table), bool)
    for node in order[: 3 * count].tolist():
        instead = gains.other[(links == node) & (gains.flow > 0)]
        if count and not needed[node] and kept[instead].all():
            kept[node], needed[instead], count = False, True, count - 1
    fallback = np.where(kept[gains.other], gains.other, 1 + kept[1:].argmax())
    return np.column_stack([table[:, 0], np.where(kept[links], links, fallback)]), kept

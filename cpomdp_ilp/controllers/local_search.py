"""Good controllers of a limited size, by iterated local search on a small population.

Each iteration takes a known controller and perturbs it, or imitates a large policy. It improves the
result, removes nodes until it is small enough, and then fits it to the budgets. The multipliers are
drawn around those of the best mixture of the population.
"""

from collections.abc import Iterator

import numpy as np

from cpomdp_ilp._util.arrays import Floats, Ints, Ints2, offsets
from cpomdp_ilp.compile.instance import Instance
from cpomdp_ilp.controllers import tables
from cpomdp_ilp.controllers.clustering import Clustering
from cpomdp_ilp.controllers.improvement import Controller, Improver, Merit, Steps
from cpomdp_ilp.controllers.offers import Offers
from cpomdp_ilp.controllers.stationary import evaluator_for
from cpomdp_ilp.core.context import Context
from cpomdp_ilp.core.method import Method
from cpomdp_ilp.policy.graph import PolicyGraph
from cpomdp_ilp.relaxation.lagrangian import relax, units_of
from cpomdp_ilp.tree.tree import Tree

_MOST_NODES, _POPULATION = 2000, 60
_COPIES = 2.5  # A controller may have twice its nodes on the way.
_SMALL_SHARE = 0.6  # of the work on the full size, for each smaller one
_CLUSTERINGS, _LARGE = 3, 100  # An imitation is the best of so many. A large one is not shrunk.
_MARGIN = 0.04
_WORK_OF_A_ROUND = 2500


class LocalSearch(Method):
    """It proves nothing, and never runs out of things to try."""

    stage = "local search"

    def __init__(self, instance: Instance, context: Context, size: int, stage: str = "") -> None:
        self.stage = stage or self.stage
        self._instance, self._limits, self._incumbent = instance, context.limits, context.incumbent
        self._offers = offers = Offers(instance, context, self.stage)
        self._dynamics, self._evaluator = offers.dynamics, evaluator_for(instance, self._limits)
        each = _COPIES * self._evaluator.bytes_per_node
        self._limits.check_memory(2 * each, "the values of a controller")
        self.size = min(size, _MOST_NODES, int(self._limits.free_bytes / each) - 1)
        self._random = np.random.default_rng(context.settings.seed)
        self._improver = Improver(self._evaluator, offers, self.size, self._random)
        self._population: list[Controller] = []  # The last has been of use most recently.
        self._seeds: list[Ints2] = []
        self._teachers: list[Clustering] = []
        self._imitations = [0, 0]  # at the smaller sizes, and at the full one
        self._steps = self._iterations()

    def learn_from(self, graph: PolicyGraph) -> None:
        """Start from this policy if it is small, and otherwise from imitations of it."""
        if 0 < len(graph.action) - 1 <= 1.5 * self.size:
            self._seeds.append(tables.table_of(graph, self._dynamics.may_stop))
        if len(graph.action) > 2:
            self._teachers.append(Clustering(self._instance.problem, graph, self._limits))

    def advance(self, work: float) -> None:
        until = self.work + work
        while self.work < until:
            before = self._evaluator.work + self._offers.work
            next(self._steps)
            self.work += self._evaluator.work + self._offers.work - before + _WORK_OF_A_ROUND

    def weights(self) -> Floats:
        """Those of the Lagrangian objective of the best mixture of the population."""
        return np.append(1.0, -self._multipliers()[0][:-1])

    def _iterations(self) -> Iterator[None]:
        random, (_, A), width = self._random, self._dynamics.allowed.shape, self._width
        loops = np.array([tables.loop(action, width) for action in range(A)])
        self._population += map(Controller, loops, self._improver.totals(loops))
        # Small controllers are quick to improve, and are the parts of larger ones.
        sizes = [size for size in self.size // 3 ** np.arange(6, 0, -1) if size >= 3] + [self.size]
        shares, spent = np.append(np.full(len(sizes) - 1, _SMALL_SHARE), 1), np.zeros(len(sizes))
        level, began = 0, self.work
        while True:
            yield
            spent[level] += self.work - began
            level, began = int((spent / shares).argmin()), self.work
            size = int(sizes[level] * (1 if level == len(sizes) - 1 else random.uniform(0.7, 1.6)))
            low, high = self._multipliers()
            jitter, kink = np.exp(0.4 * random.normal(size=len(low))), random.choice([1, 1, 2, 8])
            merit = Merit(low * jitter / kink, high * jitter * kink, self._improver.capacity)
            if self._seeds:
                size, table = self.size, self._seeds.pop()
                yield from self._fit(self._improver.evaluated(table), high, size)
            else:
                table = self._perturbed(merit, size)
            own = yield from self._improver.improve(self._improver.evaluated(table), merit, 6)
            own = yield from self._improver.shrink(own, merit, size)
            own = yield from self._improver.improve(own, merit, 3)
            if self._is_promising(own, low, _MARGIN):
                own = yield from self._improver.improve(own, merit, 12)
            if self._remember(own) and own.totals[1:].any() and self._is_promising(own, low, 0):
                yield from self._fit(own, high, size)

    def _is_promising(self, own: Controller, multipliers: Floats, margin: float) -> bool:
        """Whether its Lagrangian objective, plus a `margin` of the value, beats the incumbent."""
        slack, value = self._improver.capacity - own.totals[1:], self._incumbent.value
        return bool(own.totals[0] + multipliers @ slack + margin * abs(own.totals[0]) >= value)

    def _fit(self, own: Controller, high: Floats, size: int) -> Steps:
        """Raise the penalty for an excess until there is none, and spend what is left."""
        improver = self._improver
        for factor in (3, 30, 1e3, 1e6):
            merit = Merit(0 * high, factor * high, improver.capacity)
            own = yield from improver.improve(own, merit, 10, patience=2)
            if (own.totals[1:] <= improver.capacity).all():
                break
        own = yield from improver.shrink(own, merit, size)
        self._remember(own)
        return own

    def _perturbed(self, merit: Merit, size: int) -> Ints2:
        random, kind = self._random, self._random.random()
        if self._teachers and kind < max(0.15, 1 - self._imitations[size == self.size] / 4):
            self._imitations[size == self.size] += 1
            teacher = self._teachers[random.integers(len(self._teachers))]
            clusters = int(size * random.choice([1, 1.3, 2])) if size < _LARGE else size
            self.work += _CLUSTERINGS * teacher.work * clusters
            tried = [
                self._improver.evaluated(teacher.table(clusters, random))
                for _ in range(_CLUSTERINGS)
            ]
            return max(tried, key=lambda own: float(merit(own.totals))).table
        own, kind = self._parent(merit, size), random.random()
        table, gains = own.table, self._improver.gains(own, merit)
        room = max(2, size // 4, min(size - own.size, own.size))
        flow = np.sqrt(gains.flow.ravel())
        edges = _drawn(flow, int(random.integers(1, room + 1)), random)
        targets = table[:, 1:].ravel()[edges]
        if kind < 0.35:  # Split nodes: each edge gets a copy of its target.
            return tables.with_nodes(table, table[np.where(targets, targets, own.size)], edges)
        if kind < 0.55:  # Insert a node in an edge: a copy of its source, or any action.
            rows = table[np.maximum(edges[:2] // self._width, min(1, own.size))]
            if random.random() < 0.5:
                rows[:, 0] = random.integers(self._dynamics.allowed.shape[1], size=len(rows))
                rows[:, 1:] = targets[:2, None]
            return tables.with_nodes(table, rows, edges[:2])
        other = self._parent(merit._replace(low=merit.low * np.exp(random.normal())), size).table
        if kind < 0.75 and len(other) > 1:  # Join two controllers, and lead one edge to the second.
            table, (source, seen) = tables.joined(table, other), divmod(edges[0], self._width)
            first = other[0, 1 + self._dynamics.root_seen[0]]
            entry = first if first and random.random() < 0.5 else random.integers(1, len(other))
            table[source, 1 + seen] = own.size + entry
            return table
        if kind < 0.88 and own.size:  # Give a node another action.
            table = table.copy()
            table[random.integers(1, len(table)), 0] = random.integers(
                self._dynamics.allowed.shape[1]
            )
            return table
        # Lead a few edges to any node, or to a new one.
        rows = random.integers(1, own.size + 2, size=(1, 1 + self._width))
        rows[:, 0] = random.integers(self._dynamics.allowed.shape[1])
        table, (source, seen) = np.vstack([table, rows]), np.divmod(edges[:3], self._width)
        table[source, 1 + seen] = random.integers(1, own.size + 2, size=len(source))
        return table

    def _parent(self, merit: Merit, size: int) -> Controller:
        """One of the best with at most `size` nodes."""
        population = self._population
        merits = merit(np.array([own.totals for own in population]))
        merits[[own.size > size for own in population]] = -np.inf
        ranked = np.argsort(-merits, kind="stable")[: max(np.isfinite(merits).sum(), 1)]
        place = ranked[min(self._random.geometric(0.4), len(ranked)) - 1]
        population.append(population.pop(place))
        return population[-1]

    def _remember(self, own: Controller) -> bool:
        """Says whether it is new."""
        totals = np.array([known.totals for known in self._population])
        same = np.flatnonzero(np.isclose(totals, own.totals, 1e-9, 0).all(axis=1))
        if own.size == 0 or any(self._population[j].size <= own.size for j in same):
            return False
        self._population.append(own)
        if len(self._population) > _POPULATION:
            fits = (totals[:, 1:] <= self._improver.capacity).all(axis=1)
            best = np.where(fits, totals[:, 0], -np.inf).argmax()
            del self._population[int(best == 0)]
        return True

    def _multipliers(self) -> tuple[Floats, Floats]:
        """Those of the best mixture, and the same with a guess where they are 0."""
        totals, capacity = (
            np.array([own.totals for own in self._population]),
            self._improver.capacity,
        )
        payoff = np.vstack([0 * totals[0], totals])
        edges = np.append(0, np.ones(len(payoff), np.int64))
        tree = Tree(offsets(np.array([1, len(totals)])), edges, np.ones(1, np.int64), payoff)
        weights = relax(tree, capacity, self._limits).weights
        spread = np.ptp(totals[:, 0]) or abs(totals[0, 0]) or 1.0
        guess = spread / units_of(
            np.where(capacity > 0, capacity, 1e-2 * totals[:, 1:].max(axis=0))
        )
        if weights[0] == 0:
            return 10 * guess, 10 * guess
        low = np.minimum(-weights[1:], 1e3 * guess)
        return np.where(capacity > 0, low, guess), np.where((low > 0) & (capacity > 0), low, guess)

    @property
    def _width(self) -> int:
        return self._dynamics.num_observations


def _drawn(weights: Floats, count: int, random: np.random.Generator) -> Ints:
    """Up to `count` different indices, each in proportion to its weight."""
    keys = random.exponential(size=len(weights)) / np.maximum(weights, 1e-200)
    return np.argsort(keys)[: min(count, max(np.count_nonzero(weights), 1))]

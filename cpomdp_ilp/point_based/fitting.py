"""Fitting the pool to the budgets: the knapsack over the top of the tree."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from cpomdp_ilp._util.arrays import Floats, Ints2
from cpomdp_ilp.core.branch_and_bound import BranchAndBound
from cpomdp_ilp.core.incumbent import Incumbent
from cpomdp_ilp.core.solution import Solution
from cpomdp_ilp.point_based import parameters
from cpomdp_ilp.point_based.bans import Bans, Path, trunk_of
from cpomdp_ilp.point_based.goal import Goal
from cpomdp_ilp.point_based.plans import descendants, leaves_of, plan_of
from cpomdp_ilp.point_based.pool import Nodes
from cpomdp_ilp.point_based.top import Growth, bytes_per_history, grow
from cpomdp_ilp.point_based.top_tree import TopTree
from cpomdp_ilp.policy.graph import PolicyGraph
from cpomdp_ilp.relaxation.lagrangian import Relaxation, proved_bound, relax, units_of
from cpomdp_ilp.search.branching import branching_option
from cpomdp_ilp.search.whole_tree import WholeTree
from cpomdp_ilp.tree.pruned_tree import Task
from cpomdp_ilp.tree.restrict import Mapping, restrict
from cpomdp_ilp.tree.sweeps import best_choice, counts_of

_SECONDS_TO_VERIFY_AN_ENTRY, _SECONDS_FOR_AN_EDGE = 2e-8, 1e-7


def most_histories(goal: Goal) -> int:
    """How large a top its share of the memory allows. With no budget to fit, none is of use."""
    values = goal.values
    each = bytes_per_history(values.dynamics, 30) + 16 * values.blocks.size.max(initial=0)
    return int(goal.limits.free_bytes * parameters.TOP_MEMORY / each) * bool(len(goal.capacity))


@dataclass(frozen=True)
class Fit:
    """A top, and its relaxation unless it holds no plan."""

    goal: Goal
    top_tree: TopTree
    nodes: Nodes
    relaxed: tuple[Relaxation, Mapping] | None
    work: float

    @classmethod
    def of(cls, goal: Goal, bans: Bans, price: Floats, slack: float, size: int) -> "Fit":
        """The top of about `size` histories that keeps `bans`, and is grown for `price`."""
        values, capacity = goal.values, goal.capacity
        dynamics = values.dynamics
        growth = Growth(
            goal.ladder(price),
            len(parameters.GUIDES),
            units_of(capacity),
            capacity == 0,
            slack,
            min(size, most_histories(goal)),
            values.num_sweeps,
        )
        trunk = trunk_of(bans, dynamics.allowed.shape[1])
        top, work = grow(
            dynamics, values.blocks, values.pool, values.nodes, trunk, growth, goal.limits
        )
        top_tree = TopTree.of(top, values.nodes, dynamics.start_payoff)
        restricted = restrict(top_tree.tree, np.ones(top_tree.tree.num_options, bool))
        relaxed = restricted and (relax(restricted[0], capacity, goal.limits, price), restricted[1])
        return cls(
            goal, top_tree, values.nodes, relaxed, work + 5e5 + 300 * top_tree.tree.num_options
        )

    @property
    def price(self) -> Floats:
        """The best weights for the relaxation. They ignore the value if no mix of plans fits."""
        return self.relaxed[0].weights if self.relaxed else self.goal.thrifty()

    @property
    def mixed_value(self) -> float:
        """What the best mix of this top's plans earns. No bound on a mix can be lower."""
        return self.relaxed[0].bound if self.relaxed and self.price[0] > 0 else -np.inf

    def floor_under(self, weights: Floats) -> float:
        """The least that an upper bound under `weights` can come down to."""
        total = best_choice(self.top_tree.tree, weights)[2]
        if total[0] == -np.inf:
            return -np.inf
        return proved_bound(float(total @ weights), weights, self.goal.capacity)

    def search(self, max_work: float) -> float:
        """Offer the best plan that the tree search finds on this top. Returns the work done."""
        goal, incumbent = self.goal, self.goal.incumbent
        if (mix := goal.mix) and self.mixed_value > incumbent.value:
            builders = [self._builder(counts, 1 + len(goal.capacity)) for counts in self._mixed()]
            incumbent.offer(self.mixed_value, lambda: mix([build() for build in builders]), "graph")
        if self.relaxed is None or self.relaxed[0].bound <= incumbent.value or goal.mix:
            return 0.0
        # Its bounds hold for this top alone, so the search has an incumbent of its own.
        own: Incumbent[Floats] = incumbent.challenger(1 / 4)
        task = Task(goal.capacity, own, goal.limits, lambda counts: counts)
        tree, mapping = self.relaxed[0].tree, self.relaxed[1]
        root = WholeTree(task, tree, np.ones(tree.num_options, bool), mapping, self.price)
        search = BranchAndBound(root, own, goal.limits)
        try:
            choice, copies, total = best_choice(tree, goal.with_value(goal.thrifty()))
            if (total[1:] <= task.capacity).all():
                task.offer(float(total[0]), counts_of(tree, choice, copies), mapping, "graph")
            search.advance(max_work / 100)
        finally:
            if own.value > incumbent.value:
                self.offer(own.value, own.candidates[-1].build(), "graph")
        return min(max_work, search.num_subproblems * (3e5 + 100 * tree.num_options))

    def offer(self, value: float, counts: Floats, stage: str) -> None:
        """Offer a plan of the top's tree."""
        build = self._builder(counts, 1)
        self.goal.incumbent.offer(value, lambda: Solution.of(build()), stage)

    def _builder(self, counts: Floats, copies: int) -> Callable[[], PolicyGraph]:
        """It keeps back the time that checking so many such plans will take."""
        dynamics, blocks, nodes = self.goal.values.dynamics, self.goal.values.blocks, self.nodes
        below = descendants(nodes, leaves_of(self.top_tree, counts)[1])
        states = blocks.size[nodes.step[below], nodes.block[below]].sum()
        links = (
            len(dynamics.transitions.column) + len(dynamics.observation_probs.column)
        ) / dynamics.allowed.size
        edges = np.sum(nodes.edge_start[below + 1] - nodes.edge_start[below])
        seconds = states * (links + 8) * _SECONDS_TO_VERIFY_AN_ENTRY + edges * _SECONDS_FOR_AN_EDGE
        self.goal.limits.keep_back(copies * seconds)
        return partial(plan_of, dynamics, blocks, nodes, self.top_tree, counts)

    def mixed_plans(self) -> Ints2:
        """For each plan of the mix, its action at each history."""
        if self.relaxed is None:
            return np.full((1, len(self.top_tree.top.step)), -1)
        return np.array([self.top_tree.actions(counts) for counts in self._mixed()])

    def _mixed(self) -> list[Floats]:
        assert self.relaxed
        relaxation, mapping = self.relaxed
        tree = relaxation.tree
        plans = (best_choice(tree, relaxation.tried[j]) for j in np.flatnonzero(relaxation.mix))
        return [mapping.lift(counts_of(tree, choice, copies)) for choice, copies, _ in plans]

    def contested(self) -> tuple[Path, int] | None:
        """The history and the slot over which the mixed plans differ most, if they differ."""
        chosen = self.relaxed and branching_option(self.relaxed[0])
        if self.relaxed is None or chosen is None:
            return None
        top_tree, option = self.top_tree, self.relaxed[1].origin[chosen] - 1
        history, slot = int(top_tree.history[option]), int(top_tree.kind[option])
        if slot > top_tree.num_actions:
            slot = int(
                self.nodes.action[top_tree.top.leaf[history, slot - top_tree.num_actions - 1]]
            )
        return top_tree.path(history), slot

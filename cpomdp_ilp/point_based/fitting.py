"""Fitting the α-vectors to the budgets: a knapsack problem on the prefix tree."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from cpomdp_ilp._util.arrays import Floats, Ints2
from cpomdp_ilp.core.branch_and_bound import BranchAndBound
from cpomdp_ilp.core.incumbent import Incumbent
from cpomdp_ilp.core.solution import Solution
from cpomdp_ilp.point_based import parameters
from cpomdp_ilp.point_based.goal import Goal
from cpomdp_ilp.point_based.lower.alpha_vectors import Nodes
from cpomdp_ilp.point_based.prefix.bans import Bans, Path, branched_of
from cpomdp_ilp.point_based.prefix.growth import Growth, bytes_per_history, grow
from cpomdp_ilp.point_based.prefix.policies import descendants, leaves_of, plan_of
from cpomdp_ilp.point_based.prefix.prefix_tree import PrefixTree
from cpomdp_ilp.policy.graph import PolicyGraph
from cpomdp_ilp.relaxation.lagrangian import Relaxation, proved_bound, relax, units_of
from cpomdp_ilp.search.branching import branching_option
from cpomdp_ilp.search.whole_tree import WholeTree
from cpomdp_ilp.tree.pruned_tree import Task
from cpomdp_ilp.tree.restrict import Mapping, restrict
from cpomdp_ilp.tree.sweeps import best_choice, counts_of

_SECONDS_TO_VERIFY_AN_ENTRY, _SECONDS_FOR_AN_EDGE = 2e-8, 1e-7
_WORTH_MEASURING = 0.05  # of the time limit. Many states of a block may never occur at its nodes.
_CYCLES = 8  # They take so many times as long to verify.


def most_histories(goal: Goal) -> int:
    """The most that a prefix tree has memory for. With no budget to fit, it needs none."""
    values = goal.values
    each = bytes_per_history(values.dynamics, 30) + 16 * values.blocks.size.max(initial=0)
    return int(goal.limits.free_bytes * parameters.PREFIX_MEMORY / each) * bool(len(goal.capacity))


@dataclass(frozen=True)
class Fit:
    """A prefix tree, and its relaxation unless it holds no plan."""

    goal: Goal
    prefix_tree: PrefixTree
    nodes: Nodes
    relaxed: tuple[Relaxation, Mapping] | None
    work: float

    @classmethod
    def of(cls, goal: Goal, bans: Bans, multipliers: Floats, slack: float, size: int) -> "Fit":
        """With about `size` histories. It keeps `bans`, and is grown for `multipliers`."""
        values, capacity = goal.values, goal.capacity
        dynamics = values.dynamics
        growth = Growth(
            goal.grid(multipliers, slack),
            len(parameters.GUIDES),
            units_of(capacity),
            capacity == 0,
            slack,
            min(size, most_histories(goal)),
            values.num_sweeps,
            values.first_actions(),
        )
        branched = branched_of(bans, dynamics.allowed.shape[1])
        prefix, work = grow(
            dynamics, values.blocks, values.alphas, values.nodes, branched, growth, goal.limits
        )
        prefix_tree = PrefixTree.of(prefix, values.nodes, dynamics.start_payoff)
        restricted = restrict(prefix_tree.tree, np.ones(prefix_tree.tree.num_options, bool))
        relaxed = restricted and (
            relax(restricted[0], capacity, goal.limits, multipliers),
            restricted[1],
        )
        return cls(
            goal,
            prefix_tree,
            values.nodes,
            relaxed,
            work + 5e5 + 300 * prefix_tree.tree.num_options,
        )

    @property
    def multipliers(self) -> Floats:
        """The best weights for the relaxation. They ignore the value if no mixture fits."""
        return self.relaxed[0].weights if self.relaxed else self.goal.min_usage()

    @property
    def mixed_value(self) -> float:
        """What the best mixture of its plans earns. No dual bound on mixtures can be lower."""
        return self.relaxed[0].bound if self.relaxed and self.multipliers[0] > 0 else -np.inf

    def floor_under(self, weights: Floats) -> float:
        """The least that an upper bound under `weights` can come down to."""
        total = best_choice(self.prefix_tree.tree, weights)[2]
        if total[0] == -np.inf:
            return -np.inf
        return proved_bound(float(total @ weights), weights, self.goal.capacity)

    def search(self, max_work: float) -> float:
        """Offer the best plan that the tree search finds here. Returns the work done."""
        goal, incumbent = self.goal, self.goal.incumbent
        if (mix := goal.mix) and self.mixed_value > incumbent.value:
            builders = [self._builder(counts, 1 + len(goal.capacity)) for counts in self._mixed()]
            incumbent.offer(self.mixed_value, lambda: mix([build() for build in builders]), "graph")
        if self.relaxed is None or self.relaxed[0].bound <= incumbent.value or goal.mix:
            return 0.0
        # Its bounds hold for this prefix tree alone, so the search has an incumbent of its own.
        own: Incumbent[Floats] = incumbent.challenger(1 / 4)
        task = Task(goal.capacity, own, goal.limits, lambda counts: counts)
        tree, mapping = self.relaxed[0].tree, self.relaxed[1]
        root = WholeTree(task, tree, np.ones(tree.num_options, bool), mapping, self.multipliers)
        search = BranchAndBound(root, own, goal.limits)
        try:
            choice, copies, total = best_choice(tree, goal.with_value(goal.min_usage()))
            if (total[1:] <= task.capacity).all():
                task.offer(float(total[0]), counts_of(tree, choice, copies), mapping, "graph")
            search.advance(max_work / 100)
        finally:
            if own.value > incumbent.value:
                self.offer(own.value, own.candidates[-1].build(), "graph")
        return min(max_work, search.num_subproblems * (3e5 + 100 * tree.num_options))

    def offer(self, value: float, counts: Floats, stage: str) -> None:
        """Offer a plan of the prefix tree."""
        build = self._builder(counts, 1)
        self.goal.incumbent.offer(value, lambda: Solution.of(build()), stage)

    def _builder(self, counts: Floats, copies: int) -> Callable[[], PolicyGraph]:
        """It keeps back the time that checking so many such plans will take."""
        dynamics, blocks, nodes = self.goal.values.dynamics, self.goal.values.blocks, self.nodes
        below = descendants(nodes, leaves_of(self.prefix_tree, counts)[1])
        states = blocks.size[nodes.step[below], nodes.block[below]].sum()
        links = (
            len(dynamics.transitions.column) + len(dynamics.observation_probs.column)
        ) / dynamics.allowed.size
        edges = np.sum(nodes.edge_start[below + 1] - nodes.edge_start[below])
        seconds = states * (links + 8) * _SECONDS_TO_VERIFY_AN_ENTRY + edges * _SECONDS_FOR_AN_EDGE
        seconds *= copies * (_CYCLES if dynamics.is_stationary else 1)
        build, goal = (
            cache(partial(plan_of, dynamics, blocks, nodes, self.prefix_tree, counts)),
            self.goal,
        )
        measured, share = goal.occurring
        if seconds > 2 * measured and seconds * share > _WORTH_MEASURING * goal.limits.seconds:
            goal.occurring[:] = seconds, (share := max(build()[1] / max(states, 1), 0.05))
        goal.limits.keep_back(seconds * share)
        return lambda: build()[0]

    def mixed_plans(self) -> Ints2:
        """For each plan of the mixture, its action at each history."""
        if self.relaxed is None:
            return np.full((1, len(self.prefix_tree.prefix.step)), -1)
        return np.array([self.prefix_tree.actions(counts) for counts in self._mixed()])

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
        prefix_tree, option = self.prefix_tree, self.relaxed[1].origin[chosen] - 1
        history, slot = int(prefix_tree.history[option]), int(prefix_tree.kind[option])
        if slot > prefix_tree.num_actions:
            slot = int(
                self.nodes.action[
                    prefix_tree.prefix.leaf[history, slot - prefix_tree.num_actions - 1]
                ]
            )
        return prefix_tree.path(history), slot

"""The plans that are known for each kind of member, and the best way to mix or to pick them.

This is the master problem of column generation. It is a tree with a node for each kind of member
and an option for each plan, so the Lagrangian bound and the tree search solve it as they are.
"""

from typing import Any

import numpy as np

from cpomdp_ilp._util.arrays import Floats, Floats2, Ints, offsets
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp.model.constraints import FIT_TOLERANCE
from cpomdp_ilp.model.internals import monitors_of
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.model.team import alike, members_of
from cpomdp_ilp.policy.evaluate import PlanFigures
from cpomdp_ilp.policy.graph import PolicyGraph
from cpomdp_ilp.relaxation.lagrangian import Relaxation, relax
from cpomdp_ilp.solving.run import Run
from cpomdp_ilp.tree.sweeps import best_choice
from cpomdp_ilp.tree.tree import Tree

#: For each member, its plans with their weights.
Weighted = list[list[tuple[float, PlanFigures]]]
# The shares of the bounds that a mix aims at, in turn. Rounding may take it over the first two.
# Each mix is evaluated before it is returned.
_AIMS = (1 - 1e-14, 1 - 1e-12, 1 + 0.997 * FIT_TOLERANCE, 1 + 0.9 * FIT_TOLERANCE)


class Columns:
    """A constraint for every history, or with a bound of 0, binds each plan. Others are priced."""

    def __init__(self, run: Run) -> None:
        members = members_of(run.subject)
        self.groups = alike(members) if len(members) > 1 else [[0]]
        self.problems: list[Problem] = [members[group[0]] for group in self.groups]
        self.sizes = np.array([*map(len, self.groups)])
        guarded = np.array([limit.every_history for limit in monitors_of(run.problem)], bool)
        self.is_hard = guarded | (run.capacity == 0)
        self.plans: list[list[PlanFigures]] = [[] for _ in self.groups]
        self.capacity, self._sign = run.capacity, run.sign
        self._bounds = np.minimum(run.subject.bounds, run.capacity)
        self._totals: list[list[Floats]] = [[] for _ in self.groups]

    @property
    def is_complete(self) -> bool:
        return all(self.plans)

    def add(self, group: int, figures: PlanFigures) -> None:
        total = np.append(self._sign * figures.value, figures.usage * ~self.is_hard)
        is_over = figures.usage > self._bounds * (1 + FIT_TOLERANCE)
        is_known = any((total == other).all() for other in self._totals[group])
        if figures.is_whole and not (is_known or is_over[self.is_hard].any()):
            self.plans[group].append(figures)
            self._totals[group].append(total)

    def add_graph(self, group: int, graph: PolicyGraph) -> None:
        self.add(group, PlanFigures(self.problems[group], graph))

    def tree(self, by_member: bool = False) -> Tree:
        """Equal members take one plan together or, `by_member`, are equal histories."""
        counts, nodes = np.array([1, *map(len, self.plans)]), 1 + np.arange(len(self.plans))
        payoff: Floats2 = np.vstack(
            [np.zeros(1 + len(self.capacity)), *map(np.array, self._totals)]
        )
        child = np.repeat(nodes, self.sizes) if by_member else nodes
        if not by_member:
            payoff *= np.repeat([1, *self.sizes], counts)[:, None]
        edges = np.append(0, np.full(len(payoff), len(child)))
        return Tree(offsets(counts), edges, child, payoff)

    def relaxed(self, limits: Limits) -> Relaxation:
        return relax(self.tree(), self.capacity, limits)

    def mixes(self) -> list[Weighted]:
        """The best mix within the bounds, and then those that use the allowance for rounding."""
        tree, found = self.tree(), []
        for aim in _AIMS:
            relaxation = relax(tree, self._bounds * aim, Limits())
            if relaxation.weights[0] > 0:
                used = np.flatnonzero(relaxation.mix > 1e-290)
                choices = [best_choice(tree, relaxation.tried[j])[0] for j in used]
                slots = np.array(choices) - tree.option_start[:-1]
                found.append(
                    self._weighted(relaxation.mix[used] / relaxation.mix[used].sum(), slots)
                )
        return found

    def picked(self, counts: Floats) -> Weighted:
        """One plan for each member, from a plan of `tree(by_member=True)` as it was then."""
        plans = [figures for own in self.plans for figures in own]
        taken = np.repeat(np.arange(len(plans)), counts[1:].astype(np.int64))
        members = [i for group in self.groups for i in group]
        return [[(1.0, plans[at])] for at in taken[np.argsort(members)].tolist()]

    def _weighted(self, weights: Floats, slots: Ints) -> Weighted:
        found: list[Any] = [None] * int(self.sizes.sum())
        for g, group in enumerate(self.groups):
            own = np.bincount(slots[:, 1 + g], weights)
            order = np.argsort(-own, kind="stable")[: np.count_nonzero(own)]
            pairs = [(min(float(own[j]), 1.0), self.plans[g][j]) for j in order]
            for i in group:
                found[i] = pairs
        return found

"""The plans that are known for each kind of member, and the best way to mix or to pick them.

This is the master problem of column generation. It is a tree with a node for each kind of member
and an option for each plan, so the Lagrangian bound and the tree search solve it as they are.
"""

from collections.abc import Sequence

import numpy as np

from cpomdp_ilp._util.arrays import Floats, Floats2, Ints, offsets
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp.compile.instance import Instance
from cpomdp_ilp.core.solution import Draws, Solution
from cpomdp_ilp.model.constraints.base import FIT_TOLERANCE
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.model.team import alike
from cpomdp_ilp.policy.evaluate import PlanFigures
from cpomdp_ilp.policy.graph import PolicyGraph
from cpomdp_ilp.relaxation.lagrangian import Relaxation, relax
from cpomdp_ilp.tree.sweeps import best_choice
from cpomdp_ilp.tree.tree import Tree

# The shares of the bounds that a mixture aims at, in turn. Rounding may take it over the first two.
# Each mixture is evaluated before it is returned.
_AIMS = (1 - 1e-14, 1 - 1e-12, 1 + 0.997 * FIT_TOLERANCE, 1 + 0.9 * FIT_TOLERANCE)


class Columns:
    """A constraint for every history, or with a bound of 0, binds each plan. Others are priced."""

    def __init__(self, instance: Instance) -> None:
        members = instance.members
        self.groups = alike(members) if len(members) > 1 else [[0]]
        self.problems: list[Problem] = [members[group[0]] for group in self.groups]
        self.sizes = np.array([*map(len, self.groups)])
        self.is_hard = instance.per_history | (instance.capacity == 0)
        self.plans: list[list[PlanFigures]] = [[] for _ in self.groups]
        self.capacity, self._sign = instance.capacity, instance.sign
        self._bounds = np.minimum(instance.subject.bounds, instance.capacity)
        self._totals: list[list[Floats]] = [[] for _ in self.groups]

    @property
    def is_complete(self) -> bool:
        return all(self.plans)

    def add(self, group: int, figures: PlanFigures) -> None:
        total = np.append(self._sign * figures.value, np.where(self.is_hard, 0, figures.usage))
        is_over = figures.usage > self._bounds * (1 + FIT_TOLERANCE)
        is_known = any((total == other).all() for other in self._totals[group])
        if (
            figures.is_whole
            and np.isfinite(total).all()
            and not (is_known or is_over[self.is_hard].any())
        ):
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

    def best(self, weights: Floats) -> float:
        """The highest weighted payoff of the known policies."""
        return (
            float(best_choice(self.tree(), weights)[2] @ weights) if self.is_complete else -np.inf
        )

    def mixture(self) -> Solution:
        """The best within the bounds. Its alternatives use the allowance for rounding."""
        tree, found = self.tree(), list[list[Draws]]()
        for aim in _AIMS:
            relaxation = relax(tree, self._bounds * aim, Limits())
            if relaxation.weights[0] > 0 or (aim == _AIMS[-1] and not found):
                used = np.flatnonzero(relaxation.mix > 1e-290)
                choices = [best_choice(tree, relaxation.tried[j])[0] for j in used]
                slots = np.array(choices) - tree.option_start[:-1]
                found.append(self._draws(relaxation.mix[used] / relaxation.mix[used].sum(), slots))
        figures = [own for plans in self.plans for own in plans]
        return Solution(found[0], figures=figures, alternatives=found[1:])

    def picked(self, counts: Floats) -> Solution:
        """One policy for each member, from a choice on `tree(by_member=True)` as it was then."""
        plans = [figures for own in self.plans for figures in own]
        taken = np.repeat(np.arange(len(plans)), counts[1:].astype(np.int64))
        members = [i for group in self.groups for i in group]
        figures = [plans[at] for at in taken[np.argsort(members)].tolist()]
        return Solution([[(1.0, own.graph)] for own in figures], figures=figures)

    def _draws(self, weights: Floats, slots: Ints) -> list[Draws]:
        found: list[Draws] = [()] * int(self.sizes.sum())
        for g, group in enumerate(self.groups):
            own = np.bincount(slots[:, 1 + g], weights)
            order = np.argsort(-own, kind="stable")[: np.count_nonzero(own)]
            pairs = [(min(float(own[j]), 1.0), self.plans[g][j].graph) for j in order]
            for i in group:
                found[i] = pairs
        return found


def mixture_of(instance: Instance, graphs: Sequence[PolicyGraph]) -> Solution:
    """The best mixture of some policies for one problem."""
    columns = Columns(instance)
    for graph in graphs:
        columns.add_graph(0, graph)
    return columns.mixture() if columns.is_complete else Solution.of(graphs[0])

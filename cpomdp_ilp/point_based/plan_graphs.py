"""Plan graphs as a method."""

import math

from cpomdp_ilp.core.branch_and_bound import BranchAndBound
from cpomdp_ilp.point_based.fitting import Fit
from cpomdp_ilp.point_based.goal import Goal
from cpomdp_ilp.point_based.pool_reuse import inherit
from cpomdp_ilp.point_based.rounds import Region, first_plan
from cpomdp_ilp.point_based.value_function import ValueFunction


class PlanGraphs:
    """Making one offers a first plan, if a single sweep can find one.

    Args:
        earlier: The value function of a problem that began so many steps before this one.
    """

    stage, num_subproblems = "graph", 0

    def __init__(self, goal: Goal, earlier: tuple[ValueFunction, int] | None = None) -> None:
        first_plan(goal)
        if earlier:
            inherit(goal.values, *earlier, goal.for_pool(goal.thrifty()), goal.limits)
        price = goal.values.price
        self._goal, self._root = goal, Region(goal, goal.thrifty() if price is None else price)
        self._search = BranchAndBound(self._root, goal.incumbent, goal.limits)

    @property
    def is_exhausted(self) -> bool:
        return self._search.is_exhausted

    @property
    def work(self) -> float:
        return self._search.work

    @property
    def bound(self) -> float:
        return self._search.bound

    @property
    def num_variables(self) -> int | None:
        return next((fit.top_tree.tree.num_options - 1 for _, fit in self._root.latest), None)

    def advance(self, work: float) -> None:
        try:
            self._search.run(self.stage, work)
        finally:
            if self._root.pace.price is not None and not self._goal.mixes:
                self._goal.values.price = self._root.pace.price

    def top(self, size: int) -> Fit:
        """A top of about `size` histories for all plans, grown around the present price."""
        price = self._root.price if self._root.pace.price is None else self._root.pace.price
        return Fit.of(self._goal, {}, price, math.inf, size)

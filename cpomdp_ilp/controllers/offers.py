"""Handing a controller to the incumbent, once it is known to fit."""

import numpy as np

from cpomdp_ilp._util.arrays import Bools, Floats2, Ints2, Ints3
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp.compile.instance import Instance
from cpomdp_ilp.controllers.stationary import evaluator_for
from cpomdp_ilp.controllers.tables import graph_of_table, only
from cpomdp_ilp.core.context import Context
from cpomdp_ilp.core.solution import Solution
from cpomdp_ilp.policy.evaluate import PlanFigures

# Each node lowers what is offered by this share, so that the smaller of two equal controllers wins.
# With no horizon, values are less exact.
_PER_NODE = (4e-15, 1e-12)
_WORK_TO_CHECK_A_STEP = 8000


class Offers:
    """
    Attributes:
        capacity: For the usages, and then 0 for the unavailable actions.
        undecided: The highest value of a controller that had too many histories to be checked.
        work: Of those checks.
    """

    def __init__(self, instance: Instance, context: Context, stage: str) -> None:
        self._instance, self._context, self._stage = instance, context, stage
        self.dynamics = instance.unreduced or instance.dynamics  # A counter may need to wait.
        self.capacity, self.undecided, self.work = np.append(instance.capacity, 0.0), -np.inf, 0.0

    def offer(self, tables: Ints3, totals: Floats2, most_checks: int) -> Bools:
        """Offer the best that fits. Returns the constraints for every history that some broke."""
        incumbent, problem = self._context.incumbent, self._instance.problem
        share = _PER_NODE[self._instance.is_endless]
        values = totals[:, 0] - share * tables.shape[1] * np.abs(totals[:, 0])
        fits = (totals[:, 1:] <= self.capacity).all(axis=1)
        better = np.flatnonzero(fits & (values > incumbent.value))
        broken = np.zeros(len(self.capacity), bool)
        for j in better[np.argsort(-values[better], kind="stable")][:most_checks]:
            table = tables[j].copy()
            if self._instance.per_history.any():
                graph, limits = self._solution(table).only_graph, self._context.limits
                figures = PlanFigures(problem, graph, limits, refine=False)
                self.work += _WORK_TO_CHECK_A_STEP * problem.horizon
                limits.check_time()
                if (is_over := figures.usage > self._instance.capacity).any():
                    if (figures.least_usage <= self._instance.capacity).all():
                        self.undecided = max(self.undecided, float(totals[j, 0]))
                    broken[:-1] |= is_over
                    continue
            incumbent.offer(float(values[j]), lambda: self._solution(table), self._stage)  # noqa: B023
            break
        return broken

    def _solution(self, table: Ints2) -> Solution:
        dynamics = self.dynamics
        visited = evaluator_for(self._instance, Limits()).visited(np.maximum(table, 0))
        return Solution.of(graph_of_table(only(table, visited), dynamics.root_seen))

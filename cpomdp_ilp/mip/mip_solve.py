"""A MIP solver as a method. Only what can be checked is believed."""

import math

import numpy as np

from cpomdp_ilp._util.arrays import Floats
from cpomdp_ilp.core.context import Context
from cpomdp_ilp.core.method import Method
from cpomdp_ilp.ilp.formulations import Encoding, encode
from cpomdp_ilp.ilp.history_rows import with_history_rows
from cpomdp_ilp.ilp.program import conditioned, doubted, with_scaled_cost
from cpomdp_ilp.mip.backend import Solution, Termination
from cpomdp_ilp.mip.repair import cover_cut, repair
from cpomdp_ilp.mip.solver import Solver, typical_cost
from cpomdp_ilp.tree.pruned_tree import PrunedTree
from cpomdp_ilp.tree.sweeps import is_plan, total_payoff

_MAX_SOLVES = 3
_SECONDS_PER_VARIABLE = 1e-6  # Encoding cannot be cut short, so it is not begun with less time.


def encoded(context: Context, pruned: PrunedTree) -> Encoding:
    """The ILP of a tree, in the formulation that was asked for."""
    tree, limits = pruned.tree, context.limits
    limits.check_time(ahead=tree.num_options * _SECONDS_PER_VARIABLE)
    with context.stage("build"):
        formulation = "compact" if tree.is_merged else context.settings.formulation
        encoding = encode(tree, pruned.stops, pruned.task.capacity, formulation)
        return with_history_rows(encoding, pruned, limits)


class MipSolve(Method):
    """It offers the solver's plans, and passes its bound on as a claim, all in one turn.

    A plan over a budget is repaired and cut off, and the solver runs again, a few times at most.
    """

    def __init__(
        self, name: str, context: Context, pruned: PrunedTree, encoding: Encoding, seconds: float
    ) -> None:
        self.stage, self._context, self._seconds = name, context, seconds
        self._pruned, self._encoding = pruned, encoding
        #: The solver's last answer, if a limit cut it short.
        self.stopped: Solution | None = None
        with context.stage("build"):
            typical = typical_cost(pruned.task.incumbent, pruned.tree)
            self._program, self._scale = with_scaled_cost(conditioned(encoding.program), typical)

    def advance(self, work: float) -> None:
        context, self.is_exhausted = self._context, True
        solver = Solver(self.stage, context, self._pruned.tree)
        for _ in range(_MAX_SOLVES):
            context.limits.check_time()
            solution = solver.solve(self._program, self._start(), self._report, self._seconds)
            none_fits = solution.termination == Termination.INFEASIBLE
            self._report(bound=math.inf if none_fits else solution.bound)
            overspent = None if solution.x is None else self._offer(solution.x)
            if overspent is not None:
                with context.stage("check", "repair"):
                    repair(self._pruned, overspent)
            if solution.termination == Termination.STOPPED:
                self.stopped = solution
                return
            cut = None if overspent is None else cover_cut(self._pruned, self._encoding, overspent)
            if cut is None or context.incumbent.is_proved:
                return
            self._program = self._program.with_rows(cut[None], -np.inf, cut.sum() - 1)

    def _report(self, x: Floats | None = None, bound: float = -math.inf) -> None:
        if x is not None:
            self._offer(x)
        bound = doubted(bound, self._program) if bound > -math.inf else bound
        self.bound = min(self.bound, max(-bound / self._scale, self._pruned.rest))
        self._context.incumbent.claim(self.bound, self.stage)

    def _start(self) -> Floats | None:
        counts = self._pruned.incumbent_counts() if self._context.settings.warm_start else None
        if counts is None or not self._program.is_satisfied_by(counts[self._encoding.options]):
            return None
        return counts[self._encoding.options]

    def _offer(self, x: Floats) -> Floats | None:
        """Offer `x` if it is a plan that fits. Returns its counts if it is a plan that does not."""
        pruned = self._pruned
        if np.shape(x) != self._encoding.options.shape:
            return None
        counts = self._encoding.to_counts(x)
        if not is_plan(pruned.tree, counts):
            return None
        total = total_payoff(pruned.tree, counts)
        if (total[1:] > pruned.task.capacity).any():
            return counts
        pruned.task.offer(float(total[0]), counts, pruned.mapping, self.stage)
        return None

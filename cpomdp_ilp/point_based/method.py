"""Point-based value iteration under constraints, as a method. Results call it "graph"."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from cpomdp_ilp._util.arrays import Floats
from cpomdp_ilp._util.jit import compile_ahead
from cpomdp_ilp.compile.instance import Instance
from cpomdp_ilp.compile.observed import observed_work
from cpomdp_ilp.core.branch_and_bound import BranchAndBound
from cpomdp_ilp.core.context import Context
from cpomdp_ilp.core.method import Method
from cpomdp_ilp.mip.solver import Solver
from cpomdp_ilp.point_based.fitting import Fit
from cpomdp_ilp.point_based.goal import Goal
from cpomdp_ilp.point_based.parameters import QUICK_BOUND_WORK, SOLVERS_PREFIX
from cpomdp_ilp.point_based.prefix_ilp import solve_prefix
from cpomdp_ilp.point_based.reuse import inherit
from cpomdp_ilp.point_based.rounds import Subproblem, first_plan
from cpomdp_ilp.point_based.stationary.value_function import StationaryValues
from cpomdp_ilp.point_based.upper.upper_bound import observed_bound
from cpomdp_ilp.point_based.value_function import ValueFunction
from cpomdp_ilp.relaxation.columns import mixture_of

# About half of the compiling, in the order in which it is needed.
_LATER_KERNELS = ".sampling", ".bounds", ".trials", ".belief_points", ".rounding", ".subgradient"


@dataclass
class PointBasedCache:
    """
    Attributes:
        earlier: The value function of a problem that began so many steps before this one.
    """

    values: ValueFunction | None = None
    earlier: tuple[ValueFunction, int] | None = None

    @property
    def multipliers(self) -> Floats | None:
        """The latest weights of the Lagrangian objective."""
        return self.values.multipliers if self.values else None


def _prove_quickly(instance: Instance, context: Context) -> None:
    """The QMDP bound with no multipliers, if it is cheap. The method's own comes late."""
    dynamics, capacity = instance.dynamics, instance.capacity
    if dynamics.horizon * observed_work(dynamics) < QUICK_BOUND_WORK:
        bound = observed_bound(dynamics, np.append(1.0, 0 * capacity), capacity, context.limits)
        context.incumbent.prove(bound, PointBased.stage)


class PointBased(Method):
    """Starting it offers a first policy, if a single sweep can find one."""

    stage = "graph"

    def __init__(self, goal: Goal) -> None:
        multipliers = goal.values.multipliers
        self._goal, self._root = (
            goal,
            Subproblem(goal, goal.min_usage() if multipliers is None else multipliers),
        )
        self._search = BranchAndBound(self._root, goal.incumbent, goal.limits)
        self._search.stage = self.stage

    @classmethod
    def start(cls, instance: Instance, context: Context) -> "PointBased":
        cache, settings, limits = instance.cache(PointBasedCache), context.settings, context.limits
        dynamics, capacity, incumbent = instance.dynamics, instance.capacity, context.incumbent
        compile_ahead(_LATER_KERNELS)
        with context.stage("warm_start", cls.stage):
            if instance.is_endless and not (cache.values and cache.values.suits(capacity)):
                given = dynamics, instance.ending, capacity, settings.seed, limits
                cache.values = StationaryValues(*given)
            if not instance.is_endless and dynamics.num_payoffs > context.tuning.rule_from:
                _prove_quickly(instance, context)
            if cache.values is None:
                cache.values = ValueFunction(dynamics, settings.seed, limits)
            mix = partial(mixture_of, instance) if settings.randomised else None
            goal = Goal(cache.values, capacity, incumbent, limits, settings.threads, mix)
            first_plan(goal)
            if cache.earlier:
                inherit(goal.values, *cache.earlier, goal.for_scoring(goal.min_usage()), limits)
                cache.earlier = None
        return cls(goal)

    @property
    def num_variables(self) -> int | None:
        return next((fit.prefix_tree.tree.num_options - 1 for _, fit in self._root.latest), None)

    def advance(self, work: float) -> None:
        search = self._search
        try:
            search.advance(work)
        finally:
            self.work, self.bound, self.is_exhausted = (
                search.work,
                search.bound,
                search.is_exhausted,
            )
            if self._root.balance.multipliers is not None and not self._goal.mix:
                self._goal.values.multipliers = self._root.balance.multipliers

    def solve_prefix_with(self, solver: str, context: Context) -> None:
        """Hand a MIP solver a small prefix tree, which is grown for the present multipliers."""
        multipliers = (
            self._root.multipliers
            if self._root.balance.multipliers is None
            else self._root.balance.multipliers
        )
        fit = Fit.of(self._goal, {}, multipliers, math.inf, SOLVERS_PREFIX)
        solve_prefix(fit, Solver(solver, context))

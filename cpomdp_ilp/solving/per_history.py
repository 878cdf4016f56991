"""Constraints for every history: on the whole tree or, past that, by restrictions and relaxations.

A policy that keeps such a constraint also keeps it overall, so the overall problem is a relaxation.
For a penalty, so is a run budget that charges each action its least.
"""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from cpomdp_ilp._util.limits import OutOfTime
from cpomdp_ilp.compile.instance import Instance
from cpomdp_ilp.core.context import Context
from cpomdp_ilp.core.settings import Settings
from cpomdp_ilp.core.solution import Solution
from cpomdp_ilp.core.status import Limit
from cpomdp_ilp.errors import TooLargeError
from cpomdp_ilp.heuristics.truncation import truncated
from cpomdp_ilp.model.constraints.base import FIT_TOLERANCE
from cpomdp_ilp.model.constraints.run_budget import RunBudget
from cpomdp_ilp.model.internals import monitors_of, with_constraint, with_monitors
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.policy.evaluate import PlanFigures
from cpomdp_ilp.policy.forward import expectation
from cpomdp_ilp.policy.graph import PolicyGraph
from cpomdp_ilp.relaxation.lagrangian import units_of
from cpomdp_ilp.search.tree_search import exact_search
from cpomdp_ilp.solving import portfolio
from cpomdp_ilp.solving.on_tree import BYTES_PER_VARIABLE, solve_tree
from cpomdp_ilp.solving.subsolve import subsolve
from cpomdp_ilp.tree.build import Trees
from cpomdp_ilp.tree.minimal_graph import without_duplicates

_COPIES = 2.0  # of the tree, for the Pareto lists beside it
_LEAST_TIE_BREAK = 1e-6  # of the value, that the safest of the overall optima may cost
_BISECTIONS = 5  # Lower overall bounds that are tried as restrictions.
_ROUGH_GAP = 5e-3  # They lose more than that anyway.
_FIRST_POLICY_GAP = 0.05  # where one only guards against a time limit, before the tree is built
# The totals of a run budget that replaces a penalty. The second is tried only where the penalty
# ignores the state, so that rounding is all that is lost.
_TOTALS = (240, 2400)
# In the restriction this is relative to each cost, and its policy is evaluated again. In the
# relaxation it is in units, and 10,000 steps of it stay far below the one unit that would matter.
_ROUNDING = 1e-12


def applies(instance: Instance, settings: Settings) -> bool:
    return bool(instance.per_history.any())


def solve(instance: Instance, context: Context) -> None:
    problem, settings, tuning = instance.problem, context.settings, context.tuning
    is_pricing, trees = instance.objective is not None, Trees(instance, context)
    idle = [
        k
        for k, (monitor, bound) in enumerate(zip(instance.monitors, problem.bounds, strict=True))
        if monitor.every_history
        and monitor.most_usage(problem.horizon, problem.model.discount) <= bound
    ]
    if idle and not is_pricing:  # No policy can break these, so they may as well hold overall.
        same = Instance(with_overall_bounds(problem, 1.0, idle))
        inner = subsolve(same, context, settings.gap, is_restriction=True)
        context.incumbent.take_bound(inner.incumbent)
        return
    if not portfolio.prepare(instance, context):
        return
    merge, variables = settings.formulation == "compact", trees.size.num_variables
    search = _Search(instance, context)
    is_buildable = variables <= tuning.large_per_history_tree and not search.lacks_memory
    if settings.needs_whole_tree:
        solve_tree(instance, context, trees.whole(merge, BYTES_PER_VARIABLE))
    elif is_buildable and (settings.builds_trees or is_pricing):
        if variables > tuning.small_per_history_tree and not is_pricing:
            if search.is_settled_overall():
                return
            if not context.incumbent.candidates:  # The tree may take all the time that there is.
                search.lower_the_bounds(is_any_enough=True)
        solve_tree(instance, context, trees.whole(merge))
    elif is_pricing:
        raise TooLargeError(
            "randomising under a constraint for every history needs the whole tree, which has "
            f"about {variables:.2g} variables; lower the horizon, or do not randomise"
        )
    else:
        search.without_the_tree()


def with_overall_bounds(problem: Problem, share: float, only: list[int] | None = None) -> Problem:
    """With a `share` of each bound for every history, or of `only` some, as an overall bound."""
    monitors, bounds = list(monitors_of(problem)), list(problem.bounds)
    for k in only or [k for k, monitor in enumerate(monitors) if monitor.every_history]:
        monitors[k], bounds[k] = replace(monitors[k], every_history=False), share * bounds[k]
    return with_monitors(problem.with_bounds(bounds), monitors)


def _with_run_budgets(problem: Problem, totals: int, is_restriction: bool) -> Problem:
    """With run budgets for the penalties on every history, and overall bounds for the risks.

    In a restriction, each action costs as in its worst state, rounded up. In a relaxation it costs
    as in its best state, rounded down.
    """
    other = with_overall_bounds(problem, 1.0)
    discounts = problem.model.discount ** np.arange(problem.horizon)[:, None, None]
    for k, (monitor, bound) in enumerate(zip(monitors_of(problem), problem.bounds, strict=True)):
        if monitor.is_probability or not monitor.every_history:
            continue
        table = monitor.action_table
        cost = discounts * (np.max if is_restriction else np.min)(table, axis=1, keepdims=True)
        if bound == 0:
            cost, budget = 1.0 * (cost > 0), 0.0
        elif (cost == np.round(cost)).all() and bound <= max(_TOTALS):
            budget = math.floor(bound * (1 + (0 if is_restriction else 2 * FIT_TOLERANCE)))
        else:
            units, budget = np.minimum(cost, 2 * bound) / bound * totals, totals
            cost = (
                np.ceil(units * (1 - _ROUNDING)) if is_restriction else np.floor(units + _ROUNDING)
            )
        run_budget = RunBudget(np.broadcast_to(cost, (len(cost), *table.shape[1:])), budget)
        replaces = is_restriction or (table == table[:, :1]).all()
        other = with_constraint(other, k if replaces else len(other.bounds), run_budget)
    return other


class _Search:
    """For policies and dual bounds, among problems whose constraints all hold overall."""

    def __init__(self, instance: Instance, context: Context) -> None:
        self._instance, self._problem, self._context = instance, instance.problem, context
        self._trees, self._incumbent = Trees(instance, context), context.incumbent

    @property
    def lacks_memory(self) -> bool:
        """Whether that alone keeps the tree from being built."""
        size, context = self._trees.size, self._context
        is_small = size.num_variables <= context.tuning.large_per_history_tree
        return is_small and not context.limits.fits(_COPIES * size.num_bytes)

    def without_the_tree(self) -> None:
        context, incumbent = self._context, self._incumbent
        is_done = self._by_run_budgets() or self.is_settled_overall()
        is_near = incumbent.bound <= incumbent.value + _ROUGH_GAP * abs(incumbent.value)
        if not (is_done or (incumbent.candidates and is_near)):
            self.lower_the_bounds()
        if not (self._problem.full_horizon or incumbent.is_settled):
            self._offer_short_policy()
        if context.was_short_of_time and not incumbent.is_settled:  # The rest of it is of use.
            self.is_settled_overall(0.8)
        if incumbent.is_settled:
            return
        if not incumbent.candidates:
            if context.was_short_of_time:
                raise OutOfTime
            raise TooLargeError(
                "no plan was found that is sure to keep the bound for every history, and the tree, "
                f"of about {self._trees.size.num_variables:.2g} variables, was not built "
                f"({self._cure()}); let the plan stop (full_horizon=False), or use scope='overall'"
            )
        if self.lacks_memory and context.settings.builds_trees:
            context.limit = Limit.MEMORY
        context.note(
            f"the whole tree was not built ({self._cure()}), so the plan is the best found under "
            "other constraints, and the bound is that of looser ones"
        )

    def is_settled_overall(self, share: float = 0.3) -> bool:
        """Whether the overall optimum, or the safest of its ties, settles the solve."""
        context, per_history = self._context, self._instance.per_history
        overall, gap = Instance(with_overall_bounds(self._problem, 1.0)), context.settings.gap
        inner = subsolve(overall, context, gap, share)
        found = inner.incumbent
        self._incumbent.take_bound(found)
        if not self._offer(inner) and found.is_proved and found.best:
            usage = expectation(self._problem, found.best.only_graph).usage
            room = max(gap, _LEAST_TIE_BREAK) * abs(found.value) / per_history.sum()
            safest = overall.with_objective(np.append(1.0, -(per_history * room / units_of(usage))))
            self._offer(subsolve(safest, context, gap, 0.2))
        return self._incumbent.is_settled

    def lower_the_bounds(self, is_any_enough: bool = False) -> None:
        """Bisect on the share of each bound that is allowed overall."""
        context, incumbent = self._context, self._incumbent
        gap = max(context.settings.gap, _FIRST_POLICY_GAP if is_any_enough else _ROUGH_GAP)
        fitting, failing = 0.0, 1.0
        for _ in range(_BISECTIONS):
            share = math.sqrt(max(fitting, failing**3 / 64) * failing)
            inner = subsolve(Instance(with_overall_bounds(self._problem, share)), context, gap, 0.2)
            is_too_low = inner.incumbent.final_bound <= incumbent.value or not inner.incumbent.best
            is_low_enough = self._offer(inner) or is_too_low
            fitting, failing = (share, failing) if is_low_enough else (fitting, share)
            if is_any_enough and incumbent.candidates:
                return
        if not incumbent.candidates:
            safest = Instance(with_overall_bounds(self._problem, 0.0))
            self._offer(subsolve(safest, context, gap, 0.5))

    def _by_run_budgets(self) -> bool:
        """Solve a restriction and a relaxation. Says whether that leaves nothing to try."""
        context, incumbent = self._context, self._incumbent
        monitors = [monitor for monitor in self._instance.monitors if monitor.every_history]
        tables = [monitor.action_table for monitor in monitors if not monitor.is_probability]
        if not tables:
            return False
        has_floor = any(table.min(axis=1).any() for table in tables)
        is_tight = len(tables) == len(monitors) and all((t == t[:, :1]).all() for t in tables)
        gap = (context.settings.gap if is_tight else max(context.settings.gap, _ROUGH_GAP)) / 2
        is_enclosed = False
        for totals in _TOTALS[: None if is_tight else 1]:
            with suppress(TooLargeError):
                restriction = Instance(_with_run_budgets(self._problem, totals, True))
                self._offer(subsolve(restriction, context, gap, 0.3))
                if has_floor:
                    relaxation = Instance(_with_run_budgets(self._problem, totals, False))
                    self._offer(inner := subsolve(relaxation, context, gap, 0.3))
                    incumbent.take_bound(inner.incumbent)
                    is_enclosed = is_tight and bool(incumbent.candidates)
            if incumbent.is_settled:
                return True
        return is_enclosed

    def _offer(self, inner: Context) -> bool:
        """Offer the policy of another problem, and say whether it keeps this one's constraints.

        If it does not, and may stop, it is offered with a stop wherever it would break one.
        """
        if not inner.incumbent.best:
            return False
        problem, stage = self._problem, inner.incumbent.candidates[-1].stage
        graph = first = inner.incumbent.best.only_graph
        with self._context.stage("check"):
            fits, value = self._offer_graph(graph, stage)
            if fits or problem.full_horizon or value <= self._incumbent.value:
                return fits
            for k in np.flatnonzero(self._instance.per_history).tolist():
                if shorter := truncated(problem, graph, k, self._context.limits):
                    graph = without_duplicates(shorter)
            if graph is not first:
                self._offer_graph(graph, stage)
        return False

    def _offer_graph(self, graph: PolicyGraph, stage: str) -> tuple[bool, float]:
        """Returns whether it fits, and its value."""
        figures = PlanFigures(self._problem, graph, self._context.limits.with_grace(), refine=False)
        value = self._instance.sign * figures.value
        if fits := figures.is_whole and self._problem.fits(figures.usage.tolist()):
            self._incumbent.offer(value, lambda: Solution.of(graph, figures), stage)
        return fits, value

    def _offer_short_policy(self) -> None:
        """The best policy that stops within the steps whose tree is quick to build."""
        context, trees = self._context, self._trees
        sizes = np.cumsum(trees.size.variables)
        steps = int(np.searchsorted(sizes, context.tuning.short_per_history_tree))
        whole = trees.over(*trees.with_masses(max(steps, 1)))
        with context.stage("solve", "tree"), self._incumbent.challenged() as challenger:
            challenger.gap = _ROUGH_GAP
            task = replace(whole.task, incumbent=challenger)
            if pruned := replace(whole, task=task).without_bans():
                exact_search(pruned, context).advance(context.tuning.turn)

    def _cure(self) -> str:
        context = self._context
        if not context.settings.builds_trees:
            return f"backend={context.settings.backend!r} builds none, so try 'auto'"
        if self.lacks_memory:
            needed = (_COPIES * self._trees.size.num_bytes + context.limits.held) / 1e9
            return f"that needs a memory_limit (--memory-limit) of {1.1 * needed:.2g} GB"
        return "that needs a lower horizon"

"""Scenarios: the block-diagonal model, with a budget row for each constraint in each scenario.

Few rows bind. So the problem is solved with some of them, which is a relaxation, and those that
its policies break are added. A policy counts once it has been evaluated in every scenario.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from cpomdp_ilp._util.arrays import Floats
from cpomdp_ilp.compile.bounds import rewards_bound
from cpomdp_ilp.compile.instance import Instance
from cpomdp_ilp.core.context import Context, Strategy
from cpomdp_ilp.core.settings import Settings
from cpomdp_ilp.core.solution import Solution
from cpomdp_ilp.core.status import Progress
from cpomdp_ilp.errors import CpomdpError
from cpomdp_ilp.model.block_diagonal import BudgetRows
from cpomdp_ilp.model.infinite_horizon import must_end
from cpomdp_ilp.policy.forward import expectation
from cpomdp_ilp.results.result import Infeasibility
from cpomdp_ilp.solving.diagnosis import Diagnosis
from cpomdp_ilp.solving.subsolve import subsolve
from cpomdp_ilp.tree.build import TreeCache

_FEW_ROWS = 4  # So many are taken at once.
_NEARLY = 0.95  # A row that is so full is likely to be broken later.
_SECONDS_TO_VERIFY_A_STEP = 3e-4  # in each scenario


class _Broken(Exception):
    """A policy breaks a row that was left out."""


@dataclass
class RowCache:
    """The instances with some of the rows, and the rows that were needed last."""

    builder: BudgetRows | None = None
    instances: dict[tuple[int, ...], Instance] = field(default_factory=dict)
    needed: tuple[int, ...] = ()


def applies(instance: Instance, settings: Settings) -> bool:
    return bool(instance.problem.scenarios)


def with_rows(instance: Instance, rows: tuple[int, ...] | None = None) -> Instance:
    """The plain instance with `rows`, or with all. One without scenarios stays as it is."""
    problem, cache = instance.problem, instance.cache(RowCache)
    if not (count := len(problem.scenarios)):
        return instance
    rows = tuple(range(count * len(problem.bounds))) if rows is None else rows
    if rows not in cache.instances:
        cache.builder = cache.builder or BudgetRows(problem)
        cache.instances = {rows: Instance(cache.builder.problem(rows))}
    return cache.instances[rows].with_bounds([problem.bounds[row // count] / count for row in rows])


def solve(instance: Instance, context: Context) -> None:
    problem, settings, cache = instance.problem, context.settings, instance.cache(RowCache)
    count = len(problem.scenarios) * len(problem.bounds)
    if settings.backend == "fptas" and count > 1:
        raise CpomdpError(
            "the FPTAS handles one budget, and each scenario has its own; use backend='auto' or a "
            "MIP backend"
        )
    pairs = zip(problem.model.weights, problem.scenarios, strict=True)
    context.incumbent.prove(sum(w * rewards_bound(own) for w, own in pairs if w), "rewards")
    steps = 1 if instance.is_endless else problem.horizon
    context.limits.keep_back(len(problem.scenarios) * steps * _SECONDS_TO_VERIFY_A_STEP)
    # Where runs must end, a scenario's rows also say which of its states end one.
    is_ending = instance.is_endless and must_end(problem.model.scenarios[0], problem.full_horizon)
    if count <= _FEW_ROWS or is_ending or not settings.is_own_search:
        _solve_with(instance, context)
        return
    while broken := _solve_with(instance, context, cache.needed):
        cache.needed, context.limit = tuple(sorted({*cache.needed, *broken})), None
        if context.incumbent.is_proved:
            return


def on_all_rows(instance: Instance, joint: Instance, strategy: Strategy) -> Strategy:
    """For a built ILP: follow `strategy` on `joint`, which has all rows and any added ones."""
    instance.cache(RowCache).instances = {tuple(range(len(joint.capacity))): joint}

    def follow(instance: Instance, context: Context) -> None:
        _solve_with(instance, context, None, strategy)
        instance.cache(TreeCache).with_rows = joint.cache(TreeCache).with_rows

    return follow


def _solve_with(
    instance: Instance,
    context: Context,
    rows: tuple[int, ...] | None = None,
    strategy: Strategy | None = None,
) -> list[int]:
    """Solve with `rows`, or all. It stops at a policy that breaks others, and returns some."""
    incumbent, broken, checked = context.incumbent, list[int](), context.incumbent.value
    follow = strategy or context.strategy
    assert follow

    def watched(joint: Instance, inner: Context) -> None:
        pass_on, found = inner.listener, inner.incumbent

        def check(moment: Progress) -> None:
            nonlocal checked
            if rows is not None and found.best and found.value > checked and not broken:
                checked = found.value
                broken.extend(_rows_to_add(instance, found.best, rows))
            if broken:
                raise _Broken
            assert pass_on
            pass_on(moment)
            incumbent.prove(found.bound, found.bound_stage)

        for candidate in incumbent.candidates[-1:]:
            found.offer(*candidate)
        inner.listener = check
        try:
            follow(joint, inner)
        except _Broken:
            found.claimed = math.inf  # A MIP solver's claim has had no audit yet.
        finally:
            # They may quote a policy that breaks a row which was left out.
            if broken or (rows is not None and inner.settings.max_nodes):
                inner.notes.clear()

    joint, gap = with_rows(instance, rows), context.settings.gap
    found = subsolve(joint, context, gap, is_restriction=True, strategy=watched).incumbent
    incumbent.take_bound(found)
    incumbent.mixed_bound = min(incumbent.mixed_bound, found.mixed_bound)
    return broken


def _rows_to_add(instance: Instance, solution: Solution, rows: tuple[int, ...]) -> list[int]:
    """If it breaks a row that was left out: those that it fills most, or else none."""
    usage = [
        sum(
            weight * expectation(own, graph).usage
            for weight, graph in solution.members[0]
            if weight
        )
        for own in instance.problem.scenarios
    ]
    used, capacity = np.array(usage).T.ravel(), np.repeat(instance.capacity, len(usage))
    used[list(rows)] = 0.0
    if (used <= capacity).all():
        return []
    share = np.divide(used, capacity, out=np.where(used > 0, np.inf, 0.0), where=capacity > 0)
    order = np.argsort(-share, kind="stable")[: max(_FEW_ROWS, len(rows) // 2)]
    return [int(row) for row in order if share[row] >= _NEARLY]


class ScenarioDiagnosis(Diagnosis):
    """The least usage in the worst scenario is known where one scenario alone needs as much."""

    def __init__(self, instance: Instance, context: Context) -> None:
        self._whole = instance
        super().__init__(with_rows(instance), context)

    def findings(self) -> Infeasibility:
        problem, rows = self._whole.problem, super().findings()
        count = len(problem.scenarios)

        def worst(by_row: Floats) -> Floats:
            return count * np.fmax.reduce(np.reshape(by_row, (-1, count)), axis=1)

        least = worst(np.array(rows.least_usage))
        reached = np.min([np.full(len(least), np.inf), *map(worst, self._usages)], axis=0)
        least[reached > least * (1 + 1e-9)] = math.nan
        enough = None
        if rows.sufficient_bounds:
            most = [1 if own.is_probability else np.inf for own in self._whole.monitors]
            needed = np.clip(worst(np.array(rows.sufficient_bounds)), problem.bounds, most)
            enough = tuple(needed.tolist())
        return Infeasibility(tuple(least.tolist()), enough, rows.stopping_helps)

"""The final check: from the incumbent to a result whose figures come from the model alone."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from cpomdp_ilp._util.interrupts import Interrupts
from cpomdp_ilp.compile.instance import Instance
from cpomdp_ilp.core.context import Context
from cpomdp_ilp.core.solution import Solution
from cpomdp_ilp.core.status import Limit, Status
from cpomdp_ilp.model.internals import snapshot_of
from cpomdp_ilp.policy.evaluate import Evaluation, evaluate_with_size
from cpomdp_ilp.policy.mixture import Plan
from cpomdp_ilp.results.result import Result
from cpomdp_ilp.solving.diagnosis import Diagnosis
from cpomdp_ilp.solving.mixtures import bound_on_mixtures
from cpomdp_ilp.solving.scenarios import ScenarioDiagnosis
from cpomdp_ilp.tree.build import TreeCache

_Verified = tuple[tuple[Plan, ...], Evaluation]


def verify(instance: Instance, context: Context, interrupts: Interrupts) -> Result:
    incumbent = context.incumbent
    bound, proof_stage = incumbent.dual_bound, incumbent.proof_stage
    with context.stage("check"):
        plan, plan_stage = _best_plan(instance, context) if bound > -math.inf else (None, "")
    if plan is None:
        status = Status.INFEASIBLE if bound == -math.inf else Status.NO_SOLUTION
    else:
        value = instance.sign * plan[1].value
        bound = incumbent.without_noise(bound, value)
        status = Status.OPTIMAL if incumbent.proves(value, bound) else Status.FEASIBLE
    kind = ScenarioDiagnosis if instance.problem.scenarios else Diagnosis
    diagnosis = kind(instance, context) if status == Status.INFEASIBLE else None
    if diagnosis and not interrupts.came:
        with interrupts.welcome():
            diagnosis.work_out()
    findings, obstacle = (diagnosis.findings(), diagnosis.obstacle) if diagnosis else (None, "")
    if findings and (size := context.settings.max_nodes):  # The advice holds for larger policies.
        findings = replace(findings, sufficient_bounds=None)
        obstacle = obstacle or f"no controller with max_nodes={size} fits"
    limit = None if status in (Status.OPTIMAL, Status.INFEASIBLE) else context.limit
    context.stats.total_time = context.limits.elapsed
    return Result(
        problem=instance.subject,
        status=status,
        bound=instance.sign * bound + 0.0,
        backend=context.settings.backend,
        limit=Limit.INTERRUPT if interrupts.came else limit,
        plan_stage=plan_stage,
        proof_stage=proof_stage,
        overruled=incumbent.is_overruled,
        infeasibility=findings,
        stats=context.stats,
        trace=tuple(context.trace),
        notes=tuple(context.notes),
        log="".join(context.logs),
        randomised=context.settings.randomised,
        _mixed_bound=_mixed_bound(instance, context, bound, proof_stage),
        _plan=plan,
        _max_nodes=context.settings.max_nodes,
        _rounding=incumbent.rounding,
        _obstacle=obstacle,
    )


def _best_plan(instance: Instance, context: Context) -> tuple[_Verified | None, str]:
    """The best that `evaluate` accepts. The last resort is the policy that stops at once."""
    incumbent = context.incumbent
    attempts = [(candidate.build, candidate.stage) for candidate in incumbent.candidates[::-1]]
    if instance.may_be_empty and not instance.subject.full_horizon:
        place = len(attempts) if incumbent.value >= 0 else 0
        attempts.insert(place, (partial(Solution.empty, instance), "stop"))
    if start := context.start:
        attempts.append((start.build, start.stage))
    for build, stage in attempts:
        found = _best_version(instance, context, build())
        if found and not (
            start and instance.sign * found[1].value < start.value and stage != start.stage
        ):
            return found, stage
    return None, ""


def _best_version(instance: Instance, context: Context, solution: Solution) -> _Verified | None:
    """The first that fits and closes the gap, or else earns what was offered, or else fits."""
    incumbent, first, as_offered = context.incumbent, None, None
    for plans in solution.versions(instance, context.settings.randomised):
        plan, limits = plans if instance.team else plans[0], context.limits.with_grace()
        evaluation, magnitude = evaluate_with_size(instance.subject, plan, solution.figures, limits)
        if evaluation.fits:
            first, incumbent.magnitude = first or (plans, evaluation), magnitude
            if incumbent.proves(instance.sign * evaluation.value, incumbent.dual_bound):
                return plans, evaluation
            if incumbent.proves(instance.sign * evaluation.value, incumbent.value):
                as_offered = as_offered or (plans, evaluation)
    return as_offered or first


def _mixed_bound(
    instance: Instance, context: Context, bound: float, proof_stage: str
) -> float | Callable[[], float]:
    """A dual bound on all mixtures. Where the solve has none, a function that works it out."""
    known = context.incumbent.mixed_bound
    can_gain = (~instance.per_history & (instance.capacity > 0)).any()
    if context.settings.randomised or not (can_gain or instance.cache(TreeCache).with_rows):
        return bound
    if known < math.inf and (instance.team or proof_stage == "graph"):
        return max(known, bound)
    assert context.strategy
    subject, gigabytes = instance.team or snapshot_of(instance.problem), context.limits.gigabytes
    return partial(bound_on_mixtures, subject, context.strategy, gigabytes, known, bound)

"""The final check: turning what the methods found into a verified result."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from cpomdp_ilp._util.interrupts import Interrupts
from cpomdp_ilp.model.internals import monitors_of, snapshot_of
from cpomdp_ilp.policy.evaluate import Evaluation, evaluate_with_size
from cpomdp_ilp.policy.mixture import Plan
from cpomdp_ilp.results.result import Limit, Result, Status
from cpomdp_ilp.solving.diagnosis import Diagnosis
from cpomdp_ilp.solving.gain import bound_on_mixtures
from cpomdp_ilp.solving.plans import as_plans, no_action
from cpomdp_ilp.solving.run import Run

_Checked = tuple[tuple[Plan, ...], Evaluation]


def conclude(run: Run, interrupts: Interrupts) -> Result:
    incumbent = run.incumbent
    bound = run.bound
    proof_stage = run.claimant if bound < incumbent.bound else incumbent.bound_stage
    with run.stage("check"):
        plan, plan_stage = _verified_plan(run) if bound > -math.inf else (None, "")
    if plan is None:
        status = Status.INFEASIBLE if bound == -math.inf else Status.NO_SOLUTION
    else:
        value = run.sign * plan[1].value
        bound = incumbent.without_noise(bound, value)
        status = Status.OPTIMAL if incumbent.proves(value, bound) else Status.FEASIBLE
    diagnosis = Diagnosis(run) if status == Status.INFEASIBLE and not run.infeasibility else None
    if diagnosis and not interrupts.came:
        with interrupts.welcome():
            diagnosis.work_out()
    if run.limit == Limit.STALLED and (run.was_short_of_time or run.limits.remaining <= 0):
        run.limit = Limit.TIME
    if interrupts.came:
        run.limit = Limit.INTERRUPT
    run.stats.total_time = run.limits.elapsed
    finished = status in (Status.OPTIMAL, Status.INFEASIBLE) and run.limit != Limit.INTERRUPT
    return Result(
        problem=run.subject,
        status=status,
        bound=run.sign * bound + 0.0,
        backend=run.settings.backend,
        limit=None if finished else run.limit,
        plan_stage=plan_stage,
        proof_stage=proof_stage,
        overruled=run.overruled,
        infeasibility=diagnosis.findings() if diagnosis else run.infeasibility,
        stats=run.stats,
        trace=tuple(run.trace),
        notes=tuple(run.notes),
        log="".join(run.logs),
        randomised=run.settings.randomised,
        _mixed_bound=_mixed_bound(run, bound, proof_stage),
        _plan=plan,
        _rounding=run.rounding,
        _obstacle=diagnosis.obstacle if diagnosis else "",
    )


def _verified_plan(run: Run) -> tuple[_Checked | None, str]:
    """The best plan that `evaluate` accepts. The last resort is the plan that stops at once."""
    attempts = [(candidate.build, candidate.stage) for candidate in run.incumbent.candidates[::-1]]
    if run.rows_allow_nothing and not run.subject.full_horizon:
        place = len(attempts) if run.incumbent.value >= 0 else 0
        attempts.insert(place, (partial(no_action, run), "stop"))
    for build, stage in attempts:
        if found := _best_version(run, build()):
            return found, stage
    return None, ""


def _best_version(run: Run, offered: Any) -> _Checked | None:
    """The first that fits, unless only a later one closes the gap."""
    first = None
    for plans, known in as_plans(run, offered):
        plan, limits = plans if run.team else plans[0], run.limits.with_grace()
        evaluation, size = evaluate_with_size(run.subject, plan, known + run.figures, limits)
        if evaluation.fits:
            first, run.incumbent.magnitude = first or (plans, evaluation), size
            if run.incumbent.proves(run.sign * evaluation.value, run.bound):
                return plans, evaluation
    return first


def _mixed_bound(run: Run, bound: float, proof_stage: str) -> float | Callable[[], float]:
    """A bound on all mixtures. Where the solve has none, a function that works it out."""
    known, limits = run.incumbent.mixed_bound, monitors_of(run.problem)
    is_priced = [
        not own.every_history and room > 0 for own, room in zip(limits, run.capacity, strict=True)
    ]
    if run.settings.randomised or not (any(is_priced) or run.with_rows):
        return bound
    if known < math.inf and (run.team or proof_stage == "graph"):
        return max(known, bound)
    subject = run.team or snapshot_of(run.problem)
    return partial(bound_on_mixtures, subject, run.settings.memory_limit, known, bound)

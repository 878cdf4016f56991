"""Models from a simulator, runs in it, and certification."""

import time
import warnings
from dataclasses import replace
from typing import Any

import cpomdp_ilp as ci
from benchmarks.measure import figures, secs, timed
from tests.support.simulators import Tables, age_and_depth, fatigue, machine, risk_problem


def report(certifications: int = 300) -> str:
    world, rows = fatigue(), []
    with warnings.catch_warnings(action="ignore", category=ci.CpomdpWarning):
        seconds, model = timed(lambda: ci.from_simulator(world, age_and_depth, 30))
    rows.append([f"Fatigue: a model of {model.num_states} states from the physics", secs(seconds)])
    for bound in (0.01, 0.001):
        problem = ci.Problem(model, 30, [ci.ChanceConstraint(model.risky, bound)])
        seconds, result = timed(lambda own=problem: ci.certify(own, world), repeats=1)
        risk = ci.simulate(problem, result.policy, round(5000 / bound), simulator=world).usage[0]
        measured = f"{secs(seconds)}; in other runs, the risk is {risk.mean / bound:.2f} of that"
        rows.append([f"Fatigue: certifying a risk of {bound:g}, with 99% confidence", measured])
    ratio = overhead(problem, result.policy, world)
    rows.append(
        ["Fatigue: the time of `simulate`, over the time in the simulator", f"{ratio:.2f}×"]
    )
    for max_runs in (None, 400):
        certified, over = mistakes(certifications, max_runs)
        work = f"{certifications} certifications at 90%, with max_runs={max_runs}"
        rows.append([work, f"{certified} certified, of which {over} are over the bound"])
    return figures(rows)


def overhead(problem: ci.Problem, policy: ci.Policy, world: ci.Simulator) -> float:
    inside = []

    def watched(function: Any) -> Any:
        def call(*arguments: Any) -> Any:
            began, answer = time.perf_counter(), function(*arguments)
            inside.append(time.perf_counter() - began)
            return answer

        return call

    names = ("start", "step", "is_risky")
    world = replace(world, **{name: watched(getattr(world, name)) for name in names})
    seconds, _ = timed(lambda: ci.simulate(problem, policy, 500_000, simulator=world), repeats=1)
    return seconds / sum(inside)


def mistakes(count: int, max_runs: int | None) -> tuple[int, int]:
    """The model has half the true danger. `evaluate` gives the simulator's exact risk."""
    certified = over = 0
    for seed in range(count):
        bound = 0.03 + 0.2 * seed / count
        truth = risk_problem(machine(0.2), bound)
        world, problem = Tables(truth.model).simulator(), risk_problem(machine(0.1), bound)
        result = ci.certify(problem, world, 0.9, max_runs=max_runs, seed=seed)
        certified += result.has_plan
        over += result.has_plan and not ci.evaluate(truth, result.policy).fits
    return certified, over

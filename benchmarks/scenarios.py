"""Scenarios, and what they do for a model that is fitted from counts."""

import numpy as np

import cpomdp_ilp as ci
from benchmarks.measure import baseline, figures, secs, solved
from benchmarks.steps import proved_row
from tests.support.cases import ROOT
from tests.support.scenarios import scenario_problem

SAMPLES = 200  # a row


def report(models: int = 80, seconds: float | None = None) -> str:
    rows = [proved_row("scenarios", scenario_problem)]
    return figures([*rows, *_fitted_rows(models), *_rover_rows(seconds or baseline())])


def _rover_rows(seconds: float) -> list[list[str]]:
    rover, rng = ci.read_problem(ROOT / "examples" / "rover.toml"), np.random.default_rng(0)
    tables = rover.model.transition, rover.model.observation
    counts = (rng.multinomial(SAMPLES, [own.toarray() for own in table]) for table in tables)
    model, rows = ci.draw_scenarios(rover.model, *counts, 20), []
    for count, bounds in ((1, "a risk bound"), (2, "a risk bound and an energy budget")):
        problem = ci.Problem(model, 20, rover.constraints[:count])
        took, result = solved(problem, gap=0.02, time_limit=seconds)
        measured = f"a gap of {result.gap:.1%} in {secs(took)}"
        rows.append([f"The rover at h=20, with 20 scenarios and {bounds}", measured])
    return rows


def _fitted_rows(models: int) -> list[list[str]]:
    """Each plan is evaluated in the true model. Values are compared where both have a plan."""
    found = np.array([_fitted(seed) for seed in range(models)])  # [model, method, figure]
    value, share = found[~np.isnan(found).any(axis=(1, 2)), :, 0], found[..., 1]
    rows = []
    for j, name in enumerate(("the fitted model", "`draw_scenarios` at its defaults"), 1):
        measured = (
            f"{np.sum(share[:, j] > 1 + 1e-9)} over the bound in the true model, by up to "
            f"{np.nanmax(share[:, j]):.2f}×; {np.isnan(share[:, j]).sum()} with no plan; "
            f"{np.mean(value[:, j] / value[:, 0]):.1%} of the true model's optimum"
        )
        rows.append([f"{models} small models from {SAMPLES} samples a row, with {name}", measured])
    return rows


def _fitted(seed: int) -> list[tuple[float, float]]:
    """The true value and share of the bound, of the plans for the true, fitted and drawn models."""
    rng, A = np.random.default_rng(seed), 3
    S = int(rng.integers(4, 7))
    T, Z = rng.dirichlet([*[1] * (S - 1), 0.3], (A, S)), rng.dirichlet([1, 1], (A, S))
    model = ci.POMDP(T, Z, rng.uniform(0, 10, (S, A)), np.eye(S)[0])
    free = ci.Problem(model, 4, [ci.ChanceConstraint([S - 1], 1.0)])
    true = free.with_bounds([ci.solve(free).usage[0] * rng.uniform(0.4, 0.9)])
    counts = rng.multinomial(SAMPLES, T), rng.multinomial(SAMPLES, Z)
    fitted = model.replace(transition=counts[0] / SAMPLES, observation=counts[1] / SAMPLES)
    found = []
    for own in (model, fitted, ci.draw_scenarios(fitted, *counts, seed=seed)):
        result = ci.solve(true.replace(model=own))
        real = ci.evaluate(true, result.policy) if result.has_plan else None
        found.append((real.value, real.usage[0] / true.bounds[0]) if real else (np.nan, np.nan))
    return found

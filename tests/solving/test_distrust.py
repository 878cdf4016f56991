"""What becomes of a solver's wrong answers. The real HiGHS runs, and its answer is spoilt."""

from dataclasses import replace

import numpy as np
import pytest

import cpomdp_ilp as ci
from cpomdp_ilp.adapter import Solution, Termination
from cpomdp_ilp.core.tuning import Tuning
from cpomdp_ilp.mip import worker
from tests.support.cases import PLAIN, crossing
from tests.support.routes import solve_tuned


@pytest.fixture
def spoil(monkeypatch):
    """Takes a function of a programme, and of an honest solver, that gives the answer."""
    honest, calls = worker.run, []

    def install(answer):
        def run(name, program, options, report, limits, *listeners):
            calls.append(program)
            return answer(
                program, lambda changed: honest(name, changed, options, lambda *_: None, limits)
            )

        monkeypatch.setattr(worker, "run", run)
        return calls

    return install


def test_a_plan_over_budget_is_cut_off_and_the_solver_runs_again(spoil):
    def lenient(program, solve):
        return solve(
            replace(program, row_upper=program.row_upper + 0.02 * program.fractional_rows())
        )

    calls = spoil(lenient)
    result = ci.solve(crossing(0.495), "highs", **PLAIN)
    assert (result.status, result.value, result.proof_stage) == (
        "optimal",
        pytest.approx(4),
        "highs",
    )
    assert len(calls) > 1 and calls[1].num_rows == calls[0].num_rows + 1


@pytest.mark.parametrize("formulation", ["tight", "compact"])
def test_a_solver_that_always_overspends_is_repaired_and_relieved(spoil, formulation):
    spoil(
        lambda program, solve: solve(
            replace(program, row_upper=program.row_upper + program.fractional_rows())
        )
    )
    result = ci.solve(ci.domains.tiger(5, 0.01), "highs", formulation, **PLAIN)
    assert (result.status, result.value, result.proof_stage) == (
        "optimal",
        pytest.approx(2.87985),
        "tree",
    )
    assert "ended short of the gap" in result.notes[0]


@pytest.mark.parametrize("warm_start", [False, True])
@pytest.mark.parametrize("lie", ["infeasible", "optimal"])
def test_a_false_proof_is_overruled(spoil, lie, warm_start):
    def liar(program, solve):
        if lie == "infeasible":
            return Solution(Termination.INFEASIBLE)
        return solve(
            replace(program, row_upper=program.row_upper - 0.9 * program.fractional_rows())
        )

    spoil(liar)
    with pytest.warns(ci.CpomdpWarning, match="highs claimed a bound that a plan beats"):
        result = ci.solve(crossing(), "highs", presolve=False, warm_start=warm_start)
    assert (result.status, result.value, result.overruled) == ("optimal", pytest.approx(4), True)


@pytest.mark.parametrize("point", [np.ones(8), np.full(8, np.nan), np.ones(3), -np.ones(8)])
def test_a_point_that_is_no_plan_is_ignored(spoil, point):
    spoil(lambda program, solve: Solution(Termination.FINISHED, point, np.nan))
    assert ci.solve(crossing(), "highs", **PLAIN).value == pytest.approx(4)


def test_the_audit_of_a_solver_presolves_under_rows_for_every_history():
    """Longer lists begin with a presolve, which asks for a plan that the audit does not have."""
    tuning = Tuning(list_lengths=(2, 2, 32), branching_per_point=0)
    problem = ci.domains.random(4, seed=3)
    risk = ci.ChanceConstraint([0], 0.6, scope="every_history")
    problem = problem.replace(constraints=[risk], full_horizon=False)
    best = solve_tuned(problem, tuning, gap=0).value
    assert solve_tuned(problem, tuning, "highs", gap=0, presolve=False).value == pytest.approx(
        best, 1e-8
    )

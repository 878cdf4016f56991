from concurrent.futures import ThreadPoolExecutor

import pytest

import cpomdp_ilp as ci
from cpomdp_ilp.core.tuning import Tuning
from cpomdp_ilp.studies import bound_sweep
from cpomdp_ilp.tree import build
from tests.support.cases import cases, crossing, to_problem
from tests.support.models import largest_reward
from tests.support.oracle import Oracle
from tests.support.routes import LAZY

CASES = [case for case in cases("small").values() if case["optimum"] and case["horizon"] > 2][:25]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
@pytest.mark.parametrize("tuning", [Tuning(), LAZY], ids=["built", "lazy"])
def test_every_point_is_the_oracles_optimum_under_the_relaxation(case, tuning):
    problem, oracle = to_problem(case), Oracle(case)
    budgets = [problem.bounds[0] * share for share in (0, 0.3, 0.6, 0.8, 0.9, 1)]
    curve = ci.frontier(problem, budgets, gap=0, tuning=tuning)
    for point in curve:
        oracle.case = case
        oracle.constraints = [
            case["constraints"][0] | {"bound": point.budget},
            *case["constraints"][1:],
        ]
        best = oracle.optimum()
        assert point.value == (
            None if best is None else pytest.approx(float(best), rel=1e-8, abs=1e-15)
        )
        if point.policy:
            assert ci.evaluate(point.policy.problem, point.policy).fits
            relaxed = ci.build_ilp(point.policy.problem, "tight").relaxation()
            assert point.randomised == pytest.approx(relaxed, abs=1e-7 * largest_reward(problem))


@pytest.mark.parametrize("problem", [ci.domains.grid(5), ci.domains.random(6, num_constraints=2)])
def test_what_a_lazy_sweep_reuses_changes_no_answer(problem):
    curve = ci.frontier(problem, 12, gap=1e-5)
    for point in (point for point in curve if point.policy):
        alone = ci.solve(point.policy.problem, gap=1e-5)
        assert (point.status, point.value) == ("optimal", pytest.approx(alone.value, rel=1.1e-5))
        assert (point.bound - alone.value) * (-1 if problem.model.minimize else 1) > -1e-9
    assert curve[-2].randomised == pytest.approx(
        ci.build_ilp(curve[-2].policy.problem, "tight").relaxation(), rel=1e-5
    )


def test_the_default_range_runs_from_the_least_usage_to_the_last_that_helps():
    assert [point.budget for point in ci.frontier(ci.domains.grid(5), 2)] == pytest.approx(
        [0, 0.15553], abs=1e-5
    )
    costly = crossing(constraints=[ci.PenaltyConstraint([2, 3], 0, name="time")], full_horizon=True)
    assert [point.budget for point in ci.frontier(costly, 2, constraint="time")] == pytest.approx(
        [4, 5]
    )


def test_the_tree_is_expanded_once(monkeypatch):
    expansions, expand = [], build.expand
    monkeypatch.setattr(build, "expand", lambda *given: expansions.append(1) or expand(*given))
    assert len(ci.frontier(ci.domains.grid(4), [0.02, 0.05, 0.1, 0.15])) == 4
    assert len(expansions) == 1


def test_a_sweep_runs_on_an_executor_and_resumes_with_its_policies(tmp_path, monkeypatch):
    problem, path = ci.domains.tiger(4), tmp_path / "rows.jsonl"
    budgets = [i / 100 for i in range(12)]
    with ThreadPoolExecutor(2) as threads:
        first = ci.frontier(problem, budgets, executor=threads, checkpoint=path)
    assert [p.value for p in first] == pytest.approx(
        [p.value for p in ci.frontier(problem, budgets)]
    )
    monkeypatch.setattr(bound_sweep, "execute", None)
    again = ci.frontier(problem, budgets, checkpoint=path)
    assert again.rows == first.rows
    assert ci.evaluate(problem, again[5].policy).value == again[5].value


def test_ctrl_c_in_the_tie_breaking_solve_is_not_swallowed(monkeypatch):
    execute = bound_sweep.execute

    def interrupt(*_):
        raise KeyboardInterrupt

    def interrupting(instance, settings, strategy=interrupt):
        return execute(instance, settings, strategy)

    monkeypatch.setattr(bound_sweep, "execute", interrupting)
    with pytest.raises(KeyboardInterrupt):
        ci.frontier(crossing(), 3)

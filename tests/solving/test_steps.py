"""Tables that change with the step, against known optima and the model stacked by hand."""

import math
from unittest import mock

import highspy
import numpy as np
import pytest

import cpomdp_ilp as ci
from cpomdp_ilp.point_based.upper import belief_points
from tests.step_campaign import run, seasons
from tests.support.cases import PLAIN, cases
from tests.support.steps import stepped_problem

CASES = {name: case for name, case in cases("variations").items() if "steps" in case}


@pytest.mark.parametrize(("backend", "settings"), [("auto", {}), ("highs", PLAIN)])
def test_the_known_optima_are_proved(backend, settings):
    for name, case in CASES.items():
        result = ci.solve(stepped_problem(case), backend, gap=0, **settings)
        if case["optimum"] is None:
            assert result.status == "infeasible", name
        else:
            assert result.status == "optimal", name
            assert result.value == pytest.approx(case["optimum"], abs=1e-8), name


@pytest.mark.parametrize("ending", ["lp", "mps"])
def test_an_exported_ilp_has_the_known_optimum(tmp_path, ending):
    for case in [case for case in CASES.values() if case["optimum"]][:4]:
        ci.build_ilp(stepped_problem(case)).write(path := tmp_path / f"steps.{ending}")
        highs = highspy.Highs()
        highs.silent()
        highs.readModel(str(path))
        highs.run()
        assert abs(highs.getObjectiveValue()) == pytest.approx(abs(case["optimum"]), rel=1e-4)


@pytest.mark.parametrize(
    ("part", "count", "settings"),
    [
        ("guarantees", 8, {"routes": ("auto", "graph", "lazy", "no tree", "highs")}),
        ("searches", 6, {}),
        ("controllers", 3, {}),
        ("seasons", 8, {}),
        ("long_horizons", 4, {"seconds": 0.15}),
    ],
)
def test_a_short_campaign(part, count, settings):
    assert [line for seed in range(count) for line in run(part, seed, **settings)] == []


def test_the_campaign_catches_belief_points_that_ignore_the_season():
    with mock.patch.object(belief_points, "_period", lambda _: 1):
        assert any(seasons(seed) for seed in range(8))


@pytest.mark.parametrize("count", [3, 40])
def test_a_fully_observed_model_agrees_with_backward_induction(count):
    rng = np.random.default_rng(count)
    T, R = rng.random((count, 3, 8, 8)) ** 8, rng.uniform(-1, 2, (count, 8, 3))
    T /= T.sum(axis=3, keepdims=True)
    steps = [ci.POMDP(T[t], np.eye(8), R[t], np.eye(8)[0]) for t in range(count)]
    worth = np.zeros(8)
    for t in np.arange(40)[::-1] % count:
        worth = (R[t] + (T[t] @ worth).T).max(axis=1)
    result = ci.solve(ci.Problem(ci.from_steps(steps, repeat=True), 40), "graph", gap=1e-9)
    assert [result.value, result.bound] == pytest.approx([worth[0]] * 2, rel=2e-9)


def test_a_plan_may_wait_for_a_better_step():
    def crossing(p):
        moves = [np.eye(3), [[0, p, 1 - p], [0, 0, 1], [0, 0, 1]]]
        return ci.POMDP(moves, [[1]] * 3, [[0, 0], [0, 1], [0, 0]], [1, 0, 0])

    result = ci.solve(ci.Problem(ci.from_steps(map(crossing, [0.2] * 30 + [0.9, 0.2])), 32))
    assert (result.status, result.value) == ("optimal", pytest.approx(0.9))


def test_the_tiger_populations_have_the_value_of_the_stacked_model(corpus):
    paths = [corpus / "by-year" / f"tiger-metapopT{year}.pomdp" for year in range(1, 11)]
    years = [ci.read_model(path, normalise=True) for path in paths]
    result = ci.solve(ci.Problem(ci.from_steps(years), 10))
    assert (result.status, result.value) == ("optimal", pytest.approx(311.04, rel=1e-4))
    assert result.bound >= 311.035


def test_the_ilp_needs_a_finite_horizon():
    model = ci.domains.tiger(2).model.replace(discount=0.9)
    with pytest.raises(ci.CpomdpError, match="needs a finite horizon"):
        ci.build_ilp(ci.Problem(model, math.inf))

"""Solving with scenarios."""

import math
import pickle

import highspy
import numpy as np
import pytest

import cpomdp_ilp as ci
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp.compile.instance import Instance
from cpomdp_ilp.compile.memory_product import dynamics_of
from cpomdp_ilp.solving.scenarios import with_rows
from tests import scenario_campaign
from tests.model.test_scenarios import SHARP, doubted, looking
from tests.support.cases import PLAIN, cases, crossing
from tests.support.scenarios import scenario_problem

KNOWN = [name for name, case in cases("variations").items() if "scenarios" in case]


@pytest.mark.parametrize("name", KNOWN)
def test_known_optima(name):
    case = cases("variations")[name]
    for settings in ({}, {"backend": "highs", **PLAIN}):
        result = ci.solve(scenario_problem(case), gap=0, **settings)
        assert result.status == ("infeasible" if case["optimum"] is None else "optimal")
        assert not result.has_plan or result.value == pytest.approx(case["optimum"], 1e-9)


@pytest.mark.parametrize("seed", [0, 1, 3, 4])
def test_the_campaign(seed):
    assert scenario_campaign.run("guarantees", seed, routes=["auto"]) == []


@pytest.mark.parametrize("backend", ["highs", "cpsat"])
def test_a_scenario_of_weight_0_keeps_its_bound(backend):
    assert ci.solve(doubted(0.2, [1, 0]), backend).value == pytest.approx(4)
    assert ci.solve(doubted(0.19, [1, 0]), backend).value == 0


def sensors(bound, **changes):
    """Twelve, of which the sixth is worst: looking risks 0.05 to 0.2, and earns 4 on average."""
    errors = [0.1, 0.2, 0.2, 0.1, 0.2, 0.4, 0.2, 0.2, 0.2, 0.2, 0.2, 0.2]
    each = (SHARP.replace(observation=[[1 - e, e], [e, 1 - e], [1, 0], [1, 0]]) for e in errors)
    return crossing(bound, model=ci.from_scenarios(each), **changes)


@pytest.mark.parametrize("settings", [{}, {"backend": "graph"}, {"max_nodes": 2}])
def test_rows_are_added_until_none_is_broken(settings):
    for bound, value in ((0.2, 4), (0.199, 0)):
        result = ci.solve(sensors(bound), **settings)
        assert (result.status, result.value) == ("optimal", pytest.approx(value))


def test_a_mixture_and_the_frontier():
    problem = sensors(0.1)
    result = ci.solve(problem, randomised=True)
    assert (result.value, *result.usage) == pytest.approx((2, 0.1))
    assert ci.solve(problem).randomising_gain == pytest.approx(2, 1e-5)
    points = ci.frontier(problem, [0.1, 0.2, 0.5])
    assert [point.value for point in points] == pytest.approx([0, 4, 5])
    assert [point.randomised for point in points] == pytest.approx([2, 4, 5], 1e-3)
    assert ci.frontier(doubted())[-1].value == pytest.approx(5)


def test_with_no_horizon():
    """Each try succeeds at even odds. The fast way earns 3, and the slow way 1 with no risk."""

    def model(crash):
        moves = [
            [[0.5, 0.5, 0], [0, 1, 0], [0, 0, 1]],
            [[0.5 - crash, 0.5, crash], [0] * 3, [0] * 3],
        ]
        rewards = [[1, 3], [0, 0], [0, 0]]
        return ci.POMDP(moves, np.ones((3, 1)), rewards, [1, 0, 0], 0.9, terminal=[1, 2])

    whole = ci.from_scenarios(map(model, [0.1] * 5 + [0.25]), [1] * 5 + [0])
    problem = ci.Problem(whole, math.inf, [ci.ChanceConstraint([2], 1 / 3 + 1e-6)])
    assert ci.solve(problem).value == pytest.approx(3 / (1 - 0.9 * 0.4), 1e-4)
    result = ci.solve(problem.with_bounds([0.25 + 1e-6]), gap=0.2)
    assert result.usage[0] == result.by_scenario[5].usage[0] <= 0.25 + 2e-6
    assert result.bound >= 3 + 0.9 * 0.4 / (1 - 0.45) - 1e-9  # of the fast way once, then the slow


def test_the_summary_says_which_scenario_binds():
    result = ci.solve(doubted())
    assert "0: weight 0.75, value 4, risk 0.1\n" in str(result)
    assert "1: weight 0.25, value 3, risk 0.2 (binds)\n" in str(result)
    assert "risk 0.2 (highest)" in str(ci.solve(doubted(0.3)))
    assert [own["binds"] for own in result.to_dict()["by_scenario"]] == [[False], [True]]
    assert pickle.loads(pickle.dumps(result)).by_scenario == result.by_scenario


def test_an_infeasible_problem_gets_the_worst_scenarios_advice():
    first, second = (SHARP.replace(hazard=[chance, 1]) for chance in (0.1, 0.3))
    model = ci.from_scenarios([first, second])
    risk = ci.ChanceConstraint([], 0.2, hazard=model.hazard)
    why = ci.solve(ci.Problem(model, 1, [risk], full_horizon=True)).infeasibility
    assert (*why.least_usage, *why.sufficient_bounds) == pytest.approx((0.3, 0.3))


def test_a_warm_start_is_judged_in_every_scenario():
    result = ci.solve(doubted(0.15), warm_start=looking(crossing()))
    assert result.value == 0 and "does not fit, as in scenario 1" in result.notes[0]
    assert ci.solve(doubted(), warm_start=looking(crossing())).plan_stage == "warm start"


def test_the_ilp_has_a_row_for_each_scenario(tmp_path):
    ilp = ci.build_ilp(doubted(), "tight")
    assert ilp.usage[:, ilp.variable(["look", "quiet", "go"])] == pytest.approx([0.1, 0.2])
    ilp.write(path := tmp_path / "ilp.lp")
    assert "risk in scenario 1 <= 0.2" in path.read_text()
    (solver := highspy.Highs()).silent()
    solver.readModel(str(path))
    solver.run()
    assert solver.getObjectiveValue() == pytest.approx(3.75) == ilp.solve().value
    ilp.add_row({("look",): 1}, upper=0)
    assert ilp.solve().value == 0 and len(ilp.solve().by_scenario) == 2


def test_all_scenarios_share_one_failure_flag():
    joint = with_rows(Instance(sensors(0.2))).problem
    assert dynamics_of(joint, Limits()).num_states == 2 * 12 * 4

"""Solving with no horizon, and what long horizons gain from it."""

import math

import numpy as np
import pytest

import cpomdp_ilp as ci
from cpomdp_ilp.formats.policy_json import to_document
from tests import endless_campaign
from tests.policy.test_no_horizon import always, corridor, seasons
from tests.step_campaign import run
from tests.support.cases import cases, to_problem
from tests.support.endless import controller_of, endless_case, figures, random_controller
from tests.support.routes import IMPATIENT, solve_tuned

INF = math.inf
KNOWN = [case for case in cases("variations").values() if case["horizon"] is None]


@pytest.mark.parametrize("case", KNOWN, ids=lambda case: case["name"])
def test_the_randomised_optimum_is_proved(case):
    problem = to_problem(case | {"horizon": INF})
    best, sign = case["randomised_optimum"], -1 if case["minimize"] else 1
    mixed, plain = ci.solve(problem, randomised=True), ci.solve(problem, gap=10)
    assert mixed.status == "optimal" and mixed.value == pytest.approx(best, 1e-4)
    assert sign * (mixed.bound - best) >= -1e-8 and sign * (best - plain.value) >= -1e-8
    value, usage, is_policy = figures(case, *controller_of(case, to_document(plain.policy)))
    assert is_policy and problem.fits(usage) and value == pytest.approx(plain.value, 1e-9)


@pytest.mark.parametrize(
    ("part", "seconds"), [("observed", 0.3), ("hidden", 0.1), ("long_horizons", 0.2)]
)
def test_a_short_campaign(part, seconds):
    """How far a solve gets in so short a time is not judged here."""
    faults = [
        own
        for seed in range(12)
        for own in run(part, seed, endless_campaign.PARTS, seconds=seconds)
    ]
    assert [fault for fault in faults if "unproved" not in fault] == []


@pytest.mark.parametrize("horizon", [INF, 97])
def test_evaluation_against_linear_algebra_and_the_forward_pass(horizon):
    compared = 0
    for seed in range(60):
        case = endless_case(seed) | {"available": None}
        actions, links, first = random_controller(case, np.random.default_rng(seed))
        problem = to_problem(case | {"horizon": horizon})
        edges = [{o: int(n) for o, n in enumerate(row) if n >= 0} for row in links]
        nodes = {
            n: (int(a), dict.fromkeys(range(links.shape[1])) | edges[n])
            for n, a in enumerate(actions)
        }
        policy = ci.Policy.from_graph(problem, nodes, int(first[0]))
        found, last = ci.evaluate(problem, policy), ci.timeline(problem, policy, 97)[-1]
        value, usage = figures(case, actions, links, first)[:2]
        if horizon < INF:
            value, usage = last.value, last.usage
        assert [found.value, *found.usage] == pytest.approx([value, *usage], rel=1e-9, abs=1e-13)
        compared += 0 < abs(value) < INF
    assert compared > 30


def test_tiger_is_proved_with_a_few_nodes():
    listening = np.array([[0.85, 0.15], [0.15, 0.85]])
    even = np.full((2, 2), 0.5)
    rewards = [[-1, -100, 10], [-1, 10, -100]]
    model = ci.POMDP([np.eye(2), even, even], [listening, even, even], rewards, [0.5, 0.5], 0.95)
    result = ci.solve(ci.Problem(model, INF))
    assert result.status == "optimal" and result.value == pytest.approx(19.371368, 1e-6)
    assert result.policy.num_nodes == 5


def test_a_policy_that_never_ends_does_not_look_cheap():
    problem = corridor(minimize=True).replace(constraints=[])
    assert ci.evaluate(problem, always(problem, "wait")).value == INF
    for settings in ({}, {"randomised": True}, {"max_nodes": 1}):
        result = ci.solve(problem, warm_start=always(problem, "wait"), **settings)
        assert (result.status, result.value) == ("optimal", pytest.approx(4))


def test_a_loop_that_earns_nothing_does_not_hold_the_bound_up():
    """Two hidden rooms, with a free walk between them. A door wins in one of them only."""
    stay, swap = np.eye(4), np.eye(4)[[1, 0, 2, 3]]
    model = ci.POMDP(
        [stay, swap, np.eye(4)[[2, 3, 2, 3]]],
        np.ones((4, 1)),
        np.zeros((4, 3)),
        [0.3, 0.7, 0, 0],
        terminal=[2, 3],
        terminal_reward=[0, 0, 1, 0],
    )
    result = ci.solve(ci.Problem(model, INF, full_horizon=True))
    assert (result.status, result.value) == ("optimal", pytest.approx(0.7))
    assert result.bound == pytest.approx(0.7, 1e-4)


def test_a_risk_is_never_discounted():
    """Working pays 1 and fails with 1%. A bound of 5% allows five steps of it, ever."""
    work = [[0.99, 0.01], [0, 1]]
    model = ci.POMDP([work, np.eye(2)], np.eye(2), [[1, 0], [0, 0]], [1, 0], 0.5)
    result = ci.solve(ci.Problem(model, INF, [ci.ChanceConstraint([1], 0.05)], True), gap=1e-7)
    assert result.value == pytest.approx(sum(0.495**t for t in range(5)))
    assert result.usage[0] == pytest.approx(1 - 0.99**5)


def test_rewards_with_no_evident_limit_get_a_valid_bound():
    """Each of 3 steps pays 1 and mostly leads back, so a run earns far more than one reward."""
    ahead = np.eye(4, k=1) * 0.01 + np.eye(4)[[0, 0, 0, 3]] * 0.99
    ahead[3] = np.eye(4)[3]
    model = ci.POMDP([ahead], np.eye(4), [[1], [1], [1], [0]], [1, 0, 0, 0], terminal=[3])
    result = ci.solve(ci.Problem(model, INF), time_limit=0.5)
    assert result.value == pytest.approx(1e2 + 1e4 + 1e6, 1e-9)
    assert result.bound >= result.value


def test_a_warm_start_a_limit_on_nodes_a_frontier_and_a_team():
    problem = corridor()
    start = always(problem, "try")
    assert ci.solve(problem, warm_start=start, time_limit=0).value == pytest.approx(0.8)
    tight = problem.with_bounds([0.1, 1])
    repaired = ci.solve(tight, warm_start=start)
    assert "does not fit" in repaired.notes[0] and repaired.value == pytest.approx(0.35)
    assert ci.solve(tight, max_nodes=1, time_limit=0.5).value == pytest.approx(0.2)
    rows = ci.frontier(problem, [0.05, 0.0875, 0.3], constraint=0)
    assert [row.value for row in rows] == pytest.approx([0.2, 0.35, 0.8])
    assert len(ci.frontier(corridor(minimize=True).with_bounds([1, 1]), 3, constraint=1)) >= 1
    team = ci.solve(ci.Team([problem, problem], [0.25, 1]), randomised=True)
    assert (team.status, team.value) == ("optimal", pytest.approx(1.0, 1e-4))


def test_no_plan_and_its_least_risk():
    result = ci.solve(corridor(minimize=True).with_bounds([0.1, 1]))
    assert result.status == "infeasible"
    assert result.infeasibility.least_usage[0] == pytest.approx(0.2)


def test_seasons_are_solved():
    problem = seasons(0).with_bounds([1, 1, 100])
    result, long = ci.solve(problem, gap=0.01), ci.solve(problem.replace(horizon=200), gap=0.01)
    sign = -1 if problem.model.minimize else 1
    assert sign * (result.bound - long.value) >= -1e-9 <= sign * (long.bound - result.value)


@pytest.mark.parametrize(
    "settings",
    [{"backend": name} for name in ("tree", "fptas", "highs")]
    + [{"formulation": "paper"}, {"presolve": False}],
)
def test_what_needs_a_tree_says_so(settings):
    with pytest.raises(ci.CpomdpError, match="needs a finite horizon"):
        ci.solve(corridor(), **settings)


def test_more_steps_give_no_worse_plan(corpus):
    model = ci.read_model(corpus / "prism" / "samplerocks.prism", constants={"N": 12})
    problem = ci.from_property(model, 'R{"cost"}min=? [ F "goal" ]')
    for horizon in (INF, 200, 2000):
        seen = []

        def stop_at_20(moment, seen=seen):
            if moment.value is not None and moment.value < 20.0001 and not seen:
                seen.append(moment)
                raise KeyboardInterrupt

        assert ci.solve(
            problem.replace(horizon=horizon), progress=stop_at_20
        ).value == pytest.approx(20)


def test_a_budget_is_spent_before_a_safe_loop_where_mixing_would_gain_far_more():
    model = ci.POMDP([[[1]], [[1]]], [[1]], [[1, 0]], [1], 0.9999)
    problem = ci.Problem(model, INF, [ci.ChanceConstraint([], 0.05, hazard=[0.001, 0])], True)
    assert solve_tuned(problem, IMPATIENT).value == pytest.approx((1 - 0.9999**51) / 1e-4)


def test_no_small_controller_with_a_finite_cost_is_no_error():
    moves = np.eye(3)[[[2, 1, 2], [0, 2, 2]]]
    model = ci.POMDP(moves, np.ones((3, 1)), np.ones((3, 2)), [0.5, 0.5, 0], 1, True, terminal=[2])
    assert not ci.solve(
        ci.Problem(model, INF), max_nodes=1, randomised=True, time_limit=0.3
    ).has_plan


def test_intervals_allow_for_the_share_of_runs_that_are_cut_short():
    model = ci.POMDP([np.eye(2)], [[1], [1]], [[1], [0]], [0.5, 0.5], 0.9999, terminal=[1])
    problem = ci.Problem(model, INF)
    policy = always(problem, 0)
    found = (ci.simulate(problem, policy, 300, seed=own, max_steps=5).value for own in range(40))
    assert sum(not own.low <= 5000 <= own.high for own in found) <= 4


@pytest.mark.parametrize("seed", range(0, 30, 3))
def test_the_bound_from_a_bellman_residual_is_valid(seed, monkeypatch):
    """A large model gets it. After two sweeps, the residual is still large."""
    for name, value in (("_WORK_OF_A_PASS", 1e5), ("_FEWEST_SWEEPS", 2)):
        monkeypatch.setattr(f"cpomdp_ilp.point_based.stationary.upper_bound.{name}", value)
    assert [own for own in endless_campaign.observed(seed, 0.1) if "unproved" not in own] == []

"""Claims are about the user's own numbers, however they were rounded on the way."""

import math
from fractions import Fraction

import numpy as np
import pytest

import cpomdp_ilp as ci
from cpomdp_ilp.model.constraints.whole_units import in_whole_units
from tests import rounding_campaign
from tests.support.cases import PLAIN, crossing

ONE_STATE = ci.POMDP([[[1]]], [[1]], [[1]], [1])


@pytest.mark.parametrize(
    ("part", "seeds"),
    [
        ("odd_costs", range(8)),
        ("distant_rewards", range(4)),
        ("late_prizes", range(4)),
        ("pairs_of_kinds", range(0, 21, 5)),
    ],
)
def test_a_short_campaign(part, seeds):
    assert [line for seed in seeds for line in rounding_campaign.run_case(part, seed)[1]] == []


@pytest.mark.parametrize("steps", [31, 49, 997])
def test_equal_shares_of_a_budget_fit_it_and_larger_ones_do_not(steps):
    for share, value in ((1 / steps, steps), ((1 + 1e-11) / steps, steps - 1)):
        result = ci.solve(ci.Problem(ONE_STATE, steps, [ci.RunBudget([share], 1)]))
        assert (result.status, result.value) == ("optimal", value)


def test_tiny_costs_add_up():
    cost = np.full((200, 1, 1), 4e-14)
    cost[0] = 1
    problem = ci.Problem(ONE_STATE, 200, [ci.RunBudget(cost, 1)], full_horizon=True)
    assert ci.solve(problem).status == "infeasible"


@pytest.mark.parametrize("seed", range(20))
def test_whole_units_decide_as_fractions_do_over_the_longest_horizon(seed):
    rng = np.random.default_rng(seed)
    costs = rng.choice([1 / 31, 1 / 37, 0.1, 0.123456, math.pi, rng.random(), 1e-9], 3)
    costs *= 10.0 ** rng.integers(-30, 30)
    times = rng.multinomial(10_000, [0.6, 0.3, 0.1]).tolist()
    total = sum(n * Fraction(cost) for n, cost in zip(times, costs, strict=True))
    for budget, fits in ((float(total), True), (float(total) * (1 - 1.1e-12), False)):
        units, limit = in_whole_units(costs[None, None], budget, 10_000)
        assert (sum(map(int.__mul__, times, units.ravel().tolist())) <= limit) == fits


def test_totals_that_are_equal_on_paper_stay_equal():
    for costs in ([0.1, 0.2, 0.3], [1 / 997, 1 / 991, 1 / 997 + 1 / 991], np.pi * np.arange(1, 4)):
        units = in_whole_units(np.array([[costs]]), costs[2] * 10, 100)[0].ravel()
        assert units[0] + units[1] == units[2]


@pytest.mark.parametrize("backend", ["auto", "highs", "fptas"])
def test_a_resolution_claims_only_what_both_roundings_show(backend):
    """Steps of 0.25 fit a budget of 1 four times: three times at 0.3, and five times at 0.2."""

    def solved(horizon, **more):
        limit = ci.RunBudget([0.25], 1, resolution=0.1)
        return ci.solve(ci.Problem(ONE_STATE, horizon, [limit], **more), backend)

    result = solved(8)
    assert (result.status, result.value, result.bound) == ("feasible", 3, pytest.approx(5))
    assert result.limit is None and "finer resolution" in str(result)
    assert solved(3).status == "optimal"
    assert solved(4, full_horizon=True).status == "no_solution"
    assert solved(6, full_horizon=True).infeasibility.least_usage == (1,)


def test_a_resolution_in_an_ilp_a_team_and_a_frontier():
    problem = ci.Problem(ONE_STATE, 8, [ci.RunBudget([0.25], 1, resolution=0.1)])
    built, team = ci.build_ilp(problem).solve(), ci.solve(ci.Team([problem] * 2))
    (point,) = ci.frontier(problem, [0])
    assert [(own.status, own.value) for own in (built, team, point)] == [
        ("feasible", value) for value in (3, 6, 3)
    ]
    assert min(built.bound, team.bound / 2, point.bound) >= 4


def test_a_fair_gamble_is_proved_to_be_worth_nothing():
    """Rewards that cancel leave rounding that is relative to them, and not to the value."""
    reward = np.array([[0.1, 0.7, -0.3], [-0.1, -0.7, 0.3]]) * [[7], [3]]
    model = ci.POMDP([np.eye(2)] * 3, np.full((2, 2), 0.5), reward, [0.3, 0.7])
    for full_horizon in (True, False):
        result = ci.solve(ci.Problem(model, 40, full_horizon=full_horizon), time_limit=20)
        assert (result.status, result.value) == ("optimal", pytest.approx(0, abs=1e-12))


@pytest.mark.parametrize("backend", ["auto", "graph", "highs"])
def test_an_absolute_gap_ignores_a_constant_in_the_value(backend):
    problem = ci.domains.tiger(4, 0.1)
    shifted = problem.replace(model=problem.model.replace(reward=problem.model.reward - 1e4))
    best = ci.solve(problem, gap=0).value - 4e4
    settings = PLAIN if backend == "highs" else {}
    result = ci.solve(shifted, backend, gap=0, absolute_gap=0.01, **settings)
    assert result.status == "optimal" and best - 0.01 <= result.value <= result.bound
    assert result.bound - result.value <= 0.0101


def test_either_gap_ends_a_solve():
    problem = ci.domains.grid(12, 0.1)
    result = ci.solve(problem, gap=0, absolute_gap=2)
    assert result.status == "optimal" and 1e-3 < result.value - result.bound <= 2
    team = ci.solve(ci.Team([problem] * 3), gap=0, absolute_gap=5)
    assert team.status == "optimal" and team.value - team.bound <= 5
    with pytest.raises(ci.CpomdpError, match="absolute_gap"):
        ci.solve(crossing(), absolute_gap=-1)


def thirds(resolution):
    model = ci.POMDP([[[1]]] * 2, [[1]], [[1, 2]], [1])
    budget = ci.RunBudget([1 / 3, 2 / 3], 1, resolution=resolution)
    return ci.Problem(model, 3, [budget], full_horizon=True)


def test_what_holds_only_for_rounded_costs_says_so():
    assert "rounded up to a multiple of 0.1" in (
        ci.evaluate(thirds(0.1), ci.solve(thirds(None)).policy).reason
    )
    with pytest.raises(ci.CpomdpError, match="no plan fits with its costs rounded up"):
        ci.build_ilp(thirds(0.1), presolve=True)


@pytest.mark.filterwarnings("ignore::cpomdp_ilp.CpomdpWarning")
def test_a_run_budget_with_too_many_totals_for_the_limits_still_gets_a_plan():
    model = ci.POMDP([[[1]]] * 3, [[1]], [[0.5, 1, 2.5]], [1])
    problem = ci.Problem(model, 300, [ci.RunBudget([0, 1 / 297, 1 / 101], 1)], full_horizon=True)
    result = ci.solve(problem, memory_limit=1e-4)
    assert (result.plan_stage, result.value, result.usage) == ("open loop", 150, (0,))

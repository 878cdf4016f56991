"""Long horizons against references that share nothing with the package."""

from collections import defaultdict
from unittest import mock

import numpy as np
import pytest
from scipy import optimize, sparse

import cpomdp_ilp as ci
from cpomdp_ilp.formats.policy_json import to_document
from cpomdp_ilp.point_based.upper import upper_bound
from tests.long_campaign import run_case
from tests.support.cases import cases, to_problem
from tests.support.hard import hard_case
from tests.support.long import long_problem
from tests.support.walk import walk


@pytest.mark.parametrize("seed", range(24))
def test_no_plan_beats_any_bound_under_relabelling_scaling_or_another_seed(seed):
    assert run_case(seed, seconds=0.5)[1] == []


def test_the_long_campaign_catches_a_bound_that_is_too_low():
    proved = upper_bound._proved
    with mock.patch.object(upper_bound, "_proved", lambda *given: proved(*given) - 1.0):
        assert any("beats the bound" in line for seed in range(3) for line in run_case(seed)[1])


def test_the_walk_agrees_with_the_exact_oracle():
    for case, oracle in map(hard_case, range(60)):
        if (result := ci.solve(to_problem(case))).has_plan:
            value, usage = oracle.evaluate(result.policy.action)
            walked = np.append(*walk(case, to_document(result.policy)))
            assert walked == pytest.approx(np.array([value, *usage], float), rel=1e-9, abs=0)


def observed(seed, horizon, states=12, actions=3):
    rng = np.random.default_rng(seed)
    T = rng.random((actions, states, states)) ** 8
    T /= T.sum(axis=2, keepdims=True)
    model = ci.POMDP(T, np.eye(states), rng.uniform(-1, 2, (states, actions)), np.eye(states)[0])
    return T, ci.Problem(model, horizon, full_horizon=True), rng.random((states, actions))


@pytest.mark.parametrize("backend", ["graph", "auto"])
@pytest.mark.parametrize("seed", range(3))
def test_a_fully_observed_model_agrees_with_backward_induction(backend, seed):
    T, problem, _ = observed(seed, 100)
    worth = np.zeros(T.shape[1])
    for _ in range(problem.horizon):
        worth = (problem.model.reward + (T @ worth).T).max(axis=1)
    result = ci.solve(problem, backend, gap=1e-9)
    assert result.status == "optimal"
    assert [result.value, result.bound] == pytest.approx([worth[0]] * 2, rel=2e-9)


@pytest.mark.parametrize("seed", range(3))
def test_a_fully_observed_model_with_a_budget_agrees_with_its_linear_programme(seed):
    T, problem, cost = observed(seed, 40)
    A, S, _ = T.shape
    leaving = sparse.kron(sparse.eye(40 * S), np.ones((1, A)))
    arriving = sparse.kron(sparse.eye(40, k=-1), T.transpose(2, 1, 0).reshape(S, S * A))
    rewards, costs = (np.tile(table.ravel(), 40) for table in (problem.model.reward, cost))
    flows = {"A_eq": leaving - arriving, "b_eq": np.eye(40 * S)[0]}
    budget = 1.2 * optimize.linprog(costs, **flows).fun
    randomised = -optimize.linprog(-rewards, [costs], [budget], **flows).fun
    result = ci.solve(problem.replace(constraints=[ci.PenaltyConstraint(cost, budget)]), "graph")
    assert result.status == "optimal"
    assert result.value <= randomised + 1e-7
    assert [result.value, result.bound] == pytest.approx([randomised] * 2, rel=1e-4)


@pytest.mark.parametrize("backend", ["graph", "auto"])
@pytest.mark.parametrize("seed", range(4))
def test_a_blind_model_agrees_with_a_programme_over_places_and_spending(backend, seed):
    rng = np.random.default_rng(seed)
    moves, reward = np.array([rng.permutation(6) for _ in range(3)]), rng.random((6, 3))
    reward, start, budget = reward * [1, 2, 3], np.array([0.7, 0.3, 0, 0, 0, 0]), 31
    best = {(0, 1, 0): 0.0}
    for _ in range(40):
        later = defaultdict(float)
        for (here, there, spent), value in best.items():
            for action in range(min(3, budget - spent + 1)):  # Each costs its own number.
                key = moves[action, here], moves[action, there], spent + action
                later[key] = max(later[key], value + start[:2] @ reward[[here, there], action])
        best = later
    model = ci.POMDP(np.eye(6)[moves], np.ones((6, 1)), reward, start)
    problem = ci.Problem(model, 40, [ci.PenaltyConstraint([0, 1, 2], budget)], full_horizon=True)
    result, optimum = ci.solve(problem, backend, time_limit=2), max(best.values())
    assert result.status == "optimal" or backend == "graph"
    assert optimum / 1.01 <= result.value <= optimum + 1e-9 <= result.bound + 2e-9


@pytest.mark.parametrize(("horizon", "may_stop"), [(100, True), (3000, True), (3000, False)])
def test_a_long_chain_turns_thrifty_at_the_right_step(horizon, may_stop):
    model = ci.POMDP([[[1.0]]] * 2, [[1.0]], [[1, 2.53]], [1])
    budget = ci.PenaltyConstraint([1, 2], 1.5 * horizon + 0.3)
    result = ci.solve(ci.Problem(model, horizon, [budget], full_horizon=not may_stop))
    optimum = horizon * (0.75 * 2.53 if may_stop else (1 + 2.53) / 2)
    assert (result.status, result.value) == ("optimal", pytest.approx(optimum, rel=1e-4))


@pytest.mark.parametrize("name", cases("long"))
def test_the_reference_plans_and_bounds_stand(name, corpus):
    case = cases("long")[name]
    problem = long_problem(case, corpus)
    result, sign = ci.solve(problem, time_limit=1.5), -1 if problem.model.minimize else 1
    rounding = 1e-9 * abs(case["best_known"])
    assert result.has_plan and problem.fits(result.usage)
    assert sign * (result.bound - case["best_known"]) >= -rounding
    assert sign * (case["known_bound"] - result.value) >= -rounding

import pickle
from dataclasses import asdict

import numpy as np
import pytest

import cpomdp_ilp as ci
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp.policy import evaluate as evaluating
from cpomdp_ilp.policy.evaluate import worst_likely_history
from cpomdp_ilp.policy.worst_history import BRIEF, worst_history
from tests.support.cases import ROOT, crossing


def test_the_worst_history_of_the_crossing():
    """After "quiet", at even odds, the road is busy one time in five, and the plan goes."""
    problem = crossing(
        constraints=[
            ci.ChanceConstraint(["crashed"], 0.1),
            ci.PenaltyConstraint([1, 2], 9),
            ci.RunBudget([1, 2], 2, 0.5),
        ]
    )
    result = ci.solve(problem)
    found = [(w.usage, w.history, w.probability, w.is_exact) for w in result.worst]
    assert found == [(pytest.approx(x), ("quiet",), pytest.approx(0.5), True) for x in (0.2, 3, 1)]
    assert "worst   0.2 after quiet (p=0.5)" in str(result)
    assert result.to_dict()["worst"][0]["history"] == ["quiet"]


def test_an_evaluation_keeps_its_three_fields():
    evaluation = ci.evaluate(crossing(), ci.solve(crossing()).policy)
    assert list(vars(evaluation)) == list(asdict(evaluation)) == ["value", "usage", "fits"]
    assert pickle.loads(pickle.dumps(evaluation)).worst == evaluation.worst


@pytest.mark.parametrize("k", [0, 1])
def test_less_effort_still_brackets_the_worst(k):
    problem = ci.read_problem(ROOT / "examples" / "rover.toml").replace(horizon=16)
    problem = problem.with_bounds([0.05, 22])
    result = ci.solve(problem, gap=1e-2)
    true, *rough = (
        worst_history(problem, result.policy._graph, k, result.usage[k], effort, Limits())
        for effort in (1e9, 1e5, 10)
    )
    assert true.is_exact and rough[0].history and not rough[1].is_exact
    assert all(own.usage - 1e-12 <= true.usage <= own.upper_bound for own in rough)
    assert "the worst found; none passes" in str(rough[1])


def noisy(bound, horizon=40):
    """Every history has a belief of its own, so they are too many to list."""
    transitions = [[[1, 0], [0.1, 0.9]], [[0.9, 0.1], [0, 1]]]
    model = ci.POMDP(transitions, [[0.6, 0.1, 0.3], [0.2, 0.2, 0.6]], [[4, 3], [2, 3]], [0.5, 0.5])
    limit = ci.PenaltyConstraint([[1, 0], [0, 1]], bound, scope="every_history")
    return ci.Problem(model, horizon, [limit])


def test_a_bound_that_cannot_bind_costs_only_a_glance(monkeypatch):
    efforts, listing = [], evaluating.worst_history
    monkeypatch.setattr(
        evaluating, "worst_history", lambda *a, **k: efforts.append(a[4]) or listing(*a, **k)
    )
    result = ci.solve(noisy(40))
    assert efforts == [BRIEF] and result.usage[0] <= 40
    assert result.value == pytest.approx(ci.solve(noisy(40).replace(constraints=())).value, 2e-4)


@pytest.mark.parametrize("limits", [Limits(0), Limits(gigabytes=1e-4)], ids=["time", "memory"])
def test_a_limit_leaves_a_valid_upper_bound(limits):
    problem = noisy(8, 8)
    policy = ci.solve(problem).policy
    true, rough = (
        worst_history(problem, policy._graph, 0, 1, 1e9, own) for own in (Limits(), limits)
    )
    assert true.is_exact and not rough.is_exact and true.usage <= rough.upper_bound


def test_a_summary_adds_a_likely_history_to_an_unlikely_worst_one():
    problem = ci.read_problem(ROOT / "examples" / "rover.toml")
    result = ci.solve(problem.replace(horizon=60, constraints=problem.constraints[:1]), gap=0.01)
    likely = worst_likely_history(ci.evaluate(result.problem, result.policy), 0)
    assert result.worst[0].probability < 1e-6 and "(p<1e-06)" in str(result)
    assert likely.probability > 5e-4 and result.usage[0] < likely.usage <= result.worst[0].usage
    assert f"likely  {likely}" in str(result)


def test_a_reason_is_given_whenever_a_policy_does_not_fit():
    policy = ci.solve(crossing()).policy
    assert ci.evaluate(crossing(), policy).reason == ""
    over = ci.evaluate(crossing(0.05), policy)
    assert not over.fits and over.reason == "risk is 0.1, which is over its bound of 0.05"
    assert over.reason in repr(pickle.loads(pickle.dumps(over)))
    early = ci.evaluate(crossing(full_horizon=True, horizon=3), policy)
    assert not early.fits and "stops at step 2 in the state 'across'" in early.reason


def test_a_plan_may_stop_at_a_terminal_state_and_is_still_paid(tmp_path):
    model = ci.POMDP([[[0, 1], [0, 1]]], np.eye(2), [[1], [0]], [1, 0], 0.5, terminal=[1])
    policy = ci.solve(ci.Problem(model, 1)).policy
    problem = ci.Problem(model, 3, full_horizon=True, terminal_reward=[0, 8])
    assert ci.evaluate(problem, policy) == ci.Evaluation(1 + 8 * 0.5**3, (), True)
    assert ci.simulate(problem, policy, 10).value.mean == 1 + 8 * 0.5**3
    ci.write_chain(ci.Policy(problem, policy._graph), tmp_path / "plan.drn")
    assert (tmp_path / "plan.drn").read_text().count(" [1]") == 2  # the action, and 8 × 0.5³

"""Policies on tables that change with the step, against the same model stacked by hand."""

import itertools
import pickle

import numpy as np
import pytest

import cpomdp_ilp as ci
from cpomdp_ilp import reductions
from tests.support.cases import to_problem
from tests.support.steps import stacked, stepped_problem

S, A, Z, HORIZON = 4, 2, 2, 5


def stepped_case(seed, kinds=("risk", "hazard", "penalty", "cost")):
    rng = np.random.default_rng(seed)

    def rows(*shape):
        table = rng.random(shape) * (rng.random(shape) < 0.7)
        table[..., 0] += 0.05
        return table / table.sum(-1, keepdims=True)

    tables = [
        {"transition": rows(A, S, S), "observation": rows(A, S, Z)}
        | {"reward": rng.normal(size=(S, A)), "penalty": rng.random((S, A))}
        | {"hazard": 0.1 * rng.random((S, A)) * (k != seed % 4)}
        for k in range(3)
    ]
    constraints = {
        "risk": {"risky": [2], "bound": 0.95},
        "hazard": {"risky": [], "hazard": "own", "bound": 0.15},
        "penalty": {"penalty": "own", "bound": 2.0},
        "cost": {"cost": rng.integers(3, size=(S, A)).tolist(), "budget": 4, "bound": 0.9},
    }
    return {
        "steps": [tables[k] for k in ([0, 1, 2], [0, 1, 1, 2, 0])[seed % 2]],
        "repeat": seed % 2 == 0,
        "initial_belief": [0.6, 0.4, 0, 0],
        "discount": (1.0, 0.9)[seed % 3 == 0],
        "terminal": [3] * (seed % 4 < 2),
        "terminal_reward": rng.random(S),
        "horizon": HORIZON,
        "full_horizon": True,
        "constraints": [constraints[kind] for kind in kinds],
    }


def both(seed, **arguments):
    case = stepped_case(seed, **arguments)
    return stepped_problem(case), to_problem(stacked(case))


def some_policy(problem):
    return ci.Policy.from_rule(problem, lambda m, seen: ((m + (seen or 0)) % 2, seen or 0), 1)


def figures(evaluation):
    return [evaluation.value, *evaluation.usage]


@pytest.mark.parametrize("seed", range(6))
def test_evaluation_and_display_match_the_stacked_model(seed):
    pairs = [(problem, some_policy(problem)) for problem in both(seed)]
    ours, theirs = (ci.evaluate(*pair) for pair in pairs)
    assert figures(ours) == pytest.approx(figures(theirs), rel=1e-12)
    for own, other in zip(ours.worst, theirs.worst, strict=True):
        assert own.history == other.history
        assert (own.usage, own.probability) == pytest.approx((other.usage, other.probability))
    for own, other in zip(*(ci.timeline(*pair) for pair in pairs), strict=True):
        assert figures(own) == pytest.approx(figures(other))
        assert own.actions == pytest.approx(other.actions)
    for show in (lambda plan: plan.to_text(None), ci.Policy.to_rules, ci.plots.policy_to_dot):
        assert show(pairs[0][1]) == show(pairs[1][1])
    sampled = ci.simulate(*pairs[0], confidence=1 - 1e-6)
    for exact, estimate in zip(figures(theirs), figures(sampled), strict=True):
        assert estimate.low <= exact <= estimate.high


@pytest.mark.parametrize("seed", range(2))
def test_a_runner_keeps_the_belief_over_the_users_states(seed):
    ours, theirs = (ci.Runner(some_policy(problem)) for problem in both(seed))
    while not theirs.done:
        assert ours.observe(0) == theirs.observe(0)
        assert ours.belief == pytest.approx(theirs.belief.reshape(-1, S).sum(axis=0))
        assert ours.failure_probability == pytest.approx(theirs.failure_probability)
    assert ours.done


@pytest.mark.parametrize("seed", range(2))
def test_a_controller_plans_with_the_steps_that_are_left(seed):
    problems = both(seed, kinds=("hazard", "penalty"))
    usage = ci.evaluate(problems[1], some_policy(problems[1])).usage
    ours, theirs = (ci.Controller(own.with_bounds(usage), gap=0) for own in problems)
    while not theirs.done:
        assert ours.observe(0) == theirs.observe(0)
        assert ours.budget == pytest.approx(theirs.budget)
    assert ours.done


def test_seasons_do_not_recede():
    problem = both(0, kinds=())[0].replace(terminal_reward=None)
    with pytest.raises(ci.CpomdpError, match="cannot recede"):
        ci.Controller(problem, recede=True)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", ["to_failure_flags", "to_history_penalties"])
@pytest.mark.filterwarnings("ignore:the model has a hazard")
def test_reductions_keep_a_policys_figures(seed, name):
    problem, plain = both(seed, kinds=("risk", "penalty"))
    reduced = getattr(reductions, name)(problem)
    ours, theirs = (ci.evaluate(own, some_policy(own)) for own in (reduced, plain))
    assert figures(ours) == pytest.approx(figures(theirs))


def test_an_action_must_be_available_at_its_own_step():
    model = ci.domains.tiger(1).model
    barred = model.replace(available=[[False, True, True]] * 2)
    problem = ci.Problem(ci.from_steps([model, model, barred], repeat=True), 4)
    with pytest.raises(ci.CpomdpError, match=r"at step 2.*unavailable.*state 'tiger-left'"):
        ci.Policy.from_graph(problem, {"wait": ("listen", "wait")}, "wait")
    policy = ci.Policy.from_actions(problem, ["listen", "listen", "open-left", "listen"])
    assert ci.evaluate(problem, policy).value == pytest.approx(-48)
    plan = ci.solve(ci.Problem(model, 4, ci.PenaltyConstraint([0, 1, 1], 0))).policy
    for check in (ci.evaluate, ci.simulate):
        with pytest.raises(ci.CpomdpError, match="unavailable"):
            check(problem, plan)


def test_a_policy_is_stored_for_its_own_steps(tmp_path):
    problem = both(0)[0]
    policy = some_policy(problem)
    expected, copied = ci.evaluate(problem, policy), pickle.loads(pickle.dumps(policy))
    assert ci.evaluate(copied.problem, copied) == expected
    ci.save_policy(policy, path := tmp_path / "policy.json")
    assert ci.evaluate(problem, ci.load_policy(path, copied.problem)) == expected
    for order in itertools.islice(itertools.permutations(problem.model.steps), 1, 4):
        with pytest.raises(ci.CpomdpError, match="another model"):
            ci.load_policy(path, ci.from_steps(order, repeat=True))

"""Penalties and run costs by state, and as functions."""

import pickle
from collections import defaultdict

import numpy as np
import pandas as pd
import pytest

import cpomdp_ilp as ci
from cpomdp_ilp.formats.pomdp.reader import parse_pomdp
from cpomdp_ilp.model.costs import cost_table
from cpomdp_ilp.model.coverage import is_reward_averaged
from tests.support.calls import ACTIONS, PUMP, STATES, pump

pytestmark = pytest.mark.filterwarnings("error::cpomdp_ilp.CpomdpWarning")
NOISE = {"sound": 0, "worn": 1, "burst": 4}
BY_STATE, BY_ACTION = [[0, 0], [1, 1], [4, 4]], [[0, 2]] * 3


@pytest.mark.parametrize(
    ("given", "table"),
    [
        ([0, 1, 4], BY_STATE),
        ([[0], [1], [4]], BY_STATE),
        ({"burst": 4, "worn": 1}, BY_STATE),
        (defaultdict(lambda: 1, sound=0, burst=4), BY_STATE),
        (pd.Series(NOISE)[::-1], BY_STATE),
        (pd.Series([0, 1, 4]), BY_STATE),
        (lambda state: NOISE[state], BY_STATE),
        (NOISE.get, BY_STATE),
        (lambda s, scale=1: scale * NOISE[s], BY_STATE),
        (lambda a: 2 * (a == "service"), BY_ACTION),
        (lambda s, a: NOISE[s] * (a == "run"), [[0, 0], [1, 0], [4, 0]]),
    ],
)
def test_each_form_comes_to_its_table(given, table):
    for kind, name in (ci.PenaltyConstraint, "penalty"), (ci.RunBudget, "cost"):
        held = getattr(ci.Problem(pump(), 2, kind(given, 9)).constraints[0], name)
        assert cost_table(name, held, pump(), 2).tolist() == [table]
    model = pickle.loads(pickle.dumps(pump(penalties={"noise": given})))
    assert model.replace(discount=0.5).penalties["noise"].tolist() == table


def test_what_can_be_read_by_action_is():
    model = ci.POMDP([np.eye(2)] * 2, [[1], [1]], np.ones((2, 2)), [1, 0])
    for given in [1, 2], {0: 1, 1: 2}:
        assert cost_table("penalty", given, model, 1).tolist() == [[[1, 2], [1, 2]]]
    assert cost_table("penalty", [[1], [2]], model, 1).tolist() == [[[1, 1], [2, 2]]]
    with pytest.warns(ci.CpomdpWarning, match="read as indices of actions"):
        cost_table("penalty", {1: 2}, pump(states=[1, 2, 3]), 1)


@pytest.mark.parametrize(
    "given", [lambda s, a, step: step * NOISE[s], lambda t, s, a: t * NOISE[s]]
)
def test_a_function_may_take_the_step(given):
    problem = ci.Problem(pump(), 2, ci.RunBudget(given, 9)).replace(horizon=3)
    table = cost_table("cost", problem.constraints[0].cost, pump(), 3)
    assert table.tolist() == np.multiply.outer(range(3), BY_STATE).tolist()


def test_only_a_penalty_may_be_an_average():
    def loud(s, a, landed, seen):
        return NOISE[landed] * (seen == "rattle")

    problem = ci.Problem(pump(), 2, ci.PenaltyConstraint(loud, 9))
    rattles = np.array(PUMP["observation"])[0, :, 1]
    held = problem.constraints[0].penalty
    assert np.allclose(held, (np.array(PUMP["transition"]) @ (rattles * [0, 1, 4])).T)
    still = problem.replace(model=pump(transition=[np.eye(3)] * 2))
    assert np.allclose(still.constraints[0].penalty, rattles[:, None] * BY_STATE)
    for given in loud, held:
        with pytest.raises(ci.CpomdpError, match="average"):
            ci.RunBudget(given, 3)
        with pytest.raises(ci.CpomdpError, match="PenaltyConstraint"):
            pump(penalties={"noise": given})


def test_a_function_serves_wherever_a_table_does(tmp_path):
    def answers(penalty, cost):
        limits = [ci.PenaltyConstraint(penalty, 3.5), ci.RunBudget(cost, 4, 0.5)]
        problem = pickle.loads(pickle.dumps(ci.Problem(pump(), 3, limits)))
        ci.write_chain(ci.solve(problem).policy, tmp_path / "plan.drn")
        one = problem.replace(constraints=problem.constraints[:1], horizon=2).with_bounds([1.5])
        controller = ci.Controller(one)
        controller.observe("hum")
        values = [row.value for row in ci.frontier(one, 2)], ci.solve(ci.Team([one, one])).value
        return (tmp_path / "plan.drn").read_text(), controller.budget, values

    assert answers(lambda s: NOISE[s], lambda a: 2 * (a == "service")) == answers(BY_STATE, [0, 2])


def test_a_problem_keeps_the_values_that_the_function_had():
    noise = dict(NOISE)
    problem = ci.Problem(pump(), 2, ci.PenaltyConstraint(lambda s: noise[s], 9))
    noise["worn"] = 100
    later = problem.replace(horizon=3, model=pump(discount=0.5))
    assert np.array_equal(later.constraints[0].penalty, BY_STATE)


def test_a_function_is_asked_only_where_a_plan_can_act():
    limit = ci.PenaltyConstraint(lambda s: {"sound": 0, "worn": 1}[s], 9)
    problem = pickle.loads(pickle.dumps(ci.Problem(pump(terminal="burst"), 2, limit)))
    with pytest.raises(ci.CpomdpError, match="give the function again"):
        problem.replace(model=pump())
    steps = lambda x, a: {x + 1: 1}, lambda a, x: {0: 1}, lambda x, a: 1  # fmt: skip
    walk = ci.from_functions({0: 1}, ["go"], *steps, 2)
    problem = ci.Problem(walk, 2, ci.PenaltyConstraint(lambda x: [1, 2][x], 9))
    assert ci.solve(problem).usage[0] == 3


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (lambda s: -1, r"penalty\('sound'\) must be"),
        (lambda s: None, "not None"),
        (lambda s: np.random.rand(), "random"),
        (lambda: 1, "must take"),
        ({"wron": 1, "burst": 2}, "must be states"),
        ([1, 2, 3, 4], r"\[s\] = \(3,\)"),
    ],
)
def test_a_wrong_penalty_is_refused(given, cause):
    with pytest.raises(ci.CpomdpError, match=cause):
        ci.Problem(pump(), 2, ci.PenaltyConstraint(given, 9))


@pytest.mark.parametrize("given", [{"burst": 1}, lambda move: move == "run"])
def test_a_penalty_that_can_never_be_charged_gives_a_warning(given):
    with pytest.warns(ci.CpomdpWarning, match="terminal"):
        ci.Problem(pump(terminal="burst"), 2, ci.PenaltyConstraint(given, 9))


@pytest.mark.parametrize("seed", range(40))
def test_a_reward_is_averaged_only_where_possible_outcomes_pay_differently(seed):
    rng = np.random.default_rng(seed)
    available = (rng.random((3, 2)) < 0.4) | [True, False]
    moves = np.eye(3)[rng.integers(3, size=(2, 2, 3))].mean(axis=0)
    reward = 1 * (rng.random((3, 2, 3)) < 0.2)
    cells = [(s, a) for s in range(3) for a in range(2)]
    differs = {(s, a): len(set(reward[s, a, moves[a, s] > 0])) > 1 for s, a in cells}
    right = any(differs[cell] and available[cell] for cell in cells)
    model = pump(transition=moves * available.T[..., None], reward=reward, available=available)
    walk = ci.from_functions(
        dict.fromkeys(range(3), 1 / 3),
        [0, 1],
        lambda s, a: enumerate(moves[a, s]),
        lambda a, s: {0: 1},
        lambda s, a, landed: reward[s, a, landed],
        None,
        is_available=lambda s, a: available[s, a],
    )
    text = f"discount: 1 values: reward states: 3 actions: {' '.join(ACTIONS)}\n" + "".join(
        f"T: {a} : {s} : {n} {moves[a, s, n]}\nR: {a} : {s} : {n} {reward[s, a, n]}\n"
        for s, a in cells
        for n in range(len(STATES))
    )
    assert is_reward_averaged(model) == is_reward_averaged(walk) == right
    assert is_reward_averaged(parse_pomdp(text, "text")) == any(differs.values())

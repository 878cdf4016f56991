"""Mistakes in a simulator, or in how it meets the problem, that would give a false certificate."""

import random

import gymnasium
import numpy as np
import pytest

import cpomdp_ilp as ci


def step(rng, states, action):
    return np.maximum(states, rng.random(len(states)) < 0.05 * action), 0, float(action)


def world(**changes):
    usual = {"start": lambda rng, n: np.zeros(n), "step": step, "is_risky": lambda x: x > 0}
    return ci.Simulator(actions=[0, 1], **usual | changes)


def model(danger=0.05, **changes):
    moves = [np.eye(2), [[1 - danger, danger], [0, 1]]]
    return ci.POMDP(moves, np.ones((2, 1)), [[0, 1], [0, 1]], [1, 0], **{"risky": [1]} | changes)


def always_fast(problem, simulator):
    policy = ci.Policy.from_actions(problem, [1] * 4)
    return ci.simulate(problem, policy, 2000, confidence=0.9999, simulator=simulator).usage[0]


RISK = ci.Problem(model(), 4, [ci.ChanceConstraint([1], 0.1)], True)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"step": lambda rng, x, a: (x + (rng.random() < 0.05), 0, 0)}, "not independent"),
        ({"start": lambda rng, n: np.full(n, rng.normal())}, "not independent"),
        ({"is_risky": lambda x: (x > 0).all()}, "one answer for all"),
    ],
)
def test_one_answer_for_a_whole_batch_is_refused(changes, words):
    with pytest.raises(ci.CpomdpError, match=words):
        ci.certify(RISK, world(**changes))
    with pytest.raises(ci.CpomdpError, match=words):
        ci.from_simulator(world(**changes), lambda x: 1 * (x > 0), 4)


@pytest.mark.parametrize("generator", [np.random.default_rng, np.random.RandomState, random.Random])
def test_copies_of_an_environment_draw_their_own_numbers(generator):
    class Own(gymnasium.Env):
        action_space, observation_space = gymnasium.spaces.Discrete(2), gymnasium.spaces.Discrete(1)

        def __init__(self):
            self.rng = generator(0)

        def reset(self, seed=None):
            return 0, {}

        def step(self, action):
            return 0, 0.0, bool(self.rng.random() < 0.05), False, {}

    risk = always_fast(RISK, ci.Simulator.from_gymnasium(Own(), is_risky=lambda s: s.terminated))
    assert risk.low < 1 - 0.95**4 < risk.high


@pytest.mark.parametrize("name", [None, "Fuel", "fuels"])
def test_a_penalty_function_is_not_passed_over(name):
    simulator = world(penalties={"fuel": lambda x, a: 3.0 * a})
    limits = [[ci.PenaltyConstraint([0, 1], 9, name=own)] for own in (name, "fuel", "moves")]
    wrong, fuel, moves = (RISK.replace(constraints=own) for own in limits)
    with pytest.raises(ci.CpomdpError, match="no constraint uses the simulator's penalty 'fuel'"):
        always_fast(wrong, simulator)
    assert (always_fast(fuel, simulator).mean, always_fast(moves, simulator).mean) == (12, 4)


def test_costs_that_differ_between_scenarios_need_a_function():
    both = ci.from_scenarios([model(penalties={"fuel": [0, cost]}) for cost in (1, 2)])
    problem = ci.Problem(both, 4, [ci.PenaltyConstraint(both.penalties["fuel"], 4.5)], True)
    with pytest.raises(ci.CpomdpError, match="differ between the scenarios"):
        ci.certify(problem, world())
    assert always_fast(problem, world(penalties={"fuel": lambda x, a: 3.0 * a})).mean == 12


def test_a_scenario_with_no_risky_state_has_no_risk(tmp_path):
    models = [model(0.01), model(0.5, risky=[])]
    both = ci.from_scenarios(models)
    result = ci.solve(ci.Problem(both, 4, [ci.ChanceConstraint(both.risky, 0.1)], True))
    assert [own.usage[0] for own in result.by_scenario] == pytest.approx([1 - 0.99**4, 0])
    ci.save_policy(result.policy, tmp_path / "plan.json")
    assert ci.load_policy(tmp_path / "plan.json", ci.from_scenarios(models[::-1], [1, 3])).num_nodes

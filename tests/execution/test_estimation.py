"""Models from a simulator, against processes whose probabilities are known."""

import math
from dataclasses import replace

import numpy as np
import pytest

import cpomdp_ilp as ci
from tests.support.simulators import Tables, machine

DRIFT = ci.Simulator(lambda rng, n: np.zeros(n), lambda rng, x, a: (x + 0.25, 0, x), ["on"])


def floor(x):
    return x.astype(int)


@pytest.mark.parametrize("horizon", [4, math.inf])
def test_known_tables_are_recovered(horizon):
    true = machine(terminal=["broken"])
    world = Tables(true).simulator(
        penalties={"oil": lambda s, a: 0.1 * (1 + s)}, hazard=lambda s, a: s / 4
    )
    model = ci.from_simulator(world, np.copy, horizon, 20_000)
    assert (list(model.states), model.risky, model.terminal) == ([0, 1, 2], (2,), (2,))
    assert (model.discount, model.max_horizon) == (0.9, None)
    assert model.initial_belief == pytest.approx(true.initial_belief, abs=0.01)
    for ours, theirs in zip(model.transition, true.transition, strict=True):
        assert ours.toarray() == pytest.approx(theirs.toarray(), abs=0.02)
    hum = model.observation[0].toarray()[:, model.observations.index("hum")]
    assert hum == pytest.approx([0.8, 0.3, 0.5], abs=0.03)
    assert model.reward.tolist() == true.reward.tolist()
    assert (model.penalties["oil"][:2, 0].tolist(), model.hazard[1, 0]) == ([0.1, 0.2], 0.25)


def test_a_bin_stands_for_all_the_states_that_runs_have_in_it():
    model = ci.from_simulator(DRIFT, floor, 8, 400)
    assert model.transition[0].toarray()[0, :2] == pytest.approx([0.75, 0.25])
    assert model.reward[0, 0] == pytest.approx(0.375)


def test_the_model_covers_the_bins_that_it_reaches_sooner_than_the_simulator():
    model = ci.from_simulator(DRIFT, lambda x: floor(4 * x) * (x >= 1), 4, 400)
    assert (model.states, model.max_horizon) == ((0, 4, 5, 6, 7), 4)
    assert model.reward[:4, 0].tolist() == [0.375, 1, 1.25, 1.5]


def test_a_rare_event_is_estimated_from_few_samples():
    def step(rng, x, action):
        return np.where(rng.random(len(x)) < 0.1, x + 1, 0), 0, 0

    world = ci.Simulator(lambda rng, n: np.zeros(n, int), step, ["on"], lambda x: x == 8)
    model = ci.from_simulator(world, np.copy, 8, 5000)
    problem = ci.Problem(model, 8, [ci.ChanceConstraint(model.risky, 1)])
    risk = ci.evaluate(problem, ci.Policy.from_actions(problem, ["on"] * 8)).usage[0]
    assert risk == pytest.approx(1e-8, rel=0.5, abs=0)


def test_a_bin_with_risky_and_safe_states_is_split():
    world = replace(DRIFT, start=lambda rng, n: rng.random(n), is_risky=lambda x: x > 0.9)
    model = ci.from_simulator(world, floor, 1)
    assert set(model.risky) == {(0, "risky"), 1}
    assert model.initial_belief[model.states.index((0, "risky"))] == pytest.approx(0.1, abs=0.01)


def test_rows_with_few_samples_are_reported():
    world = replace(DRIFT, start=lambda rng, n: rng.random(n) / 2 + 5 * (np.arange(n) < 3))
    with pytest.warns(ci.CpomdpWarning, match="rows of 1 of the 2 states.*such as 5"):
        assert ci.from_simulator(world, floor, 1, 100).labels["few_samples"] == (5,)


def test_ctrl_c_leaves_a_model_of_the_steps_so_far():
    def step(rng, x, action):
        if x[0] == 3:
            raise KeyboardInterrupt
        return x + 1, 0, 0

    with pytest.warns(ci.CpomdpWarning, match="interrupt; the model covers 3 steps"):
        model = ci.from_simulator(replace(DRIFT, step=step), floor, 10, 50)
    with pytest.raises(ci.CpomdpError, match="3 steps"):
        ci.Problem(model, 10)


@pytest.mark.parametrize(
    ("changes", "state_bin", "words"),
    [
        ({}, np.copy, "bins"),
        ({"step": lambda rng, x, a: (x, x, 0)}, floor, "must be discrete"),
        ({"initial_observation": lambda x: x > 0.5}, floor, "initial observation"),
        ({"is_terminal": lambda x: x < 2}, floor, "terminal"),
    ],
)
def test_what_no_table_can_hold_is_refused(changes, state_bin, words):
    world = replace(DRIFT, start=lambda rng, n: rng.random(n), **changes)
    with pytest.raises(ci.CpomdpError, match=words):
        ci.from_simulator(world, state_bin, 2, 6000)

"""Functions that take the step give what the same functions give on states that hold the step."""

import math
import pickle
from functools import cache

import numpy as np
import pytest

import cpomdp_ilp as ci

HORIZON = 4


def walk(seed):
    """A walk whose states, actions and observations first occur at different steps."""

    @cache
    def draw(*key):
        return float(np.random.default_rng([seed, *(abs(hash(k)) for k in key)]).uniform(0.1, 0.9))

    def successors(t, x, a):
        assert 0 <= x <= 2 * t, "it is asked only about what can occur"
        return [(x + 1 + a % 2, draw(0, t, x, a)), (max(x - 1, 0), 1 - draw(0, t, x, a))]

    def observations(t, a, y):
        return {t + y % 2: draw(1, t, a, y), -1: 1 - draw(1, t, a, y)}

    def of_both_states(t, x, a, y):
        return observations(t, a + x, y)

    return {
        "actions": lambda t, x: [0, 1, 2][: 2 + (t > 1)],
        "successors": successors,
        "observations": of_both_states if seed % 2 else observations,
        "reward": lambda t, x, a, y: draw(2, t, x, a) * y - 1,
        "is_available": lambda t, x, a: a != 1 or (t, x) != (1, 2),
        "hazard": lambda t, x, a: 0.1 * draw(3, t, x, a),
        "fuel": lambda t, x, a: a * draw(4, t, x),
    }


def by_step(given, **changes):
    arguments = given | {"is_risky": lambda x: x == 4, "is_terminal": lambda t, x: x == 3}
    arguments |= {"terminal_reward": lambda t, x: t * x, "horizon": HORIZON, "discount": 0.9}
    arguments["penalties"] = {"fuel": arguments.pop("fuel")}
    return ci.from_functions({0: 1}, **arguments | changes, by_step=True)


def stacked(given, seed):
    def observations(state, action, next_state):
        before = [state[1]] * (seed % 2)
        return given["observations"](state[0], *before, action, next_state[1])

    return ci.from_functions(
        {(0, 0): 1},
        lambda s: given["actions"](*s),
        lambda s, a: [((s[0] + 1, y), p) for y, p in given["successors"](*s, a)],
        lambda s, a, y: {-2: 1} if s == y else observations(s, a, y),
        lambda s, a, y: given["reward"](*s, a, y[1]),
        HORIZON,
        is_risky=lambda s: s[1] == 4,
        is_terminal=lambda s: s[1] == 3,
        is_available=lambda s, a: given["is_available"](*s, a),
        hazard=lambda s, a: given["hazard"](*s, a),
        penalties={"fuel": lambda s, a: given["fuel"](*s, a)},
        terminal_reward=lambda s: HORIZON * s[1],
        discount=0.9,
    )


def constrained(model):
    risk = ci.ChanceConstraint(model.risky, 0.3, hazard=model.hazard)
    return ci.Problem(model, HORIZON, [risk, ci.PenaltyConstraint(model.penalties["fuel"], 0.8)])


@pytest.mark.parametrize("seed", range(6))
def test_the_optimum_is_that_of_the_stacked_model(seed):
    model = pickle.loads(pickle.dumps(by_step(walk(seed))))
    assert set(model.original_states) <= set(range(9)) and len(model.steps) == HORIZON
    ours, theirs = (
        ci.solve(constrained(own), gap=1e-9) for own in (model, stacked(walk(seed), seed))
    )
    assert ours.status == theirs.status == "optimal"
    assert ours.value == pytest.approx(theirs.value, rel=1e-8)


def test_steps_with_equal_tables_share_them():
    model = ci.from_functions(
        {0: 0.5, 1: 0.5},
        iter(["stay"]),
        lambda t, x, a: {x: 1},
        lambda t, a, x: {"nothing": 1},
        lambda t, x, a: x * (t % 2),
        horizon=50,
        by_step=True,
    )
    assert len(set(map(id, model.steps))) == 2
    assert ci.solve(ci.Problem(model, 50)).value == pytest.approx(12.5)


def test_what_was_never_asked_is_not_made_up():
    model = by_step(walk(0))
    with pytest.raises(ci.CpomdpError, match="end after 4 steps"):
        ci.Problem(model, 5)
    with pytest.raises(ci.CpomdpError, match="build it again"):
        ci.Problem(model.replace(repeat=True), 8)
    with pytest.raises(ci.CpomdpError, match="build it again"):
        ci.Problem(model.replace(initial_belief={2: 1}), 2)


@pytest.mark.parametrize(
    ("changes", "why"),
    [
        ({"horizon": None}, "repeat=True"),
        ({"horizon": math.inf}, "repeat=True"),
        ({"reward": lambda s, a, y: 1}, "reward takes the step"),
        ({"successors": lambda cell, move: {cell: 1}}, "successors must take"),
        ({"is_risky": lambda t, x: t == 4}, "at step 4: .* risky at some steps only.*hazard"),
        ({"is_terminal": lambda t, x: t == 2}, "at step 2: .* terminal at some steps only"),
        ({"actions": lambda t, x: [0] * (t < 2)}, "terminal at some steps only"),
        ({"successors": lambda t, x, a: {x: 1 - t / 2}}, r"at step 1: successors\(0, 0\) sums"),
        ({"max_states": 3}, "over 3 states"),
    ],
)
def test_a_fault_is_refused_with_its_step(changes, why):
    with pytest.raises(ci.CpomdpError, match=why):
        by_step(walk(0), **changes)

import functools
import warnings
from types import SimpleNamespace

import gymnasium
import numpy as np
import pytest
from gymnasium.envs.toy_text import FrozenLakeEnv
from gymnasium.wrappers import TimeLimit

import cpomdp_ilp as ci
from cpomdp_ilp.bridges.gymnasium import from_gymnasium_id


def model_of(name, **settings):
    return ci.from_gymnasium(gymnasium.make(name, **settings))


@pytest.mark.parametrize(("horizon", "value"), [(10, 0.04039018), (15, 0.1151379), (20, 0.1973378)])
def test_the_lake(horizon, value):
    lake = model_of("FrozenLake-v1")
    assert lake.risky == lake.labels["hole"] == (5, 7, 11, 12) and lake.labels["goal"] == (15,)
    problem = ci.Problem(lake, horizon, [ci.ChanceConstraint(lake.risky, 0.05)])
    assert ci.solve(problem, gap=1e-6).value == pytest.approx(value, rel=2e-6)


@pytest.mark.parametrize(("name", "value"), [("Taxi-v4", 7.93), ("CliffWalking-v1", -13)])
def test_no_constraint(name, value):
    assert ci.solve(ci.Problem(model_of(name), 20)).value == pytest.approx(value)


@pytest.mark.parametrize("name", ["FrozenLake-v1", "CliffWalkingSlippery-v1"])
def test_a_plan_fails_in_the_real_environment_as_often_as_we_say(name):
    env, is_lake = gymnasium.make(name), "Lake" in name
    model = ci.from_gymnasium(env)
    limit = ci.ChanceConstraint(model.risky, 0.05 if is_lake else 0.3, hazard=model.hazard)
    # No good plan nears the cliff, so that one is rewarded for falling.
    problem = ci.Problem(model.replace(minimize=not is_lake), 20, [limit])
    result, failures, runs = ci.solve(problem, gap=1e-2), 0, 1500
    env.reset(seed=0)
    for _ in range(runs):
        env.reset()
        node, graph, failed, ended = 0, result.policy._graph, False, False
        state = 0
        while not ended and (node := graph.step(node, state)) != -1:
            state, reward, ended, *_ = env.step(int(graph.action[node]))
            failed |= reward == -100 or state in model.risky
        failures += failed
    risk = result.usage[0]
    assert risk > 0.04 and abs(failures / runs - risk) < 4 * (risk * (1 - risk) / runs) ** 0.5


def table(rows, start=(1, 0)):
    return SimpleNamespace(P=rows, initial_state_distrib=start)


def test_ending_belongs_to_a_transition_and_a_successor_may_repeat():
    rows = [[[(0.25, 1, 4, True), (0.5, 1, 0, False), (0.25, 1, -8, False)]], [[(1, 1, 1, False)]]]
    model = ci.from_gymnasium(table(rows), hazard=lambda s, a, landed, reward: reward < 0)
    assert model.terminal == (2,) and model.num_observations == 2
    result = ci.solve(ci.Problem(model, 3, [ci.ChanceConstraint([], 1, hazard=model.hazard)], True))
    assert (result.value, *result.usage) == pytest.approx((1 - 2 + 0.75 * 2, 0.25))


@pytest.mark.parametrize(
    ("make", "why"),
    [
        (lambda: gymnasium.make("CartPole-v1"), "no transition table"),
        (
            lambda: gymnasium.wrappers.TransformReward(gymnasium.make("Taxi-v4"), abs),
            "TransformReward",
        ),
        (lambda: gymnasium.make("Taxi-v4", fickle_passenger=True), "fickle"),
        (lambda: table([[[(1, 2, 0, False)]]] * 2), "numbered from 0"),
        (lambda: table([[[(0.5, 1, 0, False)]]] * 2), "sums to 0.5"),
        (lambda: table([[[(1, 1, np.nan, False)]]] * 2), "nan"),
        (lambda: table([[[(1, 1, 0, False)]]] * 2, None), "initial="),
    ],
)
def test_what_the_table_does_not_tell_is_refused(make, why):
    with pytest.raises(ci.CpomdpError, match=why):
        ci.from_gymnasium(make())


# Action 1 pays 3 and ends. Action 0 pays 1, and half the time leads to state 1, which pays 5.
WALK = {
    0: {0: [(0.5, 0, 1, False), (0.5, 1, 1, False)], 1: [(1, 2, 3, True)]},
    1: {1: [(1, 2, 5, True)]},
}
WALK_VALUE = 1 + (3 + 5) / 2  # in two steps


def value_of(env, **more):
    with warnings.catch_warnings(action="error", category=ci.CpomdpWarning):
        return ci.solve(ci.Problem(ci.from_gymnasium(env, **more), 2)).value


class Walk(gymnasium.Env):
    P, isd = WALK, (1, 0, 0)

    def reset(self, seed=None, options=None):
        self.state = 0
        return self.state, {}

    def step(self, action):
        rows = self.P[self.state][action]
        _, self.state, reward, ends = rows[np.random.choice(len(rows), p=self.chances(rows))]
        return self.state, np.float32(reward), ends, False, {}

    def chances(self, rows):
        return [row[0] for row in rows]


@pytest.mark.parametrize("last", [{}, {2: {}}, {2: {0: [], 1: []}}, {2: [], 3: []}])
def test_a_bare_table_may_lack_actions_and_the_rows_of_its_end(last):
    rows = WALK | last
    start = np.eye(len(rows))[0]
    assert value_of(rows, initial=start) == pytest.approx(WALK_VALUE)
    assert ci.from_gymnasium(rows, initial=start).available[1].tolist() == [False, True]
    with pytest.raises(ci.CpomdpError, match="go on in state 1, which has no rows"):
        ci.from_gymnasium(rows | {1: {}}, initial=start)


def test_an_environment_that_follows_its_table_is_read_quietly_and_left_as_it_was():
    env, before = Walk(), np.random.get_state()[1].copy()
    assert value_of(env) == pytest.approx(WALK_VALUE)
    assert not vars(env) and (np.random.get_state()[1] == before).all()


@pytest.mark.parametrize("name", ["FrozenLake8x8-v1", "CliffWalkingSlippery-v1", "Taxi-v4"])
def test_sampling_raises_no_false_alarm_on_the_toy_text_dynamics(name):
    own = gymnasium.Wrapper(gymnasium.make(name))
    own.P = dict(own.unwrapped.P)
    assert value_of(own) == value_of(gymnasium.make(name))


def test_a_wrappers_own_table_wins_and_one_that_it_passes_on_does_not():
    class Tabled(gymnasium.Wrapper):
        P, isd = WALK, (1, 0)

    assert value_of(TimeLimit(Tabled(gymnasium.make("Blackjack-v1")), 9)) == WALK_VALUE
    shaped = gymnasium.wrappers.TransformReward(Walk(), abs)
    shaped.P = WALK
    with pytest.raises(ci.CpomdpError, match="TransformReward"):
        ci.from_gymnasium(shaped)


@pytest.mark.parametrize(
    ("base", "change", "why"),
    [
        (Walk, {"step": lambda self, a: (2, 7, True, False, {})}, "reward 7 .* does not list"),
        (Walk, {"chances": lambda self, rows: np.eye(len(rows))[0]}, "other probabilities"),
        (Walk, {"isd": (0, 1, 0)}, r"reset\(\) starts in state 0"),
        (Walk, {"isd": (0.5, 0.5, 0)}, r"reset\(\) has other probabilities"),
        (FrozenLakeEnv, {"step": lambda self, a: FrozenLakeEnv.step(self, a)}, "overrides step"),
        (FrozenLakeEnv, {"reset": lambda self, seed: (4, {})}, "starts in state 4"),
    ],
)
def test_a_step_or_a_reset_that_leaves_the_table_is_noticed(base, change, why):
    with pytest.warns(ci.CpomdpWarning, match=why):
        ci.from_gymnasium(type("Changed", (base,), change)())


@pytest.mark.parametrize("limits", [(7, 50), (50, 7), (50, 7, 20)])
def test_the_least_time_limit_counts(limits):
    model = ci.from_gymnasium(functools.reduce(TimeLimit, limits, FrozenLakeEnv()))
    with pytest.warns(ci.CpomdpWarning, match="after 7 steps"):
        ci.Problem(model, 8)


def test_gymnasiums_own_warnings_come_through():
    with pytest.warns(ci.CpomdpWarning, match="Gymnasium warns: .*FrozenLake-v1"):
        from_gymnasium_id("FrozenLake", {})

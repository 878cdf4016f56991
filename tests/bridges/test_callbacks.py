"""Users' functions, and pomdp-py's agents: all that they say counts."""

import random
from functools import partial

import numpy as np
import pomdp_py
import pytest
from pomdp_py.problems.tiger import tiger_problem as tiger

import cpomdp_ilp as ci
from tests.support.models import values

LEFT, RIGHT = tiger.TigerState("tiger-left"), tiger.TigerState("tiger-right")


def coin(**changes):
    """One toss, which lands on 0 or 4."""
    arguments = {
        "initial": {1: 1},
        "actions": ["toss"],
        "successors": lambda x, a: {0: 0.5, 4: 0.5},
        "observations": lambda a, x: {10 * x: 1},
        "reward": lambda x, a: 0,
        "horizon": 1,
    }
    return ci.from_functions(**arguments | changes)


def agent(**parts):
    """The tiger's agent, with some of its parts replaced."""
    usual = {
        "init_belief": pomdp_py.Histogram({LEFT: 0.5, RIGHT: 0.5}),
        "policy_model": tiger.PolicyModel(),
        "transition_model": tiger.TransitionModel(),
        "observation_model": tiger.ObservationModel(0.15),
        "reward_model": tiger.RewardModel(),
    }
    return pomdp_py.Agent(**usual | parts)


@pytest.mark.parametrize(
    ("reward", "value"),
    [
        (lambda x, a, there=None: there or 0, 2),
        (lambda x, a, next_state=0: next_state, 2),
        (lambda x, a, y, observation=0: observation, 20),
        (lambda x, a, *, bonus=7: bonus, 7),
        (partial(lambda x, a, weight, next_state=None: weight * next_state, weight=5), 10),
    ],
)
def test_a_rewards_optional_arguments_are_passed(reward, value):
    assert values(coin(reward=reward), [1]) == [value]


def test_a_default_that_binds_a_constant_is_kept_with_a_warning():
    with pytest.warns(ci.CpomdpWarning, match="'bonus' keeps its default"):
        assert values(coin(reward=lambda x, a, bonus=7: bonus), [1]) == [7]


@pytest.mark.parametrize(
    "change",
    [
        {"observations": lambda state, action: {state: 1}},
        {"successors": lambda a, s: {0: 1}},
        {"reward": lambda s, a, o: o},
    ],
)
def test_parameters_whose_names_belie_their_order_give_a_warning(change):
    with pytest.warns(ci.CpomdpWarning, match="reorder its parameters"):
        coin(**change)


@pytest.mark.parametrize("name", ["successors", "observations", "is_risky", "is_available"])
def test_a_wrong_signature_is_named(name):
    with pytest.raises(ci.CpomdpError, match=rf"{name} must take \(.*and takes \(a, b, c, d\)"):
        coin(**{name: lambda a, b, c, d: 0})


@pytest.mark.parametrize("name", ["is_risky", "is_terminal", "is_available"])
def test_a_predicate_that_gives_a_fraction_is_refused(name):
    with pytest.raises(ci.CpomdpError, match=rf"{name}.*0\.001"):
        coin(**{name: lambda *_: 0.001})


@pytest.mark.parametrize("draw", [random.random, np.random.rand, np.random.default_rng(0).random])
def test_a_random_reward_is_caught_however_rare_its_outcome(draw):
    with pytest.raises(ci.CpomdpError, match="random"):
        coin(reward=lambda x, a: float(draw() < 1e-12))

    class Unlucky(tiger.RewardModel):
        def sample(self, *step):
            return super().sample(*step) - 1e9 * (draw() < 1e-12)

    with pytest.raises(ci.CpomdpError, match="random"):
        ci.from_pomdp_py(agent(reward_model=Unlucky()))


def test_a_reward_that_seeds_its_own_draws_is_not_random():
    assert values(coin(reward=lambda x, a: random.Random(x).randint(3, 3)), [1]) == [3]


def test_an_agents_legal_actions_are_honoured():
    class Cautious(tiger.PolicyModel):
        def get_all_actions(self, state=None, history=None):
            return [a for a in self.ACTIONS if state != LEFT or a.name == "listen"]

    assert values(ci.from_pomdp_py(agent(policy_model=Cautious())), [3]) == pytest.approx([-3])


@pytest.mark.parametrize(
    "belief",
    [
        pomdp_py.WeightedParticles([(LEFT, 0.5), (LEFT, 0.25), (RIGHT, 0.25)]),
        pomdp_py.Particles([LEFT, LEFT, RIGHT, LEFT]),
    ],
)
def test_particles_of_one_state_add_up(belief):
    model = ci.from_pomdp_py(agent(init_belief=belief))
    assert dict(zip(model.states, model.initial_belief, strict=True)) == {LEFT: 0.75, RIGHT: 0.25}


def test_a_reward_model_that_cannot_be_sampled_is_named():
    with pytest.raises(ci.CpomdpError, match=r"must implement sample\(\)"):
        ci.from_pomdp_py(agent(reward_model=pomdp_py.RewardModel()))

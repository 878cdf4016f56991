"""pyRDDLGym's dicts as observations."""

import pickle

import numpy as np
import pytest
from pyRDDLGym import RDDLEnv
from pyRDDLGym.core.compiler.model import RDDLLiftedModel

import cpomdp_ilp as ci
from tests.rddl_campaign import _parser
from tests.support.rddl import converted, named

MDP = """
domain yard {
  types { gate : object; side : {@2, @1}; };
  pvariables {
    open(gate, side) : { state-fluent, bool, default = false };
    wind : { state-fluent, side, default = @1 };
    tries : { state-fluent, int, default = 0 };
    face : { action-fluent, side, default = @2 };
  };
  cpfs {
    open'(?g, ?s) = face == ?s ^ wind == ?s ^ Bernoulli(0.5);
    wind' = if (Bernoulli(0.8)) then wind else Discrete(side, @1 : 0.5, @2 : 0.5);
    tries' = tries + (face == @1);
  };
  reward = face == wind;
}
non-fluents n { domain = yard; objects { gate : {north, south}; }; }
instance i { domain = yard; non-fluents = n; horizon = 3; discount = 1.0; }
"""
POMDP = MDP.replace(
    "face :", "creaks(gate) : { observ-fluent, bool }; vane : { observ-fluent, side }; face :"
).replace("tries' =", "creaks(?g) = open'(?g, @1); vane = wind'; tries' =")
SEEN = {"creaks___north": np.True_, "creaks___south": np.False_, "vane": np.str_("1")}


@pytest.mark.parametrize("text", [MDP, POMDP], ids=["MDP", "POMDP"])
@pytest.mark.parametrize(
    "options",
    [{}, {"vectorized": True}, {"backend_kwargs": {"objects_as_strings": False}}],
    ids=["plain", "vectorized", "indices"],
)
def test_whole_episodes_in_the_environment(text, options):
    problem = converted(text)
    policy = ci.solve(problem).policy
    env, plain = (RDDLEnv(RDDLLiftedModel(_parser().parse(text)), None, **o) for o in (options, {}))
    for seed in range(4):
        env.reset(seed=seed), plain.reset(seed=seed)
        runner, history = ci.Runner(policy), []
        controller = ci.Controller(problem) if seed == 0 else ci.Runner(policy)
        while not env.done:
            assert runner.action == controller.action == policy.action(history)
            action = runner.action.as_dict()
            seen, twin = env.step(action)[0], plain.step(action)[0]
            assert problem.model.observations[0].from_valuation(seen) == named(twin)
            history.append(seen), runner.observe(seen), controller.observe(seen)
            assert runner.done or runner.action == ({"face=1"} if "1" in twin.values() else set())
        assert runner.done and len(history) == 3


@pytest.mark.parametrize(
    ("seen", "why"),
    [
        (SEEN | {"creak___south": False}, "unknown fluent 'creak___south'"),
        ({"creaks___north": True, "vane": "1"}, "creaks___south has no value"),
        ({}, "has no value"),
        (SEEN | {"creaks___south": None}, "is given None"),
        (SEEN | {"creaks___south": "false"}, "must be bool"),
        (SEEN | {"creaks___south": 2}, "must be bool"),
        (SEEN | {"vane": True}, "must be one of"),
        (SEEN | {"vane": -1}, "must be one of"),
        (SEEN | {"creaks": [True, False]}, "once"),
        ({"creaks": [True], "vane": "1"}, r"shape \(2,\)"),
    ],
)
def test_a_dict_is_not_misread(seen, why):
    with pytest.raises(ci.CpomdpError, match=why):
        converted(POMDP, 1).model.observations[0].from_valuation(seen)


def test_names_are_pickled_with_their_fluents_and_stored_ones_open():
    name = pickle.loads(pickle.dumps(converted(POMDP, 1).model)).observations[-1]
    assert name.from_valuation(SEEN) == {"creaks___north", "vane=1"}
    stored = pickle.loads(b"ccpomdp_ilp.formats.rddl.enumeration\nFluents\n((Vup\nltR.")
    assert stored.as_dict() == {"up": True} and stored.from_valuation({"up": True}) is None


@pytest.mark.parametrize("vectorized", [False, True])
def test_the_empty_observation_of_reset_is_skipped_only_at_the_start(vectorized):
    problem = converted(POMDP)
    policy = ci.solve(problem).policy
    blank, _ = RDDLEnv(RDDLLiftedModel(_parser().parse(POMDP)), None, vectorized=vectorized).reset()
    assert policy.action([blank, SEEN]) == policy.action([SEEN]) == {"face=1"}
    for agent in (ci.Runner(policy), ci.Controller(problem)):
        assert agent.observe(blank) == policy.action([blank]) == policy.action([])
        assert agent.step == 0 and agent.observe(SEEN) == {"face=1"}
        with pytest.raises(ci.CpomdpError, match="before the first action"):
            agent.observe(blank)

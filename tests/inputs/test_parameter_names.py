"""A parameter whose name clearly asks for an argument gets that one, or is refused."""

import numpy as np
import pytest

import cpomdp_ilp as ci

pytestmark = pytest.mark.filterwarnings("error::cpomdp_ilp.CpomdpWarning")
# Only "fast" in "ok" wears the machine, with probability 0.25. A worn one is "loud" half the time.
TRANSITIONS = [np.eye(2), [[0.75, 0.25], [0, 1]]]
WEARS, ENDS_WORN = [[0, 0.25], [0, 0]], [[0, 0.25], [1, 1]]


def machine():
    names = ["ok", "worn"], ["slow", "fast"], ["quiet", "loud"]
    return ci.POMDP(TRANSITIONS, [[1, 0], [0.5, 0.5]], np.ones((2, 2)), [1, 0], 1, False, *names)


def built(**changes):
    arguments = {
        "initial": {"ok": 1},
        "actions": ["slow", "fast"],
        "successors": lambda s, a: {s: 1} if a == "slow" else [(s, 0.75), ("worn", 0.25)],
        "observations": lambda a, s: {"quiet": 1} if s == "ok" else {"quiet": 0.5, "loud": 0.5},
        "reward": lambda s, a: 1,
        "horizon": None,
    }
    return ci.from_functions(**arguments | changes)


OF_OUTCOMES = [
    (lambda next_state: next_state == "worn", ENDS_WORN),
    (lambda state, next_state: state != next_state, WEARS),
    (lambda next_state, state: (state, next_state) == ("ok", "worn"), WEARS),
    (lambda s, sp: s != sp, WEARS),
    (lambda prev_state, state: prev_state != state, WEARS),
    (lambda before, move, state: before != state, WEARS),
    (lambda state, *, next_state: state != next_state, WEARS),
    (lambda s, a, *, next_state=None: s != next_state, WEARS),
    (lambda a, next_state: (a, next_state) == ("fast", "worn"), [[0, 0.25], [0, 1]]),
    (lambda state, action, observation: observation == "loud", np.divide(ENDS_WORN, 2)),
    (lambda s, obs: obs == "loud", np.divide(ENDS_WORN, 2)),
]
SWAPPED = (lambda action, state: (state, action) == ("ok", "fast"), [[0, 1], [0, 0]])


@pytest.mark.parametrize(("function", "table"), [*OF_OUTCOMES, SWAPPED])
def test_penalties_and_rewards_follow_the_names(function, table):
    problem = ci.Problem(machine(), 1, ci.PenaltyConstraint(function, 1))
    np.testing.assert_allclose(problem.constraints[0].penalty, table)
    np.testing.assert_allclose(built(reward=function).reward, table)


@pytest.mark.parametrize("function", [function for function, _ in OF_OUTCOMES])
def test_what_may_serve_as_a_run_cost_takes_no_outcome(function):
    with pytest.raises(ci.CpomdpError, match="takes the next state"):
        ci.RunBudget(function, 1)
    with pytest.raises(ci.CpomdpError, match="alone"):
        machine().replace(penalties={"wear": function})
    with pytest.raises(ci.CpomdpError, match="alone"):
        built(penalties={"wear": function})


def test_the_other_functions_follow_the_names():
    model = built(
        successors=lambda action, state: {"worn" if action == "fast" else state: 1},
        observations=lambda next_state, action: {next_state: 1},
        hazard=lambda state, next_state: 0.5 * (state != next_state),
        is_available=lambda action, state: (state, action) != ("worn", "fast"),
        is_risky=lambda next_state: next_state == "worn",
    )
    assert model.states == model.observations == ("ok", "worn") and model.risky == ("worn",)
    assert model.hazard[1][0, 1] == 0.5 and model.available.tolist() == [[1, 1], [1, 0]]
    changed = built(observations=lambda state, next_state: {state != next_state: 1})
    assert changed.observations == (False, True)
    table = {0: {0: [(1, 1, 0.5, True)]}, 1: {0: [(1, 1, 0, True)]}}
    lake = ci.from_gymnasium(table, initial=[1, 0], hazard=lambda s, a, reward, next_state: reward)
    assert lake.hazard[0][0, 1] == 0.5


@pytest.mark.parametrize(
    "changes",
    [
        {"is_risky": lambda action: False},
        {"terminal_reward": lambda action: 0},
        {"is_available": lambda state, next_state: True},
        {"hazard": lambda state, observation: 0},
        {"reward": lambda state, reward: 0},
        {"reward": lambda observation, action: 0},
        {"penalties": {"noise": lambda obs: 1}},
    ],
)
def test_an_argument_that_cannot_be_given_is_refused(changes):
    with pytest.raises(ci.CpomdpError, match=r"asks for|must take"):
        built(**changes)


def test_names_that_were_right_by_position_stay_so():
    graph = built(
        actions=["ok", "worn"],
        successors=lambda state, next_state: (
            {next_state: 0.5, "ok": 0.5} if next_state != "ok" else {"ok": 1}
        ),
        observations=lambda action, state: {state: 1},
        reward=lambda state, next_state: next_state == "worn",
    )
    assert graph.reward.tolist() == [[0, 1], [0, 1]]
    limit = ci.PenaltyConstraint(lambda obs: obs == "worn", 1)
    assert np.array(ci.Problem(graph, 1, limit).constraints[0].penalty)[:, 0].tolist() == [0, 1]
    with pytest.raises(ci.CpomdpError, match="in the place of the state"):
        ci.Problem(machine(), 1, limit)

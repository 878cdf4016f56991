import pytest
from pomdp_py.problems.tiger.tiger_problem import TigerAction, TigerObservation, TigerProblem

import cpomdp_ilp as ci
from tests.support.models import values


def walker(horizon, **changes):
    """A walk on all the integers: a step lands 1 on, and a leap 3 on or 1 back."""
    arguments = {
        "initial": {0: 1},
        "actions": ["step", "leap"],
        "successors": lambda x, a: {x + 1: 1} if a == "step" else [(x + 3, 0.75), (x - 1, 0.25)],
        "observations": lambda a, x: {x: 1},
        "reward": lambda x, a, y: y - x,
        "is_risky": lambda x: x < 0,
    }
    return ci.from_functions(horizon=horizon, **arguments | changes)


def test_only_what_the_horizon_reaches_is_enumerated():
    model = walker(2)
    assert sorted(model.states) == [-2, -1, 0, 1, 2, 3, 4, 6]
    result = ci.solve(ci.Problem(model, 2, [ci.ChanceConstraint(model.risky, 0.1)]))
    assert (result.value, result.usage) == (3, (0,))
    assert (result.policy.action([]), result.policy.action([1])) == ("step", "leap")
    with pytest.raises(ci.CpomdpError, match="horizon=3"):
        ci.Problem(model, 3)


def test_rewards_take_two_three_or_four_arguments():
    rewards = lambda x, a: 1 + (a == "leap"), lambda x, a, y: y - x, lambda x, a, y, seen: seen - x
    assert [values(walker(3, reward=reward)) for reward in rewards] == [[2, 4, 6]] * 3


def test_terminal_states_and_unavailable_actions():
    assert values(walker(2, is_terminal=lambda x: x == 3), [2]) == [3]
    assert values(walker(2, is_available=lambda x, a: a == "step" or x > 0), [2]) == [3]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"successors": lambda x, a: {x: 0.5}}, r"successors\(0, 'step'\) sums to 0.5"),
        ({"observations": lambda a, x: x}, "must map hashable outcomes"),
        ({"reward": lambda x: 1}, "reward must take"),
        ({"reward": lambda x, a: None}, r"reward\(0, 'step'\) must be a finite number"),
        ({"max_states": 3}, "over 3 states"),
        ({"actions": []}, "at least one action"),
    ],
)
def test_bad_functions_are_refused_with_the_cause(change, message):
    with pytest.raises(ci.CpomdpError, match=message):
        walker(2, **change)


def test_pomdp_pys_own_tiger_is_our_tiger():
    model = ci.from_pomdp_py(TigerProblem.create("tiger-left", 0.5, 0.15).agent)
    ours = ci.domains.tiger().model
    assert values(model, [1, 3, 5]) == pytest.approx(values(ours, [1, 3, 5]), abs=1e-6)
    policy = ci.solve(ci.Problem(model, 3)).policy
    assert policy.action([TigerObservation("tiger-left")] * 2) == TigerAction("open-right")
    assert policy.action(["tiger-right"] * 2) == TigerAction("open-left")
    with pytest.raises(ci.CpomdpError, match="get_all_states"):
        ci.from_pomdp_py(object())


@pytest.mark.parametrize(
    ("part", "method", "message"),
    [
        ("transition_model", "probability", "must implement probability"),
        ("reward_model", "sample", "must implement sample"),
    ],
)
def test_an_agent_that_lacks_a_method_is_told_which(part, method, message, monkeypatch):
    def lacking(*_, **__):
        raise NotImplementedError

    agent = TigerProblem.create("tiger-left", 0.5, 0.15).agent
    monkeypatch.setattr(type(getattr(agent, part)), method, lacking)
    with pytest.raises(ci.CpomdpError, match=message):
        ci.from_pomdp_py(agent)


def test_an_agent_with_random_rewards_is_refused(monkeypatch):
    agent, rewards = TigerProblem.create("tiger-left", 0.5, 0.15).agent, iter(range(10**6))
    monkeypatch.setattr(type(agent.reward_model), "sample", lambda *_: next(rewards))
    with pytest.raises(ci.CpomdpError, match="rewards are random"):
        ci.from_pomdp_py(agent)


def test_new_transitions_may_not_lead_where_the_observations_are_unknown():
    model = ci.from_functions(
        {0: 1.0},
        ["stay", "go"],
        lambda state, action: {int(action == "go"): 1.0},
        lambda action, state: {f"{action} {state}": 1.0},
        lambda state, action: 1.0,
        horizon=None,
    )
    with pytest.raises(ci.CpomdpError, match=r"observation probabilities .* are not known"):
        model.replace(transition=model.transition[::-1])

"""Policies on problems with no horizon, against closed forms and long finite horizons."""

import itertools
import math

import numpy as np
import pytest

import cpomdp_ilp as ci
from cpomdp_ilp import reductions
from tests.policy.test_by_step import figures, some_policy, stepped_case
from tests.support.steps import stepped_problem

INF = math.inf


def corridor(minimize=False, **changes):
    """A try reaches the goal with 0.2, and the pit with 0.05. Waiting does nothing."""
    model = ci.POMDP(
        [[[0.75, 0.2, 0.05], [0, 1, 0], [0, 0, 1]], np.eye(3)],
        np.eye(3),
        [[1.0 * minimize, 0], [0, 0], [0, 0]],
        [1, 0, 0],
        minimize=minimize,
        states=["hall", "goal", "pit"],
        actions=["try", "wait"],
        terminal=["goal", "pit"],
        terminal_reward=None if minimize else [0, 1, 0],
    )
    constraints = [ci.ChanceConstraint(["pit"], 0.5), ci.PenaltyConstraint({"wait": 1}, 1)]
    return ci.Problem(model.replace(**changes), INF, constraints)


def always(problem, action):
    return ci.Policy.from_graph(problem, {"on": (action, "on")}, "on")


def tiger():
    problem = ci.domains.tiger(1)
    return problem.replace(model=problem.model.replace(discount=0.9), horizon=INF)


def seasons(seed):
    case = stepped_case(seed, kinds=("risk", "hazard", "penalty"))
    return stepped_problem(case | {"horizon": INF, "discount": 0.8, "terminal_reward": None})


def assert_covers(sampled, exact):
    for number, estimate in zip(exact, figures(sampled), strict=True):
        assert estimate.low - 1e-12 <= number <= estimate.high + 1e-12


def test_runs_go_on_until_they_end():
    for minimize, value in ((False, 0.8), (True, 4.0)):
        problem = corridor(minimize)
        sampled = ci.simulate(problem, always(problem, "try"), confidence=0.9999)
        assert_covers(sampled, [value, 0.2, 0])
        assert sampled.cut_short == 0
        assert sampled.value.high - sampled.value.low < 0.1 * value


def test_runs_that_are_cut_short_widen_the_intervals():
    problem = corridor()
    sampled = ci.simulate(problem, always(problem, "try"), max_steps=2, confidence=0.9999)
    assert sampled.cut_short == pytest.approx(10_000 * 0.75**2, rel=0.05)
    assert sampled.usage[0].mean < 0.1
    assert_covers(sampled, [0.8, 0.2, 0])
    assert "cut short" in str(sampled)
    with pytest.raises(ci.CpomdpError, match="no horizon"):
        ci.simulate(problem.replace(horizon=3), always(problem, "try"), max_steps=2)


def test_a_run_that_never_ends_does_not_look_cheap():
    problem = corridor(minimize=True)
    sampled = ci.simulate(problem, always(problem, "wait"))
    assert [own.mean for own in figures(sampled)] == [INF, 0, INF]
    assert sampled.cut_short == 0


@pytest.mark.parametrize("seed", [0, 2, 4])
def test_seasons_match_a_long_horizon(seed):
    problem = seasons(seed)
    policy, long = some_policy(problem), problem.replace(horizon=800)
    exact = figures(ci.evaluate(long, some_policy(long)))
    assert_covers(ci.simulate(problem, policy, 2000, confidence=1 - 1e-6), exact)
    rows = ci.timeline(long, some_policy(long), 7)
    for own, other in zip(ci.timeline(problem, policy, 7), rows, strict=True):
        assert figures(own) == pytest.approx(figures(other))
    ours, theirs = ci.Runner(policy), ci.Runner(some_policy(long))
    for _ in range(7):
        assert ours.observe(0) == theirs.observe(0)
        assert ours.failure_probability == pytest.approx(theirs.failure_probability)


def test_a_timeline_pays_the_terminal_reward_on_arrival():
    problem = corridor(initial_belief=[0.5, 0.5, 0])
    policy = always(problem, "try")
    expected = [0.5 + 0.4 * (1 - 0.75**t) for t in range(1, 6)]
    assert [row.value for row in ci.timeline(problem, policy, 5)] == pytest.approx(expected)
    with pytest.raises(ci.CpomdpError, match="steps="):
        ci.timeline(problem, policy)


def test_a_policy_acts_and_shows_itself_at_any_step():
    policy = ci.Policy.from_rule(tiger(), lambda m, _: (("listen", "open-left")[m], 1 - m), 0)
    assert policy.action(["growl-left"] * 10_001) == "open-left"
    assert repr(policy) == "Policy(2 nodes, horizon=inf)"
    assert "open-left, then go to 1" in str(policy)
    assert "..." in policy.to_text(None, max_lines=9)
    assert "listen" in ci.plots.policy_to_dot(ci.Mixture([(1, policy)]), None)


def test_what_has_no_end_is_refused():
    problem = tiger()
    refusals = {
        "count all steps": lambda: ci.Policy.from_rule(problem, lambda t, _: ("listen", t + 1), 0),
        "from_graph": lambda: ci.Policy.from_actions(problem, itertools.repeat("listen")),
        "Runner": lambda: always(problem, "listen").action(itertools.repeat("growl-left")),
        "no horizon": lambda: ci.Controller(problem),
        "finite horizon": lambda: reductions.to_failure_flags(problem),
        "a finite horizon": lambda: reductions.to_fully_observable(problem),
    }
    for cause, call in refusals.items():
        with pytest.raises(ci.CpomdpError, match=cause):
            call()

"""Models with scenarios, with figures that can be checked on paper."""

import copy
import math
import pickle

import numpy as np
import pytest

import cpomdp_ilp as ci
from cpomdp_ilp.model.fingerprint import problem_digest, problem_identity
from tests.support.cases import crossing

SHARP = crossing().model
BLURRED = SHARP.replace(observation=[[0.6, 0.4], [0.4, 0.6], [1, 0], [1, 0]])
LOOK = {"look": ("look", {"quiet": "go", "noisy": None}), "go": ("go", None)}


def doubted(bound=0.2, weights=(3, 1), second=BLURRED):
    """Looking, and going if it is quiet, earns 4 and 3 in the two, and risks 0.1 and 0.2."""
    return crossing(bound, model=ci.from_scenarios([SHARP, second], weights))


def looking(problem):
    return ci.Policy.from_graph(problem, LOOK, "look")


def figures(problem):
    found = ci.evaluate(problem, looking(problem))
    return [pytest.approx((own.value, *own.usage)) for own in (found, *found.by_scenario)]


def test_the_value_is_the_mean_and_the_usage_the_worst():
    assert figures(doubted()) == [(3.75, 0.2), (4, 0.1), (3, 0.2)]
    found = ci.evaluate(doubted(0.15, [1, 0]), looking(crossing()))
    assert (found.value, found.fits) == (pytest.approx(4), False)
    assert found.reason.startswith("in scenario 1, risk is 0.2")
    assert [own.fits for own in found.by_scenario] == [True, False]
    assert found.worst[0].usage == pytest.approx(0.4)


def test_a_mixture_is_averaged_before_the_worst_scenario_is_taken():
    problem = doubted(second=SHARP.replace(observation=[[0.2, 0.8], [0.8, 0.2], [1, 0], [1, 0]]))
    nodes = LOOK | {"look": ("look", {"noisy": "go", "quiet": None})}
    other = ci.Policy.from_graph(problem, nodes, "look")
    mixed = ci.Mixture([(0.5, looking(problem)), (0.5, other)])
    assert ci.evaluate(problem, other).usage == pytest.approx((0.4,))
    assert ci.evaluate(problem, mixed).usage == pytest.approx((0.25,))


@pytest.mark.parametrize("wrap", [lambda own: own, lambda own: ci.from_steps([own], repeat=True)])
def test_scenarios_are_aligned_by_name(wrap):
    backwards = ci.POMDP(
        [own.toarray()[::-1, ::-1] for own in BLURRED.transition[::-1]],
        BLURRED.observation[0].toarray()[::-1, ::-1],
        BLURRED.reward[::-1, ::-1],
        BLURRED.initial_belief[::-1],
        **{name: getattr(BLURRED, name)[::-1] for name in ("states", "actions", "observations")},
    )
    assert figures(doubted(second=wrap(backwards))) == [(3.75, 0.2), (4, 0.1), (3, 0.2)]


def test_each_scenario_has_its_own_risky_states_hazard_penalty_and_terminal_reward():
    first = SHARP.replace(risky=["crashed"], penalties={"fuel": [1, 0]})
    second = SHARP.replace(
        risky=["across"], hazard=[0.5, 0], penalties={"fuel": [0, 4]}, terminal_reward=[0, 0, 5, 0]
    )
    model = ci.from_scenarios([first, second])
    constraints = [
        ci.ChanceConstraint(model.risky, 1, hazard=model.hazard),
        ci.PenaltyConstraint(model.penalties["fuel"], 9),
    ]
    problem = ci.Problem(model, 2, constraints)
    expected = [(5, 0.7, 2), (4, 0.1, 1), (6, 0.7, 2)]
    for own in (problem, problem.replace(horizon=2), pickle.loads(pickle.dumps(problem))):
        assert figures(own) == expected
    with pytest.raises(
        ci.CpomdpError, match="from a model with 2 scenarios, and this one has none"
    ):
        problem.replace(model=first)


def test_a_cost_function_is_averaged_in_each_scenario():
    slippery = SHARP.replace(transition=[np.eye(4), [[0, 0, 0, 1]] * 4])
    cost = ci.PenaltyConstraint(lambda state, action, next_state: next_state == "crashed", 1)
    problem = doubted(second=slippery).replace(constraints=[cost])
    for own in (problem, copy.deepcopy(problem)):
        assert figures(own) == [(4, 0.5), (4, 0.1), (4, 0.5)]


def test_changes_reach_every_scenario():
    problem = doubted()
    problem.model.discount = 0.5
    problem.model.weights = [1, 1]
    assert figures(problem)[0] == (1.75, 0.2)
    assert [own.bounds for own in problem.with_bounds([0.1]).scenarios] == [(0.1,), (0.1,)]
    problem.model = SHARP
    assert problem.scenarios == () and figures(problem) == [(4, 0.1)]


def test_one_negative_reward_gives_all_a_full_horizon():
    problem = doubted(second=SHARP.replace(reward=-SHARP.reward))
    assert [own.full_horizon for own in (problem, *problem.scenarios)] == [True] * 3


def test_reaching_a_goal():
    model, risk = doubted().model, ci.ChanceConstraint(["crashed"], 0.2)
    for problem in (
        ci.reach_avoid(model, 2, ["across"], [risk]),
        ci.from_property(model, "Pmax=? [F<=2 across]", [risk]),
    ):
        assert ci.solve(problem).value == pytest.approx(0.375)


@pytest.mark.parametrize("digest", [problem_digest, problem_identity])
def test_digests_tell_scenarios_and_weights_apart(digest):
    problems = [doubted(), doubted(), doubted(weights=None), doubted(second=SHARP), crossing()]
    assert len({*map(digest, problems)}) == 4


@pytest.mark.parametrize(
    ("models", "weights", "cause"),
    [
        ([], None, "from 1 to"),
        (SHARP, None, "a list of models"),
        ([SHARP, crossing()], None, "scenario 1 must be"),
        ([SHARP, doubted().model], None, "scenarios of its own"),
        ([SHARP, SHARP.replace(actions=["look", "run"])], None, "scenario 1 lacks the action 'go'"),
        ([SHARP, SHARP.replace(discount=0.9)], None, "scenario 1 has discount=0.9"),
        ([SHARP, SHARP.replace(minimize=True)], None, "scenario 1 has minimize=True"),
        ([SHARP, SHARP.replace(initial_observation=[0] * 4)], None, "initial observations"),
        ([SHARP, SHARP.replace(penalties={"fuel": [1, 0]})], None, "the penalty 'fuel'"),
        ([SHARP, SHARP], [1], "weights has shape"),
        ([SHARP, SHARP], [2, -1], "at least 0"),
        ([SHARP, SHARP], [0, 0], "above 0"),
        ([SHARP, SHARP], [1, math.nan], "weights"),
    ],
)
def test_models_that_do_not_match_are_refused(models, weights, cause):
    with pytest.raises(ci.CpomdpError, match=cause):
        ci.from_scenarios(models, weights)


def test_what_cannot_take_scenarios_says_so(tmp_path):
    problem = doubted()
    strict = ci.ChanceConstraint(["crashed"], 0.2, scope="every_history")
    ending = SHARP.replace(minimize=True, terminal=["across", "crashed"])
    calls = [
        lambda: problem.model.observation,
        lambda: ci.from_steps([problem.model]),
        lambda: ci.Team([problem]),
        lambda: ci.Controller(problem),
        lambda: ci.solve(problem, "fptas"),
        lambda: ci.solve(problem.replace(constraints=[strict])),
        lambda: ci.Problem(ci.from_scenarios([ending] * 2, [1, 0]), math.inf),
        lambda: ci.to_failure_flags(problem),
        lambda: ci.to_history_penalties(problem),
        lambda: ci.to_fully_observable(problem),
        lambda: ci.write_model(problem.model, tmp_path / "model.pomdp"),
        lambda: ci.write_chain(looking(problem), tmp_path / "chain.drn"),
        lambda: ci.draw_scenarios(problem.model, np.ones((2, 4, 4))),
    ]
    for call in calls:
        with pytest.raises(ci.CpomdpError, match="scenario"):
            call()
    assert (problem.model.reward == SHARP.reward).all()


def test_a_runner_learns_the_scenario_even_from_a_weight_of_0():
    assert ci.Runner(looking(doubted())).belief == pytest.approx([0.5, 0.5, 0, 0])
    runner = ci.Runner(looking(doubted()))
    assert runner.observe("quiet") == "go" and runner.belief == pytest.approx([0.75, 0.25, 0, 0])
    deaf = SHARP.replace(observation=[[1, 0]] * 4)
    runner = ci.Runner(looking(crossing(model=ci.from_scenarios([deaf, SHARP], [1, 0]))))
    assert runner.observe("noisy") is None and runner.belief == pytest.approx([0.2, 0.8, 0, 0])


def test_simulating_and_the_timeline_give_the_worst_usage():
    problem = doubted()
    sampled = ci.simulate(problem, looking(problem), 4000)
    assert 3.4 < sampled.value.low < 3.75 < sampled.value.high < 4
    assert 0.17 < sampled.usage[0].low < 0.2 < sampled.usage[0].high < 0.23
    last = ci.timeline(problem, looking(problem))[-1]
    assert (last.value, *last.usage, last.actions["go"]) == pytest.approx((3.75, 0.2, 0.5))


def test_draws_follow_the_dirichlet_posterior():
    model = ci.POMDP([[[0.5, 0.25, 0.25, 0]] * 4], [[0.5, 0.5]] * 4, [[0]] * 4, [1, 0, 0, 0])
    counts = [[[7, 2, 0, 0], [0, 0, 0, 3], [0] * 4, [0] * 4]]
    drawn = ci.draw_scenarios(model, counts, count=300, prior=1).scenarios
    rows = np.array([own.transition[0].toarray() for own in drawn])
    means = np.array([[8, 3, 1, 0], [1, 1, 1, 4], [1, 1, 1, 0]]) / [[12], [7], [3]]
    assert rows[:, :3].mean(axis=0) == pytest.approx(means, abs=0.04)
    assert rows[:, 0, 0].var() == pytest.approx(8 * 4 / (12**2 * 13), rel=0.25)
    assert not rows[:, 0, 3].any() and drawn[0].observation[0][0, 0] == 0.5


def test_draws_repeat_and_actions_may_share_their_observation_counts():
    counts = {"clear": {"quiet": 8, "noisy": 2}, "busy": {"quiet": 2, "noisy": 8}}

    def drawn(seed):
        model = ci.draw_scenarios(SHARP, None, counts, 1, seed=seed)
        return [own.toarray().tolist() for own in model.observation]

    assert drawn(0) == drawn(0) != drawn(1)
    assert drawn(0)[0] == drawn(0)[1] and drawn(0)[0][2] == [1, 0]


@pytest.mark.parametrize(
    ("counts", "cause"),
    [
        ({}, "give transition_counts"),
        ({"transition_counts": np.ones((2, 3, 3))}, "the counts"),
        ({"transition_counts": -np.ones((2, 4, 4))}, "at least 0"),
        ({"transition_counts": np.full((2, 4, 4), np.nan)}, "finite"),
        ({"observation_counts": SHARP.observation}, "holds probabilities"),
        ({"observation_counts": np.ones((2, 4, 4, 2))}, r"must be \[a, s', o\]"),
        ({"observation_counts": np.ones((4, 3))}, "the counts"),
    ],
)
def test_bad_counts_are_refused(counts, cause):
    with pytest.raises(ci.CpomdpError, match=cause):
        ci.draw_scenarios(SHARP, **counts)


def test_draws_keep_a_hazard_and_refuse_a_reward_that_was_averaged():
    def model(reward):
        return ci.from_functions(
            initial={0: 1},
            actions=["go"],
            successors=lambda state, action: {0: 0.5, 1: 0.5},
            observations=lambda action, state: {state: 1},
            reward=reward,
            hazard=lambda state, action, next_state: 0.5 * next_state,
            horizon=2,
        )

    drawn = ci.draw_scenarios(model(lambda state, action: 1), [[[5, 5], [5, 5]]], count=2)
    problem = ci.Problem(drawn, 1, [ci.ChanceConstraint([], 1, hazard=drawn.hazard)])
    risks = [0.5 * own.transition[0][0, 1] for own in drawn.scenarios]
    assert [own.usage[0] for own in ci.solve(problem).by_scenario] == pytest.approx(risks)
    with pytest.raises(ci.CpomdpError, match="keep that average"):
        ci.draw_scenarios(model(lambda state, action, next_state: next_state), [[[5, 5], [5, 5]]])

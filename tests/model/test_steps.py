"""Models whose tables change with the step, and problems with no horizon."""

import math
import pickle
import tracemalloc

import numpy as np
import pytest

import cpomdp_ilp as ci
from cpomdp_ilp.model.fingerprint import model_identity, problem_digest, problem_identity
from cpomdp_ilp.model.internals import model_at, reward_at, stationary, step_models, table_at
from tests.support.models import arrays


def tiger(accuracy, **changes):
    return ci.domains.tiger(1, accuracy=accuracy).model.replace(**changes)


def test_equal_tables_are_kept_once():
    model = ci.from_steps([tiger(0.85), tiger(0.6), tiger(0.85)] * 100)
    assert len(step_models(model)) == 2
    assert table_at(model, np.arange(4)).tolist() == [0, 1, 0, 0]
    assert model_at(model, 0)._transitions is model_at(model, 1)._transitions
    assert model.states == tiger(0.85).states


def test_a_horizon_past_the_list_needs_repeat():
    models = [tiger(0.85, discount=0.9), tiger(0.6, reward=np.ones((2, 3)))]
    for horizon in (3, math.inf):
        with pytest.raises(ci.CpomdpError, match="repeat=True"):
            ci.Problem(ci.from_steps(models), horizon)
    problem = ci.Problem(ci.from_steps(models, repeat=True), math.inf)
    assert (reward_at(problem, 7) == 1).all()
    assert stationary(problem).model.num_states == 4


def test_reach_avoid_takes_no_horizon():
    model = tiger(0.85)
    assert ci.reach_avoid(model, math.inf, [model.states[0]]).horizon == math.inf


def drawn(seed, order=(slice(None),) * 3, by_transition=False, size=3, **changes):
    """A random model, with its states, actions and observations listed in `order`."""
    rng, shape = np.random.default_rng(seed), (size, 2, 3)
    S, A, Z = (np.arange(count)[own] for count, own in zip(shape, order, strict=True))
    seen = (A, S, S) if by_transition else (A, S)
    tables = {
        "transition": rng.dirichlet(np.ones(size), (2, size))[np.ix_(A, S, S)],
        "observation": rng.dirichlet(np.ones(3), [*map(len, seen)])[np.ix_(*seen, Z)],
        "reward": rng.random((size, 2))[np.ix_(S, A)],
        "initial_belief": rng.dirichlet(np.ones(size))[S],
        "hazard": 0.1 * rng.random((size, 2, size))[np.ix_(S, A, S)],
        "penalties": {"fuel": rng.random((size, 2))[np.ix_(S, A)]},
    }
    names = {"states": S, "actions": A, "observations": Z}
    names = {kind: [f"{kind[0]}{at}" for at in own] for kind, own in names.items()}
    return ci.POMDP(**tables | names | changes)


SHUFFLED = [2, 0, 1], [1, 0], [1, 2, 0]


def constrained(model, horizon=4):
    risk = ci.ChanceConstraint([], 0.2, hazard=model.hazard)
    return ci.Problem(model, horizon, [risk, ci.PenaltyConstraint(model.penalties["fuel"], 2)])


def figures(problem):
    policy = ci.Policy.from_rule(problem, lambda _, seen: ("a1" if seen == "o0" else "a0", 0))
    found = ci.evaluate(problem, policy)
    return [found.value, *found.usage]


@pytest.mark.parametrize("by_transition", [False, True])
def test_models_are_aligned_by_name(by_transition):
    plain = ci.from_steps([drawn(0), drawn(1, by_transition=by_transition)], repeat=True)
    mixed = ci.from_steps([drawn(0), drawn(1, SHUFFLED, by_transition)], repeat=True)
    for ours, theirs in zip(arrays(mixed.steps[1]), arrays(plain.steps[1]), strict=True):
        np.testing.assert_allclose(ours, theirs)
    assert figures(constrained(mixed)) == pytest.approx(figures(constrained(plain)))
    assert list(mixed.original_states) == ["s0", "s1", "s2"]


def test_observations_of_the_previous_state_at_one_step_only():
    first, second = drawn(0), drawn(1, by_transition=True)
    problem = constrained(ci.from_steps([first, second, first]), 3)
    # The first step's observation and the last step's action settle the last reward.
    T0, T1 = (np.array([m.toarray() for m in drawn(k).transition]) for k in (0, 1))
    rng = np.random.default_rng(1)
    rng.dirichlet(np.ones(3), (2, 3))
    O0, O1 = arrays(first)[1], rng.dirichlet(np.ones(3), (2, 3, 3))
    chosen = np.eye(2)[[1, 0, 0]]  # [observation, action]
    one = np.einsum("s,st,to,oa->ta", first.initial_belief, T0[0], O0[0], chosen)
    two = np.einsum("sa,ast,asto,ob->tb", one, T1, O1, chosen)
    value = first.initial_belief @ first.reward[:, 0] + np.sum(one * second.reward[:3])
    assert figures(problem)[0] == pytest.approx(value + np.sum(two * first.reward))


def test_fingerprints_follow_every_step_and_not_the_order_of_names():
    model = ci.from_steps([drawn(0), drawn(1)], repeat=True)
    shuffled = ci.from_steps([drawn(0, SHUFFLED), drawn(1)], repeat=True)
    assert model_identity(model) == model_identity(shuffled)
    assert problem_identity(constrained(model)) == problem_identity(constrained(shuffled))
    changes = [{}, {"reward": np.eye(3, 2)}, {"hazard": [0, 0.1]}, {"penalties": {"fuel": [1, 2]}}]
    models = [ci.from_steps([drawn(0), drawn(1, **own)], repeat=True) for own in changes]
    models.append(ci.from_steps([drawn(0), drawn(1), drawn(1)], repeat=True))
    for digest in (problem_digest, problem_identity):
        assert len({digest(constrained(own)) for own in models}) == len(models)


def test_a_problem_pickles_and_follows_its_model():
    model = ci.from_steps([drawn(0), drawn(1, terminal=lambda _: False)], repeat=True)
    problem = constrained(model)
    problem = problem.replace(
        constraints=[*problem.constraints, ci.PenaltyConstraint(lambda s, a, s2: s2 == "s1", 9)]
    )
    assert figures(pickle.loads(pickle.dumps(problem))) == figures(problem)
    model.discount = 0.5
    expected = constrained(ci.from_steps([drawn(0, discount=0.5), drawn(1)], repeat=True))
    assert figures(problem)[:3] == pytest.approx(figures(expected))
    with pytest.raises(ci.CpomdpError, match=r"steps\[t\].reward"):
        _ = model.reward


def test_memory_follows_the_distinct_tables():
    model = ci.from_steps([drawn(0, size=100), drawn(1, size=100)], repeat=True)
    tracemalloc.start()
    problem_identity(constrained(model, 10_000))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10_000 * 100 * 2 * 8 / 2  # half of one table [t, s, a]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"states": ["s0", "s1", "x"]}, "step 1 lacks the state 's2'"),
        ({"terminal": ["s1"]}, "whether 's1' is terminal"),
        ({"penalties": {}}, "the penalty 'fuel'"),
        ({"risky": ["s1"]}, "risky states"),
    ],
)
def test_models_that_do_not_match_are_refused(changes, cause):
    with pytest.raises(ci.CpomdpError, match=cause):
        ci.from_steps([drawn(0, risky=["s0"]), drawn(1, **changes)])


def test_a_table_by_step_is_never_read_as_one_table():
    model = ci.from_steps([drawn(0, size=2), drawn(1, size=2)], repeat=True)
    fuel = model.penalties["fuel"]  # As an array, it has the shape of [s, a, s'].
    with pytest.raises(ci.CpomdpError, match="changes with the step"):
        drawn(0, size=2, reward=fuel)
    changed = model.replace(reward=fuel, penalties={"gas": fuel})
    for t, own in enumerate(changed.steps):
        assert (own.reward == fuel[t]).all()
        assert (own.penalties["gas"] == fuel[t]).all()

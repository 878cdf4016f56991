"""Observations `[a, s, s', o]`, against a search of all plans on the model as it was given."""

import itertools
import pickle
from collections import defaultdict

import numpy as np
import pytest

import cpomdp_ilp as ci

pytestmark = pytest.mark.filterwarnings("error::cpomdp_ilp.CpomdpWarning")
STATES, HORIZON = ["well", "ill", "grave", "gone"], 3


def drawn(seed):
    rng = np.random.default_rng(seed)

    def rows(*shape):
        table = (
            rng.integers(0, 3, shape) + 1.0 * np.eye(shape[-1])[rng.integers(2, size=shape[:-1])]
        )
        return table / table.sum(axis=-1, keepdims=True)

    case = {"T": rows(2, 4, 4), "O": rows(2, 4, 4, 2), "R": rng.integers(0, 9, (4, 2, 4, 2))}
    case["T"][:, 3] = [0, 0, 0, 1]
    case["R"][3] = 0
    if seed % 2:  # Few distinct rows, so that those are the fewer versions.
        case["O"][:, 1:] = case["O"][:, 1:2]
    case |= {"hazard": rng.integers(0, 3, (4, 2, 4)) / 16, "final": rng.integers(0, 5, 4)}
    case["hazard"][3] = 0
    return case | {"cost": np.array([0, 1, 3, 0]), "start": [0.75, 0.25, 0, 0]}


def outcomes(case, mass, step=0):
    """Value, risk, penalty and overrun of every plan. `mass` is over (state, failed, spent)."""
    if step == HORIZON:
        terms = [p * np.array([case["final"][s], f, c, c > 2]) for (s, f, c), p in mass.items()]
        return [sum(terms)]
    found = []
    for a in range(2):
        earned, after = 0, defaultdict(lambda: defaultdict(float))
        for ((s, failed, spent), p), n, o in itertools.product(mass.items(), range(4), range(2)):
            if q := p * case["T"][a, s, n] * case["O"][a, s, n, o]:
                earned += q * case["R"][s, a, n, o]
                fails = 1 if failed or n == 2 else case["hazard"][s, a, n]
                after[o][n, True, spent + case["cost"][s]] += q * fails
                after[o][n, False, spent + case["cost"][s]] += q * (1 - fails)
        each = [outcomes(case, own, step + 1) for own in after.values()]
        found += [sum(plans) + np.array([earned, 0, 0, 0]) for plans in itertools.product(*each)]
    return found


def from_tables(case):
    return ci.POMDP(
        *(case["T"], case["O"], case["R"], case["start"]),
        states=STATES,
        terminal="gone",
        risky=lambda state: state == "grave",
        hazard=case["hazard"],
        penalties={"care": case["cost"]},
        terminal_reward=dict(zip(STATES, case["final"], strict=True)),
    )


def from_functions(case, order=1):
    at = STATES.index
    return ci.from_functions(
        dict([*zip(STATES, case["start"], strict=True)][::order]),
        [0, 1][::order],
        lambda s, a: [*zip(STATES, case["T"][a, at(s)], strict=True)][::order],
        lambda s, a, landed: [*enumerate(case["O"][a, at(s), at(landed)])][::order],
        lambda s, a, landed, o: case["R"][at(s), a, at(landed), o],
        HORIZON,
        is_terminal=lambda s: s == "gone",
        is_risky=lambda s: s == "grave",
        hazard=lambda s, a, landed: case["hazard"][at(s), a, at(landed)],
        penalties={"care": lambda s: case["cost"][at(s)]},
        terminal_reward=lambda s: case["final"][at(s)],
    )


@pytest.mark.parametrize("build", [from_tables, from_functions])
@pytest.mark.parametrize("seed", range(6))
def test_the_optimum_is_that_of_the_model_as_given(build, seed):
    case = drawn(seed)
    plans = np.array(outcomes(case, {(s, False, 0): p for s, p in enumerate(case["start"]) if p}))
    bounds = np.minimum(plans[np.argsort(plans[:, 0])[len(plans) // 2], 1:] + 1e-6, [1, 9, 1])
    model = build(case)
    limits = [
        ci.ChanceConstraint(model.risky, bounds[0], hazard=model.hazard),
        ci.PenaltyConstraint(model.penalties["care"], bounds[1]),
        ci.RunBudget({"ill": 1, "grave": 3}, 2, bounds[2]),
    ]
    problem = pickle.loads(pickle.dumps(ci.Problem(model.replace(), HORIZON, limits, True)))
    result = ci.solve(problem, gap=0)
    assert result.value == pytest.approx(plans[(plans[:, 1:] <= bounds).all(axis=1), 0].max())
    assert np.abs(plans - [result.value, *result.usage]).max(axis=1).min() < 1e-9
    assert model.num_states <= 8


def screening(**changes):
    """The test reads the state before the illness may set in."""
    shown = {"well": {"-": 0.75, "+": 0.25}, "ill": {"-": 0.125, "+": 0.875}}
    arguments = {
        "transition": [[[0.5, 0.5], [0, 1]]] * 2,
        "observation": {
            "wait": {s: {n: {"-": 1} for n in shown} for s in shown},
            "test": {s: dict.fromkeys(shown, shown[s]) for s in shown},
        },
        "reward": [[1, 2], [0, 3]],
        "initial_belief": {"well": 0.5, "ill": 0.5},
        "states": ["well", "ill"],
        "actions": ["wait", "test"],
        "observations": ["-", "+"],
    }
    return ci.POMDP(**arguments | changes)


def test_only_a_state_that_needs_it_gets_a_copy():
    model = screening(labels={"bad": ["ill"]}, risky="bad")
    assert [*map(str, model.states)] == ["well", "ill", "ill (copy 1)"]
    assert (model.original_states, model.risky) == (("well", "ill"), ("ill",))
    assert screening(transition=[np.eye(2)] * 2).num_states == 2


@pytest.mark.parametrize("stepper", [lambda p: ci.Runner(ci.solve(p).policy), ci.Controller])
def test_a_belief_is_over_the_original_states(stepper):
    limits = [ci.ChanceConstraint("ill", 1), ci.PenaltyConstraint(lambda s: s == "ill", 9)]
    run = stepper(ci.Problem(screening(), 3, limits))
    assert run.action == "test"
    run.observe("+")
    assert run.belief == pytest.approx([1 / 9, 8 / 9])  # well before: 0.25 / (0.25 + 0.875)


def test_a_goal_can_be_made_terminal():
    assert ci.solve(ci.reach_avoid(screening(), 2, "ill")).value == pytest.approx(0.875)
    case = drawn(0)
    values = [
        ci.solve(ci.reach_avoid(f(case), 2, "gone")).value for f in (from_tables, from_functions)
    ]
    assert values[0] == pytest.approx(values[1])


def test_a_saved_plan_does_not_depend_on_the_order_of_the_walk(tmp_path):
    first, second = (ci.Problem(from_functions(drawn(1), order), 2) for order in (1, -1))
    result = ci.solve(first)
    ci.save_policy(result.policy, tmp_path / "plan.json")
    plan = ci.load_policy(tmp_path / "plan.json", second)
    assert ci.evaluate(second, plan).value == pytest.approx(result.value)


def test_a_table_may_not_tell_a_state_from_its_copy():
    model = screening()
    mask = np.array([state != "ill" for state in model.states])
    for limit in ci.ChanceConstraint(mask, 0.5), ci.PenaltyConstraint(1.0 * mask, 1):
        with pytest.raises(ci.CpomdpError, match="original_states"):
            ci.Problem(model, 2, limit)


def test_a_row_is_needed_only_for_a_transition_that_can_occur():
    table = np.full((2, 2, 2, 2), 0.5)
    table[:, 1, 0] = 0
    assert screening(observation=table).num_states == 2
    table[1, 0, 1] = 0.5025
    with pytest.raises(ci.CpomdpError, match="'test', state 'well', next state 'ill' sums to 1"):
        screening(observation=table)
    assert screening(observation=table, normalise=True).replace(discount=0.5).num_states == 2

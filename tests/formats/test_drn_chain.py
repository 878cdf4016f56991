"""Storm confirms each plan's figures, in exact arithmetic."""

import decimal
import math
import sys
from fractions import Fraction

import numpy as np
import pytest

import cpomdp_ilp as ci
from tests.guarantee_campaign import KINDS, member_case
from tests.support.cases import ROOT, crossing, to_problem

stormpy = pytest.importorskip("stormpy")
ROVER = ci.read_problem(ROOT / "examples" / "rover.toml")


def checked(plan, path, number=stormpy.Rational):
    properties = ci.write_chain(plan, path)
    assert all(text in path.read_text().partition("@type")[0] for text in properties.values())
    chain = stormpy.build_model_from_drn[number](path)
    answers = (
        stormpy.model_checking(chain, stormpy.parse_property(p)) for p in properties.values()
    )
    texts = (str(answer.get_value(chain.initial_states[0])) for answer in answers)
    return [math.inf if text == "inf" else Fraction(text) for text in texts]


def test_the_rovers_figures_are_exact_fractions(tmp_path):
    problem = ci.Problem(ROVER.model.replace(discount=1), 5, ROVER.constraints[:1])
    policy = ci.solve(problem, gap=0).policy
    exact = [Fraction(1374646947, 50000000), Fraction(249122343, 5000000000)]
    assert checked(policy, tmp_path / "plan.drn") == exact
    assert checked(policy, tmp_path / "plan.drn", float) == pytest.approx(exact)


def test_every_kind_of_constraint_alone_and_mixed(tmp_path):
    kinds = set()
    plain = [kind for kind in KINDS if "history" not in kind]
    for seed in range(60):
        rng = np.random.default_rng(seed)
        case = member_case(rng, rng.choice(plain, 1 + seed % 3), 4)
        problem = to_problem(case)
        free = ci.solve(problem.replace(constraints=()))
        used = ci.evaluate(problem, free.policy).usage if free.has_plan else problem.bounds
        result = ci.solve(problem.with_bounds(0.9 * np.array(used)), gap=1e-2, randomised=seed % 2)
        if result.has_plan:
            found = np.array(checked(result.mixture, tmp_path / "plan.drn"), float)
            size = np.abs(case.get("step_reward", case["reward"])).max()
            assert found[0] == pytest.approx(result.value, rel=1e-9, abs=1e-12 * size), seed
            assert found[1:] == pytest.approx(result.usage, rel=1e-9, abs=0), seed
            kinds |= {key for given in case["constraints"] for key in given}
            kinds |= {"mixture"} if len(result.mixture) > 1 else set()
    assert kinds >= {"risky", "hazard", "penalty", "cost", "resolution", "mixture"}


def test_a_long_plan(tmp_path):
    result = ci.solve(ROVER.replace(horizon=50).with_bounds([0.05, 40]), gap=1e-2)
    assert checked(result.policy, tmp_path / "plan.drn") == pytest.approx(
        [result.value, *result.usage], rel=1e-12
    )


def test_a_run_under_way_and_a_risk_of_the_first_steps(tmp_path):
    limit = ci.ChanceConstraint(["crashed"], 1, steps=1, already_failed={"clear": 0.2})
    policy = ci.solve(crossing()).policy
    policy.problem = crossing(constraints=[limit])
    assert checked(policy, tmp_path / "plan.drn") == [4, Fraction(1, 10)]


def test_users_names_stay_text(tmp_path):
    odd = ['a"\nstate 9 init', "é // x", "end", "1"]
    model = crossing().model.replace(states=odd, labels={"init": [0], "end": [1], "a b": [2]})
    limits = [ci.ChanceConstraint([3], 0.2, name=name) for name in ("end", "value", odd[0])]
    limits += [ci.PenaltyConstraint([1, 1], 9, name=name) for name in ("value", "é", "init")]
    result = ci.solve(ci.Problem(model, 2, limits))
    assert checked(result.policy, tmp_path / "plan.drn") == pytest.approx([4, *result.usage])


def test_what_a_chain_cannot_show_is_said(tmp_path):
    limit = ci.ChanceConstraint(["crashed"], 0.2, scope="every_history")
    policy = ci.solve(crossing(constraints=[limit])).policy
    with pytest.warns(ci.CpomdpWarning, match="only that risk holds overall"):
        assert checked(policy, tmp_path / "plan.drn")[1] == Fraction(1, 10)
    with pytest.raises(ci.CpomdpError, match="a chain of its own"):
        ci.write_chain((policy, policy), tmp_path / "team.drn")


def test_a_run_budget_is_confirmed_from_its_costs_too(tmp_path):
    hours = ci.RunBudget({"scan": 0.5, "dash": 1, "crawl": 3, "drill": 2}, 7.5, 0.2)
    result = ci.solve(ci.Problem(ROVER.model, 5, [hours]))
    ci.write_chain(result.policy, path := tmp_path / "plan.drn")
    text = path.read_text().partition("no rounding: ")[2].partition("\n")[0]
    chain = stormpy.build_model_from_drn[stormpy.Rational](path)
    found = stormpy.model_checking(chain, stormpy.parse_property(text), only_initial_states=True)
    assert float(found.get_value(0)) == pytest.approx(result.usage[0]) and result.usage[0] > 0


def repeated(horizon, discount=1, constraints=(), reward=3):
    """The only plan of a model with one state and one action."""
    model = ci.POMDP([[[1]]], [[1]], [[reward]], [1], discount=discount)
    return ci.solve(ci.Problem(model, horizon, constraints, full_horizon=True)).policy


@pytest.mark.parametrize(
    ("discount", "horizon"), [(0, 200), (5e-324, 200), (0.3, 2000), (math.exp(-0.01), 10_000)]
)
def test_any_discount_at_any_horizon(discount, horizon, tmp_path):
    policy, path = repeated(horizon, discount), tmp_path / "plan.drn"
    with decimal.localcontext(prec=60):
        ratio = decimal.Decimal(repr(discount))
        series = Fraction(3 * (1 - ratio**horizon) / (1 - ratio))
    assert abs(checked(policy, path)[0] / series - 1) < 1e-29
    assert checked(policy, path, float) == pytest.approx([series], rel=1e-12)
    assert path.stat().st_size < 250 * horizon


def test_a_discount_is_exact_for_as_long_as_the_manual_says(tmp_path):
    series = 3 * sum(Fraction(9, 10) ** step for step in range(101))
    assert checked(repeated(101, 0.9), tmp_path / "plan.drn") == [series]


def test_products_of_tiny_probabilities_keep_all_their_digits(tmp_path):
    hazard = 1.2345678901234567e-300
    limits = [ci.ChanceConstraint([], 0.5, hazard=[hazard], name=f"h{k}") for k in range(3)]
    policy, path = repeated(1, constraints=limits), tmp_path / "plan.drn"
    usual = sys.get_int_max_str_digits()
    sys.set_int_max_str_digits(640)  # Three hazards then pass it, as 14 pass the usual limit.
    try:
        assert checked(policy, path) == [3, *[Fraction(repr(hazard))] * 3]
    finally:
        sys.set_int_max_str_digits(usual)
    assert checked(policy, path, float) == pytest.approx([3, *[hazard] * 3], rel=1e-12, abs=0)


@pytest.mark.parametrize("number", [stormpy.Rational, float])
@pytest.mark.parametrize(
    ("cost", "budget", "steps"), [(1 / 31, 1, 31), (0.1 * 3, 0.9, 3), (1e-30, 5e-30, 5)]
)
def test_costs_that_just_fill_a_budget_are_no_overrun(cost, budget, steps, number, tmp_path):
    for overrun in (0, 1):
        policy = repeated(steps + overrun, constraints=[ci.RunBudget([cost], budget, 1)])
        path = tmp_path / "plan.drn"
        assert checked(policy, path, number)[1] == overrun
        text = path.read_text().partition("no rounding: ")[2].partition("\n")[0]
        chain, question = stormpy.build_model_from_drn[number](path), stormpy.parse_property(text)
        found = stormpy.model_checking(chain, question, only_initial_states=True)
        assert float(found.get_value(0)) == overrun


def random_controller(seed, horizon, discount=1.0, minimize=False):
    """On one to three steps' tables. The states 3 and 4 absorb, and earn nothing."""
    rng, S = np.random.default_rng(seed), 5

    def step():
        transition = rng.integers(0, 3, (2, S, S)) + np.eye(S)
        transition[:, 3:], transition[:, :3, 4] = np.eye(S)[3:], transition[:, :3, 4] * (seed % 3)
        transition[:, :3, 3] += 1
        transition[0, :3, 4] *= not minimize  # Some policy must be sure to end.
        observation, acts = rng.integers(1, 4, (2, S, 2)), (np.arange(S) < 3)[:, None]
        return ci.POMDP(
            transition / transition.sum(2, keepdims=True),
            observation / observation.sum(2, keepdims=True),
            rng.integers(-2 * (discount < 1), 5, (S, 2)) * acts,
            [0.5, 0.25, 0.125, 0.125, 0],
            discount,
            minimize,
            terminal=[3] if seed % 4 else [],
            terminal_reward=[0, 0, 0, 2, 0] if seed % 4 and discount == 1 else None,
            hazard=rng.integers(0, 2, (S, 2)) * acts / 8,
            penalties={"fuel": rng.integers(0, 3, (S, 2)) * acts},
        )

    model = ci.from_steps([step() for _ in range(2 + seed % 2)], True) if seed % 5 > 1 else step()
    limits = [ci.ChanceConstraint([2], 1), ci.ChanceConstraint([4], 1, hazard=model.hazard)]
    limits = [*limits[: 2 * (seed < 8)], ci.PenaltyConstraint(model.penalties["fuel"], 1)]
    problem = ci.Problem(model, horizon, limits, full_horizon=minimize)
    targets = [0, 1, 2, None][: 4 - minimize]
    nodes = {n: (n % 2, {o: targets[rng.integers(len(targets))] for o in (0, 1)}) for n in range(3)}
    return ci.Policy.from_graph(problem, nodes, 0)


@pytest.mark.parametrize(
    ("horizon", "discount", "minimize"),
    [(5, 0.9, False), (math.inf, 0.9, False), (math.inf, 1, False), (math.inf, 1, True)],
)
def test_cycles_and_steps_with_and_without_a_horizon(tmp_path, horizon, discount, minimize):
    values = []
    for seed in range(10):
        policy = random_controller(seed, horizon, discount, minimize)
        ours, theirs = ci.evaluate(policy.problem, policy), checked(policy, tmp_path / "plan.drn")
        assert [ours.value, *ours.usage] == pytest.approx([*map(float, theirs)], rel=1e-9), seed
        values.append(ours.value)
    assert (math.inf in values) == minimize and len(set(values)) > 3

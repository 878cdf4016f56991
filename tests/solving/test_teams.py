"""Teams and mixtures, as users hold them."""

import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from distributed import Client

import cpomdp_ilp as ci
from cpomdp_ilp.solving.column_generation import _Pricing
from tests.support.cases import ROOT, crossing

ROVER = ci.read_problem(ROOT / "examples" / "rover.toml")
FLEET = ci.Team(
    [ROVER.replace(horizon=h, constraints=ROVER.constraints[:1]) for h in (7, 9, 9, 12)]
)


def test_the_best_mixture_of_the_crossing():
    """Looking first earns 4 for 0.1 and going blind 5 for 0.5, so 0.2 buys 0.25 more."""
    result = ci.solve(crossing(), randomised=True)
    assert (result.status, result.value) == ("optimal", pytest.approx(4.25))
    assert result.usage[0] <= 0.2 and ci.solve(crossing()).randomising_gain == pytest.approx(0.25)
    assert [weight for weight, _ in result.mixture] == pytest.approx([0.75, 0.25])
    with pytest.raises(ci.CpomdpError, match=r"result\.mixture"):
        _ = result.policy


def test_each_run_draws_one_plan():
    mixture = ci.solve(crossing(), randomised=True).mixture
    first = [ci.Runner(mixture, seed=seed).policy is mixture[0][1] for seed in range(400)]
    assert first == [mixture.draw(seed) is mixture[0][1] for seed in range(400)]
    assert 260 < sum(first) < 340 and len({id(ci.Runner(mixture).policy) for _ in range(99)}) == 2
    rate = ci.simulate(crossing(), mixture, 40_000, confidence=0.9999).usage[0]
    assert 0.19 < rate.low <= 0.2 <= rate.high < 0.21


def test_a_mixture_fits_where_no_plan_does():
    budgets = [ci.PenaltyConstraint(costs, 0.5) for costs in ([1, 0], [0, 1])]
    problem = crossing(horizon=1, constraints=budgets, full_horizon=True)
    assert ci.solve(problem).status == "infeasible"
    assert ci.solve(problem, randomised=True).value == pytest.approx(2.5)


def test_a_mixture_at_a_long_horizon():
    problem = ROVER.replace(horizon=30).with_bounds([0.05, 30])
    mixed, plain = (ci.solve(problem, gap=1e-3, randomised=flag) for flag in (True, False))
    assert mixed.status == "optimal" and mixed.plan_stage == "graph" and len(mixed.mixture) <= 3
    assert plain.value <= mixed.bound and mixed.value <= plain.value + plain.randomising_gain


@pytest.mark.parametrize("randomised", [False, True])
def test_a_team_too_large_to_build(randomised):
    result = ci.solve(FLEET, gap=1e-3, randomised=randomised)
    plans = result.mixtures if randomised else result.policies
    parts = [*map(ci.evaluate, FLEET.problems, plans)]
    assert result.status == "optimal" and result.proof_stage == "pricing"
    assert result.value == pytest.approx(sum(part.value for part in parts), rel=1e-12)
    assert (
        result.usage[0] == pytest.approx(sum(part.usage[0] for part in parts))
        and result.usage[0] <= 0.2
    )
    assert result.bound >= sum(ci.solve(own, gap=1e-3).value for own in FLEET.problems)
    sampled = ci.simulate(FLEET, plans, 20_000, confidence=0.9999)
    assert sampled.usage[0].low <= result.usage[0] <= sampled.usage[0].high
    assert str(pickle.loads(pickle.dumps(result))) == str(result)


def test_equal_members_are_priced_once(monkeypatch):
    priced, honest = [], _Pricing._price
    monkeypatch.setattr(_Pricing, "_price", lambda own, *a: priced.append(own) or honest(own, *a))
    result = ci.solve(ci.Team([crossing(0.1 + i / 1e3) for i in range(200)]), randomised=True)
    assert len(priced) == len({*map(id, priced)}) < 10 and len(result.mixtures) == 200


@pytest.mark.parametrize(
    "executor",
    [
        lambda: ThreadPoolExecutor(2),
        lambda: ProcessPoolExecutor(1, get_context("spawn")),
        lambda: Client(processes=False, n_workers=1, dashboard_address=None),
    ],
)
def test_an_executor_gives_the_same_answer(executor):
    team = ci.Team([crossing(), crossing(horizon=3), crossing(0.05)])
    with executor() as pool:
        spread = ci.solve(team, randomised=True, executor=pool)
    assert spread.value == ci.solve(team, randomised=True).value


def test_a_broken_executor_is_named():
    with ThreadPoolExecutor(1) as pool:
        pass
    with pytest.raises(ci.SolverError, match="could not price a member"):
        ci.solve(FLEET, executor=pool)


def test_ctrl_c_keeps_a_teams_plans():
    def press(moment):
        if moment.value:
            raise KeyboardInterrupt

    result = ci.solve(FLEET, progress=press)
    assert result.limit == "interrupt" and FLEET.fits(result.usage) and result.value > 0


def test_an_infeasible_team_is_told_what_would_do():
    member = crossing(constraints=[ci.PenaltyConstraint([1, 2], 1)], full_horizon=True)
    why = ci.solve(ci.Team([member] * 3)).infeasibility
    assert why.least_usage == why.sufficient_bounds == (6,) and why.stopping_helps


@pytest.mark.parametrize("randomised", [False, True])
def test_a_teams_frontier_survives_a_checkpoint(randomised, tmp_path):
    team = ci.Team([crossing(), crossing()])
    settings = {"randomised": randomised, "checkpoint": tmp_path / "rows.jsonl"}
    for _ in range(2):
        curve = ci.frontier(team, [0.1, 0.4, 0.6], **settings)
        assert [p.value for p in curve] == pytest.approx([4, 8.5 if randomised else 8, 9])
        assert [p.randomised for p in curve] == pytest.approx([4, 8.5, 9], rel=1e-4)
        assert [ci.evaluate(team, p.policy).value for p in curve] == [p.value for p in curve]
    assert ci.frontier(team, 3)[-1].value == 10
    assert ci.plots.plot_frontier(curve).axes[0].lines


def test_pictures_begin_with_the_members_and_the_draw():
    plans = ci.solve(ci.Team([crossing()] * 7), randomised=True).mixtures
    dot = ci.plots.policy_to_dot(plans)
    assert all(word in dot for word in ("(team)", "member 4", "2 more", "(draw)", "plan 1"))
    assert ci.plots.draw_policy(plans[0]).axes


def named(*names):
    return crossing(constraints=[ci.PenaltyConstraint([1, 1], 1, name=name) for name in names])


@pytest.mark.parametrize(
    ("members", "bounds", "why"),
    [
        ([], None, "at least one"),
        ([crossing(), named("a")], None, "same kinds"),
        ([named("a", "b"), named("b", "a")], None, "by position"),
        ([crossing(), crossing(model=crossing().model.replace(minimize=True))], None, "minimises"),
        ([crossing()], [1, 2], "give 1 bounds"),
        ([crossing()], [np.nan], "finite"),
    ],
)
def test_a_team_that_makes_no_sense(members, bounds, why):
    with pytest.raises(ci.CpomdpError, match=why):
        ci.Team(members, bounds)


def test_a_team_keeps_its_members_as_they_were():
    member = crossing()
    team = ci.Team([member, member], {"risk": 0.3})
    member.horizon = 1
    assert team.horizon == 2 and ci.solve(team).value == 8


def test_a_team_with_a_member_that_no_plan_suits_is_infeasible():
    stuck = crossing(constraints=[ci.PenaltyConstraint([1, 1], 0)], full_horizon=True)
    assert ci.solve(ci.Team([stuck] * 2), randomised=True).status == "infeasible"
    why = ci.solve(ci.Team([stuck] * 2, [3.5]), randomised=True).infeasibility
    assert why.sufficient_bounds == (4,)

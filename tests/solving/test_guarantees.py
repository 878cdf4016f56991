"""Hazards, run budgets, every history, teams and mixtures, against known optima and the oracle."""

from dataclasses import replace
from fractions import Fraction
from itertools import product

import numpy as np
import pytest

import cpomdp_ilp as ci
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp.heuristics.truncation import truncated
from cpomdp_ilp.policy.policy import graph_of
from tests.guarantee_campaign import FORCED, faults, guarantee_case, run_case
from tests.support.cases import MIP_BACKENDS, PLAIN, ROOT, cases, crossing, to_problem
from tests.support.guarantee_oracle import TeamOracle
from tests.support.routes import NO_TREE, solve_tuned

ROVER = ci.read_model(ROOT / "examples" / "rover.pomdp")
LOSS = ci.ChanceConstraint(["crashed", "stuck"], 0.05)
HOURS = {"scan": 1, "dash": 1, "crawl": 3, "drill": 2}


def for_every_history(problem):
    return problem.replace(
        constraints=[replace(c, scope="every_history") for c in problem.constraints]
    )


def value_of(result):
    assert result.status in ("optimal", "infeasible")
    return pytest.approx(result.value, rel=1e-7) if result.has_plan else None


def test_the_oracle_reproduces_the_reference_optima():
    for name, case in list(cases("guarantees").items())[::3]:
        for key in {"optimum", "randomised_optimum"} & set(case):
            best = TeamOracle(case).optimum(Fraction(1, 10**9), key != "optimum")
            assert (best and pytest.approx(float(best), rel=1e-7)) == case[key], name


def test_the_judge_catches_each_kind_of_fault():
    case = cases("guarantees")["team-1"]
    team, oracle = to_problem(case), TeamOracle(case)
    judged = [faults(oracle, ci.solve(team.with_bounds([x]))) for x in (2, 0.01)]
    assert "over its bound" in judged[0] and judged[1] == ["false infeasible"]


@pytest.mark.parametrize("backend", ["auto", *MIP_BACKENDS])
def test_every_reference_optimum(backend):
    for name, case in list(cases("guarantees").items())[
        :: 1 if backend in ("auto", "highs") else 4
    ]:
        result = ci.solve(to_problem(case), backend, gap=0, **({} if backend == "auto" else PLAIN))
        assert value_of(result) == case["optimum"], name
        assert backend == "auto" or not result.has_plan or result.plan_stage in (backend, "fill")
        if "members" in case:
            mixed = ci.solve(to_problem(case), backend, gap=0, randomised=True)
            assert value_of(mixed) == case["randomised_optimum"], name
            assert result.randomising_gain == pytest.approx(mixed.value - result.value, abs=1e-7)


@pytest.mark.parametrize("first", range(10, 46, 18))
def test_the_campaign(first):
    routes = ("auto", *FORCED, "highs")
    assert [line for seed in range(first, first + 18) for line in run_case(seed, routes)[1]] == []


def test_a_members_rounding_does_not_keep_a_team_of_value_0_from_its_proof():
    assert ci.solve(to_problem(guarantee_case(590)[0]), randomised=True).status == "optimal"


@pytest.mark.parametrize("formulation", ["paper", "tight"])
@pytest.mark.parametrize("presolve", [False, True])
def test_an_export_holds_every_history(formulation, presolve, tmp_path):
    import highspy

    chosen = [c for n, c in cases("guarantees").items() if n.startswith("history") and c["optimum"]]
    binding = [case for case in chosen if case["optimum"] < case["overall_optimum"] - 1e-3]
    assert {case["name"].split("-")[0] for case in binding} == {"history_chance", "history_penalty"}
    for case in binding[::3]:
        ilp = ci.build_ilp(to_problem(case), formulation, presolve=presolve)
        ilp.write(tmp_path / "plan.lp")
        solver = highspy.Highs()
        solver.setOptionValue("output_flag", False)
        solver.setOptionValue("mip_rel_gap", 0)
        solver.readModel(str(tmp_path / "plan.lp"))
        solver.run()
        assert solver.getObjectiveValue() == pytest.approx(case["optimum"], rel=1e-6)
        assert value_of(ilp.solve(gap=0)) == case["optimum"]
        assert ilp.relaxation() >= case["optimum"] - 1e-6


@pytest.mark.parametrize("bound", [0.1, 0.2])
def test_every_history_of_the_grid_agrees_with_highs(bound):
    problem = for_every_history(ci.domains.grid(4, bound))
    ours, theirs = ci.solve(problem, gap=1e-7), ci.solve(problem, "highs", gap=1e-7, **PLAIN)
    assert value_of(ours) == theirs.value


def test_every_history_of_a_large_tree_is_proved():
    result = ci.solve(for_every_history(ci.domains.grid(6, 0.1)))
    assert result.status == "optimal" and result.worst[0].is_exact and result.usage[0] <= 0.1
    assert result.bound > ci.solve(ci.domains.grid(6, 0.1)).value + 0.3


def test_past_the_tree_costs_by_action_are_proved_for_every_history():
    hours = ci.PenaltyConstraint(HOURS, 12, scope="every_history")
    result = ci.solve(ci.Problem(ROVER, 14, [hours]), gap=1e-3)
    assert result.status == "optimal" and result.worst[0].upper_bound <= 12


@pytest.mark.parametrize("seed", range(12))
def test_a_plan_that_is_cut_short_stops_just_where_it_would_break_the_bound(seed):
    base = ci.domains.random(5, seed=seed)
    kinds = (
        ci.ChanceConstraint([], 1, hazard=[0.1, 0.02, 0.3]),
        ci.PenaltyConstraint(base.model.reward**2, 1e9),
    )
    free = ci.Problem(base.model, 5, [kinds[seed % 2]], full_horizon=False)
    plan = ci.solve(free).policy
    bound = 0.9 * ci.evaluate(free, plan).worst[0].usage
    problem = for_every_history(free).with_bounds([bound])
    cut = ci.Policy(problem, truncated(problem, graph_of(plan), 0, Limits()))
    assert ci.evaluate(problem, cut).fits and not ci.evaluate(problem, plan).fits
    for history in product(base.model.observations, repeat=3):
        assert cut.action(history) in (None, plan.action(history))
    whole = ci.Policy(free, truncated(free, graph_of(plan), 0, Limits()))
    assert ci.evaluate(free, whole).value == pytest.approx(ci.evaluate(free, plan).value)


def test_a_tree_that_lacks_only_memory_says_so():
    result = ci.solve(for_every_history(ci.Problem(ROVER, 7, [LOSS])), memory_limit=0.1)
    assert result.limit == "memory" and "memory_limit" in result.notes[0]


def test_past_the_tree_a_plan_still_keeps_every_history():
    overall = ci.Problem(ROVER, 30, [LOSS])
    problem, loose = for_every_history(overall), ci.solve(overall, gap=1e-3)
    result = ci.solve(problem, gap=1e-3)
    assert not ci.evaluate(problem, loose.policy).fits
    assert result.worst[0].upper_bound <= LOSS.bound * (1 + 1e-9)
    assert 0.99 * loose.value < result.value <= result.bound <= loose.bound * (1 + 1e-3)
    assert "not built" in result.notes[0]


@pytest.mark.parametrize("discount", [1.0, 0.95])
@pytest.mark.parametrize("by_state", [0.0, 0.3])
def test_run_budgets_enclose_a_penalty_for_every_history(discount, by_state):
    table = np.array([HOURS[action] for action in ROVER.actions]) + by_state * np.arange(5)[:, None]
    hours = ci.PenaltyConstraint(table, 7, scope="every_history")
    problem = ci.Problem(ROVER.replace(discount=discount), 5, [hours])
    best = ci.solve(problem, gap=0).value
    result = solve_tuned(problem, NO_TREE)
    assert result.value <= best + 1e-9 <= result.bound + 2e-9
    assert result.status == "optimal" or by_state


def test_past_the_tree_the_lack_of_a_sure_plan_is_an_error():
    """The second toss shows the first, and after heads the risk is 1."""
    model = ci.POMDP(
        [[[0, 0.99, 0.01, 0], [0, 1, 0, 0], [0, 0, 0, 1], [0, 0, 0, 1]]] * 2,
        [[1, 0, 0], [0.5, 0.5, 0], [0, 0, 1], [0, 0, 1]],
        np.ones((4, 2)),
        [1, 0, 0, 0],
    )
    problem = ci.Problem(model, 30, [ci.ChanceConstraint([3], 0.1, scope="every_history")], True)
    with pytest.raises(ci.TooLargeError, match="sure to keep the bound for every history"):
        ci.solve(problem)
    assert ci.solve(problem.replace(horizon=3)).status == "infeasible"


def test_a_hazard_is_a_hidden_failure_at_a_long_horizon():
    """The same problem, with a state for having just failed, gives the same value."""
    chance = np.array([0, 0.02, 0.004, 0.003])
    hazard = ci.Problem(ROVER, 25, [ci.ChanceConstraint([], 0.04, hazard=chance)])
    tables = zip(ROVER.transition, chance, strict=True)
    moves = [np.kron([[1 - p, p]] * 2, own.toarray()) for own, p in tables]
    sights = [np.tile(own.toarray(), (2, 1)) for own in ROVER.observation]
    start = np.append(ROVER.initial_belief, np.zeros(5))
    doubled = ci.POMDP(moves, sights, np.tile(ROVER.reward, (2, 1)), start, ROVER.discount)
    twin = ci.Problem(doubled, 25, [ci.ChanceConstraint(range(5, 10), 0.04)])
    ours, theirs = ci.solve(hazard, gap=1e-3), ci.solve(twin, gap=1e-3)
    assert ours.status == "optimal" and ours.value <= theirs.bound and theirs.value <= ours.bound


@pytest.mark.parametrize("bound", [0.0, 0.1])
def test_a_run_budget_at_a_long_horizon_holds_in_simulation(bound):
    energy = ci.read_penalty(ROOT / "examples" / "rover-energy.csv", ROVER)
    problem = ci.Problem(ROVER, 30, [ci.RunBudget(energy, 40, bound)])
    result = ci.solve(problem, gap=1e-2)
    rate = ci.simulate(problem, result.policy, 20_000, confidence=0.9999).usage[0]
    assert result.status == "optimal" and result.value > 60
    assert rate.low <= result.usage[0] <= min(rate.high, bound) and (rate.mean > 0) == (bound > 0)


@pytest.mark.parametrize(
    ("cost", "budget", "steps"), [(0.1, 0.3, 3), (1 / 3, 1, 3), (1e9, 3e9 - 1, 2), (1e-300, 0, 0)]
)
def test_totals_do_not_suffer_from_rounding(cost, budget, steps):
    model = ci.POMDP([[[1]]], [[1]], [[1]], [1])
    assert ci.solve(ci.Problem(model, 6, [ci.RunBudget([cost], budget)])).value == steps


def test_too_many_totals_are_refused_and_a_resolution_cures_it():
    cost = np.random.default_rng(0).random((5, 4))
    problem = ci.Problem(ROVER, 30, [ci.RunBudget(cost, 9)])
    with pytest.raises(ci.TooLargeError, match="resolution="):
        ci.solve(problem)
    coarse = problem.replace(horizon=8, constraints=[ci.RunBudget(cost, 2, resolution=0.1)])
    exact = coarse.replace(constraints=[ci.RunBudget(cost, 2)])
    plan = ci.solve(coarse, gap=1e-2).policy
    assert plan.num_nodes > 1 and ci.evaluate(exact, plan).usage == (0,)


@pytest.mark.parametrize(
    ("call", "why"),
    [
        (lambda p: ci.solve(for_every_history(p), "fptas"), "one at each"),
        (lambda p: ci.solve(p, "fptas", randomised=True), "no use for a mixture"),
        (lambda p: ci.build_ilp(for_every_history(p), "compact"), "cannot hold each"),
        (lambda p: ci.build_ilp(for_every_history(p)).add_row({0: 1}, upper=0), "every history"),
        (lambda p: ci.build_ilp(p).solve(randomised=True), "deterministic plans"),
        (lambda p: ci.build_ilp(ci.Team([p])), "export each member"),
        (lambda p: ci.Controller(for_every_history(p)), "every history"),
        (lambda p: ci.Controller(p, randomised=True), "drawn once"),
        (lambda p: ci.Controller(ci.Team([p])), "one member's observations"),
        (lambda p: ci.Controller(p.replace(constraints=[ci.RunBudget([1, 1], 1)])), "run budget"),
        (lambda p: ci.to_history_penalties(for_every_history(p)), "no expected penalty"),
        (lambda p: ci.to_failure_flags(p.replace(constraints=[ci.RunBudget([1, 1], 1)])), "flag"),
        (lambda p: ci.Team([for_every_history(p)]), "cannot be shared"),
    ],
)
def test_what_cannot_take_a_guarantee_says_why(call, why):
    with pytest.raises(ci.CpomdpError, match=why):
        call(crossing())


def test_the_fptas_takes_what_is_one_budget():
    for name in ("hazard-0", "run_budget-0", "history_penalty-0", "team-3"):
        case = cases("guarantees")[name]
        result = ci.solve(to_problem(case), "fptas", epsilon=0.01, presolve=False)
        assert 0.99 * case["optimum"] <= result.value <= case["optimum"] + 1e-9, name


def test_a_controller_counts_a_hazard():
    problem = crossing(constraints=[ci.ChanceConstraint([], 0.15, hazard=[0.1, 0.1])], horizon=3)
    controller = ci.Controller(problem, recede=False)
    assert controller.action == "go" and controller.observe("quiet") is None
    assert controller.budget == pytest.approx((0.15,))  # A second step would make it 0.19.


def test_a_cost_that_is_an_averaged_reward_gives_a_warning():
    model = ci.POMDP([[[0.9, 0.1]] * 2], [[1], [1]], [[[10, 100]]] * 2, [1, 0], minimize=True)
    with pytest.warns(ci.CpomdpWarning, match="an average that a run may pass"):
        ci.Problem(model, 1, [ci.RunBudget(model.reward, 30)])


def test_a_table_by_position_is_not_reordered_in_silence():
    problem = ci.Problem(ROVER, 2, [ci.ChanceConstraint([], 0.1, hazard=[0, 0.5, 0, 0])])
    with pytest.warns(ci.CpomdpWarning, match="actions in another order"):
        problem.replace(model=ROVER.replace(actions=ROVER.actions[::-1]))


def test_a_result_notes_rounded_costs_and_an_empty_risk():
    constraints = [ci.RunBudget(HOURS, 4, resolution=0.3), ci.ChanceConstraint([], 0.1)]
    rounded, empty = ci.solve(ci.Problem(ROVER, 2, constraints)).notes
    assert "multiple of 0.3" in rounded and "no plan can break it" in empty


def test_a_teams_rare_failures_have_an_interval_that_holds_them():
    member = ci.Problem(ROVER, 2, [ci.ChanceConstraint([], 1, hazard=[1e-6] * 4)], True)
    result = ci.solve(team := ci.Team([member] * 3))
    risk = ci.simulate(team, result.policies, 100).usage[0]
    assert risk.mean == risk.low == 0 < result.usage[0] < risk.high < 0.04


def test_a_mixture_that_needs_the_allowance_gets_it_under_a_resolution_too():
    assert run_case(185, ["auto"])[1] == []

"""Warm starts, and a limit on the nodes."""

import numpy as np
import pytest

import cpomdp_ilp as ci
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp.compile.instance import Instance
from cpomdp_ilp.controllers.evaluation import Evaluator
from cpomdp_ilp.policy import evaluate as evaluating
from tests.controller_campaign import PARTS, run, tiny_case
from tests.support.cases import MIP_BACKENDS, crossing, to_problem
from tests.support.routes import IMPATIENT, solve_tuned

TIGER = ci.domains.tiger(6, 0.05)


def counter(problem, margin):
    """Open a door once one side has been heard `margin` times more than the other."""

    def rule(lead, heard):
        lead = 0 if lead is None else lead + (1 if heard == "growl-left" else -1)
        if abs(lead) < margin:
            return "listen", lead
        return "open-right" if lead > 0 else "open-left", None

    return ci.Policy.from_rule(problem, rule)


@pytest.mark.parametrize("part", PARTS)
def test_a_short_campaign(part):
    assert [fault for seed in range(14) for fault in run(part, seed)] == []


def test_the_gain_of_a_change_is_exact_where_no_node_is_met_twice():
    instance = Instance(ci.domains.tiger(3, 0.05))
    instance.compile(Limits())
    evaluator, weights = Evaluator(instance.dynamics, Limits()), np.array([1, -30.0, 0])
    table = np.array([[0, 1, 1], [0, 2, 3], [0, 4, 5], [1, 4, 4], [2, 4, 4], [0, 5, 5]])
    gains = evaluator.gains(table, weights, (table[:, :1] + np.arange(3)) % 3)
    changed = np.array([np.vstack([table, [gains.tried[3, 2], *gains.links[3, 2]]])] * 3)
    changed[1, 2, 1] = gains.other[2, 0]
    changed[2, 1, 2] = 6  # The changed copy of node 3 takes its place at the second step.
    before, *after = evaluator.totals(changed) @ weights
    assert after == pytest.approx(before + np.array([gains.edge_gain[2, 0], gains.node_gain[3, 2]]))


@pytest.mark.parametrize("backend", ["auto", "tree", "graph", "fptas", *MIP_BACKENDS])
@pytest.mark.parametrize(
    "limits", [{"time_limit": 0}, {"gap": 10, "epsilon": 0.9}, {"memory_limit": 1e-6}]
)
@pytest.mark.filterwarnings("ignore::cpomdp_ilp.CpomdpWarning")
def test_no_backend_or_limit_gives_less_than_the_start(backend, limits):
    start = counter(TIGER, 2)
    result = ci.solve(TIGER, backend, warm_start=start, **limits)
    assert result.value >= ci.evaluate(TIGER, start).value and result.usage[0] <= 0.05
    assert result.bound >= ci.solve(TIGER).value - 1e-9


def test_a_start_that_does_not_fit_is_repaired():
    problem = ci.domains.tiger(30, 0.2)
    result = ci.solve(problem, warm_start=counter(problem, 2), gap=100)
    assert "does not fit, as mauled is" in result.notes[0] and "repaired" in result.notes[0]
    assert result.usage[0] <= 0.2 and result.plan_stage == "repair" and result.value > 20


def test_a_start_must_keep_the_added_rows():
    ilp, start = ci.build_ilp(crossing(0.5)), ci.Policy.from_actions(crossing(0.5), ["go"])
    assert ilp.solve(warm_start=start, time_limit=0).value == 5
    ilp.add_row({("go",): 1, ("look", "noisy", "go"): 1}, upper=0)
    result = ilp.solve(warm_start=start)
    assert result.value == pytest.approx(4) and "added row" in result.notes[0]


def test_teams_and_mixtures_take_starts_and_limits():
    team, start = ci.Team([TIGER] * 2), counter(TIGER, 2)
    assert (
        ci.solve(team, warm_start=[start] * 2, time_limit=0).value
        == 2 * ci.evaluate(TIGER, start).value
    )
    small, mixed = (ci.solve(crossing(), max_nodes=1, randomised=r) for r in (False, True))
    assert (small.value, mixed.value) == pytest.approx((0, 2))
    assert all(own.num_nodes <= 1 for _, own in mixed.mixture)
    assert all(own.num_nodes <= 2 for own in ci.solve(team, max_nodes=2).policies)
    with pytest.raises(ci.CpomdpError, match="warm_start: give 2 plans"):
        ci.solve(team, warm_start=start)


@pytest.mark.parametrize("seed", [0, 4, 8])
def test_a_team_of_small_controllers_is_no_worse_than_its_members_alone(seed):
    problem = to_problem(tiny_case(seed)[0])
    alone, team = ci.solve(problem, max_nodes=2), ci.solve(ci.Team([problem] * 2), max_nodes=2)
    sign = -1 if problem.model.minimize else 1
    assert sign * (team.value - 2 * alone.value) >= -1e-9


def test_the_search_finds_a_counter_and_repeats():
    problem = ci.domains.tiger(30, 0.25)
    first, again = (solve_tuned(problem, IMPATIENT, max_nodes=7) for _ in "12")
    assert first.value >= ci.evaluate(problem, counter(problem, 2)).value - 1e-9
    assert (first.limit, str(first.policy)) == ("stalled", str(again.policy))
    assert first.policy.num_nodes <= 7 and first.bound >= ci.solve(problem).value


def test_where_only_a_larger_controller_fits_the_advice_says_so():
    limits = [ci.PenaltyConstraint(cost, 1) for cost in ([1, 0], [0, 1])]
    result = ci.solve(crossing(constraints=limits, full_horizon=True), max_nodes=1)
    assert result.status == "infeasible" and "no controller with max_nodes=1" in str(result)


def test_a_sweep_of_sizes_never_falls(tmp_path):
    curve = ci.size_frontier(TIGER, [3, 1, 2, 400])
    values = [point.value for point in curve]
    assert values == sorted(values) and values[0] == -6
    assert values[-1] == pytest.approx(ci.solve(TIGER).value, 2e-4)
    assert all(point.num_nodes <= point.max_nodes for point in curve)
    ci.plots.plot_sizes(curve, tmp_path / "s.svg", policies={"rash": counter(TIGER, 1)})
    assert "rash (does not fit)" in (tmp_path / "s.svg").read_text()


def test_a_comparison_and_a_frontier_show_the_users_policies(tmp_path):
    policies = {"calm": counter(TIGER, 2), "rash": lambda problem: counter(problem, 1)}
    table = ci.compare(TIGER, "tree", policies=policies, max_nodes=1)
    assert [row.status for row in table] == ["optimal", "fits", "does not fit"]
    assert table[1].value > table[0].bound and table.disagreements == []
    ci.plots.plot_frontier(
        ci.frontier(TIGER, 2), tmp_path / "f.svg", policies={"calm": policies["calm"]}
    )
    assert "calm" in (tmp_path / "f.svg").read_text()


def test_a_controller_with_too_many_histories_to_check_stays_in_the_dual_bound(monkeypatch):
    limit = ci.PenaltyConstraint(TIGER.constraints[0].penalty, 0.2, scope="every_history")
    problem = TIGER.replace(horizon=4, constraints=[limit])
    best = ci.solve(problem, max_nodes=3, gap=0)
    monkeypatch.setattr(evaluating, "THOROUGH", 0)
    doubting = solve_tuned(problem, IMPATIENT, max_nodes=3, gap=0)
    assert best.status == "optimal" and best.value > -4 and doubting.bound >= best.value - 1e-9

import sys
import warnings

import pytest

import cpomdp_ilp as ci
from tests.campaign import MIP_BACKENDS, OWN_BACKENDS, run_case
from tests.support.cases import PLAIN, cases, crossing, to_problem
from tests.support.hard import hard_case
from tests.support.judge import faults, small_oracle
from tests.support.oracle import Oracle
from tests.support.routes import FORCED, solve_by


def test_the_oracle_reproduces_the_reference_optima():
    for name, case in cases("small").items():
        best = small_oracle(name).optimum()
        assert (best if best is None else pytest.approx(float(best), rel=1e-12)) == case[
            "optimum"
        ], name


def test_the_judge_catches_each_kind_of_fault():
    case = cases("small")["penalty-1"]
    problem = to_problem(case)
    judged = [
        faults(Oracle(case), ci.solve(problem.with_bounds([bound]))) for bound in (99, 6.5, 0)
    ]
    assert judged == [["over its bound"], ["invalid bound", "false optimal"], ["false infeasible"]]


@pytest.mark.parametrize("route", ["tight", "compact", "graph", *FORCED, *MIP_BACKENDS])
def test_every_route_gives_every_small_optimum(route):
    route, formulation = ("tree", route) if route in ("tight", "compact") else (route, "tight")
    for name, case in cases("small").items():
        result = solve_by(route, to_problem(case), formulation, 0)
        assert faults(small_oracle(name), result) == [], name


@pytest.mark.parametrize("name", cases("large"))
@pytest.mark.parametrize(("backend", "gap"), [("auto", 1e-6), ("tree", 1e-4), ("highs", 1e-4)])
def test_the_large_optima(name, backend, gap):
    case = cases("large")[name]
    result = ci.solve(to_problem(case), backend, gap=gap)
    sign = -1 if case.get("minimize") else 1
    assert result.status == "optimal" and result.gap <= gap
    assert result.value == pytest.approx(case["optimum"], rel=gap + 1.5e-6)
    assert sign * (result.bound - case["optimum"]) >= -1.5e-6 * case["optimum"]


@pytest.mark.parametrize("seed", range(10))
def test_the_campaign_on_every_backend(seed):
    assert run_case(seed)[1] == []


@pytest.mark.parametrize("first", range(100, 160, 10))
def test_the_campaign_on_our_own_searches(first):
    outcomes = [run_case(seed, OWN_BACKENDS[1:]) for seed in range(first, first + 10)]
    assert [line for _, lines in outcomes for line in lines] == []
    assert sum(tally["graph", "unproved"] for tally, _ in outcomes) <= 1


# Near ties and zero budgets that leave a merged tree with no fractional count to branch on,
# and a gap coarser than the FPTAS's epsilon (1059).
@pytest.mark.parametrize("seed", [715, 1057, 1059, 1144, 1440, 1447, 2630])
def test_the_campaign_on_its_hardest_cases(seed):
    assert run_case(seed, OWN_BACKENDS)[1] == []


@pytest.mark.parametrize("seed", [840, 1557])
def test_the_campaign_on_subset_sums(seed):
    assert run_case(seed, ("auto", "tree", "pareto", "fptas"))[1] == []


def test_a_wrong_proof_on_a_merged_subset_sum_is_caught():
    case, oracle = hard_case(417)  # PuLP 3's CBC stops a relative 6e-6 short, and says "optimal".
    with warnings.catch_warnings(action="ignore", category=ci.CpomdpWarning):
        assert faults(oracle, ci.solve(to_problem(case), "pulp", "compact", 0, **PLAIN)) == []


@pytest.mark.parametrize("count", [2, 3, 5])
def test_the_searches_agree_with_highs_under_many_constraints(count):
    base = ci.domains.random(3, num_states=8, num_constraints=count - 1, slack=1.0, seed=count)
    usage = ci.solve(
        base.replace(constraints=[ci.ChanceConstraint([k], 1) for k in range(count)])
    ).usage
    risks = [ci.ChanceConstraint([k], min(1.1 * used, 1)) for k, used in enumerate(usage)]
    problem = base.replace(constraints=[*base.constraints, *risks], full_horizon=False)
    reference = ci.solve(problem, "highs", gap=0, presolve=False, warm_start=False)
    lazy = solve_by("lazy", problem, gap=0)
    found = [lazy.value, *(ci.solve(problem, "tree", f, gap=0).value for f in ("tight", "compact"))]
    assert reference.plan_stage == "highs"
    assert found == pytest.approx([reference.value] * 3, rel=1e-8)


@pytest.mark.parametrize("backend", ["tree", "fptas", "highs"])
def test_bounds_at_the_ends_of_the_floats(backend):
    roomy = crossing(constraints=[ci.PenaltyConstraint([1, 1], sys.float_info.max)])
    found = [ci.solve(problem, backend, presolve=False) for problem in (crossing(5e-324), roomy)]
    assert [(result.status, result.value) for result in found] == [("optimal", 0), ("optimal", 5)]

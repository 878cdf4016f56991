import itertools

import numpy as np
import pytest

import cpomdp_ilp as ci
from tests.support.cases import MIP_BACKENDS, crossing


def test_variables_and_histories_map_to_each_other():
    ilp = ci.build_ilp(crossing())
    j = ilp.variable(["look", "quiet", "go"])
    assert (ilp.history(j), ilp.variable([0, 0, 1])) == (("look", "quiet", "go"), j)
    assert (ilp.objective[j], ilp.usage[0, j]) == pytest.approx((4, 0.1))
    assert [ilp.variable(ilp.history(j)) for j in range(8)] == list(range(8))


def test_the_paper_has_a_row_for_each_node_and_edge_and_tight_one_for_each_node():
    assert [ci.build_ilp(crossing(), name).num_rows for name in ("paper", "tight")] == [
        4 + 6 + 1,
        4 + 1,
    ]


def test_the_tight_relaxation_is_the_best_randomised_policy():
    # A mix of the plans worth (4, 0.1) and (5, 0.5) that risks 0.2.
    assert ci.build_ilp(crossing(), "tight").relaxation() == pytest.approx(4.25)
    problem = ci.domains.random(3).replace(full_horizon=False)
    paper, tight, compact = (
        ci.build_ilp(problem, f).relaxation() for f in ("paper", "tight", "compact")
    )
    assert (
        paper > tight + 0.1 and tight == pytest.approx(compact) and tight >= ci.solve(problem).value
    )
    assert ci.build_ilp(ci.domains.grid(4), "tight").relaxation() < 9.67


@pytest.mark.parametrize("formulation", ["paper", "tight"])
def test_an_infeasible_relaxation_is_the_worst_infinity(formulation):
    problem = crossing(constraints=[ci.PenaltyConstraint([1, 1], 1)], full_horizon=True)
    assert ci.build_ilp(problem, formulation).relaxation() == -np.inf


@pytest.mark.parametrize("backend", MIP_BACKENDS)
def test_added_rows_bind(backend):
    ilp = ci.build_ilp(crossing(0.45))
    ilp.add_row({("look", "quiet", "go"): 1}, upper=0)
    result = ilp.solve(backend)
    assert (result.status, result.value) == ("optimal", pytest.approx(1))
    assert result.policy.action(["noisy"]) == "go"
    ilp.add_row({("go",): 1}, lower=1)
    assert ilp.solve(backend).status == "infeasible"


@pytest.mark.parametrize("seed", range(12))
def test_signed_rows_against_enumeration(seed):
    rng = np.random.default_rng(seed)
    problem = ci.domains.random(2, num_actions=2, num_observations=3, slack=1.05, seed=seed)
    ilp = ci.build_ilp(problem, ("tight", "paper")[seed % 2])
    row = rng.integers(-2, 3, ilp.num_variables) * (1, 0.37)[seed % 3 == 0]
    lower, upper = [(0, 0), (-1, 1), (None, -0.5), (1, None)][seed % 4]
    ilp.add_row(dict(enumerate(row)), lower, upper)
    values = []
    for first, *then in itertools.product(range(2), repeat=4):
        taken = [ilp.variable([first]), *(ilp.variable([first, o, a]) for o, a in enumerate(then))]
        within = (
            (-9 if lower is None else lower) - 1e-9
            <= row[taken].sum()
            <= (9 if upper is None else upper) + 1e-9
        )
        if within and problem.fits(ilp.usage[:, taken].sum(axis=1)):
            values.append(ilp.objective[taken].sum())
    result = ilp.solve(gap=0)
    assert (result.value if result.has_plan else None) == (
        pytest.approx(max(values)) if values else None
    )
    assert not result.overruled


def test_the_presolved_ilp_is_smaller_and_has_the_same_optimum():
    ilp = ci.build_ilp(ci.domains.grid(4), "tight", presolve=True)
    assert 0 < ilp.num_variables < 7540 / 5
    assert ilp.solve(gap=0, warm_start=False).value == pytest.approx(9.67981, abs=1e-6)
    assert ilp.variable(ilp.history(3)) == 3
    with pytest.raises(ci.CpomdpError, match="without presolve"):
        ilp.add_row({0: 1}, upper=0)

import itertools

import numpy as np
import pytest

import cpomdp_ilp as ci
from tests.support.cases import cases, to_problem
from tests.support.models import arrays


@pytest.mark.parametrize(
    ("ours", "name"),
    [(ci.domains.grid(4, 0.1), "grid-h4-d0.1"), (ci.domains.tiger(5, 0.01), "tiger-h5")],
)
def test_ready_made_problems_match_the_reference_cases(ours, name):
    theirs = to_problem(cases("large")[name])
    for first, second in zip(arrays(ours.model), arrays(theirs.model), strict=True):
        np.testing.assert_allclose(first, second, atol=1e-15)
    assert ci.solve(ours, gap=0).value == pytest.approx(cases("large")[name]["optimum"], abs=1e-6)


@pytest.mark.parametrize(("bound", "published"), [(0.1, 200.85), (0.2, 198.42)])
def test_the_large_grid_gives_the_published_values(bound, published):
    assert round(ci.solve(ci.domains.grid(6, bound, size=100), gap=1e-6).value, 2) == published


def test_random_problems_follow_their_seed():
    first, again, other = (ci.solve(ci.domains.random(3, seed=seed)).value for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize("seed", range(5))
def test_the_gadget_of_theorem_4_1_has_the_knapsacks_optimum(seed):
    values, weights = np.random.default_rng(seed).integers(1, 30, (2, 9))
    packings = np.array(list(itertools.product((0, 1), repeat=9)))
    problem = ci.domains.knapsack(values, weights, 50)
    assert ci.solve(problem, gap=0).value == pytest.approx(
        (packings @ values)[packings @ weights <= 50].max()
    )
    assert problem.model.transition[0][9, 9] == 0  # Equation 13 needs a start with no self-loop.


def test_a_strongly_correlated_knapsack_is_proved():
    weights = np.random.default_rng(0).integers(100, 1000, 150)
    values, capacity = weights + 100, int(weights.sum() // 2)
    best = np.zeros(capacity + 1)
    for value, weight in zip(values, weights, strict=True):
        best[weight:] = np.maximum(best[weight:], best[:-weight] + value)
    result = ci.solve(ci.domains.knapsack(values, weights, capacity), "tree", gap=0)
    assert (result.status, result.value) == ("optimal", pytest.approx(best[-1], abs=1e-6))

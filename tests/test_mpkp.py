import itertools

import numpy as np
import pytest

import cpomdp_ilp as ci


def is_packing(chosen, parents, groups):
    slots = [(parents[i], groups[i]) for i in chosen]
    return len(set(slots)) == len(slots) and all(parents[i] in (-1, *chosen) for i in chosen)


@pytest.mark.parametrize("seed", range(60))
def test_exact_and_approximate_packings_against_enumeration(seed):
    rng = np.random.default_rng(seed)
    n = 9
    values = [rng.integers(0, 20, n), rng.random(n).round(2), rng.random(n) * 1e-7][seed % 3]
    weights, order = rng.integers(0, 9, n), rng.permutation(n)
    parents = [-1] * n
    for at, item in enumerate(order):
        parents[item] = int(rng.choice([-1, *order[:at]]))
    groups = rng.integers(0, 2, n).tolist() if seed % 2 else list(range(n))
    subsets = (list(c) for size in range(n + 1) for c in itertools.combinations(range(n), size))
    best = max(
        values[c].sum()
        for c in subsets
        if weights[c].sum() <= 14 and is_packing(c, parents, groups)
    )
    problem = ci.MPKP(values, weights, 14, parents, groups if seed % 2 else None)
    for packing, share in ((problem.solve_exact(), 1), (problem.solve_fptas(0.3), 0.7)):
        assert is_packing(packing.items, parents, groups)
        assert weights[list(packing.items)].sum() == packing.weight <= 14
        assert packing.value >= share * best * (1 - 1e-9)
        assert packing.bound >= best * (1 - 1e-9)


def test_rule_r2_must_test_the_budget_and_the_empty_plan_counts():
    assert ci.MPKP([10, 1], [5, 1], 2, groups=[0, 0]).solve_exact().items == (1,)
    assert ci.MPKP([10, 1], [5, 3], 2).solve_fptas().items == ()
    assert ci.MPKP([], [], 2).solve_exact().value == 0


def test_an_unaffordable_fortune_does_not_round_all_else_to_zero():
    assert ci.MPKP([1e12, 3, 2, 2], [9, 2, 1, 1], 2).solve_fptas(0.1).value == 4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2], [1], 1), "weights has shape"),
        (([-1], [1], 1), "negative"),
        (([1, 1], [1, 1], 1, [1, 0]), "circle"),
        (([1], [1], 1, [4]), "a parent must be"),
        (([1], [1], 1, None, [1, 2]), "list 1 hashable"),
    ],
)
def test_bad_forests_are_refused(arguments, message):
    with pytest.raises(ci.CpomdpError, match=message):
        ci.MPKP(*arguments)

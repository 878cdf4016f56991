import numpy as np
import pytest

import cpomdp_ilp as ci
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp.compile.instance import Instance
from cpomdp_ilp.core.context import Context
from cpomdp_ilp.core.settings import Settings
from cpomdp_ilp.knapsack.fptas import approximate
from cpomdp_ilp.relaxation.presolve import bound_and_round
from cpomdp_ilp.tree.build import Trees
from tests.support.cases import cases, crossing, to_problem
from tests.support.judge import faults, small_oracle

SINGLE = [c for c in cases("small").values() if len(c["constraints"]) == 1]


@pytest.mark.parametrize("epsilon", [0.5, 0.05, 0.001])
@pytest.mark.parametrize("presolve", [True, False])
def test_the_backend_keeps_its_guarantee_on_the_small_cases(epsilon, presolve):
    for case in SINGLE:
        result = ci.solve(to_problem(case), "fptas", gap=0, epsilon=epsilon, presolve=presolve)
        assert faults(small_oracle(case["name"]), result, epsilon=epsilon) == [], case["name"]


@pytest.mark.parametrize("epsilon", [0.5, 0.05, 0.001])
def test_the_dynamic_programme_keeps_the_guarantee_without_a_first_plan(epsilon):
    for case in SINGLE:
        if case["optimum"] is not None and np.min(case["reward"]) >= 0:
            instance = Instance(to_problem(case))
            instance.compile(Limits())
            trees = Trees(instance, Context(instance, Settings(), Limits()))
            pruned, relaxation = bound_and_round(trees.whole(merge=False))
            found = approximate(
                pruned.tree, instance.capacity, epsilon, -np.inf, relaxation.bound, Limits()
            )
            assert (
                (1 - epsilon) * case["optimum"]
                <= found.value
                <= case["optimum"] * (1 + 1e-9)
                <= found.bound * (1 + 2e-9)
            )


def test_with_costs_the_bound_is_in_the_users_units():
    result = ci.solve(ci.domains.grid(4), "fptas", epsilon=0.01, presolve=False)
    assert 9.5 < result.bound <= 9.679811 and 9.67981 <= result.value < 9.75


def test_several_constraints_are_refused_but_mip_backends_still_run():
    problem = crossing(constraints=[ci.ChanceConstraint([3], 0.2), ci.PenaltyConstraint([1, 1], 2)])
    with pytest.raises(ci.CpomdpError, match="one constraint, and this problem has 2"):
        ci.solve(problem, "fptas")
    assert ci.solve(problem, "highs", presolve=False).value == pytest.approx(4)

"""The first plan of a large model, against a rule that a user would write."""

import math

import numpy as np
import pytest
from scipy import sparse

import cpomdp_ilp as ci
from cpomdp_ilp.core.tuning import Tuning
from tests import large_campaign
from tests.support.cases import to_problem
from tests.support.hard import hard_case
from tests.support.judge import faults
from tests.support.routes import solve_tuned

LEVELS, ORDERS = np.arange(400), np.arange(12)
EMPTY = ci.ChanceConstraint([0], 0.05)


def store(discount=1.0):
    """Order in tens. The demand is 20 to 39, and the stock is read in tens. It minimises a cost."""
    rows, demand = np.repeat(LEVELS, 20), np.tile(np.arange(20, 40), len(LEVELS))
    moves = [
        sparse.csr_array(
            (0.05 + 0 * rows, (rows, (rows + 10 * a - demand).clip(0, 399))), (400, 400)
        )
        for a in ORDERS
    ]
    costs = 0.1 * LEVELS[:, None] + 10 * (ORDERS > 0)
    return ci.POMDP(moves, np.eye(40)[LEVELS // 10], costs, np.eye(400)[100], discount, True)


@pytest.mark.parametrize(
    ("horizon", "constraints"),
    [
        (60, [EMPTY]),
        (2000, [EMPTY]),
        (math.inf, [EMPTY]),
        (60, [EMPTY, ci.RunBudget(1.0 * (ORDERS > 0), 30, 0.01)]),
        (60, [ci.ChanceConstraint([0], 0.1, scope="every_history")]),
    ],
)
def test_the_first_plan_is_as_good_as_a_reorder_rule(horizon, constraints):
    problem = ci.Problem(store(0.98 if horizon == math.inf else 1.0), horizon, constraints)
    rule = ci.Policy.from_rule(problem, lambda _, o: (8 * (o is not None and o < 5), None))

    def until_the_rules_end(moment):
        if moment.value is not None and moment.stage != "rule":
            raise KeyboardInterrupt

    known = ci.evaluate(problem, rule)
    result = solve_tuned(problem, Tuning(rule_from=0), progress=until_the_rules_end)
    assert known.fits and result.plan_stage == "rule" and result.value <= 1.05 * known.value


@pytest.mark.parametrize("seed", range(30))
def test_a_rule_as_the_first_plan_gives_no_wrong_answer(seed):
    case, oracle = hard_case(3000 + seed)
    assert faults(oracle, solve_tuned(to_problem(case), Tuning(rule_from=0), gap=0), 0) == []


def test_a_solve_whose_prefix_tree_does_not_fit_ends_with_a_plan():
    model, costs = large_campaign.generated(0, 300, 30, 50)
    model = model.replace(
        initial_belief=np.full(300, 1 / 300), initial_observation=np.arange(300) % 50
    )
    problem = large_campaign.problem_of(model, costs, "penalty", 3.0)
    with pytest.warns(ci.CpomdpWarning, match="memory_limit"):
        result = ci.solve(problem, memory_limit=0.02)
    assert result.limit == "memory" and result.value > 50


@pytest.mark.parametrize("horizon, has_rule", [(6, False), (60, True)])
def test_states_out_of_reach_do_not_make_a_model_large(horizon, has_rule):
    def until_the_first_plan(moment):
        if moment.value is not None:
            raise KeyboardInterrupt

    result = ci.solve(ci.domains.grid(horizon, 0.2, size=100), progress=until_the_first_plan)
    assert (result.plan_stage == "rule") == has_rule

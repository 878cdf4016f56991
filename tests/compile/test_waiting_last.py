import numpy as np
import pytest

import cpomdp_ilp as ci
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp.compile.memory_product import dynamics_of
from cpomdp_ilp.compile.symmetry import waiting_last
from cpomdp_ilp.core.tuning import Tuning
from tests.support.cases import to_problem
from tests.support.hard import hard_case
from tests.support.judge import faults
from tests.support.oracle import Oracle
from tests.support.routes import solve_tuned


def with_idling(seed):
    """A hard case with one more action, which stays put for nothing and may show the state."""
    case, rng = hard_case(seed)[0], np.random.default_rng(seed)
    for key in ("step_reward", "terminal_reward", "available"):
        case.pop(key, None)
    _, S, Z = np.shape(case["observation"])
    shown = np.eye(Z)[rng.integers(0, Z, S) * (seed % 3 > 0)].tolist()
    earlier = [shown] * len(case["observation"]) if seed % 3 == 1 else case["observation"]

    def free(table):
        return np.pad(np.array(table).reshape(-1, S, len(earlier))[0], ((0, 0), (0, 1))).tolist()

    return case | {
        "transition": [*case["transition"], np.eye(S).tolist()],
        "observation": [*earlier, shown],
        "reward": free(case["reward"]),
        "discount": 1.0,
        "horizon": min(case["horizon"], 3 if Z < 3 else 2),
        "constraints": [
            given | {"penalty": free(given["penalty"])} if "penalty" in given else given
            for given in case["constraints"]
        ],
    }


def is_reduced(problem):
    whole = dynamics_of(problem, Limits(np.inf, 1))
    return waiting_last(problem, whole, Limits()) is not whole


@pytest.mark.parametrize("backend", ["tree", "graph"])
def test_making_plans_wait_last_loses_no_optimum(backend):
    reduced = [case for case in map(with_idling, range(90)) if is_reduced(to_problem(case))]
    assert len(reduced) > 50
    for case in reduced:
        result = solve_tuned(
            to_problem(case), Tuning(symmetric_from=0), backend, gap=0, time_limit=10
        )
        assert faults(Oracle(case), result) == [], case["name"]


def test_where_time_matters_waiting_may_come_first():
    problem = to_problem(with_idling(0))
    S, A = problem.model.reward.shape
    rising = np.arange(problem.horizon)[:, None, None] * problem.model.reward
    changes = [
        {"model": problem.model.replace(discount=0.9)},
        {"step_reward": rising},
        {"terminal_reward": np.ones(S)},
        {"constraints": [ci.ChanceConstraint([0], 0.5, steps=1)]},
        {"constraints": [ci.PenaltyConstraint(np.ones((S, A)), 9)]},
    ]
    assert is_reduced(problem)
    assert [is_reduced(problem.replace(**change)) for change in changes] == [False] * len(changes)

"""Problems as plain dictionaries, in the layout of tests/cases."""

import json
from functools import cache
from pathlib import Path

import cpomdp_ilp as ci

ROOT = Path(__file__).parents[2]
MODEL_KEYS = ("discount", "minimize", "terminal", "available", "initial_observation")
MIP_BACKENDS = ("highs", "cbc", "cpsat", "gurobi", "scip", "pulp")
# Those that take an ILP of any size with no licence.
OPEN_BACKENDS = tuple(name for name in MIP_BACKENDS if name != "gurobi")
PLAIN = {"presolve": False, "warm_start": False}


@cache
def cases(name):
    lines = (ROOT / "tests" / "cases" / f"{name}.jsonl").read_text().splitlines()
    return {case["name"]: case for case in map(json.loads, lines)}


def lacks_licence(error):
    return isinstance(error, ci.CpomdpError) and "licence" in str(error)


def to_problem(case):
    if "members" in case:
        return ci.Team([*map(to_problem, case["members"])], case.get("bounds"))
    tables = (case[key] for key in ("transition", "observation", "reward", "initial_belief"))
    model = ci.POMDP(*tables, **{key: case[key] for key in MODEL_KEYS if key in case})
    kinds = {"risky": ci.ChanceConstraint, "penalty": ci.PenaltyConstraint, "cost": ci.RunBudget}
    constraints = [
        kinds[key](**given) for given in case["constraints"] for key in kinds if key in given
    ]
    rewards = case.get("step_reward"), case.get("terminal_reward")
    return ci.Problem(model, case["horizon"], constraints, case["full_horizon"], *rewards)


def crossing(bound=0.2, **changes):
    """The instance to check on paper. A road is clear or busy, at even odds.

    Looking is right 4 times in 5. Going earns 10 if it is clear, and crashes if it is busy.
    Within two steps: going blind earns 5 and risks 0.5; looking, then going only on "quiet",
    earns 0.5 × 0.8 × 10 = 4 and risks 0.5 × 0.2 = 0.1; going only on "noisy" earns 1 for 0.4.
    """
    model = ci.POMDP(
        transition=[
            [[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]],
            [[0, 0, 1, 0], [0, 0, 0, 1], [0, 0, 1, 0], [0, 0, 0, 1]],
        ],
        observation=[[0.8, 0.2], [0.2, 0.8], [1, 0], [1, 0]],
        reward=[[0, 10], [0, 0], [0, 0], [0, 0]],
        initial_belief=[0.5, 0.5, 0, 0],
        states=["clear", "busy", "across", "crashed"],
        actions=["look", "go"],
        observations=["quiet", "noisy"],
    )
    return ci.Problem(model, 2, [ci.ChanceConstraint(["crashed"], bound)]).replace(**changes)

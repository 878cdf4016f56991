"""Scenarios, against the exact oracle.

python -m tests.scenario_campaign --cases 200
"""

import math
import sys
from functools import partial
from itertools import product

import numpy as np

import cpomdp_ilp as ci
from tests import guarantee_campaign, step_campaign
from tests.guarantee_campaign import faults
from tests.support.judge import ALLOWANCE
from tests.support.scenarios import ScenarioOracle, scenario_problem

KINDS = ("hazard", "run budget", "risk", "penalty")


def scenario_case(seed):
    """A case whose bounds are on the edge of a plan's usages, and its oracle."""
    rng = np.random.default_rng([seed, 21])
    kinds = [KINDS[seed % 4], *rng.choice(KINDS, rng.choice([0, 0, 1]))]
    case, has_steps = guarantee_campaign.member_case(rng, kinds, 3), seed % 5 == 4
    is_wide = np.shape(case["observation"])[-1] > 2 or "initial_observation" in case
    case = step_campaign.shortened(case, min(case["horizon"], 2 if is_wide or has_steps else 3))
    count, tables = rng.integers(1, 4 if has_steps or len(kinds) > 1 else 7), []
    while len(tables) < 2 * count:  # Any steps of a case will do as its scenarios.
        drawn = step_campaign.with_steps(case, rng)
        tables += drawn.pop("steps")
        case = drawn
    scenarios = [dict(own) for own in tables[:count]]
    for own, other in zip(scenarios, tables[count:], strict=False):
        own |= {"steps": [{}, other]} if has_steps else {}
        if rng.random() < 0.3:
            own["initial_belief"] = rng.permutation(case["initial_belief"]).tolist()
        if rng.random() < 0.1:
            own["terminal"] = [int(rng.integers(len(case["reward"])))]
    weights = rng.choice([0, 1e-9, 1, 1, 1, 2, 5], count)
    weights[rng.integers(count)] += 1
    case = _as_lists(case | {"scenarios": scenarios, "weights": weights})
    oracle = ScenarioOracle(case)
    plan = oracle.plans[rng.integers(len(oracle.plans))] if oracle.plans else [0] * 3
    for given, used in zip(case["constraints"], plan[1:], strict=False):
        factor = rng.choice([1 - 1e-5, 1 - 1e-8, 1, 1, 1, 0, *rng.uniform(0.7, 1.3, 2)])
        given["bound"] = float(min(float(used) * factor, np.inf if "penalty" in given else 1))
    return case, oracle


def _as_lists(given):
    if isinstance(given, dict):
        return {key: _as_lists(own) for key, own in given.items()}
    if isinstance(given, list):
        return [*map(_as_lists, given)]
    return given.tolist() if isinstance(given, np.ndarray) else given


def guarantees(seed, routes=guarantee_campaign.ROUTES):
    """Every kind of constraint, and mixtures, on every backend and route."""
    case, oracle = scenario_case(seed)
    return guarantee_campaign.run_routes(seed, case, oracle, scenario_problem(case), routes)[1]


def searches(seed):
    """The built ILP, a warm start that may not fit, and the figures of each scenario."""
    case, oracle = scenario_case(seed)
    problem, formulation = scenario_problem(case), ("paper", "tight", "compact")[seed % 3]
    results = {"built": ci.build_ilp(problem, formulation).solve(gap=0)}
    if (loose := ci.solve(problem.replace(constraints=[]))).has_plan:
        results["warm start"] = ci.solve(problem, gap=0, warm_start=loose.policy)
    found = [f"{name}: {x}" for name, own in results.items() for x in faults(oracle, own)]
    for name, result in ((name, own) for name, own in results.items() if own.has_plan):
        exact = np.array(oracle.by_scenario([(1, result.policy.action)]), float)
        stated = np.array([[own.value, *own.usage] for own in result.by_scenario])
        rounding = 1e-12 * np.abs(oracle.members[0].case["reward"]).max() * np.eye(1, len(exact.T))
        found += [f"{name}: misreported"] * (not np.allclose(stated, exact, 2e-12, rounding))
    return found


def controllers(seed):
    """`max_nodes` of 1 and 2 with no horizon, against every controller's linear system."""
    rng = np.random.default_rng([seed, 22])
    M, S, size, horizon = int(rng.integers(2, 7)), 4, 1 + seed % 2, (math.inf, 80)[seed % 3 == 2]
    T, Z = (rng.dirichlet([0.7] * n, (M, 2, S)) for n in (S, 2))
    T[..., 2:] += 0.1 * np.array([3, 1])  # The last two states end a run, and the last is risky.
    T /= T.sum(axis=-1, keepdims=True)
    R, weights, discount = (
        rng.uniform(0, 5, (M, S, 2)),
        rng.dirichlet([1] * M),
        rng.choice([0.9, 1]),
    )
    figures = []
    for actions, edges in product(
        product(range(2), repeat=size), product(range(size), repeat=2 * size)
    ):
        to = np.eye(size)[np.reshape(edges, (size, 2))]
        moves, seen = T[:, actions, :2], Z[:, actions, :2]
        chain = np.einsum("mnst,mnto,nok->mnskt", moves[..., :2], seen, to).reshape(M, 2 * size, -1)
        gains = R[:, :2][..., actions].swapaxes(1, 2), moves[..., 3]
        value, risk = (
            np.linalg.solve(np.eye(2 * size) - factor * chain, own.reshape(M, -1, 1))[:, 0, 0]
            for factor, own in zip((discount, 1), gains, strict=True)
        )
        figures.append((weights @ value, risk.max()))
    bound = min(figures[rng.integers(len(figures))][1] * rng.choice([0.9, 1.0001, 1.05]), 1)
    best = max((v for v, risk in figures if risk <= bound * (1 + ALLOWANCE)), default=-np.inf)
    models = [
        ci.POMDP(*own, np.eye(S)[0], discount, terminal=[2, 3]) for own in zip(T, Z, R, strict=True)
    ]
    problem = ci.Problem(
        ci.from_scenarios(models, weights), horizon, ci.ChanceConstraint([3], bound), True
    )
    small, free = (
        ci.solve(problem, max_nodes=size, gap=0),
        ci.solve(problem, gap=0.02, time_limit=1),
    )
    checks = {
        "invalid bound": min(small.bound, free.bound) < best - 1e-8,
        "not the optimum": not math.isclose(
            small.value if small.has_plan else -np.inf, best, rel_tol=1e-8
        ),
        "over its bound": any(
            own.has_plan and not problem.fits(own.usage) for own in (small, free)
        ),
    }
    return [fault for fault, is_there in checks.items() if is_there]


PARTS = {own.__name__: own for own in (guarantees, searches, controllers)}
run = partial(step_campaign.run, parts=PARTS)

if __name__ == "__main__":
    sys.exit(step_campaign.main(PARTS, __doc__))

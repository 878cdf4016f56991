"""Tables by step, against the same model stacked by hand and against the exact oracle on that.

python -m tests.step_campaign --cases 200
"""

import argparse
import sys
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from multiprocessing import get_context

import numpy as np

import cpomdp_ilp as ci
from cpomdp_ilp.formats.policy_json import to_document
from tests import guarantee_campaign
from tests.controller_campaign import every_controller, tiny_case
from tests.long_campaign import long_case
from tests.support import judge
from tests.support.cases import to_problem
from tests.support.hard import hard_case
from tests.support.oracle import Oracle
from tests.support.routes import FORCED, solve_by
from tests.support.steps import stacked, stepped_problem
from tests.support.walk import walk


def with_steps(case, rng, may_bar=True):
    """The case with tables that differ at every step, in stretches, at random or by season."""
    horizon, (S, A) = case["horizon"], np.shape(case["reward"])

    def rows(table):
        """Other rows, on the same scale: a rare state stays rare, and other entries come and go."""
        table = np.array(table)[:, rng.permutation(S)]
        weights = table * rng.uniform(0.2, 1, table.shape) * (rng.random(table.shape) < 0.8)
        weights[..., :-1] += 0.3 * (rng.random(table[..., :-1].shape) < 0.1)
        weights += (weights.sum(-1, keepdims=True) == 0) * table
        return weights / weights.sum(-1, keepdims=True)

    def shuffled(table):
        return rng.permutation(np.ravel(table)).reshape(np.shape(table))

    changes = {"transition": rows, "observation": rows, "reward": shuffled}
    changes = {key: change for key, change in changes.items() if rng.random() < 0.8}
    if may_bar and rng.random() < 0.3:
        changes["available"] = lambda _: (rng.random((S, A)) < 0.8) | (np.arange(A) == 0)
    case, constraints = dict(case), [dict(given) for given in case["constraints"]]
    for given, key in product(constraints, ("hazard", "penalty")):
        is_table = key in given and (key == "hazard" or np.ndim(given[key]) == 2)
        if is_table and key not in case and rng.random() < 0.6:
            case[key], given[key], changes[key] = given[key], "own", shuffled
    count = horizon if rng.random() < 0.3 else int(rng.integers(2, 5))
    tables = [{key: how(case.get(key)) for key, how in changes.items()} for _ in range(count)]
    drawn = rng.integers(count, size=horizon + 1)
    orders = [np.arange(count), drawn[:5], drawn, np.sort(drawn)]
    order = orders[rng.integers(4)]
    steps = {"steps": [tables[k] for k in order], "repeat": len(order) < horizon}
    return case | steps | {"constraints": constraints}


def shortened(case, horizon):
    def cut(own):
        tables = {key for key in ("step_reward", "penalty", "cost") if np.ndim(own.get(key)) == 3}
        return own | {key: own[key][:horizon] for key in tables}

    return cut(case) | {"horizon": horizon, "constraints": [*map(cut, case["constraints"])]}


def for_the_oracle(case, rng):
    """Changing tables leave fewer plans dominated, so a plan may have at most 7 histories."""
    Z = np.shape(case["observation"])[-1]
    most = 4 if Z == 1 else 3 if Z == 2 and "initial_observation" not in case else 2
    return with_steps(shortened(case, min(case["horizon"], most)), rng)


def with_bounds_of(plain, case):
    return stepped_problem(case).with_bounds([given["bound"] for given in plain["constraints"]])


def guarantees(seed, routes=guarantee_campaign.ROUTES):
    """Every kind of constraint, teams and mixtures, on every backend and route."""
    rng, sources = np.random.default_rng([seed, 11]), {}

    def changed(member):
        plain = stacked(case := for_the_oracle(member, rng))
        sources[id(plain)] = case
        return plain

    case, oracle = guarantee_campaign.guarantee_case(seed, changed=changed)
    members = [
        with_bounds_of(own, sources[id(own)] | {"minimize": own["minimize"]})
        for own in case.get("members", [case])
    ]
    problem = ci.Team(members, case["bounds"]) if "members" in case else members[0]
    return guarantee_campaign.run_routes(seed, case, oracle, problem, routes)[1]


def searches(seed):
    """The other searches, the FPTAS, a warm start and the built ILP, with bounds on the edge."""
    rng = np.random.default_rng([seed, 12])
    oracle = Oracle(plain := stacked(case := for_the_oracle(hard_case(seed)[0], rng)))
    plan = oracle.plans[rng.integers(len(oracle.plans))] if oracle.plans else oracle.nothing
    for given, used in zip(plain["constraints"], plan[1:], strict=True):
        bound = float(used) * rng.choice([1, 1 - 1e-7, 1 - 1e-5, 0.7, 1.2, 0])
        given["bound"] = min(bound, 1.0) if "risky" in given else bound
    problem, formulation = with_bounds_of(plain, case), ("paper", "tight", "compact")[seed % 3]
    results = {route: solve_by(route, problem, formulation, 0.0) for route in ("tree", *FORCED)}
    results["graph"] = ci.solve(problem, "graph", gap=0, time_limit=3)
    results["built"] = ci.build_ilp(problem, formulation).solve(gap=0)
    if (loose := ci.solve(problem.replace(constraints=[]))).has_plan:
        results["warm start"] = ci.solve(problem, gap=0, warm_start=loose.policy)
    faults = [f"{name}: {x}" for name, own in results.items() for x in judge.faults(oracle, own)]
    if len(problem.bounds) == 1:
        result = ci.solve(problem, "fptas", epsilon=0.1, presolve=False)
        faults += [f"fptas: {fault}" for fault in judge.faults(oracle, result, 1e-4, 0.1)]
    return faults


def controllers(seed):
    """`max_nodes`, against trying every controller."""
    case, size = tiny_case(seed)
    case = shortened(case, min(case["horizon"], 8 if size == 2 else 4))
    case = with_steps(case, np.random.default_rng([seed, 13]), may_bar=False)
    best, sign = every_controller(stacked(case), size), -1 if case["minimize"] else 1
    result = ci.solve(stepped_problem(case), max_nodes=size, gap=0)
    if not result.has_plan:
        return [] if (result.status, best) == ("infeasible", -np.inf) else ["no plan"]
    faults = ["too many nodes"] * (result.policy.num_nodes > size)
    faults += ["invalid bound"] * bool(sign * result.bound < best - 1e-8)
    faults += ["not the optimum"] * bool(abs(sign * result.value - best) > 1e-8)
    return faults + ["not proved"] * (result.status != "optimal")


def seasons(seed):
    """The point-based bounds over several cycles, against a search of every belief."""
    rng = np.random.default_rng([seed, 15])
    period, horizon, S = int(rng.integers(2, 4)), int(rng.integers(6, 9)), int(rng.integers(2, 5))
    T, Z = (rng.dirichlet([0.4] * size, (period, 2, S)) for size in (S, 2))
    R, start = rng.uniform(-1, 2, (period, S, 2)), np.eye(S)[0]
    beliefs, gains = start[None], []
    for k in np.arange(horizon) % period:
        gains.append(beliefs @ R[k])
        beliefs = np.einsum("ns,asz,azo->naoz", beliefs, T[k], Z[k]).reshape(-1, S)
    worth = np.zeros(len(beliefs))
    for gain in gains[::-1]:
        worth = (gain + worth.reshape(-1, 2, 2).sum(axis=2)).max(axis=1)
    model = ci.from_steps([ci.POMDP(*own, start) for own in zip(T, Z, R, strict=True)], True)
    result = ci.solve(ci.Problem(model, horizon, full_horizon=True), "graph", gap=1e-7)
    faults = ["invalid bound"] * bool(result.bound < worth[0] - 1e-9)
    return faults + ["not the optimum"] * bool(abs(result.value - worth[0]) > 1e-5)


def long_horizons(seed, seconds=0.7):
    """Past any oracle, no plan for one form of the model may beat a dual bound for the other."""
    rng, case = np.random.default_rng([seed, 14]), long_case(seed)
    case = shortened(case, horizon := case["horizon"] // 2)
    if has_budget := seed % 4 == 3:
        cost = rng.integers(0, 2, (horizon,) * (seed % 8 // 4) + case["reward"].shape)
        case["constraints"][1:] = [{"cost": cost, "budget": horizon // 3, "bound": 1.0}]
    plain = stacked(case := with_steps(case, rng))
    by_hand = to_problem(plain)
    usage = ci.evaluate(by_hand, ci.Policy.from_graph(by_hand, {0: (0, 0)}, 0)).usage
    bounds = np.array(usage) * rng.choice([1.0, 1.0, 0.9, 0.6])
    problem, by_hand = stepped_problem(case).with_bounds(bounds), by_hand.with_bounds(bounds)
    runs = {
        "stacked": (by_hand, {}),
        "auto": (problem, {}),
        "graph": (problem, {"backend": "graph"}),
        "three nodes": (problem, {"max_nodes": 3}),
    }
    sign, values, limits, faults = -1 if case["minimize"] else 1, {}, {}, []
    for name, (own, settings) in runs.items():
        result = ci.solve(own, time_limit=seconds, **settings)
        if "max_nodes" not in settings:
            limits[name] = sign * result.bound
        if result.has_plan:
            value, usage = _on(by_hand, plain, to_document(result.policy), has_budget)
            values[name] = sign * value
            faults += [f"{name}: over its bound"] * bool((usage > bounds * (1 + 1e-9)).any())
            is_right = np.allclose([result.value, *result.usage], [value, *usage], 1e-9, 0)
            faults += [f"{name}: misreported"] * (not is_right)
    return faults + [
        f"the plan {ours} beats the bound {theirs}: {value!r} > {bound!r}"
        for (ours, value), (theirs, bound) in product(values.items(), limits.items())
        if value > bound + 1e-9
    ]


def _on(problem, case, document, has_budget):
    """A saved policy's value and usages on the stacked model. `walk` knows no run budget."""
    if not has_budget:
        return walk(case, document)

    def edges(given):
        return {o: given.get(str(o)) for o in range(problem.model.num_observations)}

    nodes = {n: (int(own["action"]), edges(own["next"])) for n, own in enumerate(document["nodes"])}
    start = document["start"]
    policy = ci.Policy.from_graph(
        problem, nodes, edges(start) if isinstance(start, dict) else start
    )
    found = ci.evaluate(problem, policy)
    return found.value, np.array(found.usage)


PARTS = {own.__name__: own for own in (guarantees, searches, controllers, seasons, long_horizons)}


def run(part, seed, parts=PARTS, **settings):
    with warnings.catch_warnings(action="ignore", category=ci.CpomdpWarning):
        return [f"{part}, seed {seed}: {fault}" for fault in parts[part](seed, **settings)]


def main(parts=PARTS, description=__doc__):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--cases", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--parts", nargs="+", choices=parts, default=[*parts])
    parser.add_argument("--jobs", type=int, default=2)
    given = parser.parse_args()
    ci.warm_up()
    seeds = range(given.first_seed, given.first_seed + given.cases)
    work, tally = [*product(given.parts, seeds)], Counter()
    with ProcessPoolExecutor(given.jobs, get_context("spawn")) as pool:
        found = pool.map(partial(run, parts=parts), *zip(*work, strict=True))
        for (part, _), lines in zip(work, found, strict=True):
            tally[part] += len(lines)
            print(*lines, sep="\n", end="\n" * bool(lines), flush=True)
    print(f"{given.cases} cases of each part. Faults: {dict(tally)}")
    return bool(tally.total())


if __name__ == "__main__":
    sys.exit(main())

"""Policies with cycles, against the same policies unrolled and against trying every controller.

python -m tests.controller_campaign --cases 200
"""

import argparse
import sys
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from fractions import Fraction
from itertools import product
from multiprocessing import get_context

import numpy as np

import cpomdp_ilp as ci
from tests.guarantee_campaign import guarantee_case
from tests.support.cases import MIP_BACKENDS, lacks_licence, to_problem
from tests.support.hard import hard_case
from tests.support.judge import SURELY_FITS


def random_nodes(rng, model, size, may_stop):
    targets = [*range(size), *[None] * may_stop]
    return {
        node: (
            int(rng.integers(model.num_actions)),
            {o: targets[rng.integers(len(targets))] for o in range(model.num_observations)},
        )
        for node in range(size)
    }


def unrolled(problem, nodes):
    """With a node for each history."""

    def rule(history, seen):
        is_first = history is None
        node = 0 if is_first else nodes[history[-1]][1][seen]
        return None if node is None else nodes[node][0], (*(history or ()), seen, node)

    return ci.Policy.from_rule(problem, rule)


def cyclic_policy(seed):
    """A random controller, under every kind of constraint. It is also a warm start."""
    (case, oracle), rng = guarantee_case(seed), np.random.default_rng([seed, 7])
    if "members" in case:
        return []
    problem = to_problem(case)
    nodes = random_nodes(rng, problem.model, int(rng.integers(1, 4)), not problem.full_horizon)
    try:
        tree = unrolled(problem, nodes)
    except ci.CpomdpError as error:
        tree = error
    try:
        policy = ci.Policy.from_graph(problem, nodes, 0)
    except ci.CpomdpError as error:
        is_fair = "unavailable" in str(error) and isinstance(tree, ci.CpomdpError)
        return [] if is_fair else [f"refused: {error}"]
    ours, theirs, faults = ci.evaluate(problem, policy), ci.evaluate(problem, tree), []
    size = 1e-11 * np.abs(problem.model.reward).max()
    if ours.fits != theirs.fits or not np.allclose(ours.usage, theirs.usage, 1e-11, 0):
        faults.append("its usage is not that of the unrolled policy")
    if not np.isclose(ours.value, theirs.value, 1e-11, size):
        faults.append("its value is not that of the unrolled policy")
    exact = np.array(oracle.members[0].worst(policy.action), float)
    if not np.allclose([own.usage for own in ours.worst], exact, 2e-12, 0):
        faults.append("wrong worst history")
    if not np.isclose(ci.timeline(problem, policy)[-1].value, ours.value, 1e-12, size):
        faults.append("the timeline ends elsewhere")
    sign, backend = -1 if problem.model.minimize else 1, ("auto", *MIP_BACKENDS)[seed % 7]
    best = ci.solve(problem, gap=0)
    settings = {"presolve": seed % 2 == 0, "gap": (0, 0.5)[seed % 3 == 0]}
    try:
        result = ci.solve(problem, backend, warm_start=policy, **settings)
    except ci.CpomdpError as error:
        return faults + [f"error: {error}"] * (not lacks_licence(error))
    if ours.fits and not (result.has_plan and sign * (result.value - ours.value) >= 0):
        faults.append("worse than its start")
    if result.has_plan != best.has_plan or (
        best.has_plan and sign * (best.value - result.bound) > 1e-9 * abs(best.value) + 1e3 * size
    ):
        faults.append("the start made the bound invalid")
    if not ours.fits and not any("warm start does not fit" in note for note in result.notes):
        faults.append("no note on a start that does not fit")
    return faults


def every_controller(case, size):
    """The best value, in the maximising sense, by plain arithmetic on all controllers at once."""
    T, Z, R, start = (
        np.array(case[key], float)
        for key in ("transition", "observation", "reward", "initial_belief")
    )
    (A, S, width), sign = Z.shape, -1 if case.get("minimize") else 1
    targets = range(size + (not case["full_horizon"]))  # The last stops.
    links = np.array([*product(targets, repeat=size * width)]).reshape(-1, size, width)
    is_risk = np.array([False, *("risky" in given for given in case["constraints"])])
    columns = [{"penalty": sign * R}, *case["constraints"]]
    paid = np.stack([np.broadcast_to(c.get("penalty", 0.0), R.shape) for c in columns], axis=2)
    risky = np.array([np.isin(np.arange(S), c.get("risky", [])) for c in columns]).T
    discount = np.where(is_risk, 1.0, case["discount"])
    bounds = np.array([given["bound"] for given in case["constraints"]]) * (1 + 1e-9)
    best = 0.0 if not case["full_horizon"] and (start @ risky[:, 1:] <= bounds).all() else -np.inf
    for actions in map(list, product(range(A), repeat=size)):
        later = np.zeros((len(links), size + 1, S, len(columns)))
        for _ in range(case["horizon"]):
            chosen = later[np.arange(len(links))[:, None, None], links]
            after = np.where(risky, 1, np.einsum("nso,xnosc->xnsc", Z[actions], chosen))
            later[:, :size] = paid[:, actions].swapaxes(0, 1) + discount * (T[actions] @ after)
        totals = start @ np.where(risky, 1, later[:, 0])
        best = totals[:, 0].max(where=(totals[:, 1:] <= bounds).all(axis=1), initial=best)
    return best


def tiny_case(seed):
    rng = np.random.default_rng([seed, 8])
    size, S, A = 2 + seed % 2, int(rng.integers(2, 5)), int(rng.integers(2, 4))
    width = 2 if size == 3 else int(rng.integers(2, 4))

    def rows(*shape):
        table = rng.random(shape) ** 3 * (rng.random(shape) < 0.7) + 1e-3 * np.eye(shape[-1])[0]
        return table / table.sum(axis=-1, keepdims=True)

    case = {
        "transition": rows(A, S, S),
        "observation": rows(A, S, width),
        "initial_belief": rows(S),
    }
    case |= {"reward": rng.normal(size=(S, A)) + seed % 3, "discount": rng.choice([1, 0.9])}
    case |= {"horizon": int(rng.integers(2, 9)), "full_horizon": bool(rng.integers(2))}
    case |= {"minimize": seed % 5 == 0, "constraints": []}
    kinds = [{"risky": [S - 1]}, {"penalty": rng.random((S, A)) * (rng.random(A) < 0.7)}]
    case["constraints"] = [kinds[k] | {"bound": 1} for k in rng.permutation(2)[: 1 + seed % 4 // 3]]
    problem = to_problem(case)
    usages = [
        ci.evaluate(problem, ci.Policy.from_graph(problem, {0: (a, 0)}, 0)).usage for a in range(A)
    ]
    for given, low, high in zip(
        case["constraints"], np.min(usages, 0), np.max(usages, 0), strict=True
    ):
        given["bound"] = min(max(float(low + (high - low) * rng.uniform(-0.1, 0.8)), 0), high, 1e9)
        given["bound"] = min(given["bound"], 1.0) if "risky" in given else given["bound"]
    return case, size


def tiny_optimum(seed):
    case, size = tiny_case(seed)
    best, sign = every_controller(case, size), -1 if case["minimize"] else 1
    result = ci.solve(to_problem(case), max_nodes=size, gap=0)
    if not result.has_plan:
        return [] if (result.status, best) == ("infeasible", -np.inf) else ["no plan"]
    faults = ["too many nodes"] * (result.policy.num_nodes > size)
    faults += ["invalid bound"] * bool(sign * result.bound < best - 1e-8)
    faults += ["not the optimum"] * bool(abs(sign * result.value - best) > 1e-8)
    return faults + ["not proved"] * (result.status != "optimal")


def any_features(seed):
    """Availability, terminal states, initial observations and odd scales, against the oracle."""
    case, oracle = (hard_case, guarantee_case)[seed % 2](seed)
    if "members" in case:
        return []
    problem, size = to_problem(case), 1 + seed % 3
    result, free = ci.solve(problem, max_nodes=size, time_limit=0.5), ci.solve(problem, gap=0)
    sign, rng = -1 if problem.model.minimize else 1, np.random.default_rng([seed, 9])
    faults, slack = [], 1e-9 * np.abs(problem.model.reward).max()
    if result.has_plan:
        faults += ["too many nodes"] * (result.policy.num_nodes > size)
        faults += ["beats the optimum"] * bool(
            sign * (result.value - free.bound) > slack + 1e-9 * abs(free.bound)
        )
    if result.has_plan and seed % 2 == 0:
        usage = oracle.evaluate(result.policy.action)[1]
        limits = [Fraction(b) * (1 + Fraction(1, 10**9)) for b in problem.bounds]
        faults += ["over its bound"] * any(map(Fraction.__gt__, map(Fraction, usage), limits))
    for _ in range(25):
        try:
            nodes = random_nodes(rng, problem.model, size, not problem.full_horizon)
            found = ci.evaluate(problem, ci.Policy.from_graph(problem, nodes, 0))
        except ci.CpomdpError:
            continue
        # As in the other campaigns, a policy on the very edge of the allowance may be passed over.
        fits = (
            found.fits and (found.usage <= np.array(problem.bounds) * float(1 + SURELY_FITS)).all()
        )
        if fits and sign * (found.value - result.bound) > slack + 1e-9 * abs(found.value):
            return [*faults, "invalid bound"]
    return faults


PARTS = {own.__name__: own for own in (cyclic_policy, tiny_optimum, any_features)}


def run(part, seed):
    with warnings.catch_warnings(action="ignore", category=ci.CpomdpWarning):
        return [f"{part}, seed {seed}: {fault}" for fault in PARTS[part](seed)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=200)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=2)
    given = parser.parse_args()
    work, tally = [*product(PARTS, range(given.first, given.first + given.cases))], Counter()
    with ProcessPoolExecutor(given.jobs, get_context("spawn")) as pool:
        for (part, _), lines in zip(work, pool.map(run, *zip(*work, strict=True)), strict=True):
            tally[part] += len(lines)
            print(*lines, sep="\n", end="\n" * bool(lines), flush=True)
    print(f"{given.cases} cases of each part. Faults: {dict(tally)}")
    return bool(tally.total())


if __name__ == "__main__":
    sys.exit(main())

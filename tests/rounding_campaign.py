"""The campaign on rounding: odd costs over long horizons, distant rewards, and pairs of kinds.

python -m tests.rounding_campaign --cases 300
"""

import argparse
import sys
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from fractions import Fraction
from itertools import combinations_with_replacement
from multiprocessing import get_context

import numpy as np

import cpomdp_ilp as ci
from tests import guarantee_campaign
from tests.support import judge
from tests.support.cases import MIP_BACKENDS, PLAIN, lacks_licence, to_problem
from tests.support.hard import distant_case
from tests.support.routes import FORCED, solve_by

PAIRS = list(combinations_with_replacement(guarantee_campaign.KINDS, 2))
# How far a run's total may pass its budget, and how far it surely may.
MAY_PASS, SURELY_PASSES = Fraction(1, 10**12), Fraction(6, 10**13)


def attempt(problem, judged, backend, **settings):
    """The faults of one solve. Any exception is one, unless it is about a licence."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ci.CpomdpWarning)
        try:
            return judged(solve_by(backend, problem, **settings))
        except Exception as error:
            return [] if lacks_licence(error) else [f"{type(error).__name__}: {error}"]


def odd_costs(seed):
    """One state, a dear and a cheap action, and a budget at, or very near, some plan's total."""
    rng = np.random.default_rng([seed, 3])
    horizon = int(np.exp(rng.uniform(np.log(30), np.log(1000))))
    unit = rng.choice([1 / 31, 1 / horizon, 1 / 997, 0.1, np.pi, 1e-7 / 3, 1e9 / 7, rng.random()])
    cheap = rng.choice([0, 0, 1 / 2, 1 / 3, 1] + [1e-13, 1e-9, rng.random()] * (horizon < 90))
    costs, dear = [unit, unit * cheap], int(rng.integers(1, min(horizon, 60) + 1))
    total = dear * Fraction(costs[0]) + (horizon - dear) * Fraction(costs[1])
    budget = float(total) * (1 - rng.choice([0, 0, 0, 3e-12, 1e-10, -1e-10, 0.1]))
    resolution = unit * rng.choice([1 / 6, 0.3, 0.07]) if rng.random() < 0.25 else None
    model = ci.POMDP([[[1]]] * 2, [[1]], [[3, 1]], [1])
    limit = ci.RunBudget(costs, budget, resolution=resolution)
    problem = ci.Problem(model, horizon, [limit], full_horizon=bool(rng.random() < 0.6))

    def best(allowance):
        """Every number of dear actions is tried, with as many cheap ones as fit."""
        most, (high, low) = Fraction(budget) * (1 + allowance), map(Fraction, costs)
        values = []
        for count in range(min(horizon, int(most / high)) + 1):
            others = min(horizon - count, int((most - count * high) / low) if low else horizon)
            if count + others == horizon or not problem.full_horizon:
                values.append(3 * count + others)
        return max(values, default=None)

    def judged(result):
        optimum = best(SURELY_PASSES)
        if not result.has_plan:
            is_false = result.status == "infeasible" and optimum is not None
            return ["false infeasible"] * is_false + ["no plan"] * (
                result.status != "infeasible" and resolution is None
            )
        runner, spent = ci.Runner(result.policy), Fraction(0)
        while not runner.done:
            spent += Fraction(costs[runner.action])
            runner.observe(0)
        checks = {
            "overspends": spent > Fraction(budget) * (1 + MAY_PASS),
            "invalid bound": optimum is not None and result.bound < optimum,
            "false optimal": result.status == "optimal" and result.value < (optimum or 0),
            "not proved": result.status != "optimal" and resolution is None,
        }
        return [fault for fault, is_there in checks.items() if is_there]

    for backend in ("auto", "graph"):
        yield backend, attempt(problem, judged, backend, gap=1e-5, time_limit=60)


def distant_rewards(seed):
    """Rewards that are huge, but rare or late."""
    case, oracle = distant_case(seed)
    problem, gap = to_problem(case), (0.0, 1e-4)[seed % 2]
    for backend in ("auto", "graph", *FORCED, *MIP_BACKENDS):
        settings = PLAIN if backend in MIP_BACKENDS else {}
        seconds = 3 if backend == "graph" else 60

        def judged(result):
            return judge.faults(oracle, result, gap)

        yield backend, attempt(problem, judged, backend, gap=gap, time_limit=seconds, **settings)


def late_prizes(seed):
    """A long corridor with a prize at its end, which is huge but discounted or seldom reached."""
    rng = np.random.default_rng([seed, 4])
    length, shrink = int(rng.integers(30, 120)), rng.choice([0.5, 0.3, 0.8])
    is_rare, worth = rng.random() < 0.5, 10.0 ** rng.uniform(-6, 1)
    walk = np.eye(length + 2, k=1) * (shrink if is_rare else 1)
    walk[:, -1] += 1 - walk.sum(axis=1)
    reward = np.zeros((length + 2, 3))
    reward[length, 1] = prize = worth / shrink**length
    reward[0, 2] = rng.choice([0, prize, -prize])  # A trap, or a prize that cannot be afforded.
    model = ci.POMDP(
        [np.eye(length + 2), walk, np.eye(length + 2)],
        np.full((length + 2, 2), 0.5),
        reward,
        np.eye(length + 2)[0],
        discount=1 if is_rare else shrink,
    )
    limits = [ci.PenaltyConstraint([0, 0, 1], 0), ci.PenaltyConstraint([0, 1, 0], 1000)]
    problem = ci.Problem(model, length + 1, limits, full_horizon=bool(rng.random() < 0.5))

    def judged(result):
        checks = {
            "invalid bound": result.bound < worth * (1 - 1e-9),
            "false optimal": result.status == "optimal" and result.value < worth * (1 - 2e-4),
            "not proved": result.status != "optimal",
        }
        return [fault for fault, is_there in checks.items() if is_there]

    yield "auto", attempt(problem, judged, "auto", time_limit=20)


def pairs_of_kinds(seed):
    """Two constraints, on each backend with no help from presolve or a warm start."""
    case, oracle = guarantee_campaign.guarantee_case(seed, PAIRS[seed % len(PAIRS)])
    problem = to_problem(case)
    for backend in ("tree", *MIP_BACKENDS):
        formulation = ("paper", "tight", "compact")[(seed + len(backend)) % 3]

        def judged(result):
            return guarantee_campaign.faults(oracle, result)

        settings = {"formulation": formulation, "gap": 0, "time_limit": 60}
        yield backend, attempt(problem, judged, backend, **settings, **PLAIN)


PARTS = {own.__name__: own for own in (odd_costs, distant_rewards, late_prizes, pairs_of_kinds)}


def run_case(part, seed):
    """The number of solves, and a line for each fault."""
    outcomes = list(PARTS[part](seed))
    lines = [f"{part}, seed {seed}, {name}: {fault}" for name, found in outcomes for fault in found]
    return len(outcomes), lines


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=300)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--parts", nargs="+", default=list(PARTS))
    given = parser.parse_args()
    ci.warm_up()
    seeds, total = range(given.first_seed, given.first_seed + given.cases), Counter()
    print("| part | solves | faults |\n|---|--:|--:|")
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for part in given.parts:
            for solves, lines in pool.map(run_case, [part] * len(seeds), seeds):
                total.update({(part, "solves"): solves, (part, "faults"): len(lines)})
                for line in lines:
                    print(line, file=sys.stderr, flush=True)
            figures = f"{total[part, 'solves']:,} | {total[part, 'faults']}"
            print(f"| {part.replace('_', ' ')} | {figures} |", flush=True)
    return any(total[part, "faults"] for part in given.parts)


if __name__ == "__main__":
    sys.exit(main())

"""The campaign on hazards, run budgets, every history, teams and mixtures, alone and mixed.

python -m tests.guarantee_campaign --cases 1000
"""

import argparse
import sys
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from fractions import Fraction
from multiprocessing import get_context

import numpy as np

import cpomdp_ilp as ci
from tests.support.cases import MIP_BACKENDS, PLAIN, lacks_licence, to_problem
from tests.support.guarantee_oracle import TeamOracle, is_per_history
from tests.support.hard import hard_model
from tests.support.judge import ALLOWANCE, SURELY_FITS
from tests.support.routes import solve_by

KINDS = ("hazard", "run budget", "history risk", "history penalty", "risk", "penalty")
GAPS = (0.0, 0.0, 1e-4, 0.05)
# The routes of large problems, which small ones would not take by themselves.
FORCED = ("lazy", "short lists", "priced", "no tree")
ROUTES = ("auto", "graph", *FORCED, *MIP_BACKENDS)


def guarantee_case(seed, kinds=None, changed=lambda member: member):
    """A case, and its oracle. Every third is a team, unless the `kinds` are given."""
    rng = np.random.default_rng([seed, 2])
    is_team = seed % 3 == 2 and not kinds
    choices = [kind for kind in KINDS if not (is_team and "history" in kind)]
    kinds = kinds or [
        choices[seed // 3 % len(choices)],
        *rng.choice(choices, rng.choice([0, 0, 1, 1, 2 - is_team])),
    ]
    depth = 5 - len(kinds) - is_team - (len(kinds) > 1 and any("history" in kind for kind in kinds))
    members = [
        changed(member_case(rng, kinds, depth))
        for _ in range(rng.integers(1, 4 - len(kinds) + 1) if is_team else 1)
    ]
    for member in members:
        member["minimize"] = members[0]["minimize"]
    case = {"members": members + members[:1] * int(rng.integers(2))} if is_team else members[0]
    oracle = TeamOracle(case)
    plan = (
        oracle.plans[rng.integers(len(oracle.plans))] if oracle.plans else (0,) * (1 + len(kinds))
    )
    bounds = []
    for given, used in zip(members[0]["constraints"], plan[1:], strict=True):
        below = rng.choice([1e-5, 1e-7, 1e-8, 3e-9, 1e-10])
        factor = rng.choice([1 - below, 1 - below, 1, 1, 0, *rng.uniform(0.5, 1.5, 2)])
        bounds.append(
            float(min(float(used) * factor, np.inf if "penalty" in given or is_team else 1))
        )
        given["bound"] = 0.0 if is_team else bounds[-1]
    if is_team:
        case["bounds"] = bounds
    return case, oracle


def member_case(rng, kinds, depth):
    shapes = [(2, 2, depth), (2, 2, depth), (3, 2, depth - 1), (2, 3, depth - 1), (3, 1, depth)]
    A, Z, horizon = shapes[rng.integers(len(shapes))]
    case = hard_model(rng, A, Z, horizon := max(horizon, 1))
    S = len(case["reward"])

    def sparse(*shape):
        return rng.random(shape) ** rng.choice([1, 1, 12]) * (rng.random(shape) < 0.7)

    def constraint(kind):
        steps = (horizon,) * (rng.random() < 0.25)
        scope = {"scope": "every_history"} if "history" in kind else {}
        if "penalty" in kind:
            table = sparse(*steps, S, A) * rng.choice([1, 1e-10, 1e7])
            if scope and table.flat[0] == 0:  # A cost by action alone has a route of its own.
                table = np.broadcast_to(table[..., -1:, :], table.shape)
            return {"penalty": table.tolist(), **scope}
        if kind == "run budget":
            unit, rounded = rng.choice([1, 10, 7e-7]), rng.random() < 0.3
            cost = np.round(rng.integers(0, 4, (*steps, S, A)) / unit, 6)
            budget = float(np.round(rng.integers(0, 2 * horizon + 1) / unit, 6))
            return {"cost": cost.tolist(), "budget": budget} | (
                {"resolution": 0.3} if rounded else {}
            )
        if kind == "hazard" or (scope and rng.random() < 0.4):
            hazard = sparse(S, A, *(S,) * (rng.random() < 0.5)) * rng.choice([0.3, 0.3, 1e-9])
            hazard[0, 0] = hazard[0, 0] if rng.random() < 0.9 else 1.0
            return {"risky": [S - 1] * (rng.random() < 0.4), "hazard": hazard.tolist(), **scope}
        return {"risky": [int(rng.choice([0, S - 1, S - 1]))], **scope}

    return case | {"constraints": [constraint(kind) | {"bound": 0.0} for kind in kinds]}


def faults(oracle, result, gap=0.0, must_prove=True):
    """What is wrong with `result`."""
    sign, randomised = oracle.sign, result.randomised
    # Under a resolution, claims are about the user's own costs, and plans keep those rounded up.
    exact, loose = oracle.with_costs("exact"), oracle.with_costs("down")
    best, within_reach, most_hoped = (
        own.optimum(SURELY_FITS, randomised) for own in (exact, oracle, loose)
    )
    if not result.has_plan:
        if result.status == "infeasible":
            return ["false infeasible"] if best is not None else _wrong_advice(exact, result)
        return ["no plan"] * (must_prove and (within_reach is not None or most_hoped is None))
    rounding = 1e-9 * sum(
        np.abs(
            [*np.ravel(own.get("step_reward", own["reward"])), *own.get("terminal_reward", ())]
        ).max()
        for own in (member.case for member in oracle.members)
    )
    mixtures = [[(weight, plan.action) for weight, plan in own] for own in result.mixtures]
    value, usage = oracle.evaluate(mixtures)
    mixed = exact.optimum(SURELY_FITS, True)
    shortfall = 0 if best is None else sign * (best - value)
    rows = len(usage) * len(oracle.case.get("scenarios", [0]))
    most = rows + 1 if randomised else 1
    # A mixture may owe its whole value to the allowance, whose very edge floats cannot reach.
    edge = abs(exact.optimum(ALLOWANCE, True) - best) if randomised and best is not None else 0
    is_open = result.status != "optimal" and not 0 < abs(result.bound - result.value) <= edge
    checks = {
        "over its bound": any(map(Fraction.__gt__, usage, oracle.limits(ALLOWANCE))),
        "misreported": abs(result.value - value) > 1e-4 * rounding + 1e-13 * abs(value)
        or not np.allclose(result.usage, np.array(usage, float), 2e-12, 0),
        "invalid bound": best is not None and sign * (best - result.bound) > rounding,
        "false optimal": result.status == "optimal" and shortfall > gap * abs(value) + rounding,
        "not proved": must_prove and is_open and within_reach == most_hoped,
        "poor plan": must_prove
        and within_reach is not None
        and sign * (within_reach - value) > gap * abs(value) + rounding,
        "too many plans": any(len(own) > most for own in mixtures),
        "invalid gain": mixed is not None
        and sign * (mixed - value) > result.randomising_gain + rounding,
        "wrong worst history": not _has_right_worst(oracle, result, mixtures),
    }
    return [fault for fault, is_there in checks.items() if is_there]


def _has_right_worst(oracle, result, mixtures):
    figures = [
        member.worst(action_after)
        for member, own in zip(oracle.members, mixtures, strict=True)
        for _, action_after in own
    ]
    true = np.array(figures, float).max(axis=0)
    return all(worst.is_exact for worst in result.worst) and np.allclose(
        [worst.usage for worst in result.worst], true, 2e-12, 0
    )


def _wrong_advice(oracle, result):
    why, plans = result.infeasibility, oracle.plans
    least = [
        float(min((p[1 + k] for p in plans), default=np.inf)) for k in range(len(why.least_usage))
    ]
    stated = np.where(np.isnan(why.least_usage), least, why.least_usage)
    enough = why.sufficient_bounds and [
        Fraction(b) * (1 + ALLOWANCE) for b in why.sufficient_bounds
    ]
    is_enough = not enough or any(all(map(Fraction.__le__, p[1:], enough)) for p in plans)
    return [] if is_enough and np.allclose(stated, least, 1e-9, 0) else ["wrong advice"]


def run_case(seed, routes=ROUTES):
    """A tally of (route, event), and a line for each fault."""
    case, oracle = guarantee_case(seed)
    return run_routes(seed, case, oracle, to_problem(case), routes)


def run_routes(seed, case, oracle, problem, routes):
    gap = GAPS[seed % len(GAPS)]
    per_history = any(map(is_per_history, oracle.members[0].constraints))
    applies = {
        "short lists": per_history,
        "priced": "members" in case,
        "no tree": per_history or "members" in case,
    }
    tally, lines = Counter(), []
    for route in (route for route in routes if applies.get(route, True)):
        formulation = ("paper", "tight", "compact")[(seed // 4 + len(route)) % 3]
        variants = [{}, PLAIN] if route in MIP_BACKENDS else [{}]
        variants += [{"randomised": True}] * (
            route != "no tree" and (route not in MIP_BACKENDS or seed % 5 == 0)
        )
        for settings in variants:
            must_prove = route not in ("graph", "no tree")
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ci.CpomdpWarning)
                try:
                    result = solve_by(
                        route,
                        problem,
                        formulation,
                        gap,
                        time_limit=60 if must_prove else 3,
                        **settings,
                    )
                except Exception as error:
                    is_own = isinstance(error, ci.CpomdpError)
                    is_refused = is_own and not must_prove and "every history" in str(error)
                    found = [] if lacks_licence(error) or is_refused else [f"error: {error!r}"]
                    events = ["unproved"] * is_refused
                else:
                    found = faults(oracle, result, gap, must_prove)
                    events = ["unproved"] * (result.status in ("feasible", "no_solution"))
            tally.update((route, event) for event in ["solves", *events, *["faults"] * bool(found)])
            lines += [f"seed {seed}, {route} {formulation} {settings}: {fault}" for fault in found]
    return tally, lines


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=1000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--routes", nargs="+", default=ROUTES)
    given = parser.parse_args()
    ci.warm_up()
    seeds, total = range(given.first_seed, given.first_seed + given.cases), Counter()
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for tally, lines in pool.map(run_case, seeds, [given.routes] * len(seeds)):
            total += tally
            for line in lines:
                print(line, file=sys.stderr, flush=True)
    events = ("solves", "faults", "unproved")
    print(f"| route | {' | '.join(events)} |\n|---|{'--:|' * len(events)}")
    for route in given.routes:
        print(f"| {route} | {' | '.join(f'{total[route, event]:,}' for event in events)} |")
    return any(count for (_, event), count in total.items() if event == "faults")


if __name__ == "__main__":
    sys.exit(main())

"""A few hundred repeatable solves, to show that a change of structure changes no answer.

python -m tests.fingerprint before.json
python -m tests.fingerprint after.json --against before.json
"""

import argparse
import hashlib
import json
import math
import sys
import warnings
from functools import partial
from pathlib import Path

import cpomdp_ilp as ci
from tests.guarantee_campaign import guarantee_case
from tests.long_campaign import long_case
from tests.support.cases import MIP_BACKENDS, PLAIN, ROOT, cases, to_problem


def described(result, scratch):
    found = result.to_dict()
    stats = found.pop("stats")
    found |= {name: value for name, value in stats.items() if not name.endswith("_time")}
    if result.has_plan:
        ci.save_policy(result.mixtures, scratch)
        nodes = [line for line in scratch.read_text().splitlines() if '"action"' in line]
        found["policy"] = hashlib.sha256("".join(nodes).encode()).hexdigest()[:12]
    return found


def rover(horizon, *constraints):
    problem = ci.read_problem(ROOT / "examples" / "rover.toml").replace(horizon=horizon)
    return problem.replace(constraints=constraints) if constraints else problem


def solves():
    """Each by its name. None has a time limit."""
    backends = ("auto", "tree", "fptas", *MIP_BACKENDS)
    formulations = ("paper", "tight", "compact")
    for i, (name, case) in enumerate(cases("small").items()):
        settings = PLAIN if i % 2 else {}
        for backend in ("auto", backends[i % len(backends)]):
            yield (
                f"{name} {backend}",
                partial(ci.solve, to_problem(case), backend, formulations[i % 3], **settings),
            )
    for i, (name, case) in enumerate(cases("guarantees").items()):
        yield name, partial(ci.solve, to_problem(case), backends[i % len(backends)])
    for seed in range(60):
        problem, backend = to_problem(guarantee_case(seed)[0]), ("auto", "highs", "auto")[seed % 3]
        yield f"mixed {seed}", partial(ci.solve, problem, backend, randomised=seed % 4 == 0)
    for seed in range(24):
        problem = to_problem(long_case(seed))
        yield f"long {seed}", partial(ci.solve, problem, ("auto", "graph")[seed % 2], gap=0.3)
    grid, tiger, lost = ci.domains.grid, ci.domains.tiger, ["crashed", "stuck"]
    energy = rover(6).constraints[1].penalty
    each_risk = ci.ChanceConstraint(lost, 0.05, scope="every_history")
    each_penalty = ci.PenaltyConstraint(energy, 20, scope="every_history")
    larger = {
        "grid 6": partial(ci.solve, grid(6)),
        "grid 8": partial(ci.solve, grid(8)),
        "grid 5 highs": partial(ci.solve, grid(5), "highs"),
        "grid 12": partial(ci.solve, grid(12), gap=0.02),
        "grid 12 highs": partial(ci.solve, grid(12), "highs", gap=0.05),
        "grid 12 randomised": partial(ci.solve, grid(12), gap=0.02, randomised=True),
        "grid 6 randomised": partial(ci.solve, grid(6), randomised=True),
        "grid 12 infeasible": partial(ci.solve, grid(12, 1e-9)),
        "tiger 14": partial(ci.solve, tiger(14)),
        "tiger 100": partial(ci.solve, tiger(100, 0.05)),
        "rover 20": partial(ci.solve, rover(20), gap=1e-3),
        "rover 200": partial(ci.solve, rover(200), gap=1e-2),
        "rover 7 each risk": partial(ci.solve, rover(7, each_risk)),
        "rover 16 each risk": partial(ci.solve, rover(16, each_risk), gap=0.02),
        "rover 16 each penalty": partial(ci.solve, rover(16, each_penalty), gap=0.02),
        "rover 12 run budget": partial(ci.solve, rover(12, ci.RunBudget(energy, 20, 0.1))),
        "rover 8 resolution": partial(ci.solve, rover(8, ci.RunBudget(energy, 12, resolution=0.7))),
        "team": partial(ci.solve, ci.Team([rover(12)] * 4 + [rover(9)]), gap=2e-3),
        "team randomised": partial(ci.solve, ci.Team([grid(6)] * 3), randomised=True),
        "built": lambda: ci.build_ilp(tiger(3)).solve(),
    }
    yield from larger.items()


def fingerprint(scratch):
    found = {}
    for name, solve in solves():
        try:
            found[name] = described(solve(), scratch)
        except ci.CpomdpError as error:
            found[name] = {"error": type(error).__name__}
    for name, problem in (("grid", ci.domains.grid(6)), ("tiger", ci.domains.tiger(5))):
        for i, point in enumerate(ci.frontier(problem, 6)):
            found[f"frontier {name} {i}"] = {k: v for k, v in vars(point).items() if k != "policy"}
    controller = ci.Controller(ci.domains.tiger(20, 0.05), gap=1e-2)
    actions = [controller.observe("growl-left") for _ in range(5)]
    return found | {"controller": {"actions": actions, "budget": controller.budget}}


def differ(old, new):
    if isinstance(old, dict) and isinstance(new, dict):
        return old.keys() != new.keys() or any(differ(old[key], new[key]) for key in old)
    if isinstance(old, list) and isinstance(new, list):
        return len(old) != len(new) or any(map(differ, old, new))
    if isinstance(old, float) and isinstance(new, float):
        return not math.isclose(old, new, rel_tol=1e-11, abs_tol=1e-13)
    return old != new


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path)
    parser.add_argument("--against", type=Path)
    given = parser.parse_args()
    warnings.simplefilter("ignore", ci.CpomdpWarning)
    given.output.write_text(json.dumps(fingerprint(given.output)))
    new = json.loads(given.output.read_text())
    old = json.loads(given.against.read_text()) if given.against else new
    changed = [name for name in new if differ(old[name], new[name])]
    for name in changed:
        for key in old[name] | new[name]:
            if differ(before := old[name].get(key), after := new[name].get(key)):
                print(f"{name}: {key} was {before}, and is {after}")
    print(f"{len(new)} answers, of which {len(changed)} differ")
    return bool(changed)


if __name__ == "__main__":
    sys.exit(main())

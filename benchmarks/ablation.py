"""What each search and heuristic is for: the benchmarks' problems, with each off in turn."""

import math
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import cpomdp_ilp as ci
from benchmarks.long import MAZES
from benchmarks.measure import large, secs, table
from cpomdp_ilp.core.tuning import Tuning
from tests.support.cases import cases
from tests.support.long import CORPUS, long_problem, navigation
from tests.support.routes import solve_tuned

_CAP = 2.5
SWITCHES = {
    "Whole tree": Tuning(large_tree=-1),
    "Merged tree": Tuning(repetitive=math.inf),
    "Lazy tree": Tuning(widest_policy=-1),
    "Pareto lists": Tuning(frozenset({"ParetoSearch"})),
    "HiGHS in `auto`": Tuning(rounds_before_highs=-1),
    "Symmetry breaking": Tuning(symmetric_from=math.inf),
    "Point-based method": Tuning(frozenset({"PointBased"})),
    "Open loop": Tuning(frozenset({"OpenLoop"})),
    "Proof cache": Tuning(frozenset({"ProofCache"})),
}


def report() -> str:
    works = _works()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ci.CpomdpWarning)
        usual = {name: _outcome(work, Tuning()) for name, work in works.items()}
        rows = []
        for label, switch in SWITCHES.items():
            found = {name: _outcome(work, switch) for name, work in works.items()}
            ratios = {name: _loss(usual[name], found[name]) for name in works}
            worst = max(ratios, key=ratios.__getitem__)
            counts = (
                sum(map(test, ratios.values())) for test in (lambda x: x > 2, lambda x: x < 0.5)
            )
            rows.append([label, *counts, worst, _worded(usual[worst]), _worded(found[worst])])
    header = ["Switched off", "Twice as bad", "Twice as good", "Worst case", "With it", "Without"]
    return f"Of {len(works)} problems:\n\n{table(header, rows)}"


def _works() -> dict[str, Callable[..., Any]]:
    problems = {name: large(name) for name in cases("large")}
    problems |= {f"grid h={h}": ci.domains.grid(h) for h in (8, 9)}
    problems |= {f"tiger h={h}": ci.domains.tiger(h, 0.05) for h in (20, 36, 100)}
    problems |= {
        f"two constraints, seed {seed}": ci.domains.random(6, num_constraints=2, seed=seed)
        for seed in range(3)
    }
    if CORPUS:
        problems |= {f"{name} h=10": navigation(name, 10, 2) for name in MAZES}
        problems |= {name: long_problem(c) for name, c in list(cases("long").items())[::3]}
    works = {
        name: partial(solve_tuned, problem, time_limit=_CAP) for name, problem in problems.items()
    }
    weights = (2 * np.random.default_rng(0).integers(100, 1000, 30)).tolist()
    exact = {
        "subset sum": ci.domains.knapsack(weights, weights, sum(weights) // 4 * 2 + 1),
        "tiger h=12": ci.domains.tiger(12, 0.05),
        "tiger h=20": ci.domains.tiger(20, 0.04),
        "random h=5": ci.domains.random(5),
        "three constraints": ci.domains.random(4, num_constraints=3),
    }
    works |= {
        f"{n}, gap 0": partial(solve_tuned, p, gap=0, time_limit=_CAP) for n, p in exact.items()
    }
    works["grid h=6, frontier"] = partial(ci.frontier, ci.domains.grid(6), 20, time_limit=_CAP / 4)
    wide = ci.domains.random(50, num_states=300, slack=1.0)
    works["300 states in 1 MB"] = partial(solve_tuned, wide, memory_limit=1e-3, time_limit=_CAP)
    return works


def _outcome(work: Callable[..., Any], tuning: Tuning) -> tuple[float, float]:
    """The seconds, and the gap that is left unproved."""
    began = time.perf_counter()
    try:
        result = work(tuning=tuning)
    except ci.CpomdpError:  # There was no plan in time, or in memory.
        return _CAP, math.inf
    seconds = time.perf_counter() - began
    if not getattr(result, "limit", None):
        return seconds, 0.0
    return _CAP, result.gap if result.has_plan else math.inf


def _loss(usual: tuple[float, float], found: tuple[float, float]) -> float:
    """The ratio of the gaps if both are open, and otherwise of the times, past 50 ms of noise."""
    if usual[1] and found[1]:
        return found[1] / usual[1] if found[1] != usual[1] else 1.0
    return (found[0] * (1 + bool(found[1])) + 0.05) / (usual[0] * (1 + bool(usual[1])) + 0.05)


def _worded(outcome: tuple[float, float]) -> str:
    seconds, gap = outcome
    return "no plan" if gap == math.inf else f"gap {gap:.2g}" if gap else secs(seconds)

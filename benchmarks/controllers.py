"""Small controllers, and the user's own policies."""

import statistics
from functools import partial

import cpomdp_ilp as ci
from benchmarks.applications import calendar_rule, finch, k_out_of_n
from benchmarks.measure import baseline, figures, secs, table, timed
from tests.controller_campaign import tiny_optimum
from tests.support.cases import cases
from tests.support.long import CORPUS, long_problem

_TINY_CASES = 60


def report() -> str:
    B, long = baseline(), cases("long")
    quarter = partial(ci.solve, time_limit=B / 4)
    birds = [f"{quarter(finch(), max_nodes=size).value:.2f}" for size in (4, 6)]
    tiger = quarter(long_problem(long["tiger-h50"]), max_nodes=20)
    problem = k_out_of_n(risk=0.3, choices="-R")
    seconds, rule = timed(
        lambda: ci.evaluate(problem, ci.Policy.from_rule(problem, calendar_rule, 0))
    )
    faults = sum(bool(tiny_optimum(seed)) for seed in range(_TINY_CASES))
    rows = [
        ["Gouldian finch, with 4 and 6 nodes, in B/4", " and ".join(birds)],
        [
            "Tiger at h=50, with 20 nodes, in B/4",
            f"{tiger.value:.2f}, with {tiger.policy.num_nodes}",
        ],
        [
            "A calendar rule for five components, built and evaluated",
            f"cost {rule.value:,.1f} and risk {rule.usage[0]:.3f} in B/{B / seconds:.0f}",
        ],
        [
            f"{_TINY_CASES} tiny problems with 2 or 3 nodes, against trying every controller",
            f"{_TINY_CASES - faults} proved optima",
        ],
    ]
    text = f"B = {secs(B)}.\n\n{figures(rows)}"
    if not CORPUS:
        return text
    rows, losses = [], []
    for name, case in long.items():
        problem, known = (
            long_problem(case),
            cases("controllers").get(name, {}).get("best_known", {}),
        )
        cells = [
            f"{_lead(quarter(problem, max_nodes=size), known[str(size)]):+.1%}" if known else ""
            for size in (5, 20)
        ]
        large = ci.solve(problem, max_nodes=300, time_limit=B / 2)
        losses.append(-_lead(large, case["best_known"]))
        rows.append([name, *cells, f"{-losses[-1]:+.1%}"])
    header = ["Case", "5 nodes, in B/4", "20 nodes, in B/4", "300 nodes, in B/2"]
    median = f"With 300 nodes, the median case loses {statistics.median(losses):.2%}."
    return f"{text}\n\n{table(header, rows)}\n\n{median}"


def _lead(result: ci.Result, reference: float) -> float:
    sign = -1 if result.problem.model.minimize else 1
    return sign * (result.value - reference) / abs(reference or result.value or 1)

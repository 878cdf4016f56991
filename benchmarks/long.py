"""Long horizons: the reference cases, the peers' problems, and scaling."""

import statistics
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import cpomdp_ilp as ci
from benchmarks import scaling
from benchmarks.measure import baseline, figures, isolated, secs, table
from cpomdp_ilp.plots.figures import new_figure, saved
from tests.support.cases import cases
from tests.support.long import CORPUS, long_problem, navigation

# The peers' values and bounds, from a run of their own.
SARSOP = {
    "pomdp/tiger.95.pomdp": (19.371, 19.372),
    "pomdp/hallway.pomdp": (0.981, 1.216),
    "pomdp/hallway2.pomdp": (0.321, 0.916),
    "pomdp/TagAvoid.pomdp": (-6.32, -1.47),
    "pomdpx/RockSample_7_8.pomdpx": (21.05, 24.91),
}
CGCP = {
    ("web-ad", 20): (0.78453, 0.79380),
    ("web-ad", 50): (1.9406, 1.9502),
    ("maintenance", 20): (34700, 34705),
    ("maintenance", 50): (95073, 95074),
    ("cheese", 50): (950, 950),
    ("4x3", 10): (820.73, 821.66),
    ("4x3", 50): (825.1, 827.1),
    ("maze20", 10): (156.3, 280.5),
    ("maze20", 20): (159.8, 562),
    ("hallway", 10): (171.7, 485),
    ("hallway", 20): (165.1, 814),
}
CGCP_CASES = {"web-ad": "cpt-web-ad-h20", "maintenance": "cpt-bridge-repair-modified-h50"}
MAZES = ("minihall", "cheese", "4x3", "maze20", "hallway")
Rows = list[list[str]]


def report(picture: Path) -> str:
    if CORPUS is None:
        return "Skipped, as CPOMDP_CORPUS is not set."
    B = baseline()
    parts = [_references(B, picture), _sarsop(B)]
    rows = [row for found, _ in parts for row in found]
    rows += [_tigers(B), _mazes(B), *scaling.rows()]
    return "\n\n".join([f"B was {B:.0f} s.", figures(rows), *(text for _, text in parts), _cgcp(B)])


def _lead(result: ci.Result, case: dict) -> float:
    """How much better than the reference plan."""
    sign, known = -1 if result.problem.model.minimize else 1, case["best_known"]
    return sign * (result.value - known) / abs(known) if result.has_plan else -np.inf


def _solved(problems: dict[str, ci.Problem], seconds: float) -> dict[str, ci.Result]:
    ci.warm_up()
    return {name: ci.solve(problem, time_limit=seconds) for name, problem in problems.items()}


def _references(B: float, picture: Path) -> tuple[Rows, str]:
    known = cases("long")
    problems = {name: long_problem(case) for name, case in known.items()}
    results, peak = isolated(_solved, problems, B / 2)
    _plot(results, picture)
    theirs = {name: abs(c["known_bound"] / c["best_known"] - 1) for name, c in known.items()}
    least = min(_lead(results[name], case) for name, case in known.items())
    widest = max(results[name].gap - theirs[name] for name in known)
    median, reference = map(statistics.median, ([r.gap for r in results.values()], theirs.values()))
    proved = sum(result.gap <= 1e-3 for result in results.values())
    quick = [_lead(result, known[name]) for name, result in _solved(problems, B / 20).items()]
    planned, typical = int(np.isfinite(quick).sum()), statistics.median(quick)
    rows = [
        ["18 cases in B/2: worst plan, against the reference's", f"{least:+.3%}"],
        ["Worst gap, less the reference's", f"{widest:+.3%}"],
        ["Median gap", f"{median:.3%}, against the reference's {reference:.2%}"],
        ["Proved to 0.1%", str(proved)],
        ["Peak memory", f"{peak:.0f} MB"],
        [
            "The same in B/20: plans, and their median against the reference's",
            f"{planned} plans; {typical:+.3%}",
        ],
    ]
    detail = [
        [
            name,
            f"{result.value:.6g} / {result.bound:.6g}",
            f"{result.gap:.2%}",
            secs(result.stats.total_time),
            f"{result.policy.num_nodes:,}",
            f"{_lead(result, known[name]):+.2%}",
            f"{theirs[name]:.2%}",
        ]
        for name, result in results.items()
    ]
    header = ["Case", "Value / bound", "Gap", "Time", "Nodes", "Over the reference", "Its gap"]
    return rows, table(header, detail)


def _plot(results: dict[str, ci.Result], picture: Path) -> None:
    figure, axes = new_figure(8.5, 4.6)
    for k, (name, result) in enumerate(results.items()):
        held = [moment for moment in result.trace if moment.value and moment.bound is not None]
        times = [*(moment.seconds for moment in held), result.stats.total_time]
        gaps = [*(abs(moment.bound / moment.value - 1) for moment in held), result.gap]
        style = "-" if k < 10 else "--"
        axes.step(times, np.maximum(gaps, 1e-4), style, where="post", label=name, linewidth=1.2)
    axes.set(xscale="log", yscale="log", xlabel="seconds", ylabel="gap", ylim=(1e-4, 30))
    axes.grid(alpha=0.25)
    axes.legend(fontsize=7, loc="center left", bbox_to_anchor=(1, 0.5))
    saved(figure, picture)


def _sarsop(B: float) -> tuple[Rows, str]:
    problems = {f: ci.Problem(ci.read_model(CORPUS / f), 100, full_horizon=True) for f in SARSOP}
    results, peak = isolated(_solved, problems, B)
    leads = [
        lead
        for name, (value, bound) in SARSOP.items()
        for lead in (
            (results[name].value - value) / abs(value),
            (bound - results[name].bound) / abs(bound),
        )
    ]
    tiger = results["pomdp/tiger.95.pomdp"]
    share = tiger.stats.total_time / B if tiger.status == "optimal" else np.inf
    rows = [
        [
            "SARSOP's files at h=100 in B: worst value or bound against SARSOP's, and memory",
            f"{min(leads):+.1%}; {peak:.0f} MB",
        ],
        ["Its tiger, proved", f"{share:.2g} B"],
    ]
    detail = [
        [Path(name).name, _pair(results[name]), f"{value} / {bound}"]
        for name, (value, bound) in SARSOP.items()
    ]
    return rows, table(["No constraint", "Ours, h=100", "SARSOP (another run)"], detail)


def _cgcp(B: float) -> str:
    def rows() -> Iterator[list[object]]:
        for (name, horizon), (value, bound) in CGCP.items():
            if name in CGCP_CASES:
                problem = long_problem(cases("long")[CGCP_CASES[name]] | {"horizon": horizon})
            else:
                problem = navigation(name, horizon, 4)
            ours = _pair(ci.solve(problem, time_limit=B / 2))
            yield [name, horizon, f"{problem.bounds[0]:g}", ours, f"{value} / {bound}"]

    return table(["Problem", "h", "Budget", "Ours", "CGCP, randomised (another run)"], rows())


def _pair(result: ci.Result) -> str:
    return f"{result.value:.5g} / {result.bound:.5g}"


def _tigers(B: float) -> list[str]:
    slowest = 0.0
    for horizon in range(2, 101):
        began = time.perf_counter()
        is_proved = ci.solve(ci.domains.tiger(horizon, 0.05), time_limit=B).status == "optimal"
        slowest = max(slowest, time.perf_counter() - began if is_proved else np.inf)
    measured = f"{slowest / B:.2g} B ({secs(slowest)})"
    work = "Tiger at h=2 to 100, bound 0.05: slowest proof"
    return [work, measured]


def _mazes(B: float) -> list[str]:
    problems = (navigation(name, 10, budget) for name in MAZES for budget in (1, 2, 3, 4))
    results = [ci.solve(problem, time_limit=B) for problem in problems]
    proved, widest = sum(r.status == "optimal" for r in results), max(r.gap for r in results)
    return [
        "20 navigation problems at h=10 in B, and the widest gap",
        f"{proved} proved; {widest:.1%}",
    ]

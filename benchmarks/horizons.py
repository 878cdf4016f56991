"""Time against horizon on the grid, for each method, and the published table."""

from pathlib import Path

import cpomdp_ilp as ci
from benchmarks.measure import CAP, alone, secs, solved, table
from cpomdp_ilp.plots.figures import new_figure, saved
from tests.support.cases import PLAIN

# Khonji and Khalifa (AAAI 2023): variables, values at Δ=0.1 and 0.2, and seconds at Δ=0.1.
PUBLISHED = {
    3: ("628", "8.93 / 8.16", "0.03 s", "0.04 s"),
    4: ("7,540", "9.68 / 8.24", "0.37 s", "0.26 s"),
    5: ("90,484", "10.36 / 8.33", "5.52 s", "2.13 s"),
    6: ("1,085,812", "10.86 / 8.52", "no result", "10.55 s"),
}
METHODS = {
    "HiGHS alone": (5, {"backend": "highs", **PLAIN}),
    "CBC alone": (5, {"backend": "cbc", **PLAIN}),
    "CP-SAT alone": (5, {"backend": "cpsat", **PLAIN}),
    "FPTAS, ε=0.05 (no proof)": (6, {"backend": "fptas", "presolve": False}),
    "HiGHS after presolve": (6, {"backend": "highs"}),
    "auto": (11, {}),
}


def report(picture: Path) -> str:
    figure, axes = new_figure(7, 4.2)
    for label, (longest, settings) in METHODS.items():
        points = [(h, _seconds(h, settings)) for h in range(2, longest + 1)]
        axes.plot(*zip(*(p for p in points if p[1] < CAP), strict=True), marker="o", label=label)
    axes.plot(
        [3, 4, 5, 6],
        [0.04, 0.26, 2.13, 10.55],
        "k:",
        marker="x",
        label="published search (another machine)",
    )
    axes.set(
        yscale="log",
        xlabel="horizon",
        ylabel="seconds to a gap of 1e-4",
        title="The grid game, Δ = 0.1",
    )
    axes.grid(alpha=0.25)
    axes.legend(fontsize=8, loc="lower right")
    saved(figure, picture)

    rows = []
    for horizon in range(3, 11):
        (seconds, tight), (_, loose) = (
            solved(ci.domains.grid(horizon, bound)) for bound in (0.1, 0.2)
        )
        theirs = PUBLISHED.get(horizon, (f"{tight.stats.num_variables:.1e}", "", "", ""))
        rows.append([horizon, *theirs, f"{tight.value:.2f} / {loose.value:.2f}", secs(seconds)])
    header = [
        "h",
        "Variables",
        "Published, Δ=0.1 / 0.2",
        "Its ILP",
        "Its search",
        "Ours, Δ=0.1 / 0.2",
        "`auto`",
    ]
    return table(header, rows)


def _seconds(horizon: int, settings: dict) -> float:
    if horizon == 5 and "warm_start" in settings:
        return alone("grid-h5-d0.1", settings["backend"])
    return solved(ci.domains.grid(horizon), **settings)[0]

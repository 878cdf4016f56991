"""Large models: the plan against time, two threads, the matrix products, and the first start."""
# ruff: noqa: SLF001

import math
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import cpomdp_ilp as ci
from benchmarks.applications import k_out_of_n, rock_sample
from benchmarks.measure import baseline, figures, isolated, secs, table, timed
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp._util.threads import Helpers
from cpomdp_ilp.compile.dynamics import Rows
from cpomdp_ilp.compile.instance import Instance
from cpomdp_ilp.core.settings import Settings
from cpomdp_ilp.plots.figures import new_figure, saved
from cpomdp_ilp.point_based.lower.alpha_vectors import lookup_for
from cpomdp_ilp.point_based.lower.backup import Backups
from cpomdp_ilp.point_based.method import PointBasedCache
from cpomdp_ilp.point_based.stationary.buckets import best_slots
from cpomdp_ilp.solving.execute import execute
from tests.support.cases import cases
from tests.support.long import CORPUS, long_problem


def _read(name: str) -> ci.Problem:
    return ci.Problem(ci.read_model(CORPUS / name), math.inf, full_horizon=True)


def _long(name: str) -> ci.Problem:
    return long_problem(cases("long")[name])


# The model, what it is compared with, that value, and the limits as shares of B.
MODELS = {
    "Five components, 243 actions": (k_out_of_n, "published rule", 3998, (1 / 6, 1)),
    "The same, 32 actions, risk 0.3": (partial(k_out_of_n, 0.3, "-R"), "calendar", 4482, (1 / 2,)),
    "RockSample (7, 8), budget 1": (rock_sample, "one check", 10.54, (1 / 10, 1)),
    "Hallway": (partial(_read, "pomdp/hallway.pomdp"), "SARSOP", 0.981, (1 / 15,)),
    "Hallway2": (partial(_read, "pomdp/hallway2.pomdp"), "SARSOP", 0.315, (1 / 15,)),
    "Tag": (partial(_read, "pomdp/TagAvoid.pomdp"), "SARSOP", -6.32, (1 / 15,)),
    "RockSample 7×8": (partial(_read, "pomdpx/RockSample_7_8.pomdpx"), "SARSOP", 21.04, (1 / 15,)),
    "RockSample 11×11": (
        partial(_read, "pomdpx/RockSample_11_11.pomdpx"),
        "SARSOP",
        20.17,
        (2 / 3,),
    ),
}


def report(picture: Path) -> str:
    if CORPUS is None:
        return "Skipped, as CPOMDP_CORPUS is not set."
    B, rows, (figure, axes) = baseline(), [], new_figure(8, 4.4)
    for name, (_, peer, known, shares) in MODELS.items():
        (sign, runs), peak = isolated(_solved, name, [B * share for share in shares])
        for share, (value, bound, seconds, _) in zip(shares, runs, strict=True):
            limit = f"{share:.2g} B" if share > 0.6 else f"B/{1 / share:.0f}"
            found = f"{value:.5g} / {bound:.5g}", secs(seconds), f"{peak / 1e3:.1f} GB"
            rows.append([name, limit, *found, f"{known:g} ({peer})"])
        times, values = np.array([(own[0], own[2]) for own in runs[-1][3] if own[2] is not None]).T
        lead = 100 * sign * (np.append(values, values[-1]) - known) / abs(known)
        axes.step(np.append(times, runs[-1][2]), lead, where="post", label=name)
    axes.set(xscale="log", xlabel="seconds", ylabel="lead over the other value, %", ylim=(-40, 45))
    axes.axhline(0, color="black", linewidth=0.8)
    axes.legend(fontsize=7, loc="center left", bbox_to_anchor=(1, 0.5))
    saved(figure, picture)
    header = ["Model", "Limit", "Value / bound", "Time", "Memory", "Other value"]
    others = [*_threads(B), *_products(), _grid(B), _first_solve(B)]
    return "\n\n".join([f"B was {B:.0f} s.", table(header, rows), figures(others)])


def _solved(name: str, limits: list[float]):
    ci.warm_up()
    problem = MODELS[name][0]()
    results = (ci.solve(problem, time_limit=seconds) for seconds in limits)
    runs = [(own.value, own.bound, own.stats.total_time, own.trace) for own in results]
    return -1 if problem.model.minimize else 1, runs


def _threads(B: float) -> Iterator[list[str]]:
    """Both find the same plans, so the last of the slower is among those of the faster."""
    makers = {name: partial(_long, name) for name in ("hallway-h30", "hallway2-h30")}
    for name, make in (makers | {"five components": k_out_of_n}).items():
        problem = make()
        one, two = (ci.solve(problem, time_limit=B / 2, threads=own).trace for own in (1, 2))
        last = min((own for own in one if own.value == one[-1].value), key=lambda own: own.seconds)
        sooner = next((own.seconds for own in two if own.value == last.value), math.inf)
        yield [f"`threads=2` on {name}: the same value, sooner by", f"{last.seconds / sooner:.2f}×"]


def _products(count: int = 2000) -> Iterator[list[str]]:
    """On hallway2's α-vectors. Their share is what backups save with only two α-vectors."""
    instance, rng = Instance(_read("pomdp/hallway2.pomdp")), np.random.default_rng(0)
    execute(instance, Settings(time_limit=5))
    values = instance.cache(PointBasedCache).values
    blocks, alphas, lower = values.blocks, values.alphas, values._lower
    block = int(blocks.size[0].argmax())
    states, nodes = blocks.member[blocks.of[blocks.member] == block], alphas.num_nodes[0, block]
    dense = rng.dirichlet(np.ones(len(states)), count)
    beliefs = Rows(np.arange(count + 1) * len(states), np.tile(states, count), dense.ravel())
    settings = values._settings(lower.score(np.ones(1)), math.inf, 1.0)

    def backups(own) -> float:
        run = Backups(lower._dynamics, blocks, int(alphas.stride.max()), Helpers(1), Limits()).run
        given = settings, beliefs, np.arange(count), 0, lower._candidates(np.full(count, block))
        return timed(lambda: run(own, own, values.nodes, *given))[0]

    share = 1 - backups(alphas._replace(num_nodes=np.minimum(alphas.num_nodes, 2))) / backups(
        alphas
    )
    lookup, slots = lookup_for(blocks, int(alphas.stride.max())), np.empty(count, np.int64)
    ours = timed(lambda: best_slots(blocks, alphas, beliefs, 0, 0.0, lookup, slots), 25)[0]
    ours /= best_slots(blocks, alphas, beliefs, 0, 0.0, lookup, slots)[0]
    matrix = rng.random((len(states), nodes))
    blas, flops = timed(lambda: dense @ matrix, 25)[0] / count, 2 * matrix.size
    yield [f"Hallway2, {nodes:,} α-vectors: the products' share of a backup", f"{share:.0%}"]
    speeds = f"{flops / ours / 1e9:.0f} against {flops / blas / 1e9:.0f} GFLOPS"
    yield [
        "Their speed, with the choice of the best, against BLAS",
        f"{blas / ours:.0%} ({speeds})",
    ]


def _grid(B: float) -> list[str]:
    results = {h: ci.solve(ci.domains.grid(h, 0.1), time_limit=B) for h in (11, 12, 13)}
    words = (
        f"h={h} in {secs(own.stats.total_time)}" if own.limit is None else f"h={h} to {own.gap:.3%}"
        for h, own in results.items()
    )
    return ["The grid at Δ=0.1, proved within B", ", ".join(words)]


def _first_solve(B: float) -> list[str]:
    code = "import cpomdp_ilp as ci; ci.solve(ci.domains.grid(20), gap=0.05)"
    with tempfile.TemporaryDirectory() as folder:
        variables = os.environ | {"NUMBA_CACHE_DIR": folder}
        run = partial(subprocess.run, env=variables, check=True, capture_output=True)
        seconds = timed(lambda: run([sys.executable, "-c", code]), 1)[0]
    return ["The first long solve with an empty cache", f"{seconds / B:.2f} B ({secs(seconds)})"]

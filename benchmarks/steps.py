"""Tables that change with the step."""

import tracemalloc
from collections.abc import Callable

import numpy as np
from scipy import sparse

import cpomdp_ilp as ci
from benchmarks.measure import figures, secs, solved
from tests.support.cases import PLAIN, cases
from tests.support.long import CORPUS
from tests.support.steps import stepped_problem


def report(states: int = 1000, steps: int = 20) -> str:
    rows = [proved_row("steps", stepped_problem)]
    if CORPUS:
        paths = [CORPUS / "by-year" / f"tiger-metapopT{year}.pomdp" for year in range(1, 11)]
        years = ci.from_steps([ci.read_model(path, normalise=True) for path in paths])
        seconds, result = solved(ci.Problem(years, 10), time_limit=20)
        measured = f"{result.value:.2f}, with a gap of {result.gap:.2%}, in {secs(seconds)}"
        rows.append(["Sumatran tigers, with a model for each of ten years", measured])
    peak_bytes(states, 2)  # loads the kernels
    small, large = peak_bytes(states, steps), peak_bytes(states, 10 * steps)
    work = f"Memory for {10 * steps} steps against {steps}, each with its own tables"
    rows.append([work, f"{large / small:.1f}× ({large / 1e6:.0f} MB)"])
    return figures(rows)


def peak_bytes(states: int, steps: int) -> int:
    """To build a model and solve it, until a gap that the first policies and bounds meet."""
    tracemalloc.start()
    model = ci.from_steps(_ring(states, step) for step in range(steps))
    budget = ci.PenaltyConstraint([0, 1, 1], steps / 10)
    result = ci.solve(ci.Problem(model, steps, [budget], full_horizon=True), "graph", gap=1.0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.status == "optimal"
    return peak


def proved_row(feature: str, build: Callable[..., ci.Problem]) -> list[str]:
    """How many of the variations with this feature are proved at their known optimum."""
    listed = [case for case in cases("variations").values() if feature in case]
    counts = [
        sum(is_proved(case, ci.solve(build(case), backend, **own)) for case in listed)
        for backend, own in (("auto", {}), ("highs", PLAIN))
    ]
    proved = f"{counts[0]} proved by `auto`, {counts[1]} by HiGHS alone"
    return [f"{len(listed)} small problems with known optima", proved]


def is_proved(case: dict[str, float | None], result: ci.Result) -> bool:
    if case["optimum"] is None:
        return result.status == "infeasible"
    return result.status == "optimal" and bool(np.isclose(result.value, case["optimum"], 1e-4))


def _ring(size: int, step: int) -> ci.POMDP:
    """A walk from anywhere on a ring, whose slips, signs and rewards are new at each step."""
    places, rng = np.arange(size), np.random.default_rng(step)
    worth, slip, noise = rng.integers(0, 4, size), *rng.uniform(0.1, 0.3, 2)

    def shifted(by: int) -> sparse.csr_array:
        return sparse.csr_array((np.ones(size), (places, (places + by) % size)))

    moves = [shifted(0), *((1 - slip) * shifted(by) + slip * shifted(2 * by) for by in (-1, 1))]
    signs = (1 - noise) * np.eye(4)[worth] + noise / 4
    return ci.POMDP(moves, signs, np.outer(4 + worth, [1, 1, 1]), np.full(size, 1 / size))

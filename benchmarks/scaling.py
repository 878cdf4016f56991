"""One sweep of backups, against threads, the horizon and the number of states."""

import time
import tracemalloc
from collections.abc import Iterator

import numpy as np
from scipy import sparse

import cpomdp_ilp as ci
from benchmarks.measure import secs
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp._util.threads import Helpers
from cpomdp_ilp.compile.memory_product import dynamics_of
from cpomdp_ilp.core.incumbent import Incumbent
from cpomdp_ilp.point_based.fitting import Fit
from cpomdp_ilp.point_based.goal import Goal
from cpomdp_ilp.point_based.rounds import first_plan
from cpomdp_ilp.point_based.value_function import ValueFunction
from tests.support.cases import cases
from tests.support.long import long_problem

_SWEEPS = 12


def rows() -> Iterator[list[str]]:
    hallways = [long_problem(cases("long")[name]) for name in ("hallway-h30", "hallway2-h30")]
    gains = [_sweep(problem, 300)[0] / _sweep(problem, 300, threads=2)[0] for problem in hallways]
    measured = " and ".join(f"{gain:.2f}×" for gain in gains)
    yield ["Backups on two threads, on the hallways", measured]
    pairs = {
        "A sweep of hallway, h=300 against 30: time and memory": [
            hallways[0].replace(horizon=h) for h in (30, 300)
        ],
        "A sweep of a sparse ring, 20,000 states against 2,000: the same": [
            _ring(2000),
            _ring(20_000),
        ],
    }
    for work, problems in pairs.items():
        small, large = (_sweep(problem, 50) for problem in problems)
        slower, larger = np.divide(large, small)
        measured = f"{slower:.1f}× ({secs(large[0])}), {larger:.1f}× ({large[1] / 1e6:.0f} MB)"
        yield [work, measured]


def _sweep(problem: ci.Problem, runs: int, threads: int = 1) -> tuple[float, float]:
    """The median seconds of a sweep at the beliefs of so many runs, and its peak bytes.

    As many sweeps come first, to make α-vectors. The backups do not depend on `threads`.
    """
    limits = Limits(np.inf, 4)
    values = ValueFunction(dynamics_of(problem, limits), 0, limits)
    goal = Goal(values, np.array(problem.bounds), Incumbent(1e-4, 1.0), limits)
    first_plan(goal)
    seconds, multipliers = [], goal.min_usage()
    for sweep in range(2 * _SWEEPS):
        fit = Fit.of(goal, {}, multipliers, np.inf, 50)
        multipliers, weights = fit.multipliers, goal.for_scoring(fit.multipliers)
        beliefs, _ = values.sample(
            weights, fit.prefix_tree.prefix, fit.mixed_plans(), runs, 0.0, limits
        )
        if sweep == 2 * _SWEEPS - 1:
            tracemalloc.start()
        began = time.perf_counter()
        with Helpers(threads) as helpers:
            values.sweep(weights, [beliefs], 0.0, 0.0, helpers, limits)
        seconds.append(time.perf_counter() - began)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return float(np.median(seconds[_SWEEPS:])), peak


def _ring(size: int) -> ci.Problem:
    """A walk from anywhere on a ring, where only a noisy sign of each place's worth is seen."""
    places, rng = np.arange(size), np.random.default_rng(0)
    worth = rng.integers(0, 4, size)

    def shifted(by: int) -> sparse.csr_array:
        return sparse.csr_array((np.ones(size), (places, (places + by) % size)))

    moves = [shifted(0), *(0.8 * shifted(by) + 0.2 * shifted(2 * by) for by in (-1, 1))]
    signs = 0.8 * np.eye(4)[worth] + 0.05
    model = ci.POMDP(moves, signs, np.outer(worth, [1, 0, 0]), np.full(size, 1 / size))
    return ci.Problem(model, 20, [ci.PenaltyConstraint([0, 1, 1], 2)], full_horizon=True)

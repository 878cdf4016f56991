"""The contract that every MIP backend must keep, for its own tests to call."""

import itertools
import math
import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from cpomdp_ilp import domains
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp.ilp import registry, worker
from cpomdp_ilp.ilp.backend import Options, Solution, Termination
from cpomdp_ilp.ilp.program import Program
from cpomdp_ilp.solve import solve

__all__ = ["check_backend"]

_SECONDS = 60.0


def check_backend(name: str) -> None:
    """Run the backend registered as `name` on small problems; raise AssertionError at a fault.

    Its raw answers are compared with enumeration, before any of the repairs that `solve` makes.
    """
    registry.load(name)
    for label, program in _programs():
        points = itertools.product(
            *map(range, program.lower.astype(int), program.upper.astype(int) + 1)
        )
        fitting = [x for x in map(np.array, points) if program.is_satisfied_by(x)]
        _check_answer(name, label, program, Options(), fitting)
        if fitting:
            worst = max(fitting, key=lambda x: program.cost @ x).astype(np.float64)
            _check_answer(name, f"{label}, with a start", program, Options(start=worst), fitting)
            _check_answer(
                name, f"{label}, with a gap", program, Options(gap=0.2, seed=3, threads=2), fitting
            )

    problem = domains.knapsack([6, 10, 12, 7], [1, 2, 3, 2], 5)
    for formulation in ("paper", "tight", "compact"):
        result = solve(
            problem, name, formulation, 0, presolve=False, warm_start=False, time_limit=_SECONDS
        )
        alone = (result.plan_stage, result.proof_stage, result.notes) == (name, name, ())
        _require(
            result.status == "optimal" and math.isclose(result.value, 23),
            f"it misses a knapsack's optimum: {result!r}",
        )
        _require(alone, f"it needs help with a knapsack: {result.notes}")


def _check_answer(
    name: str, label: str, program: Program, options: Options, fitting: list[np.ndarray]
) -> None:
    bounds: list[float] = []

    def report(x: np.ndarray | None = None, bound: float = -math.inf) -> None:
        bounds.append(bound)

    timed = replace(options, deadline=time.time() + _SECONDS)
    answer = worker.run(name, program, timed, report, Limits(_SECONDS))
    _require(isinstance(answer, Solution), f"{label}: solve must return a Solution")
    if not fitting:
        _require(answer.termination == Termination.INFEASIBLE, f"{label}: it misses infeasibility")
        return
    least = min(float(program.cost @ x) for x in fitting)
    slack = 1e-9 * float(np.abs(program.cost).max())
    _require(
        answer.termination == Termination.FINISHED, f"{label}: it ends as {answer.termination}"
    )
    x = np.round(np.asarray(answer.x)).astype(np.float64)
    _require(
        x.shape == program.cost.shape and program.is_satisfied_by(x),
        f"{label}: its point {x} breaks a row",
    )
    _require(
        max([answer.bound, *bounds]) <= least + slack,
        f"{label}: its bound passes the optimum {least}",
    )
    cost = float(program.cost @ x)
    within = options.gap / (1 - options.gap) * abs(cost) + slack
    _require(
        cost - answer.bound <= within, f"{label}: cost {cost} and bound {answer.bound} miss the gap"
    )


def _programs() -> Iterator[tuple[str, Program]]:
    def program(
        cost: object, rows: object, low: object, high: object, least: object, most: object
    ) -> Program:
        parts = [np.array(part, np.float64) for part in (cost, rows, low, high, least, most)]
        return Program(parts[0], sparse.csr_array(parts[1]), *parts[2:])

    inf = math.inf
    yield "no point", program([1, 1], [[1, 1], [0.6, 0.6]], [2, -inf], [2, 1], [0, 0], [1, 1])
    yield "a constant", program([-5, 900], [[0.5, 0]], [-inf], [1], [0, 1], [1, 1])
    yield (
        "counts",
        program([-7, -5, 2], [[1, 1, -2], [0.3, 0.19, 0]], [0, -inf], [0, 1], [0] * 3, [4] * 3),
    )
    yield "a lower limit", program([3, 4, 6], [[0.4, 0.5, 0.95]], [0.9], [inf], [0] * 3, [1] * 3)
    rng = np.random.default_rng(0)
    for trial in range(4):
        rows = [*rng.uniform(0.05, 0.5, (2, 8)), [1, 1, 1, 0, 0, 0, 0, 0]]
        yield (
            f"knapsack {trial}",
            program(-rng.uniform(1, 1e4, 8), rows, [-inf, -inf, 1], [1] * 3, [0] * 8, [1] * 8),
        )


def _require(condition: object, fault: str) -> None:
    if not condition:
        raise AssertionError(f"the backend breaks its contract: {fault}")

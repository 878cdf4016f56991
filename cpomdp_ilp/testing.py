"""The contract that every MIP backend must keep, for its own tests to call."""

import itertools
import math
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import psutil
from scipy import sparse

from cpomdp_ilp import domains
from cpomdp_ilp._util.limits import Limits, OutOfTime
from cpomdp_ilp.core.settings import Settings
from cpomdp_ilp.ilp.program import Program
from cpomdp_ilp.mip import registry, worker
from cpomdp_ilp.mip.backend import Options, Solution, Termination
from cpomdp_ilp.mip.ignored_settings import SETTINGS, note_on
from cpomdp_ilp.solve import solve

__all__ = ["check_backend"]

_SECONDS = 20.0  # for what takes a moment
_SHORT = 1.2  # a time limit that is meant to cut in
_SEED = 654321


def check_backend(
    name: str, options: Mapping[str, Any] | None = None, loose: Mapping[str, Any] | None = None
) -> None:
    """Run a backend on small problems, and check its answers.

    Its raw answers are compared with known optima, before any of the repairs that `solve` makes.
    Each setting must show in the solver's log or behaviour, or else give a note.

    Args:
        name: The name under which the backend is registered.
        options: Native options for every run.
        loose: Native options that set the relative gap to 0.3, to show that those win.

    Raises:
        AssertionError: At a fault.
    """
    native, loose = (Settings(name, options=given).options or {} for given in (options, loose))
    registry.load(name)
    contract = _Contract(name, native)
    contract.check_answers()
    contract.check_gap(loose)
    contract.check_time_limit_and_threads()
    contract.check_start()
    contract.check_seed()
    contract.check_plans()


@dataclass
class _Trial:
    """One run of the solver."""

    label: str
    termination: Termination = Termination.STOPPED
    x: Any = None
    cost: float = math.inf
    bound: float = -math.inf
    notes: list[str] = field(default_factory=list)
    log: list[str] = field(default_factory=list)
    threads: int = 0
    was_killed: bool = False

    def require(self, condition: object, fault: str) -> None:
        _require(condition, f"{self.label}: {fault}")


class _Contract:
    def __init__(self, name: str, native: Mapping[str, Any]) -> None:
        self._name, self._native = name, native
        self._process: psutil.Process | None = None
        self._hard, self._planted = _subset_sums()
        self._least = float(self._hard.cost @ self._planted)

    def check_answers(self) -> None:
        for label, program in _programs():
            spans = map(range, program.lower.astype(int), program.upper.astype(int) + 1)
            points = map(np.array, itertools.product(*spans))
            fitting = [x.astype(np.float64) for x in points if program.is_satisfied_by(x)]
            if not fitting:
                trial = self._run(label, program, math.inf, Options())
                trial.require(
                    trial.termination == Termination.INFEASIBLE, "it misses infeasibility"
                )
                continue
            costs = [float(program.cost @ x) for x in fitting]
            ways = {
                "": Options(),
                ", with a start": Options(start=fitting[int(np.argmax(costs))]),
                ", with a gap": Options(gap=0.2, seed=3),
            }
            for way, options in ways.items():
                trial = self._run(label + way, program, min(costs), options)
                self._require_gap(trial, program, options.gap)

    def check_gap(self, loose: Mapping[str, Any]) -> None:
        trial = self._run_hard("with a gap of 0.3", Options(gap=0.3))
        self._require_gap(trial, self._hard, 0.3)
        if loose:
            trial = self._run_hard("with a native gap of 0.3", Options(native=loose))
            trial.require(trial.termination == Termination.FINISHED, "the native gap does not win")

    def check_time_limit_and_threads(self) -> None:
        self._process = worker.fresh_process(self._name)
        trials = []
        for threads in (1, 3):
            trial = self._run_hard("at a time limit", Options(threads=threads), _SHORT)
            if self._is_noted(trial, "deadline"):
                return
            trial.require(not trial.was_killed, "it does not stop")
            trial.require(trial.x is not None, "it keeps no point")
            is_solved = trial.cost == self._least
            trial.require(
                is_solved or trial.termination == Termination.STOPPED, "it claims a proof"
            )
            trials.append(trial)
        self._process = None
        has_more = trials[1].threads > trials[0].threads
        _require(
            has_more or self._is_noted(trial, "threads"), "threads=3 starts no more than 1 does"
        )

    def check_start(self) -> None:
        trial = self._run_hard("from an optimal start", Options(start=self._planted), _SHORT)
        trial.require(trial.cost == self._least or self._is_noted(trial, "start"), "it is lost")

    def check_seed(self) -> None:
        """The same seed gives the same point. Another shows in the log, or gives another."""

        def run(seed: int) -> _Trial:
            return self._run_hard("with a seed", Options(gap=0.01, seed=seed, log=True))

        first, again = run(_SEED), run(_SEED)
        if self._is_noted(first, "seed") or self._is_noted(first, "gap"):
            return
        first.require(np.array_equal(first.x, again.x), "the same seed gives another point")
        # An adapter may add 1, where 0 would mean the clock.
        is_logged = any(str(seed) in "".join(first.log) for seed in (_SEED, _SEED + 1))
        others = (run(seed).x for seed in range(1, 9))
        first.require(
            is_logged or any(not np.array_equal(first.x, x) for x in others), "it has no effect"
        )

    def check_plans(self) -> None:
        name, problem = self._name, domains.knapsack([6, 10, 12, 7], [1, 2, 3, 2], 5)
        alone: Any = {"presolve": False, "warm_start": False, "options": self._native}
        for formulation in ("paper", "tight", "compact"):
            result = solve(problem, name, formulation, 1e-6, time_limit=_SECONDS, **alone)
            _require(  # The value is a sum of at most four whole numbers, compared relative to 23.
                result.status == "optimal" and math.isclose(result.value, 23),
                f"it misses a knapsack's optimum: {result!r}",
            )
            unheeded = tuple(note_on(name, setting) for setting in SETTINGS)
            notes = [note for note in result.notes if not note.startswith(unheeded)]
            _require(
                (result.plan_stage, result.proof_stage, notes) == (name, name, []),
                f"it needs help with a knapsack: {notes}",
            )

    def _run_hard(self, label: str, options: Options, seconds: float | None = None) -> _Trial:
        return self._run(label, self._hard, self._least, options, seconds)

    def _run(
        self,
        label: str,
        program: Program,
        least: float,
        options: Options,
        seconds: float | None = None,
    ) -> _Trial:
        """Run the solver, and hold its point and all its bounds to the `least` cost."""
        trial, bounds, seconds = _Trial(label), [], seconds or _SECONDS

        def report(x: np.ndarray | None = None, bound: float = -math.inf) -> None:
            bounds.append(bound)
            if self._process:
                trial.threads = max(trial.threads, _count_threads(self._process))

        worker.prepare(self._name, wait=True)
        native = {**self._native, **options.native}
        options = replace(options, deadline=time.time() + seconds, native=native)
        listeners = report, Limits(seconds + _SECONDS / 2), trial.log.append, trial.notes.append
        try:
            answer = worker.run(self._name, program, options, *listeners)
        except OutOfTime:
            answer, trial.was_killed = Solution(Termination.STOPPED), True
        trial.require(isinstance(answer, Solution), "solve must return a Solution")
        trial.termination, trial.bound = answer.termination, answer.bound
        if answer.x is not None:
            # Rounded as `solve` does. A row, whose side is 1 or a whole number, may be off by 1e-9.
            trial.x = x = np.round(np.asarray(answer.x)).astype(np.float64)
            is_point = x.shape == program.cost.shape and program.is_satisfied_by(x)
            trial.require(is_point, f"its point {x} breaks a row")
            trial.cost = float(program.cost @ x)
        trial.require(
            max([answer.bound, *bounds]) <= least + _slack(program),
            f"its bound passes the optimum {least}",
        )
        return trial

    def _require_gap(self, trial: _Trial, program: Program, gap: float) -> None:
        if self._is_noted(trial, "gap"):
            if gap:
                return
            gap = 1e-4  # It has a gap of its own, relative to the whole cost.
        trial.require(trial.termination == Termination.FINISHED, f"it ends as {trial.termination}")
        trial.require(
            trial.cost - trial.bound <= gap / (1 - gap) * abs(trial.cost) + _slack(program),
            f"cost {trial.cost} and bound {trial.bound} miss the gap",
        )

    def _is_noted(self, trial: _Trial, setting: str) -> bool:
        return any(note.startswith(note_on(self._name, setting)) for note in trial.notes)


def _slack(program: Program) -> float:
    """Relative to the largest cost. These programmes are fixed and small, and have no horizon."""
    return 1e-9 * float(np.abs(program.cost).max())


def _count_threads(process: psutil.Process) -> int:
    with suppress(psutil.Error):
        return sum(own.num_threads() for own in (process, *process.children(recursive=True)))
    return 0


def _subset_sums() -> tuple[Program, np.ndarray]:
    """Six budgets that one known point fills exactly. Solvers come near it, but not to it."""
    rng = np.random.default_rng(0)
    rows, planted = rng.integers(1, 1000, (6, 60)).astype(np.float64), rng.integers(0, 2, 60) * 1.0
    sides = np.full(6, -np.inf), rows @ planted, np.zeros(60), np.ones(60)
    return Program(-rows.sum(axis=0), sparse.csr_array(rows), *sides), planted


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
    yield "an idle variable", program([0, -1, -2], [[0, 0.6, 0.6]], [-inf], [1], [0] * 3, [1] * 3)
    # Every point is within 1e-4 of the best, which is the gap that most solvers default to.
    yield (
        "a near tie",
        program([-1e4, -0.3, -0.2, -0.2], [[0, 0.6, 0.5, 0.5]], [-inf], [1], [1, 0, 0, 0], [1] * 4),
    )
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

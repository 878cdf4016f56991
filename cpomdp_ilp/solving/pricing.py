"""One member's best plan under prices: an ordinary solve, with the prices off its rewards."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from cpomdp_ilp._util.arrays import Bools, Floats
from cpomdp_ilp._util.limits import Limits, OutOfTime
from cpomdp_ilp.compile.layers import Dynamics
from cpomdp_ilp.compile.memory_product import dynamics_of
from cpomdp_ilp.core.settings import Settings
from cpomdp_ilp.errors import TooLargeError
from cpomdp_ilp.model.internals import monitors_of, with_constraints
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.policy.evaluate import PlanFigures
from cpomdp_ilp.policy.forward import expectation
from cpomdp_ilp.policy.graph import PolicyGraph
from cpomdp_ilp.solving.run import Run


class Priced(NamedTuple):
    """No plan's weighted payoff passes `upper`."""

    upper: float
    plan: PlanFigures | None
    is_settled: bool
    notes: tuple[str, ...]


@dataclass(frozen=True)
class Prices:
    """What all members of a round are solved under.

    Attributes:
        is_hard: The constraints that each plan must keep by itself.
        seconds, deadline: For each member, and for all, by `time.time`.
    """

    route: Callable[[Run], None]
    settings: Settings
    weights: Floats
    is_hard: Bools
    seconds: float
    deadline: float

    def best_plan(self, problem: Problem) -> Priced:
        seconds = max(min(self.seconds, self.deadline - time.time()), 0.0)
        if seconds == 0:
            return Priced(math.inf, None, False, ())
        run = _TiltedRun(problem, self, Limits(seconds, self.settings.memory_limit))
        try:
            with suppress(OutOfTime):
                self.route(run)
        except TooLargeError:
            if not run.incumbent.candidates:
                raise
        found = run.incumbent.candidates[-1:]
        plan = PlanFigures(problem, found[0].build(), run.limits.with_grace()) if found else None
        upper = run.incumbent.without_noise(run.bound, found[0].value) if found else run.bound
        return Priced(upper, plan, run.is_settled, tuple(run.notes))


def _magnitude(problem: Problem, weights: Floats, graph: PolicyGraph) -> float:
    """The rewards and the priced usages cancel, so all of them count."""
    found = expectation(problem, graph)
    return float(np.append(found.size, found.usage) @ np.abs(weights))


class _TiltedRun(Run):
    is_tilted = True

    def __init__(self, problem: Problem, prices: Prices, limits: Limits) -> None:
        self._source, self._prices = problem, prices
        limited = zip(problem.bounds, monitors_of(problem), prices.is_hard, strict=True)
        hard = {k: b * own.every_history for k, (b, own, kept) in enumerate(limited) if kept}
        super().__init__(with_constraints(problem, hard), prices.settings, limits)
        self.incumbent.measure = partial(_magnitude, problem, prices.weights)

    @property
    def source(self) -> Problem:
        return self._source

    def linear_system(self, masses: bool = False) -> Dynamics:
        whole, weights = dynamics_of(self._source, self.limits, masses), self._prices.weights
        width = len(whole.start_payoff)
        kept = np.append(1 + np.flatnonzero(self._prices.is_hard), np.arange(len(weights), width))

        def tilted(table: np.ndarray) -> np.ndarray:
            value = np.einsum("...c,c->...", table[..., : len(weights)], weights)
            return np.ascontiguousarray(np.concatenate([value[..., None], table[..., kept]], -1))

        payoff = tilted(whole.payoff)
        if weights[0] == 0:
            self.incumbent.largest_reward = float(np.abs(payoff[..., 0]).max())
        return whole._replace(payoff=payoff, start_payoff=tilted(whole.start_payoff))

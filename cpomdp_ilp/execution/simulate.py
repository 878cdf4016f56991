"""A seeded simulation of many runs at once."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from cpomdp_ilp._util import checks
from cpomdp_ilp._util.arrays import Floats, Floats2, Ints
from cpomdp_ilp._util.text import printable
from cpomdp_ilp.model.constraints.chance import RiskMonitor
from cpomdp_ilp.model.constraints.monitor import FAILED, at_step
from cpomdp_ilp.model.constraints.penalty import PenaltyMonitor
from cpomdp_ilp.model.internals import (
    monitors_of,
    rewards_of,
    tables_of,
)
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.model.team import Team
from cpomdp_ilp.policy.forward import check_available, memory_after
from cpomdp_ilp.policy.graph import STOP, UNSEEN, PolicyGraph
from cpomdp_ilp.policy.mixture import Plan, plans_for
from cpomdp_ilp.policy.policy import graph_for

MAX_RUNS = 20_000_000


class Estimate(NamedTuple):
    """A mean over the runs, and its confidence interval."""

    mean: float
    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.mean:.6g}  [{self.low:.6g}, {self.high:.6g}]"


@dataclass(frozen=True)
class Simulation:
    """Failure rates have exact (Clopper–Pearson) intervals, and the other means normal ones."""

    value: Estimate
    usage: tuple[Estimate, ...]
    constraint_names: tuple[str, ...]
    runs: int
    confidence: float

    def __str__(self) -> str:
        rows = [("value", self.value), *zip(self.constraint_names, self.usage, strict=True)]
        lines = [f"{printable(name):<9} {estimate}" for name, estimate in rows]
        return "\n".join([f"{self.runs:,} runs, {100 * self.confidence:g}% intervals", *lines])


def simulate(
    problem: Problem | Team,
    policy: Plan | Sequence[Plan],
    runs: int = 10_000,
    *,
    seed: int = 0,
    confidence: float = 0.95,
) -> Simulation:
    """Estimate what `evaluate` computes, by sampling states and observations.

    Each run draws one plan of a `Mixture`. A `Team` takes a plan for each member, and its figures
    are sums. A usage is the overall one, whatever the constraint's scope.

    Args:
        problem: A `Problem` or a `Team`.
        policy: A `Policy` or a `Mixture`, or a list of them for a team.
        runs: How many to simulate.
        seed: The same seed gives the same runs.
        confidence: Of the intervals.

    Returns:
        The mean value and usages, each with a confidence interval.

    Raises:
        CpomdpError: As `evaluate` does.

    Example:
        >>> problem = ci.domains.tiger(4, 0.05)
        >>> ci.simulate(problem, ci.solve(problem).policy).usage[0].high < 0.05
        True
    """
    pairs = plans_for(problem, policy)
    runs = checks.whole("runs", runs, 2, MAX_RUNS)
    confidence = checks.number("confidence", confidence, 0.01, 1 - 1e-12)
    tail = (1 - confidence) / 2
    rng = np.random.default_rng(checks.whole("seed", seed, 0, 2**63 - 1))
    totals = np.zeros((1 + len(problem.bounds), runs))
    for member, mixture in pairs:
        weights = [weight for weight, _ in mixture]
        drawn = rng.choice(len(weights), runs, p=weights) if len(weights) > 1 else np.zeros(runs)
        for j, (_, plan) in enumerate(mixture):
            chosen = np.flatnonzero(drawn == j)
            totals[:, chosen] += _sampled(member, graph_for(member, plan), len(chosen), rng)
    estimates = (
        _mean(used, tail) if isinstance(monitor, PenaltyMonitor) else _rate(used, tail, len(pairs))
        for monitor, used in zip(monitors_of(pairs[0][0]), totals[1:], strict=True)
    )
    return Simulation(
        _mean(totals[0], tail), tuple(estimates), problem.constraint_names, runs, confidence
    )


def _sampled(problem: Problem, graph: PolicyGraph, runs: int, rng: np.random.Generator) -> Floats2:
    """[column, run]: the value, and then each penalty or whether the run has failed."""
    model, tables, monitors = problem.model, tables_of(problem.model), monitors_of(problem)
    transitions, observations = _Sampler(tables.transition, rng), _Sampler(tables.observation, rng)
    state = rng.choice(model.num_states, runs, p=model.initial_belief)
    totals = np.zeros((1 + len(monitors), runs))
    value, usage = totals[0], totals[1:]
    memory = {k: np.zeros(runs, np.int64) for k, own in enumerate(monitors) if own.has_memory}
    for k, monitor in enumerate(monitors):
        if isinstance(monitor, RiskMonitor):
            usage[k] = rng.random(runs) < monitor.failed[state]
    initial_observation = tables.initial_observation
    seen = np.full(runs, UNSEEN) if initial_observation is None else initial_observation[state]
    run, node = np.arange(runs), np.zeros(runs, np.int64)
    for step in range(problem.horizon):
        node = graph.follow(node, seen)
        if problem.full_horizon and problem.terminal_reward is not None:
            ended = (node == STOP) & tables.terminal[state]  # It is paid as if it had gone on.
            final = problem.terminal_reward[state[ended]]
            value[run[ended]] += model.discount**problem.horizon * final
        run, state, node = run[node != STOP], state[node != STOP], node[node != STOP]
        action, weight = graph.action[node], model.discount**step
        check_available(problem, state, action)
        value[run] += weight * at_step(rewards_of(problem), step)[state, action]
        entry = transitions.draw(action * model.num_states + state)
        landed = tables.transition.indices[entry].astype(np.int64)
        for k, monitor in enumerate(monitors):
            if isinstance(monitor, PenaltyMonitor):
                usage[k, run] += weight * at_step(monitor.table, step)[state, action]
            elif k in memory:
                after = memory_after(monitor, step, memory[k][run], state, action)
                usage[k, run[after == FAILED]] = 1.0
                memory[k][run] = np.where(after == FAILED, 0, after)
            elif isinstance(monitor, RiskMonitor) and step < monitor.steps:
                usage[k, run[monitor.risky[landed]]] = 1.0
                if monitor.hazard is not None:
                    usage[k, run[rng.random(len(run)) < monitor.hazard[entry]]] = 1.0
        outcome = observations.draw(action * model.num_states + landed)
        state, seen = landed, tables.observation.indices[outcome].astype(np.int64)
    if problem.terminal_reward is not None:
        value[run] += model.discount**problem.horizon * problem.terminal_reward[state]
    return totals


class _Sampler:
    """Draws an entry from each of some rows of a CSR matrix of distributions."""

    def __init__(self, matrix: Any, rng: np.random.Generator) -> None:
        self._matrix, self._rng = matrix, rng
        self._before = np.append(0.0, np.cumsum(matrix.data))

    def draw(self, rows: Ints) -> Ints:
        first, last = self._matrix.indptr[rows], self._matrix.indptr[rows + 1]
        point = self._rng.uniform(self._before[first], self._before[last])
        return np.clip(np.searchsorted(self._before, point, "right") - 1, first, last - 1)


def _mean(samples: Floats, tail: float) -> Estimate:
    mean = float(samples.mean())
    half = NormalDist().inv_cdf(1 - tail) * float(samples.std(ddof=1)) / len(samples) ** 0.5
    return Estimate(mean, mean - half, mean + half)


def _rate(samples: Floats, tail: float, members: int) -> Estimate:
    """The members' runs are pooled. That their chances differ only makes the interval safer."""
    from scipy.special import betaincinv

    runs, failures = members * len(samples), int(samples.sum())
    low = betaincinv(failures, runs - failures + 1, tail) if failures else 0.0
    high = betaincinv(failures + 1, runs - failures, 1 - tail) if failures < runs else 1.0
    return Estimate(failures / len(samples), members * float(low), members * float(high))

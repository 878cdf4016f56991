"""A seeded simulation of many runs at once."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import lru_cache
from itertools import count
from typing import Any

import numpy as np

from cpomdp_ilp._util import checks
from cpomdp_ilp._util.arrays import Floats2, Ints
from cpomdp_ilp.bridges.simulator import Simulator
from cpomdp_ilp.core.status import Progress
from cpomdp_ilp.errors import CpomdpError
from cpomdp_ilp.execution.batches import batches
from cpomdp_ilp.execution.intervals import Tally
from cpomdp_ilp.execution.meters import meters_of
from cpomdp_ilp.execution.prospects import Prospects
from cpomdp_ilp.execution.rollouts import Rollouts
from cpomdp_ilp.model.constraints.chance import RiskMonitor
from cpomdp_ilp.model.constraints.monitor import FAILED, at_step
from cpomdp_ilp.model.constraints.penalty import PenaltyMonitor
from cpomdp_ilp.model.internals import monitors_of, reward_at, step_models, table_at, tables_of
from cpomdp_ilp.model.problem import MAX_HORIZON, Problem
from cpomdp_ilp.model.team import Team
from cpomdp_ilp.policy.forward import memory_after
from cpomdp_ilp.policy.graph import STOP, UNSEEN, PolicyGraph
from cpomdp_ilp.policy.mixture import Plan, plans_for
from cpomdp_ilp.policy.policy import graph_for
from cpomdp_ilp.policy.reachable import check_available
from cpomdp_ilp.results.simulation import Estimate as Estimate
from cpomdp_ilp.results.simulation import Simulation

MAX_RUNS = 20_000_000


def simulate(
    problem: Problem | Team,
    policy: Plan | Sequence[Plan],
    runs: int = 10_000,
    *,
    seed: int = 0,
    confidence: float = 0.95,
    max_steps: int | None = None,
    simulator: Simulator | Sequence[Simulator] | None = None,
    executor: Executor | None = None,
    progress: bool | Callable[[Progress], None] | None = False,
    time_limit: float | None = None,
) -> Simulation:
    """Estimate what `evaluate` computes, by sampling states and observations.

    Each run draws one plan of a `Mixture`. A `Team` takes a plan for each member, and its figures
    are sums. A usage is the overall one, whatever the constraint's scope. With scenarios, each
    gets so many `runs`, and a usage is the worst scenario's.

    Args:
        problem: A `Problem` or a `Team`.
        policy: A `Policy` or a `Mixture`, or a list of them for a team.
        runs: How many to simulate.
        seed: The same seed gives the same runs.
        confidence: Of the intervals.
        max_steps: With no horizon, the most steps of a run. None is 10,000. A run ends sooner once
            its figures cannot change, or change only with a discount weight below 1e-6.
        simulator: Run the policy there, and not in the model. A team takes one for all members, or
            a list. A run that meets an observation for which the policy has no edge fails.
        executor: With a simulator: any `Executor`, or a Dask client. It does not change the runs.
        progress: With a simulator: as for `solve`.
        time_limit: With a simulator: seconds, after which the finished batches of runs are
            returned, as they are after Ctrl-C. The first batch is always awaited.

    Returns:
        The mean value and usages, each with a confidence interval.

    Raises:
        CpomdpError: As `evaluate` does, or if a problem with a horizon is given `max_steps`.
            Also if the simulator fails, or cannot measure a constraint.

    Example:
        >>> problem = ci.domains.tiger(4, 0.05)
        >>> ci.simulate(problem, ci.solve(problem).policy).usage[0].high < 0.05
        True
    """
    pairs = plans_for(problem, policy)
    runs = checks.whole("runs", runs, 2, MAX_RUNS)
    confidence = checks.number("confidence", confidence, 0.01, 1 - 1e-12)
    rng = np.random.default_rng(seed := checks.whole("seed", seed, 0, 2**63 - 1))
    if max_steps is not None and problem.horizon < math.inf:
        raise CpomdpError("max_steps is for a problem with no horizon; this one's runs end there")
    max_steps = checks.whole("max_steps", MAX_HORIZON if max_steps is None else max_steps, 1)
    if simulator is not None:
        rollouts = Rollouts(pairs, meters_of(problem, simulator), max_steps)
        with batches(executor, progress, time_limit, seed) as work:
            tally = rollouts.tally(runs, work, "simulate")
        return tally.simulation(problem, confidence, work.limit)
    if executor is not None or progress is not False or time_limit is not None:
        raise CpomdpError("executor, progress and time_limit are for runs in a simulator=")
    if isinstance(problem, Problem) and problem.scenarios:
        most = max_steps if problem.horizon == math.inf else None
        return _over_scenarios(problem, policy, runs, rng, confidence, most)
    totals = np.zeros((1 + len(problem.bounds), runs))
    missing, is_cut = np.zeros((2, len(totals))), np.zeros(runs, bool)
    for member, mixture in pairs:
        weights = [weight for weight, _ in mixture]
        drawn = rng.choice(len(weights), runs, p=weights) if len(weights) > 1 else np.zeros(runs)
        for j, (_, plan) in enumerate(mixture):
            chosen, graph = np.flatnonzero(drawn == j), graph_for(member, plan)
            ahead = Prospects(member, graph, max_steps) if member.horizon == math.inf else None
            totals[:, chosen] += _sampled(member, graph, len(chosen), rng, ahead)
            if ahead:
                missing += ahead.missing
                is_cut[chosen[ahead.cut_short]] = True
    return Tally.of(totals, missing, int(is_cut.sum())).simulation(problem, confidence)


def _over_scenarios(
    problem: Problem,
    policy: Any,
    runs: int,
    rng: np.random.Generator,
    confidence: float,
    max_steps: int | None,
) -> Simulation:
    """Each scenario has all the runs, and a share of the chance that an interval misses."""
    weights = problem.model.weights
    level = min(1 - (1 - confidence) / len(weights), 1 - 1e-12)
    each = [
        simulate(
            own, policy, runs, seed=int(rng.integers(2**62)), confidence=level, max_steps=max_steps
        )
        for own in problem.scenarios
    ]
    terms = [w * np.array(own.value) for w, own in zip(weights, each, strict=True) if w]
    value = Estimate(*np.sum(terms, axis=0).tolist())
    usage = tuple(Estimate(*row) for row in np.max([own.usage for own in each], axis=0).tolist())
    cut = sum(own.cut_short for own in each)
    return Simulation(value, usage, problem.constraint_names, runs * len(each), confidence, cut)


def _sampled(
    problem: Problem,
    graph: PolicyGraph,
    runs: int,
    rng: np.random.Generator,
    prospects: Prospects | None,
) -> Floats2:
    """[column, run]: the value, and then each penalty or whether the run has failed."""
    model, tables, monitors = problem.model, tables_of(problem.model), monitors_of(problem)

    @lru_cache(64)
    def samplers(table: int) -> list[_Sampler]:
        return [_Sampler(matrix, rng) for matrix in tables_of(step_models(model)[table])[:2]]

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
    for step in count() if prospects else range(problem.horizon):
        node = graph.follow(node, seen)
        going = prospects.goes_on(step, run, node, state, totals) if prospects else node != STOP
        if (prospects or problem.full_horizon) and problem.terminal_reward is not None:
            ended = ~going & tables.terminal[state]  # It is paid as if it had gone on.
            final = problem.terminal_reward[state[ended]]
            value[run[ended]] += model.discount**problem.horizon * final
        run, state, node = run[going], state[going], node[going]
        if len(run) == 0:
            break
        action, weight, table = graph.action[node], model.discount**step, table_at(model, step)
        tables, (transitions, observations) = tables_of(model, step), samplers(table)
        check_available(problem, state, action, step)
        value[run] += weight * reward_at(problem, step)[state, action]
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
                if (hazard := monitor.for_table(table).hazard) is not None:
                    usage[k, run[rng.random(len(run)) < hazard[entry]]] = 1.0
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

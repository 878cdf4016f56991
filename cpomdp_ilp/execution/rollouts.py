"""Running policies in the user's simulator."""

import math
from collections.abc import Sequence
from functools import cache
from itertools import count
from typing import Any

import numpy as np

from cpomdp_ilp._util.arrays import Bools, Floats2, Ints, find
from cpomdp_ilp.bridges.simulator import Calls, Coded, risks_of
from cpomdp_ilp.execution.batches import Batches
from cpomdp_ilp.execution.intervals import Tally
from cpomdp_ilp.execution.meters import Meters
from cpomdp_ilp.execution.prospects import NEGLIGIBLE
from cpomdp_ilp.model.constraints.monitor import at_step
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.policy.graph import STOP, UNSEEN
from cpomdp_ilp.policy.mixture import Mixture
from cpomdp_ilp.policy.policy import Policy, graph_for, stated_of
from cpomdp_ilp.policy.reachable import MISSING
from cpomdp_ilp.policy.user_policies import occurring_edges

_DENSE = 1_000_000  # edges


class _Edges:
    """A policy's graph, in which a stop that it has chosen differs from a missing edge."""

    def __init__(self, problem: Problem, policy: Policy) -> None:
        graph, stated = graph_for(problem, policy), stated_of(policy)
        key = graph.key
        if not problem.full_horizon:
            key = np.union1d(
                key, stated.stops if stated else occurring_edges(policy.problem, graph)
            )
        node, seen = np.divmod(key, graph.width)
        self._width = graph.width + 1  # The last observation stands for all that the model lacks.
        self._key: Any = node * self._width + seen
        self._target = np.append(graph.follow(node, seen), MISSING)
        if (size := len(graph.action) * self._width) <= _DENSE:
            self._key, self._target = None, self._target[find(self._key, np.arange(size))]
        # `MISSING` and `STOP` are their own actions. NumPy sorts small integers in linear time.
        small = np.min_scalar_type(-len(problem.model.actions))
        self.action = np.append(graph.action, [MISSING, STOP]).astype(small)

    def follow(self, node: Ints, seen: Any) -> Ints:
        edge = node * self._width
        edge += seen
        return self._target.take(edge if self._key is None else find(self._key, edge))


class Rollouts:
    """Each member's plan in its simulator.

    With `worst_case`, a run that meets a missing edge pays the highest penalty in each later step.
    """

    def __init__(
        self,
        pairs: Sequence[tuple[Problem, Mixture]],
        meters: Sequence[Meters],
        max_steps: float = math.inf,
        worst_case: bool = False,
    ) -> None:
        edges = cache(_Edges)
        self._plans = [[(w, edges(member, plan)) for w, plan in own] for member, own in pairs]
        self._meters, self._max_steps, self._worst_case = meters, max_steps, worst_case

    def tally(self, runs: int, work: Batches, stage: str) -> Tally:
        size = min(own.simulator.batch_size or runs for own in self._meters)
        jobs = [min(size, runs - first) for first in range(0, runs, size)]
        return Tally.merged(work.run(stage, self._batch, jobs, f"{stage}, {runs:,} runs"))

    def _batch(self, runs: int, rng: np.random.Generator) -> Tally:
        columns = 1 + len(self._meters[0].risks) + len(self._meters[0].costs)
        totals, missing = np.zeros((columns, runs)), np.zeros((2, columns))
        marks = np.zeros((2, runs), bool)  # cut short, and met a missing edge
        for meters, plans in zip(self._meters, self._plans, strict=True):
            drawn = rng.multinomial(runs, [weight for weight, _ in plans])
            places = np.split(rng.permutation(runs), drawn.cumsum()) if len(plans) > 1 else None
            for j in np.flatnonzero(drawn):
                own = _Runs(meters, plans[j][1], int(drawn[j]), rng, self._worst_case)
                own.finish(meters.horizon if meters.horizon < math.inf else self._max_steps)
                chosen = places[j] if places else slice(None)
                totals[:, chosen] += own.totals
                marks[:, chosen] |= own.marks
                missing += own.missing
        return Tally.of(totals, missing, *marks.sum(axis=1).tolist())


class _Runs:
    """Runs of one policy. Each step groups them by action, and `run` says which is which."""

    def __init__(
        self, meters: Meters, edges: _Edges, n: int, rng: np.random.Generator, worst_case: bool
    ) -> None:
        self._meters, self._edges, self._worst_case = meters, edges, worst_case
        self._calls, self._is_risky = Calls(meters.simulator, rng), risks_of(meters.simulator)
        self._budgets = {k: c.budget for k, c in meters.costs.items() if c.budget is not None}
        self.totals: Floats2 = np.zeros((1 + len(meters.risks) + len(meters.costs), n))
        self.missing = np.zeros((2, len(self.totals)))
        self.marks: Bools = np.zeros((2, n), bool)

    def finish(self, last: float) -> None:
        meters, calls, n = self._meters, self._calls, self.totals.shape[1]
        states, run, seen = calls.start(n), np.arange(n), UNSEEN
        if meters.observes_first and (first := meters.simulator.initial_observation):
            seen = self._numbered(calls.labels("initial_observation", first, states))
        node = self._arrive(0, run, states, self._edges.follow(0 * run, seen))
        for step in count():
            if step == meters.horizon:
                break
            if meters.horizon == math.inf:
                self._cut(step, run, node, step == last)
            parts = []
            for action, at in _groups(self._edges.action.take(node)):
                own = [x if at is None else x.take(at, 0) for x in (run, node, states)]
                if action == MISSING:
                    self._fail(step, own[0])
                elif action != STOP:
                    parts.append((own[0], *self._act(step, action, *own)))
            if not parts:
                break
            joined = map(np.concatenate, zip(*parts, strict=True))
            run, states, node = joined if len(parts) > 1 else parts[0]
        for k, budget in self._budgets.items():
            self.totals[k] = self.totals[k] > budget * (1 + 1e-12)

    def _act(self, step: int, action: int, run: Ints, node: Ints, states: Any) -> tuple[Any, Ints]:
        meters, calls, weight = self._meters, self._calls, self._meters.discount**step
        calls.step, calls.action = step, meters.actions[action]
        for k, cost in meters.costs.items():
            name = cost.name
            paid = (
                at_step(cost.by_action, step)[action] if name is None else calls.costs(name, states)
            )
            np.add.at(self.totals[k], run, paid if k in self._budgets else weight * paid)
        for k, risk in meters.risks.items():
            if risk.has_hazard and step < risk.steps:
                self.totals[k, run[calls.rng.random(len(run)) < calls.costs(None, states)]] = 1.0
        states, seen, rewards = calls.advance(states)
        np.add.at(self.totals[0], run, rewards if weight == 1 else weight * rewards)
        node = self._edges.follow(node, self._numbered(seen))
        return states, self._arrive(step + 1, run, states, node)

    def _arrive(self, steps: int, run: Ints, states: Any, node: Ints) -> Ints:
        for k, risk in self._meters.risks.items():
            if steps <= risk.steps and (is_risky := self._is_risky.get(risk.name)):
                self.totals[k, run[self._calls.mask("is_risky", is_risky, states)]] = 1.0
        if is_terminal := self._meters.simulator.is_terminal:
            node[self._calls.mask("is_terminal", is_terminal, states)] = STOP
        return node

    def _numbered(self, seen: Coded) -> Any:
        names, places = self._meters.observations, []
        for label in seen[0]:
            place = names.find(label)
            if place is None and names.is_anonymous and label in names.labels:  # True, or 1.0
                place = int(label)
            places.append(len(names) if place is None else place)
        if places == [*range(len(places))]:
            return seen[1]
        return places[0] if len(places) == 1 else np.take(places, seen[1])

    def _fail(self, step: int, run: Ints) -> None:
        self.marks[1, run] = True
        for k in range(1, len(self.totals)):
            if k in self._meters.risks or k in self._budgets:
                self.totals[k, run] = np.inf if k in self._budgets else 1.0
            elif self._worst_case:
                self.totals[k, run] += self._meters.most_from(k, step)
            else:
                self.missing[1, k] += len(run) * self._meters.most_from(k, step)

    def _cut(self, step: int, run: Ints, node: Ints, is_last: bool) -> None:
        """With no horizon: stop the runs that no longer matter, and at the last step all."""
        has_weight, going = self._meters.discount**step > NEGLIGIBLE, node > STOP
        risks = [k for k, risk in self._meters.risks.items() if step < risk.steps]
        undecided = (self.totals[risks][:, run] == 0) & going
        is_open = going if has_weight else undecided.any(axis=0)
        if is_last and is_open.any():
            self.marks[0, run[is_open]] = True
            self.missing[1, risks] += undecided.sum(axis=1)
            if has_weight:
                self.missing[:, 0] = -np.inf, np.inf
                for k in self._meters.costs:
                    self.missing[1, k] += going.sum() * self._meters.most_from(k, step)
        node[going if is_last else going & ~is_open] = STOP


def _groups(actions: Any) -> list[tuple[int, Any]]:
    """Each action that is taken, and by which runs. None stands for all."""
    low, high = int(actions.min()), int(actions.max())
    if low == high:
        return [(low, None)]
    if high - low < 8:  # A few comparisons are quicker than a sort.
        places = [np.flatnonzero(actions == action) for action in range(low, high + 1)]
    else:
        order = np.argsort(actions, kind="stable")
        places = np.split(order, np.flatnonzero(np.diff(actions[order])) + 1)
    return [(int(actions[at[0]]), at) for at in places if len(at)]

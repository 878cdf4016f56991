"""Following one history: the belief, and how much of it has failed."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cpomdp_ilp._util.arrays import Ints, gather
from cpomdp_ilp.model.constraints import Penalty, Risk
from cpomdp_ilp.model.graph import UNSEEN
from cpomdp_ilp.model.problem import Problem, at_step
from cpomdp_ilp.model.tables import Table


@dataclass(frozen=True)
class Belief:
    """The distribution over `states` after `step` actions.

    `failed[k]` is the part of `mass` that has failed constraint k, and `safe[k]` the rest.
    Both are carried, because either may be too small to get by subtraction.
    """

    problem: Problem
    step: int
    states: Ints
    mass: Table
    failed: Table
    safe: Table

    @classmethod
    def start(cls, problem: Problem) -> "Belief":
        states = np.flatnonzero(problem.model.initial_belief)
        mass = problem.model.initial_belief[states]
        share = np.zeros((len(problem.constraints), len(states)))
        for k, limit in enumerate(problem._resolved):
            if isinstance(limit, Risk):
                share[k] = limit.failed[states]
        return cls(problem, 0, states, mass, mass * share, mass * (1 - share))

    def first_branches(self) -> Iterator[tuple[int, float, "Belief"]]:
        """Each initial observation, with its probability and the belief that it leaves."""
        sight = self.problem.model._first_sight
        seen = np.full(len(self.states), UNSEEN) if sight is None else sight[self.states]
        return self._split(np.arange(len(seen)), seen, np.ones(len(seen)))

    def act(self, action: int) -> tuple["Belief", Table]:
        """The belief after `action` and before its observation, and the usage of that step."""
        model = self.problem.model
        source, entry = gather(model._moves.indptr, action * model.num_states + self.states)
        states, slot = np.unique(model._moves.indices[entry], return_inverse=True)

        def moved(mass: Table) -> Table:
            return np.bincount(slot, mass[source] * model._moves.data[entry], len(states)).astype(
                np.float64
            )

        usage = np.zeros(len(self.failed))
        failed, safe = np.zeros((2, len(usage), len(states)))
        for k, limit in enumerate(self.problem._resolved):
            failed[k], safe[k] = moved(self.failed[k]), moved(self.safe[k])
            if isinstance(limit, Penalty):
                cost = at_step(limit.table, self.step)[self.states, action]
                usage[k] = model.discount**self.step * (self.mass @ cost)
            elif self.step < limit.steps:
                lost = safe[k] * limit.risky[states]
                usage[k] = lost.sum()
                failed[k] += lost
                safe[k] -= lost
        after = Belief(
            self.problem, self.step + 1, states.astype(np.int64), moved(self.mass), failed, safe
        )
        return after, usage

    def branches(self, action: int) -> Iterator[tuple[int, float, "Belief"]]:
        """Like `first_branches`, for the belief that `act(action)` returned."""
        model = self.problem.model
        source, entry = gather(model._sights.indptr, action * model.num_states + self.states)
        return self._split(source, model._sights.indices[entry], model._sights.data[entry])

    def dense(self, values: Table) -> Table:
        """`values`, which run along `states`, spread over all of the model's states."""
        spread = np.zeros(self.problem.model.num_states)
        spread[self.states] = values
        return spread

    def _split(
        self, source: Ints, seen: Ints, likelihood: Table
    ) -> Iterator[tuple[int, float, "Belief"]]:
        order = np.argsort(seen, kind="stable")
        for group in np.split(order, np.flatnonzero(np.diff(seen[order])) + 1):
            rows = source[group]
            probability = float(self.mass[rows] @ likelihood[group])
            if probability > 0:
                scale = likelihood[group] / probability
                parts = (part[..., rows] * scale for part in (self.mass, self.failed, self.safe))
                belief = Belief(self.problem, self.step, self.states[rows], *parts)
                yield int(seen[group[0]]), probability, belief

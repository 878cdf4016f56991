"""Following one history: the belief, and how much of it has failed."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cpomdp_ilp._util.arrays import Ints, gather, offsets
from cpomdp_ilp.inputs.split_states import origin
from cpomdp_ilp.inputs.tables import Table
from cpomdp_ilp.model.block_diagonal import pooled
from cpomdp_ilp.model.constraints.monitor import FAILED
from cpomdp_ilp.model.constraints.run_budget import check_totals
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.policy.graph import UNSEEN


class _Totals(NamedTuple):
    """The mass that is within a run budget, by what it has spent and its place along `states`."""

    total: Ints
    place: Ints
    mass: Table

    def through(self, source: Ints, target: Ints, chance: Table, num_places: int) -> "_Totals":
        """After the entries of a matrix, which are sorted by `source`."""
        own, entry = gather(offsets(np.bincount(source, minlength=num_places)), self.place)
        totals, kind = np.unique(self.total, return_inverse=True)
        check_totals(len(totals))
        width = int(target.max()) + 1
        keys, slot = np.unique(kind[own] * width + target[entry], return_inverse=True)
        mass = np.bincount(slot, self.mass[own] * chance[entry], len(keys)).astype(np.float64)
        return _Totals(totals[keys // width], keys % width, mass)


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
    totals: dict[int, _Totals]  # for each monitor with memory

    @classmethod
    def start(cls, problem: Problem) -> "Belief":
        problem = pooled(problem)
        states = np.flatnonzero(problem.model.initial_belief)
        mass = problem.model.initial_belief[states]
        share, totals = np.zeros((len(problem.constraints), len(states))), {}
        for k, monitor in enumerate(problem._monitors):
            share[k] = monitor.start(states)
            if monitor.has_memory:
                totals[k] = _Totals(0 * states, np.arange(len(states)), mass)
        return cls(problem, 0, states, mass, mass * share, mass * (1 - share), totals)

    def first_branches(self) -> Iterator[tuple[int, float, "Belief"]]:
        """Each initial observation, with its probability and the belief that it leaves."""
        initial = self.problem.model._initial_observation
        seen = np.full(len(self.states), UNSEEN) if initial is None else initial[self.states]
        return self._split(np.arange(len(seen)), seen, np.ones(len(seen)))

    def act(self, action: int) -> tuple["Belief", Table]:
        """The belief after `action` and before its observation, and the usage of that step."""
        model = self.problem.model._at(self.step)
        source, entry = gather(model._transitions.indptr, action * model.num_states + self.states)
        states, slot = np.unique(model._transitions.indices[entry], return_inverse=True)

        chance, size = model._transitions.data[entry], len(self.states)

        def moved(mass: Table, share: Table | float = 1.0) -> Table:
            return np.bincount(slot, mass[source] * chance * share, len(states)).astype(np.float64)

        usage, totals = np.zeros(len(self.failed)), {}
        failed, safe = np.zeros((2, len(usage), len(states)))
        for k, monitor in enumerate(self.problem._monitors):
            if k in self.totals:
                total, place, mass = self.totals[k]
                total = monitor.step(self.step, total, self.states[place], action)
                over = total == FAILED
                lost = moved(np.bincount(place[over], mass[over], size).astype(np.float64))
                left = _Totals(total[~over], place[~over], mass[~over])
                totals[k] = left.through(source, slot, chance, size)
                safe[k] = np.bincount(totals[k].place, totals[k].mass, len(states))
            else:
                fails = monitor.failure(self.step, entry)
                lost, safe[k] = moved(self.safe[k], fails), moved(self.safe[k], 1 - fails)
            charged = self.mass @ monitor.usage(self.step, self.states, action)
            usage[k] = model.discount**self.step * charged + lost.sum()
            failed[k] = moved(self.failed[k]) + lost
        mass, states = moved(self.mass), states.astype(np.int64)
        return Belief(self.problem, self.step + 1, states, mass, failed, safe, totals), usage

    def branches(self, action: int) -> Iterator[tuple[int, float, "Belief"]]:
        """Like `first_branches`, for the belief that `act(action)` returned."""
        model = self.problem.model._at(self.step - 1)
        source, entry = gather(
            model._observation_probs.indptr, action * model.num_states + self.states
        )
        return self._split(
            source, model._observation_probs.indices[entry], model._observation_probs.data[entry]
        )

    def dense(self, values: Table) -> Table:
        """`values`, which run along `states`, spread over all of the model's states."""
        spread = np.zeros(self.problem.model.num_states)
        spread[self.states] = values
        return spread

    def by_original_state(self) -> Table:
        """The probability of each of the user's states, over its copies and its scenarios."""
        source = self.problem._origin
        source = origin(self.problem.model._states) if source is None else source
        return np.bincount(source, self.dense(self.mass)).astype(np.float64)

    def _split(
        self, source: Ints, seen: Ints, likelihood: Table
    ) -> Iterator[tuple[int, float, "Belief"]]:
        order = np.argsort(seen, kind="stable")
        for group in np.split(order, np.flatnonzero(np.diff(seen[order])) + 1):
            rows = source[group]
            probability = float(self.mass[rows] @ likelihood[group])
            if probability > 0:
                scale = likelihood[group] / probability
                mass, failed, safe = (
                    p[..., rows] * scale for p in (self.mass, self.failed, self.safe)
                )
                kept = rows, np.arange(len(rows)), scale, len(self.states)
                totals = {k: own.through(*kept) for k, own in self.totals.items()}
                belief = Belief(
                    self.problem, self.step, self.states[rows], mass, failed, safe, totals
                )
                yield int(seen[group[0]]), probability, belief

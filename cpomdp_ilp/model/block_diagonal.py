"""A problem with scenarios as a plain one, whose hidden state includes the scenario.

Each scenario has a block of the states, and no transition leaves a block. The actions and the
observations stay as they are, and so do the policies.
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from cpomdp_ilp._util.arrays import Floats, Ints
from cpomdp_ilp.errors import CpomdpError
from cpomdp_ilp.inputs.by_step import ByStep
from cpomdp_ilp.inputs.matrices import per_action
from cpomdp_ilp.inputs.split_states import origin
from cpomdp_ilp.model.constraints.base import Constraint
from cpomdp_ilp.model.pomdp import POMDP
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.model.steps import from_steps

# In a belief, a scenario of weight 0 has this much. It counts once the others are ruled out.
_LEAST_WEIGHT = 1e-100


@dataclass(frozen=True, repr=False)
class _InScenario:
    """A state of the block-diagonal model. A message shows it by the user's name."""

    scenario: int
    state: Hashable

    def __repr__(self) -> str:
        return f"{self.state!r} (in scenario {self.scenario})"


class Blocks:
    """The block-diagonal model of a problem, and its tables and constraints.

    Args:
        start: The probability of each block.
        scale: The factor on each block's rewards.
    """

    def __init__(self, problem: Problem, start: Floats, scale: Floats) -> None:
        self._whole, self._start, self._scale = problem, start, scale
        self._each = [own._stationary() for own in problem.scenarios]
        steps = np.arange(1 if problem.horizon == math.inf else problem.horizon)
        places = np.column_stack([own.model._table_at(steps) for own in self._each])
        # At each step, which of its tables each scenario has.
        self._tables, order = np.unique(places, axis=0, return_inverse=True)
        self._order = order.ravel()

    def joined(self, parts: Mapping[int, Any], axis: int = 0) -> Any:
        """Arrays by scenario, end to end along their states. The other blocks get zeros."""
        shapes = (np.delete(np.shape(own), axis) for own in parts.values())
        shape, dtype = np.max([*shapes], axis=0), np.result_type(*map(np.asarray, parts.values()))
        sizes = (np.insert(shape, axis, own.model.num_states).astype(int) for own in self._each)
        zero = np.zeros((), dtype)
        return np.concatenate(
            [np.broadcast_to(parts.get(m, zero), n) for m, n in enumerate(sizes)], axis
        )

    def costs(self, parts: Mapping[int, Any]) -> Any:
        """From tables `[t, s, a]`, with one t where they do not vary."""
        table = self.joined({m: np.asarray(own) for m, own in parts.items()}, 1)
        return table[0] if len(table) == 1 else table

    def hazard(self, monitors: Mapping[int, Any]) -> Any:
        def at(tables: Ints) -> tuple[Any, ...]:
            parts = {m: own.for_table(tables[m]).hazard_matrix() for m, own in monitors.items()}
            return self._diagonal(parts)

        each = tuple(map(at, self._tables))
        return each[0] if len(each) == 1 else ByStep(each, self._order, False)

    def constraint(self, k: int, scenarios: Sequence[int]) -> Constraint:
        """Constraint `k`, which counts only in some blocks."""
        monitors = {m: self._each[m]._monitors[k] for m in scenarios}
        return self._whole.constraints[k]._on_blocks(monitors, self)

    def problem(self, constraints: Sequence[Constraint]) -> Problem:
        def scaled(name: str, axis: int) -> Any:
            tables = {m: vars(own)[name] for m, own in enumerate(self._each)}
            parts = {m: self._scale[m] * own for m, own in tables.items() if own is not None}
            return self.joined(parts, axis) if parts else None

        rewards = scaled("step_reward", 1), scaled("terminal_reward", 0)
        whole = self._whole
        return Problem(self.model, whole.horizon, constraints, whole.full_horizon, *rewards)

    @cached_property
    def origin(self) -> Ints:
        """For each state, the user's state that it stands for."""
        pairs = zip(self._whole.scenarios, self._each, strict=True)
        return np.concatenate(
            [np.resize(origin(a.model._states), b.model.num_states) for a, b in pairs]
        )

    @cached_property
    def model(self) -> POMDP:
        each = [*map(self._step_model, range(len(self._tables)))]
        return each[0] if len(each) == 1 else from_steps(each[k] for k in self._order)

    def _step_model(self, k: int) -> POMDP:
        each = [own.model._models[at] for own, at in zip(self._each, self._tables[k], strict=True)]
        first, sizes = each[0], [own.num_states for own in each]
        shown = (per_action(own._observation_probs, own.num_states) for own in each)
        reward, belief, terminal, available = (
            np.concatenate([vars(own)[name] for own in each])
            for name in ("reward", "initial_belief", "_terminal", "_available")
        )
        seen = [own for model in each for own in model.initial_observation or ()]
        return POMDP(
            self._diagonal(dict(enumerate(own._transitions for own in each))),
            [sparse.vstack(own, "csr") for own in zip(*shown, strict=True)],
            reward * np.repeat(self._scale, sizes)[:, None],
            belief * np.repeat(self._start, sizes),
            first.discount,
            first.minimize,
            [_InScenario(m, state) for m, own in enumerate(each) for state in own.states],
            first._actions,
            first._observations,
            terminal=terminal,
            available=available,
            initial_observation=seen or None,
            # Tables that differ only in their hazards must stay apart in `from_steps`.
            penalties={"table": np.full(reward.shape, k)} if len(self._tables) > 1 else None,
        )

    def _diagonal(self, matrices: Mapping[int, Any]) -> tuple[Any, ...]:
        """From matrices with a row at a × S + s, a block-diagonal one for each action."""
        A = self._whole.model.num_actions
        blocks = [
            per_action(matrices[m], S) if m in matrices else [sparse.csr_array((S, S))] * A
            for m, S in enumerate(own.model.num_states for own in self._each)
        ]
        return tuple(sparse.block_diag(own, "csr") for own in zip(*blocks, strict=True))


def pooled(problem: Problem) -> Problem:
    """For following a history: it starts by the weights, and each usage is their weighted mean.

    A problem without scenarios stays as it is.
    """
    if problem.scenarios and problem._pooled is None:
        weights = np.maximum(problem.model.weights, _LEAST_WEIGHT)
        blocks, every = Blocks(problem, weights, np.ones(len(weights))), range(len(weights))
        found = blocks.problem([blocks.constraint(k, every) for k in range(len(problem.bounds))])
        found._origin, problem._pooled = blocks.origin, found
    return problem._pooled or problem


class BudgetRows:
    """For solving: row k × M + m is constraint k in scenario m of M.

    All blocks start with the probability 1/M, so that a weight of 0 hides none, and the weights
    scale the rewards. A row's usage and bound are therefore 1/M of the scenario's.
    """

    def __init__(self, problem: Problem) -> None:
        if any(monitor.every_history for monitor in problem._monitors):
            raise CpomdpError(
                "scope='every_history' cannot be solved with scenarios, as each would need its "
                "own probability of every history; use scope='overall'"
            )
        self._names, self._count = problem.constraint_names, len(problem.scenarios)
        start = np.full(self._count, 1 / self._count)
        self._blocks = Blocks(problem, start, self._count * np.array(problem.model.weights))

    def problem(self, rows: Sequence[int]) -> Problem:
        """With only these rows. The caller sets their bounds."""
        blocks, pairs = self._blocks, [divmod(row, self._count) for row in rows]
        joint = blocks.problem(
            [
                replace(blocks.constraint(k, [m]), name=f"{self._names[k]} in scenario {m}")
                for k, m in pairs
            ]
        )
        monitors, wholes = joint._monitors, {}
        for at, (k, _) in enumerate(pairs):
            if monitors[at].fails_on_transitions:
                if k not in wholes:
                    given = blocks.constraint(k, [m for own, m in pairs if own == k])
                    wholes[k] = given._monitor(joint.model, joint.horizon)
                monitors[at] = replace(monitors[at], part_of=wholes[k])
        return joint

"""The model: dynamics, observations, rewards and the start."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from cpomdp_ilp._util import checks
from cpomdp_ilp._util.arrays import Bools, Bools2, Ints, owners
from cpomdp_ilp.errors import CpomdpError
from cpomdp_ilp.model.names import Names
from cpomdp_ilp.model.selection import select_states
from cpomdp_ilp.model.tables import Table, dense, normalise_rows, shaped, stacked


class POMDP:
    """A partially observable Markov decision process. It never changes once built.

    Args:
        transition: `[a, s, s']`, as nested lists, an array, or a sparse matrix per action.
        observation: `[a, s', o]` in the same forms, or `[s', o]` for all actions.
        reward: `[s, a]`. The expectation is taken of `[s, a, s']` and `[s, a, s', o]`.
        initial_belief: `[s]`.
        discount: Step t, from 0, weighs rewards and penalties by `discount ** t`.
        minimize: Whether the rewards are costs.
        states, actions, observations: Names, which may be any hashable values.
        terminal: States that absorb, and in which no action earns or costs anything.
        available: Booleans `[s, a]`. A plan takes an action only where it is available in
            every state that the history leaves possible.
        initial_observation: For each state, what is observed before the first action.
        variables: For a factored model, the values of each state variable. The last
            variable changes fastest along the states.
        risky: States that the model's author calls risky, to hand to a `ChanceConstraint`.
        max_horizon: The longest horizon for which the model is complete.
    """

    def __init__(
        self,
        transition: Any,
        observation: Any,
        reward: Any,
        initial_belief: Any,
        discount: float = 1.0,
        minimize: bool = False,
        states: Iterable[Hashable] | None = None,
        actions: Iterable[Hashable] | None = None,
        observations: Iterable[Hashable] | None = None,
        *,
        terminal: Any = (),
        available: Any = None,
        initial_observation: Iterable[Hashable] | None = None,
        variables: Mapping[str, Sequence[str]] | None = None,
        risky: Any = (),
        max_horizon: int | None = None,
    ) -> None:
        moves, num_actions = stacked("transition", transition, "[a, s, s']")
        num_states = moves.shape[1]
        if moves.shape[0] != num_actions * num_states or num_states == 0:
            shape = (num_actions, moves.shape[0] // num_actions, num_states)
            raise CpomdpError(f"transition has shape {shape}; it must be [a, s, s']")
        sights, count = stacked("observation", observation, "[a, s', o] or [s', o]", num_actions)
        if (count, sights.shape[0]) != (num_actions, moves.shape[0]):
            raise CpomdpError(
                f"observation has shape {(count, sights.shape[0] // count, sights.shape[1])}; it "
                f"must be [a, s', o] or [s', o], with {num_actions} actions and {num_states} states"
            )
        self._states = Names("state", num_states, states)
        self._actions = Names("action", num_actions, actions)
        self._observations = Names("observation", sights.shape[1], observations)
        self.discount = checks.number("discount", discount, 0, 1)
        self.minimize = checks.flag("minimize", minimize)
        self.max_horizon = max_horizon and checks.whole("max_horizon", max_horizon, 1)
        self.variables = self._checked_variables(variables or {})
        self._terminal = self._select(terminal)
        self._risky = self._select(risky)
        self._available = self._checked_available(available)
        self._first_sight = self._checked_first_sight(initial_observation)

        # Both matrices have one row for each action and state, at a * num_states + s.
        self._moves = self._absorbing(moves)
        self._sights = sights
        normalise_rows(self._moves, self._row_namer("transition"), ~self._available.T.ravel())
        normalise_rows(self._sights, self._row_namer("observation"))
        self.initial_belief = self._checked_belief(initial_belief)
        self.reward = self._expected(reward)

    @property
    def states(self) -> Sequence[Hashable]:
        """The states' names, or their indices where they have none."""
        return self._states.labels

    @property
    def actions(self) -> Sequence[Hashable]:
        """The actions' names, or their indices where they have none."""
        return self._actions.labels

    @property
    def observations(self) -> Sequence[Hashable]:
        """The observations' names, or their indices where they have none."""
        return self._observations.labels

    @property
    def num_states(self) -> int:
        return len(self._states)

    @property
    def num_actions(self) -> int:
        return len(self._actions)

    @property
    def num_observations(self) -> int:
        return len(self._observations)

    @cached_property
    def transition(self) -> tuple[Any, ...]:
        """A sparse matrix `[s, s']` for each action."""
        return self._per_action(self._moves)

    @cached_property
    def observation(self) -> tuple[Any, ...]:
        """A sparse matrix `[s', o]` for each action."""
        return self._per_action(self._sights)

    @property
    def terminal(self) -> tuple[Hashable, ...]:
        return tuple(self.states[s] for s in np.flatnonzero(self._terminal).tolist())

    @property
    def risky(self) -> tuple[Hashable, ...]:
        return tuple(self.states[s] for s in np.flatnonzero(self._risky).tolist())

    @property
    def available(self) -> Bools2:
        return self._available.copy()

    @property
    def initial_observation(self) -> tuple[Hashable, ...] | None:
        if self._first_sight is None:
            return None
        return tuple(self.observations[o] for o in self._first_sight)

    def replace(self, **changes: Any) -> "POMDP":
        """A model like this one, with some of the constructor's arguments changed."""
        checks.known_names("argument", changes, _ARGUMENTS)
        kept = {name: getattr(self, name) for name in _ARGUMENTS if name not in changes}
        if "states" in changes:
            kept |= {"terminal": self._terminal, "risky": self._risky}
        if "observations" in changes and self._first_sight is not None:
            names = Names("observation", self.num_observations, changes["observations"]).labels
            kept["initial_observation"] = [names[o] for o in self._first_sight]
        return POMDP(**(kept | changes))

    def __repr__(self) -> str:
        return (
            f"POMDP({self.num_states} states, {self.num_actions} actions, "
            f"{self.num_observations} observations, discount={self.discount:g}, "
            f"minimize={self.minimize})"
        )

    def _select(self, states: Any) -> Bools:
        return select_states(self._states, self.variables, states)

    def _per_action(self, matrix: Any) -> tuple[Any, ...]:
        size = self.num_states
        return tuple(matrix[a * size : (a + 1) * size] for a in range(self.num_actions))

    def _row_namer(self, table: str) -> Any:
        def describe(row: int) -> str:
            action, state = divmod(row, self.num_states)
            return (
                f"the {table} row of action {self.actions[action]!r}, state {self.states[state]!r}"
            )

        return describe

    def _absorbing(self, moves: Any) -> Any:
        if not self._terminal.any():
            return moves
        ends = np.tile(self._terminal, self.num_actions)
        rows = np.flatnonzero(ends)
        loops = sparse.csr_array((np.ones(len(rows)), (rows, rows % self.num_states)), moves.shape)
        moves.data[ends[owners(moves.indptr)]] = 0
        return moves + loops

    def _checked_variables(self, given: Mapping[str, Sequence[str]]) -> dict[str, tuple[str, ...]]:
        checks.instance("variables", given, Mapping)
        for values in given.values():
            checks.instance("each variable's values", values, Iterable)
        variables = {name: tuple(values) for name, values in given.items()}
        if variables and math.prod(map(len, variables.values())) != self.num_states:
            raise CpomdpError(f"the variables' values must combine to {self.num_states} states")
        return variables

    def _checked_available(self, given: Any) -> Bools2:
        shape = (self.num_states, self.num_actions)
        if given is None:
            return np.ones(shape, bool)
        table = shaped("available", given, {"[s, a]": shape})
        if not np.isin(table, (0, 1)).all():
            raise CpomdpError("available must hold only True and False")
        return (table == 1) | self._terminal[:, None]

    def _checked_first_sight(self, given: Iterable[Hashable] | None) -> Ints | None:
        if given is None:
            return None
        items = given if isinstance(given, Iterable) else ()
        seen = np.array([self._observations.index(item) for item in items], np.int64)
        if len(seen) != self.num_states:
            raise CpomdpError(f"initial_observation needs {self.num_states} entries, one a state")
        return seen

    def _checked_belief(self, given: Any) -> Table:
        row = sparse.csr_array(shaped("initial_belief", given, {"[s]": (self.num_states,)})[None])
        normalise_rows(row, lambda _: "initial_belief")
        return dense("initial_belief", row.toarray()[0])

    def _expected(self, given: Any) -> Table:
        S, A, Z = self.num_states, self.num_actions, self.num_observations
        layouts = {"[s, a]": (S, A), "[s, a, s']": (S, A, S), "[s, a, s', o]": (S, A, S, Z)}
        table = shaped("reward", given, layouts)
        if table.ndim == 4:
            table = np.einsum("sato,ato->sat", table, self._sights.toarray().reshape(A, S, Z))
        if table.ndim == 3:
            table = np.einsum("sat,ast->sa", table, self._moves.toarray().reshape(A, S, S))
        return dense("reward", np.where(self._terminal[:, None], 0.0, table))


_ARGUMENTS = [
    "transition",
    "observation",
    "reward",
    "initial_belief",
    "discount",
    "minimize",
    "states",
    "actions",
    "observations",
    "terminal",
    "available",
    "initial_observation",
    "variables",
    "risky",
    "max_horizon",
]

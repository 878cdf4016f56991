"""Building a model from functions over hashable states."""

import inspect
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse

from cpomdp_ilp._util import checks
from cpomdp_ilp.errors import CpomdpError, TooLargeError
from cpomdp_ilp.model.pomdp import POMDP
from cpomdp_ilp.model.tables import ROW_TOLERANCE

#: A mapping from outcome to probability, or a list of such pairs.
Distribution = Mapping[Any, float] | Iterable[tuple[Any, float]]


def from_functions(
    initial: Distribution,
    actions: Iterable[Hashable],
    successors: Callable[[Any, Any], Distribution],
    observations: Callable[[Any, Any], Distribution],
    reward: Callable[..., float],
    horizon: int | None,
    *,
    is_risky: Callable[[Any], bool] = lambda _: False,
    is_terminal: Callable[[Any], bool] = lambda _: False,
    is_available: Callable[[Any, Any], bool] = lambda _, __: True,
    discount: float = 1.0,
    minimize: bool = False,
    max_states: int = 1_000_000,
) -> POMDP:
    """Enumerate the states that `horizon` steps can reach, or with None, all that any can.

    The states, actions and observations are the model's names. The risky states are
    `model.risky`, ready for a `ChanceConstraint`.

    Args:
        successors: `(state, action)` to a distribution over next states.
        observations: `(action, next_state)` to a distribution over observations.
        reward: Takes `(state, action)`, and optionally `next_state`, and then `observation`.
        is_available: Takes `(state, action)`.
    """
    if horizon is not None:
        checks.whole("horizon", horizon, 1)
    given = {"successors": successors, "observations": observations, "reward": reward}
    given |= {"is_risky": is_risky, "is_terminal": is_terminal, "is_available": is_available}
    for name, function in given.items():
        if not callable(function):
            raise CpomdpError(f"{name} must be a function, not a {type(function).__name__}")
    moves = list(actions) if isinstance(actions, Iterable) and not isinstance(actions, str) else []
    if not moves:
        raise CpomdpError("actions must be a list with at least one action")
    start = _checked("initial", initial)
    walk = _Walk(moves, observations, reward, checks.whole("max_states", max_states, 1))
    for state in start:
        walk.index(state, 0)

    terminal, available, rewards = [], [], []
    for s, (state, depth) in enumerate(walk.found()):
        terminal.append(bool(is_terminal(state)))
        acts = not terminal[-1] and depth != horizon
        available.append([not acts or bool(is_available(state, action)) for action in moves])
        rewards.append([0.0] * len(moves))
        for a, action in enumerate(moves):
            if acts and available[s][a]:
                outcomes = _checked(f"successors({state!r}, {action!r})", successors(state, action))
                rewards[s][a] = walk.act(s, a, outcomes, depth + 1)
            elif not acts:
                walk.moves[a].append((s, s, 1.0))
            if terminal[-1] and depth != horizon:
                walk.sight(a, s)

    size = len(walk.states)
    return POMDP(
        [_matrix(entries, size, size) for entries in walk.moves],
        walk.observation_matrices(),
        rewards,
        np.append(list(start.values()), np.zeros(size - len(start))),
        discount,
        minimize,
        walk.states,
        moves,
        walk.seen or ["nothing"],
        terminal=terminal,
        available=available,
        risky=is_risky,
        max_horizon=horizon if walk.depths[-1] == horizon else None,
    )


class _Walk:
    """What a breadth-first walk has found so far."""

    def __init__(
        self,
        actions: list[Hashable],
        observations: Callable[[Any, Any], Distribution],
        reward: Callable[..., float],
        max_states: int,
    ) -> None:
        self.states: list[Hashable] = []
        self.depths: list[int] = []
        self.seen: dict[Hashable, int] = {}
        self.moves: list[list[tuple[int, int, float]]] = [[] for _ in actions]
        self._actions, self._observations, self._reward = actions, observations, reward
        self._arity, self._max_states = _arity(reward), max_states
        self._index: dict[Hashable, int] = {}
        self._sights: dict[tuple[int, int], dict[Hashable, float]] = {}

    def found(self) -> Iterator[tuple[Hashable, int]]:
        """Each state and its depth, those found meanwhile included."""
        return zip(self.states, self.depths, strict=True)

    def index(self, state: Hashable, depth: int) -> int:
        if state not in self._index:
            if len(self.states) == self._max_states:
                raise TooLargeError(
                    f"over {self._max_states:,} states are reachable; "
                    "lower the horizon, or raise max_states"
                )
            self._index[state] = len(self.states)
            self.states.append(state)
            self.depths.append(depth)
        return self._index[state]

    def sight(self, a: int, s: int) -> dict[Hashable, float]:
        if (a, s) not in self._sights:
            arguments = self._actions[a], self.states[s]
            self._sights[a, s] = _checked(
                f"observations{arguments}", self._observations(*arguments)
            )
            for observation in self._sights[a, s]:
                self.seen.setdefault(observation, len(self.seen))
        return self._sights[a, s]

    def act(self, s: int, a: int, outcomes: dict[Hashable, float], depth: int) -> float:
        """Record the outcomes of an action, and return its expected reward."""
        taken = self.states[s], self._actions[a]
        terms: list[tuple[tuple[Hashable, ...], float]] = [(taken, 1.0)] if self._arity == 2 else []
        for landed, chance in outcomes.items():
            self.moves[a].append((s, self.index(landed, depth), chance))
            sight = self.sight(a, self._index[landed])
            if self._arity == 3:
                terms.append(((*taken, landed), chance))
            elif self._arity == 4:
                terms += [((*taken, landed, seen), chance * p) for seen, p in sight.items()]
        return sum(p * checks.number(f"reward{args}", self._reward(*args)) for args, p in terms)

    def observation_matrices(self) -> list[Any]:
        """Where an action cannot lead to a state, that row is never used, and any will do."""
        size = len(self.states)
        entries: list[list[tuple[int, int, float]]] = [[] for _ in self._actions]
        for a, cells in enumerate(entries):
            for s in range(size):
                known = self._sights.get((a, s))
                cells += (
                    [(s, self.seen[o], p) for o, p in known.items()] if known else [(s, 0, 1.0)]
                )
        return [_matrix(cells, size, max(len(self.seen), 1)) for cells in entries]


def _checked(name: str, given: Any) -> dict[Hashable, float]:
    """A distribution without its zeros. Pairs with the same outcome add up."""
    merged: dict[Hashable, float] = {}
    try:
        for outcome, chance in given.items() if isinstance(given, Mapping) else given:
            if checks.number(f"a probability in {name}", chance, 0) > 0:
                merged[outcome] = merged.get(outcome, 0.0) + float(chance)
    except (TypeError, ValueError):
        raise CpomdpError(
            f"{name} must map hashable outcomes to probabilities, such as {{outcome: 1.0}}"
        ) from None
    total = sum(merged.values())
    if abs(total - 1) > ROW_TOLERANCE:
        raise CpomdpError(f"{name} sums to {total:.9g}; it must sum to 1")
    return merged


def _arity(reward: Callable[..., float]) -> int:
    for count in (2, 3, 4):
        with suppress(TypeError, ValueError):
            inspect.signature(reward).bind(*range(count))
            return count
    raise CpomdpError(
        "reward must take (state, action), then optionally next_state and observation"
    )


def _matrix(entries: list[tuple[int, int, float]], rows: int, columns: int) -> Any:
    row, column, value = np.array(entries).reshape(-1, 3).T
    return sparse.csr_array((value, (row.astype(int), column.astype(int))), (rows, columns))

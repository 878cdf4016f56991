"""Building a model from functions over hashable states."""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from itertools import islice, product
from typing import Any

import numpy as np
from scipy import sparse

from cpomdp_ilp._util import checks
from cpomdp_ilp._util.arrays import Bools
from cpomdp_ilp.bridges.step_functions import Outcome, StepFunction
from cpomdp_ilp.errors import CpomdpError, TooLargeError
from cpomdp_ilp.inputs.callbacks import (
    aliases_of,
    check_signature,
    of_state_and_action,
    returned_number,
    takes_previous_state,
)
from cpomdp_ilp.inputs.names import Names, plain_scalar
from cpomdp_ilp.inputs.previous_state import ByTransition
from cpomdp_ilp.inputs.tables import ROUNDED_ROW, ROW_TOLERANCE, warn_of_sum, wrong_sum
from cpomdp_ilp.inputs.watched import Watched
from cpomdp_ilp.model.cost_functions import ONLY_STATE_AND_ACTION, check_state_is_observed
from cpomdp_ilp.model.coverage import Coverage
from cpomdp_ilp.model.internals import with_coverage
from cpomdp_ilp.model.pomdp import POMDP

#: A mapping from outcome to probability, or a list of such pairs.
Distribution = Mapping[Any, float] | Iterable[tuple[Any, float]]
_Entries = list[tuple[int, int, float]]
_MOST_ITEMS = 10_000_000  # An iterator may never end.


def from_functions(
    initial: Distribution,
    actions: Iterable[Hashable] | Callable[[Any], Iterable[Hashable]],
    successors: Callable[[Any, Any], Distribution],
    observations: Callable[..., Distribution],
    reward: Callable[..., float],
    horizon: int | None,
    *,
    is_risky: Callable[[Any], bool] = lambda _: False,
    is_terminal: Callable[[Any], bool] = lambda _: False,
    is_available: Callable[[Any, Any], bool] = lambda _, __: True,
    discount: float = 1.0,
    minimize: bool = False,
    max_states: int = 1_000_000,
    hazard: Callable[..., float] | None = None,
    penalties: Mapping[str, Callable[..., float]] | None = None,
    terminal_reward: Callable[[Any], float] | None = None,
    normalise: bool = False,
) -> POMDP:
    """Enumerate the states that `horizon` steps can reach, or with None, all that any can.

    The states, actions and observations are the model's names. The risky states are
    `model.risky`, ready for a `ChanceConstraint`. The functions get their arguments by position,
    unless a parameter is clearly named `state`, `action`, `next_state` or `observation`.

    Args:
        initial: A distribution over states. Like the others, it is a mapping from outcome to
            probability, or a list of such pairs.
        actions: A list of all actions, or a function from a state to its legal ones. A state
            that has none is terminal: the task has ended there.
        successors: `(state, action)` to a distribution over next states.
        observations: `(action, next_state)` to a distribution over observations. One that needs
            three arguments is given `(state, action, next_state)`.
        reward: Takes `(state, action)`, and optionally `next_state`, and then `observation`. It
            gives an expectation, and must not draw random numbers.
        horizon: The number of steps to enumerate. None enumerates all reachable states.
        is_risky: Takes a state, and says whether it belongs to `model.risky`.
        is_terminal: Takes a state, and says whether a run ends there.
        is_available: Takes `(state, action)`, and says whether the action may be taken.
        discount: Step t, from 0, weighs rewards and penalties by `discount ** t`.
        minimize: Whether the rewards are costs.
        max_states: The most states to enumerate.
        hazard: Takes `(state, action)`, and optionally `next_state`, and gives the probability
            that the step fails. It becomes `model.hazard`.
        penalties: By name, functions of `(state, action)`, `(state)` or `(action)`. They become
            `model.penalties`.
        terminal_reward: Takes the state after the last step. A `Problem` pays it.
        normalise: Whether to scale each distribution to sum to 1. A sum that is more than 0.05
            from 1 gives a warning.

    Returns:
        The model over the states that were reached.

    Raises:
        CpomdpError: If a function has the wrong parameters, is random, or gives a wrong value.
        TooLargeError: If over `max_states` states are reachable.

    Example:
        >>> model = ci.from_functions(
        ...     initial={0: 1},
        ...     actions=["wait", "go"],
        ...     successors=lambda x, action: {x + 1: 0.9, x: 0.1} if action == "go" else {x: 1},
        ...     observations=lambda action, x: {x % 2: 1},
        ...     reward=lambda x, action: x,
        ...     horizon=3,
        ... )
        >>> model.states
        (0, 1, 2, 3)
    """
    if horizon is not None:
        horizon = checks.whole("horizon", horizon, 1)
    aliases = aliases_of(successors)
    check = partial(check_signature, aliases=aliases)
    successors = check("successors", successors, "state", "action")
    previous = ["state"] * takes_previous_state(observations)
    observations = check("observations", observations, *previous, "action", "next_state")
    is_risky = check("is_risky", is_risky, "state")
    is_terminal = check("is_terminal", is_terminal, "state")
    is_available = check("is_available", is_available, "state", "action")
    checks.instance("penalties", penalties := {} if penalties is None else penalties, Mapping)
    payoffs = [StepFunction("reward", reward, aliases)]
    cure = "draw it in successors, and keep it in the state"  # A run budget can take no average.
    for name, own in ((f"penalties[{name!r}]", own) for name, own in penalties.items()):
        payoffs.append(StepFunction(name, of_state_and_action(name, own, aliases), aliases, cure))
    risk = None if hazard is None else StepFunction("hazard", hazard, aliases)
    if terminal_reward is not None:
        terminal_reward = check("terminal_reward", terminal_reward, "state")
    checked = _Distributions(checks.flag("normalise", normalise))
    max_states = checks.whole("max_states", max_states, 1)
    search = _Search(successors, observations, payoffs, risk, max_states, checked)
    legal_in, everywhere = None, list[int]()
    if checks.is_collection(actions) or not callable(actions):
        if not (everywhere := search.numbered(actions, "actions")):
            raise CpomdpError("actions must be a list with at least one action")
    else:
        legal_in = check("actions", actions, "state")
    start = checked("initial", initial)
    for state in start:
        search.index(state, 0)

    terminal, unexpanded = [], []  # The lists of the search grow while this loop runs.
    for s, (state, depth) in enumerate(zip(search.states, search.depths, strict=True)):
        ends, legal = checks.truth("is_terminal", is_terminal(state)), everywhere
        if legal_in and not ends and depth != horizon:
            legal = search.numbered(legal_in(state), f"actions({state!r})")
            ends = not legal
        terminal.append(ends)
        if ends or depth == horizon:
            unexpanded.append(s)
            if ends and depth != horizon and not legal_in:
                for a in everywhere:  # Observations are numbered as they are met.
                    search.observe(s, a, s)
            continue
        for a in legal:
            if checks.truth("is_available", is_available(state, search.actions[a])):
                search.act(s, a, depth + 1)
    if not search.actions:
        raise CpomdpError("no state that can be reached has a legal action, so there is no plan")

    search.finish(unexpanded, terminal, horizon)
    checked.warn()
    size, available = len(search.states), search.table(1) > 0
    available[unexpanded] = True
    model = POMDP(
        [_matrix(entries, size, size) for entries in search.transitions],
        search.by_transition(unexpanded) if previous else search.observation_matrices(),
        search.table(search.expected[0]),
        np.append(list(start.values()), np.zeros(size - len(start))),
        discount,
        minimize,
        search.states,
        search.actions,
        search.seen or ["nothing"],
        terminal=terminal,
        available=available,
        risky=checks.truths("is_risky", map(is_risky, search.states)),
        max_horizon=horizon if search.depths[-1] == horizon else None,
        hazard=risk and [_matrix(entries, size, size) for entries in search.hazards],
        penalties=dict(zip(penalties, map(search.table, search.expected[1:]), strict=True)),
        terminal_reward=terminal_reward and _final_rewards(terminal_reward, search.states),
        normalise=normalise,
    )
    for name, function in zip(penalties, payoffs[1:], strict=True):
        if function.arity > 2:
            raise CpomdpError(f"penalties[{name!r}] {ONLY_STATE_AND_ACTION}")
    for name, given in (("reward", reward), ("hazard", hazard), *penalties.items()):
        check_state_is_observed(name, given, model, aliases)
    coverage = Coverage(
        frozenset(["transition", "observation"][: payoffs[0].arity - 2]),
        ended=np.array(terminal),
        unseen=None if previous else search.unseen(),
        varied=search.table(payoffs[0].varied) > 0,
    )
    return with_coverage(model, coverage)


class _Search:
    """What a breadth-first search has found so far."""

    def __init__(
        self,
        successors: Callable[[Any, Any], Distribution],
        observations: Callable[..., Distribution],
        payoffs: list[StepFunction],
        hazard: StepFunction | None,
        max_states: int,
        checked: "_Distributions",
    ) -> None:
        self._checked = checked
        self.states: list[Hashable] = []
        self.depths: list[int] = []
        self.actions: list[Hashable] = []
        self.seen: dict[Hashable, int] = {}
        self.transitions: list[_Entries] = []
        self.hazards: list[_Entries] = []
        self.acted: list[tuple[int, int]] = []
        self.expected: list[list[float]] = [[] for _ in payoffs]
        self._payoffs, self._hazard, self._max_states = payoffs, hazard, max_states
        whole = "return the whole distribution, and not a draw from it"
        self._successors = Watched("successors", successors, whole)
        self._observations = Watched("observations", observations, whole)
        self._index: dict[Hashable, int] = {}
        self._action_index: dict[Hashable, int] = {}
        # By action and next state, or by action, state and next state.
        self._observation_probs: dict[tuple[int, ...], dict[Hashable, float]] = {}
        self._takes_previous = takes_previous_state(observations)

    def numbered(self, actions: Any, name: str) -> list[int]:
        """The indices of some actions, of which any may be new."""
        if not checks.is_collection(actions):
            cure = "with at least one action" if name == "actions" else "of actions, or [] if none"
            raise CpomdpError(f"{name} must be a list {cure}")
        listed = [*map(plain_scalar, islice(actions, 10**6))]
        if listed:
            Names("action", len(listed), listed)
        for action in listed:
            if self._action_index.setdefault(action, len(self.actions)) == len(self.actions):
                self.actions.append(action)
                self.transitions.append([])
                self.hazards.append([])
        return [self._action_index[action] for action in listed]

    def finish(self, unexpanded: list[int], terminal: list[bool], horizon: int | None) -> None:
        """Give the `unexpanded` states a self-loop for every action."""
        for s, a in product(unexpanded, range(len(self.actions))):
            self.transitions[a].append((s, s, 1.0))
            if terminal[s] and self.depths[s] != horizon:
                self.observe(s, a, s)
        steps = [function.watched for function in (*self._payoffs, self._hazard) if function]
        for function in (self._successors, self._observations, *steps):
            function.check()

    def unseen(self) -> Bools:
        rows = np.ones((len(self.actions), len(self.states)), bool)
        rows[*np.array(list(self._observation_probs), np.int64).reshape(-1, 2).T] = False
        return rows.ravel()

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

    def observe(self, s: int, a: int, landed: int) -> dict[Hashable, float]:
        key = (a, s, landed) if self._takes_previous else (a, landed)
        if key not in self._observation_probs:
            step = self.states[s], self.actions[a], self.states[landed]
            arguments = step if self._takes_previous else step[1:]
            self._observation_probs[key] = self._checked(
                f"observations{arguments}", self._observations(*arguments)
            )
            for observation in self._observation_probs[key]:
                self.seen.setdefault(observation, len(self.seen))
        return self._observation_probs[key]

    def act(self, s: int, a: int, depth: int) -> None:
        """Record the outcomes of an action, and what it earns, costs and risks."""
        taken, outcomes = (self.states[s], self.actions[a]), list[Outcome]()
        for landed, chance in self._checked(f"successors{taken}", self._successors(*taken)).items():
            self.transitions[a].append((s, self.index(landed, depth), chance))
            outcomes.append((landed, chance, self.observe(s, a, self._index[landed])))
        self.acted.append((s, a))
        for function, values in zip(self._payoffs, self.expected, strict=True):
            values.append(function.expected(taken, outcomes))
        if self._hazard:
            self._hazard.settle_arity(taken, outcomes[0])
            if self._hazard.arity == 4:
                raise CpomdpError("hazard must take (state, action), and optionally next_state")
            for landed, _, _ in outcomes:
                name = f"hazard{(*taken, landed)[: self._hazard.arity]}"
                chance = checks.number(name, self._hazard.at((*taken, landed)), 0, 1)
                self.hazards[a] += [(s, self._index[landed], chance)] * (chance > 0)

    def table(self, values: Any) -> Any:
        """[s, a], from a value for each time that `act` was called."""
        table = np.zeros((len(self.states), len(self.actions)))
        table[*np.array(self.acted, np.int64).reshape(-1, 2).T] = values
        return table

    def by_transition(self, unexpanded: list[int]) -> ByTransition:
        """The observations `[a, s, s', o]`."""
        S = len(self.states)
        shape = len(self.actions), S, S, max(len(self.seen), 1)
        cells = [(*key, self.seen[o]) for key, row in self._observation_probs.items() for o in row]
        flat: Any = np.ravel_multi_index(tuple(np.array(cells, np.int64).reshape(-1, 4).T), shape)
        chances = [p for row in self._observation_probs.values() for p in row.values()]
        table = ByTransition.of(shape, flat, chances)
        return replace(table, placeholders=np.isin(np.arange(S), unexpanded))

    def observation_matrices(self) -> list[Any]:
        """Where an action cannot lead to a state, that row is never used, and any will do."""
        size = len(self.states)
        entries: list[_Entries] = [[] for _ in self.actions]
        for a, cells in enumerate(entries):
            for s in range(size):
                known = self._observation_probs.get((a, s), {})
                cells += [(s, self.seen[o], p) for o, p in known.items()] or [(s, 0, 1.0)]
        return [_matrix(cells, size, max(len(self.seen), 1)) for cells in entries]


def _final_rewards(function: Callable[[Any], float], states: list[Hashable]) -> list[float]:
    watched = Watched("terminal_reward", function, "return its expectation")
    given = [watched(state) for state in states]
    watched.check()
    return [
        returned_number(f"terminal_reward({s!r})", x) for s, x in zip(states, given, strict=True)
    ]


class _Distributions:
    """Checks what the user's functions return, and scales it if that was asked for."""

    def __init__(self, normalise: bool) -> None:
        self._normalise, self._worst = normalise, ("", 1.0)

    def __call__(self, name: str, given: Any) -> dict[Hashable, float]:
        """A distribution without its zeros. Pairs with the same outcome add up."""
        merged: dict[Hashable, float] = {}
        try:
            for outcome, chance in islice(
                given.items() if hasattr(given, "items") else given, _MOST_ITEMS
            ):
                if checks.number(f"a probability in {name}", chance, 0) > 0:
                    outcome = plain_scalar(outcome)
                    merged[outcome] = merged.get(outcome, 0.0) + float(chance)
        except (TypeError, ValueError):
            raise CpomdpError(
                f"{name} must map hashable outcomes to probabilities, such as {{outcome: 1.0}}"
            ) from None
        total = sum(merged.values())
        if abs(total - 1) <= ROW_TOLERANCE:
            # The model scales these. An expected reward keeps an error of at most 1e-6 relative to
            # itself, which stored digests hold, and which is as relative in a sum over steps.
            return merged
        if not (self._normalise and 0 < total < math.inf):
            raise wrong_sum(name, total, ROW_TOLERANCE, self._normalise)
        if abs(total - 1) > abs(self._worst[1] - 1):
            self._worst = name, total
        return {outcome: chance / total for outcome, chance in merged.items()}

    def warn(self) -> None:
        """Once, of the sum that was furthest from 1."""
        if abs(self._worst[1] - 1) > ROUNDED_ROW:
            warn_of_sum(*self._worst)


def _matrix(entries: _Entries, rows: int, columns: int) -> Any:
    row, column, value = np.array(entries).reshape(-1, 3).T
    return sparse.csr_array((value, (row.astype(int), column.astype(int))), (rows, columns))

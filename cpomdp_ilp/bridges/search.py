"""The states that a user's functions reach, and their tables."""

import math
from collections import defaultdict
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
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

_Entries = list[tuple[int, int, float]]
_MOST_ITEMS = 10_000_000  # An iterator may never end.


@dataclass
class Found:
    """The names, numbered as they are met. The searches of all steps share them."""

    max_states: int
    states: list[Hashable] = field(default_factory=list)
    depths: list[int] = field(default_factory=list)
    actions: list[Hashable] = field(default_factory=list)
    seen: dict[Hashable, int] = field(default_factory=dict)
    _index: dict[Hashable, int] = field(default_factory=dict)
    _action_index: dict[Hashable, int] = field(default_factory=dict)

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
        return [self._action_index[action] for action in listed]

    def index(self, state: Hashable, depth: int) -> int:
        if state not in self._index:
            if len(self.states) == self.max_states:
                raise TooLargeError(
                    f"over {self.max_states:,} states are reachable; "
                    "lower the horizon, or raise max_states"
                )
            self._index[state] = len(self.states)
            self.states.append(state)
            self.depths.append(depth)
        return self._index[state]


class Search:
    """What the functions give in the states that have been visited."""

    def __init__(
        self,
        given: Mapping[str, Any],
        penalties: Mapping[str, Any],
        found: Found,
        checked: "Distributions",
    ) -> None:
        self._found, self._checked, self._penalties = found, checked, penalties
        self._given, self.states, self.actions = given, found.states, found.actions
        self._aliases = aliases = aliases_of(given["successors"])

        def check(name: str, *arguments: str) -> Any:
            return check_signature(name, given[name], *arguments, aliases=aliases)

        whole = "return the whole distribution, and not a draw from it"
        self._successors = Watched("successors", check("successors", "state", "action"), whole)
        self._takes_previous = takes_previous_state(given["observations"])
        observed = *["state"] * self._takes_previous, "action", "next_state"
        self._observations = Watched("observations", check("observations", *observed), whole)
        self.is_risky = check("is_risky", "state")
        self._is_terminal = check("is_terminal", "state")
        self._is_available = check("is_available", "state", "action")
        self._payoffs = [StepFunction("reward", given["reward"], aliases)]
        cure = "draw it in successors, and keep it in the state"  # A run budget takes no average.
        for name, own in ((f"penalties[{name!r}]", own) for name, own in penalties.items()):
            function = of_state_and_action(name, own, aliases)
            self._payoffs.append(StepFunction(name, function, aliases, cure))
        hazard, actions = given["hazard"], given["actions"]
        self._hazard = None if hazard is None else StepFunction("hazard", hazard, aliases)
        self.final = None if given["terminal_reward"] is None else check("terminal_reward", "state")
        self._legal_in, self._everywhere = None, list[int]()
        if callable(actions) and not checks.is_collection(actions):
            self._legal_in = check("actions", "state")
        else:
            self._everywhere = found.numbered(actions, "actions")
            if not self._everywhere:
                raise CpomdpError("actions must be a list with at least one action")
        self.transitions: dict[int, _Entries] = defaultdict(list)
        self.hazards: dict[int, _Entries] = defaultdict(list)
        self.acted: list[tuple[int, int]] = []
        self.expected: list[list[float]] = [[] for _ in self._payoffs]
        self.expanded, self._ended = list[int](), list[int]()
        # By action and next state, or by action, state and next state.
        self._observation_probs: dict[tuple[int, ...], dict[Hashable, float]] = {}

    def visit(self, s: int, depth: int, is_last: bool) -> bool:
        """Take each action in a state, unless this `is_last` step. Says whether it is terminal."""
        state, legal = self.states[s], self._everywhere
        ends = checks.truth("is_terminal", self._is_terminal(state))
        if is_last:
            return ends
        if self._legal_in and not ends:
            legal = self._found.numbered(self._legal_in(state), f"actions({state!r})")
            ends = not legal
        (self._ended if ends else self.expanded).append(s)
        for a in legal:
            if ends:
                self.observe(s, a, s)  # Observations are numbered as they are met.
            elif checks.truth("is_available", self._is_available(state, self.actions[a])):
                self.act(s, a, depth + 1)
        return ends

    def finish(self) -> None:
        """Once all actions are known."""
        if not self.actions:
            raise CpomdpError(
                "no state that can be reached has a legal action, so there is no plan"
            )
        for s, a in product(self._ended, range(len(self.actions))):
            self.observe(s, a, s)
        steps = [function.watched for function in (*self._payoffs, self._hazard) if function]
        for function in (self._successors, self._observations, *steps):
            function.check()

    def model(self, belief: Any, terminal: Bools, **settings: Any) -> POMDP:
        """A state that was not expanded has a self-loop for every action."""
        size, actions = len(self.states), range(len(self.actions))
        unexpanded = np.setdiff1d(np.arange(size), self.expanded).tolist()
        loops, available = [(s, s, 1.0) for s in unexpanded], self.table(1) > 0
        available[unexpanded] = True
        previous, payoffs = self._takes_previous, self._payoffs
        model = POMDP(
            [_matrix(self.transitions[a] + loops, size, size) for a in actions],
            self.by_transition(unexpanded) if previous else self.observation_matrices(),
            self.table(self.expected[0]),
            belief,
            states=self.states,
            actions=self.actions,
            observations=self._found.seen or ["nothing"],
            terminal=terminal,
            available=available,
            hazard=self._hazard and [_matrix(self.hazards[a], size, size) for a in actions],
            penalties=dict(zip(self._penalties, map(self.table, self.expected[1:]), strict=True)),
            **settings,
        )
        for name, function in zip(self._penalties, payoffs[1:], strict=True):
            if function.arity > 2:
                raise CpomdpError(f"penalties[{name!r}] {ONLY_STATE_AND_ACTION}")
        named = [(name, self._given[name]) for name in ("reward", "hazard")]
        for name, given in (*named, *self._penalties.items()):
            check_state_is_observed(name, given, model, self._aliases)
        coverage = Coverage(
            frozenset(["transition", "observation"][: payoffs[0].arity - 2]),
            ended=terminal,
            unseen=None if previous else self.unseen(),
            varied=self.table(payoffs[0].varied) > 0,
        )
        return with_coverage(model, coverage)

    def unseen(self) -> Bools:
        rows = np.ones((len(self.actions), len(self.states)), bool)
        rows[*np.array(list(self._observation_probs), np.int64).reshape(-1, 2).T] = False
        return rows.ravel()

    def observe(self, s: int, a: int, landed: int) -> dict[Hashable, float]:
        key = (a, s, landed) if self._takes_previous else (a, landed)
        if key not in self._observation_probs:
            step = self.states[s], self.actions[a], self.states[landed]
            arguments = step if self._takes_previous else step[1:]
            self._observation_probs[key] = self._checked(
                f"observations{arguments}", self._observations(*arguments)
            )
            for observation in self._observation_probs[key]:
                self._found.seen.setdefault(observation, len(self._found.seen))
        return self._observation_probs[key]

    def act(self, s: int, a: int, depth: int) -> None:
        """Record the outcomes of an action, and what it earns, costs and risks."""
        taken, outcomes = (self.states[s], self.actions[a]), list[Outcome]()
        for landed, chance in self._checked(f"successors{taken}", self._successors(*taken)).items():
            self.transitions[a].append((s, at := self._found.index(landed, depth), chance))
            outcomes.append((landed, chance, self.observe(s, a, at)))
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
                self.hazards[a] += [(s, self._found.index(landed, depth), chance)] * (chance > 0)

    def table(self, values: Any) -> Any:
        """[s, a], from a value for each time that `act` was called."""
        table = np.zeros((len(self.states), len(self.actions)))
        table[*np.array(self.acted, np.int64).reshape(-1, 2).T] = values
        return table

    def by_transition(self, unexpanded: list[int]) -> ByTransition:
        """The observations `[a, s, s', o]`."""
        S = len(self.states)
        shape = len(self.actions), S, S, max(len(self._found.seen), 1)
        cells = [
            (*key, self._found.seen[o]) for key, row in self._observation_probs.items() for o in row
        ]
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
                cells += [(s, self._found.seen[o], p) for o, p in known.items()] or [(s, 0, 1.0)]
        return [_matrix(cells, size, max(len(self._found.seen), 1)) for cells in entries]


class Distributions:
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

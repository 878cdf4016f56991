"""The states that a horizon reaches, a frontier at a time, and the model on them."""

import time
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from cpomdp_ilp._util.arrays import Bools, Ints, find, offsets
from cpomdp_ilp.errors import CpomdpError, TooLargeError
from cpomdp_ilp.formats.limits import ENTRIES, check_size
from cpomdp_ilp.formats.rddl.actions import JointActions
from cpomdp_ilp.formats.rddl.blocks import warn
from cpomdp_ilp.formats.rddl.branches import Branches
from cpomdp_ilp.formats.rddl.distributions import expectation
from cpomdp_ilp.formats.rddl.expressions import Lookup, Term
from cpomdp_ilp.formats.rddl.fluents import Fluents, Vocabulary
from cpomdp_ilp.formats.rddl.ground import Ground
from cpomdp_ilp.model.coverage import Coverage
from cpomdp_ilp.model.internals import with_coverage
from cpomdp_ilp.model.pomdp import POMDP

__all__ = ["Enumeration", "Fluents"]  # Stored pickles look for Fluents here.

# Rows are taken so many at a time, and then by their branches.
_FIRST_ROWS, _BRANCHES = 64, 1 << 19
_QUICK_STATES, _QUICK_ENTRIES = 100_000, 5_000_000
REMEMBERED = "previous:"


class _Valuations:
    """Distinct valuations of some fluents, numbered as they are met."""

    def __init__(self, what: str, fluents: Iterable[str]) -> None:
        self._what, self.fluents = what, list(fluents)
        salts = np.random.default_rng(0).integers(1, 2**63, len(self.fluents)).tolist()
        self.salts = dict(zip(self.fluents, salts, strict=True))
        self.values: Any = np.zeros((len(self.fluents), 0))  # [fluent, valuation]
        self._codes, self._numbers = np.zeros((2, 0), np.int64)

    def __len__(self) -> int:
        return len(self._codes)

    def numbers(self, branches: Branches) -> Ints:
        codes = branches.code.view(np.int64)
        at = find(self._codes, codes)
        if len(unknown := np.flatnonzero(at < 0)):
            new, first = np.unique(codes[unknown], return_index=True)
            check_size(self._what, len(self) + len(new))
            rows = unknown[np.sort(first)]
            lookup = branches.lookup(rows)
            values = [np.broadcast_to(lookup(name), len(rows)) for name in self.fluents]
            self.values = np.hstack(
                [self.values, np.array(values, np.float64).reshape(-1, len(rows))]
            )
            everything = np.empty(len(self) + len(rows), np.int64)
            everything[self._numbers], everything[len(self) :] = self._codes, codes[rows]
            self._numbers = np.argsort(everything)
            self._codes = everything[self._numbers]
            at = find(self._codes, codes)
        return self._numbers[at]


class Enumeration:
    """
    Attributes:
        quick_horizon: The longest horizon so far that is well within the limits, or else 1 once
            the first step has passed them.
    """

    def __init__(self, ground: Ground, horizon: int, deadline: float = np.inf) -> None:
        self._ground, self._horizon, self._deadline = ground, horizon, deadline
        self._actions, self._used = JointActions(ground), set[int]()
        self.quick_horizon = 0
        self._states = _Valuations("states", [*ground.following.values(), *ground.remembered])
        self._now = {name: at for at, name in enumerate(ground.following)}
        # For each run of rows: the states, actions, numbers of outcomes, next states and chances.
        self._transitions: list[tuple[Ints, Ints, Ints, Ints, Any]] = []
        self._rewards: list[Any] = []
        self._stride, self._entries = _FIRST_ROWS, 0

        first = {then: ground.start[now] for now, then in ground.following.items()}
        first |= dict.fromkeys(ground.remembered, 0)
        start = Branches(1, first.__getitem__, self._states.salts)
        for name in first:
            start.include(name)
        self._states.numbers(start)
        self._done = 0  # The states before this one have been acted in, if they go on.

    def _explore(self) -> None:
        soon = time.time() + (self._deadline - time.time()) / 5  # Tables and names take longer.
        for step in range(1, self._horizon + 1):
            front, self._done = np.arange(self._done, len(self._states)), len(self._states)
            for state, action in self._available(front[~self._ends(front)]):
                self._step(state, action)
                self._used.update(np.unique(action).tolist())
                check_size("state-action pairs", len(self._states) * len(self._used))
                if time.time() > self._deadline:
                    raise TooLargeError("reading it passes time_limit (--read-time); raise that")
            is_small = len(self._states) <= _QUICK_STATES and self._entries <= _QUICK_ENTRIES
            if step == 1 or (is_small and time.time() < soon):
                self.quick_horizon = step
            if self._done == len(self._states):
                break

    def model(self, discount: float, labels: Mapping[str, Term]) -> POMDP:
        self._explore()
        S, everyone = len(self._states), np.arange(len(self._states))
        if not self._transitions:
            cause = "allows no action; check the preconditions and max-nondef-actions"
            if self._ends(everyone)[0]:
                cause = "meets a termination or breaks a state invariant; check init-state"
            raise CpomdpError(f"the initial state {cause}")
        state, action, count, landed, chance = map(
            np.concatenate, zip(*self._transitions, strict=True)
        )
        used = np.array(sorted(self._used, key=self._actions.keys.__getitem__))
        action = np.argsort(used)[np.searchsorted(np.sort(used), action)]
        ends = self._ends(everyone)
        unexpanded = np.flatnonzero(ends | (everyone >= self._done))
        available, reward = np.zeros((S, len(used)), bool), np.zeros((S, len(used)))
        available[state, action], available[unexpanded] = True, True
        reward[state, action] = np.concatenate(self._rewards)
        rows = sparse.csr_array((chance, landed, _starts(count)), (len(count), S))
        loops = _ones(unexpanded, unexpanded, (S, S))
        transitions = [
            _placed(rows, np.flatnonzero(action == a), state, S) + loops for a in range(len(used))
        ]
        remembered = self._ground.remembered
        vocabulary = None if remembered else self._ground.vocabulary("state-fluent")
        fluents = [*self._ground.following, *remembered]
        states = self._names(self._states, fluents, len(self._now), vocabulary)
        observation_probs, observations = sparse.eye_array(S, format="csr"), states
        if self._ground.observed:
            observation_probs, observations = self._observation_probs(used, transitions)
        named = {name: self._holds([term], everyone) for name, term in labels.items()}
        actions = [self._action_name(self._actions.changes(a)) for a in used.tolist()]
        for at in np.flatnonzero(~self._holds(self._ground.invariants, everyone))[:1]:
            warn(
                f"the state {states[at]} can be reached, and breaks a state invariant. RDDL calls "
                "that an error; here, as in pyRDDLGym, the run ends there"
            )
        for at in np.flatnonzero(~available.any(axis=1))[:1]:
            warn(f"the state {states[at]} can be reached and allows no action, so plans avoid it")
        model = POMDP(
            transitions,
            observation_probs,
            reward,
            everyone == 0,
            discount,
            states=states,
            actions=actions,
            observations=observations,
            terminal=ends,
            available=available,
            max_horizon=self._horizon if not ends[self._done :].all() else None,
            labels=named,
        )
        alone = {word: at for at, own in enumerate(actions) if len(own) == 1 for word in own}
        parts = {
            at: tuple(alone[word] for word in sorted(own) if word in alone)
            for at, own in enumerate(actions)
            if len(own) > 1
        }
        term = self._ground.reward
        is_averaged = term.is_random or term.reads & self._ground.functions.keys()
        over = frozenset(["transition"] if is_averaged else [])
        return with_coverage(model, Coverage(over, ended=ends, parts=parts))

    def _lookup(self, state: Ints, action: Ints | None = None) -> Lookup:
        found: dict[str, Any] = {}

        def value_of(name: str) -> Any:
            if name not in found and name in self._now:
                found[name] = self._stored(name, self._now[name], state)
            return found[name] if name in found else self._actions.value(name, action)

        return value_of

    def _stored(self, name: str, column: int, state: Ints) -> Any:
        values = self._states.values[column, state]
        return values != 0 if self._ground.range_of(name) == "bool" else values

    def _holds(self, conditions: Iterable[Term], state: Ints, action: Ints | None = None) -> Bools:
        """Whether all hold. One may be undefined where another is false."""
        lookup, holds = self._lookup(state, action), np.ones(len(state), bool)
        undefined = []
        for condition in conditions:
            value = expectation(condition.outcomes(lookup))
            holds &= value != 0
            if np.isnan(value).any():
                undefined.append((condition, np.isnan(value)))
        for condition in (own for own, rows in undefined if (holds & rows).any()):
            raise condition.undefined("a condition")
        return holds

    def _ends(self, state: Ints) -> Bools:
        """As in pyRDDLGym, a run also ends where it breaks an invariant."""
        ends = ~self._holds(self._ground.invariants, state)
        for condition in self._ground.ends:
            ends |= self._holds([condition], state)
        return ends

    def _available(self, front: Ints) -> Iterator[tuple[Ints, Ints]]:
        """The pairs of state and action that are allowed, in runs that branch to a modest size."""
        for state, action in self._actions.candidates(front, self._lookup):
            pairs = np.flatnonzero(self._holds(self._ground.allowed, state, action))
            while len(pairs):
                run, pairs = pairs[: self._stride], pairs[self._stride :]
                yield state[run], action[run]

    def _step(self, state: Ints, action: Ints) -> None:
        ground, before = self._ground, self._lookup(state, action)
        branches = Branches(len(state), before, self._states.salts)
        for level in ground.levels:
            branches.draw({name: ground.functions[name] for name in level}, "states")
        for name in (name for name in ground.remembered if name in self._now):
            branches.include(name)
        is_late = ground.reward.reads & ground.functions.keys()
        outcomes = ground.reward.outcomes(branches.lookup() if is_late else before)
        if any(np.isnan(chance).any() for _, chance in outcomes):
            raise ground.reward.undefined("the reward")
        reward = expectation(outcomes)
        if is_late:
            reward = np.bincount(branches.origin, branches.chance * reward, len(state))
        self._rewards.append(np.broadcast_to(reward, len(state)))
        if not np.isfinite(self._rewards[-1]).all():
            raise CpomdpError("in a state that can be reached, the reward is no finite number")
        self._entries += len(branches.chance)
        check_size(ENTRIES, self._entries)
        counts, landed = np.bincount(branches.origin), self._states.numbers(branches)
        self._transitions.append((state, action, counts, landed.astype(np.int32), branches.chance))
        self._adapt_stride(len(state), len(landed))

    def _adapt_stride(self, num_rows: int, num_branches: int) -> None:
        self._stride = max(1, min(8 * self._stride, _BRANCHES * num_rows // num_branches))

    def _observation_probs(self, used: Ints, transitions: list[Any]) -> tuple[Any, list[Fluents]]:
        """Rows that no action leads to are never used, and show the first observation."""
        observed, S = self._ground.observed, len(self._states)
        seen = _Valuations("observations", observed)
        reads = sorted(
            frozenset().union(*(term.reads for term in observed.values()))
            & self._ground.idle.keys()
        )
        views = [tuple(self._actions.value(name, a) for name in reads) for a in used]
        landings = [np.flatnonzero(np.bincount(own.indices, minlength=S)) for own in transitions]
        found, self._stride, entries = {}, _FIRST_ROWS, 0
        for view in dict.fromkeys(views):  # Actions that the observations treat alike share rows.
            alike = [a for a, own in enumerate(views) if own == view]
            states = np.unique(np.concatenate([landings[a] for a in alike]))
            found[view] = states, self._shown(seen, states, int(used[alike[0]]))
            counts = np.diff(found[view][1][2])
            entries += sum(int(counts[np.searchsorted(states, landings[a])].sum()) for a in alike)
            check_size(ENTRIES, entries)
        observation_probs = []
        for view, landed in zip(views, landings, strict=True):
            states, parts = found[view]
            rows = sparse.csr_array(parts, (len(states), len(seen)))
            unused = np.setdiff1d(np.arange(S), landed)
            filler = _ones(unused, 0 * unused, (S, len(seen)))
            observation_probs.append(
                _placed(rows, np.searchsorted(states, landed), states, S) + filler
            )
        vocabulary = self._ground.vocabulary("observ-fluent")
        return observation_probs, self._names(seen, seen.fluents, len(observed), vocabulary)

    def _shown(self, seen: _Valuations, states: Ints, action: int) -> tuple[Any, Any, Any]:
        """The parts of a sparse matrix with a row for each of `states`."""
        columns = {name: at for at, name in enumerate(self._states.fluents)}
        parts, entries = [], 0
        while len(states):
            run, states = states[: self._stride], states[self._stride :]

            def value_of(name: str, run: Ints = run) -> Any:
                if name in self._ground.idle:
                    return self._actions.value(name, action)
                return self._stored(name, columns[name], run)

            branches = Branches(len(run), value_of, seen.salts)
            branches.draw(self._ground.observed, "observations")
            parts.append((branches.chance, seen.numbers(branches), np.bincount(branches.origin)))
            check_size(ENTRIES, entries := entries + len(branches.chance))
            self._adapt_stride(len(run), len(branches.chance))
        chance, shown, counts = map(np.concatenate, zip(*parts, strict=True))
        return chance, shown.astype(np.int32), _starts(counts)

    def _names(
        self,
        valuations: _Valuations,
        fluents: list[str],
        num_own: int,
        vocabulary: Vocabulary | None,
    ) -> list[Fluents]:
        """The fluents after the first `num_own` are remembered ones."""
        words: list[list[str]] = [[] for _ in range(len(valuations))]
        for at, (name, values) in enumerate(zip(fluents, valuations.values, strict=True)):
            for value in np.unique(values).tolist():
                if word := self._ground.word(name, value):
                    word = REMEMBERED * (at >= num_own) + word
                    for own in np.flatnonzero(values == value).tolist():
                        words[own].append(word)
        return [*map(vocabulary.name if vocabulary else Fluents, words)]

    def _action_name(self, action: dict[str, Any]) -> Fluents:
        return Fluents(
            self._ground.word(name, value) or f"{name}=false" for name, value in action.items()
        )


def _starts(counts: Ints) -> Any:
    """In 32 bits, which the limits allow. SciPy would widen every index otherwise."""
    return offsets(counts).astype(np.int32)


def _ones(rows: Ints, columns: Ints, shape: tuple[int, int]) -> Any:
    cells = rows.astype(np.int32), columns.astype(np.int32)
    return sparse.csr_array((np.ones(len(rows)), cells), shape)


def _placed(rows: Any, chosen: Ints, places: Ints, size: int) -> Any:
    """A matrix of `size` rows, with the `chosen` of `rows` at their `places`, which rise."""
    part, counts = rows[chosen], np.zeros(size, np.int64)
    counts[places[chosen]] = np.diff(part.indptr)
    placed = sparse.csr_array((part.data, part.indices, _starts(counts)), (size, rows.shape[1]))
    placed.sum_duplicates()
    return placed

"""Estimating a model from a simulator, on the user's bins.

A weighted sample of states follows a policy that takes each action equally often. At each step it
is resampled within each bin, so a rare bin gets as many samples as a common one. The weights keep
the distribution within each bin right.
"""

import math
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable
from concurrent.futures import Executor
from contextlib import suppress
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cpomdp_ilp._util import checks
from cpomdp_ilp._util.arrays import Floats, Ints, factorised, offsets
from cpomdp_ilp.bridges.simulator import (
    Calls,
    Coded,
    Function,
    Simulator,
    check_independent,
    risks_of,
)
from cpomdp_ilp.core.status import Limit, Progress
from cpomdp_ilp.errors import CpomdpError, CpomdpWarning, TooLargeError
from cpomdp_ilp.execution.batches import Batches, batches, generator
from cpomdp_ilp.inputs.callbacks import check_signature
from cpomdp_ilp.inputs.matrices import per_action
from cpomdp_ilp.inputs.reachability import fewest_steps
from cpomdp_ilp.model.coverage import Coverage
from cpomdp_ilp.model.internals import with_coverage
from cpomdp_ilp.model.pomdp import MAX_HORIZON, POMDP

_MOST_STATES, _MOST_OBSERVATIONS, _MOST_PER_STEP = 100_000, 2_000, 3_000_000
_STARTS = 20  # first states for each sample of a row
_STEPS_WITH_NO_HORIZON = 100
_FEW = 30


def from_simulator(
    simulator: Simulator,
    state_bin: Callable[[Any], Any],
    horizon: float | None,
    samples: int | None = None,
    seed: int = 0,
    *,
    executor: Executor | None = None,
    progress: bool | Callable[[Progress], None] | None = False,
    time_limit: float | None = None,
) -> POMDP:
    """Estimate a model whose states are bins of the simulator's states.

    A bin whose states differ in being risky or terminal is split. A warning reports the states
    whose rows rest on under 30 samples, and they have the label "few_samples".

    Args:
        simulator: The process.
        state_bin: Maps states to integers, or rows of integers. These name the model's states.
        horizon: The number of steps to cover. None or `math.inf` covers all bins that are reached.
        samples: How many to draw for each bin and action, up to 3 million in each step for all of
            them together. None is 5,000, or 200 if the simulator is not vectorised.
        seed: The same seed gives the same model.
        executor: Any `Executor`, or a Dask client. It does not change the model.
        progress: As for `solve`.
        time_limit: Seconds. After that or Ctrl-C, the model covers fewer steps, and a warning says
            how many.

    Returns:
        The model, with its `risky`, `hazard` and `penalties`. Each name of `is_risky` is a label.

    Raises:
        CpomdpError: If the simulator fails, or no step is finished in time.
        TooLargeError: If there are over 100,000 bins, or 2,000 observations.
    """
    checks.instance("simulator", simulator, Simulator)
    check_signature("state_bin", state_bin, "states")
    steps = (
        math.inf
        if checks.is_infinite(horizon)
        else checks.whole("horizon", horizon, 1, MAX_HORIZON)
    )
    usual = 5000 if simulator.vectorised else 200
    samples = checks.whole("samples", usual if samples is None else samples, 1)
    check_independent(simulator)
    with batches(executor, progress, time_limit, checks.whole("seed", seed, 0, 2**63 - 1)) as work:
        sampler = _Sampler(simulator, state_bin, samples, work)
        with suppress(KeyboardInterrupt):
            sampler.explore(steps)
    if not sampler.transitions:
        if work.limit == Limit.TIME:
            raise CpomdpError(
                "no step was sampled within the time limit; raise it, or lower samples"
            )
        if work.limit or not sampler.is_done:
            raise KeyboardInterrupt
        raise CpomdpError("all first states of the simulator are terminal; check is_terminal")
    model = sampler.model()
    if not sampler.is_done:
        covered = f"; the model covers {model.max_horizon} steps" if model.max_horizon else ""
        message = f"sampling was stopped early, by: {work.limit or Limit.INTERRUPT}{covered}"
        warnings.warn(message, CpomdpWarning, stacklevel=2)
    if few := model.labels["few_samples"]:
        warnings.warn(
            f"the rows of {len(few):,} of the {model.num_states:,} states rest on under {_FEW} "
            f"samples, such as {', '.join(map(repr, few[:3]))}; model.labels['few_samples'] lists "
            "them. Raise samples, or join bins",
            CpomdpWarning,
            stacklevel=2,
        )
    return with_coverage(model, Coverage(frozenset(["transition"])))


class _Drawn(NamedTuple):
    states: Any
    kinds: Coded  # each is a bin, and the names of the masks that hold
    seen: Coded | None
    payoffs: list[Floats]  # the rewards, the penalties and any hazard


def _masks(simulator: Simulator) -> dict[str, Function]:
    masks = {name or "risky": function for name, function in risks_of(simulator).items()}
    return masks | ({"terminal": simulator.is_terminal} if simulator.is_terminal else {})


def _draw(simulator: Simulator, state_bin: Function, job: Any, rng: np.random.Generator) -> _Drawn:
    """A job is a number of first states, or a step, an action and the states that take it."""
    calls, payoffs = Calls(simulator, rng), []
    if isinstance(job, int):
        states, first = calls.start(job), simulator.initial_observation
        seen = calls.labels("initial_observation", first, states) if first else None
    else:
        calls.step, calls.action, states = job
        names = [*(simulator.penalties or ()), *[None] * bool(simulator.hazard)]
        payoffs = [calls.costs(name, states) for name in names]
        states, seen, rewards = calls.advance(calls.copied(states))
        payoffs.insert(0, rewards)
    bins, codes = calls.labels("state_bin", state_bin, states)
    kinds: list[Any] = [(label, ()) for label in bins]
    for name, function in _masks(simulator).items():
        mask = calls.mask("is_terminal" if name == "terminal" else "is_risky", function, states)
        pairs, codes = factorised(2 * codes + mask)
        kinds = [(kinds[p // 2][0], kinds[p // 2][1] + (name,) * (p % 2)) for p in pairs]
    return _Drawn(states, (kinds, codes), seen, payoffs)


class _Sampler:
    """A row is a state and an action, at state * actions + action."""

    def __init__(self, simulator: Simulator, state_bin: Function, samples: int, work: Batches):
        self._simulator, self._samples, self._work = simulator, samples, work
        self._draw, self._actions = partial(_draw, simulator, state_bin), [*simulator.actions]
        self._states = defaultdict[Any, int](count().__next__)
        self._observations = defaultdict[Any, int](count().__next__)
        self._draws, self._arrivals = np.zeros((2, _MOST_STATES))
        self._start, self._first_seen = np.zeros(_MOST_STATES), dict[int, int]()
        self._is_exact = True  # whether each state is its own bin
        # Each holds rows, columns and sums of weights, for one batch.
        self.transitions: list[Any] = []
        self._observed: list[Any] = []
        self._payoffs: list[Any] = []
        self.is_done = False

    def explore(self, horizon: float) -> None:
        steps = horizon if horizon < math.inf else _STEPS_WITH_NO_HORIZON
        states, place, weight = self._first_states()
        rng = generator(*self._work.stream("sample"))
        for step in count():
            if self._work.limit or (step and self._work.is_late):
                self._work.limit = self._work.limit or Limit.TIME
                return
            S = len(self._states)
            mass, waits = np.bincount(place, weight, S), np.zeros(S, bool)
            acts = (mass > 0) & ~self._has("terminal")
            if step >= steps:  # The model may reach a bin in fewer steps than any sample did.
                is_new = acts & (self._draws[:S] == 0)
                acts = is_new & (self._depths() < horizon)
                waits = is_new & ~acts
            if not acts.any():
                self.is_done = True
                return
            wanted = acts * np.maximum(self._samples - self._draws[:S], self._samples / steps)
            wanted *= min(1, _MOST_PER_STEP / (len(self._actions) * wanted.sum()))
            counts = np.ceil(wanted).astype(np.int64)
            chosen = _resampled(place, weight / mass[place], counts, rng)
            source = place[chosen]
            share = np.maximum(mass[source] / (counts[source] * len(self._actions)), 1e-250)
            parts = self._advance(step, states.take(chosen, 0), source, share)
            if parts:
                self._draws[:S] += counts
                parts.append(tuple(own[waits[place]] for own in (states, place, weight)))
                states, place, weight = map(np.concatenate, zip(*parts, strict=True))

    def _first_states(self) -> tuple[Any, Ints, Floats]:
        n, size = min(_STARTS * self._samples, _MOST_PER_STEP), self._simulator.batch_size or 1
        jobs = [min(size, n - first) for first in range(0, n, size)]
        drawn = self._work.run("sample", self._draw, jobs, "sample the start")
        place = np.concatenate([self._placed(own) for own in drawn])
        self._start = np.bincount(place) / len(place)
        if drawn[0].seen:
            seen = np.concatenate([self._numbered(own.seen) for own in drawn])
            pairs = factorised(np.column_stack([place, seen]))[0]
            self._first_seen = dict(pairs)
            if len(self._first_seen) < len(pairs):
                raise CpomdpError(
                    "first states in one bin differ in their initial observation; add that to "
                    "what state_bin gives"
                )
        states = np.concatenate([own.states for own in drawn])
        return states, place, np.full(len(place), 1 / len(place))

    def _advance(self, step: int, states: Any, source: Ints, weight: Floats) -> list[Any]:
        """Take each action in each state. A step that a limit cuts short is not counted."""
        size, A = self._simulator.batch_size or 1, len(self._actions)
        cuts = [(a, slice(i, i + size)) for a in range(A) for i in range(0, len(states), size)]
        jobs = [(step, self._actions[a], states[cut]) for a, cut in cuts]
        drawn = self._work.run("sample", self._draw, jobs, f"sample step {step}")
        if len(drawn) < len(jobs):
            return []
        parts, transitions = [], []
        for (a, cut), own in zip(cuts, drawn, strict=True):
            row, place, w = source[cut] * A + a, self._placed(own, source[cut]), weight[cut]
            transitions.append(_summed(row, place, w))
            self._observed.append(_summed(place * A + a, self._numbered(own.seen), w))
            rows, codes = factorised(row)
            sums = [np.bincount(codes, w * payoff) for payoff in (1.0, *own.payoffs)]
            self._payoffs.append((rows, np.column_stack(sums)))
            parts.append((own.states, place, w))
        self.transitions += transitions
        return parts

    def _placed(self, drawn: _Drawn, source: Any = -1) -> Ints:
        (kinds, codes), states = drawn.kinds, drawn.states
        places = np.array([self._states[kind] for kind in kinds])
        if len(self._states) > _MOST_STATES:
            raise TooLargeError(f"state_bin gives over {_MOST_STATES:,} bins; use wider ones")
        # Copies of a state that stay in its bin say nothing new about the rest of that bin.
        self._arrivals[places] += np.bincount(codes, places[codes] != source)
        if self._is_exact:
            is_whole = states.dtype.kind in "biu" or all(type(s) in (int, str) for s in states)
            self._is_exact = (
                is_whole and states.ndim < 3 and len(factorised(states)[0]) == len(kinds)
            )
        return places[codes]

    def _numbered(self, seen: Any) -> Ints:
        places = np.array([self._observations[label] for label in seen[0]])
        if len(self._observations) > _MOST_OBSERVATIONS:
            raise TooLargeError(
                f"the simulator gives over {_MOST_OBSERVATIONS:,} observations, such as "
                f"{seen[0][0]!r:.80}; they must be discrete, so put the readings in bins"
            )
        return places[seen[1]]

    def _has(self, name: str) -> Any:
        return np.array([name in names for _, names in self._states])

    def _depths(self) -> Any:
        row, landed, _ = map(np.concatenate, zip(*self.transitions, strict=True))
        start = np.pad(self._start, (0, len(self._states) - len(self._start))) > 0
        return fewest_steps(start, row // len(self._actions), landed)

    def model(self) -> POMDP:
        simulator, S, A = self._simulator, len(self._states), len(self._actions)
        terminal, masks = self._has("terminal"), {k: self._has(k) for k in _masks(simulator)}
        masks.pop("terminal", None)
        is_sampled, depth = self._draws[:S] > 0, self._depths()
        covered = depth[~is_sampled & ~terminal].min(initial=math.inf)
        sums = np.zeros((S * A, self._payoffs[0][1].shape[1]))
        for rows, own in self._payoffs:
            sums[rows] += own
        means = sums[:, 1:] / np.where(sums[:, :1] > 0, sums[:, :1], 1)
        means = np.char.mod("%.12g", means).astype(float)  # A constant cost stays exact.
        reward, *costs = means.T.reshape(-1, S, A)
        support = self._draws if self._is_exact else np.minimum(self._draws, self._arrivals)
        parts = Counter(label for label, _ in self._states)
        names: list[Hashable] = [
            (b, *own) if own and parts[b] > 1 else b for b, own in self._states
        ]
        observations, first = [*self._observations], self._first_seen
        is_told = len({*first.values()}) > 1
        return POMDP(
            _distributions(self.transitions, S, A, np.arange(S), S),
            _distributions(self._observed, S, A, np.zeros(S, np.int64), len(observations)),
            reward,
            np.pad(self._start, (0, S - len(self._start))),
            simulator.discount,
            simulator.minimize,
            names,
            self._actions,
            observations,
            terminal=terminal,
            initial_observation=[observations[first.get(s, 0)] for s in range(S)]
            if is_told
            else None,
            risky=np.any([np.zeros(S, bool), *masks.values()], axis=0),
            max_horizon=int(covered) if covered < math.inf else None,
            hazard=np.minimum(costs.pop(), 1) if simulator.hazard else None,
            penalties=dict(zip(simulator.penalties or (), costs, strict=True)),
            labels=masks | {"few_samples": is_sampled & (support[:S] < _FEW)},
        )


def _resampled(place: Ints, share: Floats, counts: Ints, rng: np.random.Generator) -> Ints:
    """Stratified resampling: `counts[s]` of the samples in each state s, by their shares of it."""
    order = np.argsort(place.astype(np.min_scalar_type(len(counts))), kind="stable")
    starts, running = offsets(np.bincount(place, minlength=len(counts))), np.cumsum(share[order])
    state = np.repeat(np.arange(len(counts)), counts)
    within = (np.arange(len(state)) - offsets(counts)[state] + rng.random(len(state))) / counts[
        state
    ]
    at = np.searchsorted(running, np.append(0.0, running)[starts[state]] + within)
    return order[np.clip(at, starts[state], starts[state + 1] - 1)]


def _summed(row: Ints, column: Ints, weight: Floats) -> tuple[Ints, Ints, Any]:
    width = int(column.max()) + 1
    keys, codes = factorised(row * width + column)
    return *np.divmod(keys, width), np.bincount(codes, weight)


def _distributions(parts: list[Any], S: int, A: int, default: Ints, width: int) -> tuple[Any, ...]:
    """A matrix for each action. A row with no samples gets the `default` column of its state."""
    row, column, weight = map(np.concatenate, zip(*parts, strict=True))
    totals = np.bincount(row, weight, S * A)
    empty = np.flatnonzero(totals == 0)
    chance = np.append(weight / totals[row], np.ones(len(empty)))
    row, column = np.append(row, empty), np.append(column, default[empty // A])
    return per_action(
        sparse.csr_array((chance, (row % A * S + row // A, column)), (A * S, width)), S
    )

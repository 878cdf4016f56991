"""Digests that tell models, and problems, apart.

Stored files hold them, so what each computes must never change. An *identity* is the same in every
process. A *digest* also follows the order of the names, and is what the first files hold.
Observations that have been renamed since then count by their former names, unless `former` is off.
"""

import hashlib
import json
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from cpomdp_ilp._util.arrays import Ints, owners
from cpomdp_ilp._util.identity import identity
from cpomdp_ilp.inputs.by_step import ByStep
from cpomdp_ilp.inputs.names import former_names
from cpomdp_ilp.model.pomdp import POMDP
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.model.steps import SteppedPOMDP


def model_digest(model: POMDP, text: Callable[[Any], str] = str, former: bool = True) -> str:
    """Equal for models with the same names, in the same order, and the same numbers."""
    if model.scenarios:
        return _of_scenarios(model, [model_digest(own, text, former) for own in model.scenarios])
    if isinstance(model, SteppedPOMDP):
        return _of_steps(model, [model_digest(own, text, former) for own in model._models])
    names = [[*map(text, labels)] for labels in _names(model, former)]
    digest = hashlib.sha256(json.dumps([names, bool(model.minimize)]).encode())
    transitions, observing = (
        model._transitions.sorted_indices(),
        model._observation_probs.sorted_indices(),
    )
    initial_observation = (
        np.zeros(0) if model._initial_observation is None else model._initial_observation
    )
    for whole in (
        transitions.indptr,
        transitions.indices,
        observing.indptr,
        observing.indices,
        initial_observation,
    ):
        digest.update(np.asarray(whole, "<i8").tobytes())
    digest.update(model._available.tobytes() + model._terminal.tobytes())
    for real in (
        transitions.data,
        observing.data,
        model.reward,
        model.initial_belief,
        [model.discount],
    ):
        digest.update(_to_seven_digits(real))
    return digest.hexdigest()


def problem_digest(problem: Problem, *context: object) -> str:
    """Equal only for problems, and `context`s, that are the same to the last digit."""
    model = problem.model
    if each := [problem_digest(own, *context, model.weights) for own in problem.scenarios]:
        return _of_scenarios(model, each)[:32]
    header = model_digest(model), problem.horizon, problem.full_horizon, problem.bounds, context
    digest = hashlib.sha256(repr(header).encode())
    arrays: list[Any] = []
    for own in model._models:
        arrays += [own._transitions.data, own._observation_probs.data]
    rewards = problem._rewards.items if isinstance(problem._rewards, ByStep) else problem._rewards
    final: Any = [] if problem.terminal_reward is None else problem.terminal_reward
    arrays += [model.initial_belief, model.discount, rewards, final]
    for monitor in problem._monitors:
        for part in dict.fromkeys(map(monitor.for_table, range(len(model._models)))):
            arrays += [*part.digest_parts(), *[True] * monitor.every_history]
    for array in arrays:
        digest.update(repr(np.shape(array)).encode() + np.asarray(array, "<f8").tobytes())
    return digest.hexdigest()[:32]


def model_identity(model: POMDP, former: bool = True) -> str:
    """Equal for models with the same names, in any order, and the same numbers."""
    if model.scenarios:
        each = sorted(model_identity(own, former) for own in model.scenarios)  # at any weights
        return hashlib.sha256("".join(each).encode()).hexdigest()
    if isinstance(model, SteppedPOMDP):
        return _of_steps(model, [model_identity(own, former) for own in model._models])
    ordered = _Ordered(model, former)
    return ordered.digest(ordered.numbers, _to_seven_digits)


def problem_identity(problem: Problem, *context: object) -> str:
    """The same for problems and `context`s, to thirteen digits, as a sum's order sways the rest."""
    model, header = problem.model, (problem.horizon, problem.full_horizon, problem.bounds, context)
    if each := [problem_identity(own, *context, model.weights) for own in problem.scenarios]:
        return _of_scenarios(model, each)[:32]
    for k, own in enumerate(model._models):  # What all tables share is counted with the first.
        ordered = _Ordered(own)
        S, A, numbers = ordered.states, ordered.actions, ordered.numbers
        if k == 0 and not isinstance(problem._rewards, ByStep):
            numbers.append(_without_noise(problem._rewards[:, S][..., A]))
        numbers.append([] if problem.terminal_reward is None else problem.terminal_reward[S])
        for monitor in problem._monitors:
            if (part := monitor.for_table(k)) is not monitor or k == 0:
                numbers += part.identity_parts(S, A, ordered.transitions)
                numbers += [True] * monitor.every_history
        each.append(ordered.digest(numbers, _to_thirteen_digits, repr(header)))
    return (_of_steps(model, each) if isinstance(model, SteppedPOMDP) else each[0])[:32]


def _of_steps(model: SteppedPOMDP, digests: list[str]) -> str:
    """From the digest of each distinct table."""
    steps = [digests[k] for k in model.steps.order]
    return hashlib.sha256(json.dumps([steps, model.repeat]).encode()).hexdigest()


def _of_scenarios(model: POMDP, digests: list[str]) -> str:
    return hashlib.sha256("".join(digests).encode() + _to_seven_digits(model.weights)).hexdigest()


class _Ordered:
    """A model's tables, with its states, actions and observations sorted by their names."""

    def __init__(self, model: POMDP, former: bool = True) -> None:
        texts = [[*map(identity, labels)] for labels in _names(model, former)]
        orders = [np.array(sorted(range(len(own)), key=own.__getitem__)) for own in texts]
        self._names = json.dumps([[*map(sorted, texts)], model.minimize])
        self.states, self.actions = S, A = orders[:2]
        state, action, seen = map(np.argsort, orders)
        row = (action[:, None] * len(S) + state).ravel()

        def cells(matrix: Any, column: Ints, counts: Any) -> tuple[Ints, Ints]:
            source = owners(matrix.indptr)
            key = np.column_stack([row[source], column[matrix.indices]])[counts[source]]
            order = np.argsort(key[:, 0] * len(column) + key[:, 1], kind="stable")
            return key[order], np.flatnonzero(counts[source])[order]

        # Where a walk of the user's functions found no use for a row, it put down any observation.
        unseen = model._coverage.unseen
        shown = np.ones(len(row), bool) if unseen is None else ~unseen
        transitions, self.transitions = cells(model._transitions, state, np.ones(len(row), bool))
        observing, entries = cells(model._observation_probs, seen, shown)
        chances, likelihoods = (
            model._transitions.data[self.transitions],
            model._observation_probs.data[entries],
        )
        initial_observation = (
            [] if model._initial_observation is None else seen[model._initial_observation[S]]
        )
        self._whole = (
            transitions,
            observing,
            initial_observation,
            model._available[S][:, A],
            model._terminal[S],
        )
        reward = _without_noise(model.reward[S][:, A])
        self.numbers = [chances, likelihoods, reward, model.initial_belief[S], [model.discount]]

    def digest(self, numbers: list[Any], rounded: Callable[[Any], bytes], more: str = "") -> str:
        digest = hashlib.sha256((self._names + more).encode())
        for whole in self._whole:
            digest.update(repr(np.shape(whole)).encode() + np.asarray(whole, "<i8").tobytes())
        for real in numbers:
            digest.update(repr(np.shape(real)).encode() + rounded(real))
        return digest.hexdigest()


def _names(model: POMDP, former: bool) -> tuple[Sequence[Hashable], ...]:
    observations = former_names(model.observations) if former else model.observations
    return model.states, model.actions, observations


def _without_noise(rewards: Any) -> Any:
    """Terms that cancel leave a remainder that depends on their order."""
    return np.where(np.abs(rewards) < min(1e-14 * np.abs(rewards).max(), 1e-12), 0.0, rewards)


def _to_seven_digits(real: Any) -> bytes:
    """The last digits are left out because they differ between machines once rows are scaled."""
    fraction, exponent = np.frexp(np.asarray(real, np.float64) + 0.0)
    fraction, carry = np.frexp(fraction.astype(np.float32))
    return bytes(fraction.astype("<f4").tobytes() + (exponent + carry).astype("<i4").tobytes())


def _to_thirteen_digits(real: Any) -> bytes:
    bits = np.ascontiguousarray(np.asarray(real, np.float64) + 0.0).view(np.int64)
    return bytes(((bits + 128) >> 8).astype("<i8").tobytes())

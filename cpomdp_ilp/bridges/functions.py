"""Building a model from functions over hashable states."""

import inspect
import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cpomdp_ilp._util import checks
from cpomdp_ilp.bridges.search import Distributions, Found, Search
from cpomdp_ilp.errors import CpomdpError
from cpomdp_ilp.inputs.callbacks import returned_number
from cpomdp_ilp.inputs.watched import Watched
from cpomdp_ilp.model.internals import coverage_of, with_coverage
from cpomdp_ilp.model.pomdp import MAX_HORIZON, POMDP
from cpomdp_ilp.model.steps import from_steps

#: A mapping from outcome to probability, or a list of such pairs.
Distribution = Mapping[Any, float] | Iterable[tuple[Any, float]]
_OF_A_STATE = ("is_risky", "is_terminal", "terminal_reward")
_NO_STEP = re.compile(r"[sxa]|state|act|action|next_state", re.IGNORECASE)


def from_functions(
    initial: Distribution,
    actions: Iterable[Hashable] | Callable[..., Iterable[Hashable]],
    successors: Callable[..., Distribution],
    observations: Callable[..., Distribution],
    reward: Callable[..., float],
    horizon: float | None,
    *,
    is_risky: Callable[..., bool] = lambda _: False,
    is_terminal: Callable[..., bool] = lambda _: False,
    is_available: Callable[..., bool] = lambda *_: True,
    discount: float = 1.0,
    minimize: bool = False,
    max_states: int = 1_000_000,
    hazard: Callable[..., float] | None = None,
    penalties: Mapping[str, Callable[..., float]] | None = None,
    terminal_reward: Callable[..., float] | None = None,
    normalise: bool = False,
    by_step: bool = False,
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
        horizon: The number of steps to enumerate. None or `math.inf` enumerates all states.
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
        by_step: Whether each function takes the step, from 0, as its first argument. `is_risky`,
            `is_terminal` and `terminal_reward` may leave it out. The first two must give the same
            answer at every step, and the last is given `horizon`.

    Returns:
        The model over the states that were reached. With `by_step`, it is as from `from_steps`.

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
        horizon = None if checks.is_infinite(horizon) else checks.whole("horizon", horizon, 1)
    checks.instance("penalties", penalties := {} if penalties is None else penalties, Mapping)
    given: dict[str, Any] = {
        "actions": actions,
        "successors": successors,
        "observations": observations,
    }
    given |= {"reward": reward, "is_available": is_available, "hazard": hazard}
    given |= dict(zip(_OF_A_STATE, (is_risky, is_terminal, terminal_reward), strict=True))
    checked = Distributions(checks.flag("normalise", normalise))
    found = Found(checks.whole("max_states", max_states, 1))
    start = checked("initial", initial)
    for state in start:
        found.index(state, 0)
    settings = {"discount": discount, "minimize": minimize, "normalise": normalise}
    if checks.flag("by_step", by_step):
        return _by_step(given, penalties, found, checked, [*start.values()], horizon, settings)

    search = Search(given, penalties, found, checked)
    # The list of depths grows while this loop runs.
    terminal = [search.visit(s, depth, depth == horizon) for s, depth in enumerate(found.depths)]
    search.finish()
    checked.warn()
    return search.model(
        np.pad([*start.values()], (0, len(terminal) - len(start))),
        np.array(terminal),
        risky=checks.truths("is_risky", map(search.is_risky, found.states)),
        max_horizon=horizon if found.depths[-1] == horizon else None,
        terminal_reward=search.final and _final_rewards(search.final, found.states),
        **settings,
    )


def _by_step(
    given: dict[str, Any],
    penalties: Mapping[str, Any],
    found: Found,
    checked: Distributions,
    start: list[float],
    horizon: int | None,
    settings: dict[str, Any],
) -> POMDP:
    """The functions of a step are asked only about the states that can occur at that step."""
    if horizon is None or horizon > MAX_HORIZON:
        raise CpomdpError(
            f"by_step needs a horizon of at most {MAX_HORIZON:,}; for seasons, build a model for "
            "each, and give them to from_steps with repeat=True"
        )
    if isinstance(given["actions"], Iterator):
        given["actions"] = [found.actions[a] for a in found.numbered(given["actions"], "actions")]
    terminal, risky, searches = dict[int, bool](), dict[int, bool](), list[Search]()
    layers = [[*range(len(start))]]
    for t in range(horizon + 1):
        functions = {name: _at(t, name, own) for name, own in given.items()}
        costs = {name: _at(t, f"penalties[{name!r}]", own) for name, own in penalties.items()}
        with _step(t):
            searches.append(search := Search(functions, costs, found, checked))
            for s in layers[t]:
                state = found.states[s]
                if t < horizon or s not in terminal:
                    ends = search.visit(s, t, t == horizon)
                    if terminal.setdefault(s, ends) != ends:
                        raise _changes(state, "terminal", "let it lead to a terminal state")
                fails = checks.truth("is_risky", search.is_risky(state))
                if risky.setdefault(s, fails) != fails:
                    raise _changes(state, "risky", "give a hazard, which may change")
        landed = {to for entries in search.transitions.values() for _, to, _ in entries}
        layers.append(sorted(landed | {s for s in layers[t] if terminal[s]}))
    final, states = searches.pop().final, np.arange(len(found.states))
    for t, search in enumerate(searches):
        with _step(t):
            search.finish()
    checked.warn()
    ended = np.array([terminal[s] for s in states.tolist()])
    settings |= {"risky": np.array([risky[s] for s in states.tolist()]), "max_horizon": 1}
    settings["terminal_reward"] = final and _final_rewards(final, found.states)

    def model(t: int) -> POMDP:
        possible = np.isin(states, layers[t])
        belief = possible / possible.sum() if t else np.pad(start, (0, len(states) - len(start)))
        own = searches.pop(0).model(belief, ended, **settings)
        return with_coverage(
            own, replace(coverage_of(own), max_horizon=1, complete=possible | ended)
        )

    return from_steps(map(model, range(horizon)))


def _at(step: int, name: str, function: Any) -> Any:
    """With the step filled in. What is the same at all steps need not take it."""
    if checks.is_collection(function) or not callable(function):
        return function
    try:
        listed = inspect.signature(function).parameters.values()
    except ValueError:  # Some built-in functions do not say.
        return function if name in _OF_A_STATE else partial(function, step)
    names = [p.name for p in listed if p.kind <= p.POSITIONAL_OR_KEYWORD and p.default is p.empty]
    if not any(p.kind == p.VAR_POSITIONAL for p in listed):
        if name in _OF_A_STATE and len(names) == 1:
            return function
        if not names or _NO_STEP.fullmatch(names[0]):
            raise CpomdpError(
                f"with by_step, {name} takes the step and then its usual arguments, but it takes "
                f"({', '.join(names)}); add a first parameter, named step"
            )
    return partial(function, step)


@contextmanager
def _step(step: int) -> Iterator[None]:
    try:
        yield
    except CpomdpError as error:
        raise type(error)(f"at step {step}: {error}") from error.__cause__


def _changes(state: Hashable, kind: str, cure: str) -> CpomdpError:
    return CpomdpError(f"the state {state!r} is {kind} at some steps only; instead, {cure}")


def _final_rewards(function: Callable[[Any], float], states: list[Hashable]) -> list[float]:
    watched = Watched("terminal_reward", function, "return its expectation")
    given = [watched(state) for state in states]
    watched.check()
    return [
        returned_number(f"terminal_reward({s!r})", x) for s, x in zip(states, given, strict=True)
    ]

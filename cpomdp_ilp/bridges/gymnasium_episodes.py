"""A Gymnasium environment as the functions of a simulator."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from cpomdp_ilp.bridges.independence import independent_copy
from cpomdp_ilp.errors import CpomdpError
from cpomdp_ilp.inputs.callbacks import check_signature

# Copies share these, which no step changes, or which each step sets anew.
_SHARED = ("P", "action_space", "observation_space", "spec", "_cached_spec", "_np_random")


@dataclass(frozen=True)
class Episode:
    """An environment, and what its last `reset` or `step` returned."""

    env: Any
    observation: Any = None
    reward: float = 0.0
    terminated: bool = False
    truncated: bool = False
    info: Any = None

    def __deepcopy__(self, copies: dict[int, Any]) -> "Episode":
        parts = (vars(own).get(name) for own in (self.env, self.env.unwrapped) for name in _SHARED)
        copies.update({id(part): part for part in parts})
        return replace(self, env=deepcopy(self.env, copies))


def episode_functions(env: Any, observe: Callable[..., Any] | None, actions: Any) -> dict[str, Any]:
    """The arguments of a `Simulator`. They can be pickled if `env` and `observe` can."""
    if not all(hasattr(env, name) for name in ("reset", "step", "unwrapped", "action_space")):
        raise CpomdpError(f"env must be a Gymnasium environment, not a {type(env).__name__}")
    if observe is not None:
        check_signature("observe", observe, "reading")
    if actions is None:
        if not hasattr(space := env.action_space, "n") or space.shape:
            raise CpomdpError(f"the action space {space} is not Discrete; list some as actions=")
        actions = range(space.start, space.start + space.n)
    return {
        "start": partial(_reset, Episode(env)),
        "step": partial(_step, observe),
        "actions": actions,
        "is_terminal": _has_ended,
        "initial_observation": partial(_observed, observe),
        "vectorised": False,
    }


def _reset(original: Episode, rng: np.random.Generator) -> Episode:
    env = independent_copy(original, rng).env
    observation, info = env.reset(seed=int(rng.integers(2**32)))
    return Episode(env, observation, info=info)


def _step(observe: Any, rng: np.random.Generator, state: Episode, action: Any) -> tuple[Any, ...]:
    state.env.unwrapped.np_random = rng  # Copies of one state must not draw the same numbers.
    after = Episode(state.env, *state.env.step(action))
    return after, _observed(observe, after), after.reward


def _observed(observe: Any, state: Episode) -> Any:
    return state.observation if observe is None else observe(state.observation)


def _has_ended(state: Episode) -> bool:
    return bool(state.terminated or state.truncated)

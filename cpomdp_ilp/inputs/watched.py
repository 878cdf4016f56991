"""Refusing a user's function that draws random numbers."""

import inspect
import random
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np

from cpomdp_ilp.errors import CpomdpError

_GENERATORS = (random.Random, np.random.RandomState, np.random.Generator, np.random.BitGenerator)
_CALLS_PER_CHECK = 256
_SEARCH_DEPTH, _SEARCH_WIDTH = 4, 200


class Watched:
    """A function that is refused once it is seen to draw random numbers.

    A rare outcome escapes any sample, but not the generator's state. That is slow to read, so it
    is read once for many calls, which are repeated one by one only if it has moved.
    """

    def __init__(self, name: str, function: Callable[..., Any], cure: str) -> None:
        self._name, self._function, self._cure = name, function, cure
        found = {id(item): item for item in _generators(function, _SEARCH_DEPTH, set())}
        self._generators = [random, np.random, *found.values()]
        self._calls: list[tuple[Any, ...]] = []
        self._seen = self._state()

    def __call__(self, *arguments: Any) -> Any:
        if len(self._calls) == _CALLS_PER_CHECK:
            self.check()
        answer = self._function(*arguments)
        self._calls.append(arguments)
        if isinstance(answer, float) and len(self._calls) == 1:  # A generator may be out of sight.
            again = self._function(*arguments)
            # Relative to this one answer. It only decides on a refusal, and changes no number.
            if abs(again - answer) > 1e-6 * abs(answer):
                raise self._refusal(arguments)
        return answer

    def check(self) -> None:
        """Check the calls since the last check."""
        calls, self._calls = self._calls, []
        for arguments in calls if self._state() != self._seen else ():
            # A function that seeds its own draws moves the state once at most.
            if all(self._draws(arguments) for _ in range(3)):
                raise self._refusal(arguments)
        self._seen = self._state()

    def _draws(self, arguments: tuple[Any, ...]) -> bool:
        before = self._state()
        if isinstance(answer := self._function(*arguments), Iterator):
            list(answer)
        return self._state() != before

    def _state(self) -> list[Any]:
        return [_state_of(generator) for generator in self._generators]

    def _refusal(self, arguments: tuple[Any, ...]) -> CpomdpError:
        return CpomdpError(f"{self._name}{arguments} is random; {self._cure}")


def _state_of(generator: Any) -> Any:
    if hasattr(generator, "getstate"):
        return None if isinstance(generator, random.SystemRandom) else generator.getstate()
    if hasattr(generator, "get_state"):
        return _comparable(generator.get_state(legacy=False))
    return _comparable(getattr(generator, "bit_generator", generator).state)


def _comparable(state: Any) -> Any:
    if isinstance(state, dict):
        return [*map(_comparable, state.values())]
    return state.tobytes() if isinstance(state, np.ndarray) else state


def _generators(item: Any, depth: int, seen: set[int]) -> Iterator[Any]:
    """The generators that a function can get at: in its closure, its globals or its object."""
    if isinstance(item, _GENERATORS):
        yield item
    if (
        depth == 0
        or id(item) in seen
        or isinstance(item, (*_GENERATORS, ModuleType, type, Watched))
    ):
        return
    seen.add(id(item))
    near: list[Any] = list(getattr(item, "__dict__", {}).values())
    if inspect.isfunction(item):
        near += [item.__globals__.get(name) for name in item.__code__.co_names]
        near += [*(item.__defaults__ or ()), *(item.__kwdefaults__ or {}).values()]
        for cell in item.__closure__ or ():
            with suppress(ValueError):
                near.append(cell.cell_contents)
    elif isinstance(item, partial):
        near += [item.func, *item.args, *item.keywords.values()]
    elif inspect.ismethod(item) or inspect.isbuiltin(item):
        near += [item.__self__, getattr(item, "__func__", None)]
    elif type(item).__module__ != "builtins":
        near += vars(type(item)).values()
    for other in near[:_SEARCH_WIDTH]:
        yield from _generators(other, depth - 1, seen)

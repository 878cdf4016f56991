"""Whether an environment's step() and reset() do what its table and its start say."""

import copy
import io
import math
import operator
import random
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from typing import Any

import numpy as np

from cpomdp_ilp.bridges.gymnasium_layers import source_of

_STEPS, _LONGEST_EPISODE = 3000, 300
# Hoeffding's bound: a frequency of n draws is off by sqrt(_SPREAD / n) with probability 1e-10.
_SPREAD = 12
# Relative to the reward of the one step, which may have been a float32. It only decides a warning.
_REWARD_TOLERANCE = 1e-6


def disagreement(env: Any, rows: Any, start: Any) -> str | None:
    """How `env` may differ from the table's `rows`, or from `start` unless that is None."""
    methods = ["step", "reset"][: 1 if start is None else 2]
    changed = [f"{name}()" for name in methods if not _is_toy_text(source_of(env, name))]
    if not changed:
        return None
    with suppress(Exception), _undisturbed():  # It may allow no copy, or not observe a number.
        if found := _by_sampling(copy.deepcopy(env), rows, start):
            return found
    if any(map(_is_toy_text, type(env).__mro__)):  # No sample shows that nothing has changed.
        return f"{type(env).__name__} overrides {' and '.join(changed)}"
    return None


def _is_toy_text(kind: type | None) -> bool:
    return kind is not None and ".envs.toy_text." in kind.__module__


@contextmanager
def _undisturbed() -> Iterator[None]:
    """The environment may print, and may draw from the global generators."""
    before = random.getstate(), np.random.get_state()
    random.seed(0)
    np.random.seed(0)
    try:
        with warnings.catch_warnings(action="ignore"), redirect_stdout(io.StringIO()):
            yield
    finally:
        random.setstate(before[0])
        np.random.set_state(before[1])


def _by_sampling(env: Any, rows: Any, start: Any) -> str | None:
    """Run episodes that take the least tried action of each state."""
    table: dict[int, dict[int, list[Any]]] = defaultdict(lambda: defaultdict(list))
    for s, a, *outcome in rows.tolist():
        table[int(s)][int(a)].append(outcome)
    with suppress(AttributeError):
        getattr(env, "unwrapped", env).render_mode = None
    landings: dict[tuple[int, int], Counter[int]] = defaultdict(Counter)
    starts, left = Counter[int](), 0
    for seed in range(_STEPS):
        if not left:
            state, left = operator.index(env.reset(seed=seed)[0]), _LONGEST_EPISODE
            starts[state] += 1
            if start is not None and not (0 <= state < len(start) and start[state] > 0):
                return f"reset() starts in state {state}, to which the start gives no probability"
        action = min(table[state], key=lambda a: (landings[state, a].total(), random.random()))
        seen, reward, ends, is_cut, _ = env.step(action)
        landed = operator.index(seen)
        if not any(
            (to, bool(end)) == (landed, bool(ends))
            and math.isclose(earned, reward, rel_tol=_REWARD_TOLERANCE)
            for to, _, earned, end in table[state][action]
        ):
            return (
                f"step({action}) in state {state} gives state {landed}, reward {reward} and "
                f"terminated={ends}, which P does not list"
            )
        landings[state, action][landed] += 1
        state, left = landed, 0 if ends or is_cut else left - 1
    for (s, a), counts in landings.items():
        chances = {to: sum(row[1] for row in table[s][a] if row[0] == to) for to in counts}
        if _is_unlikely(counts, chances):
            return f"step({a}) in state {s} has other probabilities than P"
    is_off = start is not None and _is_unlikely(starts, start)
    return "reset() has other probabilities than the start" if is_off else None


def _is_unlikely(counts: Counter[int], chances: Any) -> bool:
    draws = counts.total()
    return any((n / draws - chances[to]) ** 2 > _SPREAD / draws for to, n in counts.items())

"""The user's own simulator, and checked calls to it."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from itertools import islice
from typing import Any

import numpy as np

from cpomdp_ilp._util import checks
from cpomdp_ilp._util.arrays import Bools, Floats, Ints, factorised
from cpomdp_ilp.bridges.gymnasium_episodes import episode_functions
from cpomdp_ilp.bridges.independence import has_drawn_few, independent_copy
from cpomdp_ilp.errors import CpomdpError
from cpomdp_ilp.inputs.callbacks import check_signature
from cpomdp_ilp.inputs.names import Names, in_order

Function = Callable[..., Any]
#: The distinct values of an array, and the place of each item among them.
Coded = tuple[list[Any], Ints]
_MOST_ACTIONS = 30_000
_PROBED_RUNS, _PROBED_ACTIONS, _PROBED_STEPS = 1024, 12, 2


@dataclass(frozen=True, eq=False, repr=False)
class Simulator:
    """Your own process, with any states and discrete observations.

    States are an array whose first axis counts the runs. All random numbers must come from `rng`,
    a NumPy `Generator`, and each run needs its own. If the process changes with time, keep the
    time in the state.

    Args:
        start: `start(rng, n)` gives n states.
        step: `step(rng, states, action)` gives the next states, their observations and the rewards.
            One observation or reward may stand for all.
        actions: The actions' names.
        is_risky: Maps states to a mask of those that count as failures. For several kinds of
            failure, give such functions by the names of their constraints.
        is_terminal: Maps states to a mask of those in which a run ends.
        penalties: By name, functions from `(states, action)` to non-negative costs.
        discount: Step t, from 0, weighs rewards and penalties by `discount ** t`.
        minimize: Whether the rewards are costs.
        hazard: Maps `(states, action)` to the probabilities that the step fails.
        initial_observation: Maps the first states to what is observed before the first action.
        max_penalties: By name, the most that one step can cost. `certify` needs it for a
            `PenaltyConstraint`.
        vectorised: If False, each function takes and gives one state, which may be any object.
            Then `start` takes only `rng`.
        batch_size: The most states in one call, or in one job of an executor. None is 25,000, or
            200 if the simulator is not vectorised.

    Raises:
        CpomdpError: If an argument is of the wrong kind, or a function has the wrong parameters.

    Example:
        >>> ci.Simulator(
        ...     start=lambda rng, n: rng.random(n),
        ...     step=lambda rng, x, push: (x + push * rng.random(len(x)), x > 1, push),
        ...     actions=[0, 1],
        ...     is_risky=lambda x: x > 2,
        ... )
        Simulator(2 actions, discount=1, minimize=False)
    """

    start: Function
    step: Function
    actions: Iterable[Hashable]
    is_risky: Function | Mapping[str, Function] | None = None
    is_terminal: Function | None = None
    penalties: Mapping[str, Function] | None = None
    discount: float = 1.0
    minimize: bool = False
    _: KW_ONLY
    hazard: Function | None = None
    initial_observation: Function | None = None
    max_penalties: Mapping[str, float] | None = None
    vectorised: bool = True
    batch_size: int | None = None

    def __post_init__(self) -> None:
        own = vars(self)
        own["vectorised"] = checks.flag("vectorised", self.vectorised)
        own["minimize"] = checks.flag("minimize", self.minimize)
        own["discount"] = checks.number("discount", self.discount, 0, 1)
        size = (25_000 if self.vectorised else 200) if self.batch_size is None else self.batch_size
        own["batch_size"] = checks.whole("batch_size", size, 1)
        actions = list(islice(in_order("actions", self.actions), _MOST_ACTIONS + 1))
        if not 0 < len(actions) <= _MOST_ACTIONS:
            raise CpomdpError(f"a simulator has from 1 to {_MOST_ACTIONS:,} actions")
        own["actions"] = Names("action", len(actions), actions).labels
        check_signature("start", self.start, "rng", *["n"] * self.vectorised)
        check_signature("step", self.step, "rng", "states", "action")
        for name in ("penalties", "max_penalties", *["is_risky"] * hasattr(self.is_risky, "keys")):
            checks.instance(name, given := {} if own[name] is None else own[name], Mapping)
            for key in given:
                checks.instance(f"a name in {name}", key, str)
            own[name] = {str(key): item for key, item in given.items()}
        for name, function in own["penalties"].items():
            check_signature(f"penalties[{name!r}]", function, "states", "action")
        for function in risks_of(self).values():
            check_signature("is_risky", function, "states")
        for name in ("is_terminal", "initial_observation", "hazard"):
            if own[name] is not None:
                check_signature(name, own[name], "states", *["action"] * (name == "hazard"))
        checks.known_names("penalty", own["max_penalties"], own["penalties"])
        for name, most in own["max_penalties"].items():
            own["max_penalties"][name] = checks.number(f"max_penalties[{name!r}]", most, 0)

    @classmethod
    def from_gymnasium(
        cls,
        env: Any,
        *,
        observe: Function | None = None,
        actions: Iterable[Hashable] | None = None,
        **arguments: Any,
    ) -> "Simulator":
        """Make a simulator in which each run has its own copy of a Gymnasium environment.

        A state has the attributes `env`, `observation`, `reward`, `terminated`, `truncated` and
        `info`, as the last step left them. A run ends when it is terminated or truncated.

        Args:
            env: It needs no transition table. `copy.deepcopy` must be able to copy it.
            observe: Maps an observation of the environment to a discrete one.
            actions: Those to use. None takes all of a `Discrete` action space.
            **arguments: Others of `Simulator`, such as `is_risky`. Each function takes one state.

        Returns:
            A simulator that is not vectorised.

        Raises:
            CpomdpError: If `env` is no environment, or its actions are not discrete and not given.
        """
        made = episode_functions(env, observe, actions)
        checks.known_names("argument", arguments, sorted(cls.__dataclass_fields__ - made.keys()))
        return cls(**made, **arguments)

    def __repr__(self) -> str:
        sense = f"discount={self.discount:g}, minimize={self.minimize}"
        return f"Simulator({len([*self.actions])} actions, {sense})"


def risks_of(simulator: Simulator) -> dict[str | None, Function]:
    """`is_risky` by name. One function alone has the name None."""
    given: Any = simulator.is_risky
    return given if isinstance(given, dict) else {} if given is None else {None: given}


def check_independent(simulator: Simulator) -> None:
    """Refuse one that draws one number for a whole batch. Only its first steps are looked at."""
    n, calls = _PROBED_RUNS, Calls(simulator, np.random.default_rng(0))
    if not simulator.vectorised or (simulator.batch_size or n) < n:
        return
    first = calls.start(n)
    shared = "start" if has_drawn_few(calls.rng, 0) else None
    for calls.action in [*simulator.actions][:_PROBED_ACTIONS]:
        states = first
        with suppress(CpomdpError):  # No policy need take the action there.
            for calls.step in range(_PROBED_STEPS):
                same, calls.rng = calls.copied(states[[0] * n]), np.random.default_rng(1)
                states = calls.advance(same)[0]
                shared = f"step, for {calls.action!r}," if has_drawn_few(calls.rng, 1) else shared
    if shared:
        raise CpomdpError(
            f"the simulator's {shared} draws only a few random numbers for {n} runs, so they are "
            "not independent; give each draw a size, as in rng.random(len(states))"
        )


class Calls:
    """Calls a simulator's functions and checks their answers. Errors name `step` and `action`."""

    def __init__(self, simulator: Simulator, rng: np.random.Generator) -> None:
        self.simulator, self.rng = simulator, rng
        self.step: int | None = None
        self.action: Hashable = None

    def start(self, n: int) -> Any:
        self.step, start = None, self.simulator.start
        if self.simulator.vectorised:
            return self._states("start", self._call("start", start, self.rng, n), n)
        return self._states("start", [self._call("start", start, self.rng) for _ in range(n)], n)

    def advance(self, states: Any) -> tuple[Any, Coded, Floats]:
        """The next states, the observations and the rewards. `states` may be overwritten."""
        step, n, is_whole = self.simulator.step, len(states), self.simulator.vectorised
        given = [states] if is_whole else states
        answers = [self._call("step", step, self.rng, own, self.action) for own in given]
        if not all(isinstance(own, tuple | list) and len(own) == 3 for own in answers):
            raise self._error("step must return three things: states, observations and rewards")
        after, seen, rewards = answers[0] if is_whole else map(list, zip(*answers, strict=True))
        after = self._states("step", after, n)
        if after.shape != states.shape:
            raise self._error(f"step gave states of the shape {after.shape}, not {states.shape}")
        return after, self._coded("observation", seen, n), self._numbers("reward", rewards, n)

    def copied(self, states: Any) -> Any:
        if states.dtype != object:
            return states.copy()
        return _objects(independent_copy(own, self.rng) for own in states)

    def mask(self, name: str, function: Function, states: Any) -> Bools:
        if isinstance(given := self._each(name, function, states), np.bool_) and len(states) > 1:
            raise self._error(f"{name} gave one answer for all {len(states)} states; give an axis")
        given = self._array(name, given, len(states))
        if given.dtype != bool and not (given.dtype.kind in "iuf" and np.isin(given, (0, 1)).all()):
            raise self._error(f"{name} must give True or False for each state")
        return given.astype(bool, copy=False)

    def costs(self, name: str | None, states: Any) -> Floats:
        """Of the penalty with that name, or with None, the hazard."""
        own: Any = self.simulator
        what = "hazard" if name is None else f"penalty {name!r}"
        function = own.hazard if name is None else own.penalties[name]
        most = 1.0 if name is None else own.max_penalties.get(name, np.inf)
        costs = self._numbers(what, self._each(what, function, states, self.action), len(states))
        if costs.min() < 0 or costs.max() > most:
            wrong = costs[(costs < 0) | (costs > most)][0]
            raise self._error(f"{what} is {wrong:g}, and must be from 0 to {most:g}")
        return costs

    def labels(self, name: str, function: Function, states: Any) -> Coded:
        return self._coded(name, self._each(name, function, states), len(states))

    def _each(self, name: str, function: Function, states: Any, *others: Any) -> Any:
        if self.simulator.vectorised:
            return self._call(name, function, states, *others)
        return [self._call(name, function, state, *others) for state in states]

    def _call(self, name: str, function: Function, *arguments: Any) -> Any:
        try:
            return function(*arguments)
        except Exception as error:
            raise self._error(f"{name} raised {type(error).__name__}: {error}") from error

    def _array(self, name: str, given: Any, n: int, has_rows: bool = False) -> Any:
        try:
            array = np.asarray(given)
        except (ValueError, TypeError):
            raise self._error(f"{name} is no array, as its items differ in shape") from None
        if array.shape == () and not has_rows:
            return np.full(n, array)
        if (array.shape[:1] if has_rows else array.shape) != (n,):
            raise self._error(f"{name} has the shape {array.shape}, for {n} states")
        return array

    def _states(self, name: str, given: Any, n: int) -> Any:
        states = given if self.simulator.vectorised else _objects(given)
        if _has_nan(states := self._array(f"{name} result", states, n, has_rows=True)):
            raise self._error(f"{name} gave a state with NaN")
        return states

    def _numbers(self, name: str, given: Any, n: int) -> Floats:
        numbers = self._array(name, given, n)
        if numbers.dtype.kind not in "biuf":
            raise self._error(f"{name} must be a number, not {numbers[:1].tolist()[0]!r:.80}")
        if not np.isfinite(numbers).all():
            raise self._error(f"{name} is NaN or infinite")
        return numbers.astype(np.float64, copy=False)

    def _coded(self, name: str, given: Any, n: int) -> Coded:
        if np.isscalar(given) or given is None:
            labels, codes = [np.asarray(given).item()], np.zeros(n, np.int64)
        else:
            values = self._array(name, _objects(given) if type(given) is list else given, n, True)
            if values.ndim > 2 or values.size == 0:
                raise self._error(f"{name} has the shape {values.shape}; give a value or a row")
            try:
                labels, codes = factorised(values)
            except TypeError as error:
                raise self._error(f"{name} must be hashable, such as a tuple ({error})") from None
        if any(map(_has_nan, labels)):
            raise self._error(f"{name} is NaN")
        return labels, codes

    def _error(self, fault: str) -> CpomdpError:
        when = f"at step {self.step}, with the action {self.action!r}"
        return CpomdpError(
            f"{'at the start' if self.step is None else when}: the simulator's {fault}"
        )


def _objects(items: Iterable[Any]) -> Any:
    return np.fromiter(items, object)


def _has_nan(value: Any) -> bool:
    if isinstance(value, np.ndarray) and value.dtype != object:
        if value.dtype.names:
            return any(_has_nan(value[name]) for name in value.dtype.names)
        return value.dtype.kind in "fc" and bool(np.isnan(value).any())
    if isinstance(value, np.ndarray | tuple | list | dict):
        items = value.flat if isinstance(value, np.ndarray) else value
        return any(map(_has_nan, items.values() if isinstance(items, dict) else items))
    return isinstance(value, float | np.floating) and bool(value != value)

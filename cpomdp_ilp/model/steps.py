"""Models whose tables change with the step."""

import warnings
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from itertools import count, islice
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from cpomdp_ilp._util import checks
from cpomdp_ilp._util.arrays import gather
from cpomdp_ilp._util.frozen import FrozenDict
from cpomdp_ilp.errors import CpomdpError, CpomdpWarning, TooLargeError
from cpomdp_ilp.inputs.by_step import ByStep
from cpomdp_ilp.inputs.matrices import per_action
from cpomdp_ilp.inputs.previous_state import without_copies
from cpomdp_ilp.inputs.split_states import SplitStates, origin, original
from cpomdp_ilp.model.alignment import aligned, copies_of, table_digest, with_more_copies
from cpomdp_ilp.model.coverage import Coverage, acting, complete_states
from cpomdp_ilp.model.pomdp import MAX_HORIZON, POMDP

_TABLES = ("_transitions", "_observation_probs", "reward", "_available")
_KEPT = (*_TABLES, "_all_transitions", "_all_rewards", "_all_available", "hazard", "_terminal")
_COMMON = ("_actions", "_observations", "discount", "minimize", "variables", "terminal_reward")
_OF_THE_FIRST = ("initial_belief", "initial_observation", "discount", "minimize")


def from_steps(models: Iterable[POMDP], repeat: bool = False) -> POMDP:
    """Make a model whose tables change with the step: `models[t]` holds at step t.

    Step t uses the transitions of `models[t]`, the observations that follow them, and its rewards,
    available actions, hazard and penalties. The start, the discount and the sense are the first
    model's. Equal tables are kept once.

    Args:
        models: They have the same states, actions and observations, in any order, and the same
            terminal states. Those that give risky states, a label or a terminal reward must agree.
        repeat: Whether to cycle through the list, as seasons do. Otherwise the horizon is at most
            its length.

    Returns:
        A model. Its `steps[t]` is the model of step t, and `replace` changes every step.

    Raises:
        CpomdpError: If the list is empty, or the models do not match.

    Example:
        >>> seasons = [ci.domains.tiger(1, accuracy=p).model for p in (0.85, 0.6)]
        >>> ci.from_steps(seasons, repeat=True).steps
        ByStep(2 steps, repeat=True)
    """
    return SteppedPOMDP(models, repeat)


class SteppedPOMDP(POMDP):
    """What `from_steps` returns. A table can be read as an attribute only if all steps share it.

    Attributes:
        steps: The model of each step, with the first model's order of names.
        repeat: Whether the steps start again after the last.
    """

    _ARGUMENTS = (*POMDP._ARGUMENTS, "steps", "repeat")

    def __init__(self, models: Iterable[POMDP], repeat: bool = False) -> None:
        self.repeat = checks.flag("repeat", repeat)
        sources, order = _distinct(models)
        self.steps = ByStep(tuple(sources), np.array(order), self.repeat)
        first, copies = sources[0], reduce(np.maximum, (copies_of(m._states) for m in sources))
        names = original(first._states)
        states = SplitStates(names, copies) if copies.any() else names
        source, initial = origin(states), first._initial_observation
        common = {name: vars(first)[name] for name in _COMMON} | {
            "_states": states,
            "initial_belief": np.pad(first._cut(first.initial_belief), (0, copies.sum())),
            "_initial_observation": None if initial is None else initial[source],
            "_terminal": first._terminal[source],
            "_risky": first._risky[source],
            "_labels": {name: mask[source] for name, mask in first._labels.items()},
        }
        known: dict[bytes, Any] = {}

        def widened(own: POMDP) -> dict[str, Any]:
            if not copies.any():
                return {}
            tables = {k: _once(v, known) for k, v in with_more_copies(own, states).items()}
            return tables | {"_coverage": replace(own._coverage, unseen=None)}

        self._tables = tuple(_revised(own, widened(own) | common) for own in sources)
        vars(self).update(common, _views={})
        self.hazard = self._by_step([own.hazard for own in sources])
        self.penalties = FrozenDict(
            (name, self._by_step([own.penalties[name] for own in sources]))
            for name in first.penalties
        )
        parts = {a: made_of for own in sources for a, made_of in own._coverage.parts.items()}
        self._coverage = Coverage(parts=parts, episode_steps=first._coverage.episode_steps)
        self.max_horizon = self._known_steps()
        self.__setstate__({"_is_built": True, **vars(self)})

    def replace(self, **changes: Any) -> POMDP:
        """Make a copy in which the model of every step has the same `changes`.

        Args:
            **changes: Any arguments of `POMDP`, `steps` or `repeat`.

        Returns:
            The new model. This one does not change.

        Raises:
            CpomdpError: As `POMDP.replace` and `from_steps` do.
        """
        checks.known_names("argument", changes, self._ARGUMENTS)
        if "steps" in changes:
            model = from_steps(changes.pop("steps"), changes.pop("repeat", self.repeat))
            return model.replace(**changes) if changes else model
        repeat, made = changes.pop("repeat", self.repeat), dict[Any, POMDP]()
        changes = {k: list(v) if isinstance(v, Iterator) else v for k, v in changes.items()}
        if isinstance(self._states, SplitStates):
            changes = {k: without_copies(self._states, k, v) for k, v in changes.items()}

        costs = changes.get("penalties")
        costs = costs if isinstance(costs, Mapping) else {}
        varying = [own for own in (*changes.values(), *costs.values()) if isinstance(own, ByStep)]
        if any(len(own) != len(self.steps) for own in varying):
            raise CpomdpError(f"a table by step must have this model's {len(self.steps)} steps")

        def at(t: int, given: Mapping[str, Any]) -> dict[str, Any]:
            return {k: v[t] if isinstance(v, ByStep) else v for k, v in given.items()}

        def changed(t: int, own: POMDP) -> POMDP:
            now = at(t, changes) | ({"penalties": at(t, costs)} if costs else {})
            if t and own.max_horizon:
                now = {k: v for k, v in now.items() if k not in _OF_THE_FIRST}
            if (key := (own, len(now), *(id(table[t]) for table in varying))) not in made:
                made[key] = own.replace(**now)
            return made[key]

        model = from_steps(map(changed, count(), self.steps), repeat)
        origins = {k: v for k, v in vars(self._coverage).items() if k.startswith("before_")}
        model._coverage = replace(model._coverage, **origins)
        return model

    def __getattr__(self, name: str) -> Any:
        if name not in _TABLES or "_tables" not in vars(self):
            raise AttributeError(f"a model by step has no attribute {name!r}")
        first, *others = (vars(own)[name] for own in self._tables)
        if all(own is first for own in others):
            return first
        public = {"_transitions": "transition", "_observation_probs": "observation"}
        name = public.get(name, name.lstrip("_"))
        raise CpomdpError(f"this model's {name} changes with the step; read model.steps[t].{name}")

    def __getstate__(self) -> dict[str, Any]:
        return self._state() | {"_views": {}}

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, {len(self.steps)} steps, repeat={self.repeat})"

    @property
    def _models(self) -> tuple[POMDP, ...]:
        return self._tables

    @property
    def _period(self) -> int:
        return len(self.steps)

    @property
    def _acts(self) -> Any:
        return reduce(np.logical_or, (own._acts for own in self._tables))

    def _table_at(self, step: Any) -> Any:
        return self.steps.index(step)

    def _started(self, step: int, belief: Any) -> POMDP:
        first, *others = self.steps.rolled(step)
        return from_steps([first._started(0, belief), *others], self.repeat)

    def _by_step(self, items: list[Any]) -> Any:
        is_constant = all(own is items[0] for own in items)
        return items[0] if is_constant else replace(self.steps, items=tuple(items))

    def _known_steps(self) -> int | None:
        """The most steps before the list ends, or a run acts in a state whose rows are unknown."""
        last = None if self.repeat else len(self.steps)
        if not any(own.max_horizon for own in self._tables):
            return last
        complete = [complete_states(own)[origin(self._states)] for own in self.steps.items]
        states, seen = np.flatnonzero(self.initial_belief), set()
        for t in range(last or MAX_HORIZON):
            k, own = self._table_at(t), self._at(t)
            if not complete[k][states].all():
                return t
            if (key := (t % len(self.steps), table_digest(states))) in seen:
                return None
            seen.add(key)
            state, action = np.nonzero(own._available[states])
            entries = gather(own._transitions.indptr, action * self.num_states + states[state])[1]
            states = np.unique(own._transitions.indices[entries]).astype(np.int64)
        return last or MAX_HORIZON


@dataclass(frozen=True, repr=False)
class _InPhase:
    """A state of `on_phases`. A message shows it by the user's name."""

    phase: int
    state: Hashable

    def __repr__(self) -> str:
        return f"{self.state!r} (at step {self.phase} of the cycle)"


def on_phases(model: POMDP) -> POMDP:
    """A repeating model as a plain one. Its states are (phase, state), phase by phase."""
    P, S = model._period, model.num_states
    each, actions = [model._at(t) for t in range(P)], range(model.num_actions)
    moves, shown = (
        {own: per_action(vars(own)[name], S) for own in model._models} for name in _TABLES[:2]
    )
    later = np.roll(np.arange(P * S), S)
    initial = model.initial_observation
    return POMDP(
        [sparse.block_diag([moves[own][a] for own in each], "csr")[:, later] for a in actions],
        [sparse.vstack([shown[own][a] for own in each], "csr")[later] for a in actions],
        np.vstack([own.reward for own in each]),
        np.pad(model.initial_belief, (0, (P - 1) * S)),
        model.discount,
        model.minimize,
        [_InPhase(t, state) for t in range(P) for state in model.states],
        model._actions,  # type: ignore[arg-type]
        model._observations,  # type: ignore[arg-type]
        terminal=np.tile(model._terminal, P),
        available=np.vstack([own._available for own in each]),
        initial_observation=initial and initial * P,
    )


def _distinct(models: Any) -> tuple[list[POMDP], list[int]]:
    """The distinct models, aligned, and the place of each step's among them."""
    if not checks.is_collection(models) or isinstance(models, Mapping | set | frozenset):
        raise CpomdpError("from_steps takes a list of models, one for each step")
    sources, order, places = list[POMDP](), [], dict[Any, int]()
    shared, tables = dict[Any, Any](), dict[bytes, Any]()
    known = WeakKeyDictionary[POMDP, int]()
    for t, given in enumerate(islice(models, MAX_HORIZON + 1)):
        whose = f"the model of step {t}"
        checks.instance(whose, given, POMDP)
        if (model := given._as_it_is()) not in known:
            if isinstance(model, SteppedPOMDP):
                raise CpomdpError(f"{whose} has steps of its own; list those, as *model.steps")
            if model.scenarios:
                raise CpomdpError(f"{whose} has scenarios; give each scenario its steps instead")
            if model._coverage.before_reaching:
                raise CpomdpError(f"reach_avoid made {whose}; call it on what from_steps returns")
            own = aligned(model, sources[0], whose) if sources else model
            _check_agrees(own, sources[0] if sources else own, shared, whose)
            kept = {name: _once(vars(own)[name], tables) for name in _KEPT}
            costs = {name: _once(table, tables) for name, table in sorted(own.penalties.items())}
            marks = table_digest((acting(own), complete_states(own), origin(own._states)))
            key = marks, *map(id, (*kept.values(), *costs.values()))
            known[model] = places.setdefault(key, len(sources))
            if known[model] == len(sources):
                penalties = FrozenDict((name, costs[name]) for name in own.penalties)
                sources.append(_revised(own, kept | {"penalties": penalties}))
        order.append(known[model])
    if not order:
        raise CpomdpError("from_steps needs at least one model")
    if len(order) > MAX_HORIZON:
        raise TooLargeError(
            f"from_steps takes at most {MAX_HORIZON:,} models; to cycle, use repeat"
        )
    return [_with_shared(own, sources[0], shared) for own in sources], order


def _with_shared(model: POMDP, first: POMDP, shared: dict[Any, Any]) -> POMDP:
    """With the first's discount and sense, and any's labels, risky states and terminal reward."""
    source, final = origin(model._states), shared.get("terminal reward")
    labels = {key[1]: mask[source] for key, mask in shared.items() if key[0] == "label"}
    risky = shared.get("risky states", model._risky)[source]
    stale = ("labels", "terminal_reward")
    by_name = {k: v for k, v in model._by_name.items() if k not in stale} | {
        "risky": model._as_data(risky)
    }
    changes = {"_labels": labels, "_risky": risky, "terminal_reward": final, "_by_name": by_name}
    return _revised(model, changes | {"discount": first.discount, "minimize": first.minimize})


def _check_agrees(model: POMDP, first: POMDP, shared: dict[Any, Any], whose: str) -> None:
    for s in np.flatnonzero(model._cut(model._terminal) != first._cut(first._terminal))[:1]:
        raise CpomdpError(
            f"{whose} and the first model differ in whether {model.states[s]!r} is terminal; give "
            "all the same terminal states. To end a run at some steps only, move to one of them"
        )
    for name in sorted(model.penalties.keys() ^ first.penalties.keys())[:1]:
        raise CpomdpError(f"only one of {whose} and the first has the penalty {name!r}; give both")
    if model.minimize and not first.minimize:
        message = f"{whose} has costs, and they count as rewards: the sense is the first model's"
        warnings.warn(message, CpomdpWarning, stacklevel=5)
    if model.discount not in (1, first.discount):
        message = f"{whose} has a discount of {model.discount:g}, and the first model's is used"
        warnings.warn(message, CpomdpWarning, stacklevel=5)
    said: dict[Any, Any] = {("label", k): mask for k, mask in model._original_labels().items()}
    said |= {"risky states": model._cut(model._risky)} if model._risky.any() else {}
    said |= {} if model.terminal_reward is None else {"terminal reward": model.terminal_reward}
    for key, table in said.items():
        if not np.array_equal(shared.setdefault(key, table), table):
            what = key if isinstance(key, str) else f"label {key[1]!r}"
            cure = ". For a danger that changes, give each a hazard" * (key == "risky states")
            raise CpomdpError(
                f"{whose} and an earlier one differ in their {what}; give one for all steps{cure}"
            )


def _revised(model: POMDP, changes: dict[str, Any]) -> POMDP:
    """A copy that cannot be assigned to, with some attributes changed. Nothing is checked."""
    other = object.__new__(POMDP)
    other.__setstate__(model._state() | changes | {"_views": {}, "_is_snapshot": True})
    return other


def _once(table: Any, tables: dict[bytes, Any]) -> Any:
    return tables.setdefault(table_digest(table), table)

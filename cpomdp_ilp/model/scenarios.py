"""Several candidate models, of which one is true."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from functools import cache
from itertools import islice
from typing import Any, NoReturn, cast

import numpy as np

from cpomdp_ilp._util import checks
from cpomdp_ilp._util.frozen import FrozenDict
from cpomdp_ilp._util.text import prefixed
from cpomdp_ilp.errors import CpomdpError, TooLargeError
from cpomdp_ilp.inputs.by_scenario import ByScenario, in_scenario
from cpomdp_ilp.inputs.names import Names
from cpomdp_ilp.inputs.split_states import original
from cpomdp_ilp.inputs.tables import shaped
from cpomdp_ilp.model.alignment import aligned, table_digest
from cpomdp_ilp.model.coverage import Coverage
from cpomdp_ilp.model.pomdp import POMDP
from cpomdp_ilp.model.steps import SteppedPOMDP

MAX_SCENARIOS = 10_000
# What may differ between scenarios, and what a message calls it.
_TABLES = {
    "_transitions": "transition",
    "_observation_probs": "observation",
    "reward": "reward",
    "initial_belief": "initial_belief",
    "_available": "available",
    "_terminal": "terminal",
}


def from_scenarios(models: Iterable[POMDP], weights: Iterable[float] | None = None) -> POMDP:
    """Make a model of several candidates. One is true for the whole run, and no one says which.

    The value of a policy is the weighted mean of its values in the scenarios. Every constraint
    holds in every scenario, also in one of weight 0, and a usage is the worst scenario's.

    Args:
        models: They have the same states, actions and observations, in any order, and the same
            discount, sense and initial observations. Any of them may have tables by step.
        weights: One for each model. They are scaled to sum to 1. None gives equal weights.

    Returns:
        A model. Its `scenarios` are the models, and `replace` changes all of them.

    Raises:
        CpomdpError: If the list is empty, the models do not match, or a weight is negative.

    Example:
        >>> sensors = [ci.domains.tiger(1, accuracy=p).model for p in (0.85, 0.7)]
        >>> ci.from_scenarios(sensors, [3, 1]).weights
        (0.75, 0.25)
    """
    return ScenarioPOMDP(models, weights)


class ScenarioPOMDP(POMDP):
    """What `from_scenarios` returns. A table can be read as an attribute only if all share it.

    Attributes:
        scenarios: The models, with the first one's order of names.
        weights: They sum to 1.
    """

    _ARGUMENTS = (*POMDP._ARGUMENTS, "scenarios", "weights")

    def __init__(self, models: Iterable[POMDP], weights: Iterable[float] | None = None) -> None:
        self.scenarios = each = _matched(models)
        self.weights, first = _checked_weights(weights, len(each)), each[0]
        for name in ("_actions", "_observations", "discount", "minimize", "variables"):
            vars(self)[name] = vars(first)[name]
        self._states, seen = original(first._states), first._initial_observation
        self._initial_observation = None if seen is None else first._cut(seen)
        self._risky: Any = shared("risky states", [own._cut(own._risky) for own in each])
        self._labels = {
            name: shared(f"label {name!r}", [own._original_labels().get(name) for own in each])
            for name in dict.fromkeys(name for own in each for name in own._labels)
        }
        self.hazard = shared("hazard", [own.hazard for own in each])
        self.terminal_reward = shared("terminal_reward", [own.terminal_reward for own in each])
        self.penalties = FrozenDict(
            (name, shared(f"penalty {name!r}", [own.penalties[name] for own in each]))
            for name in first.penalties
        )
        self.max_horizon = min(filter(None, (own.max_horizon for own in each)), default=None)
        self._coverage, self._views = Coverage(), {}
        self.__setstate__({"_is_built": True, **vars(self)})

    @property
    def risky(self) -> tuple[Hashable, ...]:
        """The names of the risky states. If they differ, something to give to a constraint."""
        return cast(Any, self._risky) if isinstance(self._risky, ByScenario) else super().risky

    def replace(self, **changes: Any) -> POMDP:
        """Make a copy in which every scenario has the same `changes`.

        Args:
            **changes: Any arguments of `POMDP`, `scenarios` or `weights`.

        Returns:
            The new model. This one does not change.

        Raises:
            CpomdpError: As `POMDP.replace` and `from_scenarios` do.
        """
        checks.known_names("argument", changes, self._ARGUMENTS)
        changes = {k: list(v) if isinstance(v, Iterator) else v for k, v in changes.items()}
        weights = changes.pop("weights", self.weights)
        if "scenarios" in changes:
            return from_scenarios(changes.pop("scenarios"), weights).replace(**changes)

        def at(m: int, given: Mapping[str, Any]) -> dict[str, Any]:
            return {k: in_scenario(v, m, len(self.scenarios)) for k, v in given.items()}

        def changed(m: int, own: POMDP) -> POMDP:
            costs = changes.get("penalties")
            more = {"penalties": at(m, costs)} if isinstance(costs, Mapping) else {}
            with prefixed(f"scenario {m}"):
                return own.replace(**at(m, changes) | more) if changes else own

        model = from_scenarios([changed(*pair) for pair in enumerate(self.scenarios)], weights)
        model._coverage = self._coverage
        return model

    def __getattr__(self, name: str) -> Any:
        if name not in _TABLES or "scenarios" not in vars(self):
            raise AttributeError(f"a model with scenarios has no attribute {name!r}")
        table = self._table(name)
        return table.refuse() if isinstance(table, ByScenario) else table

    def __getstate__(self) -> dict[str, Any]:
        return self._state() | {"_views": {}}

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, {len(self.scenarios)} scenarios)"

    @property
    def _models(self) -> NoReturn:
        """Whatever follows one model's tables comes here, and so cannot take scenarios unawares."""
        raise CpomdpError(
            "this needs one model, and cannot take scenarios; give it one of model.scenarios, or "
            "of problem.scenarios"
        )

    def _table(self, name: str) -> Any:
        """The table that all scenarios share at all steps, or else a `ByScenario`."""
        if (known := self._views.get(key := f"shared {name}")) is None:
            tables = [vars(step)[name] for own in self.scenarios for step in own._models]
            if name not in ("_transitions", "_observation_probs"):
                tables = [*map(self._cut, tables)]
            elif any(own.num_states != self.num_states for own in self.scenarios):
                tables.append(None)
            self._views[key] = known = (shared(_TABLES[name], tables),), []
        return known[0][0]

    def _select(self, states: Any, name: str = "risky") -> Any:
        masks = [own._cut(own._select(states, name)) for own in self.scenarios]
        return np.asarray(shared(f"choice of states for {name}", masks))


def shared(name: str, tables: Sequence[Any]) -> Any:
    """The one table that all scenarios have, or else a `ByScenario`."""
    is_one = len({id(own) for own in tables}) == 1 or len({*map(table_digest, tables)}) == 1
    return tables[0] if is_one else ByScenario(name, tuple(tables))


def _matched(models: Any) -> tuple[POMDP, ...]:
    if not checks.is_collection(models) or isinstance(models, Mapping | set | frozenset):
        raise CpomdpError("from_scenarios takes a list of models, one for each scenario")
    if not 0 < len(listed := list(islice(models, MAX_SCENARIOS + 1))) <= MAX_SCENARIOS:
        kind = TooLargeError if listed else CpomdpError
        raise kind(f"from_scenarios takes from 1 to {MAX_SCENARIOS:,} models")
    found: list[POMDP] = []
    for m, given in enumerate(listed):
        checks.instance(whose := f"scenario {m}", given, POMDP)
        if given.scenarios:
            raise CpomdpError(f"{whose} has scenarios of its own; list those, as *model.scenarios")
        own, first = _in_order_of(given, listed[0], whose)._as_it_is(), listed[0]
        for name in ("discount", "minimize"):
            if (theirs := vars(own)[name]) != vars(first)[name]:
                raise CpomdpError(
                    f"{whose} has {name}={theirs}, and scenario 0 has {vars(first)[name]}; give "
                    "all the same"
                )
        seen = (model._cut(model.initial_observation or ()) for model in (own, first))
        if next(seen) != next(seen):
            raise CpomdpError(f"{whose} has other initial observations than scenario 0")
        for name in sorted(own.penalties.keys() ^ first.penalties.keys())[:1]:
            raise CpomdpError(f"only one of {whose} and scenario 0 has the penalty {name!r}")
        found.append(own)
    return tuple(found)


def _in_order_of(model: POMDP, first: POMDP, whose: str) -> POMDP:
    if not isinstance(model, SteppedPOMDP):
        return aligned(model, first, whose)
    step = cache(lambda own: aligned(own, first, whose))
    return (
        model
        if step(model.steps[0]) is model.steps[0]
        else model.replace(steps=map(step, model.steps))
    )


def _checked_weights(given: Any, count: int) -> tuple[float, ...]:
    given = np.ones(count) if given is None else given
    given = list(islice(given, count + 1)) if isinstance(given, Iterator) else given
    weights = shaped("weights", given, {"[scenario]": (Names("scenario", count),)}, ())
    if weights.min() < 0 or not weights.any():
        raise CpomdpError("weights must be at least 0, and one must be above 0")
    return tuple((weights / weights.sum()).tolist())

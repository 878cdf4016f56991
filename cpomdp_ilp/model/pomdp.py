"""The model: dynamics, observations, rewards and the start."""

import math
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any, ClassVar
from weakref import WeakSet

import numpy as np
from scipy import sparse

from cpomdp_ilp._util import checks
from cpomdp_ilp._util.arrays import Bools, Bools2, Ints, gather, owners
from cpomdp_ilp._util.frozen import FrozenDict, read_only
from cpomdp_ilp.errors import CpomdpError
from cpomdp_ilp.inputs.callbacks import cost_arguments
from cpomdp_ilp.inputs.labelled import by_position, is_labelled, owned
from cpomdp_ilp.inputs.labels import Labels
from cpomdp_ilp.inputs.matrices import absorbing, copy_rows, matrices_of, per_action
from cpomdp_ilp.inputs.names import Names, in_order
from cpomdp_ilp.inputs.previous_state import (
    ByTransition,
    check_no_copies,
    checked_rows,
    split,
    without_copies,
)
from cpomdp_ilp.inputs.selection import as_data, owned_selector, select_states
from cpomdp_ilp.inputs.split_states import SplitStates, origin, original
from cpomdp_ilp.inputs.tables import (
    ANY_LABELS,
    Table,
    finite_where,
    laid_out,
    normalise_rows,
    shaped,
)
from cpomdp_ilp.model import hazards
from cpomdp_ilp.model.cost_functions import ONLY_STATE_AND_ACTION, is_function, tabulated
from cpomdp_ilp.model.costs import laid_out_costs
from cpomdp_ilp.model.coverage import Coverage, varies
from cpomdp_ilp.model.revisions import Revisable

MAX_HORIZON = 10_000
_TABLES = ("transition", "observation", "reward", "initial_belief", "available")
_NAMES = ("states", "actions", "observations")
_AS_GIVEN = ("discount", "minimize", "initial_belief", "variables", "max_horizon", "normalise")
_BY_STATE = ("terminal", "risky", "initial_observation")
_EXTRAS = ("hazard", "penalties", "terminal_reward")
_OTHERS = (*_BY_STATE, *_EXTRAS, "labels")


def _lists_two_actions(row: Any) -> bool:
    return isinstance(row, list | tuple) and [*map(repr, row)] in (["0", "1"], ["1", "0"])


class POMDP(Revisable):
    """A partially observable Markov decision process. It keeps a read-only copy of all it is given.

    A table with labels, such as a mapping or a DataFrame, is aligned by them. Each argument can be
    read back as the attribute of the same name.

    Args:
        transition: `[a, s, s']`, as nested lists, an array, or a sparse matrix per action.
        observation: `[a, s', o]` in the same forms, or `[s', o]` for all actions. With
            `[a, s, s', o]`, some states may get copies; see `original_states`.
        reward: `[s, a]`. The expectation is taken of `[s, a, s']` and `[s, a, s', o]`.
        initial_belief: `[s]`.
        discount: Step t, from 0, weighs rewards and penalties by `discount ** t`.
        minimize: Whether the rewards are costs.
        states: The states' names, which may be any hashable values.
        actions: The actions' names.
        observations: The observations' names.
        terminal: States that absorb, and in which no action earns or costs anything.
        available: Booleans `[s, a]`. A plan takes an action only where it is available in
            every state that the history leaves possible.
        initial_observation: For each state, what is observed before the first action.
        variables: For a factored model, the values of each state variable. The last
            variable changes fastest along the states.
        risky: The states that count as failures, for use in a `ChanceConstraint`.
        max_horizon: The longest horizon for which the model is complete.
        hazard: The probability that a step fails, also for use in a `ChanceConstraint`.
        penalties: By name, tables `[s, a]`, `[a]` or `[s]`, or functions of the state, the action
            or both, for use in a `PenaltyConstraint` or a `RunBudget`.
        terminal_reward: `[s]`. A `Problem` takes it, unless it is given another.
        labels: Sets of states by name. Wherever states are chosen, so is a label, or a formula
            such as `"!safe & !goal"`.
        normalise: Whether to scale each row of probabilities, and the initial belief, to sum to 1.
            A sum that is more than 0.05 from 1 gives a warning.

    Raises:
        CpomdpError: If a table has the wrong shape, an unknown label, or a number out of range.

    Example:
        >>> model = ci.POMDP(
        ...     transition=[[[0.9, 0.1], [0, 1]], [[1, 0], [1, 0]]],
        ...     observation=[[0.8, 0.2], [0.3, 0.7]],
        ...     reward=[[1, -2], [0, -2]],
        ...     initial_belief=[1, 0],
        ...     states=["good", "worn"],
        ...     actions=["run", "repair"],
        ... )
        >>> model
        POMDP(2 states, 2 actions, 2 observations, discount=1, minimize=False)
    """

    hazard: Any
    terminal_reward: Table | None
    normalise = False
    scenarios: tuple["POMDP", ...] = ()  # `ScenarioPOMDP` has some, and their weights.
    weights: tuple[float, ...] = ()
    _by_transition: ByTransition | None = None  # the observations, if given as [a, s, s', o]
    _reward_varies: Bools2 | None = None  # [s, a], if the reward was given by outcome
    _ARGUMENTS: ClassVar[tuple[str, ...]] = (*_TABLES, *_NAMES, *_AS_GIVEN, *_OTHERS)

    def __init__(
        self,
        transition: Any,
        observation: Any,
        reward: Any,
        initial_belief: Any,
        discount: float = 1.0,
        minimize: bool = False,
        states: Iterable[Hashable] | None = None,
        actions: Iterable[Hashable] | None = None,
        observations: Iterable[Hashable] | None = None,
        *,
        terminal: Any = (),
        available: Any = None,
        initial_observation: Iterable[Hashable] | None = None,
        variables: Mapping[str, Sequence[str]] | None = None,
        risky: Any = (),
        max_horizon: int | None = None,
        hazard: Any = None,
        penalties: Mapping[str, Any] | None = None,
        terminal_reward: Any = None,
        labels: Mapping[str, Any] | None = None,
        normalise: bool = False,
    ) -> None:
        given = transition, observation, reward, initial_belief, available, hazard, terminal_reward
        tables = zip((*_TABLES, "hazard", "terminal_reward"), given, strict=True)
        # For `replace`: the arguments that would mean something else under other names. It also
        # needs the tables as they were before terminal states or an expectation changed them.
        self._by_name = {name: owned(name, table) for name, table in tables if is_labelled(table)}
        self._by_name |= {"terminal": owned_selector(terminal), "risky": owned_selector(risky)}
        matrices = matrices_of(transition, observation, states, actions, observations)
        self._all_transitions, self._observation_probs = matrices[:2]
        self._states, self._actions, self._observations = matrices[2:]
        self.discount = checks.number("discount", discount, 0, 1)
        self.minimize = checks.flag("minimize", minimize)
        self.normalise = checks.flag("normalise", normalise)
        self.max_horizon = (
            None if max_horizon is None else checks.whole("max_horizon", max_horizon, 0) or None
        )
        self.variables = self._checked_variables({} if variables is None else variables)
        self._labels: dict[str, Bools] = {}
        self._labels = self._checked_labels({} if labels is None else labels)
        self._terminal = self._select(self._by_name["terminal"], "terminal")
        self._risky = self._select(self._by_name["risky"], "risky")
        self._all_available = self._checked_available(available)
        self._available = self._all_available | self._terminal[:, None]
        self._initial_observation = self._checked_initial_observation(initial_observation)

        # Both matrices have one row for each action and state, at a * num_states + s.
        self._transitions = self._all_transitions
        if self._terminal.any():
            self._transitions = absorbing(self._all_transitions, self._terminal)
        self._normalise(
            self._transitions, self._row_namer("transition"), ~self._available.T.ravel()
        )
        if self.normalise:  # `replace` starts from the scaled rows, and does not warn again.
            copy_rows(
                self._transitions, self._all_transitions, np.tile(~self._terminal, self.num_actions)
            )
        if isinstance(self._observation_probs, ByTransition):
            table = self._observation_probs
            self._observation_probs, counts = checked_rows(table, self)
            self._by_transition = table.scaled() if self.normalise else table
        else:
            self._normalise(self._observation_probs, self._row_namer("observation"))
        self.initial_belief = self._checked_belief(initial_belief)
        S, A, Z = self._states, self._actions, self._observations
        layouts = {"[s, a]": (S, A), "[s, a, s']": (S, A, S), "[s, a, s', o]": (S, A, S, Z)}
        self._all_rewards = laid_out("reward", reward, layouts)
        self.reward = self._expected(self._all_rewards)
        self.hazard = self.terminal_reward = None
        if hazard is not None:
            self.hazard = hazards.by_position(hazards.owned_hazard(hazard), S, A)
        self._coverage = Coverage()
        self.penalties = self._checked_penalties({} if penalties is None else penalties)
        if terminal_reward is not None:
            self.terminal_reward = shaped("terminal_reward", terminal_reward, {"[s]": (S,)})
        if self._by_transition is not None:
            self._split_states(counts)
        self._views: dict[str, tuple[tuple[Any, ...], list[dict[str, Any]]]] = {}
        read_only(vars(self))
        self._is_built = True

    @property
    def states(self) -> Sequence[Hashable]:
        """The states' names, or their indices where they have none."""
        return self._states.labels

    @property
    def original_states(self) -> Sequence[Hashable]:
        """The `states` without the copies that observations `[a, s, s', o]` add after them.

        States are chosen, and tables by state are given, in terms of these.
        """
        return original(self._states).labels

    @property
    def actions(self) -> Sequence[Hashable]:
        """The actions' names, or their indices where they have none."""
        return self._actions.labels

    @property
    def observations(self) -> Sequence[Hashable]:
        """The observations' names, or their indices where they have none."""
        return self._observations.labels

    @property
    def num_states(self) -> int:
        """The number of states, with any copies."""
        return len(self._states)

    @property
    def num_actions(self) -> int:
        """The number of actions."""
        return len(self._actions)

    @property
    def num_observations(self) -> int:
        """The number of observations."""
        return len(self._observations)

    @property
    def transition(self) -> tuple[Any, ...]:
        """A read-only sparse matrix `[s, s']` for each action."""
        return self._view("_transitions")

    @property
    def observation(self) -> tuple[Any, ...]:
        """A read-only sparse matrix `[s', o]` for each action."""
        return self._view("_observation_probs")

    @property
    def terminal(self) -> tuple[Hashable, ...]:
        """The names of the terminal states."""
        return self._names_of(self._terminal)

    @property
    def risky(self) -> tuple[Hashable, ...]:
        """The names of the risky states."""
        return self._names_of(self._risky)

    @property
    def labels(self) -> Mapping[str, tuple[Hashable, ...]]:
        """Each label's states. A formula such as `"!safe & !goal"` is a key too."""
        return Labels(self._original_labels(), self.original_states, self.variables)

    @property
    def available(self) -> Bools2:
        """Booleans `[s, a]`: whether the action may be taken in the state."""
        return self._available.copy()

    @property
    def initial_observation(self) -> tuple[Hashable, ...] | None:
        """For each state, what is observed before the first action. None if nothing is."""
        if self._initial_observation is None:
            return None
        return tuple(self.observations[o] for o in self._initial_observation)

    def replace(self, **changes: Any) -> "POMDP":
        """Make a copy of the model with some arguments of the constructor changed.

        New names realign labelled tables. Otherwise they rename by position.

        Args:
            **changes: Any arguments of `POMDP`.

        Returns:
            The new model. This one does not change.

        Raises:
            CpomdpError: If an argument is unknown or invalid, or if the change needs data that
                the model did not keep, such as rewards by next state.
        """
        checks.known_names("argument", changes, self._ARGUMENTS)
        changes = {k: list(v) if isinstance(v, Iterator) else v for k, v in changes.items()}
        if isinstance(self._states, SplitStates) and "transition" not in changes:
            changes = {k: without_copies(self._states, k, v) for k, v in changes.items()}
        model, kept = None, self._by_position()
        if set(changes) & {*_NAMES, "variables", "transition", "observation"}:
            with suppress(CpomdpError):
                model = POMDP(**(kept | self._by_name | changes))
        if model is None:
            check_no_copies(self._states, changes)
            if self._initial_observation is not None and "observations" in changes:
                names = Names("observation", self.num_observations, changes["observations"]).labels
                kept["initial_observation"] = [
                    names[o] for o in self._cut(self._initial_observation)
                ]
            model = POMDP(**(kept | changes))
            if not set(changes) & {*_NAMES, "variables"}:
                model._by_name |= {k: v for k, v in self._by_name.items() if k not in changes}
        model._coverage = self._coverage.after(self, model, changes)
        vars(model)["max_horizon"] = model._coverage.safe_horizon(model, "max_horizon" in changes)
        return model

    def __getstate__(self) -> dict[str, Any]:
        """A predicate on states may not pickle, so the states that it chose go in its place."""
        masks = {"terminal": self._terminal, "risky": self._risky}
        chosen = {k: self._as_data(masks[k]) for k in masks if callable(self._by_name[k])}
        return self._state() | {"_by_name": self._by_name | chosen, "_views": {}}

    def __repr__(self) -> str:
        return (
            f"POMDP({self.num_states} states, {self.num_actions} actions, "
            f"{self.num_observations} observations, discount={self.discount:g}, "
            f"minimize={self.minimize})"
        )

    def _revisions(self, fresh: Any) -> Iterator[tuple[Revisable, dict[str, Any]]]:
        yield from super()._revisions(fresh)
        for problem in list(vars(self).get("_problems", ())):
            yield problem, problem.replace(model=fresh)._state() | {"model": self}

    @property
    def _models(self) -> tuple["POMDP", ...]:
        """The distinct models among the steps. `SteppedPOMDP` has several."""
        return (self,)

    @property
    def _period(self) -> int:
        """The number of steps that have their own tables."""
        return 1

    def _table_at(self, step: Any) -> Any:
        """The place among `_models` for a step, or for each of an array of steps."""
        return 0 * step

    def _at(self, step: int) -> "POMDP":
        return self._models[int(self._table_at(step))]

    def _started(self, step: int, belief: Any) -> "POMDP":
        """The model of a run that has `belief` at `step`, with its steps counted from there."""
        return self.replace(initial_belief=belief, initial_observation=None)

    def _users(self) -> WeakSet[Any]:
        """The problems that follow this model."""
        return vars(self).setdefault("_problems", WeakSet())

    def _by_position(self) -> dict[str, Any]:
        """The constructor's arguments, in forms that no name can change."""
        initial = self.initial_observation
        return {name: getattr(self, name) for name in (*_AS_GIVEN, *_EXTRAS)} | {
            "transition": per_action(self._all_transitions, len(self.original_states)),
            "observation": self._by_transition
            or per_action(self._observation_probs, self.num_states),
            "reward": self._all_rewards,
            "initial_belief": self._cut(self.initial_belief),
            "initial_observation": initial and self._cut(initial),
            "penalties": {**self.penalties, **vars(self).get("_penalty_functions", {})},
            "states": original(self._states),
            "actions": self._actions,
            "observations": self._observations,
            "terminal": self._cut(self._terminal),
            "available": None if self._all_available.all() else self._all_available,
            "risky": self._cut(self._risky),
            "labels": self._original_labels(),
        }

    def _select(self, states: Any, name: str = "risky") -> Bools:
        if isinstance(self._states, SplitStates):
            states = without_copies(self._states, name, states, is_choice=True)
        labels = self._original_labels()
        mask = select_states(name, original(self._states), self.variables, labels, states)
        return mask[origin(self._states)]

    def _cut(self, by_state: Any) -> Any:
        """Without the states' copies."""
        return by_state[: len(self.original_states)]

    def _original_labels(self) -> dict[str, Bools]:
        return {name: self._cut(mask) for name, mask in self._labels.items()}

    def _names_of(self, mask: Bools) -> tuple[Hashable, ...]:
        return tuple(self.states[s] for s in np.flatnonzero(self._cut(mask)).tolist())

    def _as_data(self, mask: Bools) -> Any:
        return as_data(original(self._states), self._cut(mask))

    def _split_states(self, counts: Bools) -> None:
        """Go from the user's states, on which all was checked, to those that the solvers see."""
        self._transitions, self._observation_probs, self._states = split(
            self._transitions, self._observation_probs, counts, self._states, self._observations
        )
        source = origin(self._states)
        for name in ("_terminal", "_risky", "_available", "_initial_observation", "reward"):
            if vars(self)[name] is not None:
                vars(self)[name] = vars(self)[name][source]
        self._labels = {name: mask[source] for name, mask in self._labels.items()}
        self.initial_belief = np.pad(
            self.initial_belief, (0, len(source) - len(self.initial_belief))
        )

    def _view(self, name: str) -> tuple[Any, ...]:
        """SciPy lets a matrix swap its read-only arrays for others. Then it is made anew."""
        blocks, parts = self._views.get(name, ((), []))
        pairs = zip(blocks, parts, strict=True)
        if not blocks or any(vars(b)[k] is not own[k] for b, own in pairs for k in own):
            blocks = per_action(getattr(self, name), self.num_states)
            keys = ("data", "indices", "indptr", "_shape")
            self._views[name] = blocks, [{k: vars(block)[k] for k in keys} for block in blocks]
        return blocks

    def _normalise(self, matrix: Any, describe: Any, may_be_empty: Bools | None = None) -> None:
        normalise_rows(matrix, describe, may_be_empty, normalise=self.normalise)

    def _row_namer(self, table: str) -> Any:
        def describe(row: int) -> str:
            action, state = divmod(row, self.num_states)
            return (
                f"the {table} row of action {self.actions[action]!r}, state {self.states[state]!r}"
            )

        return describe

    def _checked_variables(self, given: Mapping[str, Sequence[str]]) -> dict[str, tuple[str, ...]]:
        checks.instance("variables", given, Mapping)
        variables = {
            name: tuple(islice(in_order(f"the values of {name}", values), self.num_states + 1))
            for name, values in given.items()
        }
        if variables and math.prod(map(len, variables.values())) != self.num_states:
            raise CpomdpError(f"the variables' values must combine to {self.num_states} states")
        return FrozenDict(variables)

    def _checked_labels(self, given: Mapping[str, Any]) -> dict[str, Bools]:
        checks.instance("labels", given, Mapping)
        for name in given:
            checks.instance("the name of a label", name, str)
        masks = {str(k): self._select(own, f"the label {k!r}") for k, own in given.items()}
        if not all(isinstance(own, np.ndarray) and own.dtype == bool for own in given.values()):
            self._by_name["labels"] = {k: as_data(self._states, mask) for k, mask in masks.items()}
        return masks

    def _checked_penalties(self, given: Mapping[str, Any]) -> dict[str, Table]:
        checks.instance("penalties", given, Mapping)
        tables, self._penalty_functions = {}, {}
        for name, table in given.items():
            checks.instance("the name of a penalty", name, str)
            what = f"penalties[{name!r}]" if is_function(table) else f"the penalty {name!r}"
            if is_function(table):
                if callable(table) and not {*cost_arguments(what, table)} <= {"state", "action"}:
                    raise CpomdpError(f"{what} {ONLY_STATE_AND_ACTION}")
                table = self._penalty_functions[name] = tabulated(what, table, self, 1)
                if table.averaged_over:
                    raise CpomdpError(f"{what} {ONLY_STATE_AND_ACTION}")
            tables[name] = laid_out_costs(what, table, self, None)
        if any(map(is_labelled, given.values())):
            given = {**given, **self._penalty_functions}
            self._by_name["penalties"] = FrozenDict({k: owned(k, own) for k, own in given.items()})
        return FrozenDict(tables)

    def _checked_available(self, given: Any) -> Bools2:
        if given is None:
            return np.ones((self.num_states, self.num_actions), bool)
        if isinstance(given, Mapping) and all(map(_lists_two_actions, given.values())):
            raise CpomdpError("available must hold True or False for each action, not list them")
        table = shaped("available", given, {"[s, a]": (self._states, self._actions)}, ())
        if not np.isin(table, (0, 1)).all():
            raise CpomdpError("available must hold only True and False")
        return table == 1

    def _checked_initial_observation(self, given: Any) -> Ints | None:
        if given is None:
            return None
        name = "initial_observation"
        if (items := by_position(name, given, self._states)) is not None:
            self._by_name[name] = FrozenDict(zip(self.states, items, strict=True))
        else:
            listed = given if isinstance(given, str) else in_order(name, given)
            items = self._by_name[name] = list(islice(listed, self.num_states + 1))
        if len(items) != self.num_states:
            raise CpomdpError(f"initial_observation needs {self.num_states} entries, one a state")
        return np.array([self._observations.index(item) for item in items], np.int64)

    def _checked_belief(self, given: Any) -> Table:
        belief = shaped("initial_belief", given, {"[s]": (self._states,)}, ANY_LABELS)
        row = sparse.csr_array(belief[None])
        self._normalise(row, lambda _: "initial_belief")
        return np.array(row.toarray()[0])

    def _expected(self, table: Table) -> Table:
        S, A, Z = self.num_states, self.num_actions, self.num_observations
        table = finite_where("reward", table, self._acts, 0)
        if table.ndim > 2:
            row = owners(self._transitions.indptr)
            cells: tuple[Ints, ...] = row % S, row // S, self._transitions.indices
            if table.ndim == 4:
                rows = np.arange(len(row)) if self._by_transition else row - row % S + cells[2]
                source, entry = gather(self._observation_probs.indptr, rows)
                seen = self._observation_probs.indices[entry]
                row, cells = row[source], (*(own[source] for own in cells), seen)
            self._reward_varies = varies(row, table[cells], A * S).reshape(A, S).T
        if table.ndim == 4 and self._by_transition:
            terms = self._observation_probs.data[entry] * table[cells]
            table = np.zeros((S, A, S))
            np.add.at(table, cells[:3], terms)
        elif table.ndim == 4:
            table = np.einsum(
                "sato,ato->sat", table, self._observation_probs.toarray().reshape(A, S, Z)
            )
        if table.ndim == 3:
            table = np.einsum("sat,ast->sa", table, self._transitions.toarray().reshape(A, S, S))
        return np.ascontiguousarray(np.where(self._terminal[:, None], 0.0, table))

    @property
    def _acts(self) -> Bools2:
        """[s, a]: whether what the action earns and costs there can count."""
        return self._available & ~self._terminal[:, None]

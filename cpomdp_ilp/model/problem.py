"""A model, a horizon and constraints: everything that a solver needs."""

import copy
import dataclasses
import math
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from typing import Any, cast

import numpy as np

from cpomdp_ilp._util import checks
from cpomdp_ilp._util.frozen import read_only
from cpomdp_ilp._util.text import prefixed
from cpomdp_ilp.errors import CpomdpError, CpomdpWarning, TooLargeError
from cpomdp_ilp.inputs.by_scenario import ByScenario, in_scenario
from cpomdp_ilp.inputs.by_step import ByStep
from cpomdp_ilp.inputs.labelled import by_position, is_labelled, owned
from cpomdp_ilp.inputs.names import Names
from cpomdp_ilp.inputs.split_states import original
from cpomdp_ilp.inputs.tables import Table, finite_where, laid_out, shaped
from cpomdp_ilp.model.constraints.base import FIT_TOLERANCE, Constraint
from cpomdp_ilp.model.constraints.chance import risks_among
from cpomdp_ilp.model.constraints.monitor import Monitor
from cpomdp_ilp.model.cost_functions import is_function
from cpomdp_ilp.model.infinite_horizon import check_infinite, check_weighted
from cpomdp_ilp.model.pomdp import MAX_HORIZON as MAX_HORIZON
from cpomdp_ilp.model.pomdp import POMDP
from cpomdp_ilp.model.revisions import Revisable
from cpomdp_ilp.model.steps import SteppedPOMDP, on_phases

MAX_CONSTRAINTS = 10_000


class Problem(Revisable):
    """A constrained or chance-constrained POMDP.

    Args:
        model: The `POMDP`.
        horizon: The number of actions, or `math.inf` for no horizon.
        constraints: Any number of `ChanceConstraint`, `PenaltyConstraint` and `RunBudget`.
        full_horizon: True: the plan acts at every history that can occur. False: it may stop, and
            then earns and risks nothing more (Definition 2.3). None: False when maximising with no
            negative reward, and True otherwise.
        step_reward: `[t, s, a]`, in place of the model's reward.
        terminal_reward: `[s]`, paid after the last step at `discount ** horizon`. None takes the
            model's, if it has one.

    Raises:
        CpomdpError: If a constraint or a table does not match the model.

    Example:
        >>> model = ci.domains.tiger(1).model
        >>> ci.Problem(model, 10, [ci.ChanceConstraint(model.risky, 0.05)]).bounds
        (0.05,)
    """

    _ARGUMENTS = (
        *("model", "horizon", "constraints"),
        *("full_horizon", "step_reward", "terminal_reward"),
    )
    _on_phases: tuple[tuple[Constraint, ...], "Problem"] | None = None
    _scenarios: tuple["Problem", ...] = ()
    _pooled: "Problem | None" = None  # as `block_diagonal.pooled` gives it
    _origin: Any = None  # of such a problem: for each state, the user's

    def __init__(
        self,
        model: POMDP,
        horizon: int | float,
        constraints: Iterable[Constraint] | Constraint | None = (),
        full_horizon: bool | None = None,
        step_reward: Any = None,
        terminal_reward: Any = None,
    ) -> None:
        checks.instance("model", model, POMDP)
        self.model, self._scenarios, self._pooled = model, (), None
        if model.scenarios:
            self._of_scenarios(
                horizon, listed(constraints), full_horizon, step_reward, terminal_reward
            )
            return
        self.horizon = horizon = checked_horizon(horizon, model)
        plain = (own._in_scenario(0, 0) for own in listed(constraints))
        self.constraints: tuple[Constraint, ...] = tuple(
            c._tabulated(model, horizon) for c in plain
        )
        self._monitors = [own._monitor(model, horizon) for own in self.constraints]

        _warn_if_hazard_is_unused(model, self.constraints)
        _check_source(model, horizon, self._monitors)

        S, A = model._states, model._actions
        self.step_reward: Table | None = None
        self.terminal_reward: Table | None = None
        # [t, s, a], with one t where it does not vary, or else a `ByStep`
        self._rewards: Any = model._at(0).reward[None]
        if isinstance(model, SteppedPOMDP):
            rewards = model._by_step([own.reward for own in model._models])
            self._rewards = rewards if isinstance(rewards, ByStep) else self._rewards
        # For `replace`: the arguments that the attributes of the same name do not stand for.
        given = {"step_reward": step_reward, "terminal_reward": terminal_reward}
        self._given = {
            name: owned(name, table) for name, table in given.items() if is_labelled(table)
        }
        if step_reward is not None:
            if horizon == math.inf:
                raise CpomdpError(
                    "step_reward needs a finite horizon; for rewards that repeat, use from_steps"
                )
            layouts = {"[t, s, a]": (Names("step", horizon), S, A)}
            table = laid_out("step_reward", step_reward, layouts)
            self._given.setdefault("step_reward", table[:, : len(original(S))])
            self.step_reward = finite_where("step_reward", table, model._acts, 1)
            self._rewards = np.where(model._terminal[:, None], 0.0, self.step_reward)
        if terminal_reward is None:
            terminal_reward, self._given["terminal_reward"] = model.terminal_reward, None
        if terminal_reward is not None:
            self.terminal_reward = shaped("terminal_reward", terminal_reward, {"[s]": (S,)})
            self._given.setdefault("terminal_reward", self.terminal_reward[: len(original(S))])

        final = np.zeros(1) if self.terminal_reward is None else self.terminal_reward
        steps = range(min(horizon, len(self._rewards)))
        lowest = min(final.min(), *(self._rewards[t].min() for t in steps))
        usual = model.minimize or lowest < 0
        self.full_horizon = checks.flag(
            "full_horizon", usual if full_horizon is None else full_horizon
        )
        self._given["full_horizon"] = None if full_horizon is None else self.full_horizon
        self.__setstate__({"_is_built": True})
        read_only(vars(self))
        if horizon == math.inf and self._stationary() is self:
            check_infinite(model, self._monitors, self.full_horizon, self.terminal_reward)

    @property
    def scenarios(self) -> tuple["Problem", ...]:
        """If the model has scenarios, this problem in each of them."""
        return self._scenarios

    @property
    def bounds(self) -> tuple[float, ...]:
        """Each constraint's bound."""
        return tuple(constraint.bound for constraint in self.constraints)

    @property
    def constraint_names(self) -> tuple[str, ...]:
        """Each constraint's own name, or else its kind, numbered where that is ambiguous."""
        names = [str(given.name or given._KIND) for given in self.constraints]
        counts = Counter(names)
        return tuple(f"{name} {k}" if counts[name] > 1 else name for k, name in enumerate(names))

    def fits(self, usage: Sequence[float]) -> bool:
        """Compare usages with the bounds.

        Args:
            usage: One for each constraint, in order or by name.

        Returns:
            Whether each is at most its bound × (1 + 1e-9).

        Raises:
            CpomdpError: If their number is wrong.
        """
        return within(self._by_constraint("usage", usage), self.bounds)

    def replace(self, **changes: Any) -> "Problem":
        """Make a problem like this one.

        Args:
            **changes: The arguments of the constructor that differ.

        Returns:
            The new problem. This one stays as it is.

        Raises:
            CpomdpError: As the constructor does.
        """
        checks.known_names("argument", changes, self._ARGUMENTS)
        if changes.get("model", self.model) is not self.model and "constraints" not in changes:
            _warn_if_reordered(self.model, changes["model"], self.constraints)
        kept = {name: getattr(self, name) for name in self._ARGUMENTS}
        return Problem(**(kept | self._given | changes))

    def with_bounds(self, bounds: Sequence[float] | Mapping[str, float]) -> "Problem":
        """Make the same problem under other bounds.

        Args:
            bounds: One for each constraint, in order or by name.

        Returns:
            The new problem.

        Raises:
            CpomdpError: If their number is wrong, or one is out of range.
        """
        pairs = zip(self.constraints, self._by_constraint("bounds", bounds), strict=True)
        other = copy.copy(self)
        vars(other)["constraints"] = tuple(dataclasses.replace(c, bound=x) for c, x in pairs)
        other._scenarios = tuple(
            own.with_bounds(other.bounds)._as_it_is() for own in self.scenarios
        )
        return other

    def __getstate__(self) -> dict[str, Any]:
        pairs = zip(self.constraints, self._monitors, strict=True)
        constraints = tuple(given._portable(self.model, monitor) for given, monitor in pairs)
        return self._state() | {"constraints": constraints, "_on_phases": None, "_pooled": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        former = vars(self).get("model")
        super().__setstate__(state)
        if former is not None:
            former._users().discard(self)
        self.model._users().add(self)

    def _of_scenarios(
        self, horizon: Any, given: tuple[Constraint, ...], full_horizon: Any, *rewards: Any
    ) -> None:
        """Its monitors only say what kind each constraint is. The tables are the scenarios'."""
        count = len(self.model.scenarios)

        def made(m: int, full_horizon: Any) -> Problem:
            with prefixed(f"scenario {m}"):
                own = [constraint._in_scenario(m, count) for constraint in given]
                tables = (in_scenario(table, m, count) for table in rewards)
                return Problem(self.model.scenarios[m], horizon, own, full_horizon, *tables)

        each = [made(m, full_horizon) for m in range(count)]
        is_full = any(own.full_horizon for own in each)
        each = [own if own.full_horizon == is_full else made(m, True) for m, own in enumerate(each)]
        first, self._scenarios = each[0], tuple(own._as_it_is() for own in each)
        self.horizon, self.full_horizon, self._given = first.horizon, is_full, first._given
        if self.horizon == math.inf:
            check_weighted(self.model, is_full)
        self.constraints = tuple(
            own if is_function(vars(asked).get(asked._TABLE)) else asked
            for asked, own in zip(given, first.constraints, strict=True)
        )
        self._monitors = [
            min(kind, key=lambda own: (bool(own.note), own.rounded(up=False) is own))
            for kind in zip(*(own._monitors for own in each), strict=True)
        ]
        self._rewards, self.step_reward = None, first._given.get("step_reward")
        self.terminal_reward = first._given["terminal_reward"]
        if rewards[1] is None or isinstance(rewards[1], ByScenario):
            final: Any = self.model.terminal_reward if rewards[1] is None else rewards[1]
            self.terminal_reward = final
            self._given = self._given | {"terminal_reward": rewards[1]}
        self.__setstate__({"_is_built": True})

    def _dense_rewards(self) -> Table:
        """`[t, s, a]`. With no horizon, it has one t for each phase."""
        rewards = self._rewards
        if isinstance(rewards, ByStep):
            rewards = rewards.dense(len(rewards) if self.horizon == math.inf else self.horizon)
        return cast(Table, read_only(rewards))

    def _stationary(self) -> "Problem":
        """With repeating steps and no horizon, the same on (phase, state). It is built once."""
        model = self.model
        if self.horizon < math.inf or len(model._models) == 1:
            return self
        if self._on_phases is None or self._on_phases[0] != self.constraints:
            pairs = zip(self.constraints, self._monitors, strict=True)
            final = self.terminal_reward
            phased = Problem(
                self._on_phases[1].model if self._on_phases else on_phases(model),
                math.inf,
                [given._on_phases(monitor, model) for given, monitor in pairs],
                self.full_horizon,
                terminal_reward=None if final is None else np.tile(final, model._period),
            )
            self._on_phases = self.constraints, phased
        return self._on_phases[1]

    def _by_constraint(self, name: str, given: Any) -> list[Any]:
        count = len(self.constraints)
        items = None
        if is_labelled(given):
            items = by_position(name, given, Names("constraint", count, self.constraint_names))
        elif checks.is_collection(given) and not isinstance(given, set | frozenset | bytes):
            items = list(islice(given, count + 1))
        if items is None or len(items) != count:
            raise CpomdpError(f"give {count} {name}, one for each constraint")
        return items

    def __repr__(self) -> str:
        limits = zip(self.constraint_names, self.bounds, strict=True)
        return (
            f"Problem({self.model!r}, horizon={self.horizon}, full_horizon={self.full_horizon}"
            + "".join(f", {name} <= {bound:g}" for name, bound in limits)
            + ")"
        )


def checked_horizon(horizon: Any, model: POMDP) -> int:
    """A whole number that the model covers, or `math.inf`, which passes for an int."""
    is_endless = horizon is not None and checks.is_infinite(horizon)
    if horizon is None or isinstance(horizon, str):
        raise CpomdpError(f"horizon must be a whole number, or math.inf for none, not {horizon!r}")
    steps = cast(int, math.inf) if is_endless else checks.whole("horizon", horizon, 1, MAX_HORIZON)
    if isinstance(model, SteppedPOMDP):
        model._table_at(min(steps - 1, MAX_HORIZON))
    if model.max_horizon and steps > model.max_horizon:
        raise CpomdpError(
            f"the model holds only the states that {model.max_horizon} steps reach from its "
            f"start; build it again with {'no horizon' if is_endless else f'horizon={steps}'}"
        )
    return steps


def _warn_if_hazard_is_unused(model: POMDP, constraints: tuple[Constraint, ...]) -> None:
    hazards = [vars(given)["hazard"] for given in constraints if given._TABLE == "hazard"]
    if model.hazard is not None and hazards and all(hazard is None for hazard in hazards):
        warnings.warn(
            "the model has a hazard that no chance constraint counts; pass hazard=model.hazard",
            CpomdpWarning,
            stacklevel=3,
        )


def _check_source(model: POMDP, horizon: int, monitors: list[Monitor]) -> None:
    """Whether the model still stands for what it was made from."""
    coverage, risks = model._coverage, risks_among(monitors)
    if coverage.before_reaching and any((risk.risky & ~model._terminal).any() for risk in risks):
        raise CpomdpError(
            "reach_avoid made this model for other constraints, so a run would go on from a risky "
            "state; call reach_avoid again, with these"
        )
    if coverage.episode_steps and horizon > coverage.episode_steps:
        warnings.warn(
            f"the environment ends an episode after {coverage.episode_steps} steps, before the "
            "horizon; lower that, or raise max_episode_steps",
            CpomdpWarning,
            stacklevel=3,
        )


def _warn_if_reordered(old: POMDP, new: Any, constraints: tuple[Constraint, ...]) -> None:
    tables = (vars(given).get(given._TABLE) for given in constraints)
    if isinstance(new, POMDP) and any(not (own is None or is_labelled(own)) for own in tables):
        for ours, theirs in ((old._states, new._states), (old._actions, new._actions)):
            if list(ours.labels) != list(theirs.labels) and set(ours.labels) == set(theirs.labels):
                warnings.warn(
                    f"the new model lists its {ours.kind}s in another order, and a constraint's "
                    "table is read by position; pass constraints= too",
                    CpomdpWarning,
                    stacklevel=3,
                )


def within(usage: Sequence[Any], bounds: Sequence[float]) -> bool:
    return all(
        not checks.is_infinite(used)
        and checks.number("a usage", used) <= bound * (1 + FIT_TOLERANCE)
        for used, bound in zip(usage, bounds, strict=True)
    )


def listed(constraints: Any) -> tuple[Constraint, ...]:
    if isinstance(constraints, Mapping):
        raise CpomdpError("constraints must be a list; to name one, give it name=")
    if not checks.is_collection(constraints):
        constraints = () if constraints is None else (constraints,)
    items = tuple(islice(constraints, MAX_CONSTRAINTS + 1))
    if len(items) > MAX_CONSTRAINTS:
        raise TooLargeError(f"a problem has at most {MAX_CONSTRAINTS:,} constraints; join some")
    for given in (given for given in items if not isinstance(given, Constraint)):
        raise CpomdpError(
            "a constraint must be a ChanceConstraint, a PenaltyConstraint or a RunBudget, "
            f"not {given!r}"
        )
    return items

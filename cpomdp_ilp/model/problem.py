"""A model, a horizon and constraints: everything that a solver needs."""

import copy
import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from cpomdp_ilp._util import checks
from cpomdp_ilp.errors import CpomdpError
from cpomdp_ilp.model.constraints import FIT_TOLERANCE, ChanceConstraint, Constraint, Risk, resolve
from cpomdp_ilp.model.pomdp import POMDP
from cpomdp_ilp.model.tables import Table, shaped

MAX_HORIZON = 10_000


class Problem:
    """A constrained or chance-constrained POMDP with a finite horizon.

    Args:
        horizon: The number of actions.
        full_horizon: True: the plan acts at every history that can occur. False: it may stop,
            and then earns and risks nothing more (Definition 2.3). None: False when
            maximising with no negative reward, and True otherwise.
        step_reward: `[t, s, a]`, in place of the model's reward.
        terminal_reward: `[s]`, paid after the last step at `discount ** horizon`.
    """

    def __init__(
        self,
        model: POMDP,
        horizon: int,
        constraints: Iterable[Constraint] | Constraint | None = (),
        full_horizon: bool | None = None,
        step_reward: Any = None,
        terminal_reward: Any = None,
    ) -> None:
        checks.instance("model", model, POMDP)
        self.model = model
        self.horizon = checks.whole("horizon", horizon, 1, MAX_HORIZON)
        if model.max_horizon and horizon > model.max_horizon:
            raise CpomdpError(
                f"the model holds only the states that {model.max_horizon} steps reach; "
                f"build it again with horizon={horizon}"
            )
        if not isinstance(constraints, Iterable):
            constraints = () if constraints is None else (constraints,)
        self.constraints: tuple[Constraint, ...] = tuple(constraints)
        self._resolved = [resolve(constraint, model, horizon) for constraint in self.constraints]

        S, A = model.num_states, model.num_actions
        self.step_reward: Table | None = None
        self.terminal_reward: Table | None = None
        self._rewards = model.reward[None]  # [t, s, a], with one t where it does not vary
        if step_reward is not None:
            self.step_reward = shaped("step_reward", step_reward, {"[t, s, a]": (horizon, S, A)})
            self._rewards = np.where(model._terminal[:, None], 0.0, self.step_reward)
        if terminal_reward is not None:
            self.terminal_reward = shaped("terminal_reward", terminal_reward, {"[s]": (S,)})

        final = np.zeros(1) if self.terminal_reward is None else self.terminal_reward
        lowest = min(self._rewards.min(), final.min())
        self._reward_scale = float(max(self._rewards.max(), final.max(), -lowest))
        self._asked_full_horizon = full_horizon
        if full_horizon is None:
            full_horizon = bool(model.minimize or lowest < 0)
        self.full_horizon = checks.flag("full_horizon", full_horizon)

    @property
    def bounds(self) -> tuple[float, ...]:
        return tuple(constraint.bound for constraint in self.constraints)

    @property
    def constraint_names(self) -> tuple[str, ...]:
        """Each constraint's own name, or else its kind, numbered where that is ambiguous."""
        names = [
            str(given.name or ("risk" if isinstance(given, ChanceConstraint) else "penalty"))
            for given in self.constraints
        ]
        return tuple(
            f"{name} {k}" if names.count(name) > 1 else name for k, name in enumerate(names)
        )

    def fits(self, usage: Sequence[float]) -> bool:
        """Whether each usage is at most its bound × (1 + 1e-9)."""
        pairs = zip(usage, self.bounds, strict=True)
        return all(used <= bound * (1 + FIT_TOLERANCE) for used, bound in pairs)

    def replace(self, **changes: Any) -> "Problem":
        """A problem like this one, with some of the constructor's arguments changed."""
        kept: dict[str, Any] = {
            "model": self.model,
            "horizon": self.horizon,
            "constraints": self.constraints,
            "full_horizon": self._asked_full_horizon,
            "step_reward": self.step_reward,
            "terminal_reward": self.terminal_reward,
        }
        checks.known_names("argument", changes, kept)
        return Problem(**(kept | changes))

    def with_bounds(self, bounds: Sequence[float]) -> "Problem":
        """The same problem under other bounds, one for each constraint."""
        if np.shape(bounds) != (len(self.constraints),):
            raise CpomdpError(f"give {len(self.constraints)} bounds, one for each constraint")
        pairs = zip(self.constraints, bounds, strict=True)
        other = copy.copy(self)
        other.constraints = tuple(dataclasses.replace(c, bound=bound) for c, bound in pairs)
        return other

    def __getstate__(self) -> dict[str, Any]:
        """A predicate on states may not pickle, so the states that it chose go in its place."""
        constraints = [
            dataclasses.replace(given, risky=limit.risky)
            if isinstance(given, ChanceConstraint)
            and isinstance(limit, Risk)
            and callable(given.risky)
            else given
            for given, limit in zip(self.constraints, self._resolved, strict=True)
        ]
        return vars(self) | {"constraints": tuple(constraints)}

    def __repr__(self) -> str:
        limits = zip(self.constraint_names, self.bounds, strict=True)
        return (
            f"Problem({self.model!r}, horizon={self.horizon}, full_horizon={self.full_horizon}"
            + "".join(f", {name} <= {bound:g}" for name, bound in limits)
            + ")"
        )


def at_step(table: Table, step: int) -> Table:
    """The slice `[s, a]` of a table `[t, s, a]` that has one t where it does not vary."""
    return table[step if len(table) > 1 else 0]

"""A problem or a team as the methods see it."""

import copy
from collections.abc import Mapping
from functools import cache, cached_property
from typing import Any, TypeVar

import numpy as np

from cpomdp_ilp._util.arrays import Floats
from cpomdp_ilp._util.frozen import Fixed
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp.compile.dynamics import Dynamics
from cpomdp_ilp.compile.memory_product import dynamics_of
from cpomdp_ilp.compile.symmetry import waiting_last
from cpomdp_ilp.compile.total_reward import NO_LIMIT, Ending, total_reward
from cpomdp_ilp.model.constraints.base import FIT_TOLERANCE
from cpomdp_ilp.model.constraints.monitor import Monitor
from cpomdp_ilp.model.internals import monitors_of, with_constraints, with_monitors
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.model.revisions import Kept
from cpomdp_ilp.model.team import Team, members_of

T = TypeVar("T")

# The methods and `evaluate` round differently, so the methods keep back this share of each bound.
# A usage is a sum of non-negative terms: its relative error is at most 1.1e-12 at the longest
# horizon, whatever their sizes. If it were more, the final check would still reject the policy.
_SAFETY = 2e-12
_ENDLESS_SAFETY = 8e-10  # With no horizon, usages come from linear systems.


class Instance(Fixed):
    """Maximise an objective, with each usage at most its capacity. An instance never changes.

    Its arrays are made by `compile`, once, and not before they are needed: a team or a reduction
    may never need them, and a very large model gets a first policy without them.

    Attributes:
        subject: The problem or the team.
        capacity: Each constraint's bound, with the allowance for rounding.
        objective: Weights on the reward and the usages of `source`. None is the reward alone.
        source: The problem that the arrays are compiled from.
        may_be_empty: Whether the rows that a user has added allow the policy with no action.
    """

    _FIXED = ("subject", "capacity", "objective", "source", "may_be_empty")
    subject = Kept[Problem | Team]()
    source = Kept[Problem]()

    def __init__(self, subject: Problem | Team) -> None:
        self.source = members_of(subject)[0]
        self.subject, self.capacity = subject, _capacity(subject)
        self.objective: Floats | None = None
        self.may_be_empty = True
        self._columns = np.arange(1, 1 + len(self.capacity))  # of the source's payoffs
        self._compiled: list[Dynamics] = []  # with all policies, and with one of each symmetric set
        self._ending: list[Ending] = []
        self._caches: dict[type, Any] = {}

    @property
    def team(self) -> Team | None:
        return self.subject if isinstance(self.subject, Team) else None

    @property
    def members(self) -> tuple[Problem, ...]:
        return members_of(self.subject)

    @property
    def problem(self) -> Problem:
        """Of a team, its first member."""
        subject = self.subject
        return self.source if isinstance(subject, Team) else subject

    @property
    def monitors(self) -> list[Monitor]:
        return monitors_of(self.problem)

    @property
    def sign(self) -> float:
        """Turns the value that is maximised into the model's own sense."""
        return -1.0 if self.source.model.minimize else 1.0

    @property
    def is_endless(self) -> bool:
        """Whether it has no horizon."""
        return self.subject.horizon == np.inf

    @property
    def ending(self) -> Ending:
        """Of a compiled instance with no horizon."""
        return self._ending[0]

    @property
    def per_history(self) -> np.ndarray:
        """For each constraint, whether it must hold for every history."""
        return np.array([monitor.every_history for monitor in self.monitors], bool)

    @property
    def has_rounded_costs(self) -> bool:
        monitors = (monitor for member in set(self.members) for monitor in monitors_of(member))
        return any(monitor.rounded(up=False) is not monitor for monitor in monitors)

    def compile(self, limits: Limits, symmetric_from: float = np.inf) -> None:
        """Make the arrays. In a tree of over `symmetric_from` variables, symmetry is broken."""
        if not self._compiled:
            whole = reduced = dynamics_of(self.source, limits)
            if self.is_endless:
                whole, ending = total_reward(self.source, whole, limits)
                reduced, self._ending[:] = whole, [ending]
            elif whole.most_histories()[1] > symmetric_from:
                reduced = waiting_last(self.source, whole, limits)
            self._compiled += whole, reduced
        limits.held = self.dynamics.num_bytes * (2 if self.unreduced else 1)

    @cached_property
    def dynamics(self) -> Dynamics:
        return self._weighted(self._compiled[1])

    @property
    def unreduced(self) -> Dynamics | None:
        """The dynamics with all policies, if `dynamics` leaves out symmetric ones."""
        whole, reduced = self._compiled
        return None if reduced is whole else self._weighted(whole)

    def with_masses(self, limits: Limits) -> Dynamics:
        """Dynamics whose last columns give the probability and the safe masses of a history."""
        return self._weighted(dynamics_of(self.source, limits, masses=True))

    def cache(self, kind: type[T]) -> T:
        """Where a method keeps what holds under all bounds, such as a tree or a value function."""
        if kind not in self._caches:
            self._caches[kind] = kind()
        found: T = self._caches[kind]
        return found

    def with_bounds(self, bounds: list[float]) -> "Instance":
        """It shares the arrays and the caches."""
        return self._with(self.subject.with_bounds(bounds))

    def with_objective(
        self, weights: Floats, bounds: Mapping[int, float] | None = None
    ) -> "Instance":
        """It shares the arrays. Given `bounds`, it keeps only those constraints, under them."""
        other = self._with(
            self.subject if bounds is None else with_constraints(self.source, bounds)
        )
        columns = self._columns if bounds is None else 1 + np.array(list(bounds), np.int64)
        vars(other).update(objective=weights, _columns=columns, _caches={})
        vars(other).pop("dynamics", None)
        return other

    def with_rounded_costs(self, up: bool) -> "Instance":
        """The restriction, in which run costs are rounded `up`, or else the relaxation."""

        @cache
        def rounded(member: Problem) -> Problem:
            return with_monitors(member, [own.rounded(up) for own in monitors_of(member)])

        team = self.team and Team(map(rounded, self.members), self.subject.bounds)
        subject = team or rounded(self.problem)
        return self._with(subject) if up else Instance(subject)

    def with_added_rows(self, may_be_empty: bool) -> "Instance":
        """For one solve of a built ILP. It shares the arrays, and has caches of its own."""
        other = self._with(self.subject)
        vars(other).update(may_be_empty=may_be_empty, _caches={})
        return other

    def _with(self, subject: Problem | Team) -> "Instance":
        other = copy.copy(self)
        del vars(other)["subject"], vars(other)["capacity"]
        other.subject, other.capacity = subject, _capacity(subject)
        return other

    def _weighted(self, dynamics: Dynamics) -> Dynamics:
        if self.objective is None:
            return dynamics
        masses = np.arange(len(self.objective), len(dynamics.start_payoff))
        return dynamics.with_objective(self.objective, np.append(self._columns, masses))


def _capacity(subject: Problem | Team) -> Floats:
    bounds = np.minimum(np.array(subject.bounds, np.float64), NO_LIMIT)
    return bounds * (1 + FIT_TOLERANCE - (_SAFETY if subject.horizon < np.inf else _ENDLESS_SAFETY))

"""The best plan and the best dual bound of a search, and the tolerances that compare them.

Every tolerance here is relative to the incumbent itself: to its value, or to its *magnitude*, the
expected sum of the absolute rewards that it collects. A reward that is large but late, rare or
avoided therefore counts only for what this plan gets of it. A sum over h steps has a relative error
of at most h × 2⁻⁵³, which is 1.1e-12 at the longest horizon.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import Any, Generic, NamedTuple, TypeVar

Plan = TypeVar("Plan")

# What counts as rounding in a result: these shares of the value and of the magnitude.
_OF_VALUE, _OF_MAGNITUDE = 1e-9, 1e-12
# A search aims at less, so that the final check, which sums in another order, still agrees.
_SEARCH_OF_GAP, _SEARCH_OF_VALUE, _SEARCH_OF_MAGNITUDE = 0.9999, 5e-10, 1e-13


class Candidate(NamedTuple, Generic[Plan]):
    """A plan that is believed to fit. It is built only if it is still wanted at the end."""

    value: float
    build: Callable[[], Plan]
    stage: str


@dataclass
class Incumbent(Generic[Plan]):
    """The best plans and the best dual bound so far, for a maximisation.

    Attributes:
        gap, absolute_gap: The work is done when either is met.
        largest_reward: The share of the value that counts as rounding is capped at that of this.
        measure: Gives a plan's magnitude. None if no rewards can cancel.
        floor: A value that is known to be reached, by a plan that is kept elsewhere.
        slack: Added to the tolerance. It is negative where part of that is spent elsewhere.
        bound: The dual bound that our own methods have proved.
        mixed_bound: A dual bound on all mixtures of plans.
        claimed, claimant: What a MIP solver says that it has proved, and its name. The claim is
            kept apart, so that it can be overruled.
    """

    gap: float
    largest_reward: float = math.inf
    absolute_gap: float = 0.0
    measure: Callable[[Plan], float] | None = None
    on_change: Callable[[], None] = lambda: None
    candidates: list[Candidate[Plan]] = field(default_factory=list)  # the best is last
    floor: float = -math.inf
    magnitude: float = 0.0  # of the best plan, if it has been measured
    bound: float = math.inf
    bound_stage: str = ""
    slack: float = 0.0
    mixed_bound: float = math.inf
    claimed: float = math.inf
    claimant: str = ""
    is_overruled: bool = False

    def challenger(self, share: float = 1.0) -> "Incumbent[Any]":
        """For a search whose dual bounds do not hold here. It has a `share` of the gaps."""
        return Incumbent(
            share * self.gap,
            self.largest_reward,
            share * self.absolute_gap,
            floor=self.value,
            magnitude=self.magnitude,
        )

    @contextmanager
    def challenged(self, share: float = 1.0, stage: str = "") -> Iterator["Incumbent[Plan]"]:
        """A `challenger`, whose best plan is offered here however the block ends."""
        challenger = self.challenger(share)
        try:
            yield challenger
        finally:
            for value, build, own_stage in challenger.candidates[-1:]:
                build()  # What it is built from may change later.
                self.offer(value, build, stage or own_stage)

    @property
    def best(self) -> Plan | None:
        return self.candidates[-1].build() if self.candidates else None

    @property
    def value(self) -> float:
        return self.candidates[-1].value if self.candidates else self.floor

    @property
    def tolerance(self) -> float:
        """How much better than the incumbent a plan must be to matter."""
        return self.tolerance_at(self.value)

    def tolerance_at(self, value: float, share: float = 1.0) -> float:
        """The tolerance if the best plan had `value`, with a `share` of the gaps."""
        size = _size(value)
        return (
            _SEARCH_OF_GAP * share * max(self.gap * size, self.absolute_gap)
            + _SEARCH_OF_VALUE * min(size, self.largest_reward)
            + _SEARCH_OF_MAGNITUDE * self.magnitude
            + self.slack
        )

    @property
    def cutoff(self) -> float:
        return self.value + self.tolerance

    @property
    def is_settled(self) -> bool:
        return self.bound <= self.cutoff

    @property
    def dual_bound(self) -> float:
        """The best that stands, a solver's claim included."""
        stands = self.claimed >= self.value - self.rounding
        return max(min(self.bound, self.claimed if stands else math.inf), self.value)

    @property
    def final_bound(self) -> float:
        """`dual_bound`, or the value if only noise lies between them."""
        return (
            self.without_noise(self.dual_bound, self.value) if self.candidates else self.dual_bound
        )

    @property
    def proof_stage(self) -> str:
        return self.claimant if self.dual_bound < self.bound else self.bound_stage

    @property
    def is_proved(self) -> bool:
        """Like `is_settled`, but with the whole gap and a solver's claim."""
        return self.proves(self.value, self.dual_bound)

    @property
    def rounding(self) -> float:
        """How far two values near this one may differ by rounding alone."""
        size = _size(self.value)
        return _OF_VALUE * min(size, self.largest_reward) + _OF_MAGNITUDE * max(
            size, self.magnitude
        )

    def proves(self, value: float, bound: float) -> bool:
        """Whether `bound` proves `value` optimal, or a value of -inf infeasible."""
        return bound <= value + max(self.gap * _size(value), self.absolute_gap) + self.rounding

    def without_noise(self, bound: float, value: float) -> float:
        """`value`, if `bound` is the same sum taken in another order, and otherwise `bound`."""
        noise = _SEARCH_OF_MAGNITUDE * (abs(value) or self.magnitude)
        return value if bound - value <= noise else bound

    def offer(self, value: float, build: Callable[[], Plan], stage: str) -> None:
        if value <= self.value:
            return
        # The runner-up is kept in case the best fails the final check.
        self.candidates = [*self.candidates[-1:], Candidate(value, cache(build), stage)]
        if self.measure:
            # Measuring takes an evaluation, which is of use only where the rewards nearly cancel.
            self.magnitude = 0.0
            if self.tolerance < _SEARCH_OF_MAGNITUDE * self.largest_reward:
                self.magnitude = self.measure(self.candidates[-1].build())
        self.on_change()

    def prove(self, bound: float, stage: str) -> None:
        """Take note that no plan beats both `bound` and the incumbent."""
        bound = max(bound, self.value)
        if bound < self.bound:
            if not self.is_settled:
                self.bound_stage = stage
            self.bound = bound
            self.on_change()

    def claim(self, bound: float, claimant: str) -> None:
        self.claimed, self.claimant = min(self.claimed, bound), claimant
        self.on_change()

    def take_bound(self, relaxation: "Incumbent[Any]") -> None:
        """Take the dual bound of a solved relaxation."""
        self.prove(relaxation.final_bound, relaxation.proof_stage)


def _size(value: float) -> float:
    return abs(value) if value > -math.inf else 0.0

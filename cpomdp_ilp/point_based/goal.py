"""What one solve asks of a value function, and the weights that follow from its budgets."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from cpomdp_ilp._util.arrays import Floats, Floats2
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp.core.incumbent import Incumbent
from cpomdp_ilp.core.solution import Solution
from cpomdp_ilp.point_based import parameters
from cpomdp_ilp.point_based.value_function import ValueFunction
from cpomdp_ilp.policy.graph import PolicyGraph
from cpomdp_ilp.relaxation.lagrangian import min_usage_weights, units_of


@dataclass(frozen=True)
class Goal:
    """Given `mix`, which finds the best mixture of some policies, the goal is a mixture."""

    values: ValueFunction
    capacity: Floats
    incumbent: Incumbent[Solution]
    limits: Limits
    threads: int = 1
    mix: Callable[[list[PolicyGraph]], Solution] | None = None
    #: The time to check a plan if all its states could occur, and the share that could.
    occurring: list[float] = field(default_factory=lambda: [0.0, 1.0])
    past_multipliers: deque[Floats] = field(
        default_factory=lambda: deque(maxlen=parameters.PAST_MULTIPLIERS)
    )

    @property
    def typical_value(self) -> float:
        """The incumbent's value or, where that says nothing, the dual bound."""
        value = self.incumbent.value
        return value if value and value > -np.inf else self.incumbent.bound

    def min_usage(self) -> Floats:
        return min_usage_weights(self.capacity)

    def with_value(self, weights: Floats) -> Floats:
        """`weights`, with the value to break ties if they ignore it."""
        if weights[0] > 0:
            return weights
        size = -float(weights[1:] @ units_of(self.capacity)) or 1.0
        return np.append(
            parameters.TIE_BREAK * size / (self.incumbent.largest_reward or 1.0), weights[1:]
        )

    def for_scoring(self, weights: Floats) -> Floats:
        """`weights` in the form that scores the α-vector set."""
        weights = self.with_value(weights).copy()
        weights[1:][self.capacity == 0] = -np.inf
        return weights

    def grid(self, multipliers: Floats, slack: float) -> Floats2:
        """The weights under which each history lists a node: `multipliers`, guides, and others.

        `slack` is how far the incumbent is from the best mixture.
        """
        K, upper = len(self.capacity), self.values.upper
        if K == 0:
            return np.ones((1, 1))
        is_far = parameters.FAR * abs(self.incumbent.value) < slack < np.inf
        guides = (
            parameters.FAR_GUIDES if is_far and self.values.num_sweeps % 2 else parameters.GUIDES
        )
        multiples = np.repeat([1.0, *guides, *parameters.GRID], K).reshape(-1, K)
        if K > 1:
            skews = np.repeat(parameters.SKEWS, min(K, 3))[:, None]
            drawn = np.exp(skews * self.values.random.normal(size=(len(skews), K)))
            multiples = np.vstack([multiples, drawn])
        points = [
            np.append(multipliers[0] if row.any() else 1.0, multipliers[1:] * row)
            for row in multiples
        ]
        points += [
            *self.past_multipliers,
            self.min_usage(),
            *([upper.weights] if upper and upper.weights is not None else []),
        ]
        return np.array([self.with_value(point) for point in points])

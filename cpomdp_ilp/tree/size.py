"""How large a tree is, without building it."""

from dataclasses import dataclass

import numpy as np

from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp.compile.belief_update import successor_cost
from cpomdp_ilp.compile.dynamics import Dynamics
from cpomdp_ilp.tree.levels import children_of, options_at, take
from cpomdp_ilp.tree.merge import equal_beliefs

_SAMPLE = 48
_ENTRIES_A_LEVEL = 4e6  # A smaller sample is taken of large beliefs.
_HOPELESS = 1e12  # histories on one level of a plan. Later levels are only extrapolated.
_HUGE = 1e290
# The tree, its copy while it is joined, and the arrays that the algorithms keep beside it.
_BYTES_PER_OPTION = 110
_BYTES_PER_CONSTRAINT = 24


@dataclass(frozen=True)
class Size:
    """Figures that are exact while a level is small, and scaled from a sample after that."""

    variables: tuple[float, ...]  # at each step
    plan_size: float  # the histories in a plan that acts at random
    num_bytes: float
    exact_steps: int
    repetition: float  # the most histories for each distinct belief, where none were sampled

    @property
    def num_variables(self) -> float:
        return sum(self.variables)


def estimate_size(dynamics: Dynamics, limits: Limits, sample: int = _SAMPLE) -> Size:
    """Expand at most `sample` histories of each level, and scale up."""
    each = dynamics.allowed.shape[1] * successor_cost(dynamics)
    affordable = min(_ENTRIES_A_LEVEL * sample / _SAMPLE, limits.free_bytes / 200) / each
    sample = int(np.clip(affordable, 2, sample))
    beliefs = dynamics.roots
    horizon, num_actions = len(dynamics.reached), dynamics.allowed.shape[1]
    weight, entries, repetition = 1.0, 0.0, 1.0
    variables: list[float] = []
    exact_steps = 0
    for step in range(horizon):
        if step > 8 and np.log(variables[-1] + 1) - step * np.log(num_actions) > np.log(_HOPELESS):
            growth = np.log(variables[-1] / variables[-5]) / 4
            logs = np.log(variables[-1]) + growth * np.arange(1, horizon - step + 1)
            variables += np.exp(np.minimum(logs, np.log(_HUGE))).tolist()
            break
        num_nodes = len(beliefs.start) - 1
        if step < horizon - 1:  # The last level's beliefs are not kept.
            entries = max(entries, weight * len(beliefs.column))
        if num_nodes > 1 and weight == 1:
            distinct = len(equal_beliefs(beliefs, dynamics.num_states)[0])
            repetition = max(repetition, num_nodes / distinct)
        if num_nodes > sample:
            # Golden-ratio steps are even, and in phase with no pattern of actions.
            spread = np.arange(1, sample + 1) * 0.6180339887498949 % 1
            beliefs = take(beliefs, (spread * num_nodes).astype(np.int64))
            weight = min(weight * num_nodes / sample, _HUGE)
        exact_steps += weight == 1
        options = options_at(dynamics, beliefs, step, limits)
        variables.append(weight * int(np.count_nonzero(options.action >= 0)))
        if step < horizon - 1:
            beliefs = children_of(dynamics, beliefs, options, limits).beliefs
    num_bytes = sum(variables) * bytes_per_option(dynamics) + 32 * entries
    logs = np.log(np.maximum(variables, 1e-300)) - np.log(num_actions) * np.arange(1, horizon + 1)
    return Size(tuple(variables), float(np.exp(logs).sum()), num_bytes, exact_steps, repetition)


def bytes_per_option(dynamics: Dynamics) -> int:
    return _BYTES_PER_OPTION + _BYTES_PER_CONSTRAINT * (len(dynamics.start_payoff) - 1)

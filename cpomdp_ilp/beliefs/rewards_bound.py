"""A first bound, which needs no belief: the best reward of each step."""

import numpy as np

from cpomdp_ilp.model.internals import rewards_of
from cpomdp_ilp.model.problem import Problem


def rewards_bound(problem: Problem) -> float:
    """On the value that is maximised, which for costs is their negative."""
    sign = -1.0 if problem.model.minimize else 1.0
    final = np.zeros(1) if problem.terminal_reward is None else problem.terminal_reward
    steps = np.broadcast_to((sign * rewards_of(problem)).max(axis=(1, 2)), problem.horizon)
    best = np.maximum(np.append(steps, (sign * final).max()), 0)
    # A row of probabilities may sum to 1 + 1e-13, twice in each step, so the margin follows them.
    margin = 1e-12 + 2e-13 * problem.horizon
    return float(best @ problem.model.discount ** np.arange(len(best))) * (1 + margin)

"""Dual bounds that need no tree: the best reward of each step, and the fast informed bound.

For weights w, the vector α[t, s, a] of the latter bounds the weighted payoff of taking a at step t
and acting at best afterwards. It lets the planner see the *previous* state as well as the
observation, which can only help, so Σ b(s) α[t, s, a] is never too low.
"""

import numpy as np

from cpomdp_ilp._util.arrays import Floats, Floats2, Floats3, Ints
from cpomdp_ilp._util.jit import kernel
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp.compile.belief_update import first_row
from cpomdp_ilp.compile.dynamics import Dynamics, runs_of
from cpomdp_ilp.model.internals import rewards_of, step_models, table_at
from cpomdp_ilp.model.problem import Problem

_WORK_PER_CALL = 5e7


def rewards_bound(problem: Problem) -> float:
    """The best reward of each step, summed. Costs count as negative rewards."""
    sign = -1.0 if problem.model.minimize else 1.0
    final = np.zeros(1) if problem.terminal_reward is None else problem.terminal_reward
    if problem.step_reward is None:
        most = np.array([(sign * own.reward).max() for own in step_models(problem.model)])
        if problem.horizon == np.inf:
            steps = 1 / (1 - problem.model.discount) if problem.model.discount < 1 else np.inf
            earned = steps * most.max() if most.max() > 0 else 0.0
            return float(earned + max((sign * final).max(), 0)) * (1 + 1e-12)
        steps = most[table_at(problem.model, np.arange(problem.horizon))]
    else:
        steps = (sign * rewards_of(problem)).max(axis=(1, 2))
    best = np.maximum(np.append(steps, (sign * final).max()), 0)
    # A row of probabilities may sum to 1 + 1e-13, twice in each step, so the margin follows them.
    margin = 1e-12 + 2e-13 * problem.horizon
    return float(best @ problem.model.discount ** np.arange(len(best))) * (1 + margin)


def informed_bounds(dynamics: Dynamics, gain: Floats3, limits: Limits) -> Floats3:
    """α for the payoffs `gain[t, s, a]`, which are -inf where an action is barred."""
    alpha = gain.copy()
    horizon, num_actions, num_states = len(gain), gain.shape[2], len(dynamics.allowed)
    sums = np.zeros((dynamics.num_observations, num_actions))
    marks, listed = np.full((2, dynamics.num_observations), -1)
    per_state = (
        len(dynamics.transitions.column) * len(dynamics.observation_probs.column) / num_states**2
    )
    stride = int(_WORK_PER_CALL / (per_state + 1)) + 1
    step, state = horizon - 2, 0
    while step >= 0:
        limits.check_time()
        step, state = _back_up(dynamics, alpha, step, state, stride, sums, marks, listed)
    return alpha


@kernel
def _back_up(
    dynamics: Dynamics,
    alpha: Floats3,
    step: int,
    state: int,
    budget: int,
    sums: Floats2,
    marks: Ints,
    listed: Ints,
) -> tuple[int, int]:
    """Add the future to `budget` states' α, from (`step`, `state`). Returns where it got to."""
    transitions, observations = dynamics.transitions, dynamics.observation_probs
    num_actions = alpha.shape[2]
    while step >= 0 and budget > 0:
        for action in range(num_actions):
            first = first_row(dynamics, step, action)
            row, count = first + state * num_actions, 0
            for arc in range(transitions.start[row], transitions.start[row + 1]):
                landed = transitions.column[arc]
                view = first + landed * num_actions
                for outcome in range(observations.start[view], observations.start[view + 1]):
                    seen, chance = (
                        observations.column[outcome],
                        transitions.value[arc] * observations.value[outcome],
                    )
                    if marks[seen] < 0:
                        marks[seen], listed[count] = 0, seen
                        count += 1
                    if chance > 0:
                        for then in range(num_actions):
                            sums[seen, then] += chance * alpha[step + 1, landed, then]
            for seen in listed[:count]:
                best = 0.0 if dynamics.may_stop else -np.inf
                for then in range(num_actions):
                    best = max(best, sums[seen, then])
                    sums[seen, then] = 0.0
                marks[seen] = -1
                alpha[step, state, action] += best
        state += 1
        budget -= 1
        if state == dynamics.reached[step]:
            step, state = step - 1, 0
    return step, state


def weighted_payoff(dynamics: Dynamics, weights: Floats, capacity: Floats) -> Floats3:
    """The payoffs under `weights`, and -inf for what is unavailable or breaks a zero budget."""
    gain = dynamics.weighted(weights)
    for steps in runs_of(dynamics.table_start):
        allowed = dynamics.allowed[dynamics.table_start[steps.start] :][: dynamics.num_states]
        gain[steps, ~allowed] = -np.inf
    for k in np.flatnonzero(capacity == 0):
        gain[dynamics.weighted(1.0 * (np.arange(len(weights)) == 1 + k)) > 0] = -np.inf
    return gain

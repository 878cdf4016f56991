"""Seeded random problems."""

import numpy as np

from cpomdp_ilp._util import checks
from cpomdp_ilp.errors import TooLargeError
from cpomdp_ilp.model.constraints.penalty import PenaltyConstraint
from cpomdp_ilp.model.pomdp import POMDP
from cpomdp_ilp.model.problem import Problem

MAX_ENTRIES = 20_000_000


def random(
    horizon: int = 4,
    num_states: int = 10,
    num_actions: int = 3,
    num_observations: int = 3,
    num_constraints: int = 1,
    slack: float = 0.9,
    seed: int = 0,
) -> Problem:
    """A dense full-horizon problem with rewards and penalties drawn from 0 to 1.

    Args:
        horizon: The number of actions.
        num_states: The number of states.
        num_actions: The number of actions.
        num_observations: The number of observations.
        num_constraints: The number of constraints.
        slack: Each bound, as a multiple of the expected penalty of acting at random.
        seed: The same seed gives the same problem.

    Returns:
        A problem with penalty constraints.

    Raises:
        CpomdpError: If an argument is out of range.
        TooLargeError: If the tables would have over 20 million entries.
    """
    S = checks.whole("num_states", num_states, 1)
    A = checks.whole("num_actions", num_actions, 1)
    Z = checks.whole("num_observations", num_observations, 1)
    num_constraints = checks.whole("num_constraints", num_constraints, 0, 100)
    horizon = checks.whole("horizon", horizon, 1, 1000)
    slack = checks.number("slack", slack, 0)
    if A * S * (S + Z) > MAX_ENTRIES:
        raise TooLargeError(f"a random model has at most {MAX_ENTRIES:,} entries; use fewer states")
    rng = np.random.default_rng(checks.whole("seed", seed, 0))
    transition = rng.dirichlet(np.full(S, 0.3), (A, S))
    model = POMDP(
        transition,
        rng.dirichlet(np.full(Z, 0.5), (A, S)),
        rng.random((S, A)),
        rng.dirichlet(np.ones(S)),
    )
    visits, belief = np.zeros(S), model.initial_belief
    for _ in range(horizon):
        visits, belief = visits + belief, belief @ transition.mean(axis=0)
    constraints = [
        PenaltyConstraint(penalty, slack * visits @ penalty.mean(axis=1))
        for penalty in rng.random((num_constraints, S, A))
    ]
    return Problem(model, horizon, constraints, full_horizon=True)

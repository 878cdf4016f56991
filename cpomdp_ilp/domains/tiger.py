"""The tiger problem, with a bound on opening the wrong door."""

import numpy as np

from cpomdp_ilp._util import checks
from cpomdp_ilp.model.constraints.penalty import PenaltyConstraint
from cpomdp_ilp.model.pomdp import POMDP
from cpomdp_ilp.model.problem import Problem


def tiger(horizon: int = 5, bound: float = 0.01, accuracy: float = 0.85) -> Problem:
    """Listen for 1, or open a door: 10 for the treasure, -100 for the tiger, then a new round.

    Args:
        horizon: The number of actions.
        bound: The most times, in expectation, that the tiger's door is opened.
        accuracy: The probability that a growl comes from the tiger's side.

    Returns:
        A problem with one penalty constraint, named "mauled".

    Raises:
        CpomdpError: If an argument is out of range.
    """
    right = checks.number("accuracy", accuracy, 0, 1)
    even = np.full((2, 2), 0.5)
    model = POMDP(
        transition=[np.eye(2), even, even],
        observation=[[[right, 1 - right], [1 - right, right]], even, even],
        reward=[[-1, -100, 10], [-1, 10, -100]],
        initial_belief=[0.5, 0.5],
        states=["tiger-left", "tiger-right"],
        actions=["listen", "open-left", "open-right"],
        observations=["growl-left", "growl-right"],
    )
    return Problem(
        model, horizon, [PenaltyConstraint([[0, 1, 0], [0, 0, 1]], bound, name="mauled")]
    )

"""The gadget of Theorem 4.1: a knapsack as a chance-constrained POMDP."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from cpomdp_ilp._util import checks
from cpomdp_ilp.errors import CpomdpError
from cpomdp_ilp.inputs.tables import item_tables
from cpomdp_ilp.model.constraints.chance import ChanceConstraint
from cpomdp_ilp.model.pomdp import POMDP
from cpomdp_ilp.model.problem import Problem


def knapsack(
    values: Sequence[float] = (6, 10, 12), weights: Sequence[float] = (1, 2, 3), capacity: float = 5
) -> Problem:
    """A problem whose optimum is the knapsack's: item i is packed if the plan acts on seeing i.

    Unlike Equation 13 as printed, the start has no self-loop, so its row sums to 1.

    Args:
        values: Each item's value, at least 0.
        weights: Each item's weight, above 0.
        capacity: The greatest total weight.

    Returns:
        A problem of two steps, with one chance constraint.

    Raises:
        CpomdpError: If an argument is out of range.
    """
    worth, weight, _ = item_tables(values, weights)
    if len(weight) == 0 or weight.min() <= 0 or worth.min() < 0:
        raise CpomdpError("give at least one item, with positive weights and no negative value")
    share = weight / weight.sum()
    room = min(checks.number("capacity", capacity, 0) / weight.sum(), 1.0)
    count = len(share)
    half = np.full((count, 1), 0.5)
    transition = sparse.block_array(
        [
            [0.5 * sparse.eye_array(count), None, half],
            [share[None], np.zeros((1, 1)), None],
            [None, None, np.ones((1, 1))],
        ]
    )
    names = [*(f"item{i}" for i in range(count)), "start", "failed"]
    model = POMDP(
        transition=[transition],
        observation=sparse.eye_array(count + 2),
        reward=np.append(worth / share, [0, 0])[:, None],
        initial_belief=np.arange(count + 2) == count,
        states=names,
        actions=["go"],
        observations=names,
    )
    return Problem(model, 2, [ChanceConstraint(["failed"], room / 2)], full_horizon=False)

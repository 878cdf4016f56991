"""The grid game of Khonji and Khalifa (AAAI 2023), at any size."""

import numpy as np
from scipy import sparse

from cpomdp_ilp._util import checks
from cpomdp_ilp.model.constraints.chance import ChanceConstraint
from cpomdp_ilp.model.pomdp import POMDP
from cpomdp_ilp.model.problem import Problem

MOVES = {"left": (0, -1), "up": (-1, 0), "right": (0, 1), "down": (1, 0)}
RISKY_CELLS = ((1, 1), (2, 4), (2, 5), (4, 1), (4, 2))
PERIOD = 5


def grid(
    horizon: int = 4,
    bound: float = 0.1,
    size: int = 5,
    success: float = 0.85,
    accuracy: float = 0.85,
) -> Problem:
    """Cross a square grid from the bottom left to the top right, past cells that are risky.

    Each step away from the goal costs 1, and the last costs the Manhattan distance that is
    left before it. The observation is the number of adjacent walls.

    Args:
        horizon: The number of actions.
        bound: The highest probability of entering a risky cell.
        size: Cells along a side. The risky cells repeat with period 5.
        success: The probability of the intended move. Otherwise it slips to either side.
        accuracy: The probability that the walls are counted right.

    Returns:
        A problem that minimises cost, with one chance constraint.

    Raises:
        CpomdpError: If an argument is out of range.
    """
    horizon = checks.whole("horizon", horizon, 1, 100)
    size = checks.whole("size", size, 2, 500)
    success = checks.number("success", success, 0, 1)
    accuracy = checks.number("accuracy", accuracy, 0, 1)
    cells = np.arange(size * size)
    row, column = np.divmod(cells, size)

    def shift(down: int, right: int) -> sparse.csr_array:
        target = np.clip(row + down, 0, size - 1) * size + np.clip(column + right, 0, size - 1)
        return sparse.csr_array((np.ones(len(cells)), (cells, target)), (len(cells), len(cells)))

    slip = (1 - success) / 2
    walls = (row % (size - 1) == 0).astype(int) + (column % (size - 1) == 0)
    distance = np.repeat((row + size - 1 - column)[:, None], len(MOVES), axis=1)
    risky = [(row % PERIOD == r - 1) & (column % PERIOD == c - 1) for r, c in RISKY_CELLS]
    model = POMDP(
        transition=[
            success * shift(down, right) + slip * (shift(right, down) + shift(-right, -down))
            for down, right in MOVES.values()
        ],
        observation=np.where(walls[:, None] == np.arange(3), accuracy, (1 - accuracy) / 2),
        reward=distance > 0,
        initial_belief=cells == (size - 1) * size,
        minimize=True,
        states=[f"r{r + 1}c{c + 1}" for r, c in zip(row.tolist(), column.tolist(), strict=True)],
        actions=list(MOVES),
        observations=["no-wall", "one-wall", "two-walls"],
        risky=np.logical_or.reduce(risky),
    )
    costs = [model.reward] * (horizon - 1) + [distance]
    return Problem(model, horizon, [ChanceConstraint(model.risky, bound)], step_reward=costs)

"""Finding the beliefs of one level that are equal, unnormalised and layer by layer."""

import numpy as np

from cpomdp_ilp._util.arrays import Floats, Ints
from cpomdp_ilp._util.jit import helper, kernel
from cpomdp_ilp.compile.dynamics import Rows

# Relative and entry by entry, so that a rare state stays apart whatever it earns or risks. Over the
# longest horizon it adds up to 3e-10 at most, which is less than a result's own rounding.
_TOLERANCE = 3e-14
_KEY_WINDOW = 1e-11  # Relative to the key. If it is too narrow, a merge is missed, and no more.


def equal_beliefs(beliefs: Rows, num_states: int) -> tuple[Ints, Ints]:
    """One belief from each class of equal ones, and the class of every belief."""
    if len(beliefs.column) == 0:
        return beliefs.column, beliefs.column
    # Equal beliefs have keys so near that sorting brings them together.
    salt = 1.5 + 0.5 * np.sin(np.arange(1, num_states + 1) ** 2.0)
    terms = salt[beliefs.column] * (1 - np.log(beliefs.value))
    keys = np.add.reduceat(terms, beliefs.start[:-1])
    leader = np.empty(len(keys), np.int64)
    order = np.argsort(keys, kind="stable")
    _find_leaders(beliefs, keys, order, np.zeros(num_states), np.empty_like(leader), leader)
    leads = leader == np.arange(len(leader))
    return np.flatnonzero(leads), (np.cumsum(leads) - 1)[leader]


@kernel
def _find_leaders(
    beliefs: Rows, keys: Floats, order: Ints, dense: Floats, leaders: Ints, leader: Ints
) -> None:
    num_leaders = 0
    for node in order:
        for entry in range(beliefs.start[node], beliefs.start[node + 1]):
            dense[beliefs.column[entry]] = beliefs.value[entry]
        leader[node] = node
        # A missed merge costs only size, so the look back is short enough to stay linear.
        for back in range(num_leaders - 1, max(num_leaders - 64, 0) - 1, -1):
            other = leaders[back]
            if keys[node] - keys[other] > _KEY_WINDOW * keys[node]:
                break
            if _matches(beliefs, other, dense, beliefs.start[node + 1] - beliefs.start[node]):
                leader[node] = other
                break
        if leader[node] == node:
            leaders[num_leaders] = node
            num_leaders += 1
        for entry in range(beliefs.start[node], beliefs.start[node + 1]):
            dense[beliefs.column[entry]] = 0.0


@helper
def _matches(beliefs: Rows, node: int, dense: Floats, size: int) -> bool:
    for entry in range(beliefs.start[node], beliefs.start[node + 1]):
        mass = beliefs.value[entry]
        if abs(dense[beliefs.column[entry]] - mass) > _TOLERANCE * mass:
            return False
    return bool(beliefs.start[node + 1] - beliefs.start[node] == size)

"""The few actions that a backup tries, where trying all would be slow.

Any action may be drawn, so a belief that is backed up often enough gets its best one.
"""

import numpy as np

from cpomdp_ilp._util.arrays import Floats, Floats2, Ints, SmallInts
from cpomdp_ilp._util.jit import helper
from cpomdp_ilp.point_based.vectors import add, argmax, assign, uniform

_LEAST_MASS = 1e-3  # of the heaviest entry. Lighter ones have no say in the ranking.


@helper
def shortlist(
    guide: Floats2,
    states: Ints,
    masses: Floats,
    known: int,
    rivals: Ints,
    action_of: SmallInts,
    scores: Floats,
    random: Ints,
    out: Ints,
) -> tuple[int, int]:
    """Write distinct actions to `out`. Returns their number, and the work done.

    First come the `known` one, or -1, and the best for the `guide`. Then the actions of `rivals`,
    which are the nodes at other beliefs, alternate with the winners of random tournaments.
    """
    heaviest, count, work, A = 0.0, 0, 0, len(scores)
    for entry in range(len(states)):
        heaviest = max(heaviest, masses[entry])
    assign(scores, 0.0)
    for entry, state in enumerate(states):
        if masses[entry] >= _LEAST_MASS * heaviest:
            add(scores, masses[entry], guide[state])
            work += 10 + A // 2
    for turn in range(-2, 4 * len(out)):
        if turn < 0:
            action = known if turn == -2 else argmax(scores)
        elif turn % 2 == 0 and len(rivals):
            action = action_of[rivals[int(uniform(random) * len(rivals))]]
        else:
            action = int(uniform(random) * A)
            for _ in range(int(float(A) ** uniform(random)) - 1):
                other = int(uniform(random) * A)
                action = other if scores[other] > scores[action] else action
        is_new = action >= 0 and (turn < 0 or scores[action] > -np.inf)
        for earlier in out[:count]:
            is_new = is_new and earlier != action
        if is_new and count < len(out):
            out[count], count = action, count + 1
    return count, work + 200 * len(out)

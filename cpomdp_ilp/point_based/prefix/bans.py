"""The decisions that branching has made: which actions are banned at which histories."""

from typing import NamedTuple

import numpy as np

from cpomdp_ilp._util.arrays import Bools2, Ints

#: The initial observation, then an action and an observation for each step.
Path = tuple[int, ...]
#: The banned slots at each history. A history's ancestors are all present, and come before it.
Bans = dict[Path, frozenset[int]]


class Branched(NamedTuple):
    """The *branched prefix*, on which branching has made decisions: `Bans` for the kernels."""

    parent: Ints
    via: Ints
    seen: Ints
    banned: Bools2


def branched_of(bans: Bans, num_actions: int) -> Branched:
    number = {path: k for k, path in enumerate(bans)}
    rows = [(number[p[:-2]], *p[-2:]) if len(p) > 1 else (-1, 0, p[0]) for p in bans]
    banned = np.zeros((len(bans), num_actions + 1), bool)
    for k, slots in enumerate(bans.values()):
        banned[k, list(slots)] = True
    parent, via, seen = np.array(rows, np.int64).reshape(-1, 3).T.copy()
    return Branched(parent, via, seen, banned)


def split(bans: Bans, path: Path, slot: int, num_actions: int) -> tuple[Bans, Bans]:
    """The plans that do not take `slot` at `path`, and those that do."""
    without, within = dict(bans), dict(bans)
    taken = (*path, slot)
    for end in range(1, len(taken), 2):
        without.setdefault(taken[:end], frozenset())
        within[taken[:end]] = frozenset(range(num_actions + 1)) - {taken[end]}
    without[path] |= {slot}
    return without, within

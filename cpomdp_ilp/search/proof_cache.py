"""What is learnt about a set of plans under one capacity, and still of use under another."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from cpomdp_ilp._util.arrays import Floats, Floats2, Ints
from cpomdp_ilp.relaxation.lagrangian import proved_bound

_MAX_PROOFS = 16


class Proof(NamedTuple):
    """No plan that fits `capacity`, or less, has a weighted payoff over `upper`."""

    weights: Floats
    upper: float
    capacity: Floats


@dataclass
class ProofCache:
    proofs: list[Proof] = field(default_factory=list)
    mixed: Floats2 | None = None  # the totals of the plans that a relaxation mixed
    bans: tuple[Ints, ...] = ()  # the split that this mixture called for

    def add(self, proof: Proof) -> None:
        self.proofs = [*self.proofs[1 - _MAX_PROOFS :], proof]

    def bound(self, capacity: Floats) -> float:
        valid = (proof for proof in self.proofs if (capacity <= proof.capacity).all())
        return min((proved_bound(p.upper, p.weights, capacity) for p in valid), default=np.inf)

    def mixed_value(self, capacity: Floats) -> float:
        """What the same two plans are worth at a single `capacity` between them, or else -inf."""
        if self.mixed is None or self.mixed.shape != (2, 2):
            return -np.inf
        value, usage = self.mixed[np.argsort(self.mixed[:, 1])].T
        return float(np.interp(capacity[0], usage, value, -np.inf, -np.inf))

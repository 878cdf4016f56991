"""Listing a plan's histories, a step at a time, with what each uses of one constraint."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cpomdp_ilp._util.arrays import Ints, gather, owners
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp.inputs.tables import Table
from cpomdp_ilp.policy.chain import BYTES_PER_ENTRY, STEP_EFFORT, Link, most_in_rows

_LISTING_SHARE = 0.25  # An entry of a history takes four times as long as one of the chain.
_ENTRIES_A_SECOND = 1.5e6


class Histories(NamedTuple):
    belief: Any  # [history, item], among the runs that have not failed
    spent: Table  # the penalty so far
    reach: Table  # the logarithm of the probability
    parent: Ints
    seen: Ints

    def kinds(self, chosen: Ints, by_spending: bool = False) -> Any:
        """A 64-bit hash of each belief, to thirteen digits of each entry.

        Taking such beliefs as one changes a usage by 6e-14 of itself in a step, and by less
        than the allowance of 1e-9 over the longest horizon.
        """
        belief = self.belief[chosen]
        key = _hashed(self.spent[chosen] * by_spending, np.full(len(chosen), belief.shape[1]))
        np.add.at(key, owners(belief.indptr), _hashed(belief.data, belief.indices))
        return key


class Listing:
    """After each of its `steps`, it is told which of the histories `now` to `keep` following.

    Args:
        adds_up: Whether the constraint is a penalty.
        effort: In entries of the chain.
    """

    def __init__(self, links: list[Link], adds_up: bool, effort: float, limits: Limits) -> None:
        self._links, self._adds_up, self._limits = links, adds_up, limits
        self._effort = _LISTING_SHARE * min(effort, limits.free_bytes / BYTES_PER_ENTRY)
        start = sparse.csr_array(np.ones((1, 1)))
        self.now, self._step = Histories(start, *np.zeros((2, 1)), *np.zeros((2, 1), int)), 0

    def steps(self) -> Iterator[tuple[Table, Table, Table]]:
        """Each history's usage, its expected total, and a bound on the usage of any below it."""
        later, ceilings = _backward(self._links, self._adds_up)
        for step, link in enumerate(self._links):
            self._step = step
            now, work = _children(self.now, link)
            if len(now.seen) == 0:
                return
            self._effort -= work + STEP_EFFORT
            outlook = now.spent + now.belief @ later[step]
            ceiling = now.spent + most_in_rows(now.belief, ceilings[step])
            self.now = now._replace(spent=now.spent + self._adds_up * (now.belief @ link.spent))
            usage = self.now.spent if self._adds_up else outlook
            yield usage, outlook, usage if self.is_at_the_end else ceiling

    @property
    def is_at_the_end(self) -> bool:
        return self._step == len(self._links) - 1

    def nodes(self) -> Ints:
        belief = self.now.belief
        return self._links[self._step].node[belief.indices[belief.indptr[:-1]]]

    def affordable(self, chosen: Ints) -> int:
        """How many of `chosen`, from the first on, this step's share of the effort can follow."""
        if len(chosen) == 0 or self._limits.remaining <= 0:
            return 0
        costs = np.cumsum(_costs(self.now.belief[chosen], self._links[self._step + 1]))
        effort = min(self._effort, self._limits.remaining * _ENTRIES_A_SECOND)
        share = effort / (len(self._links) - 1 - self._step)
        return max(1, int(np.searchsorted(costs, share, "right")))

    def keep(self, chosen: Ints) -> None:
        parts: list[Any] = [part[chosen] for part in self.now]
        self.now = Histories(*parts)


def _backward(links: list[Link], adds_up: bool) -> tuple[list[Table], list[Table]]:
    """For each item, its expected usage from there on, and a bound on any history that holds it."""
    later, ceilings = list[Table](), list[Table]()
    for link, after in zip(links[::-1], [None, *links[:0:-1]], strict=False):
        expected, highest = link.spent, np.zeros(len(link.spent))
        if after:
            expected = expected + after.transitions @ (after.observation_probs @ later[-1])
            highest = most_in_rows(
                after.transitions, most_in_rows(after.observation_probs, ceilings[-1])
            )
        later.append(expected)
        # A belief may weigh one state now, and the successor of another next.
        by_node = (
            _most_at_node(link.node, link.spent) + _most_at_node(link.node, highest)
            if adds_up
            else None
        )
        ceilings.append(np.maximum(expected, highest) if by_node is None else by_node)
    return later[::-1], ceilings[::-1]


def _most_at_node(node: Ints, values: Table) -> Table:
    fresh = np.diff(node, prepend=-1) != 0
    return np.maximum.reduceat(values, np.flatnonzero(fresh))[np.cumsum(fresh) - 1]


def _children(before: Histories, link: Link) -> tuple[Histories, int]:
    """The histories one observation on, at which the plan acts, and the entries that it took."""
    arrived, likelihoods = before.belief @ link.transitions, link.observation_probs
    source, entry = gather(likelihoods.indptr, arrived.indices)
    mass = arrived.data[source] * likelihoods.data[entry]
    source, entry, mass = source[mass > 0], entry[mass > 0], mass[mass > 0]
    width = int(link.seen.max()) + 1
    keys, child = np.unique(
        owners(arrived.indptr)[source] * width + link.seen[entry], return_inverse=True
    )
    chance = np.bincount(child, mass, len(keys))
    shape = len(keys), likelihoods.shape[1]
    belief = sparse.csr_array((mass / chance[child], (child, likelihoods.indices[entry])), shape)
    parent, seen = np.divmod(keys, width)
    reach = before.reach[parent] + np.log(chance)
    return Histories(belief, before.spent[parent], reach, parent, seen), len(mass)


def _costs(belief: Any, link: Link) -> Table:
    """At most how many entries the children of each history have."""
    each = np.bincount(
        owners(link.transitions.indptr),
        np.diff(link.observation_probs.indptr)[link.transitions.indices],
        belief.shape[1],
    )
    return np.bincount(owners(belief.indptr), each[belief.indices], belief.shape[0]).astype(float)


def _hashed(values: Table, places: Ints) -> Any:
    code = (values.view(np.uint64) + np.uint64(128)) >> np.uint64(8)
    for multiplier in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        code = code * np.uint64(multiplier) + places.astype(np.uint64)
        code ^= code >> np.uint64(29)
    return code

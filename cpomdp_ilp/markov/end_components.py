"""What the graph of an MDP decides, whatever the probabilities.

A *choice* is a state with one of its actions. An *end component* is a set of states with some of
their choices, under which a run can stay there for ever and keep visiting them all.
"""

from typing import Any

import numpy as np
from scipy import sparse

from cpomdp_ilp._util.arrays import Bools, Ints, distinct, gather, offsets, owners


class Graph:
    """Choice c belongs to the state `owner[c]`, and may lead to the columns of row c of `arcs`."""

    def __init__(self, owner: Ints, arcs: Any) -> None:
        self.owner, self.num_states = owner, arcs.shape[1]
        self._choice, self._target = owners(arcs.indptr), arcs.indices
        self._into = sparse.csc_array(arcs)

    def forward(self, choices: Bools, first: Bools) -> Bools:
        """The states that the `choices` can lead to from `first`, these included."""
        return reached_from(self._between(choices), first)

    def backward(self, choices: Bools, last: Bools) -> Bools:
        """The states from which the `choices` can lead to `last`, these included."""
        return reached_from(self._between(choices).T.tocsr(), last)

    def states_of(self, choices: Bools) -> Bools:
        return np.bincount(self.owner[choices], minlength=self.num_states) > 0

    def safe(self, choices: Bools, exempt: Bools | None = None) -> Bools:
        """The `choices` after which a run can always go on with another, or is in `exempt`."""
        choices, left = choices.copy(), np.bincount(self.owner[choices], minlength=self.num_states)
        left += 0 if exempt is None else exempt
        stuck = np.flatnonzero(left == 0)
        while len(stuck):
            lost = distinct(self._into.indices[gather(self._into.indptr, stuck)[1]])
            lost = lost[choices[lost]]
            choices[lost] = False
            np.subtract.at(left, self.owner[lost], 1)
            stuck = distinct(self.owner[lost])
            stuck = stuck[left[stuck] == 0]
        return choices

    def end_components(self, choices: Bools) -> tuple[Bools, Ints]:
        """The `choices` that lie in an end component, and each state's maximal one, or -1."""
        from scipy.sparse.csgraph import connected_components

        while True:
            choices = self.safe(choices)
            part = connected_components(self._between(choices), connection="strong")[1]
            leaves = choices[self._choice] & (part[self.owner[self._choice]] != part[self._target])
            if not leaves.any():
                return choices, np.where(self.states_of(choices), part, -1)
            choices[self._choice[leaves]] = False

    def almost_sure(self, choices: Bools, good: Bools) -> Bools:
        """The `choices` after which a run can, with probability 1, end or keep taking `good` ones.

        A good choice must be able to end the run, or lie in an end component of good ones.
        """
        while True:
            choices = self.safe(choices)
            is_hopeful = self.backward(choices, self.states_of(choices & good))[self.owner]
            if is_hopeful[choices].all():
                return choices
            choices &= is_hopeful

    def _between(self, choices: Bools) -> Any:
        """From state to state. SciPy's graph routines need each entry to occur once."""
        kept, n = choices[self._choice], self.num_states
        ends = self.owner[self._choice[kept]].astype(np.int32), self._target[kept].astype(np.int32)
        return sparse.csr_array((np.ones(len(ends[0])), ends), (n, n))


def reached_from(matrix: Any, first: Bools) -> Bools:
    """The states that the entries of a square matrix lead to from `first`, these included."""
    from scipy.sparse.csgraph import breadth_first_order

    n, counts = len(first), np.append(np.diff(matrix.indptr), np.count_nonzero(first))
    targets = np.append(matrix.indices, np.flatnonzero(first)).astype(np.int32)
    arrays = np.ones(len(targets)), targets, offsets(counts).astype(np.int32)
    order = breadth_first_order(sparse.csr_array(arrays, (n + 1, n + 1)), n, True, False)
    return np.bincount(order, minlength=n + 1)[:n] > 0

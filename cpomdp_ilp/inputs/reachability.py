"""Breadth-first search in a transition graph."""

import numpy as np
from scipy import sparse

from cpomdp_ilp._util.arrays import Bools, Floats, Ints


def fewest_steps(start: Bools, sources: Ints, targets: Ints) -> Floats:
    """For each state, its distance from the `start` along the given edges, or infinity."""
    edges = sources.astype(np.int32), targets.astype(np.int32)
    graph = sparse.csr_array((np.ones(len(sources)), edges), (len(start), len(start)))
    steps: Floats = sparse.csgraph.dijkstra(
        graph, indices=np.flatnonzero(start), unweighted=True, min_only=True
    )
    return steps

"""The ILP of Section 3.3, and two stronger forms of it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from cpomdp_ilp._util.arrays import Bools, Floats, Ints, owners
from cpomdp_ilp.ilp.program import Program
from cpomdp_ilp.tree.sweeps import most_taken, times_reached
from cpomdp_ilp.tree.tree import Tree


@dataclass(frozen=True)
class Encoding:
    """A tree as a programme whose cost is minus the value.

    Variable j counts `options[j]`. Stopping has no variable: it is the slack of its node's
    row. If option 0 has a value, or there is no other variable, it comes last, fixed to 1.
    """

    tree: Tree
    options: Ints
    stops: Bools
    program: Program
    num_history_rows: int = 0

    def to_counts(self, x: Floats) -> Floats:
        """A solver's point as counts on the tree. They are a plan only if the point was valid."""
        tree = self.tree
        counts = np.zeros(tree.num_options)
        counts[self.options] = np.round(x)
        counts[0] = 1
        node = owners(tree.option_start)
        reached = times_reached(tree, counts)
        counts[self.stops] = (reached - np.bincount(node, counts, tree.num_nodes))[node[self.stops]]
        return counts


def encode(tree: Tree, stops: Bools, capacity: Floats, formulation: str) -> Encoding:
    """Write `tree` in a formulation. The budgets, Equation 11 or 12, are the last rows.

    `tight` and `compact` have the same rows, Σ_a x(qoa) = x(q), or ≤ where the plan may stop.
    They differ in that the tree of `compact` is merged.
    """
    options = np.flatnonzero(~stops)[1:]
    if tree.payoff[0, 0] != 0 or len(options) == 0:
        options = np.append(options, 0)
    column = np.full(tree.num_options, -1, np.int32)
    column[options] = np.arange(len(options))
    column[0] = -1
    acting = options[options > 0]
    node = owners(tree.option_start)
    parent = column[owners(tree.child_start)]  # for each edge; -1 at the root
    shape = (tree.num_nodes, len(options))

    def incidence(rows: Ints, columns: Any) -> Any:
        return sparse.csr_array((np.ones(len(rows)), (rows.astype(np.int32), columns)), shape)

    taken = incidence(node[acting], column[acting])
    arriving = incidence(tree.child[parent >= 0], parent[parent >= 0])
    at_start = np.bincount(tree.child[parent < 0], minlength=tree.num_nodes).astype(np.float64)
    must_act = np.ones(tree.num_nodes, bool)
    must_act[0] = must_act[node[stops]] = False
    has_choice = np.diff(taken.indptr) > 0

    blocks: list[tuple[Any, Any, Any]]  # rows, with their lower and upper sides
    if formulation == "paper":
        blocks = [
            (taken[has_choice], -np.inf, 1.0),  # Equation 9
            (_precedence(tree, parent, node[acting], len(options)), -np.inf, 0.0),  # Equation 10
            ((taken - arriving)[must_act], at_start[must_act], np.inf),
        ]
    else:
        rows = has_choice | must_act
        lower = np.where(must_act, at_start, -np.inf)
        blocks = [((taken - arriving)[rows], lower[rows], at_start[rows])]
    usage = tree.payoff[options, 1:] * (options > 0)[:, None]
    blocks.append((sparse.csr_array(usage.T), -np.inf, capacity - tree.payoff[0, 1:]))

    upper = _most_copies(tree, node)[node[options]] if tree.is_merged else np.ones(len(options))
    program = Program(
        cost=0.0 - tree.payoff[options, 0],
        matrix=sparse.vstack([block[0] for block in blocks], format="csr"),
        row_lower=np.concatenate([np.full(m.shape[0], low, float) for m, low, _ in blocks]),
        row_upper=np.concatenate([np.full(m.shape[0], high, float) for m, _, high in blocks]),
        lower=(options == 0).astype(np.float64),
        upper=upper,
    )
    return Encoding(tree, options, stops, program)


def _precedence(tree: Tree, parent: np.ndarray, node: Ints, width: int) -> Any:
    """The rows x_q' − x_q, given each edge's parent variable and each variable's node."""
    above = np.empty(tree.num_nodes, np.int32)
    above[tree.child] = parent
    follows = np.flatnonzero(above[node] >= 0).astype(np.int32)
    columns = np.column_stack([above[node[follows]], follows]).ravel()
    starts = np.arange(0, len(columns) + 1, 2, dtype=np.int32)
    return sparse.csr_array(
        (np.tile([-1.0, 1.0], len(follows)), columns, starts), (len(follows), width)
    )


def _most_copies(tree: Tree, node: Ints) -> Floats:
    """For each node of a merged tree, a bound on how many of its histories one plan reaches."""
    links = sparse.csr_array(
        (np.ones(len(tree.child)), (tree.child, node[owners(tree.child_start)])),
        (tree.num_nodes, tree.num_nodes),
    )
    cap = most_taken(tree, np.diff(tree.child_start) == 0)
    most = np.zeros(tree.num_nodes)
    level = most.copy()
    level[0] = 1
    while level.any():
        most += level
        level = np.minimum(links @ level, max(cap, 1.0))
    return most

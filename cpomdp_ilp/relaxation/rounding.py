"""From a plan of the relaxation to a good plan that fits, by swapping subtrees greedily.

A *swap* makes some copies of a node take another option, and follow the choice again below
it. Its effect on the totals does not depend on the other swaps, so long as no node is left
with fewer copies than have been swapped.
"""

from operator import itemgetter
from typing import NamedTuple

import numpy as np

from cpomdp_ilp._util.arrays import Floats, Floats2, Ints
from cpomdp_ilp._util.jit import helper, kernel
from cpomdp_ilp.relaxation.lagrangian import Relaxation
from cpomdp_ilp.tree.pruned_tree import Task
from cpomdp_ilp.tree.restrict import Mapping
from cpomdp_ilp.tree.sweeps import follow, option_total, sum_below, total_payoff
from cpomdp_ilp.tree.tree import Tree

_ROUNDS = 8
_WORK_PER_OPTION = 30


class _Work(NamedTuple):
    counts: Floats  # for each option: the copies swapped to it
    copies: Floats  # for each node: the copies that follow the choice
    below: Floats2
    total: Floats
    change: Floats
    pending: Floats
    queue: Ints
    key: Floats  # a heap of swaps, cheapest first
    node: Ints
    option: Ints
    single: Floats  # the value, node and option of the best swap that makes the plan fit alone


def offer_roundings(
    task: Task, relaxation: Relaxation, mapping: Mapping | None, stage: str
) -> None:
    """Offer the greedy rounding of each plan that the relaxation mixes."""
    for choice in relaxation.choices:
        if relaxation.bound > task.incumbent.cutoff:
            task.limits.check_time()
            value, counts = round_greedily(
                relaxation.tree, task.capacity, relaxation.weights, choice
            )
            task.offer(value, counts, mapping, stage)


def round_greedily(
    tree: Tree, capacity: Floats, weights: Floats, choice: Ints
) -> tuple[float, Floats]:
    """The value and counts of a plan near `choice` that fits. The value is -inf on failure."""
    value, counts, (single, node, option) = _filled(tree, capacity, weights, choice)
    if single > value:  # On a long chain, a greedy swap overshoots and bars all the others.
        choice = choice.copy()
        choice[int(node)] = option
        return max((value, counts), _filled(tree, capacity, weights, choice)[:2], key=itemgetter(0))
    return value, counts


def _filled(
    tree: Tree, capacity: Floats, weights: Floats, choice: Ints
) -> tuple[float, Floats, Floats]:
    nodes, options, width = tree.num_nodes, tree.num_options, len(weights)
    work = _Work(
        np.zeros(options),
        np.empty(nodes),
        np.empty((nodes, width)),
        np.empty(width),
        np.empty(width),
        np.zeros(nodes),
        np.empty(nodes + 1, np.int64),
        np.empty(options),
        np.empty(options, np.int64),
        np.empty(options, np.int64),
        np.full(3, -np.inf),
    )
    # Swaps aim short by a share of each capacity, as their running total drifts. The plan's total
    # is then summed anew, so more drift than that can only lose this plan.
    _fill(tree, capacity, capacity * (1 - 1e-11), weights, choice, work)
    total = total_payoff(tree, work.counts)
    return float(total[0]) if (total[1:] <= capacity).all() else -np.inf, work.counts, work.single


@kernel
def _fill(
    tree: Tree, capacity: Floats, target: Floats, weights: Floats, choice: Ints, work: _Work
) -> None:
    sum_below(tree, choice, work.below)
    follow(tree, choice, work.copies, work.total)
    budget = _WORK_PER_OPTION * len(tree.payoff) + 10_000
    careful = True
    for round_ in range(_ROUNDS):
        over = _excess(capacity, work, 0.0) > 0
        size = _list_swaps(tree, target, weights, choice, work, over, round_ == 0)
        swapped = False
        while size > 0 and budget > 0 and over == (_excess(capacity, work, 0.0) > 0):
            node, option = work.node[0], work.option[0]
            size -= 1
            _sift(work, 0, size, size)
            _measure(tree, work, node, option)
            amount = _useful_amount(target, work, work.copies[node], over, careful)
            while amount >= 1:
                legal, effort = _swap(tree, choice, work, node, option, amount)
                budget -= effort
                if legal:
                    swapped = True
                    break
                _swap(tree, choice, work, node, option, -amount)
                amount = np.floor(amount / 2)
        if not swapped:
            if not (over and careful):
                break
            careful = False
    for node in range(len(choice)):
        work.counts[choice[node]] += work.copies[node]


@helper
def _measure(tree: Tree, work: _Work, node: int, option: int) -> None:
    for column in range(len(work.change)):
        total = option_total(tree, work.below, option, column)
        work.change[column] = total - work.below[node, column]


@helper
def _excess(capacity: Floats, work: _Work, amount: float) -> float:
    """The summed relative overspending, if the measured swap were made `amount` times."""
    excess = 0.0
    for k in range(len(capacity)):
        used = work.total[1 + k] + (amount * work.change[1 + k] if amount else 0.0)
        if used > capacity[k]:
            excess += (used - capacity[k]) / (capacity[k] if capacity[k] > 0 else 1.0)
    return excess


@helper
def _relief(capacity: Floats, work: _Work) -> float:
    """What one measured swap takes off the overspent constraints, relative to their size."""
    relief = 0.0
    for k in range(len(capacity)):
        if work.total[1 + k] > capacity[k]:
            relief -= work.change[1 + k] / (capacity[k] if capacity[k] > 0 else 1.0)
    return relief


@helper
def _list_swaps(
    tree: Tree,
    capacity: Floats,
    weights: Floats,
    choice: Ints,
    work: _Work,
    over: bool,
    is_first: bool,
) -> int:
    """Heap the swaps that help, by Lagrangian loss per unit of relief (if `over`) or of value."""
    size = 0
    for node in range(len(choice)):
        for option in range(tree.option_start[node], tree.option_start[node + 1]):
            if work.copies[node] > 0 and option != choice[node]:
                _measure(tree, work, node, option)
                benefit = _relief(capacity, work) if over else work.change[0]
                if benefit > 0 and (over or _excess(capacity, work, 1.0) == 0):
                    loss = 0.0
                    for column in range(len(weights)):
                        loss -= weights[column] * work.change[column]
                    # Among swaps that lose nothing but rounding, the largest go first. This
                    # share of the value only orders the swaps.
                    work.key[size] = (max(loss, 0.0) + 1e-14 * abs(work.total[0])) / benefit
                    work.node[size], work.option[size] = node, option
                    size += 1
                    value = work.total[0] + work.change[0]
                    is_better = over and is_first and value > work.single[0]
                    if is_better and work.copies[node] == 1 and _excess(capacity, work, 1.0) == 0:
                        work.single[0], work.single[1], work.single[2] = value, node, option
    for at in range(size // 2 - 1, -1, -1):
        _sift(work, at, at, size)
    return size


@helper
def _useful_amount(capacity: Floats, work: _Work, most: float, over: bool, careful: bool) -> float:
    if not over:
        for k in range(len(capacity)):
            if work.change[1 + k] > 0:
                most = min(most, np.floor((capacity[k] - work.total[1 + k]) / work.change[1 + k]))
        return most
    excess, relief = _excess(capacity, work, 0.0), _relief(capacity, work)
    if relief <= 0 or (careful and relief > 2 * excess):
        return 0.0
    most = min(most, max(1.0, np.floor(excess / relief)))
    return most if _excess(capacity, work, most) < excess else 0.0


@helper
def _swap(
    tree: Tree, choice: Ints, work: _Work, node: int, option: int, amount: float
) -> tuple[bool, int]:
    """Make the measured swap. Returns whether it was legal, and how many nodes it touched."""
    work.copies[node] -= amount
    work.counts[option] += amount
    for column in range(len(work.total)):
        work.total[column] += amount * work.change[column]
    tail = _send(tree, work, option, amount, 0)
    tail = _send(tree, work, choice[node], -amount, tail)
    head, legal = 0, True
    # Breadth first, so that all changes to a merged node arrive before it passes them on.
    while head < tail:
        child = work.queue[head]
        head += 1
        flow = work.pending[child] - 0.5
        work.pending[child] = 0.0
        if flow != 0:
            work.copies[child] += flow
            legal = legal and work.copies[child] >= 0
            tail = _send(tree, work, choice[child], flow, tail)
    return legal, head


@helper
def _send(tree: Tree, work: _Work, option: int, flow: float, tail: int) -> int:
    for edge in range(tree.child_start[option], tree.child_start[option + 1]):
        child = tree.child[edge]
        if work.pending[child] == 0:
            work.pending[child] = 0.5  # Flows are whole, so this marks the node as queued.
            work.queue[tail] = child
            tail += 1
        work.pending[child] += flow
    return tail


@helper
def _sift(work: _Work, at: int, source: int, size: int) -> None:
    """Sink the heap's entry `source` from position `at` to its place."""
    key, node, option = work.key[source], work.node[source], work.option[source]
    while 2 * at + 1 < size:
        child = 2 * at + 1
        if child + 1 < size and work.key[child + 1] < work.key[child]:
            child += 1
        if work.key[child] >= key:
            break
        work.key[at], work.node[at] = work.key[child], work.node[child]
        work.option[at] = work.option[child]
        at = child
    work.key[at], work.node[at], work.option[at] = key, node, option

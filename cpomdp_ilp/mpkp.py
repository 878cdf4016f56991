"""The multiple-choice precedence-constrained knapsack problem of Definition 5.2."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from cpomdp_ilp._util import checks
from cpomdp_ilp._util.arrays import Floats, Ints, offsets
from cpomdp_ilp._util.frozen import Fixed, Refreezing
from cpomdp_ilp._util.limits import DEFAULT_MEMORY_GB, Limits
from cpomdp_ilp.core.branch_and_bound import BranchAndBound
from cpomdp_ilp.core.incumbent import Incumbent
from cpomdp_ilp.errors import CpomdpError, TooLargeError
from cpomdp_ilp.inputs.labelled import by_position
from cpomdp_ilp.inputs.names import Names, in_order
from cpomdp_ilp.inputs.tables import LARGEST_NUMBER, item_tables
from cpomdp_ilp.knapsack.fptas import approximate
from cpomdp_ilp.model.constraints.base import FIT_TOLERANCE
from cpomdp_ilp.relaxation.lagrangian import Relaxation, relax
from cpomdp_ilp.relaxation.presolve import affordable
from cpomdp_ilp.relaxation.rounding import offer_roundings
from cpomdp_ilp.search.pareto_lists import ParetoLists
from cpomdp_ilp.tree.pruned_tree import Task
from cpomdp_ilp.tree.restrict import Mapping, restrict
from cpomdp_ilp.tree.tree import Tree


@dataclass(frozen=True)
class Packing:
    """The chosen items, their totals, and a bound on the value of all packings."""

    items: tuple[int, ...]
    value: float
    weight: float
    bound: float


class MPKP(Fixed, Refreezing):
    """Choose items of the highest total value, within a capacity, on any And-Or forest.

    The items are the And nodes. An item can be chosen only with its parent. Items with the same
    parent and the same group share an Or node, so at most one of them can be chosen.

    Args:
        values: A non-negative number for each item.
        weights: Likewise.
        capacity: The most that the chosen items may weigh.
        parents: Each item's parent, or -1 or None. Without them, no item has one.
        groups: A label for each item. Without them, no item excludes another: the PKP.

    Raises:
        CpomdpError: If a number is negative, a list has the wrong length, or the parents form a
            cycle.

    Example:
        >>> ci.MPKP([3, 4, 5], [1, 2, 3], capacity=4).solve_exact().items
        (0, 2)
    """

    _FIXED = ("values", "weights")

    def __init__(
        self,
        values: Sequence[float],
        weights: Sequence[float],
        capacity: float,
        parents: Iterable[int | None] | None = None,
        groups: Iterable[Hashable] | None = None,
    ) -> None:
        self.values, self.weights, items = item_tables(values, weights)
        count = len(items)
        parents, groups = _in_order("parents", parents, items), _in_order("groups", groups, items)
        if (self.values < 0).any() or (self.weights < 0).any():
            raise CpomdpError("values and weights must be lists of numbers, none of them negative")
        self.capacity = capacity
        try:
            listed = [-1] * count if parents is None else [-1 if p is None else p for p in parents]
            above = [checks.whole("a parent", parent, -1, count - 1) for parent in listed]
            nodes: dict[tuple[int, Hashable], int] = {}
            pairs = zip(
                above, range(count) if groups is None else groups, range(count), strict=True
            )
            node = [nodes.setdefault((parent, group), len(nodes)) for parent, group, _ in pairs]
        except (TypeError, ValueError):
            raise CpomdpError(
                f"parents and groups must each list {count} hashable entries"
            ) from None
        self._above, self._node = np.array(above, np.int64), np.array(node, np.int64)
        _depths(self._above)

    @property
    def capacity(self) -> float:
        return self._capacity

    @capacity.setter
    def capacity(self, given: float) -> None:
        self._capacity = checks.number("capacity", given, 0, LARGEST_NUMBER)

    def solve_exact(self, *, memory_limit: float = DEFAULT_MEMORY_GB) -> Packing:
        """An optimal packing, by the dynamic programme of Section 5.1.

        Its time and memory follow the number of different values that packings can have.

        Args:
            memory_limit: The most gigabytes that the work may take.

        Returns:
            The chosen `items`, their `value` and `weight`, and a `bound`.

        Raises:
            TooLargeError: If the work would pass `memory_limit`.
        """
        task, relaxation, mapping = self._prepared(memory_limit)
        BranchAndBound(
            ParetoLists(task, relaxation, mapping), task.incumbent, task.limits
        ).advance()
        if not task.incumbent.is_settled:
            raise TooLargeError(
                f"the exact programme needs more than {memory_limit:g} GB; "
                "use solve_fptas, or raise memory_limit"
            )
        return self._packing(task.incumbent.candidates[-1].build())

    def solve_fptas(
        self, epsilon: float = 0.05, *, memory_limit: float = DEFAULT_MEMORY_GB
    ) -> Packing:
        """A packing worth at least (1 − ε) times the optimum, by Algorithm 1.

        Args:
            epsilon: ε, between 0 and 1.
            memory_limit: The most gigabytes that the work may take.

        Returns:
            The chosen `items`, their `value` and `weight`, and a `bound`.

        Raises:
            TooLargeError: If the work would pass `memory_limit`.
        """
        epsilon = checks.fraction("epsilon", epsilon)
        task, relaxation, mapping = self._prepared(memory_limit)
        tree, bound = relaxation.tree, relaxation.bound
        found = approximate(tree, task.capacity, epsilon, task.incumbent.value, bound, task.limits)
        assert found is not None
        return self._packing(mapping.lift(found.counts), min(bound, found.bound))

    def _prepared(self, memory_limit: float) -> tuple[Task, Relaxation, Mapping]:
        """A first plan, and the relaxation of the affordable part of the tree."""
        limits = Limits(gigabytes=checks.number("memory_limit", memory_limit, 1e-6))
        # A hundredth of the allowance covers the rounding of a sum of non-negative weights.
        capacity = np.array([self.capacity * (1 + 0.99 * FIT_TOLERANCE)])
        least = float(self.values.min(where=self.values > 0, initial=np.inf))
        incumbent: Incumbent[Floats] = Incumbent(0.0, least)
        task = Task(capacity, incumbent, limits, lambda counts: counts)
        whole, self._item = self._as_tree(self._above, self._node)
        restricted = restrict(whole, affordable(whole, capacity, limits))
        assert restricted is not None  # The empty packing always fits.
        tree, mapping = restricted
        task.offer(0.0, np.zeros(whole.num_options), None, "empty")
        relaxation = relax(tree, capacity, limits)
        offer_roundings(task, relaxation, mapping, "fill")
        return task, relaxation, mapping

    def _packing(self, counts: Floats, bound: float = 0.0) -> Packing:
        items = np.sort(self._item[(counts > 0) & (self._item >= 0)])
        value = float(self.values[items].sum())
        return Packing(
            tuple(items.tolist()), value, float(self.weights[items].sum()), max(bound, value)
        )

    def _as_tree(self, parent: Ints, node: Ints) -> tuple[Tree, Ints]:
        """The tree, and the item of each option, or -1 for the root and for choosing nothing."""
        first = np.unique(node, return_index=True)[1]  # an item of each node
        order = np.argsort(_depths(parent)[first], kind="stable")
        number = np.empty(len(first), np.int64)
        number[order] = 1 + np.arange(len(first))
        node_of = np.concatenate([np.arange(len(first) + 1), number[node]])
        by_node = np.argsort(node_of, kind="stable")
        item = np.concatenate([np.full(len(first) + 1, -1), np.arange(len(node))])[by_node]
        option = np.zeros(len(node) + 1, np.int64)  # the last entry, for a parent of -1, is 0
        option[item[item >= 0]] = np.flatnonzero(item >= 0)
        holder = option[parent[first[order]]]
        payoff = np.vstack([np.column_stack([self.values, self.weights]), np.zeros(2)])[item]
        tree = Tree(
            offsets(np.bincount(node_of)),
            offsets(np.bincount(holder, minlength=len(item))),
            1 + np.argsort(holder, kind="stable"),
            payoff,
        )
        return tree, item


def _in_order(name: str, given: Any, items: Names) -> Any:
    if given is None or not checks.is_collection(given):
        return given
    aligned = by_position(name, given, items)
    return list(islice(in_order(name, given), len(items) + 1)) if aligned is None else aligned


def _depths(parent: Ints) -> Ints:
    """How many ancestors each item has, by pointer jumping."""
    above, depth = np.append(parent, -1), np.append(parent >= 0, False).astype(np.int64)
    for _ in range(len(parent).bit_length() + 1):
        above, depth = above[above], depth + depth[above]
    if (above >= 0).any():
        raise CpomdpError(
            f"the parents of item {int((above >= 0).argmax())} run in a circle; break it"
        )
    return depth[:-1]

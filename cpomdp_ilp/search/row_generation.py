"""The exact search under constraints for every history.

Low in the tree, each subtree is replaced by the list of its plans that keep all of its rows. The
few rows above those join the budgets one by one, as plans break them, and the ordinary branch and
bound does the rest. If that is slow, it starts again with longer lists, which leave fewer rows.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cpomdp_ilp._util.arrays import Bools, Floats, Floats2, Ints, gather, offsets, owners
from cpomdp_ilp.core.branch_and_bound import OVERHEAD, BranchAndBound
from cpomdp_ilp.core.incumbent import Incumbent
from cpomdp_ilp.core.method import Method
from cpomdp_ilp.core.tuning import Tuning
from cpomdp_ilp.errors import TooLargeError
from cpomdp_ilp.relaxation.lagrangian import units_of
from cpomdp_ilp.relaxation.presolve import presolve
from cpomdp_ilp.search import parameters
from cpomdp_ilp.search.subtree_lists import Lists, Rules, lists_of
from cpomdp_ilp.search.whole_tree import WholeTree
from cpomdp_ilp.tree.history_rows import HistoryRows, options_above, overruns
from cpomdp_ilp.tree.pruned_tree import PrunedTree, Task
from cpomdp_ilp.tree.tree import Tree


@dataclass(frozen=True)
class _Prefix:
    """The open nodes, and below them a node with an option for each point of a list."""

    tree: Tree
    option: Ints  # for each option: that of the whole tree, or -1
    point: Ints  # or else its point
    caps: Floats2  # [node, usage]
    loss: float  # the most that its plans lose against those that they stand for

    @classmethod
    def of(cls, tree: Tree, rules: Rules, lists: Lists) -> "_Prefix":
        options = np.flatnonzero(rules.alive & lists.is_open[owners(tree.option_start)])
        source, edge = gather(tree.child_start, options)
        child, is_kept = tree.child[edge], lists.is_open.copy()
        is_kept[child] = True
        leaves, number = child[~lists.is_open[child]], np.cumsum(is_kept) - 1
        ranges = np.column_stack([lists.first[leaves], lists.last[leaves]]).ravel()
        leaf, points = gather(ranges, 2 * np.arange(len(leaves)))
        node = number[np.append(owners(tree.option_start)[options], leaves[leaf])]
        order = np.argsort(node, kind="stable")
        own = tree.payoff[options][:, np.append(0, rules.columns)]
        listed = np.column_stack([lists.value[points], lists.usage[points]])
        prefix = Tree(
            offsets(np.bincount(node, minlength=number[-1] + 1)),
            offsets(np.bincount(source, minlength=len(node))[order]),
            number[child],
            np.ascontiguousarray(np.vstack([own, listed])[order]),
        )
        option, point = np.append(options, 0 * points - 1), np.append(0 * options - 1, points)
        # Each list has lost at most this multiple of its own tie, and the ties add up to the
        # root's.
        share = lists.loss[leaves] / np.maximum(rules.tie[leaves], 1e-300)
        loss = float(share.max(initial=0) * rules.tie[0])
        return cls(prefix, option[order], point[order], rules.cap[is_kept], loss)

    def counts_on(self, whole: Tree, lists: Lists, counts: Floats) -> Floats:
        option, point = self.option[counts > 0], self.point[counts > 0]
        taken = lists.counts(point[point >= 0], whole.num_options)
        taken[option[option >= 0]] = 1
        return taken

    def with_rows(self, rows: list[tuple[int, int]]) -> Tree:
        """With a further usage for each node and usage in `rows`: what is used from there on."""
        tree, node_of = self.tree, owners(self.tree.option_start)
        above = node_of[options_above(tree)]
        inside = np.arange(tree.num_nodes)[:, None] == np.array([node for node, _ in rows], int)
        while above.any():
            inside, above = inside | inside[above], above[above]
        more = tree.payoff[:, [1 + k for _, k in rows]] * inside[node_of]
        return tree._replace(payoff=np.ascontiguousarray(np.hstack([tree.payoff, more])))


class RowGeneration(Method):
    stage, is_exact = "tree", True

    def __init__(self, pruned: PrunedTree, rows: HistoryRows, tuning: Tuning) -> None:
        self._pruned, self._rows, self._task = pruned, rows, pruned.task
        # An overall penalty is the mean of the sums along histories, so it needs no budget.
        self._columns = np.setdiff1d(np.arange(1, rows.tree.payoff.shape[1]), rows.penalties)
        self._capacity = pruned.task.capacity[self._columns - 1]
        self._tuning, self._lengths = tuning, iter(tuning.list_lengths)
        self._due = 0.0  # the work at which the next lists are made
        self._prefix: tuple[_Prefix, Lists] | None = None
        self._search: BranchAndBound | None = None
        self._added: list[tuple[int, int]] = []
        self._broken: list[tuple[int, int]] = []

    def advance(self, work: float) -> None:
        until = self.work + work
        while self.work < until and not (self._task.incumbent.is_settled or self.is_exhausted):
            if self.work >= self._due:
                self._list()
            else:
                self._branch()

    def _list(self) -> None:
        task, tree, longest = self._task, self._rows.tree, next(self._lengths, 0)
        self._due = math.inf
        if not longest:
            return
        if self._prefix:
            reduced = presolve(self._pruned)
            self.work += 5 * self._pruned.tree.num_options
            if reduced is None or task.incumbent.is_settled:
                self.is_exhausted = True
                return
            self._pruned = reduced
        rules = self._rules(longest)
        try:
            lists, work = lists_of(tree, rules, task.limits)
        except TooLargeError:
            if self._prefix:  # The search goes on with the lists that it has.
                return
            raise
        self.work += work * parameters.SUBTREE_LIST_WORK
        best = -math.inf
        if lists.last[0] > lists.first[0]:
            point = lists.first[0] + lists.value[lists.first[0] : lists.last[0]].argmax()
            best = float(lists.value[point])
            task.offer(best, lists.counts(np.array([point]), tree.num_options), None, self.stage)
        if lists.loss[0] < math.inf:
            self._prove(best + lists.loss[0])
        self.is_exhausted = not lists.is_open[0]
        if not (self.is_exhausted or task.incumbent.is_settled):
            self._prefix, self._search, self._added = (
                (_Prefix.of(tree, rules, lists), lists),
                None,
                [],
            )
            self._due = self.work + self._tuning.branching_per_point * longest

    def _rules(self, longest: int) -> Rules:
        rows, incumbent = self._rows, self._task.incumbent
        cap = np.tile(self._capacity, (rows.tree.num_nodes, 1))
        own = np.searchsorted(self._columns, rows.risks)
        cap[:, own] = np.minimum(cap[:, own], rows.caps)
        # Each level merges once for each child, and once more for the options.
        merges = _depth(rows.tree) * (int(np.diff(rows.tree.child_start).max()) + 1)
        slack = parameters.SHARE_FOR_TIES * incumbent.tolerance * (incumbent.value > -math.inf)
        alive: Bools = self._pruned.kept & rows.allowed
        thinned = max(longest // 8, self._tuning.list_lengths[0] // 2)
        tie = rows.reach * (slack / merges)
        return Rules(alive, self._columns, units_of(self._capacity), cap, tie, longest, thinned)

    def _branch(self) -> None:
        assert self._prefix
        prefix, lists = self._prefix
        if self._search is None or self._broken:
            self._added, self._broken = list(dict.fromkeys(self._added + self._broken)), []
            self._search = self._fresh_search(prefix, lists)
        search, before = self._search, (self._search.work, self._search.num_subproblems)
        search.advance(1.0)
        self.work += max(search.work - before[0], OVERHEAD)
        self.num_subproblems += search.num_subproblems - before[1]
        self._prove(search.bound + prefix.loss)
        self.is_exhausted = search.is_exhausted or search.incumbent.is_settled

    def _fresh_search(self, prefix: _Prefix, lists: Lists) -> BranchAndBound:
        task, whole, outer = self._task, self._rows.tree, self._task.incumbent
        # Its bounds leave out what the lists have lost, so it has an incumbent of its own.
        own: Incumbent[Floats] = outer.challenger()
        own.slack = outer.slack - prefix.loss

        def pass_on() -> None:
            if own.value > outer.value and own.candidates:
                counts = own.candidates[-1].build()
                task.offer(own.value, prefix.counts_on(whole, lists, counts), None, self.stage)

        own.on_change = pass_on
        tree = prefix.with_rows(self._added)
        task.limits.check_memory(8.0 * tree.num_bytes, "the rows for every history")
        capacity = np.append(self._capacity, [prefix.caps[row] for row in self._added])
        inner = replace(
            Task(capacity, own, task.limits, lambda counts: counts),
            admits=partial(self._keeps_rows, prefix),
        )
        return BranchAndBound(
            WholeTree(inner, tree, np.ones(tree.num_options, bool)), own, task.limits
        )

    def _keeps_rows(self, prefix: _Prefix, counts: Floats) -> bool:
        """If a plan does not, the rows that it breaks by most are added next."""
        excess = overruns(prefix.tree, counts, 1 + np.arange(len(self._columns)), prefix.caps)
        worst = np.argsort(-excess, axis=None)[: min(np.count_nonzero(excess), parameters.NEW_ROWS)]
        broken = [divmod(at, excess.shape[1]) for at in worst.tolist()]
        self._broken += [row for row in broken if row not in self._added]
        return not broken

    def _prove(self, bound: float) -> None:
        self.bound = min(self.bound, max(bound, self._pruned.rest))
        self._task.incumbent.prove(self.bound, self.stage)


def _depth(tree: Tree) -> int:
    """At least that of an unmerged tree whose nodes are in the order of their levels."""
    end, depth = 1, 1
    while end < tree.num_nodes:
        end, depth = 1 + int(tree.child_start[tree.option_start[end]]), depth + 1
    return depth

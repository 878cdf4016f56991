"""The dynamic programme of Section 5.1 on real values: a row lists only the values that occur.

It walks the tree as the FPTAS does, and a row holds the undominated partial plans, less those
that the Lagrangian bound rules out. Equal sums collapse into one entry, so it is at its best
where branch and bound is at its worst: when many options have the same value for their weight.
"""

from typing import NamedTuple

import numpy as np

from cpomdp_ilp._util.arrays import Floats, Floats2, Floats3, Ints, Ints2
from cpomdp_ilp._util.jit import helper, kernel
from cpomdp_ilp.core.branch_and_bound import Outcome
from cpomdp_ilp.knapsack.depth_first_order import Walk, advance, descend, start_walk
from cpomdp_ilp.relaxation.lagrangian import Relaxation, proved_bound
from cpomdp_ilp.search import parameters
from cpomdp_ilp.tree.pruned_tree import Task
from cpomdp_ilp.tree.restrict import Mapping
from cpomdp_ilp.tree.sweeps import regrets, total_payoff
from cpomdp_ilp.tree.tree import Tree

_WORK_PER_CALL = 2_000_000
_GAIN, _WEIGHT, _REGRET = range(3)
# Gains count as equal within this share of the partial plan's own gain, so no other option sways
# it. A plan loses that at most once for each option at its nodes: 1e-10 for a hundred thousand.
_TIE = 1e-15


class _Rows(NamedTuple):
    sums: Floats3  # [row, entry]: gain, weight and regret, the first two rising along a row
    trail: Ints2  # [row, entry]: its last step, or -1
    size: Ints
    steps: Ints2  # [step]: an option, and the step before it
    num_steps: Ints
    dropped: Floats  # the least regret for which an entry was left out


class ParetoLists:
    """All plans of an unmerged tree with one constraint, as a subproblem that never splits.

    Each examination goes on for a while. If the rows outgrow memory, it keeps its first bound.
    """

    num_bytes = 0

    def __init__(self, task: Task, relaxation: Relaxation, mapping: Mapping | None) -> None:
        self._task, self._tree, self._mapping = task, relaxation.tree, mapping
        self.bound = relaxation.bound
        least, weight = regrets(self._tree, np.array([0.0, -1.0]))
        best, regret = regrets(self._tree, relaxation.weights)
        self._ceiling = proved_bound(best, relaxation.weights, task.capacity)
        self._room = float(task.capacity[0] + least)
        self._amounts = np.column_stack([self._tree.payoff[:, 0], weight, regret])
        self._walk, self._level = start_walk(self._tree, buffers=3), 0
        count = 3 * len(self._walk.node) + 1
        self._rows = _Rows(
            sums=np.zeros((count, 64, 3)),
            trail=np.full((count, 64), -1),
            size=(np.arange(count) == count - 1).astype(np.int64),
            steps=np.empty((64, 2), np.int64),
            num_steps=np.zeros(1, np.int64),
            dropped=np.full(1, np.inf),
        )

    def examine(self) -> Outcome:
        task, rows = self._task, self._rows
        allowed = self._ceiling - task.incumbent.cutoff if self._ceiling < np.inf else np.inf
        limits = np.array([_TIE, self._room, allowed])
        self._level, work = _list(self._tree, self._amounts, limits, rows, self._walk, self._level)
        if self._level >= 0:
            if not self._make_room():
                return Outcome(self.bound)
            return Outcome(-np.inf, (self,), work * parameters.LIST_WORK)
        last = self._walk.result[0]
        if rows.size[last]:
            counts = np.zeros(self._tree.num_options)
            _retrace(rows.steps, rows.trail[last, rows.size[last] - 1], counts)
            task.offer(float(total_payoff(self._tree, counts)[0]), counts, self._mapping, "tree")
        return Outcome(
            min(self.bound, self._ceiling - rows.dropped[0])
            if rows.dropped[0] < np.inf
            else -np.inf
        )

    def _make_room(self) -> bool:
        rows, longest = self._rows, int(self._rows.size.max())
        entries = max(4 * longest if 2 * longest > rows.trail.shape[1] else 0, rows.trail.shape[1])
        needed = int(rows.num_steps[0]) + longest
        steps = 2 * needed if needed > len(rows.steps) else len(rows.steps)
        if not self._task.limits.fits(4 * (32.0 * entries * len(rows.size) + 16.0 * steps)):
            return False
        if more := entries - rows.trail.shape[1]:
            sums, trail = (
                np.pad(rows.sums, [(0, 0), (0, more), (0, 0)]),
                np.pad(rows.trail, [(0, 0), (0, more)]),
            )
            rows = rows._replace(sums=sums, trail=trail)
        if more := steps - len(rows.steps):
            rows = rows._replace(steps=np.pad(rows.steps, [(0, more), (0, 0)]))
        self._rows = rows
        return True


@kernel
def _list(
    tree: Tree, amounts: Floats2, limits: Floats, rows: _Rows, walk: Walk, level: int
) -> tuple[int, int]:
    """Go on until the work is done or room is short. Returns the depth, or -1, and the work."""
    work = 0
    while level >= 0 and work < _WORK_PER_CALL:
        level = descend(tree, walk, level)
        option, source, result = walk.option[level], walk.latest[level], walk.result[level]
        if option == tree.option_start[walk.node[level]]:
            rows.size[result] = 0
        too_long = rows.size[source] + rows.size[result] > rows.trail.shape[1]
        if too_long or rows.num_steps[0] + rows.size[source] > len(rows.steps):
            break
        spare = 3 * level
        while spare in (result, walk.source[level]):
            spare += 1
        _merge(rows, source, result, spare, option, amounts[option], limits)
        work += 10 + rows.size[source] + rows.size[result]
        walk.result[level] = spare
        level = advance(tree, walk, level)
    return level, work


@helper
def _merge(
    rows: _Rows, source: int, old: int, new: int, option: int, amount: Floats, limits: Floats
) -> None:
    """Rules R3 and R4: `new` is the undominated part of `old`, and of `source` plus `option`."""
    sums, i, j, size = rows.sums, 0, 0, 0
    while i < rows.size[source] or j < rows.size[old]:
        takes = j == rows.size[old] or (
            i < rows.size[source]
            and sums[source, i, _WEIGHT] + amount[_WEIGHT] < sums[old, j, _WEIGHT]
        )
        row, at = (source, i) if takes else (old, j)
        i, j = i + takes, j + 1 - takes
        gain = sums[row, at, _GAIN] + takes * amount[_GAIN]
        weight = sums[row, at, _WEIGHT] + takes * amount[_WEIGHT]
        regret = sums[row, at, _REGRET] + takes * amount[_REGRET]
        is_dominated = size and gain - limits[_GAIN] * abs(gain) <= sums[new, size - 1, _GAIN]
        if weight > limits[_WEIGHT] or is_dominated:
            continue
        if regret >= limits[_REGRET]:
            rows.dropped[0] = min(rows.dropped[0], regret)
            continue
        if size and weight == sums[new, size - 1, _WEIGHT]:
            size -= 1
        sums[new, size, _GAIN], sums[new, size, _WEIGHT] = gain, weight
        sums[new, size, _REGRET], rows.trail[new, size] = regret, rows.trail[row, at]
        if takes:
            step = rows.num_steps[0]
            rows.steps[step, 0], rows.steps[step, 1] = option, rows.trail[row, at]
            rows.trail[new, size], rows.num_steps[0] = step, step + 1
        size += 1
    rows.size[new] = size


@kernel
def _retrace(steps: Ints2, step: int, counts: Floats) -> None:
    while step >= 0:
        counts[steps[step, 0]] = 1.0
        step = steps[step, 1]

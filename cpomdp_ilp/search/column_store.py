"""A tree that holds only the plans that have been added to it."""

from typing import NamedTuple

import numpy as np

from cpomdp_ilp._util.arrays import Floats2, Ints, Ints2, gather, offsets
from cpomdp_ilp._util.jit import kernel
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp.compile.belief_update import (
    Scratch,
    empty_beliefs,
    expected_payoff,
    scratch_for,
    successor_cost,
    successors,
)
from cpomdp_ilp.compile.dynamics import Dynamics, Rows
from cpomdp_ilp.policy.graph import START, STOP
from cpomdp_ilp.tree.tree import Histories, Tree

_ENTRIES_PER_CALL = 2_000_000


class Stored(NamedTuple):
    """Arrays that are only appended to, so that a node keeps its index.

    A *slot* is a node and an action; the last column stands for stopping.
    """

    option: Ints2  # [node, slot]: the option, or -1 where it is not stored
    seen: Ints  # the observation that leads to each node
    child_start: Ints  # an option's children are the nodes from here to the next option's
    payoff: Floats2
    used: Ints  # how many nodes, and how many options


class Stack(NamedTuple):
    """The beliefs along one path. Step t has the siblings first[t] to first[t + 1]."""

    beliefs: Rows
    seen: Ints
    first: Ints
    stored: Ints  # [t]: the stored node of the first sibling, or -1
    done: Ints  # [t]: how many siblings have been dealt with
    scratch: Scratch


def stack_for(dynamics: Dynamics, limits: Limits) -> Stack:
    """A stack that holds the beliefs before the first action."""
    roots, horizon = dynamics.roots, len(dynamics.reached)
    num_beliefs = len(roots.start) + horizon * dynamics.num_observations
    num_entries = len(roots.column) + horizon * dynamics.max_entries
    limits.check_memory(16.0 * (num_beliefs + num_entries), "the beliefs along one history")
    beliefs = empty_beliefs(num_beliefs, num_entries)
    for part, given in zip(beliefs, roots, strict=True):
        part[: len(given)] = given
    first, stored, done = np.zeros((3, horizon + 1), np.int64)
    first[1], stored[0] = len(dynamics.root_seen), 1
    return Stack(
        beliefs, np.zeros(num_beliefs, np.int64), first, stored, done, scratch_for(dynamics)
    )


class Store:
    """The part of a problem's tree that a search has needed so far."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics
        num_nodes = 1 + len(dynamics.root_seen)
        option = np.full((num_nodes, dynamics.allowed.shape[1] + 1), -1)
        option[0, 0] = 0
        self.arrays = Stored(
            option,
            np.append(0, dynamics.root_seen),
            np.array([1, num_nodes]),
            dynamics.start_payoff[None].copy(),
            np.array([num_nodes, 1]),
        )
        self._snapshot: tuple[Histories, Ints] | None = None

    @property
    def num_options(self) -> int:
        return int(self.arrays.used[1])

    def add(self, plan: Ints, limits: Limits) -> bool:
        """Store a plan in the form that `best_plan` gives. Says whether any of it was new."""
        before = self.num_options
        self._reserve(len(plan), limits)
        stack = stack_for(self.dynamics, limits)
        stride = 1 + _ENTRIES_PER_CALL // successor_cost(self.dynamics)
        step = 0
        for first in range(0, len(plan), stride):
            limits.check_time()
            step = _graft(self.dynamics, self.arrays, stack, plan[first : first + stride], step)
        return self.num_options > before

    def snapshot(self) -> tuple[Histories, Ints]:
        """What is stored, as a tree with the same nodes, and the flat slot of each option."""
        if self._snapshot is None or len(self._snapshot[1]) < self.num_options:
            stored = self.arrays
            table = stored.option[: stored.used[0]]
            slot = np.flatnonzero(table >= 0)
            option = table.ravel()[slot]
            node, action = np.divmod(slot, table.shape[1])
            action[action == table.shape[1] - 1] = STOP
            action[0] = START
            _, child = gather(stored.child_start, option)
            tree = Tree(
                offsets(np.bincount(node, minlength=len(table))),
                offsets(stored.child_start[option + 1] - stored.child_start[option]),
                child,
                stored.payoff.take(option, axis=0),
            )
            self._snapshot = Histories(tree, action, stored.seen[child]), slot
        return self._snapshot

    def _reserve(self, extra: int, limits: Limits) -> None:
        old = self.arrays
        needed = int(old.used.max()) + extra
        if needed <= len(old.payoff):
            return
        room = needed + needed // 2
        # A snapshot, and the search's work on it, take about three times as much again.
        row_bytes = 8 * (old.option.shape[1] + 2) + 32 * (old.payoff.shape[1] + 3)
        limits.check_memory(float(room) * row_bytes, "the searched part of the tree")

        def grown(array: np.ndarray, size: int, blank: int) -> np.ndarray:
            larger = np.full((size, *array.shape[1:]), blank, array.dtype)
            larger[: len(array)] = array
            return larger

        self.arrays = Stored(
            grown(old.option, room, -1),
            grown(old.seen, room, 0),
            grown(old.child_start, room + 1, 0),
            grown(old.payoff, room, 0),
            old.used,
        )


@kernel
def _graft(dynamics: Dynamics, stored: Stored, stack: Stack, plan: Ints, step: int) -> int:
    """Replay part of a plan from `step`, storing what is new. Returns the step it ends at."""
    num_slots = stored.option.shape[1]
    for code in plan:
        while stack.done[step] == stack.first[step + 1] - stack.first[step]:
            step -= 1
        stack.done[step] += 1
        sibling, action = code // num_slots, code % num_slots
        belief, node = stack.first[step] + sibling, stack.stored[step] + sibling
        acts = action < num_slots - 1
        first = last = stack.first[step + 1]
        if acts and step + 1 < len(dynamics.reached):
            last = successors(
                dynamics,
                stack.beliefs,
                belief,
                action,
                stack.scratch,
                stack.beliefs,
                stack.seen,
                first,
                step,
            )
        if stored.option[node, action] < 0:
            option = stored.option[node, action] = stored.used[1]
            for column in range(stored.payoff.shape[1] if acts else 0):
                total = expected_payoff(dynamics, stack.beliefs, belief, step, action, column)
                stored.payoff[option, column] = total
            for child in range(first, last):
                stored.seen[stored.used[0]] = stack.seen[child]
                stored.used[0] += 1
            stored.child_start[option + 1] = stored.used[0]
            stored.used[1] += 1
        if last > first:
            step += 1
            stack.first[step + 1], stack.done[step] = last, 0
            stack.stored[step] = stored.child_start[stored.option[node, action]]
    return step

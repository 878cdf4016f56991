"""The Lagrangian bound: the least, over λ ≥ 0, of λ·C + max over plans of (u − λ·r).

It equals the LP relaxation of the tight formulation, and the best randomised policy's value.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cpomdp_ilp._util.arrays import Floats, Floats2, Ints
from cpomdp_ilp._util.jit import helper, kernel
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp.relaxation.master_lp import solve_master
from cpomdp_ilp.tree.sweeps import best_choice, choose, follow
from cpomdp_ilp.tree.tree import Tree

# λ·C and λ·r cancel, so a bound is raised by this share of λ·C. Any further error in λ·r, a sum of
# non-negative terms, acts as a change of C by at most 1.1e-12 of itself at the longest horizon.
# That lies within the allowance of 1e-9, so the bound holds for the user's own C.
_ROUNDING = 1e-14
_WORK_PER_CALL = 10_000_000
_FEW_CONSTRAINTS = 20  # With more, the master takes memory that counts:
_MASTER_SHARES = 2  # up to one part in this many.
_RUNNING, _SOLVED, _CUT_OFF = range(3)


def units_of(capacity: Floats) -> Floats:
    """What to measure each usage in: its capacity, unless that is too small to divide by.

    Units only steer the choice of multipliers, and any multipliers give a valid bound.
    """
    return np.where(capacity > 1e-150, capacity, 1.0)


def min_usage_weights(capacity: Floats) -> Floats:
    """The weights under which only the usages count, if there are any."""
    return np.append(float(len(capacity) == 0), -1 / units_of(capacity))


@helper
def allowance(weights: Floats, capacity: Floats) -> float:
    """λ·C, with room for rounding."""
    total = 0.0
    for k in range(len(capacity)):
        if weights[1 + k] != 0:
            total -= weights[1 + k] * capacity[k]
    return total * (1 + _ROUNDING)


@helper
def proved_bound(upper: float, weights: Floats, capacity: Floats) -> float:
    """The bound that follows if no plan's weighted payoff exceeds `upper`.

    Weights that ignore the value prove either that no plan fits, -inf, or nothing, inf.
    """
    total = upper + allowance(weights, capacity)
    if weights[0] > 0:
        return total
    return -np.inf if total < 0 else np.inf


@dataclass(frozen=True)
class Relaxation:
    """The bound, and the plans whose mixture attains it."""

    tree: Tree
    bound: float  # -inf if it is proved that no plan fits
    weights: Floats  # the last proposed; weights[0] is 0 if no mixture was found that fits
    tried: Floats2
    mix: Floats  # the share of the plan that is best under each of `tried`
    totals: Floats2  # the value and usages of each plan that has a share

    @cached_property
    def choices(self) -> list[Ints]:
        """The mixed plans, heaviest first. Off its own nodes, each is best under `weights`."""
        mixed = [j for j in np.argsort(-self.mix, kind="stable") if self.mix[j] > 0]
        elsewhere = best_choice(self.tree, self.weights)[0]
        plans = (best_choice(self.tree, self.tried[j]) for j in mixed)
        return [np.where(copies > 0, choice, elsewhere) for choice, copies, _ in plans]


class _Master(NamedTuple):
    weights: Floats2  # the row after the last plan holds the next to try
    plans: Floats2  # value, then (usage − capacity) / scale
    mix: Floats
    scale: Floats
    table: Floats2
    basis: Ints
    duals: Floats
    value: Floats
    choice: Ints
    copies: Floats


def relax(
    tree: Tree,
    capacity: Floats,
    limits: Limits,
    guess: Floats | None = None,
    cutoff: float = -np.inf,
) -> Relaxation:
    """Minimise the bound by cutting planes, from `guess`, stopping once it is under `cutoff`.

    The tree must have no dead end.
    """
    K, num_nodes = len(capacity), tree.num_nodes
    room = 64 + 40 * K  # for plans
    if K > _FEW_CONSTRAINTS:
        each, square = 24.0 * (K + 3), 16.0 * K * K
        what = f"the multipliers of {K:,} constraints"
        limits.check_memory(_MASTER_SHARES * (square + 64 * each), what, "join some constraints")
        room = min(room, int((limits.free_bytes / _MASTER_SHARES - square) / each))
    master = _Master(
        np.zeros((room + 1, K + 1)),
        np.empty((room, K + 1)),
        np.zeros(room),
        units_of(capacity),
        np.empty((K + 3, K + 2 + room)),
        np.empty(K + 1, np.int64),
        np.empty(K),
        np.empty(num_nodes),
        np.empty(num_nodes, np.int64),
        np.empty(num_nodes),
    )
    num_seeds = 1
    master.weights[0, 0] = 1.0
    if guess is not None and guess[0] > 0:
        # A plan on each side of the guess keeps the first steps from going wide.
        num_seeds = 2 if guess[1:].any() else 1
        master.weights[:2] = guess
        master.weights[0, 1:] *= 0.85
        master.weights[1, 1:] *= 1.15
    passes = 1 + _WORK_PER_CALL // (tree.num_options + 50 * K**3)
    status, count, bound = _RUNNING, 0, np.inf
    while status == _RUNNING:
        limits.check_time()
        status, count, bound = _cut(tree, capacity, cutoff, master, num_seeds, count, bound, passes)
    last = master.weights[count - 1 if status == _CUT_OFF else count]
    totals = master.plans[master.mix > 0]
    totals[:, 1:] = totals[:, 1:] * master.scale + capacity
    # A view would keep the whole master problem alive, in each subproblem that takes it as its
    # guess.
    return Relaxation(
        tree, bound, last.copy(), master.weights[:count].copy(), master.mix[:count], totals
    )


@kernel
def _cut(
    tree: Tree,
    capacity: Floats,
    cutoff: float,
    master: _Master,
    num_seeds: int,
    count: int,
    bound: float,
    passes: int,
) -> tuple[int, int, float]:
    for _ in range(passes):
        weights, plan = master.weights[count], master.plans[count]
        choose(tree, weights, master.value, master.choice)
        follow(tree, master.choice, master.copies, plan)
        for k in range(len(capacity)):
            plan[1 + k] = (plan[1 + k] - capacity[k]) / master.scale[k]
        bound = min(bound, proved_bound(master.value[0], weights, capacity))
        if bound <= cutoff:
            return _CUT_OFF, count + 1, bound
        if count >= num_seeds and not _improves(master, count):
            return _SOLVED, count, bound
        count += 1
        if count >= num_seeds:
            fits = solve_master(
                master.plans, count, master.table, master.basis, master.mix, master.duals
            )
            master.weights[count, 0] = 1.0 if fits else 0.0
            for k in range(len(capacity)):
                master.weights[count, 1 + k] = -master.duals[k] / master.scale[k]
        if count == len(master.plans):
            return _SOLVED, count, bound
    return _RUNNING, count, bound


@helper
def _improves(master: _Master, count: int) -> bool:
    """Whether the newest plan beats all others, by more than rounding, under its own weights."""
    weights = master.weights[count]
    for j in range(count):
        lead = weights[0] * (master.plans[count, 0] - master.plans[j, 0])
        size = weights[0] * abs(master.plans[j, 0])
        for k in range(len(master.scale)):
            multiplier = -weights[1 + k] * master.scale[k]
            lead -= multiplier * (master.plans[count, 1 + k] - master.plans[j, 1 + k])
            size += multiplier * abs(1 + master.plans[j, 1 + k])
        if lead <= _ROUNDING * size:
            return False
    return True

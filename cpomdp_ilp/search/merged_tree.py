"""Subproblems of a merged tree: branching on how many equal histories take an option.

A limit on a count becomes one more constraint, with a multiplier of its own. Which of the
equal histories take the option is never asked, so symmetry costs nothing.
"""

from dataclasses import dataclass, replace
from itertools import chain, islice

import numpy as np

from cpomdp_ilp._util.arrays import Bools, Floats, owners
from cpomdp_ilp.core.branch_and_bound import Outcome
from cpomdp_ilp.relaxation.lagrangian import Relaxation, relax
from cpomdp_ilp.relaxation.presolve import survivors
from cpomdp_ilp.relaxation.rounding import round_greedily
from cpomdp_ilp.tree.pruned_tree import Task
from cpomdp_ilp.tree.restrict import Mapping, restrict
from cpomdp_ilp.tree.sweeps import (
    best_choice,
    counts_of,
    is_plan,
    payoff_below,
    total_payoff,
    usage_weights,
    with_row,
)
from cpomdp_ilp.tree.tree import Tree

#: For an option and a sign, the most that sign × the option's count may be.
Rows = dict[tuple[int, int], float]

_WHOLE = 1e-6  # Counts this near a whole number are split last. It only orders the branching.
_ROW_ROUNDING = 1e-13  # A limit on a count is widened by this share, which keeps the bound valid.


@dataclass(frozen=True)
class MergedTree:
    """The plans of `tree` that use only `alive` options and keep the limits in `rows`."""

    task: Task
    tree: Tree
    alive: Bools
    rows: Rows
    mapping: Mapping | None = None
    bound: float = np.inf

    @property
    def num_bytes(self) -> int:
        return self.tree.num_bytes + 2000

    def examine(self) -> Outcome:
        task, incumbent = self.task, self.task.incumbent
        restricted = restrict(self.tree, self.alive, self.mapping)
        rows = None if restricted is None else _carried(self.rows, restricted[1])
        if restricted is None or rows is None:
            return Outcome(-np.inf)
        tree, mapping = restricted
        limited, capacity = tree, task.capacity
        for (option, sign), most in rows.items():
            row = sign * (np.arange(tree.num_options) == option).astype(np.float64)
            limited, capacity = with_row(limited, capacity, row, most, _ROW_ROUNDING)

        relaxation = relax(limited, capacity, task.limits, None, incumbent.cutoff)
        bound = min(self.bound, relaxation.bound)
        work = tree.num_options * len(relaxation.tried) * (1 + len(capacity)) / 20
        if bound <= incumbent.cutoff:
            return Outcome(bound, work=work)
        mean, nearest = _mean_counts(relaxation)
        self._offer_plans(tree, mapping, relaxation, nearest)
        if bound <= incumbent.cutoff:
            return Outcome(bound, work=work)

        tried = chain(
            [relaxation.weights], islice(usage_weights(len(capacity)), len(task.capacity))
        )
        alive, dropped = survivors(limited, capacity, tried, incumbent.cutoff, task.limits)
        base = replace(self, tree=tree, alive=alive, rows=rows, mapping=mapping, bound=bound)
        if not alive[mean > 0].all():
            return Outcome(min(bound, dropped), (base,), work)
        split = _split(tree, relaxation, mean, nearest, rows)
        if split is None:  # The rows leave only `nearest`, which was offered if it fits.
            return Outcome(-np.inf, work=work)
        option, count = split
        fewer = replace(base, rows=rows | {(option, 1): count})
        if count == 0:
            fewer = replace(base, alive=alive & (np.arange(len(alive)) != option))
        more = replace(base, rows=rows | {(option, -1): -count - 1})
        return Outcome(min(bound, dropped), (fewer, more), work)

    def _offer_plans(
        self, tree: Tree, mapping: Mapping, relaxation: Relaxation, nearest: Floats
    ) -> None:
        task, total = self.task, total_payoff(tree, nearest)
        if (total[1:] <= task.capacity).all():
            task.offer(float(total[0]), nearest, mapping, "tree")
        weights = relaxation.weights[: tree.payoff.shape[1]].copy()
        for choice in relaxation.choices[:3]:
            task.offer(*round_greedily(tree, task.capacity, weights, choice), mapping, "tree")


def _carried(rows: Rows, mapping: Mapping) -> Rows | None:
    """The rows on the smaller tree, or None if they leave no count for some option."""
    carried: Rows = {}
    for (option, sign), most in rows.items():
        key = int(mapping.owner[option]), sign
        if key[0] >= 0:
            carried[key] = min(most, carried.get(key, np.inf))
        elif most < 0:
            return None
    clash = any(
        most + carried.get((option, -sign), np.inf) < 0 for (option, sign), most in carried.items()
    )
    return None if clash else carried


def _mean_counts(relaxation: Relaxation) -> tuple[Floats, Floats]:
    """The relaxation's counts, and a plan near them: their rounding, or the likeliest mixed one."""
    tree, mixed = relaxation.tree, np.flatnonzero(relaxation.mix)
    shares = relaxation.mix[mixed] / relaxation.mix.sum()
    plans = np.array([counts_of(tree, *best_choice(tree, relaxation.tried[j])[:2]) for j in mixed])
    mean = np.einsum("j,jq->q", shares, plans)
    whole = np.round(mean)
    return mean, whole if is_plan(tree, whole) else plans[shares.argmax()]


def _split(
    tree: Tree, relaxation: Relaxation, mean: Floats, nearest: Floats, rows: Rows
) -> tuple[int, float] | None:
    """An option, and the highest count of it in the first branch.

    It is the fractional count whose node has the most at stake. If rounding leaves none, the
    counts of `nearest` are pinned from below one by one, which in the end leaves only that plan.
    """
    limits = {-1: np.zeros(len(mean)), 1: np.full(len(mean), np.inf)}
    for (option, sign), most in rows.items():
        limits[sign][option] = sign * most
    node = owners(tree.option_start)
    prices = np.abs(relaxation.weights[1 : tree.payoff.shape[1]])
    stake = np.einsum("nk,k->n", np.abs(payoff_below(tree, relaxation.choices[0])[:, 1:]), prices)
    fraction = np.abs(mean - np.round(mean))
    has_rival = np.diff(tree.option_start)[node] > 1
    for wanted, count in (
        (fraction > _WHOLE, np.floor(mean)),
        (fraction > 1e3 * _ROW_ROUNDING * (1 + mean), np.floor(mean)),
        (has_rival, np.minimum(nearest, limits[1]) - 1),
    ):
        candidates = np.flatnonzero(wanted & (limits[-1] <= count) & (count < limits[1]))
        if len(candidates):
            option = int(candidates[stake[node[candidates]].argmax()])
            return option, float(count[option])
    return None

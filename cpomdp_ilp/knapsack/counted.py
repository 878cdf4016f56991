"""Subproblems of a merged tree: branching on how many equal histories take an option.

A limit on a count becomes one more constraint, with a multiplier of its own. Which of the
equal histories take the option is never asked, so symmetry costs nothing.
"""

from dataclasses import dataclass, replace

import numpy as np

from cpomdp_ilp._util.arrays import Bools, Floats, owners
from cpomdp_ilp.knapsack.explicit import Task
from cpomdp_ilp.knapsack.fill import fill
from cpomdp_ilp.knapsack.lagrangian import Relaxation, relax
from cpomdp_ilp.knapsack.passes import (
    best_choice,
    counts_of,
    payoff_below,
    total_payoff,
    with_row,
)
from cpomdp_ilp.knapsack.presolve import option_bounds
from cpomdp_ilp.knapsack.restrict import Mapping, restrict
from cpomdp_ilp.knapsack.search import Outcome
from cpomdp_ilp.tree.tree import Tree

_WHOLE = 1e-6


@dataclass(frozen=True)
class Counted:
    """The plans of `tree` that use only `alive` options and keep the limits in `rows`.

    A row maps (option, sign) to the most that sign × the option's count may be.
    """

    task: Task
    tree: Tree
    alive: Bools
    rows: dict[tuple[int, int], float]
    mapping: Mapping | None = None
    bound: float = np.inf

    @property
    def num_bytes(self) -> int:
        return self.tree.num_bytes + 2000

    def examine(self) -> Outcome:
        task, incumbent = self.task, self.task.incumbent
        restricted = restrict(self.tree, self.alive, self.mapping)
        if restricted is None:
            return Outcome(-np.inf)
        tree, mapping = restricted
        rows: dict[tuple[int, int], float] = {}
        for (option, sign), most in self.rows.items():
            key = int(mapping.owner[option]), sign
            if key[0] >= 0:
                rows[key] = min(most, rows.get(key, np.inf))
            elif most < 0:
                return Outcome(-np.inf)
        limited, capacity = tree, task.capacity
        for (option, sign), most in rows.items():
            row = sign * (np.arange(tree.num_options) == option).astype(np.float64)
            limited, capacity = with_row(limited, capacity, row, most)

        relaxation = relax(limited, capacity, task.limits, None, incumbent.cutoff)
        bound = min(self.bound, relaxation.bound)
        work = tree.num_options * len(relaxation.tried) * (1 + len(capacity)) / 20
        if bound <= incumbent.cutoff:
            return Outcome(bound, work=work)
        plans = _mixed_plans(relaxation)
        mean = sum(share * counts for share, counts in plans) * np.ones(1)
        self._round(tree, mapping, relaxation, mean)
        if bound <= incumbent.cutoff:
            return Outcome(bound, work=work)

        bounds = option_bounds(limited, capacity, relaxation.weights[None], task.limits)
        alive = bounds > incumbent.cutoff
        dropped = min(bound, float(bounds.max(where=~alive, initial=-np.inf)))
        split = _split(tree, relaxation, mean, rows)
        if split is None:  # Rounding error hides the way on, so this part keeps its bound.
            return Outcome(bound, work=work)
        option, count = split
        base = replace(self, tree=tree, alive=alive, mapping=mapping, bound=bound)
        fewer = replace(base, rows=rows | {(option, 1): count})
        if count == 0:
            fewer = replace(base, rows=rows, alive=alive & (np.arange(len(alive)) != option))
        return Outcome(
            dropped, (fewer, replace(base, rows=rows | {(option, -1): -count - 1})), work
        )

    def _round(self, tree: Tree, mapping: Mapping, relaxation: Relaxation, mean: Floats) -> None:
        task = self.task
        whole = np.round(mean)
        total = total_payoff(tree, whole)
        if is_plan(tree, whole) and (total[1:] <= task.capacity).all():
            task.offer(float(total[0]), whole, mapping, "tree")
        weights = relaxation.weights[: tree.payoff.shape[1]].copy()
        for choice in relaxation.choices[:3]:
            task.offer(*fill(tree, task.capacity, weights, choice), mapping, "tree")


def is_plan(tree: Tree, counts: Floats) -> bool:
    """Whether every node's options are taken exactly as often as the node is reached."""
    reached = np.bincount(tree.child, counts[owners(tree.child_start)], tree.num_nodes)
    reached[0] = 1
    taken = np.bincount(owners(tree.option_start), counts, tree.num_nodes)
    return bool((counts >= 0).all() and (taken == reached).all())


def _mixed_plans(relaxation: Relaxation) -> list[tuple[float, Floats]]:
    tree, mix = relaxation.tree, relaxation.mix
    return [
        (mix[j] / mix.sum(), counts_of(tree, *best_choice(tree, relaxation.tried[j])[:2]))
        for j in np.flatnonzero(mix)
    ]


def _split(
    tree: Tree, relaxation: Relaxation, mean: Floats, rows: dict[tuple[int, int], float]
) -> tuple[int, float] | None:
    """The fractional count whose node has the most at stake, and that count rounded down."""
    fraction = np.abs(mean - np.round(mean))
    for (option, sign), most in rows.items():
        if sign * mean[option] >= most:
            fraction[option] = 0
    node = owners(tree.option_start)
    stake = np.abs(payoff_below(tree, relaxation.choices[0]))[:, 1:] @ np.abs(
        relaxation.weights[1 : tree.payoff.shape[1]]
    )
    for least in (_WHOLE, 1e-13):
        candidates = np.flatnonzero(fraction > least)
        if len(candidates):
            option = int(candidates[stake[node[candidates]].argmax()])
            return option, float(np.floor(mean[option]))
    return None

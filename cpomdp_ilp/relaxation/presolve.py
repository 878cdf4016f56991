"""Presolve: which options can still be part of a plan that fits and beats the incumbent."""

from collections.abc import Iterable

import numpy as np

from cpomdp_ilp._util.arrays import Bools, Floats, Ints
from cpomdp_ilp._util.jit import kernel
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp.core.context import Context
from cpomdp_ilp.relaxation.lagrangian import Relaxation, allowance, relax
from cpomdp_ilp.relaxation.rounding import offer_roundings
from cpomdp_ilp.tree.pruned_tree import PrunedTree
from cpomdp_ilp.tree.sweeps import best_choice, choose, counts_of, option_value, usage_weights
from cpomdp_ilp.tree.tree import Tree

# A regret is a difference of two values. The bound is raised by this share of both, at each level,
# so the margin grows with the depth and with a large entry just as the error does.
_ROUNDING = 1e-14
_MAX_ROUNDS = 4
# Multiples of the best λ. Each rules out options that the others cannot.
_MULTIPLES = (1.0, 0.0, 0.5, 0.8, 0.93, 1.08, 1.25, 2.0, 5.0)


def bound_and_round(pruned: PrunedTree) -> tuple[PrunedTree, Relaxation] | None:
    """Drop what is unaffordable, then relax and round. None if nothing fits."""
    task, incumbent = pruned.task, pruned.task.incumbent
    narrowed = pruned.narrowed(affordable(pruned.tree, task.capacity, task.limits))
    if narrowed is None:
        incumbent.prove(pruned.rest, "presolve")
        return None
    relaxation = relax(narrowed.tree, task.capacity, task.limits)
    incumbent.prove(max(relaxation.bound, pruned.rest), "presolve")
    if relaxation.bound == -np.inf:
        return None
    offer_roundings(task, relaxation, narrowed.mapping, "fill")
    if not incumbent.candidates and len(task.capacity) == 1:
        # With one constraint, the plan that uses least of it fits if any does.
        choice, copies, total = best_choice(narrowed.tree, next(usage_weights(1)))
        if total[1] <= task.capacity[0]:
            task.offer(total[0], counts_of(narrowed.tree, choice, copies), narrowed.mapping, "fill")
    return narrowed, relaxation


def presolve(pruned: PrunedTree, keep_optimum: bool = False) -> PrunedTree | None:
    """The incumbent, and the plans that may beat it. None if no plan that fits is left.

    A plan that beats the incumbent by less than the gap is dropped too, unless `keep_optimum`.
    """
    task, incumbent = pruned.task, pruned.task.incumbent
    for _ in range(_MAX_ROUNDS):
        before = pruned.tree.num_options
        bounded = bound_and_round(pruned)
        if bounded is None:
            return None
        pruned, relaxation = bounded
        tried = np.tile(relaxation.weights, (len(_MULTIPLES), 1))
        tried[:, 1:] *= np.array(_MULTIPLES)[:, None]
        cutoff = incumbent.value - incumbent.rounding if keep_optimum else incumbent.cutoff
        alive, dropped = survivors(pruned.tree, task.capacity, tried, cutoff, task.limits)
        if (counts := pruned.incumbent_counts()) is not None:
            alive |= counts > 0
        narrowed = pruned.narrowed(alive, dropped)
        if narrowed is None:
            incumbent.prove(max(pruned.rest, dropped), "presolve")
            return None
        pruned = narrowed
        if pruned.tree.num_options > 0.8 * before or incumbent.is_settled:
            break
    return pruned


def presolve_for(
    context: Context, pruned: PrunedTree, keep_optimum: bool = False
) -> PrunedTree | None:
    """`presolve`, as a stage of a solve."""
    with context.stage("presolve"):
        reduced = presolve(pruned, keep_optimum)
    context.stats.num_variables_left = reduced.num_variables if reduced else 0
    return reduced


def survivors(
    tree: Tree, capacity: Floats, tried: Iterable[Floats], cutoff: float, limits: Limits
) -> tuple[Bools, float]:
    """The options that no weights in `tried` can hold to `cutoff`, and a bound on all others."""
    bounds = np.full(tree.num_options, np.inf)
    value, through = np.empty((2, tree.num_nodes))
    choice = np.empty(tree.num_nodes, np.int64)
    for weights in tried:
        limits.check_time()
        _tighten(tree, capacity, weights, value, choice, through, bounds)
    alive = bounds > cutoff
    return alive, float(bounds.max(where=~alive, initial=-np.inf))


def affordable(tree: Tree, capacity: Floats, limits: Limits) -> Bools:
    """The options that, for each constraint alone, some plan within its budget contains."""
    return survivors(tree, capacity, usage_weights(len(capacity)), -np.inf, limits)[0]


@kernel
def _tighten(
    tree: Tree,
    capacity: Floats,
    weights: Floats,
    value: Floats,
    choice: Ints,
    through: Floats,
    bounds: Floats,
) -> None:
    """The best plan through an option is the best plan, less the regrets on the way to it."""
    choose(tree, weights, value, choice)
    for node in range(len(through)):
        through[node] = -np.inf
    through[0] = value[0] + allowance(weights, capacity)
    for node in range(len(through)):
        for option in range(tree.option_start[node], tree.option_start[node + 1]):
            if through[node] == -np.inf or bounds[option] == -np.inf:
                bounds[option] = -np.inf
                continue
            regret = value[node] - option_value(tree, weights, value, option)
            bound = through[node] - regret
            if regret > 0:  # The plans that it passes over may dwarf what is left.
                bound += _ROUNDING * (abs(through[node]) + abs(value[node]))
            if weights[0] > 0:
                bounds[option] = min(bounds[option], bound)
            elif bound < 0:
                bounds[option] = -np.inf
            for edge in range(tree.child_start[option], tree.child_start[option + 1]):
                through[tree.child[edge]] = max(through[tree.child[edge]], bound)

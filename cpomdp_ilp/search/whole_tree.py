"""Subproblems of a tree that is held in memory: bound, round, presolve, branch."""

from dataclasses import dataclass
from itertools import chain

import numpy as np

from cpomdp_ilp._util.arrays import Bools, Floats
from cpomdp_ilp.core.branch_and_bound import Outcome
from cpomdp_ilp.relaxation.lagrangian import relax
from cpomdp_ilp.relaxation.presolve import survivors
from cpomdp_ilp.relaxation.rounding import offer_roundings
from cpomdp_ilp.search.branching import branching_option, rivals
from cpomdp_ilp.tree.pruned_tree import Task
from cpomdp_ilp.tree.restrict import Mapping, restrict
from cpomdp_ilp.tree.sweeps import usage_weights
from cpomdp_ilp.tree.tree import Tree


@dataclass(frozen=True)
class WholeTree:
    """The plans of `tree` that use only `alive` options. The tree must not be merged."""

    task: Task
    tree: Tree
    alive: Bools
    mapping: Mapping | None = None
    guess: Floats | None = None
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
        relaxation = relax(tree, task.capacity, task.limits, self.guess, incumbent.cutoff)
        bound = min(self.bound, relaxation.bound)
        work = self.tree.num_options / 10 + tree.num_options * len(task.capacity)
        if bound > incumbent.cutoff:
            offer_roundings(task, relaxation, mapping, "tree")
        if bound <= incumbent.cutoff:
            return Outcome(bound, work=work)

        tried = chain([relaxation.weights], usage_weights(len(task.capacity)))
        alive, dropped = survivors(tree, task.capacity, tried, incumbent.cutoff, task.limits)
        option = branching_option(relaxation)
        if option is None:  # The only plan was offered above, if it fits.
            return Outcome(-np.inf, work=work)
        masks = [alive]
        if alive[option]:
            masks.append(alive.copy())
            masks[0][option] = masks[1][rivals(tree, option)] = False
        children = (WholeTree(task, tree, m, mapping, relaxation.weights, bound) for m in masks)
        return Outcome(min(bound, dropped), tuple(children), work)

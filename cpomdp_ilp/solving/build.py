"""Building the tree for a solve, whole or merged, if it is worth it and fits."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from cpomdp_ilp._util.arrays import Floats2
from cpomdp_ilp.errors import TooLargeError
from cpomdp_ilp.model.internals import has_every_history, monitors_of
from cpomdp_ilp.model.resolved import Risk
from cpomdp_ilp.solving import parameters
from cpomdp_ilp.solving.run import Run
from cpomdp_ilp.tree.expand import expand
from cpomdp_ilp.tree.history_rows import HistoryRows, split_masses
from cpomdp_ilp.tree.pruned_tree import PrunedTree
from cpomdp_ilp.tree.task import Task
from cpomdp_ilp.tree.tree import Histories


def pruned_tree(run: Run, histories: Histories, masses: Floats2 | None = None) -> PrunedTree:
    """All the plans of `histories`, under the run's budgets. Its `masses` serve those on each."""
    width = run.problem.model.num_observations
    task = Task.on(histories, width, run.capacity, run.incumbent, run.limits)
    if masses is None:
        return PrunedTree(histories, histories.tree, task)
    limits = monitors_of(run.problem)
    guarded = np.array([limit.every_history for limit in limits])
    is_risk = np.array([isinstance(limit, Risk) for limit in limits])
    columns = (1 + np.flatnonzero(guarded & kind) for kind in (is_risk, ~is_risk))
    rows = HistoryRows.on(histories.tree, masses, run.capacity, *columns)
    return PrunedTree(histories, histories.tree, replace(task, admits=rows.admits), rows=rows)


def unmerged_tree(run: Run, most: float = np.inf) -> PrunedTree | None:
    """The whole tree, if it has at most `most` variables and fits in memory with ease."""
    if run.size.num_variables <= min(most, parameters.LARGE_TREE) and run.limits.fits(
        2 * run.size.num_bytes
    ):
        with suppress(TooLargeError):  # The size was only an estimate.
            return whole_tree(run, merge=False)
    return None


def merged_tree(run: Run, most: float = np.inf) -> PrunedTree | None:
    """The merged tree, if merging shrinks it severalfold and leaves at most `most` options."""
    if run.size.repetition < parameters.REPETITIVE:
        return None
    most = min(
        most,
        parameters.LARGE_MERGED,
        run.size.num_variables / parameters.WORTH_MERGING,
        run.limits.gigabytes * 1e6,
    )
    try:
        histories = _expanded(run, True, most)
    except TooLargeError:
        return None
    run.stats.num_variables_left = histories.num_variables
    return pruned_tree(run, histories)


def whole_tree(run: Run, merge: bool, bytes_per_variable: float = 0.0) -> PrunedTree:
    """Expand the whole tree, unless it and the work to be done on it would not fit in memory."""
    size, is_guarded = run.size, has_every_history(run.problem)
    if merge and is_guarded:
        run.note("equal histories were not merged, as each must keep a bound of its own")
        merge = False
    if not merge:
        run.limits.check_memory(
            size.num_bytes + size.num_variables * bytes_per_variable,
            f"a tree of {size.num_variables:.3g} variables",
            "lower the horizon, use backend='auto' or presolve=True"
            + ("" if is_guarded else ", try formulation='compact'"),
        )
    if is_guarded and run.cache.masses is None:
        run.cache.trees[False], run.cache.masses = measured_tree(run, run.problem.horizon)
    histories = _expanded(run, merge)
    left = run.stats.num_variables_left = histories.num_variables
    run.limits.check_memory(left * bytes_per_variable, f"an ILP of {left:,} variables")
    if not (merge or run.cache.unreduced):
        run.stats.num_variables, run.stats.is_estimate = left, False
    return pruned_tree(run, histories, run.cache.masses)


def measured_tree(run: Run, steps: int) -> tuple[Histories, Floats2]:
    """The first `steps` of the tree, and the masses of its nodes."""
    with run.stage("build"):
        system = run.linear_system(masses=True)
        system = system._replace(payoff=system.payoff[:steps], reached=system.reached[:steps])
        return split_masses(expand(system, run.limits), 1 + len(run.capacity))


def _expanded(run: Run, merge: bool, most: float = np.inf) -> Histories:
    dynamics, trees = run.dynamics, run.cache.trees
    if merge not in trees:
        with run.stage("build"):
            trees[merge] = expand(dynamics, run.limits, merge, most)
    return trees[merge]


def without_bans(pruned: PrunedTree) -> PrunedTree | None:
    """Less what a constraint for every history rules out. None, with a proof, if that is all."""
    allowed = pruned.narrowed(pruned.rows.allowed) if pruned.rows and not pruned.mapping else pruned
    if allowed is None:
        pruned.task.incumbent.prove(-np.inf, "presolve")
    return allowed

"""The method's rounds, as the subproblems of a branch and bound over the prefix tree.

A round is trials beside a sweep, and then a fit to the budgets. Neither of the two sees the other's
work until the next round, so they can run on two threads. By themselves, rounds converge to the
best mixture, so the gap plateaus at the duality gap. Branching takes the dual bound below that.
"""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from cpomdp_ilp._util.arrays import Floats
from cpomdp_ilp._util.limits import OutOfTime
from cpomdp_ilp._util.threads import Helpers
from cpomdp_ilp.core.branch_and_bound import Outcome
from cpomdp_ilp.point_based import parameters
from cpomdp_ilp.point_based.fitting import Fit, most_histories
from cpomdp_ilp.point_based.goal import Goal
from cpomdp_ilp.point_based.lower.sampling import TimedBeliefs
from cpomdp_ilp.point_based.prefix.bans import Bans, split
from cpomdp_ilp.point_based.tightening import tightening
from cpomdp_ilp.point_based.work_balance import WorkBalance

#: How many of this package's units of work make one of `Outcome.work`.
WORK_UNIT = 100


def first_plan(goal: Goal) -> None:
    """Offer the plan that uses least, as far as one sweep can tell."""
    if goal.values.num_sweeps == 0:
        values, weights = goal.values, goal.for_scoring(goal.min_usage())
        values.guide.update(weights, 0.0, goal.limits)
        with Helpers(goal.threads) as helpers:
            values.sweep(weights, [], 0.0, 0.0, helpers, goal.limits)
    Fit.of(goal, {}, goal.min_usage(), np.inf, 0).search(0.0)


@dataclass(frozen=True)
class Subproblem:
    """The plans that keep `bans`, with what the last round has learnt of them."""

    goal: Goal
    multipliers: Floats
    balance: WorkBalance = field(default_factory=WorkBalance)
    bans: Bans = field(default_factory=dict)
    bound: float = np.inf
    known: float = -np.inf  # the best value of a mixture of its plans
    effort: float = parameters.FIRST_EFFORT
    runs: int = parameters.FEWEST_RUNS
    size: int = parameters.FIRST_PREFIX
    depth: int = parameters.FIRST_DEPTH  # that the prefix tree should have room to reach
    # The latest fit of any subproblem, with its bans. A fit may be large, so no other is kept.
    latest: list[tuple[Bans, Fit]] = field(default_factory=list)

    @property
    def num_bytes(self) -> int:
        return 1000 + 100 * len(self.bans)

    @property
    def steps(self) -> int:
        return min(self.depth, self.goal.values.num_steps)

    @property
    def _prefix_size(self) -> int:
        return max(self.size, parameters.PREFIX_PER_STEP * self.steps)

    def examine(self) -> Outcome:
        balance, incumbent, share = self.balance, self.goal.incumbent, self.balance.sweep_share
        is_current = self.latest and self.latest[0][0] is self.bans
        fit, work = (self.latest[0][1], 0.0) if is_current else self._fit(self.multipliers)
        before = max(fit.mixed_value, self.known)
        with Helpers(self.goal.threads) as helpers:
            visited, job = self.goal.values.visited(self.runs), tightening(fit, balance, self.bound)
            effort, swept, runs = max(balance.credit, self.effort / 10), None, self.runs
            trials = helpers.beside(partial(job, effort), self.goal.limits)
            with suppress(OutOfTime):
                if not (trials.done() and self._settles(trials.result()[0])):
                    swept, runs = self._sweep(fit, visited, 2 * share * self.effort, helpers)
            bound, tried = trials.result()
        if self._settles(bound):
            return Outcome(bound)
        if swept is None:  # The caller finds that time is out, once it has taken note of the bound.
            return Outcome(-np.inf, (replace(self, bound=bound),))
        fit, fitted = self._fit(fit.multipliers)
        if not self.bans and fit.multipliers[0] > 0:
            balance.multipliers = fit.multipliers
        # The first bound is a fixed cost, and so is turning the points to another subproblem.
        is_charged = (is_current and self.bound < np.inf) or not tried
        balance.credit = (balance.credit - tried) * is_charged + swept * (1 - share) / share
        balance.note(fit.mixed_value - before, swept, self.bound - bound, tried)
        work += swept + fitted + tried
        balance.work += work
        balance.prefix_work += work - swept - tried
        if bound <= incumbent.cutoff:
            return Outcome(bound, work=work / WORK_UNIT)
        again = replace(
            self,
            multipliers=fit.multipliers,
            bound=bound,
            known=max(fit.mixed_value, self.known),
            effort=balance.next_effort(self.effort),
            runs=runs,
            size=self._next_size(fit, bound),
            depth=max(self.depth, parameters.DEPTH_GROWTH * int(fit.prefix_tree.prefix.step.max())),
        )
        halves = again.halves(fit) if again.steps == self.steps else ()
        return Outcome(-np.inf, halves or (again,), work / WORK_UNIT)

    def _settles(self, bound: float) -> bool:
        """Take note of a bound, if it holds for all plans. Says whether that ends the solve."""
        incumbent = self.goal.incumbent
        if not self.bans:
            incumbent.mixed_bound = min(incumbent.mixed_bound, bound)
            incumbent.prove(bound, "graph")
        return not self.bans and bound <= incumbent.cutoff

    def _fit(self, multipliers: Floats) -> tuple[Fit, float]:
        incumbent = self.goal.incumbent
        self.latest.clear()
        best = self.known if self.known > -np.inf else self.bound
        slack = max(best - incumbent.value, 0) + incumbent.tolerance if best > -np.inf else np.inf
        fit = Fit.of(self.goal, self.bans, multipliers, slack, self._prefix_size)
        self.latest.append((self.bans, fit))
        self.balance.history_work = fit.work / len(fit.prefix_tree.prefix.step)
        return fit, fit.work + fit.search(self.effort * parameters.SEARCH_SHARE)

    def _sweep(
        self, fit: Fit, visited: list[TimedBeliefs], effort: float, helpers: Helpers
    ) -> tuple[float, int]:
        """Returns the work done, and the number of runs that would have taken about `effort`."""
        goal, values, weights = self.goal, self.goal.values, fit.multipliers.copy()
        if values.num_sweeps % 2:
            weights[1:] *= np.exp(
                parameters.MULTIPLIER_JITTER * values.random.normal(size=len(weights) - 1)
            )
        weights, runs = goal.for_scoring(weights), min(self.runs, values.most_runs(goal.limits))
        beliefs, work = values.sample(
            weights,
            fit.prefix_tree.prefix,
            fit.mixed_plans(),
            runs,
            goal.typical_value,
            goal.limits,
        )
        wanted = max(goal.incumbent.tolerance, parameters.GAIN_SHARE * self.balance.last_gain)
        tolerance = weights[0] * wanted / values.num_steps
        goal.past_multipliers.append(fit.multipliers)
        before = values.num_backups
        least_gain = parameters.LEAST_GAIN * tolerance
        given = least_gain, goal.typical_value, helpers, goal.limits
        work += values.sweep(weights, [beliefs, *visited], *given)
        values.work += work
        change = min(parameters.EFFORT_GROWTH * effort / work, 2)
        if values.num_backups - before < parameters.NOVELTY * len(beliefs.step):
            change = min(change, 1)
        return work, max(parameters.FEWEST_RUNS, round(runs * change))

    def _next_size(self, fit: Fit, bound: float) -> int:
        """A larger prefix tree if the plan falls short of the mixture by an amount that matters."""
        incumbent, known = self.goal.incumbent, fit.mixed_value
        short, gap = known - incumbent.value, bound - incumbent.value
        effort, growth = self.effort, 4
        if known > -np.inf and short <= max(
            0.3 * incumbent.tolerance, min(0.02 * gap, 3e-4 * abs(known))
        ):
            growth = 1
        elif short > gap / 2:  # Nothing else is of much use, but for branching.
            spare = self.balance.work - (2 * self.balance.prefix_work if self.bans else 0.0)
            effort = max(effort, spare / 2)
        affordable = int(parameters.PREFIX_SHARE * effort / self.balance.history_work)
        return max(
            parameters.FIRST_PREFIX,
            min(growth * self._prefix_size, affordable, most_histories(self.goal)),
        )

    def halves(self, fit: Fit) -> "tuple[Subproblem, ...]":
        """The two sides of a branch, once the mixture shows that rounds cannot close the gap."""
        known, cutoff = fit.mixed_value, self.goal.incumbent.cutoff
        is_due = known > cutoff and self.bound - known <= parameters.BRANCHING_RATIO * (
            known - cutoff
        )
        if not (contested := is_due and fit.contested()):
            return ()
        effort = self.effort / parameters.EFFORT_GROWTH * parameters.EFFORT_AFTER_BRANCHING
        half = replace(self, known=-np.inf, effort=max(effort, parameters.FIRST_EFFORT))
        sides = split(self.bans, *contested, fit.prefix_tree.num_actions)
        return tuple(replace(half, bans=bans) for bans in sides)

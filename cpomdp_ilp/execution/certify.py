"""Tuning the model's bounds on runs in a simulator, and testing the chosen policy on fresh ones."""

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cpomdp_ilp._util import checks
from cpomdp_ilp._util.arrays import Floats
from cpomdp_ilp.bridges.simulator import Simulator
from cpomdp_ilp.compile.instance import Instance
from cpomdp_ilp.core.settings import Settings
from cpomdp_ilp.core.status import Limit, Progress, Status
from cpomdp_ilp.core.tuning import Tuning
from cpomdp_ilp.errors import CpomdpError
from cpomdp_ilp.execution.batches import Batches, batches
from cpomdp_ilp.execution.intervals import Tally
from cpomdp_ilp.execution.meters import Meters, meters_of
from cpomdp_ilp.execution.rollouts import Rollouts
from cpomdp_ilp.execution.sample_size import SampleSize
from cpomdp_ilp.model.internals import monitors_of
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.model.team import Team, members_of
from cpomdp_ilp.policy.mixture import plans_for
from cpomdp_ilp.policy.policy import graph_of
from cpomdp_ilp.results.result import Result, plan_of
from cpomdp_ilp.results.simulation import Certificate, Simulation
from cpomdp_ilp.solving.execute import execute

_TESTS, _SOLVES = 3, 8  # at most
_LOWEST, _AIM = 0.92, 0.97  # Tuning takes, and aims at, these shares of the highest usable mean.
_SOLVING, _TUNING = 0.06, 0.6  # shares of a time limit: for each solve, and for all tuning
# Such a solve ends after a few seconds of work, unless its tree is small enough for a proof.
_SHORT_SOLVE = Tuning(demands=((2e7, 0.0),), proof_in_reach=1e7)


def certify(
    problem: Problem | Team,
    simulator: Simulator | Sequence[Simulator],
    confidence: float = 0.99,
    *,
    max_runs: int | None = None,
    executor: Executor | None = None,
    **settings: Any,
) -> Result:
    """Find a policy that keeps every constraint in the simulator, with a stated confidence.

    It solves the model under several bounds, and runs each policy in the simulator. The best one
    that seems to fit is tested on fresh runs. There are at most three tests, and the chance of
    error is shared among them and the constraints. After Ctrl-C, `certificate.candidate` has the
    most promising policy so far.

    Args:
        problem: A `Problem` or a `Team`, with a horizon. Its bounds are those to certify.
        simulator: The process. A team takes one for all members, or a list.
        confidence: A policy that breaks a bound is certified with a probability of at most 1 minus
            this.
        max_runs: The most runs of one test. Tuning takes at most half as many for each policy.
            None is 10 million, or 20,000 if the simulator is not vectorised.
        executor: Any `Executor`, or a Dask client, for the runs. It does not change the result.
        **settings: Arguments of `solve`. `seed`, `progress` and `time_limit` hold for the whole
            call. Unless a gap is given, each solve aims at 1%, and ends early if that is far off.

    Returns:
        The result of the solve whose policy passed, with a `certificate`. Its `problem` has the
        tuned bounds, and its `value` and `usage` are the model's. If no policy passed, the result
        has no plan, and the certificate says why.

    Raises:
        CpomdpError: If the simulator fails, or no number of runs could certify a constraint.
    """
    meters = meters_of(problem, simulator)
    confidence = checks.number(
        "confidence", checks.fraction("confidence", confidence), 0.5, 1 - 1e-9
    )
    usual = 10_000_000 if all(own.simulator.vectorised for own in meters) else 20_000
    max_runs = checks.whole("max_runs", usual if max_runs is None else max_runs, 4, 10**12)
    sizes, chosen = _sample_size(problem, meters, confidence), Settings.of(settings)
    if not {"gap", "absolute_gap"} & set(settings):
        chosen = replace(chosen, gap=0.01, tuning=_SHORT_SOLVE)
    with batches(executor, chosen.progress, chosen.time_limit, chosen.seed) as work:
        search = _Search(problem, meters, sizes, chosen, work, max_runs)
        try:
            search.run()
        except KeyboardInterrupt:
            work.limit = Limit.INTERRUPT
    return search.result(confidence)


def _sample_size(problem: Problem | Team, meters: list[Meters], confidence: float) -> SampleSize:
    monitors = monitors_of(members_of(problem)[0])
    if not monitors:
        raise CpomdpError("there is no constraint to certify; add one, or use solve and simulate")
    if problem.horizon == math.inf:
        raise CpomdpError(
            "certify needs a finite horizon, as a simulated run cannot show what happens after its "
            "last step; give one, or estimate with simulate(..., max_steps=)"
        )
    ranges = [sum(own.most_from(1 + k, 0) for own in meters) for k in range(len(monitors))]
    names = problem.constraint_names
    for name, bound, monitor, most in zip(names, problem.bounds, monitors, ranges, strict=True):
        fault = ""
        if monitor.every_history:
            fault = "runs do not reach every history; use scope='overall'"
        elif most == math.inf:
            fault = (
                "a rare run could cost any amount; state the most that a step can cost, as the "
                "simulator's max_penalties=, or use a RunBudget"
            )
        elif bound == 0 < most:
            fault = "no number of runs shows that a usage is 0; give it a bound above 0"
        if fault:
            raise CpomdpError(f"{name!r} cannot be certified, as {fault}")
    tail = (1 - confidence) / (_TESTS * len(monitors))
    return SampleSize(np.array(problem.bounds), ranges, [m.is_probability for m in monitors], tail)


@dataclass(eq=False)
class _Candidate:
    result: Result
    rollouts: Rollouts
    tally: Tally | None = None  # of all its runs so far
    is_tested: bool = False


class _Search:
    def __init__(
        self,
        problem: Problem | Team,
        meters: list[Meters],
        sizes: SampleSize,
        settings: Settings,
        work: Batches,
        max_runs: int,
    ) -> None:
        self._problem, self._meters, self._sizes, self._work = problem, meters, sizes, work
        self._settings, self._max_runs = settings, max_runs
        self._sign = -1 if members_of(problem)[0].model.minimize else 1
        self._solved: list[Result] = []
        self._candidates: dict[Any, _Candidate] = {}
        self._latest: _Candidate | None = None  # the one that the next bounds follow from
        self._passed: tuple[Result, Simulation] | None = None
        self._runs, self._seconds, self._tests = 0, 0.0, 0
        # The highest bounds in the model that left room in the simulator, and the lowest usages
        # that were too much.
        self._low, self._high = 0 * sizes.bounds, np.full(len(sizes.bounds), np.inf)

    def run(self) -> None:
        while self._tests < _TESTS and not (self._passed or self._work.limit):
            self._tune()
            if self._work.limit or not (choice := self._choice()):
                return
            self._test(*choice)

    def _tune(self) -> None:
        limits = self._work.limits
        while len(self._solved) < _SOLVES and not self._work.limit:
            bounds = self._next_bounds() if self._solved else self._problem.bounds
            is_late = self._solved and limits.elapsed > _TUNING * limits.seconds
            if is_late or any(np.allclose(bounds, r.problem.bounds, 0.01, 0) for r in self._solved):
                return
            if (result := self._solve(bounds)).has_plan:
                pairs = plans_for(result.problem, plan_of(result))
                key = tuple((w, *map(bytes, graph_of(p)[:3])) for _, own in pairs for w, p in own)
                if key not in self._candidates:
                    rollouts = Rollouts(pairs, self._meters, worst_case=True)
                    self._candidates[key] = _Candidate(result, rollouts)
                self._latest = self._candidates[key]
                self._measure(self._latest)

    def _measure(self, candidate: _Candidate) -> None:
        """Its runs for tuning. A quarter of them are enough if it is clearly over a bound."""
        if not self._runs and self._work.limits.seconds < math.inf:  # This measures the speed.
            size = self._meters[0].simulator.batch_size or 2
            self._simulate(candidate, min(size, self._tuning_runs), "tune")
        for runs in (self._tuning_runs // 4, self._tuning_runs):
            if (tally := candidate.tally) and self._is_over(tally):
                return
            if (left := runs - (tally.runs if tally else 0)) > 0:
                self._simulate(candidate, left, "tune")

    def _is_over(self, tally: Tally) -> bool:
        return bool(([own.low for own in self._described(tally).usage] > self._sizes.bounds).any())

    def _solve(self, bounds: Sequence[float]) -> Result:
        limits, listener = self._work.limits, self._work.listener

        def tell(moment: Progress) -> None:
            assert listener
            listener(moment._replace(seconds=limits.elapsed))

        instance = Instance(self._problem.with_bounds(bounds))
        for share in (_SOLVING, _TUNING / 2):  # The second is for a first policy that is slow.
            seconds = share * limits.seconds
            result = execute(
                instance, replace(self._settings, time_limit=seconds, progress=listener and tell)
            )
            if result.has_plan or self._solved or result.limit != Limit.TIME:
                break
        self._solved.append(result)
        if result.limit == Limit.INTERRUPT:
            self._work.limit = result.limit
        return result

    def _simulate(self, candidate: _Candidate, runs: int, stage: str) -> Tally | None:
        if self._work.limit:
            return None
        before = self._work.limits.elapsed
        tally = candidate.rollouts.tally(runs, self._work, stage)
        self._runs += tally.runs
        self._seconds += self._work.limits.elapsed - before
        candidate.tally = Tally.merged([candidate.tally, tally]) if candidate.tally else tally
        return tally

    def _affordable(self, seconds: float) -> int:
        speed = self._runs / self._seconds if self._seconds else math.inf
        return int(max(2, min(self._max_runs, speed * max(seconds, 1e-9))))

    @property
    def _tuning_runs(self) -> int:
        in_time = self._affordable(_SOLVING * self._work.limits.seconds)
        return min(self._sizes.for_tuning, self._max_runs // 2, in_time)

    def _next_bounds(self) -> list[float]:
        last, latest = self._solved[-1], self._latest
        bounds = np.array(last.problem.bounds)
        if last.has_plan and latest and latest.tally:
            bounds = self._rescaled(bounds, np.array(last.usage), latest.tally)
        elif last.infeasibility and last.infeasibility.sufficient_bounds:
            bounds = np.maximum(bounds, last.infeasibility.sufficient_bounds)
        elif latest:
            bounds = (bounds + latest.result.problem.bounds) / 2
        most = np.where(self._sizes.is_rate, self._sizes.ranges, np.inf)
        return np.minimum(bounds, most).tolist()

    def _rescaled(self, bounds: Floats, usage: Floats, tally: Tally) -> Floats:
        """Assume that the simulator's usages are proportional to the model's."""
        runs = min(4 * self._sizes.for_tuning, self._affordable(self._work.limits.seconds / 4))
        means = tally.sums[1:] / tally.runs
        highest = self._sizes.highest_means(tally, max(tally.runs, self._tuning_runs), runs)
        is_over, is_under = means > highest, means < _LOWEST * highest
        self._high = np.where(is_over, np.minimum(self._high, usage), self._high)
        self._low = np.where(is_under, np.maximum(self._low, bounds), self._low)
        scaled = usage * np.clip(_AIM * highest / np.maximum(means, 1e-300), 0.1, 4)
        scaled = np.where(usage > 0, scaled, 2 * self._sizes.bounds * is_under)
        is_outside = np.where(is_over, scaled <= self._low, scaled >= self._high)
        scaled = np.where(
            is_outside & (self._low < self._high), (self._low + self._high) / 2, scaled
        )
        return np.where(is_over, scaled, np.where(is_under, np.maximum(scaled, bounds), bounds))

    def _choice(self) -> tuple[_Candidate, int] | None:
        """The best that is likely to pass, or else an untested one that may, and its runs."""
        limits = self._work.limits
        most = self._affordable(0.7 * (limits.seconds - limits.elapsed))
        likely = [
            (self._sign * tally.sums[0] / tally.runs, own, int(runs))
            for own in self._candidates.values()
            if (tally := own.tally) and (runs := self._sizes.needed(tally)) <= most
        ]
        if likely:
            _, best, runs = max(likely, key=lambda entry: entry[0])
            return best, min(max(runs, self._tuning_runs), most)
        safest, needed = self._safest()
        if safest and not safest.is_tested and needed <= 2 * most:
            return safest, int(min(4 * needed, most))
        return None

    def _safest(self) -> tuple[_Candidate | None, float]:
        """The one that needs the fewest runs, or else is least over a bound, and those runs."""

        def rank(own: _Candidate) -> tuple[float, float]:
            if not own.tally:
                return math.inf, math.inf
            shares = own.tally.sums[1:] / own.tally.runs / np.maximum(self._sizes.bounds, 1e-300)
            return self._sizes.needed(own.tally, is_exact=True), shares.max()

        safest = min(self._candidates.values(), key=rank, default=None)
        return safest, rank(safest)[0] if safest else math.inf

    def _test(self, candidate: _Candidate, runs: int) -> None:
        """The number of runs is fixed before the first, and a test that is cut short is void."""
        self._tests += 1
        candidate.is_tested = True
        tally = self._simulate(candidate, runs, "test")
        if tally and tally.runs == runs:
            found = self._described(tally)
            if all(own.high <= b for own, b in zip(found.usage, self._problem.bounds, strict=True)):
                self._passed = candidate.result, found

    def _described(self, tally: Tally) -> Simulation:
        return tally.simulation(self._problem, 1 - 2 * self._sizes.tail, None, self._sizes.ranges)

    def result(self, confidence: float) -> Result:
        if not self._solved:
            raise KeyboardInterrupt
        bounds = self._problem.bounds
        certificate = Certificate(False, confidence, bounds, None, self._runs, self._tests)
        if self._passed:
            result, found = self._passed
            certificate = replace(certificate, holds=True, simulation=found)
            if result.limit == Limit.STALLED:  # A longer solve may well close more of the gap.
                result = replace(result, limit=None)
            if result.problem.bounds != bounds:
                note = "the model's bounds were tuned, so that yours hold in the simulator"
                result = replace(result, notes=(*result.notes, note))
        else:
            certificate = self._explained(certificate)
            result = replace(self._solved[0], limit=self._work.limit)
            if result.has_plan:
                result = replace(result, status=Status.NO_SOLUTION, plan_stage="", _plan=None)
        stats = replace(result.stats, total_time=self._work.limits.elapsed)
        return replace(result, stats=stats, certificate=certificate)

    def _explained(self, certificate: Certificate) -> Certificate:
        """With why no policy passed, and what is known of the safest."""
        (safest, needed), work = self._safest(), self._work
        found = self._described(safest.tally) if safest and safest.tally else None
        runs = 2 * int(needed) if needed < math.inf else None  # Tuning takes half as many.
        is_over = bool(safest and safest.tally and self._is_over(safest.tally))
        if work.limits.seconds < math.inf and not is_over and (runs or 0) <= self._max_runs:
            was_short = self._affordable(_SOLVING * work.limits.seconds) < self._max_runs
            is_late = was_short or self._solved[-1].limit == Limit.TIME
            work.limit = work.limit or (Limit.TIME if is_late else None)
        cure = "allow more time" if work.limit else f"max_runs is {self._max_runs:,}"
        cure = "it was interrupted" if work.limit == Limit.INTERRUPT else cure
        if runs:
            reason = f"a test of the safest policy needs about {runs:,} runs; {cure}"
        elif is_over and not work.limit:
            reason = (
                "even the safest policy that was found breaks a bound in the simulator, so more "
                "runs would not help; improve the model, or raise the bound"
            )
        elif found:
            reason = f"no policy was within the bounds in the runs so far; {cure}"
        else:
            reason = cure if work.limit else "no policy was found that fits the model"
        candidate = plan_of(safest.result) if safest else None
        return replace(
            certificate, simulation=found, reason=reason, runs_needed=runs, candidate=candidate
        )

"""A backend under the settings of one solve."""

import math
import re
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from cpomdp_ilp._util.arrays import Floats
from cpomdp_ilp.core.context import Context
from cpomdp_ilp.core.incumbent import Incumbent
from cpomdp_ilp.ilp.program import Program
from cpomdp_ilp.mip import worker
from cpomdp_ilp.mip.backend import Options, Report, Solution, Termination
from cpomdp_ilp.tree.sweeps import best_choice
from cpomdp_ilp.tree.tree import Tree

# The names that solvers give to such options.
_CUTOFF = re.compile(r"(?<!rel)(?<!add)cutoff|objective_bound", re.IGNORECASE)
_IN_COST_UNITS = re.compile(
    rf"{_CUTOFF.pattern}|abs\w*gap|gap_?abs|absstop|^allow|^inc|objective_target|^best\w+stop",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Solver:
    """Given the `tree`, the absolute gap becomes a relative one that implies it there."""

    name: str
    context: Context
    tree: Tree | None = None

    def solve(
        self, program: Program, start: Floats | None, report: Report, seconds: float
    ) -> Solution:
        """Run the solver, for at most `seconds`."""
        context, settings, gap = self.context, self.context.settings, self._gap()
        options = Options(
            # Solvers divide by the policy's cost, or by the dual bound, whichever is larger.
            gap=0.99 * gap / (1 + gap),
            deadline=time.time() + min(context.limits.remaining, seconds),
            threads=settings.threads,
            seed=settings.seed,
            start=start,
            log=settings.log,
            native=dict(settings.options or {}),
        )
        listed = options.native.get("options", ())  # PuLP's
        words = [
            *options.native,
            *map(str, listed if isinstance(listed, list | tuple) else [listed]),
        ]
        for word in filter(_IN_COST_UNITS.search, words):
            context.note(f"{word} is in {self.name}'s own units, as the cost is scaled for it")
        has_cutoff = any(map(_CUTOFF.search, words))

        def without_bound(x: Floats | None = None, bound: float = -math.inf) -> None:
            report(x)

        with context.stage("solve", self.name):
            listeners = without_bound if has_cutoff else report, context.limits, context.logs.append
            found = worker.run(self.name, program, options, *listeners, context.note)
        if not has_cutoff:
            return found
        # What a solver proves under a cutoff holds only for the plans that beat it.
        is_stopped = found.termination == Termination.STOPPED
        return Solution(found.termination if is_stopped else Termination.FINISHED, found.x)

    def _gap(self) -> float:
        settings, incumbent = self.context.settings, self.context.incumbent
        if not (self.tree and settings.absolute_gap):
            return settings.gap
        weights = np.eye(1, self.tree.payoff.shape[1])[0]
        best, worst = (best_choice(self.tree, sign * weights)[2][0] for sign in (1, -1))
        largest = max(abs(min(best, incumbent.bound)), abs(max(worst, incumbent.value)))
        return max(settings.gap, settings.absolute_gap / max(largest, settings.absolute_gap))


def typical_cost(incumbent: Incumbent[Any], tree: Tree) -> float:
    """The sum of the sizes of a good plan's rewards."""
    choice, copies, _ = best_choice(tree, np.eye(1, tree.payoff.shape[1])[0])
    reached = np.flatnonzero(copies)
    sizes = np.abs(tree.payoff[:, 0])
    known = abs(incumbent.value) if incumbent.candidates else 0.0
    least = sizes.min(where=sizes > 0, initial=math.inf)
    return max(float(copies[reached] @ sizes[choice[reached]]), known) or float(least)

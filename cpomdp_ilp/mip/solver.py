"""A backend under the settings of one solve."""

import math
import re
import time
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from cpomdp_ilp._util.arrays import Floats
from cpomdp_ilp._util.limits import Limits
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


class Monitor(Protocol):
    """The solve that a solver works for."""

    @property
    def is_settled(self) -> bool: ...

    def stage(self, timer: str, activity: str | None = None) -> AbstractContextManager[None]: ...

    def claim(self, bound: float, claimant: str) -> None: ...

    def record(self) -> None: ...

    def note(self, message: str) -> None: ...

    def log(self, text: str) -> None: ...


@dataclass(frozen=True)
class Solver:
    """`options` lacks only the deadline and the start."""

    name: str
    options: Options
    formulation: str
    warm_start: bool
    limits: Limits
    monitor: Monitor

    def solve(
        self, program: Program, start: Floats | None, report: Report, seconds: float
    ) -> Solution:
        """Run the solver, for at most `seconds`."""
        monitor, deadline = self.monitor, time.time() + min(self.limits.remaining, seconds)
        options = replace(self.options, deadline=deadline, start=start)
        listed = options.native.get("options", ())  # PuLP's
        words = [
            *options.native,
            *map(str, listed if isinstance(listed, list | tuple) else [listed]),
        ]
        for word in filter(_IN_COST_UNITS.search, words):
            monitor.note(f"{word} is in {self.name}'s own units, as the cost is scaled for it")
        has_cutoff = any(map(_CUTOFF.search, words))

        def without_bound(x: Floats | None = None, bound: float = -math.inf) -> None:
            report(x)

        with monitor.stage("solve", self.name):
            listeners = without_bound if has_cutoff else report, self.limits, monitor.log
            found = worker.run(self.name, program, options, *listeners, monitor.note)
        if not has_cutoff:
            return found
        # What a solver proves under a cutoff holds only for the plans that beat it.
        is_stopped = found.termination == Termination.STOPPED
        return Solution(found.termination if is_stopped else Termination.FINISHED, found.x)


def typical_cost(incumbent: Incumbent[Any], tree: Tree) -> float:
    """The sum of the sizes of a good plan's rewards."""
    choice, copies, _ = best_choice(tree, np.eye(1, tree.payoff.shape[1])[0])
    reached = np.flatnonzero(copies)
    sizes = np.abs(tree.payoff[:, 0])
    known = abs(incumbent.value) if incumbent.candidates else 0.0
    least = sizes.min(where=sizes > 0, initial=math.inf)
    return max(float(copies[reached] @ sizes[choice[reached]]), known) or float(least)

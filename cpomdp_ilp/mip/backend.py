"""What an adapter for a MIP solver is given, and what it must give back."""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, Protocol

from cpomdp_ilp._util.arrays import Floats
from cpomdp_ilp.ilp.program import Program


class Termination(StrEnum):
    """Why a solver returned."""

    FINISHED = "finished"  # it claims to have reached the gap
    INFEASIBLE = "infeasible"
    STOPPED = "stopped"  # at a limit, with or without a point


@dataclass(frozen=True)
class Options:
    """Portable options, beside the `native` ones that go to the solver as they are.

    A native option wins. The user gets a note for each portable one that was asked for and that the
    adapter declines, or never reads.

    Args:
        gap: The relative gap, already narrowed so that each solver's own definition implies ours.
        deadline: When to stop, on the clock of `time.time`.
        threads: How many the solver may use.
        seed: For its random choices.
        start: A feasible point to start from.
        log: Whether the solver should write its log to standard output.
        native: The user's options, by the solver's own names.
    """

    gap: float = 0.0
    deadline: float = math.inf
    threads: int = 1
    seed: int = 0
    start: Floats | None = None
    log: bool = False
    native: Mapping[str, Any] = field(default_factory=dict)

    def seconds_left(self) -> float:
        """The time limit to set, once the programme is loaded.

        Returns:
            Seconds, always positive and finite.
        """
        return min(max(self.deadline - time.time(), 0.01), 1e9)

    def decline(self, setting: str, reason: str) -> None:
        """Say that the solver cannot take a setting. The user gets a note.

        Args:
            setting: "gap", "deadline", "threads", "seed" or "start".
            reason: Why not.
        """


@dataclass(frozen=True)
class Solution:
    """The best point, if any, and a lower bound on the cost of all points.

    `timed_out` is for a solver that stops at a time limit which had to be set well before the
    deadline.
    """

    termination: Termination
    x: Floats | None = None
    bound: float = -math.inf
    timed_out: bool = False


def bound_within_gap(cost: float, gap: float, absolute_gap: float = 0.0) -> float:
    """The bound implied by "optimal within either gap", for a solver that reports none.

    Args:
        cost: Of the solver's best point.
        gap: The relative gap in force, which a native option may have changed.
        absolute_gap: Likewise.

    Returns:
        A lower bound on the cost of all points.
    """
    return cost - max(abs(cost) * gap / (1 - gap), absolute_gap) if gap < 1 else -math.inf


class Report(Protocol):
    """Tells the caller of a better point or bound at once, so that it survives a kill."""

    def __call__(self, x: Floats | None = None, bound: float = -math.inf) -> None: ...


class Backend(Protocol):
    """A MIP solver. Register a class with this method under `cpomdp_ilp.backends`.

    It runs in a worker process, and imports its solver only inside `solve`. The class may declare:

    - `module`: what to import, which shows whether the solver is installed;
    - `distribution`: the package whose version is reported, if not named like the module;
    - `extra`: the extra of cpomdp-ilp that installs it.
    """

    def solve(self, program: Program, options: Options, report: Report) -> Solution:
        """Minimise `program`.

        Args:
            program: The integer programme.
            options: The settings.
            report: To be called with each better point or bound.

        Returns:
            The best point, and a bound.

        Raises:
            CpomdpError: If a native option is invalid.
        """

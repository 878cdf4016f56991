"""How a solve stands, and how it ended."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple


class Status(StrEnum):
    OPTIMAL = "optimal"  # the bound proves the requested gap
    FEASIBLE = "feasible"  # any other plan
    INFEASIBLE = "infeasible"  # it is proved that no plan fits
    NO_SOLUTION = "no_solution"  # neither a plan nor that proof


class Limit(StrEnum):
    """What cut a solve short."""

    TIME = "time"
    MEMORY = "memory"
    INTERRUPT = "interrupt"
    SOLVER = "solver"  # it crashed, or stopped at a limit set through its native options
    STALLED = "stalled"  # the gap had stopped closing, and more time would not help


class Progress(NamedTuple):
    """A moment of a solve, in the model's own sense. An unknown number is None.

    `stage` is what is under way: one of a result's stages, or "build", "warm start", "repair",
    "audit", "diagnosis" or "check". It is "" between stages.
    """

    seconds: float
    stage: str
    value: float | None
    bound: float | None


Listener = Callable[[Progress], None]


@dataclass
class Stats:
    """Sizes, and the seconds that each stage took.

    Attributes:
        num_variables: Of the whole ILP.
        is_estimate: Whether that number is one, because the ILP was never built.
        num_variables_left: Of what was searched, or handed to the solver.
        num_subproblems: How many the exact search examined.
    """

    num_variables: int = 0
    is_estimate: bool = False
    num_variables_left: int = 0
    num_subproblems: int = 0
    build_time: float = 0.0
    presolve_time: float = 0.0
    warm_start_time: float = 0.0
    solve_time: float = 0.0
    check_time: float = 0.0
    total_time: float = 0.0

    @property
    def removed(self) -> float:
        """The share of the ILP that presolve, merging or lazy expansion did away with."""
        return max(0.0, 1 - self.num_variables_left / max(self.num_variables, 1))

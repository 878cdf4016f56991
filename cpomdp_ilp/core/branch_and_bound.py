"""Best-first branch and bound, over subproblems that know how to bound and split themselves."""

import heapq
import math
from itertools import count
from typing import Any, NamedTuple, Protocol

from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp.core.incumbent import Incumbent
from cpomdp_ilp.core.method import Method

OVERHEAD = 3000  # The work that Python itself does on a subproblem.


class Outcome(NamedTuple):
    """What became of a subproblem. Each of its plans is in a child or is worth at most `rest`."""

    rest: float
    children: "tuple[Subproblem, ...]" = ()
    work: float = 0.0  # in options swept, or their equivalent in time


class Subproblem(Protocol):
    @property
    def bound(self) -> float: ...

    @property
    def num_bytes(self) -> int: ...

    def examine(self) -> Outcome: ...


class BranchAndBound(Method):
    """An anytime search that can be run in instalments. Its bound is valid throughout."""

    stage = "tree"

    def __init__(
        self, root: Subproblem, incumbent: Incumbent[Any], limits: Limits, rest: float = -math.inf
    ) -> None:
        """`rest` bounds the plans that are not in `root`."""
        self.incumbent, self._limits = incumbent, limits
        self._ticket = count()
        self._open: list[tuple[float, int, Subproblem]] = []
        self._diving: list[Subproblem] = []
        self._closed = rest
        self._bytes = 0
        self._push(root)

    def advance(self, work: float = math.inf) -> None:
        """Search until the gap is closed or the work is spent, which no clock decides."""
        incumbent = self.incumbent
        self.is_exhausted = not (self._open or self._diving)  # A limit may have taken the last.
        while (self._open or self._diving) and not incumbent.is_settled:
            if work <= 0:
                return
            self._limits.check_time()
            subproblem = self._diving.pop() if self._diving else heapq.heappop(self._open)[2]
            self._bytes -= subproblem.num_bytes
            outcome = Outcome(subproblem.bound)
            if subproblem.bound > incumbent.cutoff:
                # If a limit cuts this short, its bound must stay in force for any later turn.
                closed, self._closed = self._closed, max(self._closed, subproblem.bound)
                outcome, self._closed = subproblem.examine(), closed
                self.num_subproblems += 1
                work -= outcome.work + OVERHEAD
                self.work += outcome.work + OVERHEAD
            self._closed = max(self._closed, outcome.rest)
            for child in outcome.children:
                self._push(child)
            waiting = [-entry[0] for entry in self._open[:1]] + [s.bound for s in self._diving]
            self.bound = max([self._closed, *waiting])
            self.is_exhausted = not waiting
            incumbent.prove(self.bound, self.stage)

    def _push(self, subproblem: Subproblem) -> None:
        # Short of memory, the search turns depth first, which holds few subproblems at a time.
        self._bytes += subproblem.num_bytes
        if self._limits.fits(4 * self._bytes):
            heapq.heappush(self._open, (-subproblem.bound, -next(self._ticket), subproblem))
        else:
            self._diving.append(subproblem)

"""Methods take turns on one incumbent. Turns are counted in work, so a solve repeats exactly."""

import math
from collections.abc import Callable
from itertools import count

from cpomdp_ilp.core.context import Context
from cpomdp_ilp.core.method import Method
from cpomdp_ilp.errors import TooLargeError


def advance(context: Context, method: Method, work: float = math.inf) -> bool:
    """Give `method` one turn, and say whether the solve is then done."""
    stats, before = context.stats, method.num_subproblems
    try:
        with context.stage("solve", method.stage):
            method.advance(work)
    finally:
        stats.num_subproblems += method.num_subproblems - before
        if method.num_variables is not None:
            stats.num_variables_left = method.num_variables
    return context.incumbent.is_proved if method.is_exhausted else context.incumbent.is_settled


class Scheduler:
    """
    Attributes:
        failure: Why a method had to be given up, if one had.
        has_stalled: Whether the gap has stopped closing.
    """

    def __init__(self, context: Context, first: Method | None = None) -> None:
        self._context, self._work = context, 0.0
        self._allowed: dict[Method, float] = {}  # the work that each may have done by now
        self._next_check, self._gap = context.tuning.demands[0][0] / 2, math.inf
        self.failure: TooLargeError | None = None
        self.has_stalled = False
        self.add(first)

    @property
    def exact(self) -> list[Method]:
        return [method for method in self._allowed if method.is_exact]

    def __len__(self) -> int:
        return len(self._allowed)

    def add(self, method: Method | None) -> None:
        """It goes first from now on."""
        if method:
            self._allowed = {method: 0.0} | self._allowed

    def remove(self, *methods: Method | None) -> None:
        self._allowed = {own: work for own, work in self._allowed.items() if own not in methods}

    def run(
        self,
        may_stall: Callable[[], bool] = lambda: True,
        after_round: Callable[[int], bool] = lambda _: False,
    ) -> None:
        """Give turns until the solve is done, no method is left, or it stalls with no time limit.

        `after_round` gets the round's number. It may add methods, and says if the solve is done.
        """
        context = self._context
        for number in count():
            if number:
                context.limits.check_time()
            if context.incumbent.is_proved or self.round(context.tuning.turn):
                return
            if after_round(number):
                return
            self.has_stalled = may_stall() and self._is_slow()
            if len(self) == 0 or (self.has_stalled and context.limits.seconds == math.inf):
                if self.failure:
                    raise self.failure
                return

    def round(self, work: float) -> bool:
        """Give each method a turn of up to `work`, and say whether the solve is then done."""
        exact, trailing = self.exact, list[Method]()
        others = [method for method in self._allowed if not method.is_exact]
        if exact and others:
            trailing = others if min(own.bound for own in exact) <= others[0].bound else exact
        share = self._context.tuning.trailing_share
        return any(
            self.turn(method, work * (share if method in trailing else 1))
            for method in list(self._allowed)
        )

    def turn(self, method: Method, work: float) -> bool:
        """Give one method a turn. What it takes beyond that is charged to its next."""
        allowed = self._allowed[method] = self._allowed.get(method, 0.0) + work
        before = method.work
        try:
            if allowed > before and advance(self._context, method, allowed - before):
                return True
            if method.is_exhausted:
                self.remove(method)
        except TooLargeError as error:
            self.failure = error.with_traceback(None)
            self.remove(method)
        self._work += method.work - before
        return False

    def _is_slow(self) -> bool:
        """Whether the last doubling of the work has taken too little off the gap."""
        if self._work < self._next_check:
            return False
        demands, incumbent = self._context.tuning.demands, self._context.incumbent
        kept = min((share for work, share in demands if self._next_check >= work), default=None)
        before, self._gap = self._gap, incumbent.dual_bound - incumbent.value
        self._next_check = max(2 * self._next_check, 1.5 * self._work)
        return kept is not None and not self._gap < kept * before

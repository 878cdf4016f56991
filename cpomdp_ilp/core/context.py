"""The context of one solve: its settings and limits, its incumbent, and what it reports."""

import warnings
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np

from cpomdp_ilp._util.jit import clock
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp._util.text import finite
from cpomdp_ilp.compile.instance import Instance
from cpomdp_ilp.core.incumbent import Candidate, Incumbent
from cpomdp_ilp.core.settings import Settings
from cpomdp_ilp.core.solution import Solution
from cpomdp_ilp.core.status import Limit, Listener, Progress, Stats
from cpomdp_ilp.errors import CpomdpWarning
from cpomdp_ilp.model.internals import rewards_of, step_models

#: Works on an instance until its incumbent is proved, or nothing is left to try.
Strategy = Callable[[Instance, "Context"], None]
_MAX_TRACE = 2000


class Context:
    """
    Attributes:
        strategy: What solves the instances to which a reduction leads.
        limit: What cut the solve short, if anything did.
        start: The user's own policy, if it fits.
        was_short_of_time: Whether a solve on the way ran out of its share of the time.
    """

    def __init__(
        self,
        instance: Instance,
        settings: Settings,
        limits: Limits,
        strategy: Strategy | None = None,
        listener: Listener | None = None,
    ) -> None:
        self.settings, self.tuning, self.limits = settings, settings.tuning, limits
        self.strategy, self.listener = strategy, listener
        context = weakref.proxy(self)  # With no cycle, a finished solve frees its arrays at once.
        self.incumbent = _incumbent(instance, settings, lambda: context.record())
        self.limit: Limit | None = None
        self.start: Candidate[Solution] | None = None
        self.was_short_of_time = False
        self.stats, self.trace = Stats(), list[Progress]()
        self.notes, self.logs = list[str](), list[str]()
        self._sign, self._activity = instance.sign, ""

    @contextmanager
    def stage(self, timer: str, activity: str | None = None) -> Iterator[None]:
        """Charge the time of a block to a field of `stats`, less that of the stages within it."""
        outer, self._activity = self._activity, activity or timer
        began, charged = clock(), self._charged()
        try:
            self.record()
            yield
        finally:
            own = clock() - began - (self._charged() - charged)
            setattr(self.stats, f"{timer}_time", getattr(self.stats, f"{timer}_time") + own)
            self._activity = outer

    def record(self) -> None:
        """Add the present value and dual bound to the trace, and tell the listener."""
        known = self.incumbent.value, self.incumbent.dual_bound
        value, bound = (finite(self._sign * number) for number in known)
        moment = Progress(self.limits.elapsed, self._activity, value, bound)
        if not self.trace or self.trace[-1][2:] != moment[2:]:
            if len(self.trace) >= _MAX_TRACE:
                del self.trace[1::2]
            self.trace.append(moment)
        if self.listener:
            self.listener(moment)

    def note(self, message: str) -> None:
        if message not in self.notes:
            self.notes.append(message)

    def warn(self, message: str) -> None:
        self.notes.append(message)
        warnings.warn(message, CpomdpWarning, stacklevel=2)

    def _charged(self) -> float:
        return sum(seconds for name, seconds in vars(self.stats).items() if name.endswith("_time"))


def _incumbent(
    instance: Instance, settings: Settings, on_change: Callable[[], None]
) -> Incumbent[Solution]:
    members = set(instance.source.scenarios or instance.members)
    tables = [own.terminal_reward for own in members]
    for own in members:
        is_given = own.step_reward is not None
        tables += [rewards_of(own)] if is_given else [m.reward for m in step_models(own.model)]
    lowest = min(np.min(table) for table in tables if table is not None)
    highest = max(np.max(table) for table in tables if table is not None)
    can_cancel = lowest < 0 < highest or instance.objective is not None
    can_cancel &= not instance.source.scenarios  # The solve of their reduction measures it.
    measure = partial(Solution.magnitude, instance=instance) if can_cancel else None
    largest = float(max(-lowest, highest))
    return Incumbent(settings.gap, largest, settings.absolute_gap, measure, on_change)

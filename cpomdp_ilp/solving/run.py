"""The state of one solve, which every stage reads and adds to."""

import math
import warnings
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from cpomdp_ilp._util.arrays import Floats
from cpomdp_ilp._util.jit import clock
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp._util.text import finite
from cpomdp_ilp.compile.bounds import rewards_bound
from cpomdp_ilp.compile.layers import Dynamics
from cpomdp_ilp.compile.memory_product import dynamics_of
from cpomdp_ilp.compile.symmetry import waiting_last
from cpomdp_ilp.core.incumbent import Incumbent
from cpomdp_ilp.core.settings import Settings
from cpomdp_ilp.errors import CpomdpWarning
from cpomdp_ilp.model.constraints import FIT_TOLERANCE
from cpomdp_ilp.model.internals import rewards_of
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.model.revisions import Kept
from cpomdp_ilp.model.team import Team, members_of
from cpomdp_ilp.policy.evaluate import PlanFigures
from cpomdp_ilp.policy.forward import expectation
from cpomdp_ilp.policy.graph import PolicyGraph
from cpomdp_ilp.results.progress import Listener
from cpomdp_ilp.results.result import Infeasibility, Limit, Progress, Result, Stats
from cpomdp_ilp.search.column_store import Store
from cpomdp_ilp.solving import parameters
from cpomdp_ilp.solving.cache import Cache
from cpomdp_ilp.tree.forest import member_graphs
from cpomdp_ilp.tree.size import Size, estimate_size, most_histories
from cpomdp_ilp.tree.tree import Tree

# The builder and `evaluate` round differently, so the builder keeps back this share of each bound.
# A usage is a sum of non-negative terms: its relative error is at most 1.1e-12 at the longest
# horizon, whatever their sizes. If it were more, the final check would still reject the plan.
_SAFETY = 2e-12
_NO_LIMIT = 1e120  # No usage comes near it, and it can still be multiplied.
_MAX_TRACE = 2000


class Run:
    """Values here are maximised. `sign` turns them into the model's own sense.

    `incumbent.bound` is what our own algorithms have proved. What a MIP solver says it has
    proved is kept apart, as `claimed`, so that it can be overruled. A candidate builds one of the
    forms of plan that `plans.as_plans` takes.
    """

    problem = Kept[Problem]()  # of a team, its first member
    is_tilted = False  # whether prices on some constraints have been taken off the rewards

    def __init__(
        self,
        subject: Problem | Team,
        settings: Settings,
        limits: Limits,
        listener: Listener | None = None,
        cache: Cache | None = None,
    ) -> None:
        members = {id(member): member for member in members_of(subject)}.values()
        self.team = subject if isinstance(subject, Team) else None
        self.problem = problem = next(iter(members))
        self.settings, self.limits = settings, limits
        self.cache = cache or Cache()
        self.sign = -1.0 if problem.model.minimize else 1.0
        bounds = np.minimum(np.array(subject.bounds, np.float64), _NO_LIMIT)
        self.capacity = bounds * (1 + FIT_TOLERANCE - _SAFETY)
        final = [own.terminal_reward for own in members if own.terminal_reward is not None]
        tables = [*map(rewards_of, members), *final]
        lowest, highest = min(map(np.min, tables)), max(map(np.max, tables))
        # With no cycle of references, a finished run frees its arrays at once.
        run = weakref.proxy(self)
        self.incumbent: Incumbent[Any] = Incumbent(
            settings.gap,
            float(max(-lowest, highest)),
            settings.absolute_gap,
            (lambda plan: run.magnitude_of(plan)) if lowest < 0 < highest else None,
            lambda: run.record(),
        )
        self.claimed, self.claimant, self.overruled = math.inf, "", False
        self.limit: Limit | None = None
        #: Whether a solve on the way to this one's answer ran out of its share of the time.
        self.was_short_of_time = False
        #: Of the latest plans that were checked on the way.
        self.figures: list[PlanFigures] = []
        #: Why no plan fits, if other solves have found that out.
        self.infeasibility: Infeasibility | None = None
        #: With added rows: the tree that has them as further constraints, and its capacities.
        self.with_rows: tuple[Tree, Floats] | None = None
        self.rows_allow_nothing = True
        #: Where members are priced: the tree of the plans that are known, if each has one.
        self.columns_tree: Callable[[], Tree | None] = lambda: None
        self.stats = Stats()
        self.trace: list[Progress] = []
        self.notes: list[str] = []
        self.logs: list[str] = []
        self._listener = listener
        self._activity = ""

    @property
    def subject(self) -> Problem | Team:
        return self.team or self.problem

    @property
    def source(self) -> Problem:
        """The problem whose constraints the linear system's states are layered for."""
        return self.problem

    def linear_system(self, masses: bool = False) -> Dynamics:
        return dynamics_of(self.problem, self.limits, masses)

    @cached_property
    def dynamics(self) -> Dynamics:
        self.incumbent.prove(rewards_bound(self.problem), "rewards")
        with self.stage("build"):
            dynamics = self.cache.dynamics or self._built_dynamics()
        self.cache.dynamics = dynamics
        self.limits.held = dynamics.num_bytes * (2 if self.cache.unreduced else 1)
        return dynamics

    @cached_property
    def size(self) -> Size:
        dynamics, cache = self.dynamics, self.cache
        with self.stage("build"):
            size = whole = cache.size = cache.size or estimate_size(dynamics, self.limits)
            if cache.unreduced:
                whole = cache.whole_size or estimate_size(cache.unreduced, self.limits)
                cache.whole_size = whole
        self.stats.num_variables = round(whole.num_variables)
        self.stats.is_estimate = whole.exact_steps < self.problem.horizon
        return size

    @property
    def plan_size(self) -> float:
        """The histories in a typical plan. One that soon waits for good is not typical."""
        size = self.size
        return (self.cache.whole_size or size).plan_size

    @property
    def store(self) -> Store:
        self.cache.store = self.cache.store or Store(self.dynamics)
        return self.cache.store

    @property
    def rounding(self) -> float:
        """How far two values near the incumbent's may differ by rounding alone."""
        return self.incumbent.rounding

    def magnitude_of(self, plan: Any) -> float:
        """The expected sum of the absolute rewards of an offered graph, or else 0."""
        if not isinstance(plan, PolicyGraph):
            return 0.0
        members = members_of(self.subject)
        widths = [member.model.num_observations for member in members]
        graphs = member_graphs(plan, max(widths), widths) if self.team else [plan]
        pairs = {(id(m), id(g)): (m, g) for m, g in zip(members, graphs, strict=True)}
        return sum(expectation(*pair).size for pair in pairs.values())

    @property
    def bound(self) -> float:
        """The best bound that stands."""
        standing = (
            self.claimed if self.claimed >= self.incumbent.value - self.rounding else math.inf
        )
        return max(min(self.incumbent.bound, standing), self.incumbent.value)

    @property
    def is_settled(self) -> bool:
        return self.incumbent.proves(self.incumbent.value, self.bound)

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
        value, bound = (finite(self.sign * x) for x in (self.incumbent.value, self.bound))
        moment = Progress(self.limits.elapsed, self._activity, value, bound)
        if not self.trace or self.trace[-1][2:] != moment[2:]:
            if len(self.trace) >= _MAX_TRACE:
                del self.trace[1::2]
            self.trace.append(moment)
        if self._listener:
            self._listener(moment)

    def adopt(self, result: Result) -> None:
        """Take over the sizes, the notes and the log of a solve that did this one's work."""
        for name in ("num_variables", "is_estimate", "num_variables_left", "num_subproblems"):
            setattr(self.stats, name, getattr(result.stats, name))
        for note in result.notes:
            self.note(note)
        self.log(result.log)
        self.overruled |= result.overruled

    def claim(self, bound: float, claimant: str) -> None:
        """Take note of what a MIP solver says that it has proved."""
        self.claimed, self.claimant = min(self.claimed, bound), claimant
        self.record()

    def log(self, text: str) -> None:
        self.logs.append(text)

    def stop_reporting(self) -> None:
        self._listener = None

    def note(self, message: str) -> None:
        if message not in self.notes:
            self.notes.append(message)

    def warn(self, message: str) -> None:
        self.notes.append(message)
        warnings.warn(message, CpomdpWarning, stacklevel=2)

    def _built_dynamics(self) -> Dynamics:
        """A solver or the FPTAS gets the paper's own tree, and so does a search of a small one."""
        whole = self.linear_system()
        if self.settings.is_own_search and most_histories(whole)[1] > parameters.WORTH_WAITING_LAST:
            reduced = waiting_last(self.source, whole, self.limits)
            self.cache.unreduced = None if reduced is whole else whole
            return reduced
        return whole

    def _charged(self) -> float:
        return sum(seconds for name, seconds in vars(self.stats).items() if name.endswith("_time"))

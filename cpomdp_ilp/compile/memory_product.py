"""The product with the monitors that have memory, such as the total of a run budget.

The usage of a step is then the mass whose monitor fails in it.
"""

import numpy as np

from cpomdp_ilp._util.arrays import Ints, distinct, find, gather, offsets
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp.compile.dynamics import Dynamics, Rows
from cpomdp_ilp.compile.layers import layered_dynamics
from cpomdp_ilp.model.constraints.monitor import FAILED, Monitor
from cpomdp_ilp.model.constraints.run_budget import check_totals
from cpomdp_ilp.model.internals import monitors_of
from cpomdp_ilp.model.problem import Problem

_CURE = "give the run budget a coarser resolution= (--resolution)"
_BYTES_PER_ENTRY = 64  # while the rows are made


def dynamics_of(problem: Problem, limits: Limits, masses: bool = False) -> Dynamics:
    """The linear system of `problem`, in which every constraint is a penalty.

    With `masses`, the payoffs have more columns: a history's probability ρ, and then its safe
    mass σ under each chance constraint for every history.
    """
    dynamics = layered_dynamics(problem, limits, masses)
    for k, monitor in enumerate(monitors_of(problem)):
        if monitor.has_memory:
            dynamics = _Product(dynamics, monitor, limits).dynamics(k)
    return dynamics


class _Product:
    """The pairs of a state and a tally that can be reached, in the order of their first step.

    A tally is the number of a memory times `period`, plus the step if the monitor varies by step.
    Memories (`totals`) are numbered as they are met, since they may be too large to multiply.
    """

    def __init__(self, base: Dynamics, monitor: Monitor, limits: Limits) -> None:
        self._base, self._monitor, self._limits = base, monitor, limits
        self._period, self._S = len(monitor.action_table), len(base.allowed)
        self._tallies, self._totals = np.zeros((2, 1), np.int64)
        self._keys = distinct(base.roots.column)  # sorted: the tally's rank × S + the state
        fronts, size = [(self._keys, 0 * self._keys)], 0.0
        for _ in range(len(base.reached) - 1):
            limits.check_time()
            self._check_memory(size := size + self._num_bytes(fronts[-1][0]))
            fronts.append(self._newly_reached(*fronts[-1]))
        self._check_memory(size + self._num_bytes(fronts[-1][0]))
        self._reached = np.cumsum([len(state) for state, _ in fronts])
        self._state, self._tally = map(np.concatenate, zip(*fronts, strict=True))

    def dynamics(self, k: int) -> Dynamics:
        base, state, tally = self._base, self._state, self._tally
        A, rows = base.allowed.shape[1], self._rows(state)
        after = self._after(state, tally)
        number = np.append(np.argsort(self._key(state, tally)), -1)
        source, entry = gather(base.transitions.start, rows)
        column = number[
            find(self._keys, self._key(base.transitions.column[entry], after.ravel()[source]))
        ]
        kept = column >= 0
        counts = np.bincount(source[kept], minlength=len(rows))
        self._limits.check_time()
        seeing, outcome = gather(base.observation_probs.start, rows)
        payoff = np.empty((len(base.payoff), len(state), *base.payoff.shape[2:]))
        is_over = self._totals == FAILED
        overspends = ~is_over[tally // self._period, None] & is_over[after // self._period]
        for own, given in zip(payoff, base.payoff, strict=True):
            self._limits.check_time()
            own[:] = given[state]
            own[..., 1 + k] = overspends
        first = np.searchsorted(state[: self._reached[0]], base.roots.column)
        return base._replace(
            transitions=Rows(offsets(counts), column[kept], base.transitions.value[entry[kept]]),
            observation_probs=Rows(
                offsets(np.bincount(seeing)),
                base.observation_probs.column[outcome],
                base.observation_probs.value[outcome],
            ),
            payoff=payoff,
            allowed=base.allowed[state],
            in_belief=base.in_belief[state],
            reached=self._reached,
            roots=base.roots._replace(column=first),
            max_entries=int(np.bincount(seeing % A).max()),
            model_state=base.model_state[state],
        )

    def _newly_reached(self, state: Ints, tally: Ints) -> tuple[Ints, Ints]:
        after, old, S = self._after(state, tally).ravel(), self._tallies, self._S
        self._tallies = distinct(old, after)
        check_totals(len(self._totals))
        self._keys = self._key(self._keys % S, old[self._keys // S])
        source, entry = gather(self._base.transitions.start, self._rows(state))
        found = distinct(self._key(self._base.transitions.column[entry], after[source]))
        found = found[find(self._keys, found) < 0]
        self._keys = distinct(self._keys, found)
        return found % S, self._tallies[found // S]

    def _after(self, state: Ints, tally: Ints) -> Ints:
        """[pair, a]. A layer that is no part of the belief spends nothing."""
        base, (number, step) = self._base, np.divmod(tally, self._period)
        before, actions = self._totals[number, None], np.arange(base.allowed.shape[1])
        total = self._monitor.step(step[:, None], before, base.model_state[state, None], actions)
        is_live = base.in_belief[state, None] & base.allowed[state] & (before != FAILED)
        total = np.where(is_live, total, before)
        self._totals = np.append(self._totals, np.setdiff1d(total, self._totals))
        order = np.argsort(self._totals, kind="stable")
        number = order[np.searchsorted(self._totals, total, sorter=order)]
        return number * self._period + np.minimum(step + 1, self._period - 1)[:, None]

    def _key(self, state: Ints, tally: Ints) -> Ints:
        """Negative for a tally that is not known."""
        return find(self._tallies, tally) * self._S + state

    def _rows(self, state: Ints) -> Ints:
        A = self._base.allowed.shape[1]
        return (state[:, None] * A + np.arange(A)).ravel()

    def _num_bytes(self, state: Ints) -> float:
        base, A = self._base, self._base.allowed.shape[1]
        entries = sum(
            float(np.sum(start[(state + 1) * A] - start[state * A]))
            for start in (base.transitions.start, base.observation_probs.start)
        )
        stages, _, _, width = base.payoff.shape
        return _BYTES_PER_ENTRY * entries + 8.0 * len(state) * A * (
            2 * base.horizon + stages * width
        )

    def _check_memory(self, size: float) -> None:
        what = "the states, with each total of a run budget,"
        self._limits.check_memory(size + self._base.num_bytes, what, _CURE)

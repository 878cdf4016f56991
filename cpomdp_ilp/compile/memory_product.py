"""The product with the monitors that have memory, such as the total of a run budget.

The usage of a step is then the mass whose monitor fails in it.
"""

import numpy as np

from cpomdp_ilp._util.arrays import Bools2, Ints, Ints2, distinct, find, gather, offsets, with_room
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp.compile.dynamics import Dynamics, Rows, most_entries
from cpomdp_ilp.compile.layers import layered_dynamics, table_by_step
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
    is_stepped = bool(np.ptp(table_by_step(problem)))
    for k, monitor in enumerate(monitors_of(problem)):
        if monitor.has_memory:
            dynamics = _Product(dynamics, monitor, is_stepped, limits).dynamics(k)
    return dynamics


class _Product:
    """The pairs of a state and a tally that can be reached, in the order of their first step.

    A tally is the number of a memory times `period`, plus the step if the monitor varies by step.
    Where the model varies too, the step is left to the tables, which then follow the stages.
    Memories (`totals`) are numbered as they are met, since they may be too large to multiply.
    """

    def __init__(self, base: Dynamics, monitor: Monitor, is_stepped: bool, limits: Limits) -> None:
        self._base, self._monitor, self._limits = base, monitor, limits
        self._period, self._S = 1 if is_stepped else len(monitor.action_table), base.num_states
        self._is_by_stage = len(monitor.action_table) > self._period
        kinds = base.stage if self._is_by_stage else base.table_start
        _, self._firsts, self._table = np.unique(kinds, return_index=True, return_inverse=True)
        A, own = base.allowed.shape[1], base.table_start[self._firsts] // self._S
        sizes = np.diff(base.transitions.start[::A]) + np.diff(base.observation_probs.start[::A])
        self._entries = sizes.reshape(-1, self._S)[own].sum(axis=0)  # [s], over all tables
        self._tallies, self._totals = np.zeros((2, 1), np.int64)
        self._keys = distinct(base.roots.column)  # sorted: the tally's rank × S + the state
        pairs, count = np.column_stack([self._keys, 0 * self._keys]), len(self._keys)
        self._reached, expanded = np.full(base.horizon, count), np.zeros(len(own), np.int64)
        self._check_memory(size := self._num_bytes(self._keys))
        for step, k in enumerate(self._table[:-1]):
            limits.check_time()
            state, tally = pairs[expanded[k] : count].T
            found = self._newly_reached(state, tally, step)
            self._check_memory(size := size + self._num_bytes(found[:, 0]))
            pairs, expanded[k] = with_room(pairs, count, count + len(found)), count
            pairs[count : count + len(found)] = found
            self._reached[step + 1] = count = count + len(found)
        self._state, self._tally = pairs[:count].T.copy()

    def dynamics(self, k: int) -> Dynamics:
        base, state = self._base, self._state
        number = np.append(np.argsort(self._key(state, self._tally)), -1)
        parts = (self._tables(step, number) for step in self._firsts)
        transitions, observations, allowed, overspends = map(list, zip(*parts, strict=True))
        payoff = np.empty((len(base.payoff), len(state), *base.payoff.shape[2:]))
        for stage, step in enumerate(np.unique(base.stage, return_index=True)[1]):
            self._limits.check_time()
            payoff[stage] = base.payoff[stage, state]
            payoff[stage, ..., 1 + k] = overspends[self._table[step]]
        first = np.searchsorted(state[: self._reached[0]], base.roots.column)
        return base._replace(
            transitions=Rows.joined(transitions),
            observation_probs=Rows.joined(observations),
            payoff=payoff,
            allowed=np.concatenate(allowed),
            in_belief=base.in_belief[state],
            reached=self._reached,
            roots=base.roots._replace(column=first),
            max_entries=most_entries(observations, base.allowed.shape[1]),
            model_state=base.model_state[state],
            table_start=self._table * len(state),
        )

    def _tables(self, step: int, number: Ints) -> tuple[Rows, Rows, Bools2, Bools2]:
        """The transitions and observations at `step`, what is allowed, and what overspends."""
        base, state, tally = self._base, self._state, self._tally
        rows, after = self._rows(state, step), self._after(state, tally, step)
        source, entry = gather(base.transitions.start, rows)
        column = number[
            find(self._keys, self._key(base.transitions.column[entry], after.ravel()[source]))
        ]
        kept = column >= 0
        counts = np.bincount(source[kept], minlength=len(rows))
        self._limits.check_time()
        seeing, outcome = gather(base.observation_probs.start, rows)
        is_over, (_, seen, chance) = self._totals == FAILED, base.observation_probs
        return (
            Rows(offsets(counts), column[kept], base.transitions.value[entry[kept]]),
            Rows(offsets(np.bincount(seeing)), seen[outcome], chance[outcome]),
            base.allowed[base.table_start[step] + state],
            ~is_over[tally // self._period, None] & is_over[after // self._period],
        )

    def _newly_reached(self, state: Ints, tally: Ints, step: int) -> Ints2:
        after, old, S = self._after(state, tally, step).ravel(), self._tallies, self._S
        self._tallies = distinct(old, after)
        check_totals(len(self._totals))
        self._keys = self._key(self._keys % S, old[self._keys // S])
        source, entry = gather(self._base.transitions.start, self._rows(state, step))
        found = distinct(self._key(self._base.transitions.column[entry], after[source]))
        found = found[find(self._keys, found) < 0]
        self._keys = distinct(self._keys, found)
        return np.column_stack([found % S, self._tallies[found // S]])

    def _after(self, state: Ints, tally: Ints, step: int) -> Ints:
        """[pair, a]. A layer that is no part of the belief spends nothing."""
        base, (number, clock) = self._base, np.divmod(tally, self._period)
        before, actions = self._totals[number, None], np.arange(base.allowed.shape[1])
        now, allowed = (
            clock + step * self._is_by_stage,
            base.allowed[base.table_start[step] + state],
        )
        total = self._monitor.step(now[:, None], before, base.model_state[state, None], actions)
        total = np.where(base.in_belief[state, None] & allowed & (before != FAILED), total, before)
        self._totals = np.append(self._totals, np.setdiff1d(total, self._totals))
        order = np.argsort(self._totals, kind="stable")
        number = order[np.searchsorted(self._totals, total, sorter=order)]
        return number * self._period + np.minimum(clock + 1, self._period - 1)[:, None]

    def _key(self, state: Ints, tally: Ints) -> Ints:
        """Negative for a tally that is not known."""
        return find(self._tallies, tally) * self._S + state

    def _rows(self, state: Ints, step: int) -> Ints:
        A = self._base.allowed.shape[1]
        return ((self._base.table_start[step] + state[:, None]) * A + np.arange(A)).ravel()

    def _num_bytes(self, state: Ints) -> float:
        base, A = self._base, self._base.allowed.shape[1]
        entries = float(self._entries[state].sum())
        stages, _, _, width = base.payoff.shape
        return _BYTES_PER_ENTRY * entries + 8.0 * len(state) * A * (
            2 * base.horizon + stages * width
        )

    def _check_memory(self, size: float) -> None:
        what = "the states, with each total of a run budget,"
        self._limits.check_memory(size + self._base.num_bytes, what, _CURE)

"""The upper bound with no horizon: value iteration on the belief points, from above.

Every backup of a valid bound is valid, so it may stop at any time. Without a discount, it would
stick where a run can loop and earn nothing. So end components are *deflated*: no state of one is
worth more than its best exit (Kelmendi et al., CAV 2018; for POMDPs, Ho et al., UAI 2024).
"""

from itertools import cycle
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cpomdp_ilp._util.arrays import Bools2, Floats, Floats2, Ints, gather, offsets
from cpomdp_ilp._util.jit import kernel
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp.compile.dynamics import Dynamics
from cpomdp_ilp.compile.observed import Objective, back_up, observed_work
from cpomdp_ilp.compile.total_reward import Ending, matrix_of
from cpomdp_ilp.markov.end_components import Graph
from cpomdp_ilp.point_based import parameters
from cpomdp_ilp.point_based.blocks import Blocks
from cpomdp_ilp.point_based.upper.belief_points import (
    COUNT,
    FIRST,
    POINTS,
    Points,
    action_bound,
    corners,
    sum_terms,
    sum_up_all,
)
from cpomdp_ilp.point_based.upper.interpolation import ROUNDING
from cpomdp_ilp.point_based.upper.upper_bound import UpperBound, bound_from

_WORK_PER_CALL = 20_000_000
_CONVERGED = 1e-12  # A sweep that changes no value by more than this share of it is the last.
_FEWEST_SWEEPS, _MOST_SWEEPS, _WORK_OF_A_PASS = 30, 3000, 3e7
# Only end components of actions that are nearly the best can hold the bound up. Passes take turns
# with these shares of the largest value.
_NEARLY = (1e-9, 1e-3, 1e-6)
# Values are noted after so many sweeps. They are extrapolated if their fall keeps this share.
_PACE, _SLOW = 6, 0.6
_LONGEST_LEAP, _ULPS = 1e5, 2e-15
_GUESS = (
    1e4  # Where no bound on the values is evident, it is first taken as so many largest rewards.
)


class _Loops(NamedTuple):
    """The points that lie in end components, by component."""

    point: Ints
    start: Ints
    stays: Bools2  # [point, a]


class StationaryUpperBound(UpperBound):
    """Its values start from a constant. If that is a guess, it holds once all have come below it.

    For if the largest true value were above the guess, the sweeps could not have lowered it.
    """

    def __init__(
        self, dynamics: Dynamics, ending: Ending, blocks: Blocks, hint: Floats, limits: Limits
    ) -> None:
        """`hint` holds values that are near those of the fully observed model."""
        super().__init__(dynamics, blocks, limits)
        self.points = corners(dynamics.first_steps(1))._replace(is_stationary=True)
        self._ending, self._moves, self._nearly = ending, matrix_of(dynamics), cycle(_NEARLY)
        self.depth, self.wanders = parameters.FIRST_RUN_LENGTH, not ending.is_sure
        self._num_sweeps, self._guess, self._guesses, self._is_too_low = 0.0, 0.0, 1, False
        self._hint, self._leap = (
            hint.copy(),
            16.0,
        )  # how many times the last fall an extrapolation may go

    @property
    def num_roundings(self) -> float:
        """The longest chain of backups, of which the discount forgets the early ones."""
        count = 2.0 + self._num_sweeps + 2 * self.all_visits
        if self._guess:
            return np.inf
        return min(count, 2 / (1 - self._ending.discount)) if self._ending.is_sure else count

    def suits(self, capacity: Floats) -> bool:
        return super().suits(capacity) and not self._is_too_low

    def reweigh(self, weights: Floats, capacity: Floats, limits: Limits) -> float:
        self._guesses, self._is_too_low = min(self._guesses + self._is_too_low, 30), False
        dynamics, points, self.weights = self._dynamics, self.points, None
        S, gain = dynamics.num_states, dynamics.payoff[0] @ weights
        points.gain[..., 0] = gain = np.where(dynamics.allowed, gain, -np.inf)
        points.q[: points.filled[POINTS]] = np.inf
        points.q[:S, :, 0] = np.where(dynamics.allowed, self._first_values(gain.ravel()), -np.inf)
        self._num_sweeps = self.all_visits = 0
        work = 30.0 * gain.size
        if is_large := self._ending.is_sure and 30 * observed_work(dynamics) > _WORK_OF_A_PASS:
            work += self._from_hint(weights, limits)
        work += self._iterate(limits, 0 if is_large else _MOST_SWEEPS)
        first = points.q[:S, :, 0]
        self.informed = bound_from(dynamics, first, weights, capacity, self.num_roundings)
        if points.filled[POINTS] > S:
            work += self._iterate(limits)
        self.weights, self._capacity = weights, capacity
        self._pass_work, self._work_since_pass = work, 0.0
        return work

    def solve_steps(self, limits: Limits, is_fresh: bool = False) -> float:
        self._pass_work, self._work_since_pass = self._iterate(limits), 0.0
        return self._pass_work

    def _from_hint(self, weights: Floats, limits: Limits) -> float:
        """With a discount, any values give a bound, which their Bellman residual loosens."""
        dynamics, values, discount = self._dynamics, self._hint, self._ending.discount
        q, count, rise = np.empty(dynamics.allowed.shape), 0, np.inf
        while count < _FEWEST_SWEEPS and rise > 1e-4 * (1 - discount):
            before = np.maximum(values, -1e100)
            back_up(dynamics, Objective(weights), 0, values, values, q, limits)
            change = np.abs(np.maximum(values, -1e100) - before).max()
            count, rise = count + 1, change / (np.abs(before[before > -1e100]).max(initial=0) or 1)
        back_up(dynamics, Objective(weights), 0, values, after := np.empty(len(values)), q, limits)
        rise = np.max(np.maximum(after, -1e100) - np.maximum(values, -1e100), initial=0.0)
        first = self.points.q[: len(q), :, 0]
        np.minimum(first, q + rise * discount / (1 - discount), out=first)
        self._num_sweeps += 2 / (1 - discount)
        return (count + 1) * observed_work(dynamics)

    def _first_values(self, gain: Floats) -> Floats2:
        """No action may earn more than M times its chance of leading to where nothing is earned."""
        (S, A), earns, is_hopeful = self._dynamics.allowed.shape, gain > 0, np.ones(1, bool)
        exits, self._guess = self._ending.leak, 0.0
        if not self._ending.is_sure:
            graph = Graph(np.repeat(np.arange(S), A), self._moves)
            is_hopeful = graph.backward(np.ones(S * A, bool), graph.states_of(earns))
            exits = exits + self._moves @ (1.0 * ~is_hopeful)
        if exits[earns].all():
            most = float(np.max(gain[earns] / exits[earns], initial=0.0)) * (1 + 1e-12)
        else:
            most = self._guess = float(gain.max()) * _GUESS**self._guesses
        return (most * is_hopeful)[:, None]

    def _iterate(self, limits: Limits, fresh_sweeps: int | None = None) -> float:
        """Given `fresh_sweeps`, the corners alone, and the other points then follow from them."""
        is_fresh = fresh_sweeps is not None
        points, A = self.points, self.points.q.shape[1]
        n = self._dynamics.num_states if is_fresh else int(points.filled[POINTS])
        values = np.empty((points.filled[POINTS], A + 1))
        values[:, :A] = points.q[: len(values), :, 0]
        values[:, A] = values[:, :A].max(axis=1, initial=points.floor)
        loops, work, past, change = None, 0.0, list[Floats2](), 0.0
        for count in range(max(self.depth, 4 * _PACE) if fresh_sweeps is None else fresh_sweeps):
            is_due = change <= _CONVERGED or (count & (count - 1) == 0 and count % 4 == 0)
            if is_due and self._may_stick(values[:n, A]):
                loops, done = self._loops(values[:n], is_fresh)
                work += done
            change = self._deflate(values, loops) if loops else 0.0
            own, done = self._sweep(values[:n], values[:n], is_fresh, limits)
            change, work = max(change, own), work + done
            is_spent = count >= _FEWEST_SWEEPS * (1 + 3 * is_fresh) and work > _WORK_OF_A_PASS
            is_spent |= work > 10 * _WORK_OF_A_PASS
            if (is_due and change <= _CONVERGED) or is_spent:
                break
            if count % _PACE == _PACE - 1 and not self._guess:
                past.append(values[:n].copy())
            if len(past) == 3:
                work, past = work + self._extrapolate(values[:n], past, is_fresh, limits), []
        _follow_origins(points, values, np.empty(A), n)
        points.q[: len(values), :, 0] = values[:, :A]
        if self._guess and values[:, A].max() < 0.999 * self._guess:
            self._guess = 0.0
        elif self._guess and change <= _CONVERGED:
            self._is_too_low = True
        return work + sum_up_all(points)

    def _sweep(
        self, values: Floats2, ceiling: Floats2, is_fresh: bool, limits: Limits
    ) -> tuple[float, float]:
        """Returns the largest relative fall, and the work done."""
        place, change, work, total = len(values) - 1, 0.0, 0.0, np.empty((2, values.shape[1] - 1))
        while place >= 0:
            limits.check_time()
            given = self._dynamics, self.points, values, ceiling, total
            place, done, own = _sweep(*given, place, is_fresh)
            work, change = work + done + 40_000, max(change, own)
        self._num_sweeps += 1
        return change, work

    def _extrapolate(
        self, values: Floats2, past: list[Floats2], is_fresh: bool, limits: Limits
    ) -> float:
        """Jump towards the limit that three `past` values point to. Returns the work done.

        The guess is kept only if a sweep from it raises no value, which proves it an upper bound,
        as in optimistic value iteration. A run that loops for nothing earns 0, hence the floor.
        """
        first, second, third = (
            np.where(np.isfinite(values) & np.isfinite(past[0]), own, 0.0) for own in past
        )
        fall, slowing = second - third, np.maximum(first - 2 * second + third, 1e-300)
        if fall.sum() < _SLOW * np.sum(first - second):
            return 0.0
        guess = values - np.minimum(0.9 * fall, self._leap * slowing) / slowing * fall
        if not (self._must_end or self._ending.is_sure):
            guess = np.where(values >= 0, np.maximum(guess, 0), guess)
        work = 0.0
        for _ in range(2 * _PACE):
            before = guess + _ULPS * np.abs(third)
            work += self._sweep(guess, values, is_fresh, limits)[1] + 3 * guess.size
            if (guess <= before).all():
                self._num_sweeps += self._leap * _PACE * _ULPS / ROUNDING
                values[:], self._leap = guess, min(4 * self._leap, _LONGEST_LEAP)
                return work
        self._leap = max(self._leap / 4, 1.0)
        return work

    def _may_stick(self, values: Floats) -> bool:
        """With a discount, a value of exactly 0 would still be reached only in the limit."""
        is_tiny = (values > 0) & (values < 1e-4 * self.points.gain.max())
        return not self._ending.is_sure or bool(is_tiny.any())

    def _loops(self, values: Floats2, is_fresh: bool) -> tuple[_Loops | None, float]:
        """The end components of the nearly best actions that gain nothing."""
        points, (n, A) = self.points, values[:, :-1].shape
        S, (start, column, value) = self._dynamics.num_states, points.beliefs.head(n)
        beliefs, best = sparse.csr_array((value, column, start), (n, S)), values[:, A:]
        slack = next(self._nearly) * np.max(np.abs(best), where=np.isfinite(best), initial=0.0)
        is_close = (values[:, :A] >= best - slack) & (
            beliefs @ (1.0 * (points.gain[..., 0] > 0)) == 0
        )
        if self._must_end:
            is_close &= beliefs @ self._ending.leak.reshape(S, A) == 0
        is_written = (points.first_edge[:n] >= 0) & (not is_fresh)
        is_close &= np.isfinite(values[:, :A]) & (is_written | (np.arange(n) < S)[:, None])
        written, plain = (np.flatnonzero(is_close & own) for own in (is_written, ~is_written))
        counts = points.num_edges.ravel()[written]
        edges = _ranges(points.first_edge.ravel()[written], counts)
        sizes = points.edges[edges, COUNT]
        terms = points.term[_ranges(points.edges[edges, FIRST], sizes)]
        moves, choices = self._moves, np.append(written, plain)
        targets = np.append(terms, moves.indices[gather(moves.indptr, plain)[1]])
        widths = np.append(np.diff(offsets(sizes)[offsets(counts)]), np.diff(moves.indptr)[plain])
        arcs = sparse.csr_array(
            (np.ones(len(targets)), targets, offsets(widths)), (len(choices), n)
        )
        inside, part = Graph(choices // A, arcs).end_components(np.ones(len(choices), bool))
        stays, point = np.zeros((n, A), bool), np.flatnonzero(part >= 0)
        stays.ravel()[choices[inside]], point = True, point[np.argsort(part[point], kind="stable")]
        loops = _Loops(point, np.flatnonzero(np.diff(part[point], prepend=-1)), stays[point])
        return loops if len(point) else None, 2e6 + 400 * len(targets) + 30 * values.size

    @property
    def _must_end(self) -> bool:
        """Otherwise a run may stay for nothing, and one that leaks has done just that."""
        return self._ending.is_required and not self._dynamics.may_stop

    def _deflate(self, values: Floats2, loops: _Loops) -> float:
        """Returns 1 if that has changed much."""
        old, staying = values[loops.point], -np.inf if self._must_end else 0.0
        exits = np.max(old[:, :-1], axis=1, where=~loops.stays, initial=staying)
        sizes = np.diff(loops.start, append=len(exits))
        caps = np.repeat(np.maximum.reduceat(exits, loops.start), sizes)[:, None]
        values[loops.point] = new = np.minimum(old, caps)
        return float(not np.allclose(new, old, _CONVERGED, 0))


def _ranges(firsts: Ints, counts: Ints) -> Ints:
    starts = offsets(counts)
    return np.arange(starts[-1]) + np.repeat(firsts - starts[:-1], counts)


@kernel
def _sweep(
    dynamics: Dynamics,
    points: Points,
    values: Floats2,
    ceiling: Floats2,
    spare: Floats2,
    point: int,
    is_fresh: bool,
) -> tuple[int, int, float]:
    """Back up from `point` down, in place, for a while. `values` holds Q, and then V.

    They stay under `ceiling`. A corner's action with no edges is backed up as in the MDP. Returns
    the next point, the work done, and the largest relative fall.
    """
    (start, column, chance), total, most = dynamics.transitions, spare[0], spare[1]
    A, work, change = len(total), 0, 0.0
    while point >= 0 and work < _WORK_PER_CALL:
        row, best, is_corner = values[point], points.floor, points.origin[point] < 0
        if not is_corner:
            work += sum_terms(points, points.origin[point], values, most)
        for action in range(A):
            known = ceiling[point, action]
            bound = known = known if is_corner else min(known, most[action])
            if bound > -np.inf and points.first_edge[point, action] >= 0 and not is_fresh:
                bound, done = action_bound(points, point, action, 0, values, total)
                work += done
            elif bound > -np.inf and is_corner:
                bound = points.gain[point, action, 0]
                for arc in range(start[point * A + action], start[point * A + action + 1]):
                    bound, work = bound + chance[arc] * values[column[arc], A], work + 2
            bound = min(known, bound) if bound == bound else known
            if row[action] - bound > change * abs(bound):
                change = (row[action] - bound) / (abs(bound) + 1e-200)
            elif bound == -np.inf < row[action]:
                change = 1.0
            row[action], best = bound, max(best, bound)
        row[A], point, work = best, point - 1, work + 20 + 6 * A
    return point, work, change


@kernel
def _follow_origins(points: Points, values: Floats2, total: Floats, first: int) -> None:
    for point in range(first, len(values)):
        sum_terms(points, points.origin[point], values, total)
        for action in range(len(total)):
            values[point, action] = total[action]
        values[point, -1] = points.floor

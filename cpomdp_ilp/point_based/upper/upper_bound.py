"""The upper bound on the weighted payoff, kept from round to round and tightened by trials."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cpomdp_ilp._util.arrays import Floats, Floats2, Ints, offsets, owners
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp.compile.bounds import informed_bounds, weighted_payoff
from cpomdp_ilp.compile.dynamics import Dynamics
from cpomdp_ilp.compile.observed import backwards, observed_work
from cpomdp_ilp.point_based import parameters
from cpomdp_ilp.point_based.blocks import Blocks
from cpomdp_ilp.point_based.lower.alpha_vectors import AlphaVectors
from cpomdp_ilp.point_based.lower.candidates import workspace_for
from cpomdp_ilp.point_based.lower.sampling import TimedBeliefs, normalised
from cpomdp_ilp.point_based.prefix.growth import Prefix
from cpomdp_ilp.point_based.prefix.prefix_tree import tree_over
from cpomdp_ilp.point_based.upper.belief_points import (
    EDGES,
    POINTS,
    by_cycle,
    corners,
    enlarged,
    solve_steps,
    sum_up_all,
)
from cpomdp_ilp.point_based.upper.interpolation import ROUNDING, simplex_for
from cpomdp_ilp.point_based.upper.subgradient import simulate_usage
from cpomdp_ilp.point_based.upper.trials import (
    FIRST_STEP,
    RETURNING,
    STEP,
    VISITS,
    Starts,
    Trial,
    best_scores,
    has_room,
    locate,
    run_trials,
)
from cpomdp_ilp.relaxation.lagrangian import allowance, proved_bound
from cpomdp_ilp.tree.levels import take
from cpomdp_ilp.tree.sweeps import best_choice, counts_of
from cpomdp_ilp.tree.tree import Tree

_VISITS_KEPT = 20_000
_AFFORDABLE = 3e8  # Past this work, QMDP takes the place of the fast informed bound.
_MOST_FIRST_POINTS = 1000  # If more beliefs follow the first action, trials start before it.
_LONGEST_TRIAL = 2e8  # in work. With thousands of observations, one could take the whole solve.


@dataclass(frozen=True)
class Frame:
    """The branched prefix, with belief points as its leaves. Only the tree's payoffs change."""

    tree: Tree  # with one column, the weighted payoff
    unrolled: Ints  # the options that are actions
    payoff: Floats2  # theirs
    leaves: Ints  # the options that are points
    starts: Starts  # those points


class UpperBound:
    def __init__(self, dynamics: Dynamics, blocks: Blocks, limits: Limits) -> None:
        limits.check_memory(
            8 * 8.0 * dynamics.horizon * dynamics.payoff[0, ..., 0].size, "the upper bound"
        )
        self._dynamics, self._blocks = dynamics, blocks
        self.points = corners(dynamics)
        self._lp = simplex_for(int(blocks.size.max(initial=0)), dynamics.num_states)
        #: The weights that the values are for, and the capacities, of which only zeros matter.
        self.weights: Floats | None = None
        self._capacity = np.zeros(0)
        self._visited = np.empty((_VISITS_KEPT, 2), np.int64)
        self._num_visits = 0
        #: The bound on all plans from the corners alone, as of the last `reweigh`.
        self.informed = np.inf
        self._pass_work = self._work_since_pass = 0.0
        #: How deep a trial may go, whether it `wanders`, and how many visits all trials have made.
        self.depth, self.wanders, self.all_visits = dynamics.horizon, False, 0

    @property
    def num_roundings(self) -> float:
        """How many backups a value may rest on, one after the other."""
        return self._dynamics.horizon

    @property
    def is_due_a_pass(self) -> bool:
        return self._work_since_pass > parameters.TRIALS_PER_PASS * self._pass_work

    def suits(self, capacity: Floats) -> bool:
        return self.weights is not None and bool(((self._capacity == 0) == (capacity == 0)).all())

    def reweigh(self, weights: Floats, capacity: Floats, limits: Limits) -> float:
        """Work out all values anew. Returns the work done."""
        dynamics, points = self._dynamics, self.points
        self.weights = None  # until they are whole again
        gain = weighted_payoff(dynamics, weights, capacity)
        points.gain[:] = by_cycle(points, gain)
        if _is_informed(dynamics):
            alpha = informed_bounds(dynamics, gain, limits)
        else:
            alpha, steps = gain, backwards(dynamics, _barring(weights, capacity), limits)
            for own, q in zip(alpha[::-1], steps, strict=True):
                own[:] = q
        self.informed = bound_from(dynamics, alpha[0], weights, capacity, dynamics.horizon)
        points.q[: len(points.gain)] = by_cycle(points, alpha)
        is_bare = points.filled[EDGES] == 0
        work = sum_up_all(points) if is_bare else self.solve_steps(limits, is_fresh=True)
        work += informed_work(dynamics) + 15 * gain.size
        self.weights, self._capacity, self._pass_work = weights, capacity, work
        return work

    def solve_steps(self, limits: Limits, is_fresh: bool = False) -> float:
        """Carry what the trials have found to every point and step."""
        points = self.points
        num_actions = points.q.shape[1]
        phase = points.earliest[: points.filled[POINTS]] % points.period
        by_phase = np.argsort(phase, kind="stable"), offsets(np.bincount(phase))
        packed, total = np.empty((2, points.filled[POINTS], num_actions + 1)), np.empty(num_actions)
        step, place, work = self._dynamics.horizon - 1, 0, 0
        while step >= 0:
            limits.check_time()
            step, place, done = solve_steps(points, by_phase, is_fresh, step, place, packed, total)
            work += done
        self._pass_work, self._work_since_pass = work + sum_up_all(points), 0.0
        return self._pass_work

    def frame(
        self, prefix: Prefix, least_mass: float, limits: Limits
    ) -> tuple[Frame | None, float]:
        """None if memory has no room for its points. Also returns the work done."""
        is_root = prefix.parent < 0
        is_narrow = np.sum(is_root[prefix.parent]) <= _MOST_FIRST_POINTS
        is_narrow &= ((prefix.child >= 0) | prefix.banned[:, :-1])[is_root].all()
        closed = (prefix.branched >= 0) | (is_root & is_narrow)
        histories = np.flatnonzero(is_root | closed | closed[prefix.parent])
        is_leaf = ~closed[histories]
        leaves = histories[is_leaf]
        beliefs, point = take(prefix.beliefs, leaves), np.empty(len(leaves), np.int64)
        at, work = 0, 0
        while at < len(leaves):
            limits.check_time()
            if not self._make_room(limits):
                return None, work
            at, done = locate(
                self._dynamics, self.points, beliefs, prefix.step[leaves], at, self._lp, point
            )
            work += done
        present = np.column_stack([~prefix.banned[histories] & ~is_leaf[:, None], is_leaf])
        node, kind = np.nonzero(present)
        acts = kind < prefix.child.shape[1]
        tree = tree_over(prefix, histories, present, present, np.zeros((1 + len(kind), 1)))
        payoff = np.vstack(
            [self._dynamics.start_payoff, prefix.payoff[histories[node[acts]], kind[acts]]]
        )
        mass = np.bincount(owners(beliefs.start), beliefs.value, len(leaves)).astype(np.float64)
        starts = Starts(point, prefix.step[leaves], mass, np.empty(len(leaves)), least_mass)
        options = np.flatnonzero(np.append(True, acts)), 1 + np.flatnonzero(is_leaf[node])
        return Frame(tree, options[0], payoff, options[1], starts), work + 200_000

    def bound(self, frame: Frame, capacity: Floats) -> tuple[float, Starts]:
        """No plan of the frame that fits is worth more. Also the points on which that rests."""
        tree, starts = frame.tree, frame.starts
        tree.payoff[frame.unrolled, 0] = frame.payoff @ self.weights_in_force
        tree.payoff[frame.leaves, 0] = (
            starts.mass * self.points.v[starts.point, starts.step // self.points.period]
        )
        _, copies, total = best_choice(tree, np.ones(1))
        reached = np.flatnonzero(copies[np.searchsorted(tree.option_start, frame.leaves)])
        proved = _proved(float(total[0]), self.weights_in_force, capacity, self.num_roundings)
        return proved, starts.only(reached)

    def usage(self, frame: Frame, capacity: Floats, work: float, seed: int) -> tuple[Floats, float]:
        """An estimate for the policy that the bound rests on, and the work done."""
        starts, (choice, copies, _) = (
            self.bound(frame, capacity)[1],
            best_choice(frame.tree, np.ones(1)),
        )
        taken = counts_of(frame.tree, choice, copies)[frame.unrolled]
        later, runs, done = np.zeros(len(capacity)), 1, 0
        if len(starts.point):
            given = self._dynamics, self.points, starts, self.depth, work, np.array([seed])
            runs, done = simulate_usage(*given, later)
        return (taken @ frame.payoff)[1:] + later * starts.mass.sum() / runs, done + 200_000

    def tightened(
        self,
        frame: Frame | None,
        alphas: AlphaVectors,
        capacity: Floats,
        work: float,
        seed: int,
        limits: Limits,
    ) -> Iterator[tuple[float, float]]:
        """Run trials for so much work, and yield the bound and the work done as they go.

        `alphas` must be scored under the same weights.
        """
        if frame is None:
            return
        dynamics, blocks = self._dynamics, self._blocks
        num_actions, horizon = dynamics.allowed.shape[1], self.depth
        widest = max(dynamics.num_observations, len(frame.leaves), 2 * dynamics.num_states)
        space = workspace_for(dynamics, blocks, int(alphas.num_nodes.max(initial=0)))
        trial = Trial(
            np.array([0, 1, 0, self._num_visits]),
            np.empty(horizon, np.int64),
            np.zeros(2),
            self._visited,
            np.empty(num_actions, np.int64),
            np.empty(num_actions),
            np.empty(widest),
            np.empty((5, max(horizon, dynamics.num_observations))),
            np.array([seed]),
            self._lp,
            space,
            parameters.EAGER_TRIALS,
            self.wanders,
        )
        done = best_scores(blocks, alphas, self.points, frame.starts, space.lookup)
        batch, overdraft = min(max(work / 40, 3e5), 1e7), max(work, _LONGEST_TRIAL)
        while True:
            bound, starts = self.bound(frame, capacity)
            yield bound, done
            work -= done
            is_under_way = trial.numbers[STEP] >= trial.numbers[FIRST_STEP]
            if (work <= 0 and not is_under_way) or not self._make_room(limits):
                return
            limits.check_time()
            if work <= -overdraft:  # The trial under way turns back.
                trial.numbers[RETURNING] = True
            if work <= 0:
                starts = starts.only(np.zeros(0, np.int64))
            done = run_trials(dynamics, blocks, alphas, self.points, starts, trial, batch) + 60_000
            self.all_visits += int(trial.numbers[VISITS]) - self._num_visits
            self._num_visits = int(trial.numbers[VISITS])
            self._work_since_pass += done

    def visited(self, most: int) -> TimedBeliefs:
        """The beliefs that the latest trials went through. It forgets them."""
        count, self._num_visits = self._num_visits, 0
        latest = np.arange(count - min(count, most, _VISITS_KEPT), count) % _VISITS_KEPT
        return normalised(self.points.beliefs, *self._visited[latest].T.copy())

    @property
    def weights_in_force(self) -> Floats:
        assert self.weights is not None
        return self.weights

    def _make_room(self, limits: Limits) -> bool:
        dynamics, points = self._dynamics, self.points
        S, A = dynamics.payoff.shape[1:3]
        edges, terms = A * dynamics.num_observations + 2, 2 * (A * dynamics.max_entries + S) + 1
        if has_room(dynamics, points):
            return True
        needed = 1.5 * (points.num_bytes - 2 * points.gain.nbytes + 24 * edges + 12 * terms)
        if is_affordable := limits.fits(needed / parameters.POINT_MEMORY):
            self.points = enlarged(points, 16, S, edges, terms)
        return is_affordable


def observed_bound(dynamics: Dynamics, weights: Floats, capacity: Floats, limits: Limits) -> float:
    """The QMDP bound on all plans that fit. It needs next to no memory."""
    *_, first = backwards(dynamics, _barring(weights, capacity), limits)
    return bound_from(dynamics, first, weights, capacity, dynamics.horizon)


def _barring(weights: Floats, capacity: Floats) -> Floats:
    return np.where(np.append(False, capacity == 0), -np.inf, weights)


def bound_from(
    dynamics: Dynamics, first: Floats2, weights: Floats, capacity: Floats, steps: float
) -> float:
    """The dual bound that follows from upper bounds `[s, a]` at the first step."""
    roots = dynamics.roots
    worth = np.add.reduceat(roots.value[:, None] * first[roots.column], roots.start[:-1])
    best = worth.max(axis=1, initial=0.0 if dynamics.may_stop else -np.inf)
    return _proved(float(dynamics.start_payoff @ weights + best.sum()), weights, capacity, steps)


def _proved(upper: float, weights: Floats, capacity: Floats, steps: float) -> float:
    """The bound on the value that follows from `upper`, with room for each step's rounding."""
    if upper == -np.inf or steps == np.inf:
        return upper if upper == -np.inf else np.inf
    margin = 2 * ROUNDING * steps * (abs(upper) + allowance(weights, capacity))
    return proved_bound(upper + margin, weights, capacity)


def informed_work(dynamics: Dynamics) -> float:
    """Of the first values of the corners."""
    if dynamics.is_stationary:
        return 20 * observed_work(dynamics)
    return _fib_work(dynamics) if _is_informed(dynamics) else _qmdp_work(dynamics)


def _is_informed(dynamics: Dynamics) -> bool:
    return _fib_work(dynamics) < max(_AFFORDABLE, 3 * _qmdp_work(dynamics))


def _qmdp_work(dynamics: Dynamics) -> float:
    return dynamics.horizon * observed_work(dynamics)


def _fib_work(dynamics: Dynamics) -> float:
    S = len(dynamics.allowed)
    products = len(dynamics.transitions.column) * len(dynamics.observation_probs.column) / S**2
    return float(dynamics.reached.sum() * (2 * products + 40 * dynamics.allowed.shape[1]) + 1e5)

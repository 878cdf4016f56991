"""A lower and an upper bound on a problem's value function. They hold for any budgets."""

import numpy as np

from cpomdp_ilp._util.arrays import Floats, Ints2
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp.compile.dynamics import Dynamics
from cpomdp_ilp.point_based import parameters
from cpomdp_ilp.point_based.blocks import blocks_of
from cpomdp_ilp.point_based.lower.alpha_vectors import no_nodes, no_vectors, rescore
from cpomdp_ilp.point_based.lower.backup import SweepSettings
from cpomdp_ilp.point_based.lower.sampling import Guides, TimedBeliefs, samples_of, simulated
from cpomdp_ilp.point_based.lower.sweep import sweep
from cpomdp_ilp.point_based.prefix.growth import Prefix
from cpomdp_ilp.point_based.prefix.policies import without_unused
from cpomdp_ilp.point_based.upper.upper_bound import UpperBound

_SAMPLE_BYTES = 48  # for each entry of a belief, as it is made, joined and backed up


class ValueFunction:
    """It is whole after every sweep, so a solve that is cut short leaves it fit for the next."""

    def __init__(self, dynamics: Dynamics, seed: int, threads: int, limits: Limits) -> None:
        self.dynamics, self.blocks = dynamics, blocks_of(dynamics, limits)
        self._entry_bytes = 8 * (1 + len(dynamics.start_payoff))
        needed = (2.0 * self._entry_bytes + _SAMPLE_BYTES) * self.blocks.size.sum()
        limits.check_memory(needed, "a plan node for each step")
        self.alphas, self.nodes = no_vectors(self.blocks), no_nodes()
        self.upper: UpperBound | None = None
        self.multipliers: Floats | None = None  # the latest weights
        self.random, self._threads = np.random.default_rng(seed), threads
        self.num_sweeps = self.num_backups = 0
        #: How many old nodes a bucket keeps through a sweep.
        self.room = parameters.FEWEST_NODES
        self._scored: tuple[object, Floats] | None = None
        self._used_size, self._upkeep = 0, 0.0
        members, allowed = self.blocks.member, dynamics.allowed_by_table
        leaders = members[self.blocks.start[self.blocks.of[members]]]
        self._is_free = bool((allowed[:, members] == allowed[:, leaders]).all())
        stakes = dynamics.largest(0)
        stakes = np.maximum.accumulate(stakes[::-1])[::-1]
        weight = np.maximum(stakes / stakes[0], 1e-3) if stakes[0] else np.ones(len(stakes))
        self._largest = float(stakes[0])
        self._reach = weight**parameters.REACH_POWER

    @property
    def num_steps(self) -> int:
        return self.dynamics.horizon

    def suits(self, capacity: Floats) -> bool:
        return True

    def new_upper_bound(self, limits: Limits) -> UpperBound:
        return UpperBound(self.dynamics, self.blocks, limits)

    def seed(self) -> int:
        return int(self.random.integers(2**62))

    def negligible(self, weights: Floats, value: float) -> float:
        """A factor from 0 to 1 on the mass under which a belief's entries may be ignored.

        It is 0 where the lightest entry can bar a node, by its actions or by a budget of 0. It is
        small where a good plan's `value` is far below one reward, and so comes from rare states.
        """
        if not (self._is_free and np.isfinite(weights).all()):
            return 0.0
        usual = parameters.RARE_REWARD * abs(value)
        return usual / self._largest if 0 < usual < self._largest else 1.0

    def score(self, weights: Floats) -> float:
        """Score the α-vector set under `weights`. Returns the work done."""
        known = self._scored
        if known and known[0] is self.alphas.filled and (known[1] == weights).all():
            return 0.0
        self._scored = None
        rescore(self.blocks, self.alphas, weights)
        self._scored = self.alphas.filled, weights
        return float(self.alphas.filled[1])

    def most_runs(self, limits: Limits) -> int:
        """How many runs a sweep may have, for their beliefs and their nodes to fit in memory."""
        entries = self._reach @ (self.blocks.size.max(axis=1, initial=0) + 4)
        share = limits.free_bytes * parameters.VECTOR_MEMORY
        return max(int(share / (entries * (self._entry_bytes + _SAMPLE_BYTES))), 2)

    def sample(
        self, weights: Floats, prefix: Prefix, plans: Ints2, runs: int, limits: Limits
    ) -> tuple[list[TimedBeliefs], float]:
        """The beliefs of so many runs and of the latest trials, and the work done."""
        work, upper = self.score(weights), self.upper
        informed = np.zeros((0, 0, 0))
        if upper and upper.weights is not None:
            informed = upper.points.q[: len(upper.points.gain)]
        guides = Guides(prefix.child, prefix.num_children, plans, informed, self._reach)
        made, done = simulated(
            self.dynamics, self.blocks, self.alphas, self.nodes, guides, runs, self.seed(), limits
        )
        self.room = max(self.room, parameters.FEWEST_NODES + parameters.NODES_PER_RUN * runs)
        visited = [upper.visited(int(parameters.TRIAL_BELIEFS * len(made.step)))] if upper else []
        return [made, *visited], work + done

    def sweep(
        self,
        weights: Floats,
        beliefs: list[TimedBeliefs],
        least_gain: float,
        value: float,
        limits: Limits,
    ) -> float:
        """Back up at `beliefs`, and at their buckets' uniform beliefs. Returns the work done."""
        work = self.score(weights)
        self._upkeep += parameters.UPKEEP * sum(len(part.beliefs.value) for part in beliefs) + 5000
        if everywhere := self.num_sweeps < 3 or self._upkeep >= self.blocks.size.sum():
            self._upkeep = 0.0
        samples = samples_of(self.blocks, beliefs, everywhere)
        least_mass = parameters.LEAST_MASS * self.negligible(weights, value)
        settings = SweepSettings(weights, least_mass, least_gain, self.num_sweeps + 1)
        while self.room > 1 and not limits.fits(self._bytes_kept() / parameters.VECTOR_MEMORY):
            self.room = self.room * 3 // 4
        self.alphas, self.nodes, done = sweep(
            self.dynamics,
            self.blocks,
            self.alphas,
            self.nodes,
            settings,
            samples,
            self.room,
            self._threads,
            limits,
        )
        self._scored = self.alphas.filled, weights
        self.num_sweeps += 1
        self.num_backups += int(np.count_nonzero(samples.order >= 0))
        if self.nodes.total[0] > 2 * max(self._used_size, self.alphas.filled[0]):
            self.alphas, self.nodes = without_unused(self.alphas, self.nodes)
            self._used_size = int(self.nodes.total[0])
            limits.check_memory(8.0 * sum(part.nbytes for part in self.nodes), "the plan's graph")
        return work + done + 8 * len(samples.beliefs.value) + 200 * len(samples.order)

    def _bytes_kept(self) -> float:
        entries = np.minimum(self.alphas.num_nodes, self.room) * self.blocks.size
        return float(entries.sum() * self._entry_bytes)

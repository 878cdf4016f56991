"""A lower and an upper bound on a problem's value function. They hold for any budgets."""

from functools import cached_property

import numpy as np
from scipy import sparse

from cpomdp_ilp._util.arrays import Bools2, Floats, Ints2
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp._util.threads import Helpers
from cpomdp_ilp.compile.belief_update import fan_out
from cpomdp_ilp.compile.dynamics import Dynamics
from cpomdp_ilp.point_based import parameters
from cpomdp_ilp.point_based.blocks import blocks_of
from cpomdp_ilp.point_based.guide import Guide
from cpomdp_ilp.point_based.lower.alpha_vectors import (
    AlphaVectors,
    no_nodes,
    no_vectors,
    rescore,
    scored_copy,
)
from cpomdp_ilp.point_based.lower.backup import SweepSettings
from cpomdp_ilp.point_based.lower.sampling import Guides, TimedBeliefs, samples_of, simulated
from cpomdp_ilp.point_based.lower.sweep import sweep
from cpomdp_ilp.point_based.prefix.growth import Prefix
from cpomdp_ilp.point_based.prefix.policies import without_unused
from cpomdp_ilp.point_based.upper.upper_bound import UpperBound

_SAMPLE_BYTES = 48  # for each entry of a belief, as it is made, joined and backed up


class ValueFunction:
    """It is whole after every sweep, so a solve that is cut short leaves it fit for the next."""

    def __init__(self, dynamics: Dynamics, seed: int, limits: Limits) -> None:
        self.dynamics, self.blocks = dynamics, blocks_of(dynamics, limits)
        self._entry_bytes = 8 * (1 + len(dynamics.start_payoff))
        needed = (2.0 * self._entry_bytes + _SAMPLE_BYTES) * self.blocks.size.sum()
        limits.check_memory(needed, "a plan node for each step")
        self.alphas, self.nodes = no_vectors(self.blocks), no_nodes()
        self.upper: UpperBound | None = None
        self.multipliers: Floats | None = None  # the latest weights
        self.random, self.guide = np.random.default_rng(seed), Guide(dynamics)
        #: The work of all sweeps, and the actions that the latest plans began with.
        self.work, self._first_actions = 0.0, np.zeros(0, np.int64)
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
        self._largest_payoffs = [
            dynamics.largest(k).max() for k in range(len(dynamics.start_payoff))
        ]
        self._reach, self._survival = weight**parameters.REACH_POWER, 0.0
        self.run_length = np.inf  # of the latest runs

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
        alphas = self.alphas
        rescore(self.blocks, alphas, weights, self.num_steps, alphas.offset, alphas.table)
        self._scored = self.alphas.filled, weights
        return float(self.alphas.filled[1])

    def scores(self, weights: Floats) -> AlphaVectors:
        """The α-vector set as it is now, with only its scores under `weights`."""
        return scored_copy(self.blocks, self.alphas, weights, self.num_steps)

    @cached_property
    def num_tried(self) -> int:
        """How many actions a backup tries."""
        dynamics, A = self.dynamics, self.dynamics.allowed.shape[1]
        links = len(dynamics.transitions.column) + 5 * len(dynamics.observation_probs.column)
        each = 100 + self.blocks.size.max(initial=0) * (10 + links / dynamics.allowed.size)
        affordable = max(int(parameters.BACKUP_WORK / each), parameters.FEWEST_TRIED)
        return affordable if 1.5 * affordable < A else A

    def first_actions(self) -> Bools2:
        """For each root, those that the prefix tree unrolls unless it has branched there."""
        (start, column, value), A = self.dynamics.roots, self.dynamics.allowed.shape[1]
        if self.num_tried == A:
            return np.ones((len(start) - 1, A), bool)
        beliefs = sparse.csr_array(
            (value, column, start), (len(start) - 1, self.dynamics.num_states)
        )
        rank = np.argsort(np.argsort(-(beliefs @ self.guide.q[-1]), kind="stable"))
        chosen = self.random.random(rank.shape) * rank * np.log(A) < self.num_tried / 2
        chosen[:, self._first_actions] = True
        return chosen

    def most_runs(self, limits: Limits) -> int:
        """How many runs a sweep may have, for their beliefs and their nodes to fit in memory."""
        entries = self._reach @ (self.blocks.size.max(axis=1, initial=0) + 4)
        share = limits.free_bytes * parameters.VECTOR_MEMORY
        return max(int(share / (entries * (self._entry_bytes + _SAMPLE_BYTES))), 2)

    def sample(
        self, weights: Floats, prefix: Prefix, plans: Ints2, runs: int, value: float, limits: Limits
    ) -> tuple[TimedBeliefs, float]:
        """The beliefs of so many runs, and the work done."""
        work, guide = (
            self.score(weights) + self.guide.update(weights, self.work, limits),
            self.guide,
        )
        first = plans[:, : len(self.dynamics.root_seen)]
        self._first_actions = first[first >= 0]
        given = prefix.child, prefix.num_children, plans, guide.q, guide.level
        guides = Guides(*given, self._reach, self._least_share(weights, value), self._survival)
        made, done = simulated(
            self.dynamics, self.blocks, self.alphas, self.nodes, guides, runs, self.seed(), limits
        )
        self.room = max(self.room, parameters.FEWEST_NODES + parameters.NODES_PER_RUN * runs)
        self.run_length = len(made.step) / runs
        return made, work + done

    def visited(self, runs: int) -> list[TimedBeliefs]:
        """The beliefs of the latest trials, to go with those of so many runs."""
        most = int(parameters.TRIAL_BELIEFS * runs * min(self._reach.sum(), self.run_length))
        return [self.upper.visited(most)] if self.upper else []

    def sweep(
        self,
        weights: Floats,
        beliefs: list[TimedBeliefs],
        least_gain: float,
        value: float,
        helpers: Helpers,
        limits: Limits,
    ) -> float:
        """Back up at `beliefs`, and at their buckets' uniform beliefs. Returns the work done."""
        work = self.score(weights)
        # A bucket that no run reaches keeps a plan that was long outdone, until this relinks it.
        is_dear = self.num_tried < self.dynamics.allowed.shape[1]
        entries = sum(len(part.beliefs.value) for part in beliefs) + 25_000
        self._upkeep += parameters.UPKEEP * entries * (self.num_tried if is_dear else 1)
        if everywhere := self.num_sweeps < 3 or self._upkeep >= self.blocks.size.sum():
            self._upkeep = 0.0
        samples = samples_of(self.blocks, beliefs, everywhere)
        settings = self._settings(weights, least_gain, value)
        settings = settings._replace(num_uniform=samples.num_uniform * is_dear)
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
            helpers,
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

    def _least_share(self, weights: Floats, value: float) -> float:
        """Less is dropped where one step can cost many times the `value`."""
        if fan_out(self.dynamics) < parameters.DENSE or not self.negligible(weights, value):
            return 0.0
        stake = np.abs(weights) @ self._largest_payoffs
        return parameters.LEAST_SHARE * min(abs(weights[0] * value) / (stake or 1.0), 1.0)

    def _settings(self, weights: Floats, least_gain: float, value: float) -> SweepSettings:
        """Where not all actions are tried, the first sweep takes the guide's."""
        least_mass, tried = parameters.LEAST_MASS * self.negligible(weights, value), self.num_tried
        tried = tried if self.num_sweeps or tried == self.dynamics.allowed.shape[1] else 1
        least = least_mass, parameters.LANDED_SHARE * self._least_share(weights, value), least_gain
        guide = self.guide.q, self.guide.level
        return SweepSettings(weights, *least, self.num_sweeps + 1, tried, 0, *guide)

    def _bytes_kept(self) -> float:
        entries = np.minimum(self.alphas.num_nodes, self.room) * self.blocks.size
        return float(entries.sum() * self._entry_bytes)

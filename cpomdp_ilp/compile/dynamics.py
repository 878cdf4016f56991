"""The arrays of a compiled problem, in which every constraint is an expected penalty."""

from typing import NamedTuple

import numpy as np

from cpomdp_ilp._util.arrays import Bools, Bools2, Floats, Floats2, Floats3, Floats4, Ints, offsets

_HUGE = 1e290


class Rows(NamedTuple):
    """Compressed sparse rows."""

    start: Ints
    column: Ints
    value: Floats

    def head(self, count: int) -> "Rows":
        end = self.start[count]
        return Rows(self.start[: count + 1], self.column[:end], self.value[:end])

    @staticmethod
    def joined(parts: "list[Rows]") -> "Rows":
        if len(parts) == 1:
            return parts[0]
        starts, columns, values = zip(*parts, strict=True)
        counts = np.concatenate([np.diff(start) for start in starts])
        return Rows(offsets(counts), np.concatenate(columns), np.concatenate(values))


class Dynamics(NamedTuple):
    """What the kernels know of a problem.

    A state here is a state of the model together with the states of the monitors. States are sorted
    by the first step that can reach them. A *payoff* is a vector: the reward, to be maximised, and
    then the usage of each constraint. Steps with the same table of payoffs share a *stage*. The
    payoff at step t is `discount[t] * payoff[stage[t], s, a]`.

    Where the tables change with the step, `transitions`, `observation_probs` and `allowed` hold the
    distinct ones end to end. Step t finds state s there as `table_start[t] + s`.

    With no horizon there are two steps, each with every reachable state. They stand for any step
    and the next, so `discount[1]` is the factor by which each column shrinks in one step.
    """

    transitions: Rows  # row s * A + a holds s'
    observation_probs: Rows  # row s' * A + a holds o
    payoff: Floats4  # [stage, s, a, column]
    stage: Ints  # [t]
    discount: Floats2  # [t, column]: 1 for a probability, or 0 at a step that does not count
    allowed: Bools2  # [s, a]
    in_belief: Bools  # [s]: whether its layer is part of the belief
    reached: Ints  # [t]: only the first reached[t] states can occur at step t
    roots: Rows  # the unnormalised beliefs before the first action
    root_seen: Ints  # the initial observation of each
    start_payoff: Floats  # what has been used before the first action
    num_observations: int
    max_entries: int  # the most entries in the beliefs that follow one action
    may_stop: bool
    model_state: Ints  # [s]: the state of the model that it is a copy of
    table_start: Ints  # [t]: a multiple of the number of states
    is_stationary: bool = False  # with no horizon: step 0 stands for any step, and 1 for the next

    @property
    def num_states(self) -> int:
        return len(self.in_belief)

    @property
    def allowed_by_table(self) -> np.ndarray:
        """`[table, s, a]`."""
        return self.allowed.reshape(-1, *self.payoff.shape[1:3])

    @property
    def horizon(self) -> int:
        return len(self.reached)

    @property
    def num_bytes(self) -> int:
        arrays = (*self.transitions, *self.observation_probs, self.payoff, self.allowed)
        return sum(array.nbytes for array in arrays)

    @property
    def num_payoffs(self) -> int:
        """How many numbers the payoffs of all steps come to."""
        return self.horizon * self.payoff[0].size

    @property
    def sweep_bytes(self) -> int:
        """The bytes that one pass over all steps reads, which is a measure of its time."""
        return self.num_bytes - self.payoff.nbytes + 8 * self.num_payoffs

    def weighted(self, weights: Floats) -> Floats3:
        """`[t, s, a]`: the payoffs under `weights`."""
        used = np.flatnonzero(weights) if np.count_nonzero(weights) == 1 else slice(None)
        payoff, factors = self.payoff[..., used], (self.discount * weights)[:, used]
        if len(self.payoff) == self.horizon:
            return np.einsum("tsac,tc->tsa", payoff, factors)
        result = np.empty((self.horizon, *payoff.shape[1:3]))
        for steps in runs_of(self.stage):
            np.einsum(
                "sac,tc->tsa", payoff[self.stage[steps.start]], factors[steps], out=result[steps]
            )
        return result

    def largest(self, column: int) -> Floats:
        """`[t]`: the largest absolute payoff in a column."""
        most = np.abs(self.payoff[..., column]).max(axis=(1, 2))
        return self.discount[:, column] * most[self.stage]

    def with_objective(self, weights: Floats, kept: Ints) -> "Dynamics":
        """With a weighted sum of the first columns as the reward, and then the `kept` columns."""
        weights = np.append(weights, np.zeros(len(self.start_payoff) - len(weights)))
        discounts = self.discount[:, weights != 0] if weights.any() else self.discount[:, :1]
        if (discounts == discounts[:, :1]).all():
            value, stage = np.einsum("tsac,c->tsa", self.payoff, weights), self.stage
            usage, discount = self.payoff[..., kept], discounts[:, 0]
        else:  # A discounted reward less an undiscounted risk is different at every step.
            value, stage = self.weighted(weights), np.arange(self.horizon)
            usage, discount = self.payoff[..., kept][self.stage], np.ones(self.horizon)
        return self._replace(
            payoff=np.ascontiguousarray(np.concatenate([value[..., None], usage], axis=3)),
            stage=stage,
            discount=np.ascontiguousarray(np.column_stack([discount, self.discount[:, kept]])),
            start_payoff=np.append(self.start_payoff @ weights, self.start_payoff[kept]),
        )

    def first_steps(self, count: int) -> "Dynamics":
        stage = self.stage[:count]
        return self._replace(
            payoff=self.payoff[: stage.max() + 1],
            stage=stage,
            discount=self.discount[:count],
            reached=self.reached[:count],
            table_start=self.table_start[:count],
        )

    def most_histories(self) -> tuple[float, float]:
        """At the last step, at most so many histories of one policy, and variables of the ILP."""
        A, spread = self.allowed.shape[1], np.log(min(self.num_observations, self.max_entries))
        width = np.log(len(self.root_seen)) + (self.horizon - 1) * spread
        logs = np.minimum([width, width + self.horizon * np.log(A)], np.log(_HUGE))
        return float(np.exp(logs[0])), float(np.exp(logs[1]))


def runs_of(numbers: Ints) -> list[slice]:
    """The stretches of equal numbers."""
    ends = [*(np.flatnonzero(np.diff(numbers)) + 1).tolist(), len(numbers)]
    return list(map(slice, [0, *ends], ends))


def most_entries(observations: list[Rows], num_actions: int) -> int:
    """`Dynamics.max_entries`, from the observation probabilities of each table."""
    counts = (np.diff(own.start).reshape(-1, num_actions).sum(axis=0) for own in observations)
    return int(max(own.max() for own in counts))

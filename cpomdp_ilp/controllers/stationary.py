"""The payoffs of controllers with no horizon, from their Markov chains on (node, state)."""

from typing import Any

import numpy as np
from scipy import sparse

from cpomdp_ilp._util.arrays import Bools, Floats, Floats2, Floats3, Ints2, Ints3, gather, owners
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp.compile.instance import Instance
from cpomdp_ilp.compile.total_reward import matrix_of
from cpomdp_ilp.controllers.evaluation import Evaluator, Space
from cpomdp_ilp.markov.chain import Chain, components_of, signed_totals
from cpomdp_ilp.markov.end_components import reached_from

_ACCURACY = 1e-13
_MOST_STEPS, _LEFT_OVER = 300, 1e-3  # of the occupancy, which only ranks changes
_ARCS_AT_ONCE = 2e6


def evaluator_for(instance: Instance, limits: Limits) -> Evaluator:
    if instance.is_endless:
        return StationaryEvaluator(instance, limits)
    return Evaluator(instance.unreduced or instance.dynamics, limits)  # A counter may need to wait.


class StationaryEvaluator(Evaluator):
    """A run that loops at an infinite cost counts as taking an unavailable action."""

    def __init__(self, instance: Instance, limits: Limits) -> None:
        super().__init__(dynamics := instance.dynamics, limits)
        self._ending, self._moves = instance.ending, matrix_of(dynamics)
        is_barred = ~dynamics.allowed.ravel()
        self._payoff = np.column_stack([dynamics.payoff[0].reshape(len(is_barred), -1), is_barred])
        self._leak = np.where(is_barred, 1.0, self._ending.leak)
        shown = len(dynamics.observation_probs.column) / dynamics.allowed.size
        self._arcs = (1 + self._moves.nnz / dynamics.allowed.shape[1]) * shown + dynamics.num_states

    @property
    def bytes_per_node(self) -> float:
        return super().bytes_per_node + 100 * self._arcs

    def totals(self, tables: Ints3) -> Floats2:
        count, found = max(int(_ARCS_AT_ONCE / self._arcs / tables.shape[1]), 1), []
        for first in range(0, len(tables), count):
            matrix, leak, payoff, start = self._chains(own := tables[first : first + count])
            kept = np.flatnonzero(reached_from(matrix, start > 0))
            values = self._solved(matrix[kept][:, kept], leak[kept], payoff[kept])
            owner = kept // (len(start) // len(own))
            found += [[np.bincount(owner, start[kept] * x, len(own)) for x in values.T]]
        return np.hstack(found).T + np.append(self.dynamics.start_payoff, 0.0)

    def visited(self, table: Ints2) -> Bools:
        matrix, *_, start = self._chains(table[None])
        is_met = reached_from(matrix, start > 0).reshape(len(table), -1)[1:]
        return np.append(True, is_met.any(axis=1))

    def _both_passes(self, table: Ints2, weights: Floats) -> tuple[Space, Floats3]:
        matrix, leak, payoff, mass = self._chains(table[None])
        values = (self._solved(matrix, leak, payoff) @ weights).reshape(len(table), -1).T
        occupancy, forward = np.zeros((len(table), 2, len(values))), matrix.T
        for _ in range(_MOST_STEPS):
            occupancy[:, 0] += mass.reshape(len(table), -1)
            mass = forward @ mass
            self.work += 100 + matrix.nnz / 50
            if mass.sum() < _LEFT_OVER:
                break
        occupancy[0] = 0.0
        space = self._space(len(table))._replace(occupancy=occupancy, visits=occupancy.sum(axis=2))
        return space, np.array([values, values], order="C")

    def _chains(self, tables: Ints3) -> tuple[Any, Floats, Floats2, Any]:
        """All as one: its matrix, its leak, its payoffs and its start. Node 0 ends a run."""
        dynamics, (count, size, _), shown = (
            self.dynamics,
            tables.shape,
            self.dynamics.observation_probs,
        )
        (S, A), n = dynamics.allowed.shape, count * size * dynamics.num_states
        links = (tables[..., 1:] + size * np.arange(count)[:, None, None]).reshape(count * size, -1)
        node, state = np.divmod(np.arange(n), S)
        rows, acts = state * A + tables[..., 0].ravel()[node], node % size > 0
        moves = self._moves[rows[acts]]
        source = np.flatnonzero(acts)[owners(moves.indptr)]
        moves = sparse.csr_array((moves.data, (source, node[source] * S + moves.indices)), (n, n))
        source, entry = gather(shown.start, rows)
        target = links[node[source], shown.column[entry]] * S + state[source]
        matrix = moves @ sparse.csr_array((shown.value[entry], (source, target)), (n, n))
        first = links[::size, dynamics.root_seen[owners(dynamics.roots.start)]]
        start = np.bincount(
            (first * S + dynamics.roots.column).ravel(), np.tile(dynamics.roots.value, count), n
        )
        self._spent(0, 500_000 + 100 * n + 30 * (len(source) + moves.nnz + matrix.nnz))
        return (
            matrix,
            np.where(acts, self._leak[rows], 1),
            self._payoff[rows] * acts[:, None],
            start,
        )

    def _solved(self, matrix: Any, leak: Floats, payoff: Floats2) -> Floats2:
        chain = Chain(
            matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32), matrix.data, leak
        )
        parts = components_of(chain)
        is_endless = parts.recurrent_with(
            np.count_nonzero(payoff, axis=1) + self._ending.is_required > 0
        )
        payoff[:, -1] += matrix @ (1.0 * is_endless)
        found = signed_totals(chain, parts, payoff, 0, self.limits, _ACCURACY)
        found.values[is_endless | (found.error > 0), -1] = 1.0
        self._spent(0, int(found.work))
        return found.values

"""A small controller that imitates a large policy, by clustering the beliefs of its nodes."""

import numpy as np
from scipy import sparse

from cpomdp_ilp._util.arrays import Floats, Floats2, Ints, Ints2
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp.model.internals import first_steps, table_at, tables_of
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.policy.forward import Moment, expectation
from cpomdp_ilp.policy.graph import STOP, UNSEEN, PolicyGraph

_MOST_NODES, _MOST_DIMENSIONS, _ROUNDS = 4000, 32, 4
_STEPS = 100  # that are followed, with no horizon
_OTHER_ACTION = 1e3  # The squared distance that keeps nodes with different actions apart.


class Clustering:
    """The likeliest nodes of a policy, each with its mean belief and step, and their edges."""

    def __init__(self, problem: Problem, graph: PolicyGraph, limits: Limits) -> None:
        problem = first_steps(problem, _STEPS) if problem.horizon == np.inf else problem
        model, size = problem.model, len(graph.action)
        S, parts, steps = model.num_states, [], np.zeros(size)

        def watch(moment: Moment) -> None:
            limits.check_time()
            mass = moment.mass * max(model.discount**moment.step, 1e-3)
            keys, slot = np.unique(moment.node * S + moment.state, return_inverse=True)
            parts.append((*np.divmod(keys, S), np.bincount(slot, mass)))
            steps[:] += moment.step * np.bincount(moment.node, mass, size)

        expectation(problem, graph, watch)
        node, state, mass = map(np.concatenate, zip(*parts, strict=True))
        weight = np.bincount(node, mass, size)
        kept = np.argsort(-weight, kind="stable")[: min(_MOST_NODES, np.count_nonzero(weight))]
        beliefs = sparse.csr_array((mass, (node, state)), (size, S))[kept]
        self._weight, self._action = weight[kept], graph.action[kept]
        self._step = steps[kept] / self._weight / problem.horizon
        # Between square roots of beliefs, the Euclidean distance is the Hellinger distance.
        roots, shape = (beliefs / self._weight[:, None]).sqrt(), (S, _MOST_DIMENSIONS)
        projection = np.random.default_rng(0).normal(size=shape) / _MOST_DIMENSIONS**0.5
        self._points = roots.toarray() if S <= _MOST_DIMENSIONS else roots @ projection

        first = tables_of(model).initial_observation
        seen = np.full(S, UNSEEN) if first is None else first
        edges = [(np.full(S, -1), seen, model.initial_belief)]
        # A node's edges are weighed by the tables of its mean step.
        step = np.rint(self._step * problem.horizon).astype(int).tolist()
        kind = np.array([table_at(model, t) for t in step], int) * model.num_actions + self._action
        for own in (np.flatnonzero(kind == one) for one in np.unique(kind)):
            limits.check_time()
            tables, action = tables_of(model, step[own[0]]), self._action[own[0]]
            rows = slice(action * S, (action + 1) * S)
            flow = (beliefs[own] @ tables.transition[rows] @ tables.observation[rows]).tocoo()
            edges.append((own[flow.row], flow.col, flow.data))
        source, seen, flows = map(np.concatenate, zip(*edges, strict=True))
        target = graph.follow(np.append(kept, 0)[source], seen.astype(np.int64))
        place = np.full(size, -1)
        place[kept] = np.arange(len(kept))
        known = np.where(target == STOP, not problem.full_horizon, place[target] >= 0) & (flows > 0)
        target = np.where(target == STOP, -1, place[target])
        self._edges = source[known], seen[known], target[known], flows[known]
        self._width, self._limits = graph.width, limits

    @property
    def work(self) -> float:
        """Of `table`, for each cluster."""
        return 500 + len(self._weight) / 2

    def table(self, size: int, random: np.random.Generator) -> Ints2:
        """A node for each of at most `size` clusters. An edge goes where most of its runs went."""
        self._limits.check_time()
        by_time = random.choice([0, 0.3, 1, 3, 10])
        points = np.column_stack([self._points, by_time * self._step])
        weight = self._weight ** random.choice([0.5, 1])
        cluster, action = _k_means(points, self._action, weight, size, random)
        source, seen, target, flow = self._edges
        node, rows = np.append(1 + cluster, 0), len(action) + 1
        keys, slot = np.unique(
            (node[source] * self._width + seen) * rows + node[target], return_inverse=True
        )
        edge, target = np.divmod(keys[np.argsort(np.bincount(slot, flow), kind="stable")], rows)
        links = np.repeat(np.maximum(np.arange(rows), 1), self._width)
        edge, heaviest = np.unique(edge[::-1], return_index=True)
        links[edge] = target[::-1][heaviest]
        return np.column_stack([np.append(0, action), links.reshape(rows, -1)])


def _k_means(
    points: Floats2, action: Ints, weight: Floats, size: int, random: np.random.Generator
) -> tuple[Ints, Ints]:
    """Each point's cluster, and each cluster's action. The first centres are drawn by k-means++."""
    nearest, chosen, norms = np.ones(len(points)), list[int](), np.square(points).sum(axis=1)
    while len(chosen) < size and (chances := weight * nearest).sum() > 1e-12 * weight.sum():
        chosen.append(at := random.choice(len(points), p=chances / chances.sum()))
        distance = norms + norms[at] - 2 * np.einsum("ij,j->i", points, points[at])
        distance = np.maximum(distance, 0) + 4.0 * (action != action[at])
        nearest = np.minimum(nearest, distance) if len(chosen) > 1 else distance
    centres, actions = points[chosen], action[chosen]
    for _ in range(_ROUNDS):
        distances = np.square(centres).sum(axis=1) - 2 * points @ centres.T
        cluster = (distances + _OTHER_ACTION * (action[:, None] != actions)).argmin(axis=1)
        members = sparse.csr_array((weight, (cluster, np.arange(len(points)))), distances.T.shape)
        centres = members @ points / np.maximum(members.sum(axis=1), 1e-300)[:, None]
    return cluster, actions

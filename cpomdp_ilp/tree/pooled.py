"""A quick plan of bounded width, for horizons at which a plan tree is itself too large.

Each node takes the action with the best informed bound. Histories whose likeliest state is
the same are then pooled into one node. Beliefs add up, so the plan's totals are still exact.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from cpomdp_ilp._util.arrays import Floats, Ints, owners
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp.model.graph import START, STOP, PlanGraph
from cpomdp_ilp.tree.dynamics import Dynamics, Rows
from cpomdp_ilp.tree.informed import informed_bounds, weighted_payoff
from cpomdp_ilp.tree.levels import Options, children_of


class Pooled(NamedTuple):
    upper: float  # no plan at all has a higher weighted payoff
    total: Floats | None  # None if pooling left a node with no available action
    graph: PlanGraph | None


def pooled_plan(dynamics: Dynamics, weights: Floats, capacity: Floats, limits: Limits) -> Pooled:
    alpha = informed_bounds(dynamics, weighted_payoff(dynamics, weights, capacity), limits)
    num_states, num_actions = dynamics.allowed.shape
    stopping = 0.0 if dynamics.may_stop else -np.inf
    beliefs, total = dynamics.roots, dynamics.start_payoff.copy()
    source, seen = np.zeros_like(dynamics.root_seen), dynamics.root_seen
    pool = np.arange(len(seen))
    actions, edges, first = [np.array([START])], [], 1
    for step, bounds in enumerate(alpha):
        matrix = sparse.csr_array(beliefs[::-1], (len(beliefs.start) - 1, num_states))
        worth = matrix @ bounds
        best = np.maximum(worth.max(axis=1), stopping)
        if step == 0:
            upper = float(total @ weights + best.sum())
        if np.isinf(best).any():
            return Pooled(upper, None, None)
        action = np.where(worth.max(axis=1) < best, STOP, worth.argmax(axis=1))
        acting = np.flatnonzero(action != STOP)
        number = first + np.cumsum(action != STOP) - 1
        kept = action[pool] != STOP
        edges.append((source[kept], seen[kept], number[pool[kept]]))
        actions.append(action[acting])
        payoff = (matrix @ dynamics.payoff[step].reshape(num_states, -1)).reshape(
            -1, num_actions, len(total)
        )
        options = Options(acting, action[acting], payoff[acting, action[acting]])
        total += options.payoff.sum(axis=0)
        if step + 1 == len(alpha) or len(acting) == 0:
            break
        children = children_of(dynamics, beliefs, options, limits)
        source, seen = np.repeat(number[acting], children.per_option), children.seen
        beliefs, pool = _pool(children.beliefs, num_states)
        first += len(acting)
    source, seen, target = map(np.concatenate, zip(*edges, strict=True))
    graph = PlanGraph.of(np.concatenate(actions), source, seen, target, dynamics.num_observations)
    return Pooled(upper, total, graph)


def _pool(beliefs: Rows, num_states: int) -> tuple[Rows, Ints]:
    row = owners(beliefs.start)
    likeliest = beliefs.column[np.lexsort((-beliefs.value, row))[beliefs.start[:-1]]]
    kinds, pool = np.unique(likeliest, return_inverse=True)
    sums = sparse.csr_array((beliefs.value, (pool[row], beliefs.column)), (len(kinds), num_states))
    return Rows(sums.indptr.astype(np.int64), sums.indices.astype(np.int64), sums.data), pool

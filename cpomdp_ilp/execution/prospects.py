"""With no horizon: what a simulated run can still earn or use, and so when it is over.

It follows from which pairs of a node and a state lead to which. No probability is computed.
"""

import numpy as np

from cpomdp_ilp._util.arrays import Bools, Floats2, Ints, find, gather
from cpomdp_ilp.inputs.reachability import fewest_steps
from cpomdp_ilp.model.internals import monitors_of, reward_at, stationary, tables_of
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.policy.graph import PolicyGraph
from cpomdp_ilp.policy.reachable import acting_pairs

NEGLIGIBLE = 1e-6  # A discounted sum is followed until a step has this weight.


class Prospects:
    """Its columns are the value, and then each constraint's usage.

    Attributes:
        missing: `[2, column]`, the least and the most that the runs which were left could still
            have added, in all.
        cut_short: The runs that were left at the last step, while they still mattered.
    """

    def __init__(self, problem: Problem, graph: PolicyGraph, last_step: int) -> None:
        plain, self._last_step = stationary(problem), last_step
        model, tables, monitors = plain.model, tables_of(plain.model), monitors_of(plain)
        self._size, self._discount = (problem.model.num_states, model.num_states), model.discount
        self._pairs, S = acting_pairs(problem, graph), model.num_states
        node, state = np.divmod(self._pairs, S)
        source, entry = gather(tables.transition.indptr, graph.action[node] * S + state)
        arrivals = node[source] * S + tables.transition.indices[entry]
        arrivals, arrival = np.unique(arrivals, return_inverse=True)
        acted, landed = np.divmod(arrivals, S)
        at, entry = gather(tables.observation.indptr, graph.action[acted] * S + landed)
        following = graph.follow(acted[at], tables.observation.indices[entry])
        # The vertices are the pairs, the arrivals, and last of all the end of a run.
        size = len(node) + len(arrivals) + 1
        sources = np.append(source, len(node) + at)
        targets = np.append(len(node) + arrival, find(self._pairs, following * S + landed[at]))

        def leads_to(goal: Bools) -> Bools:
            goal = np.pad(goal, (0, size - len(goal)))
            return np.isfinite(fewest_steps(goal, targets % size, sources)) if goal.any() else goal

        gains = [reward_at(plain, 0)]
        gains += [m.failure_rates() if m.is_probability else m.action_table[0] for m in monitors]
        pays = np.array([table[state, graph.action[node]] != 0 for table in gains])
        if plain.terminal_reward is not None:
            pays[0, source[plain.terminal_reward[landed[arrival]] != 0]] = True
        pays[0] |= model.discount == 1 and model.minimize and tables.terminal.any()  # It must end.
        self._is_risk = np.array([False, *(monitor.is_probability for monitor in monitors)])
        self._can_grow = np.array([*map(leads_to, pays)])
        self._diverges = np.array([~leads_to(~own) for own in self._can_grow])
        self._diverges[self._is_risk | (model.discount < 1)] = False
        self._range = np.array([(min(own.min(), 0), max(own.max(), 0)) for own in gains]).T
        if model.discount < 1:
            self._range = self._range / (1 - model.discount)
        else:
            self._range = np.repeat([[0], [np.inf]], len(gains), axis=1)
        self._range[:, self._is_risk] = [[0], [1]]
        self.missing, self.cut_short = np.zeros((2, len(gains))), np.zeros(0, np.int64)

    def goes_on(self, step: int, run: Ints, node: Ints, state: Ints, totals: Floats2) -> Bools:
        """Which of the runs to follow further. A total that must grow for ever becomes inf."""
        states, with_phases = self._size
        pair = find(self._pairs, node * with_phases + step * states % with_phases + state)
        column, at = np.nonzero(self._diverges[:, pair])
        totals[column, run[at]] = np.inf
        ceiling = np.where(self._is_risk, 1.0, np.inf)[:, None]
        is_open = self._can_grow[:, pair] & (totals[:, run] < ceiling)
        weight = np.where(self._is_risk, 1.0, self._discount**step)
        going = np.asarray(is_open[weight > NEGLIGIBLE].any(axis=0))
        if step == self._last_step:
            self.cut_short, going = run[going], np.zeros_like(going)
        left = weight * is_open[:, ~going].sum(axis=1)
        self.missing += np.where(left > 0, self._range, 0.0) * left
        return going

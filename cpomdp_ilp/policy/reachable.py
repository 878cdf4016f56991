"""Following a policy through all that can occur, to build its graph or to find its faults.

The search is over pairs of a node and a state, breadth first. So its cost follows the nodes and
never the histories, and the first history that reaches a fault is a shortest one. Where tables
change with the step, a pair is new in each phase. With no horizon, a terminal state ends the run.
"""

import math
from collections.abc import Callable
from itertools import count

import numpy as np

from cpomdp_ilp._util.arrays import Ints, gather
from cpomdp_ilp._util.text import history_in_words
from cpomdp_ilp.errors import CpomdpError, TooLargeError
from cpomdp_ilp.model.block_diagonal import pooled
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.policy.graph import STOP, UNSEEN, PolicyGraph

#: In place of a node: the policy has no edge for this observation.
MISSING = -2
_MOST_PAIRS = 30_000_000


class Walk:
    """It calls `edges` for each node and observation that can occur within the horizon.

    Args:
        edges: Takes nodes and observations. It gives the next nodes, or `STOP` or `MISSING`, and
            their actions. It may raise what `error` gives.
        describe: Says how a message calls a node.
    """

    def __init__(
        self,
        problem: Problem,
        edges: Callable[[Ints, Ints], tuple[Ints, Ints]],
        describe: Callable[[int], str],
    ) -> None:
        self._problem, self._edges, self._describe = pooled(problem), edges, describe
        self._trail: list[tuple[Ints, Ints]] = []  # each new pair's parent and observation
        self._parent = self._seen = np.zeros(0, np.int64)  # of the edges that are being followed
        self.pairs = set[int]()  # (node * phases + phase) * states + state, where it acts

    @property
    def step(self) -> int:
        return len(self._trail)

    def run(self) -> Ints:
        """The keys of the edges that can occur, as in a `PolicyGraph`."""
        model, known, keys = self._problem.model, self.pairs, []
        phases = model._period if len(model._models) > 1 else 1
        ends = model._terminal & (self._problem.horizon == math.inf)
        S, Z, first = model.num_states, model.num_observations, model._initial_observation
        state = np.flatnonzero(model.initial_belief)
        node, parent = 0 * state, 0 * state
        seen = np.full(len(state), UNSEEN) if first is None else first[state]
        for step in count():
            now = model._at(step)
            key, one, edge = np.unique(node * Z + seen, return_index=True, return_inverse=True)
            self._parent, self._seen = parent[one], seen[one]
            target, actions = self._edges(key // Z, key % Z)
            keys.append(key)
            is_missing = (target[edge] == MISSING) & ~model._terminal[state]
            for at in np.flatnonzero(is_missing)[:1]:
                self._parent, self._seen = parent, seen
                whose = self._describe(int(node[at])) if node[at] else "the start"
                name = model.observations[seen[at]]
                raise self.error(at, f"{whose} has no edge for the observation {name!r}")
            acting = np.flatnonzero((target[edge] > STOP) & ~ends[state])
            pairs = (target[edge[acting]] * phases + step % phases) * S + state[acting]
            pairs, one = np.unique(pairs, return_index=True)
            new = acting[one[~np.fromiter(map(known.__contains__, pairs.tolist()), bool)]]
            known.update(pairs.tolist())
            if len(known) > _MOST_PAIRS:
                raise TooLargeError(
                    f"the policy meets over {_MOST_PAIRS:,} pairs of a node and a state; give it "
                    "less memory, or lower the horizon"
                )
            node, action, state = target[edge[new]], actions[edge[new]], state[new]
            self._parent, self._seen = parent[new], seen[new]
            for at in np.flatnonzero(~now._available[state, action])[:1]:
                raise self.error(
                    at,
                    f"{self._describe(int(node[at]))} takes {model.actions[action[at]]!r}, which "
                    f"is unavailable in the possible state {model.states[state[at]]!r}",
                )
            if len(new) == 0 or step + 1 == self._problem.horizon:
                break
            self._trail.append((self._parent, self._seen))
            source, entry = gather(now._transitions.indptr, action * S + state)
            landed = now._transitions.indices[entry].astype(np.int64)
            one = np.unique(node[source] * S + landed, return_index=True)[1]
            source, landed = source[one], landed[one]
            at, entry = gather(now._observation_probs.indptr, action[source] * S + landed)
            parent, state = source[at], landed[at]
            node, seen = node[parent], now._observation_probs.indices[entry].astype(np.int64)
        return np.unique(np.concatenate(keys))

    def error(self, at: int, cause: str) -> CpomdpError:
        """An error that shows the history of the edge in place `at` of the present call."""
        model, history, at = self._problem.model, [], int(at)
        for parent, seen in reversed([*self._trail, (self._parent, self._seen)]):
            history.append(model.observations[seen[at]])
            at = parent[at]
        history = history[::-1][model._initial_observation is None :]
        where = f"after {history_in_words(history)}" if history else "at the start"
        return CpomdpError(f"at step {self.step}, {where}: {cause}")


def acting_pairs(problem: Problem, graph: PolicyGraph) -> Ints:
    """The `pairs` of a `Walk`, sorted. It raises at an unavailable action."""

    def edges(node: Ints, seen: Ints) -> tuple[Ints, Ints]:
        target = graph.follow(node, seen)
        return target, graph.action[np.maximum(target, 0)]

    walk = Walk(problem, edges, lambda _: "the policy")
    walk.run()
    return np.sort(np.fromiter(walk.pairs, np.int64))


def check_available(problem: Problem, state: Ints, action: Ints, step: int = 0) -> None:
    model = problem.model._at(step)
    barred = np.flatnonzero(~model._available[state, action])
    if len(barred):
        raise CpomdpError(
            f"the policy may take {model.actions[action[barred[0]]]!r} in state "
            f"{model.states[state[barred[0]]]!r}, where it is unavailable; solve this problem anew"
        )

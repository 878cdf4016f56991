"""Expected totals in a Markov chain that may end: the solution of x = reward + P x.

Strongly connected components are solved one by one, successors first. A small one is solved by the
elimination of Grassmann, Taksar and Heyman, which never subtracts, so every entry is right to a few
roundings however slowly the chain mixes. A large one is solved iteratively.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from cpomdp_ilp._util.arrays import Bools, Floats, Floats2, Ints, SmallInts, owners
from cpomdp_ilp._util.jit import helper, kernel, vectorised
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp.markov.iterative import solve_iteratively

_SMALL, _LARGEST_DENSE = 128, 4000  # states. Up to the second, elimination is the last resort.
_WORK_PER_CALL = 20_000_000


class Chain(NamedTuple):
    """Compressed rows, which may repeat a column. With its `leak`, each row sums to 1."""

    start: Ints
    target: SmallInts
    chance: Floats
    leak: Floats  # the probability of ending. It is given, as 1 − Σ would lose a small one.


class Components(NamedTuple):
    """The strongly connected components, each after all that it leads to."""

    order: Ints  # the states, by component
    place: Ints  # of each state in `order`
    start: Ints  # of each component in `order`
    is_recurrent: Bools  # for each state: a run that gets there never ends, and keeps coming back

    def recurrent_with(self, marked: Bools) -> Bools:
        """The recurrent states whose component holds a `marked` one."""
        holds = np.logical_or.reduceat(marked[self.order], self.start[:-1])
        return self.is_recurrent & holds[owners(self.start)[self.place]]


class Totals(NamedTuple):
    values: Floats2
    error: float  # a bound on the relative error of each value, or inf if none was proved
    work: float  # in about nanoseconds


def components_of(chain: Chain) -> Components:
    n = len(chain.leak)
    order, place, start, low, path, arc = np.zeros((6, n + 1), np.int64)
    found = Components(order[:n], place[:n], start, np.zeros(n, bool))
    return found._replace(start=start[: 1 + _tarjan(chain, found, low, path, arc)])


def totals(
    chain: Chain, parts: Components, rewards: Floats2, limits: Limits, accuracy: float = 0.0
) -> Totals:
    """For each state and column, the expected sum until the run ends or is in a recurrent state.

    No reward may be negative. A value is 0 only if it is so exactly, or underflows. Given an
    `accuracy`, large components are solved to that relative residual, and no error is bounded.
    """
    values, done, error, work = np.zeros(rewards.shape), 0, 0.0, 0.0
    sizes, width = np.diff(parts.start), rewards.shape[1]
    most = min(int(sizes.max(initial=0)), _SMALL)
    dense = np.empty(most * (most + 1 + width))
    while done < len(sizes):
        limits.check_time()
        before = done
        done, spent = _solve_small(chain, parts, rewards, values, done, _SMALL, dense)
        work += spent
        if done > before:
            continue
        states = parts.order[parts.start[done] : parts.start[done + 1]]
        matrix, leak, given = _component(chain, parts, states, rewards, values)
        may_eliminate = len(states) <= _LARGEST_DENSE
        values[states], bound, iterated = solve_iteratively(matrix, leak, given, limits, accuracy)
        work += iterated
        if bound == np.inf and may_eliminate:
            room = np.empty(len(states) * (len(states) + 1 + width))
            work += _solve_small(chain, parts, rewards, values, done, len(states), room)[1]
            bound = 0.0
        done, error = done + 1, error + bound
    return Totals(values, error, work + 30 * len(chain.target))


def signed_totals(
    chain: Chain, parts: Components, rewards: Floats2, column: int, limits: Limits, accuracy: float
) -> Totals:
    """`totals`, where one `column` may have both signs."""
    losses, rewards = np.maximum(-rewards[:, column], 0), rewards.copy()
    rewards[:, column] += losses
    found = totals(chain, parts, np.column_stack([losses, rewards]), limits, accuracy)
    values = found.values[:, 1:]
    values[:, column] -= found.values[:, 0]
    return found._replace(values=values)


def _component(
    chain: Chain, parts: Components, states: Ints, rewards: Floats2, values: Floats2
) -> tuple[sparse.csr_array, Floats, Floats2]:
    """As a chain of its own, with no loops. Its rewards include the values that it leads to."""
    n, most = len(states), int(np.sum(chain.start[states + 1] - chain.start[states]))
    own = Chain(np.zeros(n + 1, np.int64), np.empty(most, np.int32), np.empty(most), np.empty(n))
    given = rewards[states]
    _extract(chain, parts.place, states, values, own, given)
    end = own.start[-1]
    arrays = own.chance[:end], own.target[:end], own.start.astype(np.int32)
    return sparse.csr_array(arrays, (n, n)), own.leak, given


@kernel
def _tarjan(chain: Chain, found: Components, low: Ints, path: Ints, arc: Ints) -> int:
    """Pearce's variant, whose stack shares `found.order`. Returns the number of components."""
    n, order, number = len(chain.leak), found.order, found.place
    visited, done, count, top = 0, 0, 0, n
    for first in range(n):
        depth = 0 if number[first] == 0 else -1
        path[0] = first
        while depth >= 0:
            state = path[depth]
            if number[state] == 0:
                visited += 1
                number[state], low[state], arc[depth] = visited, visited, chain.start[state]
            at, end, least = arc[depth], chain.start[state + 1], low[state]
            while at < end and (low[chain.target[at]] or chain.chance[at] == 0):
                if chain.chance[at] > 0:
                    least = min(least, low[chain.target[at]])
                at += 1
            arc[depth], low[state] = at, least
            if at < end:
                depth += 1
                path[depth] = chain.target[at]
                continue
            depth, top = depth - 1, top - 1
            order[top] = state
            if least == number[state]:
                size = 1
                while top + size < n and number[order[top + size]] > least:
                    size += 1
                for i in range(size // 2):  # Sweeps converge sooner in the order of finishing.
                    j = top + size - 1 - i
                    order[top + i], order[j] = order[j], order[top + i]
                for i in range(size):
                    order[done + i], low[order[top + i]] = order[top + i], n + 1 + count
                top, done, count = top + size, done + size, count + 1
                found.start[count] = done
    for part in range(count):
        is_closed = True
        for at in range(found.start[part], found.start[part + 1]):
            state = order[at]
            found.place[state], is_closed = at, is_closed and chain.leak[state] == 0
            for own in range(chain.start[state], chain.start[state + 1] * is_closed):
                is_closed &= chain.chance[own] == 0 or low[chain.target[own]] == low[state]
        for state in order[found.start[part] : found.start[part + 1]]:
            found.is_recurrent[state] = is_closed
    return count


@kernel
def _solve_small(
    chain: Chain,
    parts: Components,
    rewards: Floats2,
    values: Floats2,
    part: int,
    most: int,
    dense: Floats,
) -> tuple[int, int]:
    """Solve components from `part` on, until one has over `most` states. Returns it, and work."""
    work = 0
    while part + 1 < len(parts.start) and work < _WORK_PER_CALL:
        first, n = parts.start[part], parts.start[part + 1] - parts.start[part]
        if not parts.is_recurrent[parts.order[first]]:
            if n > most:
                break
            work += _eliminate(chain, parts, rewards, values, first, n, dense)
        part += 1
    return part, work


@helper
def _eliminate(
    chain: Chain,
    parts: Components,
    rewards: Floats2,
    values: Floats2,
    first: int,
    n: int,
    dense: Floats,
) -> int:
    """A row of `dense` holds the chances within the component, that of leaving it, and rewards."""
    columns, work = rewards.shape[1], 0
    width = n + 1 + columns
    for i in range(n):
        state, row = parts.order[first + i], dense[i * width :]
        for j in range(n):
            row[j] = 0.0
        row[n] = chain.leak[state]
        for column in range(columns):
            row[n + 1 + column] = rewards[state, column]
        for at in range(chain.start[state], chain.start[state + 1]):
            target, chance = chain.target[at], chain.chance[at]
            if 0 <= parts.place[target] - first < n:
                row[parts.place[target] - first] += chance
            else:
                row[n] += chance
                for column in range(columns):
                    row[n + 1 + column] += chance * values[target, column]
        for j in range(i):
            if row[j] > 0:
                _add(row[j + 1 : width], row[j], dense[j * width + j + 1 :])
                work += 10 + (width - j) // 4
        leaving = 0.0
        for j in range(i + 1, n + 1):
            leaving += row[j]
        for j in range(i + 1, width):
            row[j] /= max(leaving, 1e-300)
    for i in range(n - 1, -1, -1):
        row = dense[i * width :]
        for column in range(columns):
            total = row[n + 1 + column]
            for j in range(i + 1, n):
                total += row[j] * values[parts.order[first + j], column]
            values[parts.order[first + i], column] = total
    return work + n * (40 + n * (2 + columns))


@vectorised
def _add(out: Floats, factor: float, x: Floats) -> None:
    for i in range(len(out)):
        out[i] += factor * x[i]


@kernel
def _extract(
    chain: Chain, place: Ints, states: Ints, values: Floats2, own: Chain, given: Floats2
) -> None:
    first, end = place[states[0]], 0
    for i, state in enumerate(states):
        leak = leaving = chain.leak[state]
        for at in range(chain.start[state], chain.start[state + 1]):
            target, chance = chain.target[at], chain.chance[at]
            if target == state or chance == 0:
                continue
            leaving += chance
            if place[target] >= first:
                own.target[end], own.chance[end] = place[target] - first, chance
                end += 1
            else:
                leak += chance
                for column in range(given.shape[1]):
                    given[i, column] += chance * values[target, column]
        for at in range(own.start[i], end):
            own.chance[at] /= leaving
        for column in range(given.shape[1]):
            given[i, column] /= leaving
        own.start[i + 1], own.leak[i] = end, leak / leaving

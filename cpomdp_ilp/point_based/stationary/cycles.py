"""The exact α-vectors of new nodes that lead to each other: the evaluation in policy iteration."""

from typing import NamedTuple

import numpy as np

from cpomdp_ilp._util.arrays import Floats, Floats2, Ints, Ints2, gather, owners
from cpomdp_ilp._util.jit import helper, kernel
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp.compile.dynamics import Dynamics
from cpomdp_ilp.markov.chain import Chain, components_of, signed_totals
from cpomdp_ilp.point_based.blocks import Blocks
from cpomdp_ilp.point_based.lower.alpha_vectors import AlphaVectors, column_at
from cpomdp_ilp.point_based.lower.candidates import Candidates
from cpomdp_ilp.policy.graph import STOP

# The relative residual of the α-vectors. Their error is this times the expected length of a run.
_ACCURACY = 1e-14


class _Product(NamedTuple):
    """A chain on (candidate, state), and then on (candidate, next state) before an observation."""

    chain: Chain
    payoff: Floats2
    later: Ints2  # the candidate and the state of each item of the second kind
    met: Ints2  # [s']: the last candidate that landed there, and its item
    slot_of: Ints  # [o]
    copy_of: Ints  # [slot]: the candidate that takes its place, or -1
    counters: Ints  # items, and the candidate that `slot_of` is for


def evaluate(
    dynamics: Dynamics,
    leak: Floats,
    blocks: Blocks,
    alphas: AlphaVectors,
    candidates: Candidates,
    block: Ints,
    copy_of: Ints,
    limits: Limits,
    *,
    must_end: bool,
    is_checked: Floats | None,
) -> tuple[Floats2 | None, float]:
    """The candidates' payoffs by state, or None if they could not be computed, and the work done.

    An edge to a slot leads to the candidate that is its copy, if there is one. If nodes can be
    invalid, `is_checked` is 1 for the columns that must not be infinite.
    """
    A, width, observations = (
        dynamics.allowed.shape[1],
        dynamics.payoff.shape[-1],
        dynamics.observation_probs,
    )
    owner, member = gather(blocks.start, block)
    rows = blocks.member[member] * A + candidates.action[owner]
    arcs = int(np.sum(dynamics.transitions.start[rows + 1] - dynamics.transitions.start[rows]))
    n, most = len(rows), len(rows) + min(arcs, len(block) * dynamics.num_states)
    product = _Product(
        Chain(
            np.zeros(most + 1, np.int64), np.empty(arcs, np.int32), np.empty(arcs), np.zeros(most)
        ),
        np.zeros((most, width)),
        np.empty((most - n, 2), np.int64),
        np.full((dynamics.num_states, 2), -1),
        np.empty(dynamics.num_observations, np.int64),
        copy_of,
        np.array([n, -1]),
    )
    product.payoff[:n], product.chain.leak[:n] = (
        dynamics.payoff[0].reshape(-1, width)[rows],
        leak[rows],
    )
    _write_rows(dynamics, blocks, alphas, candidates, product, owner, rows, False)
    size, (start, target, chance, ends) = int(product.counters[0]), product.chain
    owner, state = np.ascontiguousarray(product.later[: size - n].T)
    rows = state * A + candidates.action[owner]
    more = int(start[n] + np.sum(observations.start[rows + 1] - observations.start[rows]))
    limits.check_time()
    chain = Chain(start[: size + 1], np.empty(more, np.int32), np.empty(more), ends[:size])
    chain.target[: start[n]], chain.chance[: start[n]] = target[: start[n]], chance[: start[n]]
    _write_rows(
        dynamics, blocks, alphas, candidates, product._replace(chain=chain), owner, rows, True
    )
    chain = chain._replace(target=chain.target[: start[size]], chance=chain.chance[: start[size]])
    found, work = _solved(chain, product.payoff[:size], limits, must_end, is_checked)
    return None if found is None else found[:n].copy(), work + 10 * more + 100 * size


def _solved(
    chain: Chain, payoff: Floats2, limits: Limits, must_end: bool, is_checked: Floats | None
) -> tuple[Floats2 | None, float]:
    parts, value = components_of(chain), 0 if is_checked is None else -2
    is_invalid = parts.is_recurrent
    if is_checked is not None:
        payoff[:, 0] = 0.0
        if not must_end and is_invalid.any():
            is_invalid = parts.recurrent_with(np.abs(payoff) @ is_checked > 0)
        if is_invalid.any():
            entering = chain.chance * is_invalid[chain.target]
            payoff[:, -1] += np.bincount(owners(chain.start), entering, len(payoff))
    found = signed_totals(chain, parts, payoff, value, limits, _ACCURACY)
    if is_checked is not None:
        found.values[is_invalid, -1] = 1.0
    return found.values if found.error == 0 else None, found.work


@kernel
def _write_rows(
    dynamics: Dynamics,
    blocks: Blocks,
    alphas: AlphaVectors,
    candidates: Candidates,
    product: _Product,
    owner: Ints,
    rows: Ints,
    has_acted: bool,
) -> None:
    """The rows of the items of one kind. A state with one observation needs no second item."""
    chain, shown, A = product.chain, dynamics.observation_probs, dynamics.allowed.shape[1]
    first, table = candidates.payoff_start[-1], shown if has_acted else dynamics.transitions
    product.counters[1] = -1
    for at, row in enumerate(rows):
        item, own = at + first * has_acted, owner[at]
        if product.counters[1] != own:
            product.counters[1] = own
            for edge in candidates.edges[candidates.edge_start[own] :][: candidates.num_edges[own]]:
                product.slot_of[edge[0]] = edge[1]
        end = chain.start[item]
        for entry in range(table.start[row], table.start[row + 1]):
            state, chance = row // A if has_acted else table.column[entry], table.value[entry]
            view, target = state * A + row % A, -1
            if has_acted or shown.start[view + 1] == shown.start[view] + 1:
                slot = product.slot_of[shown.column[entry if has_acted else shown.start[view]]]
                if slot != STOP and product.copy_of[slot] >= 0:
                    target = candidates.payoff_start[product.copy_of[slot]] + blocks.rank[state]
                elif slot != STOP:
                    _add_vector(blocks, alphas, slot, state, chance, product.payoff[item])
            else:
                if product.met[state, 0] != own:
                    product.met[state, 0], product.met[state, 1] = own, product.counters[0]
                    later = product.later[product.counters[0] - first]
                    later[0], later[1], product.counters[0] = own, state, product.counters[0] + 1
                target = product.met[state, 1]
            if target < 0:
                chain.leak[item] += chance
            else:
                chain.target[end], chain.chance[end], end = target, chance, end + 1
        chain.start[item + 1] = end


@helper
def _add_vector(
    blocks: Blocks, alphas: AlphaVectors, slot: int, state: int, chance: float, payoff: Floats
) -> None:
    block = blocks.of[state]
    place = blocks.rank[state] * alphas.stride[0, block] + slot - alphas.first[0, block]
    for column in range(len(payoff) if chance > 0 else 0):
        own = alphas.table[column_at(blocks, alphas, 0, block, 1 + column) + place]
        payoff[column] += chance * own

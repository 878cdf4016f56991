"""Totals of Markov chains, against exact fractions and dense linear algebra."""

from fractions import Fraction

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp.markov import chain as chains
from cpomdp_ilp.markov.chain import Chain, components_of, totals
from cpomdp_ilp.markov.end_components import Graph


def chain_of(matrix, leak):
    own = sparse.csr_array(matrix)
    return Chain(own.indptr.astype(np.int64), own.indices.astype(np.int32), own.data, leak)


def random_chain(rng, n, degree, leak):
    matrix = np.zeros((n, n))
    np.add.at(matrix, (np.repeat(np.arange(n), degree), rng.integers(n, size=n * degree)), 1.0)
    return matrix / degree * (1 - leak)[:, None]


@pytest.mark.parametrize("seed", range(20))
def test_components_come_after_their_successors(seed):
    rng = np.random.default_rng(seed)
    leak = 0.5 * (rng.random(40) < 0.05)
    matrix = random_chain(rng, 40, 1 + seed % 2, leak)
    parts = components_of(chain_of(matrix, leak))
    own = np.searchsorted(parts.start, parts.place, "right")
    label = connected_components(sparse.csr_array(matrix), connection="strong")[1]
    assert ((own[:, None] == own) == (label[:, None] == label)).all()
    source, target = np.nonzero(matrix)
    assert (own[source] >= own[target]).all()
    is_open = np.isin(own, [*own[source[own[source] != own[target]]], *own[leak > 0]])
    assert (parts.is_recurrent == ~is_open).all()


@pytest.mark.parametrize(("n", "degree", "leak"), [(30, 2, 0.1), (700, 3, 0.05), (700, 2, 1e-4)])
def test_totals_agree_with_a_dense_solve(n, degree, leak):
    rng = np.random.default_rng(n + degree)
    leaks = np.full(n, leak)
    matrix, rewards = random_chain(rng, n, degree, leaks), rng.random((n, 3)) ** 8 * [1, 1e-30, 0]
    chain = chain_of(matrix, leaks)
    found = totals(chain, components_of(chain), rewards, Limits())
    assert found.values == pytest.approx(np.linalg.solve(np.eye(n) - matrix, rewards), 1e-10, 0)
    assert found.error <= 1e-10


@pytest.mark.parametrize("n", [40, 400])
@pytest.mark.parametrize("may_eliminate", [True, False])
def test_a_tiny_probability_keeps_its_digits(n, may_eliminate, monkeypatch):
    """The gambler's ruin, against the odds."""
    if not may_eliminate:
        monkeypatch.setattr(chains, "_LARGEST_DENSE", 0)
    leak, rewards = np.zeros(n), np.zeros((n, 1))
    leak[0], leak[-1], rewards[-1] = 0.5625, 0.4375, 0.4375
    chain = chain_of(0.4375 * np.eye(n, k=1) + 0.5625 * np.eye(n, k=-1), leak)
    found, odds = totals(chain, components_of(chain), rewards, Limits()), Fraction(9, 7)
    exact = [float((odds ** (k + 1) - 1) / (odds ** (n + 1) - 1)) for k in range(n)]
    assert found.values[:, 0] == pytest.approx(exact, 1e-10, 0)
    assert found.error <= 1e-10


def test_a_chain_that_almost_never_ends_is_solved_or_its_error_is_not_vouched_for(monkeypatch):
    n, rng = 300, np.random.default_rng(0)
    leak = np.full(n, 2.0**-45)
    matrix = (0.5 * np.roll(np.eye(n), 1, 1) + 0.5 * np.roll(np.eye(n), 7, 1)) * (1 - leak)
    chain, rewards = chain_of(matrix, leak), rng.random((n, 1))
    found = totals(chain, components_of(chain), rewards, Limits())
    assert found.values.mean() == pytest.approx(rewards.mean() * 2.0**45, 1e-12)
    monkeypatch.setattr(chains, "_LARGEST_DENSE", 0)
    assert totals(chain, components_of(chain), rewards, Limits()).error == np.inf


def test_end_components_and_almost_sure_reachability():
    arcs = {0: [[1], [0, 4]], 1: [[0], [2, 3]], 2: [[2]], 3: [[3]], 4: [[0, 2]]}
    owner = np.array([state for state, own in arcs.items() for _ in own])
    rows = [np.bincount(targets, minlength=5) for own in arcs.values() for targets in own]
    graph, every = Graph(owner, sparse.csr_array(np.array(rows))), np.ones(7, bool)
    inside, part = graph.end_components(every)
    assert inside.tolist() == [True, False, True, False, True, True, False]
    assert part[0] == part[1] != part[2] != part[3] and part[4] == -1
    winning = graph.almost_sure(every, owner == 2)
    assert winning.tolist() == [True, True, True, False, True, False, True]

"""Costs below a solver's tolerances add up, so a dual bound must allow for them."""

import numpy as np
import pytest
from scipy import sparse

from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp.ilp.program import Program
from cpomdp_ilp.mip import worker
from cpomdp_ilp.mip.backend import Options


@pytest.mark.parametrize("backend", ["highs", "scip", "cbc", "cpsat", "gurobi", "pulp"])
@pytest.mark.parametrize("small", [5e-8, 5e-10])
def test_no_bound_passes_the_sum_of_many_small_gains(backend, small):
    """Each step gains `small` or nothing, and all the gains fit the budget."""
    steps, bounds = 400, []
    choices = sparse.kron(sparse.eye(steps), np.ones((1, 2)))
    budget = np.outer(np.random.default_rng(0).uniform(0.5, 1, steps) / steps, [1, 0]).ravel()
    program = Program(
        np.tile([-small, 0], steps),
        sparse.csr_array(sparse.vstack([choices, budget[None]])),
        np.append(np.ones(steps), -np.inf),
        np.ones(steps + 1),
        np.zeros(2 * steps),
        np.ones(2 * steps),
    )

    def report(x=None, bound=-np.inf):
        bounds.append(bound)

    report(bound=worker.run(backend, program, Options(), report, Limits(60)).bound)
    assert -3 * small * steps < max(bounds) <= -small * steps * (1 - 1e-9)

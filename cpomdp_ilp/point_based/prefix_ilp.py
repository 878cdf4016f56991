"""Handing the prefix tree to a MIP solver.

Its leaves are limited to the α-vector set's nodes, so the solver's plans count and its bounds do
not.
"""

import math

import numpy as np

from cpomdp_ilp._util.arrays import Floats
from cpomdp_ilp.ilp.formulations import encode
from cpomdp_ilp.ilp.program import conditioned, with_scaled_cost
from cpomdp_ilp.mip.solver import Solver, typical_cost
from cpomdp_ilp.point_based import parameters
from cpomdp_ilp.point_based.fitting import Fit
from cpomdp_ilp.relaxation.rounding import round_greedily
from cpomdp_ilp.tree.sweeps import is_plan, total_payoff


def solve_prefix(fit: Fit, solver: Solver) -> None:
    """Offer the plans that the solver finds on the prefix tree of `fit`."""
    if fit.relaxed is None or fit.mixed_value == -math.inf:
        return
    relaxation, mapping = fit.relaxed
    tree, capacity = relaxation.tree, fit.goal.capacity
    with solver.context.stage("build"):
        formulation = "paper" if solver.context.settings.formulation == "paper" else "tight"
        encoding = encode(tree, np.zeros(tree.num_options, bool), capacity, formulation)
        program, _ = with_scaled_cost(
            conditioned(encoding.program), typical_cost(fit.goal.incumbent, tree)
        )
    start = None
    if solver.context.settings.warm_start:
        value, counts = round_greedily(tree, capacity, relaxation.weights, relaxation.choices[0])
        if value > -math.inf and program.is_satisfied_by(counts[encoding.options]):
            start = counts[encoding.options]

    def report(x: Floats | None = None, bound: float = -math.inf) -> None:
        if x is not None and np.shape(x) == encoding.options.shape:
            counts = encoding.to_counts(x)
            total = total_payoff(tree, counts)
            if is_plan(tree, counts) and (total[1:] <= capacity).all():
                fit.offer(float(total[0]), mapping.lift(counts), solver.name)
        solver.context.record()

    seconds = parameters.SOLVERS_TIME * solver.context.limits.remaining
    report(solver.solve(program, start, report, seconds).x)

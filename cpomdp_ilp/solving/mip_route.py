"""The stages around a MIP solver: the warm start, the solve and the audit."""

import math

from cpomdp_ilp.ilp.formulations import Encoding
from cpomdp_ilp.mip.mip_solve import MipSolve
from cpomdp_ilp.results.result import Limit
from cpomdp_ilp.solving import methods
from cpomdp_ilp.solving.audit import audit
from cpomdp_ilp.solving.run import Run
from cpomdp_ilp.solving.warm_start import warm_start
from cpomdp_ilp.tree.pruned_tree import PrunedTree


def solve_with(
    run: Run,
    pruned: PrunedTree,
    name: str,
    encoding: Encoding | None = None,
    seconds: float = math.inf,
) -> None:
    """Give `pruned` to a MIP solver, with a start if one is wanted, and audit the answer.

    With a limit of its own, in `seconds`, the solver need not finish, and nothing finishes for it.
    """
    if run.settings.warm_start:
        before = run.incumbent.value
        warm_start(run, pruned)
        if run.settings.presolve and run.incumbent.value > before:
            pruned = methods.presolve(run, pruned) or pruned
    if run.settings.presolve and run.incumbent.is_settled:
        return
    encoding, must_finish = encoding or methods.encoded(run, pruned), seconds == math.inf
    solver = methods.solver(run, name, pruned.tree)
    methods.advance(run, mip := MipSolve(solver, pruned, encoding, seconds))
    if mip.stopped and must_finish:
        is_late = mip.stopped.timed_out or run.limits.remaining < 0.5
        run.limit = Limit.TIME if is_late else Limit.SOLVER
    audit(run, pruned, must_finish)

"""Gurobi, through gurobipy."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from cpomdp_ilp.adapter import CpomdpError, Options, Program, Report, Solution, Termination
from cpomdp_ilp_backends.tolerances import doubting_small_costs

# A row may be off by 1e-13 of its budget, in all. That only admits more points: see `tolerances`.
BUDGET = 1e4
_NUMERICS = {"FeasibilityTol": 1e-9, "IntFeasTol": 1e-9, "MIPGapAbs": 0.0}
_LARGEST_SEED = 2_000_000_000
_TOO_LARGE = 10010
# No licence, and the servers that hand one out being out of reach or refusing.
_UNLICENSED = (10009, 10022, 10023, 10024, 10028, 10030, 10032)


class Gurobi:
    """Native options are Gurobi's parameters, such as `{"MIPFocus": 1}`, a licence's included."""

    module = "gurobipy"
    extra = "gurobi"

    @doubting_small_costs
    def solve(self, program: Program, options: Options, report: Report) -> Solution:
        import gurobipy

        with licensed(program), gurobipy.Env(empty=True) as environment:
            configure(environment, options)
            with gurobipy.Model(env=environment.start()) as model:
                _load(model, program.with_budgets(BUDGET))
                return run(model, options, report)


def configure(target: Any, options: Options) -> None:
    """Set the parameters of an environment, or of a model."""
    import gurobipy

    settings = {
        "OutputFlag": options.log,
        "MIPGap": options.gap,
        "Threads": options.threads,
        "Seed": options.seed % (_LARGEST_SEED + 1),
    }
    for name, value in {**settings, **_NUMERICS, **options.native}.items():
        try:
            target.setParam(name, value)
        except (gurobipy.GurobiError, TypeError, ValueError, OverflowError) as error:
            raise CpomdpError(f"Gurobi refuses the option {name}={value!r}: {error}") from None


def run(model: Any, options: Options, report: Report) -> Solution:
    """Solve a model that is loaded and configured."""
    from gurobipy import GRB

    model.update()
    variables = model.getVars()
    if options.start is not None:
        model.setAttr("Start", variables, options.start.tolist())
    model.Params.TimeLimit = min(model.Params.TimeLimit, options.seconds_left())

    def on_event(_: Any, where: int) -> None:
        if where == GRB.Callback.MIPSOL:
            report(np.array(model.cbGetSolution(variables)))
        elif where == GRB.Callback.MIP:
            report(bound=_finite(model.cbGet(GRB.Callback.MIP_OBJBND)))

    model.optimize(on_event)
    if model.Status == GRB.NUMERIC:
        raise RuntimeError("Gurobi gave up on numerical trouble")
    if model.Status in (GRB.INFEASIBLE, GRB.INF_OR_UNBD):
        return Solution(Termination.INFEASIBLE)
    x = np.array(model.getAttr("X", variables)) if model.SolCount else None
    is_done = model.Status in (GRB.OPTIMAL, GRB.CUTOFF)
    termination = Termination.FINISHED if is_done else Termination.STOPPED
    bound = _finite(getattr(model, "ObjBound", -math.inf))
    return Solution(termination, x, bound, model.Status == GRB.TIME_LIMIT)


@contextmanager
def licensed(program: Program) -> Iterator[None]:
    """Say what is wrong with the licence, if that stops the block."""
    import gurobipy

    try:
        yield
    except gurobipy.GurobiError as error:
        if error.errno == _TOO_LARGE:
            raise CpomdpError(
                f"Gurobi's licence is too small for {program.num_variables:,} variables and "
                f"{program.num_rows:,} rows; use presolve, another backend, or a full licence"
            ) from None
        if error.errno in _UNLICENSED:
            raise CpomdpError(
                f"Gurobi has no valid licence ({error}); name one in GRB_LICENSE_FILE, upgrade "
                "gurobipy if its own has expired, or use another backend"
            ) from None
        raise


def _finite(bound: float) -> float:
    return bound if abs(bound) < 1e30 else -math.inf


def _load(model: Any, program: Program) -> None:
    x = model.addMVar(program.num_variables, program.lower, program.upper, program.cost, "I")
    senses = np.select([np.isinf(program.row_lower), np.isinf(program.row_upper)], ["<", ">"], "=")
    model.addMConstr(program.matrix, x, senses, program.right_side)

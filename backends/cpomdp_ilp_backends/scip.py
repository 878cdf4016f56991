"""SCIP, through PySCIPOpt."""

import math
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from cpomdp_ilp.adapter import (
    CpomdpError,
    Options,
    Program,
    Report,
    Solution,
    Termination,
    write_mps,
)
from cpomdp_ilp_backends.tolerances import doubting_small_costs

# SCIP lets a row be off by 1e-9 of its side, in all, and drops entries under 1e-13 of a budget.
# In a budget, both only admit more points: see `tolerances`.
BUDGET = 1e4
_NUMERICS = {"numerics/feastol": 1e-9, "limits/absgap": 0.0}
_STATUS = {
    "optimal": Termination.FINISHED,
    "gaplimit": Termination.FINISHED,
    "infeasible": Termination.INFEASIBLE,
    "inforunbd": Termination.INFEASIBLE,
}


class Scip:
    """Native options are SCIP's parameters, such as `{"presolving/maxrounds": 0}`."""

    module = "pyscipopt"
    extra = "scip"

    @doubting_small_costs
    def solve(self, program: Program, options: Options, report: Report) -> Solution:
        import pyscipopt

        model = pyscipopt.Model()
        model.hideOutput()
        with tempfile.TemporaryDirectory() as folder:  # A file loads several times faster.
            write_mps(program.with_budgets(BUDGET), path := Path(folder, "plan.mps"))
            model.readProblem(str(path))
        return run(model, options, report)


def run(model: Any, options: Options, report: Report) -> Solution:
    """Solve a model that is loaded."""
    from pyscipopt import SCIP_EVENTTYPE

    variables = sorted(model.getVars(), key=lambda variable: variable.getIndex())
    if options.start is not None:
        start = model.createSol()
        for j in np.flatnonzero(options.start).tolist():
            model.setSolVal(start, variables[j], options.start[j])
        model.addSol(start)
    _configure(model, options)
    is_solving, events = True, [SCIP_EVENTTYPE.BESTSOLFOUND, SCIP_EVENTTYPE.DUALBOUNDIMPROVED]

    def on_event(_: Any, event: Any) -> None:
        if is_solving and event.getType() == SCIP_EVENTTYPE.BESTSOLFOUND:
            report(_point(model, variables))
        elif is_solving:
            report(bound=_bound(model))

    model.attachEventHandlerCallback(on_event, events)
    model.optimizeNogil()
    status = model.getStatus()
    x = _point(model, variables) if model.getNSols() else None
    termination = _STATUS.get(status, Termination.STOPPED)
    solution = Solution(termination, x, _bound(model), status == "timelimit")
    is_solving = False  # SCIP raises the bound, and says so, as it frees its tree.
    model.freeProb()
    return solution


def _configure(model: Any, options: Options) -> None:
    options.decline("threads", "SCIP searches on one")
    settings = {
        "limits/gap": options.gap,
        "limits/time": options.seconds_left(),
        "randomization/randomseedshift": options.seed,
    }
    for name, value in {**settings, **_NUMERICS, **options.native}.items():
        try:
            model.setParam(name, value)
        except (KeyError, TypeError, ValueError, OverflowError, AssertionError):
            raise CpomdpError(f"SCIP refuses the option {name}={value!r}; see its manual") from None
    model.hideOutput(not options.log)
    if options.log:  # SCIP's log would not show its parameters.
        with tempfile.TemporaryDirectory() as folder:
            model.writeParams(path := Path(folder, "changed.set"), comments=False, verbose=False)
            print(path.read_text("utf-8"))


def _point(model: Any, variables: list[Any]) -> Any:
    best = model.getBestSol()
    return np.array([model.getSolVal(best, variable) for variable in variables])


def _bound(model: Any) -> float:
    bound = model.getDualbound()
    return bound if abs(bound) < model.infinity() else -math.inf

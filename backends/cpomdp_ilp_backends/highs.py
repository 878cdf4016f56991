"""HiGHS, through highspy."""

import math
from typing import Any

import numpy as np

from cpomdp_ilp.adapter import (
    CpomdpError,
    Options,
    Program,
    Report,
    Solution,
    Termination,
    bound_within_gap,
)
from cpomdp_ilp_backends.tolerances import doubting_small_costs

# With budgets of 1, or at its default tolerances, HiGHS overspends and proves wrong optima.
BUDGET = 1e4
# A row may then be off by 1e-13 of its budget, in all, and entries under 1e-16 of it are dropped.
# In a budget, both only admit more points: see `tolerances`.
_NUMERICS = {"mip_feasibility_tolerance": 1e-9, "small_matrix_value": 1e-12, "mip_abs_gap": 0.0}
_STATUS = {
    "kOptimal": Termination.FINISHED,
    "kInfeasible": Termination.INFEASIBLE,
    "kUnboundedOrInfeasible": Termination.INFEASIBLE,
    "kTimeLimit": Termination.STOPPED,
    "kIterationLimit": Termination.STOPPED,
    "kSolutionLimit": Termination.STOPPED,
    "kObjectiveBound": Termination.STOPPED,
    "kObjectiveTarget": Termination.STOPPED,
    "kMemoryLimit": Termination.STOPPED,
    "kInterrupt": Termination.STOPPED,
}
_ROW_WISE, _MINIMISE, _HAS_POINT = 2, 1, 2


class Highs:
    """Native options are HiGHS's own, such as `{"mip_heuristic_effort": 0.3}`."""

    module = "highspy"

    @doubting_small_costs
    def solve(self, program: Program, options: Options, report: Report) -> Solution:
        import highspy

        _load(highs := highspy.Highs(), program.with_budgets(BUDGET), options)
        return run(highs, options, report)


def run(highs: Any, options: Options, report: Report) -> Solution:
    """Solve the model that `highs` holds."""
    import highspy

    highspy.Highs.resetGlobalScheduler(True)  # or else the number of threads cannot change
    _configure(highs, options)
    if options.start is not None:
        start = highspy.HighsSolution()
        start.col_value = options.start
        highs.setSolution(start)
    bounds = [-math.inf]

    def on_progress(event: Any) -> None:
        bounds[0] = event.data_out.mip_dual_bound
        report(bound=bounds[0])

    highs.cbMipImprovingSolution.subscribe(lambda e: report(np.array(e.data_out.mip_solution)))
    highs.cbMipInterrupt.subscribe(on_progress)
    highs.run()

    status, info = highs.getModelStatus().name, highs.getInfo()
    if status not in _STATUS:
        raise RuntimeError(f"HiGHS ended with the status {status}")
    found = info.primal_solution_status == _HAS_POINT
    x = np.array(highs.getSolution().col_value) if found else None
    bound = info.mip_dual_bound if info.mip_node_count >= 0 else -math.inf
    if _is_a_whole_step(bound - bounds[0], highs):
        gaps = (highs.getOptionValue(name)[1] for name in ("mip_rel_gap", "mip_abs_gap"))
        implied = bound_within_gap(info.objective_function_value, *gaps)
        bound = min(bound, max(bounds[0], implied if status == "kOptimal" else -math.inf))
    return Solution(_STATUS[status], x, bound, status == "kTimeLimit")


def _is_a_whole_step(rise: float, highs: Any) -> bool:
    """Where all costs are multiples of a step, HiGHS rounds its last bound up to one.

    An error of 1e-9 in that bound then gains a whole step, and passes the optimum. A rise under
    1e-6 is 1e-10 of the largest cost, once. Costs are compared each relative to itself, and a
    false match only lowers the bound.
    """
    if not 1e-6 < rise < math.inf:
        return False
    steps = np.array(highs.getLp().col_cost_) / rise
    return bool(np.allclose(steps, steps.round(), 1e-6, 0))


def _configure(highs: Any, options: Options) -> None:
    settings = {
        "output_flag": options.log,
        "log_to_console": True,
        "mip_rel_gap": options.gap,
        "threads": options.threads,
        "random_seed": options.seed,
        "time_limit": options.seconds_left(),
    }
    for name, value in {**settings, **_NUMERICS, **options.native}.items():
        try:
            is_refused = highs.setOptionValue(name, value).name == "kError"
        except TypeError:
            is_refused = True
        if is_refused:
            raise CpomdpError(f"HiGHS refuses the option {name}={value!r}; see its manual")


def _load(highs: Any, program: Program, options: Options) -> None:
    _configure(highs, options)  # It drops small entries as it loads them.
    matrix = program.matrix
    sizes = program.num_variables, program.num_rows, matrix.nnz
    sides = program.lower, program.upper, program.row_lower, program.row_upper
    entries = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data
    integral = np.ones(program.num_variables, np.int32)
    status = highs.passModel(
        *sizes, _ROW_WISE, _MINIMISE, 0.0, program.cost, *sides, *entries, integral
    )
    if status.name == "kError":
        raise RuntimeError("HiGHS cannot load the programme")

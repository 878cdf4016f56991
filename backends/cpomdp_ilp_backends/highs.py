"""HiGHS, through highspy."""

import math
from typing import Any

import numpy as np

from cpomdp_ilp.adapter import CpomdpError, Options, Program, Report, Solution, Termination

# With budgets of 1, or at its default tolerances, HiGHS overspends and proves wrong optima.
_BUDGET = 1e4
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

    def solve(self, program: Program, options: Options, report: Report) -> Solution:
        import highspy

        highspy.Highs.resetGlobalScheduler(True)  # or else the number of threads cannot change
        highs = highspy.Highs()
        settings = {
            "output_flag": options.log,
            "mip_rel_gap": options.gap,
            "threads": options.threads,
            "random_seed": options.seed,
            "time_limit": options.seconds_left(),
        }
        for name, value in {**settings, **_NUMERICS, **options.native}.items():
            if not _sets(highs, name, value):
                raise CpomdpError(f"HiGHS refuses the option {name}={value!r}; see its manual")

        _load(highs, program.with_scaled_rows(np.where(program.fractional_rows(), _BUDGET, 1.0)))
        if options.start is not None:
            start = highspy.HighsSolution()
            start.col_value = options.start
            highs.setSolution(start)
        highs.cbMipImprovingSolution.subscribe(lambda e: report(np.array(e.data_out.mip_solution)))
        highs.cbMipInterrupt.subscribe(lambda e: report(bound=e.data_out.mip_dual_bound))
        highs.run()

        status, info = highs.getModelStatus().name, highs.getInfo()
        if status not in _STATUS:
            raise RuntimeError(f"HiGHS ended with the status {status}")
        found = info.primal_solution_status == _HAS_POINT
        x = np.array(highs.getSolution().col_value) if found else None
        bound = info.mip_dual_bound if info.mip_node_count >= 0 else -math.inf
        return Solution(_STATUS[status], x, bound)


def _load(highs: Any, program: Program) -> None:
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


def _sets(highs: Any, name: str, value: object) -> bool:
    try:
        return highs.setOptionValue(name, value).name != "kError"
    except TypeError:
        return False

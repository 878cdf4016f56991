"""CP-SAT, through OR-Tools.

CP-SAT takes integers, and its own scaling of floats breaks budgets. Here every coefficient is
rounded in the direction that admits more points, and the cost downwards, so its bound is
valid for the programme as given. The caller checks the point.
"""

import json
import math
from contextlib import suppress
from typing import Any

import numpy as np

from cpomdp_ilp.adapter import CpomdpError, Options, Program, Report, Solution, Termination

_STATUS = {
    "OPTIMAL": Termination.FINISHED,
    "INFEASIBLE": Termination.INFEASIBLE,
    "FEASIBLE": Termination.STOPPED,
    "UNKNOWN": Termination.STOPPED,
}
_NUMERICS = {
    "presolve_inclusion_work_limit": 0,  # or else large coefficients give wrong optima
    "absolute_gap_limit": 0.0,
    "catch_sigint_signal": False,
    "linearization_level": 2,  # or else one worker leaves the flow rows out of its LP
}
# The largest cost, and each budget, is scaled to about 2 ** 44 by a power of two, which is exact.
# Rounding takes under one unit from each term. That adds up over the horizon, and one huge cost
# makes the unit coarse, but it only weakens the dual bound or admits a point, which is checked.
_BUDGET, _LARGEST_SUM, _LOWEST = 2.0**44, 2.0**59, -(2**62)


class CpSat:
    """Native options are fields of `SatParameters`, such as `{"cp_model_presolve": False}`."""

    module = "ortools.sat.python.cp_model"
    extra = "cpsat"

    def solve(self, program: Program, options: Options, report: Report) -> Solution:
        from ortools.sat.python import cp_model

        model = cp_model.CpModel()
        scale = _scale(program.cost, program.upper, _BUDGET / (np.abs(program.cost).max() or 1.0))
        if not model.proto.parse_text_format(_as_text(program, scale, options.start)):
            raise RuntimeError("CP-SAT cannot load the programme")
        solver = cp_model.CpSolver()
        settings = {
            "relative_gap_limit": options.gap,
            "num_workers": options.threads * ("num_search_workers" not in options.native),
            "interleave_search": options.threads > 1,  # makes a parallel search repeatable
            "random_seed": options.seed,
            "log_search_progress": options.log,
            "max_time_in_seconds": options.seconds_left(),
        }
        for name, value in {**settings, **_NUMERICS, **options.native}.items():
            if not _sets(solver.parameters, name, value):
                raise CpomdpError(f"CP-SAT refuses the option {name}={value!r}; see SatParameters")

        class OnPoint(cp_model.CpSolverSolutionCallback):  # type: ignore[misc]
            def on_solution_callback(self) -> None:
                report(np.array(self.response_proto.solution, np.float64))

        solver.best_bound_callback = lambda bound: report(bound=bound / scale)
        status = solver.solve(model, OnPoint()).name
        if status == "MODEL_INVALID" and options.native:
            raise CpomdpError(f"CP-SAT refuses its options: {solver.response_proto.solution_info}")
        if status not in _STATUS:
            raise RuntimeError(f"CP-SAT ended with {status}: {solver.response_proto.solution_info}")
        is_late = solver.wall_time >= 0.9 * solver.parameters.max_time_in_seconds
        if status in ("UNKNOWN", "INFEASIBLE"):  # Its bound is then 0, which is no bound.
            return Solution(_STATUS[status], timed_out=is_late)
        x = np.array(solver.response_proto.solution, np.float64)
        return Solution(_STATUS[status], x, solver.best_objective_bound / scale, is_late)


def _sets(parameters: Any, name: str, value: object) -> bool:
    """Lists, and the names of an enum's values, go in only as text."""
    with suppress(AttributeError, TypeError):
        if hasattr(parameters, name):
            setattr(parameters, name, value)
            return True
    with suppress(TypeError):
        quoted = json.dumps(value)
        spellings = [quoted, value] if isinstance(value, str) and value.isidentifier() else [quoted]
        for text in spellings if name.isidentifier() else ():
            if type(parameters)().merge_text_format(f"{name}: {text}"):
                return parameters.merge_text_format(f"{name}: {text}")
    return False


def _scale(values: Any, upper: Any, wanted: float) -> float:
    """A power of two near `wanted` at which no sum of the terms overflows."""
    total = float(np.abs(values) @ np.maximum(upper, 1)) or 1.0
    return 2.0 ** math.floor(math.log2(min(wanted, _LARGEST_SUM / total)))


def _as_text(program: Program, cost_scale: float, start: Any) -> str:
    """The model in protobuf's text format, which loads several times faster than the API."""

    def linear(columns: Any, values: Any) -> str:
        return f"vars:{columns.tolist()} coeffs:{np.floor(values).astype(np.int64).tolist()}"

    domains = np.column_stack([program.lower, program.upper]).astype(np.int64).tolist()
    parts = [f"variables{{domain:{domain}}}" for domain in domains]
    matrix, fractional = program.matrix, program.fractional_rows()
    for row, (low, high) in enumerate(zip(program.row_lower, program.row_upper, strict=True)):
        entries = slice(matrix.indptr[row], matrix.indptr[row + 1])
        columns, values = matrix.indices[entries], matrix.data[entries]
        if low == high and not fractional[row]:
            forms = [(values, int(low), int(high))]
        else:
            scale = _scale(values, program.upper[columns], _BUDGET) if fractional[row] else 1.0
            sides = [(sign * scale, side) for sign, side in ((1, high), (-1, low))]
            forms = [
                (by * values, _LOWEST, math.floor(by * at)) for by, at in sides if math.isfinite(at)
            ]
        for terms, least, most in forms:
            parts.append(
                f"constraints{{linear{{{linear(columns, terms)} domain:[{least},{most}]}}}}"
            )
    columns = np.arange(program.num_variables)
    parts.append(f"objective{{{linear(columns, program.cost * cost_scale)}}}")
    if start is not None:
        parts.append(
            f"solution_hint{{vars:{columns.tolist()} values:{start.astype(int).tolist()}}}"
        )
    return "\n".join(parts)

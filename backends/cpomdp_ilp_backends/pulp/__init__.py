"""Any solver that PuLP reaches, such as CPLEX, Xpress or GLPK. For PuLP 3.3 and 4."""

import math
import warnings
from contextlib import suppress
from difflib import get_close_matches
from typing import Any

from cpomdp_ilp.adapter import CpomdpError, Options, Program, Report, Solution
from cpomdp_ilp_backends.pulp import commands, libraries
from cpomdp_ilp_backends.pulp.dialect import Dialect
from cpomdp_ilp_backends.tolerances import doubting_small_costs

# What a short name may mean. PuLP 4 bundles no CBC.
_CBC = ("PULP_CBC_CMD", "COIN_CMD")
_ENDINGS = ("", "_PY", "_CMD")
_DIALECTS: dict[str, type[Dialect]] = {
    **dict.fromkeys(_CBC, commands.Cbc),
    "GLPK_CMD": commands.Glpk,
    "CPLEX_PY": libraries.Cplex,
    "GUROBI": libraries.Gurobi,
    "HiGHS": libraries.Highs,
    "SCIP_PY": libraries.Scip,
    "XPRESS_PY": libraries.Xpress,
}


class Pulp:
    """The native option `solver` is a name from `pulp.listSolvers()`. The rest go to its class."""

    module = "pulp"
    extra = "pulp"

    @doubting_small_costs
    def solve(self, program: Program, options: Options, report: Report) -> Solution:
        import pulp

        warnings.simplefilter("ignore", DeprecationWarning)
        native = dict(options.native)
        kind = _solver_class(pulp, native.pop("solver", None), native)
        dialect = _DIALECTS.get(kind.name, Dialect)(kind, program, options, native)
        return dialect.solve(*_build(pulp, program.with_budgets(dialect.budget)), report)


def _solver_class(pulp: Any, chosen: object, native: dict[str, Any]) -> Any:
    """The first solver that `chosen` can mean, in any case, and that can run here."""
    if not isinstance(chosen, str | None):
        raise CpomdpError(f"the option 'solver' must be a name, not {chosen!r}")
    known = {name.upper(): name for name in pulp.listSolvers()}
    wanted = (chosen or "cbc").upper()
    meanings = _CBC if wanted == "CBC" else [wanted + ending for ending in _ENDINGS]
    names = [known[name] for name in (*meanings, *["HIGHS"] * (not chosen)) if name in known]
    where = {key: native[key] for key in ("path", "envOptions") if key in native}
    with warnings.catch_warnings(record=True) as complaints:
        warnings.simplefilter("always", UserWarning)
        for name in names:
            with suppress(TypeError, pulp.PulpSolverError):
                if (solver := pulp.getSolver(name, **where, msg=False)).available():
                    return type(solver)
    if complaints:
        fault = f"PuLP cannot run {chosen}, most likely for its licence ({complaints[0].message})"
    elif names:
        fault = f"PuLP cannot run {chosen or 'any default solver'} here, as it is not installed"
    else:
        near = get_close_matches(wanted, known, 1)
        fault = f"PuLP knows no solver {chosen!r}" + "".join(f" (is it {known[n]}?)" for n in near)
    raise CpomdpError(
        f"{fault}; set the option 'solver' to one of those available: "
        + ", ".join(pulp.listSolvers(onlyAvailable=True))
    )


def _build(pulp: Any, program: Program) -> tuple[Any, list[Any]]:
    problem = pulp.LpProblem("plan", pulp.LpMinimize)
    ranges = zip(program.lower.tolist(), program.upper.tolist(), strict=True)
    digits = len(str(program.num_variables))  # PuLP 3 sorts its variables by name.
    variables = [
        problem.add_variable(f"x{j:0{digits}}", *span, pulp.LpInteger)
        for j, span in enumerate(ranges)
    ]

    def total(columns: list[int], values: list[float]) -> Any:
        terms = [(variables[j], value) for j, value in zip(columns, values, strict=True)]
        # Version 4 builds an expression from pairs through a class method.
        return getattr(pulp.LpAffineExpression, "from_list", pulp.LpAffineExpression)(terms)

    problem += total(list(range(len(variables))), program.cost.tolist())
    matrix = program.matrix
    start, columns, values = matrix.indptr.tolist(), matrix.indices.tolist(), matrix.data.tolist()
    sides = zip(program.row_lower.tolist(), program.row_upper.tolist(), strict=True)
    for row, (low, high) in enumerate(sides):
        entries = slice(start[row], start[row + 1])
        left = total(columns[entries] or [0], values[entries] or [0.0])
        problem += left == low if low == high else left <= high if high < math.inf else left >= low
    return problem, variables

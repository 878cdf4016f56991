"""Any solver that PuLP reaches, such as Gurobi, CPLEX or SCIP. For PuLP 3.3 and 4."""

import inspect
import math
import warnings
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

# Without a choice, the first of these that is available. PuLP 4 bundles no CBC.
_CBC = ("PULP_CBC_CMD", "COIN_CMD")
_DEFAULTS = (*_CBC, "HiGHS")
# PuLP has no portable seed: each solver takes it in its own way.
_SEEDS = {
    **dict.fromkeys(_CBC, "randomCbcSeed {}"),
    "HiGHS_CMD": "random_seed={}",
    "CPLEX_CMD": "set randomseed {}",
    "SCIP_CMD": "randomization/randomseedshift={}",
    "SCIP_PY": "randomization/randomseedshift={}",
}
_SEED_ARGUMENTS = {"HiGHS": "random_seed", "GUROBI": "Seed"}
_PROVED, _FOUND, _INFEASIBLE = 1, 2, -1


class Pulp:
    """The native option `solver` is a name from `pulp.listSolvers()`. The rest go to its class."""

    module = "pulp"
    extra = "pulp"

    def solve(self, program: Program, options: Options, report: Report) -> Solution:
        import pulp

        warnings.simplefilter("ignore", DeprecationWarning)
        problem, variables = _build(pulp, program)
        if options.start is not None:
            for variable, value in zip(variables, options.start.tolist(), strict=True):
                variable.setInitialValue(value)
        outcome = problem.solve(_solver(pulp, options))

        bound = None
        if hasattr(outcome, "has_solution"):  # PuLP 4
            status, found, bound = outcome.status.name, outcome.has_solution, outcome.best_bound
            proved, infeasible = status in ("Optimal", "GapLimit"), status == "Infeasible"
        else:  # PuLP 3 says "Optimal" after a time-out, and only sol_status tells.
            proved, found = problem.sol_status == _PROVED, problem.sol_status in (_PROVED, _FOUND)
            infeasible = outcome == _INFEASIBLE
        # Some solvers report a time-out as a proof.
        in_time = options.seconds_left() > 0.01
        if not found:
            return Solution(
                Termination.INFEASIBLE if infeasible and in_time else Termination.STOPPED
            )
        x = np.array([variable.value() or 0.0 for variable in variables])
        proved = proved and in_time
        if bound is None:
            gap = float(options.native.get("gapRel", options.gap))
            bound = bound_within_gap(float(program.cost @ x), gap) if proved else -math.inf
        return Solution(Termination.FINISHED if proved else Termination.STOPPED, x, bound)


def _build(pulp: Any, program: Program) -> tuple[Any, list[Any]]:
    problem = pulp.LpProblem("plan", pulp.LpMinimize)
    ranges = zip(program.lower.tolist(), program.upper.tolist(), strict=True)
    variables = [
        problem.add_variable(f"x{j}", *span, pulp.LpInteger) for j, span in enumerate(ranges)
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


def _solver(pulp: Any, options: Options) -> Any:
    native = dict(options.native)
    chosen = native.pop("solver", None)
    known = pulp.listSolvers()
    for name in [chosen] if chosen else _DEFAULTS:
        if name not in known:
            continue
        portable: dict[str, Any] = {"msg": options.log, "gapRel": options.gap, "gapAbs": 0.0}
        portable |= {"threads": options.threads, "warmStart": options.start is not None}
        if options.threads == 1 and name in _CBC:  # Old CBCs can hang on "threads 1".
            del portable["threads"]
        if options.deadline < math.inf:
            portable["timeLimit"] = options.seconds_left()
        accepted = inspect.signature(type(pulp.getSolver(name))).parameters
        arguments = {key: value for key, value in portable.items() if key in accepted} | native
        if name in _SEEDS:
            arguments["options"] = [
                _SEEDS[name].format(options.seed + 1),
                *native.get("options", []),
            ]
        if name in _SEED_ARGUMENTS:
            arguments.setdefault(_SEED_ARGUMENTS[name], options.seed)
        try:
            solver = pulp.getSolver(name, **arguments)
        except TypeError as error:
            raise CpomdpError(f"PuLP's {name} refuses an option: {error}") from None
        if solver.available():
            return solver
    raise CpomdpError(
        f"PuLP cannot run {chosen or 'any default solver'} here; install it, or set the option "
        f"'solver' to one of {pulp.listSolvers(onlyAvailable=True)}"
    )

"""The solvers that PuLP reaches through their libraries.

PuLP only builds their model. Its arguments reach few of them, and its statuses hide plans and
bounds, so the model is then set up, solved and read in the solver's own terms.
"""

import math
import re
import sys
import time
from contextlib import suppress
from dataclasses import replace
from operator import attrgetter
from typing import Any, NoReturn

import numpy as np

from cpomdp_ilp.adapter import CpomdpError, Options, Report, Solution, Termination
from cpomdp_ilp_backends import gurobi, highs, scip
from cpomdp_ilp_backends.pulp.dialect import Arguments, Dialect


class _Built(BaseException):
    pass


def _stop(*_: object, **__: object) -> NoReturn:
    raise _Built


class _Library(Dialect):
    _ABSOLUTE_GAP: str

    def solve(self, problem: Any, variables: list[Any], report: Report) -> Solution:
        own = {name: value for name, value in self.native.items() if name in self.named}
        solver = self.solver(own | self._building() | {"msg": self.options.log})
        solver.callSolver = _stop
        with suppress(_Built):
            problem.solve(solver)
        native = {self._ABSOLUTE_GAP: self.absolute_gap} | self._listed()
        native |= {name: value for name, value in self.native.items() if name not in own}
        deadline = min(self.options.deadline, time.time() + self.own_seconds)
        options = replace(self.options, deadline=deadline, native=native)
        return self._run(problem.solverModel, options, report)

    def _building(self) -> Arguments:
        return {}

    def _run(self, model: Any, options: Options, report: Report) -> Solution:
        raise NotImplementedError

    def _listed(self) -> Arguments:
        """PuLP's `options`: pairs, "name=value", or a name and then its value."""
        words = [
            part
            for item in self.more
            for part in (item if isinstance(item, tuple) else str(item).split("=", 1))
        ]
        if len(words) % 2:
            raise CpomdpError(f"each of PuLP's options needs a value, as in 'name=1': {self.more}")
        return {str(n).strip(): _typed(v) for n, v in zip(words[::2], words[1::2], strict=True)}


def _typed(value: Any) -> Any:
    for kind in (int, float) if isinstance(value, str) else ():
        with suppress(ValueError):
            return kind(value)
    return value


class Highs(_Library):
    budget, _ABSOLUTE_GAP = highs.BUDGET, "mip_abs_gap"

    def _building(self) -> Arguments:
        return {"small_matrix_value": 1e-12}

    def _run(self, model: Any, options: Options, report: Report) -> Solution:
        return highs.run(model, options, report)


class Scip(_Library):
    budget, _ABSOLUTE_GAP = scip.BUDGET, "limits/absgap"

    def _run(self, model: Any, options: Options, report: Report) -> Solution:
        return scip.run(model, options, report)


class Gurobi(_Library):
    budget, _ABSOLUTE_GAP = gurobi.BUDGET, "MIPGapAbs"

    def _run(self, model: Any, options: Options, report: Report) -> Solution:
        with gurobi.licensed(self.program):
            gurobi.configure(model, options)
            return gurobi.run(model, options, report)


class Cplex(_Library):
    budget, _ABSOLUTE_GAP = 1e4, "mip.tolerances.absmipgap"
    _LARGEST_SEED, _TOO_LARGE = 2_100_000_000, 1016
    _PROVED, _NO_POINT, _TIME_LIMIT = (101, 102), (103, 119), (107, 108)

    def _run(self, model: Any, options: Options, report: Report) -> Solution:
        from cplex.exceptions import CplexError, CplexSolverError

        settings = {
            "mip.tolerances.mipgap": options.gap,
            "timelimit": options.seconds_left(),
            "threads": options.threads,
            "randomseed": options.seed % (self._LARGEST_SEED + 1),
            # For each variable, and for a row with a budget of 1e4. They only admit more points.
            "mip.tolerances.integrality": 1e-9,
            "simplex.tolerances.feasibility": 1e-9,
        }
        for name, value in {**settings, **options.native}.items():
            try:
                attrgetter(name.removeprefix("parameters."))(model.parameters).set(value)
            except (AttributeError, CplexError, TypeError, ValueError):
                raise _refusal("CPLEX", name, value) from None
        for stream in ("log", "results", "warning"):
            getattr(model, f"set_{stream}_stream")(sys.stdout if options.log else None)
        if options.start is not None:
            start = [list(range(len(options.start))), options.start.tolist()]
            model.MIP_starts.add(start, model.MIP_starts.effort_level.auto)
        try:
            model.solve()
        except CplexSolverError as error:
            if error.args[2] == self._TOO_LARGE:
                raise _unlicensed("CPLEX", error) from None
            raise
        found, status = model.solution, model.solution.get_status()
        if status in self._NO_POINT:
            return Solution(Termination.INFEASIBLE)
        x = np.array(found.get_values()) if found.is_primal_feasible() else None
        termination = Termination.FINISHED if status in self._PROVED else Termination.STOPPED
        bound = _finite(found.MIP.get_best_objective())
        return Solution(termination, x, bound, status in self._TIME_LIMIT)


class Xpress(_Library):
    budget, _ABSOLUTE_GAP = 1e4, "mipabsstop"
    _FOUND, _NO_POINT, _PROVED, _TIME_LIMIT = 4, 5, 6, 1

    def _run(self, model: Any, options: Options, report: Report) -> Solution:
        import xpress

        settings = {
            "outputlog": int(options.log),
            "miprelstop": options.gap,
            "timelimit": options.seconds_left(),
            "threads": options.threads,
            "randomseed": options.seed,
            # By default it passes over a plan that is better by less than these. The second is
            # 1e-13 of the largest cost, and applies once, to the whole plan's cost.
            "miprelcutoff": 0.0,
            "mipaddcutoff": -1e-9,
            # For a row with a budget of 1e4, and for each variable. They only admit more points.
            "feastol": 1e-8,
            "miptol": 1e-8,
        }
        faults = xpress.InterfaceError, xpress.ModelError, xpress.SolverError
        for name, value in {**settings, **options.native}.items():
            try:
                model.setControl(name, value)
            except (*faults, TypeError, ValueError):
                raise _refusal("Xpress", name, value) from None
        if options.start is not None:
            model.addMipSol(options.start)
        try:
            model.optimize()
        except faults as error:
            if re.search("licen[cs]e|too many rows and columns", str(error)):
                raise _unlicensed("Xpress", error) from None
            raise
        found = model.attributes
        if found.mipstatus == self._NO_POINT:
            return Solution(Termination.INFEASIBLE)
        has_point = found.mipstatus in (self._FOUND, self._PROVED)
        x = np.array(model.getSolution()) if has_point else None
        termination = (
            Termination.FINISHED if found.mipstatus == self._PROVED else Termination.STOPPED
        )
        return Solution(
            termination, x, _finite(found.bestbound), found.stopstatus == self._TIME_LIMIT
        )


def _finite(bound: float) -> float:
    return bound if abs(bound) < 1e20 else -math.inf


def _refusal(solver: str, name: str, value: object) -> CpomdpError:
    return CpomdpError(f"{solver} refuses the option {name}={value!r}; see its manual")


def _unlicensed(solver: str, error: Exception) -> CpomdpError:
    return CpomdpError(
        f"{solver}'s licence does not cover this solve ({str(error).strip()}); "
        "use presolve, another solver, or a full licence"
    )

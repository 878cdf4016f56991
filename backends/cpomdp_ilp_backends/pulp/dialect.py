"""How to give the settings to one of PuLP's solvers, and what to believe of its answer."""

import inspect
import math
import re
import shutil
import tempfile
import time
from contextlib import AbstractContextManager, chdir, nullcontext
from dataclasses import replace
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
    bound_within_gap,
)

Arguments = dict[str, Any]

# PuLP has no portable seed: each solver takes it in its own way.
_SEEDS = {
    "HiGHS_CMD": "random_seed={}",
    "CPLEX_CMD": "set randomseed {}",
    "SCIP_CMD": "randomization/randomseedshift={}",
}
# PuLP hands a model over, and reads the answer back, in about so many times its building time.
_HANDOVER = 3


class Dialect:
    """For any solver: the common arguments that its class names, and PuLP's own answer."""

    budget = 1.0

    def __init__(self, kind: Any, program: Program, options: Options, native: Arguments) -> None:
        self._began = time.perf_counter()
        self.kind, self.program, self.native = kind, program, native
        self.named = inspect.signature(kind).parameters
        # PuLP's common arguments, given as native options, take the place of the settings.
        self.absolute_gap = self._number("gapAbs", 0.0)
        self.own_seconds = self._number("timeLimit", math.inf)
        self.options = replace(
            options,
            gap=self._number("gapRel", options.gap),
            threads=int(self._number("threads", options.threads)),
            start=options.start if native.pop("warmStart", True) else None,
            log=bool(native.pop("msg", options.log)),
        )
        if not native.pop("mip", True):
            raise CpomdpError("with mip=False there would be no plan; call ILP.relaxation()")
        if not isinstance(more := native.pop("options", []), list | tuple | str):
            raise CpomdpError(f"PuLP's 'options' must be a list, not {more!r}")
        self.more: list[Any] = [more] if isinstance(more, str) else list(more)

    def solve(self, problem: Any, variables: list[Any], report: Report) -> Solution:
        seconds = self.own_seconds
        if self.options.deadline < math.inf:
            left, spare = self.options.seconds_left(), time.perf_counter() - self._began
            seconds = min(seconds, max(left - _HANDOVER * spare, left / 2))
        arguments = self.arguments(seconds) | self.native
        if self.more:
            arguments["options"] = [*arguments.get("options", ()), *self.more]
        if self.options.start is not None:
            for variable, value in zip(variables, self.options.start.tolist(), strict=True):
                variable.setInitialValue(value)
        solver, began = self.solver(arguments), time.perf_counter()
        try:
            with _plain_paths(solver):
                outcome = problem.solve(solver)
        except Exception as error:
            if given := self.more or sorted(set(self.native) - {"logPath"}):
                raise CpomdpError(
                    f"{self.kind.name} fails under the options {given} ({error}); see its manual"
                ) from None
            raise
        is_late = time.perf_counter() - began >= (arguments.get("timeLimit") or math.inf)
        return self.checked(_pulps_answer(problem, variables, outcome, is_late))

    def solver(self, arguments: Arguments) -> Any:
        try:
            return self.kind(**{"msg": self.options.log} | arguments)
        except TypeError as error:
            raise CpomdpError(f"PuLP's {self.kind.name} refuses an option: {error}") from None

    def arguments(self, seconds: float) -> Arguments:
        options = self.options
        common = {
            # Some classes take 0 for none. This is relative to the whole plan's cost.
            "gap": ("gapRel", max(options.gap, 1e-12)),
            "deadline": ("timeLimit", seconds if seconds < math.inf else None),
            "threads": ("threads", options.threads),
            "start": ("warmStart", options.start is not None),
        }
        self.decline(*(setting for setting in common if common[setting][0] not in self.named))
        arguments: Arguments = {**dict(common.values()), "gapAbs": self.absolute_gap}
        if self.kind.name in _SEEDS:
            arguments["options"] = [_SEEDS[self.kind.name].format(options.seed + 1)]
        else:
            self.decline("seed")
        return {name: value for name, value in arguments.items() if name in self.named}

    def checked(self, answer: Solution) -> Solution:
        """`answer` with its bound. There is none if a native option may have loosened the gap."""
        is_known = "gapRel" in self.named and not self.more and set(self.native) <= {"path"}
        if answer.x is not None and answer.termination == Termination.FINISHED and is_known:
            cost = float(self.program.cost @ answer.x)
            return replace(
                answer, bound=bound_within_gap(cost, self.options.gap, self.absolute_gap)
            )
        return answer

    def decline(self, *settings: str) -> None:
        for setting in settings:
            self.options.decline(setting, f"PuLP cannot pass that to {self.kind.name}")

    def _number(self, name: str, setting: float) -> float:
        value = self.native.pop(name, None)
        if not (value is None or (isinstance(value, int | float) and value >= 0)):
            raise CpomdpError(f"the option {name} must be a number of at least 0, not {value!r}")
        return setting if value is None else value


def _plain_paths(solver: Any) -> AbstractContextManager[Any]:
    """PuLP splits some commands at spaces, and quotes no path in the scripts of others.

    So if the temporary folder has an unusual name, the solver runs in it and gets relative paths.
    """
    folder = tempfile.gettempdir()
    is_plain = re.fullmatch(r"[\w./\\:~-]+", folder, re.ASCII)
    if is_plain or not hasattr(solver, "tmpDir") or solver.keepFiles:
        return nullcontext()
    solver.tmpDir = "."
    solver.path = str(Path(shutil.which(solver.path) or solver.path).absolute())
    if log := solver.optionsDict.get("logPath"):
        solver.optionsDict["logPath"] = str(Path(log).absolute())
    return chdir(folder)


def _pulps_answer(problem: Any, variables: list[Any], outcome: Any, is_late: bool) -> Solution:
    if hasattr(outcome, "has_solution"):  # PuLP 4
        status, found = outcome.status.name, outcome.has_solution
        proved, infeasible = found and status in ("Optimal", "GapLimit"), status == "Infeasible"
    else:  # PuLP 3 says "Optimal" after a time-out, and only sol_status tells.
        proved, infeasible = problem.sol_status == 1, outcome == -1
        found = not infeasible and any(variable.value() is not None for variable in variables)
    x = np.array([variable.value() or 0.0 for variable in variables]) if found else None
    if is_late or not (proved or infeasible):  # Some solvers report a time-out as a proof.
        return Solution(Termination.STOPPED, x, timed_out=is_late)
    return Solution(Termination.INFEASIBLE) if infeasible else Solution(Termination.FINISHED, x)

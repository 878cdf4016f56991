"""The solvers that PuLP runs as programs. What they proved is read from their logs."""

import math
import re
import tempfile
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

from cpomdp_ilp.adapter import CpomdpError, Solution, Termination, bound_within_gap
from cpomdp_ilp_backends import cbc
from cpomdp_ilp_backends.pulp.dialect import Arguments, Dialect


def _log_path() -> str:
    return str(Path(tempfile.gettempdir(), "command.log"))  # The caller removes that folder.


def _last_bound(pattern: str, log: str) -> float:
    """The last number that `pattern` finds, less one in its last digit, so it is never too high."""
    if not (found := re.findall(pattern + r"\s*(-?\d+)\.?(\d*)(?:e([-+]\d+))?", log)):
        return -math.inf
    whole, fraction, exponent = found[-1]
    number = float(f"{whole}.{fraction}e{exponent or 0}")
    return number - 10.0 ** (int(exponent or 0) - len(fraction))


class Cbc(Dialect):
    def arguments(self, seconds: float) -> Arguments:
        options = self.options
        # PuLP would put its own arguments after the native ones, and the last wins.
        own = {"ratioGap": options.gap, "allowableGap": self.absolute_gap}
        own |= {"increment": cbc.INCREMENT, "randomCbcSeed": options.seed + 1}
        # 1 would start a thread, and may hang. The repeatable search crashes in PuLP 4's build.
        own |= {"threads": min(options.threads, 99) if options.threads > 1 else 0}
        self._words = [f"{name} {value}" for name, value in own.items()]
        self._log = Path(self.native.setdefault("logPath", _log_path()))
        return {
            "options": self._words,
            "timeLimit": seconds if seconds < math.inf else None,
            "warmStart": options.start is not None,
            "msg": False,
        }

    def checked(self, answer: Solution) -> Solution:
        log = self._log.read_text("utf-8", "replace")
        print(log * self.options.log)
        if refusal := re.search(r"No match for \S+|.*was provided for.*valid range.*", log):
            raise CpomdpError(f"CBC refuses an option ({refusal[0].strip()}); see its manual")
        if answer.termination == Termination.INFEASIBLE:
            return answer
        words = " ".join(map(str, self._words + self.more)).split()
        given = {cbc.attribute_for(a.lstrip("-")): b for a, b in pairwise(words)}
        bound = _last_bound("Lower bound:", log)
        if answer.x is not None:
            cost = float(self.program.cost @ answer.x)
            if answer.termination == Termination.FINISHED:
                gaps = float(given["max_mip_gap"]), float(given["max_mip_gap_abs"])
                bound = max(bound, bound_within_gap(cost, *gaps))
            if float(given["increment"]) > cbc.INCREMENT:  # It prunes by so much.
                bound = min(bound, cost - float(given["increment"]))
        return replace(answer, bound=bound, timed_out="Stopped on time" in log)


class Glpk(Dialect):
    # It passes over a plan that is better by less, and no option changes that. This is relative to
    # 1 + the whole plan's cost, and is taken off the bound.
    _TOLERANCE = 1e-7

    def arguments(self, seconds: float) -> Arguments:
        self.decline("threads", "seed", "start")
        if self.options.gap < self._TOLERANCE:
            self.options.decline("gap", f"GLPK proves none under {self._TOLERANCE:g}")
        words = ["--mipgap", repr(self.options.gap), "--log", _log_path()]
        whole = max(int(seconds), 1) if seconds < math.inf else None  # It takes no fraction.
        return {"options": words, "timeLimit": whole}

    def checked(self, answer: Solution) -> Solution:
        """PuLP 3 calls any point optimal, and PuLP 4 calls the gap a limit."""
        log = Path(_log_path()).read_text("utf-8", "replace")
        if re.search("HAS NO (PRIMAL|INTEGER) FEASIBLE SOLUTION", log):
            return Solution(Termination.INFEASIBLE)
        if "INTEGER OPTIMAL SOLUTION FOUND" in log and answer.x is not None:
            cost = float(self.program.cost @ answer.x)
            return Solution(
                Termination.FINISHED, answer.x, cost - self._TOLERANCE * (1 + abs(cost))
            )
        termination = (
            Termination.FINISHED if "GAP TOLERANCE REACHED" in log else Termination.STOPPED
        )
        bound = _last_bound(">=", log)
        bound -= self._TOLERANCE * (1 + abs(bound))
        return Solution(termination, answer.x, bound, "TIME LIMIT" in log)

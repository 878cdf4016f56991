"""What the tolerances of a floating-point solver are relative to, and what they leave in doubt.

A programme arrives with its largest cost scaled to 1e4, and each budget to 1.

- Feasibility and integrality tolerances are thus relative to a row's budget. They only admit more
  points, so a dual bound stays valid. The caller checks each point against the user's numbers.
- Gaps are relative to the cost of the whole plan. They are not summed over steps, and the dual
  bound that an adapter returns allows for them.
- Optimality tolerances are absolute, and so relative to the largest cost. They hold for each
  variable, so their error can grow with the horizon. `doubting_small_costs` allows for that.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from math import inf
from typing import Any

import numpy as np

from cpomdp_ilp.adapter import Options, Program, Report, Solution

_SMALL_COST = 1e-7  # the usual dual feasibility tolerance

_Solve = Callable[[Any, Program, Options, Report], Solution]


def doubting_small_costs(solve: _Solve) -> Callable[..., Solution]:
    """A solver may take small costs for 0, so its bounds are lowered by all that they can add."""

    @wraps(solve)
    def doubting(self: Any, program: Program, options: Options, report: Report) -> Solution:
        sizes = np.abs(program.cost)
        doubt = float((sizes * (sizes <= _SMALL_COST)) @ (program.upper - program.lower))

        def lowered(x: Any = None, bound: float = -inf) -> None:
            report(x, bound - doubt)

        solution = solve(self, program, options, lowered)
        return replace(solution, bound=solution.bound - doubt)

    return doubting

"""From a problem to a verified plan."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

from cpomdp_ilp._util.jit import load_kernels
from cpomdp_ilp._util.limits import DEFAULT_MEMORY_GB
from cpomdp_ilp.compile.instance import Instance
from cpomdp_ilp.core.settings import Settings
from cpomdp_ilp.core.status import Progress
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.model.team import Team
from cpomdp_ilp.policy.mixture import Plan
from cpomdp_ilp.results.result import Result
from cpomdp_ilp.solving.execute import execute


def solve(
    problem: Problem | Team,
    backend: str = "auto",
    formulation: str = "tight",
    gap: float = 1e-4,
    epsilon: float = 0.05,
    time_limit: float | None = None,
    presolve: bool = True,
    warm_start: bool | Plan | Sequence[Plan] = True,
    *,
    threads: int = 1,
    seed: int = 0,
    progress: bool | Callable[[Progress], None] | None = False,
    options: Mapping[str, Any] | None = None,
    memory_limit: float = DEFAULT_MEMORY_GB,
    log: bool = False,
    randomised: bool = False,
    executor: Executor | None = None,
    absolute_gap: float = 0.0,
    max_nodes: int | None = None,
) -> Result:
    """Find the best deterministic plan that keeps every constraint.

    A limit, or Ctrl-C, returns the best plan so far with a valid dual bound.

    Args:
        problem: A `Problem` or a `Team`.
        backend: "auto", "tree", "graph", "fptas", or a MIP solver: "highs", "cbc", "cpsat",
            "gurobi", "scip", "pulp".
        formulation: "paper", "tight", or "compact", which merges equal histories.
        gap: Stop once |bound − value| ≤ gap × |value|.
        epsilon: The accuracy of the FPTAS.
        time_limit: Seconds of wall-clock time for the whole call. With none, a solve that has no
            proof in reach ends once its gap has stopped closing.
        presolve: Hand a solver only the part of the tree that can beat a quickly found plan.
        warm_start: A policy to start from, or a team's list of them. If it fits, the result is
            never worse. If not, it is repaired where that is possible, and a note says so. True
            gives a MIP solver a start by the FPTAS or by greedy rounding, and False gives it none.
        threads: For a MIP solver, and for the point-based method.
        seed: Likewise. The same seed gives the same plan, unless a time limit ends the solve.
        progress: True shows progress on standard error. A function is called with it.
        options: The MIP solver's native options.
        memory_limit: Gigabytes for the tree, the ILP or the search, and again for the solver.
        log: Keep the MIP solver's log in `result.log`.
        randomised: Find the best mixture of plans instead, of which each run draws one.
        executor: For a `Team`: any `Executor`, or a Dask client, to spread its members over.
        absolute_gap: Also stop once |bound − value| ≤ absolute_gap, in the units of the value. With
            `gap=0`, only this counts. That suits a value that is mostly a constant.
        max_nodes: Find the best finite-state controller with at most so many nodes. The dual bound
            then holds for all such controllers. In a mixture or a team, each policy has this limit.

    Returns:
        The plan, its value and usages as checked against the model, and a dual bound.

    Raises:
        CpomdpError: If a setting is invalid, or the backend is missing or cannot take the problem.
        TooLargeError: If memory runs out before any plan is found.
        SolverError: If a MIP solver crashes before any plan is found.

    Example:
        >>> result = ci.solve(ci.domains.tiger(horizon=4, bound=0.05))
        >>> str(result.status), round(result.value, 3), result.policy.action(["growl-left"] * 3)
        ('optimal', 2.421, 'open-right')
    """
    settings = Settings(
        backend=backend,
        formulation=formulation,
        gap=gap,
        epsilon=epsilon,
        time_limit=time_limit,
        presolve=presolve,
        warm_start=warm_start,
        threads=threads,
        seed=seed,
        progress=progress,
        options=options,
        memory_limit=memory_limit,
        log=log,
        randomised=randomised,
        executor=executor,
        absolute_gap=absolute_gap,
        max_nodes=max_nodes,
    )
    return execute(Instance(problem), settings)


def warm_up() -> None:
    """Compile all the kernels, or load them from the cache, now and not in the first solve."""
    load_kernels()

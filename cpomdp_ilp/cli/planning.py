"""The commands `solve` and `export`."""

from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Any

from typer import Exit, Option

import cpomdp_ilp as ci
from cpomdp_ilp._util.limits import DEFAULT_MEMORY_GB
from cpomdp_ilp._util.text import printable
from cpomdp_ilp.build import writer_for
from cpomdp_ilp.cli import options
from cpomdp_ilp.cli.executors import ExecutorOptions
from cpomdp_ilp.cli.policies import in_words
from cpomdp_ilp.cli.problem_options import ProblemOptions
from cpomdp_ilp.cli.sources import Source
from cpomdp_ilp.errors import CpomdpError
from cpomdp_ilp.results.result import plan_of


def solve(
    source: Source,
    given: ProblemOptions,
    method: options.MethodOptions,
    limits: options.LimitOptions,
    spread: ExecutorOptions,
    save: Annotated[Path | None, Option(help="Write the policy to this JSON file.")] = None,
    depth: options.Depth = 3,
    as_json: options.AsJson = False,
    progress: options.ShowProgress = None,
) -> None:
    """Find the best plan that keeps every bound. Ctrl-C gives the best one so far."""
    options.check_folders(save)
    problem = given.load(source)
    settings = method.settings(problem) | limits.settings()
    settings["progress"] = options.wants_progress(progress)
    if spread != ExecutorOptions() and not isinstance(problem, ci.Team):
        raise CpomdpError("--jobs and --scheduler spread a team; for one problem, use --threads")
    with spread.executor() or nullcontext() as executor:
        result = ci.solve(problem, executor=executor, **settings)
    try:  # Neither a closed pipe nor a full disk may lose both the plan and its summary.
        if save and result.has_plan:
            ci.save_policy(plan_of(result), save)
    finally:
        if as_json:
            options.print_json(result.to_dict())
        else:
            print(result)
    if not result.has_plan:
        raise Exit(1)
    if not (as_json or isinstance(problem, ci.Team)):
        print(f"\n{in_words(plan_of(result), None, depth, max_lines=30)}")


def export(
    source: Source,
    output: Annotated[Path, Option("--output", "-o", help="An .lp or .mps file.")],
    given: ProblemOptions,
    formulation: options.Formulation = "tight",
    presolve: Annotated[bool, Option(help="Leave out what cannot be in an optimal plan.")] = False,
    map_path: Annotated[
        Path | None, Option("--map", help="Write each variable's history to this CSV file.")
    ] = None,
    memory_limit: options.MemoryLimit = DEFAULT_MEMORY_GB,
) -> None:
    """Write the ILP for any other solver."""
    writer_for(output)
    options.check_folders(output, map_path)
    problem: Any = given.load(source)
    ilp = ci.build_ilp(problem, formulation, presolve=presolve, memory_limit=memory_limit)
    ilp.write(output, map_path)
    reach = "full horizon" if problem.full_horizon else "the plan may stop"
    size = f"{ilp.num_variables:,} variables, {ilp.num_rows:,} rows"
    print(f"{printable(output)}: {size} ({formulation}, {reach})")

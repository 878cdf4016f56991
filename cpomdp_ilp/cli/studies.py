"""The commands `compare`, `frontier` and `sizes`."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument, Exit, Option

import cpomdp_ilp as ci
from cpomdp_ilp.cli import options
from cpomdp_ilp.cli.executors import ExecutorOptions
from cpomdp_ilp.cli.problem_options import ProblemOptions
from cpomdp_ilp.cli.sources import SOURCE_HELP, Source
from cpomdp_ilp.cli.words import items, numbers, pairs
from cpomdp_ilp.errors import CpomdpError
from cpomdp_ilp.plots.figures import check_picture
from cpomdp_ilp.studies.table import Table


class Switch(StrEnum):
    off = "off"
    on = "on"
    both = "both"

    def values(self) -> list[bool]:
        return {"off": [False], "on": [True], "both": [False, True]}[self]


@dataclass
class TableOptions:
    output: Annotated[
        Path | None, Option("--output", "-o", help="A .csv or .json file for the rows.")
    ] = None
    as_json: options.AsJson = False

    def check(self, *pictures: Path | None) -> None:
        """Refuse the outputs that cannot be written, before the work is done."""
        options.check_folders(self.output, *pictures)
        for picture in filter(None, pictures):
            check_picture(picture)
        if self.output and self.output.suffix.lower() not in (".csv", ".json"):
            raise CpomdpError(
                f"cannot tell a format from {self.output}; end the name in .csv or .json"
            )

    def deliver(self, table: Table[Any]) -> None:
        if self.as_json:
            options.print_json(table.to_dict())
        else:
            print(table)
        if self.output:
            (table.to_csv if self.output.suffix.lower() == ".csv" else table.to_json)(self.output)


@dataclass
class StudyOptions(TableOptions, ExecutorOptions):
    checkpoint: Annotated[
        Path | None, Option(help="Keep finished rows here, and skip those already in it.")
    ] = None
    progress: options.ShowProgress = None

    @contextmanager
    def running(self, *pictures: Path | None) -> Iterator[dict[str, Any]]:
        """Check the outputs, and give the arguments that say where and how the jobs run."""
        self.check(*pictures)
        options.check_folders(self.checkpoint)
        if self.output and self.checkpoint and self.output.resolve() == self.checkpoint.resolve():
            raise CpomdpError("the output would overwrite the checkpoint; give each its own file")
        with ExitStack() as stack:
            executor = self.executor()
            yield {
                "executor": executor and stack.enter_context(executor),
                "checkpoint": self.checkpoint,
                "progress": _bar(stack) if options.wants_progress(self.progress) else None,
            }


def compare(
    sources: Annotated[list[str], Argument(help=SOURCE_HELP, show_default=False)],
    given: ProblemOptions,
    limits: options.LimitOptions,
    study: StudyOptions,
    backends: Annotated[str, Option(help="With commas.")] = "highs,cbc,cpsat,fptas",
    formulation: Annotated[str, Option(help="One or more of paper, tight, compact.")] = "tight",
    epsilon: Annotated[str, Option(help="One or more accuracies for the FPTAS.")] = "0.05",
    presolve: Annotated[Switch, Option(help="Shrink the ILP first.")] = Switch.off,
    warm_start: Annotated[Switch, Option(help="Give solvers a start.")] = Switch.off,
    option: Annotated[
        list[str] | None, Option(help="backend.name=value, for a MIP solver itself.")
    ] = None,
    plot: Annotated[
        Path | None, Option(help="Draw incumbent and bound over time, for the first instance.")
    ] = None,
    profile: Annotated[Path | None, Option(help="Draw a performance profile.")] = None,
    policies: options.OwnPolicies = None,
) -> None:
    """Run several solvers on the same instances."""
    problems: dict[str, Any] = {source: given.load(source) for source in sources}
    native: dict[str, dict[str, Any]] = {}
    for key, value in pairs(option or []).items():
        backend, _, name = key.partition(".")
        native.setdefault(backend, {})[name] = value
    with study.running(plot, profile) as arrangements:
        comparison = ci.compare(
            problems,
            items(backends),
            formulation=items(formulation),
            epsilon=numbers("--epsilon", epsilon),
            presolve=presolve.values(),
            warm_start=warm_start.values(),
            options=native,
            policies={str(path): partial(ci.load_policy, path) for path in policies or ()},
            **arrangements | limits.settings(),
        )
    study.deliver(comparison)
    if plot:
        ci.plots.plot_progress(comparison, plot)
    if profile:
        ci.plots.plot_profile(comparison, profile)
    raise Exit(all(row.value is None for row in comparison))


def frontier(
    source: Source,
    given: ProblemOptions,
    method: options.MethodOptions,
    limits: options.LimitOptions,
    study: StudyOptions,
    bounds: Annotated[
        str | None, Option(help="With commas, or as low:high. The default is the useful range.")
    ] = None,
    points: Annotated[
        int, Option(min=2, max=10_000, help="How many bounds to spread over a range.")
    ] = 20,
    constraint: Annotated[str, Option(help="The name or index of the one that varies.")] = "0",
    plot: Annotated[Path | None, Option(help="Draw the trade-off.")] = None,
    policies: options.OwnPolicies = None,
) -> None:
    """Show the best value against a constraint's bound."""
    problem = given.load(
        source,
        bound=1.0
        if len([*(given.risky or given.hazard or ()), *(given.penalty or ())]) == 1
        else None,
    )
    chosen: Any = points if bounds is None else numbers("--bounds", bounds.replace(":", ","))
    if bounds and ":" in bounds:
        if len(chosen) != 2:
            raise CpomdpError("a range of bounds is low:high; give their number with --points")
        chosen = np.linspace(chosen[0], chosen[1], points)
    own = _loaded(policies, problem, plot)
    with study.running(plot) as arrangements:
        settings = arrangements | method.settings(problem) | limits.settings()
        curve = ci.frontier(problem, chosen, constraint=constraint, **settings)
    study.deliver(curve)
    if plot:
        ci.plots.plot_frontier(curve, plot, policies=own)
    raise Exit(all(point.value is None for point in curve))


def sizes(
    source: Source,
    given: ProblemOptions,
    method: options.MethodOptions,
    limits: options.LimitOptions,
    table: TableOptions,
    nodes: Annotated[str, Option(help="The numbers of nodes, with commas.")] = "1,2,4,8,16",
    plot: Annotated[Path | None, Option(help="Draw the trade-off.")] = None,
    policies: options.OwnPolicies = None,
) -> None:
    """Show the best value against the number of a controller's nodes."""
    table.check(plot)
    problem = given.load(source)
    settings, own = method.settings(problem) | limits.settings(), _loaded(policies, problem, plot)
    if settings.pop("max_nodes") is not None:
        raise CpomdpError("this command takes a list of sizes; give --nodes, and not --max-nodes")
    listed: Any = [int(n) if n % 1 == 0 else n for n in numbers("--nodes", nodes)]
    curve = ci.size_frontier(problem, listed, **settings)
    table.deliver(curve)
    if plot:
        ci.plots.plot_sizes(curve, plot, policies=own)
    raise Exit(all(point.value is None for point in curve))


def _loaded(paths: list[Path] | None, problem: Any, plot: Path | None) -> dict[str, Any]:
    if paths and not plot:
        raise CpomdpError("--policy is shown in the picture; add --plot")
    return {path.stem: ci.load_policy(path, problem) for path in paths or ()}


def _bar(stack: ExitStack) -> Any:
    from rich.console import Console
    from rich.progress import Progress

    bar = stack.enter_context(
        Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
    )
    task = bar.add_task("solving")
    return lambda done, total: bar.update(task, completed=done, total=total)

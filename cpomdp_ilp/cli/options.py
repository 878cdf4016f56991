"""Options that several commands share."""

import json
import os
import sys
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from cpomdp_ilp._util.limits import DEFAULT_MEMORY_GB
from cpomdp_ilp.cli.words import pairs
from cpomdp_ilp.errors import CpomdpError
from cpomdp_ilp.formats.policy_json import load_policy
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.model.team import Team

AsJson = Annotated[bool, Option("--json", help="Print one JSON object.")]
MemoryLimit = Annotated[float, Option(help="Gigabytes.")]
Formulation = Annotated[str, Option(help="paper, tight or compact.")]
Depth = Annotated[
    int, Option(min=1, help="How many steps to show, if the plan is shown as a tree.")
]
Randomised = Annotated[
    bool, Option("--randomised", "--randomized", help="Mix plans, of which each run draws one.")
]
OwnPolicies = Annotated[
    list[Path] | None, Option("--policy", help="A policy file to show beside. Repeat for more.")
]
ShowProgress = Annotated[
    bool | None,
    Option(
        "--progress/--quiet",
        help="Show progress. The default is to do so on a terminal.",
        show_default=False,
    ),
]


@dataclass
class LimitOptions:
    gap: Annotated[float, Option(help="The relative gap to prove.")] = 1e-4
    absolute_gap: Annotated[
        float, Option(help="A gap in the units of the value. Either gap ends the solve.")
    ] = 0.0
    time_limit: Annotated[float | None, Option(help="Seconds for each solve.")] = None
    memory_limit: MemoryLimit = DEFAULT_MEMORY_GB
    threads: Annotated[int, Option(help="For a MIP solver, and the point-based method.")] = 1
    seed: Annotated[int, Option(help="For a MIP solver, the point-based method and sampling.")] = 0
    max_nodes: Annotated[
        int | None, Option(help="Find the best controller with at most so many nodes.")
    ] = None

    def settings(self) -> dict[str, Any]:
        return asdict(self)


@dataclass
class MethodOptions:
    backend: Annotated[
        str, Option(help="auto, tree, graph, fptas, highs, cbc, cpsat, gurobi, scip or pulp.")
    ] = "auto"
    formulation: Formulation = "tight"
    epsilon: Annotated[float, Option(help="The accuracy of the FPTAS.")] = 0.05
    presolve: Annotated[bool, Option(help="Shrink the ILP before a solver gets it.")] = True
    warm_start: Annotated[bool, Option(help="Give a solver a plan to start from.")] = True
    option: Annotated[list[str] | None, Option(help="name=value, for the MIP solver itself.")] = (
        None
    )
    randomised: Randomised = False
    start_from: Annotated[
        Path | None, Option(help="A policy file. If it fits, the result is never worse.")
    ] = None

    def settings(self, problem: Problem | Team) -> dict[str, Any]:
        settings = asdict(self)
        if start := settings.pop("start_from"):
            if not self.warm_start:
                raise CpomdpError("--start-from is a warm start; leave out --no-warm-start")
            settings["warm_start"] = load_policy(start, problem)
        return {"options": pairs(settings.pop("option") or []), **settings}


def wants_progress(asked: bool | None) -> bool:
    return sys.stderr.isatty() if asked is None else asked


def print_json(content: object) -> None:
    """JSON has no infinite number, so one becomes null."""
    print(json.dumps(json.loads(json.dumps(content), parse_constant=lambda _: None)))


def check_folders(*paths: Path | None) -> None:
    """Refuse an output that cannot be written before the work is done, and not after."""
    for path in filter(None, paths):
        if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
            raise CpomdpError(f"cannot write {path}; name a file in an existing, writable folder")


def plain(name: object) -> object:
    """A state's, an action's or an observation's name, as JSON can hold it."""
    return name if name is None or isinstance(name, int | str) else str(name)

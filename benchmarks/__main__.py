"""Run the benchmarks and print their tables. With --write, put them into the manual."""

import argparse
import platform
import re
import tempfile
from importlib.metadata import version
from pathlib import Path

import psutil

import cpomdp_ilp as ci
from benchmarks import (
    ablation,
    controllers,
    guarantees,
    horizons,
    large,
    limits,
    long,
    no_horizon,
    other_tools,
    paper,
    scenarios,
    simulators,
    solvers,
    speed,
    steps,
    tools,
)

DOCS = Path(__file__).parents[1] / "docs"


def machine() -> str:
    packages = ", ".join(
        f"{name} {version(name)}" for name in ("highspy", "mip", "ortools", "numba")
    )
    described = Path("/proc/cpuinfo").read_text() if platform.system() == "Linux" else ""
    processor = re.search(r"model name\s*: (.*)", described)
    cores = f"{psutil.cpu_count()} cores of {processor[1] if processor else platform.machine()}"
    return f"Measured on {cores}, with Python {platform.python_version()},\n{packages}."


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "sections",
        nargs="*",
        help="as the comments in docs/benchmarks.md name them, such as long or speed",
    )
    parser.add_argument("--write", action="store_true")
    given = parser.parse_args()
    pictures = DOCS if given.write else Path(tempfile.gettempdir())
    sections = {
        "machine": machine,
        "long": lambda: long.report(pictures / "gaps.png"),
        "large": lambda: large.report(pictures / "large.png"),
        "no_horizon": no_horizon.report,
        "steps": steps.report,
        "scenarios": scenarios.report,
        "controllers": controllers.report,
        "speed": speed.report,
        "solvers": lambda: solvers.report(pictures / "profile.png"),
        "horizons": lambda: horizons.report(pictures / "horizons.png"),
        "paper": paper.report,
        "guarantees": guarantees.report,
        "other_tools": other_tools.report,
        "tools": tools.report,
        "simulators": simulators.report,
        "limits": limits.report,
        "ablation": ablation.report,
    }
    if unknown := set(given.sections) - set(sections):
        parser.error(f"no such section: {', '.join(unknown)}")
    ci.warm_up()
    for name in given.sections or sections:
        text = sections[name]()
        print(f"{text}\n", flush=True)
        if given.write:
            page, start, end = DOCS / "benchmarks.md", f"<!-- {name} -->\n", f"\n<!-- /{name} -->"
            before, _, rest = page.read_text().partition(start)
            page.write_text(before + start + text + end + rest.partition(end)[2])


if __name__ == "__main__":
    main()

"""The differential campaign: every method against the exact oracle, on seeded hard cases.

python -m tests.campaign --cases 1000
"""

import argparse
import sys
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from multiprocessing import get_context

import cpomdp_ilp as ci
from tests.support.cases import MIP_BACKENDS, lacks_licence, to_problem
from tests.support.hard import hard_case, outsized_case
from tests.support.judge import faults
from tests.support.routes import FORCED, solve_by
from tests.support.rows import faults_with_rows

OWN_BACKENDS = ("auto", "tree", "graph", *FORCED, "fptas")
METHODS = list(product(("paper", "tight", "compact"), (True, False), (True, False)))
GAPS, EPSILONS = (0.0, 0.0, 1e-4, 0.05), (0.01, 0.2, 0.6)


def run_case(seed, backends=OWN_BACKENDS + MIP_BACKENDS):
    """A tally of (backend, event), and a line for each fault."""
    case, oracle = (outsized_case if seed % 5 == 3 else hard_case)(seed)
    problem = to_problem(case)
    gap, epsilon = GAPS[seed % len(GAPS)], EPSILONS[seed % len(EPSILONS)]
    tally, lines, threads = Counter(), [], 1 + (seed % 7 == 0)
    for backend, (formulation, presolve, warm_start) in product(backends, METHODS):
        if backend == "fptas" and len(problem.constraints) > 1:
            continue
        if backend in ("graph", *FORCED) and (formulation, presolve, warm_start) != (
            "tight",
            True,
            True,
        ):
            continue  # These settings do not reach them.
        seconds = 3 if backend == "graph" else 60
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ci.CpomdpWarning)
            try:
                settings = formulation, gap, epsilon, seconds, presolve, warm_start
                result = solve_by(backend, problem, *settings, threads=threads)
            except Exception as error:
                if lacks_licence(error):
                    continue
                found, events = [f"error: {error!r}"], []
            else:
                found = faults(oracle, result, gap, epsilon if backend == "fptas" else None)
                needed_help = any("did not get" not in note for note in result.notes)
                events = ["overruled" if result.overruled else "completed"] * needed_help
                events += ["unproved"] * (result.limit is not None)
        tally.update((backend, event) for event in ["solves", *events, *["faults"] * bool(found)])
        lines += [
            f"seed {seed}, {backend} {formulation} {presolve=} {warm_start=}: {f}" for f in found
        ]
    for backend in set(backends) & set(MIP_BACKENDS):
        try:
            found = faults_with_rows(seed, backend)
        except Exception as error:
            if lacks_licence(error):
                continue
            found = [f"error: {error!r}"]
        tally.update([("added rows", "solves"), *[("added rows", "faults")] * bool(found)])
        lines += [f"seed {seed}, {backend} with added rows: {fault}" for fault in found]
    return tally, lines


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=1000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--backends", nargs="+", default=OWN_BACKENDS + MIP_BACKENDS)
    given = parser.parse_args()
    ci.warm_up()
    seeds = range(given.first_seed, given.first_seed + given.cases)
    total = Counter()
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for tally, lines in pool.map(run_case, seeds, [given.backends] * len(seeds)):
            total += tally
            for line in lines:
                print(line, file=sys.stderr, flush=True)
    events = ("solves", "faults", "overruled", "completed", "unproved")
    print(f"| backend | {' | '.join(events)} |\n|---|{'--:|' * len(events)}")
    for backend in [*given.backends, "added rows"]:
        print(f"| {backend} | {' | '.join(f'{total[backend, event]:,}' for event in events)} |")
    return any(count for (_, event), count in total.items() if event == "faults")


if __name__ == "__main__":
    sys.exit(main())

"""No horizon: a race with Storm on PRISM's programs, discounted cases, and long finite horizons."""

import math
import time

import cpomdp_ilp as ci
from benchmarks.measure import baseline, figures, isolated, secs, solved, table
from tests.support.cases import cases, to_problem
from tests.support.long import CORPUS, long_problem

REACH = 'Pmax=? [ "notbad" U "goal" ]'
DROPPED = 'R{"dropped_packets"}min=? [ F sched=0 & t=7 & k=19 ]'
ROCKS = "samplerocks", {"N": 12}, 'R{"cost"}min=? [ F "goal" ]'
NETWORK = "network3", {}, DROPPED
# Each with its published value.
PROGRAMS = [
    ("drone", {"N": 4, "R": 1}, REACH, "0.89"),
    ("drone", {"N": 8, "R": 2}, REACH, "0.96"),
    ("refuel", {"N": 6}, REACH, "0.67"),
    ("refuel", {"N": 20}, REACH, "0.24"),
    ("network2", {"K": 20, "T": 8}, DROPPED, "3.20"),
    (*NETWORK, "10.0"),
    ("lanes", {}, 'R{"steps"}min=? [ F z=5 ]', "4,806"),
    (*ROCKS, ""),
]


def report() -> str:
    if CORPUS is None:
        return "Skipped, as CPOMDP_CORPUS is not set."
    B = baseline()
    return "\n\n".join([f"B was {B:.0f} s.", figures(_rows(B)), _race(B), _discounted(B)])


def _problem(name: str, constants: dict[str, int], text: str) -> ci.Problem:
    model = ci.read_model(CORPUS / "prism" / f"{name}.prism", constants=constants)
    return ci.from_property(model, text)


def _rows(B: float) -> list[list[str]]:
    tiger = ci.Problem(ci.read_model(CORPUS / "pomdp" / "tiger.95.pomdp"), math.inf)
    seconds, result = solved(tiger)
    found = f"{result.value:.3f}, {result.status} in B/{B / seconds:.0f}"
    rows = [["tiger.95.pomdp", f"{found}, with {result.policy.num_nodes} nodes"]]
    known = [own for own in cases("variations").values() if own["horizon"] is None]
    proved = sum(
        (result := ci.solve(to_problem(own | {"horizon": math.inf}), randomised=True)).status
        == "optimal"
        and math.isclose(result.value, own["randomised_optimum"], rel_tol=1e-4)
        for own in known
    )
    rows.append([f"{len(known)} fully observed problems, against their LP", f"{proved} proved"])
    for program, horizon in ((ROCKS, 200), (NETWORK, 1000)):
        result = ci.solve(_problem(*program).replace(horizon=horizon), time_limit=B / 2)
        rows.append([f"{program[0]} at h={horizon:,}, in B/2", f"a cost of {result.value:.4g}"])
    return rows


def _race(B: float) -> str:
    rows = []
    for name, constants, text, published in PROGRAMS:
        result = ci.solve(_problem(name, constants, text), time_limit=B)
        (value, seconds), _ = isolated(_storm, name, constants, text, max(round(B / 5), 1))
        sign = -1 if result.problem.model.minimize else 1
        as_good = (
            secs(own.seconds)
            for own in result.trace
            if own.value is not None and sign * (own.value - value) >= -1e-6 * value
        )
        given = "".join(f", {key}={number}" for key, number in constants.items())
        ours = f"{result.value:.4g} / {result.bound:.4g}", f"{result.policy.num_nodes:,}"
        theirs = f"{value:.4g} in {secs(seconds)}", next(as_good, "never"), published
        rows.append([name + given, "max" if sign > 0 else "min", *ours, *theirs])
    header = ["Program", "Sense", "Value / bound", "Nodes", "Storm", "Ours as good after"]
    return table([*header, "Published"], rows)


def _storm(name: str, constants: dict[str, int], text: str, seconds: int) -> tuple[float, float]:
    """Its value, and its seconds after building the model."""
    import stormpy
    import stormpy.pomdp

    program = stormpy.parse_prism_program(str(CORPUS / "prism" / f"{name}.prism"))
    given = ",".join(f"{key}={number}" for key, number in constants.items())
    program = stormpy.instantiate_constants(program, given)[0]
    question = stormpy.parse_property(text, program)
    options = stormpy.BuilderOptions([question.get_raw_formula()])
    options.set_build_choice_labels(True)
    model, began = stormpy.build_model(program, options=options), time.perf_counter()
    found = stormpy.pomdp.verify_with_belief_unfolding(
        model, question, max_exploration_time=seconds
    )
    return float(found.value), time.perf_counter() - began


def _discounted(B: float) -> str:
    rows = []
    for name, case in cases("unbounded").items():
        result = ci.solve(long_problem(case | {"horizon": math.inf}), time_limit=B / 8)
        lead, nodes = (
            (result.value - case["best_known"]) / abs(result.value),
            result.policy.num_nodes,
        )
        pair = f"{result.value:.6g} / {result.bound:.6g}"
        rows.append([name, pair, f"{lead:+.2%}", f"{nodes:,}", f"{nodes / case['nodes']:.1%}"])
    return table(["Case", "Value / bound", "Over the reference", "Nodes", "Of its nodes"], rows)

"""The standard PRISM programs with their constants and sizes, and quick reading of small ones."""

import warnings
from pathlib import Path

import cpomdp_ilp as ci
from cpomdp_ilp._util.confined import Caps
from cpomdp_ilp.formats.prism import reader, storm

PROGRAMS = {
    "maze2-sl": ({"sl": 0.1}, (15, 6, 8)),
    "4x4grid-avoid-sl": ({"sl": 0.1}, (17, 7, 4)),
    "refuel": ({"N": 6}, (208, 8, 50)),
    "drone": ({"N": 4, "R": 1}, (1226, 7, 384)),
    "network2": ({"K": 20, "T": 8}, (4589, 5, 1173)),
    "nrp": ({"K": 8}, (125, 6, 41)),
    "crypt4": ({}, (1972, 10, 510)),
    "samplerocks": ({"N": 12}, (6553, 11, 1645)),
}


def program(corpus, name):
    return ci.read_model(corpus / "prism" / f"{name}.prism", constants=PROGRAMS[name][0])


def read_all(texts):
    """For each text, its model or refusal, and its warnings, all in one process."""
    return dict(zip(texts, Caps(120).run("Storm", _read_all, list(texts)), strict=True))


def _read_all(texts):
    found = []
    for text in texts:
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                is_drn = "@model" in text
                read = reader._from_drn(text, False) if is_drn else reader._from_program(text, {})
            except ci.CpomdpError as error:
                read = str(error)
        found.append((read, [str(own.message) for own in caught]))
    return found


def parse_what_storm_warns_of():
    import stormpy

    Path("model").write_text("ctmc module m x : [0..1]; [] true -> 2 : (x'=1); endmodule")
    with storm.reporting():
        stormpy.parse_prism_program("model", prism_compatibility=True)


def until_goal(model, horizon, bound):
    risky = "bad" if "bad" in model.labels else "!notbad & !goal"
    return ci.reach_avoid(model, horizon, "goal", [ci.ChanceConstraint(risky, bound)])

"""The calls that wrote the files of tests/data/289164c, and that must find them complete."""

import math

import cpomdp_ilp as ci
from tests.support.cases import crossing


def problems():
    """One for each kind of constraint. Some run costs are no simple share of their budget."""
    limits = {
        "hazard": ci.ChanceConstraint(["crashed"], 0.2, hazard={"look": 0.01}),
        "every history": ci.ChanceConstraint(["crashed"], 0.25, scope="every_history"),
        "penalty": ci.PenaltyConstraint([1, 2], 2.5, scope="every_history"),
        "run budget": ci.RunBudget([0.1, 0.2], 0.25, 0.5),
        "odd costs": ci.RunBudget([1 / math.pi, math.e], 3, 0.5),
        "resolution": ci.RunBudget([0.5, 1.5], 1.75, 0.5, resolution=0.5),
        "never spent": ci.RunBudget([1, 1], 50),
    }
    return {name: crossing(constraints=[limit]) for name, limit in limits.items()}


def comparison(path):
    return ci.compare(problems(), ["tree", "highs"], checkpoint=path)


def frontiers(path):
    subjects = problems()["odd costs"], ci.Team([crossing(), problems()["hazard"]])
    return [
        ci.frontier(subject, [0.1, 0.5], checkpoint=path, randomised=randomised)
        for subject in subjects
        for randomised in (False, True)
    ]

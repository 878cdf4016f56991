import pickle

import numpy as np
import pytest

import cpomdp_ilp as ci
from tests.support.cases import crossing

LABELS = {"road": lambda state: state in ("clear", "busy"), "bad": ["busy", "crashed"], "none": []}
MODEL = crossing().model.replace(labels=LABELS)


@pytest.mark.parametrize(
    ("formula", "states"),
    [
        ("road", ("clear", "busy")),
        ("!road", ("across", "crashed")),
        ('!"road" & bad', ("crashed",)),
        ("road & !bad | !road & bad", ("clear", "crashed")),
        ("none", ()),
        ("!(road | bad)", ("across",)),
    ],
)
def test_a_formula_chooses_states_everywhere(formula, states):
    model = pickle.loads(pickle.dumps(MODEL))
    assert model.labels[formula] == model.replace(terminal=formula).terminal == states


@pytest.mark.parametrize(
    ("formula", "why"),
    [
        ("raod", "did you mean 'road'"),
        ("road & bda", "'bda'"),
        ("!(road | bad & none", 'expecting "\\)"'),
    ],
)
def test_a_slip_in_a_formula_is_named(formula, why):
    with pytest.raises(ci.CpomdpError, match=why):
        ci.Problem(MODEL, 2, [ci.ChanceConstraint(formula, 0.1)])
    assert formula not in MODEL.labels


def test_a_run_that_meets_a_risky_state_first_does_not_reach_the_goal():
    limit = ci.ChanceConstraint(["clear"], 1)
    values = [ci.solve(ci.reach_avoid(MODEL, 2, "across", own)).value for own in ([], [limit])]
    assert values == [0.5, 0]
    with pytest.raises(ci.CpomdpError, match="no state"):
        ci.reach_avoid(MODEL, 2, "none")


def test_a_reach_avoid_problem_takes_no_risk_that_would_not_end_a_run():
    model = ci.POMDP(
        [[[0, 0.5, 0.5], [0, 1, 0], [0, 1, 0]]], np.eye(3), np.zeros((3, 1)), [1, 0, 0]
    )
    problem = ci.reach_avoid(model, 3, [1])
    with pytest.raises(ci.CpomdpError, match="call reach_avoid again"):
        problem.replace(constraints=[ci.ChanceConstraint([2], 1)])
    with pytest.raises(ci.CpomdpError, match="give the first one"):
        ci.reach_avoid(problem.model, 3, [2])

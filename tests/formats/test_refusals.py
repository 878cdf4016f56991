"""A refusal names the real cause, and its cure works."""

import numpy as np
import pytest

import cpomdp_ilp as ci
from cpomdp_ilp.cli.words import number_pairs
from tests.support.rddl import converted

DRN = "@type: MDP\n@reward_models\nc d\n@model\nstate 0 {} init\n\taction go {}\n\t\t0 : 1\n"
RDDL = """domain d { types { o: object; c: {@r, @g}; };
pvariables { n: {state-fluent, int, default=0}; go: {action-fluent, bool, default=false}; };
cpfs { n' = n + go; }; reward = n; termination { n > 1; }; }
instance i { domain = d; objects { o: {a}; }; max-nondef-actions = 1; horizon = 3; discount = 1.0; }
"""


@pytest.mark.parametrize(
    ("of_state", "of_action", "line"), [("[0,0]", "[1]", 6), ("[0,0,0]", "[1,2,3]", 5)]
)
def test_a_reward_vector_of_the_wrong_length(write, of_state, of_action, line):
    with pytest.raises(ci.CpomdpError, match=f"line {line}: the reward vector.*length 2"):
        ci.read_model(write("m.drn", DRN.format(of_state, of_action)))


def test_an_environments_rows_can_be_scaled():
    table = {0: {0: [(0.333, 0, 3, False), (0.666, 1, 6, True)]}, 1: {0: [(1, 1, 0, True)]}}
    with pytest.raises(ci.CpomdpError, match="normalise=True"):
        ci.from_gymnasium(table, initial=[0.999, 0])
    model = ci.from_gymnasium(table, initial=[0.999, 0], normalise=True)
    assert (model.reward[0, 0], model.transition[0][0, 1]) == pytest.approx((5, 2 / 3))


def test_a_cost_may_be_a_fraction():
    assert number_pairs("fix=1/3, go=2") == {"fix": 1 / 3, "go": 2}
    for text in ("fix=1/0", "fix=much"):
        with pytest.raises(ci.CpomdpError, match="is no number"):
            number_pairs(text)


@pytest.mark.parametrize(
    ("old", "new", "name"),
    [
        ("{@r, @g}", "{@1..@3}", "a range"),
        ("o: object;", "o: object; q: o;", "a subtype"),
        ("o: object;", "o: object; q: <x: real, y: real>;", "a vector"),
        ("horizon = 3", "horizon = terminate-when (n > 1)", "terminate-when"),
        ("horizon = 3", "horizon = terminate-when (n > 1);", "terminate-when"),
        ("horizon = 3", "horizon = pos-inf", "pos-inf"),
    ],
)
def test_valid_rddl_that_is_not_supported_is_named(old, new, name):
    with pytest.raises(ci.CpomdpError, match=f"{name}.* not supported"):
        converted(RDDL.replace(old, new))


def test_terminal_states_can_be_added_but_not_removed():
    model = converted(RDDL).model
    with pytest.raises(ci.CpomdpError, match=r"terminal=\[\*model.terminal, "):
        model.replace(terminal="n=1")
    assert len(model.replace(terminal=[*model.terminal, "n=1"]).terminal) == 2


def test_a_transition_table_with_the_copies_of_states():
    steps = {"well": {"well": 0.8, "ill": 0.2}, "ill": {"ill": 1}}
    functions = lambda s, a: steps[s], lambda s, a, landed: {s: 1}, lambda s, a: 0  # fmt: skip
    model = ci.from_functions({"well": 1}, ["test"], *functions, None)
    with pytest.raises(ci.CpomdpError, match=r"copies.*the 2 original_states"):
        model.replace(transition=model.transition)
    assert model.replace(transition=[np.eye(2)]).num_states == 2

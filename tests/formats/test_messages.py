"""A refusal names the real cause, and a safe cure."""

import json

import pytest

import cpomdp_ilp as ci
from tests.support.cases import ROOT, crossing

FERRY = (ROOT / "tests" / "data" / "ferry.pomdpx").read_text()
BODY = "actions: 1\nobservations: 1\nT: * identity\nO: * uniform\n"


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("m.pomdpx", "", "the file is empty"),
        ("m.pomdpx", FERRY.replace("calm storm<", "2<"), "sea_1 has one value.*<NumValues>2<"),
        ("m.pomdp", f"states: 2\ncosts: 1\n{BODY}", "--penalty"),
        ("m.pomdp", f"states: 2\ngoals: 1\n{BODY}", "--terminal"),
        ("p.toml", 'version = "1"', "must be a plain number: version = 3"),
        ("p.toml", "version = 4", "upgrade"),
        ("p.toml", "version = 1\nhorizon =\u00a03", "no-break space, so type a plain space"),
    ],
)
def test_in_models_and_problems(write, name, text, message):
    with pytest.raises(ci.CpomdpError, match=message):
        (ci.read_problem if name == "p.toml" else ci.read_model)(write(name, text))


def test_a_state_may_be_called_start(write):
    model = ci.read_model(write("m.pomdp", f"states:\nReady\nStart\nEnd\n{BODY}"))
    assert model.states == ("Ready", "Start", "End")


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        ('<?xml version="1.0"?>\n<Policy version="0.1"><AlphaVector/></Policy>', "SARSOP"),
        ("0\n-1.5 2.25\n\n1\n3 4\n", r"pomdp-solve \(.alpha\)"),
        ("0 1  1 0\n1 0  0 0\n", r"pomdp-solve \(.pg\)"),
        (f"states: 2\n{BODY}", "a model"),
    ],
)
def test_another_tools_policy_is_called_what_it_is(write, text, kind):
    with pytest.raises(ci.CpomdpError, match=f"looks like .*{kind}"):
        ci.load_policy(write("plan", text), crossing())


def test_a_policy_may_give_its_whole_numbers_as_floats(write):
    ci.save_policy(ci.solve(crossing()).policy, path := write("plan.json", ""))
    document = json.loads(path.read_text(), parse_int=float)
    policy = ci.load_policy(write("plan.json", json.dumps(document)), crossing())
    assert ci.evaluate(crossing(), policy).value == pytest.approx(4)

"""One grammar selects states in every kind of model. Python predicates are the oracle."""

import itertools
import pickle

import numpy as np
import pytest

import cpomdp_ilp as ci
from cpomdp_ilp.cli.words import selections
from tests.support.cases import ROOT

VARIABLES = {"boat": ("port", "at-sea", "sunk"), "fuel": ("0", "1", "2"), "lit": ("false", "true")}
TRIPLES = list(itertools.product(*VARIABLES.values()))


def still(count, **arguments):
    tables = [np.eye(count)], np.eye(count), np.zeros((count, 1)), np.eye(count)[0]
    return ci.POMDP(*tables, **arguments)


def selected(model, text):
    return list(model.replace(terminal=text).terminal)


FACTORED = still(18, states=TRIPLES, variables=VARIABLES, labels={"lost": "boat=sunk"})


@pytest.fixture(scope="module")
def lamp():
    pytest.importorskip("stormpy")
    model = ci.read_model(ROOT / "tests" / "data" / "prism" / "lamp.prism")
    return pickle.loads(pickle.dumps(model)).replace(discount=0.9)


@pytest.mark.parametrize(
    ("text", "holds"),
    [
        ("boat=s* & fuel=1", lambda boat, fuel, lit: boat == "sunk" and fuel == 1),
        ("boat!=at-sea & !lost", lambda boat, fuel, lit: boat == "port"),
        ('(boat="port" | "lost") & lit', lambda boat, fuel, lit: boat != "at-sea" and lit),
        ("2*fuel+1 > 2 => lit=false", lambda boat, fuel, lit: fuel == 0 or not lit),
        ("max(fuel, 1)==1 & ~lit", lambda boat, fuel, lit: fuel < 2 and not lit),
    ],
)
def test_expressions_over_a_factored_model(text, holds):
    wanted = [own for own in TRIPLES if holds(own[0], int(own[1]), own[2] == "true")]
    assert selected(FACTORED, text) == wanted


@pytest.mark.parametrize(
    ("text", "why"),
    [
        ("baot=sunk | lit", "did you mean 'boat'"),
        ("boat!=snk", "did you mean 'sunk'"),
        ("fuel=7", "unknown value of fuel"),
        ("boat>1", "named values"),
        ("fuel+1", "type bool"),
        ("lit & fuel", "type bool"),
        ("(lit", 'expecting "\\)"'),
        ("(" * 5000 + "lit", "nested too deeply"),
    ],
    ids=lambda text: text[:20],
)
def test_a_slip_is_refused_with_its_cause(text, why):
    with pytest.raises(ci.CpomdpError, match=why):
        selected(FACTORED, text)


@pytest.mark.parametrize(
    ("text", "holds"),
    [
        ("over & stage!=LAST", lambda door, hint, stage: stage == 2),
        ('"prize">0', lambda door, hint, stage: stage == 2 and door == 1),
        (
            "lit | (won & door<hint)",
            lambda door, hint, stage: (stage == 1 or (stage, door) == (2, 0)) and hint,
        ),
    ],
)
def test_a_programs_constants_formulas_and_observables(text, holds, lamp):
    wanted = [own for own in lamp.states if holds(*(int(word[-1]) for word in own.split()))]
    assert selected(lamp, text) == list(lamp.labels[text]) == wanted


def test_an_empty_selection_is_refused_or_warned_of(lamp):
    with pytest.raises(ci.CpomdpError, match="never 7"):
        selected(lamp, "stage=7")
    with pytest.warns(ci.CpomdpWarning, match="no state"):
        assert selected(lamp, "won & lit & door=0") == []
    assert "over" not in lamp.labels


def test_a_pattern_wins_over_an_expression_with_a_warning():
    model = still(3, states=["x=1 y=4", "x=2 y=2", "x=2 y=4"])
    with pytest.warns(ci.CpomdpWarning, match="read as a pattern"):
        assert selected(model, "x*y=4") == ["x=1 y=4", "x=2 y=4"]
    assert selected(model, "(x*y=4)") == ["x=1 y=4", "x=2 y=2"]


def test_states_that_are_sets_of_words():
    words = [{"level=3", "robot-at___a"}, {"level=1", "mode=@low"}, {"level=10", "mode=@high"}]
    model = still(3, states=[*map(frozenset, words)])
    assert selected(model, "level>2 & !robot-at___a") == [words[2]]
    assert selected(model, "mode=low | level=3") == list(model.labels["level<5"]) == words[:2]


def test_a_problem_file_takes_rddl_and_our_grammar_alike(write):
    pytest.importorskip("pyRDDLGym")
    texts = "burst(old)", "burst___old", "burst___old & (worn___old | !worn___old)"
    head = f"version = 2\nmodel = '{ROOT}/examples/pump.rddl'\nhorizon = 3\n"
    head += f"instance = '{ROOT}/examples/two-pumps.rddl'\n"
    limits = [f"[constraints.c{k}]\nrisky = '{own}'\nbound = 1\n" for k, own in enumerate(texts)]
    model = ci.read_problem(write("p.toml", head + "".join(limits))).model
    for text in texts:
        assert selected(model, text) == [own for own in model.states if "burst___old" in own]


def test_a_comma_in_brackets_ends_no_item_of_a_command():
    assert selections("min(x, y)>1, goal") == ["min(x,y)>1", "goal"]

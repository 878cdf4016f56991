"""PRISM programs and DRN files against the manual, with values worked out by hand or in Python."""

import math
import random
import re

import pytest

import cpomdp_ilp as ci
from cpomdp_ilp._util.confined import Caps
from tests.support.cases import ROOT
from tests.support.prism import parse_what_storm_warns_of, read_all

pytest.importorskip("stormpy")


def program(commands, before="", variables="x : [0..3];"):
    return f"{before}\nmodule m {variables}\n{commands}\nendmodule"


def hidden(commands, before=""):
    deal = "[deal] !on -> 0.5:(on'=true) + 0.5:(on'=true)&(x'=1);"
    before += " observables on endobservables"
    return program(deal + commands, before, "on : bool; x : [0..3];")


def both(expression):
    """The value goes to a reward, which Storm never sees, and to an update, which it does."""
    return program(
        f"[] z=-99 -> (z'={expression});",
        f"const K = -L; const L = 2; rewards true : {expression}; endrewards",
        "x : [-9..9] init -3; t : bool init true; z : [-99..99];",
    )


VALUES = {
    "mod(x, 5)": 2,
    "-x^2 + pow(K, 3) + 2*K^2": 9,
    "(2^3)^2": 64,
    "round(x/2) + round(2.5) + ceil(1/L) + func(floor, x/2)": 1,
    "!t => !t => !t ? 1 : 0": 1,
    "!x=2 & (t <=> x<0) ? 1 : 0": 1,
    "t | t => !t ? 1 : x<-2 ? 2 : 3": 2,
    "x>0 & mod(1, x)=0 ? 1 : 0": 0,
    "floor(0.29*100) + floor(log(8, 2))": 31,
    "(x+7)/L": 2,
}
TWO = "module n y : [0..1]; [a] y=0 -> (y'=1); endmodule "
ONE = "[a] x=0 -> (x'=1);"
SHAPES = {  # the states, and the actions
    program(ONE, TWO): (2, "[] a"),
    program(ONE, TWO + "system m ||| n endsystem"): (4, "[] a a#2"),
    program(ONE, TWO + "system m {a<-b} || n endsystem"): (4, "[] a b"),
    program(ONE, TWO + "system (m |[a]| n) / {a} endsystem"): (2, "[]"),
    program(ONE, TWO + "system m {a<-b} |[a]| n endsystem"): (2, "[] b"),
    program("[a] f -> (x'=1);", "formula f = x=0; module n = m [x=y, a=b] endmodule"): (
        4,
        "[] a b",
    ),
    program("[a] x<3 -> (x'=x+1);", "init x>1 & x<3 endinit"): (2, "[] a"),
    program("[a] g<2 -> true; [] g<2 -> (g'=g+1);", "global g : int;"): (3, "[] a"),
    program("[a] true -> 0.9:(x'=1) + 0.1:true + 1-0.9-0.1:(x'=9);"): (2, "a"),
    program("[a] true -> (x'=x+1);", TWO): (2, "[] a"),
}
REFUSALS = {
    program("[] true -> (x'=(x+1)/2);"): "line 3: the new x must be an int.*'x=0'",
    program("[] true -> (x'=1.0);"): "line 3: .*type int, not double",
    program("", "const M = 7/2;"): "line 1: the constant M must be an int",
    program("", "const a = b; const b = a;"): "line 1: .*cycle",
    program("", "const a = x;"): "line 1: .*uses the variable x",
    program("[] x -> true;"): "line 3: a guard must be of the type bool",
    program("[] x=true -> true;"): "line 3: .*a bool and a number",
    program("[] xx=0 -> true;"): "line 3: .*did you mean 'x'",
    program("[] true -> (x'=2^1^1);"): "line 3: .*ambiguous",
    program("[] true -> (x'=mod(1, x));"): "line 3: .*positive n",
    program("[] true -> (x'=pow(2, x-1));"): "line 3: .*negative power",
    program("[] true -> (x'=1)&(x'=2);"): "line 3: 'x' is given twice",
    program("[] true -> (y'=1);", TWO): "line 3: .*only n may",
    program("[a] true -> (x'=x-1);", TWO): "line 3: .*to -1, out of its range",
    program("[a] true -> 2:true;", TWO.replace("-> ", "-> 0.5:")): "line 1: .*sums to 0.5",
    program("[] true -> -1:(x'=1) + 2:true;"): "line 3: a probability is -1",
    program("", "rewards true : 1/x; endrewards"): "line 1: a reward is inf",
    program("", "rewards [b] true : 1; endrewards"): "line 1: unknown action 'b'",
    program("", variables="c : clock;"): "line 2: .*PTA",
    program("", variables="x : [0..1] init 2;"): "line 2: .*outside its range",
    program("", "module n = m [a=b] endmodule"): "line 2: .*x is declared twice",
    program("", TWO + "system m endsystem"): "lacks the module n",
    program("", "dtmc observables x endobservables"): "a DTMC has no observables",
    "@type: MDP\n@nr_states\n3\n@model\nstate 0 init\naction a\n0 : 1": "@nr_states is 3",
    "@type: DTMC\n@parameters\np\n@model\nstate 0 init\n0 : p": "parameters",
}
WARNINGS = {
    program(ONE, "rewards x=1 : 1; endrewards"): "the deadlock 'x=1'",
    program(ONE, "rewards x=0 : 1; [] true : 1; endrewards"): None,
    program("[a] true -> (g'=1);", "global g : [0..1];"): "global",
    hidden("[a] on -> true; [b] x=1 -> true;"): "only one has the action 'b'",
    hidden("[a] on -> (x'=1-x); [b] on -> true;"): None,
    hidden("[a] on & x=0 -> (x'=1); [done] x=1 -> true;", 'label "goal" = x=1;'): None,
    hidden("[] on & x=0 -> (x'=1); [] on -> true; [] x=1 -> (x'=0);"): "different command",
    hidden("[] on -> (x'=1-x); [] on -> true;"): None,
    program(ONE + "[b] x=1 -> (x'=0);", 'observable "nothing" = true;'): None,
}
CHAIN = program(ONE + "[b] x=0 -> (x'=2); [] x=0 -> true;", "dtmc rewards [a] true : 3; endrewards")
DRN = (
    "@type: MDP\n@parameters\n\n@reward_models\nr \n@nr_states\n2\n@nr_choices\n2\n@model\n"
    "state 0 [1] init\n\taction go [2]\n\t\t0 : 0.75\n\t\t1 : 0.25\n"
    "state 1 [0] goal\n\taction go [0]\n\t\t1 : 1\n"
)
LAYOUTS = [
    DRN,
    DRN.replace("\n", " \t\n"),
    DRN.replace("\n", "\n  \n"),
    DRN.replace("\t", "  ").replace(" : ", ":"),
    DRN.replace("@nr_choices\n2\n", "").replace("@parameters\n\n", ""),
    "// a comment\n" + DRN.replace("init\n", "init // the start\n").rstrip(),
]


def generated(rng, depth):
    """An int expression in PRISM, and the same in Python."""
    if depth == 0:
        return (leaf := rng.choice(["x", "x", "(-2)", "3", "1"])), leaf
    forms = [
        ("({}-{})", "({}-{})"),
        ("mod({}*{},7)", "(({}*{})%7)"),
        ("floor({}/4+{})", "floor({}/4+{})"),
        ("round({}/2)*min({},1)", "floor({}/2+0.5)*min({},1)"),
        ("pow(max({},-2),mod({},3))", "(max({},-2)**(({})%3))"),
        ("({}<0=>{}>0?1:-1)", "(1 if not {}<0 or {}>0 else -1)"),
    ]
    parts = zip(generated(rng, depth - 1), generated(rng, depth - 1), strict=True)
    return tuple(
        f"({form.format(*own)})" for form, own in zip(rng.choice(forms), parts, strict=True)
    )


@pytest.fixture(scope="module")
def read():
    return read_all([*map(both, VALUES), *SHAPES, *REFUSALS, *WARNINGS, CHAIN, *LAYOUTS])


@pytest.mark.parametrize("expression", VALUES)
def test_an_expression_has_the_manuals_value(expression, read):
    model, value = read[both(expression)][0], VALUES[expression]
    assert (model.penalties["reward"][0, 0], model.states[1]) == (value, f"t=true x=-3 z={value}")


def test_generated_updates_agree_with_python():
    rng = random.Random(0)
    pairs = [generated(rng, 3) for _ in range(40)]
    commands = "[] z=0 & x<3 -> (x'=x+1); [] z=0 -> (z'=1)&(y'={});"
    texts = [program(commands.format(own), "", "x:[-3..3]; y:int; z:[0..1];") for own, _ in pairs]
    models = read_all(texts)
    for text, (_, python) in zip(texts, pairs, strict=True):
        values = {x: eval(python, {"x": x, "floor": math.floor}) for x in range(-3, 4)}
        assert set(models[text][0].labels["z=1"]) == {f"x={x} y={y} z=1" for x, y in values.items()}


@pytest.mark.parametrize("text", SHAPES)
def test_modules_compose_as_the_manual_says(text, read):
    model, said = read[text]
    assert (model.num_states, " ".join(model.actions), said) == (*SHAPES[text], [])


@pytest.mark.parametrize("text", REFUSALS)
def test_an_invalid_file_is_refused_with_its_cause(text, read):
    assert re.search(REFUSALS[text], read[text][0])


@pytest.mark.parametrize("text", WARNINGS)
def test_a_rule_of_our_own_warns_only_where_it_matters(text, read):
    model, said = read[text]
    assert isinstance(model, ci.POMDP)
    assert [WARNINGS[text] in own for own in said] == [True] if WARNINGS[text] else not said


def test_a_dtmc_chooses_uniformly_among_its_commands(read):
    model = read[CHAIN][0]
    action = model.actions.index("a+b")
    assert model.transition[action].toarray()[0] == pytest.approx([1 / 3] * 3)
    assert model.penalties["reward"][0, action] == pytest.approx(1)


@pytest.mark.parametrize("text", LAYOUTS)
def test_a_drn_file_in_any_layout(text, read):
    model = read[text][0]
    assert model.transition[0].toarray().tolist() == [[0.75, 0.25], [0, 1]]
    assert (model.penalties["r"].tolist(), model.labels["goal"]) == ([[3], [0]], (1,))


def test_what_storm_prints_becomes_a_warning():
    with pytest.warns(ci.CpomdpWarning, match="Storm warns: The input model is a CTMC"):
        Caps().run("Storm", parse_what_storm_warns_of)


def test_observations_have_names_and_a_policy_with_the_former_ones_loads(tmp_path):
    folder = ROOT / "tests" / "data" / "prism"
    problem = ci.reach_avoid(ci.read_model(folder / "lamp.prism"), 2, "won")
    assert "lit=false prize=5 stage=2" in problem.model.observations
    stored = ci.load_policy(folder / "policy.json", problem)
    ci.save_policy(stored, tmp_path / "again.json")
    assert "#" not in (tmp_path / "again.json").read_text()
    for policy in (stored, ci.load_policy(tmp_path / "again.json", problem)):
        assert ci.evaluate(problem, policy).value == pytest.approx(0.8)
        seen = "stage=1 #5", "lit=true prize=-1 stage=1", "stage=1 #3"
        assert [policy.action([own]) for own in seen] == ["right", "right", "left"]

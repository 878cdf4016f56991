import gzip
import pickle
from pathlib import Path

import pytest

import cpomdp_ilp as ci
from tests.support.cases import ROOT
from tests.support.prism import PROGRAMS, program, until_goal

stormpy = pytest.importorskip("stormpy")
BRIDGE = ROOT / "examples" / "bridge.prism"
SHIPPED = Path(stormpy.__file__).parent / "examples" / "files"
COUNTER = "mdp\nconst int N;\nmodule m\n x : [0..N];\n [up] x<N -> (x'=x+1);\nendmodule\n"


@pytest.fixture(scope="module")
def bridge():
    return ci.read_model(BRIDGE, constants={"hearing": 0.8})


@pytest.mark.parametrize("name", PROGRAMS)
def test_the_standard_programs_have_their_sizes_and_values(name, corpus):
    model = program(corpus, name)
    assert (model.num_states, model.num_actions, model.num_observations) == PROGRAMS[name][1]
    values = {
        "4x4grid-avoid-sl": [(9, 0.1, 0.90075297), (9, 0.05, None)],
        "refuel": [(13, 0.05, 0.054593118), (13, 1, 0.1999006)],
    }
    for horizon, bound, value in values.get(name, ()):
        result = ci.solve(until_goal(model, horizon, bound), gap=1e-7)
        assert (result.value if value else result.status) == (
            pytest.approx(value) if value else "infeasible"
        )


def test_labels_actions_and_reward_structures_carry_over(bridge):
    model = pickle.loads(pickle.dumps(bridge))
    assert model.labels["bad"] == ("heard=0 place=3 rotten=0", "heard=0 place=3 rotten=1")
    assert (
        len(model.labels["!bad & !goal"]) == len(model.labels["!bad"]) - 2 == model.num_states - 4
    )
    assert model.actions == ("[]", "arrive", "knock", "left", "right")
    at = model.states.index("heard=1 place=1 rotten=0")
    assert model.available[at].tolist() == [False, False, True, True, True]
    assert [model.penalties[name][at].tolist() for name in ("knocks", "waiting")] == [
        [0, 0, 1, 0, 0],
        [0, 0, 1, 1, 1],
    ]
    assert "every reward is 0" in ci.solve(ci.Problem(model, 2)).notes[0]


def test_reach_and_avoid_by_hand(bridge):
    """One knock is right 4 times in 5. Two that agree, in 68 runs of 100, are right in 64."""
    assert ci.solve(until_goal(bridge, 3, 1)).value == pytest.approx(0.8)
    assert ci.solve(until_goal(bridge, 4, 0.04)).value == pytest.approx(0.64)


@pytest.mark.parametrize(
    ("file", "goal"), [("mdp/slipgrid.nm", "goal"), ("mdp/die_selection.nm", "one")]
)
def test_an_mdp_agrees_with_storms_own_answer(file, goal):
    theirs = stormpy.build_model(stormpy.parse_prism_program(SHIPPED / file))
    best = stormpy.model_checking(theirs, stormpy.parse_property(f'Pmax=? [F<=9 "{goal}"]'))
    ours = ci.solve(ci.reach_avoid(ci.read_model(SHIPPED / file), 9, goal), gap=1e-9)
    assert 0 < ours.value == pytest.approx(best.get_value(theirs.initial_states[0]))


def test_drn_gives_what_its_program_gives(bridge, tmp_path):
    options = stormpy.BuilderOptions(build_full=True)
    options.set_build_choice_labels()
    text = stormpy.instantiate_constants(stormpy.parse_prism_program(BRIDGE), "hearing=0.8")[0]
    stormpy.io.export_to_drn(stormpy.build_model(text, options=options), tmp_path / "bridge.drn")
    model = ci.read_model(tmp_path / "bridge.drn")
    assert (
        model.actions == bridge.actions
        and model.penalties["waiting"].sum() == bridge.penalties["waiting"].sum()
    )
    assert ci.solve(until_goal(model, 4, 0.04)).value == pytest.approx(0.64)


def test_a_file_as_people_save_it(write):
    text = BRIDGE.read_text().replace("A robot", "Un robot très gêné").replace("\n", "\r\n")
    path = write("bridge.txt", gzip.compress(text.encode("utf-16")))
    assert ci.read_model(path, constants={"hearing": "4/5"}).num_states == 11


@pytest.mark.parametrize(
    ("text", "constants", "why"),
    [
        (COUNTER, {}, r"leaves N undefined.*--const N="),
        (COUNTER, {"n": 3}, "did you mean 'N'"),
        (COUNTER, {"N": 2.5}, "of the type int"),
        (COUNTER.replace("N];", "N]"), {"N": 3}, 'line 5: expecting ";" at column 2'),
        (COUNTER.replace("x<N", "true"), {"N": 3}, "out of its range, in the state 'x=3'"),
        (COUNTER.replace("-> (", "-> 0.9 : ("), {"N": 3}, "sums to 0.9"),
        (COUNTER.replace("mdp", "ctmc"), {"N": 3}, "it is a CTMC"),
        (COUNTER + "init true endinit", {"N": 3}, "4 initial states"),
        ("@type: MDP\n@nr_states\n1\n@model\nstate 0\n7 : 1", {}, "Storm"),
        ("states: 2", {"N": 3}, "only a PRISM program"),
        ("// mdp\n", {"N": 3}, "the file is empty"),
    ],
)
def test_a_fault_is_named_without_noise(text, constants, why, write, capfd):
    with pytest.raises(ci.CpomdpError, match=rf"m\.prism: .*{why}"):
        ci.read_model(write("m.prism", text), constants=constants)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("cap", "why"), [({"time_limit": 1}, "over 1 s"), ({"memory_limit": 0.15}, "over 0.15 GB")]
)
def test_a_huge_program_meets_a_cap(cap, why, write):
    with pytest.raises(ci.TooLargeError, match=why):
        ci.read_model(write("m.prism", COUNTER), constants={"N": 10**9}, **cap)


def test_a_problem_file_names_constants_labels_and_reward_structures(write):
    write("bridge.prism", BRIDGE.read_text())
    head = 'version = 2\nmodel = "bridge.prism"\nconstants = { hearing = 0.8 }\nhorizon = 4\n'
    limit = '[constraints.c]\n{} = "{}"\nbound = {}\n'.format
    values = [
        ci.solve(ci.read_problem(write("p.toml", head + rest))).value
        for rest in (
            'reach = "goal"\n' + limit("penalty", "knocks", 0),
            'minimize = "waiting"\n' + limit("risky", "bad", 0.2),
        )
    ]
    assert values == pytest.approx([0.5, 2])


TWO_DASHES = """
const double p = 0.7;
nondeterministic
module m
 s : [0..2];
 [dash] s=0 -> 0.8:(s'=1) + 0.2:(s'=0);
 [dash] s=0 -> p:(s'=1) + 1-p:(s'=0);
 [walk] s=0 -> 0.33333:(s'=1) + 0.33333:(s'=2) + 0.33333:(s'=0);
endmodule
label "goal" = s=1;
"""


def test_a_label_covers_each_choice_that_has_it(write):
    model = ci.read_model(write("dashes.prism", TWO_DASHES))

    def value(constraint):
        return ci.solve(ci.reach_avoid(model, 1, "goal", [constraint])).value

    by_transition = {"s=0": {"dash": {"s=1": 0.5}}}
    assert [
        value(ci.ChanceConstraint([], 0.01, hazard={"dash": 0.5})),
        value(ci.ChanceConstraint([], 0.01, hazard=by_transition)),
        value(ci.PenaltyConstraint({"dash": 1}, 0)),
        value(ci.RunBudget({"s=0": {"dash": 1}}, 0)),
        value(ci.PenaltyConstraint({"dash": 1, "dash#2": 0}, 0)),
    ] == pytest.approx([1 / 3] * 4 + [0.7])
    text = 'version = 2\nmodel = "dashes.prism"\nhorizon = 1\nreach = "goal"\n'
    barred = ci.read_problem(write("barred.toml", text + '[unavailable]\ndash = ["s=0"]'))
    assert ci.solve(barred).value == pytest.approx(1 / 3)


def test_a_deadlock_that_is_not_observed_bars_no_action(write):
    text = """pomdp
    observables o endobservables
    module m
     s : [0..3]; o : [0..1];
     [go] s=0 -> 0.9:(s'=2)&(o'=1) + 0.1:(s'=3)&(o'=1);
     [go] s=2 -> (s'=1);
    endmodule"""
    model = ci.read_model(write("stuck.prism", text))
    assert ci.solve(ci.reach_avoid(model, 3, "s=1 & o=1")).value == pytest.approx(0.9)


@pytest.mark.parametrize(
    ("text", "why"),
    [
        (TWO_DASHES + "rewards true : 1; endrewards\n" * 2, "several reward structures"),
        (TWO_DASHES.replace("nondeterministic", "smg"), "it is a SMG"),
        ("/* a comment */ mdp", "use //"),
        ('{"jani-version": 1}', "JANI"),
    ],
)
def test_what_storm_would_drop_or_not_name_is_refused(write, text, why):
    with pytest.raises(ci.CpomdpError, match=why):
        ci.read_model(write("odd.prism", text))

import shutil

import numpy as np
import pytest

import cpomdp_ilp as ci
from tests.support.cases import ROOT, crossing

HEAD = 'version = 1\nmodel = "crossing.pomdp"\nhorizon = 2\n'
TABLE = "state,look,go\nclear,0.5,2\nbusy,0.5,3\nacross,0,0\ncrashed,0,0\n"
PENALTY = [[0.5, 2], [0.5, 3], [0, 0], [0, 0]]


@pytest.fixture(autouse=True)
def model_file(tmp_path):
    ci.write_model(crossing().model, tmp_path / "crossing.pomdp")


def test_a_problem_file_gives_named_constraints_of_every_form(write, tmp_path):
    write("energy.csv", TABLE)
    ci.write_model(crossing().model.replace(reward=PENALTY), tmp_path / "energy.pomdp")
    problem = ci.read_problem(
        write(
            "p.toml",
            HEAD
            + """
        full_horizon = true
        [constraints]
        by_name = { risky = ["crashed"], bound = 0.2 }
        by_index = { risky = [3], bound = 0.2 }
        by_pattern = { risky = "cr*", bound = 0.2 }
        by_action = { penalty = { go = 2 }, bound = 9 }
        table = { penalty = "energy.csv", bound = 9 }
        model = { penalty = "energy.pomdp", bound = 9 }
        by_step = { penalty_by_step = [{ look = 7 }, "energy.csv"], bound = 9 }
    """,
        )
    )
    result = ci.solve(problem)
    assert problem.full_horizon and problem.constraint_names[3] == "by_action"
    assert result.usage == pytest.approx([0.1, 0.1, 0.1, 1, 1.85, 1.85, 8.35])


def test_a_problem_file_can_end_runs_and_bar_actions(write):
    text = HEAD + 'discount = 0.5\nterminal = ["crashed"]\n[unavailable]\ngo = ["busy"]'
    model = ci.read_problem(write("p.toml", text)).model
    assert (model.discount, model.terminal, model.available[:, 1].tolist()) == (
        0.5,
        ("crashed",),
        [1, 0, 1, 1],
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEAD.replace("version = 1\n", ""), "needs the line 'version = 3'"),
        (HEAD.replace("1", "4"), "not 4; upgrade"),
        (HEAD + "horizn = 3", "did you mean 'horizon'"),
        (HEAD + "horizon = 3\n", "not valid TOML.*line 4"),
        (HEAD.replace("crossing", "gone"), r"gone\.pomdp: cannot read"),
        (HEAD + "[constraints.c]\nrisky = [3]", "constraint 'c': the key 'bound' is missing"),
        (HEAD + "[constraints.c]\nrisky = ['crashd']\nbound = 0", "constraint 'c'.*mean 'crashed'"),
        (HEAD + "[constraints.c]\nrisky = [3]\npenalty = [1, 1]\nbound = 0", "exactly one of"),
        (HEAD + "[constraints.c]\npenalty_by_step = [[1, 1]]\nbound = 0", "must list 2 penalties"),
    ],
)
def test_faults_in_a_problem_file(write, text, message):
    with pytest.raises(ci.CpomdpError, match=rf"p\.toml.*{message}"):
        ci.read_problem(write("p.toml", text))


def test_a_version_1_problem_file_opens(tmp_path):
    shutil.copytree(ROOT / "tests" / "data" / "v1", tmp_path / "v1")
    assert ci.solve(ci.read_problem(tmp_path / "v1" / "problem.toml")).usage == pytest.approx(
        [0.1, 1.85]
    )


@pytest.mark.parametrize(
    "text",
    [
        TABLE,
        TABLE.replace(",", ";").replace(".", ","),
        TABLE.replace(",", "\t"),
        TABLE.replace("0.5", '"0,5"'),
        "look,go,state,remarks\n.5,2,clear,fine\n.5,3,busy,\n0,0,across,\n0,0,crashed,ouch",
        ",state,look,go\n0,busy,.5,3\n1,clear,.5,2\n2,across,0,0\n3,crashed,0,0",
        "sep=;\n" + TABLE.replace(",", ";"),
        "Energy, in Wh\n,,\n" + TABLE.replace("\n", ",,\n\n"),
        TABLE.upper().replace(",", " , "),
        ",go,look\n3,0,0\n2,0,0\n1,3,.5\n0,2,5e-1",
    ],
)
def test_tables_as_spreadsheets_save_them(write, text):
    np.testing.assert_array_equal(ci.read_penalty(write("t.csv", text), crossing().model), PENALTY)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TABLE.replace("0.5", "0,5"), "line 2: this row is longer than the header"),
        (TABLE.replace("0.5", '"1,500"'), "line 2: 1,500 may be a decimal or a thousand"),
        (TABLE.replace("busy,0.5", 'busy,"0,5"'), "line 3: '0,5' is no penalty"),
        (TABLE.replace("busy,0.5", "busy,"), "line 3: '' is no penalty"),
        (TABLE.replace(",3", ",-3"), "line 3: '-3' is no penalty"),
        (TABLE.replace("busy", "bussy"), "line 3: unknown state 'bussy'; did you mean 'busy'"),
        (TABLE.replace("busy", "clear"), "line 3: the state 'clear' has a second row"),
        (TABLE.replace("across,0,0\n", ""), "the state 'across' has no row"),
        (TABLE.replace("go", "go,").replace("0.5", "0,5"), "line 2: this row is longer"),
        (TABLE.replace("go", "go,note").replace("0.5", "0,5"), "line 1: unknown action 'note'"),
        (TABLE.replace("look", "lok"), "line 1: unknown action 'lok'"),
        (TABLE.partition("\n")[2], "no row names the model's actions"),
    ],
)
def test_an_ambiguous_or_faulty_table_is_refused(write, text, message):
    with pytest.raises(ci.CpomdpError, match=message):
        ci.read_penalty(write("t.csv", text), crossing().model)

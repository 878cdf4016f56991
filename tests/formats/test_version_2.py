"""Guarantees, mixtures and teams in files. Those in tests/data/v2 are never written again."""

import json
import shutil

import pytest

import cpomdp_ilp as ci
from tests.support.cases import ROOT, crossing

V2 = ROOT / "tests" / "data" / "v2"


def test_the_stored_problem_files_open():
    risk, late = ci.read_problem(V2 / "member.toml").constraints
    assert (risk.hazard, late.budget, late.resolution, late.bound) == ({"look": 0.01}, 2, 0.5, 0.6)
    assert ci.solve(ci.read_problem(V2 / "guarded.toml")).value == 0
    team = ci.read_problem(V2 / "team.toml")
    assert (len(team), team.bounds) == (2, (0.3, 1.2))


@pytest.mark.parametrize(
    ("plan", "problem", "randomised"),
    [("mixture", "member", True), ("policies", "team", False), ("mixtures", "team", True)],
)
def test_the_stored_plans_open(plan, problem, randomised, tmp_path):
    problem = ci.read_problem(V2 / f"{problem}.toml")
    loaded = ci.load_policy(V2 / f"{plan}.json", problem)
    found = ci.evaluate(problem, loaded)
    assert found.fits and found.value == pytest.approx(
        ci.solve(problem, randomised=randomised).value, 1e-4
    )
    ci.save_policy(loaded, tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == (V2 / f"{plan}.json").read_text()


@pytest.mark.parametrize(
    ("plan", "problem", "why"),
    [
        ("policies", crossing(), "plans of a team"),
        ("mixture", ci.Team([crossing()]), "holds one plan"),
        ("policies", ci.Team([crossing()] * 3), "has 3"),
    ],
)
def test_plans_for_something_else_are_refused(plan, problem, why):
    with pytest.raises(ci.CpomdpError, match=why):
        ci.load_policy(V2 / f"{plan}.json", problem)


@pytest.mark.parametrize("weight", [0.9, -1, None, "half"])
def test_a_damaged_weight_is_refused(weight, write):
    document = json.loads((V2 / "mixture.json").read_text())
    document["mixture"][1]["weight"] = weight
    with pytest.raises(ci.CpomdpError, match="weight"):
        ci.load_policy(
            write("plan.json", json.dumps(document)), ci.read_problem(V2 / "member.toml")
        )


@pytest.mark.parametrize(
    ("name", "old", "new", "why"),
    [
        ("member", "budget = 2\n", "", "'budget' is missing"),
        ("member", "resolution = 0.5", 'scope = "every_history"', "scope does not go with cost"),
        ("member", "bound = 0.2", "budget = 0.2", "budget does not go with risky"),
        ("guarded", "every_history", "every-history", "did you mean 'every_history'"),
        ("team", "loss", "los", "did you mean 'loss'"),
        ("team", "member.toml", "team.toml", "cannot be a team itself"),
        ("team", "count = 2", "count = 0", "count must be"),
    ],
)
def test_a_slip_in_a_problem_file_is_named(name, old, new, why, tmp_path):
    path = shutil.copytree(V2.parent, tmp_path / "data") / "v2" / f"{name}.toml"
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(ci.CpomdpError, match=why):
        ci.read_problem(path)


@pytest.mark.parametrize(
    ("version", "why"),
    [
        ("2", 'plain number: "version": 2$'),
        ("v2.0", 'plain number: "version": 2$'),
        ("1", 'plain number: "version": 2$'),
        ("4", "up to version 3, not 4; upgrade"),
        (4.0, "up to version 3, not 4; upgrade"),
        (0, 'from 1 to 3: "version": 2$'),
        ([2], "from 1 to 3"),
        (None, """needs the line '"version": 2'$"""),
    ],
)
def test_a_misspelt_version_gets_a_cure_that_works(version, why, tmp_path):
    document = json.loads((V2 / "mixture.json").read_text()) | {"version": version}
    (path := tmp_path / "plan.json").write_text(json.dumps(document))
    with pytest.raises(ci.CpomdpError, match=why):
        ci.load_policy(path, ci.read_problem(V2 / "member.toml"))

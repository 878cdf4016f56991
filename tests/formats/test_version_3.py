"""Files with steps, a property or no horizon. Those in tests/data/v3 are never written again."""

import json
import math
import shutil

import pytest

import cpomdp_ilp as ci
from tests.support.cases import ROOT

V3 = ROOT / "tests" / "data" / "v3"
STEPS = 'model = ["dry.pomdp", "wet.pomdp", "dry.pomdp"]\n'
# Working in each dry step: 3 times 0.9 ** k, at the steps 2k.
DRY_WORK = 3 / (1 - 0.9 * 0.25)


@pytest.fixture
def read(tmp_path):
    shutil.copytree(V3, tmp_path, dirs_exist_ok=True)

    def problem_of(text):
        (tmp_path / "own.toml").write_text(f"version = 3\n{text}")
        return ci.read_problem(tmp_path / "own.toml")

    return problem_of


def dry_work(problem):
    return ci.Policy.from_graph(problem, {0: ("work", 1), 1: ("rest", 0)}, 0)


def test_the_stored_files_open():
    assert ci.solve(ci.read_problem(V3 / "property.toml")).value == pytest.approx(0.19)
    problem = ci.read_problem(V3 / "seasons.toml")
    found = ci.evaluate(problem, ci.load_policy(V3 / "seasons.json", problem))
    assert (found.value, *found.usage) == pytest.approx((DRY_WORK, 4 / 3))
    assert ci.load_policy(V3 / "seasons.json", problem.model).problem.horizon == math.inf


@pytest.mark.parametrize(
    ("text", "horizon"),
    [
        ('model = "dry.pomdp"', math.inf),
        ('model = "dry.pomdp"\nreach = "down"\nhorizon = inf', math.inf),
        ('model = "dry.pomdp"\nproperty = "Pmax=? [F down]"', math.inf),
        (STEPS, 3),
        (STEPS + "horizon = 2", 2),
        (STEPS + "repeat = true", math.inf),
        (STEPS + 'property = "Pmax=? [F<=3 down]"', 3),
    ],
)
def test_the_horizon_of_a_file(read, text, horizon):
    assert read(text).horizon == horizon


def test_each_step_has_its_own_file(read):
    assert ci.solve(read(STEPS)).value == pytest.approx(3 + 0.9 * (4 / 2 + 0.5 * 3 / 4))
    asked = read(STEPS + 'property = "Pmax=? [F<=3 down]"')
    assert ci.solve(asked).value == pytest.approx(1 - 0.9 * 0.5 * 0.9)
    barred = read(STEPS + 'discount = 1\n[unavailable]\nwork = "down"')
    assert ci.solve(barred).value == pytest.approx(3 + 0.9 * (4 + 0.5 * 3))
    assert [own.available.sum() for own in barred.model.steps] == [3, 3, 3]


@pytest.mark.parametrize("key", ['penalty = "fuel"', 'penalty_by_step = ["fuel", "fuel"]'])
def test_a_reward_structure_changes_with_the_step(read, tmp_path, key):
    pytest.importorskip("stormpy")
    for cost in (1, 5):
        (tmp_path / f"{cost}.drn").write_text(
            f"@type: MDP\n@reward_models\nfuel\n@model\nstate 0 [{cost}] init\naction a\n0 : 1\n"
        )
    problem = read(f'model = ["1.drn", "5.drn"]\n[constraints.fuel]\n{key}\nbound = 9')
    assert ci.evaluate(problem, ci.Policy.from_actions(problem, ["a", "a"])).usage == (6,)


@pytest.mark.parametrize(
    ("text", "why"),
    [
        ('model = "dry.pomdp"\ndiscount = 1', "no discount, so it needs a horizon"),
        ('model = "dry.pomdp"\nreach = "down"', "no discount, so it needs a horizon"),
        ('model = "dry.pomdp"\nhorizon = -inf', "if it is not inf"),
        ('model = "dry.pomdp"\nhorizon = nan', "if it is not inf"),
        ('model = "dry.pomdp"\nrepeat = true', "cycles through a list"),
        ('model = "dry.pomdp"\n[constraints.a]\ncost = {work = 1}\nbudget = 1', "finite horizon"),
        ('model = "dry.pomdp"\n[constraints.a]\npenalty_by_step = []\nbound = 1', "finite horizon"),
        ('model = "dry.pomdp"\nproperty = "Pmax=? [F<=2 down]"\nhorizon = 3', "step bound is"),
        ('model = "dry.pomdp"\nproperty = "Pmax=? [F down]"\ndiscount = 1', "remove discount"),
        ('model = "dry.pomdp"\nproperty = 3', "must be a str"),
        ("model = []", "name of a file"),
        ('model = ["dry.pomdp", 2]', "each model must be the name of a file"),
        ('model = ["dry.pomdp", "gone.pomdp"]', r"gone\.pomdp: cannot read"),
        (f"model = ['dry.pomdp', '{ROOT}/examples/rover.pomdp']", "step 1 lacks the state 'up'"),
        (STEPS + "horizon = 4", "end after 3 steps"),
        (STEPS + "horizon = inf", "end after 3 steps"),
        (STEPS + 'repeat = "yes"', "repeat must be"),
        (STEPS + 'repeat = true\nproperty = "Pmin=? [F down]"', "needs a step bound"),
    ],
)
def test_what_a_file_cannot_mean_is_refused(read, text, why):
    with pytest.raises(ci.CpomdpError, match=why):
        read(text)


def test_plans_with_no_horizon_are_strict_json(read, tmp_path):
    problem, path = read('model = "dry.pomdp"'), tmp_path / "plan.json"
    once = ci.Policy.from_actions(problem, ["work"])
    mixture = ci.Mixture([(0.5, once), (0.5, dry_work(problem))])
    for plan, owner, value in [(once, problem, 3), (mixture, problem, (3 + DRY_WORK) / 2)]:
        ci.save_policy(plan, path)
        stored = json.loads(path.read_text(), parse_constant=pytest.fail)
        assert (stored["version"], stored["horizon"]) == (3, None)
        assert ci.evaluate(owner, ci.load_policy(path, owner.model)).value == pytest.approx(value)


def test_steps_are_written_one_at_a_time(read, tmp_path):
    problem = read(STEPS)
    with pytest.raises(ci.CpomdpError, match=r"each of model\.steps"):
        ci.write_model(problem.model, tmp_path / "all.pomdp")
    for t, own in enumerate(problem.model.steps):
        ci.write_model(own, tmp_path / f"{t}.pomdp")
    again = read('model = ["0.pomdp", "1.pomdp", "2.pomdp"]')
    assert ci.solve(again).value == ci.solve(problem).value


def test_ten_years_of_a_published_model(read, corpus):
    files = [str(corpus / "by-year" / f"tiger-metapopT{t}.pomdp") for t in range(1, 11)]
    result = ci.solve(read(f"normalise = true\nmodel = {json.dumps(files)}"), gap=2e-3)
    assert result.value <= 311.07 and result.bound >= 311.035 and result.status == "optimal"

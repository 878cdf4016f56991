import json

import pytest

import cpomdp_ilp as ci
from tests.support.cases import ROOT, crossing, to_problem
from tests.support.hard import hard_case
from tests.support.models import largest_reward

V1 = ROOT / "tests" / "data" / "v1"


@pytest.mark.parametrize("seed", range(30))
def test_a_saved_policy_loads_and_can_be_followed_without_the_package(tmp_path, seed):
    case, oracle = hard_case(seed)
    problem = to_problem(case)
    result = ci.solve(problem, formulation="compact")
    if not result.has_plan:
        assert result.status == "infeasible"
        return
    ci.save_policy(result.policy, tmp_path / "p.json")
    assert (
        ci.evaluate(problem, ci.load_policy(tmp_path / "p.json", to_problem(case))).value
        == result.value
    )
    saved = json.loads((tmp_path / "p.json").read_text())

    def follow(history):
        node = saved["start"]
        if isinstance(node, dict):
            node, history = node.get(str(history[0])), history[1:]
        for seen in history:
            node = saved["nodes"][node]["next"].get(str(seen))
        return None if node is None else int(saved["nodes"][node]["action"])

    assert float(oracle.evaluate(follow)[0]) == pytest.approx(
        result.value, abs=1e-12 * largest_reward(problem)
    )


def test_a_version_1_policy_opens():
    policy = ci.load_policy(V1 / "policy.json", ci.read_model(V1 / "crossing.pomdp"))
    assert (policy.action([]), policy.action(["quiet"]), policy.problem.horizon) == (
        "look",
        "go",
        2,
    )


@pytest.mark.parametrize(
    "change",
    [
        {"discount": 0.9},
        {"initial_belief": [0.5 - 1e-12, 0.5, 0, 1e-12]},
        {"actions": ["go", "look"]},
        {"minimize": True},
    ],
)
def test_another_model_is_refused(change):
    with pytest.raises(ci.CpomdpError, match="made for another model"):
        ci.load_policy(V1 / "policy.json", crossing().model.replace(**change))


def test_rounding_in_the_last_digit_is_the_same_model():
    nudged = crossing().model.replace(initial_belief=[0.5 - 1e-16, 0.5 + 2e-16, 0, 0])
    assert ci.load_policy(V1 / "policy.json", nudged).action([]) == "look"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 4}, "upgrade"),
        ({"horizon": 3}, "horizon is 3, not 2"),
        ({"start": 99}, "damaged"),
        ({"format": 0}, "no saved policy"),
    ],
)
def test_a_foreign_or_damaged_file_is_refused(write, change, message):
    text = json.dumps(json.loads((V1 / "policy.json").read_text()) | change)
    with pytest.raises(ci.CpomdpError, match=message):
        ci.load_policy(write("p.json", text), crossing())

"""Scenarios in problem files and policy files."""

import pytest

import cpomdp_ilp as ci
from tests.formats.test_version_3 import V3, read  # noqa: F401

BOTH = 'scenarios = ["dry.pomdp", "wet.pomdp"]\n'


def test_the_stored_file_opens():
    """Resting and then working risks 0.1 and 0.5, as does working first, which earns more."""
    result = ci.solve(ci.read_problem(V3 / "scenarios.toml"))
    assert [(own.value, *own.usage) for own in result.by_scenario] == [(3, 0.1), (4, 0.5)]
    assert result.value == 3.25


def test_a_scenario_may_have_steps_and_every_key_reaches_all(read):  # noqa: F811
    problem = read(
        'scenarios = [["dry.pomdp", "wet.pomdp"], "dry.pomdp"]\n'
        'horizon = 2\ndiscount = 1\nterminal = "down"\n'
        "[constraints.effort]\npenalty = { work = 1 }\nbound = 9\n"
        "[constraints.wear]\nhazard = { work = 0.5 }\nbound = 1\n"
    )
    found = ci.evaluate(problem, ci.Policy.from_actions(problem, ["work"] * 2))
    assert [own.value for own in found.by_scenario] == pytest.approx([6.6, 5.7])
    assert found.usage == pytest.approx((1.9, 0.725))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (BOTH + 'model = "dry.pomdp"', "not both"),
        (BOTH + "weights = [1]", "weights has shape"),
        (BOTH + "repeat = true", "cycles through a list"),
        ('scenarios = "dry.pomdp"', "must list model files"),
        ("scenarios = [1]", "each scenario must be the name"),
        ('model = "dry.pomdp"\nweights = [1]', "no scenarios here"),
        ('model = ["dry.pomdp", "wet.pomdp"]\nweights = [1, 1]', "no scenarios here"),
    ],
)
def test_a_wrong_file_is_refused(read, text, cause):  # noqa: F811
    with pytest.raises(ci.CpomdpError, match=cause):
        read(text)


def test_a_saved_policy_loads_with_its_scenarios_or_with_a_list_that_holds_its_model(tmp_path):
    problem, path = ci.read_problem(V3 / "scenarios.toml"), tmp_path / "policy.json"
    for own in (problem.scenarios[1], problem):
        ci.save_policy(ci.solve(own).policy, path)
        assert ci.evaluate(problem, ci.load_policy(path, problem)).value == 3.25
    with pytest.raises(ci.CpomdpError, match="another model"):
        ci.load_policy(path, problem.scenarios[0])

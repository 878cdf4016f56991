import pytest

import cpomdp_ilp as ci
from tests.support.cases import crossing


def test_actions_go_in_and_come_out_by_name_or_index():
    problem = crossing()
    policy = ci.solve(problem).policy
    assert [policy.action(seen) for seen in ([], ["quiet"], [0], [0, 0])] == [
        "look",
        "go",
        "go",
        None,
    ]
    unnamed = problem.model.replace(actions=None, observations=None)
    assert ci.solve(problem.replace(model=unnamed)).policy.action([0]) == 1
    with pytest.raises(ci.CpomdpError, match="did you mean 'quiet'"):
        policy.action(["quite"])
    with pytest.raises(ci.CpomdpError, match="list of observations"):
        policy.action("quiet")


def test_a_policy_prints_as_a_tree_with_reach_and_risk():
    policy = ci.solve(crossing(full_horizon=True)).policy
    assert str(policy) == "look  [p=1]\n  quiet -> go  [p=0.5, risk +0.1]\n  noisy -> look  [p=0.5]"
    assert policy.to_text(max_depth=1) == policy.to_text(min_probability=0.6) == "look  [p=1] ..."
    assert policy.to_text(max_lines=2).endswith("  ... (p=0.5)")


def test_evaluate_judges_a_policy_in_another_problem():
    problem = crossing(
        constraints=[ci.PenaltyConstraint({"look": 1, "go": 1}, 1.5), ci.ChanceConstraint([3], 0.2)]
    )
    policy = ci.solve(problem).policy
    assert ci.evaluate(problem, policy).fits
    assert not ci.evaluate(problem.replace(full_horizon=True), policy).fits
    busier = crossing(0.1, model=problem.model.replace(initial_belief=[0.25, 0.75, 0, 0]))
    judged = ci.evaluate(busier, policy)
    assert (judged.value, *judged.usage, judged.fits) == pytest.approx((2, 0.15, False))
    with pytest.raises(ci.CpomdpError, match="other actions or observations"):
        ci.evaluate(ci.domains.tiger(), policy)

from xml.etree import ElementTree

import pytest

import cpomdp_ilp as ci
from tests.support.cases import crossing

NASTY = ['<b>&amp; "go" \\N', "$x^$\x1b[31m\n"]


@pytest.fixture
def policy():
    problem = crossing(full_horizon=True)
    return ci.solve(problem.replace(model=problem.model.replace(actions=NASTY))).policy


def test_dot_shows_reach_and_risk_and_keeps_names_as_text(policy):
    dot = ci.plots.policy_to_dot(policy)
    assert r'label="<b>&amp;amp; \"go\" \\N\np=1"' in dot
    assert r'label="$x^$\\x1b[31m\\n\np=0.5\nrisk +0.1"' in dot
    assert dot.count("->") == 2 and ci.plots.policy_to_dot(policy, max_depth=1).count("->") == 0


def test_svg_and_the_terminal_keep_names_as_text(policy, tmp_path):
    ci.plots.draw_policy(policy, tmp_path / "plan.svg")
    texts = [
        node.text
        for node in ElementTree.parse(tmp_path / "plan.svg").iter()
        if node.tag.endswith("text")
    ]
    assert {NASTY[0], r"$x^$\x1b[31m\n", "risk +0.1", "quiet"} <= set(texts)
    assert "\x1b" not in str(policy)


def test_a_large_plan_is_cut_to_its_likeliest_histories(tmp_path):
    policy = ci.solve(ci.domains.grid(7)).policy
    assert 40 <= ci.plots.policy_to_dot(policy, max_depth=None).count("label=") // 2 <= 80
    ci.plots.draw_policy(policy, tmp_path / "plan.png", None, min_probability=0.05)
    assert (tmp_path / "plan.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(ci.CpomdpError, match=r"\.png, \.svg"):
        ci.plots.draw_policy(policy, tmp_path / "plan.bmp")


def test_the_frontiers_plot_has_steps_under_the_randomised_curve():
    curve, steps = ci.plots.plot_frontier(ci.frontier(crossing(), 6)).axes[0].lines[:2]
    assert list(curve.get_ydata()) == pytest.approx([0, 4, 4.25, 4.5, 4.75, 5])
    assert sorted({(round(x, 6), round(y, 6)) for x, y in steps.get_xydata()}) == [
        (0, 0),
        (0.1, 4),
        (0.5, 5),
    ]


def test_the_profile_counts_a_failed_solver_as_unfinished():
    comparison = ci.compare([crossing(), ci.domains.tiger(3)], ["highs", "absent"])
    lines = {
        line.get_label(): line.get_ydata()[-1]
        for line in ci.plots.plot_profile(comparison).axes[0].lines
    }
    assert lines == {"highs": 1, "absent": 0}
    value, bound = ci.plots.plot_progress(comparison).axes[0].lines
    assert (value.get_ydata()[-1], bound.get_ydata()[-1]) == pytest.approx((4, 4))

"""Policies that a user states, and what is done with them."""

import json
import pickle

import pytest

import cpomdp_ilp as ci
from tests.support.cases import ROOT, crossing

LISTEN_ONCE = {
    "wait": ("listen", {"growl-left": "right", "growl-right": "left"}),
    "right": ("open-right", "wait"),
    "left": ("open-left", "wait"),
}


def listen_once(has_listened, heard):
    if not has_listened:
        return "listen", True
    return "open-right" if heard == "growl-left" else "open-left", False


def machine():
    """Running wears it for good, half of the time. Only a worn one can be serviced."""
    return ci.POMDP(
        [[[0.5, 0.5], [0, 1]], [[1, 0], [1, 0]]],
        [[1, 0], [0, 1]],
        [[2, 0], [1, 0]],
        [1, 0],
        states=["new", "worn"],
        actions=["run", "service"],
        observations=["hum", "rattle"],
        available=[[True, False], [True, True]],
    )


@pytest.mark.parametrize("horizon", [2, 7, 3001])
def test_a_rule_and_a_graph_have_the_value_and_usage_that_arithmetic_gives(horizon):
    problem, rounds = ci.domains.tiger(horizon), horizon // 2
    for policy in (
        ci.Policy.from_rule(problem, listen_once),
        pickle.loads(pickle.dumps(ci.Policy.from_graph(problem, LISTEN_ONCE, "wait"))),
    ):
        found = ci.evaluate(problem, policy)
        assert policy.num_nodes == 3 and found.usage == pytest.approx([0.15 * rounds])
        assert found.value == pytest.approx(-(horizon - rounds) + rounds * (8.5 - 15))


def test_a_fixed_sequence_stops_at_its_end():
    assert ci.evaluate(crossing(), ci.Policy.from_actions(crossing(), ["look", "go"])).value == 5
    assert ci.Policy.from_actions(crossing(), ["look"]).action(["quiet"]) is None
    with pytest.raises(ci.CpomdpError, match="more actions than the horizon"):
        ci.Policy.from_actions(crossing(), ["look"] * 3)
    for wrong, message in (({0: "go", 1: "go"}, "not a mapping"), ([None, "go"], "at step 0")):
        with pytest.raises(ci.CpomdpError, match=message):
            ci.Policy.from_actions(crossing(), wrong)


def test_a_rule_gets_the_initial_observation_and_only_what_can_occur():
    model, calls = machine().replace(initial_observation=["hum", "rattle"]), []

    def rule(step, seen):
        calls.append((step, seen))
        return "run", step + 1

    ci.Policy.from_rule(ci.Problem(model, 2), rule, 0)
    assert calls == [(0, "hum"), (1, "hum"), (1, "rattle")]


@pytest.mark.parametrize(
    ("nodes", "message"),
    [
        ({"a": ("run", {"hum": "a"})}, "step 1, after rattle: the node 'a' has no edge for"),
        ({"a": ("run", "b"), "b": ("service", "a")}, "after hum: .* unavailable in .* 'new'"),
        ({"a": ("run", {"hum": "a", "rattle": "b"}), "b": ("servise", "a")}, "after rattle.*mean"),
        ({"a": ("run", {"hum": "a", "ratle": "a"})}, "at the start.*did you mean 'rattle'"),
        ({"a": ("run", "c")}, "unknown node 'c'"),
        ({"a": ("run", "a"), "unused": ("fly", "a")}, "'unused' has a fault: unknown action"),
        ({"a": "run"}, "must be .action"),
    ],
)
def test_a_fault_in_a_graph_shows_its_history(nodes, message):
    with pytest.raises(ci.CpomdpError, match=message):
        ci.Policy.from_graph(ci.Problem(machine(), 9), nodes, "a")


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda m, o: ({None: "run", "hum": "run"}[o], m), "after rattle: .* raised KeyError"),
        (lambda m, o: ("service" if o else "run", m), "after hum: .* unavailable"),
        (lambda m, o: ("run", (m, o)), "step 13, after .* over 100 nodes"),
        (lambda m, o: ("run", [m]), "must be hashable"),
        (lambda m, o: (0, "run"), "return the action first"),
        (lambda m, o: "run", "must return .action, memory"),
    ],
)
def test_a_fault_in_a_rule_shows_its_history(rule, message):
    with pytest.raises(ci.CpomdpError, match=message):
        ci.Policy.from_rule(ci.Problem(machine(), 50), rule, max_nodes=100)


def test_an_edge_that_another_problem_needs_is_not_taken_for_a_stop(tmp_path):
    short, long = ci.Problem(machine(), 2), ci.Problem(machine(), 5)
    nodes = {"a": ("run", {"hum": "a", "rattle": "b"}), "b": ("service", {})}
    ci.save_policy(policy := ci.Policy.from_graph(short, nodes, "a"), tmp_path / "p.json")
    for use in (
        lambda: ci.evaluate(long, policy),
        lambda: ci.load_policy(tmp_path / "p.json", long),
    ):
        with pytest.raises(ci.CpomdpError, match=r"after rattle, hum: the node .* has no edge"):
            use()


def test_a_file_with_cycles_has_version_3_and_holds_at_any_horizon(tmp_path):
    nodes = {"a": ("run", {"hum": "a", "rattle": None})}
    policy, path = ci.Policy.from_graph(ci.Problem(machine(), 2), nodes, "a"), tmp_path / "p.json"
    for plan in ([policy], ci.Mixture([(1.0, policy)]), policy):
        ci.save_policy(plan, path)
        assert json.loads(path.read_text())["version"] == 3
    for stored in (path, ROOT / "tests" / "data" / "v3" / "policy.json"):
        longer = ci.load_policy(stored, ci.Problem(machine(), 3))
        assert ci.evaluate(longer.problem, longer).value == 2 + 1 + 0.5
        assert str(longer) == "start: go to a\na: run\n    if hum: go to a\n    if rattle: stop"


@pytest.mark.parametrize(
    ("document", "value"),
    [
        ({"start": "a", "nodes": {"a": {"action": "run", "next": "a"}}}, 2 + 1.5 + 1.25),
        ({"start": 0, "nodes": [{"action": "run", "next": {"hum": 0, "rattle": None}}]}, 3.5),
        ({"version": 1, "start": 0, "nodes": [{"action": "run", "next": {"hum": 0}}]}, 3.5),
        ({"actions": ["run", "run"]}, 3.5),
    ],
)
def test_a_file_written_by_hand_needs_no_digests(write, document, value):
    problem = ci.Problem(machine(), 3)
    assert (
        ci.evaluate(problem, ci.load_policy(write("p.json", json.dumps(document)), problem)).value
        == value
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"start": 0, "nodes": [{"action": "run", "next": {"hum": 0}}]}', "no edge for"),
        ('{"start": 0, "nodes": [{"action": "run", "nxt": 0}]}', "did you mean 'next'"),
        ('{"start": 0, "nodes": [{"action": "run", "next": {"hum": 0, "hum": 1}}]}', "twice"),
        ('{"actions": ["run"], "start": 0, "nodes": []}', "both"),
        ('{"actions": ["run"], "horizn": 3}', "did you mean 'horizon'"),
        ('{"nodes": []}', 'needs "start"'),
    ],
)
def test_a_fault_in_such_a_file_is_named(write, text, message):
    with pytest.raises(ci.CpomdpError, match=message):
        ci.load_policy(write("p.json", text), ci.Problem(machine(), 3))


def test_a_controller_is_simulated_run_mixed_and_drawn(tmp_path):
    problem = ci.domains.tiger(40)
    policy = ci.Policy.from_graph(problem, LISTEN_ONCE, "wait")
    sampled = ci.simulate(problem, policy, 4000, confidence=0.9999)
    assert sampled.value.low < -150 < sampled.value.high
    runner = ci.Runner(policy)
    assert [runner.observe("growl-left") for _ in range(40)][-3:] == ["listen", "open-right", None]
    mixture = ci.Mixture([(0.5, policy), (0.5, ci.Policy.from_actions(problem, ["listen"] * 40))])
    assert ci.evaluate(ci.Team([problem] * 2), [mixture, policy]).value == pytest.approx(-95 - 150)
    dot = ci.plots.policy_to_dot(policy)
    assert dot.count("->") == 5 and 'label="wait\\nlisten"' in dot
    ci.plots.draw_policy(policy, tmp_path / "p.svg")
    assert "growl-right" in (tmp_path / "p.svg").read_text()


def test_a_timeline_has_each_step(tmp_path):
    problem = ci.Problem(machine(), 3, [ci.ChanceConstraint(["worn"], 1)], terminal_reward=[8, 0])
    policy = ci.Policy.from_graph(problem, {"a": ("run", {"hum": "a", "rattle": None})}, "a")
    rows = ci.timeline(problem, policy)
    assert [(row.actions["run"], row.stopped, row.value, *row.usage) for row in rows] == [
        (1, 0, 2, 0.5),
        (0.5, 0.5, 3, 0.75),
        (0.25, 0.75, 3.5 + 1, 0.875),
    ]
    assert rows.to_dataframe()["P(run)"].tolist() == [1, 0.5, 0.25]
    team = ci.Team([problem, problem.replace(horizon=1)])
    assert [row.value for row in ci.timeline(team, [policy] * 2)] == [2 + 6, 3 + 6, 4.5 + 6]
    ci.plots.plot_timeline(rows, tmp_path / "t.svg")
    assert "run" in (tmp_path / "t.svg").read_text()

from dataclasses import replace

import numpy as np
import pytest

import cpomdp_ilp as ci
from tests.support.cases import ROOT
from tests.support.rddl import (
    ARCHIVE,
    SIZES,
    as_settings,
    converted,
    environment,
    files_of,
    named,
    surprise,
)

PUMP, TWO = (ROOT / "examples" / f"{name}.rddl" for name in ("pump", "two-pumps"))
LIFT = """
domain lift {
  types { speed : {@slow, @fast}; };
  pvariables {
    GAIN(speed) : { non-fluent, int, default = 1 };
    height : { state-fluent, int, default = 0 };
    slipped : { interm-fluent, bool };
    gear : { action-fluent, speed, default = @slow };
    SENSORS
  };
  cpfs {
    slipped = switch (gear) { case @fast : Bernoulli(0.25), default : false };
    height' = if (slipped) then height else height + GAIN(gear);
    SENSING
  };
  reward = height' - height;
  termination { height >= 3; };
  RULES
}
non-fluents n { domain = lift; non-fluents { GAIN(@fast) = 2; }; }
instance i { domain = lift; non-fluents = n; max-nondef-actions = 1; horizon = 2; discount = 1.0; }
"""


def lift(sensors="", sensing="", rules=""):
    return LIFT.replace("SENSORS", sensors).replace("SENSING", sensing).replace("RULES", rules)


@pytest.mark.parametrize("name", SIZES)
def test_the_competitions_instances_agree_with_the_simulator(name):
    problem = ci.read_rddl(*files_of(name))
    model = problem.model
    assert (model.num_states, model.num_actions, model.num_observations) == SIZES[name]
    assert problem.horizon == 40 and surprise(model, environment(*files_of(name)), 300, 10) < 4.5


@pytest.mark.parametrize("name", ["arcade/Blackjack", "competitions/IPPC2018/PushYourLuck"])
def test_enumerated_and_intermediate_fluents_agree_with_the_simulator(name):
    files = ARCHIVE / name / "domain.rddl", sorted((ARCHIVE / name).glob("instance*.rddl"))[0]
    assert surprise(ci.read_rddl(*files, horizon=5).model, environment(*files), 300, 5) < 4.5


def test_the_comparison_sees_a_wrong_model():
    text = PUMP.read_text().replace("Bernoulli(0.3)", "Bernoulli(0.9)") + TWO.read_text()
    assert surprise(converted(text).model, environment(PUMP, TWO), 1500, 6) > 4.5


@pytest.mark.parametrize(
    ("name", "kind", "horizon", "values"),
    [
        ("CrossingTraffic", "POMDP", 6, {0: -4.24, 0.1: -4.08, 1: -2.8}),
        ("Navigation", "POMDP", 12, {0.1: -8.67973122, 1: -8.39154572}),
        ("Navigation", "MDP", 40, {0.05: -9.56693476}),
    ],
)
def test_the_reference_values(name, kind, horizon, values):
    gone = "second-step ^ " * ((name, kind) == ("Navigation", "POMDP"))
    gone += "~exists_{?x : xpos, ?y : ypos} robot-at(?x, ?y)"
    problem = ci.read_rddl(*files_of(name, kind), horizon=horizon, labels={"gone": gone})
    for bound, value in values.items():
        limited = problem.replace(constraints=[ci.ChanceConstraint("gone", bound)])
        assert ci.solve(limited, gap=1e-8).value == pytest.approx(value)


def test_a_plan_runs_in_the_simulator():
    problem = ci.read_rddl(PUMP, TWO, labels={"burst": "exists_{?p : pump} burst(?p)"})
    by_predicate = ci.ChanceConstraint(lambda state: any("burst" in name for name in state), 0.2)
    result = ci.solve(problem.replace(constraints=[by_predicate]), gap=1e-2)
    by_label = problem.replace(constraints=[replace(by_predicate, risky="burst")])
    assert ci.evaluate(by_label, result.policy).usage == result.usage
    env, outcomes = environment(PUMP, TWO), []
    env.seed(1)
    for _ in range(600):
        env.reset()
        seen, total = [], 0.0
        while (action := result.policy.action(seen)) is not None:
            shown, reward, *_ = env.step(as_settings(action, env))
            seen, total = [*seen, named(shown)], total + reward
        outcomes.append([total, any("burst" in name for name in named(env.state))])
    error = 4 * np.std(outcomes, axis=0) / 600**0.5
    assert (np.abs(np.mean(outcomes, axis=0) - [result.value, *result.usage]) < error).all()


def test_integers_enumerations_and_termination_by_hand():
    """Fast twice is best: 1.5 a step, unless the first has ended the run."""
    problem = converted(lift(), 4)
    assert sorted(map(str, problem.model.terminal)) == ["height=3", "height=4"]
    assert ci.solve(converted(lift())).value == 3 and problem.model.max_horizon is None
    with pytest.raises(ci.CpomdpError, match="horizon=2"):
        converted(lift(), 1).replace(horizon=2)


@pytest.mark.parametrize("block", ["action-preconditions", "state-action-constraints"])
def test_a_rule_makes_an_action_unavailable(block):
    rules = block + " { height > 0 => gear ~= @fast; };"
    assert ci.solve(converted(lift(rules=rules))).value == 1.5 + 0.75 * 1 + 0.25 * 1.5


def test_an_observation_of_the_old_state_is_kept_in_the_state():
    model = converted(lift("rose : { observ-fluent, bool };", "rose = height' > height;")).model
    assert frozenset({"height=2", "previous:height=2"}) in model.states
    assert ci.Runner(ci.solve(ci.Problem(model, 2)).policy).observe("rose") == {"gear=fast"}


@pytest.mark.parametrize(
    ("old", "new", "why"),
    [
        ("height' - height;", "height' - ;", "lift.rddl, line 16: a syntax error at ';'"),
        ("height' - height;", "height' % 2;", "line 16: the character '%'"),
        ("Bernoulli(0.25)", "Normal(0, 1) > 1", "function of slipped: the distribution Normal"),
        ("Bernoulli(0.25)", "Bernoulli(height)", "slipped is undefined: it is drawn with"),
        ("state-fluent, int, default = 0", "state-fluent, real, default = 0.0", "height is real"),
        ("GAIN(gear)", "GAINS(gear)", "did you mean 'GAIN'"),
        ("height >= 3", "Bernoulli(0.5)", "a termination: a random draw"),
        ("default : false", "default : slipped", "need each other"),
        ("default : false", "default : height' > 1", "cannot read the next-state-fluent"),
        ("horizon = 2", "horizon = pos-inf", "horizon that is no number"),
        ("instance i", "// instance i", "0 instance blocks"),
    ],
)
def test_what_is_not_supported_is_named(old, new, why):
    with pytest.raises(ci.CpomdpError, match=why):
        converted(lift().replace(old, new))


def test_a_fault_names_its_file_without_noise(write, capfd):
    with pytest.raises(ci.CpomdpError, match=r"two\.rddl, line 11: a syntax error"):
        ci.read_rddl(PUMP, write("two.rddl", TWO.read_text().replace("horizon =", "horizon")))
    assert capfd.readouterr() == ("", "")


def test_a_problem_file_takes_expressions(write):
    text = f"version = 2\nmodel = '{PUMP}'\ninstance = '{TWO}'\n"
    text += "[constraints.loss]\nrisky = ['burst(old)', 'burst(@new)']\nbound = 0.2\n"
    problem = ci.read_problem(write("p.toml", text))
    assert (problem.horizon, problem.full_horizon, problem._monitors[0].risky.sum()) == (
        6,
        True,
        12,
    )


SWITCHES = """
domain lift {
  pvariables {
    n : { state-fluent, int, default = 0 };
    a : { action-fluent, bool, default = false };
    b : { action-fluent, bool, default = false };
    rest : { action-fluent, bool, default = true };
  };
  cpfs { n' = n + a + b; };
  reward = a + b + 0.5 * ~rest;
}
non-fluents f { domain = lift; }
instance i { domain = lift; non-fluents = f; max-nondef-actions = 3; horizon = 1; discount = 1.0; }
"""


def test_a_joint_action_costs_and_risks_what_its_parts_do():
    problem = converted(SWITCHES)
    priced = ci.PenaltyConstraint({"a": 1, "b": 2}, 9)
    risky = ci.ChanceConstraint([], 1, hazard={"a": 0.5, "b": 0.2})
    result = ci.solve(problem.replace(constraints=[priced, risky]))
    assert (result.value, *result.usage) == pytest.approx((2.5, 3, 0.6))


def test_an_action_goes_to_the_simulator_as_a_dict(write):
    for text, reward in ((SWITCHES, 2.5), (lift().replace("0.25", "0"), 2)):
        env = environment(write("all.rddl", text), None)
        env.reset()
        action = ci.solve(converted(text, 1)).policy.action([])
        assert env.step(action.as_dict())[1] == reward


def test_a_set_or_words_in_any_order_name_an_observation():
    policy = ci.solve(converted(PUMP.read_text() + TWO.read_text(), 3)).policy
    both = frozenset({"rattles___old", "rattles___new"})
    names = both, set(both), "rattles___old rattles___new", "rattles___new rattles___old"
    assert len({policy.action([name]) for name in names}) == 1


@pytest.mark.parametrize(
    ("old", "new"),
    [("n + a + b", "n + a / 2"), ("non-fluents = f;", "non-fluents = f; init-state { n = 2.5; };")],
)
def test_a_value_outside_its_type_is_refused(old, new):
    with pytest.raises(ci.CpomdpError, match="must be of type int, and is of type real"):
        converted(SWITCHES.replace(old, new))

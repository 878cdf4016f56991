"""A property means what it means to Storm."""

import math
import pickle
from itertools import product

import numpy as np
import pytest

import cpomdp_ilp as ci
from tests.support.cases import ROOT, crossing
from tests.support.prism import read_all

stormpy = pytest.importorskip("stormpy")
BRIDGE = ROOT / "examples" / "bridge.prism"
SIZE = 4


def random_program(seed):
    """An MDP with loops that cost nothing, traps, and at times a deadlock or a goal at first."""
    rng = np.random.default_rng(seed)
    commands, costs = [], []
    for x, action in product(range(SIZE), "ab"):
        first, second = rng.integers(SIZE + 2 - seed % 2, size=2)
        if action == "a" or rng.random() < 0.8:
            commands.append(f"[{action}] x={x} -> 0.25:(x'={first}) + 0.75:(x'={second});")
            costs.append(f"[{action}] x={x} : {rng.choice([0, 0, 1, 3])};")
    return f"""mdp
        const int K = 2;
        module m x : [0..{SIZE + 1}]; {" ".join(commands)} [a] x={SIZE} -> true; endmodule
        rewards "cost" x=1 : 0.5; {" ".join(costs)} endrewards
        label "goal" = x={SIZE} | x={3 if seed % 5 else 0};
        label "safe" = x!=2;"""


@pytest.fixture(scope="module")
def programs(tmp_path_factory):
    """Each as our model and as Storm's program."""
    found, path = [], tmp_path_factory.mktemp("properties") / "model.prism"
    for text, (model, _) in read_all([*map(random_program, range(24))]).items():
        path.write_text(text)
        if model.labels["goal"]:
            found.append((model, stormpy.parse_prism_program(path)))
    return found


@pytest.fixture(scope="module")
def bridge():
    return ci.read_model(BRIDGE, constants={"hearing": 0.8})


def storms_answer(program, text):
    asked = stormpy.parse_properties(text, program)
    model = stormpy.build_model(program, asked)
    return float(stormpy.model_checking(model, asked[0]).get_value(model.initial_states[0]))


def best_without_memory(problem):
    """That is the optimum of an MDP with no horizon."""
    model, values = problem.model, []
    shown = [model.observations[o] for o in model.observation[0].indices]
    start = int(model.initial_belief.argmax())
    choices = [np.flatnonzero(row) for row in model.available]
    for actions in product(*(own[:1] if own.size > 2 else own for own in choices)):
        edges = {seen: s for s, seen in enumerate(shown)}
        nodes = {s: (model.actions[a], edges) for s, a in enumerate(actions)}
        values.append(ci.evaluate(problem, ci.Policy.from_graph(problem, nodes, start)).value)
    return min(values) if model.minimize else max(values)


@pytest.mark.parametrize(
    "text",
    [
        'Pmax=? [ "safe" U<=3 "goal" ]',
        'Pmin=? [ x!=1 U<=K+1 "goal" | x=2 ]',
        'Pmax=? [ F<3 "goal" & x>0 | x=0 & false | "goal" ]',
        'Pmin=? [ F[0,4] "goal" ]',
        'R{"cost"}min=? [ C<=4 ]',
        "Rmax=? [ C<=3 ]",
    ],
)
def test_a_bounded_property_has_storms_value(programs, text):
    for model, program in programs[:10]:
        found = ci.solve(ci.from_property(model, text), gap=1e-9).value
        assert found == pytest.approx(storms_answer(program, text), abs=1e-9)


@pytest.mark.parametrize(
    "text",
    [
        'Pmax=? [ "safe" U "goal" ]',
        'Pmin=? [ "safe" U "goal" ]',
        'Pmin=? [ F "goal" ]',
        'R{"cost"}min=? [ F "goal" ]',
        'R{"cost"}max=? [ F "goal" ]',
    ],
)
def test_an_unbounded_property_has_storms_value(programs, text):
    values = set()
    for model, program in programs:
        theirs = storms_answer(program, text)
        try:
            found = best_without_memory(ci.from_property(model, text))
        except ci.CpomdpError as error:
            assert theirs == math.inf, error
        else:
            assert found == pytest.approx(theirs, abs=1e-5)
        values.add(round(theirs, 3))
    assert len(values) > 2 and (math.inf in values) == (text[0] == "R")


def test_constraints_end_with_the_run(bridge):
    limits = [ci.PenaltyConstraint([1] * 5, 9), ci.ChanceConstraint([], 1, hazard=[0.5] * 5)]
    for text, value in [
        ('R{"waiting"}min=? [F "goal" | "bad"]', 1),
        ('Pmin=? [F "bad"]', 0.5),
    ]:
        problem = pickle.loads(pickle.dumps(ci.from_property(bridge, text, limits)))
        nodes = {0: ("arrive", 1), 1: ("left", 2), 2: ("[]", 2)}
        found = ci.evaluate(problem, ci.Policy.from_graph(problem, nodes, 0))
        assert (found.value, *found.usage) == pytest.approx((value, 2, 0.75))


def test_a_dead_end_is_no_goal_even_if_it_is_risky(bridge):
    problem = ci.from_property(
        bridge, 'R{"waiting"}min=? [F "goal"]', ci.ChanceConstraint("bad", 1)
    )
    nodes = {0: ("arrive", 1), 1: ("left", 2), 2: ("[]", 2)}
    found = ci.evaluate(problem, ci.Policy.from_graph(problem, nodes, 0))
    assert (found.value, *found.usage) == (math.inf, 0.5)


def test_the_cost_until_a_goal_with_a_bound_counts_until_the_first_of_both(bridge):
    assert ci.solve(ci.from_property(bridge, 'R{"waiting"}max=? [F<=4 "goal"]')).value == 3
    assert ci.solve(ci.from_property(bridge, 'R{"waiting"}max=? [F<=4 heard>0]')).value == 1


def test_a_risky_state_does_not_end_the_run(bridge):
    problem = ci.from_property(bridge, 'Pmax=? [F<=3 "goal"]', ci.ChanceConstraint("heard=1", 1))
    assert ci.solve(problem).value == pytest.approx(0.8)


def test_any_model_takes_a_property():
    model = crossing().model
    ours = ci.from_property(model, '"mine": Pmax=? [ F<=2 "crashed" ]; // why not')
    assert 0 < ci.solve(ours).value == ci.solve(ci.reach_avoid(model, 2, ["crashed"])).value
    with pytest.raises(ci.CpomdpError, match="give the first model"):
        ci.from_property(ours.model, "Pmax=? [F<=2 clear]")


@pytest.mark.parametrize(
    ("text", "why"),
    [
        ('P=? [F "goal"]', "Pmax=. or Pmin"),
        ('P>=0.5 [F "goal"]', "threshold"),
        ('Pmax=? [G !"bad"]', "always"),
        ('Pmax=? [X "goal"]', "next"),
        ('Pmax=? [F>=3 "goal"]', "a lower one"),
        ('Pmax=? [F[2,3] "goal"]', "a lower one"),
        ('Pmax=? [F{"knocks"}<=3 "goal"]', "RunBudget"),
        ('Pmax=? [F<=0 "goal"]', "no step"),
        ('Pmax=? [F<=2.5 "goal"]', "step bound"),
        ('Pmax=? [F<=T "goal"]', "constant 'T'"),
        ('Pmax=? [F "gaol"]', "did you mean 'goal'"),
        ('Pmax=? [F ("bad" U "goal")]', "nested"),
        ('Pmax=? [F P>0.5 [F "goal"]]', "nested"),
        ('Pmax=? [!(F "goal")]', "nested"),
        ('Pmax=? ["bad" & F "goal"]', "wrong operands"),
        ('Pmax=? [F "goal"]; Pmin=? [F "bad"]', "several"),
        ('multi(Pmax=? [F "goal"], P<=0.1 [F "bad"])', "only one P or R"),
        ('Rmin=? [F "goal"]', "name one"),
        ('R{1}min=? [F "goal"]', "by its name"),
        ('R{"knock"}min=? [F "goal"]', "did you mean 'knocks'"),
        ('R{"knocks"}min=? [!"bad" U "goal"]', "not R with U"),
        ('R{"knocks"}min=? [S]', "long run"),
        ('R{"knocks"}max=? [F "goal"]', "infinite if a policy may miss"),
        ("Pmax=?" + " " * 50_000 + "F", "only one P or R"),
        (3, "must be a str"),
    ],
    ids=lambda given: str(given)[:40],
)
def test_what_cannot_be_asked_is_refused(bridge, text, why):
    with pytest.raises(ci.CpomdpError, match=why):
        ci.from_property(bridge, text)


def test_a_goal_that_no_state_meets_has_the_probability_0(bridge):
    with pytest.warns(ci.CpomdpWarning, match="holds in no state"):
        problem = ci.from_property(bridge, "Pmax=? [F heard>7]")
    assert (ci.solve(problem).status, ci.solve(problem).value) == ("optimal", 0)

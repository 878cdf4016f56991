"""Runs in a simulator, against `evaluate` on the tables that the simulator follows."""

import math
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace
from multiprocessing import get_context

import gymnasium
import numpy as np
import pytest
from distributed import Client

import cpomdp_ilp as ci
from cpomdp_ilp._util.arrays import factorised
from cpomdp_ilp.execution import rollouts
from tests.support.simulators import Tables, machine, risk_problem

MODEL = machine()
PROBLEM, WORLD = risk_problem(MODEL, 0.2), Tables(MODEL).simulator()
WEAR = np.array([[1.0, 0, 0], [3, 1, 0], [0, 0, 2]])


def wear(states, action):
    return WEAR[states, MODEL.actions.index(action)]


def careful(problem):
    nodes = {
        "go": ("fast", {"hum": "go", "rattle": "doubt"}),
        "doubt": ("slow", {"hum": "go", "rattle": "mend"}),
        "mend": ("service", "go"),
    }
    return ci.Policy.from_graph(problem, nodes, "go")


def always(problem, action):
    return ci.Policy.from_graph(problem, {"on": (action, "on")}, "on")


def assert_agrees(problem, plan, world, runs=30_000, **given):
    exact = ci.evaluate(problem, plan)
    found = ci.simulate(problem, plan, runs, simulator=world, confidence=0.9999, **given)
    for estimate, x in zip((found.value, *found.usage), (exact.value, *exact.usage), strict=True):
        assert estimate.low - 1e-4 <= x <= estimate.high + 1e-4
        assert estimate.high - estimate.low < 12 * max(abs(x), 1) / runs**0.5
    assert found.missing_edges == 0


@pytest.mark.parametrize("terminal", [(), ["broken"]])
@pytest.mark.parametrize("dense", [0, 1000])
def test_each_kind_of_constraint_agrees_with_the_exact_figures(terminal, dense, monkeypatch):
    monkeypatch.setattr(rollouts, "_DENSE", dense)
    model = machine(terminal=terminal, penalties={"wear": WEAR})
    constraints = [
        ci.ChanceConstraint(["broken"], 1, name="break", steps=3),
        ci.ChanceConstraint(["worn"], 1, name="age", hazard=[0.1, 0, 0]),
        ci.PenaltyConstraint(model.penalties["wear"], 9),
        ci.PenaltyConstraint(lambda step, action: step * (action == "slow"), 9, name="delay"),
        ci.RunBudget(WEAR, 5, 1, name="wear"),
        ci.RunBudget([0.1, 0, 0], 0.3, 1, name="noise"),
    ]
    problem = ci.Problem(model, 6, constraints)
    world = Tables(model).simulator(
        is_risky={"break": lambda s: s == 2, "age": lambda s: s == 1},
        hazard=lambda s, action: 0.1 * (action == "fast"),
        penalties={"idle": lambda s, action: 1, "wear": wear},
    )
    plan = ci.Mixture([(0.75, careful(problem)), (0.25, always(problem, "fast"))])
    assert_agrees(problem, plan, world)


def test_many_actions_are_told_apart():
    model = ci.domains.random(3, num_states=4, num_actions=130, num_observations=3).model
    problem = ci.Problem(model, 3)
    policy = ci.Policy.from_rule(problem, lambda _, seen: ({0: 129, 1: 64}.get(seen, 0), None))
    assert_agrees(problem, policy, Tables(model).simulator())


def test_a_team_adds_up_runs_in_each_members_simulator():
    members = [PROBLEM, risk_problem(machine(0.6), 0.2, horizon=3)]
    worlds = [Tables(own.model).simulator() for own in members]
    assert_agrees(ci.Team(members), [careful(own) for own in members], worlds)


def test_tables_by_step_meet_a_simulator_that_keeps_the_time():
    models = [machine(0.0), machine(0.6)]
    problem, seasons = risk_problem(ci.from_steps(models, repeat=True), 1), [*map(Tables, models)]

    def step(rng, states, action):
        after, seen, reward = seasons[states[0, 0] % 2].step(rng, states[:, 1], action)
        return np.column_stack([states[:, 0] + 1, after]), seen, reward

    def start(rng, n):
        return np.column_stack([np.zeros(n, int), seasons[0].start(rng, n)])

    world = ci.Simulator(start, step, MODEL.actions, lambda s: s[:, 1] == 2, discount=0.9)
    assert_agrees(problem, careful(problem), world)


def test_with_no_horizon_the_intervals_cover_the_runs_that_were_cut_short():
    problem = risk_problem(machine(terminal=["broken"]), 1, math.inf)
    world, policy = Tables(problem.model).simulator(), careful(problem)
    assert_agrees(problem, policy, world, runs=3000)
    short = ci.simulate(problem, policy, 1000, simulator=world, max_steps=3)
    assert short.cut_short == round(1000 * (1 - short.usage[0].mean)) > 0
    assert (short.usage[0].high, short.value.high) == (1, math.inf)


@pytest.mark.parametrize("full_horizon", [True, False])
def test_a_missing_edge_fails_every_risk_and_run_budget(full_horizon):
    model = machine(0.0, observations=["hum", "rattle"], risky=[]).replace(observation=[[1, 0]] * 3)
    constraints = [ci.ChanceConstraint(["broken"], 1), ci.RunBudget([1, 1, 1], 9, 1)]
    problem = ci.Problem(model, 3, constraints, full_horizon)

    def step(rng, states, action):
        return states, rng.choice(["hum", "rattle", "bang"], len(states), p=[0.8, 0.1, 0.1]), 0

    world = replace(WORLD, step=step)
    found = ci.simulate(problem, ci.solve(problem).policy, simulator=world)
    assert found.missing_edges / found.runs == pytest.approx(1 - 0.8**2, abs=0.02)
    assert [own.mean for own in found.usage] == [found.missing_edges / found.runs] * 2
    assert "no edge" in str(found)


def test_a_chosen_stop_is_no_missing_edge():
    problem = risk_problem(MODEL, 0.02, full_horizon=False)
    solved = ci.solve(problem).policy
    assert not ci.evaluate(problem.replace(full_horizon=True), solved).fits
    for policy in (solved, ci.Policy.from_actions(problem, ["fast"])):
        assert_agrees(problem, policy, WORLD)


def test_the_runs_depend_on_the_seed_and_not_on_the_executor():
    world, policy = replace(WORLD, batch_size=100), careful(PROBLEM)

    def work(**given):
        model = ci.from_simulator(world, np.copy, 2, 40, **given)
        found = ci.simulate(PROBLEM, policy, 450, simulator=world, **given)
        return found, [own.toarray().tolist() for own in model.transition]

    here = work()
    with (
        ThreadPoolExecutor(3) as threads,
        ProcessPoolExecutor(1, get_context("spawn")) as process,
        Client(
            processes=False, n_workers=1, host="127.0.0.1", protocol="tcp", dashboard_address=None
        ) as client,
    ):
        assert [work(executor=own) for own in (threads, process, client)] == [here] * 3
        with pytest.raises(ci.CpomdpError, match="top level of a module"):
            local = replace(world, is_risky=lambda s: s > 1)
            ci.simulate(PROBLEM, policy, simulator=local, executor=process)
    assert all(own != other for own, other in zip(work(seed=1), here, strict=True))


def test_a_limit_keeps_the_finished_batches():
    world, policy, told = replace(WORLD, batch_size=100), careful(PROBLEM), []

    def interrupt(moment):
        told.append(moment.stage)
        if len(told) == 3:
            raise KeyboardInterrupt

    stopped = ci.simulate(PROBLEM, policy, simulator=world, progress=interrupt)
    assert stopped == replace(ci.simulate(PROBLEM, policy, 300, simulator=world), limit="interrupt")
    assert told[-1] == "simulate, 10,000 runs: 3 of 100 batches"
    late = ci.simulate(PROBLEM, policy, simulator=world, time_limit=0)
    assert (late.runs, late.limit) == (100, "time")


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda s: 1 / 0, "raised ZeroDivisionError"),
        (lambda s: (s, "hum"), "three things"),
        (lambda s: (s * np.nan, "hum", 0), "state with NaN"),
        (lambda s: (s[1:], "hum", 0), "shape"),
        (lambda s: (s[:, None], "hum", 0), "shape"),
        (lambda s: (s, s[1:], 0), "observation has the shape"),
        (lambda s: (s, s * np.nan, 0), "observation is NaN"),
        (lambda s: (s, [{}] * len(s), 0), "hashable"),
        (lambda s: (s, "hum", s * np.nan), "reward is NaN"),
        (lambda s: (s, "hum", s[:, None]), "reward has the shape"),
        (lambda s: (s, "hum", None), "reward must be a number"),
    ],
)
def test_a_faulty_simulator_is_reported_with_the_step_and_the_action(spoil, words):
    world = replace(WORLD, step=lambda rng, s, a: spoil(s) if a == "slow" else (s, "hum", 0))
    policy = ci.Policy.from_actions(PROBLEM, ["fast", "fast", "slow"])
    with pytest.raises(ci.CpomdpError, match=f"at step 2, with the action 'slow'.*{words}"):
        ci.simulate(PROBLEM, policy, 10, simulator=world)
    with pytest.raises(ci.CpomdpError, match=f"at step 0, with the action 'slow'.*{words}"):
        ci.from_simulator(world, np.copy, 2, 10)


@pytest.mark.parametrize(
    ("constraint", "changes", "words"),
    [
        (ci.ChanceConstraint(["broken"], 1), {"is_risky": None}, "is_risky="),
        (ci.ChanceConstraint(["broken"], 1), {"is_risky": lambda s: s / 4}, "True or False"),
        (ci.ChanceConstraint(["broken"], 1), {"actions": ["fast"]}, "action 'slow'"),
        (ci.ChanceConstraint(["worn"], 1), {}, "risky states differ"),
        (ci.ChanceConstraint(["worn"], 1), {"is_risky": {"age": np.copy}}, "no such name"),
        (ci.ChanceConstraint(["broken"], 1, hazard=[0.1, 0, 0]), {}, "hazard="),
        (ci.ChanceConstraint(["broken"], 1, already_failed=[0, 0.1, 0]), {}, "already_failed"),
        (ci.PenaltyConstraint(WEAR, 1), {"penalties": {"wear": wear}}, "the name of one"),
        (
            ci.PenaltyConstraint(WEAR, 1, name="wear"),
            {"penalties": {"wear": wear}, "max_penalties": {"wear": 2}},
            "is 3, and must be from 0 to 2",
        ),
    ],
)
def test_what_the_simulator_cannot_measure_is_refused(constraint, changes, words):
    problem = ci.Problem(MODEL, 3, [constraint])
    with pytest.raises(ci.CpomdpError, match=words):
        ci.simulate(problem, careful(problem), 100, simulator=replace(WORLD, **changes))


def test_nothing_is_ignored_in_silence():
    policy = careful(PROBLEM)
    with pytest.raises(ci.CpomdpError, match="simulator="):
        ci.simulate(PROBLEM, policy, time_limit=1)
    with pytest.warns(ci.CpomdpWarning, match="discount"):
        ci.simulate(PROBLEM, policy, 10, simulator=replace(WORLD, discount=1))
    with pytest.warns(ci.CpomdpWarning, match="terminal_reward"):
        ci.simulate(PROBLEM.replace(terminal_reward=[1, 0, 0]), policy, 10, simulator=WORLD)


def test_one_state_at_a_time_may_be_changed_in_place():
    tables = Tables(MODEL)

    def step(rng, state, action):
        [state["now"]], [seen], [reward] = tables.step(rng, np.array([state["now"]]), action)
        return state, seen, reward

    world = ci.Simulator(
        lambda rng: {"now": int(rng.random() < 0.25)},
        step,
        MODEL.actions,
        lambda state: state["now"] == 2,
        discount=0.9,
        vectorised=False,
    )
    assert_agrees(PROBLEM, careful(PROBLEM), world, runs=1500)
    model = ci.from_simulator(world, lambda state: state["now"], 2, 400)
    worn, broken = model.states.index(1), model.states.index(2)
    assert model.transition[0][worn, broken] == pytest.approx(0.2, abs=0.07)


@pytest.mark.filterwarnings("ignore:the rows of")
def test_a_gymnasium_environment_agrees_with_its_table():
    env = gymnasium.make("FrozenLake-v1", desc=["SSF", "FHG"])
    problem = risk_problem(ci.from_gymnasium(env), 0.2, horizon=6, full_horizon=True)
    world = ci.Simulator.from_gymnasium(env, is_risky=lambda s: s.terminated and not s.reward)
    result = ci.solve(problem)
    assert_agrees(problem, result.policy, world, runs=800)
    model = ci.from_simulator(world, lambda state: state.observation, 6, 100)
    assert (model.risky, set(model.terminal)) == ((4,), {4, 5})
    estimated = ci.solve(risk_problem(model, 0.2, horizon=6, full_horizon=True))
    assert estimated.value == pytest.approx(result.value, abs=0.12)
    with pytest.raises(ci.CpomdpError, match="actions="):
        ci.Simulator.from_gymnasium(gymnasium.make("Pendulum-v1"))


@pytest.mark.parametrize("width", [1, 2, 5, 40, 10**15])
def test_factorising_gives_each_distinct_item_once(width):
    numbers = np.random.default_rng(0).integers(-1, width - 1, (200, 2))
    column = numbers[:, 0]
    kinds = column.astype(str), column.astype(object), column / 3, column > 0, column.astype("u1")
    for values in (numbers, column, *kinds):
        labels, codes = factorised(values)
        items = [tuple(own) if values.ndim == 2 else own for own in values.tolist()]
        assert [labels[code] for code in codes] == items
        assert len(labels) == len(set(items))

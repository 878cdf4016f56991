"""The point-based method as `solve`, `frontier` and the controller use it."""

import math
import threading
from itertools import pairwise
from unittest import mock

import numpy as np
import pytest
from scipy import sparse

import cpomdp_ilp as ci
from cpomdp_ilp._util import threads
from cpomdp_ilp.formats.policy_json import to_document
from cpomdp_ilp.point_based import method, parameters, value_function
from cpomdp_ilp.point_based.upper import upper_bound
from cpomdp_ilp.policy import forward
from tests.long_campaign import long_case
from tests.support.cases import MIP_BACKENDS, cases, to_problem
from tests.support.hard import hard_case
from tests.support.judge import faults
from tests.support.routes import IMPATIENT, solve_tuned
from tests.support.walk import walk

TIGER = cases("long")["tiger-h50"]


@pytest.fixture
def value_functions():
    """Every value function that a solve has made."""
    made = []

    def make(*given):
        made.append(value_function.ValueFunction(*given))
        return made[-1]

    with mock.patch.object(method, "ValueFunction", make):
        yield made


def test_tiger_has_no_cliff():
    results = [ci.solve(ci.domains.tiger(h, 0.05)) for h in (34, 36, 38, 40, 50, 100)]
    assert {result.status for result in results} == {"optimal"}
    assert all(one.value < other.value for one, other in pairwise(results))
    assert results[4].value == pytest.approx(TIGER["best_known"], rel=1e-4)


@pytest.mark.parametrize("how", ["a bound of 0", "unavailable"])
def test_a_doubt_however_slight_bars_an_action_in_the_bound_too(how):
    problem = ci.domains.tiger(40, 0.0)
    if how == "unavailable":
        model = problem.model.replace(available=problem.model.reward > -50)
        problem = problem.replace(model=model, constraints=[])
    result = ci.solve(problem, "graph")
    assert (result.status, result.value) == ("optimal", pytest.approx(-40))


@pytest.mark.parametrize("backend", ["auto", "tree", "graph"])
def test_with_no_time_limit_a_solve_stalls_and_repeats(backend):
    first, again = (solve_tuned(ci.domains.grid(25), IMPATIENT, backend) for _ in "12")
    assert (first.status, first.limit) == ("feasible", "stalled")
    assert first.bound == again.bound and to_document(first.policy) == to_document(again.policy)


def test_with_a_time_limit_a_solve_goes_on_past_a_stall():
    problem = ci.domains.grid(25)
    stalled = solve_tuned(problem, IMPATIENT, "graph")

    def stop_once_better(moment):
        if moment.value is not None and moment.value - moment.bound < stalled.value - stalled.bound:
            raise KeyboardInterrupt

    result = solve_tuned(problem, IMPATIENT, "graph", time_limit=600, progress=stop_once_better)
    assert (stalled.limit, result.limit) == ("stalled", "interrupt") and result.gap < stalled.gap


@pytest.mark.parametrize("horizon", [25, math.inf])
def test_threads_share_the_work_and_do_not_change_the_plan(horizon):
    problem, workers = ci.domains.grid(25), set()
    if horizon == math.inf:
        problem = ci.Problem(problem.model.replace(discount=0.9), horizon, problem.constraints)

    class Watched(threads.ThreadPoolExecutor):
        def submit(self, job, *given):
            return super().submit(lambda: (workers.add(threading.get_ident()), job(*given))[1])

    alone = solve_tuned(problem, IMPATIENT, "graph")
    with mock.patch.object(threads, "ThreadPoolExecutor", Watched):
        together = solve_tuned(problem, IMPATIENT, "graph", threads=2)
    assert workers - {threading.get_ident()}
    assert (together.bound, to_document(together.policy)) == (
        alone.bound,
        to_document(alone.policy),
    )


@pytest.mark.parametrize("backend", MIP_BACKENDS)
def test_a_named_solver_gets_the_prefix_tree_and_its_bound_is_not_the_problems(backend):
    options = {"solver": "HiGHS"} if backend == "pulp" else None
    result = ci.solve(ci.domains.grid(20), backend, time_limit=4, options=options, log=True)
    assert result.status == "feasible" and result.proof_stage in ("graph", "tree")
    assert result.bound <= cases("long")["grid-h20"]["best_known"]
    assert result.log and f"{backend} gets its first steps" in result.notes[0]


def test_the_solvers_plan_for_the_prefix_tree_counts():
    with mock.patch("cpomdp_ilp.point_based.fitting.Fit.search", return_value=0.0):
        result = ci.solve(ci.domains.grid(20), "highs", gap=0.2)
    assert (result.status, result.plan_stage) == ("optimal", "highs")


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("horizon", [4, None])
def test_plans_have_no_duplicate_or_unreachable_nodes(seed, horizon):
    case = long_case(seed)
    case["constraints"] = [
        c | {"bound": min(2 * c["bound"], 1e9 if "penalty" in c else 1)}
        for c in case["constraints"]
    ]
    if horizon:
        case = {k: v for k, v in case.items() if k != "step_reward"} | {"horizon": horizon}
        case["constraints"] = [c for c in case["constraints"] if np.ndim(c.get("penalty")) < 3]
    document = to_document(ci.solve(to_problem(case), gap=0.01, time_limit=1).policy)
    nodes = document["nodes"]
    assert len({repr(node) for node in nodes}) == len(nodes)

    T, Z, states = case["transition"], case["observation"], np.arange(len(case["reward"]))
    T = np.where(np.isin(states, case.get("terminal", []))[:, None], np.eye(len(states)), T)
    first = document["start"] if "initial_observation" in case else {0: document["start"]}
    sight = case.get("initial_observation", 0 * states)
    possible = np.flatnonzero(case["initial_belief"])
    level = {(n, s) for o, n in first.items() for s in possible if sight[s] == int(o)}
    level, reached = {pair for pair in level if pair[0] is not None}, set()
    for _ in range(case["horizon"]):
        reached |= {node for node, _ in level}
        level = {
            (following, landed)
            for node, state in level
            for action in [int(nodes[node]["action"])]
            for landed in np.flatnonzero(T[action, state])
            for seen, following in nodes[node]["next"].items()
            if Z[action, landed, int(seen)]
        }
    assert reached == set(range(len(nodes)))


def test_a_long_plan_is_saved_drawn_simulated_and_run(tmp_path):
    problem = ci.domains.tiger(100, 0.05)
    result = ci.solve(problem)
    assert result.policy.num_nodes < 10_000  # of about 1e30 histories
    ci.save_policy(result.policy, tmp_path / "plan.json")
    plan = ci.load_policy(tmp_path / "plan.json", problem)
    assert ci.evaluate(problem, plan).value == pytest.approx(result.value, rel=1e-12)
    sampled = ci.simulate(problem, plan, runs=20_000, confidence=0.999)
    assert sampled.value.low <= result.value <= sampled.value.high
    assert len(plan.to_text(max_depth=None).splitlines()) < 500
    assert "listen" in ci.plots.policy_to_dot(plan, max_depth=None)
    runner = ci.Runner(plan)
    while not runner.done:
        runner.observe("growl-left")
    assert runner.step == 100


@pytest.mark.parametrize("seed", range(8))
def test_evaluating_by_pooled_nodes_agrees_with_the_walk(seed):
    case = long_case(seed)
    result = ci.solve(to_problem(case).replace(constraints=[]), "graph", gap=0.01, time_limit=1)
    with mock.patch.multiple(forward, _FEW_PAIRS=0, _POOLING_GAIN=math.inf):
        pooled = ci.evaluate(to_problem(case), result.policy)
    walked = np.append(*walk(case, to_document(result.policy)))
    assert [pooled.value, *pooled.usage] == pytest.approx(walked, rel=1e-11)


def test_an_infeasible_long_problem_says_what_would_do():
    problem = ci.domains.tiger(80).replace(constraints=[ci.PenaltyConstraint([1, 2, 2], 3)])
    why = ci.solve(problem).infeasibility
    assert why.least_usage == pytest.approx([80]) and why.stopping_helps
    assert ci.solve(problem.with_bounds(why.sufficient_bounds)).has_plan


def test_a_sparse_model_of_many_states_stays_sparse():
    S = 40_000
    stay, step = sparse.eye_array(S), sparse.eye_array(S, k=1) + sparse.eye_array(S, k=1 - S)
    seen = sparse.csr_array((np.ones(S), (np.arange(S), np.arange(S) // 20)))
    reward = np.outer(np.arange(S) % 3 == 0, [1, 0])
    model = ci.POMDP([stay, 0.9 * step + 0.1 * stay], [seen] * 2, reward, np.full(S, 1 / S))
    problem = ci.Problem(model, 15, [ci.PenaltyConstraint([0, 1], 1)], full_horizon=True)
    result = ci.solve(problem, "graph", time_limit=4, memory_limit=1)
    assert result.limit in (None, "time") and 5 - 1e-9 <= result.value <= result.bound < 15


def test_little_memory_still_gives_a_good_plan():
    result = ci.solve(ci.domains.tiger(50, 0.05), "graph", gap=0.01, memory_limit=0.01)
    assert result.status == "optimal" and result.bound >= TIGER["best_known"]


@pytest.mark.parametrize("stage", ["open loop", "rule"])
def test_a_model_too_large_to_lay_out_still_gets_a_plan(stage, monkeypatch):
    if stage != "rule":
        monkeypatch.setattr("cpomdp_ilp.heuristics.reactive.offer_rules", lambda *_, **__: None)
    size = 3000
    moves = [
        sparse.eye_array(size),
        sparse.eye_array(size, k=1) + sparse.eye_array(size, k=1 - size),
    ]
    model = ci.POMDP(moves, np.ones((size, 1)), np.tile([1, 2], (size, 1)), np.full(size, 1 / size))
    problem = ci.Problem(model, 50, [ci.ChanceConstraint([0], 0.01)], full_horizon=True)
    with pytest.warns(ci.CpomdpWarning, match="memory_limit"):
        result = ci.solve(problem, memory_limit=1e-5)
    assert (result.plan_stage, result.limit) == (stage, "memory")
    assert 50 <= result.value <= 79 <= result.bound and ci.evaluate(problem, result.policy).fits


def test_one_value_function_serves_a_whole_frontier(value_functions):
    budgets = [0.01, 0.03, 0.05, 0.2]
    curve = ci.frontier(ci.domains.tiger(50), budgets)
    assert len(value_functions) == 1
    for point in curve:
        alone = ci.solve(ci.domains.tiger(50, point.budget))
        assert (point.status, point.value) == ("optimal", pytest.approx(alone.value, rel=1e-4))
        assert point.value <= point.randomised <= alone.bound + 1e-3 * abs(alone.value)


def test_a_long_frontier_finds_its_own_range():
    curve = ci.frontier(ci.domains.tiger(40), 4)
    free = ci.solve(ci.domains.tiger(40, 1.0))
    assert [curve[0].budget, curve[0].value] == pytest.approx([0, -40])
    assert curve[-1].value == pytest.approx(free.value, rel=2e-3)
    assert curve[-1].budget <= free.usage[0] * (1 + 1e-6)


@pytest.mark.parametrize("recede", [False, True])
def test_the_controller_starts_each_solve_from_the_last_value_function(recede):
    problem, inherit, gained = ci.domains.tiger(50, 0.05), method.inherit, []

    def watched(heir, earlier, elapsed, weights, limits):
        before = heir.alphas.num_nodes.sum()
        inherit(heir, earlier, elapsed, weights, limits)
        gained.append((elapsed, heir.alphas.num_nodes.sum() > 2 * before))

    with mock.patch.object(method, "inherit", watched):
        controller = ci.Controller(problem, recede=recede, gap=0.01, time_limit=5)
        taken = [controller.observe("growl-left") for _ in range(8)]
    assert gained == [(1, True)] * 8
    assert "open-right" in taken and "open-left" not in taken


@pytest.mark.parametrize("seed", range(10))
def test_inherited_nodes_hold_their_true_payoffs(seed):
    case, rng = long_case(seed) | {"full_horizon": True}, np.random.default_rng(seed)
    case["constraints"] = [
        c | {"bound": min(2 * c["bound"], 1e9 if "penalty" in c else 1)}
        for c in case["constraints"]
    ]
    solve, results = ci.Controller._solve, []

    def watched(*given):
        results.append(solve(*given))
        return results[-1]

    with mock.patch.object(ci.Controller, "_solve", watched):
        controller = ci.Controller(to_problem(case), backend="graph", gap=0.01, time_limit=0.5)
        for _ in range(4):
            if controller.needs_observation:
                seen = case["initial_observation"][np.argmax(controller.belief)]
            else:
                model, action = controller.problem.model, controller.action
                chances = controller.belief @ model.transition[action] @ model.observation[action]
                seen = rng.choice(len(chances), p=chances / chances.sum())
            controller.observe(int(seen))
    for result in filter(lambda result: result.has_plan, results):
        believed = [moment.value for moment in result.trace if moment.value is not None][-1]
        assert believed == pytest.approx(result.value, rel=1e-9)


@pytest.fixture
def as_if_large():
    """QMDP is the first bound, a backup tries two actions, and beliefs drop their light entries."""
    changes = {"DENSE": 0, "LEAST_SHARE": 0.05}
    with (
        mock.patch.object(upper_bound, "_is_informed", lambda _: False),
        mock.patch.object(value_function.ValueFunction, "num_tried", 2),
        mock.patch.multiple(parameters, **changes),
    ):
        yield


@pytest.mark.parametrize("seed", range(40))
def test_the_shortcuts_for_large_models_give_no_wrong_answer(seed, as_if_large):
    case, oracle = hard_case(2000 + seed)
    result = ci.solve(to_problem(case), "graph", gap=0.05, time_limit=1)
    assert faults(oracle, result, 0.05) == []


def test_the_first_bound_proves_a_fully_observed_model(as_if_large):
    base = ci.domains.random(30, seed=1).model
    model = base.replace(observation=np.eye(10), observations=None, initial_belief=np.eye(10)[0])
    result = ci.solve(ci.Problem(model, 30), "graph")
    first = list(dict.fromkeys(own.bound for own in result.trace if own.bound is not None))[1]
    assert result.status == "optimal" and first == pytest.approx(result.value, 1e-4)

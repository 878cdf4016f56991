"""Certificates, against the exact risks in simulators that follow known tables."""

import json
import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import cpomdp_ilp as ci
from tests.support.simulators import Tables, machine, risk_problem

TRUTH = machine(0.2)
WORLD, HOPEFUL = Tables(TRUTH).simulator(), risk_problem(machine(0.1), 0.1)
ONE_STEP = ci.POMDP([[[1, 0], [0, 1]]], [[1], [1]], [[1], [1]], [1, 0], risky=[1])


def coin(chance, **changes):
    """There is one policy, and it fails with this chance."""

    def step(rng, states, action):
        return rng.random(len(states)) < chance, 0, 0

    return ci.Simulator(lambda rng, n: np.zeros(n, bool), step, [0], np.copy, **changes)


def flip(bound):
    return risk_problem(ONE_STEP, bound, horizon=1, full_horizon=True)


@pytest.mark.parametrize("danger", [0.1, 0.4])
@pytest.mark.parametrize("settings", [{}, {"randomised": True}, {"max_nodes": 3}], ids=str)
def test_a_wrong_model_gives_a_policy_that_uses_most_of_the_true_bound(danger, settings):
    problem, truth = risk_problem(machine(danger), 0.15, 4), risk_problem(TRUTH, 0.15, 4)
    if danger < 0.2:
        assert not ci.evaluate(truth, ci.solve(problem, **settings).mixture).fits
    result = ci.certify(problem, WORLD, **settings)
    exact = ci.evaluate(truth, result.mixture)
    assert exact.fits
    assert exact.value >= 0.95 * ci.solve(truth.with_bounds([0.12]), **settings).value
    assert max(own.num_nodes for _, own in result.mixture) <= settings.get("max_nodes", math.inf)
    assert "certified with 99% confidence: risk <= 0.15" in str(result)
    assert json.loads(json.dumps(result.to_dict()))["certificate"]["holds"]


@pytest.fixture
def unprobed(monkeypatch):
    """For a simulator that counts its calls: all of them are then for runs."""
    monkeypatch.setattr("cpomdp_ilp.execution.meters.check_independent", lambda _: None)


def test_a_policy_just_over_its_bound_seldom_passes_though_tuning_found_it_safe(unprobed):
    def certificate(seed):
        chances = iter([0.0, 0.0])

        def step(rng, states, action):
            return rng.random(len(states)) < next(chances, 0.201), 0, 0

        world = replace(coin(0), step=step)
        return ci.certify(flip(0.2), world, 0.9, max_runs=2000, seed=seed).certificate

    found = [*map(certificate, range(100))]
    assert all(own.policies_tested for own in found)
    assert sum(own.holds for own in found) <= 10


def test_the_test_has_fresh_runs_and_an_exact_limit_for_its_share_of_the_error(unprobed):
    draws = []

    def step(rng, states, action):
        draws.append(rng.random(len(states)))
        return draws[-1] < 0.1, 0, 0

    problem = flip(0.2).replace(constraints=[ci.ChanceConstraint([1], b) for b in (0.2, 0.3)])
    certificate = ci.certify(problem, replace(coin(0), step=step), 0.94).certificate
    failures, runs = (draws[-1] < 0.1).sum(), len(draws[-1])
    assert len(np.unique(np.concatenate(draws))) == certificate.total_runs > runs
    assert certificate.simulation.runs == runs
    high = certificate.simulation.usage[0].high
    assert stats.binom.cdf(failures, runs, high) == pytest.approx(0.06 / (3 * 2))


def test_too_few_runs_say_how_many_would_do():
    result = ci.certify(flip(0.001), coin(0), max_runs=500)
    assert (result.status, result.certificate.holds) == ("no_solution", False)
    with pytest.raises(ci.NoPlanError, match=r"needs about [\d,]+ runs; max_runs is 500"):
        _ = result.policy
    least = math.log(0.01 / 3) / math.log(0.999)
    assert least <= result.certificate.runs_needed <= 3 * least
    assert ci.certify(flip(0.001), coin(0), max_runs=result.certificate.runs_needed).has_plan


def test_a_bound_that_no_policy_keeps_is_not_certified():
    certificate = ci.certify(flip(0.1), coin(0.2)).certificate
    assert (certificate.holds, certificate.runs_needed) == (False, None)
    assert "more runs would not help" in certificate.reason


def test_a_model_that_is_infeasible_still_gives_its_safest_policy():
    problem = flip(0.1).replace(model=ONE_STEP.replace(transition=[[[0.5, 0.5], [0, 1]]]))
    assert ci.solve(problem).status == "infeasible"
    assert ci.certify(problem, coin(0.05)).certificate.holds


def test_a_penalty_that_is_rare_and_large_is_not_certified_from_runs_that_missed_it():
    def cost(states, action):
        return 1e6 * (states < 1e-5)  # The mean is 10.

    problem = flip(1).replace(constraints=[ci.PenaltyConstraint([0], 1, name="loss")])
    world = ci.Simulator(lambda rng, n: rng.random(n), lambda rng, s, a: (s, 0, 0), [0])
    world = replace(world, penalties={"loss": cost})
    with pytest.raises(ci.CpomdpError, match="max_penalties"):
        ci.certify(problem, world)
    found = ci.certify(problem, replace(world, max_penalties={"loss": 1e6}), max_runs=1000)
    assert (found.has_plan, found.certificate.simulation.usage[0].mean) == (False, 0)


def test_several_constraints_and_a_team_hold_together():
    def problem(model):
        constraints = [
            ci.ChanceConstraint(model.risky, 0.1),
            ci.PenaltyConstraint([0, 0, 1], 0.9),
            ci.RunBudget([1, 0, 0], 2, 0.3),
        ]
        return ci.Problem(model, 4, constraints)

    hopeful, truth = problem(machine(0.1)), problem(TRUTH)
    assert ci.evaluate(truth, ci.certify(hopeful, WORLD).policy).fits
    policies = ci.certify(ci.Team([hopeful] * 2), WORLD).policies
    assert ci.evaluate(ci.Team([truth] * 2), policies).fits


def test_a_missing_edge_pays_the_highest_penalty_from_then_on():
    problem = ci.Problem(ONE_STEP, 3, [ci.PenaltyConstraint([0], 10, name="oil")], True)
    oil = {"penalties": {"oil": lambda states, action: 1}, "max_penalties": {"oil": 5}}
    world = replace(coin(0, **oil), step=lambda rng, states, action: (states, "new", 0))
    certificate = ci.certify(problem, world).certificate
    assert (certificate.holds, certificate.simulation.usage[0].mean) == (False, 1 + 5 + 5)


def test_the_certificate_does_not_depend_on_the_executor():
    world = replace(WORLD, batch_size=2000)
    with ThreadPoolExecutor(3) as pool:
        found = [ci.certify(HOPEFUL, world, executor=own).certificate for own in (None, pool)]
    assert found[0] == found[1] != ci.certify(HOPEFUL, world, seed=1).certificate


def test_a_test_that_is_cut_short_certifies_nothing_and_keeps_the_candidate():
    def interrupt(moment):
        if moment.stage.startswith("test"):
            raise KeyboardInterrupt

    result = ci.certify(flip(0.1), coin(0, batch_size=1000), progress=interrupt)
    assert (result.has_plan, result.limit) == (False, "interrupt")
    assert result.certificate.candidate.action([]) == 0
    assert result.certificate.simulation.runs == result.certificate.total_runs > 1000


def test_no_time_certifies_nothing():
    result = ci.certify(HOPEFUL, replace(WORLD, batch_size=10), time_limit=0)
    assert (result.has_plan, result.limit) == (False, "time")


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"constraints": []}, "no constraint"),
        ({"horizon": math.inf}, "finite horizon"),
        ({"constraints": [ci.RunBudget([1, 0, 0], 2)]}, "above 0"),
        ({"constraints": [ci.ChanceConstraint([2], 0.1, scope="every_history")]}, "every history"),
    ],
)
def test_what_runs_cannot_show_is_refused(changes, words):
    with pytest.raises(ci.CpomdpError, match=words):
        ci.certify(HOPEFUL.replace(**changes), WORLD)

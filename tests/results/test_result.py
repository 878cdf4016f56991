import json

import pytest

import cpomdp_ilp as ci
from cpomdp_ilp.core.context import Context
from cpomdp_ilp.solving import subsolve
from tests.support.cases import MIP_BACKENDS, PLAIN, crossing


def test_a_summary_says_what_was_found_and_which_semantics_applied():
    text = str(ci.solve(crossing()))
    assert all(
        part in text for part in ("optimal", "4 (maximised)", "0.1 of 0.2", "the plan may stop")
    )
    assert "full horizon" in str(ci.solve(crossing(full_horizon=True)))


def test_an_infeasible_result_says_what_would_help_and_has_no_value():
    problem = crossing(constraints=[ci.PenaltyConstraint([2, 3], 1)], full_horizon=True)
    result = ci.solve(problem)
    why = result.infeasibility
    assert (why.least_usage, why.sufficient_bounds, why.stopping_helps) == ((4,), (4,), True)
    assert "penalty <= 4 would be enough; letting the plan stop would help" in str(result)
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["value"] is None
    for name in ("value", "usage", "gap", "policy"):
        with pytest.raises(ci.NoPlanError, match="would be enough"):
            getattr(result, name)


def test_stopping_does_not_help_a_start_that_is_already_too_risky():
    why = ci.solve(
        crossing(constraints=[ci.ChanceConstraint(["busy"], 0.3)], full_horizon=True)
    ).infeasibility
    assert (why.least_usage, why.stopping_helps) == ((0.5,), False)


def test_constraints_that_only_clash_together_get_bounds_that_suffice():
    constraints = [ci.PenaltyConstraint([1, 0], 0.4), ci.PenaltyConstraint([0, 1], 0.4)]
    problem = crossing(constraints=constraints, full_horizon=True)
    why = ci.solve(problem).infeasibility
    assert why.least_usage == (0, 0)
    assert ci.solve(problem.with_bounds(why.sufficient_bounds)).has_plan


def test_the_result_says_what_was_removed_and_which_stage_did_what():
    result = ci.solve(ci.domains.grid(4), "highs")
    assert result.stats.num_variables == 7540 and result.stats.removed > 0.8
    assert result.plan_stage in ("fill", "fptas", "highs") and result.proof_stage in (
        "presolve",
        "highs",
    )
    lazy = ci.solve(ci.domains.grid(8))
    assert (lazy.status, lazy.proof_stage, lazy.stats.num_variables) == (
        "optimal",
        "tree",
        4 * (12**8 - 1) // 11,
    )
    assert lazy.stats.removed > 0.999


def test_progress_is_monotone_and_brackets_the_optimum(capsys):
    moments = []
    ci.solve(ci.domains.grid(6), progress=moments.append)
    values = [m.value for m in moments if m.value is not None]
    bounds = [m.bound for m in moments if m.bound is not None]
    assert values == sorted(values, reverse=True) and bounds == sorted(bounds)
    assert len(set(values)) > 2 and bounds[-1] <= 10.856436 and values[-1] >= 10.856434
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("backend", ["auto", "fptas", *MIP_BACKENDS])
def test_the_same_seed_gives_the_same_plan(backend):
    settings = PLAIN | {"threads": 2} if backend in MIP_BACKENDS else {}
    plans = {
        ci.solve(ci.domains.tiger(4, 0.02), backend, seed=7, **settings).policy.to_text()
        for _ in range(3)
    }
    assert len(plans) == 1


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"formulation": "tihgt"}, "did you mean 'tight'"),
        ({"gap": -1}, "gap must be"),
        ({"epsilon": 0}, "strictly between"),
        ({"time_limit": "5"}, "time_limit must be"),
        ({"threads": 0}, "threads must be"),
        ({"memory_limit": 0}, "memory_limit"),
        ({"options": {"presolve": "off"}}, "name one as the backend"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(ci.CpomdpError, match=message):
        ci.solve(crossing(), **settings)


def test_names_stay_text_in_a_notebook():
    model = crossing().model.replace(actions=["<b>look", "go"])
    result = ci.solve(ci.Problem(model, 2, [ci.ChanceConstraint([3], 0.2, name="<b>risk")]))
    for page in (result._repr_html_(), result.policy._repr_html_()):
        assert "&lt;b&gt;risk" in page and "<b>" not in page


def test_printing_starts_no_solve_and_the_gain_is_worked_out_when_asked_for(monkeypatch):
    result = ci.solve(crossing())
    with monkeypatch.context() as patched:
        patched.setattr(Context, "__init__", None)
        printed = str(result), result._repr_html_()
    assert result.randomising_gain == pytest.approx(0.25)
    assert (str(result), result._repr_html_()) == printed


def test_a_solve_whose_parts_ran_out_of_time_has_not_stalled(monkeypatch):
    """Each solve on the way is told that it was cut short, whatever the clock says."""
    attempt = subsolve.attempt

    def cut_short(instance, context, strategy):
        attempt(instance, context, strategy)
        context.limit = ci.Limit.TIME

    monkeypatch.setattr(subsolve, "attempt", cut_short)
    risk = ci.ChanceConstraint(["crashed"], 0.15, scope="every_history")
    assert ci.solve(crossing(constraints=[risk]), "graph", time_limit=60).limit == "time"
    monkeypatch.undo()
    assert ci.solve(crossing(constraints=[risk]), "graph", time_limit=60).limit == "stalled"

"""Models with many actions, observations or states, and what is said of a wide gap."""

import pytest

import cpomdp_ilp as ci
from cpomdp_ilp.core.status import Progress
from cpomdp_ilp.results.summary import gap_in_words
from tests import large_campaign
from tests.support.routes import IMPATIENT, solve_tuned


@pytest.mark.parametrize(("shape", "seed"), [("actions", 1), ("observations", 0), ("states", 2)])
def test_more_never_gives_a_much_worse_plan(shape, seed):
    assert large_campaign.degrades_gracefully(shape, seed, work=1e6) == []


def test_a_team_of_one_is_as_good_as_its_member():
    problem = ci.domains.grid(30, 0.1)
    alone, team = (solve_tuned(own, IMPATIENT, gap=0.05) for own in (problem, ci.Team([problem])))
    assert team.value <= 1.01 * alone.value


def test_steps_that_do_not_fit_in_memory_get_a_controller():
    problem = ci.domains.grid(5, 0.1)
    problem = ci.Problem(problem.model.replace(discount=0.9), 10_000)
    with pytest.warns(ci.CpomdpWarning, match="memory_limit"):
        result = ci.solve(problem, memory_limit=0.01, time_limit=120, gap=0)
    short = ci.solve(problem.replace(horizon=60), gap=0.01)
    assert result.plan_stage == "no horizon" and result.value <= 1.02 * short.value


@pytest.mark.parametrize(
    ("before", "stages", "words"),
    [
        ((10.0, 30.0), ("graph", "graph"), "the bound is probably the looser side"),
        ((8.0, 20.1), ("graph", "graph"), "more time will probably give a better plan"),
        ((None, 30.0), ("graph", "graph"), "the first plan came late"),
        ((10.0, 30.0), ("open loop", "graph"), "the plan uses no observation"),
        ((10.0, 30.0), ("graph", "rewards"), "from the largest reward alone"),
    ],
)
def test_a_wide_gap_is_explained(before, stages, words):
    trace = [Progress(1.0, "graph", *before), Progress(9.0, "graph", 10.0, 20.0)]
    assert words in gap_in_words(trace, 10.0, stages)


def test_only_a_wide_gap_gets_a_row():
    wide, proved = (
        solve_tuned(
            large_campaign.problem_of(*large_campaign.generated(0, 1000, 4, 20), "none"), IMPATIENT
        ),
        ci.solve(ci.domains.tiger(3)),
    )
    assert wide.gap > 0.05 and "\n  gap " in str(wide) and "\n  gap " not in str(proved)

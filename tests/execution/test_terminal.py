"""Ending a run at a terminal state."""

import pytest
from typer.testing import CliRunner

import cpomdp_ilp as ci
from cpomdp_ilp.cli import app
from tests.support.calls import pump

SEEN = [[1, 0], [1, 0], [0, 1]]  # Only a burst pump rattles.


def runner(problem, **settings):
    return ci.Runner(ci.solve(problem).policy, **settings)


each_stepper = pytest.mark.parametrize("stepper", [runner, ci.Controller])


@each_stepper
def test_a_run_ends_there_only_on_request(stepper):
    problem = ci.Problem(pump(observation=SEEN, terminal="burst"), 4, full_horizon=True)
    usual, stopping = stepper(problem), stepper(problem, stop_at_terminal=True)
    for run in usual, stopping:
        run.observe("hum")
        assert not (run.at_terminal or run.done)
        run.observe("rattle")
    assert (usual.at_terminal, usual.done, usual.action is None) == (True, False, False)
    assert (stopping.at_terminal, stopping.done, stopping.action) == (True, True, None)
    with pytest.raises(ci.CpomdpError, match="done"):
        stopping.observe("rattle")
    assert stopping.step == 2


@each_stepper
def test_a_state_that_may_not_be_terminal_does_not_end_it(stepper):
    run = stepper(ci.Problem(pump(terminal="burst"), 4), stop_at_terminal=True)
    assert run.observe("rattle") is not None


@each_stepper
def test_a_run_may_start_there(stepper):
    model = pump(terminal="burst", initial_belief=[0, 0, 1])
    assert stepper(ci.Problem(model, 2, full_horizon=True), stop_at_terminal=True).done
    model = model.replace(initial_observation=["hum", "hum", "rattle"])
    run = stepper(ci.Problem(model, 2, full_horizon=True), stop_at_terminal=True)
    assert not run.done
    assert run.observe("rattle") is None


@pytest.mark.parametrize("flags", [[], ["--replan"]])
def test_the_command_ends_there_on_request(flags, tmp_path):
    model = pump(observation=SEEN, terminal="burst", initial_belief=[0.5, 0, 0.5])
    ci.write_model(model, path := tmp_path / "pump.pomdp")
    words = ["run", str(path), "--horizon=4", "--stop-at-terminal", *flags]
    answer = CliRunner().invoke(app, words, input="rattle\nrattle\n")
    assert (answer.exit_code, len(answer.stdout.split())) == (0, 1)

"""The controller always has an action."""

import pytest

import cpomdp_ilp as ci
from cpomdp_ilp.execution import controller

MODEL = ci.POMDP([[[1]]] * 2, [[1]], [[2, 3]], [1], actions=["slow", "fast"])


def drive(control, steps):
    actions = [control.action]
    for _ in range(steps - 1):
        actions.append(control.observe(0))
    return actions


def problem(horizon=4, **changes):
    return ci.Problem(MODEL, horizon, [ci.PenaltyConstraint([1, 2], 1.5 * horizon)], **changes)


@pytest.mark.parametrize("full_horizon", [True, False])
@pytest.mark.parametrize(
    "fault", [MemoryError(), ci.TooLargeError("large"), ci.SolverError("lost"), "time"]
)
def test_the_plan_in_hand_goes_on_whatever_a_solve_does(monkeypatch, fault, full_horizon):
    control = ci.Controller(problem(full_horizon=full_horizon))

    def solve(self, later, step):
        if fault == "time":
            return ci.solve(later, time_limit=0)
        raise fault

    monkeypatch.setattr(controller.Controller, "_solve", solve)
    with pytest.warns(ci.CpomdpWarning, match="plan in hand goes on|fallback plan"):
        actions = drive(control, 8)
    assert sorted(actions[:4]) == sorted(actions[4:]) == ["fast", "fast", "slow", "slow"]


def test_a_backend_that_refuses_the_later_problems_does_not_end_control():
    with pytest.warns(ci.CpomdpWarning, match="one constraint"):
        actions = drive(ci.Controller(problem(), backend="fptas"), 4)
    assert None not in actions and actions.count("fast") <= 2


def test_a_tiny_discount_does_not_overflow_the_budget():
    steep = problem(40).replace(model=MODEL.replace(discount=1e-9))
    assert None not in drive(ci.Controller(steep, recede=False), 40)

"""A parameter whose name suggests the time step, which it is not given."""

import pytest

import cpomdp_ilp as ci

pytestmark = pytest.mark.filterwarnings("error::cpomdp_ilp.CpomdpWarning")


def walk(**changes):
    arguments = {
        "initial": {(0,): 1},
        "actions": ["go"],
        "successors": lambda s, a: {(s[0] + 1,): 1},
        "observations": lambda a, s: {0: 1},
        "reward": lambda s, a: 1,
        "horizon": 2,
    }
    return ci.from_functions(**arguments | changes)


def annotated(s: tuple, a: str, t: tuple):
    return len(t)


@pytest.mark.parametrize(
    "changes",
    [
        {"reward": lambda s, a, t: t == 1},
        {"reward": lambda s, a, k=None: 1},
        {"reward": lambda t, s, a: 1},
        {"hazard": lambda s, a, time_step: 0},
        {"observations": lambda s, a, t: {0: 1}},
        {"observations": lambda a, step: {0: 1}},
        {"successors": lambda s, t: {s: 1}},
        {"is_terminal": lambda t: t == 5},
        {"is_available": lambda s, time: True},
        {"penalties": {"fuel": lambda t: 1}},
    ],
)
def test_it_gives_a_warning(changes):
    with pytest.warns(ci.CpomdpWarning, match="not the time step"):
        walk(**changes)


def test_so_does_a_constraint():
    with pytest.warns(ci.CpomdpWarning, match="'t' of penalty is given the next state"):
        ci.Problem(walk(), 2, ci.PenaltyConstraint(lambda s, a, t: t == 1, 1))


@pytest.mark.parametrize(
    "changes",
    [
        {"reward": lambda s, a, target: 1},
        {"reward": lambda s, a, t: t[0] - s[0]},
        {"reward": lambda s, a, t: t != "goal"},
        {"reward": lambda s, a, t: 1 + t.count(9)},
        {"reward": annotated},
        {"observations": lambda a, t: {t: 1}},
        {"initial": {0: 1}, "successors": lambda t, a: {t + 1: 1}, "reward": lambda t, a: t + 1},
    ],
)
def test_one_that_is_clearly_a_state_does_not(changes):
    assert walk(**changes).reward[0, 0] == 1

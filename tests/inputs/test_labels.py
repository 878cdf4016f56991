"""Input is read by its labels, or refused. It is never partly ignored."""

import copy
from collections import defaultdict

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import cpomdp_ilp as ci
from tests.support.cases import crossing
from tests.support.models import arrays, assert_same_model
from tests.support.processes import python

MODEL = crossing().model
S, A, Z = MODEL.states, MODEL.actions, MODEL.observations
MOVES, SIGHTS, REWARD, START = arrays(MODEL)


def frame(table, rows, columns):
    """The table with both axes the other way round."""
    return pd.DataFrame(table, list(rows), list(columns)).iloc[::-1, ::-1]


def nested(table, rows, columns):
    return {
        row: cells[cells != 0].to_dict() for row, cells in frame(table, rows, columns).T.items()
    }


def built(**changes):
    tables = {"transition": MOVES, "observation": SIGHTS, "reward": REWARD, "initial_belief": START}
    return ci.POMDP(**tables | {"states": S, "actions": A, "observations": Z} | changes)


@pytest.mark.parametrize("form", [frame, nested])
def test_every_table_of_a_model_is_aligned_by_its_labels(form):
    model = built(
        transition={a: form(MOVES[A.index(a)], S, S) for a in A[::-1]},
        observation=form(SIGHTS[0], S, Z),
        reward=form(REWARD, S, A),
        initial_belief=pd.Series(START, S)[::-1] if form is frame else {"busy": 0.5, "clear": 0.5},
    )
    assert_same_model(model, MODEL)


def test_so_are_availability_and_the_initial_observation():
    allowed = np.array([[1, 1], [1, 0], [1, 1], [0, 1]], bool)
    first = ["quiet", "noisy", "quiet", "quiet"]
    model = built(available=frame(allowed, S, A), initial_observation=pd.Series(first, S)[::-1])
    assert (model.available == allowed).all() and list(model.initial_observation) == first


@pytest.mark.parametrize("form", [frame, nested])
def test_so_are_a_problems_tables(form):
    price, prize = np.arange(8.0).reshape(4, 2), [0, 0, 7, -9]

    def outcome(penalty, step_reward, terminal_reward):
        limits = [ci.PenaltyConstraint(penalty, 4.2)]
        result = ci.solve(ci.Problem(MODEL, 2, limits, True, step_reward, terminal_reward), gap=0)
        return result.value, result.usage

    by_label = outcome(
        form(price, S, A), [form(t * REWARD, S, A) for t in (1, 2)], pd.Series(prize, S)[::-1]
    )
    assert by_label == outcome(price, [REWARD, 2 * REWARD], prize)


def test_a_defaultdicts_default_counts():
    limit = ci.PenaltyConstraint(defaultdict(lambda: 1, go=2), 9)
    assert ci.solve(crossing(constraints=[copy.deepcopy(limit)])).usage == (2 + 1,)
    allowed = defaultdict(lambda: defaultdict(lambda: True), busy={"go": False, "look": True})
    model = built(available=allowed, risky=defaultdict(lambda: True, clear=False))
    assert model.available.sum() == 7 and model.risky == S[1:]


def test_rows_that_bear_their_labels_are_aligned_by_them():
    assert (built(reward=[row for _, row in frame(REWARD, S, A).iterrows()]).reward == REWARD).all()


@pytest.mark.parametrize(
    ("risky", "message"),
    [(pd.Series([1], [3]), "filtered mask"), (lambda _: None, "lack a return")],
)
def test_a_choice_of_states_that_is_likely_a_slip_gives_a_warning(risky, message):
    with pytest.warns(ci.CpomdpWarning, match=message):
        built(risky=risky)


def test_bounds_go_by_the_constraints_names():
    limits = [ci.PenaltyConstraint([1, 1], 1, name=name) for name in ("fuel", "time")]
    problem = ci.Problem(MODEL, 2, limits)
    assert problem.with_bounds(pd.Series({"time": 3, "fuel": 2})).bounds == (2, 3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"reward": frame(REWARD, S, ["look", "goo"])}, "did you mean 'go'"),
        ({"reward": frame(REWARD, S, A).T}, r"pass its \.T"),
        ({"reward": frame(REWARD, S, A)[1:]}, "lack the state 'crashed'"),
        ({"initial_belief": pd.Series([0.5, 0.5], ["busy", "busy"])}, "two labels"),
        ({"reward": frame(REWARD, S, A).stack()}, "MultiIndex"),
        ({"reward": frame(REWARD, S, A).astype("Int64").replace(10, pd.NA)}, "at 'clear', 'go'"),
        ({"available": dict.fromkeys(S, (0, 1))}, "not list them"),
        ({"risky": pd.Series([1, 1], [2, 3])}, "filtered mask"),
        ({"risky": lambda state: (state == bad for bad in S)}, "would count as true"),
        ({"risky": lambda state: state.isupper}, "would count as true"),
        ({"available": {"clear": {"go": False}}}, "lack the"),
        ({"initial_belief": np.ma.masked_equal(START, 0)}, "masked entries"),
        ({"states": [1, 0, 3, 2], "initial_belief": pd.Series(START)}, "names or their order"),
    ],
)
def test_labels_that_do_not_match_are_refused(change, message):
    with pytest.raises(ci.CpomdpError, match=message):
        built(**change)


def test_labels_that_cannot_be_checked_give_a_warning():
    with pytest.warns(ci.CpomdpWarning, match="cannot be checked"):
        model = ci.POMDP(MOVES, SIGHTS, pd.DataFrame(REWARD, S, A), START)
    assert (model.reward == REWARD).all()


@pytest.mark.parametrize(
    "mask",
    [
        [0, 0, 0, 1],
        (0.0, 0.0, 0.0, 1.0),
        np.array([0, 0, 0, 1], np.uint8),
        pd.Series([0, 0, 0, 1]),
        pd.Series([0, 0, 0, 1], S)[::-1],
        {"crashed": True, "clear": False},
        np.array(["crashed"]),
        np.int8(3),
    ],
)
def test_a_zero_or_one_for_each_state_is_a_mask(mask):
    assert built(risky=mask).risky == built(terminal=mask).terminal == ("crashed",)
    result = ci.solve(crossing(constraints=[ci.ChanceConstraint(mask, 0.2)]))
    assert (result.value, result.usage[0]) == pytest.approx((4, 0.1))


def test_zero_and_one_are_states_where_they_read_as_a_list_of_them():
    assert built(risky=[0, 1]).risky == ("clear", "busy")
    with pytest.warns(ci.CpomdpWarning, match="looks like a mask"):
        built(risky=[0, 0, 1])


def test_a_predicate_that_gives_a_probability_is_refused():
    with pytest.raises(ci.CpomdpError, match=r"0\.001"):
        built(risky=lambda state: 0.001)


def test_an_infinite_reward_points_to_available_and_is_harmless_there():
    reward = np.where([[0, 0], [0, 1], [0, 0], [0, 0]], -np.inf, REWARD)
    with pytest.raises(ci.CpomdpError, match="available="):
        built(reward=reward)
    assert (built(reward=reward, available=np.isfinite(reward)).reward == REWARD).all()


@pytest.mark.parametrize("name", ["transition", "observation", "reward", "available"])
def test_a_vast_sparse_table_of_the_wrong_shape_is_never_made_dense(name):
    with pytest.raises(ci.CpomdpError, match=name):
        built(**{name: sparse.eye_array(3_000_000, format="csr")})


def test_pandas_stays_optional():
    script = """
        import sys, cpomdp_ilp as ci
        ci.POMDP([[[1]]], [[1]], {0: {0: 2}}, {0: 1}, risky={0: True})
        print("pandas" in sys.modules)
    """
    assert python(script).stdout == "False\n"

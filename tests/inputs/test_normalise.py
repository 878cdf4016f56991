"""Scaling rows of probabilities on request."""

import warnings

import numpy as np
import pytest

import cpomdp_ilp as ci
from cpomdp_ilp.formats.pomdp.reader import parse_pomdp
from cpomdp_ilp.formats.pomdpx.reader import parse_pomdpx
from tests.support.cases import ROOT

pytestmark = pytest.mark.filterwarnings("error")
OPTION = r"normalise=True \(--normalise\)"


def from_tables(row, **settings):
    return ci.POMDP([[row, [0, 1]]], [[1], [1]], [[[0, 6]], [[0, 0]]], [1, 0], **settings)


def from_functions(row, **settings):
    rows = [dict(enumerate(row)), {1: 1}]
    functions = lambda s, a: rows[s], lambda a, s: {0: 1}, lambda s, a, landed: 6 * (landed > s)
    return ci.from_functions({0: 1}, [0], *functions, None, **settings)


def from_text(row, **settings):
    head = "discount: 1\nvalues: reward\nstates: 2\nactions: 1\nobservations: 1\nstart: 1 0\n"
    body = f"T: 0\n{row[0]} {row[1]}\n0 1\nO: 0 uniform\nR: 0 : 0 : 1 : * 6"
    return parse_pomdp(head + body, "text", **settings)


each_source = pytest.mark.parametrize("build", [from_tables, from_functions, from_text])


@each_source
def test_a_rounded_row_is_scaled_before_the_reward_is_averaged(build):
    with pytest.raises(ci.CpomdpError, match=rf"sums to 1\.005.*{OPTION}"):
        build([0.335, 0.67])
    model = build([0.335, 0.67], normalise=True)
    assert np.allclose(model.transition[0].toarray(), [[1 / 3, 2 / 3], [0, 1]], 1e-14, 0)
    assert model.reward[0, 0] == pytest.approx(4, 1e-14)
    assert model.replace(initial_belief=[0.505, 0.505]).initial_belief.tolist() == [0.5, 0.5]


@each_source
@pytest.mark.parametrize("row", [[0, 0], [-0.005, 1.01], [1e308, 1e308]])
@pytest.mark.parametrize("normalise", [False, True])
def test_what_scaling_cannot_mend_is_refused_without_that_cure(build, row, normalise):
    with pytest.raises(ci.CpomdpError) as refusal:
        build(row, normalise=normalise)
    assert "normalise" not in str(refusal.value)


@each_source
def test_a_row_far_from_1_gives_one_warning(build):
    with warnings.catch_warnings(record=True, action="always") as caught:
        build([0.5, 1], normalise=True).replace(discount=0.5)
    assert ["transposed" in str(own.message) for own in caught] == [True]


def test_replace_does_not_warn_again_beside_a_terminal_state():
    with pytest.warns(ci.CpomdpWarning, match="sums to 4"):
        model = from_tables([1, 3], normalise=True, terminal=[1])
    assert model.replace(terminal=()).transition[0].toarray().tolist() == [[0.25, 0.75], [0, 1]]


def test_a_factored_file_is_scaled():
    text = (ROOT / "tests/data/ferry.pomdpx").read_text()
    rounded = text.replace("0.9 0.1 0.3 0.7", "0.9 0.1 0.303 0.707")
    with pytest.raises(ci.CpomdpError, match=OPTION):
        parse_pomdpx(rounded, "text")
    models = parse_pomdpx(text, "text"), parse_pomdpx(rounded, "text", normalise=True)
    for right, scaled in zip(*(model.transition for model in models), strict=True):
        assert abs(right - scaled).max() < 1e-14

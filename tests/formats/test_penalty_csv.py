"""Penalty tables by state alone, and the causes given for empty columns."""

import pytest

import cpomdp_ilp as ci
from tests.support.calls import pump


@pytest.fixture
def read(tmp_path):
    def from_text(text):
        (tmp_path / "t.csv").write_text(text)
        return ci.read_penalty(tmp_path / "t.csv", pump()).tolist()

    return from_text


@pytest.mark.parametrize(
    "text",
    [
        "state,noise\nsound,0\nworn,1.5\nburst,4\n",
        "burst,4\nworn,1.5\nsound,0\n",
        "Noise of the pump\n\n;state;;noise;why\n;Sound;;0;\n;worn;;1,5;rattles\n;burst;;4;\n",
    ],
)
def test_one_column_goes_by_state(read, text):
    assert read(text) == [[0, 0], [1.5, 1.5], [4, 4]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("state,run,service\nsound,,1\nworn,,2\nburst,,3", "column 2, 'run', is empty; fill"),
        ("state,run,service\n,1,1\n,2,2\n,3,3", "column 1, 'state', is empty; name a state"),
        ("state,run,service\nsound,,1,1\nworn,,2,2\nburst,,3,3", "column 2.*empty.*shifted"),
        ("state,,service\nsound,1,1\nworn,2,2\nburst,3,3", "column 2 has no name"),
        ("state,run,service\nsound,1,1\n,2,2\nburst,3,3", "line 3: the cell for the state"),
        ("state,run,service\nsound,1,1\nworn,2,\nburst,3,3", "line 3.*empty cell"),
        ("state,servce\nsound,1\nworn,2\nburst,3", "no row names the model's actions"),
        ("state,noise\nsound,0\nworn,1,5\nburst,3", "line 3.*decimal comma"),
        ("state,noise,heat\nsound,0,\nworn,1,5\nburst,3,2", "only one column"),
        ("state,noise\nsond,1\nworn,2\nburst,3", "line 2: unknown state 'sond'"),
        ("state,noise\nsound,n/a\nworn,2\nburst,3", "line 2: 'n/a' is no penalty"),
        (",state\n0,sound\n1,worn\n2,burst", "no row names"),
        ("\n", "the file is empty"),
        ("state,noise\nsound,1\nworn,2", "'burst' has no row"),
    ],
)
def test_the_cause_is_named(read, text, cause):
    with pytest.raises(ci.CpomdpError, match=cause):
        read(text)

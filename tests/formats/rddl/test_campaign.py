from collections import Counter

import numpy as np
import pytest

from cpomdp_ilp.formats.rddl import expressions, intervals
from tests.rddl_campaign import run_case


def test_generated_models_agree_with_the_simulator():
    tallies, faults = zip(*map(run_case, range(24)), strict=True)
    tally = sum(tallies, Counter())
    assert not any(faults), faults
    assert tally["agreed"] > 15 and tally["steps compared"] > 45 and tally["refused as ill-typed"]


@pytest.mark.parametrize(
    ("table", "operator", "wrong"),
    [(expressions._OPERATORS, "|", np.logical_xor), (intervals._RULES, "=>", intervals._and)],
)
def test_the_campaign_sees_a_wrong_rule(monkeypatch, table, operator, wrong):
    monkeypatch.setitem(table, operator, wrong)
    assert any(run_case(seed)[1] for seed in range(30))

"""The examples in the docstrings of the ways to give a model."""

import doctest

import pytest

import cpomdp_ilp as ci
from tests.support.cases import ROOT


@pytest.mark.parametrize("name", ["POMDP", "from_functions", "read_model", "read_problem"])
def test_the_example_prints_what_it_shows(name, monkeypatch):
    monkeypatch.chdir(ROOT)
    example = doctest.DocTestParser().get_doctest(
        getattr(ci, name).__doc__, {"ci": ci}, name, "", 0
    )
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed

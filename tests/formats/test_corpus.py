"""Other people's files, from the folder in CPOMDP_CORPUS."""

import csv
from functools import cache

import pytest

import cpomdp_ilp as ci
from tests.support.models import values

REFUSED = {
    "ejs7.pomdp": "sums to 1.1",
    "smf-ejs7.pomdp": "sums to 1.1",
    "lamb-paint.pomdp": "sums to 2",
    "gym-floatreset.v0.pomdp": "unknown keyword 'OO'",
    "reveal-revealing_ltl-tiger.pomdp": "unknown keyword 'atom 0'",
    "julia-mini-hall2-damaged.pomdp": "needs 13 numbers, and has 0",
    "ft-exp.pomdpx": "XML is malformed",
}
# Their trees have over 1e9 variables and loose informed bounds, so they take too long here.
SLOW = {("web-ad", "9"), ("web-ad", "10")}
read = cache(ci.read_model)


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_every_file_loads_or_is_refused_for_a_fault_that_it_has(corpus):
    paths = [p for kind in ("pomdp", "pomdpx", "constrained") for p in (corpus / kind).glob("*dp*")]
    assert len(paths) > 100
    for path in paths:
        if path.name in REFUSED:
            with pytest.raises(ci.CpomdpError, match=REFUSED[path.name]):
                ci.read_model(path)
        else:
            assert ci.solve(ci.Problem(ci.read_model(path), 1)).status == "optimal", path


def test_the_unconstrained_values(corpus):
    for row in rows(corpus / "values.csv"):
        if not any(name in row["file"] and row["horizon"] == horizon for name, horizon in SLOW):
            found = values(read(corpus / row["file"]), [int(row["horizon"])])
            assert found == [pytest.approx(float(row["value"]), rel=1e-4, abs=1e-9)], row


@pytest.mark.parametrize("backend", ["auto", "highs"])
def test_the_chance_constrained_values(corpus, backend):
    gap = 1e-6 if backend == "auto" else 1e-4
    for row in rows(corpus / "chance-values.csv"):
        risk = ci.ChanceConstraint(row["risky"].split(), float(row["bound"]))
        problem = ci.Problem(read(corpus / row["file"]), int(row["horizon"]), [risk], True)
        result = ci.solve(problem, backend, gap=gap)
        assert result.status == "optimal", row
        assert result.value == pytest.approx(float(row["value"]), rel=2 * gap, abs=1e-6), row


@pytest.mark.parametrize(
    ("flat", "factored"), [("tiger.95", "Tiger"), ("hallway", "Hallway"), ("hallway2", "Hallway2")]
)
def test_both_formats_give_the_same_values(corpus, flat, factored):
    first, second = read(corpus / f"pomdp/{flat}.pomdp"), read(corpus / f"pomdpx/{factored}.pomdpx")
    assert values(second) == pytest.approx(values(first), rel=1e-5)

"""Files that release 289164c wrote open whole. They are never written again."""

import shutil

import pytest

import cpomdp_ilp as ci
from tests.support import stored
from tests.support.cases import ROOT

FOLDER = ROOT / "tests" / "data" / "289164c"


@pytest.mark.parametrize(
    ("name", "resume", "count"),
    [("comparison", stored.comparison, 14), ("frontiers", stored.frontiers, 4)],
)
def test_a_checkpoint_resumes_with_nothing_left_to_solve(name, resume, count, tmp_path):
    path = tmp_path / "checkpoint.jsonl"
    shutil.copy(FOLDER / f"{name}.jsonl", path)
    assert len(resume(path)) == count
    assert path.read_bytes() == (FOLDER / f"{name}.jsonl").read_bytes()


def test_a_written_model_and_its_policy_open():
    problem = stored.problems()["hazard"]
    read = problem.replace(model=ci.read_model(FOLDER / "crossing.pomdp"))
    for own in (problem, read):
        found = ci.evaluate(own, ci.load_policy(FOLDER / "policy.json", own))
        assert found.fits and found.value == pytest.approx(4)

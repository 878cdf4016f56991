import csv
import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

import cpomdp_ilp as ci
from cpomdp_ilp.studies import compare
from tests.support.cases import ROOT, crossing


@pytest.fixture
def solves(monkeypatch):
    """The backend of each solve that `compare` starts."""
    started, execute = [], compare.execute
    monkeypatch.setattr(compare, "execute", lambda p, s: started.append(s.backend) or execute(p, s))
    return started


def test_by_default_each_solver_gets_the_whole_ilp():
    rows = ci.compare(ci.domains.grid(3), backends=["highs", "cbc", "cpsat", "fptas"]).rows
    assert [row.backend for row in rows] == ["highs", "cbc", "cpsat", "fptas"]
    for row in rows[:3]:
        assert (row.status, row.num_variables_left, row.warm_start_time) == ("optimal", 628, 0)
        assert (
            row.value == pytest.approx(8.9323125)
            and row.solve_time > 0
            and row.version[-1].isdigit()
        )


def test_axes_multiply_only_for_the_backends_that_they_concern():
    comparison = ci.compare(
        crossing(),
        ["highs", "fptas", "auto"],
        formulation=["paper", "tight"],
        epsilon=[0.1, 0.01],
        presolve=[False, True],
    )
    assert [row.method for row in comparison] == [
        *("highs paper", "highs paper +presolve", "highs tight", "highs tight +presolve"),
        *("fptas eps=0.1", "fptas eps=0.1 +presolve", "fptas eps=0.01", "fptas eps=0.01 +presolve"),
        "auto",
    ]


def test_a_missing_refusing_or_timed_out_solver_is_a_row():
    two = ci.domains.random(6, num_constraints=2)
    rows = ci.compare(two, ["absent", "fptas", "highs", "auto"], time_limit=2).rows
    assert [(row.status == "error", row.limit) for row in rows] == [
        (True, None),
        (True, None),
        (False, "time"),
        (False, None),
    ]
    assert "unknown backend" in rows[0].note and "one constraint" in rows[1].note


def test_a_table_goes_everywhere_with_names_as_text(tmp_path):
    name = "=cmd|<b>[red]\x1b"
    comparison = ci.compare({name: crossing()}, ["highs", "fptas"])
    comparison.to_csv(tmp_path / "rows.csv")
    comparison.to_json(tmp_path / "rows.json")
    row = next(csv.DictReader((tmp_path / "rows.csv").read_text().splitlines()))
    assert (row["instance"], float(row["usage_0"]), float(row["gain_over_fptas"])) == (
        r"'=cmd|<b>[red]\x1b",
        0.1,
        0,
    )
    assert json.loads((tmp_path / "rows.json").read_text())["rows"][1]["instance"] == name
    assert list(comparison.to_dataframe()["value"]) == [4, 4]
    assert r"=cmd|<b>[red]\x1b" in str(comparison) and "&lt;b&gt;" in comparison._repr_html_()


@pytest.mark.parametrize(
    "lie",
    [
        {"value": 3.0, "bound": 3.0},
        {"status": "infeasible", "value": None, "bound": None},
        {"overruled": True},
    ],
)
def test_proved_answers_that_disagree_are_flagged(lie):
    honest = ci.compare(crossing(), ["highs", "tree"])
    assert honest.disagreements == []
    lying = ci.Comparison([replace(honest[0], **lie), honest[1]])
    assert len(lying.disagreements) == 1
    assert "DISAGREEMENT" in str(lying) and "DISAGREEMENT" in lying._repr_html_()


def test_a_rerun_skips_finished_rows_and_redoes_a_torn_or_changed_one(tmp_path, solves):
    path = tmp_path / "rows.jsonl"
    first = ci.compare(crossing(), ["tree", "highs"], checkpoint=path)
    assert ci.compare(crossing(), ["tree", "highs"], checkpoint=path).rows == first.rows
    path.write_bytes(path.read_bytes()[:-20])
    assert len(ci.compare(crossing(), ["tree", "highs", "fptas"], checkpoint=path)) == 3
    ci.compare(crossing(), ["tree", "highs", "fptas"], checkpoint=path)
    assert ci.compare(crossing(0.5), ["tree"], checkpoint=path)[0].value == 5
    assert solves == ["tree", "highs", "highs", "fptas", "tree"]


def test_a_version_1_checkpoint_still_spares_its_rows(tmp_path, solves):
    path = shutil.copy(ROOT / "tests" / "data" / "v1" / "checkpoint.jsonl", tmp_path)
    assert (ci.compare(crossing(), ["highs"], checkpoint=path)[0].value, solves) == (4, [])


def test_a_file_that_is_no_checkpoint_is_left_alone(write):
    path = write("notes.txt", "my notes")
    with pytest.raises(ci.CpomdpError, match="no checkpoint"):
        ci.compare(crossing(), ["tree"], checkpoint=path)
    assert path.read_text() == "my notes"


def test_any_executor_gives_the_same_rows_and_a_dead_one_gives_errors():
    problems = [ci.domains.random(3, seed=seed) for seed in range(4)]
    with ThreadPoolExecutor(3) as threads:
        rows = ci.compare(problems, ["highs", "tree"], executor=threads, gap=0)
    assert [row.value for row in rows] == pytest.approx(
        [ci.solve(p, gap=0).value for p in problems for _ in "12"]
    )
    assert "shutdown" in ci.compare(crossing(), ["tree"], executor=threads)[0].note


def test_ctrl_c_returns_the_rows_so_far():
    def interrupt(done, total):
        if done == 1:
            raise KeyboardInterrupt

    comparison = ci.compare(crossing(), ["tree", "fptas"], progress=interrupt)
    assert (len(comparison), comparison.is_complete) == (1, False)

import csv
import json

import highspy
import numpy as np
import pytest

import cpomdp_ilp as ci
from tests.support.cases import cases, crossing, to_problem
from tests.support.processes import python

# CBC and OR-Tools cannot share a process, so each reader gets one of its own.
READERS = {
    "highs": """
        import highspy
        def optimum(path):
            highs = highspy.Highs()
            highs.silent(), highs.setOptionValue("mip_rel_gap", 0)
            highs.readModel(path), highs.run()
            return highs.getObjectiveValue()
    """,
    "cbc": """
        import mip
        def optimum(path):
            model = mip.Model(solver_name="CBC")
            model.verbose, model.max_mip_gap = 0, 0
            model.read(path), model.optimize()
            return model.objective_value
    """,
    "pulp": """
        import pulp
        def optimum(path):
            problem = pulp.LpProblem.fromMPS(path)[1]
            problem.solve(pulp.HiGHS(msg=False, gapRel=0))
            return problem.objective.value()
    """,
    "ortools": """
        from ortools.linear_solver.python import model_builder
        def optimum(path):
            model, solver = model_builder.Model(), model_builder.Solver("scip")
            assert model.import_from_mps_file(path)
            solver.solve(model)
            return solver.objective_value
    """,
}
NAMES = [
    "penalty-1",
    "risky-2",
    "risky+penalty-10",
    "rare-6",
    "rare-20",
    "rare-83",
    "risky-0",
    "penalty-9",
]


def examples():
    for name in NAMES:
        case = cases("small")[name]
        for formulation in ("paper", "tight", "compact"):
            yield ci.build_ilp(to_problem(case), formulation), case["optimum"]
        yield ci.build_ilp(to_problem(case), "tight", presolve=True), case["optimum"]
    yield ci.build_ilp(ci.domains.grid(3), "tight"), 8.9323125
    yield ci.build_ilp(ci.domains.grid(4), "tight", presolve=True), 9.67981026
    yield ci.build_ilp(ci.domains.tiger(7, 0.014), "compact"), 4.5714974375
    extended = ci.build_ilp(crossing(0.45))
    extended.add_row({("look", "quiet", "go"): 0.5, ("go",): -1}, -0.25, 0.25)
    yield extended, 1


@pytest.mark.parametrize(
    ("reader", "ending"), [(name, "mps") for name in READERS] + [("highs", "lp"), ("cbc", "lp")]
)
def test_other_readers_get_the_same_optimum(reader, ending, tmp_path):
    paths, expected = [], []
    for i, (ilp, optimum) in enumerate(examples()):
        paths.append(tmp_path / f"{i}.{ending}")
        ilp.write(paths[-1])
        negated = paths[-1].read_text().startswith("* objective negated")
        assert negated == (ending == "mps" and not ilp.problem.model.minimize)
        expected.append(-optimum if negated else optimum)
    call = f"print('optima', [float(optimum(path)) for path in {list(map(str, paths))}])"
    printed = python(READERS[reader] + "    " + call).stdout
    found = json.loads(printed.partition("optima")[2].splitlines()[0])
    assert found == pytest.approx(expected, rel=1e-7, abs=1e-9)


@pytest.mark.parametrize("ending", ["lp", "mps"])
def test_the_objective_keeps_every_digit_and_its_order(ending, tmp_path):
    problem = ci.domains.random(3)
    ilp = ci.build_ilp(problem.replace(model=problem.model.replace(minimize=True)))
    ilp.write(tmp_path / f"plan.{ending}")
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(tmp_path / f"plan.{ending}"))
    np.testing.assert_array_equal(highs.getLp().col_cost_, ilp.objective)


def test_names_stay_text_in_comments_and_in_the_map(tmp_path):
    problem = crossing(constraints=[ci.ChanceConstraint([3], 0.2, name="é\nEnd\r" + "x" * 999)])
    ilp = ci.build_ilp(problem.replace(model=problem.model.replace(actions=["=1+1", 'a"\n,b'])))
    ilp.write(tmp_path / "plan.lp", tmp_path / "map.csv")
    lines = (tmp_path / "plan.lp").read_text(encoding="ascii").splitlines()
    assert lines.count("End") == 1 and max(map(len, lines)) < 255
    rows = list(csv.DictReader((tmp_path / "map.csv").read_text().splitlines()))
    assert [tuple(json.loads(row["history"])) for row in rows] == [ilp.history(j) for j in range(8)]


def test_a_failed_export_leaves_the_earlier_file_and_nothing_else(write, tmp_path):
    earlier, ilp = write("plan.lp", "earlier"), ci.build_ilp(crossing())
    with pytest.raises(ci.CpomdpError, match="cannot write"):
        ilp.write(earlier, tmp_path / "missing" / "map.csv")
    with pytest.raises(ci.CpomdpError, match=r"\.lp or \.mps"):
        ilp.write(tmp_path / "plan.txt")
    assert (earlier.read_text(), list(tmp_path.iterdir())) == ("earlier", [earlier])


def test_a_start_barely_over_its_bound_is_infeasible_to_a_reader_too(tmp_path):
    ilp = ci.build_ilp(crossing(constraints=[ci.ChanceConstraint(["busy", "across"], 0.5 - 1e-8)]))
    ilp.write(tmp_path / "plan.lp")
    highs = highspy.Highs()
    highs.silent(), highs.readModel(str(tmp_path / "plan.lp")), highs.run()
    assert highs.getModelStatus().name == "kInfeasible"

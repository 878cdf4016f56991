import sys
import types
from importlib import metadata

import pytest

import cpomdp_ilp as ci
from cpomdp_ilp.mip import registry
from tests.support.cases import MIP_BACKENDS, PLAIN, cases, crossing, to_problem
from tests.support.processes import python

ACCEPTED = {
    "highs": "using primal feasibility and integrality tolerances of 1e-09: feasible",
    "cbc": "MIPStart ... ✔ Solution with cost",
    "cpsat": "The solution hint is complete and is feasible",
    "gurobi": "Loaded user MIP start",
    "scip": "1/1 feasible solution given by solution candidate storage",
    "pulp": "MIPStart provided solution",
}


@pytest.mark.parametrize("backend", MIP_BACKENDS)
def test_each_solver_alone_gives_every_small_optimum(backend):
    """The formulations take turns, so that each case meets each of them on two solvers."""
    for turn, (name, case) in enumerate(cases("small").items(), MIP_BACKENDS.index(backend)):
        formulation = ("paper", "tight", "compact")[turn % 3]
        result = ci.solve(to_problem(case), backend, formulation, gap=0, **PLAIN)
        assert result.notes == (), name
        if case["optimum"] is None:
            assert result.status == "infeasible", name
        else:
            assert (result.status, result.plan_stage) == ("optimal", backend), name
            assert result.value == pytest.approx(case["optimum"], rel=1e-8, abs=1e-15), name


@pytest.mark.parametrize("backend", ["highs", "cbc", "cpsat", "scip"])
@pytest.mark.parametrize(
    ("horizon", "bound", "published"),
    [(3, 0.1, 8.93), (3, 0.2, 8.16), (4, 0.1, 9.68), (4, 0.2, 8.24)],
)
def test_the_published_grid_values_on_each_solver_alone(backend, horizon, bound, published):
    result = ci.solve(ci.domains.grid(horizon, bound), backend, **PLAIN)
    assert (result.status, result.plan_stage, round(result.value, 2)) == (
        "optimal",
        backend,
        published,
    )
    assert result.stats.removed == 0


@pytest.mark.parametrize(("bound", "published"), [(0.1, 10.36), (0.2, 8.33)])
def test_the_published_values_at_horizon_5_on_a_solver_alone(bound, published):
    result = ci.solve(ci.domains.grid(5, bound), "cpsat", **PLAIN)
    assert (result.status, result.plan_stage, round(result.value, 2)) == (
        "optimal",
        "cpsat",
        published,
    )


@pytest.mark.parametrize("backend", MIP_BACKENDS)
def test_each_solver_says_that_it_accepts_the_start(backend):
    problem = ci.domains.random(3)
    warm, cold = (
        ci.solve(problem, backend, presolve=False, warm_start=w, log=True) for w in (True, False)
    )
    assert ACCEPTED[backend] in warm.log
    assert "Could not construct" not in warm.log
    assert ACCEPTED[backend] not in cold.log


@pytest.mark.parametrize(
    ("backend", "options", "sign"),
    [
        ("highs", {"presolve": "off"}, "Presolve is switched off"),
        ("cbc", {"cuts": 0, "maxNodes": 12345}, "12345"),
        ("cpsat", {"cp_model_presolve": False}, "cp_model_presolve: false"),
        ("cpsat", {"search_branching": "FIXED_SEARCH"}, "search_branching: FIXED_SEARCH"),
        ("cpsat", {"ignore_subsolvers": ["core", "max_lp"]}, 'ignore_subsolvers: "max_lp"'),
        ("gurobi", {"mipfocus": 2}, "MIPFocus  2"),
        ("scip", {"limits/nodes": 12345}, "limits/nodes = 12345"),
        ("pulp", {"solver": "HiGHS"}, "Solving report"),
    ],
)
def test_native_options_pass_through(backend, options, sign):
    assert sign in ci.solve(ci.domains.random(2), backend, options=options, log=True, **PLAIN).log
    with pytest.raises(ci.CpomdpError, match="no_such_option"):
        ci.solve(crossing(), backend, options={"no_such_option": 1}, **PLAIN)


def test_all_solvers_work_from_one_unguarded_script_that_has_loaded_ortools(write):
    script = write(
        "plan.py",
        """
from ortools.sat.python import cp_model
import cpomdp_ilp as ci
for backend in "cbc cpsat highs scip pulp cbc".split():
    print(round(ci.solve(ci.domains.grid(3), backend, presolve=False).value, 2))
""",
    )
    done = python(f"import runpy; runpy.run_path({str(script)!r}, run_name='__main__')")
    assert (done.stdout.split(), done.stderr) == (["8.93"] * 6, "")


def test_an_unknown_backend_gets_the_nearest_name():
    with pytest.raises(ci.CpomdpError, match="did you mean 'highs'"):
        ci.solve(crossing(), "hihgs")
    assert {"auto", "tree", "fptas", *MIP_BACKENDS} <= set(ci.available_backends())


def test_a_backend_that_is_broken_or_not_installed_is_named_and_not_listed(monkeypatch):
    entries = metadata.EntryPoints(
        metadata.EntryPoint(name, value, registry.GROUP)
        for name, value in (("broken", "no_such_module:Solver"), ("absent", "absent_solver:Absent"))
    )
    absent = type("Absent", (), {"module": "no_such_solver"})
    monkeypatch.setitem(sys.modules, "absent_solver", types.SimpleNamespace(Absent=absent))
    monkeypatch.setattr(metadata, "entry_points", entries.select)
    assert ci.available_backends() == ["auto", "tree", "graph", "fptas"]
    for name, message in (("broken", "fails to load"), ("absent", "needs the package")):
        with pytest.raises(ci.CpomdpError, match=message):
            ci.solve(ci.domains.tiger(2), name)

"""Limits and failures, with real processes. How soon a limit is kept is in benchmarks/."""

import gc
import json
import os
import resource
import signal
import subprocess
import sys
import tempfile
import textwrap
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import psutil
import pytest

import cpomdp_ilp as ci
from cpomdp_ilp.mip import worker
from cpomdp_ilp.tree.tree import Histories
from tests.support.cases import OPEN_BACKENDS, PLAIN, crossing
from tests.support.processes import python, wait_for
from tests.support.routes import IMPATIENT, solve_tuned

# No solver alone proves this one for minutes.
SLOW = ci.domains.random(6, num_constraints=2)


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    """Each test must leave no temporary file and no busy worker, and the next solve must work."""
    worker.shut_down()
    folder = tmp_path / "scratch"
    folder.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    monkeypatch.setenv("TMPDIR", str(folder))
    yield folder
    assert ci.solve(crossing(), "highs", **PLAIN).value == pytest.approx(4)
    worker.shut_down()
    assert list(folder.iterdir()) == []
    wait_for(lambda: not processes_using(folder), 10)


def processes_using(folder):
    """The live processes that were started with `folder` for their temporary files."""
    found = []
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            if (
                process.environ().get("TMPDIR", "").startswith(str(folder))
                and process.pid != os.getpid()
            ):
                found.append(process)
    return found


def once_solving(scratch, act):
    """Call `act` with the worker, from a thread, once it has begun its solve."""

    def watch():
        wait_for(lambda: list(scratch.glob("*/solver.log")))
        act(processes_using(scratch)[0])

    threading.Thread(target=watch, daemon=True).start()


def exhaust_memory(process):
    process.rlimit(resource.RLIMIT_AS, (10**6, 10**6))


@pytest.mark.parametrize("fault", [psutil.Process.kill, exhaust_memory])
def test_a_worker_that_dies_gives_the_start_or_a_clear_error(scratch, fault):
    once_solving(scratch, fault)
    with pytest.warns(ci.CpomdpWarning, match="the backend 'highs' failed"):
        result = ci.solve(SLOW, "highs", gap=0, presolve=False)
    assert (result.status, result.limit) == ("feasible", "solver")
    assert ci.evaluate(SLOW, result.policy).fits and result.bound >= ci.solve(SLOW).value
    once_solving(scratch, fault)
    with pytest.raises(ci.SolverError, match="use another backend"):
        ci.solve(ci.domains.random(6), "highs", **PLAIN)


def test_a_worker_that_hangs_is_ended_at_the_time_limit(scratch):
    once_solving(scratch, psutil.Process.suspend)
    result = ci.solve(SLOW, "highs", gap=0, presolve=False, time_limit=4)
    assert (result.status, result.limit) == ("feasible", "time")


def test_a_worker_that_dies_while_idle_is_replaced(scratch):
    ci.solve(crossing(), "cbc", **PLAIN)
    processes_using(scratch)[0].kill()
    assert ci.solve(crossing(), "cbc", **PLAIN).notes == ()


def test_a_worker_is_kept_warm_and_is_held_to_the_memory_limit(scratch):
    pids = [
        ci.solve(crossing(), "highs", **PLAIN) and [p.pid for p in processes_using(scratch)]
        for _ in "12"
    ]
    assert pids[0] == pids[1] != []
    with pytest.warns(ci.CpomdpWarning, match=r"passed the limit of 0\.15 GB"):
        result = ci.solve(ci.domains.random(6), "cpsat", gap=0, presolve=False, memory_limit=0.15)
    assert (result.status, result.limit) == ("feasible", "memory")


@pytest.mark.parametrize("backend", OPEN_BACKENDS)
def test_a_time_limit_never_gives_less_than_the_start(backend):
    problem = ci.domains.random(6)
    start = ci.solve(problem, "fptas", epsilon=0.9, gap=0, presolve=False).value
    result = ci.solve(problem, backend, gap=0, presolve=False, time_limit=3)
    assert (result.status, result.limit) == ("feasible", "time")
    assert start <= result.value <= ci.solve(problem, gap=1e-7).value <= result.bound


def test_auto_returns_a_plan_and_a_valid_bound_at_a_time_or_memory_limit():
    optimum = 13.1060  # to 1e-4, from a full solve
    timed = ci.solve(ci.domains.grid(10), gap=0, time_limit=2)
    with pytest.warns(ci.CpomdpWarning, match="memory_limit"):
        cramped = solve_tuned(ci.domains.grid(10), IMPATIENT, memory_limit=0.02)
    assert (timed.limit, cramped.limit) == ("time", "memory")
    for result in (timed, cramped):
        assert result.status == "feasible" and result.bound - 1e-3 <= optimum <= result.value + 1e-3


def test_with_next_to_no_memory_auto_still_has_a_plan():
    with pytest.warns(ci.CpomdpWarning, match="memory_limit"):
        result = solve_tuned(ci.domains.grid(8), IMPATIENT, memory_limit=0.0007)
    assert (result.limit, result.plan_stage) == ("memory", "graph")
    assert result.bound <= ci.solve(ci.domains.grid(8), gap=1e-6).value <= result.value


def test_no_time_at_all_is_no_solution_or_the_empty_plan():
    assert ci.solve(ci.domains.grid(5), time_limit=0).status == "no_solution"
    result = ci.solve(crossing(), time_limit=0)
    assert (result.status, result.value, result.bound >= 4) == ("feasible", 0, True)


def interrupted(problem, settings, stage, delay=1.5, number=signal.SIGINT):
    """What a script prints when its process group gets a signal, `delay` seconds into a stage."""
    script = f"""
        import json, os, threading, cpomdp_ilp as ci
        timer = threading.Timer({delay}, os.killpg, (0, {int(number)}))
        def watch(moment):
            if moment.stage == {stage!r} and timer.ident is None:
                timer.start()
        ci.warm_up()
        result = ci.solve(ci.domains.{problem}, progress=watch, **{settings})
        following = ci.solve(ci.domains.tiger(), "highs", presolve=False)
        print(json.dumps(result.to_dict() | {{"next": following.status}}))
    """
    command = [sys.executable, "-c", textwrap.dedent(script)]
    done = subprocess.run(
        command, capture_output=True, text=True, start_new_session=True, timeout=200
    )
    assert done.stderr == ""
    return json.loads(done.stdout or "{}")


@pytest.mark.parametrize(
    ("problem", "settings", "stage"),
    [
        ("grid(12)", {}, "tree"),
        ("grid(40)", {"backend": "graph", "threads": 2}, "graph"),
        ("random(6)", {"backend": "fptas", "epsilon": 0.003, "gap": 0, "presolve": False}, "fptas"),
        *(("random(6)", {"backend": b, "gap": 0, "presolve": False}, b) for b in OPEN_BACKENDS),
    ],
)
def test_ctrl_c_in_a_kernel_or_a_solver_gives_the_best_plan(problem, settings, stage):
    result = interrupted(problem, settings, stage)
    assert (result["status"], result["limit"], result["next"]) == (
        "feasible",
        "interrupt",
        "optimal",
    )
    assert result["usage"][0] <= result["constraint_bounds"][0] * (1 + 1e-9)


def test_ctrl_c_during_expansion_gives_no_solution():
    result = interrupted("grid(7)", {"backend": "fptas"}, "build", 0.2)
    assert (result["status"], result["limit"], result["next"]) == (
        "no_solution",
        "interrupt",
        "optimal",
    )


@pytest.mark.parametrize("backend", ["highs", "scip", "pulp"])
def test_a_worker_clears_up_after_a_caller_that_was_killed(scratch, backend):
    assert (
        interrupted("random(5)", {"backend": backend, "gap": 0} | PLAIN, backend, 3, signal.SIGKILL)
        == {}
    )
    wait_for(lambda: not processes_using(scratch), 30)


@pytest.mark.parametrize(
    "writing",
    [
        "ci.build_ilp(problem).write(path)",
        "ci.save_policy(ci.solve(problem).policy, path)",
        "ci.write_model(problem.model, path)",
        "ci.frontier(problem, 3).to_csv(path)",
    ],
)
@pytest.mark.parametrize("fault", ["full", "read-only"])
def test_a_full_disk_or_a_read_only_folder_damages_nothing(writing, fault):
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        done = python(f"""
            import os, pathlib, resource, signal, cpomdp_ilp as ci
            problem, path = ci.domains.grid(3), pathlib.Path({folder!r}, "earlier.lp")
            {writing}
            path.write_text("earlier")
            if {fault == "full"}:
                signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
                resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
            else:
                path.parent.chmod(0o555)
                if os.geteuid() == 0:  # Root may write anywhere.
                    os.seteuid(65534)
            try:
                {writing}
            except ci.CpomdpError as error:
                print(error, path.read_text(), len(os.listdir(path.parent)))
        """)
    assert done.stdout.startswith("cannot write") and done.stdout.endswith("earlier 1\n")


def test_solves_from_several_threads():
    jobs = [
        (ci.domains.random(3, seed=i), backend)
        for i in range(4)
        for backend in ("auto", "fptas", "highs", "cbc")
    ]

    def solve(job):
        return ci.solve(*job, presolve=job[1] == "auto").value

    with ThreadPoolExecutor(4) as threads:
        assert list(threads.map(solve, jobs)) == list(map(solve, jobs))


@pytest.mark.parametrize("backend", ["auto", "fptas", "highs"])
def test_a_finished_solve_frees_its_tree_without_the_garbage_collector(backend):
    gc.collect()
    gc.disable()
    try:
        ci.solve(ci.domains.grid(5), backend), ci.build_ilp(crossing())
        assert [item for item in gc.get_objects() if type(item) is Histories] == []
    finally:
        gc.enable()


def test_a_thousand_solves_do_not_grow_memory_or_handles():
    def footprint(count):
        for i in range(count):
            backend = ("auto", "highs", "tree", "fptas")[i % 4]
            ci.solve(
                ci.domains.random(2 + (backend == "auto"), seed=i),
                backend,
                presolve=backend == "auto",
            )
        gc.collect()
        me = psutil.Process()
        return (
            sum(p.memory_info().rss for p in (me, *me.children())),
            me.num_fds(),
            len(gc.get_objects()),
        )

    before, after = footprint(100), footprint(1000)
    assert after[0] - before[0] < 8e6 and after[1] <= before[1] and after[2] - before[2] < 500

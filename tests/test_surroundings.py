"""The kernels' cache, other encodings, and what Windows lacks."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import psutil
import pytest

import cpomdp_ilp as ci
from cpomdp_ilp._util import files, jit, kernel_cache
from cpomdp_ilp.mip import worker
from cpomdp_ilp.point_based import vectors
from tests.support.cases import PLAIN, crossing
from tests.support.processes import python, wait_for

KERNEL = """
import sys
import tempfile
from cpomdp_ilp._util import jit
jit._kernels.clear()
from own.kernels import twice
print(twice(4))
"""


@pytest.fixture
def run_kernel(tmp_path):
    """Runs a package of one small kernel. Says whether it had to be compiled, and any warning."""
    (tmp_path / "own").mkdir()
    source = (
        "from cpomdp_ilp._util.jit import kernel\n@kernel\ndef twice(x: int) -> int: return 2 * x"
    )
    (tmp_path / "own" / "kernels.py").write_text(source)

    def run(cache):
        done = python(KERNEL, cwd=tmp_path, env=os.environ | {"NUMBA_CACHE_DIR": str(cache)})
        assert done.stdout == "8\n"
        return done.stderr

    return run


@pytest.mark.parametrize("kind", ["nbi", "nbc"])
def test_a_damaged_cache_is_replaced(run_kernel, tmp_path, kind):
    cache = tmp_path / "cache"
    assert "compiling" in run_kernel(cache)
    (file,) = cache.rglob(f"*.{kind}")
    file.write_bytes(file.read_bytes()[:50])
    assert ["compiling" in run_kernel(cache) for _ in "12"] == [True, False]


def test_a_cache_that_cannot_be_made_gives_a_warning_and_no_stray_files(run_kernel, tmp_path):
    (tmp_path / "file").touch()
    assert "set NUMBA_CACHE_DIR" in run_kernel(tmp_path / "file" / "cache")
    assert list(tmp_path.rglob("*.nbi")) == []


def test_the_cache_follows_all_that_a_kernel_reaches_and_nothing_else():
    source = """
import numpy
from typing import NamedTuple
from cpomdp_ilp._util.arrays import Floats, Ints
LIMIT, UNUSED = 1, 5
class Pair(NamedTuple):
    a: Floats
    b: int
def inner(x): return x + LIMIT
def outer(x): return inner(x) * 2.5
def reads(pair: Pair):
    "Words."
    return outer(pair.b)
"""

    def version(old="", new="", **options):
        exec(source.replace(old, new), names := {"__name__": "own"})
        return kernel_cache.version_of(
            names["reads"], {names["inner"]: options, names["outer"]: {}}
        )

    changes = [("1, 5", "2, 5"), ("x + L", "x - L"), ("2.5", "3.5"), ("a: Floats", "a: Ints")]
    changes += [("pair.b", "pair.a"), ("pair: Pair", "pair: int")]
    versions = [version(), version(fastmath={"nsz"}), *(version(*change) for change in changes)]
    assert len(set(versions)) == len(versions)
    assert version("1, 5", "1, 6") == version("Words.", "Others.") == version("LIMIT,", "\nLIMIT,")


def test_another_install_of_the_same_kernels_shares_their_cache(run_kernel, tmp_path):
    assert "compiling" in run_kernel(tmp_path / "cache")
    source = tmp_path / "own" / "kernels.py"
    source.write_text(f"# A comment.\n{source.read_text()}")
    assert "compiling" not in run_kernel(tmp_path / "cache")


def under_cp1252(*arguments, typed=b""):
    variables = os.environ | {"PYTHONIOENCODING": "cp1252"}
    command = [sys.executable, "-m", "cpomdp_ilp", *map(str, arguments)]
    done = subprocess.run(command, input=typed, capture_output=True, env=variables)
    assert b"Traceback" not in done.stderr
    return done.returncode, done.stdout.decode("cp1252")


@pytest.fixture
def foreign(tmp_path):
    model = crossing().model.replace(actions=["看", "→"], observations=["σιγή", "gêné"])
    ci.write_model(model, tmp_path / "m.pomdp")
    return tmp_path / "m.pomdp", "--horizon", 2, "--risky", "crashed", "--risk-bound", 0.2


@pytest.mark.parametrize("command", ["solve", "show", "simulate", "compare", "frontier"])
def test_every_command_prints_under_cp1252(foreign, command):
    more = ["--backends", "highs,fptas", "--progress"] * (command == "compare")
    status, printed = under_cp1252(command, *foreign, *more)
    assert status == 0 and printed


@pytest.mark.parametrize(
    ("typed", "status"),
    [
        ("σιγή\r\n".encode("utf-8-sig"), 0),
        ("gêné\n".encode(), 0),
        ("gêné\n".encode("cp1252"), 0),
        (b"\x81\xff\n", 2),
    ],
)
def test_run_reads_either_encoding(foreign, typed, status):
    assert under_cp1252("run", *foreign, typed=typed)[0] == status


def test_our_own_text_is_ascii():
    problem = ci.domains.tiger(3)
    result = ci.solve(problem)
    views = result, result.policy, ci.compare([problem], ["tree", "fptas"]), ci.frontier(problem, 3)
    assert all(str(view).isascii() for view in (*views, ci.simulate(problem, result.policy, 10)))


def test_an_idle_worker_holds_no_file_of_its_last_solve():
    process = worker.fresh_process("highs")
    ci.solve(crossing(), "highs", log=True, **PLAIN)
    held = [file.path for file in process.open_files()]
    held += [str(link.readlink()) for link in Path(f"/proc/{process.pid}/fd").glob("*")]
    assert not [path for path in held if "cpomdp-ilp-" in path]


def test_a_solvers_children_are_killed_without_process_groups(monkeypatch):
    process, children = worker.fresh_process("pulp"), []
    monkeypatch.delattr(os, "killpg", raising=False)

    def interrupt_once_it_runs(_):
        if not children and process.children():
            children.extend(process.children())
            raise KeyboardInterrupt

    slow = ci.domains.random(5, num_constraints=2)
    assert (
        ci.solve(slow, "pulp", gap=0, progress=interrupt_once_it_runs, **PLAIN).limit == "interrupt"
    )

    def is_gone(child):
        return not child.is_running() or child.status() == psutil.STATUS_ZOMBIE

    wait_for(lambda: all(map(is_gone, children)), 10)


def test_no_draft_stays_beside_a_read_only_target(tmp_path, monkeypatch):
    """Windows neither replaces nor removes a file that is read-only."""

    def as_on_windows(act, path_of):
        def guarded(*paths):
            if not path_of(paths).stat().st_mode & 0o200:
                raise PermissionError(13, "Access is denied")
            return act(*paths)

        return guarded

    monkeypatch.setattr(Path, "replace", as_on_windows(Path.replace, lambda paths: paths[1]))
    monkeypatch.setattr(Path, "unlink", as_on_windows(Path.unlink, lambda paths: paths[0]))
    (target := tmp_path / "plan.json").touch(0o444)
    with pytest.raises(ci.CpomdpError, match="cannot write"), files.replacing(target):
        pass
    assert list(tmp_path.iterdir()) == [target]


def test_a_solve_loads_only_the_kernels_of_its_route():
    script = """
        import cpomdp_ilp as ci
        from cpomdp_ilp._util import jit
        ci.solve(ci.domains.tiger(3))
        print(*{function.__module__.split(".")[1] for function in jit._compiled})
    """
    rooms = set(python(script).stdout.split())
    assert "tree" in rooms and not rooms & {"graph", "knapsack"}


def test_without_the_jit_every_route_gives_the_same_answers_and_no_warning():
    script = """
        import warnings
        import cpomdp_ilp as ci
        warnings.simplefilter("error")
        for backend in ("tree", "graph", "fptas", "highs"):
            result = ci.solve(ci.domains.tiger(horizon=4, bound=0.1), backend)
            print(result.status, result.value)
    """
    lines = python(script, env=os.environ | {"NUMBA_DISABLE_JIT": "1"}).stdout.split()
    best = ci.solve(ci.domains.tiger(horizon=4, bound=0.1), "highs", **PLAIN).value
    assert lines[::2] == ["optimal"] * 4
    assert [*map(float, lines[1::2])] == pytest.approx([best] * 4)


@pytest.mark.parametrize("width", [1, 8, 9, 31, 32, 45])
def test_the_python_bodies_of_emitted_helpers_multiply_matrices(width):
    rng, out = np.random.default_rng(width), np.empty(width)
    table, factors, rows = rng.random((6, width)), rng.random(3), np.array([5, 0, 2])
    vectors.combine(out, table.ravel(), rows * width, factors)
    assert out == pytest.approx(factors @ table[rows])


def test_without_the_jit_a_kernel_keeps_compiled_arithmetic():
    def divide(x: float, y: float, n: int) -> tuple[float, int]:
        return x / y, n * 4

    assert jit._interpreted(divide)(1.0, 0.0, 2**62 + 1) == (float("inf"), 4)


ODD_FOLDER = 'Zoë\'s "看" files'


@pytest.fixture
def odd_folder(tmp_path, monkeypatch):
    (folder := tmp_path / ODD_FOLDER.replace('"', "" if os.name == "nt" else '"')).mkdir()
    monkeypatch.setenv("TMPDIR", str(folder))
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


@pytest.mark.parametrize(
    ("backend", "solver"),
    [(name, None) for name in ("highs", "scip", "cbc", "cpsat", "gurobi")]
    + [("pulp", name) for name in ("PULP_CBC_CMD", "COIN_CMD", "GLPK_CMD", "SCIP_PY", "HiGHS")],
)
def test_solvers_run_in_a_temporary_folder_with_any_name(backend, solver, odd_folder):
    if solver and solver not in pytest.importorskip("pulp").listSolvers(onlyAvailable=True):
        pytest.skip(f"{solver} is not installed")
    problem = ci.domains.knapsack([6, 10, 12, 7], [1, 2, 3, 2], 5)
    options = {"solver": solver} if solver else {}
    result = ci.solve(problem, backend, options=options, log=True, **PLAIN)
    assert (result.value, result.plan_stage) == (pytest.approx(23), backend)
    assert list(odd_folder.iterdir()) == []


def test_users_files_and_the_cache_may_be_in_a_folder_with_any_name(odd_folder, run_kernel):
    path = odd_folder / f"{odd_folder.name}.prism"
    path.write_text("mdp module m x : [0..2]; [go] true -> (x'=min(x+1, 2)); endmodule")
    assert ci.read_model(path).num_states == 3
    assert ["compiling" in run_kernel(odd_folder) for _ in "12"] == [True, False]


def test_importing_the_package_loads_nothing_that_is_slow_to_load():
    slow = ["numba", "scipy.linalg", "scipy.special", "matplotlib", "pandas", "highspy", "rich"]
    done = python(f"import sys, cpomdp_ilp; print([own for own in {slow} if own in sys.modules])")
    assert done.stdout.strip() == "[]"

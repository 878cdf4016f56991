import json
import os
import signal
import subprocess
import sys

import pytest
from distributed import Client

import cpomdp_ilp as ci
from tests.support.processes import wait_for


@pytest.fixture
def start(tmp_path):
    """Starts a Python module as a process that ends with the test."""
    started = []

    def module(*arguments, **pipes):
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        started.append(
            subprocess.Popen(
                [sys.executable, "-m", *map(str, arguments)], cwd=tmp_path, **quiet | pipes
            )
        )
        return started[-1]

    yield module
    for process in started:
        process.kill()
        process.wait()


def test_a_dask_worker_killed_in_mid_run_loses_and_doubles_no_row(start, tmp_path):
    note, rows = tmp_path / "scheduler.json", tmp_path / "rows.jsonl"
    loopback = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
    start("dask", "scheduler", *loopback, "--port", 0, "--scheduler-file", note)
    address = json.loads(
        wait_for(lambda: note.exists() and note.read_text().endswith("}") and note.read_text())
    )["address"]
    for _ in range(2):
        start(
            "dask",
            "worker",
            address,
            *loopback,
            "--nthreads",
            1,
            "--no-nanny",
            "--local-directory",
            tmp_path,
        )
    sources = [f"random:horizon=4,seed={seed}" for seed in range(8)]
    with Client(address) as client:
        client.wait_for_workers(2, timeout=90)
        pids = client.run(os.getpid)
        arguments = (
            "--backends",
            "highs,tree",
            "--scheduler",
            address,
            "--checkpoint",
            rows,
            "--json",
        )
        command = start("cpomdp_ilp", "compare", *sources, *arguments, stdout=subprocess.PIPE)
        wait_for(lambda: rows.exists() and rows.read_text().count("\n") > 1)
        busy = wait_for(lambda: [worker for worker, tasks in client.processing().items() if tasks])
        os.kill(pids[busy[0]], signal.SIGKILL)
        assert rows.read_text().count("\n") < 17
        table = json.loads(command.communicate(timeout=200)[0])["rows"]
    assert [(row["instance"], row["status"]) for row in table] == [
        (s, "optimal") for s in sources for _ in "12"
    ]
    optima = [ci.solve(ci.domains.random(4, seed=seed)).value for seed in range(8) for _ in "12"]
    assert [row["value"] for row in table] == pytest.approx(optima, rel=2e-4)
    keys = [json.loads(line)["key"] for line in rows.read_text().splitlines()[1:]]
    assert len(keys) == len(set(keys)) == 16

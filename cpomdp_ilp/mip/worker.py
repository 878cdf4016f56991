"""Running a backend in a worker process that can be killed, and is kept warm when it is not.

Solvers overrun their time limits, ignore Ctrl-C, crash, and cannot all share a process.
Workers are plain subprocesses, so a script needs no `__main__` guard.
"""

import atexit
import os
import pickle
import queue
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from cpomdp_ilp._util.files import cannot_write
from cpomdp_ilp._util.limits import Limits, OutOfTime
from cpomdp_ilp._util.processes import apart, kill_tree, resident_bytes
from cpomdp_ilp.errors import CpomdpError, SolverError, TooLargeError
from cpomdp_ilp.ilp.program import Program
from cpomdp_ilp.mip.backend import Options, Report, Solution
from cpomdp_ilp.mip.serve import LOG_NAME

_GRACE_SECONDS = 0.3
_POLL_SECONDS = 0.05
_START_SECONDS = 30
# What Python and a loaded solver take before any programme arrives.
_IDLE_BYTES = 300e6
_BOOT = (
    "import sys; sys.path[:] = sys.argv[2:]; "
    "from cpomdp_ilp.mip.serve import main; main(sys.argv[1])"
)


Listener = Callable[[str], None]


class _NeverStarted(SolverError):
    pass


class _Worker:
    def __init__(self, name: str) -> None:
        self.name = name
        try:
            self._process = subprocess.Popen(
                [sys.executable, "-c", _BOOT, name, *map(str, sys.path)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                **apart(),
            )
        except OSError as error:
            raise SolverError(f"cannot start a process for {name}: {error}") from None
        self.pid = self._process.pid
        self._messages: queue.SimpleQueue[tuple[str, Any]] = queue.SimpleQueue()
        self.ready = threading.Event()
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def solve(
        self, request: bytes, folder: str, report: Report, limits: Limits, on_note: Listener
    ) -> Solution:
        # A thread writes, because a worker that hangs would block the pipe.
        threading.Thread(target=self._write, args=((folder, request),), daemon=True).start()
        started, polled = False, time.monotonic()
        while limits.remaining > -_GRACE_SECONDS:
            if time.monotonic() - polled >= _POLL_SECONDS:
                polled = time.monotonic()
                self._check_memory(limits)
                report()
            try:
                kind, content = self._messages.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                continue
            if kind == "started":
                started = True
            elif kind == "progress":
                report(*content)
            elif kind == "note":
                on_note(content)
            elif kind == "done":
                return content
            elif kind == "refused":
                raise CpomdpError(content)
            else:
                cause = content or f"its process ended with status {self._process.wait()}"
                raise (SolverError if started else _NeverStarted)(
                    f"the backend {self.name!r} failed: {cause}; try again, or use another backend"
                )
        raise OutOfTime

    def kill(self) -> None:
        kill_tree(self._process)
        self._reader.join(1)
        with suppress(OSError):
            self._process.stdin.close()  # type: ignore[union-attr]

    def _check_memory(self, limits: Limits) -> None:
        if not limits.fits(resident_bytes(self.pid) - _IDLE_BYTES):
            raise TooLargeError(
                f"the backend {self.name!r} passed the limit of {limits.gigabytes:g} GB; "
                "use backend='auto', or raise memory_limit (--memory-limit)"
            )

    def _write(self, message: object) -> None:
        stream: Any = self._process.stdin
        with suppress(OSError, ValueError):
            pickle.dump(message, stream, pickle.HIGHEST_PROTOCOL)
            stream.flush()

    def _read(self) -> None:
        stream: Any = self._process.stdout
        with stream, suppress(Exception):
            pickle.load(stream)
            self.ready.set()
            while True:
                self._messages.put(pickle.load(stream))
        self.ready.set()
        self._messages.put(("died", None))


_idle: dict[str, _Worker] = {}


def prepare(name: str, wait: bool = False) -> None:
    """Start a worker now, so that it loads its solver while the ILP is being built."""
    if name not in _idle:
        _release(_Worker(name))
    if wait and (worker := _idle.get(name)):
        for _ in range(int(_START_SECONDS / _POLL_SECONDS)):  # Windows sees no Ctrl-C in a wait.
            worker.ready.wait(_POLL_SECONDS)


def fresh_process(name: str) -> psutil.Process:
    """Replace the idle worker of a backend, and return the new one's process."""
    if worker := _idle.pop(name, None):
        worker.kill()
    prepare(name, wait=True)
    return psutil.Process(_idle[name].pid)


def run(
    name: str,
    program: Program,
    options: Options,
    report: Report,
    limits: Limits,
    on_log: Listener = lambda _: None,
    on_note: Listener = lambda _: None,
) -> Solution:
    """Solve in a worker. Whatever goes wrong, no process or file of this solve is left."""
    try:
        request = pickle.dumps((program, options), pickle.HIGHEST_PROTOCOL)
    except Exception as error:
        raise CpomdpError(f"solver options must be picklable values ({error})") from None
    try:
        scratch = tempfile.TemporaryDirectory(prefix="cpomdp-ilp-", ignore_cleanup_errors=True)
    except OSError as error:
        raise cannot_write("a temporary folder (TMPDIR)", error) from None
    with scratch as folder:
        try:
            if worker := _idle.pop(name, None):
                with suppress(_NeverStarted):  # It died while idle, so a new one takes over.
                    return _use(worker, request, folder, report, limits, on_note)
            return _use(_Worker(name), request, folder, report, limits, on_note)
        finally:
            if options.log:
                with suppress(OSError):
                    on_log((Path(folder) / LOG_NAME).read_text("utf-8", "replace"))


def _use(worker: _Worker, request: bytes, *details: Any) -> Solution:
    try:
        solution = worker.solve(request, *details)
    except BaseException:
        worker.kill()
        raise
    # A solver seldom returns the memory of a large solve, which would count against the next.
    if len(request) > 1e6 and resident_bytes(worker.pid) > 2 * _IDLE_BYTES:
        worker.kill()
    else:
        _release(worker)
    return solution


def _release(worker: _Worker) -> None:
    if _idle.setdefault(worker.name, worker) is not worker:
        worker.kill()


@atexit.register
def shut_down() -> None:
    """End the idle workers."""
    for name in list(_idle):
        if worker := _idle.pop(name, None):
            worker.kill()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)

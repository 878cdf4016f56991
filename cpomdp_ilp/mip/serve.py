"""The worker process: it runs one backend on the programmes that come down a pipe."""

import ctypes
import math
import os
import pickle
import queue
import shutil
import signal
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from cpomdp_ilp._util.arrays import Floats
from cpomdp_ilp._util.processes import kill_descendants
from cpomdp_ilp.errors import CpomdpError
from cpomdp_ilp.mip import registry
from cpomdp_ilp.mip.ignored_settings import watched

LOG_NAME = "solver.log"


class _Server:
    def __init__(self) -> None:
        # Solvers print, so the pipes move off standard input and output.
        self._inbox, self._outbox = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
        self._nowhere = os.open(os.devnull, os.O_RDWR)
        for descriptor in (0, 1):
            os.dup2(self._nowhere, descriptor)
        for stream in (sys.stdout, sys.stderr):  # The log is read as UTF-8, also after a kill.
            stream.reconfigure(  # type: ignore[union-attr]
                encoding="utf-8", errors="backslashreplace", line_buffering=True
            )
        self._requests: queue.SimpleQueue[tuple[str, bytes]] = queue.SimpleQueue()
        self._sending = threading.Lock()
        self._folder: str | None = None
        self._bound = -math.inf
        threading.Thread(target=self._listen, daemon=True).start()

    def run(self, name: str) -> None:
        backend = registry.load(name)
        with suppress(Exception):  # Only a head start: `solve` meets, and reports, any failure.
            import_module(getattr(backend, "module", "sys"))
        self._send("ready", None)
        while True:
            self._folder, request = self._requests.get()
            self._bound = -math.inf
            self._send("started", None)
            answer: tuple[str, Any]
            try:
                program, options = pickle.loads(request)
                with (
                    self._working_in(self._folder),
                    watched(name, options, partial(self._send, "note")) as given,
                ):
                    answer = (
                        "done",
                        backend().solve(program, given, partial(self._report, self._folder)),
                    )
            except CpomdpError as error:
                answer = "refused", str(error)
            except Exception as error:
                answer = "failed", f"{type(error).__name__}: {error}"
            self._folder = None
            self._send(*answer)

    @contextmanager
    def _working_in(self, folder: str) -> Iterator[None]:
        """Keep the solver's log and files in a folder that the caller removes."""
        with (Path(folder) / LOG_NAME).open("ab") as log:
            for descriptor in (1, 2):
                os.dup2(log.fileno(), descriptor)
        tempfile.tempdir = folder
        os.environ.update(TMPDIR=folder, TMP=folder, TEMP=folder)
        try:
            yield
        finally:
            sys.stdout.flush()
            with suppress(Exception):
                ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None).fflush(None)
            for descriptor in (1, 2):  # Windows removes no file that is open.
                os.dup2(self._nowhere, descriptor)

    def _report(self, folder: str, x: Floats | None = None, bound: float = -math.inf) -> None:
        """An earlier solve's callback may still fire, when its model is freed."""
        if folder == self._folder and (x is not None or bound > self._bound):
            self._bound = max(self._bound, bound)
            self._send("progress", (x, bound))

    def _send(self, kind: str, content: Any) -> None:
        with self._sending:
            pickle.dump((kind, content), self._outbox, pickle.HIGHEST_PROTOCOL)
            self._outbox.flush()

    def _listen(self) -> None:
        """Queue requests. When the caller is gone, end at once, even in the middle of a solve."""
        with suppress(Exception):
            while True:
                self._requests.put(pickle.load(self._inbox))
        kill_descendants(os.getpid())
        for descriptor in (1, 2):
            os.dup2(self._nowhere, descriptor)
        if self._folder:
            shutil.rmtree(self._folder, ignore_errors=True)
        with suppress(AttributeError, OSError):  # On Windows, or behind a launcher, it leads none.
            os.killpg(os.getpid(), signal.SIGKILL)
        os._exit(0)


def main(name: str) -> None:
    _Server().run(name)

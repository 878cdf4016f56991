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
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from cpomdp_ilp._util.arrays import Floats
from cpomdp_ilp.errors import CpomdpError
from cpomdp_ilp.ilp import registry

LOG_NAME = "solver.log"


class _Server:
    def __init__(self) -> None:
        # Solvers print, so the pipes move off standard input and output.
        self._inbox, self._outbox = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
        nowhere = os.open(os.devnull, os.O_RDWR)
        for descriptor in (0, 1):
            os.dup2(nowhere, descriptor)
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
            self._work_in(self._folder)
            self._bound = -math.inf
            self._send("started", None)
            answer: tuple[str, Any]
            try:
                program, options = pickle.loads(request)
                answer = "done", backend().solve(program, options, self._report)
            except CpomdpError as error:
                answer = "refused", str(error)
            except Exception as error:
                answer = "failed", f"{type(error).__name__}: {error}"
            sys.stdout.flush()
            with suppress(Exception):
                ctypes.CDLL(None).fflush(None)
            self._send(*answer)

    def _work_in(self, folder: str) -> None:
        """Keep the solver's log and files in a folder that the caller removes."""
        with (Path(folder) / LOG_NAME).open("ab") as log:
            for descriptor in (1, 2):
                os.dup2(log.fileno(), descriptor)
        tempfile.tempdir = os.environ["TMPDIR"] = os.environ["TMP"] = folder

    def _report(self, x: Floats | None = None, bound: float = -math.inf) -> None:
        if x is not None or bound > self._bound:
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
        if self._folder:
            shutil.rmtree(self._folder, ignore_errors=True)
        if hasattr(os, "killpg"):
            os.killpg(os.getpid(), signal.SIGKILL)
        os._exit(0)


def main(name: str) -> None:
    _Server().run(name)

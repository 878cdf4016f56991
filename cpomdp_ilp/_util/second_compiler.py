"""A process that compiles some kernels into the cache, while this one compiles the others."""

import atexit
import os
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress

from cpomdp_ilp._util.processes import apart, kill_tree

# It ends at its next line of output if this process has gone.
_BOOT = """
import sys
names, sys.path[:] = sys.argv[1].split(), sys.argv[2:]
import cpomdp_ilp
from cpomdp_ilp._util import jit
for name in names:
    jit.load_by_name(name)
    print(name, flush=True)
"""


class SecondCompiler:
    """If it fails, each kernel is simply compiled where it is needed."""

    def __init__(self, names: Sequence[str], cache: str) -> None:
        self._waiting: set[str] = set()
        self._owner = os.getpid()
        with suppress(OSError):
            self._process = subprocess.Popen(
                [sys.executable, "-c", _BOOT, " ".join(names), *map(str, sys.path)],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=os.environ | ({"NUMBA_CACHE_DIR": cache} if cache else {}),
                **apart(),
            )
            self._waiting = set(names)
            atexit.register(self.close)

    def has(self, name: str) -> bool:
        return name in self._waiting and os.getpid() == self._owner

    def next_done(self) -> None:
        """Wait for one more kernel."""
        assert self._process.stdout
        line = self._process.stdout.readline().decode().strip()
        self._waiting.discard(line)
        if not (line and self._waiting):
            self.close()

    def close(self) -> None:
        if os.getpid() == self._owner and self._process.stdout and not self._process.stdout.closed:
            self._waiting.clear()
            kill_tree(self._process)
            self._process.stdout.close()

"""Calling a function in a process of its own, under a cap on time and memory.

Other tools' parsers print, crash and run without end, and none of that may reach the user.
"""

import os
import pickle
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from cpomdp_ilp._util import checks, library_warnings
from cpomdp_ilp._util.processes import apart, kill_tree, resident_bytes
from cpomdp_ilp.errors import CpomdpError, CpomdpWarning, TooLargeError

T = TypeVar("T")
DEFAULT_SECONDS, DEFAULT_GB = 20.0, 3.0
_POLL_SECONDS = 0.02
_BOOT = (
    "import sys; sys.path[:] = sys.argv[1:]; from cpomdp_ilp._util.confined import _serve; _serve()"
)
_CURE = "use a smaller model, or raise"


@dataclass(frozen=True)
class Caps:
    seconds: float = DEFAULT_SECONDS
    gigabytes: float = DEFAULT_GB

    @classmethod
    def of(cls, time_limit: Any, memory_limit: Any) -> "Caps":
        seconds = (
            1e9 if checks.is_infinite(time_limit) else checks.number("time_limit", time_limit, 0)
        )
        return cls(seconds, checks.number("memory_limit (in GB)", memory_limit, 1e-6))

    def run(self, tool: str, function: Callable[..., T], *arguments: Any) -> T:
        """`function` runs in an empty folder. Its errors, and the warnings, are passed on."""
        try:
            with tempfile.TemporaryDirectory(prefix="cpomdp-", ignore_cleanup_errors=True) as name:
                folder = Path(name)
                call = tool, function, arguments, self.seconds
                (folder / "call").write_bytes(pickle.dumps(call))
                if status := self._wait(folder):
                    raise CpomdpError(
                        f"{tool} crashed on it, with status {status}; check it with {tool} itself"
                    )
                with (folder / "answer").open("rb") as file:
                    result, refusal, messages = pickle.load(file)
                with (folder / "output").open(encoding="utf-8", errors="replace") as output:
                    messages |= library_warnings.printed(tool, output)
        except OSError as error:
            raise CpomdpError(
                f"cannot run {tool} in a temporary folder ({error.strerror}); set TMPDIR to a "
                "writable one"
            ) from None
        for message in messages:
            warnings.warn(message, CpomdpWarning, stacklevel=4)
        if refusal:
            raise refusal
        answer: T = result
        return answer

    def _wait(self, folder: Path) -> int:
        paths = [str(Path(path).resolve()) for path in sys.path]
        quiet: Any = dict.fromkeys(("stdin", "stderr"), subprocess.DEVNULL)
        deadline = time.monotonic() + self.seconds
        with (folder / "output").open("wb") as output:
            process = subprocess.Popen(
                [sys.executable, "-c", _BOOT, *paths], cwd=folder, stdout=output, **quiet, **apart()
            )
        try:
            while True:
                with suppress(subprocess.TimeoutExpired):
                    return process.wait(_POLL_SECONDS)
                if time.monotonic() > deadline:
                    raise TooLargeError(
                        f"reading it takes over {self.seconds:g} s; {_CURE} time_limit "
                        "(--read-time)"
                    )
                if resident_bytes(process.pid) > self.gigabytes * 1e9:
                    raise TooLargeError(
                        f"reading it takes over {self.gigabytes:g} GB; {_CURE} memory_limit "
                        "(--read-memory)"
                    )
        finally:
            kill_tree(process)


def _serve() -> None:
    tool, function, arguments, seconds = pickle.loads(Path("call").read_bytes())
    if sys.platform != "win32":  # It then ends by itself if its parent is killed.
        import resource

        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            resource.setrlimit(resource.RLIMIT_CPU, (int(2 * seconds) + 5,) * 2)
    result, error = None, None
    with library_warnings.collected(tool) as messages:
        try:
            result = function(*arguments)
        except CpomdpError as own:
            error = own if type(own).__module__ == CpomdpError.__module__ else CpomdpError(str(own))
        except MemoryError:
            error = TooLargeError(
                "the machine ran out of memory in reading it; use a smaller model"
            )
        except Exception as other:
            error = CpomdpError(f"it cannot be read: {other or type(other).__name__}")
    with Path("answer").open("wb") as file:
        pickle.dump((result, error, messages), file, pickle.HIGHEST_PROTOCOL)
    os._exit(0)  # Native libraries may crash, or take long, in tidying up.

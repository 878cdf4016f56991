"""Starting and ending processes in the same way on every system."""

import os
import signal
import subprocess
import sys
from contextlib import suppress
from typing import Any

import psutil


def apart() -> dict[str, Any]:
    """The arguments of `Popen` that keep the terminal's Ctrl-C from the new process."""
    if sys.platform == "win32":
        return {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
    return {"start_new_session": True}


def num_cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def resident_bytes(pid: int) -> int:
    """The memory of a process and all its descendants. It may be only Python's launcher."""
    total = 0
    for process in _family(pid):
        with suppress(psutil.Error):
            total += process.memory_info().rss
    return total


def kill_tree(process: subprocess.Popen[bytes]) -> None:
    """Kill a process that was started `apart`, and all its descendants."""
    if process.returncode is None:
        kill_descendants(process.pid)
    if hasattr(os, "killpg"):  # The group also holds those whose parent has ended.
        with suppress(OSError):
            os.killpg(process.pid, signal.SIGKILL)
    process.kill()
    process.wait()


def kill_descendants(pid: int) -> None:
    """They are found one by one, as they may leave the process group, and Windows has none."""
    for child in _family(pid)[1:]:
        with suppress(psutil.Error):
            child.kill()


def _family(pid: int) -> list[psutil.Process]:
    with suppress(psutil.Error):
        process = psutil.Process(pid)
        return [process, *process.children(recursive=True)]
    return []

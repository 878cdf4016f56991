"""Running Python, and the command line, in real processes."""

import subprocess
import sys
import textwrap
import time

from tests.support.cases import ROOT


def python(code, *, cwd=ROOT, env=None, timeout=240):
    """The finished process of a script that must succeed."""
    command = [sys.executable, "-c", textwrap.dedent(code)]
    done = subprocess.run(
        command, cwd=cwd, env=env, capture_output=True, text=True, timeout=timeout
    )
    assert done.returncode == 0, done.stderr
    return done


def wait_for(condition, seconds=90):
    """The first true value of `condition`."""
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return found

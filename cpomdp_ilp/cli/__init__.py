"""The command line. Results go to standard output, and everything else to standard error."""

import atexit
import errno
import gc
import os
import signal
import sys
import warnings
from functools import cache, partial

import typer

from cpomdp_ilp._util.text import printable
from cpomdp_ilp.cli import models, planning, policies, studies
from cpomdp_ilp.cli.groups import with_groups
from cpomdp_ilp.errors import CpomdpError

_RARE_COLLECTIONS = 200_000  # objects made between two

app = typer.Typer(
    help="Plan under uncertainty with a hard bound on risk or cost.\n\n"
    "Exit status: 0 with a plan, 1 with none, 2 for bad input.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    planning.solve,
    planning.export,
    models.info,
    studies.compare,
    studies.frontier,
    studies.sizes,
    policies.show,
    policies.simulate,
    policies.timeline,
    policies.run,
    policies.chain,
):
    app.command()(with_groups(command))


@app.callback(invoke_without_command=True)
def _options(version: bool = typer.Option(False, "--version", help="Print the version.")) -> None:
    if version:
        from cpomdp_ilp import __version__

        print(f"cpomdp-ilp {__version__}")
        raise typer.Exit


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        getattr(stream, "reconfigure", lambda **_: None)(errors="backslashreplace")
    warn_once = cache(partial(_complain, "warning"))
    warnings.showwarning = lambda message, *_, **__: warn_once(str(message))
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # Nearly all objects belong to imported modules. Collecting them is a fifth of a short run.
    gc.set_threshold(_RARE_COLLECTIONS)
    atexit.register(gc.freeze)
    try:
        try:
            app(prog_name="cpomdp-ilp")
        finally:
            sys.stdout.flush()
    except CpomdpError as error:
        _complain("error", error)
        sys.exit(2)
    except MemoryError:
        _complain("error", "the machine ran out of memory; lower the horizon, or --memory-limit")
        sys.exit(2)
    except OSError as error:
        if error.errno not in (errno.EPIPE, errno.EINVAL):  # The latter is Windows's closed pipe.
            _complain("error", f"cannot write the output: {error.strerror}; free some space")
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(2)


def _complain(kind: str, message: object) -> None:
    print(f"{kind}: {printable(message)}", file=sys.stderr)

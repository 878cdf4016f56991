"""Showing a solve's progress on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from cpomdp_ilp.core.status import Listener, Progress


@contextmanager
def listening(progress: bool | Listener | None) -> Iterator[Listener | None]:
    """The user's own listener, a live line for True, or None."""
    if callable(progress) or not progress:
        yield progress if callable(progress) else None
        return
    from rich import progress as bars
    from rich.console import Console

    console = Console(stderr=True)
    if not (console.is_terminal or console.is_jupyter):
        yield _plain_lines(console.out)
        return
    spinner = bars.SpinnerColumn("line" if console.options.ascii_only else "dots")
    columns = spinner, bars.TimeElapsedColumn(), bars.TextColumn("{task.description}")
    with bars.Progress(*columns, console=console, transient=True, redirect_stdout=False) as line:
        task = line.add_task("starting")
        yield lambda moment: line.update(task, description=_describe(moment))


def _plain_lines(write: Callable[[str], None]) -> Listener:
    due = 0.0

    def listener(moment: Progress) -> None:
        nonlocal due
        if moment.seconds >= due:
            due = moment.seconds + 1
            write(f"{moment.seconds:.1f} s  {_describe(moment)}")

    return listener


def _describe(moment: Progress) -> str:
    known = (("value", moment.value), ("bound", moment.bound))
    return "  ".join([moment.stage, *(f"{name} {x:.7g}" for name, x in known if x is not None)])

"""Collecting what a library warns of, so that it reaches the user as a warning of ours."""

import re
import traceback
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from cpomdp_ilp.errors import CpomdpWarning

_COLOUR = re.compile(r"\x1b\[[0-9;]*m")
_LOGGED = re.compile(r" ?WARN +\([^)]*\): (.+)")  # as Storm prints it


@contextmanager
def collected(library: str) -> Iterator[dict[str, None]]:
    """The texts of the block's warnings, in order and each once: ours, and those about the input.

    A deprecation, or a warning that is raised by an import, is about the library's own code.
    """
    messages: dict[str, None] = {}

    def collect(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
        if issubclass(category, CpomdpWarning):
            messages[str(message)] = None
        elif _is_about_input(category) and _import_depth() == depth:
            messages[f"{library} warns: {_COLOUR.sub('', str(message)).strip()}"] = None

    depth = _import_depth()
    with warnings.catch_warnings(action="always", category=UserWarning):
        warnings.showwarning = collect
        yield messages


def printed(library: str, output: Iterable[str]) -> dict[str, None]:
    """The same for the lines that a native library has printed."""
    found = (_LOGGED.match(_COLOUR.sub("", line)) for line in output)
    return {f"{library} warns: {own[1].strip()}": None for own in found if own}


def _is_about_input(category: type[Warning]) -> bool:
    """NumPy and others derive their deprecations from `UserWarning`."""
    kinds = " ".join(kind.__name__ for kind in category.__mro__)
    return issubclass(category, UserWarning) and not re.search("Deprecat|FutureWarning", kinds)


def _import_depth() -> int:
    frames = traceback.walk_stack(None)
    return sum(frame.f_code.co_filename.startswith("<frozen importlib") for frame, _ in frames)

"""Where compiled kernels are kept.

Numba knows a function by the path and the date of its file, and misses changes to what it calls.
So each kernel gets a folder that is named by a digest of all that goes into it, and Numba is told
that its source lies there. Installs with the same kernels then share their compiled code.
"""

import hashlib
import inspect
import os
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

from platformdirs import user_cache_dir

from cpomdp_ilp.errors import CpomdpWarning

#: The functions that kernels may call, each with its compiler options.
Helpers = Mapping[Callable[..., Any], Mapping[str, Any]]
_SOURCE = "kernel.py"


def folder_for(function: Callable[..., Any], helpers: Helpers) -> Path | None:
    """None if it cannot be written to. Numba would then use `__pycache__`, for every version."""
    import numba

    root = Path(numba.config.CACHE_DIR or user_cache_dir("cpomdp-ilp"))
    folder = root / f"numba-{numba.__version__}" / version_of(function, helpers)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        if not (folder / _SOURCE).exists():
            (folder / _SOURCE).touch()
            os.utime(folder / _SOURCE, (1e9, 1e9))
    except OSError as error:
        warnings.warn(
            f"the compiled kernels cannot be kept in {root} ({error.strerror}), so every "
            "run compiles them again; set NUMBA_CACHE_DIR to a writable folder",
            CpomdpWarning,
            stacklevel=1,
        )
        return None
    return folder


def version_of(kernel: Callable[..., Any], helpers: Helpers) -> str:
    """A digest of its code, and of the helpers, constants and records that it reaches."""
    reached, parts = [kernel], list[Any]([_calling_convention()])
    for function in reached:
        options = dict(helpers.get(function, {}))
        if options.pop("emit", None):
            parts.append(Path(inspect.getfile(function)).read_bytes())
        parts += [function.__module__, function.__name__, _frozen(options)]
        parts += [_frozen(function.__annotations__), _frozen(function.__defaults__)]
        for code in _codes(function.__code__):
            constants = [own for own in code.co_consts if own is not function.__doc__]
            parts += [code.co_code, code.co_names, _frozen(tuple(constants))]
            used = [function.__globals__.get(name) for name in code.co_names]
            modules = [vars(own) for own in used if isinstance(own, ModuleType)]
            used += [own.get(name) for own in modules for name in code.co_names]
            parts.append(_frozen(tuple(used)))
            for own in used:
                if isinstance(own, FunctionType) and own in helpers and own not in reached:
                    reached.append(own)
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


@cache
def _calling_convention() -> bytes:
    return Path(__file__).with_name("numba_records.py").read_bytes()


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _codes(inner)


def _frozen(value: Any) -> Any:
    """What of `value` ends up in compiled code."""
    if hasattr(value, "_fields") and isinstance(value, type):
        return value.__module__, value.__name__, _frozen(value.__annotations__)
    if isinstance(value, dict):
        return [(name, _frozen(own)) for name, own in value.items()]
    if isinstance(value, tuple):
        return [*map(_frozen, value)]
    if isinstance(value, set | frozenset):
        return sorted(map(repr, value))
    is_plain = isinstance(value, int | float | str | type) or hasattr(value, "__origin__")
    return repr(value) if is_plain else ""


@contextmanager
def kept_in(folder: Path, function: Callable[..., Any]) -> Iterator[Callable[..., Any]]:
    """A copy of `function`, which Numba caches in `folder` if it is compiled in the block."""
    import numba

    code = function.__code__.replace(co_filename=str(folder / _SOURCE), co_firstlineno=1)
    users_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        yield FunctionType(code, function.__globals__)
    finally:
        numba.config.CACHE_DIR = users_folder


def is_empty(folder: Path | None) -> bool:
    """Whether it is a folder that could hold compiled code, and does not."""
    return folder is not None and not any(folder.glob("*/*.nbc"))


def forget(folder: Path) -> bool:
    """Remove a kernel's compiled code, and say whether there was any."""
    files = list(folder.glob("*/*.nb?"))
    for file in files:
        with suppress(OSError):
            file.unlink()
    return bool(files)

"""Numba kernels that are compiled on first use and cached on disk.

Importing a module of kernels loads no compiler. The first call of any kernel compiles, or
loads, all of them, so that no later call stalls. Signatures come from the annotations.

Kernels never allocate: callers hand them their scratch space. That lets them run without
reference counting, which makes them quicker both to compile and to run.
"""

import hashlib
import inspect
import os
import sys
import threading
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, get_args

from platformdirs import user_cache_dir

P = ParamSpec("P")
R = TypeVar("R")

_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_helpers: list[Callable[..., Any]] = []
_kernels: list[Callable[..., Any]] = []
_registered: set[Callable[..., Any]] = set()
_compiled: dict[Callable[..., Any], Callable[..., Any]] = {}
_lock = threading.Lock()


def helper(function: Callable[P, R]) -> Callable[P, R]:
    """Mark a function that kernels call."""
    _helpers.append(function)
    return function


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Mark a function that Python calls and Numba compiles."""
    _kernels.append(function)

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        if function not in _compiled:
            load_kernels()
        return _compiled[function](*args, **kwargs)

    return call


def load_kernels() -> bool:
    """Load all kernels, unless they are loaded. Says whether any had to be compiled."""
    if len(_compiled) == len(_kernels):
        return False
    import numba
    from numba.core import event
    from numba.extending import register_jitable

    class Notice(event.Listener):  # type: ignore[misc]
        given = False

        def on_start(self, _: object) -> None:
            if not self.given:
                self.given = True
                print("cpomdp-ilp: compiling kernels (first run only) ...", file=sys.stderr)

        def on_end(self, _: object) -> None:
            pass

    notice = Notice()
    with _lock, event.install_listener("numba:compile", notice):
        for function in set(_helpers) - _registered:
            register_jitable(**_OPTIONS)(function)
            _registered.add(function)
        users_folder = numba.config.CACHE_DIR
        folder = _cache_folder(users_folder)
        for function in _kernels:
            if function not in _compiled:
                numba.config.CACHE_DIR = folder
                try:
                    _compiled[function] = _compile(function)
                finally:
                    numba.config.CACHE_DIR = users_folder
    return notice.given


def _compile(function: Callable[..., Any]) -> Callable[..., Any]:
    import numba

    parameters = inspect.signature(function).parameters.values()
    signature = tuple(_numba_type(parameter.annotation) for parameter in parameters)
    try:
        return numba.njit(signature, cache=True, nogil=True, **_OPTIONS)(function)
    except Exception:  # The cache is unwritable, full or damaged. Other faults recur below.
        return numba.njit(signature, nogil=True, **_OPTIONS)(function)


def _cache_folder(base: str) -> str:
    """A folder for this version of the kernels: Numba misses changes to a helper's file."""
    sources = sorted({inspect.getfile(function) for function in (*_helpers, *_kernels)})
    digest = hashlib.sha256(b"".join(Path(source).read_bytes() for source in sources))
    return os.fspath(Path(base or user_cache_dir("cpomdp-ilp"), digest.hexdigest()[:16]))


def _numba_type(annotation: Any) -> Any:
    from numba import types

    scalars = {int: types.int64, float: types.float64, bool: types.boolean}
    if annotation in scalars:
        return scalars[annotation]
    if hasattr(annotation, "_fields"):
        fields = [_numba_type(field) for field in annotation.__annotations__.values()]
        return types.BaseTuple.from_types(fields, annotation)
    _, dtype, rank = get_args(annotation)
    return types.Array(getattr(types, dtype), rank, "C")

"""Numba kernels that are compiled on first use and cached on disk.

Importing a module of kernels loads no compiler. Each kernel is compiled, or loaded from the cache,
at its first call, so a solve waits only for those of its route. Signatures come from the
annotations.

Kernels never allocate: callers hand them their scratch space. That lets them run without
reference counting, which makes them quicker both to compile and to run.
"""

import gc
import inspect
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, get_args, get_origin

import numpy as np

from cpomdp_ilp._util import kernel_cache
from cpomdp_ilp._util.interrupts import Interrupts
from cpomdp_ilp._util.processes import num_cores
from cpomdp_ilp._util.second_compiler import SecondCompiler

P = ParamSpec("P")
R = TypeVar("R")

_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
# What lets a loop use the vector units. Infinities keep their meaning. A reordered sum has the same
# error bound as an ordered one: a rounding per term, relative to the sum of the terms' sizes.
_VECTOR_MATH = {"reassoc", "contract", "nsz", "nnan"}
_FOR_LONG_HORIZONS = (".point_based.", ".markov.", ".total_payoff")
_helpers: dict[Callable[..., Any], dict[str, Any]] = {}
_kernels: list[Callable[..., Any]] = []
_compiled: dict[Callable[..., Any], Callable[..., Any]] = {}
_others: list[SecondCompiler] = []
_SECONDS_BETWEEN_LINES = 5.0
_lock = threading.Lock()
_seconds = {"compiling": 0.0, "loading": 0.0}


def helper(function: Callable[P, R]) -> Callable[P, R]:
    """Mark a function that kernels call."""
    _helpers[function] = _OPTIONS
    return function


def vectorised(function: Callable[P, R]) -> Callable[P, R]:
    """Mark a helper whose sums may be reordered, and which never meets a NaN."""
    _helpers[function] = _OPTIONS | {"fastmath": _VECTOR_MATH}
    return function


def emitted(emit: Callable[..., Any]) -> Callable[[Callable[P, None]], Callable[P, None]]:
    """Mark a helper whose LLVM code `emit` writes. Its own body runs where the JIT is off."""

    def mark(function: Callable[P, None]) -> Callable[P, None]:
        _helpers[function] = {"emit": emit}
        return function

    return mark


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Mark a function that Python calls and Numba compiles."""
    _kernels.append(function)

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        if function not in _compiled:
            _load(function)
        return _compiled[function](*args, **kwargs)

    return call


def clock() -> float:
    """Seconds, of which compiling takes none, as it happens only once on a machine."""
    return time.perf_counter() - _seconds["compiling"]


def seconds_loading() -> float:
    """How long this process has taken to load the compiler, and kernels from the cache."""
    return _seconds["loading"]


def load_kernels(point_based: bool = True) -> None:
    """Load all kernels now, or all but those for long horizons."""
    wanted = [
        function
        for function in _kernels
        if point_based or not any(name in function.__module__ for name in _FOR_LONG_HORIZONS)
    ]
    if point_based:
        compile_ahead((".upper", ".search.", ".controllers.", ".knapsack.", ".total_payoff"))
    for function in sorted(wanted, key=lambda own: any(one.has(_name(own)) for one in _others)):
        if function not in _compiled:
            _load(function)


@cache
def compile_ahead(modules: tuple[str, ...]) -> None:
    """Have another core compile the kernels of the modules whose names hold these, in order."""
    if num_cores() < 2 or _others:
        return
    with _lock, _timed():
        _start_numba()
        import numba

        names = [
            _name(function)
            for part in modules
            for function in _kernels
            if part in function.__module__
            and function not in _compiled
            and not numba.config.DISABLE_JIT
            and kernel_cache.is_empty(_folder_of(function))
        ]
        if len(names) > 2:
            _others.append(SecondCompiler([*dict.fromkeys(names)], numba.config.CACHE_DIR))


def load_by_name(name: str) -> None:
    _load(next(function for function in _kernels if _name(function) == name))


def _name(function: Callable[..., Any]) -> str:
    return f"{function.__module__}.{function.__name__}"


def _folder_of(function: Callable[..., Any]) -> Path | None:
    return kernel_cache.folder_for(function, {function: _OPTIONS} | _helpers)


@contextmanager
def _timed() -> Iterator[None]:
    """It also pauses the garbage collector, which would take a tenth of the time."""
    began, before, was_enabled = time.perf_counter(), _progress.count, gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
        _seconds["compiling" if _progress.count > before else "loading"] += (
            time.perf_counter() - began
        )


class _Progress:
    """Says on standard error that kernels are being compiled, and now and then how many are."""

    def __init__(self) -> None:
        self.count, self._began, self._due = 0, 0.0, _SECONDS_BETWEEN_LINES

    def one_more(self) -> None:
        if self.count == 0:
            self._began = _seconds["compiling"]
            print("cpomdp-ilp: compiling kernels (first run only) ...", file=sys.stderr)
        elif (seconds := _seconds["compiling"] - self._began) > self._due:
            self._due = seconds + _SECONDS_BETWEEN_LINES
            print(f"cpomdp-ilp: {self.count} compiled in {seconds:.0f} s ...", file=sys.stderr)
        self.count += 1


_progress = _Progress()


def _load(function: Callable[..., Any]) -> None:
    with _lock:
        for other in _others:
            while other.has(_name(function)):
                with _timed():
                    _progress.one_more()
                    other.next_done()
        with _timed():
            if function not in _compiled:
                _start_numba()
                _compiled[function] = _compile(function)


@cache
def _start_numba() -> None:
    """Register the helpers, and a listener that counts compilations of ours."""
    with Interrupts() as interrupts:  # An import that is cut short cannot be repeated.
        from numba.core import event

        from cpomdp_ilp._util import numba_records  # noqa: F401
        from cpomdp_ilp._util.helper_pipeline import HelperPipeline
    if interrupts.came:
        raise KeyboardInterrupt

    class Notice(event.Listener):  # type: ignore[misc]
        def on_start(self, started: Any) -> None:
            code = started.data["dispatcher"].py_func.__code__
            if any(code.co_code == own.__code__.co_code for own in _kernels):
                _progress.one_more()

        def on_end(self, _: object) -> None:
            pass

    for function, options in _helpers.items():
        _register(function, options | {"pipeline_class": HelperPipeline})
    event.register("numba:compile", Notice())


def _register(function: Callable[..., Any], options: dict[str, Any]) -> None:
    from numba import extending, types

    if "emit" not in options:
        extending.register_jitable(**options)(function)
        return
    extending.type_callable(function)(lambda _: lambda out, table, first, factors: types.none)
    extending.lower_builtin(function, types.VarArg(types.Any))(options["emit"])


def _compile(function: Callable[..., Any]) -> Callable[..., Any]:
    import numba

    if numba.config.DISABLE_JIT:
        return _interpreted(function)
    parameters = inspect.signature(function).parameters.values()
    signature = tuple(_numba_type(parameter.annotation) for parameter in parameters)
    if folder := _folder_of(function):
        for _ in range(2):
            try:
                with kernel_cache.kept_in(folder, function) as copied:
                    return numba.njit(signature, cache=True, nogil=True, **_OPTIONS)(copied)
            except Exception:  # The cache is damaged, or the disk full. Other faults recur below.
                if not kernel_cache.forget(folder):
                    break
    return numba.njit(signature, nogil=True, **_OPTIONS)(function)


def _interpreted(function: Callable[..., Any]) -> Callable[..., Any]:
    """The kernel as plain Python, with the arithmetic of compiled code.

    On NumPy's scalars, integers wrap and a division by zero gives an infinity or a NaN.
    """
    signature = inspect.signature(function)

    def call(*args: Any, **kwargs: Any) -> Any:
        given = signature.bind(*args, **kwargs).arguments.items()
        with np.errstate(all="ignore"):
            result = function(*(_to_numpy(v, function.__annotations__[k]) for k, v in given))
        return _to_python(result)

    return call


def _to_numpy(value: Any, annotation: Any) -> Any:
    if annotation in (int, float):
        return np.int64(value) if annotation is int else np.float64(value)
    if hasattr(annotation, "_fields"):
        return annotation(*map(_to_numpy, value, annotation.__annotations__.values()))
    return value


def _to_python(value: Any) -> Any:
    if type(value) is tuple:
        return tuple(map(_to_python, value))
    return value.item() if isinstance(value, np.generic) else value


def _numba_type(annotation: Any) -> Any:
    from numba import types

    from cpomdp_ilp._util.numba_records import tuple_type

    scalars = {int: types.int64, float: types.float64, bool: types.boolean}
    if annotation in scalars:
        return scalars[annotation]
    if get_origin(annotation) is tuple:
        return types.BaseTuple.from_types([_numba_type(item) for item in get_args(annotation)])
    if hasattr(annotation, "_fields"):
        fields = [_numba_type(field) for field in annotation.__annotations__.values()]
        return tuple_type(annotation, fields)
    _, dtype, rank = get_args(annotation)
    return types.Array(getattr(types, dtype), rank, "C")

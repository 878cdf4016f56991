"""CBC, through python-mip."""

import ctypes
import math
import os
import re
import tempfile
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np

from cpomdp_ilp.adapter import (
    CpomdpError,
    Options,
    Program,
    Report,
    Solution,
    Termination,
    bound_within_gap,
)
from cpomdp_ilp_backends.tolerances import doubting_small_costs

_STATUS = {
    "OPTIMAL": Termination.FINISHED,
    "INFEASIBLE": Termination.INFEASIBLE,
    "INT_INFEASIBLE": Termination.INFEASIBLE,
    "FEASIBLE": Termination.STOPPED,
    "NO_SOLUTION_FOUND": Termination.STOPPED,
}
# By default CBC ignores improvements under 1e-4, and calls the rest optimal. This one, like the
# absolute gap, is 1e-13 of the largest cost. It applies once, to the whole plan's cost.
INCREMENT = 1e-9
# Parameters that we or python-mip set too: the shortest spelling, the whole, and the one to use.
_SHARED = {
    "ratio": ("ratiogap", "max_mip_gap"),
    "allow": ("allowablegap", "max_mip_gap_abs"),
    "sec": ("seconds", "max_seconds"),
    "thread": ("threads", "threads"),
    "randomc": ("randomcbcseed", "randomCbcSeed"),
    "seed": ("seed", "randomCbcSeed"),  # python-mip's own does not arrive.
    "integert": ("integertolerance", "integer_tol"),
    "primalt": ("primaltolerance", "infeas_tol"),
    "dualt": ("dualtolerance", "opt_tol"),
    "passf": ("passfeasibilitypump", "pump_passes"),
    "inc": ("increment", "increment"),
}
_UNKNOWN = 1e40


class _Progress(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_int) for name in ("size", "kind")),
        *((name, ctypes.c_double) for name in ("seconds", "primal", "dual", "gap")),
        *((name, ctypes.c_int) for name in ("nodes", "has_incumbent", "has_bound")),
    )


_POINTER = ctypes.c_void_p
_ON_PROGRESS = ctypes.CFUNCTYPE(ctypes.c_int, _POINTER, ctypes.POINTER(_Progress), _POINTER)
_NAMES, _VALUES = ctypes.POINTER(ctypes.c_char_p), ctypes.POINTER(ctypes.c_double)
_ON_POINT = ctypes.CFUNCTYPE(
    ctypes.c_int, _POINTER, ctypes.c_double, ctypes.c_int, _NAMES, _VALUES, _POINTER
)


class Cbc:
    """Native options are attributes of `mip.Model`, or else parameters of the cbc program."""

    module = "mip.cbc"
    extra = "cbc"

    @doubting_small_costs
    def solve(self, program: Program, options: Options, report: Report) -> Solution:
        import mip
        from mip.cbc import cbclib, ffi

        model = mip.Model(solver_name=mip.CBC)
        native = model.solver._model
        handle = _POINTER(int(ffi.cast("uintptr_t", native)))
        _load(handle, program)
        for j in range(program.num_variables):
            cbclib.Cbc_setInteger(native, j)
            _library().Cbc_setColName(handle, j, b"x%d" % j)
        if options.start is not None:
            columns = np.arange(program.num_variables, dtype=np.int32)
            _call("Cbc_setMIPStartI", handle, len(columns), columns, options.start)

        settings = {
            "verbose": int(options.log),
            # 100 more makes the search repeatable. 1 would start a thread.
            "threads": 100 + min(options.threads, 99) if options.threads > 1 else 0,
            "randomCbcSeed": options.seed + 1,  # 0 would mean the clock
            "max_mip_gap": options.gap,
            "max_mip_gap_abs": 1e-9,
            "increment": INCREMENT,
            "max_seconds": options.seconds_left(),
        }
        for name, value in settings.items():
            _set(model, name, value)
        for name, value in options.native.items():
            settings[own := attribute_for(name)] = value
            if not _set(model, own, value, check=True):
                raise CpomdpError(f"CBC refuses the option {name}={value!r}; see its manual")

        def on_point(_: Any, cost: float, size: int, names: Any, values: Any, __: Any) -> int:
            x = np.zeros(program.num_variables)
            if all(name[:1] == b"x" for name in names[:size]):
                x[[int(name[1:]) for name in names[:size]]] = values[:size]
                report(x)
            return 0

        def on_progress(_: Any, progress: Any, __: Any) -> int:
            if progress.contents.has_bound:
                report(bound=progress.contents.dual)
            return 0

        callbacks = _ON_POINT(on_point), _ON_PROGRESS(on_progress)
        _call("Cbc_addIncCallback", handle, callbacks[0], None)
        _call("Cbc_setProgressCallback", handle, callbacks[1], None)
        model.solver.set_num_threads(model.threads)  # Only `Model.optimize` passes that on.
        status = model.solver.optimize().name

        if status not in _STATUS:
            raise RuntimeError(f"CBC ended with the status {status}")
        x = None
        if status in ("OPTIMAL", "FEASIBLE"):
            values = ffi.buffer(cbclib.Cbc_getColSolution(native), 8 * program.num_variables)
            x = np.frombuffer(values).copy()
        cost, bound = model.objective_value, model.objective_bound
        if bound is None or abs(bound) >= _UNKNOWN:
            bound = -math.inf
        if status == "OPTIMAL":  # CBC leaves its bound behind when preprocessing does the proof.
            bound = max(bound, bound_within_gap(cost, model.max_mip_gap, model.max_mip_gap_abs))
        if x is not None and float(settings["increment"]) > INCREMENT:  # It prunes by so much.
            bound = min(bound, cost - float(settings["increment"]))
        return Solution(
            _STATUS[status], x, bound, bool(_library().Cbc_isSecondsLimitReached(handle))
        )


def attribute_for(name: str) -> str:
    """The one name under which an option must be set, or python-mip would overwrite it."""
    for shortest, (whole, attribute) in _SHARED.items():
        if name.lower().startswith(shortest) and whole.startswith(name.lower()):
            return attribute
    return name


def _set(model: Any, name: str, value: Any, check: bool = False) -> bool:
    """A word such as "off" goes to CBC's own parameter, even if python-mip has one of that name."""
    from mip.cbc import cbclib

    if isinstance(getattr(type(model), name, None), property):
        with suppress(AttributeError, TypeError, ValueError, OverflowError):
            is_number = isinstance(usual := getattr(model, name), int | float)
            number = type(usual)(value) if is_number and isinstance(value, str) else value
            if not (name.startswith("max_") and number < 0):
                setattr(model, name, number)
                return True
    if check and not _is_known(name, value):
        return False
    return not cbclib.Cbc_setParam(model.solver._model, name.encode(), str(value).encode())


def _is_known(name: str, value: object) -> bool:
    """CBC checks a parameter only as it solves, and tells only its log, so try it on a toy."""
    import mip
    from mip.cbc import cbclib

    toy = mip.Model(solver_name=mip.CBC)
    toy.add_constr(toy.add_var(var_type=mip.BINARY, obj=-1) <= 1)
    with tempfile.TemporaryFile() as log:
        output = os.dup(1)
        os.dup2(log.fileno(), 1)
        try:
            refused = cbclib.Cbc_setParam(toy.solver._model, name.encode(), str(value).encode())
            refused = refused or toy.optimize().name == "NO_SOLUTION_FOUND"
        finally:
            os.dup2(output, 1)
            os.close(output)
        log.seek(0)
        return not (refused or re.search(rb"Illegal|valid range", log.read()))


def _load(handle: ctypes.c_void_p, program: Program) -> None:
    """Hand over the arrays whole. python-mip would add them one row at a time."""
    matrix = program.matrix.tocsc()
    sides = np.nan_to_num([program.row_lower, program.row_upper])
    entries = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data
    columns = program.lower, program.upper, program.cost
    _call(
        "Cbc_loadProblem",
        handle,
        program.num_variables,
        program.num_rows,
        *entries,
        *columns,
        *sides,
    )


def _call(function: Any, *arguments: Any) -> None:
    """Call a function of CBC's C interface that python-mip does not wrap."""
    kept = [np.ascontiguousarray(a) if isinstance(a, np.ndarray) else a for a in arguments]
    getattr(_library(), function)(*(a.ctypes if isinstance(a, np.ndarray) else a for a in kept))


@cache
def _library() -> ctypes.CDLL:
    from mip.cbc import libfile

    return ctypes.CDLL(libfile)

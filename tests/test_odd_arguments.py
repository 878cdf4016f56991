"""Every public function, with one argument wrong or oddly typed: the right answer or our error."""

import copy
import inspect
import zlib
from decimal import Decimal
from fractions import Fraction
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import cpomdp_ilp as ci
from cpomdp_ilp._util.confined import Caps
from tests.support.calls import gist, good_calls
from tests.support.surface import public_callables

# Records that only the package makes, and the protocol for adapters, which has a contract instead.
NOT_CALLED = "Comparison Evaluation Frontier ILP Policy Progress Result Simulation WorstHistory"
NOT_CALLED += " SizeFrontier Timeline"
CALLED = [
    name
    for name, item in public_callables().items()
    if name.startswith(("ci.", "domains.", "plots."))
    and name.removeprefix("ci.") not in NOT_CALLED.split()
    and not name.endswith((".count", ".index"))  # Those of any sequence.
    and set(inspect.signature(item).parameters) - {"self"}
]
JUNK = {
    "object": object,
    "nan": lambda: float("nan"),
    "minus": lambda: -7,
    "huge": lambda: 10**400,
    "complex": lambda: 1 + 2j,
    "text": lambda: "no/such/thing",
    "bytes": lambda: b"\xff\xfe",
    "ragged": lambda: [[1], [1, 2]],
    "nested": lambda: [[[[[[[[0.5]]]]]]]],
    "pair": lambda: np.array([7.5, 8.5]),
    "nones": lambda: [None, None, None],
    "mapping": lambda: {"what": object()},
    "set": lambda: {"x", "y", "z"},
    "function": lambda: lambda: None,
    "class": lambda: ci.Problem,
    "frame": lambda: pd.DataFrame({"p": [7.5], "q": ["x"]}, index=["r"]),
    "sparse": lambda: sparse.eye_array(200_000, format="csr"),
    "vast": lambda: np.broadcast_to(0.5, (10**6, 10**6)),
    "date": lambda: np.datetime64("2020-01-01"),
}
# For these arguments, some junk has a meaning.
MEANINGFUL = {
    "name": set(JUNK),
    "actions": {"set", "pair", "bytes", "mapping"},
    "observations": {"pair"},
    "weights": {"pair"},
    "groups": {"nones"},
    "parents": {"nones"},
    "lower": {"minus"},
    "usage": {"pair"},
    "penalty": {"pair"},
    "cost": {"pair"},
    "backends": {"text", "set", "mapping"},  # An unknown one gives a row.
}


def numpy_twin(value):
    """The same, in NumPy's scalars. These must work wherever Python's do."""
    if isinstance(value, list | tuple):
        return type(value)(map(numpy_twin, value))
    if isinstance(value, dict):
        return {numpy_twin(key): numpy_twin(item) for key, item in value.items()}
    kinds = {bool: np.bool_, int: np.int8, float: np.float32, str: np.str_}
    return kinds.get(type(value), lambda same: same)(value)


def disguises(value):
    """The same in other types. Each may be refused."""
    if isinstance(value, list):
        yield from (tuple(value), iter(value), np.array(value), np.array(value, object))
        yield pd.Series(value)
        if np.ndim(value) == 2:
            yield from (pd.DataFrame(value), sparse.dok_array(np.array(value)))
    elif isinstance(value, bool | int | float):
        yield from (np.array(value), Fraction(value), Decimal(value), float(value), str(value))
    elif isinstance(value, str):
        yield from (Path(value), np.array(value))
    elif isinstance(value, dict):
        yield from (list(value.items()), pd.Series(value))


def spoilt(value, rng):
    """A table or a list with one entry made junk."""
    value = row = copy.deepcopy(value) if isinstance(value[0], list) else list(value)
    while isinstance(row[0], list):
        row = row[rng.integers(len(row))]
    row[rng.integers(len(row))] = [{}, [[1], []], np.zeros((2, 2))][rng.integers(3)]
    return value


def outcome(function, arguments):
    try:
        return gist(function(**arguments))
    except ci.CpomdpError as error:
        return error


@pytest.fixture(scope="module")
def calls(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("calls"))
        # A process, and the parser's tables, would take a second for each call.
        patch.setattr(Caps, "run", lambda _, tool, function, *arguments: function(*arguments))
        yield good_calls()


@pytest.mark.filterwarnings("ignore::cpomdp_ilp.CpomdpWarning")
@pytest.mark.parametrize("name", CALLED)
def test_one_odd_argument(name, calls):
    function, good = calls[name]
    taken = inspect.signature(public_callables()[name]).parameters
    assert {n for n, p in taken.items() if p.kind != p.VAR_KEYWORD} - {"self"} <= set(good)
    right, rng, faults = (
        gist(function(**good)),
        np.random.default_rng(zlib.crc32(name.encode())),
        [],
    )

    def judge(argument, label, value, accepts):
        try:
            got = outcome(function, good | {argument: value})
        except Exception as error:
            faults.append(f"{argument}={label}: {type(error).__name__}: {error!s:.80}")
            return
        if not accepts(isinstance(got, ci.CpomdpError), got):
            faults.append(f"{argument}={label}: {got!s:.120}")

    for argument, value in good.items():
        judge(argument, "NumPy's", numpy_twin(value), lambda refused, got: got == right)
        for odd in disguises(value):
            judge(argument, type(odd).__name__, odd, lambda refused, got: refused or got == right)
        if isinstance(value, list):
            judge(argument, "spoilt", spoilt(value, rng), lambda refused, got: refused)
        for label, junk in JUNK.items():
            is_meaningful = label in MEANINGFUL.get(argument, ())
            judge(argument, label, junk(), lambda refused, got, ok=is_meaningful: refused or ok)
        for empty in (None, [], {}, 0, ""):  # Many arguments give these a meaning.
            judge(argument, repr(empty), empty, lambda refused, got: True)
    assert not faults, "\n".join(faults)

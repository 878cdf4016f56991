"""Ctrl-C is never swallowed, and never loses a plan."""

import signal

import pytest

import cpomdp_ilp as ci
from cpomdp_ilp.solving import diagnosis, verification
from tests.support.cases import crossing
from tests.support.processes import python


@pytest.mark.parametrize(
    ("module", "function", "bound", "expected"),
    [
        (verification, "evaluate_with_size", 9, "optimal interrupt True"),
        (diagnosis, "best_choice", 1, "infeasible interrupt False"),
    ],
)
def test_in_the_final_check_and_in_the_diagnosis(module, function, bound, expected):
    done = python(f"""
        import signal, cpomdp_ilp as ci, {module.__name__} as module
        signal.signal(signal.SIGINT, signal.default_int_handler)
        real = module.{function}
        def pressed(*arguments):
            signal.raise_signal(signal.SIGINT)
            return real(*arguments)
        module.{function} = pressed
        limit = ci.PenaltyConstraint([1, 1, 1], {bound})
        result = ci.solve(ci.domains.tiger(3).replace(constraints=[limit]))
        print(result.status, result.limit, result.has_plan)
    """)
    assert done.stdout.strip() == expected


def test_a_solve_puts_the_signal_handlers_back():
    before = signal.getsignal(signal.SIGINT)
    ci.solve(crossing())
    assert signal.getsignal(signal.SIGINT) is before

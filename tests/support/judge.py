"""Holding a result against the oracle."""

from fractions import Fraction
from functools import cache

import numpy as np

from tests.support.cases import cases
from tests.support.oracle import Oracle

ALLOWANCE = Fraction(1, 10**9)
# Floats cannot tell on which side of the allowance's edge a plan lies, so one within 3e-12 of
# it may be passed over. None may ever be returned from beyond it.
SURELY_FITS = ALLOWANCE - Fraction(3, 10**12)


@cache
def small_oracle(name):
    return Oracle(cases("small")[name])


def faults(oracle, result, gap=0.0, epsilon=None):
    """What is wrong with `result`. With `epsilon`, it need only keep the FPTAS's guarantee.

    The point-based method promises no proof, so its results may end at a limit.
    """
    case, sign = oracle.case, oracle.sign
    rewards = [*np.ravel(case.get("step_reward", case["reward"])), *case.get("terminal_reward", ())]
    best = oracle.optimum(SURELY_FITS)
    rounding = 1e-9 * np.abs(rewards).max()
    if "usual_reward" in case:  # A huge one counts only as far as the best plan collects it.
        rounding = 1e-9 * max(case["usual_reward"], abs(best or 0))
    if result.status == "infeasible":
        return ["false infeasible"] if best is not None else _misreported_usage(oracle, result)
    if not result.has_plan:
        return [] if best is None and result.backend == "graph" else ["no plan"]
    found = []
    value, usage = oracle.evaluate(result.policy.action)
    limits = [Fraction(given["bound"]) * (1 + ALLOWANCE) for given in case["constraints"]]
    if any(used > limit for used, limit in zip(usage, limits, strict=True)):
        found.append("over its bound")
    if result.value and result.gap != abs(result.bound - result.value) / abs(result.value):
        found.append("wrong gap")
    if abs(result.value - value) > 1e-4 * rounding + 1e-13 * abs(value) or not np.allclose(
        result.usage, np.array(usage, float), 1e-13, 0
    ):
        found.append("misreported")
    shortfall = 0 if best is None else sign * (best - value)
    if best is not None and sign * (best - result.bound) > rounding:
        found.append("invalid bound")
    if result.status == "optimal" and shortfall > gap * abs(value) + rounding:
        found.append("false optimal")
    may_fall_short = epsilon is not None or (result.backend == "graph" and result.limit)
    if result.status != "optimal" and not may_fall_short:
        found.append("not proved")
    if epsilon is not None and best is not None:
        # Adding this to every plan makes all rewards non-negative, as the guarantee requires.
        shift = (case["horizon"] + 1) * max(0, -min(sign * reward for reward in rewards))
        if shortfall > epsilon * (sign * best + shift) + rounding:
            found.append("broken guarantee")
    return found


def _misreported_usage(oracle, result):
    columns = range(1, 1 + len(oracle.constraints))
    least = [float(min((plan[k] for plan in oracle.plans), default=np.inf)) for k in columns]
    return (
        []
        if np.allclose(result.infeasibility.least_usage, least, 1e-9, 0)
        else ["wrong least usage"]
    )

"""No horizon, against the occupancy LP, small controllers and long finite horizons.

python -m tests.endless_campaign --cases 200
"""

import math
import sys

import numpy as np

import cpomdp_ilp as ci
from cpomdp_ilp.formats.policy_json import to_document
from tests.step_campaign import main
from tests.support import endless
from tests.support.cases import to_problem


def observed(seed, seconds=1.0):
    case = endless.endless_case(seed, observed=True)
    best, sign = endless.occupancy_optimum(case), -1 if case["minimize"] else 1
    (mixed, faults), (plain, more) = (
        _solved(case, seconds, randomised=own) for own in (True, False)
    )
    if best is None:
        return faults + more + ["a plan where the LP has none"] * (mixed.has_plan or plain.has_plan)
    slack = 1e-6 * (1 + abs(best))  # The LP's own tolerance.
    faults += [f"bound {mixed.bound} against {best}"] * bool(sign * (best - mixed.bound) > slack)
    for own in (own for own in (mixed, plain) if own.has_plan):
        faults += [f"value {own.value} against {best}"] * (sign * (own.value - best) > slack)
    return faults + more + [f"unproved: {mixed.gap}"] * (mixed.status != "optimal")


def hidden(seed, seconds=0.3):
    case, rng = endless.endless_case(seed), np.random.default_rng(seed)
    sign, bounds = -1 if case["minimize"] else 1, [own["bound"] for own in case["constraints"]]
    tried = [endless.figures(case, *endless.random_controller(case, rng)) for _ in range(25)]
    values = [sign * v for v, usage, is_policy in tried if is_policy and (usage <= bounds).all()]
    runs = [_solved(case, seconds, **own) for own in ({}, {"randomised": True}, {"max_nodes": 3})]
    faults = [fault for _, own in runs for fault in own]
    for j, (result, _) in enumerate(runs):
        rivals = [runs[k][0] for k in ((0, 2), (0, 1, 2), (2,))[j]]
        best = max([-math.inf, *values, *(sign * own.value for own in rivals if own.has_plan)])
        if best - 1e-9 * abs(best) > sign * result.bound:
            faults.append(f"run {j}: a plan has {sign * best!r}, past the bound {result.bound!r}")
    has_plan = any(map(math.isfinite, values))
    return faults + ["unproved: no plan, though a small controller fits"] * (
        has_plan > runs[0][0].has_plan
    )


def long_horizons(seed, seconds=0.5):
    """With a discount of 0.8 at most, 150 steps leave 3e-15 of the weight."""
    case = endless.endless_case(3 * seed)
    penalties = [own for own in case["constraints"] if "penalty" in own]
    case |= {"discount": min(case["discount"], 0.8), "constraints": penalties}
    (ours, faults), sign = _solved(case, seconds), -1 if case["minimize"] else 1
    finite = ci.solve(to_problem(case | {"horizon": 150}), time_limit=seconds)
    for one, other in ((ours, finite), (finite, ours)):
        if one.has_plan and sign * (one.value - other.bound) > 1e-7 * (1 + abs(one.value)):
            faults.append(f"h={one.problem.horizon}: {one.value!r} beats the bound {other.bound!r}")
    return faults


def _solved(case, seconds, **settings):
    result, faults = ci.solve(to_problem(case), time_limit=seconds, **settings), []
    if not result.has_plan:
        return result, faults
    draws = result.mixture if result.randomised else [(1.0, result.policy)]
    value, usage = 0.0, np.zeros(len(case["constraints"]))
    for weight, policy in draws:
        own = endless.figures(case, *endless.controller_of(case, to_document(policy)))
        value, usage = value + weight * own[0], usage + weight * own[1]
        faults += [f"{settings}: it stops early, or takes an unavailable action"] * (not own[2])
    if not np.allclose([result.value, *result.usage], [value, *usage], 1e-9, 1e-12):
        faults.append(f"{settings}: {result.value}, {result.usage} reported for {value}, {usage}")
    is_over = (usage > np.array(result.problem.bounds) * (1 + 1e-9)).any()
    return result, faults + [f"{settings}: over its bound"] * bool(
        is_over or abs(value) == math.inf
    )


PARTS = {own.__name__: own for own in (observed, hidden, long_horizons)}

if __name__ == "__main__":
    sys.exit(main(PARTS, __doc__))

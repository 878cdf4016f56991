"""A result in words."""

import math
from typing import TYPE_CHECKING

from cpomdp_ilp._util.text import printable
from cpomdp_ilp.model.constraints import EVERY_HISTORY, Constraint, RunBudget
from cpomdp_ilp.model.team import Team, members_of
from cpomdp_ilp.policy.evaluate import Evaluation, worst_likely_history

if TYPE_CHECKING:
    from cpomdp_ilp.results.result import Result

Rows = list[tuple[str, str]]


def summary(
    result: "Result", evaluation: Evaluation | None, advice: str, is_gain_known: bool
) -> Rows:
    """It starts no solve, and no clock decides what it says."""
    problem, stats = result.problem, result.stats
    stopped = f" (stopped by: {result.limit})" if result.limit else ""
    rows = [("status", f"{result.status}{stopped}")]
    if result.has_plan:
        sense = "minimised" if members_of(problem)[0].model.minimize else "maximised"
        rows.append(("value", f"{result.value:.8g} ({sense})"))
    if not result.infeasibility:
        gap = f" (gap {result.gap:.2g})" if result.has_plan else ""
        rows.append(("bound", f"{result.bound:.8g}{gap}"))
    rows += _usages(result, evaluation)
    if result.infeasibility:
        rows.append(("advice", advice))
    if result.has_plan and (result.randomised or (problem.bounds and is_gain_known)):
        rows.append(("mixture", _mixing(result)))
    if isinstance(problem, Team):
        rows.append(("team", f"{len(problem):,} members, whose values and usages are summed"))
    reach = "full horizon" if problem.full_horizon else "the plan may stop"
    rows.append(("horizon", f"{problem.horizon} ({reach})"))
    sources = ("plan", result.plan_stage), ("bound", result.proof_stage)
    stages = [f"{what} by {by}" for what, by in sources if by]
    rows.append(("solved", ", ".join([f"{result.backend} in {stats.total_time:.3g} s", *stages])))
    if count := stats.num_variables:
        whole = f"about {count:.2g}" if stats.is_estimate else f"{count:,}"
        whole = "over 1e+280" if count > 1e280 else whole
        rows.append(("variables", f"{stats.num_variables_left:,} kept of {whole}"))
    rows += [("note", note) for note in result.notes]
    return [(printable(label), printable(text)) for label, text in rows]


def qualifier(constraint: Constraint) -> str:
    """What to say after a constraint's bound, if it is more than an overall one."""
    if isinstance(constraint, RunBudget):
        return f", for the chance of spending over {constraint.budget:.8g}"
    return ", for every history" if constraint.scope == EVERY_HISTORY else ""


def _usages(result: "Result", evaluation: Evaluation | None) -> Rows:
    problem, rows = result.problem, []
    first = members_of(problem)[0]
    for k, (name, bound) in enumerate(zip(problem.constraint_names, problem.bounds, strict=True)):
        scope = qualifier(first.constraints[k])
        if evaluation:
            rows.append((name, f"{result.usage[k]:.8g} of {bound:.8g}{scope}"))
            if result.usage[k] > 0:
                rows.append(("  worst", str(result.worst[k])))
                rows += [
                    ("  likely", str(own)) for own in [worst_likely_history(evaluation, k)] if own
                ]
        elif result.infeasibility:
            least = result.infeasibility.least_usage[k]
            needs = "least usage unknown" if math.isnan(least) else f"at least {least:.8g}"
            rows.append((name, f"{needs}, against a bound of {bound:.8g}{scope}"))
    return rows


def _mixing(result: "Result") -> str:
    if not result.randomised:
        return f"randomising could gain at most {result.randomising_gain:.3g}"
    if isinstance(result.problem, Team):
        drawing = sum(len(mixture) > 1 for mixture in result.mixtures)
        return f"{drawing:,} of the members draw their plan"
    weights = ", ".join(f"{weight:.6g}" for weight, _ in result.mixture)
    return f"one plan is drawn, with the probabilities {weights}"

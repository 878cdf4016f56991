"""The parts of a result's summary. None starts a solve, and no clock decides what it says."""

import math
from collections.abc import Sequence

from cpomdp_ilp.core.status import Stats
from cpomdp_ilp.model.constraints.monitor import Monitor
from cpomdp_ilp.model.internals import monitors_of
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.model.team import Team, members_of
from cpomdp_ilp.policy.evaluate import Evaluation, worst_likely_history
from cpomdp_ilp.policy.mixture import Mixture

Rows = list[tuple[str, str]]


def qualifier(monitor: Monitor) -> str:
    """What to say after a constraint's bound, if it is more than an overall one."""
    return ", for every history" if monitor.every_history else monitor.qualifier


def usage_rows(problem: Problem | Team, evaluation: Evaluation) -> Rows:
    rows = []
    for k, (name, bound) in enumerate(_bounds(problem)):
        rows.append((name, f"{evaluation.usage[k]:.8g} of {bound}"))
        if evaluation.usage[k] > 0:
            rows.append(("  worst", str(evaluation.worst[k])))
            if likely := worst_likely_history(evaluation, k):
                rows.append(("  likely", str(likely)))
    return rows


def least_usage_rows(problem: Problem | Team, least_usage: Sequence[float]) -> Rows:
    needs = ("least usage unknown" if math.isnan(x) else f"at least {x:.8g}" for x in least_usage)
    pairs = zip(_bounds(problem), needs, strict=True)
    return [(name, f"{need}, against a bound of {bound}") for (name, bound), need in pairs]


def mixtures_in_words(problem: Problem | Team, mixtures: Sequence[Mixture]) -> str:
    if isinstance(problem, Team):
        return f"{sum(len(mixture) > 1 for mixture in mixtures):,} of the members draw their plan"
    weights = ", ".join(f"{weight:.6g}" for weight, _ in mixtures[0])
    return f"one plan is drawn, with the probabilities {weights}"


def variables_in_words(stats: Stats) -> str:
    count = stats.num_variables
    whole = f"about {count:.2g}" if stats.is_estimate else f"{count:,}"
    return f"{stats.num_variables_left:,} kept of {'over 1e+280' if count > 1e280 else whole}"


def _bounds(problem: Problem | Team) -> Rows:
    monitors = monitors_of(members_of(problem)[0])
    texts = (f"{b:.8g}{qualifier(own)}" for b, own in zip(problem.bounds, monitors, strict=True))
    return list(zip(problem.constraint_names, texts, strict=True))

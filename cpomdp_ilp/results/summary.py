"""The parts of a result's summary. None starts a solve."""

import math
from collections.abc import Sequence
from typing import Any

from cpomdp_ilp._util.text import finite
from cpomdp_ilp.core.status import Progress, Stats
from cpomdp_ilp.model.constraints.monitor import Monitor
from cpomdp_ilp.model.internals import monitors_of
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.model.team import Team, members_of
from cpomdp_ilp.policy.evaluate import Evaluation, worst_likely_history
from cpomdp_ilp.policy.mixture import Mixture
from cpomdp_ilp.results.simulation import Certificate

Rows = list[tuple[str, str]]
_BINDING, _MOST_SCENARIOS = 0.99, 20  # the share of a bound; the most that a summary lists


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


def scenarios_as_dicts(problem: Problem | Team, evaluation: Evaluation) -> list[dict[str, Any]]:
    """A constraint binds in a scenario that uses at least 99% of its bound."""
    pairs = zip(members_of(problem)[0].model.weights, evaluation.by_scenario, strict=True)
    return [
        {"weight": weight, "value": finite(own.value), "usage": list(own.usage)}
        | {"binds": [x >= _BINDING * b for x, b in zip(own.usage, problem.bounds, strict=True)]}
        for weight, own in pairs
    ]


def scenario_rows(problem: Problem | Team, evaluation: Evaluation) -> Rows:
    """Of many scenarios, only those that bind or use the most."""
    rows, each = [], scenarios_as_dicts(problem, evaluation)
    for m, (own, found) in enumerate(zip(each, evaluation.by_scenario, strict=True)):
        columns = zip(found.usage, evaluation.usage, own["binds"], strict=True)
        marks = [
            " (binds)" if binds else " (highest)" * (x == top > 0) for x, top, binds in columns
        ]
        usage = map(", {} {:.6g}{}".format, problem.constraint_names, found.usage, marks)
        if len(each) <= _MOST_SCENARIOS or any(marks):
            text = f"{m}: weight {own['weight']:.3g}, value {found.value:.6g}{''.join(usage)}"
            rows.append(("scenario", text))
    hidden = len(each) - len(rows := rows[:_MOST_SCENARIOS])
    return rows + [("scenario", f"{hidden:,} others are in by_scenario")] * (hidden > 0)


def least_usage_rows(problem: Problem | Team, least_usage: Sequence[float]) -> Rows:
    needs = ("least usage unknown" if math.isnan(x) else f"at least {x:.8g}" for x in least_usage)
    pairs = zip(_bounds(problem), needs, strict=True)
    return [(name, f"{need}, against a bound of {bound}") for (name, bound), need in pairs]


def mixtures_in_words(problem: Problem | Team, mixtures: Sequence[Mixture]) -> str:
    if isinstance(problem, Team):
        return f"{sum(len(mixture) > 1 for mixture in mixtures):,} of the members draw their plan"
    weights = ", ".join(f"{weight:.6g}" for weight, _ in mixtures[0])
    return f"one plan is drawn, with the probabilities {weights}"


def gap_in_words(trace: Sequence[Progress], seconds: float, stages: tuple[str, str]) -> str:
    """Which side may be far from the optimum. The `stages` are the plan's and the proof's."""
    if stages[0] == "open loop":
        return "the plan uses no observation, so it is probably poor; allow more time or memory"
    if stages[1] in ("", "rewards"):
        return "the bound is from the largest reward alone, so it says little; allow more time"
    then, now = [own for own in trace if own.seconds <= seconds / 2][-1:], trace[-1]
    if not then or then[0].value is None or now.value is None or now.bound is None:
        return "the first plan came late, so it may be poor; allow more time"
    gap, gained = abs(now.bound - now.value) or 1.0, abs(now.value - then[0].value)
    moved = math.inf if then[0].bound is None else abs(now.bound - then[0].bound)
    if gained + moved < 1e-4 * gap:
        return "neither side moved in the last half of the time; try another seed, or a warm start"
    text = f"in the last half of the time, the plan improved by {gained:.2g}"
    text += f" and the bound by {moved:.2g}" if moved < math.inf else ""
    if gained > max(moved / 3, gap / 100) or gained > gap / 10:
        return f"{text}; more time will probably give a better plan"
    return f"{text}; the bound is probably the looser side" if moved > 3 * gained else text


def variables_in_words(stats: Stats) -> str:
    count = stats.num_variables
    whole = f"about {count:.2g}" if stats.is_estimate else f"{count:,}"
    return f"{stats.num_variables_left:,} kept of {'over 1e+280' if count > 1e280 else whole}"


def certificate_rows(certificate: Certificate) -> Rows:
    first, *others = str(certificate).splitlines()
    return [("simulator", first), *(("", line) for line in others)]


def _bounds(problem: Problem | Team) -> Rows:
    monitors = monitors_of(members_of(problem)[0])
    texts = (f"{b:.8g}{qualifier(own)}" for b, own in zip(problem.bounds, monitors, strict=True))
    return list(zip(problem.constraint_names, texts, strict=True))

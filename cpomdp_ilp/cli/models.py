"""The command `info`."""

import math
from collections.abc import Hashable, Sequence
from contextlib import suppress
from typing import Any

from cpomdp_ilp._util.limits import Limits, OutOfTime
from cpomdp_ilp._util.text import printable
from cpomdp_ilp.cli import options
from cpomdp_ilp.cli.problem_options import ProblemOptions
from cpomdp_ilp.cli.sources import Source
from cpomdp_ilp.compile.memory_product import dynamics_of
from cpomdp_ilp.errors import TooLargeError
from cpomdp_ilp.formats.rddl.fluents import Fluents
from cpomdp_ilp.model.block_diagonal import pooled
from cpomdp_ilp.model.internals import monitors_of, rewards_of, tables_of
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.model.team import members_of
from cpomdp_ilp.results.summary import qualifier
from cpomdp_ilp.tree.size import estimate_size

_DEFAULT_HORIZON = 8
_SECONDS, _MOST_LINES, _MOST_NAMES = 10, 30, 60
_SAMPLE, _ENTRIES = 2000, 2e7
_KINDS = ("states", "actions", "observations")


def info(source: Source, given: ProblemOptions, as_json: options.AsJson = False) -> None:
    """Check a model, and show its sizes, its names, and the ILP's size by horizon."""
    whole = given.load(source, _DEFAULT_HORIZON)
    problem, members = members_of(whole)[0], len(members_of(whole))
    model, sizes = problem.model, _ilp_sizes(problem) if problem.horizon < math.inf else []
    steps, repeat = len(getattr(model, "steps", ())), getattr(model, "repeat", False)
    each = problem.scenarios or [problem]
    counts = {name: int(mask.sum()) for name, mask in tables_of(each[0].model).labels.items()}
    sets = [state for state in model.states if isinstance(state, Fluents)]
    fluents = sorted(frozenset[str]().union(*sets))
    if as_json:
        options.print_json(
            {"version": 1, "discount": model.discount, "minimize": model.minimize}
            | {kind: [*map(options.plain, getattr(model, kind))] for kind in _KINDS}
            | {"variables": model.variables, "full_horizon": problem.full_horizon, "ilp": sizes}
            | {"constraints": dict(zip(whole.constraint_names, whole.bounds, strict=True))}
            | {"members": members, "labels": counts, "fluents": fluents}
            | {"reward_structures": list(model.penalties), "has_hazard": model.hazard is not None}
            | {"steps": steps or None, "repeat": repeat, "weights": list(model.weights) or None}
        )
        return
    starts = {s for own in each for s in own.model.initial_belief.nonzero()[0].tolist()}
    start = [model.states[s] for s in sorted(starts)]
    rows = [(kind, _listing(getattr(model, kind))) for kind in _KINDS]
    rows += [(f"variable {name}", _listing(values)) for name, values in model.variables.items()]
    listed = {
        "labels": [f"{name} ({count:,})" for name, count in counts.items()],
        "steps": [f"{steps:,}{', which repeat' * repeat}"] * bool(steps),
        "scenarios": [f"weight {weight:.3g}" for weight in model.weights],
        "fluents": fluents,
        "reward structures": list(model.penalties),
        "hazard": ["the model has one (--hazard model)"] * (model.hazard is not None),
    }
    rows += [(label, _listing_all(names)) for label, names in listed.items() if names]
    rows.append(
        ("start in", _listing(start) + ("; observed first" if model.initial_observation else ""))
    )
    rows.append(("discount", f"{model.discount:g}"))
    rewards = [*map(rewards_of, each)]
    span = f"{min(own.min() for own in rewards):g} to {max(own.max() for own in rewards):g}"
    rows.append(("costs" if model.minimize else "rewards", span))
    rows.append(("plans", "full horizon" if problem.full_horizon else "may stop"))
    if whole is not problem:
        rows.insert(0, ("team", f"{members:,} members, who share the bounds. The first is:"))
    for name, bound, own in zip(
        whole.constraint_names, whole.bounds, monitors_of(problem), strict=True
    ):
        rows.append((name, f"at most {bound:g}{qualifier(own)}"))
    print("\n".join(f"{printable(label):<14} {printable(text)}" for label, text in rows))
    is_endless = problem.horizon == math.inf
    print("\nno horizon, and so no ILP" if is_endless else "\nhorizon  variables of the ILP")
    for size in sizes[:_MOST_LINES] + sizes[_MOST_LINES:][-1:]:
        count = f"{size['variables']:,}" if size["exact"] else f"about {size['variables']:.3g}"
        count = "over 1e+280" if size["variables"] > 1e280 else count
        print(f"{size['horizon']:>7}  {count}")


def _ilp_sizes(problem: Problem) -> list[dict[str, Any]]:
    """As many horizons as a few seconds allow."""
    limits, sizes = Limits(_SECONDS), []
    for horizon in dict.fromkeys([min(2, problem.horizon), problem.horizon]):
        with suppress(OutOfTime, TooLargeError):
            dynamics = dynamics_of(pooled(Problem(problem.model, horizon)), limits)
            per_history = dynamics.max_entries * problem.model.num_actions
            size = estimate_size(
                dynamics, limits, int(min(max(_ENTRIES / per_history, 16), _SAMPLE))
            )
            sizes = [
                {
                    "horizon": h,
                    "variables": round(sum(size.variables[:h])),
                    "exact": h <= size.exact_steps,
                }
                for h in range(1, horizon + 1)
            ]
    return sizes


def _listing_all(names: list[str]) -> str:
    more = f", and {len(names) - _MOST_NAMES:,} more (--json)" * (len(names) > _MOST_NAMES)
    return ", ".join(names[:_MOST_NAMES]) + more


def _listing(names: Sequence[Hashable]) -> str:
    if isinstance(names, range):
        return f"{len(names):,} (unnamed)"
    shown = ", ".join(map(str, names[: 3 if len(str(names[0])) > 20 else 10]))
    return f"{len(names):,}: {shown}{', ...' if not shown.endswith(str(names[-1])) else ''}"

"""What a policy does at each step, and what it has earned and used by then."""

import math
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cpomdp_ilp._util import checks
from cpomdp_ilp._util.arrays import Floats2
from cpomdp_ilp._util.identity import stable_text, told_apart
from cpomdp_ilp.errors import CpomdpError
from cpomdp_ilp.model.internals import first_steps, tables_of
from cpomdp_ilp.model.problem import MAX_HORIZON, Problem
from cpomdp_ilp.model.revisions import Kept
from cpomdp_ilp.model.team import Team
from cpomdp_ilp.policy.forward import Moment, expectation
from cpomdp_ilp.policy.graph import PolicyGraph
from cpomdp_ilp.policy.mixture import Plan, plans_for
from cpomdp_ilp.policy.policy import graph_for
from cpomdp_ilp.studies.table import Table


@dataclass(frozen=True)
class Step:
    """One step of a timeline. For a team, each figure is the sum over its members.

    With scenarios, each usage is the worst scenario's, and the others are weighted means.

    Attributes:
        step: From 0.
        actions: The probability of each action at this step.
        stopped: The probability that the policy has stopped before this step.
        value: The expected discounted reward, or cost, up to and including this step. The last
            step also has the terminal reward. With no horizon, that is paid on arrival.
        usage: Likewise the overall usage of each constraint.
    """

    step: int
    actions: dict[Hashable, float]
    stopped: float
    value: float
    usage: tuple[float, ...]


class Timeline(Table[Step]):
    """A sequence of `Step`, one for each step. It comes from `timeline`."""

    _FORMAT = "cpomdp-ilp timeline"
    problem = Kept[Problem | Team]()

    def __init__(self, problem: Problem | Team, rows: Sequence[Step]) -> None:
        super().__init__(rows)
        self.problem = problem

    def _records(self) -> list[dict[str, Any]]:
        actions = [*self.rows[0].actions]
        names = [f"P({text})" for text in told_apart(actions, [*map(stable_text, actions)])]
        return [
            {"step": row.step, **dict(zip(names, row.actions.values(), strict=True))}
            | {"stopped": row.stopped, "value": row.value, "usage": row.usage}
            for row in self.rows
        ]

    def _shown(self) -> list[dict[str, object]]:
        """Without the actions that are never taken."""
        records, names = self._records(), self.problem.constraint_names
        taken = [key for key in [*records[0]][1:-2] if any(own[key] for own in records)]
        return [
            {"step": own["step"], **{key: f"{own[key]:.3g}" for key in taken}}
            | {"value so far": f"{own['value']:.6g}"}
            | {f"{n} (so far)": f"{x:.4g}" for n, x in zip(names, own["usage"], strict=True)}
            for own in records
        ]


def timeline(
    problem: Problem | Team, policy: Plan | Sequence[Plan], steps: int | None = None
) -> Timeline:
    """Compute, for each step, how likely each action is, and the reward and usage so far.

    Args:
        problem: A `Problem` or a `Team`.
        policy: A `Policy` or a `Mixture`. A `Team` takes one for each member.
        steps: How many first steps to show. None shows all, which needs a finite horizon.

    Returns:
        A row for each step. That of the horizon's last step has the value and the overall usages
        of `evaluate`.

    Raises:
        CpomdpError: As `evaluate` does, or if `steps` is missing or past the horizon.

    Example:
        >>> problem = ci.domains.tiger(3, 0.05)
        >>> rows = ci.timeline(problem, ci.solve(problem).policy)
        >>> [round(row.actions["listen"], 3) for row in rows]
        [1.0, 1.0, 0.255]
    """
    pairs, horizon = plans_for(problem, policy), problem.horizon
    if steps is None and horizon == math.inf:
        raise CpomdpError("with no horizon a timeline has no end; give it steps=, such as 50")
    if steps is not None:
        horizon = checks.whole("steps", steps, 1, min(horizon, MAX_HORIZON))
    if isinstance(problem, Problem) and problem.scenarios:
        each = zip(*(timeline(own, policy, steps=steps) for own in problem.scenarios), strict=True)
        return Timeline(problem, [_over_scenarios(rows, problem.model.weights) for rows in each])
    columns = dict.fromkeys(action for member, _ in pairs for action in member.model.actions)
    places = {action: place for place, action in enumerate(columns)}
    actions, totals = np.zeros((horizon, len(places))), np.zeros((horizon, 1 + len(problem.bounds)))
    for (member, mixture), copies in Counter(pairs).items():
        own = [places[action] for action in member.model.actions]
        for weight, plan in ((copies * weight, plan) for weight, plan in mixture if weight):
            chances, so_far = _followed(member, graph_for(member, plan), horizon)
            actions[:, own] += weight * chances
            totals += weight * so_far
    stopped = np.maximum(len(pairs) - actions.sum(axis=1), 0).round(13).tolist()
    rows = [
        Step(t, dict(zip(places, chances, strict=True)), stopped[t], value, tuple(usage))
        for t, (chances, (value, *usage)) in enumerate(
            zip(actions.tolist(), totals.tolist(), strict=True)
        )
    ]
    return Timeline(problem, rows)


def _over_scenarios(rows: Sequence[Step], weights: Sequence[float]) -> Step:
    """The weighted means, and the worst scenario's usages."""
    table = [[own.stopped, own.value, *own.actions.values()] for own in rows]
    stopped, value, *chances = (np.array(weights) @ np.array(table)).tolist()
    usage = tuple(map(max, zip(*(own.usage for own in rows), strict=True)))
    return Step(
        rows[0].step, dict(zip(rows[0].actions, chances, strict=True)), stopped, value, usage
    )


def _followed(problem: Problem, graph: PolicyGraph, steps: int) -> tuple[Floats2, Floats2]:
    model, final, terminal = problem.model, None, tables_of(problem.model).terminal
    if problem.horizon == math.inf:
        problem, final = first_steps(problem, steps), problem.terminal_reward
    length, totals = max(steps, problem.horizon), []
    actions, arrived = np.zeros((length, model.num_actions)), np.zeros(length)

    def watch(moment: Moment) -> None:
        actions[moment.step] = moment.actions
        totals.append(moment.totals)
        if final is not None:
            row = graph.action[moment.node] * model.num_states + moment.state
            paid = tables_of(model, moment.step).transition[row] @ (final * terminal)
            arrived[moment.step] = (moment.mass * ~terminal[moment.state]) @ paid

    whole = expectation(problem, graph, watch)
    del totals[problem.horizon - 1 :]
    so_far = np.array(totals + [np.append(whole.value, whole.usage)] * (length - len(totals)))
    if final is not None:
        so_far[:, 0] += model.initial_belief @ (final * terminal) + np.cumsum(arrived)
    return actions[:steps], so_far[:steps]

"""From what a method offers to the plans of each member."""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np

from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.model.team import members_of
from cpomdp_ilp.point_based.goal import ToMix
from cpomdp_ilp.policy.evaluate import PlanFigures
from cpomdp_ilp.policy.graph import START, PolicyGraph
from cpomdp_ilp.policy.mixture import Mixture, Plan, as_mixture
from cpomdp_ilp.policy.policy import Policy, graph_of
from cpomdp_ilp.relaxation.columns import Columns
from cpomdp_ilp.solving.run import Run
from cpomdp_ilp.tree.forest import member_graphs

_Graphs = Sequence[Sequence[tuple[float, PolicyGraph]]]


def as_plans(run: Run, offered: Any) -> Iterator[tuple[tuple[Plan, ...], list[PlanFigures]]]:
    """Each member's plan, and the figures that are known of them. A mix comes in several versions.

    What is `offered` is a graph, which for a team is on its forest; graphs or `Columns`
    to be mixed; each member's weighted figures; or an earlier result's plans.
    """
    members = members_of(run.subject)
    if isinstance(offered, ToMix):
        graphs, offered = offered.graphs, Columns(run)
        for graph in graphs:
            offered.add_graph(0, graph)
    if isinstance(offered, Columns | list):
        versions = (
            [offered]
            if isinstance(offered, list)
            else offered.mixes()
            if offered.is_complete
            else []
        )
        for weighted in versions:
            known = [figures for own in weighted for _, figures in own]
            yield (
                _wrapped(run, members, [[(w, f.graph) for w, f in own] for own in weighted]),
                known,
            )
    elif isinstance(offered, PolicyGraph):
        widths = [member.model.num_observations for member in members]
        parts = member_graphs(offered, max(widths), widths) if run.team else [offered]
        yield _wrapped(run, members, [[(1.0, graph)] for graph in parts]), []
    else:
        graphs_of = cache(lambda plan: [(w, graph_of(policy)) for w, policy in as_mixture(plan)])
        yield _wrapped(run, members, [*map(graphs_of, offered)]), []


def no_action(run: Run) -> tuple[Plan, ...]:
    """Each member stops at once."""
    none, members = np.zeros(0, np.int64), members_of(run.subject)
    widths = {member.model.num_observations for member in members}
    graphs = {width: PolicyGraph(np.array([START]), none, none, width) for width in widths}
    plan_for = cache(lambda member: Policy(member, graphs[member.model.num_observations]))
    return tuple(map(plan_for, members))


def _wrapped(run: Run, members: Sequence[Problem], graphs: _Graphs) -> tuple[Plan, ...]:
    """Equal members that act alike share one plan."""
    made: dict[tuple[Any, ...], Plan] = {}

    def plan_for(member: Problem, own: Sequence[tuple[float, PolicyGraph]]) -> Plan:
        key = (id(member), *((weight, id(graph)) for weight, graph in own))
        if key not in made:
            pairs = [(weight, Policy(member, graph)) for weight, graph in own]
            made[key] = Mixture(pairs) if run.settings.randomised else pairs[0][1]
        return made[key]

    return tuple(map(plan_for, members, graphs))

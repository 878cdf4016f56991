"""A policy's graph in the user's names, with parallel edges merged."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from cpomdp_ilp._util.text import printable
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.policy.graph import STOP, PolicyGraph
from cpomdp_ilp.policy.user_policies import Stated, occurring_edges

#: A controller with more nodes is shown as a tree of its likeliest histories.
SMALL = 30
_LISTED = 6  # observations on one edge


class Rule(NamedTuple):
    """One node. The first rule is the start, and has no action."""

    name: str
    action: str
    edges: list[tuple[str, int]]  # when, and the place of the next rule or `STOP`


def has_cycles(graph: PolicyGraph) -> bool:
    source = graph.key // graph.width
    if (graph.target > source).all():
        return False
    size = len(graph.action)
    edges = sparse.csr_array((np.ones(len(source)), (source, graph.target)), (size, size))
    count = sparse.csgraph.connected_components(edges, connection="strong", return_labels=False)
    return bool(count < size or (graph.target == source).any())


def rules_of(problem: Problem, graph: PolicyGraph, stated: Stated | None) -> list[Rule]:
    """Only what can occur within the horizon."""
    model = problem.model
    source, seen = np.divmod(occurring_edges(problem, graph), graph.width)
    target = graph.follow(source, seen)
    nodes = np.union1d(0, target[target != STOP]).tolist()
    places = {node: place for place, node in enumerate(nodes)} | {STOP: STOP}
    groups: dict[int, dict[int, list[str]]] = {node: {} for node in nodes}
    for node, own, following in zip(source.tolist(), seen.tolist(), target.tolist(), strict=True):
        groups[node].setdefault(places[following], []).append(printable(model.observations[own]))
    rules = [Rule("start", "", _merged(groups[0]))]
    for node in nodes[1:]:
        name = printable(stated.names[node - 1]) if stated and stated.names else str(places[node])
        action = printable(model.actions[graph.action[node]])
        rules.append(Rule(name, action, _merged(groups[node])))
    return rules


def as_text(rules: list[Rule]) -> str:
    lines = []
    for place, rule in enumerate(rules):
        head = f"{rule.name}: {rule.action}" if place else "start"
        goes = ["stop" if to == STOP else f"go to {rules[to].name}" for _, to in rule.edges]
        if len(goes) == 1:
            lines.append(f"{head}, then {goes[0]}" if place else f"{head}: {goes[0]}")
            continue
        lines.append(head)
        for (when, _), then in zip(rule.edges, goes, strict=True):
            lines.append(f"    {when if when == 'otherwise' else f'if {when}'}: {then}")
    return "\n".join(lines)


def shortened(when: str) -> str:
    """For a picture."""
    parts = when.split(" or ")
    return when if len(parts) <= _LISTED else f"{', '.join(parts[:3])} and {len(parts) - 3} more"


def _merged(groups: dict[int, list[str]]) -> list[tuple[str, int]]:
    """The largest group comes last. Unless it is short, it is not spelt out."""
    ordered = sorted(groups.items(), key=lambda group: len(group[1]))
    edges = [(" or ".join(names), place) for place, names in ordered]
    if len(edges) == 1:
        return [("", edges[0][1])]
    if edges and len(ordered[-1][1]) > 2:
        edges[-1] = "otherwise", edges[-1][1]
    return edges

"""What a method finds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cpomdp_ilp.compile.instance import Instance
from cpomdp_ilp.policy.evaluate import PlanFigures
from cpomdp_ilp.policy.forward import expectation
from cpomdp_ilp.policy.graph import START, PolicyGraph
from cpomdp_ilp.policy.mixture import Mixture, Plan, as_mixture
from cpomdp_ilp.policy.policy import Policy, graph_of, stated_of, stated_policy
from cpomdp_ilp.policy.user_policies import Stated

#: Policy graphs, each with the probability that it is drawn.
Draws = Sequence[tuple[float, PolicyGraph]]


@dataclass(frozen=True)
class Solution:
    """A policy or a mixture for each member, not yet verified. A problem is a team of one.

    Attributes:
        graph: The whole solution as one graph on the tree that was searched, if it is one.
        figures: The evaluations that are known of its graphs.
        alternatives: The same mixtures with other weights, for where rounding rules these out.
        stated: What the user has stated beside a graph, such as names, by the graph's `id`.
    """

    members: Sequence[Draws]
    graph: PolicyGraph | None = None
    figures: Sequence[PlanFigures] = ()
    alternatives: Sequence[Sequence[Draws]] = ()
    stated: Mapping[int, Stated | None] = field(default_factory=dict)

    @classmethod
    def of(cls, graph: PolicyGraph, *figures: PlanFigures) -> "Solution":
        """One deterministic policy for one problem."""
        return cls([[(1.0, graph)]], graph, figures)

    @classmethod
    def of_plans(cls, plans: Sequence[Plan]) -> "Solution":
        draws = {plan: [(w, graph_of(own)) for w, own in as_mixture(plan)] for plan in set(plans)}
        stated = {id(graph_of(own)): stated_of(own) for p in draws for _, own in as_mixture(p)}
        graph = graph_of(plans[0]) if len(plans) == 1 and isinstance(plans[0], Policy) else None
        return cls([draws[plan] for plan in plans], graph, stated=stated)

    @classmethod
    def empty(cls, instance: Instance) -> "Solution":
        """Each member stops at once."""
        widths, none = [own.model.num_observations for own in instance.members], np.zeros(0, int)
        graphs = {width: PolicyGraph(np.array([START]), none, none, width) for width in set(widths)}
        return cls([[(1.0, graphs[width])] for width in widths])

    @property
    def only_graph(self) -> PolicyGraph:
        """Of a deterministic policy for one problem."""
        return self.members[0][0][1]

    @property
    def num_nodes(self) -> int:
        """Of its largest policy."""
        return max(len(graph.action) - 1 for draws in self.members for _, graph in draws)

    def versions(self, instance: Instance, randomised: bool) -> list[tuple[Plan, ...]]:
        """The members' plans, and then each alternative. Equal members that act alike share one."""
        made: dict[tuple[Any, ...], Plan] = {}

        def plan_for(member: Any, draws: Draws) -> Plan:
            key = (id(member), *((weight, id(graph)) for weight, graph in draws))
            if key not in made:
                pairs = [
                    (weight, stated_policy(member, graph, self.stated.get(id(graph))))
                    for weight, graph in draws
                ]
                made[key] = Mixture(pairs) if randomised else pairs[0][1]
            return made[key]

        members = instance.members
        return [tuple(map(plan_for, members, own)) for own in (self.members, *self.alternatives)]

    def magnitude(self, instance: Instance) -> float:
        """The expected sum of the absolute terms of the objective, which says how much cancels."""
        members = instance.members if instance.team else [instance.source]
        pairs = zip(members, self.members, strict=True)
        distinct = {(id(m), id(g)): (w, m, g) for m, draws in pairs for w, g in draws}
        weights, total = instance.objective, 0.0
        for share, member, graph in distinct.values():
            found = expectation(member, graph)
            terms = np.append(found.size, found.usage)
            total += share * float(terms[0] if weights is None else terms @ np.abs(weights))
        return total

"""The history at which a plan is hardest on a constraint.

Histories are listed a step at a time. Equal ones are listed once, and so is none below which no
state can beat the worst so far. Any that the effort does not cover leave their bound behind.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from cpomdp_ilp._util.arrays import Ints
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp._util.text import history_in_words
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.policy.belief import Belief
from cpomdp_ilp.policy.chain import chain_of
from cpomdp_ilp.policy.graph import PolicyGraph
from cpomdp_ilp.policy.histories import Listing

#: In entries: for all constraints of a summary, and for each that must hold for every history.
#: If no plan can break its bound, it gets the least.
QUICK, THOROUGH, BRIEF = 8e6, 4e7, 4e5
#: A history less likely than this says little by itself.
UNLIKELY = 1e-6
# Usages count as equal within this share of the worst so far. It applies once, and not in each
# step.
_TIE = 1e-12


@dataclass(frozen=True)
class WorstHistory:
    """Where a plan is hardest on one constraint.

    Attributes:
        usage: For a risk or a run budget, P(fail later | history, not failed yet). For a penalty,
            the sum of what each step's belief expects, up to the action after the history.
        history: The observations that lead there, as `Policy.action` takes them.
        probability: Of that history.
        upper_bound: No history has a higher usage. It passes `usage` only where histories are too
            many to list. If the plan is too large to list any, `usage` is that of the whole plan.
            The same holds with no horizon.
        member, plan: Which member of a team, and which plan of a mixture. None otherwise.
    """

    usage: float
    history: tuple[Hashable, ...]
    probability: float
    upper_bound: float
    member: int | None = None
    plan: int | None = None

    @property
    def is_exact(self) -> bool:
        """Whether this is the worst of all histories, and not only the worst that was found."""
        return self.upper_bound == self.usage

    def __str__(self) -> str:
        chance = f"p={self.probability:.3g}" if self.probability >= UNLIKELY else f"p<{UNLIKELY:g}"
        where = f"after {history_in_words(self.history)} ({chance})"
        where = where if self.history else "at the start"
        for word, number in (("plan", self.plan), ("member", self.member)):
            where += "" if number is None else f" of {word} {number}"
        rest = f", the worst found; none passes {self.upper_bound:.6g}"
        return f"{self.usage:.6g} {where}{'' if self.is_exact else rest}"


class _Endless(WorstHistory):
    def __str__(self) -> str:
        return "not listed, as there is no horizon"


def worst_history(
    problem: Problem,
    graph: PolicyGraph,
    k: int,
    expected: float,
    effort: float,
    limits: Limits,
    *,
    threshold: float | None = None,
    least_probability: float = 0.0,
) -> WorstHistory:
    """For constraint `k`, of which the plan uses `expected` overall.

    Args:
        threshold: Find out only whether some history passes this, which is often far quicker.
        least_probability: Pass over the histories that are less likely than this.
    """
    monitor = problem._monitors[k]
    if problem.horizon == math.inf:
        return _Endless(**vars(_unlisted(problem, k, expected)))
    links = chain_of(problem, graph, monitor, effort, limits)
    if links is None:
        return _unlisted(problem, k, expected)
    listing = Listing(links, not monitor.is_probability, effort, limits)
    worst, left_out, found = 0.0, 0.0, list[int]()
    trail: list[tuple[Ints, Ints]] = []
    for usage, outlook, ceiling in listing.steps():
        now = listing.now
        if least_probability:
            usage, ceiling = np.where(now.reach >= np.log(least_probability), (usage, ceiling), 0.0)
        if usage.max() > worst * (1 + _TIE) or not trail:
            likeliest = np.where(usage >= usage.max() * (1 - _TIE), now.reach, -np.inf).argmax()
            found = _path([*trail, (now.parent, now.seen)], int(likeliest))
        worst = max(worst, float(usage.max()))
        if listing.is_at_the_end:
            break
        bar = worst if threshold is None else threshold if worst <= threshold else np.inf
        is_hopeful = ceiling > bar * (1 + _TIE * (threshold is None))
        hopeful = np.flatnonzero(is_hopeful)
        hopeful = hopeful[np.lexsort((-now.reach[hopeful], -outlook[hopeful]))]
        hopeful = hopeful[np.sort(np.unique(now.kinds(hopeful), return_index=True)[1])]
        count = listing.affordable(hopeful)
        skipped = np.append(ceiling[hopeful[count:]], ceiling[~is_hopeful])
        left_out = max(left_out, float(skipped.max(initial=0)))
        listing.keep(hopeful[:count])
        trail.append((listing.now.parent, listing.now.seen))
    model = problem.model
    history = tuple(model.observations[o] for o in found[model._initial_observation is None :])
    most = left_out if left_out > worst * (1 + _TIE) else worst
    return WorstHistory(worst, history, _probability(problem, graph, found), most)


def most_usage(problem: Problem, k: int) -> float:
    """No history of any policy uses more of constraint `k` than this."""
    return problem._monitors[k].most_usage(problem.horizon, problem.model.discount)


def _path(trail: list[tuple[Ints, Ints]], history: int) -> list[int]:
    path = []
    for parent, seen in reversed(trail):
        path.append(int(seen[history]))
        history = int(parent[history])
    return path[::-1]


def _probability(problem: Problem, graph: PolicyGraph, path: list[int]) -> float:
    belief, node, reach = Belief.start(problem.replace(constraints=())), 0, 1.0
    for seen in path:
        action = int(graph.action[node])
        branches = belief.act(action)[0].branches(action) if node else belief.first_branches()
        _, chance, belief = next((b for b in branches if b[0] == seen), (seen, 0.0, belief))
        node, reach = graph.step(node, seen), reach * chance
    return min(reach, 1.0) if len(path) > (problem.model._initial_observation is None) else 1.0


def _unlisted(problem: Problem, k: int, expected: float) -> WorstHistory:
    belief = problem.model.initial_belief
    failed = float(belief @ problem._monitors[k].start(np.arange(len(belief))))
    expected = max(expected - failed, 0.0) / (1 - failed or 1.0)
    most = max(most_usage(problem, k), expected)
    return WorstHistory(expected, (), 1.0, most if expected else 0.0)

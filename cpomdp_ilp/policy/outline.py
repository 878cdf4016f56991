"""The first steps of a plan, unfolded for people to read."""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import count

from cpomdp_ilp._util import checks
from cpomdp_ilp._util.text import block, printable, tagged
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.policy.belief import Belief
from cpomdp_ilp.policy.graph import STOP, PolicyGraph


@dataclass
class Entry:
    """One history. The root entry stands before the first action, and has none."""

    observation: str = ""
    action: str | None = None  # None where the plan stops
    reach: float = 1.0
    spent: tuple[float, ...] = ()  # what this action adds to each constraint's usage
    children: list["Entry"] = field(default_factory=list)
    cut: float = 0.0  # the probability of the children that were left out

    def figures(self, problem: Problem) -> list[str]:
        spent = zip(problem.constraint_names, self.spent, strict=False)
        return [f"p={self.reach:.3g}", *(f"{printable(n)} +{x:.3g}" for n, x in spent if x > 0)]

    def line(self, problem: Problem) -> str:
        seen = f"{self.observation} -> " if self.observation else ""
        does = "(stop)" if self.action is None else self.action
        goes_on = " ..." if self.cut and not self.children else ""
        return f"{seen}{does}  [{', '.join(self.figures(problem))}]{goes_on}"


def outline(
    problem: Problem,
    graph: PolicyGraph,
    max_depth: int | None,
    min_probability: float,
    max_entries: int,
    weight: float = 1.0,
) -> Entry:
    """The likeliest histories that lie within the limits on depth and probability.

    `weight` is the probability that this plan is drawn.
    """
    depth = problem.horizon if max_depth is None else checks.whole("max_depth", max_depth, 1)
    min_probability = checks.number("min_probability", min_probability, 0, 1)
    model = problem.model
    root = Entry(reach=weight)
    ticket = count()
    waiting: list[tuple[float, int, Entry, int, int, Belief]] = []

    def queue(parent: Entry, node: int, branches: Iterator[tuple[int, float, Belief]]) -> None:
        for seen, probability, belief in branches:
            reach = parent.reach * probability
            heapq.heappush(waiting, (-reach, next(ticket), parent, node, seen, belief))

    queue(root, 0, Belief.start(problem).first_branches())
    while waiting:
        negated, _, parent, source, seen, belief = heapq.heappop(waiting)
        if belief.step >= depth or -negated < min_probability or max_entries == 0:
            parent.cut -= negated
            continue
        max_entries -= 1
        observed = source != 0 or model._initial_observation is not None
        entry = Entry(printable(model.observations[seen]) if observed else "", None, -negated)
        parent.children.append(entry)
        node = graph.step(source, seen)
        if node != STOP:
            action = int(graph.action[node])
            after, usage = belief.act(action)
            entry.action = printable(model.actions[action])
            entry.spent = tuple((usage * entry.reach).tolist())
            if after.step < problem.horizon:
                queue(entry, node, after.branches(action))
    return root


def as_html(problem: Problem, root: Entry) -> str:
    """Entries that fold, of which the first steps are open."""

    def below(entry: Entry, depth: int) -> str:
        parts = [
            f"<details{' open' * (depth < 2)}>{tagged('summary', [child.line(problem)])}"
            f"{below(child, depth + 1)}</details>"
            if child.children
            else tagged("div", [child.line(problem)])
            for child in entry.children
        ]
        cut = tagged("div", [f"... (p={entry.cut:.3g})"] * bool(entry.cut))
        return f'<div style="margin-left:1.5em;font-family:monospace">{"".join(parts)}{cut}</div>'

    return block(below(root, 0))


def as_text(problem: Problem, root: Entry) -> str:
    """One line for each entry, indented by depth."""
    lines = []
    stack: list[tuple[int, Entry | float]] = [(-1, root)]
    while stack:
        depth, item = stack.pop()
        if not isinstance(item, Entry):
            lines.append(f"{'  ' * depth}... (p={item:.3g})")
            continue
        if item is not root:
            lines.append("  " * depth + item.line(problem))
        if item.cut and (item.children or item is root):
            stack.append((depth + 1, item.cut))
        stack.extend((depth + 1, child) for child in reversed(item.children))
    return "\n".join(lines)

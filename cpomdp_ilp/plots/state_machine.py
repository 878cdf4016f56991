"""Drawing a small controller as a state machine, with parallel edges merged."""

import textwrap
from typing import Any

import numpy as np

from cpomdp_ilp.plots.figures import literal, new_figure, quoted
from cpomdp_ilp.policy.graph import STOP
from cpomdp_ilp.policy.rules import Rule, shortened

_BEND = 0.16  # Opposite edges bend to opposite sides.
_COLOURS = ("#cfe2f3", "#fce5cd", "#d9ead3", "#f4cccc", "#e4dcf1", "#fff2cc", "#d0e0e3", "#ead1dc")


def to_dot(rules: list[Rule]) -> str:
    lines = ["digraph policy {", "  rankdir=LR;", '  node [shape=box, fontname="Helvetica"];']
    lines += ['  edge [fontname="Helvetica"];', "  n0 [shape=point];"]
    for place, (label, colour) in enumerate(_nodes(rules), start=1):
        text = r"\n".join(map(quoted, label))
        lines.append(f'  n{place} [label="{text}", style="rounded,filled", fillcolor="{colour}"];')
    for source, when, target in _edges(rules):
        lines.append(f'  n{source} -> n{target} [label="{quoted(when)}"];')
    return "\n".join([*lines, "}\n"])


def draw(rules: list[Rule]) -> Any:
    """The nodes lie on a circle, in depth-first order, so that no edge passes through one."""
    nodes, edges = _nodes(rules), _edges(rules)
    order = _depth_first(edges)
    radius = max(1.25, 0.3 * len(order)) * (len(order) > 1)
    angles = np.pi * (1 - 2 * np.arange(len(order)) / max(len(order), 1))
    outward = dict(zip(order, np.column_stack([np.cos(angles), np.sin(angles)]), strict=True))
    wide, high = 1.25 * radius + 1.9, radius * (len(order) > 2) + 1.1
    figure, axes = new_figure(2 * wide, 2 * high)
    axes.set(xlim=(-wide, wide), ylim=(-high, high))
    axes.set_axis_off()
    places = {node: radius * np.array([1.25, 1]) * outward[node] for node in order}
    boxes = {}
    for node in order:
        label, colour = nodes[node - 1]
        frame = {"boxstyle": "round,pad=0.5", "fc": colour, "ec": "0.3"}
        text = "\n".join(literal(line[:24]) for line in label)
        boxes[node] = axes.text(*places[node], text, ha="center", va="center", bbox=frame)
    for source, when, target in edges:
        end, out = places[target], outward[target]
        across = np.array([-out[1], out[0]])
        if source == 0:  # The start points at its node from outside.
            start, bend, when = end + 0.6 * out - 0.6 * across, 0.0, when or "start"
            middle = start + 0.12 * (out - across)
        elif source == target:
            half = np.array([0.06 + 0.035 * min(max(map(len, nodes[source - 1][0])), 24), 0.2])
            edge = end + out / np.max(np.abs(out) / half)
            start, end, bend, middle = (
                edge - 0.1 * across,
                edge + 0.1 * across,
                3.2,
                edge + 0.6 * out,
            )
        else:
            start, bend, along = places[source], _BEND, end - places[source]
            middle = start + 0.4 * along + 0.48 * bend * np.array([along[1], -along[0]])
        ends = {"patchA": boxes[source].get_bbox_patch()} if source else {}
        ends |= {"patchB": boxes[target].get_bbox_patch()}
        arrow = {"arrowstyle": "-|>", "color": "0.35", "connectionstyle": f"arc3,rad={bend}"}
        axes.annotate("", end, start, arrowprops=arrow | ends, zorder=4)
        looks = {"boxstyle": "round,pad=0.15", "fc": "white", "ec": "none", "alpha": 0.9}
        text = _wrapped(when)
        axes.text(*middle, text, size=8.5, ha="center", va="center", bbox=looks, zorder=5)
    return figure


def _wrapped(text: str) -> str:
    return "\n".join(map(literal, textwrap.wrap(text, 20, max_lines=4, placeholder=" ...")))


def _nodes(rules: list[Rule]) -> list[tuple[list[str], str]]:
    """The label and the colour of each node, and then of the stop, if an edge leads to one."""
    actions = list(dict.fromkeys(rule.action for rule in rules[1:]))
    nodes = [
        ([rule.name, rule.action], _COLOURS[actions.index(rule.action) % len(_COLOURS)])
        for rule in rules[1:]
    ]
    stops = any(target == STOP for rule in rules for _, target in rule.edges)
    return nodes + [(["(stop)"], "#ffffff")] * stops


def _edges(rules: list[Rule]) -> list[tuple[int, str, int]]:
    return [
        (source, shortened(when), len(rules) if target == STOP else target)
        for source, rule in enumerate(rules)
        for when, target in rule.edges
    ]


def _depth_first(edges: list[tuple[int, str, int]]) -> list[int]:
    order, stack = list[int](), [0]
    while stack:
        if (node := stack.pop()) not in order:
            order.append(node)
            stack += [target for source, _, target in reversed(edges) if source == node]
    return order[1:]

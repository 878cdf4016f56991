"""Drawing a policy: reach probabilities, and where its budgets are spent."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from cpomdp_ilp._util import checks
from cpomdp_ilp._util.files import PathLike, replacing
from cpomdp_ilp.errors import CpomdpError, TooLargeError
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.plots import state_machine
from cpomdp_ilp.plots.figures import format_of, literal, new_figure, quoted, saved
from cpomdp_ilp.policy.mixture import Mixture, Plan
from cpomdp_ilp.policy.outline import Entry, outline
from cpomdp_ilp.policy.policy import Policy, graph_of, is_small_controller, rules_of
from cpomdp_ilp.policy.rules import Rule

_MAX_BOXES, _MAX_PARTS, _MAX_NODES = 40, 5, 100
_WHITE, _RED = (255, 255, 255), (240, 120, 100)


@dataclass
class _Box:
    lines: list[str]
    edge: str = ""
    reach: float = 1.0
    heat: float = 0.0  # the largest share of a budget that is spent here
    is_action: bool = False
    parent: "_Box | None" = None
    depth: int = 0
    row: float = 0.0


def policy_to_dot(
    policy: Plan | Sequence[Plan],
    max_depth: int | None = 4,
    min_probability: float = 0.0,
    *,
    as_machine: bool | None = None,
) -> str:
    """Describe the picture of `draw_policy` in Graphviz's DOT language.

    Args:
        policy: A `Policy`, a `Mixture`, or a team's list of them.
        max_depth: Leave out histories with more actions than this. None leaves out none.
        min_probability: Leave out histories that are less likely than this.
        as_machine: True draws a state machine, and False the tree of histories. None draws a state
            machine if the policy has at most 30 nodes, and has cycles or named nodes.

    Returns:
        The text.
    """
    if rules := _as_rules(policy, as_machine, max_depth, min_probability):
        return state_machine.to_dot(rules)
    boxes = _boxes(policy, max_depth, min_probability)
    number = {id(box): i for i, box in enumerate(boxes)}
    lines = [
        "digraph policy {",
        "  rankdir=LR;",
        '  node [shape=box, fontname="Helvetica"];',
        '  edge [fontname="Helvetica"];',
    ]
    for i, box in enumerate(boxes):
        style = "rounded,filled" if box.is_action else "rounded,dashed"
        label = r"\n".join(map(quoted, box.lines))
        lines.append(
            f'  n{i} [label="{label}", style="{style}", fillcolor="{_colour(box, boxes)}"];'
        )
        if box.parent:
            looks = f'label="{quoted(box.edge)}", penwidth={_width(box):.2f}'
            lines.append(f"  n{number[id(box.parent)]} -> n{i} [{looks}];")
    return "\n".join([*lines, "}\n"])


def draw_policy(
    policy: Plan | Sequence[Plan],
    path: PathLike | None = None,
    max_depth: int | None = 4,
    min_probability: float = 0.0,
    *,
    as_machine: bool | None = None,
) -> Any:
    """Draw a policy as a state machine, or as the tree of its likeliest histories.

    In a tree, thicker edges are likelier, and redder boxes spend more of a budget. A `Mixture`
    begins with its draw, and a team's list of plans with its members.

    Args:
        policy: A `Policy`, a `Mixture`, or a team's list of them.
        path: Where to save it, as .png, .svg or .pdf. A name that ends in .dot gets DOT, and no
            figure.
        max_depth: Leave out histories with more actions than this. None leaves out none.
        min_probability: Leave out histories that are less likely than this.
        as_machine: True draws a state machine, and False the tree of histories. None draws a state
            machine if the policy has at most 30 nodes, and has cycles or named nodes.

    Returns:
        A matplotlib figure.

    Raises:
        CpomdpError: If matplotlib is missing, or the file cannot be written.
    """
    if path is not None and format_of(path, ("dot", "gv")) in ("dot", "gv"):
        with replacing(path) as stream:
            stream.write(policy_to_dot(policy, max_depth, min_probability, as_machine=as_machine))
        return None
    if rules := _as_rules(policy, as_machine, max_depth, min_probability):
        return saved(state_machine.draw(rules), path)
    boxes = _boxes(policy, max_depth, min_probability)
    # In inches, from the longest labels.
    wide = 0.25 + 0.068 * max(len(line[:40]) for box in boxes for line in box.lines)
    column = wide + 0.45 + 0.062 * max(len(box.edge[:40]) for box in boxes)
    high = 0.16 + 0.14 * max(len(box.lines) for box in boxes)
    width = max(box.depth for box in boxes) * column + wide + 0.2
    height = (max(box.row for box in boxes) + 1) * high + 0.1
    figure, axes = new_figure(min(width, 200), height)
    figure.set_layout_engine("none")
    axes.set(
        xlim=(-0.1, width - 0.1), ylim=(height - high / 2, -high / 2 - 0.05), position=(0, 0, 1, 1)
    )
    axes.set_axis_off()
    for box in boxes:
        x, y = box.depth * column, box.row * high
        if box.parent:
            bend, from_y = x - column + wide + 0.12, box.parent.row * high
            path_of = [bend - 0.12 - wide / 2, bend, bend, x + wide / 2], [from_y, from_y, y, y]
            axes.plot(*path_of, color="0.55", linewidth=_width(box), zorder=1)
            axes.text(bend + 0.07, y - 0.04, literal(box.edge[:40]), fontsize=7.5, va="bottom")
        frame = {"boxstyle": "round,pad=0.35", "fc": _colour(box, boxes), "ec": "0.3", "lw": 0.8}
        axes.text(
            x + wide / 2,
            y,
            "\n".join(literal(line[:40]) for line in box.lines),
            fontsize=8,
            ha="center",
            va="center",
            bbox=frame | {"ls": "-" if box.is_action else "--"},
        )
    return saved(figure, path)


def _as_rules(
    policy: Any, as_machine: bool | None, max_depth: int | None, min_probability: float
) -> list[Rule] | None:
    """None if it is to be shown as a tree. The last two arguments only serve that."""
    checks.whole("max_depth", 1 if max_depth is None else max_depth, 1)
    checks.number("min_probability", min_probability, 0, 1)
    if as_machine is None:
        as_machine = isinstance(policy, Policy) and is_small_controller(policy)
    if not checks.flag("as_machine", as_machine):
        return None
    if not isinstance(policy, Policy):
        raise CpomdpError(
            "a state machine shows one Policy; draw each of a mixture or a team alone"
        )
    if policy.num_nodes > _MAX_NODES:
        raise TooLargeError(
            f"a state machine of {policy.num_nodes:,} nodes cannot be read; solve with "
            f"max_nodes of at most {_MAX_NODES}, or draw the tree"
        )
    return rules_of(policy)


def _boxes(policy: Any, max_depth: int | None, min_probability: float) -> list[_Box]:
    """The boxes, parents first. Each leaf has a row of its own, and a parent is centred."""
    boxes = list(_parts(policy, None, "", 1.0, _MAX_BOXES, (max_depth, min_probability)))
    parents = {id(box.parent) for box in boxes}
    for row, leaf in enumerate(box for box in boxes if id(box) not in parents):
        leaf.row = row
    for box in reversed(boxes):
        if rows := [child.row for child in boxes if child.parent is box]:
            box.row = (min(rows) + max(rows)) / 2
    return boxes


def _parts(
    plan: Any,
    parent: _Box | None,
    edge: str,
    reach: float,
    room: int,
    cuts: tuple[int | None, float],
) -> Iterator[_Box]:
    if isinstance(plan, Mixture):
        title, parts = (
            "(draw)",
            [(f"plan {j}", weight, own) for j, (weight, own) in enumerate(plan)],
        )
    elif isinstance(plan, list | tuple) and plan and parent is None:
        title, parts = "(team)", [(f"member {i}", 1.0, own) for i, own in enumerate(plan)]
    else:
        checks.instance("policy", plan, Policy)
        root = outline(plan.problem, graph_of(plan), *cuts, room, reach)
        alone = len(root.children) == 1 and not root.children[0].observation
        entry = replace(root.children[0] if alone else root, observation=edge)
        yield from _walk(plan.problem, entry, parent, is_start=not alone)
        return
    yield (
        box := _Box([title], edge, reach, parent=parent, depth=parent.depth + 1 if parent else 0)
    )
    for name, weight, part in parts[:_MAX_PARTS]:
        yield from _parts(part, box, name, weight, max(room // len(parts[:_MAX_PARTS]), 2), cuts)
    if len(parts) > _MAX_PARTS:
        yield _Box(["..."], f"{len(parts) - _MAX_PARTS} more", parent=box, depth=box.depth + 1)


def _walk(
    problem: Problem, entry: Entry, parent: _Box | None, is_start: bool = False
) -> Iterator[_Box]:
    name = "(start)" if is_start else "(stop)" if entry.action is None else entry.action
    shares = [x / bound for x, bound in zip(entry.spent, problem.bounds, strict=False) if bound]
    box = _Box(
        [name + (" ..." if entry.cut and not entry.children else ""), *entry.figures(problem)],
        edge=entry.observation,
        reach=entry.reach,
        heat=max(shares, default=0.0),
        is_action=entry.action is not None,
        parent=parent,
        depth=parent.depth + 1 if parent else 0,
    )
    yield box
    for child in entry.children:
        yield from _walk(problem, child, box)
    if entry.cut and entry.children:
        yield _Box(
            ["...", f"p={entry.cut:.3g}"], "other", entry.cut, parent=box, depth=box.depth + 1
        )


def _colour(box: _Box, boxes: list[_Box]) -> str:
    heat = (box.heat / (max(other.heat for other in boxes) or 1)) ** 0.5
    return "#" + "".join(
        f"{round(a + (b - a) * heat):02x}" for a, b in zip(_WHITE, _RED, strict=True)
    )


def _width(box: _Box) -> float:
    return 0.6 + 3 * box.reach

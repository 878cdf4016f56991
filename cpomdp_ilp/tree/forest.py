"""The trees of a team's members under one root. Its size is their sum, and not their product."""

from collections.abc import Sequence

import numpy as np

from cpomdp_ilp._util.arrays import Ints, distinct, gather, offsets
from cpomdp_ilp.policy.graph import START, PolicyGraph
from cpomdp_ilp.tree.tree import Histories, Tree


def forest(trees: Sequence[Histories], members: Sequence[Sequence[int]], width: int) -> Histories:
    """Each tree serves its `members`, as equal histories. The root sees member × width + o."""
    first_nodes = offsets(np.array([own.tree.num_nodes - 1 for own in trees]))
    start, child, seen = np.zeros(trees[0].tree.payoff.shape[1]), [], []
    roots = [slice(0, own.tree.child_start[1]) for own in trees]
    for own, group, first, root in zip(trees, members, first_nodes, roots, strict=False):
        start += len(group) * own.tree.payoff[0]
        child.append(np.tile(own.tree.child[root] + first, len(group)))
        seen.append((np.array(group)[:, None] * width + own.seen[root]).ravel())
    edges = [
        np.array([sum(map(len, child))]),
        *(np.diff(own.tree.child_start)[1:] for own in trees),
    ]
    for own, first, root in zip(trees, first_nodes, roots, strict=False):
        child.append(own.tree.child[root.stop :] + first)
        seen.append(own.seen[root.stop :])
    tree = Tree(
        offsets(np.concatenate([[1], *(np.diff(own.tree.option_start)[1:] for own in trees)])),
        offsets(np.concatenate(edges)),
        np.concatenate(child),
        np.vstack([start, *(own.tree.payoff[1:] for own in trees)]),
    )
    action = np.concatenate([[START], *(own.action[1:] for own in trees)])
    return Histories(tree, action, np.concatenate(seen))


def member_graphs(joint: PolicyGraph, width: int, widths: Sequence[int]) -> list[PolicyGraph]:
    """Each member's part of a plan on the forest. `widths` counts their observations."""
    source, seen = np.divmod(joint.key, joint.width)
    starts = offsets(np.bincount(source, minlength=len(joint.action)))
    ends = np.searchsorted(seen[: starts[1]], width * np.arange(len(widths) + 1))
    graphs: dict[bytes, PolicyGraph] = {}

    def part(roots: Ints, own_width: int) -> PolicyGraph:
        levels, edges = [distinct(joint.target[roots])], [roots]
        while len(levels[-1]):
            edges.append(gather(starts, levels[-1])[1])
            levels.append(distinct(joint.target[edges[-1]]))
        nodes, kept = distinct(np.zeros(1, np.int64), *levels), distinct(*edges)
        ends = (np.searchsorted(nodes, end[kept]) for end in (source, joint.target))
        return PolicyGraph.of(
            joint.action[nodes], next(ends), seen[kept] % width, next(ends), own_width
        )

    found = []
    for i, own_width in enumerate(widths):
        roots = np.arange(ends[i], ends[i + 1])
        key = np.concatenate([[own_width], seen[roots] % width, joint.target[roots]]).tobytes()
        graphs[key] = graphs.get(key) or part(roots, own_width)
        found.append(graphs[key])
    return found

"""Expanding one level of the tree: the options at each belief, and the beliefs after them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cpomdp_ilp._util.arrays import Floats2, Ints, gather, offsets
from cpomdp_ilp._util.jit import kernel
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp.compile.belief_update import (
    Scratch,
    empty_beliefs,
    expected_payoff,
    is_allowed,
    scratch_for,
    successors,
)
from cpomdp_ilp.compile.dynamics import Dynamics, Rows
from cpomdp_ilp.policy.graph import STOP

_CHUNK = 1 << 17


class Options(NamedTuple):
    node: Ints
    action: Ints
    payoff: Floats2
    step: int


class Children(NamedTuple):
    per_option: Ints
    seen: Ints
    beliefs: Rows


def options_at(dynamics: Dynamics, beliefs: Rows, step: int, limits: Limits) -> Options:
    """Every action that is available at each belief, and then stopping where that is allowed."""
    num_nodes = len(beliefs.start) - 1
    room = num_nodes * (dynamics.allowed.shape[1] + dynamics.may_stop)
    width = len(dynamics.start_payoff)
    out = Options(np.empty(room, np.int64), np.empty(room, np.int64), np.zeros((room, width)), step)
    restricted = not dynamics.allowed.all()
    stride = max(1, _CHUNK * num_nodes // max(1, len(beliefs.column)))
    count = 0
    for first in range(0, num_nodes, stride):
        limits.check_time()
        last = min(first + stride, num_nodes)
        count = _list_options(dynamics, beliefs, step, restricted, first, last, out, count)
    return Options(out.node[:count], out.action[:count], out.payoff[:count], step)


def children_of(
    dynamics: Dynamics, beliefs: Rows, options: Options, limits: Limits, used_bytes: float = 0
) -> Children:
    """The beliefs of positive probability that follow each option."""
    parts = []
    for per_option, seen, made in chunks_of_children(dynamics, beliefs, options, limits):
        parts.append((per_option, seen, np.diff(made.start), made.column, made.value))
        used_bytes += 32 * (len(seen) + len(made.column))  # twice 16, as the parts are joined
        limits.check_memory(used_bytes, "the tree")
    per_option, seen, sizes, column, value = map(np.concatenate, zip(*parts, strict=True))
    return Children(per_option, seen, Rows(offsets(sizes), column, value))


def chunks_of_children(
    dynamics: Dynamics, beliefs: Rows, options: Options, limits: Limits
) -> Iterator[Children]:
    """`children_of` for one run of options after another. There is always at least one."""
    count = np.zeros(len(options.node), np.int64)
    scratch = scratch_for(dynamics)
    room = dynamics.max_entries + min(_CHUNK, dynamics.max_entries * len(count))
    first = 0
    while True:
        limits.check_time()
        out, seen = empty_beliefs(room, room), np.empty(room, np.int64)
        last, made = _list_children(dynamics, beliefs, options, first, scratch, out, seen, count)
        yield Children(count[first:last], seen[:made].copy(), out.head(made))
        if (first := last) == len(count):
            return


def take(beliefs: Rows, chosen: Ints) -> Rows:
    """The `chosen` beliefs."""
    _, entry = gather(beliefs.start, chosen)
    sizes = beliefs.start[chosen + 1] - beliefs.start[chosen]
    return Rows(offsets(sizes), beliefs.column[entry], beliefs.value[entry])


@kernel
def _list_options(
    dynamics: Dynamics,
    beliefs: Rows,
    step: int,
    restricted: bool,
    first: int,
    last: int,
    out: Options,
    count: int,
) -> int:
    for node in range(first, last):
        for action in range(dynamics.allowed.shape[1]):
            if not restricted or is_allowed(dynamics, beliefs, node, action, step):
                out.node[count], out.action[count] = node, action
                for column in range(out.payoff.shape[1]):
                    total = expected_payoff(dynamics, beliefs, node, step, action, column)
                    out.payoff[count, column] = total
                count += 1
        if dynamics.may_stop:
            out.node[count], out.action[count] = node, STOP
            count += 1
    return count


@kernel
def _list_children(
    dynamics: Dynamics,
    beliefs: Rows,
    options: Options,
    option: int,
    scratch: Scratch,
    out: Rows,
    seen: Ints,
    count: Ints,
) -> tuple[int, int]:
    """Go on from `option` until `out` may be full. Returns the next option and the rows made."""
    made = 0
    while option < len(count) and out.start[made] + dynamics.max_entries <= len(out.column):
        if options.action[option] != STOP:
            node, action = options.node[option], options.action[option]
            count[option] = successors(
                dynamics, beliefs, node, action, scratch, out, seen, made, options.step
            )
            count[option] -= made
            made += count[option]
        option += 1
    return option, made

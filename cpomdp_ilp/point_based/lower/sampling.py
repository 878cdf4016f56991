"""The beliefs to back up at: those of simulated runs, which follow the plan or explore."""

from typing import NamedTuple

import numpy as np

from cpomdp_ilp._util.arrays import Floats, Floats3, Ints, Ints2, gather, offsets, owners
from cpomdp_ilp._util.jit import helper, kernel
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp.compile.belief_update import empty_beliefs, first_row, is_allowed, successors
from cpomdp_ilp.compile.dynamics import Dynamics, Rows
from cpomdp_ilp.point_based.blocks import Blocks
from cpomdp_ilp.point_based.lower.alpha_vectors import AlphaVectors, Nodes, best_node
from cpomdp_ilp.point_based.lower.backup import successor_work
from cpomdp_ilp.point_based.lower.candidates import Workspace, workspace_for
from cpomdp_ilp.point_based.lower.sweep import Samples
from cpomdp_ilp.point_based.vectors import argmax, draw, uniform

_WORK_PER_CALL = 20_000_000
_LEAST_MASS = 1e-4
_SEEING_SHARE = 0.1  # of the runs act as if they saw the state, which finds far-off rewards
_MOST_EXPLORATION = 0.25  # the highest chance of a random action; most runs have far less


class TimedBeliefs(NamedTuple):
    """Normalised beliefs, and the step of each."""

    beliefs: Rows
    step: Ints


class Guides(NamedTuple):
    """What a simulated run may follow."""

    child: Ints2  # [history, a], of the prefix tree
    num_children: Ints2
    plans: Ints2  # [plan, history]: the unrolled action, or -1 where the α-vector set takes over
    q: Floats3  # with `level`: the `Guide`'s
    level: Ints
    reach: Floats  # [t]: the share of the runs that should get that far
    least_share: float  # of a belief's heaviest entry. Lighter ones are dropped.
    survival: float  # with no horizon: what a row of transitions sums to if no run ends in it


class _Run(NamedTuple):
    numbers: Ints  # runs begun, beliefs made, and for the run under way those named below
    draws: Floats  # its chance of a random action, and its draw against `reach`
    chances: Floats
    random: Ints


_BEGUN, _MADE, _STEP, _HISTORY, _PLAN, _CLOCK, _STATE, _SEES_STATE = range(8)


def uniform_beliefs(blocks: Blocks, step: Ints, block: Ints) -> TimedBeliefs:
    sizes = blocks.size[step, block]
    start = offsets(sizes)
    entry = np.arange(start[-1]) + np.repeat(blocks.start[block] - start[:-1], sizes)
    return TimedBeliefs(Rows(start, blocks.member[entry], np.repeat(1 / sizes, sizes)), step)


def simulated(
    dynamics: Dynamics,
    blocks: Blocks,
    alphas: AlphaVectors,
    nodes: Nodes,
    guides: Guides,
    runs: int,
    seed: int,
    limits: Limits,
) -> tuple[TimedBeliefs, float]:
    """The beliefs of so many runs, and the work that they took."""
    size = int(runs * guides.reach.sum() * 1.2) + len(guides.reach)
    largest = int(blocks.size.max(initial=0))
    made = TimedBeliefs(empty_beliefs(size, size * largest), np.empty(size, np.int64))
    space = workspace_for(dynamics, blocks, int(alphas.num_nodes.max(initial=0)))
    chances = np.empty(max(dynamics.num_observations, dynamics.allowed.shape[1]))
    run = _Run(np.zeros(8, np.int64), np.zeros(2), chances, np.array([seed]))
    run.numbers[_STEP], work = -1, 0
    while run.numbers[_BEGUN] <= runs and run.numbers[_MADE] < size:
        limits.check_time()
        work += _simulate(dynamics, blocks, alphas, nodes, guides, runs, made, run, space)
    count = int(run.numbers[_MADE])
    return TimedBeliefs(made.beliefs.head(count), made.step[:count]), work


def samples_of(blocks: Blocks, parts: list[TimedBeliefs], everywhere: bool) -> Samples:
    """The distinct beliefs of `parts`, and the uniform one of their buckets, or of all buckets."""
    bucket_step, bucket_block = np.nonzero(blocks.size)
    is_wanted = np.full(blocks.size.shape, everywhere)
    for rows, steps in parts:
        is_wanted[steps, blocks.of[rows.column[rows.start[:-1]]]] = True
    wanted = is_wanted[bucket_step, bucket_block]
    parts = [uniform_beliefs(blocks, bucket_step[wanted], bucket_block[wanted]), *parts]
    beliefs = Rows(
        offsets(np.concatenate([np.diff(part.beliefs.start) for part in parts])),
        np.concatenate([part.beliefs.column for part in parts]),
        np.concatenate([part.beliefs.value for part in parts]),
    )
    step = np.concatenate([part.step for part in parts])
    block = blocks.of[beliefs.column[beliefs.start[:-1]]]
    key = signatures(blocks, beliefs)
    key[: len(parts[0].step)] = -1
    belief = np.append(np.arange(len(step)), -1 - bucket_block[~wanted])
    step, block = np.append(step, bucket_step[~wanted]), np.append(block, bucket_block[~wanted])
    key = np.append(key, np.full(len(step) - len(key), -1))
    order = np.lexsort((key, block, step))
    is_new = np.ones(len(order), bool)
    is_new[1:] = (np.diff(step[order]) != 0) | (np.abs(np.diff(key[order])) > 1e-9)
    order = order[is_new | (key[order] < 0)]
    step_start = offsets(np.bincount(step[order], minlength=len(blocks.size)))
    return Samples(beliefs, belief[order], step_start, block[order], len(parts[0].step))


def signatures(blocks: Blocks, beliefs: Rows) -> Floats:
    """Numbers that are close only for beliefs that are."""
    key = np.zeros(len(beliefs.start) - 1)
    _sign(beliefs, 1.5 + 0.5 * np.sin(np.arange(1, len(blocks.of) + 1) ** 2.0), key)
    return key


def normalised(beliefs: Rows, chosen: Ints, step: Ints) -> TimedBeliefs:
    source, entry = gather(beliefs.start, chosen)
    start = offsets(np.bincount(source, minlength=len(chosen)))
    mass = np.bincount(source, beliefs.value[entry], len(chosen))
    value = beliefs.value[entry] / mass[owners(start)]
    return TimedBeliefs(Rows(start, beliefs.column[entry], value), step)


@kernel
def _sign(beliefs: Rows, salt: Floats, key: Floats) -> None:
    for belief in range(len(key)):
        for entry in range(beliefs.start[belief], beliefs.start[belief + 1]):
            key[belief] += salt[beliefs.column[entry]] * (1e-3 + beliefs.value[entry])


@kernel
def _simulate(
    dynamics: Dynamics,
    blocks: Blocks,
    alphas: AlphaVectors,
    nodes: Nodes,
    guides: Guides,
    runs: int,
    made: TimedBeliefs,
    run: _Run,
    space: Workspace,
) -> int:
    numbers, after, work = run.numbers, space.after, 0
    while work < _WORK_PER_CALL and numbers[_MADE] < len(made.step):
        beliefs, belief = made.beliefs, numbers[_MADE] - 1
        if numbers[_STEP] < 0:
            numbers[_BEGUN] += 1
            if numbers[_BEGUN] > runs:
                break
            beliefs, belief = dynamics.roots, _begin(dynamics, guides, run)
        step, history, count = numbers[_STEP], numbers[_HISTORY], 0
        action, done = _choose(dynamics, blocks, alphas, nodes, guides, beliefs, belief, run, space)
        if action >= 0 and step + 1 < len(guides.reach) and run.draws[1] < guides.reach[step + 1]:
            now = 0 if dynamics.is_stationary else step
            count = successors(
                dynamics, beliefs, belief, action, space.scratch, after, space.seen, 0, now
            )
        entries = beliefs.start[belief + 1] - beliefs.start[belief]
        work += 400 + done + 2 * successor_work(dynamics, entries, after.start[count])
        child = _observe(dynamics, action, after, count, guides.survival, run)
        numbers[_STEP] = step + 1 if child >= 0 else -1
        if child >= 0:
            unrolled = history >= 0 and child < guides.num_children[history, action]
            numbers[_HISTORY] = guides.child[history, action] + child if unrolled else -1
            _record(after, child, guides.least_share, made, numbers)
            numbers[_MADE] += 1
    return work


@helper
def _begin(dynamics: Dynamics, guides: Guides, run: _Run) -> int:
    """Draw how a run explores, and its first state. Returns its root."""
    numbers, random, roots = run.numbers, run.random, dynamics.roots
    entry = draw(roots.value, random)
    root = 0
    while roots.start[root + 1] <= entry:
        root += 1
    numbers[_STEP], numbers[_CLOCK], numbers[_HISTORY] = 0, 0, root
    numbers[_PLAN], numbers[_STATE] = int(uniform(random) * len(guides.plans)), roots.column[entry]
    numbers[_SEES_STATE] = uniform(random) < _SEEING_SHARE
    run.draws[0], run.draws[1] = _MOST_EXPLORATION * uniform(random) ** 3, uniform(random)
    return root


@helper
def _choose(
    dynamics: Dynamics,
    blocks: Blocks,
    alphas: AlphaVectors,
    nodes: Nodes,
    guides: Guides,
    beliefs: Rows,
    belief: int,
    run: _Run,
    space: Workspace,
) -> tuple[int, int]:
    """A run's next action, or -1 if it has none, and the work done."""
    numbers, action, work = run.numbers, -1, 0
    step, clock, history = numbers[_STEP], numbers[_CLOCK], numbers[_HISTORY]
    is_first, numbers[_CLOCK] = step == 0, clock + 1
    if dynamics.is_stationary:
        step = clock = 0
    if uniform(run.random) < (max(run.draws[0], 0.1) if is_first else run.draws[0]):
        # After a detour, the plan may best be taken up as if no time had passed.
        numbers[_CLOCK] -= uniform(run.random) < 0.5
    elif numbers[_SEES_STATE]:
        action = argmax(guides.q[guides.level[step], numbers[_STATE]])
    elif history >= 0 and guides.plans[numbers[_PLAN], history] >= 0:
        action = guides.plans[numbers[_PLAN], history]
    elif not is_first:
        for state in beliefs.column[beliefs.start[belief] : beliefs.start[belief + 1]]:
            if blocks.rank[state] >= blocks.size[clock, blocks.of[state]]:
                clock = step
        slot, _, work = best_node(blocks, alphas, clock, beliefs, belief, _LEAST_MASS, space.lookup)
        action = nodes.action[alphas.node[slot]]
    if action < 0 or not is_allowed(dynamics, beliefs, belief, action, step):
        for other in range(dynamics.allowed.shape[1]):
            run.chances[other] = is_allowed(dynamics, beliefs, belief, other, step)
        action = draw(run.chances[: dynamics.allowed.shape[1]], run.random)
    return action, work


@helper
def _observe(
    dynamics: Dynamics, action: int, after: Rows, count: int, survival: float, run: _Run
) -> int:
    """Move the run's state on, and draw one of the `count` beliefs that hold it, or -1."""
    if count == 0:
        return -1
    step = 0 if dynamics.is_stationary else run.numbers[_STEP]
    transitions, row = dynamics.transitions, first_row(dynamics, step, action)
    row += run.numbers[_STATE] * dynamics.allowed.shape[1]
    chances, total = transitions.value[transitions.start[row] : transitions.start[row + 1]], 0.0
    for chance in chances:
        total += chance
    arc = draw(chances, run.random)
    if arc < 0 or (total < survival and total < survival * uniform(run.random)):
        return -1
    state = run.numbers[_STATE] = transitions.column[transitions.start[row] + arc]
    for child in range(count):
        run.chances[child] = 0.0
        for entry in range(after.start[child], after.start[child + 1]):
            if after.column[entry] == state:
                run.chances[child] = after.value[entry]
    return draw(run.chances[:count], run.random)


@helper
def _record(after: Rows, child: int, least_share: float, made: TimedBeliefs, numbers: Ints) -> None:
    at, rows, least, mass = numbers[_MADE], made.beliefs, 0.0, 0.0
    for entry in range(after.start[child], after.start[child + 1]):
        least = max(least, least_share * after.value[entry])
    end = rows.start[at]
    for entry in range(after.start[child], after.start[child + 1]):
        if after.value[entry] >= least or after.column[entry] == numbers[_STATE]:
            rows.column[end], rows.value[end] = after.column[entry], after.value[entry]
            mass, end = mass + after.value[entry], end + 1
    for entry in range(rows.start[at], end):
        rows.value[entry] /= mass
    rows.start[at + 1], made.step[at] = end, numbers[_STEP]

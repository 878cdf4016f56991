"""A rule of thumb as the first plan of a large model: QMDP on the last action and observation.

It has one node for each action that it takes. It is made from the model itself, so it needs little
memory and suits any constraint. Multipliers are sought by bisection, and each rule is evaluated.
"""

from contextlib import suppress
from functools import partial

import numpy as np
from scipy import sparse

from cpomdp_ilp._util.arrays import Floats, Floats2, Ints
from cpomdp_ilp._util.limits import Limits, OutOfTime
from cpomdp_ilp.compile.instance import Instance
from cpomdp_ilp.core.context import Context
from cpomdp_ilp.core.solution import Solution
from cpomdp_ilp.errors import CpomdpError
from cpomdp_ilp.model.constraints.monitor import Monitor, at_step
from cpomdp_ilp.model.constraints.run_budget import BudgetMonitor
from cpomdp_ilp.model.internals import Tables, reward_at, table_at, tables_of
from cpomdp_ilp.policy.evaluate import PlanFigures
from cpomdp_ilp.policy.graph import START, PolicyGraph

STAGE = "rule"
_LOOKAHEAD, _FEWEST_STEPS, _MOST_ACTIONS = 40, 8, 100
# Work is counted in entries of the tables. The time only matters under a time limit.
_WORK_OF_A_RULE, _WORK, _FEWEST_TRIES, _MOST_TRIES, _SHARE_OF_TIME = 1e8, 6e8, 4, 10, 0.4
_MOST_COSTS = 2e7
_HIGHEST_POWER = 9  # of ten, on the first guess of a multiplier. It has left the least usage.


def offer_rules(instance: Instance, context: Context, is_last_resort: bool = False) -> None:
    """A smaller model gets them only as a last resort, if memory has ended its search."""
    problem, settings = instance.problem, context.settings
    tables, K = tables_of(problem.model), len(instance.capacity)
    steps = _LOOKAHEAD if instance.is_endless else problem.horizon
    entries = tables.transition.nnz + tables.observation.nnz + steps * tables.available.size
    is_wanted = settings.is_own_search and instance.objective is None and not settings.max_nodes
    # With no horizon and no constraint, the point-based method starts from much the same.
    is_useful = steps > 3 and (K or not instance.is_endless)
    if not (is_wanted and is_useful and K * tables.available.size < _MOST_COSTS):
        return
    share = context.tuning.rule_from / (entries * (1 + K))
    is_large = share < 1 and (
        instance.is_endless or _reaches(tables, problem.model.initial_belief, steps, share)
    )
    if is_large != is_last_resort:
        limits = Limits(_SHARE_OF_TIME * context.limits.remaining, settings.memory_limit)
        with suppress(OutOfTime, CpomdpError, MemoryError), context.stage("warm_start", STAGE):
            _search(instance, context, limits, steps)


def _reaches(tables: Tables, belief: Floats, steps: int, share: float) -> bool:
    """Whether runs may reach more than this share of the states. A search skips the others."""
    is_reached, frontier = belief > 0, np.flatnonzero(belief)
    first_rows = np.arange(len(tables.actions))[:, None] * len(belief)
    for _ in range(min(steps, _LOOKAHEAD)):
        if is_reached.mean() > share:
            return True
        after = tables.transition[(first_rows + frontier).ravel()].indices
        frontier = np.unique(after[~is_reached[after]])
        is_reached[frontier] = True
    return steps > _LOOKAHEAD or bool(is_reached.mean() > share)


def _search(instance: Instance, context: Context, limits: Limits, steps: int) -> None:
    problem, capacity = instance.problem, instance.capacity
    tables, gain = tables_of(problem.model), instance.sign * reward_at(problem, 0)
    costs = np.reshape([_costs(instance, own) for own in instance.monitors], (-1, *gain.shape))
    depth = int(np.clip(_WORK_OF_A_RULE / tables.transition.nnz, _FEWEST_STEPS, _LOOKAHEAD))
    final = 0 * gain[:, 0] if problem.terminal_reward is None else problem.terminal_reward
    # At first, a whole budget is worth a tenth of what the choice of actions can change.
    stake = steps * (np.ptp(gain) + np.ptp(final) / steps or 1.0) / 10
    pairs = zip(instance.monitors, capacity, strict=True)
    sizes = [own.given[1] if isinstance(own, BudgetMonitor) else x for own, x in pairs]
    guess = stake / np.maximum(sizes, 1e-9 * (costs.max(axis=(1, 2), initial=0) + 1e-290))
    low, power, high = np.outer([-np.inf, 0, np.inf], np.ones(len(guess)))  # of ten, on the guess
    work, depth, tried = 0.0, min(depth, steps), dict[object, PlanFigures]()
    for count in range(_MOST_TRIES):
        weighted = gain - np.tensordot(guess * 10**power, costs, 1)
        q = _q_values(
            tables, weighted, instance.sign * final, problem.model.discount, depth, limits
        )
        graph = _rule(tables, q, problem.model.initial_belief, depth, limits)
        if (key := (graph.action.tobytes(), graph.target.tobytes())) not in tried:
            figures = tried[key] = PlanFigures(problem, graph, limits, False, limits.with_grace())
            work += 3 * steps * len(graph.action) * tables.transition.nnz / len(tables.actions)
            if figures.is_whole and (figures.usage <= capacity).all():
                build = partial(Solution.of, graph, figures)
                context.incumbent.offer(instance.sign * figures.value, build, STAGE)
        work, is_over = work + depth * tables.transition.nnz, tried[key].usage > capacity
        low, high = np.where(is_over, power, low), np.where(is_over, high, power)
        power = np.where(is_over, power + 1.5 * (1 + count), power - 1.5)
        np.add(low / 2, high / 2, out=power, where=np.isfinite(low) & np.isfinite(high))
        is_spent = work > _WORK and count + 1 >= _FEWEST_TRIES
        if is_spent or len(guess) == 0 or power.max() > _HIGHEST_POWER:
            return


def _costs(instance: Instance, monitor: Monitor) -> Floats2:
    """`[s, a]`: what the first step adds to a usage, or to a run's total."""
    model, shape = instance.problem.model, reward_at(instance.problem, 0).shape
    if monitor.fails_on_transitions:
        is_safe = 1 - monitor.start(np.arange(shape[0]))
        return monitor.for_table(table_at(model, 0)).failure_rates() * is_safe[:, None]
    table = monitor.given[0] if isinstance(monitor, BudgetMonitor) else monitor.action_table
    return np.broadcast_to(at_step(table, 0), shape)


def _q_values(
    tables: Tables, gain: Floats2, values: Floats, discount: float, depth: int, limits: Limits
) -> Floats2:
    """`[a, s]`, of the fully observed model."""
    gain = np.where(tables.available, gain, -np.inf).T.copy()
    for _ in range(depth):
        limits.check_time()
        q: Floats2 = gain + discount * (tables.transition @ values).reshape(gain.shape)
        values = q.max(axis=0)
    return q


def _rule(tables: Tables, q: Floats2, belief: Floats, depth: int, limits: Limits) -> PolicyGraph:
    """An observation is weighed against where the fully observed policy spends its time."""
    (_, S), Z, best = q.shape, len(tables.observations), q.argmax(axis=0)
    moves, visits, mass = tables.transition[best * S + np.arange(S)], belief + 1e-6 / S, belief
    for _ in range(depth):
        visits += (mass := mass @ moves)
    usual = np.bincount(best, visits, len(q))
    usual[tables.available.sum(axis=0).argmax()] += not tables.available.all()  # a way out
    actions = np.argsort(-usual, kind="stable")[: min(np.count_nonzero(usual), _MOST_ACTIONS)]
    is_barred = np.isinf(own := q[actions].T)
    scores = np.hstack([np.where(is_barred, 0.0, own), is_barred])

    def choices(shown: sparse.csr_array, prior: Floats) -> Ints:
        worth, barred = np.hsplit(shown.T @ (prior[:, None] * scores), 2)
        return 1 + np.where(barred > 0, -np.inf, worth).argmax(axis=1)

    first = (
        np.zeros(S, np.int64) if tables.initial_observation is None else tables.initial_observation
    )
    links = [choices(sparse.csr_array((np.ones(S), (np.arange(S), first)), (S, Z)), belief)]
    is_seen = [np.bincount(first, belief, Z) > 0]
    for action in actions:
        limits.check_time()
        rows, taken = slice(action * S, (action + 1) * S), visits * ((best == action) + 0.01)
        prior = (taken * tables.available[:, action]) @ tables.transition[rows]
        links.append(choices(shown := tables.observation[rows], prior))
        is_seen.append(prior @ shown > 0)
    source, seen = np.nonzero(is_seen)
    return PolicyGraph.of(np.append(START, actions), source, seen, np.array(links)[source, seen], Z)

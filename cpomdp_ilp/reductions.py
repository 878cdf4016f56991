"""The reductions of Section 3.3, from chance constraints to penalties, and a smaller one.

Each returns a problem with penalty constraints only, in the same order, and the same optimum.
They need a finite horizon.
A start that is already risky comes off the bound, as in the paper's C = Δ − r(b0).
"""

import math
from typing import Any

import numpy as np
from scipy import sparse

from cpomdp_ilp._util import checks
from cpomdp_ilp._util.arrays import Floats, Ints, gather, owners
from cpomdp_ilp._util.limits import DEFAULT_MEMORY_GB, Limits
from cpomdp_ilp.compile.memory_product import dynamics_of
from cpomdp_ilp.errors import CpomdpError, TooLargeError
from cpomdp_ilp.model.constraints.base import FIT_TOLERANCE
from cpomdp_ilp.model.constraints.chance import risks_among
from cpomdp_ilp.model.constraints.penalty import PenaltyConstraint
from cpomdp_ilp.model.internals import (
    monitors_of,
    rewards_of,
    step_models,
    table_at,
    tables_of,
)
from cpomdp_ilp.model.pomdp import POMDP
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.model.steps import from_steps
from cpomdp_ilp.tree.expand import expand
from cpomdp_ilp.tree.levels import children_of, options_at
from cpomdp_ilp.tree.size import estimate_size
from cpomdp_ilp.tree.tree import Histories

_BYTES_PER_VARIABLE = 1000


def to_history_penalties(problem: Problem, *, memory_limit: float = DEFAULT_MEMORY_GB) -> Problem:
    """The first reduction, to C-POMDP*: the penalty of a history q is U'(q) = r_q / ρ(q).

    A penalty is a function of the state, so the state is the history. Observations and their
    probabilities stay as they are, so a plan for either problem serves the other.

    Args:
        problem: The problem.
        memory_limit: The most gigabytes that the work may take.

    Returns:
        A problem with penalty constraints only, and the same optimum.

    Raises:
        CpomdpError: If a constraint must hold for every history.
        TooLargeError: If the work would pass `memory_limit`.
    """
    histories, reach = _expanded(problem, memory_limit)
    parent = histories.node_of[histories.option_of]
    return _on_histories(problem, histories, reach[histories.tree.child] / reach[parent], False)


def to_fully_observable(problem: Problem, *, memory_limit: float = DEFAULT_MEMORY_GB) -> Problem:
    """The second reduction, to a C-MDP whose states are the histories, each seen as it is.

    All observations that can follow an action are equally likely. The paper's U = u_q and U' = r_q
    then need the factor |O|^(t−1), to undo that probability.

    Args:
        problem: The problem.
        memory_limit: The most gigabytes that the work may take.

    Returns:
        A problem with penalty constraints only, and the same optimum.

    Raises:
        CpomdpError: If a constraint must hold for every history.
        TooLargeError: If the work would pass `memory_limit`.
    """
    histories, _ = _expanded(problem, memory_limit)
    fan = np.diff(histories.tree.child_start)[histories.option_of]
    return _on_histories(problem, histories, 1 / fan, True)


def to_failure_flags(problem: Problem) -> Problem:
    """Double the states with a "has failed" bit for each chance constraint.

    The penalty is the probability that the bit is set by the next transition. Actions and
    observations stay as they are, and no tree is built.

    Args:
        problem: The problem.

    Returns:
        A problem with penalty constraints only, and the same optimum.

    Raises:
        CpomdpError: If it has a hazard, a run budget, or a constraint for every history.
    """
    checks.instance("problem", problem, Problem)
    model, horizon = problem.model, problem.horizon
    S, A = model.num_states, model.num_actions
    risks = risks_among(monitors_of(problem))
    _check_can_reduce(problem)
    if any(own.has_hazard or own.has_memory for own in monitors_of(problem)):
        raise CpomdpError(
            "a flag is set by a risky state, and not by a hazard or a run budget; "
            "use to_history_penalties, or solve the problem as it is"
        )
    copies = 2 ** len(risks)
    order, sources = table_at(model, np.arange(horizon)), step_models(model)
    nonzeros = sum(tables_of(own).transition.nnz for own in sources)
    if 100 * copies * (nonzeros + horizon * S * A) > DEFAULT_MEMORY_GB * 1e9:
        raise TooLargeError(
            f"with 2^{len(risks)} copies of each state, the flagged model would pass "
            f"{DEFAULT_MEMORY_GB:g} GB; join some chance constraints, or solve the problem as it is"
        )
    flags, state = np.divmod(np.arange(copies * S), S)
    sets = sum((risk.risky.astype(np.int64) << j for j, risk in enumerate(risks)), np.zeros(S, int))
    belief = model.initial_belief[state]
    for j, risk in enumerate(risks):
        belief = belief * np.where(flags >> j & 1, risk.failed[state], 1 - risk.failed[state])

    def flagged(transitions: Any) -> Any:
        source, entry = gather(transitions.indptr, state)
        target = (flags[source] | sets[transitions.indices[entry]]) * S + transitions.indices[entry]
        return sparse.csr_array(
            (transitions.data[entry], (source, target)), (len(state), len(state))
        )

    # Risk is never discounted, so the discount moves into the rewards and the penalties.
    weights = (model.discount ** np.arange(horizon))[:, None, None]
    tables, used = [], []
    for monitor in monitors_of(problem):
        table = (
            weights
            * np.broadcast_to(monitor.action_table, (len(monitor.action_table), S, A))[:, state]
        )
        if monitor.fails_on_transitions:
            is_safe = flags >> [*map(id, risks)].index(id(monitor)) & 1 == 0
            rates = np.array([monitor.for_table(k).failure_rates() for k in range(len(sources))])
            rates = rates[order][:, state] * is_safe[:, None]
            table = (np.arange(horizon) < monitor.steps)[:, None, None] * rates
        tables.append(table)
        used.append(float(model.initial_belief @ monitor.start(np.arange(S))))
    initial, final = model.initial_observation, problem.terminal_reward
    reduced = [
        POMDP(
            [flagged(transitions) for transitions in own.transition],
            [likelihoods[state] for likelihoods in own.observation],
            own.reward[state],
            belief,
            minimize=model.minimize,
            actions=model.actions,
            observations=model.observations,
            available=own.available[state],
            initial_observation=initial and initial * copies,
        )
        for own in sources
    ]
    return Problem(
        from_steps(reduced[k] for k in order) if len(reduced) > 1 else reduced[0],
        horizon,
        _penalties(problem, tables, np.array(used)),
        problem.full_horizon,
        weights * rewards_of(problem)[:, state],
        None if final is None else model.discount**horizon * final[state],
    )


def _check_can_reduce(problem: Problem) -> None:
    if problem.scenarios:
        raise CpomdpError(
            "this reduction keeps one model, and cannot take scenarios; reduce one of "
            "problem.scenarios, or solve the problem as it is"
        )
    if problem.horizon == math.inf:
        raise CpomdpError(
            "this reduction gives each step its own penalties, so it needs a finite horizon; give "
            "one, or solve the problem as it is"
        )
    if any(monitor.every_history for monitor in monitors_of(problem)):
        raise CpomdpError(
            "a constraint for every history is no expected penalty, so this reduction cannot keep "
            "it; use scope='overall', or solve the problem as it is"
        )


def _expanded(problem: Problem, memory_limit: float) -> tuple[Histories, Floats]:
    """The tree, and ρ for each of its nodes."""
    checks.instance("problem", problem, Problem)
    _check_can_reduce(problem)
    limits = Limits(gigabytes=checks.number("memory_limit", memory_limit, 1e-6))
    dynamics = dynamics_of(problem, limits)
    size = estimate_size(dynamics, limits).num_variables
    limits.check_memory(size * _BYTES_PER_VARIABLE, f"a model of {size:.3g} histories")
    beliefs, reach = dynamics.roots, [np.ones(1)]
    for step in range(problem.horizon):
        mass = beliefs.value * dynamics.in_belief[beliefs.column]
        reach.append(np.bincount(owners(beliefs.start), mass).astype(np.float64))
        if step + 1 < problem.horizon:
            options = options_at(dynamics, beliefs, step, limits)
            beliefs = children_of(dynamics, beliefs, options, limits).beliefs
    return expand(dynamics, limits), np.concatenate(reach)


def _on_histories(
    problem: Problem, histories: Histories, chance: Floats, observed: bool
) -> Problem:
    """A model with a state for each node, in which each edge has the probability `chance`.

    State 0, the root's, serves as the end that the last actions lead to.
    """
    model, tree = problem.model, histories.tree
    size, A = tree.num_nodes, model.num_actions
    parent, taken = histories.node_of[histories.option_of], histories.action[histories.option_of]
    reach = _products(size, parent, tree.child, chance)
    acts = np.flatnonzero(histories.action >= 0)
    cells = histories.node_of[acts], histories.action[acts]
    payoff = np.zeros((tree.payoff.shape[1], size, A))
    payoff[:, *cells] = tree.payoff[acts].T / reach[cells[0]]
    available = np.zeros((size, A), bool)
    available[cells] = available[0] = True

    def transitions(action: int) -> Any:
        edges = taken == action
        ends = np.setdiff1d(np.arange(size), parent[edges])
        rows, columns = np.append(parent[edges], ends), np.append(tree.child[edges], 0 * ends)
        return sparse.csr_array(
            (np.append(chance[edges], np.ones(len(ends))), (rows, columns)), (size, size)
        )

    seen: Ints = np.arange(size) if observed else np.append(0, histories.seen)
    names = range(size) if observed else model.observations
    reduced = POMDP(
        [transitions(action) for action in range(A)],
        sparse.csr_array((np.ones(size), (np.arange(size), seen)), (size, len(names))),
        -payoff[0] if model.minimize else payoff[0],
        np.bincount(tree.child[parent == 0], chance[parent == 0], size),
        minimize=model.minimize,
        actions=model.actions,
        observations=names,
        available=available,
        initial_observation=None
        if tables_of(model).initial_observation is None
        else [names[o] for o in seen],
    )
    constraints = _penalties(problem, list(payoff[1:]), tree.payoff[0, 1:])
    return Problem(reduced, problem.horizon, constraints, problem.full_horizon)


def _products(size: int, parent: Ints, child: Ints, chance: Floats) -> Floats:
    """For each node, the product of `chance` along the path to it."""
    step = sparse.csr_array((chance, (child, parent)), (size, size))
    level = (np.arange(size) == 0).astype(np.float64)
    total = np.zeros(size)
    while level.any():
        total, level = total + level, step @ level
    return total


def _penalties(problem: Problem, tables: list[Any], used: Floats) -> list[PenaltyConstraint]:
    constraints = []
    for given, table, spent in zip(problem.constraints, tables, used, strict=True):
        left = given.bound - spent / (1 + FIT_TOLERANCE)
        if left < 0:
            raise CpomdpError(
                f"the start alone fails with probability {spent:.6g}, which no penalty can express "
                f"under a bound of {given.bound:g}; no plan fits, so raise the bound"
            )
        constraints.append(PenaltyConstraint(table, left, name=given.name))
    return constraints

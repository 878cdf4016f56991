"""Breaking the symmetry of an action that only lets time pass.

Such an action changes nothing, earns and costs nothing, and shows nothing that the last action did
not. Where time itself plays no part, a plan that waits and then acts is as good as one that acts
and then waits. There are exponentially many such plans, and branching cannot tell them apart. So a
plan that waits is made to wait until the horizon.
"""

from typing import Any

import numpy as np

from cpomdp_ilp._util.arrays import Ints, gather, offsets, owners
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp.compile.dynamics import Dynamics, Rows
from cpomdp_ilp.model.internals import monitors_of, rewards_of, step_models, tables_of
from cpomdp_ilp.model.problem import Problem

# It works on whole arrays, which no limit can cut short, and a model this large is past branching.
_COPIES, _MOST_BYTES = 10, 5e7


def waiting_last(problem: Problem, dynamics: Dynamics, limits: Limits) -> Dynamics:
    """`dynamics` in which waiting leads to new states, where nothing else is available.

    There is one for each thing that waiting shows. As a first action it may show something new.
    Then the roots get copies of their states, from which it is an action like any other.
    """
    transitions, observations, roots = (
        dynamics.transitions,
        dynamics.observation_probs,
        dynamics.roots,
    )
    S, A = dynamics.payoff.shape[1:3]
    if not limits.fits(_COPIES * dynamics.num_bytes) or dynamics.sweep_bytes > _MOST_BYTES:
        return dynamics
    for wait in _idle_actions(problem):
        shown = observations.column[observations.start[wait:-1:A]]
        view = owners(observations.start)
        if _is_decided(
            shown[view // A], view % A * dynamics.num_observations + observations.column
        ):
            break
    else:
        return dynamics
    _, showing, rest_of = np.unique(shown, return_index=True, return_inverse=True)
    num_copies = 0 if _is_decided(shown[roots.column], owners(roots.start)) else dynamics.reached[0]
    like = np.concatenate([showing, np.arange(num_copies), np.arange(S)])
    num_rests, shift = len(showing), len(like) - S
    is_copy = (np.arange(len(like)) >= num_rests) & (np.arange(len(like)) < shift)
    allowed, payoff = dynamics.allowed[like], dynamics.payoff.take(like, axis=1)
    allowed[:num_rests], payoff[:, :num_rests] = np.arange(A) == wait, 0.0

    rows = (like[:, None] * A + np.arange(A)).ravel()
    rests = (np.arange(len(rows)) % A == wait) & ~np.repeat(is_copy, A)
    source, entry = gather(transitions.start, rows)
    kept = ~rests[source] & (source >= num_rests * A)
    source = np.append(source[kept], np.flatnonzero(rests))
    column = np.append(transitions.column[entry[kept]] + shift, rest_of[like[~is_copy]])
    chance = np.append(transitions.value[entry[kept]], np.ones(np.count_nonzero(rests)))
    order = np.argsort(source, kind="stable")
    seeing, outcome = gather(observations.start, rows)
    return dynamics._replace(
        transitions=Rows(
            offsets(np.bincount(source, minlength=len(rows))), column[order], chance[order]
        ),
        observation_probs=Rows(
            offsets(np.bincount(seeing)),
            observations.column[outcome],
            observations.value[outcome],
        ),
        payoff=payoff,
        allowed=allowed,
        in_belief=dynamics.in_belief[like],
        reached=dynamics.reached + shift,
        roots=roots._replace(column=roots.column + (num_rests if num_copies else shift)),
        max_entries=int(np.bincount(seeing % A).max()),
        model_state=np.where(
            np.arange(len(like)) < num_rests,
            problem.model.num_states + shown[like],
            dynamics.model_state[like],
        ),
    )


def _idle_actions(problem: Problem) -> list[int]:
    """Those that stay put for nothing, with no chance in what they show. None if time matters."""
    model, S = problem.model, problem.model.num_states
    if len(step_models(model)) > 1:
        return []
    monitors, rewards = monitors_of(problem), rewards_of(problem)
    if (
        model.discount < 1
        or problem.terminal_reward is not None
        or (rewards != rewards[0]).any()
        or any(own.every_history or not own.is_stationary(problem.horizon) for own in monitors)
    ):
        return []
    is_charged: Any = rewards.any(axis=(0, 1))
    for monitor in monitors:
        is_charged = is_charged | monitor.action_table.any(axis=(0, 1))
    idle, tables = [], tables_of(model)
    for action in range(model.num_actions):
        starts, seen = (
            matrix.indptr[action * S :][: S + 1]
            for matrix in (tables.transition, tables.observation)
        )
        if (
            starts[-1] - starts[0] == seen[-1] - seen[0] == S
            and (tables.transition.indices[starts[0] : starts[-1]] == np.arange(S)).all()
            and tables.available[:, action].all()
            and not is_charged[action]
        ):
            idle.append(action)
    return idle


def _is_decided(values: Ints, keys: Ints) -> bool:
    """Whether equal keys have equal values."""
    _, first, kind = np.unique(keys, return_index=True, return_inverse=True)
    return bool((values == values[first][kind]).all())

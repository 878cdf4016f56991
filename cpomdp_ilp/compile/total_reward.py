"""A problem with no horizon, as the undiscounted total payoff of a process that may end.

Terminal states end it, and a discount γ is a probability 1 − γ that it ends at each step. So rows
of the transitions sum to less than 1, and what is missing is their *leak*.

A risk is never discounted. Beside a discount, that share of the mass therefore moves to a second
copy of the states, in which only risks count. The planner does not see the move. Its belief then
says how late it is, and so one value function holds for all steps.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cpomdp_ilp._util.arrays import Bools, Floats, gather, offsets
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp.compile.dynamics import Dynamics, Rows, most_entries
from cpomdp_ilp.markov.end_components import Graph
from cpomdp_ilp.model.infinite_horizon import ended_states, must_end
from cpomdp_ilp.model.internals import monitors_of, stationary
from cpomdp_ilp.model.problem import Problem

#: A capacity that no usage comes near.
NO_LIMIT = 1e120
_LEAST_DISCOUNT = 1e-30  # With 0, nothing would show which actions are available later.


class Ending(NamedTuple):
    """How the runs of stationary dynamics end."""

    leak: Floats  # [s × A + a]
    is_required: bool  # whether a run that never ends has the value -inf
    discount: float  # the model's
    is_sure: bool  # whether the discount alone ends all runs


def total_reward(problem: Problem, dynamics: Dynamics, limits: Limits) -> tuple[Dynamics, Ending]:
    """From the two steps that `dynamics_of` gives. They now stand for any step and the next."""
    problem, (S, A) = stationary(problem), dynamics.allowed.shape
    model, monitors, payoff = problem.model, monitors_of(problem), dynamics.payoff[0]
    limits.check_memory(5.0 * dynamics.num_bytes, "the reachable states", "use a sparser model")
    is_risk = np.array([False, *(monitor.is_probability for monitor in monitors)])
    ended = ended_states(model, monitors, problem.full_horizon)[dynamics.model_state]
    moves, risks = matrix_of(dynamics), payoff[..., is_risk].sum(axis=2).ravel()
    # Mass that fails leaves a layer that holds only the safe mass.
    leak = moves @ (1.0 * ended) + risks * np.repeat(~dynamics.in_belief, A)
    moves = _only(moves, np.repeat(~ended, A) & dynamics.allowed.ravel(), ~ended)
    leak[np.repeat(ended, A)] = 1.0
    discount, is_copied = max(model.discount, _LEAST_DISCOUNT), np.zeros(S, bool)
    if discount < 1 and risks.any():
        graph, every = Graph(np.repeat(np.arange(S), A), moves), np.ones(S * A, bool)
        is_copied = graph.backward(every, graph.states_of(risks > 0))
    limits.check_time()
    copies, rows = np.flatnonzero(is_copied), np.repeat(is_copied, A)
    late, late_leak = moves[:, copies], leak + moves @ (1.0 * ~is_copied)
    blocks = [[discount * moves, (1 - discount) * late], [None, late[np.flatnonzero(rows)]]]
    moves = sparse.block_array(blocks, format="csr") if len(copies) else blocks[0][0]
    leak = np.append(discount * leak + (1 - discount) * late_leak, late_leak[rows])
    source, observations = np.append(np.arange(S), copies), dynamics.observation_probs
    if len(copies):
        views = np.append(np.arange(S * A), np.flatnonzero(rows))
        entry, sizes = gather(observations.start, views)[1], np.diff(observations.start)[views]
        observations = Rows(offsets(sizes), observations.column[entry], observations.value[entry])
    total = dynamics._replace(
        transitions=_rows_of(moves),
        observation_probs=observations,
        payoff=np.ascontiguousarray(np.concatenate([payoff, payoff[copies] * is_risk])[None]),
        discount=np.ones(dynamics.discount.shape),
        allowed=dynamics.allowed[source],
        in_belief=dynamics.in_belief[source],
        reached=np.full(2, len(source)),
        max_entries=most_entries([observations], A),
        model_state=dynamics.model_state[source],
        is_stationary=True,
    )
    is_sure = discount < 1 and len(copies) == 0
    return total, Ending(leak, must_end(model, problem.full_horizon), discount, is_sure)


def viable(dynamics: Dynamics, ending: Ending, capacity: Floats) -> tuple[Dynamics, Ending, bool]:
    """Without the actions that no policy can afford, even one that sees the state.

    Those break a budget of 0, or may lead to where no action is left or a total is infinite. Also
    says whether a policy could still loop in a way that makes a total infinite.
    """
    (S, A), moves = dynamics.allowed.shape, matrix_of(dynamics)
    payoff, may_loop = dynamics.payoff[0].reshape(S * A, -1), False
    choices = dynamics.allowed.ravel() & ~payoff[:, 1:][:, capacity == 0].any(axis=1)
    is_free = ~(payoff[:, np.append(True, capacity < NO_LIMIT)].any(axis=1) | ending.is_required)
    graph, stays = Graph(np.repeat(np.arange(S), A), moves), ending.leak == 0
    if not (ending.is_sure or is_free[stays].all()):
        may_loop = bool((graph.end_components(choices & stays)[0] & ~is_free).any())
    if may_loop and not dynamics.may_stop:
        rests = graph.end_components(choices & stays & is_free)[0]
        choices = graph.almost_sure(choices, rests | ~stays)
    elif not dynamics.may_stop:
        choices = graph.safe(choices)
    if (choices == dynamics.allowed.ravel()).all():
        transitions = dynamics.transitions
    else:
        transitions = _rows_of(_only(moves, choices, np.ones(S, bool)))
    cut = dynamics._replace(transitions=transitions, allowed=choices.reshape(S, A))
    return cut, ending._replace(leak=np.where(choices, ending.leak, 1.0)), may_loop


def matrix_of(dynamics: Dynamics) -> Any:
    """The transitions of stationary dynamics, with a row at s × A + a."""
    start, column, value = dynamics.transitions
    return sparse.csr_array((value, column, start), (len(start) - 1, dynamics.num_states))


def _only(moves: Any, rows: Bools, columns: Bools) -> Any:
    kept = np.repeat(rows, np.diff(moves.indptr)) & columns[moves.indices]
    start = np.append(0, np.cumsum(kept))[moves.indptr]
    return sparse.csr_array((moves.data[kept], moves.indices[kept], start), moves.shape)


def _rows_of(moves: Any) -> Rows:
    return Rows(moves.indptr.astype(np.int64), moves.indices.astype(np.int64), moves.data)

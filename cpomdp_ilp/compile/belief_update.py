"""One step of Section 3.1 on sparse, unnormalised beliefs.

A belief's mass is its history's probability ρ(q), so u_q = Σ b(s) U(s, a) is Equation 3.
"""

from typing import NamedTuple

import numpy as np

from cpomdp_ilp._util.arrays import Floats, Ints
from cpomdp_ilp._util.jit import helper
from cpomdp_ilp.compile.dynamics import Dynamics, Rows


class Scratch(NamedTuple):
    """Work space for `successors`, which leaves `prior` and `cursor` at zero."""

    prior: Floats
    touched: Ints
    cursor: Ints


def scratch_for(dynamics: Dynamics) -> Scratch:
    num_states = dynamics.num_states
    return Scratch(
        np.zeros(num_states),
        np.zeros(num_states + 1, np.int64),
        np.zeros(dynamics.num_observations, np.int64),
    )


def empty_beliefs(num_beliefs: int, num_entries: int) -> Rows:
    start = np.empty(num_beliefs + 1, np.int64)
    start[0] = 0
    return Rows(start, np.empty(num_entries, np.int64), np.empty(num_entries))


@helper
def first_row(dynamics: Dynamics, step: int, action: int) -> int:
    """Of the transitions and the observation probabilities. That of state s is s × A later."""
    return int(dynamics.table_start[step] * dynamics.allowed.shape[1] + action)


@helper
def is_allowed(dynamics: Dynamics, beliefs: Rows, node: int, action: int, step: int) -> bool:
    first = dynamics.table_start[step]
    for entry in range(beliefs.start[node], beliefs.start[node + 1]):
        if not dynamics.allowed[first + beliefs.column[entry], action]:
            return False
    return True


@helper
def expected_payoff(
    dynamics: Dynamics, beliefs: Rows, node: int, step: int, action: int, column: int
) -> float:
    total, stage, discount = 0.0, dynamics.stage[step], dynamics.discount[step, column]
    for entry in range(beliefs.start[node], beliefs.start[node + 1]):
        payoff = discount * dynamics.payoff[stage, beliefs.column[entry], action, column]
        total += beliefs.value[entry] * payoff
    return total


@helper
def fan_out(dynamics: Dynamics) -> int:
    """How many states an action leads to, on average."""
    return len(dynamics.transitions.column) // len(dynamics.transitions.start)


def successor_cost(dynamics: Dynamics) -> int:
    """The most that `successors` takes, in belief entries or their equivalent in time."""
    width = min(dynamics.num_observations, dynamics.max_entries)
    return dynamics.max_entries + dynamics.num_states * fan_out(dynamics) // 4 + width**2 // 64


@helper
def predict(
    dynamics: Dynamics, beliefs: Rows, node: int, action: int, scratch: Scratch, step: int
) -> int:
    """Add the mass after `action` to `prior`, list its states in `touched`, and count them."""
    transitions, prior, touched, count = dynamics.transitions, scratch.prior, scratch.touched, 0
    first = first_row(dynamics, step, action)
    for entry in range(np.uint64(beliefs.start[node]), np.uint64(beliefs.start[node + 1])):
        row = np.uint64(first + beliefs.column[entry] * dynamics.allowed.shape[1])
        weight, end = beliefs.value[entry], transitions.start[row + np.uint64(1)]
        for arc in range(np.uint64(transitions.start[row]), np.uint64(end)):
            state, mass = np.uint64(transitions.column[arc]), weight * transitions.value[arc]
            touched[np.uint64(count)], before = state, prior[state]
            count += (before == 0) & (mass > 0)
            prior[state] = before + mass
    return count


@helper
def successors(
    dynamics: Dynamics,
    beliefs: Rows,
    node: int,
    action: int,
    scratch: Scratch,
    out: Rows,
    seen: Ints,
    first: int,
    step: int,
) -> int:
    """Write the beliefs that can follow `action` to `out`, from row `first`; return the end."""
    observations, num_actions = dynamics.observation_probs, dynamics.allowed.shape[1]
    prior, touched, cursor = scratch
    num_touched = predict(dynamics, beliefs, node, action, scratch, step)

    last, rows = first, first_row(dynamics, step, action)
    for state in touched[:num_touched]:
        row = rows + state * num_actions
        for outcome in range(observations.start[row], observations.start[row + 1]):
            observation = observations.column[outcome]
            if prior[state] * observations.value[outcome] > 0:
                if cursor[observation] == 0:
                    at = last
                    while at > first and seen[at - 1] > observation:
                        seen[at] = seen[at - 1]
                        at -= 1
                    seen[at] = observation
                    last += 1
                cursor[observation] += 1
    for child in range(first, last):
        out.start[child + 1] = out.start[child] + cursor[seen[child]]
        cursor[seen[child]] = out.start[child]

    for state in touched[:num_touched]:
        row = rows + state * num_actions
        for outcome in range(observations.start[row], observations.start[row + 1]):
            mass = prior[state] * observations.value[outcome]
            if mass > 0:
                at = cursor[observations.column[outcome]]
                out.column[at], out.value[at] = state, mass
                cursor[observations.column[outcome]] = at + 1
        prior[state] = 0.0
    for child in range(first, last):
        cursor[seen[child]] = 0
    return last

"""The compiled arrays, where the tables change with the step and where there is no horizon."""

import math

import numpy as np
import pytest

import cpomdp_ilp as ci
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp.compile.memory_product import dynamics_of


def compiled(*arguments, **others):
    return dynamics_of(ci.Problem(*arguments, **others), Limits(np.inf, 1))


def corridor(length=6, slip=0.5, cost=1.0, **others):
    """The last place ends the run, and the one after it cannot be reached."""
    moves = slip * np.eye(length + 1) + (1 - slip) * np.eye(length + 1, k=1)
    moves[-2:] = np.eye(length + 1)[-2:]
    start, costs = np.eye(length + 1)[0], np.full((length + 1, 1), cost)
    return ci.POMDP([moves], np.ones_like(costs), costs, start, terminal=[length - 1], **others)


def totals(dynamics, steps):
    """Of a model with one action and no horizon."""
    (start, column, value), S = dynamics.transitions, dynamics.num_states
    moves, mass = np.zeros((S, S)), np.zeros(S)
    np.add.at(moves, (np.repeat(np.arange(S), np.diff(start)), column), value)
    mass[dynamics.roots.column], total = dynamics.roots.value, dynamics.start_payoff
    for step in range(steps):
        total = total + dynamics.discount[1] ** step * (mass @ dynamics.payoff[0, :, 0])
        mass = mass @ moves
    return total


def test_seasons_keep_each_table_once():
    model = ci.from_steps([corridor(slip=0.5), corridor(slip=0.2)], repeat=True)
    short, long = compiled(model, 20), compiled(model, 2000)
    assert short.num_bytes == long.num_bytes
    assert len(long.allowed_by_table) == len(long.payoff) == 2


def test_steps_that_differ_only_in_rewards_share_their_transitions():
    dynamics = compiled(ci.from_steps([corridor(cost=t) for t in range(10)]), 10)
    assert (len(dynamics.allowed_by_table), len(dynamics.payoff)) == (1, 10)


def test_a_state_that_is_left_only_later_leads_on():
    model = ci.from_steps([corridor(slip=1.0)] * 3 + [corridor(slip=0.0)] * 3)
    assert compiled(model, 6).reached.tolist() == [1, 1, 1, 1, 2, 3]


def test_with_no_horizon_all_that_can_be_reached_is_kept():
    dynamics = compiled(corridor(40, discount=0.9), math.inf)
    assert dynamics.model_state.tolist() == [*range(40)]
    assert (dynamics.reached.tolist(), len(dynamics.payoff)) == ([40, 40], 1)


def test_with_no_horizon_a_penalty_is_discounted_and_a_risk_is_not():
    hazards = [ci.ChanceConstraint([], 1, hazard=np.full((7, 1), p)) for p in (0.1, 0.2, 0.3)]
    constraints = [ci.PenaltyConstraint([2], 100), *hazards]
    dynamics = compiled(corridor(slip=0, discount=0.9), math.inf, constraints)
    steps = (1 - 0.9**5) / 0.1
    assert totals(dynamics, 9) == pytest.approx(
        [steps, 2 * steps, *1 - np.power([0.9, 0.8, 0.7], 5)]
    )


@pytest.mark.parametrize("ended", [0, 0.25])
def test_with_no_horizon_a_terminal_reward_is_paid_once(ended):
    model = corridor(minimize=True).replace(initial_belief=[1 - ended, 0, 0, 0, 0, ended, 0])
    dynamics = compiled(model, math.inf, terminal_reward=7 * np.eye(7)[5])
    assert totals(dynamics, 200) == pytest.approx([-7 - 10 * (1 - ended)])


def test_with_no_horizon_seasons_become_states():
    steps = [corridor(slip=0, cost=cost, discount=0.5) for cost in (1, 4)]
    dynamics = compiled(ci.from_steps(steps, repeat=True), math.inf)
    assert totals(dynamics, 9) == pytest.approx([1 + 4 / 2 + 1 / 4 + 4 / 8 + 1 / 16])

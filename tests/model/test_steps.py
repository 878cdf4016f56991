"""Models whose tables change with the step, and problems with no horizon."""

import math

import numpy as np
import pytest

import cpomdp_ilp as ci
from cpomdp_ilp.model.internals import model_at, reward_at, stationary, step_models, table_at


def tiger(accuracy, **changes):
    return ci.domains.tiger(1, accuracy=accuracy).model.replace(**changes)


def test_equal_tables_are_kept_once():
    model = ci.from_steps([tiger(0.85), tiger(0.6), tiger(0.85)] * 100)
    assert len(step_models(model)) == 2
    assert table_at(model, np.arange(4)).tolist() == [0, 1, 0, 0]
    assert model_at(model, 0)._transitions is model_at(model, 1)._transitions
    assert model.states == tiger(0.85).states


def test_a_horizon_past_the_list_needs_repeat():
    models = [tiger(0.85, discount=0.9), tiger(0.6, reward=np.ones((2, 3)))]
    for horizon in (3, math.inf):
        with pytest.raises(ci.CpomdpError, match="repeat=True"):
            ci.Problem(ci.from_steps(models), horizon)
    problem = ci.Problem(ci.from_steps(models, repeat=True), math.inf)
    assert (reward_at(problem, 7) == 1).all()
    assert stationary(problem).model.num_states == 4


def test_reach_avoid_takes_no_horizon():
    model = tiger(0.85)
    assert ci.reach_avoid(model, math.inf, [model.states[0]]).horizon == math.inf

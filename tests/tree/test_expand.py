import numpy as np
import pytest

import cpomdp_ilp as ci
from tests.support.cases import crossing
from tests.support.models import arrays


@pytest.mark.parametrize(("horizon", "count"), [(3, 628), (4, 7540), (5, 90484)])
def test_the_grid_has_the_published_number_of_variables(horizon, count):
    assert ci.build_ilp(ci.domains.grid(horizon)).num_variables == count


def test_coefficients_are_equations_3_and_8_as_printed():
    model = ci.domains.random(num_states=4, num_actions=2, num_observations=2).model
    T, Z, U, start = arrays(model)
    risky = np.array([False, True, False, False])
    ilp = ci.build_ilp(ci.Problem(model, 3, [ci.ChanceConstraint(risky, 1)]))
    for j in range(ilp.num_variables):
        *past, last = ilp.history(j)
        belief, safe, reach, survival = start, start, 1.0, 1.0
        for action, seen in zip(past[::2], past[1::2], strict=True):
            joint = belief @ T[action] * Z[action][:, seen]
            reach, belief = reach * joint.sum(), joint / joint.sum()
            alive = 1 - safe @ risky
            joint = (safe * ~risky) @ T[action] / alive * Z[action][:, seen]
            survival, safe = survival * alive * joint.sum(), joint / joint.sum()
        alive = 1 - safe @ risky  # the factor that Equation 7 lacks
        prior = (safe * ~risky) @ T[last] / alive
        assert ilp.objective[j] == pytest.approx(reach * belief @ U[:, last])
        assert ilp.usage[0, j] == pytest.approx(survival * alive * (prior @ risky))


def test_nothing_divides_by_zero_once_all_mass_has_failed():
    result = ci.solve(crossing(constraints=[ci.ChanceConstraint(["clear", "busy"], 1)]))
    assert (result.value, result.usage) == (5, (1,))


def test_histories_of_probability_zero_have_no_variable():
    ilp = ci.build_ilp(crossing())
    assert ilp.num_variables == 2 + 4 + 2
    with pytest.raises(ci.CpomdpError, match="probability 0"):
        ilp.variable(["go", "noisy", "look"])


def test_compact_tiger_is_built_and_followed_without_unfolding():
    assert ci.build_ilp(ci.domains.tiger(14), "compact").num_variables == 6459
    problem = ci.domains.tiger(24, 0.048)
    result = ci.solve(problem, formulation="compact")
    assert result.status == "optimal"
    assert result.policy.num_nodes < 5000
    assert result.policy.action(["growl-left"] * 23) is not None
    sampled = ci.simulate(problem, result.policy, 40_000, confidence=0.999)
    assert sampled.value.low < result.value < sampled.value.high


def test_merging_keeps_rare_risks_apart():
    def size(first, second):
        moves = [[[1 - rare, rare], [0, 1]] for rare in (first, second)]
        model = ci.POMDP(moves, [[1], [1]], np.ones((2, 2)), [1, 0])
        return ci.build_ilp(ci.Problem(model, 2), "compact").num_variables

    assert (size(1e-18, 1e-18), size(1e-18, 1.001e-18)) == (4, 6)


def test_a_tree_too_large_is_refused_against_a_limit_that_can_be_raised():
    with pytest.raises(ci.TooLargeError, match=r"2.25e\+10 variables.*limit is 4 GB.*memory_limit"):
        ci.build_ilp(ci.domains.grid(10))
    with pytest.raises(ci.TooLargeError, match=r"limit is 0\.001 GB"):
        ci.build_ilp(ci.domains.grid(4), memory_limit=0.001)
    with pytest.raises(ci.TooLargeError):
        ci.build_ilp(ci.domains.grid(12), "compact", memory_limit=0.1)
    assert ci.build_ilp(ci.domains.grid(4), memory_limit=0.1).num_variables == 7540

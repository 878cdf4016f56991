"""Large models: no plan far behind a rule of thumb, and none much worse for being given more.

python -m tests.large_campaign --cases 12

Solves end after a fixed amount of work, so a seed always gives the same result.
"""

import sys
from functools import partial

import numpy as np
from scipy import sparse

import cpomdp_ilp as ci
from cpomdp_ilp.core.tuning import Tuning
from tests.step_campaign import main
from tests.support.routes import solve_tuned

SIZES = {"actions": (60, 200, 12), "observations": (200, 4, 600), "states": (4000, 4, 200)}
KINDS = ("risk", "penalty", "run budget", "none")
HORIZON = 15
#: The share of the way from doing nothing to the better plan that the other may fall short by.
MUCH = 0.1


def generated(seed, S, A, Z):
    """Action 0 is safe and free. Others pay well only in the states that they suit."""
    rng, states = np.random.default_rng(seed), np.arange(S)
    place, aim = states / S * 2 * np.pi * max(S // 200, 1), rng.uniform(0, 2 * np.pi, A)
    suits = np.cos(place[:, None] - aim) * (np.arange(A) > 0)

    def near(centres, size, width):
        columns = (centres[:, None] + rng.integers(-width, width + 1, (S, 4))) % size
        entries = rng.dirichlet(np.ones(4), S).ravel(), (np.repeat(states, 4), columns.ravel())
        return sparse.csr_array(entries, (S, size))

    model = ci.POMDP(
        [near(states + rng.integers(-9, 10), S, 6) for _ in range(A)],
        [near(states * Z // S, Z, 1 + Z // min(S, 100))] * A,
        10 * suits,
        np.bincount(rng.integers(S, size=S // 10), minlength=S) / (S // 10),
    )
    return model, (1 - suits) * (np.arange(A) > 0)


def with_actions(model, costs, count):
    tables = model.transition[:count], model.observation[:count], model.reward[:, :count]
    return ci.POMDP(*tables, model.initial_belief), costs[:, :count]


def problem_of(model, costs, kind, bound=1.0):
    constraints = {
        "risk": lambda: [ci.ChanceConstraint([], bound, hazard=0.02 * costs)],
        "penalty": lambda: [ci.PenaltyConstraint(costs, bound)],
        "run budget": lambda: [ci.RunBudget(1.0 * (costs > 1), 1, bound)],
        "none": list,
    }
    return ci.Problem(model, HORIZON, constraints[kind](), full_horizon=True)


def rule_of_thumb(problem):
    """The action that pays most in the likeliest state of the last observation."""
    model = problem.model
    best = model.reward[model.observation[0].toarray().argmax(axis=0)].argmax(axis=1)
    return ci.Policy.from_rule(problem, lambda _, o: (0 if o is None else int(best[o]), None))


def degrades_gracefully(shape, seed, work=4e6):
    (model, costs), kind = generated(seed, *SIZES[shape]), KINDS[seed % len(KINDS)]
    free = problem_of(model, costs, kind)
    rule = ci.evaluate(free, rule_of_thumb(free))
    bound = max([*rule.usage, 1e-3])

    def value(problem, work=work, **settings):
        result = solve_tuned(problem, Tuning(demands=((work, 0.0),)), **settings)
        return result.value if result.has_plan else -np.inf

    problem = problem_of(model, costs, kind, bound)
    usual, fewer = value(problem), with_actions(model, costs, model.num_actions // 2)
    less = {
        "the rule of thumb": rule.value,
        "half the actions": value(problem_of(*fewer, kind, bound)),
        "a quarter of the work": value(problem, work / 4),
        "a tenth of the memory": value(problem, memory_limit=0.4),
        "half the bound": value(problem_of(model, costs, kind, bound / 2)),
    }
    return [
        f"{kind}: {usual:.4g}, against {other:.4g} with {what}"
        for what, other in less.items()
        if usual < (1 - MUCH) * other
    ]


PARTS = {shape: partial(degrades_gracefully, shape) for shape in SIZES}

if __name__ == "__main__":
    sys.exit(main(PARTS, __doc__))

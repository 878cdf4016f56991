"""All that the other folders may read of a model, a problem or a policy, beside what users can.

Every array is read-only.
"""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cpomdp_ilp._util.arrays import Bools, Bools2, Ints
from cpomdp_ilp.inputs.names import Names
from cpomdp_ilp.inputs.tables import Table
from cpomdp_ilp.model.constraints.base import Constraint
from cpomdp_ilp.model.constraints.monitor import Monitor, at_step
from cpomdp_ilp.model.coverage import Coverage
from cpomdp_ilp.model.pomdp import POMDP
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.model.scenarios import ScenarioPOMDP, shared


class Tables(NamedTuple):
    """A model by index. Both matrices are CSR, with a row at a * num_states + s."""

    transition: Any
    observation: Any
    available: Bools2  # [s, a]
    terminal: Bools
    risky: Bools
    initial_observation: Ints | None
    states: Names
    actions: Names
    observations: Names
    labels: dict[str, Bools]


def step_models(model: POMDP) -> tuple[POMDP, ...]:
    """The distinct models among the steps, with the same states and start. A plain model is one."""
    return model._models


def table_at(model: POMDP, step: Any) -> Any:
    """The place among `step_models` for a step, or for each of an array of steps."""
    place = model._table_at(step)
    return place if isinstance(step, np.ndarray) else int(place)


def model_at(model: POMDP, step: int) -> POMDP:
    return model._at(step)


def started(model: POMDP, step: int, belief: Table) -> POMDP:
    return model._started(step, belief)


def stationary(problem: Problem) -> Problem:
    """With repeating steps and no horizon: the same problem on the states (phase, state).

    It has the same actions and observations, and so the same policies. Others stay as they are.
    """
    return problem._stationary()


def tables_of(model: POMDP, step: int = 0) -> Tables:
    """With scenarios, a table in which they differ is a `ByScenario`."""
    if isinstance(model, ScenarioPOMDP):
        each = map(model._table, ("_transitions", "_observation_probs", "_available", "_terminal"))
        names = model._states, model._actions, model._observations
        return Tables._make(
            (*each, model._risky, model._initial_observation, *names, model._labels)
        )
    model = model._at(step)
    by_state = model._available, model._terminal, model._risky, model._initial_observation
    names = model._states, model._actions, model._observations
    return Tables(model._transitions, model._observation_probs, *by_state, *names, model._labels)


def mask_of(model: POMDP, states: Any, name: str = "risky") -> Bools:
    """The states that a user chose, in any of the forms of `risky`."""
    return model._select(states, name)


def with_coverage(model: POMDP, coverage: Coverage) -> POMDP:
    """A model that a reader or a bridge has just built, told what it does not know."""
    model._coverage = coverage
    return model


def coverage_of(model: POMDP) -> Coverage:
    return model._coverage


def rewards_of(problem: Problem) -> Table:
    """[t, s, a], with one t where it does not vary. With tables by step, each call builds it."""
    return problem._dense_rewards()


def reward_at(problem: Problem, step: int) -> Table:
    """[s, a]. Without a `step_reward`, it is the reward of `model_at(step)`."""
    table: Table = at_step(problem._rewards, step)
    return table


def monitors_of(problem: Problem) -> list[Monitor]:
    return problem._monitors


def snapshot_of(problem: Problem) -> Problem:
    """The problem as it is now, whatever is assigned to it later."""
    return problem._as_it_is()


def check_constraint(constraint: Constraint, model: POMDP, horizon: int) -> None:
    constraint._monitor(model, horizon)


def over_scenarios(each: Sequence[Constraint]) -> Constraint:
    """One constraint, from those of the scenarios. They differ only in their tables."""
    field = each[0]._TABLE
    tables = tuple(vars(own)[field] for own in each)
    is_one = len(each) == 1 or tables[0] is None
    return each[0] if is_one else replace(each[0], **{field: shared(field, tables)})


def remainder_of(
    problem: Problem, k: int, bound: float, steps: range, counted: int, failed: Table
) -> Constraint:
    """Constraint `k` on later steps, as `Constraint._remainder` describes it."""
    return problem.constraints[k]._remainder(problem._monitors[k], bound, steps, counted, failed)


def with_monitors(
    problem: Problem, monitors: Sequence[Monitor], constraints: Sequence[Constraint] | None = None
) -> Problem:
    """A problem on the way to another's solution. Nothing is checked again."""
    other = copy.copy(problem)
    constraints = problem.constraints if constraints is None else constraints
    vars(other).update(constraints=tuple(constraints), _monitors=list(monitors))
    return other


def first_steps(problem: Problem, steps: int) -> Problem:
    """The beginning of a problem that has no horizon, without its terminal reward."""
    other = copy.copy(problem)
    vars(other).update(horizon=steps, terminal_reward=None)
    return other


def with_constraints(problem: Problem, bounds: Mapping[int, float]) -> Problem:
    """With only some of its constraints, under new bounds."""
    constraints = [replace(problem.constraints[k], bound=bound) for k, bound in bounds.items()]
    return with_monitors(problem, [problem._monitors[k] for k in bounds], constraints)


def with_constraint(problem: Problem, k: int, constraint: Constraint) -> Problem:
    """With another constraint in place of number `k`, or after the last."""
    monitors, constraints = list(problem._monitors), list(problem.constraints)
    monitors[k : k + 1] = [constraint._monitor(problem.model, problem.horizon)]
    constraints[k : k + 1] = [constraint]
    return with_monitors(problem, monitors, constraints)

"""All that the other folders may read of a model, a problem or a policy, beside what users can.

Every array is read-only.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from cpomdp_ilp._util.arrays import Bools, Bools2, Ints
from cpomdp_ilp.inputs.names import Names
from cpomdp_ilp.inputs.tables import Table
from cpomdp_ilp.model.coverage import Coverage
from cpomdp_ilp.model.pomdp import POMDP
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.model.resolved import Resolved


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


def tables_of(model: POMDP) -> Tables:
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
    """[t, s, a], with one t where it does not vary."""
    return problem._rewards


def monitors_of(problem: Problem) -> list[Resolved]:
    return problem._monitors


def snapshot_of(problem: Problem) -> Problem:
    """The problem as it is now, whatever is assigned to it later."""
    return problem._as_it_is()


def has_every_history(problem: Problem) -> bool:
    return any(limit.every_history for limit in problem._monitors)


def with_constraints(problem: Problem, bounds: Mapping[int, float]) -> Problem:
    """With only some of its constraints, under new bounds. Nothing is checked again."""
    other = problem.with_bounds([bounds.get(k, 0) for k in range(len(problem.bounds))])
    vars(other).update(
        constraints=tuple(other.constraints[k] for k in bounds),
        _monitors=[other._monitors[k] for k in bounds],
    )
    return other

"""Scenarios that are drawn from a Dirichlet posterior, given counts."""

from typing import Any

import numpy as np
from scipy import sparse

from cpomdp_ilp._util import checks
from cpomdp_ilp._util.arrays import owners
from cpomdp_ilp._util.text import prefixed
from cpomdp_ilp.errors import CpomdpError
from cpomdp_ilp.inputs.labelled import owned, shape_of
from cpomdp_ilp.inputs.matrices import matrices_of, per_action
from cpomdp_ilp.inputs.tables import LARGEST_NUMBER, has_sparse_blocks
from cpomdp_ilp.model.pomdp import POMDP
from cpomdp_ilp.model.scenarios import MAX_SCENARIOS, from_scenarios
from cpomdp_ilp.model.steps import SteppedPOMDP


def draw_scenarios(
    model: POMDP,
    transition_counts: Any = None,
    observation_counts: Any = None,
    count: int = 50,
    *,
    prior: float = 0.5,
    seed: int = 0,
) -> POMDP:
    """Draw models that the data could have come from, as scenarios of equal weight.

    Each row of a table is drawn from its own Dirichlet posterior. An outcome is possible if it
    was counted, or if `model` gives it a probability above 0. Any other stays impossible.

    Args:
        model: It gives all but the tables that are drawn. Its rewards `[s, a, s']` are averaged
            anew in each scenario.
        transition_counts: How often each transition was seen, in any form of `transition`. None
            keeps the model's transitions.
        observation_counts: Likewise, as `[a, s', o]`. With `[s', o]`, all actions share one draw.
        count: The number of scenarios.
        prior: What is added to the count of each possible outcome. The default is Jeffreys's prior.
        seed: The same seed gives the same scenarios.

    Returns:
        A model, as `from_scenarios` gives it.

    Raises:
        CpomdpError: If the counts do not match the model, are negative, or are probabilities.

    Example:
        >>> model = ci.POMDP([[[0.9, 0.1], [0, 1]]], [[1], [1]], [[1], [0]], [1, 0])
        >>> len(ci.draw_scenarios(model, [[[180, 20], [0, 50]]]).scenarios)
        50
    """
    checks.instance("model", model, POMDP)
    if model.scenarios or isinstance(model, SteppedPOMDP) or model._by_transition:
        raise CpomdpError(
            "draw_scenarios needs one table of transitions and one of observations [a, s', o]; "
            "draw the models yourself, and give them to from_scenarios"
        )
    given = {"transition": transition_counts, "observation": observation_counts}
    if all(own is None for own in given.values()):
        raise CpomdpError("give transition_counts, observation_counts, or both")
    for name in (name for name in model._coverage.averaged_over if given.get(name) is not None):
        raise CpomdpError(
            f"the reward was averaged over the model's {name}, and its terms are not kept; give "
            "them, or keep that average in all scenarios with model.replace(reward=model.reward)"
        )
    count = checks.whole("count", count, 1, MAX_SCENARIOS)
    prior = checks.number("prior", prior, 1e-3, LARGEST_NUMBER)
    rng, S = np.random.default_rng(checks.whole("seed", seed, 0, 2**63 - 1)), model.num_states
    tables = (getattr(model, name) if own is None else own for name, own in given.items())
    with prefixed("the counts"):
        counted = matrices_of(
            next(tables), next(tables), model._states, model._actions, model._observations
        )
    pairs = {
        "transition": (counted[0], model._transitions),
        "observation": (counted[1], model._observation_probs),
    }
    if observation_counts is not None and _rank(observation_counts) == 2:
        pairs["observation"] = counted[1][:S], sum(model.observation)
    posteriors = {
        name: _posterior(f"{name}_counts", *pairs[name], prior)
        for name in given
        if given[name] is not None
    }

    # A hazard by transition is known only for the model's own transitions.
    is_known = posteriors.get("transition", model._transitions).nnz == model._transitions.nnz
    kept = {"penalties": model.penalties} | ({"hazard": model.hazard} if is_known else {})

    def drawn(name: str) -> Any:
        matrix = posteriors[name].copy()
        row, gammas = owners(matrix.indptr), np.maximum(rng.gamma(matrix.data), 1e-30)
        matrix.data = gammas / np.bincount(row, gammas)[row]
        return per_action(matrix, S) * (model.num_actions * S // matrix.shape[0])

    return from_scenarios(
        model.replace(**kept, **{name: drawn(name) for name in posteriors}) for _ in range(count)
    )


def _posterior(name: str, counts: Any, known: Any, prior: float) -> Any:
    """The parameters of each row's Dirichlet distribution."""
    if not sparse.issparse(counts):
        raise CpomdpError(f"{name} must be [a, s', o] or [s', o]")
    if not ((counts.data >= 0) & (counts.data <= LARGEST_NUMBER)).all():
        raise CpomdpError(f"{name} must hold finite numbers of at least 0")
    if (counts.data % 1).any() and counts.sum(axis=1).max() < 1.001:
        raise CpomdpError(f"{name} holds probabilities; give how often each outcome was seen")
    return sparse.csr_array(counts + prior * (counts + known > 0))


def _rank(table: Any) -> int:
    return 3 if has_sparse_blocks(table) else len(shape_of(owned("observation_counts", table)))

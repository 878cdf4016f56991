"""Converting an agent of the pomdp-py package, which is not imported here."""

from collections.abc import Callable
from typing import Any

from cpomdp_ilp.errors import CpomdpError
from cpomdp_ilp.model.functions import from_functions
from cpomdp_ilp.model.pomdp import POMDP
from cpomdp_ilp.model.tables import ROW_TOLERANCE


def from_pomdp_py(agent: Any, horizon: int | None = None, **settings: Any) -> POMDP:
    """The model of a `pomdp_py.Agent` whose states, actions and observations can be listed.

    The agent's own objects become the names, so a policy returns its actions. They are sorted
    by their text, since pomdp-py often lists them from sets. `horizon` and `settings` are those
    of `from_functions`.
    """
    states = _listed("states", lambda: agent.transition_model.get_all_states())
    actions = _listed("actions", lambda: agent.policy_model.get_all_actions())
    observations = _listed("observations", lambda: agent.observation_model.get_all_observations())
    belief = agent.cur_belief
    if hasattr(belief, "get_histogram"):
        belief = belief.get_histogram()

    def distribution(outcomes: list[Any], probability: Callable[[Any], float]) -> dict[Any, float]:
        try:
            return {outcome: probability(outcome) for outcome in outcomes}
        except NotImplementedError:
            raise CpomdpError(
                "the agent's transition and observation models must implement probability()"
            ) from None

    def reward(state: Any, action: Any, landed: Any) -> float:
        draws = {agent.reward_model.sample(state, action, landed) for _ in range(3)}
        if max(draws) - min(draws) > ROW_TOLERANCE * abs(max(draws)):
            raise CpomdpError(
                "the agent's rewards are random; make sample() return the expectation"
            )
        return draws.pop()

    return from_functions(
        distribution(sorted(belief, key=str), belief.__getitem__),
        actions,
        lambda s, a: distribution(states, lambda t: agent.transition_model.probability(t, s, a)),
        lambda a, t: distribution(
            observations, lambda o: agent.observation_model.probability(o, t, a)
        ),
        reward,
        horizon,
        **settings,
    )


def _listed(kind: str, listing: Callable[[], Any]) -> list[Any]:
    try:
        return sorted(listing(), key=str)
    except (AttributeError, NotImplementedError, TypeError):
        raise CpomdpError(
            f"the agent's {kind} cannot be listed; pass a pomdp_py.Agent whose models implement "
            f"get_all_{kind}(), or use from_functions"
        ) from None

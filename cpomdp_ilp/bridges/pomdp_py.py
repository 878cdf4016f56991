"""Converting an agent of the pomdp-py package, which is not imported here."""

import inspect
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

from cpomdp_ilp._util import checks
from cpomdp_ilp._util.identity import identity
from cpomdp_ilp.bridges.functions import from_functions
from cpomdp_ilp.errors import CpomdpError
from cpomdp_ilp.inputs.callbacks import check_signature
from cpomdp_ilp.inputs.tables import ROW_TOLERANCE
from cpomdp_ilp.inputs.watched import Watched
from cpomdp_ilp.model.pomdp import POMDP

_SETTINGS = [
    name
    for name, parameter in inspect.signature(from_functions).parameters.items()
    if parameter.kind == parameter.KEYWORD_ONLY and name != "by_step"
]


def from_pomdp_py(agent: Any, horizon: int | None = None, **settings: Any) -> POMDP:
    """The model of a `pomdp_py.Agent` whose states, actions and observations can be listed.

    The agent's own objects become the names, so a policy returns its actions. They are sorted
    by their text, since pomdp-py often lists them from sets. An action is available where the
    policy model lists it.

    Args:
        agent: Its models must implement `probability` and the `get_all_...` methods.
        horizon: The number of steps to enumerate. None enumerates all reachable states.
        **settings: Any keyword-only arguments of `from_functions`, but for `by_step`.

    Returns:
        The model over the states that can be reached from the agent's belief.

    Raises:
        CpomdpError: If a part of the agent cannot be listed, or its rewards are random.
    """
    checks.known_names("setting", settings, _SETTINGS)
    states = _listed("states", lambda: agent.transition_model.get_all_states())
    observations = _listed("observations", lambda: agent.observation_model.get_all_observations())
    actions, is_legal = _legal_actions(agent.policy_model, states)
    is_allowed = settings.get("is_available", lambda _, __: True)
    is_allowed = check_signature("is_available", is_allowed, "state", "action")
    settings["is_available"] = lambda s, a: is_legal(s, a) and is_allowed(s, a)

    def distribution(outcomes: list[Any], probability: Callable[[Any], float]) -> dict[Any, float]:
        try:
            return {outcome: probability(outcome) for outcome in outcomes}
        except NotImplementedError:
            raise CpomdpError(
                "the agent's transition and observation models must implement probability()"
            ) from None

    if not hasattr(agent.reward_model, "sample"):
        raise CpomdpError(
            "the agent needs a reward model with sample(), to give the expected reward"
        )
    cure = "make sample() return the expectation"
    sample = Watched("the agent's reward for ", agent.reward_model.sample, cure)

    def reward(state: Any, action: Any, landed: Any) -> Any:
        try:
            first, *others = (sample(state, action, landed) for _ in range(3))
        except NotImplementedError:
            raise CpomdpError(
                "the agent's reward model must implement sample(), to give the expected reward"
            ) from None
        # Relative to this one reward. It only decides on a refusal, and changes no number.
        if any(x != first and abs(x - first) > ROW_TOLERANCE * abs(first) for x in others):
            raise CpomdpError(f"the agent's rewards are random; {cure}")
        return first

    model = from_functions(
        _start(agent.cur_belief),
        actions,
        lambda s, a: distribution(states, lambda t: agent.transition_model.probability(t, s, a)),
        lambda a, landed: distribution(
            observations, lambda o: agent.observation_model.probability(o, landed, a)
        ),
        reward,
        horizon,
        **settings,
    )
    sample.check()
    return model


def _start(belief: Any) -> dict[Any, float]:
    """Particles of one state add up, where pomdp-py's own histogram would average them."""
    weights: dict[Any, float] = defaultdict(float)
    if hasattr(belief, "particles"):
        for particle in belief.particles:
            is_weighted = isinstance(particle, tuple) and not _is_unweighted(belief)
            state, weight = particle if is_weighted else (particle, 1.0)
            weights[state] += checks.number("a particle's weight", weight, 0)
        total = sum(weights.values()) or 1.0
        return {state: weights[state] / total for state in _sorted(weights)}
    try:
        belief = belief.get_histogram() if hasattr(belief, "get_histogram") else belief
        return {state: belief[state] for state in _sorted(belief)}
    except (NotImplementedError, TypeError):
        raise CpomdpError(
            "the agent's belief cannot be listed; give it a Histogram, or particles"
        ) from None


def _is_unweighted(belief: Any) -> bool:
    return any(kind.__name__ == "Particles" for kind in type(belief).__mro__)


def _legal_actions(policy: Any, states: list[Any]) -> tuple[list[Any], Callable[[Any, Any], bool]]:
    """All actions, and a test of whether one is legal in a state."""

    @cache
    def legal(state: Any) -> frozenset[Any]:
        listing = policy.get_all_actions
        for arguments in ({"state": state, "history": ()}, {"state": state}, None, {}):
            try:
                inspect.signature(listing).bind(*[state] * (arguments is None), **arguments or {})
            except TypeError:
                continue
            except ValueError:  # A compiled method does not say.
                pass
            return frozenset(listing(state) if arguments is None else listing(**arguments))
        raise TypeError

    def everything() -> set[Any]:
        found = set().union(*map(legal, states))
        with suppress(Exception):  # It may well need its state.
            found |= set(policy.get_all_actions())
        return found

    return _listed("actions", everything), lambda state, action: action in legal(state)


def _sorted(items: Any) -> list[Any]:
    return sorted(items, key=lambda item: identity(item) if " at 0x" in str(item) else str(item))


def _listed(kind: str, listing: Callable[[], Any]) -> list[Any]:
    try:
        return _sorted(listing())
    except (AttributeError, NotImplementedError, TypeError):
        raise CpomdpError(
            f"the agent's {kind} cannot be listed; pass a pomdp_py.Agent whose models implement "
            f"get_all_{kind}(), or use from_functions"
        ) from None

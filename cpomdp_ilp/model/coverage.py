"""What is lost when a model is built from a file or from functions. `replace` checks against it."""

from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np

from cpomdp_ilp._util.arrays import Bools, Bools2, Floats, Ints, owners
from cpomdp_ilp.errors import CpomdpError
from cpomdp_ilp.inputs.action_parts import Parts
from cpomdp_ilp.inputs.reachability import fewest_steps
from cpomdp_ilp.inputs.split_states import origin, original


@dataclass(frozen=True, eq=False)
class Coverage:
    """Its masks run along the original states.

    Attributes:
        averaged_over: The tables over which the reward's expectation was taken.
        varied: `[s, a]`, where that expectation had terms that differ, if this is known.
        max_horizon: The model's at first. A later start may leave fewer steps.
        complete: The states that those steps act in. The rows of the others are placeholders.
        ended: If the states were enumerated, the terminal ones. Their transitions are not known.
        unseen: Then also the rows of the observation table that no action led to.
        parts: Of the actions that are made of others.
        episode_steps: After which the environment that it stands for ends a run.
        before_reaching: If `reach_avoid` made it, the model that it was given, and the goal.
        before_property: If `from_property` made it, the model that it was given, and the property.
    """

    averaged_over: frozenset[str] = frozenset()
    max_horizon: int | None = None
    complete: Bools | None = None
    ended: Bools | None = None
    unseen: Bools | None = None
    parts: Parts = field(default_factory=dict)
    episode_steps: int | None = None
    before_reaching: tuple[Any, Bools] | None = None
    varied: Bools2 | None = None
    before_property: tuple[Any, str] | None = None

    def after(self, old: Any, new: Any, changes: dict[str, Any]) -> "Coverage":
        """The coverage of the model `new`, which is `old` with `changes`. It may refuse them."""
        if "reward" not in changes and (stale := self.averaged_over & set(changes)):
            raise CpomdpError(
                f"the reward was averaged over the old {min(stale)}, and how it depends on that "
                "is not kept; build the model again, or pass reward= too"
            )
        by_function = {"hazard": old.hazard is not None, "penalties": bool(old.penalties)}
        for name in by_function if self.is_enumerated and "transition" in changes else ():
            if by_function[name] and name not in changes:
                raise CpomdpError(
                    f"the {name} came from the old transitions; build the model again, or pass "
                    f"{name}= too"
                )
        kept = (
            replace(self, averaged_over=frozenset(), varied=None) if "reward" in changes else self
        )
        if new._all_transitions.shape != old._all_transitions.shape:
            return Coverage(kept.averaged_over)
        if "max_horizon" in changes and not self.is_enumerated:
            return replace(kept, max_horizon=None, complete=None)
        if kept.ended is not None and not {"transition", "reward"} <= set(changes):
            for s in np.flatnonzero(kept.ended & ~_terminal(new))[:1]:
                raise CpomdpError(
                    f"the state {new.states[s]!r} was terminal when the model was built, so its "
                    "transitions are not known; to add terminal states, pass "
                    "terminal=[*model.terminal, ...], or else build the model again"
                )
        if "observation" in changes:
            kept = replace(kept, unseen=None)
        if kept.unseen is not None and "transition" in changes:
            hidden = (kept.unseen & landings(new)).reshape(new.num_actions, -1).any(axis=0)
            for s in np.flatnonzero(hidden)[:1]:
                raise CpomdpError(
                    "the observation probabilities of some action are not known in the state "
                    f"{new.states[s]!r}; pass observation= too, or build the model again"
                )
        if old.max_horizon and kept.complete is None:
            steps = _steps_to_each(old)
            complete = (steps < old.max_horizon) | _terminal(old)
            kept = replace(kept, max_horizon=old.max_horizon, complete=complete)
        return kept

    @property
    def is_enumerated(self) -> bool:
        return self.ended is not None

    def safe_horizon(self, model: Any, asked: bool) -> int | None:
        """The most steps that `model` can take from its start. If its own was `asked`, that."""
        if self.complete is None or self.max_horizon is None:
            return model.max_horizon
        beyond = _steps_to_each(model)[~self.complete & ~_terminal(model)]
        most = int(beyond.min(initial=self.max_horizon))
        if most == 0 or (asked and (model.max_horizon or most + 1) > most):
            raise CpomdpError(
                f"the model holds only what {self.max_horizon} steps reach from its first start, "
                f"which leaves {most} from this one; build it again, with this start and the "
                "horizon that you need"
            )
        return model.max_horizon if asked else most


def is_reward_averaged(model: Any) -> bool:
    """Whether the reward of some step is the expectation of several."""
    if model._models[0] is not model:
        return any(map(is_reward_averaged, model.steps.items))
    over, varied = model._coverage.averaged_over, model._coverage.varied
    if not over:
        varied = model._reward_varies
    elif varied is None:  # The terms are not known, so any two outcomes may differ.
        outcomes = np.diff(model._transitions.indptr)
        if "observation" in over:
            row = owners(model._transitions.indptr)
            shown = np.diff(model._observation_probs.indptr)[
                row - row % model.num_states + model._transitions.indices
            ]
            outcomes = np.bincount(row, shown, len(outcomes))
        varied = (outcomes > 1).reshape(model.num_actions, -1).T[: len(original(model._states))]
    return varied is not None and bool((varied & acting(model)).any())


def varies(rows: Ints, terms: Any, num_rows: int) -> Bools:
    """For each row, whether any of its `terms` differ. `rows` is sorted."""
    differs = (rows[1:] == rows[:-1]) & (terms[1:] != terms[:-1])
    return np.bincount(rows[1:][differs], minlength=num_rows) > 0


def acting(model: Any) -> Bools2:
    """`[s, a]` for the original states: whether what the action earns and costs there can count."""
    if model._models[0] is not model:
        return reduce(np.logical_or, map(acting, model.steps.items))
    acts = model._acts[: len(original(model._states))]
    return acts & complete_states(model)[:, None] if model._coverage.is_enumerated else acts


def complete_states(model: Any) -> Bools:
    """The original states whose rows are no placeholders."""
    complete = model._coverage.complete if model.max_horizon else np.True_
    if complete is None:
        complete = _steps_to_each(model) < model.max_horizon
    return complete | _terminal(model)


def _terminal(model: Any) -> Bools:
    return model._terminal[: len(original(model._states))]


def landings(model: Any) -> Bools:
    """The rows of the observation table that an action can lead to, from a state that goes on."""
    transitions, size = model._transitions, model.num_states
    row = owners(transitions.indptr)
    landed = np.zeros(transitions.shape[0], bool)
    landed[(row - row % size + transitions.indices)[~model._terminal[row % size]]] = True
    return landed


def _steps_to_each(model: Any) -> Floats:
    """The fewest steps from the start to each original state, or infinity."""
    action, state = np.divmod(owners(model._transitions.indptr), model.num_states)
    used = model._available[state, action]
    steps = fewest_steps(model.initial_belief > 0, state[used], model._transitions.indices[used])
    np.minimum.at(steps, origin(model._states), steps.copy())
    return steps[: len(original(model._states))]

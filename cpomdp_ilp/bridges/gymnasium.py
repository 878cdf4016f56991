"""The model of a Gymnasium environment that has a transition table."""

import inspect
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from cpomdp_ilp._util import checks, library_warnings
from cpomdp_ilp._util.arrays import Bools, Floats
from cpomdp_ilp.bridges.gymnasium_check import disagreement
from cpomdp_ilp.bridges.gymnasium_layers import Layers
from cpomdp_ilp.errors import CpomdpError, CpomdpWarning, require
from cpomdp_ilp.inputs.callbacks import check_signature, returned_number
from cpomdp_ilp.inputs.matrices import per_action
from cpomdp_ilp.inputs.names import Names
from cpomdp_ilp.inputs.reachability import fewest_steps
from cpomdp_ilp.inputs.tables import ANY_LABELS, shaped
from cpomdp_ilp.model.coverage import Coverage
from cpomdp_ilp.model.internals import with_coverage
from cpomdp_ilp.model.pomdp import POMDP

_CLIFFS_REWARD = -100
_SPARSEST = 10_000  # pairs of a state and an action for each row; more means a stray number
_LAYOUT = (
    "P[state][action] must list (probability, next state, reward, terminated), with states and "
    "actions numbered from 0"
)


def from_gymnasium(
    env: Any,
    *,
    initial: Any = None,
    hazard: Callable[[int, int, int, float], float] | None = None,
    normalise: bool = False,
) -> POMDP:
    """The model of an environment with a transition table `P`. It sees its state.

    States and actions keep their numbers. A transition that terminates leads to a terminal state,
    which is a copy with a higher number if runs can also go on from that state. FrozenLake has the
    labels "hole" and "goal", and CliffWalking's cliff is `model.hazard`. It warns if `step` or
    `reset` may differ from the table, for which it may run a copy of the environment.

    Args:
        env: An environment with `P` on itself or on a wrapper, or the table alone. An action with
            no rows is unavailable in that state.
        initial: The start's distribution, in place of `initial_state_distrib` or `isd`.
        hazard: Takes `(state, action, next_state, reward)` of a transition, and gives the
            probability that it fails. It becomes `model.hazard`.
        normalise: Whether to scale the start, and the rows of each state and action, to sum to 1.

    Returns:
        The model, which knows the least time limit of the wrappers.

    Raises:
        CpomdpError: If the table or the start is missing or invalid, or a wrapper may change them.
    """
    layers = Layers(env)
    if layers.attribute("fickle_passenger"):
        raise CpomdpError(
            "a fickle passenger is not in the table; make it with fickle_passenger=False"
        )
    size, A, listed = _table(layers.owner.P)
    start, rows = _start(layers, initial, size), listed[listed[:, 3] > 0]
    size = len(start)
    state, action, landed = rows[:, :3].astype(np.int64).T
    chance, reward, ends = rows[:, 3], rows[:, 4], rows[:, 5] > 0
    has_cliff = layers.attribute("_cliff") is not None
    fails = (reward == _CLIFFS_REWARD) * 1.0 if has_cliff else None
    if hazard is not None:
        hazard = check_signature("hazard", hazard, "state", "action", "next_state", "reward")
        steps = zip(state.tolist(), action.tolist(), landed.tolist(), reward.tolist(), strict=True)
        fails = np.array([returned_number(f"hazard{step}", hazard(*step), 0, 1) for step in steps])

    live = np.isfinite(
        fewest_steps(start != 0, state[~ends], landed[~ends])
    )  # A run can act there.
    copied = np.unique(landed[ends & live[landed]])
    shown = np.append(np.arange(size), copied)
    S = len(shown)
    landed = np.where(
        ends & np.isin(landed, copied), size + np.searchsorted(copied, landed), landed
    )
    terminal = np.bincount(landed[ends], minlength=S) > 0
    available = np.zeros((S, A), bool)
    available[tuple(listed[:, :2].astype(np.int64).T)] = True
    has_no_rows = np.count_nonzero(available, axis=1) == 0
    if len(stuck := np.flatnonzero(live & has_no_rows[:size])):
        raise CpomdpError(
            f"a run can go on in state {stuck[0]}, which has no rows; give it some, or let the "
            f"transitions to it terminate. {_LAYOUT}"
        )

    def by_action(values: Any) -> tuple[Any, ...]:
        return per_action(sparse.csr_array((values, (action * S + state, landed)), (A * S, S)), S)

    transitions, hazards = by_action(chance), None
    if fails is not None:  # Rows may repeat a successor, of which only some fail.
        hazards = [
            own.multiply(all_.power(-1)).minimum(1)
            for own, all_ in zip(by_action(chance * fails), transitions, strict=True)
        ]
    tiles = _tiles(layers.attribute("desc"), size)
    labels = {"terminated": terminal} | {name: mask[shown] for name, mask in tiles.items()}
    if checks.flag("normalise", normalise):  # The model scales its own copy of the transitions.
        rows[:, 3] /= np.bincount(state * A + action, chance)[state * A + action]
    model = POMDP(
        transitions,
        sparse.csr_array((np.ones(S), (np.arange(S), shown)), (S, size)),
        np.bincount(state * A + action, rows[:, 3] * reward, S * A).reshape(S, A),
        np.append(start, np.zeros(S - size)),
        terminal=terminal | has_no_rows,
        available=available | (terminal | has_no_rows)[:, None],
        initial_observation=shown.tolist() if np.count_nonzero(start) > 1 else None,
        risky=labels.get("hole", ()),
        hazard=hazards,
        labels=labels,
        normalise=normalise,
    )
    start = model.initial_belief[:size]
    if doubt := disagreement(layers.owner, rows, start if initial is None else None):
        warnings.warn(
            f"{doubt}, and the model follows the table alone; put any change of step() into P, and "
            "give any change of reset() as initial=",
            CpomdpWarning,
            stacklevel=2,
        )
    coverage = Coverage(frozenset(["transition"]), episode_steps=layers.episode_steps)
    return with_coverage(model, coverage)


def from_gymnasium_id(name: str, settings: Mapping[str, Any], normalise: bool = False) -> POMDP:
    """For a registered environment, made with `settings`."""
    require("gymnasium", "a Gymnasium environment", "gymnasium")
    import gymnasium

    if ":" in name:  # Gymnasium would import the module before the colon.
        raise CpomdpError(f"{name!r} names a module; make the environment in Python instead")
    try:
        with library_warnings.collected("Gymnasium") as messages:
            env = gymnasium.make(name, **settings)
    except Exception as error:
        raise CpomdpError(f"Gymnasium cannot make {name!r}: {error}") from None
    for message in messages:
        warnings.warn(message, CpomdpWarning, stacklevel=2)
    with env:
        for key, parameter in inspect.signature(type(env.unwrapped)).parameters.items():
            if isinstance(parameter.default, bool) and settings.get(key, 0) not in (0, 1):
                raise CpomdpError(f"{key} must be true or false, not {settings[key]!r}")
        return from_gymnasium(env, normalise=normalise)


def _table(table: Any) -> tuple[int, int, Any]:
    """The numbers of states and actions, and rows of state, action, s', chance, reward and end."""
    try:
        listed = [
            (s, a, landed, chance, reward, ends)
            for s, actions in _numbered(table)
            for a, outcomes in _numbered(actions)
            for chance, landed, reward, ends in outcomes
        ]
        rows = np.array(listed, np.float64)
        numbers = rows[:, :3]
        is_numbered = (numbers >= 0).all() and (numbers == numbers.round()).all()
        size = int(max(rows[:, 2].max(), *dict(_numbered(table)))) + 1
        A = int(rows[:, 1].max()) + 1
        if not (is_numbered and size * A < _SPARSEST * len(rows) and (rows[:, 3] >= 0).all()):
            raise ValueError
    except (LookupError, TypeError, ValueError, OverflowError):
        raise CpomdpError(_LAYOUT) from None
    return size, A, rows[np.lexsort((rows[:, 1], rows[:, 0]))]


def _numbered(items: Any) -> Any:
    return items.items() if isinstance(items, Mapping) else enumerate(items)


def _start(layers: Layers, initial: Any, size: int) -> Floats:
    """It may count the final states that the table leaves out, or not."""
    given = layers.attribute("initial_state_distrib", "isd") if initial is None else initial
    if given is None:
        raise CpomdpError(
            "the environment has no initial_state_distrib or isd; give the start as initial="
        )
    counts = len(layers.owner.P), getattr(layers.attribute("observation_space"), "n", size)
    is_listed = isinstance(given, list | tuple) or np.ndim(given) == 1
    count = len(given) if is_listed and len(given) in counts else size
    start = shaped("initial", given, {"[s]": (Names("state", count),)}, ANY_LABELS)
    return np.append(start, np.zeros(max(size - count, 0)))


def _tiles(desc: Any, size: int) -> dict[str, Bools]:
    tiles = np.ravel(desc)
    if (
        len(tiles) != size
        or tiles.dtype.kind != "S"
        or not set(tiles.tolist()) <= {b"S", b"F", b"H", b"G"}
    ):
        return {}
    return {"hole": tiles == b"H", "goal": tiles == b"G"}

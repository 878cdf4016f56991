"""From an option to the history that it stands for, by name, and back."""

from collections.abc import Hashable, Iterable
from itertools import islice

from cpomdp_ilp._util import checks
from cpomdp_ilp.errors import CpomdpError
from cpomdp_ilp.inputs.names import in_order
from cpomdp_ilp.model.internals import tables_of
from cpomdp_ilp.model.pomdp import POMDP
from cpomdp_ilp.model.problem import MAX_HORIZON
from cpomdp_ilp.policy.graph import UNSEEN
from cpomdp_ilp.tree.tree import Histories


def history_of(model: POMDP, histories: Histories, option: int) -> tuple[Hashable, ...]:
    """The actions and observations that lead to `option`, and its own action."""
    items: list[Hashable] = []
    for taken in histories.path(option)[1:]:
        seen = histories.seen[histories.edge_into[histories.node_of[taken]]]
        items += model.observations[seen], model.actions[histories.action[taken]]
    return tuple(items if tables_of(model).initial_observation is not None else items[1:])


def option_of(model: POMDP, histories: Histories, history: Iterable[Hashable]) -> int:
    """The option whose history is `history`."""
    given = (
        [history]
        if not checks.is_collection(history)
        else [*islice(in_order("a history", history), 2 * MAX_HORIZON + 1)]
    )
    tables = tables_of(model)
    items = (
        given if tables.initial_observation is not None else [model.observations[UNSEEN], *given]
    )
    if len(items) % 2 or not items:
        raise CpomdpError(
            f"{tuple(given)} is no history; alternate actions and observations, ending in an action"
        )
    tree, option = histories.tree, 0
    for observation, action in zip(items[::2], items[1::2], strict=True):
        seen, taken = (
            tables.observations.index(observation),
            tables.actions.index(action),
        )
        edges = range(*tree.child_start[option : option + 2])
        matches = [
            candidate
            for edge in edges
            if histories.seen[edge] == seen
            for candidate in range(*tree.option_start[tree.child[edge] :][:2])
            if histories.action[candidate] == taken
        ]
        if not matches:
            raise CpomdpError(
                f"the history {tuple(given)} has no variable: it has probability 0, "
                "takes an unavailable action, or passes the horizon"
            )
        option = matches[0]
    return option

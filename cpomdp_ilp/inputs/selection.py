"""Choosing a set of states: by name, index, label, pattern, expression, mask or predicate."""

import math
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from fnmatch import translate
from functools import cache
from itertools import islice
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy import sparse

from cpomdp_ilp._util import checks
from cpomdp_ilp._util.arrays import Bools
from cpomdp_ilp._util.frozen import FrozenDict, FrozenList, read_only
from cpomdp_ilp.errors import CpomdpError, CpomdpWarning, unknown
from cpomdp_ilp.inputs.by_scenario import ByScenario
from cpomdp_ilp.inputs.callbacks import check_signature
from cpomdp_ilp.inputs.expressions.states import Masks, Scope, Variables
from cpomdp_ilp.inputs.labelled import Defaulted, Frame, as_frame, positions
from cpomdp_ilp.inputs.labels import satisfying
from cpomdp_ilp.inputs.names import Names

_MOST_ITEMS = 20_000_000  # An iterator may never end.


def owned_selector(chosen: Any) -> Any:
    """A read-only copy of a choice of states, which needs no model yet."""
    if callable(chosen) or isinstance(chosen, bytes | tuple | range | frozenset | ByScenario):
        return chosen
    if sparse.issparse(chosen) or np.ma.is_masked(chosen):
        raise CpomdpError("choose states by a list or a plain array, not a sparse or masked one")
    if isinstance(chosen, np.ndarray):
        if chosen.size > _MOST_ITEMS and chosen.ndim > 1:
            raise CpomdpError(
                f"states are chosen by a list, not by a table of shape {chosen.shape}"
            )
        return read_only(chosen.copy())
    if getattr(chosen, "default_factory", None) and chosen.default_factory() in (True,):
        return Defaulted(chosen, True)
    if isinstance(chosen, Defaulted):
        return chosen
    if isinstance(chosen, Mapping | set):
        return FrozenDict(chosen) if isinstance(chosen, Mapping) else frozenset(chosen)
    if (frame := as_frame(chosen)) or not checks.is_collection(chosen):
        return frame or chosen
    items = FrozenList(islice(chosen, _MOST_ITEMS + 1))
    if len(items) > _MOST_ITEMS:
        raise CpomdpError(f"over {_MOST_ITEMS:,} states were listed; give a mask or a predicate")
    return items


def as_data(states: Names, mask: Bools) -> Frame:
    """A selector for the states of `mask`, to stand in for a predicate, which may not pickle."""
    return Frame(mask, (FrozenList(states.labels),))


def select_states(
    name: str, states: Names, variables: Variables, labelled: Masks, chosen: Any
) -> Bools:
    """The mask of the `chosen` states. docs/selecting-states.md says how a text is read."""
    if callable(chosen):
        chosen = check_signature(name, chosen, "state")
        return np.array(checks.truths(name, map(chosen, states.labels)))
    chosen = owned_selector(chosen)
    chosen = chosen.filled(states) if isinstance(chosen, Defaulted) else chosen
    if isinstance(chosen, Mapping) and any(value is not None for value in chosen.values()):
        return _by_label(name, states, chosen, chosen, list(chosen.values()))
    if isinstance(chosen, Frame):
        if chosen.values.ndim != 1:
            raise CpomdpError(f"{name} has several columns; give one")
        values, labels = chosen.values.tolist(), chosen.labels[0]
        is_named = not isinstance(labels, range) and not all(
            isinstance(x, Integral) for x in labels
        )
        if _is_mask(states, values) or (is_named and values and all(map(_is_flag, values))):
            return _by_label(name, states, chosen, labels, values)
        if values and all(map(_is_flag, values)) and all(values):
            cause = f"{name} may be a filtered mask, whose index holds the states"
            cure = "pass its index, or else its tolist()"
            if len(values) > 1:
                raise CpomdpError(f"{cause}; {cure}")
            warnings.warn(f"{cause}, and is read as state 1; {cure}", CpomdpWarning, stacklevel=2)
        chosen = values
    if isinstance(chosen, np.ndarray):
        if chosen.dtype == bool and chosen.shape == (len(states),):
            return np.array(chosen)
        chosen = chosen.tolist()
    is_a_name = (
        isinstance(chosen, tuple | frozenset)
        and len(chosen) > 0
        and states.find(chosen) is not None
    )
    if is_a_name or isinstance(chosen, bytes) or not checks.is_collection(chosen):
        chosen = [chosen]
    if isinstance(chosen, list | tuple) and _is_mask(states, chosen):
        if len(chosen) != len(states):
            raise CpomdpError(f"a mask of states needs {len(states)} entries, not {len(chosen)}")
        return np.array(chosen, bool)
    return _by_item(name, states, variables, labelled, chosen)


def _is_flag(item: object) -> bool:
    return isinstance(item, Real | np.bool_) and item in (0, 1)


def _is_mask(states: Names, items: Sequence[Any]) -> bool:
    """True and False are. So is a 0 or 1 for each state, unless it also reads as states."""
    if not (items and all(map(_is_flag, items))):
        return False
    if any(isinstance(item, bool | np.bool_) for item in items):
        return True
    if len(items) != len(states):
        return False
    return len(set(items)) < len(items) or None in map(states.find, items)


def _by_label(name: str, states: Names, table: Any, labels: Any, values: list[Any]) -> Bools:
    for value in values:
        if not _is_flag(value):
            raise CpomdpError(f"{name} must label each state True or False, not {value!r}")
    mask = np.zeros(len(states), bool)
    mask[positions(name, table, labels, states, (Mapping,))] = values
    return mask


def _by_item(name: str, states: Names, variables: Variables, labelled: Masks, items: Any) -> Bools:
    mask = np.zeros(len(states), bool)
    scope = cache(lambda: Scope(states.labels, variables, labelled))
    for item in items:
        if not isinstance(item, str):
            mask[states.index(item)] = True
        elif (at := states.find(item)) is None:
            mask |= _by_text(name, states, variables, labelled, scope, item)
        elif states.labels[at] != frozenset([item]):
            mask[at] = True
        elif item in labelled:  # In RDDL, a state with one true fluent prints as that fluent.
            mask |= labelled[item]
        else:
            mask[at] = True
            _warn_if_ambiguous(scope(), item, np.arange(len(states)) == at, "one state's name")
    if len(items) > 2 and all(map(_is_flag, items)):
        warnings.warn(
            f"{name} looks like a mask, but has {len(items)} entries for {len(states)} states, "
            "so it is read as a list of states",
            CpomdpWarning,
            stacklevel=2,
        )
    return mask


def _by_text(
    name: str,
    states: Names,
    variables: Variables,
    labelled: Masks,
    scope: Callable[[], Scope],
    text: str,
) -> Bools:
    """The short forms come first, as they take names of any spelling. Then comes an expression."""
    if (of_labels := satisfying(labelled, text)) is not None:
        return of_labels
    if labelled and not variables and "=" in text and (found := _with_words(states, text)).any():
        return found
    try:
        if variables and "=" in text:
            found = np.all([_with_value(variables, term) for term in text.split("&")], axis=0)
        else:
            found = _matching(states, text)
    except CpomdpError as error:
        refusal = error
    else:
        if set(text) & set("*?"):
            _warn_if_ambiguous(scope(), text, found, "a pattern")
        return found
    try:
        found = scope().satisfying(text)
    except CpomdpError:
        names = scope().names
        if names and not re.search(r"[\[*?=<>&|!~()\"+/^]", text) and text not in names:
            known = [*names, *states.labels[:999]]
            raise CpomdpError(unknown("label or state", text, known)) from None
        # A wildcard that ends a word belongs to a pattern, and not to an expression.
        is_pattern = re.search(r"\[|(^|=)\s*[*?]|[*?]\s*($|&)|^[\w*?-]*[*?][\w*?-]*$", text)
        if is_pattern or not names:
            raise refusal from None
        raise
    if not found.any():
        message = f"{text!r} holds in no state, so it adds none to {name}; check its values"
        warnings.warn(message, CpomdpWarning, stacklevel=2)
    return found


def _warn_if_ambiguous(scope: Scope, text: str, found: Bools, reading: str) -> None:
    with suppress(CpomdpError):
        if (scope.satisfying(text) != found).any():
            message = (
                f"{text!r} is read as {reading}, and as an expression it selects other states; "
                f"for those, write '({text})'"
            )
            warnings.warn(message, CpomdpWarning, stacklevel=2)


def _with_words(states: Names, item: str) -> Bools:
    """For `x=3 & y=0`, the states with both words in their names, as in "done=false x=3 y=0"."""
    words = {"".join(term.split()) for term in item.split("&")}
    return np.array([words <= set(str(name).split()) for name in states.labels])


def _matching(names: Names, pattern: str) -> Bools:
    mask = np.zeros(len(names), bool)
    if names.find(pattern) is not None or not set(pattern) & set("*?["):
        mask[names.index(pattern)] = True
        return mask
    matches = re.compile(translate(pattern)).match
    mask[:] = [matches(str(label)) is not None for label in names.labels]
    if not mask.any():
        raise CpomdpError(f"the pattern {pattern!r} matches no {names.kind}; check the spelling")
    return mask


def _with_value(variables: Variables, term: str) -> Bools:
    name, _, value = (part.strip() for part in term.partition("="))
    if name not in variables:
        raise CpomdpError(unknown("state variable", name, variables))
    sizes = [len(values) for values in variables.values()]
    axis = list(variables).index(name)
    wanted = _matching(Names(f"value of {name}", sizes[axis], variables[name]), value)
    return np.tile(np.repeat(wanted, math.prod(sizes[axis + 1 :])), math.prod(sizes[:axis]))

"""Choosing a set of states: by name, index, pattern, variable's value, mask or predicate."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from fnmatch import translate
from typing import Any

import numpy as np

from cpomdp_ilp._util.arrays import Bools
from cpomdp_ilp.errors import CpomdpError, unknown
from cpomdp_ilp.model.names import Names

Variables = Mapping[str, Sequence[str]]


def select_states(states: Names, variables: Variables, chosen: Any) -> Bools:
    """The mask of the `chosen` states. An exact name wins over a pattern."""
    if callable(chosen):
        return np.array([bool(chosen(state)) for state in states.labels])
    if isinstance(chosen, np.ndarray):
        chosen = chosen.tolist()
    is_a_name = isinstance(chosen, tuple) and len(chosen) > 0 and states.find(chosen) is not None
    if is_a_name or isinstance(chosen, str) or not isinstance(chosen, Iterable):
        chosen = [chosen]
    items = list(chosen)
    if items and all(isinstance(item, bool | np.bool_) for item in items):
        if len(items) != len(states):
            raise CpomdpError(f"a mask of states needs {len(states)} entries, not {len(items)}")
        return np.array(items)
    mask = np.zeros(len(states), bool)
    for item in items:
        if not isinstance(item, str) or states.find(item) is not None:
            mask[states.index(item)] = True
        elif variables and "=" in item:
            terms = [_with_value(variables, term) for term in item.split("&")]
            mask |= np.logical_and.reduce(terms)
        else:
            mask |= _matching(states, item)
    return mask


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

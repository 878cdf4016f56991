"""Actions that are made of others: RDDL's joint ones, and PRISM's second choices with one label.

A cost or a hazard that names an action must not be evaded by taking it under such a name.
"""

from collections.abc import Iterator, Mapping
from typing import Any

from cpomdp_ilp.inputs.names import Names

#: For each such action, those that it is made of.
Parts = Mapping[int, tuple[int, ...]]


def left_out(parts: Parts, actions: Names, given: Any) -> Parts:
    """Those that the mappings in `given` do not name, while they name a part."""
    named = set(map(actions.find, _keys(given))) if parts else set()
    return {a: own for a, own in parts.items() if a not in named and named & set(own)}


def _keys(given: Any) -> Iterator[Any]:
    """Only text and sets name such actions. A number may be a state's, or a step's."""
    if isinstance(given, Mapping):
        yield from (key for key in given if isinstance(key, str | frozenset))
    if isinstance(given, Mapping | list | tuple):
        for part in given.values() if isinstance(given, Mapping) else given:
            yield from _keys(part)

"""The names of states, actions and observations, and pyRDDLGym's dicts of the same values."""

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from cpomdp_ilp.errors import CpomdpError, unknown


class Fluents(frozenset[str]):
    """The names of the fluents that are true, and `name=value` for those that are not bool."""

    _vocabulary: "Vocabulary | None" = None

    def as_dict(self) -> dict[str, bool | str]:
        """An action as pyRDDLGym's `env.step` takes it."""
        pairs = (word.partition("=")[::2] for word in self)
        return {name: {"": True, "false": False}.get(value, value) for name, value in pairs}

    def from_valuation(self, valuation: Mapping[str, Any]) -> "Fluents | None":
        """The name for other values of the same fluents.

        Args:
            valuation: An observation or a state as pyRDDLGym gives it, vectorized or not.

        Returns:
            None if this is an action, or a state that holds more than pyRDDLGym's does.

        Raises:
            CpomdpError: If a fluent is unknown or missing, or a value is not of its type.
        """
        return None if self._vocabulary is None else self._vocabulary.read(valuation)

    def __str__(self) -> str:
        return " ".join(sorted(self)) or "none"

    def __repr__(self) -> str:
        return f"{{{', '.join(map(repr, sorted(self)))}}}" if self else "frozenset()"


class Vocabulary:
    """All the fluents of a state or of an observation. A name lists only the true ones."""

    def __init__(self, lifted: Any, fluents: Iterable[str]) -> None:
        self._arrays: dict[str, tuple[tuple[int, ...], list[str]]] = {}  # shape and ground names
        self._ranges: dict[str, Any] = {}  # "bool", "int" or a list of objects
        for name in fluents:
            kind, names = lifted.variable_ranges[name], lifted.variable_groundings[name]
            self._arrays[name] = tuple(lifted.object_counts(lifted.variable_params[name])), names
            self._ranges |= dict.fromkeys(names, lifted.type_to_objects.get(kind, kind))

    def name(self, words: Iterable[str]) -> Fluents:
        name = Fluents(words)
        name._vocabulary = self  # noqa: SLF001
        return name

    def read(self, valuation: Mapping[str, Any]) -> Fluents:
        arrays = {key: np.asarray(value, object) for key, value in valuation.items()}
        if arrays and all(own is None for array in arrays.values() for own in array.flat):
            raise CpomdpError(
                "this is the empty observation of env.reset, which comes before the first action; "
                "here, give only those of env.step"
            )
        values: dict[str, Any] = {}
        for key, array in arrays.items():
            if key not in self._arrays and key not in self._ranges:
                raise CpomdpError(unknown("fluent", key, self._ranges))
            shape, names = self._arrays.get(key, ((), [key]))
            if array.shape not in (shape, shape or (1,)) or not values.keys().isdisjoint(names):
                raise CpomdpError(f"give the fluent {key} once, with values of shape {shape}")
            values.update(zip(names, array.flat, strict=True))
        for name in (name for name in self._ranges if name not in values):
            raise CpomdpError(f"the fluent {name} has no value; give the whole dict of pyRDDLGym")
        return self.name(filter(None, (self._word(*pair) for pair in values.items())))

    def _word(self, name: str, value: Any) -> str | None:
        kind, value = self._ranges[name], value.item() if isinstance(value, np.generic) else value
        if kind == "bool" and isinstance(value, Real) and value in (0, 1):
            return name if value else None
        if kind == "int" and isinstance(value, Real) and float(value).is_integer():
            return f"{name}={int(float(value))}"
        if isinstance(kind, list):
            if isinstance(value, str) and value.removeprefix("@") in kind:
                return f"{name}={value.removeprefix('@')}"
            if type(value) is int and 0 <= value < len(kind):
                return f"{name}={kind[value]}"
        needed = f"one of {kind[:8]}" if isinstance(kind, list) else kind
        raise CpomdpError(f"the fluent {name} is given {value!r}, and must be {needed}")

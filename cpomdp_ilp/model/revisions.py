"""Assigning to a model or a problem, so that nothing built from it goes stale.

An assignment is a `replace` in place. A problem follows its model. Whatever was worked out from a
problem, such as a plan or an ILP, holds on to the problem as it was.
"""

import warnings
from collections.abc import Iterator
from difflib import get_close_matches
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

from cpomdp_ilp._util.frozen import ReadOnlyError, Refreezing
from cpomdp_ilp.errors import CpomdpWarning

# Each belongs to one object, and to none of its copies.
_PERSONAL = ("_snapshot", "_is_snapshot", "_problems")


class Revisable(Refreezing):
    _ARGUMENTS: ClassVar[tuple[str, ...]]
    _is_built = _is_snapshot = False

    def replace(self, **changes: Any) -> Any:
        raise NotImplementedError

    def __setattr__(self, name: str, value: object) -> None:
        if self._is_built and name in self._ARGUMENTS and not self._is_snapshot:
            # All is built before anything changes, as any part may be refused.
            for target, state in list(self._revisions(self.replace(**{name: value}))):
                vars(target).pop("_snapshot", None)
                target.__setstate__(state)
        else:
            self._check_is_own(name)
            if self._is_built and name[0] != "_" and name not in vars(self):
                self._check_is_no_slip(name)
            super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        self._check_is_own(name)
        super().__delattr__(name)

    def __getstate__(self) -> dict[str, Any]:
        return self._state()

    def __copy__(self) -> Self:
        copied = object.__new__(type(self))
        copied.__setstate__(self._state())
        return copied

    def _state(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in _PERSONAL}

    def _revisions(self, fresh: Any) -> Iterator[tuple["Revisable", dict[str, Any]]]:
        """The new state of each object that changes if this one becomes `fresh`."""
        yield self, fresh._state()

    def _as_it_is(self) -> Self:
        """A copy that never changes. It shares all arrays."""
        if self._is_snapshot:
            return self
        if "_snapshot" not in vars(self):
            copied = object.__new__(type(self))
            for name, value in self._state().items():
                vars(copied)[name] = value._as_it_is() if isinstance(value, Revisable) else value
            copied._is_snapshot, self._snapshot = True, copied
        return self._snapshot

    def _check_is_no_slip(self, name: str) -> None:
        """An attribute of the user's own is fine, unless it looks like one that has an effect."""
        kind = type(self).__name__
        if isinstance(getattr(type(self), name, None), property):
            cure = "with_bounds(...)" if name == "bounds" else "replace(...)"
            raise ReadOnlyError(f"a {kind}'s {name} cannot be set; get a changed copy with {cure}")
        meant = {own: own for own in self._ARGUMENTS}
        if isinstance(model := vars(self).get("model"), Revisable):
            meant |= {own: f"model.{own}" for own in model._ARGUMENTS}
        for near in get_close_matches(name, meant, 1, 0.9):
            message = f"a {kind}'s {name} has no effect; did you mean {meant[near]}?"
            warnings.warn(message, CpomdpWarning, stacklevel=3)

    def _check_is_own(self, name: str) -> None:
        if self._is_built and name in self._ARGUMENTS:
            raise ReadOnlyError(
                f"this {type(self).__name__}'s {name} is in use as it is; "
                f"get a changed copy with replace({name}=...)"
            )


R = TypeVar("R")


class _Held(NamedTuple):
    original: Revisable
    snapshot: Revisable

    def current(self) -> Any:
        is_unchanged = vars(self.original).get("_snapshot") is self.snapshot
        return self.original if is_unchanged else self.snapshot

    def __reduce__(self) -> tuple[Any, ...]:
        return hold, (self.current(),)


def hold(original: Any) -> _Held:
    return _Held(original, original._as_it_is())


class Kept(Generic[R]):
    """An attribute that is the object given until that is assigned to, and then its old self."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, holder: object, owner: type | None = None) -> R:
        if holder is None:  # A dataclass asks for a default, and there is none.
            raise AttributeError(self._name)
        held: R = vars(holder)[self._name].current()
        return held

    def __set__(self, holder: object, value: R) -> None:
        vars(holder)[self._name] = hold(value)

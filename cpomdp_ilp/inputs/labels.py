"""Named sets of states."""

from collections.abc import Hashable, Iterator, Mapping, Sequence

import numpy as np

from cpomdp_ilp._util.arrays import Bools
from cpomdp_ilp.errors import CpomdpError
from cpomdp_ilp.inputs.expressions.states import Masks, Scope, Variables


class _UnknownLabelError(CpomdpError, KeyError):
    __str__ = CpomdpError.__str__


class Labels(Mapping[str, tuple[Hashable, ...]]):
    """Each label's states. An expression such as `"!safe & x>2"` is a key too."""

    def __init__(
        self, masks: Masks, states: Sequence[Hashable], variables: Variables | None = None
    ) -> None:
        self._masks, self._states, self._variables = masks, states, variables or {}

    def __getitem__(self, formula: str) -> tuple[Hashable, ...]:
        if not isinstance(formula, str):
            raise _UnknownLabelError(f"a label is a text, and {formula!r} is not")
        if (mask := satisfying(self._masks, formula)) is None:
            try:
                mask = Scope(self._states, self._variables, self._masks).satisfying(formula)
            except CpomdpError as error:
                raise _UnknownLabelError(str(error)) from None
        return tuple(self._states[s] for s in np.flatnonzero(mask).tolist())

    def __contains__(self, formula: object) -> bool:
        """A variable is no label, though it can be looked up."""
        return isinstance(formula, str) and satisfying(self._masks, formula) is not None

    def __iter__(self) -> Iterator[str]:
        return iter(self._masks)

    def __len__(self) -> int:
        return len(self._masks)

    def __repr__(self) -> str:
        counts = (
            f"{name!r}: {np.count_nonzero(mask)} states" for name, mask in self._masks.items()
        )
        return f"{{{', '.join(counts)}}}"


def satisfying(masks: Masks, formula: str) -> Bools | None:
    """For labels, of any spelling, joined by `!`, `&` and `|` alone. None for any other text."""
    if formula in masks:
        return masks[formula]
    clauses = [[*map(_literal, clause.split("&"))] for clause in formula.split("|")]
    if not all(name in masks for clause in clauses for name, _ in clause):
        return None
    each = [np.all([masks[name] != negated for name, negated in own], axis=0) for own in clauses]
    return np.asarray(np.any(each, axis=0))


def _literal(text: str) -> tuple[str, bool]:
    name = text.strip().lstrip("!~")
    return name.strip().strip('"'), (len(text.strip()) - len(name)) % 2 == 1

"""The task of finding the best plan on one tree."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from cpomdp_ilp._util.arrays import Floats
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp.core.incumbent import Incumbent
from cpomdp_ilp.tree.plans import to_graph
from cpomdp_ilp.tree.restrict import Mapping
from cpomdp_ilp.tree.tree import Histories


@dataclass(frozen=True)
class Task:
    """What a method is given: the budgets, the incumbent and the limits.

    `to_plan` and `admits` take counts on the whole tree. A plan that is not admitted breaks a
    constraint that is no budget, and is passed over.
    """

    capacity: Floats
    incumbent: Incumbent[Any]
    limits: Limits
    to_plan: Callable[[Floats], Any]
    admits: Callable[[Floats], bool] | None = None

    @classmethod
    def on(
        cls,
        histories: Histories,
        width: int,
        capacity: Floats,
        incumbent: Incumbent[Any],
        limits: Limits,
    ) -> "Task":
        """The task whose plans are graphs over `width` observations."""
        return cls(capacity, incumbent, limits, lambda counts: to_graph(histories, counts, width))

    def offer(self, value: float, counts: Floats, mapping: Mapping | None, stage: str) -> None:
        to_plan = self.to_plan  # Holding on to `self` would tie the incumbent to itself.

        def build() -> Any:
            return to_plan(counts if mapping is None else mapping.lift(counts))

        if value > self.incumbent.value and (
            self.admits is None or self.admits(counts if mapping is None else mapping.lift(counts))
        ):
            self.incumbent.offer(value, build, stage)

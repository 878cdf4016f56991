"""A value that differs between the scenarios of a model."""

from dataclasses import dataclass
from typing import Any, NoReturn

from cpomdp_ilp._util.frozen import Refreezing
from cpomdp_ilp.errors import CpomdpError


@dataclass(frozen=True, eq=False, repr=False)
class ByScenario(Refreezing):
    """A constraint or `replace` hands each scenario its own item. Any use as one table raises."""

    name: str
    items: tuple[Any, ...]

    def refuse(self, *_: object, **__: object) -> NoReturn:
        raise CpomdpError(
            f"the scenarios differ in their {self.name}, and one for all is needed here; read it "
            "from one of model.scenarios"
        )

    __array__ = __getitem__ = __invert__ = __or__ = __mul__ = __rmul__ = refuse

    def __repr__(self) -> str:
        return f"ByScenario({self.name}, {len(self.items)} scenarios)"


def in_scenario(given: Any, m: int, count: int) -> Any:
    """What `given` is in scenario `m` of `count`."""
    if not isinstance(given, ByScenario):
        return given
    if len(given.items) != count:
        raise CpomdpError(
            f"the {given.name} came from a model with {len(given.items)} scenarios, and this "
            f"one has {count or 'none'}; take it from this model"
        )
    return given.items[m]

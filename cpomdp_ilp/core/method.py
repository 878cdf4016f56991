"""The interface of a method."""

import math
from typing import ClassVar

from cpomdp_ilp.compile.instance import Instance
from cpomdp_ilp.core.context import Context


class Method:
    """An anytime algorithm. It offers solutions and dual bounds to the incumbent, in turns.

    Attributes:
        stage: Its name in results.
        is_exact: Whether it proves the optimum if it runs to its end.
        work: How much it has done. A unit takes about 1e-7 s, but no clock decides the count.
        bound: Its own dual bound.
        is_exhausted: Whether it has nothing left to do.
        num_variables: How many it holds, if it makes them itself.
    """

    stage: str
    is_exact: ClassVar[bool] = False
    work, bound, is_exhausted, num_subproblems = 0.0, math.inf, False, 0

    @property
    def num_variables(self) -> int | None:
        return None

    @classmethod
    def refusal(cls, instance: Instance, context: Context) -> str:
        """Why it cannot take `instance`, and what to use instead. It is empty if it can."""
        return ""

    @classmethod
    def accepts(cls, instance: Instance, context: Context) -> bool:
        return not (cls.__name__ in context.tuning.disabled or cls.refusal(instance, context))

    @classmethod
    def start(cls, instance: Instance, context: Context) -> "Method | None":
        """Set it up for a compiled instance that it accepts. None if that leaves nothing to do."""
        raise NotImplementedError

    def advance(self, work: float) -> None:
        """Go on for about so much `work`, and call `limits.check_time` every few milliseconds."""
        raise NotImplementedError

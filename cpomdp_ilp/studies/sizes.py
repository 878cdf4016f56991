"""The best value against the number of nodes."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import partial
from itertools import islice
from typing import Any

from cpomdp_ilp._util import checks
from cpomdp_ilp.compile.instance import Instance
from cpomdp_ilp.core.context import Context
from cpomdp_ilp.core.settings import Settings
from cpomdp_ilp.core.solution import Solution
from cpomdp_ilp.core.status import Limit
from cpomdp_ilp.errors import CpomdpError
from cpomdp_ilp.model.internals import snapshot_of
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.model.revisions import Kept
from cpomdp_ilp.model.team import Team, members_of
from cpomdp_ilp.results.result import brief_of, plan_of, plans_of
from cpomdp_ilp.solving.execute import execute
from cpomdp_ilp.solving.strategy import schedule
from cpomdp_ilp.solving.warm_start import offer_start
from cpomdp_ilp.studies.table import Table

_MOST_SIZES = 10_000


@dataclass(frozen=True)
class SizePoint:
    """The solve at one `max_nodes`, as in a result. What does not apply is None."""

    max_nodes: int
    num_nodes: int | None
    status: str
    value: float | None
    bound: float | None
    gap: float | None
    usage: tuple[float, ...] | None
    policy: Any = field(default=None, repr=False, compare=False)


class SizeFrontier(Table[SizePoint]):
    """A sequence of `SizePoint`, in rising order of size. It comes from `size_frontier`."""

    _FORMAT = "cpomdp-ilp size frontier"
    problem = Kept[Problem | Team]()

    def __init__(self, problem: Problem | Team, rows: list[SizePoint], is_complete: bool) -> None:
        super().__init__(rows, is_complete)
        self.problem = problem

    def _records(self) -> list[dict[str, Any]]:
        names = [item.name for item in fields(SizePoint) if item.name != "policy"]
        return [{name: getattr(point, name) for name in names} for point in self.rows]

    def _shown(self) -> list[dict[str, object]]:
        return [own | {"gap": own["gap"] and f"{own['gap']:.2%}"} for own in self._records()]


def size_frontier(
    problem: Problem | Team, sizes: Iterable[int] = (1, 2, 4, 8, 16), **settings: Any
) -> SizeFrontier:
    """Find the best controller at each of several sizes, to see what simplicity costs.

    Each solve starts from the one before, so a larger size never has a worse value. Ctrl-C keeps
    the sizes that are done.

    Args:
        problem: A `Problem` or a `Team`.
        sizes: The values of `max_nodes`.
        **settings: Arguments of `solve`. A time limit holds for each size.

    Returns:
        A point for each size.

    Raises:
        CpomdpError: If a size is no whole number of at least 1, or a setting is invalid.

    Example:
        >>> [round(point.value, 1) for point in ci.size_frontier(ci.domains.tiger(4, 0.05), [1, 3])]
        [-4.0, -1.5]
    """
    members_of(problem)
    is_list = checks.is_collection(sizes) and not isinstance(sizes, bytes | Mapping)
    listed = list(islice(sizes, _MOST_SIZES + 1)) if is_list else []
    if not 0 < len(listed) <= _MOST_SIZES or "max_nodes" in settings:
        raise CpomdpError("give the values of max_nodes as a list in sizes, such as [2, 4, 8]")
    ordered, given = (
        sorted({checks.whole("a size", own, 1) for own in listed}),
        Settings.of(settings),
    )
    instance = Instance(problem if isinstance(problem, Team) else snapshot_of(problem))
    rows: list[SizePoint] = []
    for size in ordered:
        tried = replace(given, max_nodes=size)
        result = execute(instance, tried, partial(_after, rows[-1] if rows else None))
        outcome, plan = brief_of(result), plan_of(result) if result.has_plan else None
        if result.limit == Limit.INTERRUPT:
            break
        nodes = Solution.of_plans(plans_of(result)).num_nodes if result.has_plan else None
        figures = {name: outcome[name] for name in ("status", "value", "bound", "gap")}
        rows.append(
            SizePoint(size, nodes, **figures, usage=result.usage if plan else None, policy=plan)
        )
    return SizeFrontier(problem, rows, len(rows) == len(ordered))


def _after(earlier: SizePoint | None, instance: Instance, context: Context) -> None:
    """The usual strategy, with the policy of the size before as the start, unless one is better."""
    if (
        earlier
        and earlier.policy
        and instance.sign * (earlier.value or 0) > context.incumbent.value
    ):
        context.settings = replace(context.settings, warm_start=earlier.policy)
        offer_start(instance, context)
    schedule(instance, context)

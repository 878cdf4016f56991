"""Run budgets with a resolution: the policy of a restriction, and a relaxation's dual bound."""

from cpomdp_ilp.compile.instance import Instance
from cpomdp_ilp.core.context import Context, Strategy
from cpomdp_ilp.core.settings import Settings
from cpomdp_ilp.core.status import Limit
from cpomdp_ilp.errors import TooLargeError
from cpomdp_ilp.solving.subsolve import subsolve

_RESTRICTIONS_SHARE = 0.6  # of the time


def applies(instance: Instance, settings: Settings) -> bool:
    return instance.has_rounded_costs


def solve(instance: Instance, context: Context, strategy: Strategy | None = None) -> None:
    """`strategy` is for the restriction, if that takes another than the usual one."""
    restriction, gap = instance.with_rounded_costs(up=True), context.settings.gap / 2
    subsolve(restriction, context, gap, _RESTRICTIONS_SHARE, is_restriction=True, strategy=strategy)
    try:
        relaxed = subsolve(instance.with_rounded_costs(up=False), context, gap)
    except TooLargeError as error:
        context.limit = Limit.MEMORY
        context.note(f"there is no dual bound for the unrounded costs, as {error}")
        return
    context.incumbent.take_bound(relaxed.incumbent)
    context.limit = context.limit or relaxed.limit
    if not (context.incumbent.is_proved or context.limit):
        context.note(
            "rounding the costs up and rounding them down give different answers; a finer "
            "resolution (--resolution), or none, brings them together"
        )

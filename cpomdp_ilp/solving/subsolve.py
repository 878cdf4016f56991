"""Following a strategy under the limits, for the user's instance or for one on the way to it."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from cpomdp_ilp._util.limits import Limits, OutOfTime
from cpomdp_ilp.compile.instance import Instance
from cpomdp_ilp.core.context import Context, Strategy
from cpomdp_ilp.core.solution import Solution
from cpomdp_ilp.core.status import Limit
from cpomdp_ilp.errors import CpomdpError, SolverError, TooLargeError

_SECONDS_TO_VERIFY_A_STEP = 3e-4
_NO_MEMORY = "the machine ran out of memory; lower memory_limit, or the horizon"


def attempt(instance: Instance, context: Context, strategy: Strategy) -> CpomdpError | None:
    """Follow `strategy`, and set `context.limit` if it ends short of a proof.

    An error is raised only if there is no solution to return. Otherwise it is returned.
    """
    incumbent = context.incumbent
    steps = 0 if instance.is_endless else instance.subject.horizon
    context.limits.keep_back(steps * _SECONDS_TO_VERIFY_A_STEP)
    try:
        strategy(instance, context)
    except OutOfTime:
        context.limit = Limit.TIME
    except (MemoryError, TooLargeError, SolverError) as error:
        cause = error if isinstance(error, CpomdpError) else TooLargeError(_NO_MEMORY)
        if incumbent.bound == -math.inf:
            return None
        if not incumbent.candidates:
            raise cause from None
        context.limit = Limit.SOLVER if isinstance(error, SolverError) else Limit.MEMORY
        return cause.with_traceback(None)
    is_approximate = context.settings.backend == "fptas" or instance.has_rounded_costs
    if not (context.limit or incumbent.is_proved or is_approximate):
        is_late = context.was_short_of_time or context.limits.remaining <= 0
        context.limit = Limit.TIME if is_late else Limit.STALLED
    return None


def subsolve(
    instance: Instance,
    context: Context,
    gap: float,
    share: float = 1.0,
    *,
    is_restriction: bool = False,
    strategy: Strategy | None = None,
    **changes: Any,
) -> Context:
    """Solve another instance for the solve of `context`. This is the only way back in.

    Args:
        gap: The relative gap. The absolute one narrows with it.
        share: Of the time that is left.
        is_restriction: Whether its solutions are solutions of the outer instance. They are then
            passed on as they come, and so are its sizes and notes.
        strategy: In place of the usual one.
        changes: To the settings.

    Returns:
        The other solve's context, with its incumbent. Nothing in it has been verified.
    """
    given, limits = context.settings, context.limits
    limits.check_time()
    settings = replace(
        given,
        gap=gap,
        absolute_gap=given.absolute_gap * (min(gap / given.gap, 1.0) if given.gap else 0.5),
        executor=given.executor if instance.team else None,
        **changes,
    )
    own = Limits(max(share * limits.remaining, 0.0), given.memory_limit)
    inner = Context(instance, settings, own, context.strategy)
    incumbent = inner.incumbent
    if is_restriction and context.start:
        incumbent.offer(*context.start)

    def pass_on(_: object) -> None:
        for value, build, stage in incumbent.candidates[-1:] if is_restriction else ():
            context.incumbent.offer(value, partial(_without_figures, build), stage)
        context.record()

    inner.listener, strategy = pass_on, strategy or context.strategy
    assert strategy
    with context.stage("solve", "tree" if given.backend == "auto" else given.backend):
        error = attempt(instance, inner, strategy)
    context.was_short_of_time |= inner.limit == Limit.TIME
    if is_restriction:
        _adopt(context, inner, error)
    return inner


def _without_figures(build: Callable[[], Solution]) -> Solution:
    """Those were worked out under the other instance's constraints."""
    return replace(build(), figures=())


def _adopt(context: Context, inner: Context, error: CpomdpError | None) -> None:
    for name in ("num_variables", "is_estimate", "num_variables_left", "num_subproblems"):
        setattr(context.stats, name, getattr(inner.stats, name))
    for note in inner.notes:
        context.note(note)
    context.logs += inner.logs
    context.incumbent.is_overruled |= inner.incumbent.is_overruled
    context.limit = inner.limit
    if error:
        context.warn(f"the best plan so far is returned, as {error}")

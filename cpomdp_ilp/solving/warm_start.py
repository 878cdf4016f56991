"""The user's own policy as the first incumbent. One that does not fit is repaired, if it can be."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp.compile.instance import Instance
from cpomdp_ilp.controllers.local_search import LocalSearch
from cpomdp_ilp.core.context import Context
from cpomdp_ilp.core.incumbent import Candidate
from cpomdp_ilp.core.solution import Solution
from cpomdp_ilp.errors import CpomdpError, TooLargeError
from cpomdp_ilp.policy.evaluate import evaluate_with_size
from cpomdp_ilp.policy.mixture import Plan, plans_for
from cpomdp_ilp.policy.policy import Policy, graph_of
from cpomdp_ilp.solving import portfolio
from cpomdp_ilp.solving.scenarios import with_rows
from cpomdp_ilp.solving.subsolve import subsolve

STAGE = "warm start"
_SHARE_OF_TIME, _WORK = 0.2, 3e6  # for a repair
_FEWEST_NODES, _MOST_NODES = 8, 100  # of a repaired policy


def offer_start(
    instance: Instance, context: Context, objection: Callable[[Policy], str] | None = None
) -> str:
    """Returns why the start is not offered, if it is not. No limit cuts this short.

    `objection` says what else rules a policy out.
    """
    settings, reason = context.settings, ""
    try:
        mixtures = [mixture for _, mixture in plans_for(instance.subject, settings.warm_start)]
    except CpomdpError as error:
        raise CpomdpError(f"warm_start: {error}") from None
    choices: list[list[Plan]] = [list(mixtures)]
    if not settings.randomised:  # Of mixtures, each policy is tried by itself.
        count = max(map(len, mixtures))
        choices = [[own[j % len(own)][1] for own in mixtures] for j in range(count)]
    for plans in choices:
        solution, limits = Solution.of_plans(plans), Limits(gigabytes=settings.memory_limit)
        with context.stage("warm_start", STAGE):
            given = plans if instance.team else plans[0]
            evaluation = evaluate_with_size(instance.subject, given, limits=limits)[0]
        reason = evaluation.reason
        if settings.max_nodes and solution.num_nodes > settings.max_nodes:
            reason = f"it has {solution.num_nodes:,} nodes, and max_nodes is {settings.max_nodes:,}"
        elif objection and isinstance(plans[0], Policy):
            reason = reason or objection(plans[0])
        if not reason and (value := instance.sign * evaluation.value) > context.incumbent.value:
            context.start = Candidate(value, partial(lambda own: own, solution), STAGE)
            context.incumbent.offer(*context.start)
    return "" if context.start else reason


def repair_start(instance: Instance, context: Context, reason: str, is_possible: bool) -> None:
    """By a short local search from the start, and a note that says what came of it."""
    note = f"the warm start does not fit, as {reason}"
    context.notes.append(f"{note}; it was not used")
    if not is_possible:
        return

    def strategy(instance: Instance, inner: Context) -> None:
        starts = [graph_of(policy) for _, policy in inner.settings.starts]
        size = min(max(_FEWEST_NODES, *(len(own.action) + 1 for own in starts)), _MOST_NODES)
        if portfolio.prepare(instance, inner):
            search = LocalSearch(instance, inner, min(size, inner.settings.max_nodes or size))
            for graph in starts:
                search.learn_from(graph)
            search.advance(_WORK)

    place = len(context.notes) - 1
    with suppress(TooLargeError):
        plain = with_rows(instance)
        found = subsolve(plain, context, 0.0, _SHARE_OF_TIME, strategy=strategy).incumbent
        context.was_short_of_time = False
        for value, build, _ in found.candidates[-1:]:
            context.incumbent.offer(value, build, "repair")
            context.notes[place] = (
                f"{note}; it was repaired, to a value of {instance.sign * value:.6g}"
            )

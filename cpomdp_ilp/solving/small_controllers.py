"""A limit on the nodes: the problem without it is a relaxation, and its policy one to imitate."""

from contextlib import suppress
from dataclasses import dataclass, field

from cpomdp_ilp.compile.instance import Instance
from cpomdp_ilp.controllers.enumeration import Enumeration, log_count, log_work
from cpomdp_ilp.controllers.local_search import LocalSearch
from cpomdp_ilp.core.context import Context
from cpomdp_ilp.core.incumbent import Incumbent
from cpomdp_ilp.core.settings import Settings
from cpomdp_ilp.core.solution import Solution
from cpomdp_ilp.errors import TooLargeError
from cpomdp_ilp.policy.policy import graph_of
from cpomdp_ilp.solving import portfolio
from cpomdp_ilp.solving.scheduler import Scheduler, advance
from cpomdp_ilp.solving.subsolve import subsolve

_ROUGH_GAP = 1e-3  # A limit on the nodes mostly costs more.
# The problem with no limit on the nodes gets a larger share of the time where it is imitated
# closely.
_SHARES_OF_TIME, _LARGE = (0.15, 0.35), 50
# As powers of ten: the work of an enumeration that is left to run to its end, and the most
# controllers for which one is tried. Its bounds leave out most of them.
_SURE_WORK, _FEW = 8.5, 10


@dataclass
class UnlimitedCache:
    """What was found with no limit on the nodes, by the capacities."""

    found: dict[bytes, Incumbent[Solution]] = field(default_factory=dict)


def applies(instance: Instance, settings: Settings) -> bool:
    return settings.max_nodes is not None


def solve(instance: Instance, context: Context) -> None:
    settings, incumbent, tuning = context.settings, context.incumbent, context.tuning
    size, is_pricing = settings.max_nodes or 0, instance.objective is not None
    if not portfolio.prepare(instance, context):
        return
    search = LocalSearch(instance, context, size)
    for _, start in settings.starts if not is_pricing else ():
        search.learn_from(graph_of(start))
    advance(context, search, tuning.first_try)
    gap = max(settings.gap, _ROUGH_GAP)
    unlimited = _without_the_limit(instance, context, gap)
    is_near = incumbent.bound <= incumbent.value + 2 * gap * abs(incumbent.value)
    if incumbent.candidates and is_near and not incumbent.is_proved and gap > settings.gap:
        instance.cache(UnlimitedCache).found.clear()
        unlimited = _without_the_limit(instance, context, settings.gap) or unlimited
    if incumbent.is_proved:
        return
    graph = unlimited.best.only_graph if unlimited and unlimited.best else None
    try:
        if graph:
            search.learn_from(graph)
        _search(instance, context, search)
    finally:
        if unlimited and graph and unlimited.value > incumbent.value and not is_pricing:
            value, nodes = instance.sign * unlimited.value, len(graph.action) - 1
            context.note(f"with no limit on its size, a plan of {nodes:,} nodes has {value:.6g}")


def _search(instance: Instance, context: Context, search: LocalSearch) -> None:
    size, scheduler, is_sure = context.settings.max_nodes or 0, Scheduler(context, search), False
    if not instance.is_endless and log_count(instance, size) <= _FEW:
        with suppress(TooLargeError):
            scheduler.add(Enumeration(instance, context, size, search.weights()))
            is_sure = log_work(instance, size) <= _SURE_WORK
    if instance.objective is not None and not is_sure:  # Pricing is repeated many times.
        scheduler.round(3 * context.tuning.turn)
    else:
        scheduler.run(lambda: not (is_sure and len(scheduler) > 1))


def _without_the_limit(
    instance: Instance, context: Context, gap: float
) -> Incumbent[Solution] | None:
    """Take its dual bound, and its policy if that is small enough."""
    cache, key = instance.cache(UnlimitedCache).found, instance.capacity.tobytes()
    if key not in cache:
        try:
            share = _SHARES_OF_TIME[(context.settings.max_nodes or 0) > _LARGE]
            inner = subsolve(instance, context, gap, share, max_nodes=None)
        except TooLargeError:
            return None
        cache[key], context.was_short_of_time = inner.incumbent, False
        inner.incumbent.on_change = lambda: None
    found = cache[key]
    context.incumbent.take_bound(found)
    for value, build, stage in found.candidates[-1:]:
        if len(build().only_graph.action) - 1 <= (context.settings.max_nodes or 0):
            context.incumbent.offer(value, build, stage)
    return found

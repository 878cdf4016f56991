"""Small problems, sent down the routes that large ones take."""

import math

from cpomdp_ilp.compile.instance import Instance
from cpomdp_ilp.core.settings import Settings
from cpomdp_ilp.core.tuning import Tuning
from cpomdp_ilp.search.tree_search import ParetoSearch
from cpomdp_ilp.solving import portfolio
from cpomdp_ilp.solving.execute import execute
from cpomdp_ilp.solving.scheduler import advance
from cpomdp_ilp.solving.strategy import schedule
from cpomdp_ilp.tree.build import Trees

_NEVER_BUILT = {"repetitive": math.inf, "large_tree": -1, "wide_policy": 0}
LAZY = Tuning(**_NEVER_BUILT)
NO_TREE = Tuning(large_per_history_tree=0, large_tree=0, small_forest=0, short_per_history_tree=8)
#: A solve with no proof in reach stalls within a second.
IMPATIENT = Tuning(demands=((4e6, 0.5),))
TUNINGS = {
    "lazy": LAZY,
    "truncated": Tuning(**_NEVER_BUILT, patience=0.0),
    "pareto": Tuning(),
    "short lists": Tuning(list_lengths=(2,)),
    "priced": Tuning(small_forest=0),
    "no tree": NO_TREE,
}
#: The routes of the tree search that apply to one problem with overall constraints.
FORCED = ("lazy", "truncated", "pareto")


def solve_tuned(problem, tuning, *arguments, **settings):
    """As `ci.solve`."""
    return execute(Instance(problem), Settings(*arguments, tuning=tuning, **settings))


def solve_by(route, problem, *arguments, **settings):
    """As `ci.solve`. A route is a backend, or a key of `TUNINGS` for the tree search."""
    backend, tuning = ("tree", TUNINGS[route]) if route in TUNINGS else (route, Tuning())
    strategy = _pareto_lists_first if route == "pareto" else schedule
    settings = Settings(backend, *arguments, tuning=tuning, **settings)
    return execute(Instance(problem), settings, strategy)


def _pareto_lists_first(instance, context):
    is_plain = not (instance.team or instance.has_rounded_costs or context.settings.randomised)
    if is_plain and ParetoSearch.accepts(instance, context):
        if not portfolio.prepare(instance, context):
            return
        whole = Trees(instance, context).whole(merge=False)
        lists = ParetoSearch.after_presolve(whole, context)
        assert lists is None or advance(context, lists)
    if not context.incumbent.is_settled:
        schedule(instance, context)

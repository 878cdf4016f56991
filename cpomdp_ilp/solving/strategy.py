"""What runs when.

The first reduction that applies takes the instance. It solves simpler ones, which come back here:

    scenarios          The block-diagonal model, with the budget rows that are needed.
    rounded_costs      A run budget with a resolution: a restriction and a relaxation.
    teams              The members' trees under one root, or else column generation.
    mixtures           Column generation, or the point-based method where the tree is out of reach.
    small_controllers  A limit on the nodes: local search and enumeration.
    per_history        The whole tree with its rows, or else restrictions and relaxations.

What is left is one problem with overall constraints, and goes to the backend that was asked for:

    auto, tree      Several methods take turns (`portfolio`). `auto` with `presolve=False` is HiGHS.
    a MIP solver    The tree, presolve, a warm start, the solver, and an audit (`on_tree`).
    any other       That one method of `METHODS`.

With no horizon there is no tree, so the point-based method runs alone. A long horizon gets
its first plans from that (`long_horizon`).
"""

from cpomdp_ilp.compile.instance import Instance
from cpomdp_ilp.core.context import Context
from cpomdp_ilp.core.method import Method
from cpomdp_ilp.core.settings import Settings
from cpomdp_ilp.errors import CpomdpError, TooLargeError
from cpomdp_ilp.heuristics import reactive
from cpomdp_ilp.point_based.method import PointBased
from cpomdp_ilp.search.fptas import Fptas
from cpomdp_ilp.solving import (
    long_horizon,
    mixtures,
    per_history,
    portfolio,
    rounded_costs,
    scenarios,
    small_controllers,
    teams,
)

REDUCTIONS = (scenarios, rounded_costs, teams, mixtures, small_controllers, per_history)
#: The methods that a user can name as the backend. `core.settings.BUILT_IN` lists the names too.
METHODS: dict[str, type[Method]] = {"fptas": Fptas, "graph": PointBased}


def schedule(instance: Instance, context: Context) -> None:
    """Work on `instance` until its incumbent is proved, or nothing is left to try."""
    settings = context.settings
    method = METHODS.get(settings.backend)
    if instance.is_endless:
        _check_needs_no_tree(settings)
        method = PointBased
    if method and (refusal := method.refusal(instance, context)):
        raise CpomdpError(refusal)
    for reduction in REDUCTIONS:
        if reduction is mixtures:  # It is one problem by now.
            reactive.offer_rules(instance, context)
        if reduction.applies(instance, settings):
            reduction.solve(instance, context)
            return
    if not (settings.backend in ("auto", "graph") and settings.presolve):
        _by_backend(instance, context, method)
        return
    long_horizon.offer_controllers(instance, context)
    try:
        if not context.incumbent.is_settled:
            _by_backend(instance, context, method)
    except TooLargeError:
        reactive.offer_rules(instance, context, is_last_resort=True)
        long_horizon.offer_controllers(instance, context, is_last_resort=True)
        raise


def _by_backend(instance: Instance, context: Context, method: type[Method] | None) -> None:
    settings = context.settings
    if not portfolio.prepare(instance, context):
        return
    if method:
        portfolio.run_alone(method, instance, context)
    elif settings.solver:
        portfolio.by_solver(instance, context, settings.solver)
    else:
        portfolio.search(instance, context)


def _check_needs_no_tree(settings: Settings) -> None:
    asked = {
        f"backend={settings.backend!r}": settings.backend not in ("auto", "graph"),
        f"formulation={settings.formulation!r}": settings.formulation != Settings.formulation,
        "presolve=False": not settings.presolve,
    }
    for name in (name for name, is_asked in asked.items() if is_asked):
        raise CpomdpError(
            f"{name} works on the tree of all histories, which needs a finite horizon; give one, "
            "or leave that setting out"
        )

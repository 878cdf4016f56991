"""Following a route under the limits."""

import math
from collections.abc import Callable

from cpomdp_ilp._util.interrupts import Interrupts
from cpomdp_ilp._util.limits import Limits, OutOfTime
from cpomdp_ilp.core.settings import Settings
from cpomdp_ilp.errors import CpomdpError, SolverError, TooLargeError
from cpomdp_ilp.mip import registry, worker
from cpomdp_ilp.model.constraints import ChanceConstraint, RunBudget
from cpomdp_ilp.model.internals import monitors_of
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.model.resolved import Risk
from cpomdp_ilp.model.team import Team, members_of
from cpomdp_ilp.results.progress import listening
from cpomdp_ilp.results.result import Limit, Result
from cpomdp_ilp.solving import parameters
from cpomdp_ilp.solving.cache import Cache
from cpomdp_ilp.solving.check import conclude
from cpomdp_ilp.solving.run import Run

_NO_MEMORY = "the machine ran out of memory; lower memory_limit, or the horizon"


def execute(
    problem: Problem | Team,
    settings: Settings,
    route: Callable[[Run], None],
    cache: Cache | None = None,
) -> Result:
    """Follow `route` until it ends, a limit is hit, or the user presses Ctrl-C."""
    members_of(problem)
    if settings.executor is not None and not isinstance(problem, Team):
        raise CpomdpError("an executor spreads the members of a Team; for one problem, use threads")
    limits = Limits(settings.seconds, settings.memory_limit)
    limits.keep_back(problem.horizon * parameters.SECONDS_TO_VERIFY_A_STEP)
    if settings.solver:
        registry.load(settings.solver)
        worker.prepare(settings.solver)
    with listening(settings.progress) as listener, Interrupts() as interrupts:
        run = Run(problem, settings, limits, listener, cache)
        _note_surprises(run)
        try:
            with interrupts.welcome():
                route(run)
        except OutOfTime:
            run.limit = Limit.TIME
        except MemoryError:
            _give_up(run, Limit.MEMORY, TooLargeError(_NO_MEMORY))
        except TooLargeError as error:
            _give_up(run, Limit.MEMORY, error)
        except SolverError as error:
            _give_up(run, Limit.SOLVER, error)
        while True:
            try:
                return conclude(run, interrupts)
            except KeyboardInterrupt:  # It is no signal's, so the listener has raised it.
                interrupts.came = True
                run.stop_reporting()


def _note_surprises(run: Run) -> None:
    problem = run.problem
    if problem.model.labels and run.incumbent.largest_reward == 0:
        run.note("every reward is 0; choose an objective (--reach, --maximize or --minimize)")
    for name, given, limit in zip(
        problem.constraint_names, problem.constraints, monitors_of(problem), strict=True
    ):
        if isinstance(given, RunBudget) and given.resolution:
            run.note(f"{name} counts each cost as rounded up to a multiple of {given.resolution:g}")
        is_empty = isinstance(limit, Risk) and not limit.failed.any() and not run.team
        if is_empty and isinstance(given, ChanceConstraint) and given.hazard is None:
            run.note(f"{name} has no risky state and no hazard, so no plan can break it")


def _give_up(run: Run, limit: Limit, error: CpomdpError) -> None:
    if run.incumbent.bound == -math.inf:
        return
    if not run.incumbent.candidates:
        raise error from None
    run.limit = limit
    run.warn(f"the best plan so far is returned, as {error}")

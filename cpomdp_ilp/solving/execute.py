"""One whole solve: schedule the methods, and verify what they found."""

from collections.abc import Callable

from cpomdp_ilp._util.interrupts import Interrupts
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp.compile.instance import Instance
from cpomdp_ilp.core.context import Context, Strategy
from cpomdp_ilp.core.settings import Settings
from cpomdp_ilp.errors import CpomdpError
from cpomdp_ilp.mip import registry, worker
from cpomdp_ilp.policy.policy import Policy
from cpomdp_ilp.results.progress import listening
from cpomdp_ilp.results.result import Result
from cpomdp_ilp.solving.strategy import schedule
from cpomdp_ilp.solving.subsolve import attempt
from cpomdp_ilp.solving.verification import verify
from cpomdp_ilp.solving.warm_start import offer_start, repair_start


def execute(
    instance: Instance,
    settings: Settings,
    strategy: Strategy = schedule,
    objection: Callable[[Policy], str] | None = None,
) -> Result:
    """Follow `strategy` until it ends, a limit is hit, or the user presses Ctrl-C.

    `objection` says what rules out a warm start, if there is more to keep than the constraints.
    """
    if settings.executor is not None and not instance.team:
        raise CpomdpError("an executor spreads the members of a Team; for one problem, use threads")
    limits = Limits(settings.seconds, settings.memory_limit)
    if settings.solver:
        registry.load(settings.solver)
        worker.prepare(settings.solver)
    with listening(settings.progress) as listener, Interrupts() as interrupts:
        context, error = Context(instance, settings, limits, schedule), None
        _note_surprises(instance, context)
        reason = offer_start(instance, context, objection) if settings.starts else ""
        context.listener = listener  # It may interrupt, which must not lose the start.

        def repairing(instance: Instance, context: Context) -> None:
            repair_start(instance, context, reason, is_possible=not (instance.team or objection))
            strategy(instance, context)

        with interrupts.welcome():
            error = attempt(instance, context, repairing if reason else strategy)
        if error:
            context.warn(f"the best plan so far is returned, as {error}")
        while True:
            try:
                return verify(instance, context, interrupts)
            except KeyboardInterrupt:  # It is no signal's, so the listener has raised it.
                interrupts.came, context.listener = True, None


def _note_surprises(instance: Instance, context: Context) -> None:
    if instance.problem.model.labels and context.incumbent.largest_reward == 0:
        context.note("every reward is 0; choose an objective (--reach, --maximize or --minimize)")
    for name, monitor in zip(instance.subject.constraint_names, instance.monitors, strict=True):
        # Another member of a team may have the risk that the first one lacks.
        if monitor.note and not (instance.team and monitor.fails_on_transitions):
            context.note(f"{name} {monitor.note}")

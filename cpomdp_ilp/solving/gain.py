"""What randomising could gain at most, which is worked out only if it is asked for."""

from contextlib import suppress

from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp.compile.bounds import rewards_bound
from cpomdp_ilp.core.settings import Settings
from cpomdp_ilp.errors import TooLargeError
from cpomdp_ilp.model.internals import has_every_history
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.model.team import Team, members_of
from cpomdp_ilp.solving import parameters
from cpomdp_ilp.solving.randomised import bound_mixtures
from cpomdp_ilp.solving.rounded_costs import has_rounded_costs, with_rounded_costs
from cpomdp_ilp.solving.run import Run
from cpomdp_ilp.solving.stand_ins import with_overall_bounds
from cpomdp_ilp.solving.teams import by_mixing


def bound_on_mixtures(
    subject: Problem | Team, gigabytes: float, known: float, least: float
) -> float:
    """Maximised, from `least` to `known`. Its effort is counted in work, so it repeats exactly."""
    from cpomdp_ilp.solving.routes import follow_route  # Every route ends in a result like this.

    known = min(known, sum(map(rewards_bound, members_of(subject))))
    subject = with_rounded_costs(subject, False) if has_rounded_costs(subject) else subject
    if isinstance(subject, Team):
        return max(known, least)
    settings = Settings("tree", gap=1e-6, memory_limit=gigabytes, randomised=True)
    run = Run(subject, settings, Limits(gigabytes=gigabytes))
    with suppress(TooLargeError, MemoryError):
        if has_every_history(subject) and run.size.num_variables <= parameters.SMALL_TREE / 10:
            by_mixing(run, follow_route)
        else:
            run = Run(with_overall_bounds(subject, 1.0), settings, run.limits)
            bound_mixtures(run, parameters.RANDOMISED_WORK)
    return max(min(run.incumbent.bound, known), least)

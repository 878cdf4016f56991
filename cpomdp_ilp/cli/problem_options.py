"""From the command line's options to a problem."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import zip_longest
from os.path import exists
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from cpomdp_ilp._util.confined import DEFAULT_GB, DEFAULT_SECONDS, Caps
from cpomdp_ilp.cli.sources import read_source
from cpomdp_ilp.cli.words import items, number_pairs, numbers, pairs, selections, steps
from cpomdp_ilp.errors import CpomdpError
from cpomdp_ilp.formats.problem_settings import ProblemSettings, build_problem, model_and_goal
from cpomdp_ilp.formats.sources import Reader, named_hazard, named_table
from cpomdp_ilp.model.constraints.base import Constraint
from cpomdp_ilp.model.constraints.chance import ChanceConstraint
from cpomdp_ilp.model.constraints.penalty import PenaltyConstraint
from cpomdp_ilp.model.constraints.run_budget import RunBudget
from cpomdp_ilp.model.internals import coverage_of, mask_of, tables_of
from cpomdp_ilp.model.pomdp import POMDP
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.model.team import MAX_MEMBERS, Team, members_of

_OF_ONE_PROBLEM = (
    *("risky", "risk_bound", "hazard", "penalty", "budget", "scope"),
    *("cost", "run_budget", "run_bound", "resolution", "team"),
)


@dataclass
class ProblemOptions:
    horizon: Annotated[
        int | None,
        Option(
            parser=steps,
            metavar="N|inf",
            help="The number of actions. A discounted model file needs none.",
        ),
    ] = None
    risky: Annotated[
        list[str] | None,
        Option(help="States, patterns, labels or expressions, with commas. Repeat for more."),
    ] = None
    risk_bound: Annotated[
        list[float] | None,
        Option(help="One for each --risky. Alone, it replaces the problem's own."),
    ] = None
    penalty: Annotated[
        list[str] | None,
        Option(
            help="action=cost,..., a reward structure, or a CSV or .pomdp file. Repeat for more."
        ),
    ] = None
    budget: Annotated[
        list[float] | None,
        Option(help="One for each --penalty. Alone, it replaces the problem's own."),
    ] = None
    full_horizon: Annotated[
        bool | None,
        Option(
            "--full-horizon/--may-stop",
            help="Act at every history, or let the plan stop.",
            show_default=False,
        ),
    ] = None
    discount: Annotated[float | None, Option(help="In place of the model's.")] = None
    terminal: Annotated[str | None, Option(help="States that absorb and earn nothing.")] = None
    hazard: Annotated[
        list[str] | None,
        Option(
            help="action=chance,..., a CSV file, or 'model' for its own. One for each --risk-bound."
        ),
    ] = None
    scope: Annotated[
        str | None, Option(help="overall or every_history, for every risk and penalty.")
    ] = None
    cost: Annotated[
        list[str] | None, Option(help="As --penalty, but for a run's own total. Repeat for more.")
    ] = None
    run_budget: Annotated[
        list[float] | None,
        Option(help="One for each --cost. Alone, it replaces the problem's own."),
    ] = None
    run_bound: Annotated[
        float | None, Option(help="How likely a run may be to overspend. The default is 0.")
    ] = None
    resolution: Annotated[float | None, Option(help="Round each --cost up to a multiple.")] = None
    team: Annotated[
        int | None, Option(min=1, max=MAX_MEMBERS, help="So many copies, which pool their bounds.")
    ] = None
    team_bounds: Annotated[
        str | None, Option(help="With commas, in place of the sums of the members' bounds.")
    ] = None

    const: Annotated[
        list[str] | None,
        Option(
            help="name=value,... for a PRISM program's constants, or an environment's settings."
        ),
    ] = None
    instance: Annotated[str | None, Option(help="The instance's file, for an RDDL domain.")] = None
    reach: Annotated[
        str | None, Option(help="Maximise the chance of reaching these states before a risky one.")
    ] = None
    maximize: Annotated[str | None, Option(help="A reward structure, as the objective.")] = None
    minimize: Annotated[str | None, Option(help="The same, as a cost.")] = None
    property: Annotated[
        str | None, Option(help="A PRISM property, which gives the objective and the horizon.")
    ] = None
    normalise: Annotated[
        bool, Option("--normalise", help="Scale each row of the file's probabilities to sum to 1.")
    ] = False
    repeat: Annotated[
        bool, Option("--repeat", help="Cycle through a list of models, as seasons do.")
    ] = False
    scenarios: Annotated[
        bool, Option("--scenarios", help="The listed models are scenarios, and not steps.")
    ] = False
    weights: Annotated[str | None, Option(help="Of the scenarios, with commas.")] = None
    read_time: Annotated[float, Option(help="Seconds for reading PRISM, DRN or RDDL.")] = (
        DEFAULT_SECONDS
    )
    read_memory: Annotated[float, Option(help="Gigabytes for the same.")] = DEFAULT_GB

    def load(
        self, source: str, horizon: int | None = None, bound: float | None = None
    ) -> Problem | Team:
        """`horizon` and `bound` stand in where neither the source nor the options give one."""
        return self._adapted(read_source(source, self._reader()), horizon, bound)

    def load_saved(self, source: str, horizon: int | None) -> Problem | Team:
        """With a policy file's `horizon`, unless the options or a property give one."""
        asked = self.horizon
        self.horizon = horizon if asked is None and self.property is None else asked
        given = read_source(source, self._reader())
        members = () if isinstance(given, POMDP) else members_of(given)
        if any(coverage_of(member.model).before_property for member in members):
            self.horizon = asked
        return self._adapted(given, None)

    def _reader(self) -> Reader:
        constants = pairs([item for text in self.const or () for item in _settings(text)])
        selectors = [*(self.risky or ()), *filter(None, (self.terminal, self.reach))]
        caps = Caps.of(self.read_time, self.read_memory)
        weights = None if self.weights is None else numbers("--weights", self.weights)
        rest = self.normalise, self.property, self.repeat, self.scenarios, weights
        return Reader(constants, self.instance, self.horizon, selectors, caps, *rest)

    def _adapted(
        self, given: Problem | POMDP | Team, horizon: int | None, bound: float | None = None
    ) -> Problem | Team:
        bounds = None if self.team_bounds is None else numbers("--team-bounds", self.team_bounds)
        if isinstance(given, Team):
            for name in (name for name in _OF_ONE_PROBLEM if getattr(self, name) is not None):
                raise CpomdpError(
                    f"--{name.replace('_', '-')} does not apply to a team's file; "
                    "edit its members' files, or give --team-bounds"
                )
            changed = cache(lambda member: self._applied(member, horizon, bound))
            return Team(map(changed, given.problems), bounds or given.bounds)
        if bounds and self.team is None:
            raise CpomdpError("--team-bounds needs a team; give its size with --team")
        problem = self._applied(given, horizon, bound)
        return problem if self.team is None else Team([problem] * self.team, bounds)

    def _applied(self, given: Problem | POMDP, horizon: int | None, bound: float | None) -> Problem:
        values, model = dict(vars(self)), model_and_goal(given)[0]
        if isinstance(given, POMDP) and self.horizon is None and self.property is None:
            values["horizon"] = horizon and min(horizon, given.max_horizon or horizon)
        if self.terminal is not None:  # The flag adds to the model's own terminal states.
            added = mask_of(model, _states(model, self.terminal), "terminal")
            values["terminal"] = tables_of(model).terminal | added
        if self.reach is not None:
            values["reach"] = _states(model, self.reach)
        own = list(given.constraints) if isinstance(given, Problem) else []
        settings = ProblemSettings.among(values)
        return build_problem(given, settings, lambda new, _: self._constraints(new, own, bound))

    def _constraints(
        self, model: POMDP, own: list[Constraint], bound: float | None
    ) -> list[Constraint]:
        """The source's `own` constraints as the options change them, and then the new ones."""
        if self.risky and self.hazard and len(self.risky) != len(self.hazard):
            raise CpomdpError("--risky and --hazard go together in pairs; give as many of each")
        if self.risky and self.hazard and len(self.risk_bound or ()) > len(self.risky):
            raise CpomdpError(
                "a --risky and its --hazard make one constraint, with one --risk-bound; to bound "
                "them apart, use a problem file"
            )
        risks = list(zip_longest(self.risky or (), self.hazard or ()))
        risk = "--hazard" if self.hazard else "--risky"
        risk_bounds, budgets = (
            given or ([bound] if bound is not None and len(texts or ()) == 1 else [])
            for given, texts in ((self.risk_bound, risks), (self.budget, self.penalty))
        )
        kinds: list[tuple[type, Any, Any, str]] = [
            (ChanceConstraint, risks, risk_bounds, f"{risk} and --risk-bound"),
            (PenaltyConstraint, self.penalty or [], budgets, "--penalty and --budget"),
            (RunBudget, self.cost or [], self.run_budget or [], "--cost and --run-budget"),
        ]
        constraints: list[Any] = list(own)
        for kind, texts, limits, flags in kinds:
            places = [k for k, old in enumerate(own) if isinstance(old, kind)]
            if len(limits) == len(texts):
                constraints += map(partial(_constraint, kind, model), texts, limits)
            elif not texts and len(limits) == len(places):
                field = "budget" if kind is RunBudget else "bound"
                for k, limit in zip(places, limits, strict=True):
                    constraints[k] = replace(constraints[k], **{field: limit})
            else:
                raise CpomdpError(f"{flags} come in pairs; give one of each for every constraint")
        for flag, field, value, needs in (
            ("--run-bound", "bound", self.run_bound, "--cost and --run-budget"),
            ("--resolution", "resolution", self.resolution, "--cost and --run-budget"),
            ("--scope", "scope", self.scope, "--risky, --hazard or --penalty"),
        ):
            if value is None:
                continue
            takers: Any = (
                (ChanceConstraint, PenaltyConstraint) if field == "scope" else (RunBudget,)
            )
            if not any(isinstance(c, takers) for c in constraints):
                raise CpomdpError(f"{flag} has no constraint to apply to; add one with {needs}")
            constraints = [
                replace(c, **{field: value}) if isinstance(c, takers) else c for c in constraints
            ]
        return constraints


def _states(model: POMDP, text: str) -> list[str]:
    tables = tables_of(model)
    return (
        [text]
        if text in tables.labels or tables.states.find(text) is not None
        else selections(text)
    )


def _settings(text: str) -> list[str]:
    """A comma within a list, as in a lake's map, does not end a setting."""
    return [text] if "[" in text else items(text)


def _constraint(kind: Any, model: POMDP, text: Any, limit: float) -> Any:
    """For a chance constraint, `text` is a pair: the risky states and the hazard."""
    if kind is not ChanceConstraint:
        return kind(_table(model, text), limit)
    risky, hazard = text
    return ChanceConstraint(
        () if risky is None else _states(model, risky),
        limit,
        hazard=None if hazard is None else _table(model, hazard, named_hazard),
    )


def _table(model: POMDP, text: str, by_name: Callable[..., Any] = named_table) -> Any:
    is_list = "=" in text and not exists(text)  # noqa: PTH110 (it never raises)
    return number_pairs(text) if is_list else by_name(model, text, Path())

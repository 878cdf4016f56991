"""From the command line's options to a problem."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from itertools import zip_longest
from os.path import exists
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from cpomdp_ilp._util.confined import DEFAULT_GB, DEFAULT_SECONDS, Caps
from cpomdp_ilp.cli.sources import read_source
from cpomdp_ilp.cli.words import items, number_pairs, numbers, pairs, selections
from cpomdp_ilp.errors import CpomdpError
from cpomdp_ilp.formats.sources import Reader, named_hazard, named_table, with_objective
from cpomdp_ilp.model.constraints.base import Constraint
from cpomdp_ilp.model.constraints.chance import ChanceConstraint
from cpomdp_ilp.model.constraints.penalty import PenaltyConstraint
from cpomdp_ilp.model.constraints.run_budget import RunBudget
from cpomdp_ilp.model.internals import (
    coverage_of,
    mask_of,
    tables_of,
)
from cpomdp_ilp.model.pomdp import POMDP
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.model.reach_avoid import reach_avoid
from cpomdp_ilp.model.team import MAX_MEMBERS, Team

_OF_ONE_PROBLEM = (
    *("risky", "risk_bound", "hazard", "penalty", "budget", "scope"),
    *("cost", "run_budget", "run_bound", "resolution", "team"),
)


@dataclass
class ProblemOptions:
    horizon: Annotated[int | None, Option(help="The number of actions.")] = None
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
    normalise: Annotated[
        bool, Option("--normalise", help="Scale each row of the file's probabilities to sum to 1.")
    ] = False
    read_time: Annotated[float, Option(help="Seconds for reading PRISM, DRN or RDDL.")] = (
        DEFAULT_SECONDS
    )
    read_memory: Annotated[float, Option(help="Gigabytes for the same.")] = DEFAULT_GB

    def load(
        self, source: str, horizon: int | None = None, bound: float | None = None
    ) -> Problem | Team:
        """`horizon` and `bound` stand in where neither the source nor the options give one."""
        return self._adapted(read_source(source, self._reader()), horizon, bound)

    def _reader(self) -> Reader:
        constants = pairs([item for text in self.const or () for item in _settings(text)])
        selectors = [*(self.risky or ()), *filter(None, (self.terminal, self.reach))]
        caps = Caps.of(self.read_time, self.read_memory)
        return Reader(constants, self.instance, self.horizon, selectors, caps, self.normalise)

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
        if isinstance(given, POMDP):
            horizon = horizon if self.horizon is None else self.horizon
            if horizon is None:
                raise CpomdpError("a model file has no horizon; give one with --horizon")
            given = Problem(given, horizon)
        model, goal = coverage_of(given.model).before_reaching or (given.model, None)
        is_full = given.full_horizon or goal is None  # A file's own choice stands.
        if self.maximize is not None or self.minimize is not None:
            goal = None
        model = with_objective(model, self.maximize, self.minimize, self.reach)
        if self.discount is not None:
            model = model.replace(discount=self.discount)
        if self.terminal is not None:
            model = model.replace(
                terminal=tables_of(model).terminal
                | mask_of(model, _states(model, self.terminal), "terminal")
            )
        own, added = list(given.bounds), list[Constraint]()
        if self.risky and self.hazard and len(self.risky) != len(self.hazard):
            raise CpomdpError("--risky and --hazard go together in pairs; give as many of each")
        if self.risky and self.hazard and len(self.risk_bound or ()) > len(self.risky):
            raise CpomdpError(
                "a --risky and its --hazard make one constraint, with one --risk-bound; to bound "
                "them apart, use a problem file"
            )
        risks = list(zip_longest(self.risky or (), self.hazard or ()))
        risk = "--hazard" if self.hazard else "--risky"
        kinds: list[tuple[Any, Callable[[POMDP, Any, float], Constraint], Any, Any, str]] = [
            (ChanceConstraint, _risk, risks, self.risk_bound, f"{risk} and --risk-bound"),
            (PenaltyConstraint, _expected, self.penalty, self.budget, "--penalty and --budget"),
        ]
        for kind, parse, texts, bounds, flags in kinds:
            texts = texts or []
            bounds = bounds or ([bound] if bound is not None and len(texts) == 1 else [])
            places = [k for k, old in enumerate(given.constraints) if isinstance(old, kind)]
            if len(bounds) == len(texts):
                added += [parse(model, text, b) for text, b in zip(texts, bounds, strict=True)]
            elif not texts and len(bounds) == len(places):
                for k, new in zip(places, bounds, strict=True):
                    own[k] = new
            else:
                raise CpomdpError(f"{flags} come in pairs; give one of each for every constraint")
        changes = {"horizon": self.horizon, "full_horizon": self.full_horizon}
        problem = given.replace(
            model=model,
            constraints=self._with_guarantees(model, [*given.with_bounds(own).constraints, *added]),
            **{name: value for name, value in changes.items() if value is not None},
        )
        if self.reach is not None:
            goal = mask_of(model, _states(model, self.reach), "goal")
        if goal is None:
            return problem
        if self.discount is not None:
            raise CpomdpError(
                "the chance of reaching a goal is not discounted; leave out --discount"
            )
        reaching = reach_avoid(model, problem.horizon, goal, problem.constraints)
        return reaching.replace(
            full_horizon=is_full if self.full_horizon is None else self.full_horizon
        )

    def _with_guarantees(self, model: POMDP, constraints: list[Constraint]) -> list[Constraint]:
        """With the options on run budgets, and the scope."""
        costs, budgets = self.cost or [], self.run_budget or []
        own = [k for k, given in enumerate(constraints) if isinstance(given, RunBudget)]
        changes: list[dict[str, Any]] = [{} for _ in constraints]
        if len(budgets) == len(own) and not costs:
            for k, budget in zip(own, budgets, strict=True):
                changes[k]["budget"] = budget
        elif len(costs) != len(budgets):
            raise CpomdpError("--cost and --run-budget come in pairs; give one of each")
        constraints += [
            RunBudget(_table(model, c), b) for c, b in zip(costs, budgets, strict=False)
        ]
        changes += [{} for _ in costs]
        for flag, field, value, needs in (
            ("--run-bound", "bound", self.run_bound, "--cost and --run-budget"),
            ("--resolution", "resolution", self.resolution, "--cost and --run-budget"),
            ("--scope", "scope", self.scope, "--risky, --hazard or --penalty"),
        ):
            places = [
                k
                for k, c in enumerate(constraints)
                if isinstance(c, RunBudget) != (field == "scope")
            ]
            if value is not None and not places:
                raise CpomdpError(f"{flag} has no constraint to apply to; add one with {needs}")
            for k in places if value is not None else ():
                changes[k][field] = value
        return [
            replace(c, **new) if new else c for c, new in zip(constraints, changes, strict=True)
        ]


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


def _risk(model: POMDP, texts: tuple[str | None, str | None], bound: float) -> Constraint:
    risky, hazard = texts
    return ChanceConstraint(
        () if risky is None else _states(model, risky),
        bound,
        hazard=None if hazard is None else _table(model, hazard, named_hazard),
    )


def _expected(model: POMDP, text: str, bound: float) -> Constraint:
    return PenaltyConstraint(_table(model, text), bound)


def _table(model: POMDP, text: str, by_name: Callable[..., Any] = named_table) -> Any:
    is_list = "=" in text and not exists(text)  # noqa: PTH110 (it never raises)
    return number_pairs(text) if is_list else by_name(model, text, Path())

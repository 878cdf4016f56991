"""The best value against a constraint's bound."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field, fields, replace
from functools import cache, partial
from itertools import islice
from typing import Any

import numpy as np

from cpomdp_ilp._util import checks
from cpomdp_ilp._util.files import PathLike
from cpomdp_ilp.core.settings import Settings
from cpomdp_ilp.errors import CpomdpError
from cpomdp_ilp.formats.policy_json import from_document, to_document
from cpomdp_ilp.inputs.names import Names
from cpomdp_ilp.model.fingerprint import problem_digest, problem_identity
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.model.revisions import Kept
from cpomdp_ilp.model.team import Team, members_of
from cpomdp_ilp.policy.mixture import Plan
from cpomdp_ilp.results.result import brief_of, plan_of
from cpomdp_ilp.studies.bound_sweep import BoundSweep
from cpomdp_ilp.studies.jobs import run_jobs
from cpomdp_ilp.studies.journal import Journal, Record, has_fields
from cpomdp_ilp.studies.table import Table

# On an executor, each job takes this many neighbouring bounds, and reuses its work among them.
_BOUNDS_PER_JOB = 5
_MOST_BOUNDS = 100_000


@dataclass(frozen=True)
class Point:
    """The solve at one `budget`, the constraint's bound. What does not apply is None.

    `bound` bounds the value, as in a result. `randomised` is the best randomised policy's value.
    `policy` is a `Policy`, a `Mixture` if the solves were randomised, or a team's tuple of either.
    """

    budget: float
    status: str = "error"
    value: float | None = None
    bound: float | None = None
    usage: tuple[float, ...] | None = None
    randomised: float | None = None
    note: str = ""
    policy: Any = field(default=None, repr=False, compare=False)


class Frontier(Table[Point]):
    """A point for each budget of `problem.constraints[constraint]`, in rising order.

    It is a sequence of `Point`, which `rows` also holds. `is_complete` is False after Ctrl-C.
    """

    _FORMAT = "cpomdp-ilp frontier"
    problem = Kept[Problem | Team]()

    def __init__(
        self, problem: Problem | Team, constraint: int, rows: list[Point], is_complete: bool
    ) -> None:
        super().__init__(rows, is_complete)
        self.problem, self.constraint = problem, constraint

    def _records(self) -> list[dict[str, Any]]:
        names = [item.name for item in fields(Point) if item.name != "policy"]
        return [{name: getattr(point, name) for name in names} for point in self.rows]

    def _shown(self) -> list[dict[str, object]]:
        return [{k: v for k, v in record.items() if k != "note"} for record in self._records()]

    def _footnotes(self) -> list[str]:
        notes = [f"budget {point.budget:g}: {point.note}" for point in self.rows if point.note]
        return notes + super()._footnotes()


def frontier(
    problem: Problem | Team,
    bounds: int | Iterable[float] = 20,
    *,
    constraint: int | str = 0,
    executor: Executor | None = None,
    checkpoint: PathLike | None = None,
    progress: Callable[[int, int], None] | None = None,
    **settings: Any,
) -> Frontier:
    """Solve `problem` at each of several bounds on one constraint, reusing work between them.

    Args:
        problem: A `Problem` or a `Team`.
        bounds: The bounds, or how many to spread from the least possible usage to that of the best
            plan that ignores the constraint.
        constraint: Its index or name. The other constraints keep their bounds.
        executor: As for `compare`.
        checkpoint: As for `compare`.
        progress: As for `compare`.
        **settings: Arguments of `solve`. A time limit holds for each bound.

    Returns:
        A point for each bound.

    Raises:
        CpomdpError: If the problem has no such constraint, or a setting is invalid.

    Example:
        >>> [round(point.value, 2) for point in ci.frontier(ci.domains.tiger(3), [0.0, 0.05])]
        [-3.0, 2.72]
    """
    if not members_of(problem)[0].constraints:
        raise CpomdpError("a frontier needs a constraint whose bound can vary; add one")
    names = problem.constraint_names
    k = Names("constraint", len(names), names).index(constraint)
    sweep = BoundSweep(problem, k, Settings.of(settings))
    journal = Journal(checkpoint, partial(_is_whole, sweep))
    if isinstance(bounds, Mapping | bytes) or not checks.is_collection(bounds):
        count = checks.whole("bounds, if it is no list,", bounds, 2, _MOST_BOUNDS)
        bounds = np.linspace(*sweep.useful_range(), count)
    listed = list(islice(bounds, _MOST_BOUNDS + 1))  # type: ignore[arg-type]
    if not 0 < len(listed) <= _MOST_BOUNDS:
        raise CpomdpError(f"give at least one bound, and at most {_MOST_BOUNDS:,}")
    budgets = sorted({sweep.at(bound).bounds[k] for bound in listed})

    context = sweep.at(0.0), k, sweep.settings.identity()
    common = "" if checkpoint is None else _fingerprint(problem_identity, *context)
    former = cache(lambda: _fingerprint(problem_digest, *context))
    keys = {budget: f"{common} {budget!r}" for budget in budgets}
    waiting = [
        (key, budget)
        for budget, key in reversed(keys.items())
        if not journal.has(key, partial(lambda budget: f"{former()} {budget!r}", budget))
    ]
    jobs = [_Job(sweep, waiting, portable=checkpoint is not None)]
    if executor is not None:
        starts = range(0, len(waiting), _BOUNDS_PER_JOB)
        jobs = [
            _Job(BoundSweep(problem, k, sweep.settings), waiting[i : i + _BOUNDS_PER_JOB], True)
            for i in starts
        ]
    is_complete = run_jobs(jobs, executor, journal, progress, list(keys.values()))
    rows = [journal.records[key]["row"] for key in keys.values() if key in journal.records]
    return Frontier(problem, k, [_restored(row, sweep) for row in rows], is_complete)


@dataclass(frozen=True)
class _Job:
    sweep: BoundSweep
    budgets: list[tuple[str, float]]
    portable: bool  # whether the rows must be JSON

    def run(self) -> Iterator[Record]:
        for key, budget in self.budgets:
            result = self.sweep.solve(budget)
            outcome = brief_of(result)
            row = {name: outcome[name] for name in ("status", "value", "bound", "usage")}
            row |= {"budget": budget, "randomised": self.sweep.randomised(result)}
            if result.has_plan:
                plan = plan_of(result)
                row["policy"] = to_document(plan) if self.portable else plan
            yield {"key": key, "row": row | {"note": "; ".join(result.notes)}}

    def failed(self, cause: str) -> list[Record]:
        return [
            {"key": key, "row": {"budget": budget, "note": cause}, "retry": True}
            for key, budget in self.budgets
        ]


def _fingerprint(of: Callable[..., str], problem: Problem | Team, *context: object) -> str:
    if not isinstance(problem, Team):
        return of(problem, *context)
    return of(problem.problems[0], *context, problem.bounds, [*map(cache(of), problem.problems)])


def _is_whole(sweep: BoundSweep, record: Record) -> bool:
    row: Any = record.get("row")
    if not has_fields(row, Point, but=("policy",)):
        return False
    try:
        return isinstance(_restored(row, sweep).policy, Plan | tuple) == (row["value"] is not None)
    except CpomdpError:
        return False


def _restored(row: dict[str, Any], sweep: BoundSweep) -> Point:
    if isinstance(row.get("policy"), dict):
        row = row | {"policy": from_document(row["policy"], sweep.at(row["budget"]))}
    return replace(Point(**row), usage=tuple(row["usage"]) if row.get("usage") else None)

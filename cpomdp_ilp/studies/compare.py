"""Running several methods on the same instances."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from itertools import islice, product
from typing import Any

from cpomdp_ilp._util import checks
from cpomdp_ilp._util.files import PathLike
from cpomdp_ilp._util.identity import stable_text
from cpomdp_ilp._util.jit import load_kernels
from cpomdp_ilp.compile.instance import Instance
from cpomdp_ilp.core.settings import Settings
from cpomdp_ilp.core.status import Limit
from cpomdp_ilp.errors import CpomdpError, CpomdpWarning, TooLargeError, unknown
from cpomdp_ilp.mip import registry, worker
from cpomdp_ilp.model.fingerprint import problem_digest, problem_identity
from cpomdp_ilp.model.internals import snapshot_of
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.policy.evaluate import evaluate_with_size
from cpomdp_ilp.policy.mixture import Plan, as_mixture
from cpomdp_ilp.results.result import brief_of, rounding_of, uninterrupted
from cpomdp_ilp.solving.execute import execute
from cpomdp_ilp.studies.comparison import GIVEN, Comparison, Row
from cpomdp_ilp.studies.jobs import run_jobs
from cpomdp_ilp.studies.journal import Journal, Record, has_fields

_MOST_VALUES = 100_000


def compare(
    problems: Problem | Iterable[Problem] | Mapping[str, Problem],
    backends: str | Iterable[str] = ("highs", "cbc", "cpsat", "fptas"),
    *,
    formulation: str | Iterable[str] = "tight",
    epsilon: float | Iterable[float] = 0.05,
    presolve: bool | Iterable[bool] = False,
    warm_start: bool | Plan | Iterable[bool | Plan] = False,
    options: Mapping[str, Mapping[str, Any]] | None = None,
    executor: Executor | None = None,
    checkpoint: PathLike | None = None,
    progress: Callable[[int, int], None] | None = None,
    policies: Mapping[str, Plan | Callable[[Problem], Plan]] | None = None,
    **settings: Any,
) -> Comparison:
    """Solve each problem by each method. By default all MIP solvers get the same whole ILP.

    A solver that is missing, crashes or runs out of time gives a row like any other.

    Args:
        problems: One, several, or a mapping from a name to each.
        backends: One name or several.
        formulation: One value or several. It is an axis for the backends that it concerns.
        epsilon: Likewise.
        presolve: Likewise.
        warm_start: Likewise.
        options: For a backend's name, its native options.
        executor: Where to run. By default the rows run here, one by one, which times them best.
        checkpoint: A file that keeps finished rows. A rerun skips those.
        progress: Called with the number of rows done, and of rows in all.
        policies: Your own policies by name, each of which gets a row beside the solvers'. For
            several problems, give functions that make the policy of a problem.
        **settings: Other arguments of `solve`, such as `gap` and `time_limit`, for every row.

    Returns:
        A row for each problem and method.

    Raises:
        CpomdpError: If a setting is invalid, or `checkpoint` is another kind of file.

    Example:
        >>> [row.status for row in ci.compare(ci.domains.tiger(3), ["highs", "tree"])]
        ['optimal', 'optimal']
    """
    axes = map(_several, (backends, formulation, epsilon, presolve, warm_start))
    base, named = Settings.of(settings), _named(problems)
    methods = _methods(base, {} if options is None else options, *axes)
    checks.instance("policies", policies := {} if policies is None else policies, Mapping)
    given = [
        _given_row(name, problem, stable_text(label), plan, base)
        for name, problem in named.items()
        for label, plan in policies.items()
    ]
    jobs = [
        _Job(problem, method, _blank_row(name, problem, method, label), checkpoint is not None)
        for name, problem in named.items()
        for label, method in methods.items()
    ]
    if not jobs:
        raise CpomdpError("there is nothing to compare; give at least one problem and one backend")
    journal = Journal(checkpoint, lambda record: has_fields(record.get("row"), Row))
    keys = [job.key for job in jobs]
    waiting = [job for job in jobs if not journal.has(job.key, job.former_key)]
    is_complete = run_jobs(waiting, executor, journal, progress, keys)
    rows = [_restored(journal.records[key]["row"]) for key in keys if key in journal.records]
    places = {name: place for place, name in enumerate(named)}
    comparison = Comparison(sorted(rows + given, key=lambda row: places[row.instance]), is_complete)
    for case in comparison.disagreements:
        warnings.warn(f"SOLVERS DISAGREE: {case}", CpomdpWarning, stacklevel=2)
    return comparison


@dataclass(frozen=True)
class _Job:
    problem: Problem
    settings: Settings
    blank: Row
    is_kept: bool  # whether its key must outlast this comparison

    @cached_property
    def key(self) -> str:
        return (
            problem_identity(self.problem, *self._context) if self.is_kept else repr(self._context)
        )

    def former_key(self) -> str:
        return problem_digest(self.problem, *self._context)

    @property
    def _context(self) -> tuple[str, str, str]:
        return self.blank.instance, self.blank.method, self.settings.identity()

    def run(self) -> Iterator[Record]:
        try:
            version = registry.version(self.settings.backend)
            load_kernels(point_based=False)  # Loading belongs in no row's times.
            if self.settings.solver:
                worker.prepare(self.settings.solver, wait=True)
            result = uninterrupted(execute(Instance(self.problem), self.settings))
        except CpomdpError as error:
            yield from self.failed(str(error))
            return
        outcome = brief_of(result)
        row = replace(
            self.blank,
            **{
                name: outcome[name]
                for name in ("status", "limit", "value", "bound", "gap", "usage")
            },
            rounding=rounding_of(result),
            **{k: v for k, v in outcome["stats"].items() if k in Row.__dataclass_fields__},
            version=version,
            overruled=result.overruled,
            note="; ".join(result.notes),
            trace=tuple((moment.seconds, moment.value, moment.bound) for moment in result.trace),
        )
        yield {"key": self.key, "row": asdict(row), "retry": result.limit == Limit.SOLVER}

    def failed(self, cause: str) -> list[Record]:
        return [{"key": self.key, "row": asdict(replace(self.blank, note=cause)), "retry": True}]


def _methods(
    base: Settings, options: Mapping[str, Mapping[str, Any]], backends: list[Any], *axes: list[Any]
) -> dict[str, Settings]:
    """The distinct combinations, each under a label that names the axes that vary."""
    checks.instance("options", options, Mapping)
    for name in options:
        if name not in backends:
            raise CpomdpError(f"options are given by backend: {unknown('backend', name, backends)}")
    methods: dict[str, Settings] = {}
    for backend, (formulation, epsilon, presolve, warm_start) in product(backends, product(*axes)):
        method = replace(
            base,
            backend=backend,
            formulation=formulation,
            epsilon=epsilon,
            presolve=presolve,
            warm_start=warm_start,
        )
        method = replace(method, options=options.get(backend))
        epsilon, presolve, warm_start = method.epsilon, method.presolve, method.warm_start
        start = warm_start if method.starts else False
        if backend in ("auto", "tree", "graph"):
            compact = "compact" if formulation == "compact" else "tight"
            method = replace(method, formulation=compact, presolve=True, warm_start=start or True)
            words: list[Any] = [compact == "compact" and compact]
        elif backend == "fptas":
            method = replace(method, formulation="tight", warm_start=start)
            words = [f"eps={epsilon:g}", presolve and "+presolve"]
        else:
            words = [
                len(axes[0]) > 1 and formulation,
                presolve and "+presolve",
                warm_start and not start and "+start",
            ]
            words.append(warm_start and len(axes[1]) > 1 and f"eps={epsilon:g}")
        if start:
            own: list[Any] = [given for given in axes[3] if isinstance(given, Plan)]
            words.append("+policy" + f" {own.index(start)}" * (len(own) > 1))
        methods.setdefault(" ".join([backend, *filter(None, words)]), method)
    return methods


def _blank_row(instance: str, problem: Problem, method: Settings, label: str) -> Row:
    is_fptas = method.backend == "fptas"
    return Row(
        instance=instance,
        method=label,
        backend=method.backend,
        formulation=None if is_fptas else method.formulation,
        presolve=bool(method.presolve),
        warm_start=bool(method.warm_start),
        epsilon=float(method.epsilon)
        if is_fptas or (method.solver and method.warm_start)
        else None,
        minimize=problem.model.minimize,
        rounding=0.0,
    )


def _given_row(instance: str, problem: Problem, label: str, plan: Any, base: Settings) -> Row:
    plan = as_mixture(plan(problem) if callable(plan) else plan, f"policies[{label!r}]")
    found, size = evaluate_with_size(problem, plan)
    # It may beat a solver that is held to fewer nodes, or to deterministic plans.
    is_larger = max(own.num_nodes for _, own in plan) > (base.max_nodes or math.inf)
    limit = (
        "larger" if is_larger else "randomised" if len(plan) > 1 and not base.randomised else None
    )
    row = Row(instance, label, GIVEN, None, False, False, None, problem.model.minimize, 1e-9 * size)
    status = "fits" if found.fits else "does not fit"
    return replace(
        row, status=status, limit=limit, value=found.value, usage=found.usage, note=found.reason
    )


def _restored(fields: dict[str, Any]) -> Row:
    usage = None if fields["usage"] is None else tuple(fields["usage"])
    return replace(Row(**fields), usage=usage, trace=tuple(map(tuple, fields["trace"])))


def _named(problems: Any) -> dict[str, Problem]:
    if not isinstance(problems, Mapping):
        problems = {f"problem {i}": problem for i, problem in enumerate(_several(problems))}
    for problem in problems.values():
        checks.instance("each problem", problem, Problem)
    named = {stable_text(name): snapshot_of(problem) for name, problem in problems.items()}
    if len(named) < len(problems):
        raise CpomdpError("two of the problems' names print alike; rename one")
    return named


def _several(given: Any) -> list[Any]:
    listed = (
        list(islice(given, _MOST_VALUES + 1))
        if checks.is_collection(given) and not isinstance(given, Plan)
        else [given]
    )
    if len(listed) > _MOST_VALUES:
        raise TooLargeError(f"a comparison takes at most {_MOST_VALUES:,} of anything; split it")
    return listed

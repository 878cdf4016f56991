"""Running jobs here, or on any executor, and handing their rows to a journal."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import closing
from typing import Any, Protocol

from cpomdp_ilp._util.executors import outcomes
from cpomdp_ilp.inputs.callbacks import check_signature
from cpomdp_ilp.studies.journal import Journal, Record


class Job(Protocol):
    def run(self) -> Iterator[Record]: ...

    def failed(self, cause: str) -> list[Record]:
        """The rows that stand for this job if the executor could not run it."""


def run_jobs(
    jobs: Sequence[Job],
    executor: Executor | None,
    journal: Journal,
    progress: Callable[[int, int], None] | None,
    keys: Sequence[str],
) -> bool:
    """Run `jobs`, and say whether they ran to the end and were not stopped by Ctrl-C.

    `progress` is told how many of `keys` are done, and how many there are.
    """

    def tell() -> None:
        if progress:
            progress(sum(key in journal.records for key in keys), len(keys))

    if progress is not None:
        check_signature("progress", progress, "rows done", "rows in all")
    records = _here(jobs) if executor is None else _elsewhere(jobs, executor)
    try:
        tell()
        for record in records:
            journal.add(record)
            tell()
    except KeyboardInterrupt:
        return False
    finally:
        records.close()
    return True


def _here(jobs: Sequence[Job]) -> Any:
    for job in jobs:
        yield from job.run()


def _elsewhere(jobs: Sequence[Job], executor: Any) -> Any:
    with closing(outcomes(executor, _finish, jobs)) as finished:
        for job, records, error, cause in finished:
            yield from job.failed(cause) if error else records


def _finish(job: Job) -> list[Record]:
    return list(job.run())

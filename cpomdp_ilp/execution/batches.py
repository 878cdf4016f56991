"""Seeded batches of calls to a simulator, here or on an executor, with progress and limits."""

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from cpomdp_ilp._util.executors import outcomes
from cpomdp_ilp._util.limits import Limits, OutOfTime
from cpomdp_ilp.core.settings import Settings
from cpomdp_ilp.core.status import Limit, Listener, Progress
from cpomdp_ilp.errors import CpomdpError
from cpomdp_ilp.results.progress import listening

# Each use of one seed draws other numbers, so that a check never repeats the runs that it checks.
_STREAMS = ("simulate", "sample", "tune", "test")


@dataclass
class Batches:
    """A batch's random numbers depend on the seed and on its place, and not on who runs it."""

    executor: Any
    listener: Listener | None
    limits: Limits
    seed: int
    limit: Limit | None = None  # what has stopped the work
    _calls: int = 0

    def stream(self, stage: str) -> tuple[int, ...]:
        """A key for `generator` that no earlier call has given."""
        self._calls += 1
        return self.seed, _STREAMS.index(stage), self._calls

    def run(
        self, stage: str, call: Callable[..., Any], jobs: Sequence[Any], title: str
    ) -> list[Any]:
        """`call(job, rng)` for each job, in order. A limit leaves some out, but never all."""
        seeded = partial(_apply, call, self.stream(stage))
        done: dict[int, Any] = {}

        def check() -> None:
            if self.listener:
                text = f"{title}: {len(done):,} of {len(jobs):,} batches"
                self.listener(Progress(self.limits.elapsed, text, None, None))
            if 0 < len(done) < len(jobs) and self.is_late:
                raise OutOfTime

        try:
            with closing(self._finished(seeded, [*enumerate(jobs)], check)) as finished:
                for place, result in finished:
                    done[place] = result
                    check()
        except OutOfTime:
            self.limit = Limit.TIME
        except KeyboardInterrupt:
            self.limit = Limit.INTERRUPT
            if not done:
                raise
        return [done[place] for place in sorted(done)]

    @property
    def is_late(self) -> bool:
        return self.limits.elapsed >= self.limits.seconds

    def _finished(
        self, call: Callable[..., Any], jobs: list[Any], check: Callable[[], None]
    ) -> Generator[tuple[int, Any], None, None]:
        if self.executor is None:
            yield from ((job[0], call(job)) for job in jobs)
            return
        with closing(outcomes(self.executor, call, jobs, check)) as finished:
            for job, result, error, cause in finished:
                if isinstance(error, CpomdpError):
                    raise error
                if error:
                    cure = "; define the simulator's functions at the top level of a module"
                    cause += cure * ("pickle" in cause.lower())
                    raise CpomdpError(f"the executor could not run a batch: {cause}") from error
                yield job[0], result


@contextmanager
def batches(executor: Any, progress: Any, time_limit: Any, seed: int) -> Iterator[Batches]:
    settings = Settings(executor=executor, progress=progress, time_limit=time_limit)
    with listening(settings.progress) as listener:
        yield Batches(executor, listener, settings.limits(), seed)


def generator(seed: int, *key: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


def _apply(call: Callable[..., Any], stream: tuple[int, ...], job: tuple[int, Any]) -> Any:
    return call(job[1], generator(*stream, job[0]))

"""Threads that take work off the main one when they are free. They never change a result."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from typing import TypeVar

from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp._util.processes import num_cores

T = TypeVar("T")


class Helpers:
    """Leaving its block ends what they do, at their next look at the limits."""

    def __init__(self, threads: int) -> None:
        self.threads = min(threads, num_cores()) if threads > 1 else 1
        self._pool = (
            ThreadPoolExecutor(self.threads - 1, "cpomdp-ilp") if self.threads > 1 else None
        )
        self._limits: list[Limits] = []
        self.is_cut_short = False

    def __enter__(self) -> "Helpers":
        return self

    def __exit__(self, *_: object) -> None:
        self.is_cut_short = True
        for limits in self._limits:
            limits.reserve = float("inf")
        if self._pool:
            self._pool.shutdown(cancel_futures=True)

    def beside(self, job: Callable[[Limits], T], limits: Limits) -> Future[T]:
        """With one thread, the job is done at once."""
        if self._pool:
            self._limits.append(replace(limits))
            return self._pool.submit(job, self._limits[-1])
        done: Future[T] = Future()
        done.set_result(job(limits))
        return done

    def map(self, job: Callable[[int], T], parts: int) -> list[T]:
        """The calling thread does each part that no other has begun."""
        others = [self._pool.submit(job, part) for part in range(1, parts) if self._pool]
        rest = (job(part) if own.cancel() else own.result() for part, own in enumerate(others, 1))
        return [job(0), *rest]

"""The limits on time and memory that one solve runs under."""

import math
from dataclasses import dataclass, field

from cpomdp_ilp._util.jit import clock, seconds_loading
from cpomdp_ilp.errors import TooLargeError

DEFAULT_MEMORY_GB = 4.0
_MOMENT = 0.4  # What is left to work in, however long the kernels take to load.
_GRACE = 0.4


class OutOfTime(Exception):
    """Unwinds a solve whose time limit has passed. It never reaches the user."""


@dataclass
class Limits:
    """A deadline, counted from construction, and a memory limit in gigabytes."""

    seconds: float = math.inf
    gigabytes: float = DEFAULT_MEMORY_GB
    started: float = field(default_factory=clock)
    loaded_before: float = field(default_factory=seconds_loading)
    reserve: float = 0.0
    held: float = 0.0  # the bytes that are taken throughout

    @property
    def elapsed(self) -> float:
        return clock() - self.started

    @property
    def remaining(self) -> float:
        least = seconds_loading() - self.loaded_before + min(self.seconds, _MOMENT)
        return max(self.seconds, least) - self.reserve - self.elapsed

    def keep_back(self, seconds: float) -> None:
        """Stop early enough to leave `seconds` for wrapping up."""
        self.reserve = min(max(seconds, self.reserve), self.seconds / 2)

    def with_grace(self) -> "Limits":
        """The limits of the final check, which has the reserve and a moment more."""
        return Limits(max(self.remaining + self.reserve, 0.0) + _GRACE, self.gigabytes)

    def check_time(self, ahead: float = 0.0) -> None:
        if self.remaining <= ahead:
            raise OutOfTime

    @property
    def free_bytes(self) -> float:
        return self.gigabytes * 1e9 - self.held

    def fits(self, num_bytes: float) -> bool:
        return num_bytes <= self.free_bytes

    def check_memory(
        self, num_bytes: float, what: str, cure: str = "make the horizon or the model smaller"
    ) -> None:
        if not self.fits(num_bytes):
            raise TooLargeError(
                f"{what} would need about {(num_bytes + self.held) / 1e9:.3g} GB, and the limit is "
                f"{self.gigabytes:g} GB; {cure}, or raise memory_limit (--memory-limit)"
            )

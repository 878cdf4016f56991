"""The largest files and models that the readers accept."""

from cpomdp_ilp.errors import TooLargeError

ENTRIES = "non-zero entries in one table"
LIMITS = {
    "bytes": 200_000_000,
    "states": 2_000_000,
    "observations": 2_000_000,
    "actions": 100_000,
    "state-action pairs": 20_000_000,
    ENTRIES: 50_000_000,
    "reward terms": 200_000_000,
}
CURE = "use a smaller model, or build only what the horizon reaches, with from_functions"


def check_size(what: str, count: float) -> None:
    if count > LIMITS[what]:
        shown = f"{int(count):,}" if count < 1e18 else "over 10^18"
        raise TooLargeError(f"{shown} {what} pass the limit of {LIMITS[what]:,}; {CURE}")

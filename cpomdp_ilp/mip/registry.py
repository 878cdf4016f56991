"""Finding backends by entry point, without importing any solver."""

from functools import cache
from importlib import metadata
from importlib.util import find_spec

from cpomdp_ilp.core.settings import BUILT_IN
from cpomdp_ilp.errors import CpomdpError, missing_extra, unknown
from cpomdp_ilp.mip.backend import Backend

GROUP = "cpomdp_ilp.backends"


def registered() -> list[str]:
    """The names of all MIP backends, installed or not."""
    return sorted(metadata.entry_points(group=GROUP).names)


@cache
def load(name: str) -> type[Backend]:
    """The class of a MIP backend whose solver is installed."""
    entries = metadata.entry_points(group=GROUP, name=name)
    if not entries:
        raise CpomdpError(unknown("backend", name, [*BUILT_IN, *registered()]))
    try:
        backend = entries[name].load()
    except Exception as error:
        raise CpomdpError(f"the backend {name!r} fails to load ({error}); reinstall it") from error
    package = _package(backend)
    if package and find_spec(package) is None:
        if hasattr(backend, "extra"):
            raise missing_extra(f"the backend {name!r}", backend.extra)
        raise CpomdpError(f"the backend {name!r} needs the package {package!r}; install it")
    return backend


def available_backends() -> list[str]:
    """Find out which solvers are installed.

    Returns:
        The names that `solve` accepts as its backend.
    """
    names = list(BUILT_IN)
    for name in registered():
        try:
            load(name)
        except CpomdpError:
            continue
        names.append(name)
    return names


@cache
def version(name: str) -> str:
    """The package that does a backend's work, and its version."""
    package = "cpomdp-ilp"
    if name not in BUILT_IN:
        package = getattr(load(name), "distribution", _package(load(name)))
    try:
        return f"{package} {metadata.version(package)}"
    except (metadata.PackageNotFoundError, ValueError):
        return "unknown"


def _package(backend: type[Backend]) -> str:
    return getattr(backend, "module", "").partition(".")[0]

"""Where, in an environment and its wrappers, the table, the start and the time limit are."""

from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

from cpomdp_ilp.errors import CpomdpError

# The step() and reset() of these change nothing that the table says.
_HARMLESS = (
    *("Wrapper", "TimeLimit", "OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics"),
    *("RecordVideo", "RenderCollection", "HumanRendering"),
)
_TABLE = (Mapping, list, tuple)


class Layers:
    """
    Attributes:
        owner: The outermost layer with a table of its own.
        episode_steps: The least time limit of all layers.
    """

    def __init__(self, env: Any) -> None:
        layers = [SimpleNamespace(P=env) if isinstance(env, _TABLE) else env]
        core = getattr(layers[0], "unwrapped", layers[0])
        while layers[-1] is not core and not isinstance(env, type):
            layers.append(getattr(layers[-1], "env", core))
        tables = [getattr(layer, "P", None) for layer in layers]
        found = [table for table in tables if isinstance(table, _TABLE)]
        if isinstance(env, type) or not found:
            raise CpomdpError(
                f"a {type(core).__name__} has no transition table P; give an environment that has "
                "one, as the toy-text ones do, or write the model with from_functions"
            )
        # A wrapper may only pass on the table of a layer inside it.
        place = max(at for at, table in enumerate(tables) if table is found[0])
        self.owner, self._outer, self._inner = layers[place], layers[:place], layers[place:]
        for wrapper in self._outer:
            if not (_is_harmless(wrapper, "step") and _is_harmless(wrapper, "reset")):
                raise CpomdpError(
                    f"the wrapper {type(wrapper).__name__} may change what the table says; give it "
                    "a table P of its own or, if the environment without it will do, give "
                    + ("env.unwrapped" if self.owner is core else "what it wraps")
                )
        limits = [getattr(layer, "_max_episode_steps", None) for layer in layers]
        limits.append(getattr(getattr(env, "spec", None), "max_episode_steps", None))
        self.episode_steps: int | None = min(filter(None, limits), default=None)

    def attribute(self, *names: str) -> Any:
        """One of these names, from the layers that number states as the table does."""
        end = next((at for at, own in enumerate(self._inner) if not _is_harmless(own, "reset")), 0)
        layers = *self._inner[: end + 1], *self._outer
        values = (getattr(layer, name, None) for layer in layers for name in names)
        return next((value for value in values if value is not None), None)


def source_of(layer: Any, method: str) -> type | None:
    """The class that defines the method. None if there is none, or the object has its own."""
    if method in getattr(layer, "__dict__", ()):
        return None
    return next((kind for kind in type(layer).__mro__ if method in vars(kind)), None)


def _is_harmless(wrapper: Any, method: str) -> bool:
    return getattr(source_of(wrapper, method), "__name__", None) in _HARMLESS

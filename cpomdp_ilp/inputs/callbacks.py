"""Users' functions: which arguments they take, and whether their names expect others."""

import dis
import inspect
import re
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import takewhile
from typing import Any

from cpomdp_ilp.errors import CpomdpError, CpomdpWarning

_REWARD_TAKES = ("state", "action", "next_state", "observation")
# What people call a reward's third and fourth parameter.
_USUAL_NAMES = {
    2: re.compile(r"next|succ|land|prime|new_|dest|^(sp|ns|nxt|to|[sx](_|1|2)|y)$", re.IGNORECASE),
    3: re.compile(r"obs|seen|^[oz]$", re.IGNORECASE),
}
_TIME_NAMES = re.compile(r"(t|time|step|time_?step|epoch)(_?(idx|index|number))?", re.IGNORECASE)
# These often name a state too, so they suggest the time only after the state and the action.
_LATE_TIME_NAMES = re.compile(r"k|stage|period|tick|turn|year|day", re.IGNORECASE)


def check_signature(name: str, function: Any, *arguments: str, state_name: str = "") -> None:
    """Refuse a `function` that cannot be called with so many arguments.

    `state_name` is what the user is known to call a state, even if that suggests a time step.
    """
    if not callable(function):
        raise CpomdpError(f"{name} must be a function, not a {type(function).__name__}")
    if not _takes(function, len(arguments)):
        raise CpomdpError(
            f"{name} must take ({', '.join(arguments)}), and takes {inspect.signature(function)}"
        )
    warn_of_names(name, function, arguments, state_name)


def name_of_state(successors: Any) -> str:
    """What a function of `(state, action)` calls the state."""
    return next((parameter.name for parameter in _parameters(successors)), "")


def _parameters(function: Any) -> list[inspect.Parameter]:
    with suppress(TypeError, ValueError):
        return list(inspect.signature(function).parameters.values())
    return []


def _warn_if_swapped(name: str, function: Any, arguments: Sequence[str]) -> None:
    """Arguments go by position, which is likely a slip where their names say otherwise."""
    own = [parameter.name for parameter in _parameters(function)[: len(arguments)]]
    kinds, wanted = [*map(_kind_of, own)], [*map(_kind_of, arguments)]
    is_swapped = kinds[:2] == wanted[1::-1] != wanted[:2] and "action" in wanted[:2]
    if is_swapped or (kinds[2:3] == ["observation"] and kinds[0] != "observation"):
        warnings.warn(
            f"{name} is given ({', '.join(arguments[: len(own)])}) in that order, but calls them "
            f"({', '.join(own)}); reorder its parameters, or rename them",
            CpomdpWarning,
            stacklevel=2,
        )


def _warn_if_time_step(
    name: str, function: Any, arguments: Sequence[str], state_name: str = ""
) -> None:
    for at, (parameter, given) in enumerate(zip(_positional(function), arguments, strict=False)):
        own = parameter.name
        is_time = _TIME_NAMES.fullmatch(own) or (at > 1 and _LATE_TIME_NAMES.fullmatch(own))
        is_only_state = own == "t" and tuple(arguments) == ("action", "next_state")
        is_meant = given == "step" or (given.endswith("state") and own == state_name)
        if is_time and not (is_meant or is_only_state or _is_no_number(function, parameter)):
            warnings.warn(
                f"the parameter {own!r} of {name} is given the {given.replace('_', ' ')}, not the "
                f"time step; rename it {given} if that is meant. For the time, keep it in the "
                "state, use step_reward=, or give a constraint a function of (state, action, step)",
                CpomdpWarning,
                stacklevel=2,
            )


def _is_no_number(function: Any, parameter: inspect.Parameter) -> bool:
    """Whether its annotation says so, or a use such as `t.x`, `t[0]` or `t == "goal"` does."""
    if parameter.annotation not in (parameter.empty, Any, "Any"):
        return not re.search(r"int|float", str(parameter.annotation).replace("oint", ""))
    code = list(dis.get_instructions(function)) if hasattr(function, "__code__") else []
    for load, after, last in zip(code, code[1:], code[2:], strict=False):
        loaded = load.argval[-1] if load.opname.count("_FAST") == 2 else load.argval
        if not ("LOAD_FAST" in load.opname and loaded == parameter.name):
            continue
        is_constant = after.opname in ("LOAD_CONST", "LOAD_SMALL_INT")
        if (
            after.opname in ("LOAD_ATTR", "LOAD_METHOD", "UNPACK_SEQUENCE")
            or (is_constant and (last.opname == "BINARY_SUBSCR" or last.argrepr == "[]"))
            or (is_constant and isinstance(after.argval, str) and last.opname == "COMPARE_OP")
        ):
            return True
    return False


def _positional(function: Any) -> list[inspect.Parameter]:
    return [p for p in _parameters(function) if p.kind <= p.POSITIONAL_OR_KEYWORD]


def _kind_of(name: str) -> str:
    if re.fullmatch(r"_?(a|act|action)", name, re.IGNORECASE):
        return "action"
    if _USUAL_NAMES[2].search(name) or re.fullmatch(r"_?(s|x|state)", name, re.IGNORECASE):
        return "state"
    return "observation" if _USUAL_NAMES[3].search(name) else ""


def with_keywords_passed(reward: Any) -> Any:
    """`reward`, or one that also fills a keyword-only `next_state=None` or `observation=None`.

    `functools.partial` makes parameters keyword-only unasked.
    """
    parameters = _parameters(reward)
    open_ones = [p.name for p in parameters if p.kind == p.KEYWORD_ONLY and p.default is None]
    places = {n: at for n in open_ones for at in (3, 2) if _USUAL_NAMES[at].search(n)}
    count = len(_positional(reward))
    if not places or not 2 <= count <= min(places.values()):
        return reward

    def passing(*step: Any) -> Any:
        return reward(*step[:count], **{name: step[at] for name, at in places.items()})

    if 3 in places.values():
        return lambda state, action, landed, seen: passing(state, action, landed, seen)
    return lambda state, action, landed: passing(state, action, landed)


def _takes(function: Callable[..., Any], count: int) -> bool:
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # Some built-in functions do not say.
        return True
    with suppress(TypeError):
        return signature.bind(*range(count)) is not None
    return False


def takes_previous_state(observations: Any) -> bool:
    """Whether an observation function needs three arguments."""
    return not _takes(observations, 2) and _takes(observations, 3)


def cost_arguments(name: str, function: Any) -> list[str]:
    """What to give each positional parameter of a penalty or a run cost.

    They get a reward's arguments in order, but for a lone `action`, and for the step: that goes
    to a parameter named `step`, or to the `t` of `(t, state, action)`.
    """
    named = _positional(function)
    if not named and any(p.kind == p.VAR_POSITIONAL for p in _parameters(function)):
        return list(_REWARD_TAKES[:2])  # It is a wrapper, and tells nothing.
    own = [p.name for p in (*named[:1], *takewhile(_wants_argument, named[1:]))] or ["state"]
    if len(own) > 2 and _TIME_NAMES.fullmatch(own[0]) and _kind_of(own[1]) != "action":
        own[0] = "step"
    others = [word for word in own if word != "step"]
    if len(others) > 4 or not _takes(function, len(own)):
        raise CpomdpError(
            f"{name} must take (state), (action) or (state, action), and takes "
            f"{inspect.signature(function)}"
        )
    given = iter(["action"] if [*map(_kind_of, others)] == ["action"] else _REWARD_TAKES)
    return ["step" if word == "step" else next(given) for word in own]


def _wants_argument(parameter: inspect.Parameter) -> bool:
    """One with a default may be there to bind a constant. That of `dict.get` is not an action."""
    is_open = parameter.default is None and parameter.name != "default"
    is_named = parameter.name == "step" or _kind_of(parameter.name) == "action"
    return parameter.default is parameter.empty or is_open or is_named


def warn_of_names(name: str, function: Any, arguments: Sequence[str], state_name: str = "") -> None:
    """Warn where the parameters of a function seem to expect other than these `arguments`."""
    _warn_if_swapped(name, function, arguments)
    _warn_if_time_step(name, function, arguments, state_name)


def of_state_and_action(name: str, function: Any, state_name: str) -> Any:
    """A penalty of `from_functions`, which may take only one of the two, as a function of both."""
    if not callable(function) or any(_takes(function, count) for count in (2, 3, 4)):
        for parameter in _positional(function)[1:2]:
            if not _wants_argument(parameter):
                warnings.warn(
                    f"the parameter {parameter.name!r} of {name} is given the action, in place of "
                    "its default; make it keyword-only to keep that",
                    CpomdpWarning,
                    stacklevel=2,
                )
        return function
    by_action = cost_arguments(name, function) == ["action"]
    warn_of_names(name, function, ["action" if by_action else "state"], state_name)
    return lambda state, action: function(action if by_action else state)


def reward_arities(reward: Any, name: str = "reward", state_name: str = "") -> list[int]:
    """How many arguments to give it. Where it does not say, the numbers to try in turn.

    An optional parameter is given its argument, unless it is there to bind a constant.
    """
    if not callable(reward):
        raise CpomdpError(f"{name} must be a function, not a {type(reward).__name__}")
    counts = [count for count in (2, 3, 4) if _takes(reward, count)]
    if not counts:
        raise CpomdpError(
            f"{name} must take (state, action), then optionally next_state and observation, "
            f"and takes {inspect.signature(reward)}"
        )
    _warn_if_swapped(name, reward, _REWARD_TAKES)
    named = _positional(reward)
    if len(named) < 2:  # It is a wrapper, and tells nothing.
        return counts
    for at, parameter in enumerate(named[counts[0] : 4], counts[0]):
        if parameter.default is not None and not _USUAL_NAMES[at].search(parameter.name):
            warnings.warn(
                f"the {name}'s parameter {parameter.name!r} keeps its default, and is not given "
                f"the {_REWARD_TAKES[at]}; drop the default if it should be, and otherwise make "
                "it keyword-only",
                CpomdpWarning,
                stacklevel=2,
            )
            _warn_if_time_step(name, reward, _REWARD_TAKES[:at], state_name)
            return [at]
    _warn_if_time_step(name, reward, _REWARD_TAKES, state_name)
    return [count for count in reversed(counts) if count >= min(len(named), 4)]

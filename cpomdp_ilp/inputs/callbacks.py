"""Users' functions: which argument each parameter is given.

Arguments go by position, unless a parameter's name clearly asks for another one.
"""

import dis
import inspect
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from itertools import takewhile
from typing import Any

import numpy as np

from cpomdp_ilp._util import checks
from cpomdp_ilp.errors import CpomdpError, CpomdpWarning

#: What the user's `successors` calls the state and the action. Other functions may follow it.
Aliases = Mapping[str, str]
_REWARD_TAKES = ("state", "action", "next_state", "observation")
# The names that leave no doubt about an argument.
_CLEAR_NAMES = {
    "state": r"((prev(ious)?|old|cur(r|rent)?|from|source)_?)?state|state_?(before|from)",
    "action": r"act|action",
    "next_state": r"(next|nxt|new|succ(essor)?|to|dest(ination)?|resulting)_?(state|s)|successor"
    r"|(state|s)_?(next|prime|new|after|to)",
    "observation": r"((next|new)_?)?obs(ervation)?",
    "reward": r"reward",
}
# These are as clear, but only after a first parameter.
_SHORT_NEXT_STATE = re.compile(r"(s|state)(p|_|_?[12])|ns|next_?x|x_?(next|prime)", re.IGNORECASE)
# What people call a reward's third and fourth parameter.
_USUAL_NAMES = {
    2: re.compile(r"next|succ|land|prime|new_|dest|^(sp|ns|nxt|to|[sx](_|1|2)|y)$", re.IGNORECASE),
    3: re.compile(r"obs(?!tacle)|seen|^[oz]$", re.IGNORECASE),
}
_TIME_NAMES = re.compile(r"(t|time|step|time_?step|epoch)(_?(idx|index|number))?", re.IGNORECASE)
# These often name a state too, so they suggest the time only after the state and the action.
_LATE_TIME_NAMES = re.compile(r"k|stage|period|tick|turn|year|day", re.IGNORECASE)


def check_signature(
    name: str, function: Any, *arguments: str, aliases: Aliases | None = None
) -> Any:
    """`function` as one that takes the `arguments` in this order. It is refused if it cannot."""
    if not callable(function):
        raise CpomdpError(f"{name} must be a function, not a {type(function).__name__}")
    if {*arguments} <= {*_CLEAR_NAMES}:
        if len(arguments) == 1 and starts_with_observation(function, aliases):
            _warn(f"{name} is given the state, not the observation; rename its parameter state")
        leading = _positional(function)[: len(arguments)]
        if roles := _roles(name, function, leading, arguments, arguments, aliases):
            function = _reordered(function, roles, len(leading), arguments)
    if not _takes(function, len(arguments)):
        raise CpomdpError(
            f"{name} must take ({', '.join(arguments)}), and takes {inspect.signature(function)}"
        )
    warn_of_names(name, function, arguments, aliases)
    return function


def returned_number(call: str, value: Any, *limits: float) -> float:
    """What a user's function returned, as a float within any `limits`. True counts as 1."""
    return checks.number(call, int(value) if isinstance(value, bool | np.bool_) else value, *limits)


def aliases_of(successors: Any) -> Aliases:
    """What a function of `(state, action)` calls them. An action may well be called next_state."""
    names = [parameter.name for parameter in _positional(successors)[:2]]
    is_swapped = "action" in map(_clear_role, names[:1]) or "state" in map(_clear_role, names[1:])
    return {} if is_swapped else dict(zip(_REWARD_TAKES, names, strict=False))


def starts_with_observation(function: Any, aliases: Aliases | None = None) -> bool:
    """Whether it has an observation in the place of the state, as in a fully observed model."""
    names = [parameter.name for parameter in _positional(function)]
    roles = [*map(_clear_role, names)]
    is_alias = names[:1] == [(aliases or {}).get("state")]
    return roles[:1] == ["observation"] and "state" not in roles and not is_alias


def _clear_role(name: str) -> str:
    """The argument that a parameter's name clearly asks for, or else ""."""
    matching = (k for k, own in _CLEAR_NAMES.items() if re.fullmatch(f"_?(?i:{own})", name))
    return next(matching, "")


def _roles(
    name: str,
    function: Any,
    leading: Sequence[inspect.Parameter],
    usual: Sequence[str],
    offered: Sequence[str],
    aliases: Aliases | None,
) -> dict[str, str]:
    """The argument for each parameter, or nothing if the `usual` ones agree with the names.

    The `leading` parameters are given an argument whatever their names.
    """
    places = dict(zip((p.name for p in leading), usual, strict=False))
    asked = _asked_roles(function, places, offered, aliases or {})
    for parameter in _parameters(function)[len(leading) :]:
        role = "step" if parameter.name == "step" else _clear_role(parameter.name)
        is_open = parameter.default is None or parameter.default is parameter.empty
        if is_open and role in offered and role not in {**places, **asked}.values():
            asked[parameter.name] = role
    if asked.items() <= places.items():
        return {}
    roles = dict.fromkeys(places, "") | asked
    for own in (own for own in places if own not in asked):
        likely = "action" if _kind_of(own) == "action" else places[own]
        roles[own] = next((x for x in (likely, *offered) if x not in roles.values()), "")
    if len({*roles.values()} & {*offered}) < len(roles):
        raise CpomdpError(
            f"{name} can be given only ({', '.join(offered)}), each once, and asks for "
            f"({', '.join(roles)}); rename its parameters after what they are"
        )
    return roles


def _asked_roles(
    function: Any, places: Mapping[str, str], offered: Sequence[str], aliases: Aliases
) -> dict[str, str]:
    """What the names ask for. `places` has the argument that each would get by position."""
    asked: dict[str, str] = {}
    observes_state = "observation" not in offered or starts_with_observation(function)
    for at, (own, usual) in enumerate(places.items()):
        role = "next_state" if at and _SHORT_NEXT_STATE.fullmatch(own) else _clear_role(own)
        is_state = usual.endswith("state")
        if (
            usual == "step"
            or aliases.get(usual) == own
            or (role == "next_state" and len(offered) == 1)
            or (role == "observation" and is_state and observes_state)
            or (role == "reward" and at == 0 and role not in offered)
        ):
            role = usual
        elif role == "state" and "state" not in offered:
            if not is_state:
                _warn(
                    f"the parameter {own!r} is given the next state, as that is what is observed; "
                    "reorder its parameters to (action, next_state)"
                )
            role = "next_state"
        elif role == "state" and at and "next_state" not in asked.values():
            # As in (previous_state, state) or (x, a, state).
            first = next(iter(places))
            is_second = (_clear_role(first) or _kind_of(first)) == "state"
            role = "next_state" if is_second or (is_state and not asked.get(first)) else role
        if role:
            asked[own] = role
    return asked


def _reordered(
    function: Any, roles: Mapping[str, str], num_leading: int, arguments: Sequence[str]
) -> Any:
    """A function of the `arguments` that gives each parameter of `function` the one of its role."""
    places = [(own, arguments.index(role)) for own, role in roles.items()]

    def call(*values: Any) -> Any:
        keywords = {own: values[at] for own, at in places[num_leading:]}
        return function(*(values[at] for _, at in places[:num_leading]), **keywords)

    parameters = [inspect.Parameter(own, inspect.Parameter.POSITIONAL_ONLY) for own in arguments]
    vars(call)["__signature__"] = inspect.Signature(parameters)
    return call


def _arguments_up_to(roles: Mapping[str, str]) -> list[str]:
    """The state, the action, and as many later arguments as the `roles` need."""
    count = 4 if "observation" in roles.values() else 2 + ("next_state" in roles.values())
    return [*_REWARD_TAKES[:count], *["step"] * ("step" in roles.values())]


def _leading(function: Any) -> list[inspect.Parameter]:
    named = _positional(function)
    return [*named[:1], *takewhile(_wants_argument, named[1:])]


def _parameters(function: Any) -> list[inspect.Parameter]:
    with suppress(TypeError, ValueError):
        return list(inspect.signature(function).parameters.values())
    return []


def _warn(message: str) -> None:
    warnings.warn(message, CpomdpWarning, stacklevel=3)


def _warn_if_swapped(name: str, function: Any, arguments: Sequence[str]) -> None:
    """Arguments go by position, which is likely a slip where their names say otherwise."""
    own = [parameter.name for parameter in _parameters(function)[: len(arguments)]]
    kinds, wanted = [*map(_kind_of, own)], [*map(_kind_of, arguments)]
    is_swapped = kinds[:2] == wanted[1::-1] != wanted[:2] and "action" in wanted[:2]
    if is_swapped or (kinds[2:3] == ["observation"] and kinds[0] != "observation"):
        _warn(
            f"{name} is given ({', '.join(arguments[: len(own)])}) in that order, but calls them "
            f"({', '.join(own)}); reorder its parameters, or rename them"
        )


def _warn_if_time_step(
    name: str, function: Any, arguments: Sequence[str], aliases: Aliases | None
) -> None:
    for at, (parameter, given) in enumerate(zip(_positional(function), arguments, strict=False)):
        own = parameter.name
        is_time = _TIME_NAMES.fullmatch(own) or (at > 1 and _LATE_TIME_NAMES.fullmatch(own))
        is_only_state = own == "t" and tuple(arguments) == ("action", "next_state")
        is_meant = given == "step" or (
            given.endswith("state") and own == (aliases or {}).get("state")
        )
        if is_time and not (is_meant or is_only_state or _is_no_number(function, parameter)):
            _warn(
                f"the parameter {own!r} of {name} is given the {given.replace('_', ' ')}, not the "
                f"time step; rename it {given} if that is meant. For the time, keep it in the "
                "state, use step_reward=, or give a constraint a function of (state, action, step)"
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


def in_reward_order(name: str, function: Any, aliases: Aliases) -> Any:
    """`function` as one that takes the state, the action, and perhaps what follows, in order.

    A keyword-only `landed=None` is filled too, as `functools.partial` makes parameters so.
    """
    leading = _leading(function)[:4]
    usual = ["action"] if [_kind_of(p.name) for p in leading] == ["action"] else _REWARD_TAKES
    roles = _roles(name, function, leading, usual, _REWARD_TAKES, aliases)
    parameters = _parameters(function) if len(leading) > 1 else []
    open_ones = [p.name for p in parameters if p.kind == p.KEYWORD_ONLY and p.default is None]
    later = {n: at for n in open_ones for at in (3, 2) if _USUAL_NAMES[at].search(n)}
    if later and len(leading) <= min(later.values()):
        roles = roles or dict(zip((p.name for p in leading), usual, strict=False))
        roles |= {own: _REWARD_TAKES[at] for own, at in later.items() if own not in roles}
    return _reordered(function, roles, len(leading), _arguments_up_to(roles)) if roles else function


def _takes(function: Callable[..., Any], count: int) -> bool:
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # Some built-in functions do not say.
        return True
    with suppress(TypeError):
        return signature.bind(*range(count)) is not None
    return False


def takes_previous_state(observations: Any) -> bool:
    """Whether an observation function needs three arguments, or names both states."""
    names_both = {"state", "next_state"} <= {_clear_role(p.name) for p in _leading(observations)}
    return names_both or (not _takes(observations, 2) and _takes(observations, 3))


def cost_function(name: str, function: Any) -> tuple[Any, list[str]]:
    """A penalty or a run cost as a function to call by position, and the arguments to give it.

    It gets a reward's arguments, but for a lone `action`, and for the step: that goes to a
    parameter named `step`, or to the `t` of `(t, state, action)`.
    """
    leading = _leading(function)
    if not leading and any(p.kind == p.VAR_POSITIONAL for p in _parameters(function)):
        return function, list(_REWARD_TAKES[:2])  # It is a wrapper, and tells nothing.
    own = [p.name for p in leading] or ["state"]
    if len(own) > 2 and _TIME_NAMES.fullmatch(own[0]) and _kind_of(own[1]) != "action":
        own[0] = "step"
    others = [word for word in own if word != "step"]
    given = iter(["action"] if [*map(_kind_of, others)] == ["action"] else _REWARD_TAKES)
    arguments = ["step" if word == "step" else next(given, "") for word in own]
    if roles := _roles(name, function, leading, arguments, (*_REWARD_TAKES, "step"), None):
        arguments = _arguments_up_to(roles)
        function = _reordered(function, roles, len(leading), arguments)
    if len(others) > 4 or not _takes(function, len(arguments)):
        raise CpomdpError(
            f"{name} must take (state), (action) or (state, action), and takes "
            f"{inspect.signature(function)}"
        )
    return function, arguments


def cost_arguments(name: str, function: Any) -> list[str]:
    return cost_function(name, function)[1]


def _wants_argument(parameter: inspect.Parameter) -> bool:
    """One with a default may be there to bind a constant. That of `dict.get` is not an action."""
    is_open = parameter.default is None and parameter.name != "default"
    is_named = parameter.name == "step" or _kind_of(parameter.name) == "action"
    return parameter.default is parameter.empty or is_open or is_named


def warn_of_names(
    name: str, function: Any, arguments: Sequence[str], aliases: Aliases | None = None
) -> None:
    """Warn where the parameters of a function seem to expect other than these `arguments`."""
    for parameter in _positional(function)[len(arguments) :]:
        if _clear_role(parameter.name) in {"next_state", "observation"} - {*arguments}:
            _warn(
                f"the parameter {parameter.name!r} of {name} keeps its default; drop the default "
                "if it should be given a value, and otherwise make it keyword-only"
            )
    _warn_if_swapped(name, function, arguments)
    _warn_if_time_step(name, function, arguments, aliases)


def of_state_and_action(name: str, function: Any, aliases: Aliases) -> Any:
    """A penalty of `from_functions`, which may take only one of the two, as a function of both."""
    function = in_reward_order(name, function, aliases)
    if not callable(function) or any(_takes(function, count) for count in (2, 3, 4)):
        for parameter in _positional(function)[1:2]:
            if not _wants_argument(parameter):
                _warn(
                    f"the parameter {parameter.name!r} of {name} is given the action, in place of "
                    "its default; make it keyword-only to keep that"
                )
        return function
    by_action = cost_arguments(name, function) == ["action"]
    warn_of_names(name, function, ["action" if by_action else "state"], aliases)
    return lambda state, action: function(action if by_action else state)


def reward_arities(reward: Any, name: str, aliases: Aliases) -> list[int]:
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
            _warn(
                f"the {name}'s parameter {parameter.name!r} keeps its default, and is not given "
                f"the {_REWARD_TAKES[at]}; drop the default if it should be, and otherwise make "
                "it keyword-only"
            )
            _warn_if_time_step(name, reward, _REWARD_TAKES[:at], aliases)
            return [at]
    _warn_if_time_step(name, reward, _REWARD_TAKES, aliases)
    return [count for count in reversed(counts) if count >= min(len(named), 4)]

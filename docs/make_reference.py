"""Write reference.md from the docstrings of the public API. A test checks that it is current."""

import inspect
import re
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from enum import Enum
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any

from cpomdp_ilp.core.status import Stats
from cpomdp_ilp.execution.simulate import Estimate
from cpomdp_ilp.mpkp import Packing
from cpomdp_ilp.results.result import Infeasibility
from cpomdp_ilp.studies.comparison import Row
from cpomdp_ilp.studies.frontier import Point

RETURNED = (Estimate, Infeasibility, Packing, Point, Row, Stats)
BUILT_BY_USERS = ("ChanceConstraint", "PenaltyConstraint", "RunBudget", "Solution")
PAGE = Path(__file__).with_name("reference.md")
MODULES = ("", ".domains", ".plots", ".adapter", ".testing")


def page() -> str:
    parts = ["# Reference", "`make reference` writes this page from the docstrings."]
    for suffix in MODULES:
        module = import_module(f"cpomdp_ilp{suffix}")
        parts.append(f"## {module.__name__}")
        for name in sorted(
            set(module.__all__) - {"domains", "plots"}, key=lambda n: (n.lower(), n)
        ):
            if not (suffix and name == "CpomdpError"):
                parts += _entry(name, getattr(module, name))
    parts += ["## What calls return", "These are not imported or built by hand."]
    for kind in RETURNED:
        parts += _entry(kind.__name__, kind)
    return "\n\n".join(parts) + "\n"


def _entry(name: str, item: Any) -> Iterator[str]:
    yield f"### {name}"
    is_made_by_us = name in ("Comparison", "Frontier", "ILP", "Policy")
    is_plain = isinstance(item, type) and not inspect.isfunction(vars(item).get("__init__"))
    is_record = is_dataclass(item) and name not in BUILT_BY_USERS
    if not (is_made_by_us or is_plain or is_record or getattr(item, "_is_protocol", False)):
        yield f"`{name}{_signature(item)}`"
    text = _prose(item.__doc__)
    if text and not text.startswith(f"{name}("):
        yield text
    if isinstance(item, type):
        if values := _values(item):
            yield f"{'Values' if issubclass(item, Enum) else 'Fields'}: {values}."
        if members := "\n".join(_members(item)):
            yield f"Members:\n\n{members}"


def _values(kind: type) -> str:
    names = getattr(kind, "_fields", ())
    if issubclass(kind, Enum):
        names = [member.value for member in kind]
    elif is_dataclass(kind) and kind.__name__ not in BUILT_BY_USERS:
        names = [field.name for field in fields(kind) if field.name[0] != "_"]
    return ", ".join(f"`{name}`" for name in names)


def _members(kind: type) -> Iterator[str]:
    ours = [base for base in kind.__mro__[::-1] if base.__module__.startswith("cpomdp_ilp")]
    for name, member in {n: m for base in ours for n, m in vars(base).items()}.items():
        is_public = name[0] != "_" or name == "__call__"
        if is_public and (
            isinstance(member, property | cached_property) or inspect.isfunction(member)
        ):
            call = _signature(member) if inspect.isfunction(member) else ""
            text = _prose(member.__doc__).replace("\n", "\n  ").replace("\n  \n", "\n\n")
            yield f"- `{name}{call}`{': ' * bool(text)}{text}"


def _signature(function: Any) -> str:
    parameters = [
        p.replace(
            annotation=p.empty,
            default=... if callable(p.default) and p.default is not p.empty else p.default,
        )
        for p in inspect.signature(function).parameters.values()
        if p.name != "self"
    ]
    return str(inspect.Signature(parameters)).replace("Ellipsis", "...")


def _prose(docstring: str | None) -> str:
    """The sections of arguments and attributes become lists."""
    text = re.sub(r"(?m)^(Args|Attributes):\n", "", inspect.cleandoc(docstring or ""))
    text = re.sub(r"(?m)^    ([\w, ]+): ", lambda m: f"- `{m[1].replace(', ', '`, `')}`: ", text)
    return re.sub(r"(?m)^        ", "  ", text)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")

"""An instance, its domain and its non-fluents, joined so that all that they say counts.

pyRDDLGym keeps only the last block of each kind, and the last section of each name.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from cpomdp_ilp.errors import CpomdpError, CpomdpWarning

# How a file spells the sections that pyRDDLGym calls otherwise.
_SPELLING = {
    "preconds": "action-preconditions",
    "constraints": "state-action-constraints",
    "invariants": "state-invariants",
    "terminals": "termination",
    "init_non_fluent": "non-fluents",
}


class Block(NamedTuple):
    kind: str
    name: str
    sections: list[tuple[str, Any]]


def lifted_model(blocks: list[Block]) -> Any:
    """pyRDDLGym's model of the one instance among `blocks`."""
    from pyRDDLGym.core.compiler.model import RDDLLiftedModel
    from pyRDDLGym.core.parser.parser import RDDL, Domain, Instance, NonFluents

    instance = _only("instance", blocks)
    own = _sections(instance, "horizon", "discount")
    if type(own["horizon"]) is not int:
        raise CpomdpError(
            "a horizon that is no number (pos-inf, terminate-when) is not supported; give the "
            "instance a number, and put any condition in the domain's termination section"
        )
    domain = _only("domain", blocks, own.get("domain"))
    rules = _sections(domain, "pvariables", "cpfs", "reward")
    shared = _non_fluents(blocks, own)
    for meant in {part.get("domain", domain.name) for part in (own, shared)} - {domain.name}:
        warn(f"the instance is one of {meant!r}, and the domain is {domain.name!r}")
    objects: dict[str, list[str]] = {}
    for kind, names in (pair for part in (rules, shared, own) for pair in part.get("objects", [])):
        known = set(objects.setdefault(kind, []))
        objects[kind] += [name for name in names if name not in known]
    values = [*shared.get("init_non_fluent", []), *own.get("init_non_fluent", [])]
    tree = {
        "domain": Domain(domain.name, [], rules | {"cpfs": ("cpfs", rules["cpfs"])}),
        "non_fluents": NonFluents("", {"objects": [*objects.items()], "init_non_fluent": values}),
        "instance": Instance(instance.name, own),
    }
    with as_refusals():
        return RDDLLiftedModel(RDDL(tree))


def warn(message: str) -> None:
    warnings.warn(message, CpomdpWarning, stacklevel=2)


@contextmanager
def as_refusals() -> Iterator[None]:
    """Raise what pyRDDLGym finds wrong with a model as our own error."""
    try:
        yield
    except Exception as error:
        if not type(error).__module__.startswith("pyRDDLGym"):
            raise
        cause = " ".join(str(error).partition("Please check")[0].split())
        raise CpomdpError(cause.replace(". >>", ", in")[:500]) from None


def _only(kind: str, blocks: list[Block], name: str | None = None) -> Block:
    """The block of this kind and name, or else the only one of its kind."""
    found = [block for block in blocks if block.kind == kind]
    found = [block for block in found if block.name == name] or found
    if len(found) != 1:
        cure = "keep one" if found else "give a domain's file and an instance's (--instance)"
        raise CpomdpError(f"there are {len(found)} {kind} blocks; {cure}")
    return found[0]


def _non_fluents(blocks: list[Block], instance: dict[str, Any]) -> dict[str, Any]:
    """The sections of the non-fluents block that the instance names."""
    name, names = instance.get("non_fluents"), [b.name for b in blocks if b.kind == "non-fluents"]
    if name in names:
        if "init_non_fluent" in instance:
            warn(f"the non-fluents of {name!r} and of the instance both count; pyRDDLGym drops one")
        return _sections(_only("non-fluents", blocks, name))
    if names:
        named = "no non-fluents block" if name is None else f"the non-fluents block {name!r}"
        raise CpomdpError(
            f"the instance names {named}, and the files hold {', '.join(map(repr, names))}; write "
            f"'non-fluents = {names[0]};' in the instance, or remove what it does not use"
        )
    if name is not None:
        missing = f"the instance names the non-fluents block {name!r}, which is not in the files"
        if "init_non_fluent" not in instance:
            raise CpomdpError(f"{missing}; add the block, or remove the line")
        warn(f"{missing}, so only the instance's own non-fluents count")
    return {}


def _sections(block: Block, *required: str) -> dict[str, Any]:
    """By name. Lists that have the same name are joined."""
    sections: dict[str, Any] = {}
    for name, content in block.sections:
        spelt = _SPELLING.get(name, name.replace("_", "-"))
        twice = f"the {block.kind} block {block.name!r} gives {spelt} twice"
        if name in sections and isinstance(content, list):
            warn(f"{twice}, and both count; join them, as pyRDDLGym reads only the last")
            content = sections[name] + content
        elif sections.get(name, content) != content:
            raise CpomdpError(f"{twice}; keep one")
        sections[name] = content
    for name in (name for name in required if name not in sections):
        raise CpomdpError(f"the {block.kind} block lacks the section {name!r}; add it")
    return sections

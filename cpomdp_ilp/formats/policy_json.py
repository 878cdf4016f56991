"""Policies as JSON that a short program in any language can follow."""

import json
import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from cpomdp_ilp._util import checks
from cpomdp_ilp._util.files import PathLike, replacing
from cpomdp_ilp._util.identity import stable_text, told_apart
from cpomdp_ilp.errors import CpomdpError
from cpomdp_ilp.formats.text import check_version, reading
from cpomdp_ilp.inputs.names import former_names
from cpomdp_ilp.model.fingerprint import model_digest, model_identity
from cpomdp_ilp.model.internals import tables_of
from cpomdp_ilp.model.pomdp import POMDP
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.model.team import Team
from cpomdp_ilp.policy.graph import START, UNSEEN, PolicyGraph
from cpomdp_ilp.policy.mixture import Mixture, Plan
from cpomdp_ilp.policy.policy import Policy, graph_of

FORMAT = "cpomdp-ilp policy"
# Version 2 adds mixtures and teams, which hold plans of version 1. One plan is written as that.
VERSION, ONE_PLAN = 2, 1
# How other tools' policies, and our own other files, begin.
_NUMBER = r"[-+]?[\d.]+(?:[eE][-+]?\d+)?"
_FOREIGN = {
    "the alpha vectors of SARSOP (.policy)": r"(?s)\s*(?=<).{0,1000}?<(Policy|AlphaVector)\b",
    "the alpha vectors of pomdp-solve (.alpha)": rf"\s*\d+[ \t]*\n[ \t]*{_NUMBER}\s",
    "the policy graph of pomdp-solve (.pg)": r"\s*0[ \t]+\d+([ \t]+(\d+|[-X]))+[ \t]*(\n|$)",
    "the policy of ZMDP": r"(?s).{0,3000}?policyType\s*=>",
    "a picture of a policy (.dot)": r"\s*(strict\s+)?digraph\b",
    "a model": r"(?im)(\s|#.*$)*+((discount|values|states|actions)\s*:|<(\?xml|pomdpx))",
    "a checkpoint": r'\s*\{"format": "cpomdp-ilp checkpoint"',
    "a problem file": r"(?im)(\s|#.*$)*+(version|model|horizon)\s*=",
}
_ONLY_OURS = "which is not a plan that can be loaded; make one with save_policy or 'solve --save'"


def save_policy(policy: Plan | Sequence[Plan], path: PathLike) -> None:
    """Write a policy as JSON, with one node on each line.

    Args:
        policy: A `Policy`, a `Mixture`, or a team's list of them.
        path: The file.

    Raises:
        CpomdpError: If the file cannot be written. An older file then stays as it was.
    """
    text = _laid_out(to_document(policy), "")
    with replacing(path) as stream:
        stream.write(text + "\n")


def load_policy(path: PathLike, problem: Problem | POMDP | Team) -> Any:
    """Read what `save_policy` wrote.

    Args:
        path: The file.
        problem: What the policy was made for. Given a model, the horizon is the file's.

    Returns:
        A `Policy` or a `Mixture`. For a `Team`, a tuple of its members' plans.

    Raises:
        CpomdpError: If the file is damaged, or was made for another model or horizon.
    """
    if not isinstance(problem, POMDP | Team):
        checks.instance("problem", problem, Problem)
    with reading(path) as text:
        return from_document(_parsed(text), problem)


def saved_horizon(path: PathLike) -> int | None:
    """None if a team's members differ in theirs."""
    with reading(path) as text:
        document = _checked(_parsed(text))
        return None if document.get("horizon", 0) is None else _horizon(document)


def to_document(plan: Plan | Sequence[Plan]) -> dict[str, Any]:
    if isinstance(plan, Policy):
        return _plan_document(plan)
    head = {"format": FORMAT, "version": VERSION}
    if isinstance(plan, Mixture):
        parts = [{"weight": weight, "policy": _plan_document(policy)} for weight, policy in plan]
        return head | {"horizon": plan.problem.horizon, "mixture": parts}
    if not (isinstance(plan, list | tuple) and plan and all(isinstance(p, Plan) for p in plan)):
        raise CpomdpError(
            "policy must be a Policy, a Mixture, or for a team a list of them, "
            f"not a {type(plan).__name__}"
        )
    horizons = {member.problem.horizon for member in plan}
    horizon = horizons.pop() if len(horizons) == 1 else None
    return head | {"horizon": horizon, "members": [*map(to_document, plan)]}


def _laid_out(document: dict[str, Any], indent: str) -> str:
    def text(key: str, value: Any) -> str:
        if key == "policy":
            return _laid_out(value, indent + " ")
        if not isinstance(value, list):
            return json.dumps(value)
        items = (json.dumps(x) if key == "nodes" else _laid_out(x, indent + "  ") for x in value)
        return "[\n" + ",\n".join(f"{indent}  {item}" for item in items) + f"\n{indent} ]"

    lines = (f"{indent} {json.dumps(key)}: {text(key, value)}" for key, value in document.items())
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}"


def _plan_document(policy: Policy) -> dict[str, Any]:
    problem, graph = policy.problem, graph_of(policy)
    model = problem.model
    actions, observations = _texts(model.actions), _texts(model.observations)
    following: list[dict[str, int]] = [{} for _ in graph.action]
    for key, target in zip(graph.key.tolist(), graph.target.tolist(), strict=True):
        following[key // graph.width][observations[key % graph.width]] = target - 1
    sees_first = tables_of(model).initial_observation is not None
    return {
        "format": FORMAT,
        "version": ONE_PLAN,
        "model": model_digest(model, stable_text, former=False),
        "identity": model_identity(model, former=False),
        "horizon": problem.horizon,
        "start": following[0] if sees_first else next(iter(following[0].values()), None),
        "nodes": [
            {"action": actions[action], "next": edges}
            for action, edges in zip(graph.action[1:].tolist(), following[1:], strict=True)
        ],
    }


def _parsed(text: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        for kind, opening in _FOREIGN.items():
            if re.match(opening, text):
                raise CpomdpError(f"this looks like {kind}, {_ONLY_OURS}") from None
        raise CpomdpError(f"this is not valid JSON ({error}); save the policy again") from None


def _checked(document: Any) -> dict[str, Any]:
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise CpomdpError("this is no saved policy; make one with save_policy or 'solve --save'")
    is_second = {"mixture", "members"} & document.keys() or document.get("version") == str(VERSION)
    meant = VERSION if is_second else ONE_PLAN
    check_version(document.get("version"), VERSION, f'"version": {meant}')
    return document


def _horizon(document: dict[str, Any]) -> int:
    return checks.whole("the policy's horizon", _whole(document.get("horizon")), 1)


def _whole(number: Any) -> Any:
    """JSON has one kind of number, and some writers give 3 as 3.0."""
    return int(number) if isinstance(number, float) and number.is_integer() else number


def from_document(document: Any, problem: Problem | POMDP | Team) -> Any:
    members = _checked(document).get("members") if _checked(document)["version"] > 1 else None
    if isinstance(problem, Team):
        if not isinstance(members, list):
            raise CpomdpError(
                "it holds the plan of one problem, and not of a team; load it with that"
            )
        if len(members) != len(problem):
            raise CpomdpError(
                f"it holds the plans of {len(members)} members, and this team has {len(problem)}; "
                "load it with the team that it was made for"
            )
        return tuple(map(from_document, members, problem.problems))
    if members is not None:
        raise CpomdpError("it holds the plans of a team; load it with that Team (--team)")
    if isinstance(problem, POMDP):
        problem = Problem(problem, _horizon(document))
    if document["version"] == ONE_PLAN or "mixture" not in document:
        return _policy(document, problem)
    try:
        parts = document["mixture"]
        return Mixture([(p["weight"], _policy(_checked(p["policy"]), problem)) for p in parts])
    except (KeyError, TypeError) as error:
        raise CpomdpError(f"the mixture is damaged at {error}; save it again") from None


def _policy(document: dict[str, Any], problem: Problem) -> Policy:
    horizon, model = _horizon(document), problem.model
    if _is_for(document, model, former=False):
        observations = model.observations
    elif _is_for(document, model, former=True):
        observations = former_names(model.observations)
    else:
        raise CpomdpError(
            "the policy was made for another model; load it with that one, or solve again"
        )
    if horizon != problem.horizon:
        raise CpomdpError(f"the policy's horizon is {horizon}, not {problem.horizon}; use that one")
    try:
        return Policy(problem, _graph(document, model, observations))
    except (KeyError, TypeError, AttributeError, ValueError) as error:
        raise CpomdpError(f"the policy is damaged at {error}; save it again") from None


def _is_for(document: dict[str, Any], model: POMDP, former: bool) -> bool:
    return document.get("identity") == model_identity(model, former) or any(
        document.get("model") == model_digest(model, text, former) for text in (str, stable_text)
    )


def _graph(document: dict[str, Any], model: POMDP, names: Sequence[Hashable]) -> PolicyGraph:
    actions, observations = (
        {text: at for texts in (map(str, labels), _texts(labels)) for at, text in enumerate(texts)}
        for labels in (model.actions, names)
    )
    nodes, start = document["nodes"], document["start"]
    if tables_of(model).initial_observation is not None:
        edges = [(0, observations[seen], target) for seen, target in start.items()]
    else:
        edges = [] if start is None else [(0, UNSEEN, start)]
    for source, node in enumerate(nodes, start=1):
        edges += [(source, observations[seen], target) for seen, target in node["next"].items()]
    edges = [(source, seen, _whole(target)) for source, seen, target in edges]
    for _, _, target in edges:
        if type(target) is not int or not 0 <= target < len(nodes):
            raise ValueError(f"the node number {target!r}")
    source_of, seen_of, target_of = np.array(edges, np.int64).reshape(-1, 3).T
    action = np.array([START, *(actions[node["action"]] for node in nodes)])
    return PolicyGraph.of(action, source_of, seen_of, target_of + 1, model.num_observations)


def _texts(labels: Sequence[Hashable]) -> list[str]:
    texts = told_apart(labels, [*map(stable_text, labels)])
    if len(set(texts)) < len(texts):
        raise CpomdpError("two of the model's names print alike; give each a distinct str()")
    return texts

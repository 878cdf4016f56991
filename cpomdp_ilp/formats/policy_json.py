"""Policies as JSON that a short program in any language can follow."""

import json
import math
import re
from collections import Counter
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
from cpomdp_ilp.policy.policy import Policy, graph_of, stated_of, stated_policy
from cpomdp_ilp.policy.rules import has_cycles
from cpomdp_ilp.policy.user_policies import graph_of_nodes, missing_edges, occurring_edges

FORMAT = "cpomdp-ilp policy"
# Version 2 adds mixtures and teams, and version 3 adds cycles and a horizon of null, which is none.
# Each file has the lowest version that can hold it.
VERSION, SEVERAL, ONE_PLAN = 3, 2, 1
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
_CONTENTS, _DIGESTS = {"nodes", "actions", "mixture", "members"}, {"model", "identity"}
_KEYS = ("format", "version", *sorted(_DIGESTS), "horizon", "start", "stops", "nodes", "actions")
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
    """Read what `save_policy` wrote, or a policy written by hand.

    A file written by hand needs only "start" and "nodes". It is checked as `Policy.from_graph`
    checks its arguments. It holds at any horizon, and so does a saved policy with cycles.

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
    """None if a team's members differ in theirs, or a file written by hand has none."""
    with reading(path) as text:
        document = _checked(_parsed(text))
        is_unknown = document.get("horizon") is None and not _is_endless(document)
        return None if is_unknown else _horizon(document)


def to_document(plan: Plan | Sequence[Plan]) -> dict[str, Any]:
    if isinstance(plan, Policy):
        return _plan_document(plan)
    if isinstance(plan, Mixture):
        documents = [_plan_document(policy) for _, policy in plan]
        parts = [{"weight": w, "policy": own} for (w, _), own in zip(plan, documents, strict=True)]
        return _head(documents) | {"horizon": documents[0]["horizon"], "mixture": parts}
    if not (isinstance(plan, list | tuple) and plan and all(isinstance(p, Plan) for p in plan)):
        raise CpomdpError(
            "policy must be a Policy, a Mixture, or for a team a list of them, "
            f"not a {type(plan).__name__}"
        )
    documents = [*map(to_document, plan)]
    horizons = {own["horizon"] for own in documents}
    horizon = horizons.pop() if len(horizons) == 1 else None
    return _head(documents) | {"horizon": horizon, "members": documents}


def _head(parts: list[dict[str, Any]]) -> dict[str, Any]:
    return {"format": FORMAT, "version": max(SEVERAL, *(part["version"] for part in parts))}


def _laid_out(document: dict[str, Any], indent: str) -> str:
    def text(key: str, value: Any) -> str:
        if key == "policy":
            return _laid_out(value, indent + " ")
        if not isinstance(value, list) or key == "stops":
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
    nodes: list[dict[str, Any]] = [
        {"action": actions[action], "next": edges}
        for action, edges in zip(graph.action[1:].tolist(), following[1:], strict=True)
    ]
    stated, is_endless = stated_of(policy), problem.horizon == math.inf
    is_cyclic = is_endless or has_cycles(graph)
    for node, name in zip(nodes, stated.names if stated else (), strict=False):
        node["name"] = name
    stops = np.zeros(0, int)
    if is_endless and not stated:  # Nodes times observations may be millions, and few can occur.
        stops = np.setdiff1d(occurring_edges(problem, graph), graph.key)
    elif is_cyclic:
        stops = stated.stops if stated else missing_edges(graph)
    sees_first = tables_of(model).initial_observation is not None
    start: dict[str, Any] = {}
    for node, seen in (divmod(key, graph.width) for key in stops.tolist()):
        if node or sees_first:
            (nodes[node - 1] if node else start).setdefault("stops", []).append(observations[seen])
    return {
        "format": FORMAT,
        "version": VERSION if is_cyclic else ONE_PLAN,
        "model": model_digest(model, stable_text, former=False),
        "identity": model_identity(model, former=False),
        "horizon": None if is_endless else problem.horizon,
        "start": following[0] if sees_first else next(iter(following[0].values()), None),
        **start,
        "nodes": nodes,
    }


def _parsed(text: str) -> Any:
    try:
        return json.loads(text, object_pairs_hook=_distinct_keys)
    except (ValueError, RecursionError) as error:
        for kind, opening in _FOREIGN.items():
            if re.match(opening, text):
                raise CpomdpError(f"this looks like {kind}, {_ONLY_OURS}") from None
        raise CpomdpError(f"this is not valid JSON ({error}); save the policy again") from None


def _distinct_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := dict(pairs)) < len(pairs):
        key = Counter(key for key, _ in pairs).most_common(1)[0][0]
        raise CpomdpError(f"the key {key!r} stands twice in one object; remove one")
    return found


def _checked(document: Any) -> dict[str, Any]:
    if (
        isinstance(document, dict)
        and _CONTENTS & document.keys()
        and not _DIGESTS & document.keys()
    ):
        is_bare = "format" not in document or not {"mixture", "members"} & document.keys()
        document = ({"format": FORMAT, "version": VERSION} if is_bare else {}) | document
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise CpomdpError("this is no saved policy; make one with save_policy or 'solve --save'")
    meant = SEVERAL if {"mixture", "members"} & document.keys() else ONE_PLAN
    check_version(document.get("version"), VERSION, f'"version": {meant}')
    return document


def _is_endless(document: Any) -> bool:
    if not isinstance(document, dict) or document.get("version") != VERSION:
        return False
    members = document.get("members", [])
    is_null = document.get("horizon", 0) is None
    return is_null and isinstance(members, list) and all(map(_is_endless, members))


def _horizon(document: dict[str, Any]) -> Any:
    if _is_endless(document):
        return math.inf
    if "horizon" not in document:
        raise CpomdpError("it has no horizon; add one, or load it with a Problem")
    return checks.whole("the policy's horizon", _whole(document.get("horizon")), 1)


def _whole(number: Any) -> Any:
    """JSON has one kind of number, and some writers give 3 as 3.0."""
    return int(number) if isinstance(number, float) and number.is_integer() else number


def from_document(document: Any, problem: Problem | POMDP | Team) -> Any:
    document = _checked(document)
    members = document.get("members") if document["version"] > ONE_PLAN else None
    if isinstance(problem, Team):
        if not isinstance(members, list):
            raise CpomdpError(
                'it holds one plan, and a team needs one for each member, under "members"'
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
    model, is_saved = problem.model, bool(_DIGESTS & document.keys())
    if not is_saved or _is_for(document, model, former=False):
        observations = model.observations
    elif _is_for(document, model, former=True):
        observations = former_names(model.observations)
    else:
        raise CpomdpError(
            "the policy was made for another model; load it with that one, or solve again"
        )
    # In the first versions, a missing edge stops. Only the horizon tells that from a fault.
    is_strict = document["version"] == VERSION or (problem.full_horizon and not is_saved)
    is_timed = not is_strict and (is_saved or "horizon" in document)
    if is_timed and (horizon := _horizon(document)) != problem.horizon:
        raise CpomdpError(f"the policy's horizon is {horizon}, not {problem.horizon}; use that one")
    if not is_saved or is_strict or _has_names(document.get("nodes")):
        return _by_names(document, problem, is_strict)
    try:
        return Policy(problem, _graph(document, model, observations))
    except (KeyError, TypeError, AttributeError, ValueError) as error:
        raise CpomdpError(f"the policy is damaged at {error}; save it again") from None


def _by_names(document: dict[str, Any], problem: Problem, is_strict: bool) -> Policy:
    """As `Policy.from_graph` reads it. The nodes are a list, or an object with their names."""
    model = problem.model
    actions, observations = (
        dict(zip(_texts(labels), labels, strict=True))
        for labels in (model.actions, model.observations)
    )
    checks.known_names("key", document, _KEYS)
    if "actions" in document:
        if {"nodes", "start"} & document.keys():
            raise CpomdpError('it has both "actions" and a graph; remove one of them')
        checks.instance("actions", document["actions"], list)
        return Policy.from_actions(problem, [_named(a, actions) for a in document["actions"]])
    if not ("start" in document and isinstance(listed := document.get("nodes"), list | dict)):
        raise CpomdpError('a policy needs "start" and a list of "nodes", or a list of "actions"')

    def edges(part: dict[str, Any], following: Any) -> Any:
        if not isinstance(following, dict):
            return _whole(following)
        checks.instance("stops", stops := part.get("stops", []), list)
        pairs = [*following.items(), *((seen, None) for seen in stops)]
        if len({str(seen) for seen, _ in pairs}) < len(pairs):
            raise CpomdpError('an observation is listed twice in "next" and "stops"; remove one')
        return {_named(str(seen), observations): _whole(target) for seen, target in pairs}

    nodes, names = {}, []
    for key, node in listed.items() if isinstance(listed, dict) else enumerate(listed):
        if not (isinstance(node, dict) and "action" in node):
            raise CpomdpError(f'the node {key!r} must be an object with "action" and "next"')
        checks.known_names("key", node, ("action", "next", "stops", "name"))
        nodes[key] = _named(node["action"], actions), edges(node, node.get("next", {}))
        names += [str(node.get("name", key))] * (node["action"] is not None)
    graph, stated = graph_of_nodes(problem, nodes, edges(document, document["start"]), is_strict)
    is_named = isinstance(listed, dict) or _has_names(listed)
    return stated_policy(problem, graph, stated._replace(names=tuple(names) * is_named))


def _has_names(nodes: Any) -> bool:
    return isinstance(nodes, list) and any(isinstance(n, dict) and "name" in n for n in nodes[:1])


def _named(given: Any, by_text: dict[str, Hashable]) -> Any:
    return by_text.get(given, given) if isinstance(given, str) else given


def _is_for(document: dict[str, Any], model: POMDP, former: bool) -> bool:
    """A policy for one of the scenarios may be tried on all."""
    if any(_is_for(document, own, former) for own in model.scenarios):
        return True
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

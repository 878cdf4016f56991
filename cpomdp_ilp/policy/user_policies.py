"""The graph of a policy that a user states: as a rule, as named nodes, or as a list of actions."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from cpomdp_ilp._util import checks
from cpomdp_ilp._util.arrays import Ints, find
from cpomdp_ilp._util.identity import stable_text
from cpomdp_ilp.errors import CpomdpError, TooLargeError, unknown
from cpomdp_ilp.inputs.names import in_order
from cpomdp_ilp.model.problem import MAX_HORIZON, Problem
from cpomdp_ilp.policy.graph import START, STOP, UNSEEN, PolicyGraph
from cpomdp_ilp.policy.reachable import MISSING, Walk

_NODE = "must be (action, {observation: next node}), or (action, next node) for all observations"


class Stated(NamedTuple):
    """What a stated policy has beside its graph.

    Attributes:
        stops: The sorted keys of the edges at which it stops. Any other missing edge is a fault.
        names: Of the nodes from 1 on, or empty.
    """

    stops: Ints
    names: tuple[str, ...] = ()


def occurring_edges(
    problem: Problem,
    graph: PolicyGraph,
    stated: Stated | None = None,
    faults: Mapping[int, str] | None = None,
) -> Ints:
    """The keys of the edges that can occur.

    It raises at an unavailable action, a missing edge, or a node that has one of the `faults`.
    """

    def edges(node: Ints, seen: Ints) -> tuple[Ints, Ints]:
        target = graph.follow(node, seen)
        for at in np.flatnonzero(np.isin(target, list(faults)))[:1] if faults else ():
            raise walk.error(at, (faults or {})[target[at]])
        if stated:
            target[(target == STOP) & (find(stated.stops, node * graph.width + seen) < 0)] = MISSING
        return target, graph.action[np.maximum(target, 0)]

    def describe(node: int) -> str:
        return f"the node {stated.names[node - 1]!r}" if stated and stated.names else "the policy"

    walk = Walk(problem, edges, describe)
    return walk.run()


def graph_of_rule(
    problem: Problem, rule: Callable[[Any, Any], Any], memory: Hashable, max_nodes: int
) -> tuple[PolicyGraph, Stated]:
    """A node is an action, with the memory that the rule has after choosing it."""
    if not callable(rule):
        raise CpomdpError(f"rule must be a function of (memory, observation), not {rule!r:.80}")
    max_nodes, model = checks.whole("max_nodes", max_nodes, 1), problem.model
    if not _is_hashable(memory):
        raise CpomdpError(
            f"memory must be hashable, such as a number or a tuple, not {memory!r:.80}"
        )
    actions, memories, numbers = [START], [memory], dict[tuple[int, Hashable], int]()
    answers, targets = dict[tuple[Hashable, int | None], int](), dict[int, int]()

    def node_after(memory: Hashable, seen: int | None) -> int:
        observation = None if seen is None else model.observations[seen]
        try:
            answer = rule(memory, observation)
        except Exception as error:
            call = f"rule({memory!r:.80}, {observation!r})"
            raise CpomdpError(f"{call} raised {type(error).__name__}: {error}") from error
        if not (isinstance(answer, tuple | list) and len(answer) == 2):
            raise CpomdpError(f"the rule must return (action, memory), not {answer!r:.80}")
        if answer[0] is None:
            return STOP
        if not _is_hashable(answer[1]):
            raise CpomdpError(f"the rule's memory must be hashable, not {answer[1]!r:.80}")
        if type(answer[0]) is int and isinstance(answer[1], str) and answer[1] in model.actions:
            raise CpomdpError(f"the rule gave {answer!r}; return the action first, and by its name")
        action = model._actions.index(answer[0])
        if (node := numbers.setdefault((action, answer[1]), len(actions))) == len(actions):
            actions.append(action)
            memories.append(answer[1])
            if walk.step > MAX_HORIZON:
                raise TooLargeError(
                    f"the rule's memory still takes new values, such as {answer[1]!r:.80}; with no "
                    "horizon it must repeat, so it cannot count all steps"
                )
        if node > max_nodes:
            raise TooLargeError(
                f"the rule needs over {max_nodes:,} nodes, as its memory keeps taking new values, "
                f"such as {answer[1]!r:.80}; let it remember less, or raise max_nodes"
            )
        return node

    def edges(nodes: Ints, seen: Ints) -> tuple[Ints, Ints]:
        found = []
        for at, (node, own) in enumerate(zip(nodes.tolist(), seen.tolist(), strict=True)):
            call = memories[node], None if node == 0 and model._initial_observation is None else own
            if call not in answers:
                try:
                    answers[call] = node_after(*call)
                except CpomdpError as error:
                    raise type(error)(*walk.error(at, str(error)).args) from error.__cause__
            found.append(targets.setdefault(node * model.num_observations + own, answers[call]))
        return np.array(found, np.int64), np.array([actions[max(n, 0)] for n in found], np.int64)

    walk = Walk(problem, edges, lambda node: f"with the memory {memories[node]!r:.80}, the rule")
    walk.run()
    return _assembled(problem, actions, targets, ())


def graph_of_nodes(
    problem: Problem, nodes: Any, start: Any, is_strict: bool = True
) -> tuple[PolicyGraph, Stated]:
    """None, as an action or a next node, stops. Unless it `is_strict`, so does a missing edge."""
    checks.instance("nodes", nodes, Mapping)
    model, width = problem.model, problem.model.num_observations
    for name, node in nodes.items():
        if name is None or not (isinstance(node, tuple | list) and len(node) == 2):
            raise CpomdpError(f"the node {name!r} needs a name that is not None, and {_NODE}")
    acting = [name for name, (action, _) in nodes.items() if action is not None]
    numbers = dict.fromkeys([None, *nodes], STOP) | {n: 1 + i for i, n in enumerate(acting)}
    actions, targets, faults = [START, *[0] * len(acting)], dict[int, int](), dict[int, str]()

    def link(source: int, following: Any, observations: Iterable[int]) -> None:
        if isinstance(following, Mapping):
            pairs = [(model._observations.index(seen), name) for seen, name in following.items()]
            if len({seen for seen, _ in pairs}) < len(pairs):
                raise CpomdpError("one observation is listed twice, under different spellings")
        else:
            pairs = [(seen, following) for seen in observations]
        for seen, name in pairs:
            if not (_is_hashable(name) and name in numbers):
                raise CpomdpError(unknown("node", name, nodes))
            targets[source * width + seen] = numbers[name]

    is_blind = model._initial_observation is None
    if is_blind and isinstance(start, Mapping):
        raise CpomdpError("the model has no initial observation, so start must be one node's name")
    link(0, start, [UNSEEN] if is_blind else range(width))
    for number, name in enumerate(acting, start=1):
        try:
            actions[number] = model._actions.index(nodes[name][0])
            link(number, nodes[name][1], range(width))
        except CpomdpError as error:
            faults[number] = f"the node {name!r} has a fault: {error}"
    names = tuple(map(stable_text, acting))
    names = names if len(set(names)) == len(names) else tuple(map(repr, acting))
    graph, stated = _assembled(problem, actions, targets, names)
    if not is_strict:
        stated = stated._replace(stops=missing_edges(graph))
    occurring_edges(problem, graph, stated, faults)
    for fault in faults.values():
        raise CpomdpError(fault)
    return graph, stated


def missing_edges(graph: PolicyGraph) -> Ints:
    return np.setdiff1d(np.arange(len(graph.action) * graph.width), graph.key)


def graph_of_actions(problem: Problem, actions: Any) -> tuple[PolicyGraph, Stated]:
    """After the last action the policy stops."""
    if isinstance(actions, Mapping):
        raise CpomdpError("actions must be a list, with one for each step, and not a mapping")
    listed = list(islice(in_order("actions", actions), MAX_HORIZON + 1))
    if len(listed) > problem.horizon:
        raise CpomdpError(
            f"there are more actions than the horizon of {problem.horizon}; drop some"
        )
    if len(listed) > MAX_HORIZON:
        raise TooLargeError(f"there are over {MAX_HORIZON:,} actions; to cycle, use from_graph")
    model, width = problem.model, problem.model.num_observations
    while listed and listed[-1] is None:
        listed.pop()
    numbers = [model._actions.find(action) for action in listed]
    if None in numbers:
        step = numbers.index(None)
        raise CpomdpError(f"at step {step}: {model._actions.unknown(listed[step])}")
    key, last = np.arange((len(listed) + 1) * width), len(listed) * width
    key = key[(key >= width) | (key == UNSEEN) | (model._initial_observation is not None)]
    going = key[key < last]
    graph = PolicyGraph(np.array([START, *numbers]), going, going // width + 1, width)
    occurring_edges(problem, graph, stated := Stated(key[key >= last]))
    return graph, stated


def _assembled(
    problem: Problem, actions: list[int], targets: dict[int, int], names: tuple[str, ...]
) -> tuple[PolicyGraph, Stated]:
    key, target = np.array(sorted(targets.items()), np.int64).reshape(-1, 2).T
    goes, width = target != STOP, problem.model.num_observations
    return PolicyGraph(np.array(actions), key[goes], target[goes], width), Stated(key[~goes], names)


def _is_hashable(value: object) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True

"""A deterministic policy, as a finite-state controller."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from itertools import islice
from typing import Any

from cpomdp_ilp._util import checks
from cpomdp_ilp._util.frozen import Refreezing, read_only
from cpomdp_ilp._util.text import block, tagged
from cpomdp_ilp.errors import CpomdpError, TooLargeError
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.model.revisions import Kept
from cpomdp_ilp.policy import rules
from cpomdp_ilp.policy.graph import STOP, UNSEEN, PolicyGraph
from cpomdp_ilp.policy.outline import as_html, as_text, outline
from cpomdp_ilp.policy.user_policies import (
    Stated,
    graph_of_actions,
    graph_of_nodes,
    graph_of_rule,
    occurring_edges,
)

_LONGEST = 1_000_000


class Policy(Refreezing):
    """Maps the observations so far to the next action.

    It is a finite-state controller: a graph whose nodes act, and whose edges are observations.
    The graph may have cycles. Policies come from `solve`, `load_policy`, and the three methods
    `from_rule`, `from_graph` and `from_actions`.
    """

    problem = Kept[Problem]()
    _stated: Stated | None = None

    def __init__(self, problem: Problem, graph: PolicyGraph) -> None:
        checks.instance("problem", problem, Problem)
        if not isinstance(graph, PolicyGraph):
            raise CpomdpError(
                "a Policy is not built by hand; use Policy.from_rule, from_graph or from_actions"
            )
        self.problem = problem
        self._graph = read_only(graph)

    @classmethod
    def from_rule(
        cls,
        problem: Problem,
        rule: Callable[[Any, Any], tuple[Hashable, Hashable]],
        memory: Hashable = None,
        *,
        max_nodes: int = 100_000,
    ) -> "Policy":
        """Make a policy of a function with memory.

        The rule is called once for each memory and observation that can occur within the horizon,
        in no particular order. So it must depend on nothing but its arguments.

        Args:
            problem: The problem.
            rule: `rule(memory, observation)` returns `(action, memory)`. Its first observation is
                None, or the model's initial observation. An action of None stops.
            memory: The first memory. It is any hashable value, such as a count of steps.
            max_nodes: The most pairs of an action and a memory that the rule may return.

        Returns:
            The policy, with a node for each such pair.

        Raises:
            CpomdpError: If the rule raises, or gives an unknown or unavailable action. The message
                shows the history.
            TooLargeError: If it needs more than `max_nodes`.

        Example:
            >>> def rule(has_listened, heard):
            ...     if not has_listened:
            ...         return "listen", True
            ...     return "open-right" if heard == "growl-left" else "open-left", False
            >>> problem = ci.domains.tiger(2)
            >>> round(ci.evaluate(problem, ci.Policy.from_rule(problem, rule)).usage[0], 3)
            0.15
        """
        checks.instance("problem", problem, Problem)
        return stated_policy(problem, *graph_of_rule(problem, rule, memory, max_nodes))

    @classmethod
    def from_graph(
        cls, problem: Problem, nodes: Mapping[Hashable, tuple[Hashable, Any]], start: Any
    ) -> "Policy":
        """Make a policy of named nodes.

        Args:
            problem: The problem.
            nodes: For each name, `(action, {observation: next name})`, or `(action, next name)`
                for all observations. None, as an action or as a next name, stops.
            start: The first node's name. If the model has an initial observation, it may also be
                `{observation: name}`.

        Returns:
            The policy. It prints with these names.

        Raises:
            CpomdpError: If a name is unknown, or a history that can occur meets a missing edge or
                an unavailable action. The message shows that history.

        Example:
            >>> nodes = {
            ...     "wait": ("listen", {"growl-left": "go", "growl-right": "wait"}),
            ...     "go": ("open-right", "wait"),
            ... }
            >>> ci.Policy.from_graph(ci.domains.tiger(100), nodes, "wait")
            Policy(2 nodes, horizon=100)
        """
        checks.instance("problem", problem, Problem)
        return stated_policy(problem, *graph_of_nodes(problem, nodes, start))

    @classmethod
    def from_actions(cls, problem: Problem, actions: Iterable[Hashable]) -> "Policy":
        """Make an open-loop policy, which ignores what it observes.

        Args:
            problem: The problem.
            actions: One for each step. If they are fewer than the horizon, the policy then stops.

        Returns:
            The policy.

        Raises:
            CpomdpError: If an action is unknown or may be unavailable, or there are too many.
        """
        checks.instance("problem", problem, Problem)
        return stated_policy(problem, *graph_of_actions(problem, actions))

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "problem" and name in vars(self):
            graph_for(value, self)
        super().__setattr__(name, value)

    @property
    def num_nodes(self) -> int:
        """The number of nodes of its graph."""
        return len(self._graph.action) - 1

    def action(self, observations: Iterable[Hashable] = ()) -> Hashable | None:
        """Look up what the policy does after a history.

        Args:
            observations: Those so far. If the model has an initial observation, that comes first.

        Returns:
            The next action. None where the plan stops or ends, or the history cannot occur.

        Raises:
            CpomdpError: If an observation is unknown.
        """
        model = self.problem.model
        if not checks.is_collection(observations) or isinstance(observations, set | Mapping):
            raise CpomdpError(f"give a list of observations, such as [{observations!r}]")
        most = min(self.problem.horizon, _LONGEST)
        given = [*islice(observations, most + 2)]
        if len(given) > _LONGEST:
            raise TooLargeError(f"a history has at most {_LONGEST:,} observations; use a Runner")
        given = given[1:] if given and model._observations.is_blank(given[0]) else given
        seen = [*map(model._observations.index, given[: most + 1])]
        if model._initial_observation is None:
            seen.insert(0, UNSEEN)
        elif not seen:
            raise CpomdpError("this model has an initial observation; give that one first")
        node = 0 if len(seen) <= self.problem.horizon else STOP
        for observation in seen:
            node = self._graph.step(node, observation)
        return None if node == STOP else model.actions[self._graph.action[node]]

    def to_text(
        self, max_depth: int | None = 4, min_probability: float = 0.0, max_lines: int = 200
    ) -> str:
        """Describe the likeliest histories, with what each spends.

        Args:
            max_depth: Leave out histories with more actions than this. None leaves out none.
            min_probability: Leave out histories that are less likely than this.
            max_lines: The most histories to show.

        Returns:
            An indented tree.
        """
        max_lines = checks.whole("max_lines", max_lines, 1)
        return as_text(
            self.problem, outline(self.problem, self._graph, max_depth, min_probability, max_lines)
        )

    def to_rules(self) -> str:
        """Describe each node: its action, and which node follows each observation.

        Returns:
            The rules, without the nodes and observations that cannot occur within the horizon.
        """
        return rules.as_text(rules_of(self))

    def __str__(self) -> str:
        return self.to_rules() if is_small_controller(self) else self.to_text()

    def _repr_html_(self) -> str:
        if is_small_controller(self):
            return block(tagged("pre", [self.to_rules()]))
        return as_html(self.problem, outline(self.problem, self._graph, 6, 0.0, 200))

    def __repr__(self) -> str:
        return f"Policy({self.num_nodes} nodes, horizon={self.problem.horizon})"


def graph_for(problem: Problem, policy: Policy) -> PolicyGraph:
    """The graph of `policy`, once it is clear that its indices mean the same in `problem`."""
    checks.instance("problem", problem, Problem)
    checks.instance("policy", policy, Policy)
    ours, theirs = problem.model, policy.problem.model
    if ours is not theirs and (
        list(ours.actions) != list(theirs.actions)
        or list(ours.observations) != list(theirs.observations)
        or (ours._initial_observation is None) != (theirs._initial_observation is None)
    ):
        raise CpomdpError(
            "the policy was made for a model with other actions or observations; "
            "use it with its own problem"
        )
    if policy._stated and (ours is not theirs or problem.horizon > policy.problem.horizon):
        occurring_edges(problem, policy._graph, policy._stated)
    return policy._graph


def stated_policy(problem: Problem, graph: PolicyGraph, stated: Stated | None) -> Policy:
    policy = Policy(problem, graph)
    policy._stated = stated
    return policy


def stated_of(policy: Policy) -> Stated | None:
    return policy._stated


def is_small_controller(policy: Policy) -> bool:
    """Whether its rules say more than its likeliest histories do."""
    is_named = bool(policy._stated and policy._stated.names)
    return policy.num_nodes <= rules.SMALL and (is_named or rules.has_cycles(policy._graph))


def rules_of(policy: Policy) -> list[rules.Rule]:
    return rules.rules_of(policy.problem, policy._graph, policy._stated)


def graph_of(policy: Policy) -> PolicyGraph:
    return policy._graph

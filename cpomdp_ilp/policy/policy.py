"""A deterministic conditional plan."""

from collections.abc import Hashable, Iterable, Mapping
from itertools import islice
from typing import Any

from cpomdp_ilp._util import checks
from cpomdp_ilp._util.frozen import Refreezing, read_only
from cpomdp_ilp.errors import CpomdpError
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.model.revisions import Kept
from cpomdp_ilp.policy.graph import STOP, UNSEEN, PolicyGraph
from cpomdp_ilp.policy.outline import as_html, as_text, outline


class Policy(Refreezing):
    """Maps the observations so far to the next action.

    Policies come from `solve` and `load_policy`. Each is held as a graph, in which histories
    with the same future may share a node.
    """

    problem = Kept[Problem]()

    def __init__(self, problem: Problem, graph: PolicyGraph) -> None:
        checks.instance("problem", problem, Problem)
        if not isinstance(graph, PolicyGraph):
            raise CpomdpError("a Policy is not built by hand; get one from solve or load_policy")
        self.problem = problem
        self._graph = read_only(graph)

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
        given = [*islice(observations, self.problem.horizon + 2)]
        given = given[1:] if given and model._observations.is_blank(given[0]) else given
        seen = [*map(model._observations.index, given[: self.problem.horizon + 1])]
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

    def __str__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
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
    return policy._graph


def graph_of(policy: Policy) -> PolicyGraph:
    return policy._graph

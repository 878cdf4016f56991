"""Stepping through a plan."""

from collections.abc import Hashable

from cpomdp_ilp._util import checks
from cpomdp_ilp._util.frozen import Fixed
from cpomdp_ilp.errors import CpomdpError, ImpossibleObservationError
from cpomdp_ilp.inputs.tables import Table
from cpomdp_ilp.model.internals import snapshot_of, tables_of
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.model.revisions import Kept
from cpomdp_ilp.policy.belief import Belief
from cpomdp_ilp.policy.graph import STOP, UNSEEN
from cpomdp_ilp.policy.mixture import Mixture, as_mixture
from cpomdp_ilp.policy.policy import Policy, graph_of


def position_of(runner: "Runner") -> tuple[Belief, int]:
    """Where a runner is: its belief, with what has failed so far, and its node of the plan."""
    return runner._belief, runner._node  # noqa: SLF001


class Runner(Fixed):
    """Gives the action, takes the observation, and keeps the belief.

    If the model has an initial observation, `observe` it before the first action.

    Args:
        policy: Of a `Mixture`, one plan is drawn now, and `runner.policy` is that one.
        seed: For that draw. With None, each runner draws anew.
        stop_at_terminal: Whether the run is `done` as soon as it is `at_terminal`.

    Raises:
        CpomdpError: If `policy` is a team's list of plans.

    Example:
        >>> runner = ci.Runner(ci.solve(ci.domains.tiger(3, 0.05)).policy)
        >>> runner.action, runner.observe("growl-left"), runner.observe("growl-left")
        ('listen', 'listen', 'open-right')
    """

    _FIXED = ("policy", "problem")
    problem = Kept[Problem]()

    def __init__(
        self, policy: Policy | Mixture, *, seed: int | None = None, stop_at_terminal: bool = False
    ) -> None:
        self._stops = checks.flag("stop_at_terminal", stop_at_terminal)
        if isinstance(policy, tuple | list):
            raise CpomdpError(
                "each member of a team has a Runner of its own; pick one's plan (--member)"
            )
        if seed is not None or not isinstance(policy, Policy):
            policy = as_mixture(policy).draw(seed)
        self.policy, self.problem = policy, policy.problem
        self._belief = Belief.start(snapshot_of(policy.problem))
        self._node = (
            0
            if tables_of(policy.problem.model).initial_observation is not None
            else self._first_node()
        )

    @property
    def step(self) -> int:
        """How many actions have been taken."""
        return self._belief.step

    @property
    def done(self) -> bool:
        """Whether the plan has stopped or ended, or with `stop_at_terminal`, the task has."""
        return self._node == STOP or (self._stops and self.at_terminal)

    @property
    def at_terminal(self) -> bool:
        """Whether the history leaves only terminal states possible."""
        terminal = tables_of(self._belief.problem.model).terminal[self._belief.states]
        return not self.needs_observation and bool(terminal.all())

    @property
    def needs_observation(self) -> bool:
        """Whether the initial observation is still to come."""
        return self._node == 0

    @property
    def action(self) -> Hashable | None:
        """The action to take now, or None once the plan is done."""
        if self.needs_observation:
            raise CpomdpError("this model has an initial observation; observe that one first")
        return None if self.done else self.problem.model.actions[self._action]

    @property
    def belief(self) -> Table:
        """The probability of each of the model's `original_states`, given the history."""
        return self._belief.by_original_state()

    @property
    def failure_probability(self) -> tuple[float, ...]:
        """For each constraint, the chance that this run has failed it so far; 0 for a penalty."""
        return tuple(self._belief.failed.sum(axis=1).tolist())

    def observe(self, observation: Hashable) -> Hashable | None:
        """Take an observation, and update the belief.

        Args:
            observation: What followed `action`, or the initial observation.

        Returns:
            The next action, or None once it is `done`.

        Raises:
            ImpossibleObservationError: If its probability is 0. Nothing changes then.
            CpomdpError: If it is unknown, or the run is done.
        """
        if self.done:
            raise CpomdpError("the plan is done, so it takes no more observations; start a new run")
        model = self.problem.model
        if self.step == 0 and tables_of(model).observations.is_blank(observation):
            return self.action
        seen = tables_of(model).observations.index(observation)
        branches = self._belief.first_branches()
        if not self.needs_observation:
            branches = self._belief.act(self._action)[0].branches(self._action)
        beliefs = {possible: belief for possible, _, belief in branches}
        if seen not in beliefs:
            expected = ", ".join(repr(model.observations[o]) for o in list(beliefs)[:8])
            when = (
                "at the start"
                if self.needs_observation
                else f"after {self.action!r} at step {self.step}"
            )
            raise ImpossibleObservationError(
                f"the observation {model.observations[seen]!r} has probability 0 {when}, so the "
                f"model or the sensor is wrong; the model allows {expected}"
            )
        self._belief = beliefs[seen]
        ended = self._belief.step == self.problem.horizon
        self._node = STOP if ended else graph_of(self.policy).step(self._node, seen)
        return self.action

    @property
    def _action(self) -> int:
        return int(graph_of(self.policy).action[self._node])

    def _first_node(self) -> int:
        return graph_of(self.policy).step(0, UNSEEN)

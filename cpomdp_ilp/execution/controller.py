"""Receding-horizon control that keeps the original bounds.

Before each solve, the history is allotted what the plan in hand would use from there on, plus
the slack that this plan left. Over the observations, those allotments average to no more than
the allotment before. So by induction the expected usage over the original horizon is within
the original bound, whatever each solve returns.
"""

import math
import warnings
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from cpomdp_ilp._util import checks
from cpomdp_ilp._util.arrays import Floats
from cpomdp_ilp._util.frozen import Fixed
from cpomdp_ilp._util.jit import load_kernels
from cpomdp_ilp._util.limits import DEFAULT_MEMORY_GB
from cpomdp_ilp.compile.instance import Instance
from cpomdp_ilp.core.settings import Settings
from cpomdp_ilp.core.status import Status
from cpomdp_ilp.errors import CpomdpError, CpomdpWarning
from cpomdp_ilp.execution.runner import Runner, position_of
from cpomdp_ilp.inputs.split_states import merged
from cpomdp_ilp.inputs.tables import Table
from cpomdp_ilp.model.constraints.base import Constraint
from cpomdp_ilp.model.internals import (
    monitors_of,
    remainder_of,
    snapshot_of,
    started,
    step_models,
    tables_of,
)
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.model.revisions import Kept
from cpomdp_ilp.model.team import Team
from cpomdp_ilp.point_based.method import PointBasedCache
from cpomdp_ilp.point_based.value_function import ValueFunction
from cpomdp_ilp.policy.belief import Belief
from cpomdp_ilp.policy.evaluate import evaluate
from cpomdp_ilp.policy.policy import Policy, graph_of
from cpomdp_ilp.results.result import Result, rounding_of, uninterrupted
from cpomdp_ilp.solving.execute import execute

_NO_LIMIT = 1e100  # A slack grows by 1 / discount at each step. Capping it only lowers a budget.
_ROUGH_GAP = 1e3  # Relative to the value. It takes the first plan that fits, and claims no more.


class Controller(Fixed):
    """Like a `Runner`, but it solves again after every observation.

    Time runs in periods of `problem.horizon` steps. The bounds hold for the first period as they do
    for a plan. Each later period starts with fresh budgets, and past failures forgotten.

    Args:
        problem: The problem.
        recede: Whether each solve looks a whole horizon ahead, and control goes on until a plan
            stops. Otherwise it looks to the end of the first period, and ends there. None is True
            unless the rewards, the constraints or the model are tied to the horizon, as
            tables that change with the step are.
        stop_at_terminal: Whether control is `done` as soon as it is `at_terminal`.
        **settings: Arguments of `solve`.

    Raises:
        CpomdpError: If the problem is a team, or has no horizon, a run budget or a constraint for
            every history.
        NoPlanError: If the first solve finds no plan.
    """

    _FIXED = ("problem",)
    problem = Kept[Problem]()
    _runner: Runner  # at the start of the plan in hand, which covers the rest of the period
    _budget: Floats
    _slack: Floats

    def __init__(
        self,
        problem: Problem,
        *,
        recede: bool | None = None,
        stop_at_terminal: bool = False,
        **settings: Any,
    ) -> None:
        self._stops = checks.flag("stop_at_terminal", stop_at_terminal)
        _check_can_replan(problem, settings)
        self.problem, self._settings = problem, Settings.of(settings)
        self._values: tuple[ValueFunction, int] | None = None  # and the step that they began at
        self._recede = _is_timeless(problem) if recede is None else checks.flag("recede", recede)
        if self._recede and not _is_timeless(problem):
            raise CpomdpError(
                "this problem is tied to its horizon, so it cannot recede; use recede=False"
            )
        load_kernels(point_based=False)  # Later solves take other routes, and must not stall.
        self._step, self._opening = 0, self._solve(snapshot_of(self.problem), 0).policy
        self._settings = replace(self._settings, warm_start=bool(self._settings.warm_start))
        self._begin(self._opening, np.array(problem.bounds, np.float64))

    @property
    def step(self) -> int:
        """How many actions have been taken."""
        return self._step

    @property
    def action(self) -> Hashable | None:
        """The action to take now, or None once control has ended."""
        return self._runner.action

    @property
    def done(self) -> bool:
        """Whether control has ended."""
        return self._runner.done

    @property
    def at_terminal(self) -> bool:
        """Whether the history leaves only terminal states possible."""
        return self._runner.at_terminal

    @property
    def needs_observation(self) -> bool:
        """Whether the initial observation is still to come."""
        return self._runner.needs_observation

    @property
    def belief(self) -> Table:
        """The probability of each state, given the history."""
        return self._runner.belief

    @property
    def budget(self) -> tuple[float, ...]:
        """What this history may use in the rest of the period.

        A risk includes the chance of having failed already. A penalty is discounted from now.
        """
        return tuple(self._budget.tolist())

    def observe(self, observation: Hashable) -> Hashable | None:
        """Take an observation, and solve again.

        If that solve fails or finds a worse plan, the present plan goes on, with a warning. If this
        method raises, nothing changes.

        Args:
            observation: What followed `action`, or the initial observation.

        Returns:
            The next action, or None once it is `done`.

        Raises:
            ImpossibleObservationError: If its probability is 0.
            NoPlanError: If no plan fits at the start of a period.
        """
        if (names := tables_of(self.problem.model).observations).is_blank(observation):
            if self.step > 0:
                names.index(observation)  # It refuses this, which a new runner would skip.
            return self.action
        # A runner that is done refuses the observation.
        runner = (
            self._runner if self.done else Runner(self._runner.policy, stop_at_terminal=self._stops)
        )
        acted = not runner.needs_observation
        runner.observe(observation)
        step, trouble = self.step + acted, ""
        elapsed = step % self.problem.horizon
        if self._stops and runner.at_terminal:
            self._runner = runner
        elif elapsed or not acted:
            trouble = self._replan(runner, step, elapsed, acted)
        elif self._recede:
            trouble = self._open_period(position_of(runner)[0], step)
        else:
            self._runner = runner
        self._step = step
        if trouble:
            warnings.warn(f"at step {step}, {trouble}", CpomdpWarning, stacklevel=2)
        return self.action

    def _replan(self, runner: Runner, step: int, elapsed: int, acted: bool) -> str:
        """Go on within the period. Returns what went wrong, if anything did."""
        belief, node = position_of(runner)
        rest = self._problem_from(belief, elapsed, self._budget)
        policy = Policy(rest, graph_of(runner.policy).from_node(node))
        in_hand, is_penalty = evaluate(rest, policy), _is_penalty(rest)
        growth = np.where(is_penalty & acted, self.problem.model.discount or 1, 1)
        slack = np.minimum(self._slack, _NO_LIMIT * growth) / growth
        budget = np.minimum(in_hand.usage + slack, np.where(is_penalty, np.inf, 1.0))
        window = self._problem_from(belief, elapsed, budget, self._recede)
        result, trouble = self._attempt(window, step)
        if result:
            found = Policy(rest, graph_of(result.policy))
            looks_further = window.horizon > rest.horizon
            # Only a proof, or a plan that may stop there, speaks for the steps past the period.
            whole = not (looks_further and rest.full_horizon)
            value = result.value if whole else evaluate(rest, found).value
            # The allowance is the solve's own. It picks between two plans, and widens no budget.
            is_better = self._sign * (value - in_hand.value) >= -rounding_of(result)
            is_proved = result.status == Status.OPTIMAL
            # A plan that leans on the allowance for rounding is passed over, or that would add up.
            # 1e-14 is relative to this history's budget, so 10,000 steps add at most 1e-10 of it.
            fits = (result.usage[: len(budget)] <= budget * (1 + 1e-14)).all()
            if fits and (is_better or (is_proved and not whole)):
                policy = found
            elif not (is_proved or is_better):
                trouble = f"the solve found nothing as good{_why(result)}"
        self._begin(policy, budget)
        return trouble and f"the plan in hand goes on, as {trouble}"

    def _open_period(self, belief: Belief, step: int) -> str:
        """Start on fresh budgets. The plan that opened the last period is the one in hand."""
        bounds = np.array(self.problem.bounds, np.float64)
        fresh = self._problem_from(belief, 0, bounds, remember=False)
        result, trouble = self._attempt(fresh, step)
        plans = [result.policy] if result else []
        if not (result and result.status == Status.OPTIMAL):
            with suppress(CpomdpError):  # It may take an action that is not available from here.
                if evaluate(fresh, again := Policy(fresh, graph_of(self._opening))).fits:
                    plans.append(again)
            if not any(plan.num_nodes for plan in plans):
                # A plan that may stop must not end control only because time ran out.
                memory = max(DEFAULT_MEMORY_GB, self._settings.memory_limit)
                rescue = Settings(gap=_ROUGH_GAP, memory_limit=memory)
                plans.append(uninterrupted(execute(Instance(fresh), rescue)).policy)
        best = max(plans, key=lambda plan: self._sign * evaluate(fresh, plan).value)
        self._begin(best, bounds)
        self._opening = best
        if result and best is result.policy:
            return ""
        trouble = trouble or f"the solve found nothing as good{_why(result)}"
        return f"the period opens with a fallback plan that fits, as {trouble}"

    def _attempt(self, problem: Problem, step: int) -> tuple[Result | None, str]:
        """A result that has a plan, or else why there is none."""
        try:
            result = self._solve(problem, step)
        except Exception as error:
            return None, f"the solve failed: {error or type(error).__name__}"
        if result.has_plan:
            return result, ""
        if result.status == Status.INFEASIBLE:
            return None, "no plan fits the steps ahead"
        return None, f"the solve found no plan{_why(result)}"

    @property
    def _sign(self) -> int:
        return -1 if self.problem.model.minimize else 1

    def _begin(self, policy: Policy, budget: Floats) -> None:
        self._runner, self._budget = Runner(policy, stop_at_terminal=self._stops), budget
        self._slack = np.maximum(self._budget - evaluate(policy.problem, policy).usage, 0.0)

    def _solve(self, problem: Problem, step: int) -> Result:
        """Solve the problem that begins at `step`, from the α-vectors of an earlier solve."""
        instance = Instance(problem)
        cache = instance.cache(PointBasedCache)
        cache.earlier = self._values and (self._values[0], step - self._values[1])
        result = uninterrupted(execute(instance, self._settings))
        if cache.values and cache.values.num_sweeps and not cache.earlier:
            self._values = cache.values, step
            cache.values.upper = None  # Only the lower bound carries over.
        return result

    def _problem_from(
        self,
        belief: Belief,
        elapsed: int,
        budget: Floats,
        extend: bool = False,
        remember: bool = True,
    ) -> Problem:
        """The rest of the period as a problem. With `extend`, it looks a whole horizon ahead.

        The steps past the period then get their share of the next period's budgets.
        """
        problem = snapshot_of(self.problem)
        left = problem.horizon - elapsed
        horizon = problem.horizon if extend else left
        states = tables_of(problem.model).states
        mass = merged(states, belief.dense(belief.mass))
        within: list[Constraint] = []
        beyond: list[Constraint] = []
        for k, bound in enumerate(problem.bounds):
            failed = merged(states, belief.dense(belief.failed[k]))
            failed = np.minimum(failed / np.where(mass > 0, mass, 1.0), 1.0) * remember
            steps, share = range(elapsed, elapsed + horizon), bound * elapsed / problem.horizon
            within.append(remainder_of(problem, k, budget[k], steps, left, failed))
            if horizon > left:
                beyond.append(
                    remainder_of(problem, k, budget[k] + share, range(horizon), horizon, failed)
                )
        return problem.replace(
            model=started(problem.model, elapsed, mass),
            horizon=horizon,
            constraints=within + beyond,
            full_horizon=problem.full_horizon,
            step_reward=None if problem.step_reward is None else problem.step_reward[elapsed:],
        )


def _check_can_replan(problem: Problem, settings: dict[str, Any]) -> None:
    """Each solve gets a share of a bound on an expectation, and these are no such thing."""
    if isinstance(problem, Team):
        raise CpomdpError(
            "a Controller sees one member's observations only; solve the team, and give each "
            "member's plan to a Runner"
        )
    checks.instance("problem", problem, Problem)
    refused = {
        "scenarios, as it would need a budget for each": bool(problem.scenarios),
        "a problem with no horizon, as its budgets are for periods of so many steps": (
            problem.horizon == math.inf
        ),
        "a run budget, as it does not carry each run's total into the next solve": any(
            own.has_memory for own in monitors_of(problem)
        ),
        "a constraint for every history, as a new plan would change the risk of earlier ones": any(
            limit.every_history for limit in monitors_of(problem)
        ),
        "randomised plans, as they are drawn once, before the run": Settings.of(
            settings
        ).randomised,
    }
    for what, applies in refused.items():
        if applies:
            raise CpomdpError(f"a Controller cannot take {what}; solve once, and use a Runner")


def _why(result: Result | None) -> str:
    return f" (stopped by: {result.limit})" if result and result.limit else ""


def _is_penalty(problem: Problem) -> np.ndarray:
    return np.array([not own.is_probability for own in monitors_of(problem)], bool)


def _is_timeless(problem: Problem) -> bool:
    return (
        problem.step_reward is None
        and problem.terminal_reward is None
        and problem.model.max_horizon is None
        and len(step_models(problem.model)) == 1
        and all(
            own.is_stationary(problem.horizon) and len(own.action_table) == 1
            for own in monitors_of(problem)
        )
    )

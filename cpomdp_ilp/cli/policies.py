"""The commands `show`, `simulate`, `timeline`, `run` and `chain`."""

import sys
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

from typer import Exit, Option

import cpomdp_ilp as ci
from cpomdp_ilp._util import checks
from cpomdp_ilp._util.text import printable
from cpomdp_ilp.cli import options
from cpomdp_ilp.cli.problem_options import ProblemOptions
from cpomdp_ilp.cli.sources import Source
from cpomdp_ilp.cli.studies import TableOptions
from cpomdp_ilp.errors import CpomdpError, NoPlanError
from cpomdp_ilp.formats.drn_chain import check_name
from cpomdp_ilp.formats.policy_json import saved_horizon
from cpomdp_ilp.model.internals import monitors_of, tables_of
from cpomdp_ilp.model.team import members_of
from cpomdp_ilp.plots.figures import check_picture
from cpomdp_ilp.policy.mixture import as_mixture
from cpomdp_ilp.policy.policy import is_small_controller
from cpomdp_ilp.results.result import plan_of

Member = Annotated[int | None, Option(min=0, help="Which member of a team, from 0.")]


@dataclass
class PlanOptions:
    policy: Annotated[
        Path | None, Option(help="A policy file. Without one, the problem is solved first.")
    ] = None
    randomised: options.Randomised = False

    def load(
        self, source: str, given: ProblemOptions, limits: options.LimitOptions
    ) -> tuple[ci.Problem | ci.Team, Any]:
        """The problem, and its plan as `evaluate` takes it."""
        if self.policy is None:
            problem, progress = given.load(source), options.wants_progress(None)
            result = ci.solve(
                problem, randomised=self.randomised, progress=progress, **limits.settings()
            )
            if not result.has_plan:
                print(result, file=sys.stderr)
                raise Exit(1)
            return problem, plan_of(result)
        if self.randomised:
            raise CpomdpError("a saved plan is randomised or not as it is; leave out --randomised")
        if limits.max_nodes:
            raise CpomdpError("a policy file has its nodes as they are; leave out --max-nodes")
        saved = saved_horizon(self.policy) if given.horizon is None else None
        problem = given.load_saved(source, saved)
        plan = ci.load_policy(self.policy, problem)
        if reason := ci.evaluate(problem, plan).reason:
            print(f"warning: this policy does not fit, as {printable(reason)}", file=sys.stderr)
        return problem, plan


def show(
    source: Source,
    given: ProblemOptions,
    limits: options.LimitOptions,
    plans: PlanOptions,
    output: Annotated[
        Path | None, Option("--output", "-o", help="A .png, .svg, .pdf or .dot file.")
    ] = None,
    depth: options.Depth = 4,
    min_probability: Annotated[float, Option(help="Leave out rarer histories.")] = 0.0,
    member: Member = None,
    machine: Annotated[
        bool | None,
        Option(
            "--machine/--tree",
            help="Show nodes and edges, or histories. The default suits the plan's size.",
            show_default=False,
        ),
    ] = None,
) -> None:
    """Print or draw a plan, with where its budgets are spent, and its worst histories."""
    options.check_folders(output)
    if output and output.suffix.lower() not in (".dot", ".gv"):
        check_picture(output)
    plan = _of_member(*plans.load(source, given, limits), member)
    if output:
        ci.plots.draw_policy(plan, output, depth, min_probability, as_machine=machine)
    elif not isinstance(plan, tuple):
        _print_plan(plan, machine, depth, min_probability)
    else:
        for i, own in enumerate(plan):
            print("\n" * bool(i) + f"member {i}:")
            _print_plan(own, machine, depth, min_probability)


def simulate(
    source: Source,
    given: ProblemOptions,
    limits: options.LimitOptions,
    plans: PlanOptions,
    runs: Annotated[int, Option(help="How many runs to sample.")] = 10_000,
    confidence: Annotated[float, Option(help="The level of the intervals.")] = 0.95,
    max_steps: Annotated[
        int | None, Option(help="With no horizon, where a run is cut. The default is 10,000.")
    ] = None,
    as_json: options.AsJson = False,
) -> None:
    """Estimate a plan's value and usage by sampling, beside the exact figures."""
    problem, plan = plans.load(source, given, limits)
    sampled = ci.simulate(
        problem, plan, runs, seed=limits.seed, confidence=confidence, max_steps=max_steps
    )
    exact = ci.evaluate(problem, plan)
    if as_json:
        options.print_json(
            {"version": 1, "runs": runs, "confidence": confidence, "value": sampled.value._asdict()}
            | {"usage": [estimate._asdict() for estimate in sampled.usage], "exact": vars(exact)}
            | {"cut_short": sampled.cut_short}
        )
    else:
        limited = zip(sampled.constraint_names, monitors_of(members_of(problem)[0]), strict=True)
        names = [
            f"{name} (its worst history)" if own.every_history else name for name, own in limited
        ]
        pairs = zip(("value", *names), (exact.value, *exact.usage), strict=True)
        print(f"{sampled}\nexactly:  {', '.join(f'{printable(n)} {x:.6g}' for n, x in pairs)}")


def timeline(
    source: Source,
    given: ProblemOptions,
    limits: options.LimitOptions,
    plans: PlanOptions,
    table: TableOptions,
    plot: Annotated[Path | None, Option(help="Draw the timeline.")] = None,
    steps: Annotated[
        int | None, Option(help="How many first steps to show. Needed with no horizon.")
    ] = None,
) -> None:
    """Show how likely each action is at each step, with the value and the usages so far."""
    table.check(plot)
    rows = ci.timeline(*plans.load(source, given, limits), steps)
    table.deliver(rows)
    if plot:
        ci.plots.plot_timeline(rows, plot)


def run(
    source: Source,
    given: ProblemOptions,
    limits: options.LimitOptions,
    plans: PlanOptions,
    replan: Annotated[bool, Option("--replan", help="Solve again after each observation.")] = False,
    as_json: Annotated[
        bool, Option("--json", help="Print a JSON line a step, with the belief.")
    ] = False,
    member: Member = None,
    draw_seed: Annotated[
        int | None, Option(help="For the draw from a mixture. Without it, each run draws anew.")
    ] = None,
    stop_at_terminal: Annotated[
        bool, Option("--stop-at-terminal", help="End once only terminal states are possible.")
    ] = False,
) -> None:
    """Print each action on a line, and read each observation from a line of standard input."""
    if replan and plans.policy:
        raise CpomdpError("--replan makes its own plans; leave out --policy")
    try:
        runner: ci.Runner | ci.Controller
        if replan:
            problem: Any = given.load(source)
            runner = ci.Controller(
                problem,
                stop_at_terminal=stop_at_terminal,
                randomised=plans.randomised,
                **limits.settings(),
            )
            _of_member(problem, None, member)
        else:
            runner = ci.Runner(
                _of_member(*plans.load(source, given, limits), member),
                seed=draw_seed,
                stop_at_terminal=stop_at_terminal,
            )
        _announce(runner, as_json)
        while not runner.done and (line := _read_line(runner.problem.model)):
            try:
                if line.strip():
                    runner.observe(line.strip())
                    _announce(runner, as_json)
            except CpomdpError as error:
                if not sys.stdin.isatty() or isinstance(error, NoPlanError):
                    raise
                print(printable(error), file=sys.stderr)  # At a keyboard, a slip can be mended.
    except NoPlanError as error:
        print(printable(error), file=sys.stderr)
        raise Exit(1) from None


def chain(
    source: Source,
    output: Annotated[Path, Option("--output", "-o", help="A .drn file.")],
    given: ProblemOptions,
    limits: options.LimitOptions,
    plans: PlanOptions,
    member: Member = None,
) -> None:
    """Write a plan's Markov chain, and print the properties that a model checker can confirm."""
    options.check_folders(output)
    check_name(output)
    plan = _of_member(*plans.load(source, given, limits), member)
    properties, problem = ci.write_chain(plan, output), plan.problem
    overall = [
        c if isinstance(c, ci.RunBudget) else replace(c, scope="overall")
        for c in problem.constraints
    ]
    exact = ci.evaluate(problem.replace(constraints=overall), plan)
    for (name, text), figure in zip(properties.items(), (exact.value, *exact.usage), strict=True):
        print(f"{text};  // {printable(name)}: {figure!r}")


def _read_line(model: ci.POMDP) -> str:
    """A pipe may bring UTF-8 whatever the system's encoding, so the reading that is a name wins."""
    if not hasattr(sys.stdin, "buffer"):
        return sys.stdin.readline() if sys.stdin else ""
    line = sys.stdin.buffer.readline()
    readings = [line.decode(own, "backslashreplace") for own in ("utf-8-sig", sys.stdin.encoding)]
    known = (
        text for text in readings if tables_of(model).observations.find(text.strip()) is not None
    )
    return next(known, readings[0])


def _announce(runner: ci.Runner | ci.Controller, as_json: bool) -> None:
    if runner.needs_observation:
        print("waiting for the initial observation", file=sys.stderr)
    elif as_json:
        states, belief = runner.problem.model.original_states, runner.belief
        possible = {str(states[s]): belief[s] for s in belief.nonzero()[0].tolist()}
        options.print_json(
            {"step": runner.step, "action": options.plain(runner.action), "belief": possible}
        )
    elif not runner.done:
        print(printable(runner.action))
    sys.stdout.flush()


def _of_member(problem: ci.Problem | ci.Team, plan: Any, member: int | None) -> Any:
    if member is None:
        return plan
    if not isinstance(problem, ci.Team):
        raise CpomdpError("--member picks one of a team, and this is none; leave it out")
    return plan[checks.whole("--member", member, 0, len(problem) - 1)]


def in_words(plan: Any, machine: bool | None, depth: int, **cuts: Any) -> str:
    """As rules or as a tree."""
    policies = [policy for _, policy in as_mixture(plan)]
    if not (all(map(is_small_controller, policies)) if machine is None else machine):
        return plan.to_text(depth, **cuts)
    if isinstance(plan, ci.Policy):
        return plan.to_rules()
    return "\n\n".join(f"with probability {w:.6g}:\n{own.to_rules()}" for w, own in plan)


def _print_plan(plan: Any, machine: bool | None, depth: int, min_probability: float) -> None:
    print(in_words(plan, machine, depth, min_probability=min_probability))
    worst = ci.evaluate(plan.problem, plan).worst
    lines = zip(plan.problem.constraint_names, worst, strict=True)
    print(
        "".join(f"\nworst {printable(name)}: {own}" for name, own in lines), end="\n" * bool(worst)
    )

"""The ILP of a problem, to look into, extend, solve and export."""

import json
import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, cast

import numpy as np

from cpomdp_ilp._util import checks
from cpomdp_ilp._util.arrays import Floats, Ints
from cpomdp_ilp._util.files import PathLike, as_path, replacing
from cpomdp_ilp._util.frozen import Fixed
from cpomdp_ilp._util.identity import stable_text
from cpomdp_ilp._util.limits import DEFAULT_MEMORY_GB
from cpomdp_ilp._util.text import write_csv
from cpomdp_ilp.compile.instance import Instance
from cpomdp_ilp.core.context import Context, Strategy
from cpomdp_ilp.core.settings import BUILT_IN, Settings
from cpomdp_ilp.errors import CpomdpError, SolverError
from cpomdp_ilp.ilp.added_rows import AddedRow, as_budgets, extended
from cpomdp_ilp.ilp.export import lp_lines, mps_lines
from cpomdp_ilp.ilp.program import Program, conditioned, with_scaled_cost
from cpomdp_ilp.inputs.tables import LARGEST_NUMBER
from cpomdp_ilp.mip import worker
from cpomdp_ilp.mip.backend import Options, Termination
from cpomdp_ilp.mip.mip_solve import encoded
from cpomdp_ilp.mip.solver import typical_cost
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.model.revisions import Kept
from cpomdp_ilp.model.team import Team
from cpomdp_ilp.policy.policy import Policy, graph_of
from cpomdp_ilp.relaxation.lagrangian import relax
from cpomdp_ilp.relaxation.presolve import presolve_for
from cpomdp_ilp.results.result import Result
from cpomdp_ilp.solving import rounded_costs, scenarios
from cpomdp_ilp.solving.execute import execute
from cpomdp_ilp.solving.on_tree import BYTES_PER_VARIABLE, run_solver
from cpomdp_ilp.solving.portfolio import prepare
from cpomdp_ilp.tree.build import TreeCache, Trees
from cpomdp_ilp.tree.histories import history_of, option_of
from cpomdp_ilp.tree.plans import to_counts
from cpomdp_ilp.tree.pruned_tree import PrunedTree
from cpomdp_ilp.tree.sweeps import total_payoff

_WRITERS = {".lp": lp_lines, ".mps": mps_lines}


def build_ilp(
    problem: Problem,
    formulation: str = "paper",
    *,
    presolve: bool = False,
    memory_limit: float = DEFAULT_MEMORY_GB,
) -> "ILP":
    """Build the ILP of `problem` as sparse arrays.

    Args:
        problem: The problem.
        formulation: "paper" (rows 9 to 11), "tight", or "compact", which counts equal histories.
        presolve: Leave out what cannot be in an optimal plan. The optimum stays the same.
        memory_limit: Gigabytes. A larger ILP is refused before it is allocated.

    Returns:
        The ILP, to look into, extend, solve or export.

    Raises:
        CpomdpError: If `problem` is a team or has no horizon, or presolve proves that no plan fits.
        TooLargeError: If the work would pass `memory_limit`.

    Example:
        >>> ci.build_ilp(ci.domains.tiger(2)).num_variables
        21
    """
    if isinstance(problem, Team):
        raise CpomdpError(
            "an ILP's variables are the histories of one problem, so a team has none to export; "
            "export each member, and add up their budget rows"
        )
    checks.instance("problem", problem, Problem)
    if problem.horizon == math.inf:
        raise CpomdpError(
            "the ILP has a variable for each history, so it needs a finite horizon; give one, "
            "or call solve, which needs none"
        )
    settings = Settings("highs", formulation, 0.0, presolve=presolve, memory_limit=memory_limit)
    whole = Instance(problem)
    instance = scenarios.with_rows(whole)
    if formulation == "compact" and instance.per_history.any():
        raise CpomdpError(
            "the compact ILP counts equal histories together, so it cannot hold each to a bound; "
            "use formulation='tight'"
        )
    context = Context(instance, settings, settings.limits())
    instance.compile(context.limits)
    extra = 0 if settings.presolve else BYTES_PER_VARIABLE
    pruned = Trees(instance, context).whole(formulation == "compact", extra)
    if settings.presolve:
        allowed = pruned.without_bans()
        reduced = allowed and presolve_for(context, allowed, keep_optimum=True)
        if reduced is None:
            where = " with its costs rounded up to the resolution" * instance.has_rounded_costs
            raise CpomdpError(
                f"presolve proves that no plan fits{where}; build the ILP without presolve"
            )
        pruned = reduced
    return ILP((whole, context), pruned)


class ILP(Fixed):
    """An integer programme with a variable x_q for each history q that ends in an action.

    A history is a sequence that alternates actions and observations, such as
    `("listen", "growl-left", "open-right")`. An initial observation, if any, comes first.
    """

    _FIXED = ("problem", "formulation")
    problem = Kept[Problem]()

    def __init__(self, run: tuple[Instance, Context], space: PrunedTree) -> None:
        if not isinstance(space, PrunedTree):
            raise CpomdpError("an ILP is not built by hand; get one from build_ilp")
        (self._whole, self._context), self._pruned = run, space
        self._instance = scenarios.with_rows(self._whole)
        self.problem, self.formulation = self._whole.problem, self._context.settings.formulation
        self._encoding = encoded(self._context, space)
        self._rows: list[AddedRow] = []

    def __copy__(self) -> "ILP":
        copied = object.__new__(type(self))
        vars(copied).update(vars(self), _rows=self._rows.copy())
        return copied

    def __reduce__(self) -> tuple[Any, ...]:
        """It is built again, which is quicker than reading it."""
        settings = self._context.settings
        build = partial(build_ilp, presolve=settings.presolve, memory_limit=settings.memory_limit)
        return build, (self.problem, self.formulation), {"_rows": self._rows}

    @cached_property
    def _num_variables(self) -> int:
        return int(np.count_nonzero(self._encoding.options))

    @property
    def num_variables(self) -> int:
        """The number of variables."""
        return self._num_variables

    @property
    def num_rows(self) -> int:
        """The number of rows, with the added ones."""
        return self._encoding.program.num_rows + len(self._rows)

    @property
    def objective(self) -> Floats:
        """u_q for each variable, in the model's own sense and units."""
        return self._instance.sign * self._coefficients[:, 0]

    @property
    def constant(self) -> float:
        """What the choices that presolve has fixed add to the objective."""
        return self._instance.sign * float(self._pruned.tree.payoff[0, 0]) + 0.0

    @property
    def usage(self) -> Floats:
        """r_q or r'_q, as `[constraint, variable]`. Each constraint has a row for each scenario."""
        return self._coefficients[:, 1:].T * (len(self.problem.scenarios) or 1)

    def history(self, variable: int) -> tuple[Hashable, ...]:
        """The history of a variable. In the compact ILP, one of the equal ones that it counts.

        Args:
            variable: Its index.

        Returns:
            Actions and observations in turn, ending in an action.

        Raises:
            CpomdpError: If there is no such variable.
        """
        variable = checks.whole("variable", variable, 0, self.num_variables - 1)
        return history_of(self.problem.model, self._pruned.histories, int(self._options[variable]))

    def variable(self, history: Iterable[Hashable]) -> int:
        """The variable of a history.

        Args:
            history: Actions and observations in turn, ending in an action.

        Returns:
            Its index.

        Raises:
            CpomdpError: If the history cannot occur, or presolve has removed it.
        """
        option = option_of(self.problem.model, self._pruned.histories, history)
        at = int(np.searchsorted(self._options, option))
        if at == self.num_variables or self._options[at] != option:
            raise CpomdpError("presolve has removed that history; build the ILP without presolve")
        return at

    def add_row(
        self,
        terms: Mapping[Any, float],
        lower: float | None = None,
        upper: float | None = None,
    ) -> None:
        """Require `lower <= Σ coefficient × x <= upper`.

        Args:
            terms: The coefficient of each history or variable.
            lower: None is no limit.
            upper: None is no limit.

        Raises:
            CpomdpError: If the ILP is compact or presolved, or has a constraint for every history.
        """
        if self.formulation == "compact" or self._pruned.mapping is not None:
            raise CpomdpError(
                "rows over histories need every history to have its own variable; "
                "build the 'tight' or 'paper' ILP, without presolve"
            )
        if self._pruned.rows:
            raise CpomdpError(
                "added rows cannot be checked together with a constraint for every history; "
                "write() the ILP, and add them there"
            )
        checks.instance("terms", terms, Mapping)
        low = -math.inf if checks.is_infinite(lower, -1) else checks.number("lower", lower)
        high = math.inf if checks.is_infinite(upper) else checks.number("upper", upper, low)
        if (low, high) == (-math.inf, math.inf):
            raise CpomdpError("a row needs a lower or an upper limit")
        last, sums = self.num_variables - 1, defaultdict[int, float](float)
        for key, coefficient in terms.items():
            at = (
                self.variable(key)
                if isinstance(key, Iterable)
                else checks.whole("variable", key, 0, last)
            )
            sums[at] += checks.number("a coefficient", coefficient, -LARGEST_NUMBER, LARGEST_NUMBER)
        variables = sorted(at for at in sums if sums[at])
        row = np.array(variables, np.int64), np.array([sums[at] for at in variables], np.float64)
        ranged = -math.inf < low < high < math.inf
        sides = [(low, math.inf), (-math.inf, high)] if ranged else [(low, high)]
        self._rows += [AddedRow(*row, *side) for side in sides]

    def relaxation(self) -> float:
        """Solve the LP relaxation.

        Returns:
            Its value. If it is infeasible, the worst infinity.

        Raises:
            SolverError: If HiGHS fails on it.
        """
        settings, sign = self._context.settings, self._instance.sign
        limits = settings.limits()
        if self.formulation != "paper" and not self._pruned.rows:
            pruned = self._with_rows(Context(self._instance, settings, limits))
            whole = pruned.narrowed(np.ones(pruned.tree.num_options, bool))
            bound = relax(whole.tree, pruned.task.capacity, limits).bound if whole else -math.inf
            return sign * bound
        program = conditioned(self._program(), fix=False)
        options = Options(native={"solve_relaxation": True})
        for typical in (typical_cost(self._context.incumbent, self._pruned.tree), math.inf):
            scaled, scale = with_scaled_cost(program, typical)
            solution = worker.run("highs", scaled, options, lambda x=None, bound=0: None, limits)
            if solution.termination == Termination.INFEASIBLE:
                return -sign * math.inf
            if solution.x is None:
                raise SolverError("HiGHS could not solve the relaxation; try formulation='tight'")
            if not solution.x[program.cost * scale > scaled.cost].any():  # No cut cost is paid.
                break
        assert solution.x is not None
        return -sign * float(program.cost @ solution.x)

    def solve(self, backend: str = "highs", **settings: Any) -> Result:
        """Hand this very ILP, with its added rows, to a MIP solver.

        Args:
            backend: The name of a MIP solver.
            **settings: Arguments of `solve`, except `formulation`, `presolve` and `randomised`.

        Returns:
            As for `solve`.

        Raises:
            CpomdpError: If the backend is no MIP solver, or a setting is invalid.
        """
        checks.instance("backend", backend, str)
        backend = "highs" if backend == "auto" else backend
        if backend in BUILT_IN or {"formulation", "presolve"} & set(settings):
            raise CpomdpError(
                "a built ILP goes to a MIP backend as it is; "
                "for other backends, formulations or presolve, call solve() on its problem"
            )
        if (given := Settings.of(settings | {"backend": backend})).randomised or given.max_nodes:
            raise CpomdpError(
                "an ILP's points are deterministic plans of any size; for a mixture, or with "
                "max_nodes, solve() its problem"
            )
        fixed = {"backend": backend, "formulation": self.formulation, "presolve": False}

        may_be_empty = all(row.lower <= 0 <= row.upper for row in self._rows)
        instance = self._instance.with_added_rows(may_be_empty)
        cache, built = instance.cache(TreeCache), self._instance.cache(TreeCache)
        cache.trees, cache.masses = built.trees, built.masses

        def strategy(instance: Instance, context: Context) -> None:
            if instance.has_rounded_costs:
                rounded_costs.solve(instance, context, strategy)
                return
            stats, whole = context.stats, self._context.stats
            stats.num_variables, stats.is_estimate = whole.num_variables, whole.is_estimate
            stats.num_variables_left, pruned = self.num_variables, self._with_rows(context)
            cache.with_rows = (pruned.tree, pruned.task.capacity) if self._rows else None
            if prepare(instance, context) and pruned.without_bans():
                encoding = replace(self._encoding, program=self._program())
                run_solver(instance, context, pruned, backend, encoding)

        def objection(policy: Policy) -> str:
            counts = to_counts(self._pruned.histories, graph_of(policy))
            pruned = self._with_rows(Context(instance, given, given.limits()))
            if (
                counts is None
                or (total_payoff(pruned.tree, counts)[1:] > pruned.task.capacity).any()
            ):
                return "it breaks an added row"
            return ""

        settled = Settings.of(settings | fixed)
        whole, follow = instance, cast(Strategy, strategy)
        if self.problem.scenarios:
            whole = self._whole.with_added_rows(may_be_empty)
            follow = scenarios.on_all_rows(whole, instance, strategy)
        return execute(whole, settled, follow, objection if self._rows else None)

    def write(self, path: PathLike, map_path: PathLike | None = None) -> None:
        """Write the ILP as a file that other solvers read.

        Args:
            path: It ends in .lp or .mps.
            map_path: Where to write a CSV file of each variable's history.

        Raises:
            CpomdpError: If the file cannot be written. An older file then stays as it was.
        """
        lines = writer_for(path)
        if map_path is not None and as_path(map_path).resolve() == as_path(path).resolve():
            raise CpomdpError("the map would overwrite the ILP; give it a path of its own")
        problem, program = self.problem, conditioned(self._program())
        end = self._encoding.program.num_rows - self._encoding.num_history_rows
        names = self._instance.problem.constraint_names
        bounds = np.repeat(problem.bounds, len(problem.scenarios) or 1).tolist()
        first = end - len(names)
        comments = [
            f"cpomdp-ilp export, version 1: {self.formulation} formulation, horizon "
            f"{problem.horizon}, {'full horizon' if problem.full_horizon else 'may stop'}",
            *(
                f"r{first + k} is scaled to the budget left: {name} <= {bounds[k]!r}"
                for k, name in enumerate(names)
            ),
        ]
        if count := self._encoding.num_history_rows:
            comments.append(f"r{end} to r{end + count - 1} each bound the risk after one history")
        if program.num_variables > self.num_variables:
            comments.append(f"x{self.num_variables} is fixed to 1 and holds the constant")
        with ExitStack() as files:
            stream = files.enter_context(replacing(path))
            stream.writelines(lines(program, not problem.model.minimize, comments))
            stream.flush()
            if map_path is not None:
                write_csv(files.enter_context(replacing(map_path)), self._map_rows())

    def __repr__(self) -> str:
        return f"ILP({self.formulation}, {self.num_variables:,} variables, {self.num_rows:,} rows)"

    @cached_property
    def _options(self) -> Ints:
        """The option of the unpresolved tree that each variable stands for."""
        options, mapping = self._encoding.options[: self.num_variables], self._pruned.mapping
        return options if mapping is None else mapping.originals()[options]

    @property
    def _coefficients(self) -> Floats:
        return self._pruned.tree.payoff[self._encoding.options[: self.num_variables]]

    def _program(self) -> Program:
        return extended(self._encoding.program, self._rows)

    def _with_rows(self, context: Context) -> PrunedTree:
        """The tree for the solve of `context`, with the added rows as further constraints."""
        pruned, limits = self._pruned, context.limits
        options, capacity = self._encoding.options, self._instance.capacity
        tree, capacity = as_budgets(pruned.tree, capacity, self._rows, options, limits)
        task = replace(pruned.task, capacity=capacity, incumbent=context.incumbent, limits=limits)
        return replace(pruned, tree=tree, task=task)

    def _map_rows(self) -> Iterator[tuple[object, ...]]:
        yield "variable", "history"
        for j in range(self.num_variables):
            yield f"x{j}", json.dumps(self.history(j), ensure_ascii=False, default=stable_text)


def writer_for(path: PathLike) -> Any:
    """The function that writes the format named by the ending of `path`."""
    suffix = as_path(path).suffix.lower()
    if suffix not in _WRITERS:
        raise CpomdpError(f"cannot tell a format from {str(path)!r}; end the name in .lp or .mps")
    return _WRITERS[suffix]

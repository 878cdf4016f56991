"""The checked arguments of a solve."""

import hashlib
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cpomdp_ilp._util import checks
from cpomdp_ilp._util.executors import checked_executor
from cpomdp_ilp._util.identity import stable_text
from cpomdp_ilp._util.limits import DEFAULT_MEMORY_GB, Limits
from cpomdp_ilp.core.status import Progress
from cpomdp_ilp.core.tuning import Tuning
from cpomdp_ilp.errors import CpomdpError, unknown
from cpomdp_ilp.inputs.callbacks import check_signature
from cpomdp_ilp.policy.mixture import Plan, as_mixture
from cpomdp_ilp.policy.policy import Policy, graph_of

FORMULATIONS = ("paper", "tight", "compact")
#: The backends that are no MIP solver.
BUILT_IN = ("auto", "tree", "graph", "fptas")


@dataclass(frozen=True)
class Settings:
    """See `solve` for what each means."""

    backend: str = "auto"
    formulation: str = "tight"
    gap: float = 1e-4
    epsilon: float = 0.05
    time_limit: float | None = None
    presolve: bool = True
    warm_start: Any = True  # or the policy to start from
    threads: int = 1
    seed: int = 0
    progress: bool | Callable[[Progress], None] | None = False
    options: Mapping[str, Any] | None = None
    memory_limit: float = DEFAULT_MEMORY_GB
    log: bool = False
    randomised: bool = False
    executor: Any = None
    absolute_gap: float = 0.0
    max_nodes: int | None = None
    tuning: Tuning = field(default_factory=Tuning)

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Settings":
        is_tuned = isinstance(given.get("tuning"), Tuning)  # That is for the project's own tests.
        checks.known_names(
            "setting", given, list(cls.__dataclass_fields__)[: None if is_tuned else -1]
        )
        return cls(**given)

    def __post_init__(self) -> None:
        checks.instance("backend", self.backend, str)
        if not isinstance(self.formulation, str) or self.formulation not in FORMULATIONS:
            raise CpomdpError(unknown("formulation", self.formulation, FORMULATIONS))
        own = vars(self)  # Each is kept as Python's own type, which every solver and file takes.
        own["backend"], own["formulation"] = str(self.backend), str(self.formulation)
        own["gap"] = checks.number("gap", self.gap, 0)
        own["absolute_gap"] = checks.number("absolute_gap", self.absolute_gap, 0)
        own["epsilon"] = checks.fraction("epsilon", self.epsilon)
        is_unlimited = checks.is_infinite(self.time_limit)
        own["time_limit"] = (
            None if is_unlimited else checks.number("time_limit", self.time_limit, 0)
        )
        own["memory_limit"] = checks.number("memory_limit (in GB)", self.memory_limit, 1e-6)
        own["threads"] = checks.whole("threads", self.threads, 1, 1024)
        own["seed"] = checks.whole("seed", self.seed, 0, 2**31 - 2)
        if self.max_nodes is not None:
            own["max_nodes"] = checks.whole("max_nodes", self.max_nodes, 1)
        if isinstance(self.warm_start, list | tuple) and self.warm_start:
            own["warm_start"] = tuple(self.warm_start)
        if not (self.starts or isinstance(self.warm_start, int | np.generic | np.ndarray)):
            raise CpomdpError(
                "warm_start must be True or False, a Policy, a Mixture, or for a team a list of "
                f"them, not {self.warm_start!r:.80}"
            )
        for name in ("presolve", "log", "randomised", *["warm_start"] * (not self.starts)):
            own[name] = checks.flag(name, own[name])
        if callable(self.progress):
            check_signature("progress", self.progress, "moment")
        elif self.progress is not None:
            own["progress"] = checks.flag("progress", self.progress)
        if self.options is not None:
            checks.instance("options", self.options, Mapping)
            for name in self.options:
                checks.instance("the name of an option", name, str)
            own["options"] = {
                str(name): value.item() if isinstance(value, np.generic) else value
                for name, value in self.options.items()
            }
        if self.executor is not None:
            checked_executor(self.executor)
        if self.randomised and self.backend == "fptas":
            raise CpomdpError(
                "the FPTAS rounds one deterministic plan, and has no use for a mixture, which is "
                "a linear programme's; use backend='auto'"
            )
        if self.options and self.backend in BUILT_IN:
            raise CpomdpError(
                f"options go to a MIP solver, and {self.backend!r} is none; name one as the backend"
            )

    def identity(self) -> str:
        """The settings that can change an answer, for checkpoints. A new one must not alter it."""
        names = (
            "backend formulation gap epsilon seconds presolve warm_start threads seed memory_limit"
        )
        given = (
            bool(self.warm_start) if n == "warm_start" else getattr(self, n) for n in names.split()
        )
        values = [own if isinstance(own, str) else float(own) for own in given]
        values += ["randomised"] * self.randomised
        values += ["absolute_gap", self.absolute_gap] * (self.absolute_gap > 0)
        values += ["max_nodes", self.max_nodes] if self.max_nodes else []
        for weight, policy in self.starts:
            parts = (np.asarray(own, "<i8").tobytes() for own in graph_of(policy))
            values += [weight, hashlib.sha256(b"".join(parts)).hexdigest()]
        return stable_text([values, sorted((self.options or {}).items())])

    @property
    def starts(self) -> list[tuple[float, Policy]]:
        """The policies of `warm_start`, each with its weight in its mixture."""
        plans = self.warm_start if isinstance(self.warm_start, tuple) else (self.warm_start,)
        is_given = all(isinstance(plan, Plan) for plan in plans)
        return [pair for plan in plans for pair in as_mixture(plan)] if is_given else []

    @property
    def seconds(self) -> float:
        return math.inf if self.time_limit is None else self.time_limit

    def limits(self, seconds: float | None = None) -> Limits:
        """They start now."""
        return Limits(self.seconds if seconds is None else seconds, self.memory_limit)

    @property
    def is_own_search(self) -> bool:
        return self.solver is None and self.backend != "fptas"

    @property
    def builds_trees(self) -> bool:
        builds = self.backend in ("auto", "tree", "fptas") or self.solver is not None
        return builds and not self.max_nodes

    @property
    def needs_whole_tree(self) -> bool:
        """Whether the backend must get the paper's whole tree, however large."""
        needs = self.backend == "fptas" or (self.solver is not None and not self.presolve)
        return needs and not self.max_nodes

    @property
    def solver(self) -> str | None:
        """The MIP backend that was asked for, if any."""
        if self.backend == "auto" and not self.presolve:
            return "highs"
        return None if self.backend in BUILT_IN else self.backend

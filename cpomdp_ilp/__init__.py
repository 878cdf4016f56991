"""Planning under uncertainty with a hard bound on risk or cost.

What this module lists in `__all__` is supported, with `cpomdp_ilp.adapter` and
`cpomdp_ilp.testing` for authors of backends. Every other module is internal.
"""

from cpomdp_ilp import domains, plots
from cpomdp_ilp.bridges.functions import from_functions
from cpomdp_ilp.bridges.gymnasium import from_gymnasium
from cpomdp_ilp.bridges.pomdp_py import from_pomdp_py
from cpomdp_ilp.bridges.simulator import Simulator
from cpomdp_ilp.build import ILP, build_ilp
from cpomdp_ilp.core.status import Limit, Progress, Status
from cpomdp_ilp.errors import (
    CpomdpError,
    CpomdpWarning,
    ImpossibleObservationError,
    NoPlanError,
    SolverError,
    TooLargeError,
)
from cpomdp_ilp.execution.certify import certify
from cpomdp_ilp.execution.controller import Controller
from cpomdp_ilp.execution.estimation import from_simulator
from cpomdp_ilp.execution.runner import Runner
from cpomdp_ilp.execution.simulate import simulate
from cpomdp_ilp.formats.drn_chain import write_chain
from cpomdp_ilp.formats.models import read_model
from cpomdp_ilp.formats.penalty_csv import read_penalty
from cpomdp_ilp.formats.policy_json import load_policy, save_policy
from cpomdp_ilp.formats.pomdp.writer import write_model
from cpomdp_ilp.formats.prism.properties import from_property
from cpomdp_ilp.formats.problem_toml import read_problem
from cpomdp_ilp.formats.rddl.reader import read_rddl
from cpomdp_ilp.mip.registry import available_backends
from cpomdp_ilp.model.constraints.chance import ChanceConstraint
from cpomdp_ilp.model.constraints.penalty import PenaltyConstraint
from cpomdp_ilp.model.constraints.run_budget import RunBudget
from cpomdp_ilp.model.pomdp import POMDP
from cpomdp_ilp.model.posterior import draw_scenarios
from cpomdp_ilp.model.problem import Problem
from cpomdp_ilp.model.reach_avoid import reach_avoid
from cpomdp_ilp.model.scenarios import from_scenarios
from cpomdp_ilp.model.steps import from_steps
from cpomdp_ilp.model.team import Team
from cpomdp_ilp.mpkp import MPKP
from cpomdp_ilp.policy.evaluate import Evaluation, evaluate
from cpomdp_ilp.policy.mixture import Mixture
from cpomdp_ilp.policy.policy import Policy
from cpomdp_ilp.policy.worst_history import WorstHistory
from cpomdp_ilp.reductions import to_failure_flags, to_fully_observable, to_history_penalties
from cpomdp_ilp.results.result import Result
from cpomdp_ilp.results.simulation import Simulation
from cpomdp_ilp.solve import solve, warm_up
from cpomdp_ilp.studies.compare import compare
from cpomdp_ilp.studies.comparison import Comparison
from cpomdp_ilp.studies.frontier import Frontier, frontier
from cpomdp_ilp.studies.sizes import SizeFrontier, size_frontier
from cpomdp_ilp.studies.timeline import Timeline, timeline

__version__ = "0.1.0"

__all__ = [
    "ILP",
    "MPKP",
    "POMDP",
    "ChanceConstraint",
    "Comparison",
    "Controller",
    "CpomdpError",
    "CpomdpWarning",
    "Evaluation",
    "Frontier",
    "ImpossibleObservationError",
    "Limit",
    "Mixture",
    "NoPlanError",
    "PenaltyConstraint",
    "Policy",
    "Problem",
    "Progress",
    "Result",
    "RunBudget",
    "Runner",
    "Simulation",
    "Simulator",
    "SizeFrontier",
    "SolverError",
    "Status",
    "Team",
    "Timeline",
    "TooLargeError",
    "WorstHistory",
    "available_backends",
    "build_ilp",
    "certify",
    "compare",
    "domains",
    "draw_scenarios",
    "evaluate",
    "from_functions",
    "from_gymnasium",
    "from_pomdp_py",
    "from_property",
    "from_scenarios",
    "from_simulator",
    "from_steps",
    "frontier",
    "load_policy",
    "plots",
    "reach_avoid",
    "read_model",
    "read_penalty",
    "read_problem",
    "read_rddl",
    "save_policy",
    "simulate",
    "size_frontier",
    "solve",
    "timeline",
    "to_failure_flags",
    "to_fully_observable",
    "to_history_penalties",
    "warm_up",
    "write_chain",
    "write_model",
]

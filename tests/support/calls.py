"""A good call of every public function, with every argument, and what its answer comes to."""

from collections.abc import Mapping
from pathlib import Path

import gymnasium
import numpy as np
from pomdp_py.problems.tiger.tiger_problem import TigerProblem
from scipy import sparse

import cpomdp_ilp as ci
from cpomdp_ilp.model.constraints.monitor import Monitor
from cpomdp_ilp.model.steps import SteppedPOMDP
from tests.support.cases import ROOT
from tests.support.simulators import Tables

STATES, ACTIONS, SIGHTS = ["sound", "worn", "burst"], ["run", "service"], ["hum", "rattle"]
PUMP = {
    "transition": [
        [[0.75, 0.125, 0.125], [0, 0.5, 0.5], [0, 0, 1]],
        [[1, 0, 0], [0.75, 0.25, 0], [0, 0, 1]],
    ],
    "observation": [[[0.875, 0.125], [0.25, 0.75], [0.5, 0.5]]] * 2,
    "reward": [[5, 1], [3, 0], [0, 0]],
    "initial_belief": [0.75, 0.25, 0],
    "states": STATES,
    "actions": ACTIONS,
    "observations": SIGHTS,
}


def pump(**changes):
    return ci.POMDP(**PUMP | changes)


def pump_problem(**changes):
    constraints = [ci.ChanceConstraint(["burst"], 0.25), ci.PenaltyConstraint([0, 1], 2.5)]
    return ci.Problem(**{"model": pump(), "horizon": 3, "constraints": constraints} | changes)


def gist(answer):
    """Plain data, which is equal for answers that mean the same."""
    if isinstance(answer, ci.POMDP) and answer.scenarios:
        return gist([answer.scenarios, answer.weights])
    if isinstance(answer, SteppedPOMDP):
        return gist([*answer.steps, answer.repeat])
    if isinstance(answer, ci.POMDP):
        names = "transition observation reward initial_belief discount minimize states actions"
        names += " observations terminal available initial_observation variables risky max_horizon"
        names += " hazard terminal_reward penalties labels normalise"
        return [gist(getattr(answer, name)) for name in names.split()]
    if isinstance(answer, ci.ChanceConstraint | ci.PenaltyConstraint | ci.RunBudget):
        return gist(pump_problem(constraints=[answer]))
    if isinstance(answer, ci.Problem):
        parts = answer.model, answer.horizon, answer.full_horizon, answer.bounds, answer._monitors
        return gist([*parts, answer.constraint_names, answer.step_reward, answer.terminal_reward])
    if isinstance(answer, ci.Simulator):
        names = "actions discount minimize max_penalties vectorised batch_size"
        model = ci.from_simulator(answer, lambda states: 0, 1, samples=1)
        return gist([model, *(getattr(answer, name) for name in names.split())])
    if isinstance(answer, Monitor):
        return gist([answer.every_history, answer.digest_parts()])
    if isinstance(answer, ci.Team):
        return gist([answer.problems, answer.bounds])
    if isinstance(answer, Mapping):
        return gist(list(answer.items()))
    if isinstance(answer, ci.Result):
        return gist([answer.status, answer.has_plan and [answer.value, answer.usage]])
    if isinstance(answer, ci.Comparison | ci.Frontier | ci.SizeFrontier):
        return gist([[row.status, row.value] for row in answer])
    if isinstance(answer, ci.Timeline):
        return gist([[row.value, row.usage] for row in answer])
    if isinstance(answer, ci.ILP):
        return gist([answer.num_rows, answer.objective, answer.usage])
    if isinstance(answer, ci.MPKP):
        return gist(answer.solve_exact())
    if isinstance(answer, ci.Runner | ci.Controller):
        return gist([answer.action, answer.belief])
    if isinstance(answer, ci.Policy | ci.Mixture):
        return answer.to_text()
    if sparse.issparse(answer) or isinstance(answer, np.ndarray):
        return gist((answer.toarray() if sparse.issparse(answer) else answer).tolist())
    if isinstance(answer, list | tuple | range):
        return [*map(gist, answer)]
    if isinstance(answer, float):
        return round(answer, 9)
    return "a figure" if hasattr(answer, "savefig") else answer


def good_calls():
    """By dotted name, a function and its arguments. Files go in the working folder."""
    problem, one = pump_problem(), pump_problem(constraints=[ci.ChanceConstraint(["burst"], 0.25)])
    model, result = problem.model, ci.solve(problem)
    policy, packing = result.policy, ci.MPKP([3, 4, 5], [1, 2, 3], 4)
    ilp, table, curve = ci.build_ilp(one, "tight"), ci.compare(one, "tree"), ci.frontier(one, 2)
    steps, sized = ci.timeline(problem, policy), ci.size_frontier(one, [1])
    ci.save_policy(policy, "saved.json")
    ci.write_model(model, "saved.pomdp")
    Path("saved.csv").write_text("state,run,service\nsound,1,2\nworn,3,4\nburst,5,6\n")
    settings = {"gap": 0.0, "epsilon": 0.25, "time_limit": 64.0, "warm_start": True, "threads": 1}
    settings |= {"seed": 3, "progress": False, "options": None, "memory_limit": 2.0, "log": False}
    method = {"backend": "tree", "formulation": "tight", "presolve": True}
    jobs = {"executor": None, "checkpoint": None, "progress": None, "time_limit": 64.0}
    caps = {"time_limit": 64.0, "memory_limit": 2.0}
    rddl = {"domain": "pump", "instance": "two-pumps"}
    rddl = {name: str(ROOT / "examples" / f"{file}.rddl") for name, file in rddl.items()}
    view = {"max_depth": 2, "min_probability": 0.125}
    walk = {
        "initial": {0: 1.0},
        "actions": ["step", "leap"],
        "successors": lambda x, a: {x + 1: 1} if a == "step" else {x + 2: 0.5, x - 1: 0.5},
        "observations": lambda a, x: {x: 1},
        "reward": lambda x, a, y: y - x,
        "horizon": 2,
        "is_risky": lambda x: x < 0,
        "is_terminal": lambda x: x == 2,
        "is_available": lambda x, a: x >= 0 or a == "step",
        "hazard": lambda x, a: 0.25,
        "penalties": {"fuel": lambda x, a: 2},
        "terminal_reward": lambda x: x,
    }
    whole_model = PUMP | {
        "discount": 0.5,
        "minimize": True,
        "terminal": ["burst"],
        "risky": ["worn"],
    }
    whole_model |= {"available": [[True, True], [False, True], [True, True]], "max_horizon": 5}
    whole_model |= {"initial_observation": ["hum", "hum", "rattle"], "variables": {"wear": STATES}}
    whole_model |= {"hazard": [[0, 0.5], [0.25, 0], [0, 0]], "terminal_reward": [2, 1, 0]}
    whole_model |= {"penalties": {"fuel": [1, 2]}, "labels": {"used": ["worn", "burst"]}}
    whole_model |= {"normalise": True}
    team, mixture = ci.Team([one, one]), ci.solve(one, randomised=True).mixture
    whole_problem = {"model": model, "horizon": 2, "constraints": list(problem.constraints)}
    whole_problem |= {"full_horizon": True, "terminal_reward": [2, 1, 0]}
    whole_problem |= {"step_reward": [PUMP["reward"], [[1, 2], [3, 4], [5, 6]]]}

    world = Tables(pump(risky=["burst"])).simulator(penalties={"penalty": lambda states, action: 1})
    whole_world = vars(world) | {"actions": ACTIONS, "max_penalties": {"penalty": 2.0}}
    whole_world |= {"hazard": lambda states, action: 0, "initial_observation": lambda states: 0}
    whole_world |= {"is_risky": lambda states: states == 2, "batch_size": 100}
    runs = {"executor": None, "progress": False, "time_limit": 64.0}

    def with_row(**row):
        fresh = ci.build_ilp(one, "tight")
        fresh.add_row(**row)
        return fresh.relaxation()

    def written(write):
        return lambda **given: (write(**given), Path(given["path"]).stat().st_size > 0)

    calls = {
        "POMDP": (ci.POMDP, whole_model),
        "POMDP.replace": (model.replace, whole_model),
        "Problem": (ci.Problem, whole_problem),
        "Problem.replace": (problem.replace, whole_problem),
        "Problem.fits": (problem.fits, {"usage": [0.125, 3.0]}),
        "Problem.with_bounds": (problem.with_bounds, {"bounds": [0.5, 2.0]}),
        "ChanceConstraint": (
            ci.ChanceConstraint,
            {"risky": ["burst"], "bound": 0.5, "name": "loss", "steps": 2}
            | {"already_failed": [0, 0.5, 0], "hazard": [0.125, 0], "scope": "every_history"},
        ),
        "PenaltyConstraint": (
            ci.PenaltyConstraint,
            {
                "penalty": [[1, 2], [3, 4], [5, 6]],
                "bound": 4.0,
                "name": "fuel",
                "scope": "every_history",
            },
        ),
        "RunBudget": (
            ci.RunBudget,
            {
                "cost": [[1, 2], [3, 4], [5, 6]],
                "budget": 4.0,
                "bound": 0.5,
                "resolution": 0.5,
                "name": "fuel",
            },
        ),
        "Team": (ci.Team, {"problems": [one, one], "bounds": [0.25]}),
        "Team.fits": (team.fits, {"usage": [0.125]}),
        "Team.with_bounds": (team.with_bounds, {"bounds": [0.25]}),
        "Mixture": (ci.Mixture, {"pairs": ((0.5, policy), (0.5, policy))}),
        "Mixture.draw": (mixture.draw, {"seed": 1}),
        "Mixture.to_text": (mixture.to_text, view | {"max_lines": 2}),
        "from_functions": (
            ci.from_functions,
            walk
            | {"discount": 0.5, "minimize": True, "max_states": 100, "normalise": True}
            | {"by_step": False},
        ),
        "from_pomdp_py": (
            ci.from_pomdp_py,
            {"agent": TigerProblem.create().agent, "horizon": 3, "discount": 0.5},
        ),
        "solve": (
            ci.solve,
            {
                "problem": problem,
                "randomised": False,
                "executor": None,
                "absolute_gap": 0.0,
                "max_nodes": None,
            }
            | method
            | settings,
        ),
        "evaluate": (ci.evaluate, {"problem": problem, "policy": policy}),
        "simulate": (
            ci.simulate,
            {"problem": problem, "policy": policy, "runs": 100, "seed": 1, "confidence": 0.75}
            | {"max_steps": None, "simulator": world}
            | runs,
        ),
        "Simulator": (ci.Simulator, whole_world),
        "Simulator.from_gymnasium": (
            ci.Simulator.from_gymnasium,
            {"env": gymnasium.make("FrozenLake-v1"), "observe": None, "actions": [1, 2]},
        ),
        "from_simulator": (
            ci.from_simulator,
            {"simulator": world, "state_bin": lambda states: states, "horizon": 2, "samples": 50}
            | {"seed": 1}
            | runs,
        ),
        "certify": (
            ci.certify,
            {"problem": one, "simulator": world, "confidence": 0.75, "max_runs": 100}
            | {"executor": None},
        ),
        "build_ilp": (
            ci.build_ilp,
            {"problem": one, "formulation": "tight", "presolve": False, "memory_limit": 1.0},
        ),
        "ILP.add_row": (with_row, {"terms": {("service",): 1, 3: 2.0}, "lower": 0.0, "upper": 0.5}),
        "ILP.history": (ilp.history, {"variable": 3}),
        "ILP.variable": (ilp.variable, {"history": ["run", "hum", "service"]}),
        "ILP.solve": (ilp.solve, {"backend": "highs"} | settings | {"options": {"threads": 1}}),
        "ILP.write": (written(ilp.write), {"path": "out.lp", "map_path": "out.csv"}),
        "MPKP": (
            ci.MPKP,
            {"values": [3, 4, 5], "weights": [1, 2, 3], "capacity": 4.0}
            | {"parents": [-1, 0, 0], "groups": ["a", "b", "b"]},
        ),
        "MPKP.solve_exact": (packing.solve_exact, {"memory_limit": 1.0}),
        "MPKP.solve_fptas": (packing.solve_fptas, {"epsilon": 0.125, "memory_limit": 1.0}),
        "timeline": (ci.timeline, {"problem": problem, "policy": policy, "steps": 2}),
        "size_frontier": (ci.size_frontier, {"problem": one, "sizes": [1, 2], "gap": 0.0}),
        "Policy.action": (policy.action, {"observations": ["hum", "rattle"]}),
        "Policy.to_text": (policy.to_text, view | {"max_lines": 2}),
        "Runner": (ci.Runner, {"policy": mixture, "seed": 1, "stop_at_terminal": True}),
        "Runner.observe": (lambda **k: ci.Runner(policy).observe(**k), {"observation": "rattle"}),
        "Controller": (
            ci.Controller,
            {"problem": one, "recede": False, "stop_at_terminal": True, "time_limit": 64.0},
        ),
        "Controller.observe": (lambda **k: ci.Controller(one).observe(**k), {"observation": "hum"}),
        "compare": (
            ci.compare,
            {"problems": [one], "backends": ["tree", "fptas"], "formulation": "tight"}
            | {
                "epsilon": 0.125,
                "presolve": False,
                "warm_start": False,
                "options": None,
                "policies": {"own": policy},
            }
            | jobs,
        ),
        "frontier": (ci.frontier, {"problem": one, "bounds": [0.125, 0.5], "constraint": 0} | jobs),
        "read_model": (
            ci.read_model,
            {"path": "saved.pomdp", "constants": None, "normalise": False} | caps,
        ),
        "read_penalty": (ci.read_penalty, {"path": "saved.csv", "model": model}),
        "read_problem": (ci.read_problem, {"path": str(ROOT / "examples" / "rover.toml")} | caps),
        "read_rddl": (ci.read_rddl, rddl | {"horizon": 2, "labels": {"a": "worn(old)"}} | caps),
        "from_gymnasium": (
            ci.from_gymnasium,
            {
                "env": gymnasium.make("FrozenLake-v1"),
                "initial": {1: 1.0},
                "hazard": lambda s, a, t, r: r,
                "normalise": False,
            },
        ),
        "reach_avoid": (
            ci.reach_avoid,
            {"model": model, "horizon": 2, "goal": ["worn"], "constraints": list(one.constraints)},
        ),
        "from_property": (
            ci.from_property,
            {"model": model, "text": "Pmax=? [F<=2 worn]", "constraints": list(one.constraints)},
        ),
        "from_scenarios": (
            ci.from_scenarios,
            {"models": [model, pump(reward=[[1, 2]] * 3)], "weights": [3, 1]},
        ),
        "draw_scenarios": (
            ci.draw_scenarios,
            {"model": model, "transition_counts": [[[6, 1, 1], [0, 4, 4], [0, 0, 8]]] * 2}
            | {"observation_counts": [[7, 1], [2, 6], [4, 4]], "count": 2, "prior": 1.0, "seed": 1},
        ),
        "from_steps": (
            ci.from_steps,
            {"models": [model, pump(reward=[[1, 2]] * 3)], "repeat": True},
        ),
        "write_chain": (written(ci.write_chain), {"policy": policy, "path": "out.drn"}),
        "load_policy": (ci.load_policy, {"path": "saved.json", "problem": problem}),
        "save_policy": (written(ci.save_policy), {"policy": policy, "path": "out.json"}),
        "write_model": (written(ci.write_model), {"model": model, "path": "out.pomdp"}),
        "to_failure_flags": (ci.to_failure_flags, {"problem": one}),
        "to_fully_observable": (ci.to_fully_observable, {"problem": one, "memory_limit": 1.0}),
        "to_history_penalties": (ci.to_history_penalties, {"problem": one, "memory_limit": 1.0}),
    }
    for kind, rows in (
        ("Comparison", table),
        ("Frontier", curve),
        ("Timeline", steps),
        ("SizeFrontier", sized),
    ):
        calls[f"{kind}.to_csv"] = written(rows.to_csv), {"path": "out.csv"}
        calls[f"{kind}.to_json"] = written(rows.to_json), {"path": "out.json"}
    domains = {
        "tiger": {"horizon": 3, "bound": 0.5, "accuracy": 0.75},
        "grid": {"horizon": 2, "bound": 0.5, "size": 12, "success": 0.75, "accuracy": 0.75},
        "random": {"horizon": 2, "num_states": 3, "num_actions": 2, "num_observations": 2}
        | {"num_constraints": 2, "slack": 0.5, "seed": 1},
        "knapsack": {"values": [3, 4, 5], "weights": [1, 2, 3], "capacity": 4.0},
    }
    plots = {
        "draw_policy": {"policy": policy, "path": None, "as_machine": False} | view,
        "policy_to_dot": {"policy": policy, "as_machine": True} | view,
        "plot_frontier": {"frontier": curve, "path": None, "policies": {"own": policy}},
        "plot_sizes": {"sizes": sized, "path": None, "policies": {"own": policy}},
        "plot_timeline": {"timeline": steps, "path": None},
        "plot_profile": {"comparison": table, "path": None},
        "plot_progress": {"comparison": table, "path": None, "instance": "problem 0"},
    }
    return (
        {f"ci.{name}": call for name, call in calls.items()}
        | {f"domains.{name}": (getattr(ci.domains, name), own) for name, own in domains.items()}
        | {f"plots.{name}": (getattr(ci.plots, name), own) for name, own in plots.items()}
    )

"""The public names, arguments and flags, as plain data.

python -m tests.support.surface > tests/data/surface/COMMIT.json, at each release
"""

import dataclasses
import enum
import inspect
import json

import typer

import cpomdp_ilp as ci
from cpomdp_ilp import adapter, cli, testing

MODULES = {"ci": ci, "domains": ci.domains, "plots": ci.plots, "adapter": adapter}


def parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else _default(p.default)]
        for p in inspect.signature(function).parameters.values()
        if not p.name.startswith("_")
    ]


def _default(value):
    return "function" if callable(value) else repr(value)


def public_callables():
    """Each public function, class and method, by its dotted name."""
    found = {"testing.check_backend": testing.check_backend}
    for prefix, module in MODULES.items():
        for name in module.__all__:
            item = getattr(module, name)
            if not callable(item) or (
                isinstance(item, type) and issubclass(item, Exception | enum.Enum)
            ):
                continue
            found[f"{prefix}.{name}"] = item
            for member, method in inspect.getmembers(item, inspect.isfunction):
                if isinstance(item, type) and not member.startswith("_"):
                    found[f"{prefix}.{name}.{member}"] = method
    return found


def _attributes():
    """Those of one object of each kind that a user can get hold of."""
    problem = ci.domains.tiger(2)
    result, table = ci.solve(problem), ci.compare(problem, "tree")
    curve, sampled = ci.frontier(problem, 2), ci.simulate(problem, result.policy, 10)
    hopeless = problem.replace(constraints=[ci.PenaltyConstraint([1, 1, 1], 0)])
    packing = ci.MPKP([1], [1], 1)
    items = [problem, problem.model, *problem.constraints, ci.ChanceConstraint([0], 1)]
    items += [result, result.stats, result.policy, result.trace[0], ci.Status, ci.Limit]
    items += [ci.solve(hopeless).infeasibility, ci.evaluate(problem, result.policy)]
    items += [table, table[0], curve, curve[0], sampled, sampled.value, ci.build_ilp(problem)]
    items += [ci.Runner(result.policy), ci.Controller(problem), packing, packing.solve_exact()]
    mixed = ci.solve(problem, randomised=True).mixture
    items += [mixed, ci.Team([problem]), ci.RunBudget([1], 1), result.worst[0]]
    names = {
        getattr(item, "__name__", type(item).__name__): [
            name for name in dir(item) if not name.startswith("_") and not hasattr("", name)
        ]
        for item in items
    }
    names["Result.to_dict"] = [*result.to_dict()]
    return names | {"Stats.to_dict": [*dataclasses.asdict(result.stats)]}


def surface():
    commands = typer.main.get_command(cli.app).commands
    return {
        "names": {prefix: sorted(module.__all__) for prefix, module in MODULES.items()},
        "attributes": _attributes(),
        "parameters": {name: parameters(item) for name, item in public_callables().items()},
        "flags": {
            name: sorted(flag for p in command.params for flag in p.opts + p.secondary_opts)
            for name, command in commands.items()
        },
    }


if __name__ == "__main__":
    parts = (
        f' "{kind}": {{\n' + ",\n".join(f'  "{k}": {json.dumps(v)}' for k, v in part.items())
        for kind, part in surface().items()
    )
    print("{\n" + "\n },\n".join(parts) + "\n }\n}")

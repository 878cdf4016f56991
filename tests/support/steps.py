"""Cases whose tables change with the step, and the same cases stacked by hand.

Such a case has `steps`, a list of tables, and may `repeat`. A constraint's `hazard` or `penalty` of
"own" is that of each step.
"""

import numpy as np

import cpomdp_ilp as ci
from tests.support.cases import MODEL_KEYS

KINDS = {"risky": ci.ChanceConstraint, "penalty": ci.PenaltyConstraint, "cost": ci.RunBudget}


def stepped_problem(case):
    made = {id(step): step_model(case | step) for step in case["steps"]}
    model = ci.from_steps([made[id(step)] for step in case["steps"]], case.get("repeat", False))
    constraints = []
    for given in case["constraints"]:
        own = {"hazard": model.hazard, "penalty": model.penalties.get("own")}
        given = given | {key: own[key] for key in own if isinstance(given.get(key), str)}
        constraints += [KINDS[key](**given) for key in KINDS if key in given]
    rewards = case.get("step_reward"), case.get("terminal_reward")
    return ci.Problem(model, case["horizon"], constraints, case["full_horizon"], *rewards)


def step_model(case):
    tables = (case[key] for key in ("transition", "observation", "reward", "initial_belief"))
    penalties = {"own": case["penalty"]} if "penalty" in case else None
    others = {key: case[key] for key in (*MODEL_KEYS, "hazard") if key in case}
    return ci.POMDP(*tables, **others, penalties=penalties)


def stacked(case):
    """A plain case on the states (t, s), for t up to the horizon. It does not use the package."""
    H, listed = case["horizon"], case["steps"]
    steps = [case | listed[t % len(listed)] for t in (*range(H), H - 1)]
    A, S, _ = np.shape(steps[0]["observation"])
    ended = np.isin(np.arange(S), case.get("terminal", ()))

    def by_state(tables):
        return np.vstack([np.where(ended[:, None], 0, table) for table in tables]).tolist()

    def by_step(table):
        return [table[min(t, H - 1)] if np.ndim(table) == 3 else table for t in range(H + 1)]

    def onward(tables, at_the_end):
        whole = np.zeros((A, H + 1, S, H + 1, S))
        for t, table in enumerate(tables):
            whole[:, t, :, min(t + 1, H)] = np.where(ended[:, None], at_the_end, table)
        return whole.reshape(A, (H + 1) * S, -1)

    def constraint(given):
        new = dict(given)
        for key in {"penalty", "cost", "hazard"} & given.keys():
            is_own = isinstance(given[key], str)
            if key != "hazard":
                new[key] = by_state([s[key] for s in steps] if is_own else by_step(given[key]))
                continue
            tables = [np.atleast_3d(s[key] if is_own else given[key]).swapaxes(0, 1) for s in steps]
            new[key] = onward(tables, 0).swapaxes(0, 1).tolist()
        if "risky" in given:
            new["risky"] = [t * S + s for t in range(H + 1) for s in given["risky"]]
        return new

    rewards = (
        by_step(case["step_reward"]) if "step_reward" in case else [s["reward"] for s in steps]
    )
    available = [np.array(s.get("available", np.ones((S, A))), bool) for s in steps]
    same = ("discount", "minimize", "horizon", "full_horizon")
    tiled = ("terminal_reward", "initial_observation")
    return {
        **{key: case[key] for key in same if key in case},
        **{key: np.tile(case[key], H + 1).tolist() for key in tiled if key in case},
        "transition": onward([s["transition"] for s in steps], np.eye(S)).tolist(),
        "observation": np.hstack([s["observation"] for s in steps[:1] + steps[:H]]).tolist(),
        "reward": by_state(rewards),
        "available": np.vstack([own | ended[:, None] for own in available]).tolist(),
        "initial_belief": np.pad(case["initial_belief"], (0, H * S)).tolist(),
        "constraints": [*map(constraint, case["constraints"])],
    }

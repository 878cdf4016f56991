"""Seeded small problems, aimed at what breaks solvers."""

from functools import partial

import numpy as np

from tests.support.oracle import Oracle

# Actions, observations and horizon, such that the oracle stays quick.
SHAPES = [(2, 2, 3), (3, 2, 3), (2, 3, 2), (3, 3, 2), (2, 5, 2), (3, 1, 4), (1, 3, 3), (3, 2, 1)]
DEEPER = [(2, 2, 4), (2, 3, 3), (1, 2, 5)]


def hard_case(seed):
    """A case, and its oracle."""
    rng = np.random.default_rng(seed)
    pick = partial(_pick, rng)
    count = pick(0, 1, 1, 1, 1, 1, 1, 2, 2, 3)
    shape = pick(*SHAPES, *(DEEPER if count < 2 else ()))
    case = {"name": f"hard-{seed}"} | hard_model(rng, *shape, count)
    return _with_hard_bounds(case, rng)


def _with_hard_bounds(case, rng):
    oracle, pick = Oracle(case), partial(_pick, rng)
    plan = pick(*oracle.plans) if oracle.plans else oracle.nothing
    for given, used in zip(case["constraints"], plan[1:], strict=True):
        below = pick(1e-5, 1e-6, 1e-7, 1e-8, 3e-9, 1e-9, 1e-10)
        factor = pick(1 - below, 1 - below, 1 - below, 1 - below, 1, 1, 0, rng.uniform(0.5, 1.5))
        given["bound"] = min(float(used) * factor, 1.0 if "risky" in given else np.inf)
    return case, oracle


def _pick(rng, *values):
    return values[rng.integers(len(values))]


def hard_model(rng, A, Z, horizon, count=0):
    """A case with `count` constraints, whose bounds are still to be set."""
    pick = partial(_pick, rng)

    def chance(probability):
        return bool(rng.random() < probability)

    S = int(rng.integers(2, 5))
    ties = chance(0.35)

    def rows(*shape):
        weights = (
            rng.integers(0, 3, shape) if ties else rng.random(shape) * (rng.random(shape) < 0.8)
        )
        weights = weights + (weights.sum(-1, keepdims=True) == 0)
        return weights / weights.sum(-1, keepdims=True)

    transition, observation, start = rows(A, S, S), rows(A, S, Z), rows(S)
    if chance(0.35):  # The last state is rare.
        rare = 10.0 ** -rng.uniform(5, 12) * rng.choice([0, 1e-2, 1, 1, 3], (A, S, 1))
        transition = np.concatenate([rows(A, S, S - 1) * (1 - rare), rare], axis=2)
        start = np.append(rows(S - 1), 0)
    if chance(0.2):  # Equal histories, for merging.
        observation[0] = 1 / Z
        transition[0] = transition[0, 0]

    scale, lowest = pick(1, 1, 1e-9, 1e-4, 1e5, 1e9), pick(0, 0, -3, -6)
    spread = chance(0.15)

    def rewards(*shape):
        table = rng.integers(lowest, 4, shape) if ties else rng.uniform(lowest, 3, shape)
        if spread:
            return (table * 10.0 ** rng.integers(-9, 10, shape)).tolist()
        return (table * scale * (not chance(0.04))).tolist()

    def constraint():
        if chance(0.6):
            return {"risky": pick([S - 1], [S - 1], [0], [0, S - 1], [1]), "bound": 1.0}
        shape = pick((S, A), (S, A), (horizon, S, A))
        table = rng.integers(0, 3, shape) if ties else rng.random(shape) ** pick(1, 1, 12)
        return {"penalty": (table * pick(1, 1, 1e-10, 1e7)).tolist(), "bound": 0.0}

    case = {
        "transition": transition.tolist(),
        "observation": observation.tolist(),
        "reward": rewards(S, A),
        "initial_belief": start.tolist(),
        "discount": pick(1.0, 1.0, 1.0, 0.9, 0.5, 0.0),
        "minimize": chance(0.25),
        "horizon": horizon,
        "full_horizon": chance(0.5),
        "constraints": [constraint() for _ in range(count)],
    }
    extras = {
        "step_reward": rewards(horizon, S, A),
        "terminal_reward": rewards(S),
        "terminal": [S - 1],
        "available": (rng.random((S, A)) < 0.85).tolist(),
        "initial_observation": rng.integers(0, min(Z, 2), S).tolist(),
    }
    if count > 1 or horizon > 3:
        del extras["initial_observation"]
    return case | {key: value for key, value in extras.items() if chance(0.12)}


def outsized_case(seed):
    """A hard case with a huge reward: on an action, in one cell, out of reach, or unaffordable."""
    case, rng = hard_case(seed)[0], np.random.default_rng([seed, 1])
    rewards = [*np.ravel(case.get("step_reward", case["reward"])), *case.get("terminal_reward", ())]
    case["usual_reward"] = usual = float(np.abs(rewards).max())
    huge = (usual or 1) * 10.0 ** rng.choice([7, 9, 12, 15, 30]) * (-1 if case["minimize"] else 1)
    key = "step_reward" if "step_reward" in case else "reward"
    reward, kind = np.array(case[key], float), rng.choice(["action", "cell", "state", "prize"])
    S, A = reward.shape[-2:]
    if kind == "prize" and (A, len(case["observation"][0][0]), case["horizon"]) in DEEPER:
        kind = "action"  # One more constraint would take the oracle hours.
    if kind == "state":
        _add_state(case)
        reward = np.insert(reward, S, huge * rng.choice([-1, 1]), axis=-2)
    elif kind == "cell":
        reward[..., rng.integers(S), rng.integers(A)] = -huge
    else:
        reward[..., A - 1] = huge if kind == "prize" else -huge
        if kind == "prize":
            price = np.zeros((S, A))
            price[:, A - 1] = 1
            case["constraints"][2:] = []
            case["constraints"].append({"penalty": price.tolist(), "bound": rng.choice([0, 1e-30])})
    case[key] = reward.tolist()
    return case, Oracle(case)


def distant_case(seed):
    """A hard case whose rewards are all huge, and count for little as they are rare or late."""
    rng = np.random.default_rng([seed, 5])
    count, (A, Z, horizon) = _pick(rng, 0, 1, 1, 1, 2), _pick(rng, *SHAPES[:-1])
    case, share = hard_model(rng, A, Z, horizon, count), 10.0 ** -_pick(rng, 9, 13, 16, 30)
    S = len(case["reward"])
    reward = rng.integers(_pick(rng, 0, -2), 4, (S, A)) * rng.uniform(1, 2, (S, A)) / share
    for key in ("step_reward", "terminal_reward"):
        case.pop(key, None)
    case |= {"reward": reward.tolist(), "usual_reward": 1.0, "discount": 1.0}
    if rng.random() < 0.5:
        late = np.zeros((horizon, S, A))
        late[-1] = reward
        late[0, :, -1] = _pick(rng, 0, 0, 1 if case["minimize"] else -1) / share  # a trap
        case |= {"step_reward": late.tolist(), "discount": share ** (1 / (horizon - 1))}
    else:  # Nearly all runs start in a state that absorbs, and earns nothing.
        _add_state(case)
        case["reward"][S] = [0.0] * A
        for rows in case["transition"]:
            rows[S] = [0.0] * S + [1.0]
        case["initial_belief"] = [share * p for p in case["initial_belief"][:S]] + [1 - share]
    return _with_hard_bounds(case, rng)


def _add_state(case):
    """One that nothing leads to."""

    def grown(table, axis, **how):
        widths = np.zeros((np.ndim(table), 2), int)
        widths[axis, 1] = 1
        return np.pad(table, widths, **how).tolist()

    case["transition"] = grown(grown(case["transition"], 2), 1, mode="edge")
    case["initial_belief"] = grown(case["initial_belief"], 0)
    by_state = {"observation": 1, "reward": 0, "available": 0, "terminal_reward": 0}
    for key, axis in (by_state | {"initial_observation": 0}).items():
        if key in case:
            case[key] = grown(case[key], axis, mode="edge")
    for given in case["constraints"]:
        if "penalty" in given:
            given["penalty"] = grown(given["penalty"], -2)

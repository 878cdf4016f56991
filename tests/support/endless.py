"""Problems with no horizon, and oracles for them that use nothing from the package."""

import math

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from scipy.sparse.linalg import spsolve

KINDS = ("discounted", "reach", "shortest")


def endless_case(seed, observed=False):
    """The last two states are a goal and a crash. The last action waits, often for nothing."""
    rng = np.random.default_rng(seed)
    kind, S, A = KINDS[seed % 3], int(rng.integers(4, 8)), int(rng.integers(3, 5))
    Z, goal, crash = S if observed else int(rng.integers(2, 4)), S - 2, S - 1

    def rows(*shape, density):
        table = rng.random(shape) ** 2 * (rng.random(shape) < density)
        table += (table.sum(-1, keepdims=True) == 0) * np.eye(shape[-1])[rng.integers(shape[-1])]
        return table

    T, seen = rows(A, S, S, density=0.5), rows(A, S, Z, density=0.7)
    T[:, :, goal:] *= 10.0 ** -rng.integers(0, 4)  # Some runs take thousands of steps.
    T[0, :, goal] += 0.02 * rng.random(S) + 1e-3
    T[-1] = np.eye(S)
    going = np.arange(S) < (S if kind == "discounted" and rng.random() < 0.5 else goal)
    T[:, ~going] = np.eye(S)[~going]
    case = {
        "transition": T / T.sum(-1, keepdims=True),
        "observation": np.tile(np.eye(S), (A, 1, 1))
        if observed
        else seen / seen.sum(-1)[..., None],
        "initial_belief": np.append(rng.dirichlet(np.ones(goal)), [0, 0]),
        "horizon": math.inf,
        "discount": float(rng.choice([0.5, 0.8, 0.95, 0.995])) if kind == "discounted" else 1.0,
        "minimize": kind == "shortest" or (kind == "discounted" and bool(rng.random() < 0.3)),
        "full_horizon": kind == "shortest" or bool(rng.random() < 0.6),
        "terminal": np.flatnonzero(~going).tolist(),
        "reward": rng.integers(-5 * (kind == "discounted"), 9, (S, A)) * going[:, None] * 1.0,
    }
    if kind == "reach":
        case["reward"], case["terminal_reward"] = 0 * case["reward"], 1.0 * (np.arange(S) == goal)
    case["reward"][:, -1] *= rng.random() < 0.3
    if observed:
        case["initial_observation"] = list(range(S))
    if rng.random() < 0.25:
        case["available"] = (rng.random((S, A)) < 0.8) | np.isin(np.arange(A), [0, A - 1])

    def constraint():
        if rng.random() < 0.5 and not (observed and kind == "discounted"):
            return {"risky": [crash if observed or rng.random() < 0.8 else 0], "bound": 1.0}
        penalty = rng.integers(0, 4, (S, A)) * going[:, None] * (np.arange(A) < A - 1)
        return {"penalty": 1.0 * penalty, "bound": 1.0}

    case["constraints"] = [constraint() for _ in range(rng.choice([0, 1, 1, 1, 2, 3]))]
    usage = figures(case, *random_controller(case | {"available": None}, rng))[1]
    for given, used in zip(case["constraints"], usage, strict=True):
        bound = (used if used < math.inf else 5.0) * rng.choice([0, 0.5, 0.8, 1.1, 1.1, 2])
        given["bound"] = min(bound, 1.0) if "risky" in given else bound
    return case


def random_controller(case, rng):
    """Its actions, its next nodes by observation, and its first nodes. A node of -1 stops."""
    A, _, Z = np.shape(case["observation"])
    n, least = int(rng.integers(1, 4)), -(not case["full_horizon"])
    return rng.integers(A, size=n), rng.integers(least, n, (n, Z)), rng.integers(n, size=Z)


def controller_of(case, document):
    """The same from a policy's JSON, for a model without names."""
    Z, nodes, first = np.shape(case["observation"])[2], document["nodes"], document["start"]
    if "initial_observation" not in case:
        first = {} if first is None else {"0": first}
    links = [[edges.get(str(o), -1) for o in range(Z)] for edges in (n["next"] for n in nodes)]
    actions = np.array([int(own["action"]) for own in nodes], int)
    return actions, np.array(links, int).reshape(-1, Z), [first.get(str(o), -1) for o in range(Z)]


def figures(case, actions, links, first):
    """A controller's value, its usages, and whether it is a policy of the problem at all."""
    T, Z, belief = (np.array(case[key]) for key in ("transition", "observation", "initial_belief"))
    S, n = len(belief), len(actions)
    going = ~np.isin(np.arange(S), case.get("terminal", []))
    node, s, after, o = np.nonzero(
        T[actions][..., None] * Z[actions][:, None] * going[:, None, None]
    )
    chance, target = (
        T[actions[node], s, after] * Z[actions[node], after, o],
        links[node, o] % (n + 1),
    )
    P = sparse.csr_array((chance, (node * S + s, target * S + after)), ((n + 1) * S,) * 2)
    start, entered = np.zeros((n + 1, S)), np.array(first)[case.get("initial_observation", [0] * S)]
    start[entered, np.arange(S)] = belief

    def by_item(table, stopped=0.0):
        own = np.vstack([np.array(table, float).T[actions], np.full(S, stopped)])
        return (own * going).ravel()

    def total(table, matrix=case["discount"] * P):
        return sum(sign * _total(matrix, by_item(sign * table).clip(0), start) for sign in (1, -1))

    final, usage = np.array(case.get("terminal_reward", 0 * belief)), []
    value = total(np.array(case["reward"]) + (T @ final).T) + belief @ final
    if case["minimize"] and case["discount"] == 1 and total(np.ones((S, len(T)))) == math.inf:
        value = math.inf if case["full_horizon"] and not going.all() else value
    for given in case["constraints"]:
        risky = np.isin(np.arange(S), given.get("risky", []))
        safe = sparse.diags_array(1.0 * np.tile(~risky, n + 1)) @ P
        risk = belief @ risky + total((T @ risky).T * ~risky[:, None], safe)
        usage.append(total(np.array(given["penalty"])) if "penalty" in given else risk)
    barred = ~np.array(True if case.get("available") is None else case["available"])
    wrong = by_item(np.broadcast_to(barred, (S, len(T))), case["full_horizon"])
    return value, np.array(usage), not wrong[_closure(P.T, start.ravel() > 0)].any()


def _closure(matrix, marked):
    while (more := marked | (matrix @ (1.0 * marked) > 0)).sum() > marked.sum():
        marked = more
    return marked


def _total(P, reward, start):
    kept = np.flatnonzero(_closure(P.T, start.ravel() > 0) & _closure(P, reward > 0))
    inner = P[kept][:, kept]
    if not _closure(inner, inner.sum(axis=1) < 1 - 1e-13).all():
        return math.inf
    if len(kept) == 0:
        return 0.0
    system = sparse.csc_array(sparse.eye_array(len(kept)) - inner)
    return float(start.ravel()[kept] @ np.atleast_1d(spsolve(system, reward[kept])))


def occupancy_optimum(case):
    """Of a fully observed case, over randomised policies, or None. Risky states are terminal."""
    T, belief, R = (np.array(case[key]) for key in ("transition", "initial_belief", "reward"))
    (A, S, _), sign = T.shape, 1 if case["minimize"] else -1
    going = ~np.isin(np.arange(S), case["terminal"])
    flow = (np.eye(S) - case["discount"] * T).reshape(A * S, S).T[going]
    gain = sign * (R.T + T @ case.get("terminal_reward", 0 * belief)).ravel()
    rows = [
        (given["penalty"].T if "penalty" in given else T[..., given["risky"]].sum(-1)).ravel()
        for given in case["constraints"]
    ]
    bounds = [given["bound"] for given in case["constraints"]]
    can_act = (np.broadcast_to(case.get("available", True), R.shape).T & going).ravel()
    limits = [(0, None if own else 0) for own in can_act]
    if case["full_horizon"] and (case["minimize"] or case["discount"] < 1):
        found = linprog(gain, rows or None, bounds or None, flow, belief[going], limits)
    else:  # A run may stop, or wait for ever, which is free.
        found = linprog(gain, [*rows, *flow], [*bounds, *belief[going]], bounds=limits)
    return sign * float(found.fun) if found.status == 0 else None

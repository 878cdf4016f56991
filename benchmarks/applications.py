"""Published applications, rebuilt from their authors' numbers. The risk bounds are ours."""

from functools import reduce
from itertools import product

import numpy as np
from scipy import sparse

import cpomdp_ilp as ci

# For each action and expert, the chance that the population is high next year: from low, from high.
_FINCH = {
    "nothing": [(0.01, 0.5), (0.1, 0.6), (0.2, 0.5), (0.05, 0.5)],
    "fire": [(0.8, 0.95), (0.45, 0.7), (0.3, 0.4), (0.7, 0.9)],
    "cats": [(0.6, 0.6), (0.8, 0.9), (0.3, 0.7), (0.5, 0.7)],
    "boxes": [(0.4, 0.6), (0.6, 0.75), (0.5, 0.8), (0.15, 0.6)],
}
# For each component: the costs, the chances of success, and the upper triangle of its wear.
_REPLACE, _INSPECT = [30, 90, 80, 250, 350], [20, 40, 25, 50, 100]
_SUCCESS, _ACCURACY = [1, 0.9, 0.95, 0.85, 0.8], [0.8, 0.85, 0.9, 0.95, 0.8]
_WEAR = [
    [0.82, 0.13, 0.05, 0, 0.87, 0.09, 0.04, 0.91, 0.09, 1],
    [0.72, 0.19, 0.09, 0, 0.78, 0.18, 0.04, 0.85, 0.15, 1],
    [0.79, 0.17, 0.04, 0, 0.85, 0.09, 0.06, 0.91, 0.09, 1],
    [0.80, 0.12, 0.08, 0, 0.83, 0.12, 0.05, 0.89, 0.11, 1],
    [0.88, 0.12, 0.00, 0, 0.90, 0.10, 0.00, 0.93, 0.07, 1],
]


def finch() -> ci.Problem:
    """The Gouldian finch, from https://github.com/conservation-decisions/POMDPproblems."""

    def successors(state, action):
        high = _FINCH[action][state[0]][state[1] == "high"]
        return {(state[0], "high"): high, (state[0], "low"): 1 - high}

    model = ci.from_functions(
        {(expert, "low"): 0.25 for expert in range(4)},
        list(_FINCH),
        successors,
        lambda action, state: {state[1]: 1.0},
        lambda state, action: 20 * (state[1] == "high") - 5 * (action != "nothing"),
        horizon=None,
        discount=0.9,
    )
    return ci.Problem(model, 60)


def k_out_of_n(risk: float | None = None, choices: str = "-RI") -> ci.Problem:
    """Five components, of which four must work, from https://github.com/omniscientoctopus/imprl.

    Each is left alone ("-"), replaced ("R") or inspected ("I").
    """
    actions = ["".join(own) for own in product(choices, repeat=5)]
    states = ["".join(own) for own in product("0123", repeat=5)]
    is_down = np.array([state.count("3") > 1 for state in states])
    parts = [[*zip(*map(_component, range(5), action), strict=True)] for action in actions]
    transition, observation = (
        [reduce(lambda x, y: sparse.kron(x, y, "csr"), own[k]) for own in parts] for k in (0, 1)
    )
    cost = 3.0 * sum(_REPLACE) * is_down[:, None] + [sum(own[2]) for own in parts]
    model = ci.POMDP(
        transition, observation, cost, {"00000": 1}, 0.99, True, states, actions, states
    )
    return ci.Problem(model, 50, [] if risk is None else [ci.ChanceConstraint(is_down, risk)])


def calendar_rule(year: int, seen: str | None) -> tuple[str, int]:
    """Replace a failed component, and four of them every 2, 4, 4 and 16 years."""
    due = [year > 0 and period and year % period == 0 for period in (2, 4, 4, 0, 16)]
    failed = [state == "3" for state in seen or "00000"]
    return "".join("R" if a or b else "-" for a, b in zip(due, failed, strict=True)), year + 1


def _component(number: int, choice: str):
    wear = np.zeros((4, 4))
    wear[np.triu_indices(4)] = _WEAR[number]
    if choice == "R":
        wear = _SUCCESS[number] * wear[0] + (1 - _SUCCESS[number]) * wear
    p, q = _ACCURACY[number], 1 - _ACCURACY[number]
    seen = (
        [[p, q, 0, 0], [q / 2, p, q / 2, 0], [0, q, p, 0]] if choice == "I" else [[1, 0, 0, 0]] * 3
    )
    cost = {"-": 0, "R": _REPLACE[number], "I": _INSPECT[number]}[choice]
    return sparse.csr_array(wear), sparse.csr_array([*seen, [0, 0, 0, 1]]), cost


def rock_sample() -> ci.Problem:
    """RockSample (7, 8) under a budget, from Lee, Kim, Poupart and Kim, NeurIPS 2018.

    A check, or sampling a bad rock, costs 1. A state is x, y and a bit for each good rock.
    """
    rocks = [(2, 0), (0, 1), (3, 1), (6, 3), (2, 4), (3, 4), (5, 5), (1, 6)]
    x, y, good = (own.ravel() for own in np.indices((7, 7, 256)))
    S, place = len(x) + 1, np.full((7, 7), -1)
    place[tuple(np.transpose(rocks))] = range(8)
    here = np.where(place[x, y] >= 0, 1 << place[x, y].clip(0), 0)
    moves = [(x, y + 1, good), (x, y - 1, good), (x + 1, y, good), (x - 1, y, good)]
    moves += [(x, y, good & ~here), *[(x, y, good)] * 8]
    available = [(i >= 0) & (j >= 0) & (j < 7) for i, j, _ in moves]
    available[4] = here > 0
    targets = (np.append(((i * 7 + j) * 256 + g).clip(0, S - 1), S - 1) for i, j, g in moves)
    transition = [sparse.csr_array((np.ones(S), own, np.arange(S + 1)), (S, S)) for own in targets]
    observation = np.tile([1.0, 0, 0], (13, S, 1))
    for k, (i, j) in enumerate(rocks):
        right = (1 + 2 ** (-np.hypot(x - i, y - j) / 20)) / 2
        says_good = np.where(good >> k & 1, right, 1 - right)
        observation[5 + k, :-1] = np.column_stack([0 * x, says_good, 1 - says_good])
    reward = np.zeros((S, 13))
    reward[:-1, 2], reward[:-1, 4] = 10 * (x == 6), np.where(good & here, 10, -10)
    model = ci.POMDP(
        transition,
        observation,
        reward,
        np.append((x == 0) & (y == 3), 0) / 256,
        0.95,
        terminal=[S - 1],
        available=np.vstack([np.transpose(available), np.ones(13, bool)]),
    )
    cost = (reward < 0) | (np.arange(13) > 4)
    return ci.Problem(model, 50, [ci.PenaltyConstraint(1.0 * cost, 1)])

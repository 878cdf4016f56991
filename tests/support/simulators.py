"""Simulators for tests and benchmarks."""

import numpy as np

import cpomdp_ilp as ci

DEPTHS = np.geomspace(1e-4, 20, 29)
PRICES = {"wait": 0.0, "inspect": 1.0, "repair": 20.0}


def new_joints(rng, n):
    """Rows of age, crack depth, and the yearly fall of depth ** -0.75 under Paris' law."""
    load = np.sqrt(np.pi) * np.abs(rng.normal(70, 10, n))
    speed = 0.75e6 * rng.lognormal(-35.2, 0.5, n) * load**3.5
    return np.column_stack([np.zeros(n), rng.exponential(1.0, n), speed])


def one_year(rng, joints, action):
    if action == "repair":
        return new_joints(rng, len(joints)), "clear", PRICES[action]
    age, depth, speed = joints.T
    depth = np.maximum(depth**-0.75 - speed, 1e-9) ** (-4 / 3)
    seen = "clear"
    if action == "inspect":
        seen = np.where(rng.exponential(8, len(joints)) < depth, "crack", "clear")
    return np.column_stack([age + 1, depth, speed]), seen, PRICES[action]


def is_broken(joints):
    return joints[:, 1] > 20


def age_and_depth(joints):
    return np.column_stack([joints[:, 0].astype(int), np.searchsorted(DEPTHS, joints[:, 1])])


def fatigue():
    """The welded joint of Morato et al., with the parameters of IMP-MARL."""
    return ci.Simulator(new_joints, one_year, list(PRICES), is_broken, discount=0.95, minimize=True)


def machine(danger=0.2, **changes):
    """Running fast earns most, and a worn machine then breaks with the probability `danger`."""
    fast = [[0.7, 0.29, 0.01], [0, 1 - danger, danger], [0, 0, 1]]
    slow = [[0.9, 0.1, 0], [0, 1 - danger / 4, danger / 4], [0, 0, 1]]
    given = {"states": ["sound", "worn", "broken"], "actions": ["fast", "slow", "service"]}
    given |= {"observations": ["hum", "rattle"], "risky": ["broken"], "discount": 0.9}
    moves, readings = [fast, slow, [[1, 0, 0]] * 3], [[0.8, 0.2], [0.3, 0.7], [0.5, 0.5]]
    reward = [[5, 3, -1], [4, 2, -1], [0, 0, -1]]
    return ci.POMDP(moves, readings, reward, [0.75, 0.25, 0], **given | changes)


def risk_problem(model, bound, horizon=5, **changes):
    return ci.Problem(model, horizon, [ci.ChanceConstraint(model.risky, bound)], **changes)


class Tables:
    """A simulator of a model's own tables, in which `evaluate` gives the exact figures."""

    def __init__(self, model):
        self.model, self.actions = model, list(model.actions)
        self.moves = [own.toarray().cumsum(axis=1) for own in model.transition]
        self.readings = [own.toarray().cumsum(axis=1) for own in model.observation]
        self.risky, self.ends = (
            np.array([state in own for state in model.states])
            for own in (model.risky, model.terminal)
        )

    def start(self, rng, n):
        return rng.choice(self.model.num_states, n, p=self.model.initial_belief)

    def step(self, rng, states, action):
        a, dice = self.actions.index(action), rng.random((2, len(states), 1))
        after = (dice[0] < self.moves[a][states]).argmax(axis=1)
        seen = (dice[1] < self.readings[a][after]).argmax(axis=1)
        return after, np.array(self.model.observations)[seen], self.model.reward[states, a]

    def simulator(self, **changes):
        given = {"start": self.start, "step": self.step, "actions": self.actions}
        given |= {"is_risky": self.risky.take, "is_terminal": self.ends.take}
        given |= {"discount": self.model.discount, "minimize": self.model.minimize}
        return ci.Simulator(**given | changes)

"""The competitions' RDDL files, and pyRDDLGym's simulator in our names."""

import warnings
from pathlib import Path

import numpy as np
import rddlrepository

import cpomdp_ilp as ci
from cpomdp_ilp.formats.rddl.reader import _converted

ARCHIVE = Path(rddlrepository.__file__).parent / "archive"
# The states, actions and observations of each POMDP's first instance.
SIZES = {
    "CrossingTraffic": (80, 5, 2),
    "Navigation": (29, 5, 5),
    "Elevators": (144, 5, 8),
    "SkillTeaching": (99, 5, 5),
    "GameOfLife": (512, 10, 100),
    "TriangleTireworld": (110, 44, 8192),
    "SysAdmin": (1024, 11, 1024),
}


def files_of(name, kind="POMDP"):
    folder = sorted(ARCHIVE.glob(f"competitions/*/{name}/{kind}"))[0]
    return folder / "domain.rddl", folder / "instance1.rddl"


def converted(text, horizon=None, **labels):
    """What the reader's process would give, without starting one."""
    return ci.Problem(*_converted([("lift.rddl", text)], horizon, labels), full_horizon=True)


def environment(domain, instance, **options):
    from pyRDDLGym import RDDLEnv

    with warnings.catch_warnings(action="ignore"):
        return RDDLEnv(str(domain), instance and str(instance), **options)


def named(values):
    """The simulator's state or observation, as we name it."""
    words = (
        k if isinstance(v, bool | np.bool_) else f"{k}={v}"
        for k, v in values.items()
        if v is not False and v is not np.False_
    )
    return frozenset(words)


def as_settings(action, env):
    settings = {}
    for name, _, value in (word.partition("=") for word in action):
        settings[name] = env.model.object_to_index.get(value, value != "false")
    return settings


def surprise(model, env, steps, horizon, seed=0):
    """Take random actions in the simulator, and hold each step to the model.

    Anything that the model rules out fails at once. Returns by how many standard deviations the
    least likely of the counts is off: of each fluent, each observed fluent, and the reward.
    """
    rng, states = (
        np.random.default_rng(seed),
        [frozenset(w for w in s if ":" not in w) for s in model.states],
    )
    words = [sorted(frozenset().union(*own)) for own in (states, model.observations)]
    has = [
        np.array([[w in name for w in own] for name in names], float)
        for own, names in zip(words, (states, model.observations), strict=True)
    ]
    index = {name: at for at, name in enumerate(model.observations)}
    residuals, variances, left, available, ended = [], [], 0, model.available, set(model.terminal)
    env.seed(seed)
    for _ in range(steps):
        if left == 0:
            env.reset()
            belief, left = model.initial_belief, horizon
        state = int(belief.argmax())
        action = int(rng.choice(np.flatnonzero(available[state])))
        seen, reward, *_ = env.step(as_settings(model.actions[action], env))
        expected = model.transition[action][[state]].toarray()[0]
        belief = expected * np.array([*map(named(env.state).__eq__, states)])
        assert belief.sum() > 0, f"no transition to {named(env.state)}"
        sights, shown = model.observation[action], index[named(seen)]
        chances = sights.T @ (belief / belief.sum())
        assert chances[shown] > 0, f"no observation {named(seen)}"
        landed = int(belief.argmax())
        means = np.append(expected @ has[0], chances @ has[1])
        miss = round(reward - model.reward[state, action], 9)
        residuals.append([*(np.append(has[0][landed], has[1][shown]) - means), miss])
        variances.append([*np.abs(means * (1 - means)), miss**2])
        left = 0 if env.done else left - 1
        assert (model.states[landed] in ended) <= env.done
    return np.max(np.abs(np.sum(residuals, axis=0)) / np.sqrt(np.sum(variances, axis=0) + 1e-9))

"""Digests that tell models, and problems, apart.

Saved policies hold a model's digest, so what `model_digest` computes must never change.
"""

import hashlib
import json
from typing import Any

import numpy as np

from cpomdp_ilp.model.pomdp import POMDP
from cpomdp_ilp.model.problem import Problem


def model_digest(model: POMDP) -> str:
    """Equal for models with the same names and, to seven digits, the same numbers.

    The last digits are left out because they differ between machines once rows are normalised.
    """
    names = [[*map(str, labels)] for labels in (model.states, model.actions, model.observations)]
    digest = hashlib.sha256(json.dumps([names, bool(model.minimize)]).encode())
    moves, sights = model._moves.sorted_indices(), model._sights.sorted_indices()
    first_sight = np.zeros(0) if model._first_sight is None else model._first_sight
    for whole in (moves.indptr, moves.indices, sights.indptr, sights.indices, first_sight):
        digest.update(np.asarray(whole, "<i8").tobytes())
    digest.update(model._available.tobytes() + model._terminal.tobytes())
    for real in (moves.data, sights.data, model.reward, model.initial_belief, [model.discount]):
        fraction, exponent = np.frexp(np.asarray(real, np.float64) + 0.0)
        fraction, carry = np.frexp(fraction.astype(np.float32))
        digest.update(fraction.astype("<f4").tobytes() + (exponent + carry).astype("<i4").tobytes())
    return digest.hexdigest()


def problem_digest(problem: Problem, *context: object) -> str:
    """Equal only for problems, and `context`s, that are the same to the last digit."""
    model = problem.model
    header = model_digest(model), problem.horizon, problem.full_horizon, problem.bounds, context
    digest = hashlib.sha256(repr(header).encode())
    arrays: list[Any] = [
        model._moves.data,
        model._sights.data,
        model.initial_belief,
        model.discount,
    ]
    arrays += [problem._rewards, [] if problem.terminal_reward is None else problem.terminal_reward]
    for array in (*arrays, *(part for limit in problem._resolved for part in limit)):
        digest.update(repr(np.shape(array)).encode() + np.asarray(array, "<f8").tobytes())
    return digest.hexdigest()[:32]

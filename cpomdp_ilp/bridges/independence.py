"""Keeping a simulator's runs independent, on which every confidence interval rests."""

import random
from copy import deepcopy
from typing import TypeVar

import numpy as np

T = TypeVar("T")
_FEW_DRAWS = 8


def independent_copy(state: T, rng: np.random.Generator) -> T:
    """Any generator within it is seeded anew, or all copies would draw the same numbers."""
    copies: dict[int, object] = {}
    copied = deepcopy(state, copies)
    for key, own in copies.items():
        if key == id(own):  # It is shared, and no copy.
            continue
        if isinstance(own, random.Random | np.random.RandomState):
            own.seed(int(rng.integers(2**32)))
        elif isinstance(own, np.random.Generator):
            own.bit_generator.state = type(own.bit_generator)(int(rng.integers(2**63))).state
    return copied


def has_drawn_few(rng: np.random.Generator, seed: int) -> bool:
    """Whether some numbers, but only a few, have been drawn since `rng` was given that seed."""
    stream = np.random.default_rng(seed).bit_generator.random_raw(1 + _FEW_DRAWS)
    return rng.bit_generator.random_raw() in stream[1:]

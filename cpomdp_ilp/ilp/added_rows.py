"""The rows that a user adds to an ILP, as rows of its programme and as budgets on its tree."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cpomdp_ilp._util.arrays import Floats, Ints, offsets
from cpomdp_ilp._util.limits import Limits
from cpomdp_ilp.errors import TooLargeError
from cpomdp_ilp.ilp.program import Program
from cpomdp_ilp.model.constraints.base import FIT_TOLERANCE
from cpomdp_ilp.model.problem import MAX_CONSTRAINTS
from cpomdp_ilp.tree.tree import Tree

# Terms of both signs cancel, so each that a plan takes may be off by this share of itself. A large
# term that the plan does not take has no effect.
_ROUNDING = 1e-14
_COPIES = 5  # of the tree, in presolve and the search


class AddedRow(NamedTuple):
    """An equation, or a row with one infinite side."""

    variables: Ints
    coefficients: Floats
    lower: float
    upper: float


def extended(program: Program, rows: Sequence[AddedRow]) -> Program:
    if not rows:
        return program
    variables, coefficients, lower, upper = zip(*rows, strict=True)
    starts = offsets(np.array([*map(len, variables)]))
    parts = np.concatenate(coefficients), np.concatenate(variables), starts
    return program.with_rows(sparse.csr_array(parts, (len(rows), len(program.cost))), lower, upper)


def as_budgets(
    tree: Tree, capacity: Floats, rows: Sequence[AddedRow], options: Ints, limits: Limits
) -> tuple[Tree, Floats]:
    """Each side of a row as a further constraint, which is held to its own bound as a budget is.

    `options` holds the option of each variable.
    """
    sides = [
        (options[row.variables], sign * row.coefficients, sign * side)
        for row in rows
        for sign, side in ((1, row.upper), (-1, row.lower))
        if math.isfinite(side)
    ]
    if not sides:
        return tree, capacity
    width = tree.payoff.shape[1]
    if len(capacity) + len(sides) > MAX_CONSTRAINTS:
        raise TooLargeError(
            f"a solve takes at most {MAX_CONSTRAINTS:,} constraints and added rows, in which an "
            "equation or a range counts twice; write() the ILP, and give it to a solver yourself"
        )
    limits.check_memory(
        8.0 * _COPIES * tree.num_options * (width + len(sides)),
        f"checking {len(rows):,} added rows",
        "write() the ILP for a solver",
    )
    payoff, room = np.zeros((tree.num_options, width + len(sides))), []
    payoff[:, :width] = tree.payoff
    for column, (taken, terms, most) in enumerate(sides, width):
        limits.check_time()
        is_signed = bool((terms < 0).any())
        payoff[taken, column] = terms - _ROUNDING * np.abs(terms) * is_signed
        unit = abs(most) or (np.abs(terms).min() if is_signed else 0.0)
        payoff[0, column] = unit - most  # This makes the capacity positive.
        room.append(unit + FIT_TOLERANCE * abs(most))
    return tree._replace(payoff=payoff), np.append(capacity, room)

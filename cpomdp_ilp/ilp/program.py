"""A sparse integer programme, and the scaling that solvers' tolerances call for."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from cpomdp_ilp._util.arrays import Bools, Floats, owners

# Solvers' tolerances are absolute, so the largest cost is scaled to this.
_LARGEST_COST = 1e4
_OUTLIER, _DETERRENT = 1e4, 100
_DOUBT = 1e-5  # in those units


@dataclass(frozen=True)
class Program:
    """Minimise `cost @ x` over integers with `row_lower <= matrix @ x <= row_upper`.

    `matrix` is a SciPy CSR array of finite entries, with none repeated. The variables' bounds
    `lower` and `upper` are finite, and `lower` is not negative. A row is an equation, or has
    one infinite side.
    """

    cost: Floats
    matrix: Any
    row_lower: Floats
    row_upper: Floats
    lower: Floats
    upper: Floats

    @property
    def num_variables(self) -> int:
        return len(self.cost)

    @property
    def num_rows(self) -> int:
        return len(self.row_upper)

    @property
    def right_side(self) -> Floats:
        """The finite side of each row."""
        return np.where(np.isfinite(self.row_upper), self.row_upper, self.row_lower)

    def fractional_rows(self) -> Bools:
        """Find the rows that hold a number that is not a modest integer.

        Returns:
            A boolean for each row.
        """
        data, side = self.matrix.data, self.right_side
        odd = np.flatnonzero((data != np.round(data)) | (np.abs(data) > 1e6))
        rows = side != np.round(side)
        rows[np.searchsorted(self.matrix.indptr, odd, "right") - 1] = True
        return rows

    def with_rows(self, matrix: Any, lower: Any, upper: Any) -> "Program":
        """Add the rows `lower <= matrix @ x <= upper`.

        Args:
            matrix: Sparse or dense.
            lower: One number, or one for each row.
            upper: Likewise.

        Returns:
            A new programme.
        """
        return replace(
            self,
            matrix=sparse.vstack([self.matrix, sparse.csr_array(matrix)], format="csr"),
            row_lower=np.append(self.row_lower, lower),
            row_upper=np.append(self.row_upper, upper),
        )

    def with_scaled_rows(self, factor: Floats) -> "Program":
        """Multiply each row by a factor.

        Args:
            factor: A positive number for each row.

        Returns:
            A new programme with the same points.
        """
        matrix = self.matrix.copy()
        matrix.data *= np.repeat(factor, np.diff(matrix.indptr))
        lower, upper = self.row_lower * factor, self.row_upper * factor
        return replace(self, matrix=matrix, row_lower=lower, row_upper=upper)

    def with_budgets(self, size: float) -> "Program":
        """Scale the budgets, and the other fractional rows.

        Args:
            size: What takes the place of 1.

        Returns:
            A new programme with the same points.
        """
        return self.with_scaled_rows(np.where(self.fractional_rows(), size, 1.0))

    def is_satisfied_by(self, x: Floats, tolerance: float = 1e-9) -> bool:
        """Check a point against the rows.

        Args:
            x: The point.
            tolerance: It is absolute. Budgets are scaled to 1.

        Returns:
            Whether it keeps them all.
        """
        activity = self.matrix @ x
        rows = (self.row_lower - tolerance <= activity) & (activity <= self.row_upper + tolerance)
        return bool(rows.all() and (self.lower <= x).all() and (x <= self.upper).all())


def conditioned(program: Program, fix: bool = True) -> Program:
    """The same integer points, in rows that an absolute tolerance of 1e-6 can tell apart.

    A budget row is divided by its budget. A variable that alone breaks a budget is fixed to 0
    and leaves the row. Without `fix` that is done for zero budgets only, which keeps the LP
    relaxation as it is.
    """
    matrix, side = program.matrix.copy(), program.right_side
    row_of = owners(matrix.indptr)
    signed = np.zeros(program.num_rows, bool)
    signed[row_of[matrix.data < 0]] = True
    budget = ~signed & np.isinf(program.row_lower)
    too_large = (budget & (fix | (side <= 0)))[row_of] & (matrix.data > side[row_of])
    upper = program.upper.copy()
    upper[matrix.indices[too_large]] = 0
    matrix.data[too_large] = 0
    # Likewise, a variable that alone meets a demand counts as just meeting it.
    demand = ~signed & np.isinf(program.row_upper) & (side > 0) & fix
    size = np.abs(side)
    unusual = program.fractional_rows()
    np.minimum(matrix.data, side[row_of], out=matrix.data, where=(demand & unusual)[row_of])
    entries = np.flatnonzero((unusual & ~budget)[row_of])
    np.maximum.at(size, row_of[entries], np.abs(matrix.data[entries]))
    size[~unusual | (size < 1e-300)] = 1.0
    matrix.data /= size[row_of]
    matrix.eliminate_zeros()
    lower_side, upper_side = program.row_lower / size, program.row_upper / size
    scaled = Program(program.cost, matrix, lower_side, upper_side, program.lower, upper)
    if matrix.nnz:
        return scaled
    # CBC crashes on a matrix with no entry, so it gets a row that repeats a bound.
    return scaled.with_rows(np.eye(1, program.num_variables), -np.inf, upper[0])


def doubted(bound: float, program: Program) -> float:
    """A solver's bound on a scaled programme, less what its absolute tolerances leave in doubt.

    That is next to nothing, unless the largest cost dwarfs both the bound and another cost.
    """
    cost = program.cost
    least = np.abs(cost).min(where=cost != 0, initial=np.inf)
    is_dwarfed = _OUTLIER * max(abs(bound), least) < _LARGEST_COST
    return bound - _DOUBT * is_dwarfed


def with_scaled_cost(program: Program, typical: float = np.inf) -> tuple[Program, float]:
    """The programme with costs sized for a solver, and the factor that was applied.

    A cost far above what a good plan has in all, `typical`, would drown the others in the solver's
    tolerances. It is cut down to one that deters as well. That can only lower the optimum, so a
    bound stays valid.
    """
    cost = np.where(program.upper > 0, program.cost, 0.0)
    if (is_outlier := cost > _OUTLIER * typical).any():
        deterrent = _DETERRENT * np.abs(cost).max(where=~is_outlier, initial=typical)
        cost = np.minimum(cost, deterrent)
    scale = _LARGEST_COST / (float(np.abs(cost).max()) or 1.0)
    return replace(program, cost=cost * scale), scale

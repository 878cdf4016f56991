"""Solving x = b + P x on one large strongly connected component, with a bound on the error.

BiCGSTAB does the work, preconditioned by a Gauss–Seidel sweep, or else by a sparse LU. Nothing
rests on its convergence. With N = (I − P)⁻¹ ≥ 0 and the residual r, the error is at most N |r|.
Any w with w − P w ≥ x / 2 proves N x ≤ 2 w. So if |r| ≤ ε x, the error is at most 2 ε w.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from cpomdp_ilp._util.arrays import Floats, Floats2, SmallInts
from cpomdp_ilp._util.jit import kernel
from cpomdp_ilp._util.limits import Limits

#: The relative error that one component may have.
WANTED = 1e-10
_ROUNDING = 2.0**-52
_FINEST = 2e-15  # The relative residual below which rounding decides.
_RESTARTS, _RESTARTS_BEFORE_LU, _ITERATIONS = 14, 6, 100
_MOST_FOR_LU = 1_500_000  # entries
_MOST_FOR_DENSE_LU = 500  # states
_TINY = 1e-280  # Smaller values count as this much in a relative error.


def solve_iteratively(
    matrix: Any, leak: Floats, given: Floats2, limits: Limits, accuracy: float
) -> tuple[Floats2, float, float]:
    """The solution, a bound on its relative error, and the work done.

    Given an `accuracy`, the bound is 0 if the residual has come down to that. It is inf on failure.
    """
    solver, found, error = _Solver(matrix, leak, limits), np.zeros(given.shape), 0.0
    for column in np.flatnonzero(given.any(axis=0)):
        b = np.ascontiguousarray(given[:, column])
        x = solver.solve(b, accuracy or _FINEST)
        found[:, column] = np.maximum(x, _TINY)
        if accuracy:
            error += 0.0 if solver.relative_residual <= 100 * accuracy else np.inf
        else:
            error = max(error, solver.error_bound(b, x))
    return found, error if error <= WANTED else np.inf, solver.work


class _Solver:
    def __init__(self, matrix: Any, leak: Floats, limits: Limits) -> None:
        self._matrix, self._leak, self._limits = matrix, leak, limits
        self._rows = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data
        self._lu: Callable[[Floats], Floats] | None = None
        self.work, self.relative_residual = 0.0, np.inf

    def solve(self, b: Floats, accuracy: float) -> Floats:
        """Each restart is scaled by the last solution, so that small entries come out right too."""
        x, before = np.full(len(b), b.sum() / self._leak.sum()), np.inf
        for restart in range(_RESTARTS):
            residual = self._residual(b, x)[0]
            size = self.relative_residual = float(np.max(np.abs(residual) / np.maximum(x, _TINY)))
            is_exact = restart == 0 and (np.abs(residual) <= accuracy * b).all()
            if is_exact or (restart and size <= accuracy) or before / 4 < size < 100 * _FINEST:
                break
            if restart == _RESTARTS_BEFORE_LU or len(b) <= _MOST_FOR_DENSE_LU:
                self._factorise()
            scale = np.maximum(x, max(x.max() * 1e-10**restart, _TINY))
            cut = float(np.clip(0.05 * accuracy / size, 1e-9, 1e-2))
            x, before = np.maximum(x + self._correction(residual, scale, cut), 0), size
            self._sweep(b, x)
        return x

    def error_bound(self, b: Floats, x: Floats) -> float:
        residual, noise = self._residual(b, x)
        excess, x = np.abs(residual) + noise, np.maximum(x, _TINY)
        if (excess <= WANTED / 100 * b).all():  # N b is the solution itself.
            return WANTED / 100
        w = self.solve(x, 1e-4)
        for accuracy in (1e-8, _FINEST, 0.0):
            residual, noise = self._residual(x, w)
            if (residual + noise <= x / 2).all():
                return float(2 * np.max(excess / x) * np.max(w / x))
            w = self.solve(x, accuracy) if accuracy else w
        return np.inf

    def _correction(self, residual: Floats, scale: Floats, cut: float) -> Floats:
        from scipy.sparse.linalg import LinearOperator, bicgstab

        if self._lu:
            return self._lu(residual)
        none = np.zeros(len(scale))

        def apply(y: Floats) -> Floats:
            return y - self._sweep(none, y * scale) / scale

        right = self._sweep(residual, none.copy()) / scale
        operator, size = LinearOperator(self._matrix.shape, apply, dtype=float), np.abs(right).max()
        with np.errstate(all="ignore"):
            y = bicgstab(operator, right / size, rtol=cut, maxiter=_ITERATIONS)[0] * size
            is_better = np.abs(right - apply(y)).max() < size
        return (y if is_better else right) * scale

    def _factorise(self) -> None:
        from scipy import sparse
        from scipy.linalg.lapack import dgetrf, dgetrs
        from scipy.sparse.linalg import splu

        if self._lu is None and (n := len(self._leak)) <= _MOST_FOR_DENSE_LU:
            factors, pivots, is_singular = dgetrf(np.eye(n) - self._matrix.toarray())
            self._lu = None if is_singular else lambda right: dgetrs(factors, pivots, right)[0]
            self.work += n**3 / 30
        elif self._lu is None and self._matrix.nnz <= _MOST_FOR_LU:
            system = sparse.eye_array(len(self._leak)) - self._matrix
            try:
                self._lu = splu(sparse.csc_array(system), diag_pivot_thresh=0.0).solve
            except RuntimeError:  # It is singular to working precision.
                return
            self.work += 1000 * self._matrix.nnz

    def _sweep(self, b: Floats, x: Floats) -> Floats:
        self._limits.check_time()
        self.work += 20_000 + 1.2 * self._matrix.nnz + 10 * len(x)
        _gauss_seidel(*self._rows, b, x)
        return x

    def _residual(self, b: Floats, x: Floats) -> Floats2:
        """And a bound on its rounding error."""
        self.work += 2 * self._matrix.nnz
        _residuals(*self._rows, self._leak, b, x, found := np.empty((2, len(x))))
        return found


@kernel
def _gauss_seidel(
    start: SmallInts, target: SmallInts, chance: Floats, b: Floats, x: Floats
) -> None:
    for i in range(len(x)):
        total = b[i]
        for at in range(np.uint64(start[i]), np.uint64(start[i + 1])):
            total += chance[at] * x[np.uint64(target[at])]
        x[i] = total


@kernel
def _residuals(
    start: SmallInts,
    target: SmallInts,
    chance: Floats,
    leak: Floats,
    b: Floats,
    x: Floats,
    found: Floats2,
) -> None:
    """It sums differences, which are small where the chain mixes slowly."""
    for i in range(len(x)):
        total, size = b[i] - leak[i] * x[i], b[i] + leak[i] * x[i]
        for at in range(start[i], start[i + 1]):
            term = chance[at] * (x[target[at]] - x[i])
            total, size = total + term, size + abs(term)
        found[0, i], found[1, i] = total, size * _ROUNDING * (3 + start[i + 1] - start[i])

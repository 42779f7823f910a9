"""Solvers for the space-time system of one core: Y - sum_j G_j Y A_j^T = c y0^T.

A row of Y is the core's coefficient of one time function, and G_j integrates in time.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack, schur
from scipy.sparse.linalg import LinearOperator, gmres

from cmeframework.tt.local_operator import LocalOperator

Apply = Callable[[np.ndarray], np.ndarray]

_USUAL_PRODUCTS = 16  # a first guess, until a solve has counted them
_MOST_KRYLOV_VECTORS = 100  # beyond it, a shorter step is cheaper
_KRYLOV_BYTES = 4e8  # a fifth of the default max_memory
_FEWEST_ORTHOGONAL = 8  # enough to keep the recurrence from stalling
_CACHE_BYTES = 1.6e7  # a usual last-level cache
_CALL_FLOPS = 1e6  # what the interpreter's share of one product would buy in arithmetic
_MOST_DIRECT_FLOPS = 5e10  # a few seconds
_STIFF = 1e4  # the step times the fastest rate; Krylov spaces of a hundred vectors reach about this


class StepTooLongError(ArithmeticError):
    """The step cannot be solved at this length; a shorter one can."""


@dataclass(frozen=True, eq=False)
class TimeSystem:
    """One step's matrices in time, divided by the stiffness.

    `integrals` has a matrix for each operator. The first operator's rate is constant, and
    `mean_rates` are the averages of all.
    """

    duration: float
    integrals: Sequence[np.ndarray]
    mean_rates: Sequence[float]
    constant: np.ndarray
    end: np.ndarray
    samples: np.ndarray  # rows that evaluate the solution where the bases must span it, with weights

    @cached_property
    def triangular(self) -> tuple[np.ndarray, np.ndarray]:
        """The Schur form of the first integral. Its eigenvectors are too ill-conditioned to use."""
        return schur(self.integrals[0], output="complex")


def solve_local(
    operators: Sequence[LocalOperator],
    time: TimeSystem,
    start: np.ndarray,
    tol: float,
    expected_products: int,
) -> tuple[np.ndarray, int]:
    """Solve to the relative accuracy `tol`, directly or by iteration, whichever looks cheaper.

    Returns Y, and how many products with the operator that took: 0 for a direct solve.
    """
    expected_products = expected_products or _USUAL_PRODUCTS
    bandwidth = max(operator.bandwidth for operator in operators)
    # Banded factorisations run far below the speed of matrix products.
    direct_flops = len(time.end) * (start.size * (40.0 * bandwidth**2 + 4e3) + _CALL_FLOPS)
    if direct_flops > expected_products * (operators[0].flops + _CALL_FLOPS) * len(operators) ** 3:
        try:
            if len(operators) == 1:
                return _solve_in_krylov_space(operators[0], time, start, tol, expected_products)
            return _solve_by_gmres(operators, time, start, tol, lambda residual: residual)
        except StepTooLongError:
            # Unless the step is far too long for an iteration, shorter steps are the cheaper way out.
            stiffness = time.duration * _fastest_rate(operators[0], start)
            if direct_flops > _MOST_DIRECT_FLOPS * min(stiffness / _STIFF, 1):
                raise
    solve_frozen = _factorize(operators, time, bandwidth)
    if len(operators) == 1:
        return solve_frozen(np.outer(time.constant, start)), 0
    return _solve_by_gmres(operators, time, start, tol, solve_frozen)[0], 0


def _fastest_rate(operator: LocalOperator, start: np.ndarray) -> float:
    probe = np.random.default_rng(0).standard_normal(start.size)
    return float(np.linalg.norm(operator(probe)) / np.linalg.norm(probe))


def _substitute(time: TimeSystem, solvers: Sequence[Apply], apply: Apply, rhs: np.ndarray) -> np.ndarray:
    """Back substitution in the Schur basis of time. `solvers[i]` inverts I - (eigenvalue i) A."""
    triangle, rotation = time.triangular
    rotated = rotation.conj().T @ rhs
    for i in reversed(range(len(rotated))):
        rotated[i] = solvers[i](rotated[i] + apply(triangle[i, i + 1 :] @ rotated[i + 1 :]))
    return np.ascontiguousarray((rotation @ rotated).real)


def _factorize(operators: Sequence[LocalOperator], time: TimeSystem, bandwidth: int) -> Apply:
    """The inverse of the system whose rates are frozen at their means."""
    from scipy.sparse import dia_array

    rank, size, width = operators[0].shape
    count = rank * size * width
    bands = np.zeros((3 * bandwidth + 1, count), order="F")
    for operator, rate in zip(operators, time.mean_rates, strict=True):
        own = operator.bandwidth
        bands[2 * bandwidth - own : 2 * bandwidth + own + 1] += rate * operator.to_bands()
    matrix = dia_array(
        (bands[bandwidth:].astype(complex), np.arange(bandwidth, -bandwidth - 1, -1)), (count, count)
    )

    def solver(eigenvalue: complex) -> Apply:
        shifted = -eigenvalue * bands
        shifted[2 * bandwidth] += 1
        factors, pivots, singular = lapack.zgbtrf(shifted, bandwidth, bandwidth, overwrite_ab=True)
        if singular:
            raise StepTooLongError
        return lambda rhs: lapack.zgbtrs(factors, bandwidth, bandwidth, rhs, pivots)[0]

    solvers = [solver(eigenvalue) for eigenvalue in np.diag(time.triangular[0])]

    def solve(rhs: np.ndarray) -> np.ndarray:
        by_mode = rhs.reshape(-1, rank, size, width).swapaxes(1, 2).reshape(-1, count)
        solution = _substitute(time, solvers, matrix.dot, by_mode)
        return solution.reshape(-1, size, rank, width).swapaxes(1, 2).reshape(-1, count)

    return solve


def _solve_in_krylov_space(
    operator: LocalOperator, time: TimeSystem, start: np.ndarray, tol: float, expected: int
) -> tuple[np.ndarray, int]:
    """With constant rates every row of Y lies in one Krylov space, so time costs no extra products."""
    norm = float(np.linalg.norm(start))
    if norm == 0:
        return np.zeros((len(time.end), start.size)), 1
    most = int(np.clip(_KRYLOV_BYTES / start.nbytes, 20, _MOST_KRYLOV_VECTORS))
    basis = np.empty((most + 1, start.size))
    basis[0] = start / norm
    hessenberg = np.zeros((most + 1, most))
    # The residual formula holds without full orthogonality, whose cost is that of memory traffic.
    depth = max(_FEWEST_ORTHOGONAL, int(_CACHE_BYTES / start.nbytes))
    stride = 1 + int(4 * _CALL_FLOPS / (operator.flops + _CALL_FLOPS))
    next_check = min(max(3 * expected // 4 - stride, 3), most)
    for size in range(1, most + 1):
        vector = operator(basis[size - 1])
        recent = slice(max(size - depth, 0), size)
        hessenberg[recent, size - 1] = overlaps = basis[recent] @ vector
        vector -= overlaps @ basis[recent]
        hessenberg[size, size - 1] = remainder = np.sqrt(vector @ vector)
        if size >= next_check or remainder <= 1e-12 * np.abs(overlaps).max():
            small = _solve_small(hessenberg[:size, :size], time)
            residual = remainder * np.abs(time.samples @ (time.integrals[0] @ small[:, -1])).max()
            if residual <= tol:
                return (norm * small) @ basis[:size], size
            next_check = min(size + max(stride, stride * size // 25), most)
        if not remainder > 0:
            break
        np.multiply(vector, 1 / remainder, out=basis[size])
    raise StepTooLongError


def _solve_small(matrix: np.ndarray, time: TimeSystem) -> np.ndarray:
    """The system of a small dense operator, from the first unit vector."""
    identity = np.eye(len(matrix))
    shifted = identity - np.diag(time.triangular[0])[:, None, None] * matrix
    solvers = [lambda rhs, system=system: lapack.zgesv(system, rhs)[2] for system in shifted]
    return _substitute(time, solvers, matrix.astype(complex).dot, np.outer(time.constant, identity[0]))


def _solve_by_gmres(
    operators: Sequence[LocalOperator], time: TimeSystem, start: np.ndarray, tol: float, precondition: Apply
) -> tuple[np.ndarray, int]:
    rhs = precondition(np.outer(time.constant, start))
    products = 0

    def apply(flat: np.ndarray) -> np.ndarray:
        nonlocal products
        products += 1
        rows = flat.reshape(rhs.shape)
        result = rows.copy()
        for operator, integral in zip(operators, time.integrals, strict=True):
            result -= integral @ np.array([operator(row) for row in rows])
        return precondition(result).ravel()

    system = LinearOperator((rhs.size, rhs.size), matvec=apply, dtype=float)
    most = int(np.clip(_KRYLOV_BYTES / rhs.nbytes, 10, _MOST_KRYLOV_VECTORS))
    solution, failed = gmres(system, rhs.ravel(), rtol=max(tol / 3, 1e-14), restart=most, maxiter=2)
    if failed:
        raise StepTooLongError
    return solution.reshape(rhs.shape), products

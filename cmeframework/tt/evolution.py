"""One step of dx/dt = A(t) x on a tensor train, by alternating minimal-energy sweeps in space-time.

The time mode travels with the core being solved. So the bases on both sides span the solution over
the whole step, each local problem is a small differential equation, and no step runs backwards.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh, qr

from cmeframework.errors import TooLargeError
from cmeframework.tt.banded import BandedOperator
from cmeframework.tt.cores import mirrored, multiply_left, multiply_right, svd
from cmeframework.tt.local_operator import NO_INTERFACE, LocalOperator
from cmeframework.tt.local_solvers import LocalSolution, StepTooLongError, TimeSystem, solve_local

_MOST_SWEEPS = 14
_GRAM_PRECISION = 1e-7  # singular values below this share of the largest drown in a Gram matrix


@dataclass(frozen=True, eq=False)
class Trajectory:
    """A train over a step. The core `centre`, at one end, has a leading axis of time functions."""

    cores: list[np.ndarray]
    centre: int

    def at(self, functions: np.ndarray) -> list[np.ndarray]:
        """The cores of one combination of the time functions, such as their values at an instant."""
        cores = list(self.cores)
        cores[self.centre] = np.tensordot(functions, cores[self.centre], 1)
        return cores


class Sweeps:
    """The alternating solution of one step. Sweeps run left to right; the train is mirrored between them.

    `tol` is the relative error allowed in the Frobenius norm, and `start` must have norm 1.
    """

    def __init__(
        self,
        operators: Sequence[BandedOperator],
        time: TimeSystem,
        start: Sequence[np.ndarray],
        tol: float,
        max_rank: int,
        max_bytes: float,
    ) -> None:
        self._time, self._tol, self._max_rank, self._max_bytes = time, tol, max_rank, max_bytes
        self._modes = len(start)
        self._threshold = tol / np.sqrt(max(self._modes - 1, 1))
        self._rng = np.random.default_rng(0)
        self._operators = [[operator.cores[k] for operator in operators] for k in range(self._modes)]
        self._mirror_operators = [[core.mirrored() for core in cores] for cores in self._operators[::-1]]
        self._start = list(start)
        self._cores = list(start)
        self._is_mirrored = False
        # Entry k belongs to the bond before core k, and describes the side away from the centre.
        self._interfaces = [[NO_INTERFACE] * len(operators) for _ in range(self._modes + 1)]
        self._overlaps = [np.ones((1, 1))] * (self._modes + 1)
        self._products = [12] * self._modes
        self._enrichment = [0] * self._modes
        self._block = start[0][None]
        self.count = 0
        self.change = np.inf

    @property
    def products(self) -> int:
        """The longest Krylov sequence of the last sweep."""
        return max(self._products)

    def begin(self) -> None:
        """Extend the bases by the directions in which the start moves. Core 0 must be its centre."""
        for k in range(self._modes - 1):
            self._advance(k, np.ones((1, 1)), np.ones(1))
        self._mirror()
        self._block = self._solve(0, self._time).reshape(-1, *self._block.shape[1:])

    def adopt(self, trajectory: Trajectory) -> None:
        """Take the bases of another solver, with the time functions at the last core."""
        for k in range(self._modes - 1):
            self._keep_basis(k, trajectory.cores[k])
        self._block = trajectory.cores[-1]
        self._mirror()
        self._block = self._solve(0, self._time).reshape(self._block.shape)

    def sweep(self) -> bool:
        """Solve for each core in turn. Returns whether the solution has converged."""
        change = 0.0
        for k in range(self._modes - 1):
            self._advance(k, self._time.samples, self._time.end)
            before = np.tensordot(self._time.end, self._block, 1).ravel()
            solution = self._solve(k + 1, self._time)
            self._block = solution.reshape(self._block.shape)
            change = max(change, _relative_distance(before, self._time.end @ solution))
        self._mirror()
        # Corrections shrink geometrically, so the error left is the next one.
        contraction = np.clip(change / self.change, 0.03, 1.0) if self.count else 0.3
        self.count, self.change = self.count + 1, change
        converged = change * contraction <= self._tol or change <= 2 * self._tol
        if not np.isfinite(change) or (self.count >= _MOST_SWEEPS and not converged):
            raise StepTooLongError(
                f"The residual after {self.count} sweeps is {change:.2g}, above {self._tol:.2g}."
            )
        return converged

    def trajectory(self) -> Trajectory:
        if self._is_mirrored:
            return Trajectory([*mirrored(self._cores[1:]), self._block.swapaxes(1, 3)], self._modes - 1)
        return Trajectory([self._block, *self._cores[1:]], 0)

    def time_error(self, finer: TimeSystem) -> float:
        """How far the end of the step moves when it is solved on a richer basis in time."""
        products = self._products[0]
        refined = finer.end @ self._solve(0, finer)
        self._products[0] = products
        return _relative_distance(np.tensordot(self._time.end, self._block, 1).ravel(), refined)

    def _local(self, k: int) -> list[LocalOperator]:
        parts = zip(self._interfaces[k], self._operators[k], self._interfaces[k + 1], strict=True)
        return [LocalOperator(*part) for part in parts]

    def _solve(self, k: int, time: TimeSystem) -> np.ndarray:
        start = multiply_right(multiply_left(self._overlaps[k], self._start[k]), self._overlaps[k + 1].T)
        if (needed := start.nbytes * (4 * len(time.end) + 40)) > self._max_bytes:
            raise TooLargeError(
                f"A core of shape {start.shape} needs {needed / 1e9:.1f} GB to solve for, "
                f"above max_memory={self._max_bytes:.3g} bytes."
            )
        solution: LocalSolution = solve_local(
            self._local(k), time, start.ravel(), self._threshold / 2, self._products[k]
        )
        self._products[k] = solution.products or self._products[k]
        return solution.coefficients

    def _advance(self, k: int, samples: np.ndarray, end: np.ndarray) -> None:
        """Leave a truncated and enriched basis in core k, and move the time mode to core k + 1."""
        functions, rank, size, width = self._block.shape
        snapshots = samples @ self._block.reshape(functions, -1)
        threshold = self._threshold * np.linalg.norm(end @ self._block.reshape(functions, -1))
        independent = _dominant_basis(snapshots, threshold / 3).T @ snapshots
        columns = independent.reshape(-1, rank * size, width).transpose(1, 0, 2).reshape(rank * size, -1)
        basis = _dominant_basis(columns, threshold)
        if basis.shape[1] > self._max_rank:
            raise TooLargeError(f"The solution needs a rank above max_rank={self._max_rank}.")

        # A bond that used all its new directions gets twice as many.
        saturated = self.count > 0 and basis.shape[1] >= width
        self._enrichment[k] = max(4, basis.shape[1] // 8, min(2 * self._enrichment[k], 32) * saturated)
        basis = self._enriched(k, basis, columns, self._enrichment[k])

        carried = basis.T @ self._block.reshape(functions, rank * size, width)
        following = self._cores[k + 1]
        self._block = (carried.reshape(-1, width) @ following.reshape(width, -1)).reshape(
            functions, -1, *following.shape[1:]
        )
        self._keep_basis(k, basis.reshape(rank, size, -1))

    def _enriched(self, k: int, basis: np.ndarray, columns: np.ndarray, count: int) -> np.ndarray:
        """Add the main directions of the residual, from a random sketch of its left factor."""
        count = min(count, len(basis) - basis.shape[1])
        if count <= 0:
            return basis
        sketch = columns @ self._rng.standard_normal((columns.shape[1], min(count, columns.shape[1])))
        sketch = sketch.reshape(-1, self._block.shape[2], sketch.shape[1])
        parts = [part for operator in self._local(k) for part in operator.left_product(sketch)]
        residual = np.hstack(parts)
        # The other factor of each channel is unknown, so all channels count alike.
        residual /= np.maximum(np.linalg.norm(residual, axis=0), 1e-300)
        residual -= basis @ (basis.T @ residual)
        if np.abs(residual).max() < 1e-14:
            return basis
        extra = _dominant_basis(residual, 2 * _GRAM_PRECISION * np.linalg.norm(residual))[:, :count]
        extra -= basis @ (basis.T @ extra)
        return np.hstack([basis, qr(extra, mode="economic", check_finite=False)[0]])

    def _keep_basis(self, k: int, basis: np.ndarray) -> None:
        self._cores[k] = basis
        self._interfaces[k + 1] = [operator.next_interface(basis) for operator in self._local(k)]
        projected = multiply_left(self._overlaps[k], self._start[k])
        self._overlaps[k + 1] = basis.reshape(-1, basis.shape[2]).T @ projected.reshape(
            -1, projected.shape[2]
        )

    def _mirror(self) -> None:
        self._cores, self._start = mirrored(self._cores), mirrored(self._start)
        self._block = np.ascontiguousarray(self._block.swapaxes(1, 3))
        self._operators, self._mirror_operators = self._mirror_operators, self._operators
        for per_position in (self._interfaces, self._overlaps, self._products):
            per_position.reverse()
        self._enrichment[:-1] = self._enrichment[-2::-1]
        self._is_mirrored = not self._is_mirrored


def _relative_distance(approximation: np.ndarray, reference: np.ndarray) -> float:
    return float(np.linalg.norm(approximation - reference) / max(np.linalg.norm(reference), 1e-300))


def _dominant_basis(matrix: np.ndarray, threshold: float) -> np.ndarray:
    """The fewest orthonormal columns that span the matrix up to `threshold` in the Frobenius norm."""
    energies = np.einsum("ij,ij->j", matrix, matrix)
    norm = np.sqrt(energies.sum())
    if not np.isfinite(norm):
        raise StepTooLongError
    if len(energies) < len(matrix) or len(matrix) > 100:
        order = np.argsort(energies)
        negligible = np.searchsorted(np.cumsum(energies[order]), 0.1 * threshold**2)
        matrix = matrix[:, order[min(negligible, len(order) - 1) :]]

    def kept(squares: np.ndarray) -> int:
        return max(1, int(np.count_nonzero(np.cumsum(squares[::-1]) > threshold**2)))

    if threshold <= _GRAM_PRECISION * norm or norm == 0:
        if matrix.shape[1] > 2 * len(matrix):
            matrix = np.linalg.qr(matrix.T, mode="r").T
        vectors, values, _ = svd(matrix)
        return vectors[:, : kept(values**2)]
    is_wide = len(matrix) <= matrix.shape[1]
    squares, vectors = eigh(
        matrix @ matrix.T if is_wide else matrix.T @ matrix, driver="evd", check_finite=False
    )
    vectors = vectors[:, ::-1][:, : kept(squares[::-1])]
    if is_wide:
        return np.ascontiguousarray(vectors)
    basis = matrix @ (vectors / np.sqrt(squares[::-1][: vectors.shape[1]]))
    return basis @ np.linalg.inv(np.linalg.cholesky(basis.T @ basis)).T

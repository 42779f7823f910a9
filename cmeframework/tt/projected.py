"""The small linear system that is left for one core when all the others are held fixed."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from cmeframework.tt.cores import multiply_left, multiply_right

Map = Callable[[np.ndarray], np.ndarray]

_RESTART = 30  # the usual length of a cycle of GMRES
_RESTARTS = 3  # the next sweep goes on from here, with better bases
_NEGLIGIBLE = 1e-13  # what rounding leaves outside the band of a core
_LARGEST_BANDS = 1 << 25  # numbers that a preconditioner may store


def _half_product(left: np.ndarray, operator: np.ndarray, core: np.ndarray) -> np.ndarray:
    """The product without the right interface, with axes (test rank, mode, operator rank * trial rank)."""
    tests = len(left)
    bond, size, _, next_bond = operator.shape
    block = (left.reshape(tests * bond, -1) @ core.reshape(len(core), -1)).reshape(tests, -1, core.shape[2])
    return (operator.transpose(1, 3, 0, 2).reshape(size * next_bond, -1) @ block).reshape(tests, size, -1)


def extend_interface(
    left: np.ndarray, test: np.ndarray, operator: np.ndarray, trial: np.ndarray
) -> np.ndarray:
    """Take one more core into an interface, whose axes are (test rank, operator rank, trial rank)."""
    block = _half_product(left, operator, trial)
    product = test.reshape(-1, test.shape[2]).T @ block.reshape(-1, block.shape[2])
    return product.reshape(test.shape[2], operator.shape[3], trial.shape[2])


@dataclass(frozen=True)
class ProjectedOperator:
    """One core of an operator, between the interfaces of all cores to its left and to its right."""

    left: np.ndarray
    middle: np.ndarray
    right: np.ndarray

    def __matmul__(self, core: np.ndarray) -> np.ndarray:
        block = _half_product(self.left, self.middle, core)
        product = block.reshape(-1, block.shape[2]) @ self.right.reshape(len(self.right), -1).T
        return product.reshape(*block.shape[:2], -1)

    def solve_directly(self, rhs: np.ndarray) -> np.ndarray:
        """The solution by LU decomposition, or by least squares where the projection is singular."""
        block = np.tensordot(np.tensordot(self.left, self.middle, (1, 0)), self.right, (4, 1))
        matrix = block.transpose(0, 2, 4, 1, 3, 5).reshape(rhs.size, rhs.size)
        try:
            return np.linalg.solve(matrix, rhs.ravel()).reshape(rhs.shape)
        except np.linalg.LinAlgError:
            return np.linalg.lstsq(matrix, rhs.ravel())[0].reshape(rhs.shape)

    def solve_iteratively(self, rhs: np.ndarray, error: float) -> np.ndarray:
        """An approximate solution by GMRES, which stops at a residual of norm `error`.

        A cheap preconditioner comes first. If it does not do, a stronger one goes on from there.
        """
        solution, converged = self._gmres(rhs, error, self._mode_jacobi(), restarts=1)
        if converged:
            return solution
        if 1 < len(self.left) < len(self.right) or len(self.right) == 1:
            mirror = ProjectedOperator(self.right, self.middle.swapaxes(0, 3), self.left)
            rest = mirror._gmres((rhs - self @ solution).T, error, mirror._slice_jacobi(), _RESTARTS)[0].T
        else:
            rest = self._gmres(rhs - self @ solution, error, self._slice_jacobi(), _RESTARTS)[0]
        return solution + rest

    def _gmres(
        self, rhs: np.ndarray, error: float, precondition: Map, restarts: int
    ) -> tuple[np.ndarray, bool]:
        from scipy.sparse.linalg import LinearOperator, gmres

        # Preconditioning on the right keeps the residual that GMRES sees the true one.
        system = LinearOperator(
            (rhs.size, rhs.size),
            lambda flat: (self @ precondition(flat.reshape(rhs.shape))).ravel(),
            dtype=float,
        )
        flat, failed = gmres(system, rhs.ravel(), rtol=0.0, atol=error, restart=_RESTART, maxiter=restarts)
        return precondition(flat.reshape(rhs.shape)), not failed

    def _mode_jacobi(self) -> Map:
        """An approximate inverse that is exact in the mode, and diagonal in a basis of each bond."""
        rows, columns = _pattern(self.middle)
        if not _bands_fit(len(self.left) * self.middle.shape[1] * len(self.right), rows, columns):
            return lambda core: core
        left_basis, left = self._diagonal_left()
        weights = np.einsum("iai->a", self.left) @ np.einsum("aiib->ab", self.middle)
        right_basis, right = _diagonalize(self.right, weights)
        blocks = np.tensordot(right, np.tensordot(left, self.middle[:, rows, columns], 1), (1, 2))
        solve = _band_solver(blocks.reshape(-1, len(rows)), rows, columns, self.middle.shape[1])

        def precondition(core: np.ndarray) -> np.ndarray:
            solved = solve(_rotate(left_basis.T, core, right_basis).transpose(2, 0, 1))
            return _rotate(left_basis, solved.transpose(1, 2, 0), right_basis.T)

        return precondition

    def _slice_jacobi(self) -> Map:
        """An approximate inverse that is exact in the mode and the right bond together."""
        rows, columns = _pattern(self.middle)
        rank, size = len(self.right), self.middle.shape[1] * len(self.right)
        if not _bands_fit(len(self.left) * size * rank, rows, columns):
            return self._mode_jacobi()
        basis, left = self._diagonal_left()
        blocks = np.tensordot(np.tensordot(left, self.middle[:, rows, columns], 1), self.right, (2, 1))
        tests, trials = np.indices((rank, rank)).reshape(2, -1)
        rows, columns = np.add.outer(rank * rows, tests).ravel(), np.add.outer(rank * columns, trials).ravel()
        solve = _band_solver(blocks.reshape(len(left), -1), rows, columns, size)
        return lambda core: multiply_left(basis, solve(multiply_left(basis.T, core)))

    def _diagonal_left(self) -> tuple[np.ndarray, np.ndarray]:
        """The basis that diagonalises the symmetric part of the operator averaged over the other axes."""
        return _diagonalize(self.left, np.einsum("aiib->ab", self.middle) @ np.einsum("ibi->b", self.right))


def _pattern(core: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns at which an operator's core has entries, and its diagonal."""
    sizes = np.abs(core).max(axis=(0, 3))
    rows, columns = np.nonzero((sizes > _NEGLIGIBLE * sizes.max()) | np.eye(len(sizes), dtype=bool))
    return rows, columns


def _bands_fit(unknowns: int, rows: np.ndarray, columns: np.ndarray) -> bool:
    return 3 * unknowns * (1 + np.abs(rows - columns).max()) <= _LARGEST_BANDS


def _band_solver(blocks: np.ndarray, rows: np.ndarray, columns: np.ndarray, size: int) -> Map:
    """The inverse of a block-diagonal matrix, from each block's entries at `rows` and `columns`.

    All blocks side by side are one band matrix, which LAPACK takes in a single call.
    """
    below, above = int((rows - columns).max()), int((columns - rows).max())
    bands = np.zeros((len(blocks), size, 2 * below + above + 1))
    bands[:, columns, below + above + rows - columns] = blocks
    factors, pivots, singular = lapack.dgbtrf(
        bands.reshape(-1, bands.shape[2]).T, below, above, overwrite_ab=True
    )
    if singular:
        return lambda array: array
    return lambda array: lapack.dgbtrs(factors, below, above, array.ravel(), pivots)[0].reshape(array.shape)


def _diagonalize(interface: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A basis for a weighted sum of an interface's matrices, and the diagonal of each matrix in it."""
    average = weights @ interface
    basis = np.linalg.eigh(average + average.T)[1]
    return basis, np.einsum("ij,iaj->ja", basis, np.tensordot(interface, basis, 1))


def _rotate(left: np.ndarray, core: np.ndarray, right: np.ndarray) -> np.ndarray:
    return multiply_right(multiply_left(left, core), right)

"""The AMEn solver for linear systems in the tensor-train format, symmetric or not.

It follows Dolgov and Savostyanov (2014), doi:10.1137/140953289. A sweep solves for each core in turn,
truncates it, and widens its basis with directions from a low-rank approximation of the residual.
"""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cmeframework.errors import ModelError, SolverError, TooLargeError
from cmeframework.tt.cores import mirrored, multiply_left, multiply_right, orthogonalize, rescaled, svd
from cmeframework.tt.projected import ProjectedOperator, extend_interface
from cmeframework.tt.train import TensorTrain, TTOperator


@dataclass(frozen=True)
class LinearSolution:
    """The solution of A x = b, its residual relative to b, and the sweeps made, where they are known."""

    solution: TensorTrain
    residual: float
    sweeps: int | None


def amen_solve(
    operator: TTOperator,
    rhs: TensorTrain,
    x0: TensorTrain | None = None,
    tol: float = 1e-6,
    *,
    max_sweeps: int = 60,
    max_rank: int = 400,
    enrichment: int = 4,
    max_direct_size: int = 300,
) -> LinearSolution:
    """Solve `operator @ x = rhs`, and choose the ranks of x on the way.

    Parameters
    ----------
    x0
        A first guess; by default `rhs`.
    tol
        The residual to reach, relative to `rhs`. It is estimated by its largest projection on the
        space of one core during a sweep, taken before that core is solved for.
    max_sweeps, max_rank
        Where to give up.
    enrichment
        The rank of the residual's approximation, and so the most that a rank grows in a sweep.
    max_direct_size
        Cores with more entries than this are found by preconditioned GMRES, the others by LU.

    Raises
    ------
    SolverError
        If `tol` is not reached. It is a `TooLargeError` if `max_rank` stood in the way.
    """
    x0 = check_system(operator, rhs, x0)
    if min(max_sweeps, max_rank, enrichment) < 1 or not tol > 0:
        raise ModelError("AMEn needs positive values for tol, max_sweeps, max_rank and enrichment.")
    unit_rhs, log_norm = orthogonalize(rhs.cores, 0)
    if log_norm == -np.inf:
        return LinearSolution(0 * rhs, 0.0, 0)

    solver = _Sweeper(operator.cores, unit_rhs, x0.cores, log_norm, enrichment, max_rank, max_direct_size)
    for sweeps in range(1, max_sweeps + 1):
        residual = solver.sweep(tol)
        if residual <= tol:
            return LinearSolution(solver.solution(), residual, sweeps)
    ranks = solver.solution().ranks
    report = f"AMEn stopped after {sweeps} sweeps at residual {residual:.2g} > {tol:.2g}, with ranks {ranks}."
    if max(ranks) >= max_rank:
        raise TooLargeError(f"{report} Raise max_rank, or loosen tol.")
    raise SolverError(f"{report} Allow more sweeps, loosen tol, or take a shorter time step.")


def check_system(operator: TTOperator, rhs: TensorTrain, x0: TensorTrain | None) -> TensorTrain:
    """Refuse a system that does not fit together, and return the first guess."""
    x0 = rhs if x0 is None else x0
    if not operator.shape == operator.input_shape == rhs.shape == x0.shape:
        raise ModelError(
            f"The operator maps modes {operator.input_shape} to {operator.shape}, the right-hand side has "
            f"modes {rhs.shape} and the first guess {x0.shape}. They must all be the same."
        )
    if not all(np.isfinite(core).all() for core in (*operator.cores, *rhs.cores, *x0.cores)):
        raise SolverError("The linear system holds NaN or infinity. Check the values that it was built from.")
    return x0


@dataclass(frozen=True)
class _Interface:
    """The operator and the right-hand side on one side of a bond, projected on a basis of that side."""

    operator: np.ndarray  # (test rank, operator rank, rank of x)
    rhs: np.ndarray  # (test rank, rank of the right-hand side)


class _Sweeper:
    """Sweeps always run from left to right; between two of them the whole system is mirrored.

    `on_x[k]` and `on_z[k]` project on the bases of the solution x and of the residual z at bond k:
    those of the left side for the bonds already passed, and of the right side for the others.
    """

    def __init__(
        self,
        operator: Sequence[np.ndarray],
        rhs: Sequence[np.ndarray],
        x0: Sequence[np.ndarray],
        log_scale: float,
        enrichment: int,
        max_rank: int,
        max_direct_size: int,
    ) -> None:
        self.log_scale, self.max_rank, self.max_direct_size = log_scale, max_rank, max_direct_size
        self.enrichment = enrichment
        self.rng = np.random.default_rng(0)  # only fills directions that the residual leaves open
        self.operator, self.rhs = list(operator), list(rhs)
        last = len(rhs) - 1
        self.x, log_norm = orthogonalize(x0, last)
        self.x[last] = self.x[last] * np.exp(min(log_norm - log_scale, 300.0))
        self.is_mirrored = False

        end = _Interface(np.ones((1, 1, 1)), np.ones((1, 1)))
        self.on_x, self.on_z = [end] * (last + 2), [end] * (last + 2)
        for k in range(last):
            # A random basis alone is nearly orthogonal to the residual of a long train, so x leads it.
            overlap = self.on_z[k].rhs @ self.on_x[k].rhs.T
            self._pass_bond(k, self._residual_basis(multiply_left(overlap, self.x[k])))

    def solution(self) -> TensorTrain:
        cores = rescaled(self.x, self.log_scale, len(self.x) - 1)
        return TensorTrain(mirrored(cores) if self.is_mirrored else cores)

    def sweep(self, tol: float) -> float:
        """Improve every core, and return the largest residual met."""
        self._mirror()
        share = tol / np.sqrt(len(self.x)) / 2
        largest = 0.0
        for k in range(len(self.x)):
            system, rhs = self._project(k, self.on_x, self.on_x)
            residual = rhs - system @ self.x[k]
            norm = float(np.linalg.norm(residual))
            if not np.isfinite(norm):
                raise SolverError(
                    f"AMEn diverged at ranks {self.solution().ranks}: the operator may be singular."
                )
            largest = max(largest, norm)
            # While the bases are poor, an exact core is wasted work.
            target = max(share / 2, 1e-3 * norm)
            if norm > target and rhs.size <= self.max_direct_size:
                self.x[k] = self.x[k] + system.solve_directly(residual)
            elif norm > target:
                self.x[k] = self.x[k] + system.solve_iteratively(residual, target)
            if k < len(self.x) - 1:
                # Truncation may give up a little of what was gained, and no more, or sweeps could diverge.
                factors = self._truncate(system, rhs, self.x[k], 2 * target)
                largest = max(largest, self._move_on(k, *factors))
        return largest

    def _mirror(self) -> None:
        self.operator, self.rhs, self.x = mirrored(self.operator), mirrored(self.rhs), mirrored(self.x)
        self.on_x.reverse()
        self.on_z.reverse()
        self.is_mirrored = not self.is_mirrored

    def _project(
        self, k: int, left: list[_Interface], right: list[_Interface]
    ) -> tuple[ProjectedOperator, np.ndarray]:
        rhs = multiply_right(multiply_left(left[k].rhs, self.rhs[k]), right[k + 1].rhs.T)
        return ProjectedOperator(left[k].operator, self.operator[k], right[k + 1].operator), rhs

    def _residual(self, k: int, left: list[_Interface], core: np.ndarray) -> np.ndarray:
        system, rhs = self._project(k, left, self.on_z)
        return rhs - system @ core

    def _truncate(
        self, system: ProjectedOperator, rhs: np.ndarray, core: np.ndarray, allowed: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Factors of a core, of the lowest rank that adds no more to its residual than is allowed."""
        left, values, right = svd(core.reshape(-1, core.shape[2]))
        right = values[:, None] * right

        def residual(rank: int) -> float:
            return float(np.linalg.norm(rhs - system @ (left[:, :rank] @ right[:rank]).reshape(core.shape)))

        allowed = np.hypot(allowed, residual(len(values)))
        ranks = range(1, min(len(values), self.max_rank))
        rank = 1 + bisect_left(ranks, True, key=lambda rank: residual(rank) <= allowed)
        return left[:, :rank], right[:rank]

    def _move_on(self, k: int, basis: np.ndarray, weights: np.ndarray) -> float:
        """Enrich the basis of core k and hand its weights on. Returns the residual seen in doing so."""
        shape = self.x[k].shape
        truncated = (basis @ weights).reshape(shape)
        directions = self._residual(k, self.on_x, truncated).reshape(len(basis), -1)
        enriched, change = np.linalg.qr(np.hstack([basis, directions])[:, : self.max_rank])
        self.x[k] = enriched.reshape(*shape[:2], -1)
        self.x[k + 1] = multiply_left(change[:, : len(weights)] @ weights, self.x[k + 1])
        self._pass_bond(k, self._residual_basis(self._residual(k, self.on_z, truncated)))
        return float(np.linalg.norm(directions))

    def _residual_basis(self, core: np.ndarray) -> np.ndarray:
        """An orthonormal core of the enrichment's rank that spans the main directions of `core`."""
        leading = svd(core.reshape(-1, core.shape[2]))[0][:, : self.enrichment]
        filling = self.rng.standard_normal((len(leading), self.enrichment - leading.shape[1]))
        return np.linalg.qr(np.hstack([leading, filling]))[0].reshape(*core.shape[:2], -1)

    def _pass_bond(self, k: int, residual_basis: np.ndarray) -> None:
        for interfaces, test in (self.on_x, self.x[k]), (self.on_z, residual_basis):
            rhs = multiply_left(interfaces[k].rhs, self.rhs[k])
            interfaces[k + 1] = _Interface(
                extend_interface(interfaces[k].operator, test, self.operator[k], self.x[k]),
                test.reshape(-1, test.shape[2]).T @ rhs.reshape(-1, rhs.shape[2]),
            )

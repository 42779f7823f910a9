"""One step of dx/dt = A(t) x on a tensor train, by alternating minimal-energy sweeps in space-time.

The time mode travels with the core being solved. So the bases on both sides span the solution over
the whole step, each local problem is a small differential equation, and no step runs backwards.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from cmeframework.errors import TooLargeError
from cmeframework.tt.banded import BandedOperator
from cmeframework.tt.cores import mirrored, multiply_left, multiply_right
from cmeframework.tt.interaction_weights import UNWEIGHTED, InteractionWeights
from cmeframework.tt.local_bases import dominant_basis, extended_basis, rounded_basis
from cmeframework.tt.local_operator import NO_INTERFACE, LocalOperator
from cmeframework.tt.local_solvers import StepTooLongError, TimeSystem, solve_local

_MOST_SWEEPS = 14  # beyond it, a shorter step is cheaper
_SMALL_CHANGE = 0.02  # below it, sweeps contract about as they did in the last step
_SURGE = 1.3  # ranks that the solution needs grow more slowly from step to step
_PRODUCTS_OF_A_LONG_STEP = 24  # a step that takes fewer is too short to amplify a growing mode

_USUAL_CONTRACTION = 0.3  # on the cautious side, for want of a measurement


class RankSurgeError(StepTooLongError):
    """The projected equations can have growing modes, which a long step turns into rank."""


@dataclass(frozen=True)
class Limits:
    """Errors are relative, in the Frobenius norm.

    A step aims at `tol`. A bond that would need a costly rank for that may discard up to `loose_tol`.
    """

    tol: float
    loose_tol: float
    max_rank: int
    max_bytes: float


@dataclass
class SweepHistory:
    """What one step has learnt for the next."""

    products: dict[int, int] = field(default_factory=dict)  # by mode
    discarded: dict[int, float] = field(default_factory=dict)  # by bond
    peak_rank: float = np.inf
    contraction: float = _USUAL_CONTRACTION  # of the change, from the first sweep to the second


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
    """The alternating solution of one step from `start`, which has norm 1 and its centre at core 0.

    Every sweep runs left to right, and the train is mirrored between them. With `dampings`, one for
    each mode, `start` is the damped train. Rounding then keeps the sums over either side of a bond, and
    the flows across it.
    """

    def __init__(
        self,
        operators: Sequence[BandedOperator],
        time: TimeSystem,
        start: Sequence[np.ndarray],
        limits: Limits,
        history: SweepHistory,
        dampings: Sequence[InteractionWeights] | None = None,
    ) -> None:
        self._time, self._limits, self._history = time, limits, history
        self._modes = len(start)
        self._threshold = limits.tol / np.sqrt(max(self._modes - 1, 1))
        self._rng = np.random.default_rng(0)
        self._operators = [[operator.cores[k] for operator in operators] for k in range(self._modes)]
        self._mirror_operators = [[core.mirrored() for core in cores] for cores in self._operators[::-1]]
        self._start = list(start)
        self._cores = list(start)
        self._is_mirrored = False
        # Entry k belongs to the bond before core k, and describes the side away from the centre.
        self._interfaces = [[NO_INTERFACE] * len(operators) for _ in range(self._modes + 1)]
        self._overlaps = [np.ones((1, 1))] * (self._modes + 1)
        self._keeps_sums = dampings is not None
        self._dampings = list(dampings or [UNWEIGHTED] * self._modes)
        self._summations = [np.ones(1)] * (self._modes + 1)
        self._enrichment: dict[int, int] = {}
        self._block = start[0][None]
        self._peak_rank = 0
        self._stalls = 0
        self.count = 0
        self.change = np.inf
        self.unconverged = np.inf

    @property
    def discarded(self) -> float:
        """What the last sweep rounded away."""
        return float(np.linalg.norm(list(self._history.discarded.values())))

    def begin(self) -> None:
        """Extend the bases by the directions in which the start moves."""
        if self._keeps_sums:
            for k in reversed(range(1, self._modes)):
                self._summations[k] = _unit(
                    self._start[k] @ self._summations[k + 1] @ self._dampings[k].column
                )
        for k in range(self._modes - 1):
            self._advance(k, np.ones((1, 1)), np.ones(1))
        self._mirror()
        self._solve_block(0)

    def adopt(self, trajectory: Trajectory) -> None:
        """Take the bases of another solver, whose time functions are at the last core."""
        for k in range(self._modes - 1):
            self._keep_basis(k, trajectory.cores[k])
        self._block = trajectory.cores[-1]
        self._mirror()
        self._solve_block(0)

    def sweep(self) -> bool:
        """Solve for each core in turn. Returns whether the solution has converged."""
        change = 0.0
        for k in range(self._modes - 1):
            self._history.discarded[self._bond(k)] = self._advance(k, self._time.samples, self._time.end)
            before = self._end()
            self._solve_block(k + 1)
            change = max(change, _relative_distance(before, self._end()))
        self._mirror()

        # Corrections shrink geometrically, so the error left is the next one.
        goal = max(self._limits.tol, self.discarded)
        if self.count == 0:
            contraction = self._history.contraction if change < _SMALL_CHANGE else _USUAL_CONTRACTION
            self._history.contraction = min(1.2 * contraction, _USUAL_CONTRACTION)  # until measured anew
        else:
            contraction = float(np.clip(change / self.change, 0.01, 1.0))
        if self.count == 1:
            # A second change at the level of rounding only bounds what the first sweep had left.
            left = goal / 2 if change <= goal else change
            self._history.contraction = min(left / max(self.change, left), _USUAL_CONTRACTION)
        self.count, self.change, self.unconverged = self.count + 1, change, change * contraction
        converged = self.unconverged <= goal or change <= 2 * goal
        self._stalls += contraction > 0.7
        if not np.isfinite(change) or (not converged and (self.count >= _MOST_SWEEPS or self._stalls > 2)):
            raise StepTooLongError(f"The residual after {self.count} sweeps is {change:.2g}, not {goal:.2g}.")
        if converged:
            earlier = self._history.peak_rank
            self._history.peak_rank = max(self._peak_rank, 0.95 * earlier if earlier < np.inf else 0)
        return converged

    def trajectory(self) -> Trajectory:
        damped = zip(self._dampings, [self._block, *self._cores[1:]], strict=True)
        cores = [damping.inverse(core) for damping, core in damped]
        if self._is_mirrored:
            return Trajectory([*mirrored(cores[1:]), cores[0].swapaxes(1, 3)], self._modes - 1)
        return Trajectory(cores, 0)

    def time_error(self, finer: TimeSystem) -> float:
        """How far the end of the step moves when it is solved on a richer basis in time."""
        return _relative_distance(self._end(), finer.end @ self._solve(0, finer)[0])

    def _end(self) -> np.ndarray:
        return self._time.end @ self._block.reshape(len(self._block), -1)

    def _mode(self, k: int) -> int:
        return self._modes - 1 - k if self._is_mirrored else k

    def _bond(self, k: int) -> int:
        """The number, in the unmirrored train, of the bond after core k."""
        return min(self._mode(k), self._mode(k + 1))

    def _local(self, k: int) -> list[LocalOperator]:
        parts = zip(self._interfaces[k], self._operators[k], self._interfaces[k + 1], strict=True)
        return [LocalOperator(*part) for part in parts]

    def _solve_block(self, k: int) -> None:
        coefficients, products = self._solve(k, self._time)
        self._block = coefficients.reshape(-1, *self._block.shape[1:])
        self._history.products[self._mode(k)] = products

    def _solve(self, k: int, time: TimeSystem) -> tuple[np.ndarray, int]:
        start = multiply_right(multiply_left(self._overlaps[k], self._start[k]), self._overlaps[k + 1].T)
        if (needed := start.nbytes * (4 * len(time.end) + 40)) > self._limits.max_bytes:
            raise TooLargeError(
                f"A core of shape {start.shape} needs {needed / 1e9:.2g} GB to solve for, more than "
                f"max_memory={self._limits.max_bytes:.3g} bytes. Raise that or tol, or try engine='sparse'."
            )
        mode, history = self._mode(k), self._history
        tol = max(self._threshold, *(history.discarded.get(bond, 0.0) for bond in (mode - 1, mode)))
        damping, expected = self._dampings[k], history.products.get(mode, 0)
        rows, products = solve_local(self._local(k), time, damping.inverse(start).ravel(), tol, expected)
        return damping(rows.reshape(-1, *start.shape)).reshape(rows.shape), products

    def _advance(self, k: int, samples: np.ndarray, end: np.ndarray) -> float:
        """Leave a rounded and enriched basis in core k, and move the time mode on. Returns the loss."""
        functions, rank, size, width = self._block.shape
        rows = self._block.reshape(functions, -1)
        norm = max(float(np.linalg.norm(end @ rows)), 1e-300)
        threshold, loose = self._threshold * norm, max(self._limits.loose_tol, self._threshold) * norm
        snapshots = samples @ rows
        protected = self._protected(k, snapshots, max(threshold, loose / 1e3)) if self._keeps_sums else None
        if len(snapshots) > 1:
            in_time = max(threshold, norm * self._history.discarded.get(self._bond(k), 0.0)) / 3
            snapshots = dominant_basis(snapshots, in_time)[0].T @ snapshots
        columns = snapshots.reshape(-1, rank * size, width).transpose(1, 0, 2).reshape(rank * size, -1)
        basis, discarded = rounded_basis(columns, threshold, loose, protected)
        self._check_rank(basis.shape[1])

        # A bond that used all its new directions gets twice as many.
        saturated = self.count > 0 and basis.shape[1] >= width
        doubled = min(2 * self._enrichment.get(self._bond(k), 0), 32) * saturated
        self._enrichment[self._bond(k)] = count = max(4, basis.shape[1] // 10, doubled)
        if basis.shape[1] < len(basis):
            basis = extended_basis(basis, self._residual_sketch(k, columns, count), count)

        carried = basis.T @ self._block.reshape(functions, rank * size, width)
        following = self._cores[k + 1]
        block = carried.reshape(-1, width) @ following.reshape(width, -1)
        self._block = block.reshape(functions, -1, *following.shape[1:])
        self._keep_basis(k, basis.reshape(rank, size, -1))
        return discarded / norm

    def _check_rank(self, rank: int) -> None:
        self._peak_rank = max(self._peak_rank, rank)
        history, is_capped = self._history, rank > self._limits.max_rank
        is_long_step = max(history.products.values(), default=0) >= _PRODUCTS_OF_A_LONG_STEP
        usual = _SURGE * history.peak_rank + 4
        if not (self._keeps_sums or is_capped):  # after a reading, ranks do grow severalfold
            usual = 2 * history.peak_rank + 60
        if rank > usual and (is_long_step or is_capped):
            history.peak_rank *= _SURGE**0.5
            raise RankSurgeError(f"A rank rose to {rank}.")
        if is_capped:
            raise TooLargeError(
                f"The solution needs a rank of {rank}, more than max_rank={self._limits.max_rank}. "
                "Raise that or tol, or try engine='sparse'."
            )

    def _protected(self, k: int, snapshots: np.ndarray, threshold: float) -> np.ndarray:
        """The directions that carry the sums over each side of the bond after core k, and their flows."""
        damping, (_, rank, size, width) = self._dampings[k], self._block.shape
        summation = damping.transposed(np.outer(self._summations[k], damping.column)[:, :, None])
        on_left, on_right = [], [self._summations[k + 1]]
        for operator in self._local(k):
            on_left.append(operator.transposed().left_product(summation)[0])
            if operator.right is not NO_INTERFACE:
                on_right += [_unit(on_right[0] @ channel) for channel in operator.right[:-1]]
        summed = (snapshots.reshape(-1, width) @ np.transpose(on_right)).reshape(
            len(snapshots), -1, len(on_right)
        )
        sums = dominant_basis(np.hstack(list(summed)), threshold)[0]
        tests = damping.inverse.transposed(np.hstack(on_left).reshape(rank, size, -1))
        tests = _unit(tests.reshape(rank * size, -1))
        return extended_basis(sums, tests, tests.shape[1])

    def _residual_sketch(self, k: int, columns: np.ndarray, count: int) -> np.ndarray:
        """Random combinations of the columns of the residual's left factor."""
        sketch = columns @ self._rng.standard_normal((columns.shape[1], min(count, columns.shape[1])))
        damping, size = self._dampings[k], self._block.shape[2]
        sketch = damping.inverse(sketch.reshape(-1, size, sketch.shape[1]))
        residual = np.hstack([part for operator in self._local(k) for part in operator.left_product(sketch)])
        # The right factor of each channel is unknown, so all channels count alike.
        return _unit(damping(residual.reshape(-1, size, residual.shape[1])).reshape(residual.shape))

    def _keep_basis(self, k: int, basis: np.ndarray) -> None:
        self._cores[k] = basis
        trials, tests = self._dampings[k].inverse(basis), self._dampings[k].transposed(basis)
        self._interfaces[k + 1] = [operator.next_interface(trials, tests) for operator in self._local(k)]
        if self._keeps_sums:
            self._summations[k + 1] = _unit(
                self._dampings[k].column @ multiply_left(self._summations[k][None], basis)[0]
            )
        start = multiply_left(self._overlaps[k], self._start[k])
        self._overlaps[k + 1] = basis.reshape(-1, basis.shape[2]).T @ start.reshape(-1, start.shape[2])

    def _mirror(self) -> None:
        self._cores, self._start = mirrored(self._cores), mirrored(self._start)
        self._block = np.ascontiguousarray(self._block.swapaxes(1, 3))
        self._operators, self._mirror_operators = self._mirror_operators, self._operators
        self._interfaces.reverse()
        self._overlaps.reverse()
        self._summations.reverse()
        self._dampings.reverse()
        self._is_mirrored = not self._is_mirrored


def _unit(columns: np.ndarray) -> np.ndarray:
    return columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)


def _relative_distance(approximation: np.ndarray, reference: np.ndarray) -> float:
    return float(np.linalg.norm(approximation - reference) / max(float(np.linalg.norm(reference)), 1e-300))

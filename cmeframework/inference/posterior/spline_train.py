"""A function on a box, as a tensor train of B-spline coefficients."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from cmeframework.errors import SolverError
from cmeframework.spaces.splines import BSplineBasis
from cmeframework.tt import TensorTrain

_HALVINGS = 11  # an axis is cut into 2 ** _HALVINGS cells for sampling
_BLOCK = 1 << 20  # the most numbers that a batch of points may hold at once


@dataclass(frozen=True, eq=False)
class SplineTrain:
    """f(x) = Σ train[i1, ..., id] L_i1(x1) ... L_id(xd), with a basis for each axis."""

    bases: tuple[BSplineBasis, ...]
    train: TensorTrain

    def __call__(self, points: np.ndarray) -> np.ndarray:
        bonds = np.ones((len(points), 1))
        for axis in range(len(self.bases)):
            bonds = self._advance(bonds, axis, points[:, axis])
        return bonds[:, 0]

    def integral(self, weights: Mapping[int, np.ndarray] | None = None) -> float:
        """The integral of f, where `weights` replace the integrals of some axes' basis functions."""
        weights = weights or {}
        return self.train.sum([weights.get(axis, basis.integrals) for axis, basis in enumerate(self.bases)])

    def normalised(self) -> SplineTrain:
        """f over its integral."""
        if not 0 < (integral := self.integral()) < np.inf:
            raise SolverError(f"The posterior density has the integral {integral:.3g}. Try another method.")
        return SplineTrain(self.bases, self.train / integral)

    def marginal_coefficients(self, axes: Sequence[int]) -> np.ndarray:
        """The coefficients of f with all other axes integrated out, in the order of `axes`."""
        weights = [None if axis in axes else basis.integrals for axis, basis in enumerate(self.bases)]
        return self.train.contract(weights).to_dense().transpose(np.argsort(np.argsort(axes)))

    def transport(self, levels: np.ndarray) -> np.ndarray:
        """Carry uniform points of the unit cube to points with density f, by conditional quantiles."""
        later = [np.ones(1)]
        for basis, core in zip(self.bases[:0:-1], self.train.cores[:0:-1], strict=True):
            later.append(core @ later[-1] @ basis.integrals)
        points, bonds = np.empty_like(levels), np.ones((len(levels), 1))
        for axis, (basis, core) in enumerate(zip(self.bases, self.train.cores, strict=True)):
            edges = np.linspace(basis.lower, basis.upper, 2**_HALVINGS + 1)
            cumulative = basis.integrals_up_to(edges) @ (core @ later.pop()).T
            points[:, axis] = _conditional_quantiles(bonds, cumulative, edges, levels[:, axis])
            bonds = self._advance(bonds, axis, points[:, axis])
        return points

    def to_archive(self, prefix: str) -> tuple[list[dict[str, Any]], dict[str, np.ndarray]]:
        """The bases as plain data, and the cores by name."""
        cores = {f"{prefix}core_{axis}": core for axis, core in enumerate(self.train.cores)}
        return [asdict(basis) for basis in self.bases], cores

    @classmethod
    def from_archive(
        cls, prefix: str, bases: Sequence[dict[str, Any]], arrays: Mapping[str, np.ndarray]
    ) -> SplineTrain:
        """The inverse of `to_archive`."""
        cores = [arrays[f"{prefix}core_{axis}"] for axis in range(len(bases))]
        return cls(tuple(BSplineBasis(**basis) for basis in bases), TensorTrain(cores))

    def _advance(self, bonds: np.ndarray, axis: int, column: np.ndarray) -> np.ndarray:
        left, size, right = self.train.cores[axis].shape
        by_function = self.train.cores[axis].swapaxes(0, 1).reshape(size, -1)
        result = np.empty((len(column), right))
        step = max(1, _BLOCK // (left * right))
        for start in range(0, len(column), step):
            rows = slice(start, start + step)
            matrices = (self.bases[axis].sparse_values(column[rows]) @ by_function).reshape(-1, left, right)
            result[rows] = np.einsum("ja,jab->jb", bonds[rows], matrices)
        return result


def _conditional_quantiles(
    bonds: np.ndarray, cumulative: np.ndarray, edges: np.ndarray, levels: np.ndarray
) -> np.ndarray:
    """Invert each row's distribution function, `cumulative @ bond` at the edges, by bisection."""
    totals = bonds @ cumulative[-1]
    bonds = bonds / np.where(totals == 0, 1.0, totals)[:, None]

    def probability_below(edge: np.ndarray) -> np.ndarray:
        return np.einsum("ja,ja->j", bonds, cumulative.take(edge, axis=0))

    cell = np.zeros(len(levels), dtype=np.intp)
    for stride in 2 ** np.arange(_HALVINGS)[::-1]:
        cell += stride * (probability_below(cell + stride) < levels)
    before, after = probability_below(cell), probability_below(cell + 1)
    share = ((levels - before) / np.maximum(after - before, 1e-300)).clip(0, 1)
    return edges[cell] + share * (edges[1] - edges[0])

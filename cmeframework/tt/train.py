"""Tensors and linear operators in the tensor-train format."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import ClassVar, Self, overload

import numpy as np
from numpy.typing import ArrayLike

from cmeframework.errors import ModelError, SolverError
from cmeframework.tt import cores as _cores

_BLOCK = 1 << 22  # the most numbers that a batch of rows may hold at once


class _LinkedCores:
    """What trains and operators share: a chain of cores whose first and last axes are bonds."""

    _core_axes: ClassVar[int]
    __array_ufunc__ = None  # a numpy scalar on the left then defers to __rmul__

    def __init__(self, cores: Iterable[ArrayLike]) -> None:
        self._cores = tuple(np.asarray(core, dtype=float) for core in cores)
        shapes = [core.shape for core in self._cores]
        if not (
            shapes
            and all(len(shape) == self._core_axes and 0 not in shape for shape in shapes)
            and shapes[0][0] == shapes[-1][-1] == 1
            and all(left[-1] == right[0] for left, right in pairwise(shapes))
        ):
            raise ModelError(
                f"Cores of shapes {shapes} do not form a {type(self).__name__}. Each needs {self._core_axes} "
                "axes, neighbours must share a rank, and the two outer ranks must be 1."
            )

    @property
    def cores(self) -> tuple[np.ndarray, ...]:
        """The cores. Results share them with their operands, so never write to one."""
        return self._cores

    @property
    def ranks(self) -> tuple[int, ...]:
        """The sizes of the bonds, with the 1 at each end."""
        return (1, *(core.shape[-1] for core in self._cores))

    @property
    def shape(self) -> tuple[int, ...]:
        """The sizes of the modes; for an operator, those of its result."""
        return tuple(core.shape[1] for core in self._cores)

    @property
    def nbytes(self) -> int:
        """The memory that the cores take."""
        return sum(core.nbytes for core in self._cores)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={self.shape}, ranks={self.ranks})"

    @classmethod
    def rank_one(cls, factors: Iterable[ArrayLike]) -> Self:
        """The Kronecker product of one vector (for an operator, one matrix) for each mode."""
        return cls(np.asarray(factor)[None, ..., None] for factor in factors)

    @classmethod
    def sum_of(cls, terms: Iterable[Self]) -> Self:
        """The sum of many terms at once, without rounding."""
        terms = list(terms)
        for term in terms[1:]:
            terms[0]._require_same_modes(term)
        return cls(_cores.add_cores([term.cores for term in terms]))

    def __add__(self, other: Self) -> Self:
        return self.sum_of([self, other]) if isinstance(other, type(self)) else NotImplemented

    def __sub__(self, other: Self) -> Self:
        return self + -other

    def __neg__(self) -> Self:
        return self * -1.0

    def __mul__(self, other: Self | float) -> Self:
        """The product with a number, or the product entry by entry, whose ranks multiply."""
        if not isinstance(other, _LinkedCores):
            return type(self)([*self._cores[:-1], self._cores[-1] * float(other)])
        self._require_same_modes(other)
        return type(self)(
            (a[:, None, ..., :, None] * b[None, :, ..., None, :]).reshape(len(a) * len(b), *a.shape[1:-1], -1)
            for a, b in zip(self._cores, other.cores, strict=True)
        )

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Self:
        return self * (1 / divisor)

    def kron(self, other: Self) -> Self:
        """The Kronecker product: these modes, then those of `other`."""
        return type(self)(self._cores + other.cores)

    def dot(self, other: Self) -> float:
        """The sum of the products of the entries."""
        self._require_same_modes(other)
        bond = np.ones((1, 1))
        for a, b in zip(self._cores, other.cores, strict=True):
            bond = a.reshape(-1, a.shape[-1]).T @ _cores.multiply_left(bond, b).reshape(-1, b.shape[-1])
        return float(bond[0, 0])

    def norm(self) -> float:
        """The Frobenius norm. It comes from orthogonalisation, so a small difference keeps its digits."""
        return float(np.exp(_cores.orthogonalize(self._flat_cores(), 0)[1]))

    def orthogonalize(self, centre: int = 0) -> Self:
        """The same tensor, with orthonormal cores on both sides of the core at `centre`."""
        centre = range(len(self._cores))[centre]
        cores, log_norm = _cores.orthogonalize(self._flat_cores(), centre)
        return self._from_flat_cores(_cores.rescaled(cores, log_norm, centre))

    def round(self, tol: float, max_rank: int | None = None) -> tuple[Self, float]:
        """Lower the ranks.

        Parameters
        ----------
        tol
            The error allowed, in the Frobenius norm and relative to the norm of the tensor.
        max_rank
            A cap on the ranks, which wins over `tol`.

        Returns
        -------
        The rounded tensor, and the relative error that was made.
        """
        cores, discarded = _cores.round_cores(self._flat_cores(), tol, max_rank)
        return self._from_flat_cores(cores), discarded

    def _flat_cores(self) -> list[np.ndarray]:
        return [core.reshape(core.shape[0], -1, core.shape[-1]) for core in self._cores]

    def _from_flat_cores(self, cores: Sequence[np.ndarray]) -> Self:
        return type(self)(
            new.reshape(len(new), *old.shape[1:-1], -1) for new, old in zip(cores, self._cores, strict=True)
        )

    def _require_same_modes(self, other: _LinkedCores) -> None:
        if [core.shape[1:-1] for core in self._cores] != [core.shape[1:-1] for core in other.cores]:
            raise ModelError(f"The modes of {self!r} and {other!r} differ. They must be the same.")


class TensorTrain(_LinkedCores):
    """A tensor whose entry (i1, ..., id) is the matrix product G1[:, i1, :] ... Gd[:, id, :].

    Parameters
    ----------
    cores
        Arrays of shape (left rank, mode size, right rank).

    Examples
    --------
    >>> x = TensorTrain.rank_one([[1, 2], [1, 10, 100]])
    >>> twice, discarded = (x + x).round(1e-12)
    >>> twice
    TensorTrain(shape=(2, 3), ranks=(1, 1, 1))
    >>> round(twice.sum())
    666
    """

    _core_axes = 3

    @classmethod
    def from_dense(cls, array: ArrayLike, tol: float = 1e-14, max_rank: int | None = None) -> Self:
        """Compress a full array, within the relative error `tol`."""
        return cls(_cores.split_core(np.asarray(array, dtype=float)[None, ..., None], tol, max_rank))

    @classmethod
    def random(cls, shape: Sequence[int], rank: int, rng: np.random.Generator) -> Self:
        """A train with independent normal entries in its cores, and a norm of about 1."""
        ranks = [1, *[rank] * (len(shape) - 1), 1]
        return cls(
            rng.standard_normal((left, size, right)) / np.sqrt(size * right)
            for size, (left, right) in zip(shape, pairwise(ranks), strict=True)
        )

    def to_dense(self) -> np.ndarray:
        """The full array, with an axis for each mode. For small tensors only."""
        return _cores.merge_cores(self._cores).reshape(self.shape)

    def contract(self, weights: Sequence[ArrayLike | None]) -> TensorTrain:
        """Sum each mode against its vector of weights. Modes with `None` stay, and one at least must."""
        kept: list[np.ndarray] = []
        bond = np.ones((1, 1))
        for core, weight in zip(self._cores, weights, strict=True):
            if weight is None:
                kept.append(_cores.multiply_left(bond, core))
                bond = np.eye(core.shape[2])
            else:
                bond = bond @ (np.asarray(weight, dtype=float) @ core)
        if not kept:
            raise ModelError("No mode is left after this contraction. Use `sum(weights)` for a number.")
        return TensorTrain([*kept[:-1], _cores.multiply_right(kept[-1], bond)])

    def sum(self, weights: Sequence[ArrayLike] | None = None) -> float:
        """The sum of all entries, optionally with a vector of weights for each mode."""
        return self.dot(self.rank_one(map(np.ones, self.shape) if weights is None else weights))

    def entries(self, indices: ArrayLike) -> np.ndarray:
        """The entries at rows of indices, an array (rows, modes)."""
        rows = np.asarray(indices, dtype=np.intp)
        if rows.ndim != 2 or rows.shape[1] != len(self._cores) or ((rows < 0) | (rows >= self.shape)).any():
            raise ModelError(f"Indices must be rows of {len(self._cores)} integers inside {self.shape}.")
        bonds = np.ones((len(rows), 1))
        for core, column in zip(self._cores, rows.T, strict=True):
            bonds = _advance(bonds, core, column)
        return bonds[:, 0]

    def sample(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """Rows of indices drawn with probability proportional to the entries.

        The modes are drawn in turn. Negative conditional probabilities, left by rounding, count as zero.
        """
        weights = self._conditional_weights()
        rows = np.empty((size, len(self._cores)), dtype=np.int64)
        batch = max(1, _BLOCK // max(*self.shape, *self.ranks))
        for block in np.split(rows, range(batch, size, batch)):
            bonds = np.ones((len(block), 1))
            for k, core in enumerate(self._cores):
                cumulative = np.maximum(bonds @ weights[k], 0).cumsum(axis=1)
                totals = cumulative[:, -1:]
                if not (totals > 0).all():
                    raise SolverError("Cannot sample from a tensor train that has no positive mass.")
                block[:, k] = (cumulative < (1 - rng.random((len(block), 1))) * totals).sum(axis=1)
                bonds = _advance(bonds / totals, core, block[:, k])
        return rows

    def _conditional_weights(self) -> list[np.ndarray]:
        """Each core summed over all later modes, up to a positive factor: (left rank, mode size)."""
        weights, later = [], np.ones(1)
        for core in reversed(self._cores):
            weights.append(core @ later)
            later = weights[-1].sum(axis=1)
            later = later / (np.abs(later).max() or 1.0)
        return weights[::-1]


def _advance(bonds: np.ndarray, core: np.ndarray, column: np.ndarray) -> np.ndarray:
    """Row j of the result is bonds[j] @ core[:, column[j], :]."""
    left, size, right = core.shape
    if len(column) * left * right <= 2000 * size:  # gathering beats a product for each index
        return np.einsum("ja,ajb->jb", bonds, core[:, column, :])
    result = np.empty((len(column), right))
    order = np.argsort(column, kind="stable")
    for group in np.split(order, np.flatnonzero(np.diff(column[order])) + 1):
        result[group] = bonds[group] @ core[:, column[group[0]], :]
    return result


class TTOperator(_LinkedCores):
    """A linear map between tensor trains, applied with `@`.

    Parameters
    ----------
    cores
        Arrays of shape (left rank, size of the result's mode, size of the argument's mode, right rank).
    """

    _core_axes = 4

    @classmethod
    def identity(cls, shape: Sequence[int]) -> Self:
        """The identity on tensors of this shape."""
        return cls.rank_one(np.eye(size) for size in shape)

    @classmethod
    def diagonal(cls, train: TensorTrain) -> Self:
        """The operator that multiplies by `train`, entry by entry."""
        return cls(core[:, :, None, :] * np.eye(core.shape[1])[:, :, None] for core in train.cores)

    @classmethod
    def from_dense(cls, matrix: ArrayLike, shape: Sequence[int], tol: float = 1e-14) -> Self:
        """Compress a square matrix that acts on tensors of this shape, flattened in C order."""
        modes = len(shape)
        paired = np.reshape(matrix, (*shape, *shape)).transpose(np.arange(2 * modes).reshape(2, -1).T.ravel())
        train = TensorTrain.from_dense(paired.reshape([size**2 for size in shape]), tol)
        return cls(core.reshape(len(core), n, n, -1) for core, n in zip(train.cores, shape, strict=True))

    @property
    def input_shape(self) -> tuple[int, ...]:
        """The sizes of the argument's modes."""
        return tuple(core.shape[2] for core in self._cores)

    @property
    def T(self) -> TTOperator:
        """The transpose."""
        return TTOperator(core.swapaxes(1, 2) for core in self._cores)

    def to_dense(self) -> np.ndarray:
        """The full matrix, which acts on tensors flattened in C order. For small operators only."""
        matrix = np.ones((1, 1, 1))
        for core in self._cores:
            block = np.tensordot(matrix, core, 1).swapaxes(1, 2)
            matrix = block.reshape(len(matrix) * core.shape[1], -1, core.shape[3])
        return matrix[:, :, 0]

    @overload
    def __matmul__(self, other: TensorTrain) -> TensorTrain: ...
    @overload
    def __matmul__(self, other: TTOperator) -> TTOperator: ...
    def __matmul__(self, other: TensorTrain | TTOperator) -> TensorTrain | TTOperator:
        """The exact product, whose ranks multiply."""
        if not isinstance(other, _LinkedCores):
            return NotImplemented
        if self.input_shape != other.shape:
            raise ModelError(f"An operator on modes {self.input_shape} cannot act on modes {other.shape}.")
        cores = []
        for a, b in zip(self._cores, other.cores, strict=True):
            block = np.moveaxis(np.tensordot(a, b, (2, 1)), (3, 2), (1, -2))  # R, r, out, [in], R', r'
            cores.append(block.reshape(len(a) * len(b), *block.shape[2:-2], -1))
        return type(other)(cores)

"""A banded operator projected on the bases to the left and right of one core."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cmeframework.tt.banded import BandedCore
from cmeframework.tt.compiled import kernel

NO_INTERFACE = np.zeros((1, 1, 1))
"""The interface beyond the end of a train."""


@dataclass(frozen=True, eq=False)
class LocalOperator:
    """Interfaces have the axes (channel, result, argument) and leave out their identity channel.

    Each lists its channels as seen from its own end of the train, so mirroring only swaps the two.
    """

    left: np.ndarray
    core: BandedCore
    right: np.ndarray

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.left.shape[1], self.core.size, self.right.shape[1]

    @property
    def flops(self) -> float:
        """The cost of one product with a core."""
        interfaces = self.left[:, 0].size + self.right[:, 0].size
        return 2.0 * np.prod(self.shape) * (interfaces + 4 * len(self.core.links))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The product with a flattened core."""
        unfinished, finished = self.left_product(x.reshape(self.shape))
        finished += unfinished @ self.right[::-1].transpose(0, 2, 1).reshape(-1, self.shape[2])
        return finished.ravel()

    def transposed(self) -> LocalOperator:
        return LocalOperator(self.left.swapaxes(1, 2), self.core.transposed(), self.right.swapaxes(1, 2))

    def left_product(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The part of the operator up to this mode, applied to a core with any right size.

        Returns the channels but the last side by side, and the last: matrices with (left, mode) rows.
        """
        rank, size, width = x.shape
        x = np.ascontiguousarray(x)
        mixed = (self.left.reshape(-1, rank) @ x.reshape(rank, -1)).reshape(-1, rank, size, width)
        unfinished = np.empty((rank, size, self.core.right - 1, width))
        finished = np.empty_like(x)
        _apply_bands(self.core.links, self.core.values, x, mixed, unfinished, finished)
        return unfinished.reshape(rank * size, -1), finished.reshape(rank * size, -1)

    def next_interface(self, basis: np.ndarray, tests: np.ndarray) -> np.ndarray:
        """The left interface of the next core, once this one holds a basis. `tests` is dual to it."""
        width = basis.shape[2]
        unfinished, finished = self.left_product(basis)
        tests = tests.reshape(-1, width).T
        crossing = (tests @ unfinished[:, width:]).reshape(width, -1, width).transpose(1, 0, 2)
        return np.concatenate([crossing, (tests @ finished)[None]])

    @property
    def bandwidth(self) -> int:
        """Of the matrix whose unknowns are ordered (mode, left, right)."""
        rank, _, width = self.shape
        return (int(np.abs(self.core.links[:, 2]).max(initial=0)) + 1) * rank * width - 1

    def to_bands(self) -> np.ndarray:
        """That matrix in LAPACK's band storage: entry (i, j) stands at (bandwidth + i - j, j)."""
        rank, size, width = self.shape
        block, bandwidth = rank * width, self.bandwidth
        lefts = np.concatenate([np.eye(rank)[None], self.left])
        rights = np.concatenate([self.right[::-1], np.eye(width)[None]])
        links = np.vstack([self.core.links, [[0, 0, 0], [len(lefts) - 1, len(rights) - 1, 0]]])
        values = np.vstack([self.core.values, np.ones((2, size))])
        bands = np.zeros((2 * bandwidth + 1, size, block))
        rows, columns = np.indices((block, block))
        for shift in np.unique(links[:, 2]):
            chosen = links[:, 2] == shift
            blocks = np.einsum("eac,ebd->abcde", lefts[links[chosen, 0]], rights[links[chosen, 1]])
            entries = blocks.reshape(block, block, -1) @ values[chosen]
            bands[bandwidth + shift * block + rows - columns, :, columns] = entries
        return bands.reshape(len(bands), -1)


@kernel(fastmath=True)
def _apply_bands(
    links: np.ndarray,
    values: np.ndarray,
    x: np.ndarray,
    mixed: np.ndarray,
    unfinished: np.ndarray,
    finished: np.ndarray,
) -> None:
    rank, size, channels, width = unfinished.shape
    for a in range(rank):
        for i in range(size):
            for b in range(width):
                unfinished[a, i, 0, b] = x[a, i, b]
                finished[a, i, b] = mixed[-1, a, i, b]
            for channel in range(1, channels):
                for b in range(width):
                    unfinished[a, i, channel, b] = 0.0
            for link in range(len(links)):
                left, right, j = links[link, 0], links[link, 1], i - links[link, 2]
                if j < 0 or j >= size or values[link, j] == 0.0:
                    continue
                value = values[link, j]
                source = x[a, j] if left == 0 else mixed[left - 1, a, j]
                target = finished[a, i] if right == channels else unfinished[a, i, right]
                for b in range(width):
                    target[b] += value * source[b]

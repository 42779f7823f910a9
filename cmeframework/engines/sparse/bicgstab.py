"""BiCGStab (van der Vorst, 1992), preconditioned from the right.

Each product lowers the residual along one direction, and only five vectors are kept. Sizes are sums of
absolute values, the norm in which the master equation enlarges no error.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from cmeframework.engines.sparse.blocks import Blocks
from cmeframework.tt.compiled import kernel

Apply = Callable[[np.ndarray, np.ndarray, np.ndarray], object]

_SUMS = {"contract", "reassoc"}  # lets sums be vectorised, and keeps NaN


class BiCGStab:
    """For vectors of one length, whose entries `blocks` cover. Counts its `products`."""

    def __init__(self, length: int, blocks: Blocks) -> None:
        self._scratch, self._blocks, self.products = np.zeros((5, length)), blocks, 0

    def improve(self, apply: Apply, x: np.ndarray, residual: np.ndarray, target: float, most: int) -> float:
        """Add to `x` until its `residual`, which is updated too, has the size `target`. Returns its size.

        `apply(b, z, image)` writes an approximate solution for b into z, and the matrix times z into image.
        Stops early after `most` products, or if the recurrence breaks down.
        """
        direction, image, step, step_image, shadow = self._scratch
        blocks, most = self._blocks, self.products + most
        size = rho = sum(blocks.run(_start, residual, shadow, direction))
        while size > target and self.products < most:
            apply(direction, step, image)
            self.products += 1
            if not (overlap := blocks.sums(overlaps, shadow, image)[0]):
                break
            alpha = rho / overlap
            if not (size := blocks.sums(_advance, x, step, residual, image, shadow, alpha)[0]) > target:
                break
            apply(residual, step, step_image)
            self.products += 1
            overlap, square = blocks.sums(overlaps, residual, step_image)
            if not (square and (omega := overlap / square)):
                break
            before, (size, rho) = rho, blocks.sums(_advance, x, step, residual, step_image, shadow, omega)
            if not (rho and size > target):
                break
            blocks.run(_turn, direction, image, residual, rho / before * alpha / omega, omega)
        if not math.isfinite(size):
            self._scratch[:] = 0
            return math.inf
        return size


@kernel(fastmath=_SUMS)
def _start(residual: np.ndarray, shadow: np.ndarray, direction: np.ndarray, first: int, last: int) -> float:
    """The signs serve as the shadow residual, since they weigh every state alike, as the norm does."""
    residual, shadow, direction, size = residual[first:last], shadow[first:last], direction[first:last], 0.0
    for i in range(len(residual)):
        direction[i], shadow[i] = residual[i], 1.0 if residual[i] > 0 else -1.0
        size += abs(residual[i])
    return size


@kernel(fastmath=_SUMS)
def overlaps(a: np.ndarray, b: np.ndarray, first: int, last: int) -> tuple[float, float]:
    """a · b and b · b."""
    a, b, mixed, square = a[first:last], b[first:last], 0.0, 0.0
    for i in range(len(a)):
        mixed += a[i] * b[i]
        square += b[i] * b[i]
    return mixed, square


@kernel(fastmath=_SUMS)
def _advance(
    x: np.ndarray,
    step: np.ndarray,
    residual: np.ndarray,
    image: np.ndarray,
    shadow: np.ndarray,
    length: float,
    first: int,
    last: int,
) -> tuple[float, float]:
    x, step, residual = x[first:last], step[first:last], residual[first:last]
    image, shadow, size, overlap = image[first:last], shadow[first:last], 0.0, 0.0
    for i in range(len(x)):
        x[i] += length * step[i]
        residual[i] = left = residual[i] - length * image[i]
        size += abs(left)
        overlap += shadow[i] * left
    return size, overlap


@kernel(fastmath=_SUMS)
def _turn(
    direction: np.ndarray,
    image: np.ndarray,
    residual: np.ndarray,
    beta: float,
    omega: float,
    first: int,
    last: int,
) -> None:
    direction, image, residual = direction[first:last], image[first:last], residual[first:last]
    for i in range(len(direction)):
        direction[i] = residual[i] + beta * (direction[i] - omega * image[i])

"""A modified incomplete factorisation of σI - A on tiles, which makes stiff systems easy to iterate on.

It is (D - L) D⁻¹ (D - U), where L and U hold the jumps to higher and to lower keys. It is exact for a
reversible reaction on its own, whose states form chains. The pivots D make its columns sum to those of the
matrix (Gustafsson, 1978), so it conserves probability within any set that fast reactions do not leave. Their
speed therefore hardly changes the number of iterations, however many they are.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from cmeframework.engines.sparse.tiled import kernels

if TYPE_CHECKING:
    from cmeframework.engines.sparse.tiled.stencil import Stencil


class IncompleteFactors:
    """`exits` is the diagonal of -A, and `shift` is σ."""

    def __init__(self, stencil: Stencil, exits: np.ndarray, shift: float) -> None:
        self._stencil, self.shift, self._pivots = stencil, shift, stencil.zeros()
        matrix = stencil.outgoing, stencil.table, exits, shift
        stencil.tiles.run(kernels.factorise, *matrix, stencil.up, stencil.down, self._pivots, stencil.zeros())

    def solve(self, b: np.ndarray, x: np.ndarray) -> None:
        stencil = self._stencil
        stencil.tiles.run(
            kernels.sweeps, stencil.incoming, stencil.table, self._pivots, stencil.up, stencil.down, b, x
        )

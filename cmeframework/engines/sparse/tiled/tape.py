"""What a propagation on tiles notes for the way back, which is taken on a list of the same states."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from cmeframework.engines.sparse.adaptive.tape import ConstantRates
from cmeframework.engines.sparse.tiled.simd import WIDTH

if TYPE_CHECKING:
    from cmeframework.engines.listed import SparseMessage
    from cmeframework.engines.sparse.tiled.stencil import Stencil
    from cmeframework.spaces.jumps import Jumps


class TiledStretch:
    """A time with constant rates. Its tiles are kept as runs, which takes a fraction of a byte a state.

    `ends` are the vectors at both ends, if the way back is to be an implicit step.
    """

    def __init__(self, stencil: Stencil, duration: float, ends: tuple[np.ndarray, np.ndarray] | None) -> None:
        self._lattice, self._rates, self._duration, self._ends = (
            stencil.lattice,
            stencil.rates,
            duration,
            ends,
        )
        self._firsts, self._lengths = stencil.runs

    @property
    def states(self) -> np.ndarray:
        states = self._entries()
        return states[(states >= 0).all(axis=1)]

    def carry_back(self, message: SparseMessage, jumps: Jumps, cutoff: float, tol: float) -> SparseMessage:
        states = self._entries()
        # Tiles also hold states that nothing reaches, where a propensity need not be valid.
        is_state = states.min(axis=1) >= 0
        rates = self._rates.at(states[is_state], jumps.possible(states[is_state]))
        is_state[is_state] = ~np.isnan(rates).any(axis=1)
        ends = self._ends and (self._ends[0][WIDTH:-WIDTH][is_state], self._ends[1][WIDTH:-WIDTH][is_state])
        return ConstantRates(states[is_state], self._rates, self._duration, ends).carry_back(
            message, jumps, cutoff, tol
        )

    def _entries(self) -> np.ndarray:
        sizes = WIDTH * self._lengths.astype(np.int64)
        return self._lattice.states(
            np.repeat(self._firsts - (np.cumsum(sizes) - sizes), sizes) + np.arange(sizes.sum())
        )

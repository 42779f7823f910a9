"""A distribution that stays on its tiles from one propagation to the next."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from cmeframework.engines.sparse.adaptive.budget import SparseVector
from cmeframework.engines.sparse.tiled.lattice import distinct
from cmeframework.engines.sparse.tiled.simd import WIDTH
from cmeframework.spaces.state_index import StateIndex

if TYPE_CHECKING:
    from cmeframework.engines.sparse.tiled.bdf import Multistep
    from cmeframework.engines.sparse.tiled.window import MovingTiles


class TiledVector(SparseVector):
    """Its states are listed only if they are asked for.

    `history` holds the implicit steps that led here, until a propagation takes them to go on with.
    """

    is_tiled = True
    window: MovingTiles
    values: np.ndarray
    history: list[Multistep]

    def __init__(self, window: MovingTiles, values: np.ndarray, history: list[Multistep]) -> None:
        vars(self).update(window=window, values=values, history=history)

    def __len__(self) -> int:
        return int(np.count_nonzero(self.values))

    @cached_property
    def states(self) -> np.ndarray:  # type: ignore[override]
        return self.window.stencil.states(np.flatnonzero(self.values))

    @cached_property
    def probabilities(self) -> np.ndarray:  # type: ignore[override]
        return self.values[self.values != 0]

    def beside(self, other: SparseVector) -> tuple[np.ndarray, np.ndarray] | None:
        if not isinstance(other, TiledVector):
            return None
        own, theirs = self.window.stencil, other.window.stencil
        if own.keys is theirs.keys:
            return self.values, other.values
        if own.lattice is not theirs.lattice:
            index = StateIndex(self.states)
            second = np.bincount(index.add(other.states), other.probabilities, len(self.states))
            return np.pad(self.probabilities, (0, len(index) - len(self.states))), second
        keys = distinct(np.concatenate([own.keys, theirs.keys]))
        both = np.zeros((2, len(keys), WIDTH))
        for row, stencil, values in zip(both, (own, theirs), (self.values, other.values), strict=True):
            row[np.searchsorted(keys, stencil.keys)] = values[WIDTH:-WIDTH].reshape(-1, WIDTH)
        return both[0].ravel(), both[1].ravel()

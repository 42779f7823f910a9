"""The tiles that follow a moving distribution.

They stay fixed until too much leaks from them, and are then regrown with a margin. The margin is steered so
that regrowing takes a small share of the work.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from cmeframework.engines.sparse.tiled import kernels
from cmeframework.engines.sparse.tiled.growth import Regrowth, grown, rays
from cmeframework.engines.sparse.tiled.stencil import Stencil

if TYPE_CHECKING:
    from cmeframework.engines.sparse.adaptive.state_graph import StateGraph

REGROWTH_COST = 60.0  # in products, as measured
_STRETCH_COST = 5 * REGROWTH_COST  # aimed at between regrowths: deeper margins cost states in every product
_DEEPEST_MARGIN = 1e8
_HYSTERESIS = 4.0  # the absorbing rim lowers the flows beside it, which must not wear it away
_MOST_GROWTH = 1.0  # at once, over the tiles there are


@dataclass
class MovingTiles:
    """A tile is kept if the flow through it exceeds the leak allowed, over the number of tiles and `margin`.

    Costs are in products.
    """

    stencil: Stencil
    tiles_at_last_axis: int
    margin: float = 1.0
    cost_since_growth: float = 0.0
    cost_since_pruning: float = 0.0
    time_since_pruning: float = 0.0

    @property
    def is_stale(self) -> bool:
        """Whether a trail may have gathered that is worth the cost of pruning."""
        return self.cost_since_pruning > 3 * _STRETCH_COST

    def spend(self, products: float, time: float = 0.0) -> None:
        self.cost_since_growth += products
        self.cost_since_pruning += products
        self.time_since_pruning += time

    def regrow(
        self, graph: StateGraph, p: np.ndarray, allowed_leak: float, vectors: int, prune: bool
    ) -> Regrowth:
        """Move to the tiles that suit `p`, with room for so many `vectors` on them."""
        old = self.stencil
        if self.cost_since_growth < _STRETCH_COST / 2:
            self.margin = min(2 * self.margin, _DEEPEST_MARGIN)
        elif self.cost_since_growth > 2 * _STRETCH_COST:
            self.margin = max(self.margin / 2, 1.0)
        threshold, is_kept = allowed_leak / self.margin / len(old), np.ones(len(old), dtype=bool)
        if prune:
            # Probability that rests counts as flowing once between two prunings.
            rest = 1 / max(self.time_since_pruning, 1 / old.fastest)
            old.tiles.run(
                kernels.mark_busy,
                old.incoming,
                old.table,
                old.exits,
                rest,
                p,
                threshold / _HYSTERESIS,
                is_kept,
            )
            self.cost_since_pruning = self.time_since_pruning = 0.0
        growth = grown(old, is_kept, rays(old, old.table, p, threshold), _MOST_GROWTH)
        old.check_memory(graph, len(growth.keys), vectors)
        self.stencil, self.cost_since_growth = (
            Stencil(old.jumps, old.rates, growth.lattice, growth.keys, old.threads),
            0.0,
        )
        return growth

    def turned(self, graph: StateGraph, p: np.ndarray) -> np.ndarray:
        """Choose the axis anew whenever the tiles have doubled. Returns `p` on the tiles."""
        if len(self.stencil) > 2 * self.tiles_at_last_axis:
            self.tiles_at_last_axis = len(self.stencil)
            stencil, moved = Stencil.holding(graph, self.stencil.listed(p))
            if (stencil.lattice.axis != self.stencil.lattice.axis).any():
                self.stencil, p = stencil, moved
        return p

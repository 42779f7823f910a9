"""Where to add tiles.

Where more than a threshold leaks from the rim, tiles are added along the leaking direction, as far as the
flow takes to fall to the threshold if it goes on falling as it does at the rim.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cmeframework.engines.sparse.tiled import kernels
from cmeframework.engines.sparse.tiled.lattice import Lattice, distinct
from cmeframework.engines.sparse.tiled.simd import WIDTH
from cmeframework.engines.sparse.tiled.stencil import Stencil

Rays = tuple[np.ndarray, np.ndarray, np.ndarray]  # the tile that each starts from, its direction, its steps

_SLOWEST_FALL = 0.98  # per step, where the flow does not fall at all
# A ray that starts on the crest of a normal distribution goes about as far as one with this share of the
# fall that is usual at its rim.
_LEAST_SHARE_OF_FALL = 0.3


@dataclass(frozen=True)
class Regrowth:
    """New tiles, and where the old ones went: `places` has a number for each of the old tiles `kept`."""

    lattice: Lattice
    keys: np.ndarray
    kept: np.ndarray
    places: np.ndarray

    def carried(self, vectors: np.ndarray, rows: int | None = None) -> np.ndarray:
        """A vector, or a matrix of them, on the new tiles. Only so many `rows` need be copied."""
        moved = np.zeros((*vectors.shape[:-1], WIDTH * (len(self.keys) + 2)))
        for source, target in zip(np.atleast_2d(vectors)[:rows], np.atleast_2d(moved), strict=False):
            kernels.copy_tiles(source, self.kept, target, self.places)
        return moved

    def dropped(self, p: np.ndarray) -> float:
        """The probability on the old tiles that are not kept."""
        return float(np.abs(np.delete(tile_sums(p), self.kept)).sum())


def tile_sums(vector: np.ndarray) -> np.ndarray:
    return vector[WIDTH:-WIDTH].reshape(-1, WIDTH) @ np.ones(WIDTH)


def grown(stencil: Stencil, is_kept: np.ndarray, outward: Rays, most_growth: float) -> Regrowth:
    """The kept tiles and those on the rays, which are cut to add about `most_growth` times as many."""
    tiles, directions, lengths = outward
    lattice, old = stencil.lattice, stencil.keys[is_kept]
    steps = lattice.coordinates(stencil.changes)
    is_along = np.count_nonzero(steps[:, :-1], axis=1) == 0
    while (np.where(is_along[directions], 1 / WIDTH, 1) @ (lengths - 1)) > most_growth * len(stencil):
        lengths = (lengths + 1) * 2 // 3 if lengths.max() > 2 else lengths // 2 | 1

    origins = stencil.keys[tiles]
    low, high = np.zeros((2, steps.shape[1]), dtype=np.int64)
    for k in range(steps.shape[1]):
        ends = lattice.coordinate(origins, k) + lengths * steps[directions, k]
        present = lattice.coordinate(old, k)
        low[k], high[k] = ends.min(initial=present.min()), ends.max(initial=present.max())
    lattice = lattice.holding(low, high, stencil.changes)
    old, origins = (lattice.translated(keys, stencil.lattice) for keys in (old, origins))
    added = kernels.ray_tiles(origins, lattice.shifts(stencil.changes)[directions], lengths)
    keys = distinct(np.concatenate([old, added]))
    return Regrowth(lattice, keys, np.flatnonzero(is_kept), np.searchsorted(keys, old))


def rays(stencil: Stencil, table: np.ndarray, p: np.ndarray, threshold: float, longest: float = 0.0) -> Rays:
    """From where more than `threshold` leaks, at the rates of `table`; see `kernels.rim_flows`."""
    matrix, totals = (stencil.outgoing, stencil.incoming, table, stencil.leaks), np.zeros(len(stencil))
    found = np.concatenate(stencil.tiles.run(kernels.rim_flows, *matrix, p, longest, threshold, totals))
    tiles, directions = found[:, :2].T.astype(np.int64)
    falls = -np.log(np.clip(found[:, 3], 1e-30, _SLOWEST_FALL))
    for direction in distinct(directions):
        own = directions == direction
        falls[own] = np.maximum(falls[own], _LEAST_SHARE_OF_FALL * np.median(falls[own]))
    lengths = np.ceil(np.log(found[:, 2]) / falls).astype(np.int64)
    for species in np.flatnonzero((stencil.changes < 0).any(axis=0)).tolist():
        (using,) = np.nonzero(stencil.changes[directions, species] < 0)
        most = stencil.lattice.counts(stencil.keys[tiles[using]], species)
        most += max(stencil.lattice.axis[species], 0) * (WIDTH - 1)
        lengths[using] = np.minimum(lengths[using], most // -stencil.changes[directions[using], species])
    return tiles, directions, lengths

"""States as integer keys, such that a reaction adds a constant to the key.

The lattice of states is cut into lines along one reaction's change, the axis. A key holds the line in its
high bits and the place along it in its low bits. A tile is four neighbours on a line, and has the key of the
first, which is a multiple of four. Sorted keys find their neighbours by merging, with no hashing.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cmeframework.engines.sparse.tiled import NoTiles
from cmeframework.engines.sparse.tiled.vectors import WIDTH

_KEY_BITS = 62  # a key plus a shift must fit in a signed integer
_IN_CACHE = 4096  # rows, while their columns are written one by one


@dataclass(frozen=True, eq=False)
class Lattice:
    """Coordinates are the counts where a line meets `pivot` = 0, and last the count of `pivot` itself.

    Coordinate k ranges over 2 ** `bits[k]` values from `low[k]`. `order` lists them from the lowest bits up.
    """

    axis: np.ndarray
    pivot: int
    low: np.ndarray
    bits: np.ndarray
    order: np.ndarray

    @classmethod
    def along(cls, axis: np.ndarray, states: np.ndarray, changes: np.ndarray, firings: np.ndarray) -> Lattice:
        """One that holds these states. Some species must change by 1 along the axis.

        The coordinates that change most often get the lowest bits. The fast reactions, which `firings`
        tell, then stay within short stretches of keys, and seldom pass from one thread's block to another's.
        """
        pivot = int(np.argmax(np.abs(axis) == 1))
        lattice = cls(axis * axis[pivot], pivot, *np.zeros((3, len(axis) + 1), dtype=np.int64))
        traffic = firings @ (lattice.coordinates(changes)[:, :-1] != 0)
        lattice = replace(lattice, order=np.append(len(axis), np.argsort(-traffic, kind="stable")))
        coordinates = lattice.coordinates(states)
        return lattice.holding(coordinates.min(axis=0), coordinates.max(axis=0), changes)

    def holding(self, low: np.ndarray, high: np.ndarray, changes: np.ndarray) -> Lattice:
        """One that holds these coordinates and their neighbours, with what bits are left as room to grow."""
        reach = np.abs(self.coordinates(changes)).max(axis=0)
        reach[-1] += 2 * WIDTH
        low, high = low - reach, high + reach
        if (low >= self.low).all() and (high < self.low + (1 << self.bits)).all():
            return self
        bits = np.array([int(span).bit_length() for span in high - low])
        if (spare := _KEY_BITS - bits.sum()) < 0:
            raise NoTiles
        bits += (reach > 0) * min(spare // np.count_nonzero(reach), 4)
        low = low - ((1 << bits) - 1 - (high - low)) // 2
        low[-1] -= low[-1] % WIDTH
        return replace(self, low=low, bits=bits)

    def coordinates(self, states: np.ndarray) -> np.ndarray:
        places = states[:, self.pivot, None]
        return np.hstack([states - places * self.axis, places])

    def shifts(self, changes: np.ndarray) -> np.ndarray:
        """What each change adds to a key."""
        return self.coordinates(changes) @ self._strides

    def keys(self, states: np.ndarray) -> np.ndarray:
        return self.shifts(states) - self.low @ self._strides

    def coordinate(self, keys: np.ndarray, k: int) -> np.ndarray:
        return (keys >> self._positions[k] & (1 << self.bits[k]) - 1) + self.low[k]

    def counts(self, keys: np.ndarray, species: int) -> np.ndarray:
        counts = self.coordinate(keys, species)
        return counts + self.axis[species] * self.coordinate(keys, -1) if self.axis[species] else counts

    def states(self, keys: np.ndarray) -> np.ndarray:
        states = np.empty((len(keys), len(self.axis)), dtype=np.int64)
        for first in range(0, len(keys), _IN_CACHE):
            for species, column in enumerate(states[first : first + _IN_CACHE].T):
                column[:] = self.counts(keys[first : first + _IN_CACHE], species)
        return states

    def translated(self, keys: np.ndarray, earlier: Lattice) -> np.ndarray:
        """The keys of another lattice with the same axis. Their order stays."""
        if earlier is self:
            return keys
        return np.sum(
            [(earlier.coordinate(keys, k) - low) << self._positions[k] for k, low in enumerate(self.low)],
            axis=0,
        )

    @cached_property
    def _positions(self) -> np.ndarray:
        return np.cumsum(self.bits[self.order])[np.argsort(self.order)] - self.bits

    @cached_property
    def _strides(self) -> np.ndarray:
        return 1 << self._positions


def distinct(keys: np.ndarray) -> np.ndarray:
    """Sorted and without repeats. Several times faster than `numpy.unique`, which hashes."""
    keys = np.sort(keys)
    return keys[np.diff(keys, prepend=-1) != 0]


def tiled(
    states: np.ndarray, values: np.ndarray, changes: np.ndarray, firings: np.ndarray
) -> tuple[Lattice, np.ndarray, np.ndarray]:
    """The lattice on which these states fill the fewest tiles, those tiles, and a vector of `values` on them.

    A vector has an empty tile at both ends, so that a load may straddle the first or the last.
    """
    best = None
    for axis in {max(tuple(x), tuple(-x)): x for x in changes if (np.abs(x) == 1).any()}.values():
        lattice = Lattice.along(axis, states, changes, firings)
        tiles = distinct((keys := lattice.keys(states)) & -WIDTH)
        if best is None or len(tiles) < len(best[1]):
            best = lattice, tiles, keys
    if best is None:
        raise NoTiles
    lattice, tiles, keys = best
    places = WIDTH * (np.searchsorted(tiles, keys & -WIDTH) + 1) + keys % WIDTH
    return lattice, tiles, np.bincount(places, values, WIDTH * (len(tiles) + 2))

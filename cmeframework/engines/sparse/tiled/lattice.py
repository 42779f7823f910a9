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
from cmeframework.engines.sparse.tiled.simd import WIDTH
from cmeframework.tt.compiled import kernel

_KEY_BITS = 62  # a key plus a shift must fit in a signed integer
_IN_CACHE = 1024  # rows, while their columns are written one by one


@dataclass(frozen=True, eq=False)
class Lattice:
    """Coordinates are `forward` @ counts, from the highest bits to the lowest, and `backward` undoes that.

    Coordinate k ranges over 2 ** `bits[k]` values from `low[k]`.
    """

    forward: np.ndarray
    backward: np.ndarray
    low: np.ndarray
    bits: np.ndarray

    @classmethod
    def along(cls, axis: np.ndarray, states: np.ndarray, changes: np.ndarray) -> Lattice:
        """One that holds these states. Some species must change by 1 along the axis.

        `changes` come fastest first, and each is eliminated in turn from the coordinates above its own. The
        highest are then the sums that fast reactions keep, so those stay within one thread's block.
        """
        forward, backward = np.eye(len(axis), dtype=np.int64), np.eye(len(axis), dtype=np.int64)
        free, fixed = list(range(len(axis))), []
        for change in (axis, *changes):
            steps = forward @ change
            if (pivot := next((k for k in free if abs(steps[k]) == 1), None)) is not None:
                free.remove(pivot)
                fixed.append(pivot)
                multiples = steps[free] * steps[pivot]
                forward[free] -= multiples[:, None] * forward[pivot]
                backward[:, pivot] += backward[:, free] @ multiples
        order = free + fixed[::-1]
        lattice = cls(forward[order], backward[:, order], *np.zeros((2, len(axis)), dtype=np.int64))
        coordinates = lattice.coordinates(states)
        return lattice.holding(coordinates.min(axis=0), coordinates.max(axis=0), changes)

    @property
    def axis(self) -> np.ndarray:
        return self.backward[:, -1]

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
        return states @ self.forward.T

    def shifts(self, changes: np.ndarray) -> np.ndarray:
        """What each change adds to a key."""
        return changes @ (self._strides @ self.forward)  # an overflow on the way cancels

    def keys(self, states: np.ndarray) -> np.ndarray:
        return self.shifts(states - self.backward @ self.low)

    def coordinate(self, keys: np.ndarray, k: int) -> np.ndarray:
        return (keys >> self._positions[k] & (1 << self.bits[k]) - 1) + self.low[k]

    def counts(self, keys: np.ndarray, species: int) -> np.ndarray:
        return self._combined(keys, self.backward[[species]])[:, 0]

    def states(self, keys: np.ndarray) -> np.ndarray:
        return self._combined(keys, self.backward)

    def _combined(self, keys: np.ndarray, weights: np.ndarray) -> np.ndarray:
        sums = np.empty((len(keys), len(weights)), dtype=np.int64)
        _decode(keys, self._positions, self.bits, np.ascontiguousarray(weights), weights @ self.low, sums)
        return sums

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
        return np.cumsum(self.bits[::-1])[::-1] - self.bits

    @cached_property
    def _strides(self) -> np.ndarray:
        return 1 << self._positions


@kernel
def _decode(
    keys: np.ndarray,
    positions: np.ndarray,
    bits: np.ndarray,
    weights: np.ndarray,
    offsets: np.ndarray,
    sums: np.ndarray,
) -> None:
    for first in range(0, len(keys), _IN_CACHE):
        some = keys[first : first + _IN_CACHE]
        for j in range(len(weights)):
            column = np.full(len(some), offsets[j])
            for k in np.flatnonzero(weights[j] * bits):
                position, mask, weight = positions[k], (1 << bits[k]) - 1, weights[j, k]
                for i in range(len(some)):
                    column[i] += weight * (some[i] >> position & mask)
            for i in range(len(some)):
                sums[first + i, j] = column[i]


def distinct(keys: np.ndarray) -> np.ndarray:
    """Sorted and without repeats. Several times faster than `numpy.unique`, which hashes."""
    keys = np.sort(keys)
    return keys[np.diff(keys, prepend=-1) != 0]


def tiled(
    states: np.ndarray, values: np.ndarray, changes: np.ndarray
) -> tuple[Lattice, np.ndarray, np.ndarray]:
    """The lattice on which these states fill the fewest tiles, those tiles, and a vector of `values` on them.

    `changes` come fastest first. A vector has an empty tile at both ends, so that a load may straddle the
    first or the last.
    """
    best = None
    for axis in {max(tuple(x), tuple(-x)): x for x in changes if (np.abs(x) == 1).any()}.values():
        lattice = Lattice.along(axis, states, changes)
        tiles = distinct((keys := lattice.keys(states)) & -WIDTH)
        if best is None or len(tiles) < len(best[1]):
            best = lattice, tiles, keys
    if best is None:
        raise NoTiles
    lattice, tiles, keys = best
    places = WIDTH * (np.searchsorted(tiles, keys & -WIDTH) + 1) + keys % WIDTH
    return lattice, tiles, np.bincount(places, values, WIDTH * (len(tiles) + 2))

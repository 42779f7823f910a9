"""The generator on a set of tiles.

A propensity reads few species, so the tiles show few distinct patterns of rates. Each is evaluated once. A
jump then costs two bytes, where a sparse matrix takes twelve, and four jumps cost one instruction.
"""

from __future__ import annotations

from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from cmeframework.engines.sparse.adaptive.budget import SparseVector
from cmeframework.engines.sparse.blocks import Blocks
from cmeframework.engines.sparse.tiled import kernels
from cmeframework.engines.sparse.tiled.lattice import Lattice, distinct, tiled
from cmeframework.engines.sparse.tiled.simd import WIDTH
from cmeframework.model import formula

if TYPE_CHECKING:
    from cmeframework.engines.sparse.adaptive.rates import Rates
    from cmeframework.engines.sparse.adaptive.state_graph import StateGraph
    from cmeframework.spaces.jumps import Jumps

# Blocks do not depend on the number of threads, so that results do not. One of this many tiles takes a few
# times as long as handing it to a thread does.
_LEAST_BLOCK, _MOST_BLOCKS = 1 << 14, 8
_SAMPLE = 1000  # states, enough to show how far the counts range
_SPARE_BYTES = 80  # for each tile: its key, and the arrays that make the next stencil


class Stencil:
    """Directions are the distinct changes of the reactions, by falling shift of the key.

    Attributes
    ----------
    keys
        Of the tiles, sorted.
    exits, leaks
        For each state, the rate of all its jumps, and of those to states that are absent.
    fastest
        The largest of `exits`.
    tiles, entries
        The blocks for threads, as ranges of tiles and of the entries of vectors.
    up, down
        The directions of a step along the axis.
    """

    def __init__(self, jumps: Jumps, rates: Rates, lattice: Lattice, keys: np.ndarray, threads: int) -> None:
        self.jumps, self.rates, self.lattice, self.keys, self.threads = jumps, rates, lattice, keys, threads
        cuts = self._cuts()
        self.tiles, self.entries = (
            Blocks(cuts, threads),
            Blocks([WIDTH * (x + 1) for x in cuts], threads),
        )
        changes = np.unique(np.vstack([self.jumps.changes, lattice.axis, -lattice.axis]), axis=0)
        changes = changes[changes.any(axis=1)]
        # Longer steps along the axis go between `up` and `down`, where the factorisation leaves them out.
        shifts = lattice.shifts(changes)
        is_along = ~lattice.coordinates(changes)[:, :-1].any(axis=1)
        self.changes = changes[np.argsort(-np.where(is_along & (abs(shifts) > 1), 0, shifts))]
        self.shifts = lattice.shifts(self.changes)
        self.up, self.down = (int(np.argmax(self.shifts == step)) for step in (1, -1))

        patterns, groups, self._firsts = self._patterns()
        ends = np.cumsum([1, *(len(x) for x, _ in self._firsts for _ in range(2))])
        starts, self._part = ends[:-1].reshape(-1, 2).T.copy(), WIDTH << int(ends[-1]).bit_length()
        self.outgoing, self.incoming = (
            np.empty((len(keys), len(changes), 2), dtype=np.uint32) for _ in range(2)
        )
        for links, shifts, first in zip(
            (self.outgoing, self.incoming), (self.shifts, -self.shifts), starts, strict=True
        ):
            self.tiles.run(kernels.link, keys, shifts, patterns, groups, first, self._part, links)
        self._evaluate()

    @classmethod
    def holding(cls, graph: StateGraph, vector: SparseVector) -> tuple[Stencil, np.ndarray]:
        """The stencil for the graph's rates on the tiles of these states, and the vector on it."""
        firings = graph.sampled_rates(vector.states).sum(axis=0)
        lattice, keys, p = tiled(
            vector.states, vector.probabilities, graph.jumps.changes[np.argsort(-firings, kind="stable")]
        )
        return cls(graph.jumps, graph.propensities, lattice, keys, graph.threads), p

    def at(self, rates: Rates) -> Stencil:
        """The same tiles at other rates."""
        if rates.formulas != self.rates.formulas:  # which may read other species
            return Stencil(self.jumps, rates, self.lattice, self.keys, self.threads)
        other = copy(self)
        other.rates, other.runs = rates, self.runs
        other._evaluate()
        return other

    @cached_property
    def runs(self) -> tuple[np.ndarray, np.ndarray]:
        """The first key and the length of each run of neighbouring tiles."""
        firsts = np.flatnonzero(np.diff(self.keys, prepend=-2 * WIDTH) != WIDTH)
        return self.keys[firsts], np.diff(firsts, append=len(self)).astype(np.uint32)

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def work(self) -> float:
        """Of a product, in the time that a list of states takes to follow one jump."""
        return len(self) * (len(self.changes) + 4) + 5000.0

    def zeros(self) -> np.ndarray:
        return np.zeros(WIDTH * (len(self) + 2))

    def states(self, places: np.ndarray) -> np.ndarray:
        """The counts at these places of a vector."""
        return self.lattice.states(self.keys[places // WIDTH - 1] + places % WIDTH)

    def check(self, p: np.ndarray, negligible: float) -> None:
        """Raise if a state whose propensity is not valid holds more than its share of a `negligible` mass."""
        for state in self.states(self._undefined[p[self._undefined] > negligible / len(p)][:1]):
            self.rates.refuse(state, self.jumps.possible(state[None])[0])

    def shifted_product(self, shift: float, x: np.ndarray, out: np.ndarray) -> np.ndarray:
        """(shift I - A) x."""
        self.tiles.run(kernels.shifted_product, self.incoming, self.table, self.exits, shift, x, out)
        return out

    def listed(self, p: np.ndarray) -> SparseVector:
        """The states at which a vector is positive."""
        places = np.flatnonzero(p > 0)
        return SparseVector(self.states(places), p[places])

    def sample(self) -> np.ndarray:
        """Some states from all over the tiles, for messages."""
        return np.maximum(self.lattice.states(self.keys[:: len(self) // _SAMPLE + 1]), 0)

    def fits(self, graph: StateGraph, tiles: int, vectors: int) -> bool:
        """Whether there is memory for a stencil of so many tiles, with so many vectors."""
        links_and_table = 16 * len(self.changes) + 2 * self.table.nbytes / len(self)
        return tiles * (8 * WIDTH * vectors + links_and_table + _SPARE_BYTES) <= graph.max_memory

    def check_memory(self, graph: StateGraph, tiles: int, vectors: int) -> None:
        if not self.fits(graph, tiles, vectors):
            raise graph.too_large(f"needs more than {WIDTH * len(self):,} states", self.sample())

    def _cuts(self) -> list[int]:
        """Between whole lines, so that no load straddles two blocks.

        As far as the blocks stay even, between values of the highest coordinates, which change most slowly.
        """
        count = min(1 << max(len(self) // _LEAST_BLOCK, 1).bit_length() - 1, _MOST_BLOCKS)
        cuts = [0, len(self)]
        for even in np.arange(1, count) * len(self) // count:
            for bits in np.cumsum(self.lattice.bits[::-1])[::-1]:
                start = self.keys[even] & -(1 << bits)
                cut = min(
                    np.searchsorted(self.keys, [start, start + (1 << bits)]), key=lambda x: abs(x - even)
                )
                if abs(cut - even) < len(self) / (4 * count):
                    break
            cuts.append(int(cut))
        return sorted(set(cuts))

    def _patterns(self) -> tuple[np.ndarray, np.ndarray, list[tuple[np.ndarray, tuple[int, ...]]]]:
        """Each tile's pattern for each group of species, and the group that each direction reads.

        Also, for each direction: the first state of a tile with each pattern, and the species of its group.
        """
        numbered: dict[tuple[int, ...], tuple[np.ndarray, np.ndarray]] = {}
        groups, firsts = [], []
        for change in self.changes:
            names = {name for r in self._reactions(change) for name in formula.names(self.rates.formulas[r])}
            read = tuple(
                k for k, name in enumerate(self.jumps.network.species) if name in names or change[k] < 0
            )
            if read not in numbered:
                numbered[read] = self._numbered(read)
            groups.append(list(numbered).index(read))
            firsts.append((numbered[read][1], read))
        return np.array([numbers for numbers, _ in numbered.values()]), np.array(groups), firsts

    def _reactions(self, change: np.ndarray) -> np.ndarray:
        return np.flatnonzero((self.jumps.changes == change).all(axis=1))

    def _evaluate(self) -> None:
        """Make the table: zeros, and then each direction's rates out of its patterns and into them."""
        table, start = np.zeros((kernels.PARTS, self._part // WIDTH, WIDTH)), 1
        for change, shift, (firsts, read) in zip(
            self.changes, self.shifts.tolist(), self._firsts, strict=True
        ):
            rates = self._rates_from(np.vstack([firsts, firsts - change]), self._reactions(change), read)
            for lane, some in zip((shift % WIDTH, -shift % WIDTH), rates.reshape(2, -1, WIDTH), strict=True):
                _, first, second, both = table[:, start : start + len(some)]
                both[:], split = some, WIDTH - lane
                first[:, :split], second[:, split:] = some[:, :split], some[:, split:]
                start += len(some)
        self.table, self.exits, self.leaks = table.ravel(), self.zeros(), self.zeros()
        self._undefined = np.zeros(0, dtype=np.int64)
        if np.isnan(table[-1, :start]).any():
            self.tiles.run(kernels.sum_rates, self.outgoing, self.table, self.exits, self.leaks)
            self._undefined, self.table = np.flatnonzero(np.isnan(self.exits)), np.nan_to_num(self.table)
        self.tiles.run(kernels.sum_rates, self.outgoing, self.table, self.exits, self.leaks)
        self.fastest = max(float(self.exits.max()), 1e-300)

    def _numbered(self, read: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """A number for each tile, the same where these species' counts are; and a state for each number."""
        codes, span = np.zeros(len(self), dtype=np.int64), 1
        for species in read:
            counts = self.lattice.counts(self.keys, species)
            counts -= counts.min()
            codes, span = codes + span * counts, span * (int(counts.max()) + 1)
            if span > WIDTH * len(self):
                present = distinct(codes)
                codes, span = np.searchsorted(present, codes), len(present)
        tiles = np.full(span, -1)
        tiles[codes] = np.arange(len(self))
        numbers = np.cumsum(tiles >= 0, dtype=np.int32) - 1
        return numbers[codes], self.lattice.states(self.keys[tiles[tiles >= 0]])

    def _rates_from(self, firsts: np.ndarray, reactions: np.ndarray, read: tuple[int, ...]) -> np.ndarray:
        """The summed propensities in the tiles that start at these states."""
        states = (firsts[:, None] + np.arange(WIDTH)[:, None] * self.lattice.axis).reshape(
            -1, firsts.shape[1]
        )
        possible = self.jumps.possible(states)[:, reactions] & (states[:, read] >= 0).all(
            axis=1, keepdims=True
        )
        some = replace(self.rates, formulas=tuple(self.rates.formulas[r] for r in reactions))
        return some.at(np.maximum(states, 0), possible).sum(axis=1).reshape(-1, WIDTH)

"""The generator on a set of tiles.

A propensity reads few species, so the tiles show few distinct patterns of rates. Each is evaluated once. A
jump then costs two bytes, where a sparse matrix takes twelve, and four jumps cost one instruction.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from cmeframework.engines.sparse.adaptive.budget import SparseVector
from cmeframework.engines.sparse.blocks import Blocks
from cmeframework.engines.sparse.tiled import kernels
from cmeframework.engines.sparse.tiled.lattice import Lattice, distinct, tiled
from cmeframework.engines.sparse.tiled.vectors import WIDTH
from cmeframework.model import formula

if TYPE_CHECKING:
    from cmeframework.engines.sparse.adaptive.state_graph import StateGraph

# Blocks do not depend on the number of threads, so that results do not. One of this many tiles takes a few
# times as long as handing it to a thread does.
_LEAST_BLOCK, _MOST_BLOCKS = 1 << 14, 8
_SAMPLE = 1000  # states, enough to tell fast reactions from slow ones
_SPARE_BYTES = 80  # for each tile: its key, and the arrays that make the next stencil


class Stencil:
    """Directions are the distinct changes of the reactions, by falling shift of the key.

    Attributes
    ----------
    keys
        Of the tiles, sorted.
    exits, leaks
        For each state, the rate of all its jumps, and of those to states that are absent.
    tiles, entries
        The blocks for threads, as ranges of tiles and of the entries of vectors.
    up, down
        The directions of a step along the axis.
    """

    def __init__(self, graph: StateGraph, lattice: Lattice, keys: np.ndarray) -> None:
        self.jumps, self.rates, self.lattice, self.keys = graph.jumps, graph.propensities, lattice, keys
        cuts = self._cuts()
        self.tiles, self.entries = (
            Blocks(cuts, graph.threads),
            Blocks([WIDTH * (x + 1) for x in cuts], graph.threads),
        )
        changes = np.unique(np.vstack([self.jumps.changes, lattice.axis, -lattice.axis]), axis=0)
        changes = changes[changes.any(axis=1)]
        # Longer steps along the axis go between `up` and `down`, where the factorisation leaves them out.
        shifts = lattice.shifts(changes)
        is_along = ~lattice.coordinates(changes)[:, :-1].any(axis=1)
        self.changes = changes[np.argsort(-np.where(is_along & (abs(shifts) > 1), 0, shifts))]
        self.shifts = lattice.shifts(self.changes)
        self.up, self.down = (int(np.argmax(self.shifts == step)) for step in (1, -1))

        patterns, groups, starts, table = self._patterns()
        self.outgoing, self.incoming = (
            np.empty((len(keys), len(changes), 2), dtype=np.uint32) for _ in range(2)
        )
        for links, shifts, first in zip(
            (self.outgoing, self.incoming), (self.shifts, -self.shifts), starts, strict=True
        ):
            self.tiles.run(kernels.link, keys, shifts, patterns, groups, first, links)
        self.exits, self.leaks = self.zeros(), self.zeros()
        self._undefined = np.zeros(0, dtype=np.int64)
        if np.isnan(table).any():
            self.tiles.run(kernels.sum_rates, self.outgoing, table, self.exits, self.leaks)
            self._undefined = np.flatnonzero(np.isnan(self.exits))
        self.table = np.nan_to_num(table)
        self.tiles.run(kernels.sum_rates, self.outgoing, self.table, self.exits, self.leaks)

    @classmethod
    def holding(cls, graph: StateGraph, vector: SparseVector) -> tuple[Stencil, np.ndarray]:
        """The stencil for the graph's rates on the tiles of these states, and the vector on it."""
        some = slice(None, None, len(vector.states) // _SAMPLE + 1)
        rates = graph.propensities.at(vector.states[some], graph.jumps.possible(vector.states[some]))
        firings = np.nan_to_num(rates).sum(axis=0)
        lattice, keys, p = tiled(vector.states, vector.probabilities, graph.jumps.changes, firings)
        return cls(graph, lattice, keys), p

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

    def check(self, p: np.ndarray) -> None:
        """Raise if probability has reached a state whose propensity is not valid."""
        for state in self.states(self._undefined[p[self._undefined] > 0][:1]):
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

    def check_memory(self, graph: StateGraph, tiles: int, vectors: int) -> None:
        """Raise unless a stencil of so many tiles fits, with so many vectors."""
        if tiles * (8 * WIDTH * vectors + 16 * len(self.changes) + _SPARE_BYTES) > graph.max_memory:
            raise graph.too_large(f"needs more than {WIDTH * len(self):,} states", self.sample())

    def _cuts(self) -> list[int]:
        """Between whole lines, so that no load straddles two blocks."""
        count = min(1 << max(len(self) // _LEAST_BLOCK, 1).bit_length() - 1, _MOST_BLOCKS)
        lines = self.keys[np.arange(count) * len(self) // count] & -(1 << self.lattice.bits[-1])
        return [*distinct(np.searchsorted(self.keys, lines)).tolist(), len(self)]

    def _patterns(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Each tile's pattern for each group of species that some direction reads, and the table of rates."""
        species = self.jumps.network.species
        numbered: dict[tuple[int, ...], tuple[np.ndarray, np.ndarray]] = {}
        groups, starts, rows = [], [], [np.zeros((1, kernels.ROWS, WIDTH))]
        for change, shift in zip(self.changes, self.shifts.tolist(), strict=True):
            (reactions,) = np.nonzero((self.jumps.changes == change).all(axis=1))
            names = {name for r in reactions for name in formula.names(self.rates.formulas[r])}
            read = tuple(k for k, name in enumerate(species) if name in names or change[k] < 0)
            if read not in numbered:
                numbered[read] = self._numbered(read)
            groups.append(list(numbered).index(read))
            firsts = numbered[read][1]
            for origins, lane in ((firsts, shift % WIDTH), (firsts - change, -shift % WIDTH)):
                in_first = np.arange(WIDTH) + lane < WIDTH
                masks = np.array([np.zeros(WIDTH), in_first, ~in_first, np.ones(WIDTH)], dtype=bool)
                starts.append(sum(map(len, rows)))
                rows.append(np.where(masks, self._rates_from(origins, reactions, read)[:, None], 0.0))
        patterns = np.array([numbers for numbers, _ in numbered.values()])
        return patterns, np.array(groups), np.reshape(starts, (-1, 2)).T.copy(), np.concatenate(rows).ravel()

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

"""What happens to a batch's vectors within a stage: stretches of constant rates, and timed events.

A move carries vectors forward in place. For one chunk it also carries a message back in place, and tells how
often the paths from the vector `start` to that message visit each state.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

import numpy as np

from cmeframework.engines.sparse.batched.generator import BatchedGenerator, Piece, overlap
from cmeframework.engines.sparse.batched.lanes import LANES
from cmeframework.engines.sparse.batched.triangular import (
    LEAST_TICKS,
    MOST_TICKS,
    equivalent_terms,
    progress_weights,
)
from cmeframework.errors import ModelError
from cmeframework.spaces.state_index import ABSENT

if TYPE_CHECKING:
    from cmeframework.model.events import Reset

_CALL_WORK = 3e4  # the Python around a move, in jumps followed


class Move(Protocol):
    def forward(self, vectors: np.ndarray, failed: np.ndarray) -> None: ...

    def backward(self, start: np.ndarray, message: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """The visits (states × lanes), and each lane's relative error if no cutoff bounds that."""

    def work(self) -> float:
        """For one chunk, in jumps followed."""


@dataclass(frozen=True)
class Series:
    """Uniformization, which leaves out paths of probability `cutoff`."""

    generator: BatchedGenerator
    piece: Piece
    cutoff: float

    def forward(self, vectors: np.ndarray, failed: np.ndarray) -> None:
        self.generator.advance(vectors, self.piece, self.cutoff, failed)

    def backward(self, start: np.ndarray, message: np.ndarray) -> tuple[np.ndarray, float]:
        return self.generator.visits(start, message, self.piece, self.cutoff), 0.0

    def work(self) -> float:
        ticks, depth = self.generator.ticks(self.piece).max(), -math.log(self.cutoff)
        return _work(self.generator, ticks + math.sqrt(2 * ticks * depth) + depth / 4)


@dataclass(frozen=True)
class Resolvents:
    """The same for a triangular generator, in the lanes that have `ticks`."""

    generator: BatchedGenerator
    piece: Piece
    ticks: np.ndarray
    excess: float

    def forward(self, vectors: np.ndarray, failed: np.ndarray) -> None:
        assert self.generator.triangular
        self.generator.triangular.advance(vectors, self.piece, self.ticks, self.excess)

    def backward(self, start: np.ndarray, message: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        assert self.generator.triangular
        shares = self.generator.triangular.occupancy(start, message, self.piece, self.ticks, self.excess)
        shares /= overlap(start, message)
        # A path is somewhere at every time. The errors weigh differently in this sum, so that they show.
        totals = np.einsum("il->l", shares)
        return shares * self.ticks, np.where(totals > 0, np.abs(totals - 1), 0)

    def work(self) -> float:
        return _work(self.generator, equivalent_terms(self.ticks.max()))


@dataclass(frozen=True)
class Relocation:
    """A timed event in some lanes. What lands outside the generator's states is lost."""

    generator: BatchedGenerator
    reset: Reset
    lanes: Sequence[int]

    def forward(self, vectors: np.ndarray, failed: np.ndarray) -> None:
        chunks, lanes = np.divmod(self.lanes, LANES)
        before, after = vectors[chunks, :-1, lanes], np.zeros((len(lanes), vectors.shape[1]))
        try:
            occupied, targets = self._jumps(before.sum(axis=0) > 0)
        except ModelError:  # a filter of its own tells whether the point's paths get to such a state
            failed[chunks, lanes] = True
            return
        np.add.at(after.T, targets, before.T[occupied])
        vectors[chunks, :, lanes] = after

    def backward(self, start: np.ndarray, message: np.ndarray) -> tuple[np.ndarray, float]:
        occupied, targets = self._jumps(start[0][:-1, self.lanes].any(axis=1))
        later = message[0][targets[:, None], self.lanes]
        message[0][:, self.lanes] = 0
        message[0][occupied[:, None], self.lanes] = later
        return (start * message)[0, :-1] / overlap(start, message), 0.0

    def work(self) -> float:
        return _work(self.generator, 10.0)  # a look-up of each state costs as much as this many terms

    def _jumps(self, is_occupied: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        occupied = np.flatnonzero(is_occupied)
        targets = self.generator.index.find(self.reset.apply(self.generator.states[occupied]))
        return occupied[targets != ABSENT], targets[targets != ABSENT]


def flows(
    generator: BatchedGenerator, piece: Piece, cutoff: float, parts: int, excess: float
) -> Iterator[Move]:
    """The cheaper way over a piece for each lane. Resolvents take it in `parts`."""
    if progress_weights(generator.factored.jumps.changes) is not None:
        ticks = generator.ticks(piece) / parts
        ticks[(ticks < LEAST_TICKS) | (ticks > MOST_TICKS)] = 0
        if ticks.any() and generator.triangular:
            yield from [
                Resolvents(generator, Piece(piece.table, piece.duration / parts), ticks, excess)
            ] * parts
            piece = Piece(piece.table, np.where(ticks > 0, 0, piece.duration))
    if piece.duration.any():
        yield Series(generator, piece, cutoff)


def _work(generator: BatchedGenerator, terms: float) -> float:
    return _CALL_WORK + terms * (len(generator.shapes) + len(generator))

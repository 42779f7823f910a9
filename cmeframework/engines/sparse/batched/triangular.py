"""Networks without cycles, such as epidemics, whose generator is triangular in a suitable order of states."""

from __future__ import annotations

from functools import cached_property, lru_cache
from typing import TYPE_CHECKING

import numpy as np

from cmeframework.engines.sparse.batched.lanes import LANES
from cmeframework.engines.sparse.batched.resolvents import Rows, circle, in_rows, invert

if TYPE_CHECKING:
    from cmeframework.engines.sparse.batched.generator import BatchedGenerator, Piece

LEAST_TICKS = 30.0  # the series then has some 65 terms, which cost as much as the fewest nodes there are
MOST_TICKS = 1e6  # the 2,000 nodes of this many add up more round-off than is allowed for
_TERMS_PER_NODE = 2.0  # a substitution in complex numbers, beside a product in real ones
_TIE_BREAK = 1e-7  # small beside a jump's progress of 1, for counts up to millions
_NONE = np.empty((0, LANES))


class TriangularGenerator:
    """Advances a generator's vectors by sums of resolvents. `ticks` of 0 leave a lane as it is."""

    def __init__(self, generator: BatchedGenerator, order: np.ndarray, places: np.ndarray) -> None:
        self._order, self._edges = order, (generator.sources, generator.channels, generator.shapes)
        inner = np.flatnonzero(generator.targets < len(generator))
        self._ends = places.take(generator.sources.take(inner)), places.take(generator.targets.take(inner))
        self._rates = generator.channels.take(inner), generator.shapes.take(inner)

    @classmethod
    def of(cls, generator: BatchedGenerator) -> TriangularGenerator | None:
        """None if jumps can lead back to a state."""
        if (weights := progress_weights(generator.factored.jumps.changes)) is None:
            return None
        order = np.argsort(generator.states @ weights)
        places = np.empty_like(order)
        places[order] = np.arange(len(order))
        found = cls(generator, order, places)
        return found if np.less(*found._ends).all() else None  # an event on the counts may lead back

    def advance(self, vectors: np.ndarray, piece: Piece, ticks: np.ndarray, excess: float) -> None:
        """Carry `vectors` over a piece in place."""
        matrix = self._order, self._edges, self._forward, self._forward
        for chunk in np.flatnonzero(ticks.any(axis=1)):
            exposures = piece.table[chunk] * (piece.duration[chunk] * (ticks[chunk] > 0))
            invert(*matrix, exposures, ticks[chunk], excess, vectors[chunk], _NONE, _NONE)

    def occupancy(
        self, start: np.ndarray, message: np.ndarray, piece: Piece, ticks: np.ndarray, excess: float
    ) -> np.ndarray:
        """Carry one chunk's `message` back in place. Returns the mean over time of vector × message."""
        occupancy, exposures = (
            np.zeros((len(self._order), LANES)),
            piece.table * (piece.duration * (ticks > 0)),
        )
        matrix = self._order, self._edges, self._forward, self._backward
        invert(*matrix, exposures[0], ticks[0], excess, start[0], message[0], occupancy)
        return occupancy

    @cached_property
    def _forward(self) -> Rows:
        return in_rows(*self._ends[::-1], *self._rates, len(self._order))

    @cached_property
    def _backward(self) -> Rows:
        return in_rows(*self._ends, *self._rates, len(self._order))


def equivalent_terms(ticks: float) -> float:
    """The length of a series that costs as much as the resolvents for so many ticks."""
    return _TERMS_PER_NODE * circle(ticks, 1.0)[1]


def progress_weights(changes: np.ndarray) -> np.ndarray | None:
    """Weights of the counts whose sum every reaction raises, if there are any."""
    return _progress_weights(changes.tobytes(), changes.shape)


@lru_cache(maxsize=32)
def _progress_weights(packed_changes: bytes, shape: tuple[int, int]) -> np.ndarray | None:
    from scipy.optimize import linprog

    changes = np.frombuffer(packed_changes, dtype=np.int64).reshape(shape)
    if not changes.size:
        return None
    # The least progress keeps the matrix's band narrow, and so does a fixed order among states that tie.
    found = linprog(changes.sum(axis=0), -changes, -np.ones(len(changes)), bounds=(None, None))
    return found.x + _TIE_BREAK * np.sqrt(np.arange(shape[1])) if found.success else None

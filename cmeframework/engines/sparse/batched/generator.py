"""The jumps within a fixed list of states, for any batch of parameter points."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cmeframework.engines.protocol import Settings
from cmeframework.engines.sparse import magnus
from cmeframework.engines.sparse.batched.intervals import FactoredPropensities
from cmeframework.engines.sparse.batched.kernels import MOST_TICKS, advance, sliced
from cmeframework.engines.sparse.batched.lanes import LANES, to_lanes
from cmeframework.engines.sparse.batched.points import Points
from cmeframework.engines.sparse.batched.resolvents import fastest_exits
from cmeframework.engines.sparse.batched.triangular import TriangularGenerator
from cmeframework.errors import TooLargeError
from cmeframework.spaces.state_index import StateIndex

_MOST_WORK = 3e8  # jumps followed in one kernel call
_STIFF_TICKS = 20_000  # a lane that needs more in one piece, and more than _STIFF_WORK, is stiff
_STIFF_WORK = 3e7  # about what implicit steps cost for the points of a chunk, one by one
_TABLE_ENTRIES = 1 << 20  # 8 MB at a time
_NO_SUMS = np.empty((0, 0, LANES))


class Piece(NamedTuple):
    """A time with constant rates: their scales (chunk, channel, lane), and its length (chunk, lane)."""

    table: np.ndarray
    duration: np.ndarray


class BatchedGenerator:
    """Edges with the rates `shapes` × a table's row `channels`.

    A reaction has one channel, or one for each value of the counts that are entangled with its
    parameters. Vectors have a last row for the sink, which stands for all other states of the space. It
    collects what leaves the list if `with_sink` is true, and otherwise stays 0.
    """

    def __init__(self, factored: FactoredPropensities, states: np.ndarray, with_sink: bool = False) -> None:
        self.factored, self.index, self._with_sink = factored, StateIndex(states), with_sink
        self.states, shapes = self.index.states, factored.shapes_at(states)
        self._invalid = bool(np.isnan(shapes.sum()))
        targets, firing = factored.jumps.targets(states, shapes > 0, self.index.find)
        edges = np.flatnonzero(firing)
        self.sources = (edges // max(firing.shape[1], 1)).astype(np.uint32)
        self.shapes = shapes.ravel().take(edges)
        self.targets = np.minimum(
            targets.ravel().take(edges).view(np.uint32), len(states)
        )  # ABSENT is the largest
        if with_sink and factored.jumps.boxed:
            self.targets[factored.jumps.leave_box(states, firing).ravel().take(edges)] += 1
        self.channels, self._counts = self._number_channels(edges - self.sources * np.int64(firing.shape[1]))

    def __len__(self) -> int:
        return len(self.states)

    @property
    def rim(self) -> np.ndarray:
        """The states from which a jump leads to the sink."""
        return np.unique(self.sources[self.targets == len(self)])

    @cached_property
    def reactions(self) -> np.ndarray:
        """Each channel's reaction."""
        return np.repeat(np.arange(len(self._counts)), list(map(len, self._counts)))

    def pieces(self, points: Points, knots: np.ndarray, failed: np.ndarray) -> Iterator[Piece]:
        """The pieces between `knots`, which may have a column for each point.

        Lanes with a rate that is not valid are marked as `failed`.
        """
        knots = knots.reshape(len(knots), -1)
        steps = (knots[1:] - knots[:-1]).reshape(len(knots) - 1, -1, min(knots.shape[1], LANES))
        if not steps.any():
            return
        if not self.factored.varying:
            yield Piece(self.table(points, failed), np.where(failed, 0, steps.sum(axis=0)))
            return
        block = max(_TABLE_ENTRIES // (len(points) * max(sum(map(len, self._counts)), 1)), 1)
        for first in range(0, len(steps), block):
            some, lengths = knots[first : first + block + 1, None], steps[first : first + block]
            times = some[:-1] + (some[1:] - some[:-1]) * magnus.NODES[:, None]
            nodes, invalid = self._tables(points, times.reshape(-1, knots.shape[1]))
            failed |= (invalid | self._invalid) & lengths.any(axis=0)
            halves = np.maximum(magnus.MIXTURES @ nodes.reshape(len(lengths), 2, -1), 0).reshape(nodes.shape)
            for table, length in zip(halves, np.repeat(lengths / 2, 2, axis=0), strict=True):
                yield Piece(table, np.where(failed, 0, length))

    def ticks(self, piece: Piece) -> np.ndarray:
        """For each chunk and lane, the piece's length times the highest exit rate."""
        return fastest_exits((self.sources, self.channels, self.shapes), piece.table) * piece.duration

    @cached_property
    def triangular(self) -> TriangularGenerator | None:
        return TriangularGenerator.of(self)

    def table(self, points: Points, failed: np.ndarray) -> np.ndarray:
        """The channels' scales at time 0."""
        table, invalid = points.tables.get(self.factored) or self._tables(points, np.zeros(1))
        if not any(self.factored.entangled):
            points.tables[self.factored] = table, invalid
        failed |= self._invalid or invalid
        return table[0]

    def advance(
        self, vectors: np.ndarray, piece: Piece, cutoff: float, failed: np.ndarray, backward: bool = False
    ) -> None:
        """Carry `vectors` over a piece in place. Lanes that are too stiff for that are marked as `failed`."""
        matrix, left = self._backward if backward else self._forward, piece.duration.copy()
        at_once = max(int(_MOST_WORK / (MOST_TICKS * (len(self.shapes) + len(self) + 1))), 1)
        for first in range(0, len(vectors), at_once):
            part, calls = slice(first, first + at_once), 0
            while advance(*matrix, piece.table[part], left[part], cutoff, vectors[part], _NO_SUMS, False):
                calls += 1
                remains = vectors[part, :-1].sum(axis=1)
                left[part] *= remains > 1e-300
                # A lane ends when its time is up, or when all its probability has left.
                running = left[part] > 0
                done = np.maximum(
                    1 - left[part][running] / piece.duration[part][running], np.log(remains[running]) / -690
                )
                if calls > 1 and done.max(initial=0) < calls / self._most_calls:
                    failed[part] |= running
                    break

    def occupancy(self, start: np.ndarray, pieces: list[Piece], cutoff: float) -> np.ndarray:
        """States × lanes, for one chunk: roughly, how many ticks `start` spends in each state."""
        sums = np.zeros_like(start)
        for _ in self._steps(start, pieces, cutoff, sums):
            pass
        return (start + sums * MOST_TICKS**0.5)[0, :-1]

    def visits(self, start: np.ndarray, message: np.ndarray, piece: Piece, cutoff: float) -> np.ndarray:
        """States × lanes, for one chunk: how many ticks a path spends in each state, on average.

        Paths begin in the distribution `start`, and are weighed by `message`, which is carried back in place.
        """
        visits = np.zeros_like(start[0])
        for table, duration, ahead, ticks in reversed(list(self._steps(start, [piece], cutoff, _NO_SUMS))):
            blocks = 2 + int(ticks**0.5 / 2)  # each about as long as the number of ticks is uncertain
            powers, partial = np.zeros((2, blocks, *visits.shape))
            advance(*self._forward, table, duration.copy(), cutoff, ahead.copy(), powers, True)
            advance(*self._backward, table, duration, cutoff, message, partial, False)
            visits += np.einsum("bil,bil->il", powers, partial) / overlap(ahead, message)
        return visits[:-1]

    def _steps(
        self, start: np.ndarray, pieces: list[Piece], cutoff: float, sums: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, float]]:
        """Cut the pieces into steps of one kernel call: their tables, durations, starts and ticks."""
        for piece in pieces:
            speeds = fastest_exits((self.sources, self.channels, self.shapes), piece.table) + 1e-300
            count = min(
                int((speeds * piece.duration).max() / MOST_TICKS * 1.001) + 1,
                int(self._most_calls),
            )
            duration = np.minimum(piece.duration / count, 0.9999 * MOST_TICKS / speeds)
            for step in range(count):
                yield piece.table, duration.copy(), start, (speeds * duration).max()
                if len(sums) or piece is not pieces[-1] or step < count - 1:
                    start = start.copy()
                    advance(*self._forward, piece.table, duration.copy(), cutoff, start, sums, False)

    @property
    def _most_calls(self) -> float:
        return max(_STIFF_TICKS, _STIFF_WORK / (len(self.shapes) + len(self) + 100)) / MOST_TICKS

    @cached_property
    def _forward(self) -> tuple[np.ndarray, ...]:
        edges = self.sources, self.channels, self.shapes
        return *sliced(self.targets, *edges, len(self) + 1, len(self) + self._with_sink), *edges

    @cached_property
    def _backward(self) -> tuple[np.ndarray, ...]:
        rows = np.where(self.targets < len(self), self.sources, np.uint32(len(self)))
        matrix = sliced(rows, self.targets, self.channels, self.shapes, len(self) + 1, len(self))
        return *matrix, self.sources, self.channels, self.shapes

    def _number_channels(self, reactions: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """Each edge's channel, and for each reaction the entangled counts of its channels."""
        counts, within = [], np.zeros(len(reactions), dtype=np.uint32)
        for reaction, columns in enumerate(self.factored.entangled):
            counts.append(np.zeros((1, 0)))
            if columns:
                own, distinct = reactions == reaction, StateIndex(self.states[:0, columns])
                within[own] = distinct.add(self.states[self.sources[own]][:, columns])
                counts[-1] = distinct.states.copy()
        return np.cumsum([0, *map(len, counts)]).astype(np.uint32).take(reactions) + within, counts

    def _tables(self, points: Points, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(time, chunk, channel, lane), and the lanes in which one of them is not valid."""
        tables, row = np.empty((len(times), sum(map(len, self._counts)), len(points))), 0
        for reaction, counts in enumerate(self._counts):
            tables[:, row : row + len(counts)] = self.factored.scales_at(
                reaction, counts, points.values, times
            )
            row += len(counts)
        invalid = ~((tables >= 0) & (tables < 1e200)).all(axis=(0, 1))
        tables[:, :, invalid] = 0
        return to_lanes(tables), invalid.reshape(-1, LANES)


def check_memory(settings: Settings, sizes: Sequence[int]) -> None:
    """Refuse generators of these sizes if they, and the vectors of the largest, would not fit."""
    network = settings.space.network
    per_state = 32 * len(network.species) + 48 * len(network.reactions) + 300
    if sum(sizes) * per_state + 2000 * max(sizes) > settings.max_memory:
        raise TooLargeError(
            f"The likelihood needs {sum(sizes):,} states over all its times, too many for the sparse engine. "
            f"Try engine='tt', narrower bounds, or a max_memory above {settings.max_memory:.3g} bytes."
        )


def overlap(vector: np.ndarray, message: np.ndarray) -> np.ndarray:
    """Their inner product in each lane of one chunk, kept from being 0."""
    return np.maximum(np.einsum("cil,cil->l", vector, message), 1e-305)

"""The jumps within a fixed list of states, for any batch of parameter points."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cmeframework.solve.sparse import magnus
from cmeframework.solve.sparse.index import ABSENT, StateIndex
from cmeframework.solve.sparse.lane_kernels import MOST_TICKS, advance, counting_order
from cmeframework.solve.sparse.lanes import LANES, to_lanes
from cmeframework.solve.sparse.stages import Laws, Points

_MOST_WORK = 3e8  # jumps followed in one kernel call; a lane that needs many such calls is stiff
_STIFF_TICKS = 20_000
_TIME_BLOCKS = 10
_TABLE_ENTRIES = 1 << 20
_NO_SUMS = np.empty((0, 0, LANES))


class Piece(NamedTuple):
    """A time with constant rates: each channel's scale (chunk, channel, lane), and its length (chunk, lane)."""

    table: np.ndarray
    duration: np.ndarray


class Flow:
    """Edges with the rates `shapes` × a table's row `channels`.

    A reaction has one channel, or one for each value of the counts that are entangled with its
    parameters. Vectors have a last row for the sink, which stands for all other states.
    """

    def __init__(self, laws: Laws, states: np.ndarray, box_is_sink: bool = True) -> None:
        self.laws, self.index, self.states = laws, StateIndex(states), states
        shapes = laws.shapes_at(states)
        self.invalid = bool(np.isnan(shapes).any())
        targets, firing = laws.jumps.targets(states, shapes > 0, self.index.find)
        edges = np.flatnonzero(firing)
        self.sources, reactions = (x.astype(np.uint32) for x in np.divmod(edges, max(firing.shape[1], 1)))
        self.shapes, targets = shapes.ravel().take(edges), targets.ravel().take(edges)
        self.targets = np.where(targets == ABSENT, len(states), targets).astype(np.uint32)
        if not box_is_sink and laws.jumps.boxed:
            # What leaves a fixed box is gone by the user's choice, and goes to a row that nothing reads.
            wider = StateIndex(states)
            beyond = laws.jumps.targets(states, firing, wider.add)[0].ravel().take(edges)
            self.targets[laws.jumps.outside(wider.states)[beyond]] = len(states) + 1
        self.channels, self._counts = self._number_channels(reactions)

    def __len__(self) -> int:
        return len(self.states)

    @property
    def nbytes(self) -> int:
        return 3 * self.states.nbytes + 36 * len(self.shapes)

    def pieces(self, points: Points, knots: np.ndarray, failed: np.ndarray) -> Iterator[Piece]:
        """The pieces between `knots`. Lanes with a rate that is not valid stand still, and are marked as `failed`."""
        if knots[0] == knots[-1]:
            return
        if not self.laws.varying:
            yield Piece(self.table(points, failed), np.full(failed.shape, knots[-1] - knots[0]))
            return
        block = max(_TABLE_ENTRIES // (len(points) * sum(map(len, self._counts))), 1)
        for first in range(0, len(knots) - 1, block):
            lengths = np.diff(some := knots[first : first + block + 1])
            nodes, invalid = self._tables(points, (some[:-1, None] + lengths[:, None] * magnus.NODES).ravel())
            failed |= invalid
            halves = np.maximum(magnus.MIXTURES @ nodes.reshape(len(lengths), 2, -1), 0).reshape(nodes.shape)
            for table, length in zip(halves, np.repeat(lengths / 2, 2), strict=True):
                yield Piece(table, np.full(failed.shape, length))

    def table(self, points: Points, failed: np.ndarray) -> np.ndarray:
        """The channels' scales at time 0."""
        table, invalid = points.tables.get(self.laws) or self._tables(points, np.zeros(1))
        if not any(self.laws.entangled):
            points.tables[self.laws] = table, invalid
        failed |= invalid | self.invalid
        return table[0]

    def advance(
        self,
        vectors: np.ndarray,
        piece: Piece,
        cutoff: float,
        failed: np.ndarray,
        *,
        backward: bool = False,
        sink: bool = False,
    ) -> None:
        """Carry `vectors` over a piece in place. Lanes that are too stiff for that are marked as `failed`."""
        starts, *matrix = self._backward if backward else self._forward
        starts, left = starts if sink else starts[:-1], piece.duration.copy()
        at_once = max(int(_MOST_WORK / (MOST_TICKS * (len(self.shapes) + len(self)))), 1)
        for first in range(0, len(vectors), at_once):
            part, calls = slice(first, first + at_once), 0
            while advance(
                starts, *matrix, piece.table[part], left[part], cutoff, vectors[part], _NO_SUMS, False
            ):
                calls += 1
                left[part] *= vectors[part, :-1].max(axis=1) > 1e-300
                if self._hopeless(calls, left[part] / piece.duration[part], vectors[part]):
                    failed[part] |= left[part] > 0
                    break

    def visits(self, start: np.ndarray, end: np.ndarray, pieces: list[Piece], cutoff: float) -> np.ndarray:
        """States × lanes, for one chunk: how many ticks a path spends in each state, on average.

        Paths begin in the law `start`, and are weighed by `end` at their last state.
        """
        visits, steps, ahead = _normalised(start[0] * end[0]) * (not pieces), [], start.copy()
        for piece in pieces:
            left, unfinished = piece.duration.copy(), True
            while unfinished and len(steps) < len(pieces) * self._most_calls:
                steps.append((piece.table, before := left.copy(), ahead.copy()))
                unfinished = self._run(
                    self._forward, piece.table, left, cutoff, ahead, len(steps) < 2 and piece is pieces[-1]
                )
                before -= left
        behind = end.copy()
        for table, duration, ahead in reversed(steps):
            powers, partial = np.zeros((2, _TIME_BLOCKS, *ahead.shape[1:]))
            advance(
                self._forward[0][:-1],
                *self._forward[1:],
                table,
                duration.copy(),
                cutoff,
                ahead.copy(),
                powers,
                True,
            )
            advance(
                self._backward[0][:-1],
                *self._backward[1:],
                table,
                duration * (1 - 1e-12),
                cutoff,
                behind,
                partial,
                False,
            )
            visits += np.einsum("bil,bil->il", powers, partial) / np.maximum(
                np.einsum("cil,cil->l", ahead, behind), 1e-305
            )
        return visits[:-1]

    def occupancy(self, start: np.ndarray, pieces: list[Piece], cutoff: float) -> np.ndarray:
        """States × lanes, for one chunk: about how many ticks the law `start` spends in each state."""
        vectors, total = start.copy(), start.copy()
        for piece in pieces:
            left, calls, unfinished = piece.duration.copy(), 0, True
            while unfinished and (calls := calls + 1) <= self._most_calls:
                partial = np.zeros_like(total)
                unfinished = advance(
                    self._forward[0][:-1],
                    *self._forward[1:],
                    piece.table,
                    left,
                    cutoff,
                    vectors,
                    partial,
                    False,
                )
                total += partial * MOST_TICKS**0.5
        return total[0, :-1]

    def _run(
        self,
        matrix: tuple[np.ndarray, ...],
        table: np.ndarray,
        left: np.ndarray,
        cutoff: float,
        vectors: np.ndarray,
        last: bool,
    ) -> bool:
        """One kernel call. If it is the `last` and one call will do, its result is not needed."""
        if last and not advance(
            matrix[0][:1], *matrix[1:], table, left.copy(), 1.0, vectors.copy(), _NO_SUMS, False
        ):
            left[:] = 0
            return False
        return advance(matrix[0][:-1], *matrix[1:], table, left, cutoff, vectors, _NO_SUMS, False)

    @property
    def _most_calls(self) -> float:
        return max(_STIFF_TICKS, _MOST_WORK / (len(self.shapes) + len(self) + 100)) / MOST_TICKS

    def _hopeless(self, calls: int, share_left: np.ndarray, vectors: np.ndarray) -> bool:
        """Whether no lane will finish, or die out, within the calls allowed."""
        running = share_left > 0
        if calls < 2 or not running.any():
            return False
        decay = -np.log(np.maximum(vectors[:, :-1].sum(axis=1), 1e-300)) / 690
        return (
            calls >= self._most_calls
            or np.maximum(1 - share_left, decay)[running].max() < calls / self._most_calls
        )

    @cached_property
    def _forward(self) -> tuple[np.ndarray, ...]:
        starts = _row_starts(self.targets, len(self) + 2)
        order = counting_order(self.targets, starts)
        sources = self.sources.take(order)
        return starts[:-1], sources, self.channels.take(order), self.shapes.take(order), sources

    @cached_property
    def _backward(self) -> tuple[np.ndarray, ...]:
        return (
            _row_starts(self.sources, len(self) + 1),
            self.targets,
            self.channels,
            self.shapes,
            self.sources,
        )

    def _number_channels(self, reactions: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """Each edge's channel, and for each reaction the entangled counts of its channels."""
        counts, within = [], np.zeros_like(reactions)
        for reaction, columns in enumerate(self.laws.entangled):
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
            tables[:, row : row + len(counts)] = self.laws.scales_at(reaction, counts, points.values, times)
            row += len(counts)
        invalid = ~((tables >= 0) & (tables < 1e200)).all(axis=(0, 1)) | (self.invalid and self.laws.varying)
        tables[:, :, invalid] = 0
        return to_lanes(tables), invalid.reshape(-1, LANES)


def _row_starts(rows: np.ndarray, size: int) -> np.ndarray:
    return np.concatenate(([0], np.cumsum(np.bincount(rows, minlength=size)))).astype(np.uint64)


def _normalised(weights: np.ndarray) -> np.ndarray:
    return weights / np.maximum(weights.sum(axis=0), 1e-305)

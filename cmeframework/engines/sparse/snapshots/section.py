"""One stage of a solve for many points, on states that are grown until the points lose little."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from cmeframework.engines.evaluation import ERROR_PER_TOL
from cmeframework.engines.sparse.batched.generator import BatchedGenerator
from cmeframework.engines.sparse.batched.lanes import from_lanes, to_lanes
from cmeframework.spaces.state_index import ABSENT, StateIndex

if TYPE_CHECKING:
    from collections.abc import Callable

    from scipy.sparse import csr_array

    from cmeframework.engines.sparse.batched.intervals import Stage
    from cmeframework.engines.sparse.batched.points import Points

_MOST_DIVISIONS = 4096  # steps of order 4 have then reached round-off
_FAR_SHORT = 1e-3  # while more is lost the states are doubled; after that a fifth more is tried


@dataclass(frozen=True)
class SnapshotStage:
    """A stage on its states. `columns` are the species whose marginal is wanted at its end, if any.

    Distributions are arrays of states × points. Those on its own states have a last row for the sink.
    """

    stage: Stage
    generator: BatchedGenerator
    columns: list[int] | None
    division: int = 1  # of the Magnus steps

    @cached_property
    def landing(self) -> np.ndarray:
        return self.stage.landing(self.generator.states)

    @cached_property
    def summation(self) -> tuple[np.ndarray, csr_array]:
        """The rows of counts of the marginal, and the matrix that sums a law into it."""
        counts, outside = self.landing[:, self.columns], self.stage.factored.jumps.outside(self.landing)
        rows = np.unique(counts[~outside], axis=0)
        return rows, _selection(np.where(outside, ABSENT, StateIndex(rows).find(counts)), len(rows))

    def entry(self, states: np.ndarray) -> csr_array:
        """The matrix that puts a law on `states` into this section. What is left out goes to the sink."""
        places = self.generator.index.find(states)
        places[(places == ABSENT) & ~self.stage.factored.jumps.outside(states)] = len(self.generator)
        return _selection(places, len(self.generator) + 1)

    def run(self, laws: np.ndarray, points: Points, cutoff: float, failed: np.ndarray) -> np.ndarray:
        """The laws at the end of the stage."""
        vectors, knots = to_lanes(laws), self.stage.divided(self.division).knots
        for piece in self.generator.pieces(points, knots, failed):
            self.generator.advance(vectors, piece, cutoff / (2 * len(knots)), failed)
        return from_lanes(vectors)

    def grown(
        self,
        states: np.ndarray,
        laws: np.ndarray,
        points: Points,
        depth: float,
        failed: np.ndarray,
        check_size: Callable[[int], None],
    ) -> SnapshotStage:
        """With enough states that one chunk, starting from `laws` on `states`, loses less than `depth`."""
        index = StateIndex(self.generator.states)
        index.add(states[laws.max(axis=1) > depth / (10 * len(laws))])
        while True:
            check_size(len(index))
            trial = replace(self._on(index.states), division=1)
            generator, start = trial.generator, trial.entry(states) @ laws
            start[-1] = 0
            loss = np.where(failed[0], 0, trial.run(start, points, depth, failed)[-1]).max()
            if loss <= depth and len(generator) == len(self.generator):
                return self
            visits = generator.occupancy(
                to_lanes(start), list(generator.pieces(points, self.stage.knots, failed)), depth
            )
            visits, rim = visits.max(axis=1), generator.rim
            if loss <= depth:
                return self._on(
                    generator.states[
                        (np.arange(len(generator)) < len(self.generator)) | (visits > depth / len(generator))
                    ]
                )
            front = rim[visits[rim] >= min(depth / len(rim), visits[rim].max())]
            index = _surrounded(generator, front, growth=2 if loss > _FAR_SHORT else 1.2)

    def refined(
        self, laws: np.ndarray, points: Points, cutoff: float, error: float, rarest: float, failed: np.ndarray
    ) -> tuple[SnapshotStage, np.ndarray]:
        """With Magnus steps short enough for one chunk; and the laws at the end.

        The probabilities err by `error` in all, and each above `rarest` by a small share of itself.
        """
        section = self
        while True:
            result = section.run(laws, points, cutoff, failed)
            if not self.stage.factored.varying or section.division > _MOST_DIVISIONS:
                return section, result
            finer = replace(section, division=2 * section.division).run(laws, points, cutoff, failed)
            change = np.where(failed[0], 0, np.abs(finer - result))[:-1]
            relative = (change / (finer[:-1] + rarest)).max(initial=0)
            ratio = max(change.sum(axis=0).max(), relative / ERROR_PER_TOL) / error
            if ratio <= 1:
                return section, result
            section = replace(section, division=int(np.ceil(section.division * min(1.1 * ratio**0.25, 8))))

    def _on(self, states: np.ndarray) -> SnapshotStage:
        laws = self.stage.factored
        return replace(
            self, generator=BatchedGenerator(laws, states[~laws.jumps.outside(states)], with_sink=True)
        )


def _surrounded(generator: BatchedGenerator, front: np.ndarray, growth: float) -> StateIndex:
    """The generator's states, and layers beyond its states `front` until there are `growth` times as many."""
    index, layer = StateIndex(generator.states), generator.states[front]
    while len(layer) and len(index) < growth * len(generator) + 50:
        done = len(index)
        generator.factored.successors(layer, index.add)
        layer = index.states[done:][~generator.factored.jumps.outside(index.states[done:])]
    return index


def _selection(places: np.ndarray, size: int) -> csr_array:
    """The matrix that adds entry i of a vector to the place `places[i]`, unless that is `ABSENT`."""
    from scipy.sparse import csr_array

    columns = np.flatnonzero(places != ABSENT)
    return csr_array((np.ones(len(columns)), (places[columns], columns)), shape=(size, len(places)))

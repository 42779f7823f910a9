"""A start whose counts are formulas of inferred parameters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from cmeframework.engines.sparse.batched.lanes import to_lanes
from cmeframework.engines.sparse.batched.start import FixedStart, Start
from cmeframework.model import formula
from cmeframework.spaces.state_index import ABSENT, StateIndex

if TYPE_CHECKING:
    from cmeframework.engines.protocol import Settings
    from cmeframework.engines.saving import Saved
    from cmeframework.engines.sparse.batched.points import Points
    from cmeframework.model import ReactionNetwork


def inferred_starts(settings: Settings, names: Sequence[str]) -> list[int]:
    """The columns of the species whose count at time 0 depends on one of the names."""
    network, initial = settings.space.network, settings.initial
    if not (initial is None or isinstance(initial, Mapping | str)):
        return []
    return [
        network.species.index(species)
        for species, start in network.initial_formulas.items()
        if not (
            formula.names(start).isdisjoint(names) or (isinstance(initial, Mapping) and species in initial)
        )
    ]


@dataclass(frozen=True, eq=False)
class InferredStart:
    """The species in `columns` start at each point's own counts, and the others as in `others`.

    It lists those of the `candidates` in which some point may start. While states are chosen for a few
    points, each may stand in for `neighbours` that start at nearby counts, so that their paths are kept too.
    """

    network: ReactionNetwork
    others: FixedStart
    columns: list[int]
    candidates: np.ndarray
    neighbours: Points | None = None

    @property
    def states(self) -> np.ndarray:
        return self._listed[0]

    def vectors(self, points: Points, failed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        low = high = self._counts(points)
        if self.neighbours:
            # Paths spread by about the root of a count, so the states are at most a few times as many.
            theirs, own = self._counts(self.neighbours)[None], low[:, None]
            near = np.where(
                (np.abs(theirs - own) <= np.sqrt(own) + 1).all(axis=2, keepdims=True), theirs, own
            )
            low, high = np.minimum(near.min(axis=1), low), np.maximum(near.max(axis=1), high)
        counts = self.states[:, None, self.columns]
        is_start = ((low <= counts) & (counts <= high)).all(axis=2)
        return to_lanes(self._listed[1][:, None] * is_start), np.zeros(len(points))

    def covering(self, points: Points, depth: float) -> InferredStart:
        return replace(self, others=self.others.covering(points, depth))

    def saved(self) -> Saved:
        return self.others.saved()

    def _counts(self, points: Points) -> np.ndarray:
        return self.network.initial_counts_at(points.values)[:, self.columns]

    @cached_property
    def _listed(self) -> tuple[np.ndarray, np.ndarray]:
        """The states, and their probabilities given the inferred counts."""
        masked = self.candidates.copy()
        masked[:, self.columns] = self.others.states[0, self.columns]
        rows = StateIndex(self.others.states).find(masked)
        return self.candidates[rows != ABSENT], self.others.probabilities[rows[rows != ABSENT]]


CourseStart = Start | InferredStart

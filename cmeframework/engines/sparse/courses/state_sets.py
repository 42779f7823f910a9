"""The states of each stage of a projection, and how much the points so far have needed them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from cmeframework.engines.saving import Saved, packed, unpacked
from cmeframework.engines.sparse.adaptive.state_graph import padded
from cmeframework.spaces.state_index import StateIndex

if TYPE_CHECKING:
    from cmeframework.engines.sparse.batched.intervals import FactoredPropensities, Stage
    from cmeframework.engines.sparse.courses.projection import Occupancy
    from cmeframework.engines.sparse.courses.start import CourseStart

RIM = 30.0  # a projection reaches to states that are needed this many times less than those of its core
LOOSEST_CUTOFF, DEEPEST_CUTOFF = 1e-3, 1e-290  # a looser one saves hardly a term; doubles end at 1e-308
_MOST_PARTS = 2**16  # each is then so short that the series takes over
_SEEDING_NEED = 0.3  # the neighbours of states that are needed less are not tried
_FREE_STATES, _FREE_STATES_PER_STAGE = 1500, 60  # these cost little beside the Python around them
_NEIGHBOUR_NEED = 1e-4  # a direct neighbour of the core stays in the rim down to this need
_SUPPORT_ARRAYS = ("states", "need", "searched")


@dataclass(frozen=True)
class Support:
    """The states of one stage. Those with a `need` above 1 are the core, and the others the rim."""

    states: np.ndarray
    need: np.ndarray
    searched: np.ndarray  # whether the state's neighbours have been tried

    @classmethod
    def untried(cls, states: np.ndarray) -> Support:
        return cls(states, np.zeros(len(states)), np.zeros(len(states), dtype=bool))

    def __len__(self) -> int:
        return len(self.states)

    def where(self, kept: np.ndarray) -> Support:
        return Support(self.states.compress(kept, axis=0), self.need[kept], self.searched[kept])

    def joined(self, states: np.ndarray) -> Support:
        index = StateIndex(self.states)
        index.add(states)
        return self._followed_by(index.states[len(self) :])

    def dilated(self, factored: FactoredPropensities, sideways: np.ndarray, layers: int) -> Support:
        """With the valid states within `layers` jumps, forwards or backwards, of those that are needed.

        `sideways` are further shifts, to states that only another start leads to.
        """
        index = StateIndex(self.states)
        seeds = (self.need >= min(_SEEDING_NEED, self.need.max(initial=0) / 1e3)) & (layers > 0)
        layer = self.states.compress(seeds, axis=0)
        for _ in range(layers):
            done = len(index)
            factored.successors(layer, index.add)
            index.add(layer, np.vstack([-factored.jumps.changes, sideways]))
            layer = index.states[done:]
            if len(index) > 8 * len(self) + 1000:
                break
        new = index.states[len(self) :]
        valid = ~(np.isnan(factored.shapes_at(new).sum(axis=1)) | factored.jumps.excluded(new))
        return replace(self, searched=seeds)._followed_by(new[valid])

    def trimmed(self, factored: FactoredPropensities, sideways: np.ndarray, least_need: float) -> Support:
        """The core and its rim. Only states that have been `searched` can be in the core.

        The rim must surround the core even where the need falls steeply, or a gap could not open there.
        """
        need = np.where(self.searched, self.need, np.minimum(self.need, 1.0))
        core, index, least = (
            self.states[need > 1],
            StateIndex(self.states),
            np.full(len(self) + 1, least_need),
        )
        least[factored.successors(core, index.find)] = min(_NEIGHBOUR_NEED, least_need)
        least[index.find(core, sideways)] = 0
        return replace(self, need=need).where(need > least[:-1])

    def need_at(self, states: np.ndarray) -> np.ndarray:
        return np.append(self.need, 0.0)[StateIndex(self.states).find(states)]

    def _followed_by(self, new: np.ndarray) -> Support:
        size = len(self) + len(new)
        return Support(
            np.concatenate([self.states, new]), padded(self.need, size), padded(self.searched, size)
        )


@dataclass(frozen=True)
class StateSets:
    """All that a projection is built from."""

    start: CourseStart
    start_depth: float  # the probability that the initial distribution may leave out
    stages: list[Stage]
    supports: list[Support]
    cutoffs: np.ndarray  # of each stage's Poisson series
    parts: np.ndarray  # into which its resolvents cut each stage
    division: int = 1  # of the Magnus steps

    def saved(self) -> Saved:
        return {
            "start": self.start.saved(),
            "start_depth": self.start_depth,
            "knots": packed([stage.knots for stage in self.stages]),
            **{name: packed([getattr(x, name) for x in self.supports]) for name in _SUPPORT_ARRAYS},
            "cutoffs": self.cutoffs,
            "parts": self.parts,
            "division": self.division,
        }

    @classmethod
    def restored(cls, saved: Saved, start: CourseStart, stages: list[Stage]) -> StateSets:
        return cls(
            start,
            float(saved["start_depth"]),
            [replace(x, knots=knots) for x, knots in zip(stages, unpacked(saved["knots"]), strict=True)],
            list(map(Support, *(unpacked(saved[name]) for name in _SUPPORT_ARRAYS))),
            saved["cutoffs"].copy(),
            saved["parts"].copy(),
            int(saved["division"]),
        )

    def core(self) -> StateSets:
        return replace(
            self, supports=[x.where(x.need > 1) for x in self.supports], cutoffs=self.cutoffs * RIM
        )

    def least_need(self) -> float:
        """Where the rim ends. A small projection can afford routes that only very different points take."""
        needs = np.concatenate([support.need for support in self.supports])
        surplus = len(needs) - _FREE_STATES - _FREE_STATES_PER_STAGE * len(self.supports)
        return min(np.partition(needs, surplus)[surplus], 1 / RIM) if surplus > 0 else 0.0

    def faded(self, factor: float) -> StateSets:
        """The same with less regard for the points that it was made for."""
        factor = max(factor, 1e-100)
        supports = [replace(x, need=x.need * factor) for x in self.supports]
        return replace(self, supports=supports, cutoffs=np.minimum(self.cutoffs / factor, LOOSEST_CUTOFF))

    def joined(self, other: StateSets) -> StateSets:
        return replace(
            self,
            start_depth=min(self.start_depth, other.start_depth),
            supports=[own.joined(x.states) for own, x in zip(self.supports, other.supports, strict=True)],
            cutoffs=np.minimum(self.cutoffs, other.cutoffs),
        )

    def unsearched_visits(self, occupancy: Occupancy) -> np.ndarray:
        """For each lane, the visits to states that belong in the core but whose neighbours are untried."""
        pairs = zip(self.supports, occupancy.visits, strict=True)
        return sum((visits[(x.need > 1) & ~x.searched].sum(axis=0) for x, visits in pairs), np.zeros(1))

    def judged(self, occupancy: Occupancy, allowed: np.ndarray, past: StateSets) -> StateSets:
        """With the needs and depths that an occupancy shows, or those of the past where they are greater."""
        allowed = np.where(occupancy.log_likelihoods > -np.inf, allowed, np.inf)
        # The states just under a threshold, which share the error, are a fraction of those above it.
        counts = sum(np.count_nonzero(visits > allowed * 1e-3, axis=0) for visits in occupancy.visits)
        scale = np.maximum(counts / 10, 10) / allowed
        supports = []
        for support, old, visits in zip(self.supports, past.supports, occupancy.visits, strict=True):
            need = (visits * scale).max(axis=1)
            if old.need.any():
                need = np.maximum(need, old.need_at(support.states))
            supports.append(replace(support, need=need))
        usable = allowed < np.inf
        share = allowed[usable] / (RIM * len(supports))
        is_rough = ~(occupancy.errors[:, usable] <= RIM * share).all(axis=1)
        return replace(
            self,
            supports=supports,
            parts=np.where(is_rough, np.minimum(self.parts * 2, _MOST_PARTS), self.parts),
            cutoffs=np.clip((occupancy.fits[:, usable] * share).min(axis=1), DEEPEST_CUTOFF, past.cutoffs),
            start_depth=float(
                np.clip((occupancy.start_fits[usable] * share).min(), 1e-200, past.start_depth)
            ),
        )

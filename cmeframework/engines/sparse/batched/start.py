"""The initial law at each point of a batch."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from cmeframework.engines.sparse.batched.generator import BatchedGenerator
from cmeframework.engines.sparse.batched.intervals import FactoredPropensities
from cmeframework.engines.sparse.batched.lanes import LANES, from_lanes, to_lanes
from cmeframework.engines.sparse.batched.points import Points, settings_at
from cmeframework.engines.sparse.engine import SparseEngine
from cmeframework.engines.sparse.stationary.balance import Balance
from cmeframework.spaces.jumps import Jumps
from cmeframework.spaces.state_index import ABSENT, StateIndex

if TYPE_CHECKING:
    from cmeframework.engines.protocol import Settings
    from cmeframework.engines.saving import Saved

SizeCheck = Callable[[int], None]  # raises if so many states are too many, before a law is solved on them

_MARGIN = 1e-2  # a support made for one point is this much deeper, so that it serves its neighbours


class FixedStart:
    """A law that the parameters do not change."""

    def __init__(self, settings: Settings, depth: float) -> None:
        self._settings, self._depth = settings, depth
        start = SparseEngine(replace(settings, tol=depth)).start()
        self.states, self.probabilities = start.states, start.probabilities

    def vectors(self, points: Points, failed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The probabilities of `states` (chunk, state, lane), and what each point's law leaves out."""
        return np.tile(self.probabilities[:, None], (len(points) // LANES, 1, LANES)), np.zeros(len(points))

    def covering(self, points: Points, depth: float, check_size: SizeCheck = lambda _: None) -> FixedStart:
        """A start that leaves out less than `depth` at these points."""
        return self if depth >= self._depth else FixedStart(self._settings, depth * _MARGIN)

    def saved(self) -> Saved:
        return {"depth": self._depth}


class StationaryStart:
    """Each point's stationary law, on a list of states that they share."""

    def __init__(self, settings: Settings, names: Sequence[str], states: np.ndarray) -> None:
        self._settings, self._names, self.states = settings, names, states
        space = settings.space.without_counters()
        network, states = space.network, states[:, : len(space.network.species)]
        self.generator = generator = BatchedGenerator(
            FactoredPropensities(Jumps(space), network.propensities, names), states, with_sink=True
        )
        self._inner = (generator.targets < len(generator)) & (generator.targets != generator.sources)
        if len(states):
            self._balance = Balance(
                states, generator.sources[self._inner], generator.targets[self._inner], settings.max_memory
            )
        self._rim = generator.rim

    def vectors(self, points: Points, failed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        generator, laws = self.generator, np.zeros((len(self.states), len(points)))
        if not len(generator):
            return to_lanes(laws), np.ones(len(points))
        table = from_lanes(generator.table(points, failed))
        shapes, channels = generator.shapes[self._inner], generator.channels[self._inner]
        for point in range(points.count):
            rates = shapes * table[channels, point]
            laws[:, point], residual = self._balance.solve(
                rates, leaks=None if self._balance.is_banded else self._leaks(table[:, point])
            )
            # A rate of 0 may cut the states in two, and then only a search can tell where the law lies.
            failed.flat[point] |= not (residual < 1e-9 and rates.all())
        laws[:, points.count :] = laws[:, [points.count - 1]]
        return to_lanes(np.nan_to_num(laws)), laws[self._rim].sum(axis=0)

    def _leaks(self, factors: np.ndarray) -> np.ndarray:
        generator = self.generator
        leaving = generator.targets == len(generator)
        rates = generator.shapes[leaving] * factors[generator.channels[leaving]]
        return np.bincount(generator.sources[leaving], rates, len(generator))

    def covering(
        self, points: Points, depth: float, check_size: SizeCheck = lambda _: None
    ) -> StationaryStart:
        start = self
        for _ in range(points.count):
            rims = start.vectors(points, points.flags())[1]
            if not rims.max() > depth:
                break
            at_point = settings_at(self._settings, self._names, points.rows[np.argmax(rims)], depth * _MARGIN)
            states, index = SparseEngine(at_point).stationary().states, StateIndex(start.states)
            if (index.find(states) != ABSENT).any():
                index.add(states)
                states = index.states.copy()
            check_size(len(states))
            start = StationaryStart(self._settings, self._names, states)
        return start

    def saved(self) -> Saved:
        return {"states": self.states}


Start = FixedStart | StationaryStart


def lane_start(settings: Settings, names: Sequence[str]) -> Start:
    if isinstance(settings.initial, str):
        return StationaryStart(
            settings, names, np.empty((0, len(settings.space.network.species)), dtype=np.int64)
        )
    return FixedStart(settings, settings.tol * _MARGIN)


def restored_start(settings: Settings, names: Sequence[str], saved: Saved) -> Start:
    if isinstance(settings.initial, str):
        return StationaryStart(settings, names, saved["states"].copy())
    return FixedStart(settings, float(saved["depth"]))

"""Parameter points of a batch, and the settings at one of them."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from cmeframework.engines.protocol import Settings
from cmeframework.engines.sparse.batched.lanes import LANES

if TYPE_CHECKING:
    from cmeframework.engines.sparse.batched.intervals import Leg


class Points:
    """Parameter values, with the last point repeated until they fill whole chunks."""

    def __init__(self, names: Sequence[str], points: np.ndarray) -> None:
        self.count = len(points)
        self.rows = points[np.minimum(np.arange(-(-self.count // LANES) * LANES), self.count - 1)]
        self.values = dict(zip(names, np.ascontiguousarray(self.rows.T), strict=True))
        self.tables: dict[Hashable, tuple[np.ndarray, np.ndarray]] = {}  # rates that many stages share
        self.legs: dict[
            Hashable, list[list[Leg]]
        ] = {}  # by timetable, where the points have their own switch times

    def __len__(self) -> int:
        return len(self.rows)

    def flags(self) -> np.ndarray:
        """A flag for each chunk and lane, all false."""
        return np.zeros((len(self) // LANES, LANES), dtype=bool)


@dataclass(frozen=True)
class Region:
    """The smallest box around some points."""

    low: np.ndarray
    high: np.ndarray

    @classmethod
    def around(cls, points: np.ndarray) -> Region:
        return cls(points.min(axis=0), points.max(axis=0))

    def including(self, points: np.ndarray) -> Region:
        return self.around(np.vstack([self.low, self.high, points]))

    def distances(self, points: np.ndarray) -> np.ndarray:
        """The logarithm of the largest factor between a parameter and its range; huge across zero."""
        nearest = np.clip(points, self.low, self.high)
        with np.errstate(all="ignore"):
            logs = np.abs(np.log(np.where(points == nearest, 1.0, points / nearest)))
        return np.nan_to_num(logs, nan=1e3, posinf=1e3).max(axis=1, initial=0)

    def holds(self, points: np.ndarray, factor: float = 1.0) -> np.ndarray:
        """Which points are within a factor of the box."""
        return self.distances(points) <= np.log(factor)


def first_guesses(settings: Settings, names: Sequence[str], points: np.ndarray) -> list[np.ndarray]:
    """Points that may be typical: the model's own if it is in range, the median, and a few others."""
    parameters, middle = settings.space.network.parameters, np.sort(points, axis=0)[len(points) // 2]
    own = np.array([parameters.get(name, value) for name, value in zip(names, middle, strict=True)])
    guesses = [own] if Region.around(points).holds(own[None])[0] else []
    guesses += [middle, *points[:: len(points) // 6 + 1]]
    return list({guess.tobytes(): guess for guess in guesses}.values())


def settings_at(settings: Settings, names: Sequence[str], point: np.ndarray, tol: float) -> Settings:
    """The settings of an engine for one point."""
    return replace(settings.at(dict(zip(names, point.tolist(), strict=True))), tol=tol)

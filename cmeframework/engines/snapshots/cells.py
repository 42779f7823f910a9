"""Cells that were each measured once, in the form that engines take."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from cmeframework.engines.protocol import Factor, Reading

Values = Mapping[str, float]

# The counts at which a factor's peak is first sought: each a quarter beyond the last, up to 1e9.
_SCAN = np.unique(np.rint(1.25 ** np.arange(93)).astype(np.int64) - 1)
_ZOOM = 32  # parts into which the neighbourhood of the best count is cut, again and again


@dataclass(frozen=True)
class CellFactor:
    """One independent part of the likelihood of some cells.

    `log` takes a number for each of `parameters`, and for each of `species` counts of shape (1, k) or
    (cells, k). It returns cells × k. `exact` holds each cell's count, if the part reads one without noise.
    """

    species: tuple[str, ...]
    parameters: tuple[str, ...]
    log: Callable[[Mapping[str, Any]], np.ndarray]
    exact: np.ndarray | None = None

    def peaks(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's largest log-likelihood in any state, and the counts (cells × species) that give it.

        It is sought one species at a time. A spike that the search misses is a probability, so at most 1.
        """
        if self.exact is not None:
            return np.zeros(len(self.exact)), self.exact[:, None]
        logs = self.log({**values, **dict.fromkeys(self.species, _SCAN[None])})
        counts = {name: _SCAN[logs.argmax(axis=1), None] for name in self.species}
        for name in self.species * min(len(self.species), 2):
            grid = _SCAN[None]
            if len(self.species) > 1:
                logs = self.log({**values, **counts, name: grid})
            while True:
                near = np.clip(logs.argmax(axis=1)[:, None] + np.arange(-1, 2), 0, grid.shape[1] - 1)
                low, counts[name], high = np.take_along_axis(grid, near, axis=1).T[:, :, None]
                if (high - low).max() <= 2:
                    break
                parts = min(int((high - low).max()), _ZOOM)
                grid = low + (high - low) * np.arange(parts + 1) // parts
                logs = self.log({**values, **counts, name: grid})
        peaks = logs.max(axis=1)
        return np.where(peaks > -np.inf, peaks, 0.0), np.hstack(list(counts.values()))


@dataclass(frozen=True, eq=False)
class CellGroup:
    """Distinct cells of one time in which the same things were measured. Each stands for `weights` cells."""

    time: float
    weights: np.ndarray
    factors: tuple[CellFactor, ...]
    reading: Callable[[int], Reading]  # one cell, as a time course of its own

    @classmethod
    def of_counts(cls, time: float, species: Sequence[str], counts: np.ndarray) -> CellGroup:
        """A cell for each row of exact counts."""
        factors = tuple(
            CellFactor((name,), (), partial(_log_equal, name, column[:, None]), column)
            for name, column in zip(species, counts.T, strict=True)
        )
        return cls(time, np.ones(len(counts)), factors, partial(_exact_reading, time, species, counts))

    @classmethod
    def of_ranges(cls, time: float, species: str, tops: np.ndarray, weights: np.ndarray) -> CellGroup:
        """A cell for each range of counts: up to each of the increasing `tops`, and beyond the last."""
        factor = CellFactor(
            (species,), (), partial(_log_in_range, species, tops, np.arange(len(weights))[:, None])
        )
        return cls(time, weights, (factor,), partial(_range_reading, time, species, tops))

    @property
    def is_exact(self) -> bool:
        return all(factor.exact is not None for factor in self.factors)

    @property
    def parameters(self) -> tuple[str, ...]:
        return tuple(name for factor in self.factors for name in factor.parameters)

    def peaks(self, values: Values) -> list[tuple[np.ndarray, np.ndarray]]:
        """Those of each factor."""
        return [
            known or factor.peaks(values) for factor, known in zip(self.factors, self._peaks, strict=True)
        ]

    @cached_property
    def _peaks(self) -> list[tuple[np.ndarray, np.ndarray] | None]:
        return [None if factor.parameters else factor.peaks({}) for factor in self.factors]


class Cells:
    """The cells of one experiment. Arrays over cells list those of one group after those of another.

    Attributes
    ----------
    species
        All that the cells' likelihoods depend on, in the order of rows of counts.
    times
        Distinct and increasing.
    time_index
        Each cell's place among them.
    """

    def __init__(self, species: Sequence[str], groups: Sequence[CellGroup]) -> None:
        self.species, self.groups = tuple(species), tuple(groups)
        self.times = sorted({group.time for group in groups})
        sizes = [len(group.weights) for group in groups]
        self.weights = np.concatenate([group.weights for group in groups]).astype(float)
        self.time_index = np.repeat(np.searchsorted(self.times, [group.time for group in groups]), sizes)
        self._starts = np.cumsum([0, *sizes])

    def __len__(self) -> int:
        return len(self.weights)

    def reading(self, cell: int) -> Reading:
        group = int(np.searchsorted(self._starts, cell, side="right")) - 1
        return self.groups[group].reading(int(cell - self._starts[group]))

    def likeliest_counts(self, values: Values) -> np.ndarray:
        """Cells × species: the counts that explain each cell best; 0 for those that it does not read."""
        counts = np.zeros((len(self), len(self.species)), dtype=np.int64)
        for group, part in zip(self.groups, np.split(counts, self._starts[1:-1]), strict=True):
            for factor, (_, own) in zip(group.factors, group.peaks(values), strict=True):
                columns = [self.species.index(name) for name in factor.species]
                part[:, columns] = np.maximum(part[:, columns], own)
        return counts


def _log_equal(name: str, count: Any, arrays: Mapping[str, Any]) -> np.ndarray:
    return np.where(arrays[name] == count, 0.0, -np.inf)


def _log_in_range(name: str, tops: np.ndarray, ranges: Any, arrays: Mapping[str, Any]) -> np.ndarray:
    return np.where(np.searchsorted(tops, arrays[name]) == ranges, 0.0, -np.inf)


def _range_reading(time: float, name: str, tops: np.ndarray, cell: int) -> Reading:
    return Reading(
        time, (Factor((name,), (), partial(_log_in_range, name, tops, cell)),), f"a range of {name}"
    )


def _exact_reading(time: float, species: Sequence[str], counts: np.ndarray, cell: int) -> Reading:
    pairs = list(zip(species, counts[cell].tolist(), strict=True))
    factors = tuple(Factor((name,), (), partial(_log_equal, name, count)) for name, count in pairs)
    return Reading(time, factors, ", ".join(f"{name} = {count}" for name, count in pairs))

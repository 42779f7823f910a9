"""The Fisher information of one cell, through any observation model.

A cell's readings y have the law p(y) = Σ_x p(x) L(y | x), and the information Σ_y ∇p(y) ∇p(y)ᵀ / p(y). See
Fox and Munsky (2019), PLoS Computational Biology 15:e1006365. The sum runs over a grid of readings for each
part of the observation model: whole numbers, or a trapezoid rule. A grid is used only if L sums to 1 on it.
Where none does, or their product is too large, the sum is taken over simulated cells.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from math import prod
from typing import TYPE_CHECKING

import numpy as np

from cmeframework.inference.observation.models import ExactObservation, is_columnwise
from cmeframework.inference.observation.sampling import density_table

if TYPE_CHECKING:
    from cmeframework.engines.gradients import DifferenceStencil
    from cmeframework.inference.observation.factors import Observer

Readings = Mapping[str, np.ndarray]
Grid = tuple[Readings, np.ndarray]  # with the weights of their sum

_RAREST = 1e-13  # probabilities below this are at the solver's error, and add nothing that shows
_MISSING_MASS = 1e-6  # of a grid
_MOST_ENTRIES = 2e7  # of a table in memory
_PROBES = 2000  # readings drawn to see what kind they are, and where they lie
_TAILS = 6.0  # a trapezoid rule reaches sinh(6) = 200 times as far as the probes, for heavy tails


class _Part:
    """One part of the observation model, on the states that it can tell apart.

    `points` holds the values of the inferred parameters: the centre of a stencil, then its neighbours.
    """

    def __init__(
        self, observer: Observer, counts: Mapping[str, np.ndarray], time: float, points: Sequence[Mapping]
    ) -> None:
        self._observer, self._time = observer, time
        keys = [tuple(point[name] for name in observer.parameters) for point in points]
        self._values = [dict(zip(observer.parameters, key, strict=True)) for key in dict.fromkeys(keys)]
        self.variants = [list(dict.fromkeys(keys)).index(key) for key in keys]
        size = len(counts[observer.species[0]])
        amounts = [
            np.broadcast_to(amount, size)
            for values in self._values
            for amount in observer.arguments({**counts, **values}, time)[0].values()
        ]
        _, firsts, self.index = np.unique(
            np.transpose(amounts), axis=0, return_index=True, return_inverse=True
        )
        self._counts, self.size = {name: counts[name][firsts] for name in observer.species}, len(firsts)
        self.is_exact = isinstance(observer.model, ExactObservation) and is_columnwise(observer.model)

    def draw(self, states: np.ndarray, rng: np.random.Generator) -> Readings:
        counts = {name: column[states] for name, column in self._counts.items()}
        amounts, settings = self._observer.arguments({**counts, **self._values[0]}, self._time)
        amounts = {name: np.broadcast_to(amount, len(states)) for name, amount in amounts.items()}
        drawn = self._observer.model.sample(amounts, settings, rng)
        return {name: np.asarray(column) for name, column in drawn.items()}

    def tables(self, readings: Readings) -> list[np.ndarray]:
        """L (readings × states), for each variant of the part's parameters."""
        return [self._table(readings, values) for values in self._values]

    def grid(self, law: np.ndarray, rng: np.random.Generator) -> Grid | None:
        """Readings on which L sums to 1, for the states that have probability."""
        probes = self.draw(np.resize(np.arange(self.size), max(self.size, _PROBES)), rng)
        (name, drawn), *others = probes.items()
        if others or drawn.dtype.kind not in "biuf":
            return None
        shares = np.bincount(self.index, law, self.size) / law.sum()
        for nodes, weights in _rules(drawn.astype(float), int(_MOST_ENTRIES / self.size / len(self._values))):
            if shares @ np.abs(weights @ self._table({name: nodes}, self._values[0]) - 1) < _MISSING_MASS:
                return {name: nodes}, weights
        return None

    def _table(self, readings: Readings, values: Mapping[str, float]) -> np.ndarray:
        amounts, settings = self._observer.arguments({**self._counts, **values}, self._time)

        def log_at(rows: np.ndarray) -> np.ndarray:
            reading = {"time": self._time} | {name: column[rows] for name, column in readings.items()}
            return self._observer.model.log_likelihood(reading, amounts, settings)

        return density_table(log_at, self.size, np.arange(len(next(iter(readings.values())))))


def _rules(drawn: np.ndarray, most: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Nodes and weights to try for readings like these, the smallest first."""
    if not (drawn % 1).any():
        margin = np.ptp(drawn) // 4 + 8
        while np.ptp(drawn) + 2 * margin < min(most, 64 * (np.ptp(drawn) + 8)):
            low = drawn.min() - margin
            nodes = np.arange(max(low, 0) if drawn.min() >= 0 else low, drawn.max() + margin)
            yield nodes, np.ones(len(nodes))
            margin *= 4
        return
    for size in (n for n in 2 ** np.arange(8, 16) if n <= most):
        u, width = np.linspace(-_TAILS, _TAILS, size, retstep=True)
        for in_logs in (False, True) if drawn.min() > 0 else (False,):
            ends = np.log([drawn.min(), drawn.max()]) if in_logs else np.array([drawn.min(), drawn.max()])
            nodes, weights = (
                ends.mean() + np.ptp(ends) / 2 * np.sinh(u),
                np.ptp(ends) / 2 * np.cosh(u) * width,
            )
            if in_logs:
                kept = np.abs(nodes) < np.log(np.finfo(float).max) / 2
                nodes, weights = np.exp(nodes[kept]), weights[kept] * np.exp(nodes[kept])
            yield nodes, weights


def cell_information(
    observers: Sequence[Observer],
    counts: Mapping[str, np.ndarray],
    laws: np.ndarray,
    time: float,
    points: Sequence[Mapping[str, float]],
    stencil: DifferenceStencil,
    draws: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """The information in the parameters themselves, and its sampling variance.

    `laws` holds the probabilities of `counts` (states × points) at the stencil's centre and neighbours.
    """
    kept = laws[:, 0] > _RAREST
    counts, laws = {name: column[kept] for name, column in counts.items()}, laws[kept]
    parts = [_Part(observer, counts, time, points) for observer in observers]
    masses = _on_grids(parts, laws, rng)
    if masses is not None:
        masses = masses[masses[:, 0] > _RAREST]
        slopes = stencil.slopes(masses[:, :1], masses[:, 1:])
        return (slopes / masses[:, :1]).T @ slopes, np.zeros((slopes.shape[1],) * 2)
    states = rng.choice(len(laws), draws, p=laws[:, 0] / laws[:, 0].sum())
    lots = np.array_split(states, int(draws * len(laws) * len(parts) / _MOST_ENTRIES * 8) + 1)
    densities = np.vstack([_of_simulated_cells(parts, laws, lot, rng) for lot in lots if len(lot)])
    return mean_outer_product(stencil.slopes(densities[:, :1], densities[:, 1:]) / densities[:, :1])


def mean_outer_product(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The information from the gradients of simulated data (draws × parameters), and its variance."""
    mean = scores.T @ scores / len(scores)
    return mean, np.maximum((scores**2).T @ scores**2 / len(scores) - mean**2, 0) / max(len(scores) - 1, 1)


def _on_grids(parts: Sequence[_Part], laws: np.ndarray, rng: np.random.Generator) -> np.ndarray | None:
    """The probability of each combination of readings (rows × points), if grids can hold them all."""
    if all(part.is_exact for part in parts):
        _, places = np.unique(np.transpose([part.index for part in parts]), axis=0, return_inverse=True)
        return np.transpose([np.bincount(places, law) for law in laws.T])
    shape, tables = tuple(part.size for part in parts), {}
    largest = list(shape)
    for axis, part in enumerate(parts):
        if not part.is_exact:
            if (grid := part.grid(laws[:, 0], rng)) is None:
                return None
            scaled = [table * grid[1][:, None] for table in part.tables(grid[0])]
            used = scaled[0] @ np.bincount(part.index, laws[:, 0]) > _RAREST
            tables[axis], largest[axis] = [table[used] for table in scaled], max(used.sum(), part.size)
    if prod(map(float, largest)) * laws.shape[1] > _MOST_ENTRIES:
        return None
    places, masses = np.ravel_multi_index([part.index for part in parts], shape), []
    for point, law in enumerate(laws.T):
        joint = np.bincount(places, law, prod(shape)).reshape(shape)
        for axis, variants in tables.items():
            joint = np.moveaxis(
                np.tensordot(variants[parts[axis].variants[point]], joint, (1, axis)), 0, axis
            )
        masses.append(joint.ravel())
    return np.transpose(masses)


def _of_simulated_cells(
    parts: Sequence[_Part], laws: np.ndarray, states: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The density (cells × points) of readings drawn in these states."""
    tables = [part.tables(part.draw(part.index[states], rng)) for part in parts]
    variants, densities = (
        np.transpose([part.variants for part in parts]),
        np.empty((len(states), laws.shape[1])),
    )
    for variant in np.unique(variants, axis=0):
        table = prod(own[k][:, part.index] for part, own, k in zip(parts, tables, variant, strict=True))
        columns = (variants == variant).all(axis=1)
        densities[:, columns] = table @ laws[:, columns]
    return densities

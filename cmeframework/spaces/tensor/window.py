"""A box of counts: an offset and a size for each mode of a layout."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from cmeframework.errors import SolverError
from cmeframework.spaces.tensor.layout import Layout
from cmeframework.tt import TensorTrain, cross

Function = Callable[[Mapping[str, Any]], Any]
"""Takes arrays that broadcast, by name."""

MOST_TABLE_ENTRIES = 2_000_000  # its singular values take about a second
_EXACT = 1e-13  # round-off
_CROSS_TOL = 1e-10  # far below any usual tol, and still above the noise of an interpolation


@dataclass(frozen=True, eq=False)
class Window:
    """Mode k holds the counts lower[k], ..., lower[k] + sizes[k] - 1, or the nodes of its parameter."""

    layout: Layout
    lower: np.ndarray
    sizes: np.ndarray

    @classmethod
    def spanning(cls, layout: Layout, lower: Iterable[int], upper: Iterable[int]) -> Window:
        """The window between two corners, cut to the possible counts. Fixed modes get their whole range."""
        fixed = {**layout.space.sizes, **{name: len(nodes) for name, nodes in layout.nodes.items()}}
        ranges = []
        for name, low, high in zip(layout.modes, lower, upper, strict=True):
            high = max(min(high, layout.limits.get(name, high)), 0)
            ranges.append((0, fixed[name] - 1) if name in fixed else (min(max(low, 0), high), high))
        lowest, highest = np.array(ranges, dtype=np.int64).T
        return cls(layout, lowest, highest - lowest + 1)

    @property
    def upper(self) -> np.ndarray:
        return self.lower + self.sizes - 1

    def axis(self, mode: int) -> np.ndarray:
        name = self.layout.modes[mode]
        if name in self.layout.nodes:
            return self.layout.nodes[name]
        return self.lower[mode] + np.arange(self.sizes[mode])

    def values(self, indices: Mapping[int, Any]) -> dict[str, Any]:
        """By name, all that is known at these indices of some modes: parameters, counts and remainders."""
        layout = self.layout
        values: dict[str, Any] = dict(layout.network.parameters)
        values |= {layout.modes[mode]: self.axis(mode)[index] for mode, index in indices.items()}
        for name, remainder in layout.remainders.items():
            if all(other in values for other in remainder.weights):
                values[name] = remainder.total + sum(
                    w * values[other] for other, w in remainder.weights.items()
                )
        return values

    def states(self, indices: np.ndarray) -> np.ndarray:
        """Rows of counts in the network's order, for rows of indices of all modes."""
        values = self.values(dict(enumerate(indices.T)))
        return np.column_stack(
            [np.broadcast_to(values[name], len(indices)) for name in self.layout.network.species]
        )

    def locate(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which rows of counts lie in the window, and the indices of those."""
        column = {name: i for i, name in enumerate(self.layout.network.species)}
        indices = states[:, [column[name] for name in self.layout.modes]] - self.lower
        inside = ((indices >= 0) & (indices < self.sizes)).all(axis=1)
        inside[inside] = (self.states(indices[inside]) == states[inside]).all(axis=1)
        return inside, indices[inside]

    def table(self, modes: Sequence[int], function: Function) -> np.ndarray:
        """A function on the whole grid of a few modes."""
        shape = tuple(self.sizes[list(modes)])
        values = self.values(dict(zip(modes, np.indices(shape, sparse=True), strict=True)))
        return np.broadcast_to(function(values), shape)

    def is_small(self, modes: Sequence[int]) -> bool:
        return len(modes) < 2 or prod(self.sizes[list(modes)].tolist()) <= MOST_TABLE_ENTRIES


def approximate(
    function: Callable[[Sequence[np.ndarray]], Any], shape: Sequence[int], description: str
) -> TensorTrain:
    """A function of index arrays as a train: from its table if that is small, else by cross approximation."""
    if len(shape) < 2 or prod(shape) <= MOST_TABLE_ENTRIES:
        return TensorTrain.from_dense(
            np.broadcast_to(function(np.indices(shape, sparse=True)), shape), _EXACT
        )
    try:
        return cross(
            lambda rows: np.broadcast_to(function(list(rows.T)), len(rows)),
            shape,
            _CROSS_TOL,
            np.random.default_rng(0),
        ).train
    except SolverError as error:
        raise SolverError(f"{description} has no tensor train of low rank. {error}") from error

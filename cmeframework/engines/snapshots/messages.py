"""Where a backward pass over snapshots begins: the derivatives of the cells' log-likelihood in the laws.

A cell with the likelihood L(x) in state x has the likelihood q = Σ p(x) L(x), so it adds L(x) / q to the
derivative in p(x). In a parameter of the noise it adds Σ p(x) ∂L(x) / q, with the law held fixed.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cmeframework.engines.snapshots.cells import CellFactor, CellGroup, Cells, Values
from cmeframework.spaces.state_index import StateIndex

_STEP = 1e-5  # relative: the cube root of round-off, where the two errors of a central difference meet
_KEPT_ENTRIES = 1 << 21  # of a group's table of cells × counts: 16 MB


class Sent(NamedTuple):
    """For a batch of points. A point at which a cell is out of reach has -inf, and no valid derivatives."""

    log_likelihood: np.ndarray
    messages: list[np.ndarray]  # for each time, counts × points
    slopes: np.ndarray  # points × parameters, through the noise alone


class Messages:
    """For laws on fixed rows of counts of the cells' species, which are given for each time."""

    def __init__(self, cells: Cells, names: Sequence[str], counts: Sequence[np.ndarray]) -> None:
        self._places = [cells.times.index(group.time) for group in cells.groups]
        self._groups = [
            _GroupMessages(group, cells.species, tuple(names), counts[k])
            for group, k in zip(cells.groups, self._places, strict=True)
        ]

    def __call__(self, laws: Sequence[np.ndarray], points: np.ndarray) -> Sent:
        """`laws` are counts × points for each time."""
        sent = Sent(np.zeros(len(points)), [np.zeros(law.shape) for law in laws], np.zeros(points.shape))
        with np.errstate(all="ignore"):
            for group, k in zip(self._groups, self._places, strict=True):
                group.add(np.maximum(laws[k], 0), points, sent.log_likelihood, sent.messages[k], sent.slopes)
        for message in sent.messages:
            message[:, ~np.isfinite(sent.log_likelihood)] = 0
        return sent


class _GroupMessages:
    def __init__(
        self, group: CellGroup, species: tuple[str, ...], names: tuple[str, ...], counts: np.ndarray
    ) -> None:
        self._group, self._names, self._size = group, names, len(counts)
        self._rows: np.ndarray | None = None  # each cell's, if it has read them exactly
        self._known: tuple[np.ndarray, np.ndarray] | None = None
        exact = {x.species[0]: x.exact for x in group.factors if x.exact is not None}
        if group.is_exact and len(exact) == len(group.factors) == len(species):
            self._rows = StateIndex(counts).find(np.column_stack([exact[name] for name in species]))
            return
        # For each factor, the counts that it tells apart, and each row's place among them.
        self._distinct = []
        for factor in group.factors:
            index = StateIndex(counts[:0, : len(factor.species)])
            places = index.add(np.ascontiguousarray(counts[:, [species.index(x) for x in factor.species]]))
            self._distinct.append((dict(zip(factor.species, index.states.T[:, None], strict=True)), places))
        if not group.parameters and len(group.weights) * len(counts) <= _KEPT_ENTRIES:
            self._known = self._table({})

    def add(
        self, laws: np.ndarray, points: np.ndarray, logs: np.ndarray, message: np.ndarray, slopes: np.ndarray
    ) -> None:
        """Add the group's part to the last three arguments."""
        weights = self._group.weights
        if self._rows is not None:
            if (self._rows < 0).any():
                logs[:] = -np.inf
                return
            logs += weights @ np.log(laws[self._rows])
            np.add.at(message, self._rows, weights[:, None] / laws[self._rows])
            return
        everyone = np.arange(len(points))
        for rows in everyone[:, None] if self._group.parameters else [everyone]:
            values = dict(zip(self._names, points[rows[0]].tolist(), strict=True))
            table, scales = self._known or self._table(values)
            sums = table @ laws[:, rows]
            logs[rows] += weights @ (np.log(sums) + scales[:, None])
            message[:, rows] += table.T @ (weights[:, None] / sums)
            if self._group.parameters:
                slopes[rows[0]] += self._in_noise(
                    table * laws[:, rows[0]] * (weights[:, None] / sums), values
                )

    def _in_noise(self, shares: np.ndarray, values: Values) -> np.ndarray:
        """The slopes of the log densities, averaged over the counts given each cell. NaN at a bound."""
        slopes = np.zeros(len(self._names))
        for k, factor in enumerate(self._group.factors):
            for name in factor.parameters:
                lowered, raised = (
                    self._logs(k, factor, {**values, name: values[name] * (1 + step)})
                    for step in (-_STEP, _STEP)
                )
                change = np.vdot(shares, np.where(shares > 0, raised - lowered, 0))
                slopes[self._names.index(name)] += change / (2 * _STEP * values[name])
        return np.where(np.isfinite(slopes), slopes, np.nan)

    def _table(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """Cells × counts: the likelihoods over each cell's largest, and the logarithms of those."""
        logs = np.zeros((len(self._group.weights), self._size))
        for k, factor in enumerate(self._group.factors):
            logs += self._logs(k, factor, values)
        peaks = logs.max(axis=1, initial=-np.inf)
        return np.exp(logs - np.where(peaks > -np.inf, peaks, 0)[:, None]), peaks

    def _logs(self, k: int, factor: CellFactor, values: Values) -> np.ndarray:
        counts, places = self._distinct[k]
        return factor.log({**values, **counts})[:, places]

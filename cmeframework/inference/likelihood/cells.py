"""Weighs many cells at once against the law of the counts that were observed in them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse

from cmeframework.inference.observation.models import is_columnwise

if TYPE_CHECKING:
    from cmeframework.inference.data.tables import Table
    from cmeframework.inference.observation.factors import Observed

_CELLS_AT_ONCE = 2048
_LENIENCE = 1e-12


@dataclass(frozen=True)
class Weighed:
    """Some cells at each parameter point."""

    log_likelihood: np.ndarray
    lenient: np.ndarray  # the same, if no cell is very rare: ranks points whose tails are not yet solved for
    rarity: np.ndarray  # the smallest likelihood of a cell, relative to its best state's
    rarest_row: np.ndarray

    def __add__(self, other: Weighed) -> Weighed:
        rarest = np.where(self.rarity <= other.rarity, self.rarest_row, other.rarest_row)
        rarity = np.minimum(self.rarity, other.rarity)
        return Weighed(
            self.log_likelihood + other.log_likelihood, self.lenient + other.lenient, rarity, rarest
        )


class Cells:
    """Distinct cells of one time, each standing for `weights` rows with the same readings.

    The likelihood of a cell is Σ_x p(x) Π_k L_k(x). The first part's counts are summed out by a matrix
    product, so that no table of cells × states is made for the usual one or two columns.
    """

    def __init__(self, time: float, rows: np.ndarray, weights: np.ndarray, parts: list[_PartTable]) -> None:
        self.time, self._rows, self._weights, self._parts = time, rows, weights, parts

    def weigh(self, counts: np.ndarray, probabilities: np.ndarray, points: list[dict[str, float]]) -> Weighed:
        """The cells under the law of `counts` at each point."""
        first, *others = self._parts
        firsts, first_index = distinct_rows(counts, first.positions)
        rest, rest_index = distinct_rows(counts, sorted({k for part in others for k in part.positions}))
        tables = [first.tables(firsts, points), *(part.tables(rest, points) for part in others)]
        likelihoods, scales = np.empty((2, len(points), len(self._rows)))
        for point, (p, *scaled) in enumerate(zip(probabilities.T.clip(min=0), *tables, strict=True)):
            (leading, *trailing), peaks = zip(*scaled, strict=True)
            scales[point] = sum(peaks)
            if not others:
                likelihoods[point] = leading @ np.bincount(first_index, p, len(firsts))
                continue
            joint = sparse.coo_array((p, (first_index, rest_index)), (len(firsts), len(rest)))
            joint = joint.toarray() if len(firsts) * len(rest) < 16 * len(p) else joint.tocsc()
            likelihoods[point] = ((leading @ joint) * np.prod(trailing, axis=0)).sum(axis=1)
        with np.errstate(divide="ignore"):
            logs = np.log(likelihoods) + scales
        lenient = np.nan_to_num(np.log(likelihoods + _LENIENCE) + scales, neginf=np.log(_LENIENCE))
        # A matrix product would round each point's sum according to its place in the batch.
        totals, lenient = ((x * self._weights).sum(axis=1) for x in (logs, lenient))
        return Weighed(totals, lenient, likelihoods.min(axis=1), self._rows[likelihoods.argmin(axis=1)])


class _PartTable:
    """One part's likelihood of some cells (rows) at some counts (columns)."""

    def __init__(self, part: Observed, table: Table, rows: np.ndarray, species: tuple[str, ...]) -> None:
        self._part, self._table, self._rows = part, table, rows
        self.positions = [species.index(name) for name in part.observer.species]
        self._last: tuple[np.ndarray, tuple[np.ndarray, np.ndarray]] | None = None

    def tables(
        self, counts: np.ndarray, points: list[dict[str, float]]
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each point, the table divided by each row's peak, and the logarithms of the peaks."""
        own, index = distinct_rows(counts, self.positions)
        own = own[:, self.positions]
        if self._part.observer.parameters:
            return (_at_columns(self._scaled(own, values), index) for values in points)
        if self._last is None or not np.array_equal(self._last[0], own):
            self._last = own, self._scaled(own, {})
        return iter([_at_columns(self._last[1], index)] * len(points))

    def _scaled(self, counts: np.ndarray, values: Mapping[str, float]) -> tuple[np.ndarray, np.ndarray]:
        part, observer, time = self._part, self._part.observer, self._table.times.item(self._rows[0])
        arrays = {**values, **dict(zip(observer.species, counts.T, strict=True))}
        if is_columnwise(observer.model):
            readings = {name: cells[self._rows, None] for name, cells in part.columns.items()}
            logs = observer.log_likelihood(readings, time, "", arrays)
        else:
            logs = np.zeros((len(self._rows), len(counts)))
            for log, row in zip(logs, self._rows.tolist(), strict=True):
                if part.measured[row]:
                    log[:] = observer.log_likelihood(
                        part.reading(row, time), time, self._table.row_label(row), arrays
                    )
        peaks = logs.max(axis=1)
        return np.exp(logs - np.where(peaks > -np.inf, peaks, 0.0)[:, None]), peaks


def grouped_cells(table: Table, parts: Sequence[Observed], species: tuple[str, ...]) -> Iterator[Cells]:
    """The rows in which something was measured, by time, with equal rows merged."""
    measured = np.flatnonzero(np.any([part.measured for part in parts], axis=0))
    columns = [table.times, *(cells for part in parts for cells in part.columns.values())]
    codes = np.column_stack([pd.factorize(cells[measured])[0] for cells in columns])
    _, firsts, weights = np.unique(codes, axis=0, return_index=True, return_counts=True)
    time_starts = np.flatnonzero(np.diff(codes[firsts, 0], prepend=-1))
    for start, stop in zip(time_starts, [*time_starts[1:], len(firsts)], strict=False):
        for low in range(start, stop, _CELLS_AT_ONCE):
            chunk = slice(low, min(low + _CELLS_AT_ONCE, stop))
            rows = measured[firsts[chunk]]
            tables = [_PartTable(part, table, rows, species) for part in parts]
            yield Cells(table.times.item(rows[0]), rows, weights[chunk], tables)


def distinct_rows(counts: np.ndarray, positions: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """One row for each distinct value of some columns, and every row's place among them."""
    keys = np.zeros(len(counts), dtype=np.int64)
    firsts = np.zeros(1, dtype=np.int64)
    for column in counts.T[positions]:
        _, firsts, keys = np.unique(
            keys * (column.max() + 1) + column, return_index=True, return_inverse=True
        )
    return counts[firsts], keys


def _at_columns(scaled: tuple[np.ndarray, np.ndarray], index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return scaled[0][:, index], scaled[1]

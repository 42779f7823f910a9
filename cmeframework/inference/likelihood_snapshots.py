"""The likelihood of cells that were each measured once. One solve serves all the cells of a point."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse

from cmeframework.errors import CMEWarning, DataError
from cmeframework.inference.observation_models import ColumnObservation
from cmeframework.solve.engines import EngineChoice, first_that_fits

if TYPE_CHECKING:
    from cmeframework.inference.data import Table
    from cmeframework.inference.observation_factors import Observed
    from cmeframework.solve import TimeIntegrator

Marginal = tuple[np.ndarray, np.ndarray]  # rows of counts, and their probabilities (rows × points)

_CELLS_AT_ONCE = 2048
_TOL_STEP = 1e-3  # solves are kept for tolerances this far apart
_ACCEPTED = 100  # times tol, for a bound on the error that is about this pessimistic


class SnapshotLikelihood:
    """The log-likelihood of a table of snapshots at many points.

    A cell of probability p turns an error e of the solve into a relative error of up to e / p, so the
    solve's tolerance follows the rarest cell at the best point of each batch.
    """

    def __init__(
        self, integrator: TimeIntegrator, table: Table, parts: Sequence[Observed], names: tuple[str, ...]
    ) -> None:
        self._table, self._names = table, names
        observed = {name for part in parts for name in part.observer.species}
        self._species = tuple(name for name in integrator.network.species if name in observed)
        self._groups = list(_grouped_cells(table, parts, self._species))
        self._times = sorted({group.time for group in self._groups})
        self._choices = integrator._choices(max(self._times, default=0.0))
        self._solves: dict[int, Callable[[np.ndarray], list[Marginal]]] = {}
        self._level = 1

    @property
    def engine(self) -> str:
        return self._choices[0].name

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return first_that_fits(self._choices, partial(self._evaluate, points))[0]

    def at_known_parameters(self) -> float:
        """The log-likelihood when nothing is inferred, or a `DataError` that names an impossible cell."""
        (log_likelihood,), rarest = first_that_fits(self._choices, partial(self._evaluate, np.empty((1, 0))))
        if log_likelihood == -np.inf:
            raise DataError(
                f"The model cannot produce the cell in {self._table.row_label(rarest)}. Check the row, the "
                "parameters, the StateSpace's sizes, and whether the observation model allows for noise."
            )
        return float(log_likelihood)

    def _evaluate(self, points: np.ndarray, choice: EngineChoice) -> tuple[np.ndarray, int]:
        """The log-likelihoods, and the row of the rarest cell at the best point."""
        if choice is not self._choices[0]:
            self._choices, self._solves = self._choices[self._choices.index(choice) :], {}
        if not self._groups:
            return np.zeros(len(points)), 0
        finest = max(int(np.log(choice.finest_tol / choice.settings.tol) / np.log(_TOL_STEP) + 0.5), 0)
        while True:
            level = min(self._level, finest)
            totals, rarity, row = self._weigh(self._solve(choice, level)(points), points)
            needed = np.ceil(np.log(rarity * _ACCEPTED) / np.log(_TOL_STEP)) if rarity > 0 else 2 * level + 1
            self._level = int(np.clip(needed, 1, max(finest, 1)))
            if needed <= level or level == finest:
                break
        if choice.name == "tt" and choice.finest_tol > 1e-2 * rarity:
            message = (
                "Some cells are too rare for tensor trains to resolve their probability. Use engine='sparse'."
            )
            warnings.warn(message, CMEWarning, stacklevel=2)
        return totals, row

    def _solve(self, choice: EngineChoice, level: int) -> Callable[[np.ndarray], list[Marginal]]:
        if level not in self._solves:
            finer = replace(choice.settings, tol=choice.settings.tol * _TOL_STEP**level)
            if choice.name == "sparse":
                from cmeframework.solve.sparse import SparseMarginals

                self._solves[level] = SparseMarginals(finer, self._names, self._times, self._species)
            else:
                self._solves[level] = partial(self._point_by_point, replace(choice, settings=finer))
        return self._solves[level]

    def _point_by_point(self, choice: EngineChoice, points: np.ndarray) -> list[Marginal]:
        by_time: list[list[Marginal]] = [[] for _ in self._times]
        for point in points.tolist():
            engine = choice.with_parameters(dict(zip(self._names, point, strict=True))).build(
                choice.settings.tol
            )
            current = engine.start()
            for marginals, time in zip(by_time, self._times, strict=True):
                current = engine.forward(current, time).end if time > 0 else current
                marginals.append(current._table(self._species))
        return [_on_shared_rows(marginals) for marginals in by_time]

    def _weigh(self, marginals: list[Marginal], points: np.ndarray) -> tuple[np.ndarray, float, int]:
        """The log-likelihoods; and the relative likelihood and the row of the best point's rarest cell."""
        values = [dict(zip(self._names, point, strict=True)) for point in points.tolist()]
        by_time = dict(zip(self._times, marginals, strict=True))
        weighed = [group.weigh(*by_time[group.time], values) for group in self._groups]
        totals, rarities, rows = map(np.array, zip(*weighed, strict=True))  # groups × points
        best = totals.sum(axis=0).argmax()
        rarest = rarities[:, best].argmin()
        return totals.sum(axis=0), float(rarities[rarest, best]), int(rows[rarest, best])


class _Cells:
    """Distinct cells of one time, each standing for `weights` rows with the same readings.

    The likelihood of a cell is Σ_x p(x) Π_k L_k(x). The first part's counts are summed out by a matrix
    product, so that no table of cells × states is made for the usual one or two columns.
    """

    def __init__(self, time: float, rows: np.ndarray, weights: np.ndarray, parts: list[_PartTable]) -> None:
        self.time, self._rows, self._weights, self._parts = time, rows, weights, parts

    def weigh(
        self, counts: np.ndarray, probabilities: np.ndarray, points: list[dict[str, float]]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each point: the log-likelihood, and the rarest cell's relative likelihood and row."""
        first, *others = self._parts
        firsts, first_index = _distinct(counts, first.positions)
        rest, rest_index = _distinct(counts, sorted({k for part in others for k in part.positions}))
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
            totals = (np.log(likelihoods) + scales) @ self._weights
        return totals, likelihoods.min(axis=1), self._rows[likelihoods.argmin(axis=1)]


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
        own, index = _distinct(counts, self.positions)
        own = own[:, self.positions]
        if self._part.observer.parameters:
            return (_at_columns(self._scaled(own, values), index) for values in points)
        if self._last is None or not np.array_equal(self._last[0], own):
            self._last = own, self._scaled(own, {})
        return iter([_at_columns(self._last[1], index)] * len(points))

    def _scaled(self, counts: np.ndarray, values: Mapping[str, float]) -> tuple[np.ndarray, np.ndarray]:
        part, observer, time = self._part, self._part.observer, self._table.times.item(self._rows[0])
        arrays = {**values, **dict(zip(observer.species, counts.T, strict=True))}
        if isinstance(observer.model, ColumnObservation):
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


def _grouped_cells(table: Table, parts: Sequence[Observed], species: tuple[str, ...]) -> Iterator[_Cells]:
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
            yield _Cells(table.times.item(rows[0]), rows, weights[chunk], tables)


def _distinct(counts: np.ndarray, positions: list[int]) -> tuple[np.ndarray, np.ndarray]:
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


def _on_shared_rows(marginals: list[Marginal]) -> Marginal:
    counts = np.concatenate([rows for rows, _ in marginals])
    rows, index = _distinct(counts, list(range(counts.shape[1])))
    points = np.repeat(np.arange(len(marginals)), [len(p) for _, p in marginals])
    probabilities = np.zeros((len(rows), len(marginals)))
    probabilities[index, points] = np.concatenate([p for _, p in marginals])
    return rows, probabilities
